"""The shape, place and rim of a measured transmit field."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from bids_hmri.arrays import Array
from bids_hmri.fields.transmit import Measurement
from bids_hmri.spatial.grid import Region, Volume, bounding_box, transform_points
from bids_hmri.spatial.masks import dilate
from bids_hmri.spatial.resampling import sample, sample_nearest
from bids_hmri.spatial.spline_field import SplineBasis

_SMALLEST_HEAD = 45.0  # mm from the centre, within which 60% of its voxels lie
_DARK_RIM = 0.85  # of the next layer; no real field falls so fast
_STEEPEST = 0.012  # per mm in a human head
_DEEPEST_RIM = 24  # layers
_KNOT_SPACING, _STIFFNESS = 25.0, (40 / (2 * np.pi)) ** 6  # mm in a human head; it halves a wave of 40 mm


def _points(mask: Volume, most: int = 20_000) -> Array:
    voxels = np.argwhere(mask.data)
    return transform_points(mask.affine, voxels[:: 1 + len(voxels) // most])


def centre_over_rim(measured: Measurement) -> float:
    """The median field in the head's middle tenth over that in its outer part; NaN if it is no whole head."""
    steps = measured.field.grid.steps_for(4.0)
    field, head = measured.field.every(steps), measured.field.like(measured.head).every(steps)
    if head.data.sum() < 200:
        return np.nan
    points, values = field.grid.points()[head.data.ravel()], field.data[head.data]
    radius = np.linalg.norm(points - points.mean(0), axis=1)
    inner, near, far = np.percentile(radius, [10, 60, 90])
    centre, rim = (
        values[part & np.isfinite(values)] for part in (radius <= inner, (radius > near) & (radius < far))
    )
    if near < _SMALLEST_HEAD or min(len(centre), len(rim)) < 0.03 * len(values):
        return np.nan
    return float(np.median(centre) / np.median(rim))


def footprint_of(field: Volume, spacing: float) -> Volume | None:
    """Where a map has values, on voxels of about `spacing`, if that shows a head and not a field of view."""
    known = np.isfinite(field.every(steps := field.grid.steps_for(spacing)).data)
    if not known.any() or known[bounding_box(known)].mean() > 0.8:
        return None
    return Volume(known, field.grid.every(steps).affine)


def share_inside(footprint: Volume, head: Volume) -> float:
    return float(sample_nearest(head, _points(footprint)).mean())


def overhang(footprint: Volume, head: Volume) -> float:
    """The share by which a map sticks out of the head on one side, and leaves it bare on the opposite one."""
    covered, tissue = _points(footprint), _points(head)
    if not len(tissue):
        return 0.0
    near_head, near_map = (
        mask.like(dilate(mask.data, mask.grid.spacing.min(), mask.grid.spacing)) for mask in (head, footprint)
    )
    centre, in_air = tissue.mean(0), sample_nearest(head.like(~near_head.data), covered)
    if not in_air.any():
        return 0.0
    arms = covered[in_air] - centre
    side = (arms / np.linalg.norm(arms, axis=1, keepdims=True)).mean(0)
    if np.linalg.norm(side) < 0.55:  # a generous mask sticks out all around
        return 0.0
    bare = ~sample_nearest(near_map, tissue) & ((tissue - centre) @ side < 0)
    return float(min(in_air.mean(), bare.mean()))


def without_dark_rim(measured: Measurement, scale: float) -> tuple[Measurement, int]:
    """Replace the values that were interpolated with the zeros of a mask, and count them.

    A smooth fit through the inner voxels tells which outer ones are off, and continues the field there.
    """
    field, known = measured.field, np.isfinite(measured.field.data)
    if known.all() or not known.any():
        return measured, 0
    depth, layer_means, inner = 0, [], known
    steepest = 0.02 + _STEEPEST * float(field.grid.spacing.max()) / scale
    layers = np.zeros(known.shape, np.uint8)
    for layer in range(1, _DEEPEST_RIM):
        deeper = _peeled(inner)
        if not deeper.any():
            return measured, 0
        layers[peel := inner & ~deeper] = layer
        layer_means.append(field.data[peel].mean())
        inner = deeper
        if layer > 1 and layer_means[-2] / layer_means[-1] > (1 - steepest if depth else _DARK_RIM):
            break
        depth = layer - 1
    if not depth:
        return measured, 0
    rim = (layers > 0) & (layers <= depth)
    smooth, scatter = _continuation(field, known & ~rim, scale)
    outer = ndimage.maximum_filter(rim, 2 * (depth // 2 + 2) + 1)
    with np.errstate(invalid="ignore"):
        spoilt = rim | (outer & known & (np.abs(field.data / smooth - 1) > max(0.02, 4 * scatter)))
    return replace(measured, field=field.like(np.where(spoilt, smooth, field.data))), int(spoilt.sum())


def _peeled(mask: Array) -> Array:
    """Without the voxels that touch its outside, even by a corner. The image's border takes none away."""
    for axis in range(3):
        before = np.moveaxis(mask, axis, 0)
        after = before.copy(order="K")
        after[1:] &= before[:-1]
        after[:-1] &= before[1:]
        mask = np.moveaxis(after, 0, axis)
    return mask


def _continuation(field: Volume, trusted: Array, scale: float) -> tuple[Array, float]:
    """A robust smooth fit to the `trusted` voxels, and their relative scatter about it."""
    steps = field.grid.steps_for(4.0 * scale)
    coarse, weights = field.every(steps), field.like(trusted).every(steps).data
    logs = np.log(np.where(weights, coarse.data, 1))
    basis, kept = SplineBasis(coarse.grid, _KNOT_SPACING * scale, order=3), weights
    for _ in range(4):
        fitted = basis.fit(logs, kept, _STIFFNESS * scale**6)
        scatter = 1.48 * float(np.median(np.abs(logs - fitted)[weights]))
        kept = weights & (np.abs(logs - fitted) <= max(0.01, 3 * scatter))
    everywhere = Region(field.grid, np.isfinite(field.data))
    return np.exp(everywhere.volume(sample(coarse.like(fitted), everywhere)).data), scatter
