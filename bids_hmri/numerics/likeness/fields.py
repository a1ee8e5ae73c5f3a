"""A transmit field is smooth along every axis, and has the pattern that the contrasts show themselves."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.numerics.likeness.contrasts import CoarseHead
from bids_hmri.numerics.spatial.filters import smooth_weighted
from bids_hmri.numerics.spatial.masks import erode
from bids_hmri.numerics.spatial.resampling import sample

_FEWEST_IN_SLICE, _FEWEST_INSIDE = 30, 1000  # voxels
_BEND = 40.0  # mm in a human head, as are the next: no field bends by its own size within less
_FINE, _WIDE, _RIM = 8.0, 16.0, 12.0
_BLOCK, _TISSUE = 20.0, 30.0
_SHIFTS = np.arange(-48.0, 49, 8)
_FEWEST_IN_BLOCK, _FEWEST_BLOCKS = 40, 40
_KEPT = 0.9
_MT_CONSTANT = 0.4  # uncorrected MTsat goes with 1 − 0.4·f


def steepest_step(field: Volume, scale: float) -> float:
    """Return how far a slice of an (x, y, z) `field` lies off the mean of its neighbours, at most.

    It is relative, and beyond a real field's bend in an object of this `scale`. NaN marks the unknown.
    """
    logs = np.log(np.where((field.data > 0) & (field.data < np.inf), field.data, np.nan))
    steps = [0.0]
    for axis, spacing in enumerate(field.grid.spacing):
        thinned = field.grid.steps_for(_FINE / 2 * scale)
        thinned[axis] = 1
        slices = np.moveaxis(field.like(logs).every(thinned).data, axis, 0)[1:-1]  # a slab's last ones fade
        bends = [bend[np.isfinite(bend)] for bend in np.diff(slices, 2, axis=0) / 2]
        least = max([_FEWEST_IN_SLICE, *(len(bend) / 3 for bend in bends)])
        allowed = (spacing / scale / _BEND) ** 2
        steps += [abs(np.median(bend)) - allowed for bend in bends if len(bend) >= least]
    return float(max(steps))


def roughness(field: Volume, head: Array, scale: float) -> float:
    """Return the typical relative size of a `field`'s detail, well inside the mask `head`; or else NaN."""
    steps = field.grid.steps_for(_FINE / 2 * scale)
    field, head = field.every(steps), field.like(head).every(steps).data
    known = head & (field.data > 0)
    inner = known & erode(np.pad(known, 1), _RIM * scale, field.grid.spacing)[1:-1, 1:-1, 1:-1]
    if inner.sum() < _FEWEST_INSIDE:
        return np.nan
    logs = field.like(np.log(np.where(known, field.data, 1)))
    widths = np.sqrt([_FINE**2, _WIDE**2, 2 * _WIDE**2 - _FINE**2]) * scale  # in which a bend cancels
    fine, wide, widest = (smooth_weighted(logs, known, fwhm).data[inner] for fwhm in widths)
    return float(np.median(np.abs(fine - 2 * wide + widest)))


@dataclass(frozen=True)
class FieldFit:
    """The mean relative bias that R1 keeps from region to region."""

    placed: float  # with the field where it lies
    best: float  # with the field at its best shift
    shift: float  # mm
    unaided: float  # without the field


def fit_to_contrasts(field: Volume, head: CoarseHead, r1: Array, mtsat: Array | None) -> FieldFit | None:
    """Shift an (x, y, z) `field` over the uncorrected maps `r1` and `mtsat`, which lie on the `head`'s grid.

    R1 appears divided by the field's square, and between tissues it follows MTsat.
    """
    maps = np.array([r1] if mtsat is None else [r1, mtsat])
    tissue = head.cerebrum & np.asarray(((maps > 0) & (maps < np.inf)).all(0))
    if not head.could_be_brain() or not tissue.any():
        return None
    tissue &= np.all([own > np.median(own[tissue]) / 2 for own in maps], axis=0)  # no fluid, and no fat
    logs = np.log(np.where(tissue, maps, 1))
    details = head.details(logs, tissue, _TISSUE)
    slope = 0.0 if mtsat is None else float(details[0] @ details[1] / max(details[1] @ details[1], 1e-30))
    points = head.region(tissue).points()
    corners = np.floor(points / (_BLOCK * head.scale)).astype(int)
    labels = np.ravel_multi_index(tuple((corners - corners.min(0)).T), np.ptp(corners, axis=0) + 1)
    blocks = np.flatnonzero(np.bincount(labels) >= _FEWEST_IN_BLOCK)
    if len(blocks) < _FEWEST_BLOCKS:
        return None
    # Without MTsat to go by, the highest values of a block stand for its white matter.
    values, percent = (logs[0] - slope * logs[-1])[tissue], 50 if slope else 85
    bias = np.array([np.percentile(values[labels == block], percent) for block in blocks])
    centres = np.stack([ndimage.mean(along, labels, blocks) for along in points.T], axis=1)
    shifts = head.scale * np.stack(np.meshgrid(*[_SHIFTS] * 3), -1).reshape(-1, 3)
    ratios = sample(field, (shifts[:, None] + centres).reshape(-1, 3)).reshape(len(shifts), -1).clip(0.1, 2)
    left = bias + 2 * np.log(ratios) + slope * np.log1p(-_MT_CONSTANT * ratios)
    costs = _spread(left)
    lengths = np.linalg.norm(shifts, axis=1)
    return FieldFit(
        *map(float, (costs[lengths.argmin()], costs.min(), lengths[costs.argmin()], _spread(bias)))
    )


def _spread(blocks: Array) -> Array:
    """The mean deviation along the last axis, without the blocks that hold other tissue than brain."""
    deviations = np.sort(np.abs(blocks - np.median(blocks, axis=-1, keepdims=True)), axis=-1)
    return deviations[..., : round(_KEPT * blocks.shape[-1])].mean(-1)
