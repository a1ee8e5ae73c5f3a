"""A measured transmit field is checked for its shape, place and rim, and made smooth and complete.

Fields are (x, y, z) ratios to the nominal flip angle. A `scale` is the object's size over a human head's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Region, Volume, bounding_box, transform_points
from bids_hmri.numerics.phase.b0_map import unwarp
from bids_hmri.numerics.spatial.filters import extend, smooth_weighted
from bids_hmri.numerics.spatial.masks import dilate
from bids_hmri.numerics.spatial.resampling import sample, sample_nearest
from bids_hmri.numerics.spatial.spline_field import SplineBasis

_SMALLEST_HEAD = 45.0  # mm from the centre, within which 60% of its voxels lie
_DARK_RIM = 0.85  # of the next layer; no real field falls so fast
_STEEPEST = 0.012  # per mm in a human head
_DEEPEST_RIM = 24  # layers
_MOST_POINTS = 20_000

_KNOT_SPACING, _STIFFNESS = 25.0, (40 / (2 * np.pi)) ** 6  # mm in a human head; it halves a wave of 40 mm


@dataclass(frozen=True)
class MeasuredField:
    field: Volume  # a ratio; NaN where there is no trustworthy value
    head: Array  # where there was signal to measure
    anatomy: Volume | None = None  # an image of the same scan, to register
    phase_from_wraps: str = ""  # the name of a phase image whose unit its wraps gave

    @property
    def median(self) -> float:
        """Of the trusted ratios in the head; NaN if there is none."""
        values = self.field.data[self.head & np.isfinite(self.field.data)]
        return float(np.median(values)) if values.size else np.nan

    @property
    def discarded(self) -> float:
        """The share of the head without a trusted value."""
        return float(np.isnan(self.field.data[self.head]).mean()) if self.head.any() else 1.0


def undistort(
    measured: MeasuredField, offset: Array, readout_time: float, axis: int, max_offset: float
) -> MeasuredField:
    """Undo the distortion of EPI by the (x, y, z) `offset` in Hz, and discard what is beyond `max_offset`.

    `max_offset` is in Hz too. `readout_time` is in seconds, and negative for encoding against the `axis`.
    """
    assert measured.anatomy is not None
    shift, known = offset * readout_time, np.isfinite(measured.field.data)
    share, head, total, anatomy = (
        unwarp(image.astype(np.float32), shift, axis)
        for image in (known, measured.head, np.where(known, measured.field.data, 0), measured.anatomy.data)
    )
    field = np.where((share > 0.5) & (np.abs(offset) <= max_offset), total / np.maximum(share, 0.5), np.nan)
    return MeasuredField(measured.field.like(field), head > 0.5, measured.anatomy.like(anatomy))


def smooth_and_extend(measured: MeasuredField, fwhm: float) -> Volume:
    """Smooth the (x, y, z) ratio over its trusted voxels by `fwhm` mm, and fill it in everywhere else."""
    known = np.isfinite(measured.field.data)
    return extend(smooth_weighted(measured.field, known, fwhm, least=0.02) if fwhm else measured.field)


def coverage(measured: Volume, region: Region, scale: float = 1.0) -> float:
    """Return the share of `region` within about 8 mm times `scale` of an (x, y, z) `measured` value."""
    near = smooth_weighted(measured, np.isfinite(measured.data), 8.0 * scale, least=0.05)
    return float(np.mean(sample(near.like(np.isfinite(near.data)), region, 0.0) > 0.5))


def centre_over_rim(measured: MeasuredField) -> float:
    """Return the median field in a head's middle tenth over that in its outer part; NaN for no whole head."""
    steps = measured.field.grid.steps_for(4.0)
    field, head = measured.field.every(steps), measured.field.like(measured.head).every(steps)
    if head.data.sum() < 200:
        return np.nan
    points, values = field.grid.points()[head.data.ravel()], field.data[head.data]
    radius = np.linalg.norm(points - points.mean(0), axis=1)
    inner, near, far = np.percentile(radius, [10, 60, 90])
    centre = values[np.isfinite(values) & (radius <= inner)]
    rim = values[np.isfinite(values) & (radius > near) & (radius < far)]
    if near < _SMALLEST_HEAD or min(len(centre), len(rim)) < 0.03 * len(values):
        return np.nan
    return float(np.median(centre) / np.median(rim))


def footprint_of(field: Volume, spacing: float) -> Volume | None:
    """Mask a `field`'s values on voxels of about `spacing` mm, if they show a head and no field of view."""
    coarse = field.every(field.grid.steps_for(spacing))
    known = np.isfinite(coarse.data)
    if not known.any() or known[bounding_box(known)].mean() > 0.8:
        return None
    return coarse.like(known)


def share_inside(footprint: Volume, head: Volume) -> float:
    """Return the share of the (x, y, z) mask `footprint` that lies in the mask `head`, on any grid."""
    return float(sample_nearest(head, _points(footprint)).mean())


def overhang(footprint: Volume, head: Volume) -> float:
    """Return the share by which a `footprint` sticks out of the `head` mask, leaving the other side bare."""
    covered, tissue = _points(footprint), _points(head)
    if not len(tissue):
        return 0.0
    near_head = dilate(head.data, head.grid.spacing.min(), head.grid.spacing)
    near_map = dilate(footprint.data, footprint.grid.spacing.min(), footprint.grid.spacing)
    centre, in_air = tissue.mean(0), sample_nearest(head.like(~near_head), covered)
    if not in_air.any():
        return 0.0
    arms = covered[in_air] - centre
    side = (arms / np.linalg.norm(arms, axis=1, keepdims=True)).mean(0)
    if np.linalg.norm(side) < 0.55:  # a generous mask sticks out all around
        return 0.0
    bare = ~sample_nearest(footprint.like(near_map), tissue) & ((tissue - centre) @ side < 0)
    return float(min(in_air.mean(), bare.mean()))


def _points(mask: Volume) -> Array:
    voxels = np.argwhere(mask.data)
    return transform_points(mask.affine, voxels[:: 1 + len(voxels) // _MOST_POINTS])


def without_dark_rim(measured: MeasuredField, scale: float) -> tuple[MeasuredField, int]:
    """Replace the values that were interpolated with the zeros of a mask, at this `scale`, and count them.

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
        peel = inner & ~deeper
        layers[peel] = layer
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
