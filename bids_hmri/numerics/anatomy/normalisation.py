"""Maps in a template's space: warped, modulated, and smoothed within the purest voxels of a tissue.

No voxel is compared with its class's typical value, which would pull every mean towards that value and hide
a true change. It is judged by its neighbours, and by the level that is commonest around it.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box, transform_points, translation
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import FWHM_PER_SIGMA, gaussian_matrix, smooth
from bids_hmri.numerics.spatial.resampling import sample, sample_covered

SMOOTHING_THRESHOLD = 0.05

_NEIGHBOURS = 1.1  # FWHM in voxels
# What a voxel loses of its log weight if all its neighbours are of another kind.
_FLUID_COST, _WHITE_COST, _BORDER_COST = 6.0, 1.8, 5.0
_NEW_FLUID_COST, _OWN_WHITE_COST = 12.0, 2.5  # beside shared weights; the second is for the voxel itself
_LEAST_WEIGHT = 1e-5  # where no voxel is pure, all count by their share
_AROUND = 10.0  # mm FWHM
# Brightness is 0 in typical grey matter and 1 in white matter.
_FLUID_BRIGHTNESS, _PEAK_WIDTH, _PEAK_STEPS = -1.3, 0.2, 5


class Normaliser:
    """Carries one head's images to `grid`. Results are vectors over `region`, the brain and its margin."""

    def __init__(self, warp: Warp, template: Template, grid: Grid) -> None:
        mask, self.priors = template.surroundings(grid)
        self.region = Region(grid, mask)
        self.box = bounding_box(self.region.mask)
        self.compact = Region(grid.crop(self.box), self.region.mask[self.box])
        self.points = warp.to_head(transform_points(grid.affine, self.region.voxels))
        self.jacobian = sample(warp.jacobian(), self.region)

    def coverage(self, valid: Volume) -> Array:
        """The share (voxels,) of each voxel that the head's `valid` mask covers."""
        return sample(valid, self.points, 0.0)

    def warp_map(self, image: Volume, coverage: Array) -> Array:
        return sample_covered(image, self.points, coverage)

    def modulate(self, tissues: Volume) -> Array:
        """The head's (channels, x, y, z) `tissues` times the Jacobian determinant, as (channels, voxels)."""
        blur = self.anti_alias(tissues.grid)
        values = sample(smooth(tissues, blur) if blur else tissues, self.points, 0.0)
        return np.multiply(values, self.jacobian, out=values)

    def anti_alias(self, native: Grid) -> float:
        """The blur that lets every native voxel count on this grid; 0 unless it is clearly coarser."""
        target, source = self.region.grid.spacing.min(), native.spacing.min()
        return float(np.sqrt(target**2 - source**2)) if target > 1.3 * source else 0.0

    def smooth_in_tissue(
        self, weighted: Iterable[Array], weights: Array, tissue: int, fwhm: float, amount: Array | None = None
    ) -> Iterator[Array]:
        """G*(w·map)/G*w for each `weighted` w·map (Draganski 2011), with a Gaussian G of `fwhm` mm.

        All arrays are (voxels,). The result is NaN where the tissue is too rare, here or in the template.
        The `amount` of the tissue is needed where the weights do not tell it.
        """

        def blur(values: Array) -> Array:
            return smooth(self.compact.volume(values), fwhm).data[self.compact.mask]

        total = blur(weights)
        present = total if amount is None else blur(amount) * (total > 1e-12)
        total[(present <= SMOOTHING_THRESHOLD) | (self.priors[tissue] <= SMOOTHING_THRESHOLD)] = np.nan
        del present
        return (blur(values) / total for values in weighted)


def without_blow_ups(weights: Array, maps: Sequence[Array]) -> Array:
    """The weights, but 0 where a map exceeds ten times its tissue's 90th percentile.

    Near a singular solution a noisy voxel can hold thousands. Smoothing would spread it over centimetres.
    """
    typical = np.flatnonzero(weights > 0.5 * min(weights.max(), 1))
    typical = typical[:: 1 + len(typical) // 20_000]
    sound = np.ones(len(weights), bool)
    for values in maps if len(typical) else ():
        sound &= np.abs(values) <= 10 * np.percentile(np.abs(values[typical]), 90)
    return weights * sound


def rigid_part(warp: Warp) -> Array:
    """The rotation nearest to the warp's affine, through the point that the warp finds for the origin."""
    left, _, right = np.linalg.svd(warp.affine[:3, :3])
    matrix = translation(warp.to_head(np.zeros((1, 3), np.float32))[0])
    matrix[:3, :3] = left @ right
    return matrix


def pure_grey(tissues: Volume) -> Array:
    """The (x, y, z) weights of GM, from the shares of GM and WM. All else counts as fluid."""
    grey, white = tissues.data[:2]
    fluid = (1 - grey - white).clip(0)
    cost = _FLUID_COST * np.minimum(fluid, 0.4) + _WHITE_COST * white
    weights = _ramp(grey, 0, 0.15) * _ramp(fluid, 0.3, 0) * np.exp(-_mean_of_neighbours(tissues.like(cost)))
    weights += _LEAST_WEIGHT * grey
    return _evened(
        _near_the_peak(tissues.like(white + _FLUID_BRIGHTNESS * fluid), weights), tissues.like(grey)
    )


def pure_interior(share: Volume) -> Array:
    """The weights of a bulky tissue, such as WM. A faint loss of `share` is texture, and is free."""
    cost = _BORDER_COST * _ramp(share.data, 0.85, 0.35)
    weights = _ramp(share.data, 0.3, 0.6) * np.exp(-_mean_of_neighbours(share.like(cost)))
    return _evened(weights + _LEAST_WEIGHT * share.data, share)


def shared_grey(tissues: Volume, shared: Array) -> Array:
    """One session's weights of GM, given the pure weights that a person's sessions have `shared`.

    Those replace the search for the peak, which follows the session's noise and hides part of a true change.
    But they are blurred by resampling and blind to atrophy, so the session's own fluid and WM still count.
    """
    grey, white = tissues.data[:2]
    fluid = (1 - grey - white).clip(0)
    around = _mean_of_neighbours(tissues.like(_NEW_FLUID_COST * np.minimum(fluid, 0.5) + _WHITE_COST * white))
    own = _ramp(grey, 0, 0.15) * _ramp(fluid, 0.3, 0) + _LEAST_WEIGHT * grey
    return np.sqrt(shared) * own * np.exp(-around - _OWN_WHITE_COST * white)


def _ramp(values: Array, zero: float, one: float) -> Array:
    return np.clip((values - zero) / (one - zero), 0, 1)


def _mean_of_neighbours(image: Volume) -> Array:
    own = float(gaussian_matrix(9, _NEIGHBOURS / FWHM_PER_SIGMA)[4, 4]) ** 3
    return (smooth(image, _NEIGHBOURS * image.grid.spacing).data - own * image.data) / (1 - own)


def _near_the_peak(brightness: Volume, weights: Array) -> Array:
    """Mixed voxels spread over all levels, and pure ones heap up at one. A mean shift climbs to that heap."""
    current = weights
    for _ in range(_PEAK_STEPS):
        peak = _local_ratio(brightness.like(current * brightness.data), current)
        current = weights / (1 + 0.5 * ((brightness.data - peak) / _PEAK_WIDTH) ** 2) ** 2
    return current


def _evened(weights: Array, share: Volume) -> Array:
    """Each part of the brain keeps its total weight, so that a nucleus does not outshine the cortex."""
    return weights * _local_ratio(share, weights)


def _local_ratio(above: Volume, below: Array) -> Array:
    top, bottom = (smooth(above.like(values), _AROUND).data for values in (above.data, below))
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 1e-20)
