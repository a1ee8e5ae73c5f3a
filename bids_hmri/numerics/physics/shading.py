"""A coil's shading stays with the scanner, so a head that moves takes another part of it into each contrast.

The amplitude is the coil's field C times the water content, and R1 tells how much water a voxel holds. So C
follows from the maps. A contrast whose head had moved by T saw C(T·x) in place of C(x). The maps depend on
that change and C on the maps, so they are found in turn.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Region, Volume, mean_displacement, transform_points
from bids_hmri.numerics.physics.smooth_bias import SmoothBias
from bids_hmri.numerics.spatial.resampling import sample

_WAVELENGTH = 36.0  # mm in a human head; a stiffer field misses the coil's peaks at the rim
_TISSUE = (0.45, 1.8)  # of the median R1; fluid and fat follow other laws
_ROUNDS = 5
_FEWEST_SAMPLES = 1000
_LEAST_SHADING = 0.06  # the SD of log C; an array gives 0.25, and what a prescan leaves moves with the head
_MOST_BLUR = 0.005  # of entropy that a change may add to the maps' histograms by chance
_SURE = 0.4  # voxels; a smaller movement may be an error of the alignment, so the maps must show it

# The maps, each as (samples,), after dividing the contrasts by a (contrasts, samples) change.
Maps = Callable[[Array], dict[str, Array]]


@dataclass(frozen=True)
class Shading:
    changes: dict[int, Volume]  # the field over the first contrast's, for those in which it differs
    contradicted: list[int]  # the contrasts whose maps do not show the change that their movement implies


def follow_shading(
    maps: Maps, brain: Region, motions: Sequence[Array], scale: float, voxel: float
) -> Shading | None:
    """Estimate the change of the receive field in each contrast; None if the `brain` is too small for that.

    `motions` are (4, 4) matrices in mm, from each place in the first contrast to where that tissue lay in
    the coil during another. `scale` is the object's size over a human head's, and `voxel` the scans' in mm.
    """
    points, coil = brain.points(), SmoothBias(brain, _WAVELENGTH, scale)
    changes = np.ones((len(motions), len(points)), np.float32)
    for _ in range(_ROUNDS):
        found = maps(changes)
        with np.errstate(all="ignore"):
            logs, r1 = np.log(found["M0map"]), found["R1map"]
            usable = np.isfinite(logs) & (r1 > 0)
            r1 = r1 / np.median(r1[usable]) if usable.any() else r1
            usable &= (r1 > _TISSUE[0]) & (r1 < _TISSUE[1])
        if usable.sum() < _FEWEST_SAMPLES:
            return None
        coil.refit(logs, r1[None], usable)
        changes = np.array([_change(coil.field, motion, points) for motion in motions])
    if coil.inside[usable].std() < _LEAST_SHADING:
        return Shading({}, [])
    moved = [c for c, motion in enumerate(motions) if not np.allclose(motion, np.eye(4), atol=1e-6)]
    sure = [c for c in moved if mean_displacement(motions[c], points) > _SURE * voxel]
    contradicted, everywhere = _contradicted(maps, changes, moved, sure, usable), Region.whole(brain.grid)
    shown = (c for c in moved if c not in contradicted)
    return Shading(
        {c: everywhere.volume(_change(coil.field, motions[c], everywhere.points())) for c in shown},
        contradicted,
    )


def _change(coil: Volume, motion: Array, points: Array) -> Array:
    return np.exp(sample(coil, transform_points(motion, points)) - sample(coil, points))


def _contradicted(
    maps: Maps, changes: Array, moved: Sequence[int], sure: Sequence[int], usable: Array
) -> list[int]:
    """A header that was edited looks like a movement too. But only a true change evens the tissues out."""

    def blur(without: Sequence[int]) -> float:
        chosen = changes.copy()
        chosen[list(without)] = 1
        found = maps(chosen)
        return sum(_entropy(found[name][usable]) for name in ("R1map", "MTsat") if name in found)

    choices = [(), *((c,) for c in moved), tuple(moved)]
    return list(min(choices, key=lambda without: blur(without) + _MOST_BLUR * len({*without} & {*sure})))


def _entropy(values: Array) -> float:
    """Of the logarithms, so that it does not depend on their scale."""
    values = values[values > 0]
    if not values.size:
        return 0.0
    logs = np.log(values / np.median(values)).clip(-1.5, 1.5)
    shares = ndimage.gaussian_filter1d(np.histogram(logs, 600, (-1.5, 1.5))[0] / len(logs), 3)
    return float(-shares[shares > 0] @ np.log(shares[shares > 0]))
