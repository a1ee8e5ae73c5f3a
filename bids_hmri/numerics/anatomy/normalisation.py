"""Maps are carried to a template's space: warped, modulated, and smoothed within a tissue.

The pure weights prefer the voxels into which no other tissue spills. No voxel is compared with its class's
typical value, which would pull every mean towards that value and hide a true change. It is judged by its
neighbours, and by the level that is commonest around it. Their constants were tuned on a simulated head:
stricter ones let less atrophy pass for a change of the tissue, and leave more noise.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box, transform_points, translation
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import FWHM_PER_SIGMA, gaussian_matrix, smooth
from bids_hmri.numerics.spatial.resampling import sample, sample_covered

_LEAST_TISSUE = 0.05  # share, smoothed and in the template, that the published method asks for a value
_CLEARLY_COARSER = 1.3  # ratio of voxel sizes; under it, interpolation alone reaches nearly every voxel
_BLOW_UP, _BLOW_UP_PERCENTILE = 10, 90  # a value this many times that percentile comes from an unstable fit
_SAMPLES = 20_000  # voxels for that percentile; more would take longer

_NEIGHBOURS = 1.1  # FWHM in voxels, so that those count which can spill into a voxel
# What a voxel loses of its log weight for its neighbours' share of another kind. Fluid misleads the most.
_FLUID_COST, _WHITE_COST, _BORDER_COST = 6.0, 1.8, 5.0
_NEW_FLUID_COST, _OWN_WHITE_COST = 12.0, 2.5  # beside shared weights; the second is for the voxel itself
_MOST_FLUID, _MOST_NEW_FLUID = 0.4, 0.5  # shares beyond which a neighbour's fluid costs no more
# Each ramp is the share at which a factor is 0, and that at which it is 1.
_GREY_RAMP, _FLUID_RAMP = (0, 0.15), (0.3, 0)  # of GM's weight: a little grey will do, but any fluid costs
_BULK_RAMP = (0.3, 0.6)  # of a bulky tissue's weight, which fades where the tissue loses its majority
_BORDER_RAMP = (0.85, 0.35)  # of its neighbours' cost; a faint loss of share is texture, and is free
_LEAST_WEIGHT = 1e-5  # times the share; where no voxel is pure, all count by their share
_AROUND = 10.0  # mm FWHM, of the commonest level; wider is steadier, and narrower follows a local change
_FLUID_BRIGHTNESS = -1.3  # where fluid lies on a scale with typical grey matter at 0 and white matter at 1
_PEAK_WIDTH = 0.2  # on that scale; narrower keeps purer voxels, but fewer
_PEAK_STEPS = 5  # of the climb to the peak; more come nearer to it, and each takes two smoothings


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
        """Return the (voxels,) share of each voxel that the head's (x, y, z) mask `valid` covers."""
        return sample(valid, self.points, 0.0)

    def warp_map(self, image: Volume, coverage: Array) -> Array:
        """Warp an (x, y, z) `image` that is 0 where invalid to (voxels,), given its (voxels,) `coverage`."""
        return sample_covered(image, self.points, coverage)

    def modulate(self, tissues: Volume) -> Array:
        """Warp (channels, x, y, z) `tissues` to (channels, voxels), times the Jacobian determinant."""
        blur = self.anti_alias(tissues.grid)
        values = sample(smooth(tissues, blur) if blur else tissues, self.points, 0.0)
        return np.multiply(values, self.jacobian, out=values)

    def anti_alias(self, native: Grid) -> float:
        """Return the FWHM in mm that lets every `native` voxel count; 0 unless ours are clearly coarser."""
        target, source = self.region.grid.spacing.min(), native.spacing.min()
        return float(np.sqrt(target**2 - source**2)) if target > _CLEARLY_COARSER * source else 0.0

    def smooth_in_tissue(
        self, weighted: Iterable[Array], weights: Array, tissue: int, fwhm: float, amount: Array | None = None
    ) -> Iterator[Array]:
        """Yield G*(w·map)/G*w of `weights` w and each `weighted` w·map, for G of `fwhm` mm (Draganski 2011).

        All arrays are (voxels,). The result is NaN where the tissue is too rare, here or in the template.
        The `amount` of the tissue is needed where the weights do not tell it.
        """

        def blur(values: Array) -> Array:
            return smooth(self.compact.volume(values), fwhm).data[self.compact.mask]

        total = blur(weights)
        present = total if amount is None else blur(amount) * (total > 1e-12)
        total[(present <= _LEAST_TISSUE) | (self.priors[tissue] <= _LEAST_TISSUE)] = np.nan
        del present
        return (blur(values) / total for values in weighted)


def without_blow_ups(weights: Array, maps: Sequence[Array]) -> Array:
    """Return the `weights`, but 0 where one of the `maps` far exceeds its tissue's values; all are (voxels,).

    Near a singular solution a noisy voxel can hold thousands. Smoothing would spread it over centimetres.
    """
    typical = np.flatnonzero(weights > 0.5 * min(weights.max(), 1))
    typical = typical[:: 1 + len(typical) // _SAMPLES]
    sound = np.ones(len(weights), bool)
    for values in maps if len(typical) else ():
        sound &= np.abs(values) <= _BLOW_UP * np.percentile(np.abs(values[typical]), _BLOW_UP_PERCENTILE)
    return weights * sound


def rigid_part(warp: Warp) -> Array:
    """Return the (4, 4) turn nearest to the `warp`'s affine, with the warp's shift of the origin in mm."""
    left, _, right = np.linalg.svd(warp.affine[:3, :3])
    matrix = translation(warp.to_head(np.zeros((1, 3), np.float32))[0])
    matrix[:3, :3] = left @ right
    return matrix


def pure_grey(tissues: Volume) -> Array:
    """Return GM's (x, y, z) weights. `tissues` begin with the shares of GM and WM; all else is fluid."""
    grey, white = tissues.data[:2]
    fluid = (1 - grey - white).clip(0)
    cost = tissues.like(_FLUID_COST * np.minimum(fluid, _MOST_FLUID) + _WHITE_COST * white)
    weights = _ramp(grey, *_GREY_RAMP) * _ramp(fluid, *_FLUID_RAMP) * np.exp(-_mean_of_neighbours(cost))
    weights += _LEAST_WEIGHT * grey
    weights = _near_the_peak(tissues.like(white + _FLUID_BRIGHTNESS * fluid), weights)
    return _evened(weights, tissues.like(grey))


def pure_interior(share: Volume) -> Array:
    """Return the (x, y, z) weights of a bulky tissue, such as WM, from its (x, y, z) `share`."""
    cost = _BORDER_COST * _ramp(share.data, *_BORDER_RAMP)
    weights = _ramp(share.data, *_BULK_RAMP) * np.exp(-_mean_of_neighbours(share.like(cost)))
    return _evened(weights + _LEAST_WEIGHT * share.data, share)


def shared_grey(tissues: Volume, shared: Array) -> Array:
    """Return one session's (x, y, z) weights of GM, given the pure ones that all sessions have `shared`.

    Those replace the search for the peak, which follows the session's noise and hides part of a true change.
    But they are blurred by resampling and blind to atrophy, so the session's own fluid and WM still count.
    """
    grey, white = tissues.data[:2]
    fluid = (1 - grey - white).clip(0)
    cost = _NEW_FLUID_COST * np.minimum(fluid, _MOST_NEW_FLUID) + _WHITE_COST * white
    cost = _mean_of_neighbours(tissues.like(cost))
    own = _ramp(grey, *_GREY_RAMP) * _ramp(fluid, *_FLUID_RAMP) + _LEAST_WEIGHT * grey
    return np.sqrt(shared) * own * np.exp(-cost - _OWN_WHITE_COST * white)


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
