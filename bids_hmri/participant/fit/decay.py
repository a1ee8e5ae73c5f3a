"""The decay fit: from aligned echoes to R2* and each contrast's signal at TE = 0."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.dataset.plan import RunPlan
from bids_hmri.derivatives.metrics import NONE, Metrics
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.previews import Previews
from bids_hmri.numerics.physics.decay import DecayFit, fit_decay
from bids_hmri.numerics.physics.maps import Signals, average_common_echoes, common_echo_times
from bids_hmri.numerics.physics.rician import estimate_noise
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.numerics.spatial.filters import extend, smooth_weighted
from bids_hmri.numerics.spatial.resampling import resample_nearest, sample
from bids_hmri.participant.align import AlignedContrast, AlignedRun, Echoes
from bids_hmri.participant.fit.echoes import Mended, with_shared_noise
from bids_hmri.participant.fit.robust import Reweighted, refit_suspects, trusted
from bids_hmri.participant.workspace import Workspace
from bids_hmri.settings.schema import DecaySettings

_NOISE_FWHM = 8  # voxels over which the noise level is pooled
_FITS = {
    "ols": "log-linear least squares",
    "wls": "log-linear weighted least squares",
    "nlls": "non-linear least squares",
    "rician": "maximum likelihood under Rician noise",
    "robust": "log-linear least squares that down-weights locally corrupted echoes",
}


@dataclass(frozen=True)
class EchoSamples:
    """What is kept of the echoes after the fit."""

    first_echo: Array  # of the first contrast, in every voxel, for the raw SNR
    voxels: slice
    echoes: tuple[Array, ...]  # each contrast's, in `voxels`, for the report's decay curves


@dataclass(frozen=True)
class Rejection:
    """What the robust fit gave no weight."""

    echoes: Array  # (voxels,): the sum of the weights that were lost
    shares: dict[str, list[float]]  # of the head in which an echo lost over half, by contrast and echo


@dataclass(frozen=True)
class TrainFit:
    fit: DecayFit  # with the residuals of all echoes, so that the error maps show the artefacts
    reported: DecayFit  # with variances that allow for shared noise
    correlations: dict[int, float]  # of that noise, by contrast
    reweighted: Reweighted | None


@dataclass(frozen=True)
class Fitted:
    """A run's signals at TE = 0. The last three fields serve the denoising alone."""

    signals: Signals
    samples: EchoSamples
    rejection: Rejection | None
    correlations: dict[str, float] = field(default_factory=dict)  # of the echoes' noise, by contrast
    mended: Mended = field(default_factory=Mended)
    echoes: Sequence[Echoes] = ()
    fit: DecayFit | None = None
    noise: Array | None = None  # (contrasts, voxels), of the Rician fit

    def without_echoes(self) -> "Fitted":
        """Return only what the maps need."""
        return replace(self, echoes=(), fit=None, noise=None)

    def divided_by(self, gains: Array) -> "Fitted":
        """Return what the fit would have given for echoes over (contrasts, voxels) `gains`."""
        levels, fit, samples = self.signals.levels / gains, self.signals.fit, self.samples
        fit = fit and replace(fit, intercepts=levels, rmse=fit.rmse / gains)
        shown = tuple(e / gain[samples.voxels] for e, gain in zip(samples.echoes, gains, strict=True))
        return replace(
            self,
            signals=replace(self.signals, levels=levels, fit=fit),
            samples=replace(samples, echoes=shown),
        )


def fit_run(echoes: Sequence[Echoes], aligned: AlignedRun, work: Workspace) -> Fitted:
    """Fit the decay of a run's `echoes`, if they are enough, and choose the signals for the maps."""
    settings, plan, region = work.settings.decay, aligned.plan, aligned.reference.region
    voxels = slice(None, None, 1 + len(region.indices) // 40_000)
    samples = EchoSamples(
        echoes[0].magnitude[0].copy(), voxels, tuple(e.magnitude[:, voxels].copy() for e in echoes)
    )
    if not plan.fits_decay:
        return Fitted(choose_signals(echoes, plan.acquisitions, None, settings), samples, None, echoes=echoes)
    names, settings = list(aligned.contrasts), settings.with_fit(plan.decay_fit)
    with work.journal.stage("decay fit"):
        noise = _noise_maps(aligned, echoes) if settings.fit == "rician" else None
        found = fit_trains(echoes, plan.acquisitions, settings, region, noise)
    fit, reweighted = found.fit, found.reweighted
    if reweighted and work.settings.denoise.enabled:
        echoes, fit = reweighted.applied_to(echoes, fit)
    return Fitted(
        choose_signals(echoes, plan.acquisitions, found.reported, settings),
        samples,
        _count_rejected(reweighted, names, len(region.indices)) if reweighted else None,
        {names[c]: rho for c, rho in found.correlations.items()},
        echoes=echoes,
        fit=fit,
        noise=noise,
    )


def fit_trains(
    echoes: Sequence[Echoes],
    acquisitions: Sequence[Acquisition],
    settings: DecaySettings,
    region: Region | None,
    noise: Array | None,
) -> TrainFit:
    """Fit the `echoes` of a `region`, whose neighbours all that goes beyond a single voxel needs."""
    fit, reweighted = fit_echoes(echoes, acquisitions, settings, noise), None
    if region is not None and settings.fit == "robust":
        refit = partial(fit_echoes, acquisitions=acquisitions, settings=settings, noise=None)
        fit, reweighted = refit_suspects(echoes, fit, [a.echo_times for a in acquisitions], region, refit)
    if region is None or not settings.corrects_echoes:
        return TrainFit(fit, fit, {}, reweighted)
    sound = np.ones(len(region.indices), bool)
    if reweighted:
        sound[reweighted.voxels] = trusted(reweighted.weights)
    return TrainFit(fit, *with_shared_noise(fit, echoes, sound, acquisitions, region), reweighted)


def fit_echoes(
    echoes: Sequence[Echoes],
    acquisitions: Sequence[Acquisition],
    settings: DecaySettings,
    noise: Array | None,
) -> DecayFit:
    """Fit one R2* and each contrast's intercept. A Rician fit needs `noise`: sigma as (contrasts, voxels)."""
    magnitudes, times = [e.magnitude for e in echoes], [a.echo_times for a in acquisitions]
    method = "wls" if settings.fit in ("auto", "robust") else settings.fit
    kept = [e.kept for e in echoes if e.kept is not None] or None
    return fit_decay(magnitudes, times, method, settings.wls_passes, noise, trust_of(echoes), kept)


def trust_of(echoes: Sequence[Echoes]) -> list[Array] | None:
    """Return the robust fit's weights as (echoes, voxels) for each contrast, or None without that fit."""
    return [e.trust for e in echoes if e.trust is not None] or None


def _count_rejected(reweighted: Reweighted, names: Sequence[str], count: int) -> Rejection:
    lost, weights = np.zeros(count, np.float32), reweighted.weights
    lost[reweighted.voxels] = sum(len(w) - w.sum(0, dtype=np.float32) for w in weights)
    shares = {name: ((w < 0.5).sum(1) / count).tolist() for name, w in zip(names, weights, strict=True)}
    return Rejection(lost, shares)


def choose_signals(
    echoes: Sequence[Echoes],
    acquisitions: Sequence[Acquisition],
    fit: DecayFit | None,
    settings: DecaySettings,
) -> Signals:
    """Return the intercepts at TE = 0; without a fit, or on request, the means of the shared echoes."""
    if fit is not None and settings.signal == "intercept":
        return Signals(fit.intercepts, fit.r2star, fit)
    common = common_echo_times(acquisitions)
    if not common:
        raise BadDataError(
            "The contrasts share no echo time to average over. Lower the setting decay.min_echoes."
        )
    means = average_common_echoes([e.magnitude for e in echoes], acquisitions)
    return Signals(means, None if fit is None else fit.r2star, None, common)


def _noise_maps(aligned: AlignedRun, echoes: Sequence[Echoes]) -> Array:
    """Sigma as (contrasts, voxels), in the units of `echoes`.

    It comes from the echoes before resampling: interpolation lowers their variance but not their floor.
    """
    plan, head, region = aligned.plan, aligned.reference.head, aligned.reference.region
    levels = {n: _native_noise(a, head) for n, a in enumerate(aligned.contrasts.values()) if len(a.times) > 2}
    if not levels:
        raise BadDataError(
            f"{plan.prefix}: --decay-fit rician needs three echoes to estimate the noise. Use wls."
        )
    fallback = next(iter(levels.values()))
    return np.array([sample(levels.get(n, fallback), region) / e.sensitivity for n, e in enumerate(echoes)])


def uniform_noise(echoes: Sequence[Echoes], acquisitions: Sequence[Acquisition]) -> Array:
    """Return one sigma for each contrast as (contrasts, voxels), for voxels whose places are unknown."""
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
    native = aligned.native
    inside = resample_nearest(head, native.grid) & (native.data > 0).all(0)
    region, times = Region(native.grid, inside), aligned.times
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


def write_decay(fitted: Fitted, valid: Array, plan: RunPlan, outputs: Outputs) -> None:
    """Write each contrast's intercept and residuals in the `valid` (voxels,), and the rejected echoes."""

    def within(values: Array) -> Array:
        return np.where(valid & np.isfinite(values), values, 0)

    if fitted.rejection:
        outputs.image("statmap", fitted.rejection.echoes, stat="rejected", desc="echoes")
    fit = fitted.signals.fit
    if fit is not None:
        for contrast, intercept, rmse in zip(plan.contrasts, fit.intercepts, fit.rmse, strict=True):
            outputs.of_contrast(contrast.name).image("S0map", partial(within, intercept))
            outputs.of_contrast(contrast.name).image("S0map", partial(within, rmse), desc="rmse")


def preview_decay(fitted: Fitted, shown: Array, aligned: AlignedRun, previews: Previews) -> None:
    """Keep the mean measured and fitted echoes of the `shown` (voxels,), and slices of rejected ones."""
    signals, voxels = fitted.signals, fitted.samples.voxels
    if fitted.rejection:
        previews.add("rejected/echoes", aligned.reference.slicer, fitted.rejection.echoes)
    inside = shown[voxels]
    if signals.r2star is None or signals.averaged_times or not inside.any():
        return
    for contrast, echoes, levels in zip(
        aligned.plan.contrasts, fitted.samples.echoes, signals.levels, strict=True
    ):
        times = np.array(contrast.acquisition.echo_times)
        predicted = levels[voxels][inside] * np.exp(-signals.r2star[voxels][inside] * times[:, None])
        both = np.array([echoes[:, inside], predicted])
        usable = np.asarray((both > 0).all(0))
        means = both.sum(2, where=usable) / np.where(usable.any(1), usable.sum(1), np.nan)
        previews.arrays[f"decay/{contrast.name}"] = np.array([times, *means])


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if metrics.steps.decay_fit != NONE:
        method = _FITS[metrics.steps.decay_fit]
        yield f"One R2* and an intercept for each contrast were fitted by {method} (Weiskopf 2014)."


PAPERS = {
    "Weiskopf 2014": (
        "Weiskopf N, Callaghan MF, Josephs O, Lutti A, Mohammadi S",
        "Estimating the apparent transverse relaxation time (R2*) from images with different contrasts "
        "(ESTATICS) reduces motion artifacts",
        "Frontiers in Neuroscience 8, 278",
    ),
}
