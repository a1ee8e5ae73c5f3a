"""The maps of a brain follow one another, so what they leave unexplained in one of them is its bias."""

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.numerics.anatomy.mixture import SD_PER_MAD
from bids_hmri.numerics.spatial.filters import smooth_weighted
from bids_hmri.numerics.spatial.spline_field import SplineBasis

COARSE = 4.0  # mm in a human head: the voxels for which the wavelengths hold, and whose noise hardly matters
_KNOTS_PER_WAVE = 2
_ORDER = 3  # of the penalised derivatives, so that the field keeps its slope beyond the brain
_OVERSHOOT = 0.7  # in the log, by which it may leave the range that was measured
_LOCAL = 16.0  # mm FWHM in a human head, within which a map varies with the tissue and not with the bias
_TAIL = 4  # squared spreads that quarter a voxel's weight


class SmoothBias:
    """A log `field` around a `brain` of this `scale`, refined in rounds. It halves a `wavelength` in mm."""

    def __init__(self, brain: Region, wavelength: float, scale: float = 1.0) -> None:
        self.brain, self.scale = brain, scale
        self.basis = SplineBasis(brain.grid, wavelength * scale / _KNOTS_PER_WAVE, _ORDER)
        self.stiffness = (wavelength * scale / (2 * np.pi)) ** (2 * _ORDER)
        self.field = Volume(np.zeros(brain.grid.shape, np.float32), brain.grid.affine)
        self._rest: Array | None = None

    @property
    def inside(self) -> Array:
        """The field as the brain's (voxels,)."""
        return self.field.data[self.brain.mask]

    def refit(self, logs: Array, companions: Array, usable: Array) -> None:
        """Fit (voxels,) `logs` by the field plus a mix of the (maps, voxels) `companions`, where `usable`."""
        logs, companions = (
            np.where(usable, logs - np.median(logs[usable]), 0),
            np.where(usable, companions, 0),
        )
        weights = usable.astype(np.float32)
        if self._rest is not None:
            spread = SD_PER_MAD * np.median(np.abs(self._rest[usable])) + 1e-3
            weights /= (1 + (self._rest / spread) ** 2 / _TAIL) ** 2
        weights /= weights[usable].mean()
        placed = self.brain.volume(weights).data

        def detail(values: Array) -> Array:
            around = smooth_weighted(self.brain.volume(values), placed, _LOCAL * self.scale)
            return np.nan_to_num(values - around.data[self.brain.mask]) * np.sqrt(weights)

        design = np.array([detail(companion) for companion in companions], float).T
        target = logs - np.linalg.lstsq(design, detail(logs - self.inside), rcond=1e-6)[0] @ companions
        field = self.basis.fit(self.brain.volume(target).data, placed, self.stiffness)
        measured = field[self.brain.mask][usable]
        self._rest = target - field[self.brain.mask]
        field = field.clip(measured.min() - _OVERSHOOT, measured.max() + _OVERSHOOT)
        self.field = self.field.like(field - measured.mean())
