"""Receive fields are estimated from calibration images, each placed by its contrast's alignment."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume
from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.spatial.filters import extend, shrink, smooth
from bids_hmri.numerics.spatial.masks import erode, head_mask
from bids_hmri.numerics.spatial.resampling import resample, sample_echoes
from bids_hmri.numerics.spatial.spline_field import SplineBasis

_FINEST = 4.0  # mm; receive fields have no finer detail
_KNOT_SPACING = 25.0  # mm
_ANTI_ALIAS, _CHANGE_ANTI_ALIAS, _NEIGHBOURHOOD = 10.0, 15.0, 16.0  # mm
_EDGE_SCALE, _EVEN = 12.0, 0.04  # even tissue lies within 4% of its mean over 12 mm
_BRIDGE_DETAIL = 50.0  # mm: the wave that is halved by the spline across edges
# In mm⁴, for images of mean 1: a penalty of 1e3 halves a wave of 60 mm, at any resolution and scale.
_PENALTY_UNIT = 8.0
_ROUNDS = 3
_DETAIL = 45.0  # mm: the wave that is halved when the change is as large as the typical scatter
_BODY_DETAIL = 200.0  # the same, for the change in the body coil's own field


def smoothed_ratio(numerator: Volume, denominator: Volume, fwhm: float, moved: bool = False) -> Volume:
    """Return the quotient of two (x, y, z) images after smoothing by `fwhm` mm: Balbastre 2022, equation 5.

    It is extended beyond the head, on a grid of about 4 mm. Coarse images of a head that has `moved` disagree
    at sharp edges, however well they are aligned. At the skull that would be over 10% in the cortex's R1, so
    there a spline through the even tissue takes over.
    """
    pair, shared = _on_common_grid([denominator, numerator])
    below, above = smooth(pair, fwhm).data
    known = shared & head_mask(pair.like(pair.data[0])) & (above > 0) & (below > 0)
    logs = np.log(np.where(known, above, np.nan) / np.where(known, below, 1))
    if moved and known.any():
        level = smooth(pair, _EDGE_SCALE).data
        detail = smooth(pair.like(np.abs(pair.data - level)), _EDGE_SCALE).data
        edges = np.max(detail / np.maximum(level, 1e-30), axis=0)
        trust = known / (1 + (np.minimum(edges, 1) / _EVEN) ** 4)
        basis = SplineBasis(pair.grid, _KNOT_SPACING, order=3)
        spline = basis.fit(np.nan_to_num(logs), trust / trust.max(), _stiffness(_BRIDGE_DETAIL))
        logs = trust * logs + (1 - trust) * spline
    return _exponential(pair.like(logs))


def generative(images: Sequence[Volume], penalties: Sequence[float], rounds: int) -> list[Volume]:
    """Fit each image's sensitivity exp(z) in image = exp(z)·r + noise: Balbastre 2022, equations 10 to 15.

    `penalties` are the λ of each (x, y, z) image. The ratios come on a grid of about 4 mm.
    """
    stack, shared = _on_common_grid(images)
    head = shared & head_mask(stack.like(stack.data[0]))
    if not head.any():
        raise ValueError("The images do not overlap.")
    # Coarse images alias, and differently in each pose; a light blur keeps that out of the fields.
    blurred = smooth(stack, _ANTI_ALIAS).data
    x = blurred * head / blurred[0][head].mean()
    basis, lambdas = SplineBasis(stack.grid, _KNOT_SPACING), np.asarray(penalties, float)
    z = np.log(x[:, head].mean(1))[:, None, None, None] * np.ones_like(x)

    def newton_step(task: tuple[Array, Array, Array, float]) -> Array:
        image, predicted, current, stiffness = task
        curvature = predicted**2 + np.abs(predicted * (predicted - image)) + 1e-9
        return basis.fit(current - predicted * (predicted - image) / curvature, curvature, stiffness)

    for _ in range(rounds):
        z -= np.tensordot(lambdas / lambdas.sum(), z, 1)
        s = np.exp(np.clip(z, -8, 8))
        predicted = s * (s * x).sum(0) / (s * s).sum(0)
        z = np.array(in_parallel(newton_step, zip(x, predicted, z, lambdas * _PENALTY_UNIT, strict=True)))
    z -= np.tensordot(lambdas / lambdas.sum(), z, 1)
    return [_exponential(stack.like(np.where(head, field, np.nan))) for field in z]


def field_change(heads: Sequence[Volume], bodies: Sequence[Volume] = (), body_share: float = 1.0) -> Volume:
    """Return the field of the second of two (x, y, z) head-coil images, `heads`, over the first's.

    `bodies` are their body-coil images, if any. The body coil's field changes a little too. With a
    `body_share` of 1 the result is the head coil's own change, and with 0 it is that relative to the body
    coil's.
    """
    stack, shared = _on_common_grid([*heads, *bodies])
    blurred = smooth(stack, _CHANGE_ANTI_ALIAS).data
    known = shared & head_mask(stack.like(stack.data[0])) & (blurred > 0).all(0)
    if not known.any():
        raise ValueError("The images do not overlap.")
    logs = np.log(np.where(known, blurred, 1) / np.where(known, blurred[0], 1))
    basis = SplineBasis(stack.grid, _KNOT_SPACING, order=3)

    def nearby(values: Array) -> Array:
        total, weight = smooth(stack.like(np.array([values * known, known])), _NEIGHBOURHOOD).data
        return total / np.maximum(weight, 1e-6)

    def weights_of(residual: Array) -> tuple[Array, float]:
        scatter = nearby(residual**2) + 1e-10
        typical = float(np.percentile(scatter[known], 25))
        return known * typical / np.maximum(scatter, typical), typical

    quotient, aliasing = logs[1], None
    weights = known * np.minimum(blurred[0] / np.median(blurred[0][known]), 1) ** 4
    if bodies:
        body_weights = weights
        for _ in range(_ROUNDS):
            drift = basis.fit(logs[3] - logs[2], body_weights, _stiffness(_BODY_DETAIL))
            aliasing = logs[3] - logs[2] - drift
            body_weights = weights_of(aliasing)[0]
        quotient = quotient - (1 - body_share) * (drift - np.average(drift, weights=body_weights))
    cleaned = quotient if aliasing is None else quotient - aliasing
    change = basis.fit(cleaned, weights, _stiffness(_DETAIL))
    for _ in range(_ROUNDS):
        if aliasing is not None:
            share = nearby((quotient - change) * aliasing) / (nearby(aliasing**2) + 1e-10)
            cleaned = quotient - share.clip(0, 1) * aliasing
        weights, scatter = weights_of(cleaned - change)
        size = float(np.cov(change[known], aweights=weights[known], ddof=0)) + 1e-10
        change = basis.fit(cleaned, weights, _stiffness(_DETAIL) * np.clip(scatter / size, 1e-4, 1e4))
    return _exponential(stack.like(np.where(known, change, np.nan)))


def level_ratio(image: Volume, reference: Volume) -> float:
    """Return the typical quotient of two like (x, y, z) scans in the coil's frame: 1 after mere motion."""
    pair = reference.like(np.stack([reference.data, resample(image, reference.grid, 0.0).data]))
    spacing = pair.grid.spacing
    inside = erode(head_mask(reference) & head_mask(pair.like(pair.data[1])), spacing.min(), spacing)
    inside &= (pair.data > 0).all(0)
    if not inside.any():
        return np.nan
    return float(np.median(pair.data[1][inside] / pair.data[0][inside]))


def field_presence(contrast: Volume, head_coil: Volume, field: Volume, scale: float) -> float:
    """Return how much of the `field` a `contrast` shows, if its `head_coil` scan shows all.

    All are (x, y, z). `scale` is the object's size over a human head's. A weak field gives NaN.
    """
    size, unmasked = 2 * _FINEST * scale, contrast.like((contrast.data > 0).astype(np.float32))
    own, present = (resample(shrink(image, size), head_coil.grid, 0.0) for image in (contrast, unmasked))
    inside = erode(head_mask(head_coil) & head_mask(own), size, own.grid.spacing)
    inside &= (present.data > 0.97) & (head_coil.data > 0)  # a mask's zeros darken what lies beside them
    if inside.sum() < 100:
        return np.nan
    shading = np.log(resample(field, own.grid).data[inside])
    difference = np.log(own.data[inside] / head_coil.data[inside])
    if np.subtract(*np.percentile(shading, [98, 2])) < np.log(2):
        return np.nan
    return float(1 + np.polyfit(shading, difference, 1)[0])


def _on_common_grid(images: Sequence[Volume]) -> tuple[Volume, Array]:
    """The images as channels on the first one's grid, and where all of them have data."""
    coarse = [shrink(image.like(np.nan_to_num(image.data, posinf=0, neginf=0)), _FINEST) for image in images]
    grid = coarse[0].grid
    everywhere = Region.whole(grid)
    data = np.array([sample_echoes([image.data], image.affine, everywhere) for image in coarse])
    data = data.reshape(len(coarse), *grid.shape)
    shared = (np.isfinite(data) & (data != 0)).all(0)
    return Volume(np.where(shared, data, 0).astype(np.float32), grid.affine), shared


def _exponential(log_field: Volume) -> Volume:
    """Extend a log field and return the field itself, on a grid fine enough for linear interpolation."""
    filled = extend(log_field)
    factors = np.ceil(filled.grid.spacing / _FINEST - 1e-3).astype(int)
    shape = tuple(((np.array(filled.grid.shape) - 1) * factors + 1).tolist())
    grid = Grid(shape, filled.affine @ np.diag([*(1 / factors), 1]))
    shifted = (filled.data - filled.data.min() + 1).astype(np.float32)  # zeros would count as missing
    values = sample_echoes([shifted], filled.affine, Region.whole(grid)).reshape(shape)
    return Volume(np.exp(values - 1 + filled.data.min()), grid.affine)


def _stiffness(wave: float) -> float:
    return (wave / (2 * np.pi)) ** 6
