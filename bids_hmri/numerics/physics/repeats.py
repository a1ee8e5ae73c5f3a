"""Repeated maps are combined with weights that resist artefacts (Mohammadi 2022)."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.physics.maps import Map


def mean_weights(valid: Array) -> Array:
    """Return equal weights for the repeats that are `valid` in each voxel; both are (repeats, voxels)."""
    return (valid / np.maximum(valid.sum(0), 1)).astype(np.float32)


def robust_weights(errors: Array, valid: Array, k: float) -> Array:
    """Return (repeats, voxels) weights that fall steeply once a repeat's error exceeds the others'.

    `errors`, in any unit, and `valid` have that shape too, and `k` is a fraction. Two repeats follow
    Mohammadi 2022, equation 7, and more its supplement's S1.
    """
    usable = valid & np.isfinite(errors)
    count = usable.sum(0)
    errors = np.where(usable, np.maximum(errors, np.finfo(np.float32).tiny), np.inf)
    with np.errstate(all="ignore"):
        middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2]).clip(0, len(errors) - 1)
        median = np.take_along_axis(np.sort(errors, axis=0), middle, axis=0).mean(0)
        weights = np.where(usable, expit((1 - errors / median) / k), 0)
        weights /= weights.sum(0)

        first, second = np.take_along_axis(errors, np.argsort(~usable, axis=0, kind="stable")[:2], axis=0)
        share = expit((1 - first / second) / k) / expit(1 / k)
        pair = np.where(np.cumsum(usable, axis=0) == 1, share, 1 - share) * usable
    return np.select([count == 0, count == 2], [mean_weights(valid), pair], weights).astype(np.float32)


def combine(repeats: Sequence[Map], weights: Array, scans: Sequence[int] = ()) -> Map:
    """Average `repeats` under (repeats, voxels) `weights`, with their errors (Mohammadi 2022, equation 7).

    Repeats with the same number in `scans` share their noise, so their errors add up and do not average out.
    """
    if len(set(scans)) < len(scans):
        groups = [[n for n, own in enumerate(scans) if own == scan] for scan in dict.fromkeys(scans)]
        merged = [_one_scan([repeats[n] for n in group], weights[group]) for group in groups]
        return combine(merged, np.array([weights[group].sum(0) for group in groups]))

    def stack(part: str) -> Array:
        return np.nan_to_num([getattr(repeat, part) for repeat in repeats], nan=0, posinf=0, neginf=0)

    value, error, stderr, dof = (weights * stack("value")).sum(0), None, None, None
    with np.errstate(all="ignore"):
        if repeats[0].error is not None:
            error = np.sqrt(((weights * stack("error")) ** 2).sum(0))
        if repeats[0].stderr is not None:
            stderr, dof = _standard_error(stack("stderr") ** 2, stack("dof"), weights)
    return Map(value, error, stderr, dof)


def _one_scan(copies: Sequence[Map], weights: Array) -> Map:
    shares = weights / np.maximum(weights.sum(0), np.finfo(np.float32).tiny)
    parts = zip(*(vars(copy).values() for copy in copies), strict=True)
    return Map(*(None if p[0] is None else (shares * np.nan_to_num(p, posinf=0)).sum(0) for p in parts))  # type: ignore[arg-type]


def _standard_error(variances: Array, dofs: Array, weights: Array) -> tuple[Array, Array]:
    """Pool the variances of repeats that differ by no more than chance.

    Robust weights favour the repeat whose error came out small by luck, so propagating each repeat's own
    estimate would understate the result's error. A repeat far noisier than the best keeps its own.
    """
    known = (variances > 0) & (dofs > 0)
    lowest = np.where(known, variances, np.inf).min(0)
    alike = known & (variances <= 9 * lowest)
    pooled = (variances * alike).sum(0) / np.maximum(alike.sum(0), 1)
    pooled_share = pooled * (weights**2 * alike).sum(0)
    separate_shares = weights**2 * variances * (known & ~alike)
    variance = pooled_share + separate_shares.sum(0)
    spread = (pooled_share / variance) ** 2 / np.maximum((dofs * alike).sum(0), 1)
    spread += ((separate_shares / variance) ** 2 / np.maximum(dofs, 1)).sum(0)
    return np.sqrt(variance).astype(np.float32), (1 / spread).astype(np.float32)
