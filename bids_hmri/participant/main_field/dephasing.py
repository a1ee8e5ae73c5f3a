"""What gradients of the main field took from the echoes, and giving it back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box, transform_points
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import STOPS, Checklist, Messages, check
from bids_hmri.core.parallel import in_parallel, side_by_side, slices
from bids_hmri.dataset.plan import OffResonanceScan
from bids_hmri.derivatives.metrics import INFLATED, NONE, DephasingSummary, Metrics
from bids_hmri.derivatives.previews import Slicer
from bids_hmri.numerics.phase import dephasing as numerics
from bids_hmri.numerics.phase.b0_map import regularise_offset
from bids_hmri.numerics.phase.dephasing import MainField, Response
from bids_hmri.numerics.physics.maps import Map
from bids_hmri.numerics.spatial.filters import extend, shrink, smooth
from bids_hmri.numerics.spatial.masks import close, dilate, erode
from bids_hmri.numerics.spatial.resampling import resample, sample, sample_echoes, sample_nearest
from bids_hmri.participant import align
from bids_hmri.participant.align import AlignedContrast, AlignedRun, Echoes, Locator, Placement
from bids_hmri.participant.main_field.phase import LEAST_KNOWN, LEAST_USABLE, PhaseField, as_note, on_grid
from bids_hmri.participant.read import phase_scale
from bids_hmri.participant.transmit.b0_map import read_b0_map
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.schema import Settings

_NEGLIGIBLE = 0.03  # turns per voxel in the last echo, which cost a box 0.15% of its signal
_RIM = 3.0  # mm in a human head, and at least two voxels
_SMOOTHING = 1.6  # voxels
_FEWEST_ECHOES = 2  # that a contrast must keep in a valid voxel
MOST_INFLATED = 0.15  # of the brain


@dataclass(frozen=True)
class Dephasing:
    source: str  # of the field
    response: Response
    inflation: Array  # over the reference's region: about what dephasing adds to R2*, in 1/s
    inflated_share: float  # of the brain
    corrected: bool
    coverage: float  # the least share of the brain in which one of the fields is known


@dataclass(frozen=True)
class FieldSource:
    """Fields in Hz by contrast, in the reference's world. The first serves those that have none."""

    name: str
    fields: dict[str, Volume]
    placements: tuple[Placement, ...] = ()
    from_wraps: str = ""


def treat_dephasing(
    echoes: list[Echoes],
    aligned: AlignedRun,
    phases: Sequence[PhaseField],
    earlier: Dephasing | None,
    work: Workspace,
) -> Dephasing | None:
    """Measure a run's dephasing. On request, replace its `echoes` by corrected ones, one contrast at a time.

    A repeat has an `earlier` result.
    """
    plan, reference, journal = aligned.plan.main_field, aligned.reference, work.journal
    if not (plan.b0_map or (phases and aligned.plan.fits_decay) or plan.corrects):
        return None
    contrasts = list(aligned.contrasts.values())
    with journal.stage("dephasing"), as_note(journal, unless=plan.corrects):
        source = FieldSource("the echoes' phase", {f.contrast: f.frequency.hertz for f in phases})
        if plan.b0_map:
            read = partial(_from_b0_map, plan.b0_map, contrasts[0], reference, work.settings)
            source, _ = side_by_side(read, lambda: reference.rough_brain)
        response = earlier.response if earlier else None
        found = _assess(source, contrasts[0], echoes[0], reference, work.settings, response)
        journal.warn(review_dephasing(found))
        if found.corrected:
            journal.note(f"{_inflated(found)} That is corrected.")
            journal.warn(align.review_placements(source.placements) + phase_scale(source.from_wraps))
            for n, contrast in enumerate(contrasts):
                echoes[n] = _undo(echoes[n], contrast, source, found.response, reference.region)
        elif 0.0005 <= found.inflated_share <= MOST_INFLATED:
            journal.note(f"{_inflated(found)} The report shows where, and --dephasing-correction removes it.")
        return found
    return None


def _from_b0_map(
    scan: OffResonanceScan, first: AlignedContrast, reference: Reference, settings: Settings
) -> FieldSource:
    offset, magnitude, from_wraps = read_b0_map(scan, settings.transmit.phase_units, "")
    offset = offset.like(np.where(offset.data == 0, np.nan, offset.data))  # a mask's zeros are no field
    if not np.isfinite(offset.data).any():
        raise BadDataError(f"{scan.phases[0].relative} holds nothing but zeros. Convert it again.")
    locate = Locator(settings.align, reference.scale)
    matrix = locate(first.image, magnitude, scan.magnitude.relative) @ first.to_contrast
    # Where the map has no value, the field is continued over a gap or a rim, and no further.
    known, spacing = np.isfinite(offset.data), offset.grid.spacing
    near = dilate(close(known, 2 * spacing.max(), spacing), spacing.max(), spacing)
    hertz = offset.like(np.where(near, regularise_offset(offset).data, np.nan)).moved(matrix)
    return FieldSource("a B0 map", {"": hertz}, locate.placements, from_wraps)


def _assess(
    source: FieldSource,
    first: AlignedContrast,
    echoes: Echoes,
    reference: Reference,
    settings: Settings,
    response: Response | None,
) -> Dephasing:
    """What dephasing adds to the first contrast's R2*. A repeat brings the `response` of the first run."""
    region, times = reference.region, first.times
    brain = on_grid(reference.rough_brain, region.grid, reference.scale)
    coverage = min(_coverage(hertz, reference) for hertz in source.fields.values())
    field_elsewhere(source.name, coverage)
    shown = region.mask if settings.dephasing.enabled else brain & region.mask
    field, grid = _field_of(first, source, region.volume(echoes.magnitude[0]), shown)
    members, voxels = _nearest_voxels(region, shown, grid)
    in_brain = brain[region.mask][members]

    if settings.dephasing.response == "box":
        response = Response()
    elif response is None:
        # At the brain's rim, partial volume and ringing bend the decay too.
        deep = erode(brain, max(_RIM * reference.scale, 2 * region.grid.spacing.min()), region.grid.spacing)
        deep = np.flatnonzero(deep[region.mask][members])
        picked = deep[numerics.pick_voxels(field, voxels[deep], times)]
        samples = echoes.magnitude[:, members[picked]]
        response = numerics.measure_response(field, voxels[picked], samples, times)
    if response is None:
        raise BadDataError(
            f"{first.contrast.echoes[0].relative} has too few voxels with three echoes and a known field to "
            "measure their response to dephasing. Check the field's position, or use --set "
            "dephasing.response=box."
        )
    steep = _is_steep(field, voxels, times)
    inflation = np.zeros(len(region.indices), np.float32)
    if len(times) > 1:
        inflation[members[steep]] = _added_rate(response, field, voxels[steep], times)
    count = max(int(in_brain.sum()), 1)
    inflated = np.count_nonzero(inflation[members[in_brain]] > INFLATED) / count
    return Dephasing(source.name, response, inflation, float(inflated), settings.dephasing.enabled, coverage)


def _added_rate(response: Response, field: MainField, voxels: Array, times: Sequence[float]) -> Array:
    def of_chunk(chunk: slice) -> Array:
        kept = response.kept(field, voxels[chunk], times)
        weights = np.minimum(kept, 1) ** 2 + 1e-6
        return -numerics.line_of(np.log(kept), np.array(times, np.float32), weights)[1]

    return np.concatenate(in_parallel(of_chunk, slices(len(voxels), 1 << 15) or [slice(0, 0)]))


def _coverage(hertz: Volume, reference: Reference) -> float:
    brain = reference.rough_brain
    points = transform_points(brain.affine, np.argwhere(brain.data)[::5].astype(np.float32))
    return float(sample_nearest(hertz.like(np.isfinite(hertz.data)), points).mean()) if len(points) else 0.0


def _undo(
    echoes: Echoes, aligned: AlignedContrast, source: FieldSource, response: Response, region: Region
) -> Echoes:
    """Samples that kept too little become NaN, and so do all of a voxel that has too few left."""
    times = aligned.times
    field, grid = _field_of(aligned, source, region.volume(echoes.magnitude[0]), region.mask)
    voxels = np.flatnonzero(_is_steep(field, slice(None), times))
    images = np.ones((len(times), *grid.shape), np.float32)
    images.reshape(len(times), -1)[:, voxels] = response.kept(field, voxels, times)
    kept = np.nan_to_num(sample_echoes(list(images), grid.affine, region), copy=False, nan=1.0)
    del images  # they are larger than the echoes

    unusable = numerics.lost(kept)
    unusable |= unusable[min(_FEWEST_ECHOES, len(times)) - 1]
    np.copyto(kept, 1, where=unusable)
    restored = echoes.divided_by(kept)
    for part in (restored.magnitude, restored.complex_signal, restored.in_phase):
        if part is not None:
            part[unusable] = np.nan
    return replace(restored, kept=kept.astype(np.float16))


def _field_of(
    aligned: AlignedContrast, source: FieldSource, level: Volume, wanted: Array
) -> tuple[MainField, Grid]:
    """On the contrast's own voxels, along whose axes it was encoded, around what is `wanted`."""
    hertz = source.fields.get(aligned.contrast.name)
    if hertz:
        grid = hertz.grid
    else:
        own = aligned.contrast.echoes[0].header.grid
        own = Grid(own.shape, np.linalg.inv(aligned.to_contrast) @ own.affine)
        covered = resample(level.like(wanted), own, 0.0).data > 0
        grid = own.crop(bounding_box(covered, 2)) if covered.any() else own
    smoothed, signal = side_by_side(
        lambda: _without_noise(hertz or _interpolated(next(iter(source.fields.values())), grid)),
        lambda: resample(level, grid, 0.0).data,
    )
    return MainField(smoothed, signal), grid


def _without_noise(hertz: Volume) -> Array:
    """Smoothing leaves the field of distant sources as it is, wherever it has all neighbours."""
    known = np.isfinite(hertz.data)
    total, share = smooth(
        hertz.like(np.stack([np.where(known, hertz.data, 0), known])), _SMOOTHING * hertz.grid.spacing
    ).data
    return np.divide(total, share, out=hertz.data.copy(), where=share > 0.995)


def _interpolated(hertz: Volume, grid: Grid) -> Volume:
    """By cubic splines, because the gradient of a linear interpolation comes in steps."""
    everywhere = Region.whole(grid)
    known = np.isfinite(hertz.data)
    values = sample_echoes([extend(hertz).data], hertz.affine, everywhere)[0]
    values[sample(hertz.like(known), everywhere, 0.0) < 0.5] = np.nan
    return Volume(values.reshape(grid.shape), grid.affine)


def _nearest_voxels(region: Region, wanted: Array, grid: Grid) -> tuple[Array, Array]:
    """The places of the `wanted` in the region's vectors, and the flat indices of the nearest on `grid`."""
    members = np.flatnonzero(wanted[region.mask])
    numbers = Volume(np.arange(1, np.prod(grid.shape) + 1, dtype=np.int32).reshape(grid.shape), grid.affine)

    def nearest(chunk: slice) -> Array:
        return sample_nearest(numbers, region.points(members[chunk]))

    found = np.concatenate(in_parallel(nearest, slices(len(members), 1 << 16) or [slice(0, 0)]))
    return members[found > 0], found[found > 0] - 1


def _is_steep(field: MainField, voxels: Array | slice, times: Sequence[float]) -> Array:
    return field.steepest[voxels] * times[-1] > _NEGLIGIBLE


review_dephasing = Checklist[[Dephasing]]()


@check(
    "dephasing-coverage",
    limit=f"The B0 field for the dephasing correction is known in under {LEAST_USABLE:.0%} of the brain.",
    reason="Dephasing, the loss of signal where that field changes steeply, would stay uncorrected in most "
    "of the brain.",
    remedy="Check where it lies. The B0 map or phase images must cover the same part of the head as the "
    "contrasts.",
    effect=STOPS,
)
def field_elsewhere(source: str, coverage: float) -> Messages:
    if coverage < LEAST_USABLE:
        yield f"The field from {source} covers {coverage:.0%} of the brain."


@review_dephasing.add(
    "dephasing-coverage",
    limit=f"The B0 field for the dephasing correction is known in under {LEAST_KNOWN:.0%} of the brain.",
    reason="Where the field is unknown, nothing is corrected, so R2* may stay too high there.",
    remedy="See in the report where R2* was corrected, and do not trust it beside air elsewhere.",
)
def dephasing_coverage(dephasing: Dephasing) -> Messages:
    if dephasing.corrected and dephasing.coverage < LEAST_KNOWN:
        yield (
            f"The field from {dephasing.source} covers only {dephasing.coverage:.0%} of the brain. The rest "
            "keeps its dephasing."
        )


@review_dephasing.add(
    "widespread-dephasing",
    limit=f"`--dephasing-correction` is off, and dephasing adds over {INFLATED:g} /s to R2* in over "
    f"{MOST_INFLATED:.0%} of the brain. Dephasing is the loss of signal where the main field changes "
    "steeply.",
    reason="R2* there reflects the uneven field as well as the tissue. It is normal for a few percent of "
    "the brain to be affected, above the sinuses and the ears, and that gives only a note and a picture.",
    remedy="Use --dephasing-correction. Check the shim.",
)
def widespread_dephasing(dephasing: Dephasing) -> Messages:
    if not dephasing.corrected and dephasing.inflated_share > MOST_INFLATED:
        yield _inflated(dephasing)


def _inflated(dephasing: Dephasing) -> str:
    unknown = (
        f" The field is unknown in {1 - dephasing.coverage:.0%}." if dephasing.coverage < LEAST_KNOWN else ""
    )
    return (
        f"By {dephasing.source}, dephasing in gradients of the main field inflates R2* by over {INFLATED:g} "
        f"/s in {dephasing.inflated_share:.1%} of the brain.{unknown}"
    )


def record_dephasing(dephasing: Dephasing, r2star: Map | None, reference: Reference, work: Workspace) -> None:
    """Enter the first run's dephasing in the metrics, and show the place in the brain where it is worst."""
    summary = DephasingSummary(
        source=dephasing.source,
        corrected=dephasing.corrected,
        coverage=dephasing.coverage,
        inflated_share=dephasing.inflated_share,
        box_power=dephasing.response.box,
        fourier_power=dephasing.response.fourier,
    )
    work.record(dephasing=summary)
    if r2star is None:
        return
    region, brain = reference.region, reference.rough_brain
    inflation = shrink(region.volume(dephasing.inflation.clip(0, 10)), 4.0 * reference.scale)
    in_brain = inflation.like(inflation.data * resample(brain, inflation.grid, 0.0).data)
    worst = smooth(in_brain, 12.0 * reference.scale)
    peak = np.array(np.unravel_index(worst.data.argmax(), worst.grid.shape), float)
    slicer = Slicer(region, transform_points(worst.affine, peak)) if worst.data.any() else reference.slicer
    work.previews.add("dephasing/R2starmap", slicer, r2star.value)
    work.previews.add("dephasing/added", slicer, dephasing.inflation)
    work.previews.add("dephasing/brain", slicer, brain)


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if metrics.steps.dephasing_correction != NONE:
        response, _, source = metrics.steps.dephasing_correction.partition(", ")
        model = "a voxel spread function (after Yablonskiy 2013) fitted to the curvature of the decay"
        if response.startswith("box"):
            model = "a model of box-shaped voxels"
        yield f"The echoes were corrected for dephasing by {model}, with the field from {source}."


PAPERS = {
    "Yablonskiy 2013": (
        "Yablonskiy DA, Sukstanskii AL, Luo J, Wang X",
        "Voxel spread function method for correction of magnetic field inhomogeneity effects in quantitative "
        "gradient-echo-based MRI",
        "Magnetic Resonance in Medicine 70, 1283–1292",
    ),
}
