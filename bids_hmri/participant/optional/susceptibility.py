"""One map of susceptibility from the fields of all contrasts and runs.

Each field loses its background on its own grid. The local fields are then averaged on the reference's grid,
and so are their dipole kernels, which differ where the head has turned. That mean is inverted once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, bounding_box
from bids_hmri.core.findings import Checklist, Messages
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.plan import Job, UserInputs, provenance_of
from bids_hmri.derivatives.maps import NativeMaps
from bids_hmri.derivatives.metrics import NONE, Metrics, Steps, SusceptibilitySummary
from bids_hmri.numerics.phase import susceptibility as qsm
from bids_hmri.numerics.physics.maps import Map
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.numerics.spatial.masks import fill_holes
from bids_hmri.numerics.spatial.resampling import resample, sample, sample_echoes
from bids_hmri.participant.main_field.phase import PhaseField
from bids_hmri.participant.optional import Ingredients
from bids_hmri.participant.segment.anatomy import Anatomy
from bids_hmri.participant.segment.supplied import read_on_grid
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.optional import SusceptibilitySettings

_MARGIN = 8.0  # mm in a human head, around the brain, so that the periodic transforms do not join its sides
_LEAST_STRENGTH, _FULL_STRENGTH = 0.1, 0.5  # of the brain's median: to be used at all, and at full weight
_MOST_VOXEL_MISFIT = 0.6  # radians
_MOST_SPIKE = 0.15  # ppm from the mean of a voxel's neighbours; a vein gives a third of that
_FEWEST_VOXELS = 500
_VENDORS = {"siemens": 1, "ge": -1}
LEAST_CORRELATION, LEAST_SHARE_OF_BEST = 0.5, 0.9
LEAST_MAPPED, MOST_CUT, LARGEST_BRAIN = 0.8, 0.2, 2300.0  # shares, and ml
PRODUCTS = ("Chimap",)
ROUGH_MASK = "the magnitude image"


@dataclass(frozen=True)
class Polarity:
    """The sign of phase: 1, −1, or 0 where a witness does not tell."""

    setting: int
    nuclei: int  # the pallidum is paramagnetic
    sources: int  # so are most of the strongest sources
    vendor: int

    @property
    def decision(self) -> tuple[int, str]:
        witnesses = {
            "the setting": self.setting,
            "the deep nuclei": self.nuclei,
            "the strongest sources": self.sources,
            "the vendor": self.vendor,
        }
        return next(((sign, name) for name, sign in witnesses.items() if sign), (0, ""))


@dataclass(frozen=True)
class Inversion:
    """Vectors over the reference's region, 0 where not `valid`."""

    chi: Array  # ppm
    total: Array  # Hz
    local: Array
    valid: Array
    polarity: Polarity
    penalty: float  # of the total variation


@dataclass(frozen=True)
class Susceptibility:
    contrasts: tuple[str, ...]  # whose phase was inverted
    mask: str  # where the brain mask came from
    brain_volume: float  # ml of it
    cut_share: float  # of its surface that lies at the border of the image
    inversion: Inversion | None = None
    coverage: float = 0.0  # share of the mask with a value
    disagreeing: dict[str, float] = field(default_factory=dict)  # correlations of the scans left out
    partial: dict[str, float] = field(default_factory=dict)  # the same for their shares of the brain


@dataclass(frozen=True)
class _Local:
    """Vectors over the brain."""

    source: PhaseField
    ppm: Array
    weights: Array  # 0 where it has no value
    inside: Array
    precision: float


def obstacle(job: Job) -> str:
    """Say why a job can have no susceptibility map, if it cannot."""
    return "" if job.megahertz else "no contrast has phase images for all of two or more echoes"


def make(given: Ingredients, work: Workspace) -> Iterator[NativeMaps]:
    """Yield the susceptibility in ppm, if the phase allows it, and write the fields that it came from."""
    job, reference = work.job, given.reference
    assert job.megahertz is not None
    with work.journal.stage("susceptibility"):
        found = _map_susceptibility(given, job.megahertz, job.supplied, work.settings.susceptibility)
    work.journal.warn(review_susceptibility(found))
    inversion = found.inversion
    if not (inversion and inversion.polarity.decision[0]):
        return
    sign, witness = inversion.polarity.decision
    own = {"susceptibility": "+".join(found.contrasts), "phase_sign": "positive" if sign > 0 else "negative"}
    work.journal.note(
        f"The sign of phase is {own['phase_sign']}, according to {witness}. Susceptibility is relative to "
        f"its mean in the mask from {found.mask}."
    )
    summary = SusceptibilitySummary(
        sign_from=witness, mask=found.mask, coverage=found.coverage, penalty=inversion.penalty
    )
    work.record(susceptibility=summary)
    work.steps |= own
    provenance = provenance_of(job.runs).updated(
        steps=Steps(alignment=given.maps.steps.alignment).updated(**own)
    )
    for desc, hertz in (("total", inversion.total), ("local", inversion.local)):
        work.outputs(reference).of_origin(provenance).image("fieldmap", hertz, desc=desc)
        work.previews.add(f"b0/{desc}", given.slicer, hertz)
    yield NativeMaps(
        job.entities, provenance, reference.region, inversion.valid, {"Chimap": Map(inversion.chi)}
    )


def _map_susceptibility(
    given: Ingredients, megahertz: float, supplied: UserInputs, settings: SusceptibilitySettings
) -> Susceptibility:
    reference = given.reference
    anatomy = given.anatomy
    r2star = given.maps.maps.get("R2starmap")
    fields = [field for run in given.runs for field in run.fields.phases]
    mask, origin = _brain_mask(reference, anatomy, supplied)
    volume = np.count_nonzero(mask.data) * mask.grid.voxel_volume / 1000
    found = Susceptibility((), origin, volume, _cut_share(mask.data))
    if not mask.data.any():
        return found
    brain = _padded(mask, bounding_box(mask.data), _MARGIN * reference.scale)
    region = Region(brain.grid, brain.data)
    parts = [p for p in in_parallel(lambda f: _remove_background(f, megahertz, brain, region), fields) if p]
    if not parts:
        return found
    parts, partial, disagreeing = _consistent(parts, region)
    found = replace(found, partial=partial, disagreeing=disagreeing)
    inside = region.volume(np.all([part.inside for part in parts], axis=0)).data
    if np.count_nonzero(inside) < _FEWEST_VOXELS:
        return found

    precisions = [part.precision for part in parts]
    shares = np.array(precisions, np.float32) / np.float32(sum(precisions))
    local = region.volume(shares @ np.array([part.ppm for part in parts]))
    weights = region.volume(1 / (shares @ (1 / np.maximum([part.weights for part in parts], 1e-6)))).data
    kernel = sum(
        share * qsm.dipole(brain.grid, p.source.direction) for share, p in zip(shares, parts, strict=True)
    )
    penalty = settings.penalty or qsm.penalty_for(local, inside)
    chi = qsm.invert_dipole(local, inside, weights, np.asarray(kernel), penalty)
    chi = (chi - chi[inside].mean(dtype=float).astype(np.float32)) * inside

    head, first = reference.region, parts[0].source
    depth = inside.astype(np.float32) + qsm.interior(qsm.interior(inside))
    values, hertz, depth = sample(
        brain.like(np.stack([chi, local.data * np.float32(megahertz), depth])), head, 0.0
    )
    valid, deep = depth > 0.5, depth > 1.5
    sources = qsm.sign_of_sources(values[deep], None if r2star is None else r2star.value[deep])
    polarity = _polarity(values, valid, sources, first, given, settings.phase_sign)
    measured = first.frequency.hertz
    total = sample(measured.like(np.nan_to_num(measured.data, posinf=0, neginf=0)), head, 0.0)
    sign = np.float32(polarity.decision[0]) * valid
    inversion = Inversion(sign * values, sign * total, sign * hertz, valid, polarity, penalty)
    coverage = np.count_nonzero(inside) / np.count_nonzero(brain.data)
    contrasts = tuple(dict.fromkeys(part.source.contrast for part in parts))
    return replace(found, contrasts=contrasts, inversion=inversion, coverage=coverage)


def _brain_mask(reference: Reference, anatomy: Anatomy | None, supplied: UserInputs) -> tuple[Volume, str]:
    grid = reference.region.grid
    if supplied.brain_mask:
        mask, origin = read_on_grid(supplied.brain_mask, grid, supplied).data > 0.5, "your brain mask"
    elif anatomy:
        mask, origin = anatomy.brain, "the segmentation"
    else:
        mask, origin = resample(reference.rough_brain, grid, 0.0).data > 0.5, ROUGH_MASK
    return reference.image.like(mask & reference.region.mask), origin


def _cut_share(mask: Array) -> float:
    cut = sum(np.count_nonzero(mask.take([0, -1], axis)) for axis in range(3))
    within = sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(3))
    return cut / max(cut + within, 1)


def _padded(image: Volume, box: tuple[slice, ...], margin: float) -> Volume:
    part = image.grid.crop(box)
    grid = qsm.padded_grid(part, margin)
    data = np.zeros(grid.shape, image.data.dtype)
    data[qsm.place_in(part, grid)] = image.data[box]
    return Volume(data, grid.affine)


def _remove_background(field: PhaseField, megahertz: float, brain: Volume, region: Region) -> _Local | None:
    """Only the rim of the mask decides on the background, so doubtful voxels are cut from it."""
    frequency, hertz = field.frequency, field.frequency.hertz
    known = (resample(brain, hertz.grid, 0.0).data > 0.5) & np.isfinite(hertz.data)
    if np.count_nonzero(known) < _FEWEST_VOXELS:
        return None
    box = bounding_box(known)
    typical = float(np.median(frequency.strength[known][::5]))
    ppm, strength, misfit, known = (
        _padded(hertz.like(image), box, 1e-3).data
        for image in (
            np.nan_to_num(hertz.data, posinf=0, neginf=0) / np.float32(megahertz),
            frequency.strength / np.float32(typical),
            frequency.misfit,
            known,
        )
    )
    grid = qsm.padded_grid(hertz.grid.crop(box), 1e-3)
    total = Volume(ppm, grid.affine)
    spikes = np.abs(qsm.curvature(total, qsm.interior(known))) > _MOST_SPIKE * 2 * (grid.spacing**-2).sum()
    good = known & (strength > _LEAST_STRENGTH) & (misfit < _MOST_VOXEL_MISFIT) & ~spikes
    inside = qsm.interior(fill_holes(good))
    if np.count_nonzero(inside) < _FEWEST_VOXELS:
        return None
    local = qsm.local_field(total, inside)
    local[~good] = local[~good].clip(-_MOST_SPIKE, _MOST_SPIKE)  # so that interpolation does not spread them
    weights = (
        good * np.minimum(strength / _FULL_STRENGTH, 1) ** 2 / (1 + (2 * misfit / _MOST_VOXEL_MISFIT) ** 4)
    )
    steps = np.linalg.inv(grid.affine) @ region.grid.affine
    if np.allclose(steps, np.rint(steps), atol=1e-3):  # the same voxels, so nothing is blurred
        values = sample(total.like(local), region, 0.0)
    else:
        values = np.nan_to_num(sample_echoes([local], grid.affine, region)[0])
    moved, within = sample(total.like(np.stack([weights, inside])), region, 0.0)
    return _Local(field, values, moved, within > 0.5, typical**2)


def _consistent(
    parts: list[_Local], region: Region
) -> tuple[list[_Local], dict[str, float], dict[str, float]]:
    """Those that cover the brain and agree with the others; and the measures of the rest."""
    sizes = [float(part.inside.mean()) for part in parts]
    small = [size < LEAST_SHARE_OF_BEST * max(sizes) for size in sizes]
    partial = {p.source.scan.relative: size for p, size, out in zip(parts, sizes, small, strict=True) if out}
    parts = [part for part, out in zip(parts, small, strict=True) if not out]
    if len(parts) == 1:
        return parts, partial, {}
    common = np.all([part.inside for part in parts], axis=0)
    steps = np.full(3, 2)
    calm = [smooth(region.volume(p.ppm * common), 3 * region.grid.spacing, steps).data.ravel() for p in parts]
    correlations = np.nan_to_num(np.corrcoef(calm))
    agreement = correlations[correlations.sum(1).round(6).argmax()]
    odd = {
        p.source.scan.relative: float(r)
        for p, r in zip(parts, agreement, strict=True)
        if r < LEAST_CORRELATION
    }
    return [part for part in parts if part.source.scan.relative not in odd] or parts[:1], partial, odd


def _polarity(
    chi: Array, valid: Array, sources: int, field: PhaseField, given: Ingredients, setting: str
) -> Polarity:
    anatomy, nuclei = given.anatomy, 0
    if anatomy and anatomy.nuclei is not None:
        pallidum = anatomy.pallidum[given.reference.region.mask]
        nuclei = qsm.sign_of_nuclei(chi[pallidum & valid], chi[anatomy.white & valid])
    maker = [*str(field.scan.metadata.get("Manufacturer") or "").lower().replace("_", " ").split(), ""][0]
    chosen = {"auto": 0, "positive": 1, "negative": -1}[setting]
    return Polarity(chosen, nuclei, sources, _VENDORS.get(maker, 0))


review_susceptibility = Checklist[[Susceptibility]]()


@review_susceptibility.add(
    "no-susceptibility",
    limit="No contrast's phase can be used in enough of the brain.",
    reason="Susceptibility is computed from the B0 field around each voxel, which must be known in all "
    "three dimensions.",
    remedy="See the other warnings. A slab needs at least three slices.",
    effect="No Chimap is made.",
)
def no_susceptibility(found: Susceptibility) -> Messages:
    if not found.inversion:
        yield "No susceptibility map is made, because there is too little usable phase."


@review_susceptibility.add(
    "phase-left-out",
    limit="A contrast's local field (the part of B0 that the brain itself causes) correlates with the "
    f"other contrasts' by under {LEAST_CORRELATION}. Or it covers under {LEAST_SHARE_OF_BEST:.0%} as much "
    "of the brain as the contrast that covers most.",
    reason="All contrasts should show the same field, so one that disagrees is probably faulty. One that "
    "covers less would shrink the susceptibility map (Chimap), which has values only where all its "
    "contrasts do.",
    remedy="Check that its phase belongs to it, and was exported like the others'.",
    effect="That contrast is left out of the Chimap.",
)
def phase_left_out(found: Susceptibility) -> Messages:
    for name, r in found.disagreeing.items():
        yield f"The phase of {name} disagrees with the other contrasts' (r = {r:.2f}), and is left out."
    for name, share in found.partial.items():
        yield f"The phase of {name} is usable in only {share:.0%} of the brain, and is left out."


@review_susceptibility.add(
    "phase-sign",
    limit="It is unknown whether the stored phase rises or falls with the field. `--phase-sign` is not "
    "given, and neither the data nor the scanner's make settles it.",
    reason="The wrong sign would invert the susceptibility map, so that iron would look like calcium.",
    remedy="Give --phase-sign positive or negative, and check that veins come out bright.",
    effect="No Chimap is made.",
)
def unknown_sign(found: Susceptibility) -> Messages:
    if found.inversion and not found.inversion.polarity.decision[0]:
        yield "No susceptibility map is made, because nothing tells the sign of phase."


@review_susceptibility.add(
    "phase-sign",
    limit="The sign of phase (whether it rises or falls with the field) is in doubt. Either the data "
    "contradict your `--phase-sign`, or the sign is taken from the scanner's make alone, or the map's most "
    "extreme values contradict the sign that is usual for that make.",
    reason="The wrong sign inverts the susceptibility map. Sequences and converters can reverse the usual "
    "sign, and in a phantom the most extreme values may truly be negative.",
    remedy="Check that veins and the pallidum are bright in the Chimap, and give --phase-sign.",
)
def doubtful_sign(found: Susceptibility) -> Messages:
    if not found.inversion:
        return
    p = found.inversion.polarity
    if p.setting * (p.nuclei or p.sources) < 0:
        yield "With your sign of phase, the strongest sources or the pallidum come out diamagnetic."
    elif not (p.setting or p.nuclei) and p.vendor and p.sources != p.vendor:
        yield f"The sign of phase is taken from {p.decision[1]}, and nothing confirms it."


@review_susceptibility.add(
    "susceptibility-coverage",
    limit=f"The susceptibility map (Chimap) has values in under {LEAST_MAPPED:.0%} of the brain mask. Or "
    f"the image cuts off the brain, so that over {MOST_CUT:.0%} of the mask's surface lies on the image's "
    "border.",
    reason="Each structure changes the B0 field far around itself. If a part of that field is not "
    "measured, the structure's susceptibility comes out too weak.",
    remedy="Expect contrasts that are too low, and values relative to the mean of this part alone. Compare "
    "only maps of the same coverage.",
)
def susceptibility_coverage(found: Susceptibility) -> Messages:
    if found.inversion and found.cut_share > MOST_CUT:
        yield "The image holds only a slab or a part of the brain, which biases its susceptibility."
    elif found.inversion and found.coverage < LEAST_MAPPED:
        yield f"Susceptibility could be mapped in only {found.coverage:.0%} of the brain mask."


@review_susceptibility.add(
    "susceptibility-mask",
    limit="There is no segmentation, and the brain mask that is estimated from the magnitude image holds "
    f"over {LARGEST_BRAIN:g} ml.",
    reason="A mask of that size includes scalp or neck, whose fat and air cause streaks in the "
    "susceptibility map.",
    remedy="Look at the Chimap. Supply a brain mask with --derivatives.",
)
def susceptibility_mask(found: Susceptibility) -> Messages:
    if found.mask == ROUGH_MASK and found.brain_volume > LARGEST_BRAIN:
        yield "The mask of the susceptibility map is larger than any brain."


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    contrasts = metrics.steps.susceptibility
    if contrasts != NONE:
        yield (
            f"The field was fitted to the unwrapped phase of the {contrasts.replace('+', ', ')}, with an "
            "offset each for odd and even echoes, and its background was removed as a Laplacian boundary "
            "value problem (Zhou 2014). The mean local field was inverted with reweighted total variation, "
            "and susceptibility was referred to the mean of the brain (Bilgic 2024)."
        )


PAPERS = {
    "Zhou 2014": (
        "Zhou D, Liu T, Spincemaille P, Wang Y",
        "Background field removal by solving the Laplacian boundary value problem",
        "NMR in Biomedicine 27, 312–319",
    ),
    "Bilgic 2024": (
        "Bilgic B, Costagli M, Chan KS, others",
        "Recommended implementation of quantitative susceptibility mapping for clinical research in the "
        "brain: a consensus of the ISMRM electro-magnetic tissue properties study group",
        "Magnetic Resonance in Medicine 91, 1834–1862",
    ),
}
