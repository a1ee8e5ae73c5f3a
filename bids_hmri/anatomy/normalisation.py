"""Maps in a template's space: warped, modulated and smoothed within tissues."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bids_hmri.anatomy.template import Template
from bids_hmri.arrays import Array
from bids_hmri.spatial.filters import smooth
from bids_hmri.spatial.grid import Grid, Region, Volume, bounding_box, transform_points, translation
from bids_hmri.spatial.resampling import sample, sample_covered
from bids_hmri.spatial.warp import Warp

SMOOTHING_THRESHOLD = 0.05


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
