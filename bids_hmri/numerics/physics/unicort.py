"""Without a transmit scan, R1 shows the flip angle: it appears divided by the angle's square.

Two causes lower the angle. The coil's field is smooth, and acts on the MT pulse too. The edge of an
excited slab is steep, the same throughout a slice, and leaves the MT pulse alone.
"""

from collections.abc import Mapping

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, bounding_box
from bids_hmri.numerics.physics.smooth_bias import COARSE, SmoothBias
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.resampling import sample

_WAVELENGTH = 90.0  # mm
_ROUNDS = 6
_MTSAT_SHARE = 1 / 3  # of R1's log bias, which uncorrected MTsat has too
_TISSUE = (0.3, 3.0)  # of a map's median; values beyond belong to fluid, vessels or dephasing
UNICORT_MAPS = {"R1map": 2, "MTsat": 2, "R2starmap": 0}  # the power of the slab's profile that corrects each
_FEWEST_SAMPLES = 100

_EDGE = 48.0  # mm from the image's edge, within which a slab may fade
_STEEPEST = 0.006  # per mm; neither a coil nor anatomy lowers a slice's apparent angle faster
_LEAST_AREA = 300.0  # mm² of white matter, for a slice to show its angle
_LEAST_FADE = 0.08  # in the log of the angle; a smaller dip is anatomy
_WEAKEST = 0.2


def unicort(maps: Mapping[str, Volume], tissues: Array, excited: Array) -> Volume:
    """Return the coil's field, whose square undoes the smooth bias of apparent R1 (after Weiskopf 2011).

    The uncorrected `maps` are by suffix, and 0 where not valid. R1 follows MTsat and R2*, so a true
    difference between regions stays. `tissues` are the (2, x, y, z) shares of healthy GM and WM, and
    `excited` is the slab's profile on that grid. The field's mean in the tissues is 1.
    """
    r1 = maps["R1map"]
    inside = (tissues.sum(0) > 0.5) & (r1.data > 0)
    box = bounding_box(inside, r1.grid.steps_for(5 * COARSE))
    inside, affine = inside[box], r1.crop(box).affine
    share = shrink(Volume(inside, affine), COARSE)
    brain = Region(share.grid, share.data > 0.7)

    def averaged(values: Array) -> Array:
        return shrink(Volume(values * inside, affine), COARSE).data[brain.mask] / share.data[brain.mask]

    coarse = {}
    for name, power in UNICORT_MAPS.items():
        if name in maps:
            values = maps[name].data[box] * np.broadcast_to(excited**power, r1.grid.shape)[box]
            coarse[name] = averaged((values / np.median(values[inside][::7])).clip(0, 2 * _TISSUE[1]))
    usable = np.all([(values > _TISSUE[0]) & (values < _TISSUE[1]) for values in coarse.values()], axis=0)
    if usable.sum() < _FEWEST_SAMPLES:
        return share.like(np.ones_like(share.data))
    logs = {name: np.log(values.clip(*_TISSUE)) for name, values in coarse.items()}
    bias = SmoothBias(brain, _WAVELENGTH)
    for _ in range(_ROUNDS):
        myelin = logs["MTsat"] - _MTSAT_SHARE * bias.inside if "MTsat" in logs else averaged(tissues[1][box])
        iron = [logs["R2starmap"]] if "R2starmap" in logs else []
        bias.refit(logs["R1map"], np.array([myelin, myelin**2, *iron]), usable)
    field = bias.field.like(np.exp(-bias.field.data / 2))
    return field.like(field.data / sample(field, brain).mean())


def slab_profile(r1: Volume, white: Array) -> Array:
    """Return the share of the flip angle that the slab's edges leave; it broadcasts to (x, y, z).

    It comes from each slice's median `r1`, which is 0 where not valid, in the (x, y, z) mask `white`.
    """
    voxels = np.nonzero(white & (r1.data > 0))
    angles, profile = -np.log(r1.data[voxels]) / 2, np.ones((1, 1, 1), np.float32)
    for axis, (size, spacing) in enumerate(zip(r1.grid.shape, r1.grid.spacing, strict=True)):
        counts = np.bincount(voxels[axis], minlength=size)
        slices = np.split(angles[np.argsort(voxels[axis], kind="stable")], np.cumsum(counts)[:-1])
        is_shown = counts * r1.grid.voxel_volume / spacing >= _LEAST_AREA
        levels = np.array(
            [np.median(s) if shown else np.nan for s, shown in zip(slices, is_shown, strict=True)]
        )
        fade = _fade(levels, spacing) + _fade(levels[::-1], spacing)[::-1]
        if fade.any():
            along = np.exp(-fade).clip(_WEAKEST).astype(np.float32)
            profile = profile * np.expand_dims(along, tuple(a for a in range(3) if a != axis))
    return profile


def _fade(levels: Array, spacing: float) -> Array:
    """By how much the log angles of the last slices fall faster than a coil's; NaN `levels` are unknown."""
    fade, start = np.zeros(len(levels)), max(len(levels) // 2, len(levels) - round(_EDGE / spacing))
    known = start + np.flatnonzero(np.isfinite(levels[start:]))
    if len(known) < 2:
        return fade
    allowed = levels[known] + _STEEPEST * spacing * known
    lacking = np.maximum.accumulate(allowed) - allowed
    lacking = np.minimum.accumulate(lacking[::-1])[::-1]  # a slab does not recover towards its edge
    if lacking[-1] < _LEAST_FADE:
        return fade
    first = known[lacking == 0][-1]
    places = np.arange(len(levels))
    beyond = (places - known[-1]).clip(0) * lacking[-1] / (known[-1] - first)
    return np.interp(places, known, lacking) + beyond
