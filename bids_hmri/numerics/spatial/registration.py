"""Images are registered, rigidly or by an affine, through local linear regression.

In each small cube the moving image is modelled as a linear function of the fixed one, whose gain may vary
linearly across the cube. That holds between contrasts and under different receive fields. The cost, the mean
of log(1 − R²), is minimised by Gauss-Newton on a sample of the cubes.
"""

from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array, Volume, rigid, transform_points, translation
from bids_hmri.core.compiled import kernel
from bids_hmri.numerics.spatial.interpolation import smooth_with_gradient
from bids_hmri.numerics.spatial.resampling import sample_nearest

_WIDTH = 4  # samples along a cube's edge
_FEWEST_CUBES = 12
_UNEXPLAINED_FLOOR = 0.02  # keeps a few perfectly fitting cubes from outweighing all others


@dataclass(frozen=True)
class Registration:
    """`matrix` takes world points of the fixed image to those of the moving one."""

    matrix: Array
    agreement: float  # the median R² of the cubes, or NaN if there was too little to register
    uncertainty: float  # standard error of the mean displacement, mm
    usable: float = 1.0  # the share of the cubes in which the moving image has data


@dataclass(frozen=True)
class Cubes:
    points: Array  # (cubes, samples, 3)
    basis: Array  # (cubes, regressors, samples), orthonormal
    spacing: float
    overlap: float  # samples for each voxel that they are drawn from

    def thinned(self, count: int) -> "Cubes":
        """Keep about `count` of the cubes."""
        sampled = slice(None, None, max(1, len(self.points) // count))
        return replace(self, points=self.points[sampled].copy(), basis=self.basis[sampled].copy())


def choose_cubes(fixed: Volume, mask: Volume, count: int, gain_varies: bool = True) -> Cubes:
    """Choose up to `count` cubes inside `mask` where the ([channels,] x, y, z) `fixed` has structure."""
    grid, rng = fixed.grid, np.random.default_rng(0)
    offsets = np.indices((_WIDTH,) * 3).reshape(3, -1).T - (_WIDTH - 1) / 2
    room = np.array(grid.shape) - _WIDTH
    centres = (_WIDTH - 1) / 2 + rng.random((30 * count, 3)) * np.maximum(room, 0)
    centres = centres[sample_nearest(mask, transform_points(grid.affine, centres)) > 0]
    share = max(len(centres), 1) / (30 * count)
    centres = centres[: min(2 * count, int(np.prod(grid.shape)) // 8) if room.min() >= 0 else 0]
    voxels = (centres[:, None] + offsets).astype(np.float32)
    channels = np.ascontiguousarray(fixed.data, np.float32).reshape(-1, *grid.shape)
    values = np.stack([smooth_with_gradient(c, voxels.reshape(-1, 3), np.eye(4))[0] for c in channels], -1)
    values = values.reshape(len(centres), len(offsets), len(channels)).astype(float)
    contrast = values.std(1).sum(-1)
    if gain_varies:
        contrast /= np.sqrt(np.abs(values).mean((1, 2))) + 1e-30
    best = np.argsort(-contrast, kind="stable")[: min(count, 3 * len(centres) // 4)]
    best = best[contrast[best] > 0]
    values = values[best] / np.abs(values[best]).max((1, 2), keepdims=True)
    regressors = [np.ones((len(best), len(offsets), 1)), values]
    if gain_varies:
        regressors.append(values[..., :1] * offsets)
    basis = np.linalg.qr(np.concatenate(regressors, -1))[0].transpose(0, 2, 1)
    points = transform_points(grid.affine, voxels[best])
    overlap = 1 + len(best) * len(offsets) / (share * np.prod(grid.shape))
    return Cubes(points, np.ascontiguousarray(basis, np.float32), float(grid.spacing.mean()), float(overlap))


def refine(cubes: Cubes, moving: Volume, start: Array, affine: bool = False, steps: int = 30) -> Registration:
    """Descend from `start`, a (4, 4) matrix from the mm of the `cubes` to those of the (x, y, z) `moving`."""
    failed = Registration(start, np.nan, np.inf)
    if len(cubes.points) < _FEWEST_CUBES:
        return failed
    centre = cubes.points.mean((0, 1))
    radius = float(np.sqrt(((cubes.points - centre) ** 2).sum(-1).mean()))
    arms = np.ascontiguousarray(((cubes.points - centre) / radius).transpose(2, 0, 1))
    matrix, previous, boost = start, np.zeros(12 if affine else 6), 1.0
    for _ in range(steps):
        explained, scores, hessian = _linearise(cubes, arms, moving, matrix, affine)
        if len(explained) < _FEWEST_CUBES:
            return failed
        inverse = np.linalg.inv(hessian + 1e-4 * np.trace(hessian) / len(hessian) * np.eye(len(hessian)))
        step = -inverse @ scores.sum(0)
        # Noise inflates the Hessian and shortens the steps: lengthen them while they keep their direction.
        onwards = step @ previous > 0.5 * np.linalg.norm(step) * np.linalg.norm(previous)
        boost, previous = min(1.6 * boost, 6.0) if onwards else 1.0, step
        step = step * min(boost, cubes.spacing / (np.linalg.norm(step) + 1e-12))
        if affine:
            update = translation(step[:3])
            update[:3, :3] += step[3:].reshape(3, 3) / radius
            matrix = matrix @ translation(centre) @ update @ translation(-centre)
        else:
            matrix = matrix @ rigid(step[:3], step[3:] / radius, centre)
        if np.linalg.norm(step) < 1.5e-3 * cubes.spacing:
            break
    uncertainty = np.sqrt(cubes.overlap * np.trace(inverse @ (scores.T @ scores) @ inverse))
    usable = len(explained) / len(cubes.points)
    return Registration(matrix, float(np.median(explained)), float(uncertainty), usable)


def _linearise(
    cubes: Cubes, arms: Array, moving: Volume, matrix: Array, affine: bool
) -> tuple[Array, Array, Array]:
    """Each usable cube's R² and gradient, and the summed Hessian."""
    to_voxels = np.linalg.inv(moving.affine) @ matrix
    sampled = smooth_with_gradient(moving.data, cubes.points.reshape(-1, 3), to_voxels)
    sampled[1:] = to_voxels[:3, :3].T.astype(np.float32) @ sampled[1:]
    count = 13 if affine else 7
    inner, left = np.empty((2, len(cubes.points), count, count))
    sampled = sampled.reshape(4, *cubes.points.shape[:2])
    _products(sampled, arms, cubes.basis, inner, left)
    usable = inner[:, 0, 0] > 1e-8 * np.einsum("cs,cs->c", sampled[0], sampled[0]) + 1e-20
    inner, left = (m[usable] / inner[usable, :1, :1] for m in (inner[:, :1], left))

    # Derivatives of the residual of the cube's values after scaling them to unit length.
    unexplained, along, cross = left[:, 0, 0], inner[:, 0, 1:], left[:, 0, 1:]
    weight = 1 / (unexplained + _UNEXPLAINED_FLOOR)
    scores = weight[:, None] * (cross - unexplained[:, None] * along)
    mixed = (weight[:, None] * along).T @ (cross - unexplained[:, None] * along / 2)
    hessian = np.einsum("c,cij->ij", weight, left[:, 1:, 1:]) - mixed - mixed.T
    return 1 - unexplained, scores, hessian


@kernel
def _products(sampled: Array, arms: Array, basis: Array, inner: Array, left: Array) -> None:
    """For each cube, the products of its centred rows; and what its `basis` leaves of those.

    The rows are the values, and their derivatives by each of the 6 or 12 parameters.
    """
    count, regressors, samples = inner.shape[1], basis.shape[1], basis.shape[2]
    rows, fitted = np.empty((count, samples), np.float32), np.empty((count, regressors), np.float32)
    for c in range(len(inner)):
        for r in range(count):
            if r < 4:
                for s in range(samples):
                    rows[r, s] = sampled[r, c, s]
            elif count == 13:
                along, arm = 1 + (r - 4) // 3, (r - 4) % 3
                for s in range(samples):
                    rows[r, s] = sampled[along, c, s] * arms[arm, c, s]
            else:
                a, b = r % 3, (r + 1) % 3
                for s in range(samples):
                    rows[r, s] = arms[a, c, s] * sampled[1 + b, c, s] - arms[b, c, s] * sampled[1 + a, c, s]
            total = np.float32(0)
            for s in range(samples):
                total += rows[r, s]
            for s in range(samples):
                rows[r, s] -= total / np.float32(samples)
            for k in range(regressors):
                total = np.float32(0)
                for s in range(samples):
                    total += rows[r, s] * basis[c, k, s]
                fitted[r, k] = total
            for q in range(r + 1):
                total, explained = np.float32(0), 0.0
                for s in range(samples):
                    total += rows[r, s] * rows[q, s]
                for k in range(regressors):
                    explained += fitted[r, k] * fitted[q, k]
                inner[c, r, q] = inner[c, q, r] = total
                left[c, r, q] = left[c, q, r] = total - explained
