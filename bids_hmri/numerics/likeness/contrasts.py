"""The contrasts of a set show one head: with the same edges, the same decay and the same fluid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, stats

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.numerics.spatial.filters import smooth_weighted
from bids_hmri.numerics.spatial.masks import close

SPACING, RESOLUTION = 4.0, 5.0  # mm in a human head, as are the next
_EDGE, _REGIONAL, _TISSUE = 10.0, 12.0, 30.0  # the widths of three kinds of detail
_SKULL, _CEREBRUM = 20.0, 80.0  # below the skin; and the height of what lies within
_OPENING = 12.0  # the skull and the sinuses leave such gaps in a head's outline
_BRAIN, _HEAD, _LARGEST = 35.0, 55.0, 110.0  # the least radius of a ball in each; a neck holds a brain's
_DEEP, _DARK = 0.45, 1.0  # of that radius; and in the log of the median, below which lie bone and air
_FOLDED, _THROUGHOUT = 0.015, 0.3  # the median detail, in the log; its lower quartile, over that median
_STRONG_EDGE = 0.15  # in the log; a tenth of a head lies at such an edge, but little of a bare brain
_FLUID = 2  # percent of the core, which even young ventricles fill
_SLOWER, _DARKER, _LEAST_TAIL, _LONGER_TAIL = 0.3, 0.2, 0.2, 1.3
_FEWEST_FOR_RATES, _FEWEST_FOR_TISSUES = 20, 1500  # voxels


@dataclass(frozen=True)
class CoarseHead:
    """The contrasts on one coarse grid, as (contrasts, x, y, z). Both hold anything outside `known`."""

    outline: Volume
    known: Array
    logs: Array  # of the early echoes' mean
    rates: Array  # of the decay, in 1/s; NaN for a single echo
    scale: float  # of the object

    @cached_property
    def depth(self) -> Array:
        """Below the skin or the image's edge, in mm in a human head."""
        spacing = self.outline.grid.spacing
        closed = np.pad(close(self.outline.data, _OPENING * self.scale, spacing), 1)
        return ndimage.distance_transform_edt(closed, spacing / self.scale)[1:-1, 1:-1, 1:-1]

    @cached_property
    def core(self) -> Array:
        """The tissue and fluid deep inside, which in a head is mostly brain."""
        return self._bright(self.depth > _DEEP * self.depth.max())

    @cached_property
    def cerebrum(self) -> Array:
        """What lies within the skull and near the top of the head, where there is no muscle."""
        heights = self.outline.grid.points()[:, 2].reshape(self.known.shape) / self.scale
        inner = self.depth > _SKULL
        return self._bright(inner & (heights > heights.max(initial=-np.inf, where=inner) - _CEREBRUM))

    def _bright(self, mask: Array) -> Array:
        mask = mask & self.known
        return mask & (self.logs[0] > np.median(self.logs[0][mask]) - _DARK) if mask.any() else mask

    @cached_property
    def is_folded(self) -> bool:
        """Whether most of its core lies near a border of tissues, as in a brain. A phantom is mostly even."""
        if self.core.sum() < _FEWEST_FOR_TISSUES:
            return False
        lower, median = np.percentile(np.abs(self.details(self.logs, self.core, _EDGE)), [25, 50], axis=1)
        return bool(median.max() > _FOLDED and lower[median.argmax()] > _THROUGHOUT * median.max())

    def could_be_brain(self, least: float = _BRAIN) -> bool:
        """Tell whether it is folded, and holds a ball whose radius is at `least` so many mm."""
        return self.is_folded and least < self.depth.max() < _LARGEST

    def region(self, mask: Array) -> Region:
        """Return the voxels of an (x, y, z) `mask`."""
        return Region(self.outline.grid, mask)

    def smoothed(self, images: Array, mask: Array, fwhm: float) -> Array:
        """Return (images, x, y, z) as (images, voxels) of a `mask`, smoothed by `fwhm` mm in a human head."""
        volumes = (self.outline.like(image) for image in images)
        return np.array([smooth_weighted(volume, mask, fwhm * self.scale).data[mask] for volume in volumes])

    def details(self, images: Array, mask: Array, fwhm: float) -> Array:
        """Return what `smoothed` leaves out."""
        return images[:, mask] - self.smoothed(images, mask, fwhm)


def edge_likeness(head: CoarseHead) -> Array:
    """Return each contrast's best rank correlation with another in its edges, or NaN without a skull."""
    found = np.full(len(head.logs), np.nan)
    if not head.could_be_brain(_HEAD):
        return found
    edges = head.details(head.logs, head.known, _EDGE)[:, :: 1 + head.known.sum() // 20_000]
    if np.percentile(np.abs(edges), 90, axis=1).max() < _STRONG_EDGE:
        return found
    return (np.abs(np.corrcoef(stats.rankdata(edges, axis=1))) - np.eye(len(edges))).max(1)


def decay_rates(head: CoarseHead) -> tuple[Array, Array]:
    """Return the (contrasts,) median rates in 1/s, and the (contrasts, contrasts) doubt of their differences.

    A wrong echo time scales a rate alike everywhere. Ghosts and noise do not, so the doubt is the scatter.
    """
    if head.core.sum() < _FEWEST_FOR_RATES:
        return np.full(len(head.rates), np.nan), np.zeros((len(head.rates),) * 2)
    medians = np.median(head.rates[:, head.core], axis=1)
    regional = head.smoothed(head.rates, head.core, _REGIONAL)
    relative = regional / np.where(medians == 0, 1, medians)[:, None]
    scatter = stats.median_abs_deviation(relative[:, None] - relative, axis=2, scale="normal")
    return medians, scatter * np.minimum.outer(np.abs(medians), np.abs(medians))


def fluid_levels(head: CoarseHead, plain: Sequence[int]) -> Array | None:
    """Return the (contrasts, voxels) log brightness of fluid over tissue, or None if no brain shows any.

    Fluid decays slowly in every contrast. Without a decay, it is what makes the ratio of the two `plain`
    contrasts lopsided, provided that it is dark: fat and doped vials are bright.
    """
    core, timed = head.core, np.isfinite(head.rates[:, 0, 0, 0])
    if not head.could_be_brain():
        return None
    logs = head.details(head.logs, core, _TISSUE)
    if timed.any():
        rates = head.rates[timed]
        typical = np.median(rates[:, core], axis=1, keepdims=True)
        relative = (head.details(rates, core, _TISSUE) / np.maximum(typical, 1.0)).max(0)
        fluid = relative <= np.percentile(relative, _FLUID)
        stands_out = np.median(relative[fluid]) < -_SLOWER
    elif len(plain) == 2 and head.could_be_brain(_HEAD):
        ratio = logs[plain[1]] - logs[plain[0]]
        ratio *= np.sign(np.percentile(ratio, [_FLUID, 100 - _FLUID]).sum())
        short, long = np.abs(np.percentile(ratio, [_FLUID, 100 - _FLUID]))
        fluid = ratio >= long
        is_dark = np.median(logs[list(plain)].sum(0)[fluid]) < -_DARKER
        stands_out = is_dark and long > max(_LEAST_TAIL, _LONGER_TAIL * short)
    else:
        return None
    return logs[:, fluid] - np.median(logs, axis=1, keepdims=True) if stands_out else None
