"""Denoising what the maps are computed from. The errors stay those of the echoes as measured."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array, Region
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.dataset.plan import RunPlan
from bids_hmri.derivatives.metrics import Metrics
from bids_hmri.numerics.noise import mppca
from bids_hmri.numerics.noise.model import ImageNoise, least_anatomy, measure_noise, voxel_numbers
from bids_hmri.numerics.noise.outliers import Neighbourhoods
from bids_hmri.numerics.noise.shrinkage import denoise_together
from bids_hmri.numerics.noise.trains import Train, noise_images, packed, unpacked, weakness, without_floor
from bids_hmri.numerics.physics.decay import CHUNK, DecayFit, refit_decay
from bids_hmri.numerics.physics.maps import Signals, average_common_echoes
from bids_hmri.participant.align import AlignedRun, Echoes
from bids_hmri.participant.fit.decay import Fitted, choose_signals, fit_echoes, trust_of
from bids_hmri.participant.fit.robust import trusted
from bids_hmri.participant.workspace import Workspace
from bids_hmri.settings.schema import Settings

_LONG_TRAIN = 5  # echoes; the residuals of fewer cannot be freed of anatomy


def denoise(fitted: Fitted, aligned: AlignedRun, work: Workspace) -> Fitted:
    """Return the fit with denoised signals, if that was asked for."""
    settings, plan, region = work.settings, aligned.plan, aligned.reference.region
    if not settings.denoise.enabled:
        return fitted
    with work.journal.stage("denoising"):
        if settings.denoise.method == "mppca":
            return replace(fitted, signals=_by_mppca(fitted, plan, region, settings))
        return replace(fitted, signals=_by_shrinkage(fitted, plan, region))


def _by_shrinkage(fitted: Fitted, plan: RunPlan, region: Region) -> Signals:
    signals, fit, rate = fitted.signals, fitted.fit, 0.0
    if fit is not None:
        rate = float(np.nan_to_num(np.nanmedian(fit.r2star[:: 1 + len(fit.r2star) // 50_000])))
    trains = [Train(a.echo_times, rate, len(signals.averaged_times)) for a in plan.acquisitions]
    images = packed(signals.levels, signals.r2star, trains)
    numbers = voxel_numbers(region.mask, np.asarray(np.isfinite(images).all(0)))
    noises = [noise for noise in _measure(fitted.echoes, fit, images, numbers, trains) if noise]
    if len(noises) < len(images):
        raise BadDataError(
            f"{plan.prefix} has too few neighbouring voxels with data to measure their noise. Drop --denoise."
        )
    if fitted.echoes[0].in_phase is not None:
        _remove_floor(images, fitted, plan, trains, noises, region)
    levels, r2star = unpacked(denoise_together(images, numbers, noises), trains)
    # Where there is hardly any signal, the denoised level can be negative.
    failed = ~((levels > 0) & (levels < np.inf)).all(0)
    np.copyto(levels, signals.levels, where=failed)
    errors = None
    if r2star is not None and signals.r2star is not None:
        np.copyto(r2star, signals.r2star, where=failed)
        errors = signals.fit and replace(signals.fit, r2star=r2star, intercepts=levels)
    return replace(signals, levels=levels, r2star=r2star, fit=errors)


def _measure(
    echoes: Sequence[Echoes], fit: DecayFit | None, images: Array, numbers: Array, trains: Sequence[Train]
) -> list[ImageNoise | None]:
    """From the fit's residuals where there are enough, and else from the images themselves."""
    pure = noise_images([e.magnitude for e in echoes], fit, images, trains)
    trust = trust_of(echoes)
    shown = np.where(trusted(trust)[numbers], numbers, -1) if trust else numbers
    sensitivity = echoes[0].sensitivity
    lengths = [len(train.times) for train in trains]
    short = [length < _LONG_TRAIN for length in (*lengths, max(lengths))]
    found = dict(in_parallel(lambda n: (n, measure_noise(pure[n], shown, short[n], sensitivity)), pure))
    if len(found) < len(images):  # the receiver adds the same noise to every contrast
        gains = np.sqrt([*(train.level_variance for train in trains), 1][: len(images)], dtype=np.float32)
        shared = measure_noise(least_anatomy(images / gains[:, None], numbers), numbers, True, sensitivity)
        found = {n: shared and shared.scaled(gain) for n, gain in enumerate(gains)} | found
    return [found[n] for n in range(len(images))]


def _remove_floor(
    images: Array,
    fitted: Fitted,
    plan: RunPlan,
    trains: Sequence[Train],
    noises: Sequence[ImageNoise],
    region: Region,
) -> None:
    """Where the signal is weak, the packed `images` lose in place the bias of the noise floor."""
    echoes = fitted.echoes
    fit = fitted.fit
    cells = noises[0].cells_of(region.voxels)
    sigmas = [
        n.level.ravel()[cells] / np.float32(t.level_variance**0.5)
        for n, t in zip(noises, trains, strict=False)
    ]
    snr = np.min([e.magnitude[-1] / sigma for e, sigma in zip(echoes, sigmas, strict=True)], axis=0)
    shares = weakness(snr, region.mask)
    around = Neighbourhoods(region.volume(shares > 0).data)
    weak = np.flatnonzero(shares)
    if not weak.size:
        return

    def floorless(c: int) -> Array:
        in_phase = echoes[c].in_phase
        assert in_phase is not None
        return without_floor(
            echoes[c].magnitude.take(weak, 1), in_phase.take(weak, 1), sigmas[c][weak], around
        )

    real = in_parallel(floorless, range(len(echoes)))
    trust = trust_of(echoes)
    times = [train.times for train in trains]

    changes = np.empty((len(images), len(weak)), np.float32)

    def compare(chunk: slice) -> None:
        voxels = weak[chunk]
        rate = None
        parts = [part[:, chunk] for part in real]
        if fit is not None:
            rate, levels = refit_decay(
                fit.select(voxels), parts, times, trust and [t[:, voxels] for t in trust]
            )
        if fitted.signals.averaged_times:
            levels = average_common_echoes(parts, plan.acquisitions)
        with np.errstate(invalid="ignore"):
            changes[:, chunk] = packed(levels, rate, trains) - images[:, voxels]

    in_parallel(compare, slices(len(weak), CHUNK))
    for image, change in zip(images, changes, strict=True):  # single voxels' changes would add noise
        image[weak] += shares[weak] * around.mean(change)


def _by_mppca(fitted: Fitted, plan: RunPlan, region: Region, settings: Settings) -> Signals:
    echoes, fit = fitted.echoes, fitted.fit
    assert fit is not None
    counts = np.array([len(e.magnitude) for e in echoes], np.float32)[:, None]
    variances = fit.rmse**2 * np.where(counts > 1, counts / fit.dof, 1)
    width, decay = settings.denoise.width, settings.decay
    complex_signals = [e.complex_signal for e in echoes if e.complex_signal is not None]
    if complex_signals:
        magnitudes = [np.abs(s) for s in mppca.denoise(complex_signals, region.mask, variances, width)]
        # The magnitude of a denoised complex signal has no noise floor to allow for.
        decay = decay.model_copy(update={"fit": "nlls"}) if decay.fit == "rician" else decay
    else:
        magnitudes = mppca.denoise([e.magnitude for e in echoes], region.mask, variances, width)
    clean = [Echoes(m, trust=e.trust, kept=e.kept) for m, e in zip(magnitudes, echoes, strict=True)]
    refit = fit_echoes(clean, plan.acquisitions, decay, fitted.noise)
    errors = replace(fitted.signals.fit or fit, r2star=refit.r2star, intercepts=refit.intercepts)
    return choose_signals(clean, plan.acquisitions, errors, decay)


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    method = metrics.steps.denoising
    as_measured = "errors and motion indices were taken from the echoes as measured."
    if method.endswith("MP-PCA"):
        yield f"The aligned echoes were denoised by {method} (Veraart 2016); {as_measured}"
    if method.endswith("shrinkage"):
        yield (
            "The signal levels and any R2* were denoised together, by Wiener shrinkage of local cosine "
            "transforms along their principal axes, for the measured level and correlation of the noise"
            f"{' and with the help of phase' if method.startswith('complex') else ''}; {as_measured}"
        )


PAPERS = {
    "Veraart 2016": (
        "Veraart J, Novikov DS, Christiaens D, Ades-aron B, Sijbers J, Fieremans E",
        "Denoising of diffusion MRI using random matrix theory",
        "NeuroImage 142, 394–406",
    ),
}
