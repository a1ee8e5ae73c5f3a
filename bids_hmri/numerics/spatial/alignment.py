"""Two scans of one head are aligned rigidly, and what no rigid movement explains is measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bids_hmri.core.arrays import Array, Volume, mean_displacement, rigid, translation
from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.spatial.filters import divide_by_coverage, shrink, smooth_weighted
from bids_hmri.numerics.spatial.masks import head_mask, is_masked
from bids_hmri.numerics.spatial.pose_search import likely_poses
from bids_hmri.numerics.spatial.registration import Cubes, Registration, choose_cubes, refine

_LEAST_MOVEMENT = 0.12  # voxels; contrasts place their edges differently by up to 0.09
_LEAST_INNER_MOVEMENT = 0.2  # without the skull to go by
_BEYOND_DOUBT = 0.96  # an agreement that no wrong pose reaches
_NO_STRETCH = 0.0035  # after a first step, which goes about half of the way
_FEWEST_INNER_CUBES = 300
_LEAST_INNER_AGREEMENT = 0.3  # below it, the inside of a mask has too little structure


class _Level(NamedTuple):
    cubes: Cubes  # of the target
    target: Volume
    source: Volume


@dataclass(frozen=True)
class Mismatch:
    mirror_gain: float = np.nan  # the unexplained variance, over that with the moving image mirrored
    stretch: float = np.nan  # the largest relative change of a length in an affine fit
    stretch_error: float = np.nan  # its standard error
    stretch_voxels: float = np.nan  # by how much it moves the rim


@dataclass(frozen=True)
class Alignment(Registration):
    mismatch: Mismatch = Mismatch()


def register_rigid(
    fixed: Volume, moving: Volume, mask: Volume | None = None, compare_shapes: bool = False
) -> Alignment:
    """Align two (x, y, z) scans of one head within a `mask` of the `fixed` one, starting from their headers.

    A movement too small to tell from none gives the identity, which spares the image a resampling.
    """
    fixed, moving = in_parallel(_normalised, (fixed, moving))
    mask = mask or fixed.like(head_mask(fixed))
    voxel = float(max(np.median(fixed.grid.spacing), np.median(moving.grid.spacing)))
    extent = float(np.median(fixed.grid.extent))
    finest = max(voxel, min(2 * voxel, extent / 100))
    spacings = [s for s in (4 * finest, 2 * finest) if s <= extent / 20] + [finest]

    targets, sources = in_parallel(lambda image: _pyramid(image, spacings), (fixed, moving))
    levels, least = _levels(targets, sources, mask), _LEAST_MOVEMENT
    found = _descend(levels)
    masked = [is_masked(image.data) for image in (fixed, moving)]
    if any(masked):
        if all(masked):
            fixed, moving = _without_shading(fixed, extent / 8), _without_shading(moving, extent / 8)
        pyramids = (_pyramid(image, spacings, m) for image, m in zip((fixed, moving), masked, strict=True))
        inner_levels = _levels(next(pyramids), next(pyramids), mask)
        inner = _inside_masks(inner_levels, found.matrix)
        # A lone mask's edge should confirm the inside, where a coarse scan shows little but its shading.
        apart = mean_displacement(np.linalg.inv(inner.matrix) @ found.matrix, levels[-1].cubes.points[:, 0])
        coarse = len(inner_levels[-1].cubes.points) < _FEWEST_INNER_CUBES
        if not all(masked) and (coarse or apart > max(finest / 2, extent / 100)):
            return Alignment(np.eye(4), np.nan, np.inf)
        # Without structure inside them, masks that differ still show the outline of the head.
        if inner.agreement >= _LEAST_INNER_AGREEMENT or _share_mask(fixed, moving):
            found, levels, least = inner, inner_levels, _LEAST_INNER_MOVEMENT
    if np.isnan(found.agreement):
        return Alignment(np.eye(4), np.nan, np.inf)
    mismatch = _mismatch(levels, found.matrix, moving, voxel) if compare_shapes else Mismatch()
    if any(masked):  # without the skull, an affine fit errs by several percent
        mismatch = Mismatch(mismatch.mirror_gain)
    moved = mean_displacement(found.matrix, levels[-1].cubes.points[:, 0])
    still = moved < max(least * voxel, min(3 * found.uncertainty, 0.25 * voxel))
    matrix = np.eye(4) if still else found.matrix
    return Alignment(matrix, found.agreement, found.uncertainty, found.usable, mismatch)


def _share_mask(fixed: Volume, moving: Volume) -> bool:
    return fixed.grid.matches(moving.grid) and np.mean((fixed.data > 0) != (moving.data > 0)) < 1e-3


def _levels(targets: Sequence[Volume], sources: Sequence[Volume], mask: Volume) -> list[_Level]:
    cubes = in_parallel(lambda t: choose_cubes(t, mask, 3000 if t is targets[-1] else 600), targets[::-1])
    return list(map(_Level, cubes[::-1], targets, sources))


def _descend(levels: Sequence[_Level], start: Array | None = None) -> Registration:
    """From coarse to fine. Without a `start`, several are tried."""
    found = Registration(np.eye(4) if start is None else start, np.nan, np.inf)
    for cubes, target, source in levels:
        if start is None and np.isnan(found.agreement):
            found = _best_start(cubes, source, _starts(target, source))
        else:
            found = refine(cubes, source, found.matrix)
    return found


def _inside_masks(levels: Sequence[_Level], by_outline: Array) -> Registration:
    """Few coarse cubes fit into a mask, and they can lead anywhere, so every level gets its own try."""
    trials = [_descend(levels[n:], start) for n in range(len(levels)) for start in (np.eye(4), by_outline)]
    extent = float(np.median(levels[-1].target.grid.extent))
    searched = next((level for level in levels if level.cubes.spacing < extent / 40), levels[-1])
    starts = likely_poses(searched.target, searched.source)
    finer = [level for level in levels if level.cubes.spacing <= searched.cubes.spacing]
    rivals = [
        _descend(levels),
        _descend(finer, _most_promising(searched.cubes, searched.source, starts, 20, 600)),
    ]
    best, rival = max(trials, key=_merit), max(rivals, key=_merit)
    best = rival if 1 - _merit(rival) < 0.97 * (1 - _merit(best)) else best
    if np.isnan(best.agreement):
        return best
    # Three tissues are all that is left to go by. The other contrasts rank them by R1, and so predict the
    # reference by a curve better than it predicts them by a line.
    cubes, target, source = levels[-1]
    present = source.like(source.data > 0)
    curve = choose_cubes(source.like(np.stack([source.data, source.data**2])), present, 3000)
    back = refine(curve, target, np.linalg.inv(best.matrix)).matrix
    near = mean_displacement(back @ best.matrix, cubes.points[:, 0]) < cubes.spacing / 2
    return replace(best, matrix=np.linalg.inv(back)) if near else best


def _without_shading(image: Volume, fwhm: float) -> Volume:
    """The coil's field stays where it is, and inside a brain it can outweigh the anatomy that moved."""
    present = image.data > 0
    even = image.data / smooth_weighted(image, present, fwhm).data.clip(1e-30)
    return image.like(np.where(present, even, 0))


def _merit(trial: Registration) -> float:
    """A pose that pushes the poorly fitting cubes out of the mask must not gain by it."""
    return float(np.nan_to_num(trial.agreement) * min(trial.usable / 0.8, 1))


def _normalised(image: Volume) -> Volume:
    data = image.data.astype(np.float32, copy=False)
    level = np.abs(data).mean()
    if not np.isfinite(level):
        data = np.nan_to_num(data, nan=0, posinf=0, neginf=0)
        level = np.abs(data).mean()
    return image.like(data / np.float32(max(level, 1e-30)))


def _pyramid(image: Volume, spacings: Sequence[float], masked: bool = False) -> list[Volume]:
    """From coarse to fine. A mask's zeros become NaN, or its edge would outweigh the anatomy."""
    source = image.like(np.stack([image.data, image.data > 0])) if masked else image
    finest = shrink(source, spacings[-1], 1.2 * spacings[-1])
    levels = [*(shrink(finest, spacing) for spacing in spacings[:-1]), finest]
    return [divide_by_coverage(level) for level in levels] if masked else levels


def _centre_of_mass(image: Volume) -> Array:
    data = np.nan_to_num(image.data)
    weights = np.minimum(data, np.percentile(data, 75) + data.mean()).ravel().clip(0)
    return weights @ image.grid.points() / max(weights.sum(), 1e-30)


def _starts(fixed: Volume, moving: Volume) -> list[Array]:
    centre = _centre_of_mass(fixed)
    shift = _centre_of_mass(moving) - centre
    turns = [np.zeros(3), *(sign * np.radians(20) * axis for axis in np.eye(3) for sign in (1, -1))]
    return [np.eye(4), *(rigid(shift, turn, centre) for turn in turns)]


def _most_promising(
    cubes: Cubes, moving: Volume, starts: Sequence[Array], steps: int = 10, count: int = 120
) -> Array:
    trials = [refine(cubes.thinned(count), moving, start, steps=steps) for start in starts]
    return max(trials, key=_merit).matrix


def _best_start(cubes: Cubes, moving: Volume, starts: Sequence[Array]) -> Registration:
    """Keep the headers' start unless another leads to a clearly better fit."""
    best = refine(cubes, moving, starts[0])
    if best.agreement > _BEYOND_DOUBT:
        return best
    rival = refine(cubes, moving, _most_promising(cubes, moving, starts[1:]))
    return rival if 1 - rival.agreement < 0.8 * (1 - np.nan_to_num(best.agreement)) else best


def _mismatch(levels: Sequence[_Level], matrix: Array, moving: Volume, voxel: float) -> Mismatch:
    cubes, _, source = levels[-1]
    first, *finer = [level for level in levels[:-1] if len(level.cubes.points) >= 120] + [levels[-1]]
    mirrored = _most_promising(first.cubes, first.source, _mirrors(moving), steps=4)
    for level in finer:
        mirrored = refine(level.cubes.thinned(120), level.source, mirrored, steps=6).matrix
    few = cubes.thinned(300)
    plain = 1 - refine(few, source, matrix, steps=1).agreement
    other = 1 - refine(few, source, mirrored, steps=2).agreement

    affine = refine(cubes.thinned(700), source, matrix, affine=True, steps=1)
    if _stretch(affine.matrix) > _NO_STRETCH:
        affine = refine(cubes.thinned(700), source, affine.matrix, affine=True, steps=4)
    stretch = _stretch(affine.matrix)
    radius = float(np.sqrt(cubes.points[:, 0].var(0).sum()))
    mirror_gain = max(plain, 1e-3) / max(other, 1e-3)
    return Mismatch(mirror_gain, stretch, affine.uncertainty / radius, stretch * radius / voxel)


def _stretch(matrix: Array) -> float:
    return float(np.abs(np.linalg.svd(matrix[:3, :3], compute_uv=False) - 1).max())


def _mirrors(image: Volume) -> list[Array]:
    """What a flip of the array along each axis does to the world, and a flip of left and right."""
    last = np.array(image.grid.shape) - 1
    flips = [translation(axis * last) @ np.diag([*(1 - 2 * axis), 1]) for axis in np.eye(3)]
    return [*(image.affine @ flip @ np.linalg.inv(image.affine) for flip in flips), np.diag([-1.0, 1, 1, 1])]
