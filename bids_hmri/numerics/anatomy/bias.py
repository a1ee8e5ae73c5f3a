"""An image whose tissues are known shows its smooth, multiplicative bias."""

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box
from bids_hmri.numerics.anatomy.mixture import SD_PER_MAD
from bids_hmri.numerics.anatomy.unmixing import without_lesions
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.numerics.spatial.masks import enlarge
from bids_hmri.numerics.spatial.spline_field import SplineBasis

_CELL = 5.0  # mm; the spline is fitted to means over cells of about this size, which is faster than to voxels
_ORDER = 3  # of the derivatives that are penalised; it leaves a bowl its curvature
_KNOTS_PER_WAVE = 2.5  # with fewer, the knots and not the penalty set the smoothness; more slow the solve
_MEASURED_CELL = 0.01  # of the heaviest cell's weight; under it, the spline is a guess
_OVERSHOOT = 0.4  # in the log, by which that guess may leave the range that was measured
_SLAB_EDGE = (24.0, 48.0)  # mm from the edge, over which slices lose their freedom; a sudden end would show
_MEASURED_SLICE = 0.002  # of the heaviest slice's weight; a lighter one follows its neighbours
_SLICE_TOLERANCE = 0.02  # in the log, taken off each slice's deviation, since slices follow anatomy too

_SPACING = 2.0  # mm; a smooth field needs no finer voxels
_MARGIN = 6  # voxels around GM and WM that the field covers; beyond, its edge's values are read
_PURITY_FWHM, _PURITY_POWER = 1.2, 4  # in voxels, and of the blurred share; more leaves fewer, purer voxels
_LEAST_PURITY = 0.3  # of the best, for a voxel to set its tissue's level; borders would mix the levels
_STRIDE = 3  # every n-th of those voxels is taken, which saves time in the medians
_ROUNDS = 6  # levels and field depend on each other; more rounds settle them further, and take longer
_LEAST_SPREAD = 0.01  # in the log, added so that a tissue without noise cannot take all weight
_TAIL = 8  # squared spreads from its tissue's level that halve a voxel's weight, so outliers count little


class BiasField:
    """A log field on `grid`, refined from residuals. A wave of `wavelength` mm is halved.

    Near the edges of the scanner's `image`, whole slices may deviate too: the excitation of a tight slab
    falls off within millimetres there, too steeply for a spline.
    """

    def __init__(self, grid: Grid, image: Grid, wavelength: float) -> None:
        self.grid, self.steps = grid, grid.steps_for(_CELL)
        self.stiffness = (wavelength / (2 * np.pi)) ** (2 * _ORDER)
        self.basis = SplineBasis(grid.every(self.steps), wavelength / _KNOTS_PER_WAVE, _ORDER)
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
        """Return the log field that best follows the log `values` under `weights`, all (x, y, z)."""
        # Averaging only what the last fit left keeps a steep field from being misplaced in half-filled cells.
        left = values - self.smooth_part - self.profile
        stacked = Volume(np.stack([weights, weights * left]), self.grid.affine)
        total, summed = smooth(stacked, self.grid.spacing * self.steps * (self.steps > 1), self.steps).data
        target = summed / np.maximum(total, 1e-12 * total.max()) + (0 if self.coarse is None else self.coarse)
        relative = total / total.max()
        fitted = self.basis.fit(target, relative * (relative.sum() / (relative**2).sum()), self.stiffness)
        measured = fitted[relative > _MEASURED_CELL]
        self.coarse = np.clip(fitted, measured.min() - _OVERSHOOT, measured.max() + _OVERSHOOT)
        self.smooth_part = enlarge(self.coarse, self.steps, self.grid)
        self.profile = self._slab_profile(values - self.smooth_part, weights)
        return self.smooth_part + self.profile

    def _slab_profile(self, residual: Array, weights: Array) -> Array:
        profile, weighted = np.zeros((1, 1, 1), np.float32), weights * residual
        for axis, near_edge in enumerate(self.near_edge):
            others = tuple(a for a in range(3) if a != axis)
            total = weights.sum(others)
            known = np.flatnonzero(total > _MEASURED_SLICE * total.max())
            means = weighted.sum(others)[known] / total[known]
            means = np.sign(means) * np.maximum(np.abs(means) - _SLICE_TOLERANCE, 0)
            along = np.interp(np.arange(len(total)), known, means) * near_edge
            profile = profile + np.expand_dims(along.astype(np.float32), others)
        return profile


def tissue_bias(image: Volume, tissues: Array, wavelength: float, lesions: Array | None = None) -> Volume:
    """Return the field b in `image` = b · (level of the voxel's tissue). Its log has mean 0 in GM and WM.

    `tissues` are (3, x, y, z) probabilities on the image's grid, and a wave of `wavelength` mm is halved.
    Voxels at tissue borders, and those far from their tissue's level, count for little. b has voxels of about
    2 mm. The (x, y, z) `lesions` are a share of WM that has no say.
    """
    steps = image.grid.steps_for(_SPACING)
    probabilities = image.like(tissues[:2]).every(steps)
    if lesions is not None:
        probabilities = without_lesions(probabilities, image.like(lesions).every(steps).data)
    box = bounding_box(probabilities.data.sum(0) > 0.5, _MARGIN)
    sparse, shares = image.every(steps).crop(box), probabilities.crop(box).data
    usable = np.isfinite(sparse.data) & (sparse.data > 0)
    region = Region(sparse.grid, usable & (shares.max(0) > 0.5))
    logs, white = np.log(sparse.data[region.mask]), (shares[1] > shares[0])[region.mask].astype(np.intp)
    fwhm = _PURITY_FWHM * sparse.grid.spacing
    purity = smooth(sparse.like(shares), fwhm).data.max(0)[region.mask] ** _PURITY_POWER
    pure = purity > _LEAST_PURITY * purity.max()
    members = [np.flatnonzero((white == tissue) & pure)[::_STRIDE] for tissue in range(2)]
    bias, field = BiasField(sparse.grid, image.grid, wavelength), np.zeros(sparse.grid.shape, np.float32)
    for _ in range(_ROUNDS):
        corrected = logs - field[region.mask]
        samples = [corrected[voxels] if len(voxels) else corrected for voxels in members]
        levels = np.array([np.median(voxels) for voxels in samples])
        deviations = [np.median(np.abs(voxels - np.median(voxels))) for voxels in samples]
        spreads = np.array([SD_PER_MAD * deviation + _LEAST_SPREAD for deviation in deviations], np.float32)
        weights = purity / (spreads[white] ** 2 + (corrected - levels[white]) ** 2 / _TAIL)
        field = bias.fit(region.volume(logs - levels[white]).data, region.volume(weights).data)
    return sparse.like(np.exp(field - field[region.mask].mean()))
