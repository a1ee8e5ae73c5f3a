"""The position halfway between a person's sessions, and their mean tissues there.

Every session is registered to every other, in both directions. So none is the reference, none is resampled
less than the others, and their order does not matter.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bids_hmri.core.arrays import Array, Grid, Volume, bounding_box, transform_points, translation
from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.registration import Cubes, choose_cubes, refine
from bids_hmri.numerics.spatial.resampling import resample

_COARSE, _FINE = 4.0, 1.5  # mm
_MARGIN = 8.0  # mm around the brains
_ROUNDS = 10


@dataclass(frozen=True)
class Likeness:
    """What registration needs of one session."""

    levels: tuple[tuple[Cubes, Volume], ...]  # from coarse to fine
    pose: Array  # rigid and rough, from the default template
    corners: Array  # of the box around the brain, in mm
    spacing: float

    @classmethod
    def of(cls, image: Volume, brain: Array, affine: Array) -> "Likeness":
        """`image` is NaN where nothing was measured, and `affine` leads from the default template."""
        box, spacing = bounding_box(brain, image.grid.steps_for(_MARGIN)), float(image.grid.spacing.min())
        image, mask = image.crop(box), image.like(brain).crop(box)
        known, levels = np.isfinite(image.data), []
        both = image.like(np.array([np.where(known, image.data, 0), known], np.float32))
        for size in (_COARSE, max(_FINE, spacing)):
            blurred = shrink(both, size, 1.2 * size)
            total, share = blurred.data
            level = blurred.like(np.where(share > 0.5, total / np.maximum(share, 0.5), np.nan))
            levels.append(
                (choose_cubes(level, mask, 600 if size == _COARSE else 3000, gain_varies=False), level)
            )
        left, _, right = np.linalg.svd(affine[:3, :3])
        pose = translation(affine[:3, 3])
        pose[:3, :3] = left @ right
        corners = np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(image.grid.shape) - 1.0)
        return cls(tuple(levels), pose, transform_points(image.affine, corners), spacing)


@dataclass(frozen=True)
class Midpoint:
    poses: tuple[Array, ...]  # from its points to each session's
    grid: Grid
    sizes: Array  # each session's length over their mean, which no rigid movement takes up


def find_midpoint(sessions: Sequence[Likeness]) -> Midpoint:
    count = len(sessions)
    pairs = list(itertools.permutations(range(count), 2))
    moves, sizes = np.tile(np.eye(4), (count, count, 1, 1)), np.zeros((count, count))
    for pair, found in zip(
        pairs, in_parallel(lambda p: _register(*(sessions[n] for n in p)), pairs), strict=True
    ):
        moves[pair], sizes[pair] = found

    poses = np.array([session.pose for session in sessions])
    centre = np.mean([transform_points(np.linalg.inv(s.pose), s.corners.mean(0)) for s in sessions], axis=0)
    for _ in range(_ROUNDS):
        poses = np.array([_mean_pose(moves[:, n] @ poses, centre) for n in range(count)])
    poses = poses @ np.linalg.inv(_mean_pose(poses, centre))

    corners = np.vstack(
        [transform_points(np.linalg.inv(p), s.corners) for p, s in zip(poses, sessions, strict=True)]
    )
    spacing = min(session.spacing for session in sessions)
    low, high = np.floor(corners.min(0) / spacing), np.ceil(corners.max(0) / spacing)
    grid = Grid(tuple((high - low + 1).astype(int).tolist()), np.diag([*[spacing] * 3, 1]) @ translation(low))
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
    """The last channel of each volume says where it has data. In the mean, it counts those sessions."""
    total = np.zeros((), np.float32)
    for session, pose in zip(sessions, midpoint.poses, strict=True):
        session.data[:-1] *= session.data[-1]
        total = total + resample(session.moved(pose), midpoint.grid, 0.0).data
    total[:-1] /= np.maximum(total[-1], 0.5)
    return Volume(total, midpoint.grid.affine)
