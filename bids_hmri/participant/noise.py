"""The noise level that the Rician fit needs."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.numerics.physics.decay import fit_decay
from bids_hmri.numerics.physics.rician import estimate_noise
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.numerics.spatial.filters import extend, smooth_weighted
from bids_hmri.numerics.spatial.resampling import sample, sample_nearest
from bids_hmri.results.plan import RunPlan
from bids_hmri.results.run import AlignedContrast, Echoes

_NOISE_FWHM = 8  # voxels over which the noise level is pooled


def noise_maps(
    plan: RunPlan, aligned: Sequence[AlignedContrast], echoes: Sequence[Echoes], region: Region
) -> Array:
    """Sigma as (contrasts, voxels), in the units of `echoes`.

    It comes from the echoes before resampling: interpolation lowers their variance but not their floor.
    """
    head = Volume(region.mask, region.grid.affine)
    levels = {n: _native_noise(a, head) for n, a in enumerate(aligned) if len(a.contrast.echoes) >= 3}
    if not levels:
        raise BadDataError(
            f"{plan.prefix}: --decay-fit rician needs three echoes to estimate the noise. Use wls."
        )
    fallback = next(iter(levels.values()))
    return np.array([sample(levels.get(n, fallback), region) / e.sensitivity for n, e in enumerate(echoes)])


def uniform_noise(echoes: Sequence[Echoes], acquisitions: Sequence[Acquisition]) -> Array:
    """One sigma for each contrast, as (contrasts, voxels), for voxels whose places are unknown."""
    fit = fit_decay([e.magnitude for e in echoes], [a.echo_times for a in acquisitions], "nlls")
    levels = []
    for c, times in enumerate(a.echo_times for a in acquisitions):
        fitted = fit.intercepts[c] * np.exp(-fit.r2star * np.array(times)[:, None])
        variance = fit.rmse[c] ** 2 * (len(times) / fit.dof[c] if len(times) > 1 else 1)
        levels.append(
            estimate_noise(fitted, variance, lambda v: np.nanmean(np.minimum(v, 8 * np.nanmedian(v))))
        )
    return np.broadcast_to(np.array(levels, fit.rmse.dtype)[:, None], fit.rmse.shape)


def _native_noise(aligned: AlignedContrast, head: Volume) -> Volume:
    native = aligned.native.moved(aligned.to_contrast)
    inside = sample_nearest(head, native.grid.points()).reshape(native.grid.shape) & (native.data > 0).all(0)
    region, times = Region(native.grid, inside), aligned.contrast.acquisition.echo_times
    scale = np.median(native.data[0][inside])
    fit = fit_decay([native.data[:, inside] / scale], [times], "nlls")
    fitted = fit.predict(0, times)
    variance = fit.rmse[0] ** 2 * len(times) / (len(times) - 2)
    known = region.volume(np.isfinite(variance)).data
    fwhm = _NOISE_FWHM * float(native.grid.spacing.min())

    def pooled(values: Array) -> Volume:
        # Vessels and tissue borders decay in other ways; cap them, so that they do not pass for noise.
        capped = np.minimum(values, 8 * np.nanmedian(values[::7]))
        return smooth_weighted(region.volume(capped), known, fwhm, least=1e-6)

    sigma = estimate_noise(fitted, variance, lambda values: pooled(values).data[inside])
    return extend(region.volume(np.maximum(sigma, 1e-6) * scale, np.nan))
