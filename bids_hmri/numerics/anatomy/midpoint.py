"""A person's sessions meet at the position halfway between them, where their tissues are averaged.

Every session is registered to every other, in both directions. So none is the reference, none is resampled
less than the others, and their order does not matter.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bids_hmri.core.arrays import Array, Grid, Volume, bounding_box, scaling, transform_points, translation
from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.spatial.filters import divide_by_coverage, shrink
from bids_hmri.numerics.spatial.registration import Cubes, choose_cubes, refine
from bids_hmri.numerics.spatial.resampling import resample

_COARSE, _FINE = 4.0, 1.5  # mm; the first level reaches further, and the second is more exact
_COARSE_CUBES, _FINE_CUBES = 600, 3000  # more are slower and more exact, which only the last level must be
_RESOLUTION = 1.2  # FWHM over a level's spacing; more blur damps noise, and loses detail
_MARGIN = 8.0  # mm around the brains, so that the box holds their outline whole
_ROUNDS = 10  # in which each pose becomes the mean of what the others imply; they cost next to nothing


@dataclass(frozen=True)
class Likeness:
    """What registration needs of one session."""

    levels: tuple[tuple[Cubes, Volume], ...]  # from coarse to fine
    pose: Array  # rigid and rough, from the default template
    corners: Array  # of the box around the brain, in mm
    spacing: float  # mm

    @classmethod
    def of(cls, image: Volume, brain: Array, affine: Array) -> "Likeness":
        """Prepare an (x, y, z) `image`, NaN where nothing was measured, within the mask `brain`.

        The (4, 4) `affine` leads from the default template's mm to the image's.
        """
        box, spacing = bounding_box(brain, image.grid.steps_for(_MARGIN)), float(image.grid.spacing.min())
        image, mask = image.crop(box), image.like(brain).crop(box)
        known, levels = np.isfinite(image.data), []
        both = image.like(np.array([np.where(known, image.data, 0), known], np.float32))
        for size in (_COARSE, max(_FINE, spacing)):
            level = divide_by_coverage(shrink(both, size, _RESOLUTION * size))
            count = _COARSE_CUBES if size == _COARSE else _FINE_CUBES
            levels.append((choose_cubes(level, mask, count, gain_varies=False), level))
        left, _, right = np.linalg.svd(affine[:3, :3])
        pose = translation(affine[:3, 3])
        pose[:3, :3] = left @ right
        return cls(tuple(levels), pose, image.grid.corners, spacing)


@dataclass(frozen=True)
class Midpoint:
    poses: tuple[Array, ...]  # from its points to each session's
    grid: Grid
    sizes: Array  # each session's length over their mean, which no rigid movement takes up


def find_midpoint(sessions: Sequence[Likeness]) -> Midpoint:
    """Find the mean position of the `sessions`, with a grid that holds all their brains."""
    count = len(sessions)
    pairs = list(itertools.permutations(range(count), 2))
    moves, sizes = np.tile(np.eye(4), (count, count, 1, 1)), np.zeros((count, count))
    registered = in_parallel(lambda pair: _register(sessions[pair[0]], sessions[pair[1]]), pairs)
    for pair, found in zip(pairs, registered, strict=True):
        moves[pair], sizes[pair] = found

    poses = np.array([session.pose for session in sessions])
    centre = np.mean([transform_points(np.linalg.inv(s.pose), s.corners.mean(0)) for s in sessions], axis=0)
    for _ in range(_ROUNDS):
        poses = np.array([_mean_pose(moves[:, n] @ poses, centre) for n in range(count)])
    poses = poses @ np.linalg.inv(_mean_pose(poses, centre))

    boxes = [transform_points(np.linalg.inv(p), s.corners) for p, s in zip(poses, sessions, strict=True)]
    spacing = min(session.spacing for session in sessions)
    low, high = np.floor(np.min(boxes, (0, 1)) / spacing), np.ceil(np.max(boxes, (0, 1)) / spacing)
    grid = Grid(tuple((high - low + 1).astype(int).tolist()), scaling(spacing) @ translation(low))
    return Midpoint(tuple(poses), grid, np.exp((sizes.mean(0) - sizes.mean(1)) / 2))


def _register(fixed: Likeness, moving: Likeness) -> tuple[Array, float]:
    """The rigid matrix, and the logarithm of the scale that an affine one would add."""
    matrix = moving.pose @ np.linalg.inv(fixed.pose)
    for (cubes, _), (_, image) in zip(fixed.levels, moving.levels, strict=True):
        matrix = refine(cubes, image, matrix).matrix
    return matrix, np.linalg.slogdet(refine(cubes, image, matrix, affine=True).matrix)[1] / 3


def _mean_pose(poses: Array, centre: Array) -> Array:
    """The mean rotation, which takes `centre` to the mean of its places."""
    mean = np.eye(4)
    mean[:3, :3] = Rotation.from_matrix(poses[:, :3, :3]).mean().as_matrix()
    mean[:3, 3] = np.mean([transform_points(pose, centre) for pose in poses], axis=0) - mean[:3, :3] @ centre
    return mean


def mean_at_midpoint(sessions: Iterable[Volume], midpoint: Midpoint) -> Volume:
    """Average (channels, x, y, z) `sessions`. Their last channel marks data, and comes to count them."""
    total = np.zeros((), np.float32)
    for session, pose in zip(sessions, midpoint.poses, strict=True):
        session.data[:-1] *= session.data[-1]
        total = total + resample(session.moved(pose), midpoint.grid, 0.0).data
    total[:-1] /= np.maximum(total[-1], 0.5)
    return Volume(total, midpoint.grid.affine)
