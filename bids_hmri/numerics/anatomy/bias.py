"""Multiplicative bias of an image whose tissues are known."""

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box
from bids_hmri.numerics.anatomy.unmixing import without_lesions
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.numerics.spatial.masks import enlarge
from bids_hmri.numerics.spatial.spline_field import SplineBasis

_CELL = 5.0  # mm; the spline is fitted to means over cells of about this size
_SLAB_EDGE = (24.0, 48.0)  # mm from the edge, over which slices lose their freedom


class BiasField:
    """A log field on `grid`, refined from residuals. A wave of `wavelength` mm is halved.

    Near the edges of the scanner's `image`, whole slices may deviate too: the excitation of a tight slab
    falls off within millimetres there, too steeply for a spline.
    """

    def __init__(self, grid: Grid, image: Grid, wavelength: float) -> None:
        self.grid, self.steps = grid, grid.steps_for(_CELL)
        self.stiffness = (wavelength / (2 * np.pi)) ** 6
        self.basis = SplineBasis(grid.every(self.steps), wavelength / 2.5, order=3)
        self.coarse: Array | None = None
        self.smooth_part = np.zeros(grid.shape, np.float32)
        self.profile = np.zeros((1, 1, 1), np.float32)
        placement = np.linalg.inv(image.affine) @ grid.affine
        places = [placement[a, 3] + placement[a, a] * np.arange(n) for a, n in enumerate(grid.shape)]
        self.near_edge = [
            np.interp(np.minimum(place, size - 1 - place) * spacing, _SLAB_EDGE, [1, 0])
            for place, size, spacing in zip(places, image.shape, image.spacing, strict=True)
        ]

    def fit(self, values: Array, weights: Array) -> Array:
        """The (x, y, z) log field that best follows the log `values` under `weights`, both on this grid."""
        # Averaging only what the last fit left keeps a steep field from being misplaced in half-filled cells.
        left = values - self.smooth_part - self.profile
        stacked = Volume(np.stack([weights, weights * left]), self.grid.affine)
        total, summed = smooth(stacked, self.grid.spacing * self.steps * (self.steps > 1), self.steps).data
        target = summed / np.maximum(total, 1e-12 * total.max()) + (0 if self.coarse is None else self.coarse)
        relative = total / total.max()
        fitted = self.basis.fit(target, relative * (relative.sum() / (relative**2).sum()), self.stiffness)
        # Beyond the data the spline is a guess: keep it near the range that was measured.
        measured = fitted[relative > 0.01]
        self.coarse = np.clip(fitted, measured.min() - 0.4, measured.max() + 0.4)
        self.smooth_part = enlarge(self.coarse, self.steps, self.grid)
        self.profile = self._slab_profile(values - self.smooth_part, weights)
        return self.smooth_part + self.profile

    def _slab_profile(self, residual: Array, weights: Array) -> Array:
        profile, weighted = np.zeros((1, 1, 1), np.float32), weights * residual
        for axis, near_edge in enumerate(self.near_edge):
            others = tuple(a for a in range(3) if a != axis)
            total = weights.sum(others)
            known = np.flatnonzero(total > 0.002 * total.max())
            means = weighted.sum(others)[known] / total[known]
            means = np.sign(means) * np.maximum(np.abs(means) - 0.02, 0)
            along = np.interp(np.arange(len(total)), known, means) * near_edge
            profile = profile + np.expand_dims(along.astype(np.float32), others)
        return profile


def tissue_bias(image: Volume, tissues: Array, wavelength: float, lesions: Array | None = None) -> Volume:
    """The field b in image = b · (level of the voxel's tissue), over GM and WM; its log has mean 0 there.

    `tissues` are (3, x, y, z) probabilities on the image's grid, and a wave of `wavelength` mm is halved.
    Voxels at tissue borders, and those far from their tissue's level, count for little. b has voxels of about
    2 mm. The `lesions` are a part of WM that has no say.
    """
    steps = image.grid.steps_for(2.0)
    probabilities = image.like(tissues[:2]).every(steps)
    if lesions is not None:
        probabilities = without_lesions(probabilities, image.like(lesions).every(steps).data)
    box = bounding_box(probabilities.data.sum(0) > 0.5, 6)
    sparse, shares = image.every(steps).crop(box), probabilities.crop(box).data
    usable = np.isfinite(sparse.data) & (sparse.data > 0)
    region = Region(sparse.grid, usable & (shares.max(0) > 0.5))
    logs, white = np.log(sparse.data[region.mask]), (shares[1] > shares[0])[region.mask].astype(np.intp)
    purity = smooth(sparse.like(shares), 1.2 * sparse.grid.spacing).data.max(0)[region.mask] ** 4
    members = [np.flatnonzero((white == tissue) & (purity > 0.3 * purity.max()))[::3] for tissue in range(2)]
    bias, field = BiasField(sparse.grid, image.grid, wavelength), np.zeros(sparse.grid.shape, np.float32)
    for _ in range(6):
        corrected = logs - field[region.mask]
        samples = [corrected[voxels] if len(voxels) else corrected for voxels in members]
        levels = np.array([np.median(voxels) for voxels in samples])
        spreads = np.array(
            [1.48 * np.median(np.abs(voxels - np.median(voxels))) + 0.01 for voxels in samples], np.float32
        )
        weights = purity / (spreads[white] ** 2 + (corrected - levels[white]) ** 2 / 8)
        field = bias.fit(region.volume(logs - levels[white]).data, region.volume(weights).data)
    return sparse.like(np.exp(field - field[region.mask].mean()))
