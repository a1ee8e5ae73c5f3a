"""One map of susceptibility from the fields of all contrasts and runs.

Each field loses its background on its own grid. The local fields are then averaged on the reference's grid,
and so are their dipole kernels, which differ where the head has turned. That mean is inverted once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box
from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.anatomy.template import NUCLEI
from bids_hmri.numerics.phase.susceptibility import (
    curvature,
    dipole,
    interior,
    invert_dipole,
    local_field,
    padded_grid,
    penalty_for,
    place_in,
    sign_of_nuclei,
    sign_of_sources,
)
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.numerics.spatial.masks import fill_holes
from bids_hmri.numerics.spatial.resampling import resample, sample, sample_echoes
from bids_hmri.participant.supplied import read_on_grid
from bids_hmri.quality.b0 import LEAST_CORRELATION, LEAST_SHARE_OF_BEST, ROUGH_MASK
from bids_hmri.results.b0 import Inversion, PhaseField, Polarity, Susceptibility
from bids_hmri.results.job import Anatomy
from bids_hmri.results.plan import UserInputs
from bids_hmri.results.run import Reference
from bids_hmri.settings import further

_MARGIN = 8.0  # mm in a human head, around the brain, so that the periodic transforms do not join its sides
_LEAST_STRENGTH, _FULL_STRENGTH = 0.1, 0.5  # of the brain's median: to be used at all, and at full weight
_MOST_MISFIT = 0.6  # radians
_MOST_SPIKE = 0.15  # ppm from the mean of a voxel's neighbours; a vein gives a third of that
_FEWEST_VOXELS = 500
_VENDORS = {"siemens": 1, "ge": -1}


@dataclass(frozen=True)
class _Local:
    """Vectors over the brain."""

    source: PhaseField
    ppm: Array
    weights: Array  # 0 where it has no value
    inside: Array
    precision: float


def map_susceptibility(
    fields: Sequence[PhaseField],
    megahertz: float,
    r2star: Array | None,
    reference: Reference,
    anatomy: Anatomy | None,
    supplied: UserInputs,
    settings: further.SusceptibilitySettings,
) -> Susceptibility:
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

    shares = np.array([part.precision for part in parts], np.float32) / np.float32(
        sum(p.precision for p in parts)
    )
    local = region.volume(shares @ np.array([part.ppm for part in parts]))
    weights = region.volume(1 / (shares @ (1 / np.maximum([part.weights for part in parts], 1e-6)))).data
    kernel = sum(
        share * dipole(brain.grid, p.source.direction) for share, p in zip(shares, parts, strict=True)
    )
    penalty = settings.penalty or penalty_for(local, inside)
    chi = invert_dipole(local, inside, weights, np.asarray(kernel), penalty)
    chi = (chi - chi[inside].mean(dtype=float).astype(np.float32)) * inside

    head, first = reference.region, parts[0].source
    depth = inside.astype(np.float32) + interior(interior(inside))
    values, hertz, depth = sample(
        brain.like(np.stack([chi, local.data * np.float32(megahertz), depth])), head, 0.0
    )
    valid, deep = depth > 0.5, depth > 1.5
    sources = sign_of_sources(values[deep], None if r2star is None else r2star[deep])
    polarity = _polarity(values, valid, sources, first, head, anatomy, settings)
    total = np.nan_to_num(sample(first.frequency.hertz.like(_filled(first.frequency.hertz.data)), head, 0.0))
    sign = np.float32(polarity.decision[0]) * valid
    inversion = Inversion(sign * values, sign * total, sign * hertz, valid, polarity, penalty)
    coverage = np.count_nonzero(inside) / np.count_nonzero(brain.data)
    return replace(
        found,
        contrasts=tuple(dict.fromkeys(p.source.contrast for p in parts)),
        inversion=inversion,
        coverage=coverage,
    )


def _brain_mask(reference: Reference, anatomy: Anatomy | None, supplied: UserInputs) -> tuple[Volume, str]:
    grid = reference.region.grid
    if supplied.brain_mask:
        mask, origin = read_on_grid(supplied.brain_mask, grid).data > 0.5, "your brain mask"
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
    grid = padded_grid(part, margin)
    data = np.zeros(grid.shape, image.data.dtype)
    data[place_in(part, grid)] = image.data[box]
    return Volume(data, grid.affine)


def _filled(hertz: Array) -> Array:
    return np.where(np.isfinite(hertz), hertz, np.float32(0))


def _remove_background(field: PhaseField, megahertz: float, brain: Volume, region: Region) -> _Local | None:
    """Only the rim of the mask decides on the background, so doubtful voxels are cut from it."""
    frequency, hertz = field.frequency, field.frequency.hertz
    known = (resample(brain, hertz.grid, 0.0).data > 0.5) & np.isfinite(hertz.data)
    if np.count_nonzero(known) < _FEWEST_VOXELS:
        return None
    box, typical = bounding_box(known), float(np.median(frequency.strength[known][::5]))
    ppm, strength, misfit, known = (
        _padded(hertz.like(image), box, 1e-3).data
        for image in (
            _filled(hertz.data) / np.float32(megahertz),
            frequency.strength / np.float32(typical),
            frequency.misfit,
            known,
        )
    )
    grid: Grid = padded_grid(hertz.grid.crop(box), 1e-3)
    total = Volume(ppm, grid.affine)
    spikes = np.abs(curvature(total, interior(known))) > _MOST_SPIKE * 2 * (grid.spacing**-2).sum()
    good = known & (strength > _LEAST_STRENGTH) & (misfit < _MOST_MISFIT) & ~spikes
    inside = interior(fill_holes(good))
    if np.count_nonzero(inside) < _FEWEST_VOXELS:
        return None
    local = local_field(total, inside)
    local[~good] = local[~good].clip(-_MOST_SPIKE, _MOST_SPIKE)  # so that interpolation does not spread them
    weights = good * np.minimum(strength / _FULL_STRENGTH, 1) ** 2 / (1 + (2 * misfit / _MOST_MISFIT) ** 4)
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
    common, steps = np.all([part.inside for part in parts], axis=0), np.full(3, 2)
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
    chi: Array,
    valid: Array,
    sources: int,
    field: PhaseField,
    head: Region,
    anatomy: Anatomy | None,
    settings: further.SusceptibilitySettings,
) -> Polarity:
    nuclei = 0
    if anatomy and anatomy.nuclei is not None:
        pallidum = anatomy.nuclei[head.mask] == 1 + NUCLEI.index("pallidum")
        nuclei = sign_of_nuclei(chi[pallidum & valid], chi[anatomy.white & valid])
    maker = [*str(field.scan.metadata.get("Manufacturer") or "").lower().replace("_", " ").split(), ""][0]
    given = {"auto": 0, "positive": 1, "negative": -1}[settings.phase_sign]
    return Polarity(given, nuclei, sources, _VENDORS.get(maker, 0))
