"""The robust fit: the plain one, made anew with weights wherever it misses by more than is usual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array, Region
from bids_hmri.numerics.noise import outliers
from bids_hmri.numerics.physics.decay import DecayFit
from bids_hmri.participant.align import Echoes

_TRUSTED = 0.9  # the weight that all of a voxel's echoes need for it to show their noise
_SAMPLES = 20_000  # voxels that are enough for a median


@dataclass(frozen=True)
class Reweighted:
    """The few voxels that were fitted anew. Weights for all would take half as much memory as the echoes."""

    voxels: Array  # (n,) indices
    weights: list[Array]  # (echoes, n) for each contrast
    rmse: Array  # (contrasts, n), under those weights

    def applied_to(self, echoes: Sequence[Echoes], fit: DecayFit) -> tuple[list[Echoes], DecayFit]:
        """Return the `echoes` with a weight for each sample, and the `fit` with the weighted residuals."""
        trust, rmse = [np.ones(e.magnitude.shape, np.float16) for e in echoes], fit.rmse.copy()
        for everywhere, own in zip((*trust, rmse), (*self.weights, self.rmse), strict=True):
            everywhere[:, self.voxels] = own
        return [replace(e, trust=t) for e, t in zip(echoes, trust, strict=True)], replace(fit, rmse=rmse)


def trusted(weights: Sequence[Array]) -> Array:
    """Mark the (voxels,) whose residuals are noise, from each contrast's (echoes, voxels) `weights`."""
    return np.asarray(np.all([(own > np.float16(_TRUSTED)).all(0) for own in weights], axis=0))


def refit_suspects(
    echoes: Sequence[Echoes],
    fit: DecayFit,
    times: Sequence[Sequence[float]],
    region: Region,
    refit: Callable[[Sequence[Echoes]], DecayFit],
) -> tuple[DecayFit, Reweighted]:
    """Make a plain `fit` robust, but for its RMSE. The result takes over its memory."""
    around, fields = outliers.Neighbourhoods(region.mask), [e.sensitivity for e in echoes]
    usual = outliers.UsualMisfit.of(fit, fields, times, around)
    suspects = usual.exceeded_by(fit, fields, around)
    few = [e.select(suspects) for e in echoes]
    weights = [outliers.first_weights(e.magnitude) for e in few]
    if not suspects.any():
        return fit, Reweighted(np.flatnonzero(suspects), weights, fit.rmse[:, :0])
    sampled = slice(None, None, 1 + len(suspects) // _SAMPLES)
    gains = [
        outliers.common_gains(e.magnitude[:, sampled], fit.select(sampled).predict(c, times[c]))
        for c, e in enumerate(echoes)
    ]

    def weighted_fit() -> DecayFit:
        return refit([replace(e, trust=w) for e, w in zip(few, weights, strict=True)])

    around = outliers.Neighbourhoods(region.volume(suspects).data)
    for tolerance in outliers.TOLERANCES:
        found = weighted_fit()
        weights = [
            outliers.echo_weights(e.magnitude, gains[c] * found.predict(c, times[c]), around, tolerance)
            for c, e in enumerate(few)
        ]
    found = weighted_fit()
    is_cured = ~usual.is_uncured(found, [e.sensitivity for e in few], around)
    cured, found = np.flatnonzero(suspects)[is_cured], found.select(is_cured)
    reweighted = Reweighted(cured, [own[:, is_cured] for own in weights], found.rmse)
    return fit.updated(cured, replace(found, rmse=fit.rmse[:, cured])), reweighted
