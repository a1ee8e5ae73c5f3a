"""What gradients of the main field took from the echoes, and giving it back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box, transform_points
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.parallel import in_parallel, side_by_side, slices
from bids_hmri.numerics.phase.b0_map import regularise_offset
from bids_hmri.numerics.phase.dephasing import (
    MainField,
    Response,
    line_of,
    lost,
    measure_response,
    pick_voxels,
)
from bids_hmri.numerics.spatial.filters import extend, smooth
from bids_hmri.numerics.spatial.masks import close, dilate, erode
from bids_hmri.numerics.spatial.resampling import resample, sample, sample_echoes, sample_nearest
from bids_hmri.participant.align import Locator
from bids_hmri.participant.main_field import on_grid
from bids_hmri.quality.b0 import INFLATED, field_elsewhere
from bids_hmri.results.b0 import Dephasing, PhaseField
from bids_hmri.results.plan import OffResonanceScan
from bids_hmri.results.run import AlignedContrast, Echoes, Placement, Reference
from bids_hmri.settings.schema import Settings
from bids_hmri.transmit.b0_map import read_b0_map

_NEGLIGIBLE = 0.03  # turns per voxel in the last echo, which cost a box 0.15% of its signal
_RIM = 3.0  # mm in a human head, and at least two voxels
_SMOOTHING = 1.6  # voxels
_FEWEST_ECHOES = 2  # that a contrast must keep in a valid voxel


@dataclass(frozen=True)
class FieldSource:
    """Fields in Hz by contrast, in the reference's world. The first serves those that have none."""

    name: str
    fields: dict[str, Volume]
    placements: tuple[Placement, ...] = ()
    from_wraps: str = ""


def from_phase(fields: Sequence[PhaseField]) -> FieldSource:
    return FieldSource("the echoes' phase", {f.contrast: f.frequency.hertz for f in fields})


def from_b0_map(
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


def assess_dephasing(
    source: FieldSource,
    first: AlignedContrast,
    echoes: Echoes,
    reference: Reference,
    settings: Settings,
    response: Response | None,
) -> Dephasing:
    """What dephasing adds to the first contrast's R2*. A repeat brings the `response` of the first run."""
    region, times = reference.region, first.contrast.acquisition.echo_times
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
        picked = deep[pick_voxels(field, voxels[deep], times)]
        response = measure_response(field, voxels[picked], echoes.magnitude[:, members[picked]], times)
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
    def of_block(chunk: slice) -> Array:
        kept = response.kept(field, voxels[chunk], times)
        return -line_of(np.log(kept), np.array(times, np.float32), np.minimum(kept, 1) ** 2 + 1e-6)[1]

    return np.concatenate(in_parallel(of_block, slices(len(voxels), 1 << 15) or [slice(0, 0)]))


def _coverage(hertz: Volume, reference: Reference) -> float:
    brain = reference.rough_brain
    points = transform_points(brain.affine, np.argwhere(brain.data)[::5].astype(np.float32))
    return float(sample_nearest(hertz.like(np.isfinite(hertz.data)), points).mean()) if len(points) else 0.0


def undo_dephasing(
    echoes: Echoes, aligned: AlignedContrast, source: FieldSource, response: Response, region: Region
) -> Echoes:
    """Samples that kept too little become NaN, and so do all of a voxel that has too few left."""
    times = aligned.contrast.acquisition.echo_times
    field, grid = _field_of(aligned, source, region.volume(echoes.magnitude[0]), region.mask)
    voxels = np.flatnonzero(_is_steep(field, slice(None), times))
    images = np.ones((len(times), *grid.shape), np.float32)
    images.reshape(len(times), -1)[:, voxels] = response.kept(field, voxels, times)
    kept = np.nan_to_num(sample_echoes(list(images), grid.affine, region), copy=False, nan=1.0)
    del images
    unusable = lost(kept)
    unusable |= unusable[min(_FEWEST_ECHOES, len(times)) - 1]
    np.copyto(kept, 1, where=unusable)
    magnitude, complex_signal, in_phase = (
        None if part is None else np.where(unusable, np.float32(np.nan), part / kept)
        for part in (echoes.magnitude, echoes.complex_signal, echoes.in_phase)
    )
    assert magnitude is not None
    return replace(
        echoes,
        magnitude=magnitude,
        complex_signal=complex_signal,
        in_phase=in_phase,
        kept=kept.astype(np.float16),
    )


def _field_of(
    aligned: AlignedContrast, source: FieldSource, level: Volume, wanted: Array
) -> tuple[MainField, Grid]:
    """On the contrast's own voxels, along whose axes it was encoded, around what is `wanted`."""
    if hertz := source.fields.get(aligned.contrast.name):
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
    """By cubic splines, because the gradient of a linear interpolation comes in blocks."""
    everywhere, known = Region(grid, np.ones(grid.shape, bool)), np.isfinite(hertz.data)
    values = sample_echoes([extend(hertz).data], hertz.affine, everywhere)[0]
    values[sample(hertz.like(known), everywhere, 0.0) < 0.5] = np.nan
    return Volume(values.reshape(grid.shape), grid.affine)


def _nearest_voxels(region: Region, wanted: Array, grid: Grid) -> tuple[Array, Array]:
    """The places of the `wanted` in the region's vectors, and the flat indices of the nearest on `grid`."""
    members = np.flatnonzero(wanted[region.mask])
    numbers = Volume(np.arange(1, np.prod(grid.shape) + 1, dtype=np.int32).reshape(grid.shape), grid.affine)
    found = np.concatenate(
        in_parallel(
            lambda chunk: sample_nearest(
                numbers, transform_points(region.grid.affine, region.voxels[members[chunk]])
            ),
            slices(len(members), 1 << 16) or [slice(0, 0)],
        )
    )
    return members[found > 0], found[found > 0] - 1


def _is_steep(field: MainField, voxels: Array | slice, times: Sequence[float]) -> Array:
    return field.steepest[voxels] * times[-1] > _NEGLIGIBLE
