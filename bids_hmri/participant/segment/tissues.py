"""The tissue maps of a head, from its own maps or from the user."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Volume, translation
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.dataset.plan import UserInputs
from bids_hmri.derivatives.metrics import NONE, Metrics, Steps
from bids_hmri.derivatives.spaces import find_template, needed_templates
from bids_hmri.derivatives.templates import (
    damage_network,
    default_landmarks,
    default_template,
)
from bids_hmri.numerics.anatomy.brightness import measure_brightness
from bids_hmri.numerics.anatomy.damage import COARSEST, Signs, find_damage
from bids_hmri.numerics.anatomy.segmentation import SegmentationError, segment
from bids_hmri.numerics.anatomy.template import tissue_labels
from bids_hmri.numerics.anatomy.unmixing import unmix
from bids_hmri.numerics.anatomy.warping import find_pose, measured_voxels, tissue_image
from bids_hmri.numerics.spatial.masks import close, dice, enlarge, fill_holes
from bids_hmri.participant.combine import Twins, combine_runs
from bids_hmri.participant.fit.maps import MapSet, RunResult
from bids_hmri.participant.normalise.warp import Normalisation, normalisation_failed
from bids_hmri.participant.segment.anatomy import Anatomy, Segmentation
from bids_hmri.participant.segment.review import (
    LEAST_SUPPLIED_WHITE_ML,
    LEAST_WHITE_ML,
    LEAST_WHOLE_COVERAGE,
    review_segmentation,
    unlikeness_to_a_brain,
)
from bids_hmri.participant.segment.supplied import confirm_position, read_lesions, read_on_grid, read_tissues
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.schema import AnatomySettings

SHARPEST = ("MTsat", "R1map", "MTRmap", "R2starmap")  # by how well they show the tissues
_WIDEST_CAVITY = 50.0  # mm


def segment_job(runs: Sequence[RunResult], twins: Sequence[Twins], work: Workspace) -> Segmentation:
    """Segment the combined maps of a job's `runs`, confirm that they show a brain, and write the result."""
    job, journal, settings = work.job, work.journal, work.settings
    found = Segmentation()
    if job.anatomy:
        with journal.stage("segmentation"):
            found = _segment(combine_runs(runs, twins, settings).maps, runs, job.supplied, settings.anatomy)
    if found.anatomy:
        with journal.stage("registration to the template"):
            warped = found.anatomy.warp_to(default_template(), found.anatomy.start)
        failure = "" if job.supplied.tissues else unlikeness_to_a_brain(found.anatomy, warped)
        if failure:
            found = replace(found, anatomy=None, failure=failure)
        else:
            found = replace(found, normalisation=warped)
    journal.warn(review_segmentation(found, job))
    work.steps["segmentation"] = NONE
    if found.anatomy:
        _write(found.anatomy, runs[0].reference, work)
    return found


def find_warps(found: Segmentation, work: Workspace) -> dict[str, Normalisation]:
    """Warp the head to each template that the job needs. All start from the warp to the default one."""
    anatomy, default, warps = found.anatomy, found.normalisation, {}
    if anatomy is None or default is None:
        return {}
    with work.journal.stage("template space"):
        for name in needed_templates(work.settings.space.outputs, work.job.supplied.atlas_spaces):
            template = find_template(name, work.staging.output)
            start = default.warp.affine @ translation(default.template.centre - template.centre)
            warps[name] = default if name == default.template.name else anatomy.warp_to(template, start)
            work.journal.warn(normalisation_failed(warps[name]))
    if warps:
        work.record(normalisation={name: warped.overlap for name, warped in warps.items()})
    if anatomy.intracranial_volume and default.coverage >= LEAST_WHOLE_COVERAGE:
        work.record(intracranial_volume=anatomy.intracranial_volume / default.coverage)
    return warps


def _segment(
    maps: MapSet, runs: Sequence[RunResult], supplied: UserInputs, settings: AnatomySettings
) -> Segmentation:
    region = runs[0].reference.region
    known = measured_voxels(region, maps.valid)
    agreement = None
    mask_dice = np.nan
    stray = 0.0
    marked = read_lesions(supplied.lesions, region.grid, supplied) if supplied.lesions else None
    if supplied.tissues:
        tissues = read_tissues(supplied, region.grid)
        agreement = confirm_position(
            tissues, region.volume(maps.valid * sharpest_map(maps)), supplied.tissues[0]
        )
        head = _from_supplied(tissues, known, marked)
    else:
        no_search = None if settings.find_lesions else np.zeros_like(known)
        try:
            head = _from_maps(maps, runs, known, no_search if marked is None else marked)
        except SegmentationError as failure:
            return Segmentation(failure=str(failure))
    if supplied.brain_mask:
        mask = read_on_grid(supplied.brain_mask, region.grid, supplied).data > 0.5
        mask_dice = dice(head.brain, mask)
        head = replace(
            head, tissues=head.tissues.like(head.tissues.data * mask), brain=mask, lesions=head.lesions * mask
        )
    if marked is not None and marked.any():
        stray = 1 - float(head.lesions[marked].mean())
    probabilities = np.array([tissue[region.mask] for tissue in head.tissues.data])
    white = (probabilities[1] - head.lesions[region.mask] >= settings.white_matter_threshold) & maps.valid
    found = Segmentation(None, "", None, agreement, mask_dice, stray)
    millilitres = white.sum() * region.grid.voxel_volume / 1000
    if millilitres < (LEAST_SUPPLIED_WHITE_ML if supplied.tissues else LEAST_WHITE_ML):
        return replace(found, failure=f"only {millilitres:.0f} ml are certain to be white matter")
    return replace(found, anatomy=replace(head, probabilities=probabilities, white=white))


def _from_maps(maps: MapSet, runs: Sequence[RunResult], known: Array, marked: Array | None) -> Anatomy:
    region = runs[0].reference.region
    landmarks = default_landmarks()
    found = segment(
        [region.volume(maps.maps[suffix].value) for suffix in ("MTsat", "R1map") if suffix in maps.maps],
        region.volume(np.where(maps.valid, pd_weighted(runs), 0)),
        known,
        landmarks,
        None if marked is None else marked & region.mask,
    )
    box, brain, warp, intracranial = found.box, found.brain, found.warp, found.intracranial_volume
    damaged = found.voids if marked is None else (marked & region.mask & brain)[box]
    brightness = measure_brightness(found.flat_maps, found.classes, damaged)
    found = replace(found, classes=np.empty(0))  # what follows needs the most memory

    def cropped(suffix: str) -> Array | None:
        return region.volume(maps.maps[suffix].value).crop(box).data if suffix in maps.maps else None

    def whole(part: Array) -> Array:
        image = np.zeros((*part.shape[:-3], *region.grid.shape), part.dtype)
        image[..., box[0], box[1], box[2]] = part
        return image

    r2star, damage = cropped("R2starmap"), damaged.astype(np.float32)
    if marked is None:
        damage = find_damage(
            Signs(brightness, r2star, cropped("M0map"), damaged), warp, landmarks, damage_network()
        )
        warp = found.warp_past(damage >= 0.5, landmarks.template)
    del found
    parts = unmix(brightness, r2star, warp, landmarks, damage)
    del brightness, r2star
    tissues = Volume(whole(parts.tissues), region.grid.affine)
    return Anatomy(tissues, brain, known, whole(damage), warp, whole(parts.nuclei), intracranial)


def _from_supplied(tissues: Volume, known: Array, marked: Array | None) -> Anatomy:
    """Only the user's mask changes their `tissues`, in place. Without CSF, they do not show the skull."""
    brain = fill_holes(tissues.data.sum(0) > 0.5)
    marked = np.zeros_like(brain) if marked is None else marked & _with_cavities(brain, tissues.grid)
    tissues.data[:, marked] = [[0], [1], [0]]
    start = find_pose(tissue_image(tissues), known & ~marked, default_template()).matrix
    brain |= marked
    volume = np.count_nonzero(brain) * tissues.grid.voxel_volume / 1000 if tissues.data[2].any() else None
    return Anatomy(tissues, brain, known, marked.astype(np.float32), start, None, volume)


def pd_weighted(runs: Sequence[RunResult]) -> Array:
    """Return the first run's PDw signal as (voxels,), and a later run's where that has none."""
    signal = runs[0].fitted.signals.levels[0]
    for run in runs[1:]:
        signal = np.where(np.isfinite(signal), signal, run.fitted.signals.levels[0])
    return signal


def _with_cavities(brain: Array, grid: Grid) -> Array:
    """The user's tissue maps may leave a lesion out, even one at the surface."""
    steps = grid.steps_for(3.0)
    sparse = Volume(brain, grid.affine).every(steps)
    hull = fill_holes(close(sparse.data, _WIDEST_CAVITY / 2, sparse.grid.spacing))
    return brain | (enlarge(hull, steps, grid) > 0.5)


def sharpest_map(maps: MapSet) -> Array:
    """Return the (voxels,) map that shows the tissues best, without its outliers."""
    values = next(maps.maps[suffix].value for suffix in SHARPEST if suffix in maps.maps)
    return values.clip(0, 3 * np.median(values[maps.valid]))


def _write(anatomy: Anatomy, reference: Reference, work: Workspace) -> None:
    supplied, tissues = work.job.supplied, anatomy.tissues.data
    steps = Steps(
        segmentation="supplied" if supplied.tissues else "mixture model with warped priors",
        brain_mask="supplied" if supplied.brain_mask else "from the tissues",
        lesions=supplied.origin_of_lesions(work.settings.anatomy.find_lesions),
    )
    outputs = work.outputs(reference).stating(Steps=steps)
    outputs.image("mask", anatomy.brain, desc="brain")
    outputs.image("dseg", lambda: tissue_labels(tissues) * anatomy.brain)
    for tissue, image, in_region in zip(TISSUES, tissues, anatomy.probabilities, strict=True):
        outputs.image("probseg", image, label=tissue)
        work.previews.add(f"tissue/{tissue}", reference.slicer, in_region)
    volumes = anatomy.volumes
    work.record(tissue_volumes=dict(zip(TISSUES, volumes, strict=True)), brain_volume=volumes[:2].sum())
    work.steps["segmentation"] = "supplied" if supplied.tissues else "mixture"
    if steps.lesions != NONE:
        description = "Share of damaged tissue. This is no clinical lesion segmentation"
        outputs.stating(Description=description).image("probseg", anatomy.lesions, label="L")
        work.record(lesion_volume=anatomy.lesion_volume)
        work.steps["lesions"] = steps.lesions


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    steps = metrics.steps
    if steps.segmentation == "supplied":
        yield "Tissue maps were supplied."
    elif steps.segmentation != NONE:
        yield "The maps were segmented by a mixture model with warped ICBM 2009a priors."
    if metrics.has_grey_nuclei:
        yield (
            "Tissue fractions followed from each voxel's brightness, and the deep nuclei were found with "
            "priors from the Harvard-Oxford atlas (Desikan 2006)."
        )
    if steps.lesions != NONE:
        how = "was supplied as a mask"
        if steps.lesions != "supplied":
            network = "a small convolutional network that had learned from simulated patients"
            how = f"was found by rules and, in voxels of up to {COARSEST:g} mm, by {network}"
        yield f"Damaged tissue {how}, and was left out of the healthy tissues, the calibration and the warp."


PAPERS = {
    "Desikan 2006": (
        "Desikan RS, Ségonne F, Fischl B, others",
        "An automated labeling system for subdividing the human cerebral cortex on MRI scans into gyral "
        "based regions of interest",
        "NeuroImage 31, 968–980",
    ),
}
