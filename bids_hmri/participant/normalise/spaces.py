"""A head's maps in the output spaces, and the weights with which they are averaged within a tissue."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, bounding_box
from bids_hmri.core.catalogue import TISSUES, kind_of
from bids_hmri.core.names import output_path
from bids_hmri.core.nifti import Header
from bids_hmri.core.parallel import side_by_side
from bids_hmri.derivatives.folder import TEMPLATEFLOW
from bids_hmri.derivatives.maps import ImageKey, NativeMaps
from bids_hmri.derivatives.members import TISSUE_WEIGHTS
from bids_hmri.derivatives.metrics import Metrics
from bids_hmri.derivatives.outputs import Outputs, Storage
from bids_hmri.derivatives.previews import Previews, Slicer
from bids_hmri.derivatives.spaces import OutputSpace, is_from_templateflow, parse_spaces, study_template_paths
from bids_hmri.derivatives.store import SHORT_QUEUE
from bids_hmri.derivatives.templateflow import reference_image
from bids_hmri.derivatives.templates import default_landmarks
from bids_hmri.derivatives.transforms import End, stage_transforms, transform_path
from bids_hmri.numerics.anatomy import normalisation
from bids_hmri.numerics.anatomy.normalisation import Normaliser, rigid_part, without_blow_ups
from bids_hmri.numerics.anatomy.unmixing import healthy_part, without_lesions
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.participant.normalise.warp import Normalisation, is_normalised
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.schema import ACPC, PUBLISHED_WEIGHTS, PURE_WEIGHTS, STUDY

_TEMPLATE_CUT = np.array([-10.0, -16.0, 10.0])  # mm
_TRACE = 0.01  # of a warped voxel


@dataclass(frozen=True, eq=False)
class TissueWeights:
    """How much each voxel counts in an average of grey or of white matter."""

    tissues: Volume
    lesions: Array  # the share of damage, which belongs to neither average
    kind: str = PUBLISHED_WEIGHTS  # for smoothing
    shared: Volume | None = None  # the pure weights of the person's mean anatomy, placed in this session

    @property
    def has_lesions(self) -> bool:
        return bool(self.lesions.any())

    @property
    def shares(self) -> Volume:
        """Of GM and of healthy WM."""
        if not self.has_lesions:
            return self.tissues.like(self.tissues.data[:2])
        return without_lesions(self.tissues, self.lesions)

    @property
    def healthy_white(self) -> Volume:
        """The second of those alone."""
        white = self.tissues.like(self.tissues.data[1])
        return healthy_part(white, self.lesions) if self.has_lesions else white

    @cached_property
    def pure(self) -> Volume:
        """Of GM and of healthy WM."""
        white = self.healthy_white
        box = bounding_box((self.tissues.data[0] > 0) | (white.data > 0), 3)
        tissues, white = white.like(self.tissues.data[:2]).crop(box), white.crop(box)
        steps = (lambda: normalisation.pure_grey(tissues), lambda: normalisation.pure_interior(white))
        if self.shared is not None:
            common = resample(self.shared, white.grid, 0.0).data
            steps = (
                lambda: normalisation.shared_grey(tissues, common[0]),
                lambda: np.sqrt(normalisation.pure_interior(white) * common[1]),
            )
        parts = side_by_side(*steps)
        weights = np.zeros((2, *self.tissues.grid.shape), np.float32)
        for whole, part in zip(weights, parts, strict=True):
            whole[box] = part
        return self.tissues.like(weights)


@dataclass(frozen=True)
class NativeHead:
    """What is carried to a space."""

    reference: str  # the contrast whose grid the maps have
    native: Sequence[NativeMaps]  # with the main maps first
    weights: TissueWeights
    fwhm: float  # mm, of the smoothing


_Needed = tuple[NativeMaps, dict[ImageKey, Array]]


@dataclass(frozen=True)
class SpaceImage:
    """One image of `source` in an output space, as (voxels,) over the `region`."""

    source: NativeMaps
    header: Header
    region: Region
    suffix: str
    entities: dict[str, str]
    values: Array
    priors: Array | None = None  # the template's GM and WM, beside the one image that the report shows


def normalise(
    native: Sequence[NativeMaps],
    weights: TissueWeights,
    warps: Mapping[str, Normalisation],
    reference: Reference,
    work: Workspace,
) -> None:
    """Write a job's maps in each output space whose warp has succeeded."""
    settings, outputs = work.settings.space, work.outputs(reference)
    reached = [space for space in parse_spaces(settings.outputs) if is_normalised(warps[space.template])]
    for space in reached:
        with work.journal.stage("template space"):
            head = NativeHead(reference.name, native, weights, settings.smoothing)
            write_in_space(head, space, warps[space.template], outputs, work.previews)
    if reached:
        work.record(spaces=[space.entities for space in reached])


def to_space(
    head: NativeHead, space: OutputSpace, warped: Normalisation, storage: Storage
) -> Iterator[SpaceImage]:
    """Yield a head's tissues and those of its maps that are stored, one by one so that each can be freed."""

    def needed(maps: NativeMaps) -> dict[ImageKey, Array]:
        images = maps.images(storage)
        return {
            (s, desc): images[s, desc]
            for s, desc in images
            if not desc or storage.keeps(s, space.entities | {"desc": desc})
        }

    native = [(maps, needed(maps)) for maps in head.native if maps.analysed or not storage.minimal]
    if space.name == ACPC:
        return _move_rigidly(native, head.weights.tissues, space, warped)
    return _warp(native, head, space, warped)


def _move_rigidly(
    native: Sequence[_Needed], tissues: Volume, space: OutputSpace, warped: Normalisation
) -> Iterator[SpaceImage]:
    grid = warped.template.grid(space.resolution or round(float(tissues.grid.spacing.min()), 2))
    matrix = rigid_part(warped.warp)
    for maps, images in native:
        coverage = resample(maps.region.volume(maps.valid).moved(matrix), grid, 0.0).data
        region = Region(grid, coverage >= 0.5)
        image = partial(SpaceImage, maps, Header.for_grid(grid), region)
        for (suffix, desc), values in images.items():
            moved = sample(maps.region.volume(values).moved(matrix), region, 0.0)
            yield image(suffix, {"desc": desc}, moved / coverage[region.mask])
        if maps is native[0][0]:
            for tissue, values in zip(TISSUES, sample(tissues.moved(matrix), region, 0.0), strict=True):
                yield image("probseg", {"label": tissue}, values)


def _warp(
    native: Sequence[_Needed], head: NativeHead, space: OutputSpace, warped: Normalisation
) -> Iterator[SpaceImage]:
    header = space.header(warped.template)
    weights = head.weights
    main = native[0][0]
    normaliser = Normaliser(warped.warp, warped.template, header.grid)
    shown = next((suffix for suffix in ("MTsat", "R1map") if suffix in main.maps), "WM")
    modulated = normaliser.modulate(weights.tissues)
    for tissue, values in zip(TISSUES, modulated, strict=True):
        entities = {"label": tissue, "desc": "modulated"}
        priors = normaliser.priors if tissue == shown else None
        yield SpaceImage(main, header, normaliser.region, "probseg", entities, values, priors)
    white = normaliser.modulate(weights.healthy_white) if weights.has_lesions else modulated[1]
    is_direct = weights.kind != PURE_WEIGHTS and not normaliser.anti_alias(weights.tissues.grid)
    for maps, images in native:
        image = partial(SpaceImage, maps, header, normaliser.region)
        coverage = normaliser.coverage(maps.region.volume(maps.valid))
        direct = {}
        for (suffix, desc), values in images.items():
            moved = normaliser.warp_map(maps.region.volume(values), coverage)
            is_shown = maps is main and (suffix, desc) == (shown, "")
            yield image(suffix, {"desc": desc}, moved, normaliser.priors if is_shown else None)
            if is_direct and not desc:
                direct[suffix] = moved
        plain = direct or {suffix: values for (suffix, desc), values in images.items() if not desc}
        counted = coverage >= 0.5
        if maps.analysed and (maps.valid & ~maps.reliable).any():
            # Warped values mix with their neighbours', so any unreliable one spoils them.
            doubted = normaliser.coverage(maps.region.volume(maps.valid & ~maps.reliable))
            counted &= doubted < (_TRACE if is_direct else 0.5)
        for n, amount in enumerate((modulated[0], white) if maps.analysed else ()):
            smoothed = _smooth(plain, is_direct, maps, n, amount * counted, head, normaliser)
            for suffix, values in zip(plain, smoothed, strict=True):
                yield image(suffix, {"desc": f"smooth{TISSUES[n]}"}, values)


def _smooth(
    images: Mapping[str, Array],
    are_warped: bool,
    source: NativeMaps,
    tissue: int,
    amount: Array,
    head: NativeHead,
    normaliser: Normaliser,
) -> Iterator[Array]:
    """Within one tissue, of which there is this `amount` in the space."""
    screened = [values for suffix, values in images.items() if not kind_of(suffix).centred_on_zero]
    if are_warped:
        total = without_blow_ups(amount, screened)
        return normaliser.smooth_in_tissue(
            (total * values for values in images.values()), total, tissue, head.fwhm
        )
    # Voxels are weighted before they are warped: a coarse grid would skip most of them, and interpolation
    # would mix the pure ones with their neighbours.
    region, is_pure = source.region, head.weights.kind == PURE_WEIGHTS
    shares = head.weights.pure if is_pure else head.weights.shares
    each = without_blow_ups(shares.data[tissue][region.mask] * source.reliable, screened)
    total = normaliser.modulate(region.volume(each))
    weighted = (normaliser.modulate(region.volume(each * values)) for values in images.values())
    remaining = np.sqrt(max(head.fwhm**2 - normaliser.anti_alias(region.grid) ** 2, 0))
    return normaliser.smooth_in_tissue(weighted, total, tissue, remaining, amount if is_pure else None)


def write_in_space(
    head: NativeHead, space: OutputSpace, warped: Normalisation, outputs: Outputs, previews: Previews
) -> None:
    """Write a head's transforms and images for one space. The `outputs` are those on its own grid."""
    rigid, staging = space.name == ACPC, outputs.staging
    ending = "xfm.txt" if rigid else "xfm.h5"
    if transform_path(outputs.entities, head.reference, space.name, ending) not in staging.files:
        ends = End(head.reference, outputs.header), End(space.name)  # which a space's resolutions share
        mapping = rigid_part(warped.warp) if rigid else warped.warp
        stage_transforms(staging, outputs.entities, *ends, mapping, outputs.storage.rounded)
    origin = "" if head.weights.shared is None else ", from the sessions' midpoint"
    facts = {
        "Normalisation": ("rigid" if rigid else "diffeomorphic") + origin,
        "SpatialReference": _spatial_reference(space, outputs.entities),
        "Resolution": f"{space.resolution:g} mm" if space.res_label else None,
    }
    stated = {key: value for key, value in facts.items() if value}
    for image in to_space(head, space, warped, outputs.storage):
        staging.wait(SHORT_QUEUE)  # only the queue holds these images
        own = Outputs(
            staging, image.source.entities | space.entities, image.header, image.region, outputs.storage
        )
        own = own.stating(**stated)
        if image.entities.get("desc", "").startswith("smooth"):
            own = replace(own, fill=np.nan).stating(
                SmoothingFWHM=head.fwhm, **{TISSUE_WEIGHTS: head.weights.kind}
            )
        own.of_origin(image.source.provenance).image(image.suffix, image.values, **image.entities)
        if image.priors is not None and not previews.names("template"):
            slicer = Slicer(image.region, _TEMPLATE_CUT)
            for name, values in (
                ("map", image.values),
                ("WM", image.priors[1]),
                ("brain", image.priors.sum(0)),
            ):
                previews.add(f"template/{name}", slicer, values, to_head=None)


def prepare_template(outputs: Sequence[str]) -> None:
    """Work out for these `outputs` what is the same for every head."""
    default_landmarks().prepare()
    template = default_landmarks().with_grey_nuclei
    for space in parse_spaces(outputs):
        if space.name == template.name:
            grid = space.header(template).grid
            if grid.matches(template.grid()):
                template.surroundings(grid)


def _spatial_reference(space: OutputSpace, job: dict[str, str]) -> str | None:
    """A URI of an image that defines the space. BIDS itself knows the default template."""
    if space.name == ACPC:
        path = output_path(job | space.entities | {"label": "GM"}, "anat", "probseg.nii.gz")
    elif space.name == STUDY:
        path = study_template_paths(Path())[0]
    elif is_from_templateflow(space.name):
        return f"bids:{TEMPLATEFLOW}:tpl-{space.name}/{reference_image(space.name).name}"
    else:
        return None
    return f"bids::{path.as_posix()}"


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    spaces = " and ".join(dict.fromkeys(space["space"] for space in metrics.spaces if space["space"] != ACPC))
    smoothing = f"({metrics.setting('space.smoothing'):g} mm FWHM; Draganski 2011)"
    if metrics.setting("space.tissue_weights") == PURE_WEIGHTS:
        smoothing = smoothing.replace("; ", "; after ") + ", with little weight for voxels of partial volume"
    if spaces:
        smoothed = f"smoothed within grey and white matter {smoothing}"
        yield f"Maps were warped diffeomorphically to {spaces}, and {smoothed}."


PAPERS = {
    "Draganski 2011": (
        "Draganski B, Ashburner J, Hutton C, Kherif F, Frackowiak RSJ, Helms G, Weiskopf N",
        "Regional specificity of MRI contrast parameter changes in normal ageing revealed by voxel-based "
        "quantification (VBQ)",
        "NeuroImage 55, 1423–1434",
    ),
}
