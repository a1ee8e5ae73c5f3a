"""The voxel-wise fit, from aligned echoes to maps. The pipeline and `bids_hmri.fit_maps` both use it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array, Region
from bids_hmri.core.errors import BadDataError
from bids_hmri.derivatives.steps import NONE, Spoiling, Steps
from bids_hmri.numerics.noise.outliers import TOLERANCES, Neighbourhoods, echo_weights, first_weights
from bids_hmri.numerics.physics.decay import DecayFit, fit_decay
from bids_hmri.numerics.physics.maps import (
    Map,
    Signals,
    average_common_echoes,
    common_echo_times,
    compute_maps,
    has_solution,
)
from bids_hmri.numerics.physics.parameters import SignalModel, TransmitRatio
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.numerics.physics.spoiling import SpoilingCoefficients, SpoilingProtocol, spoiling_coefficients
from bids_hmri.numerics.spatial.resampling import sample
from bids_hmri.results.b0 import Dephasing
from bids_hmri.results.plan import Job, RunPlan
from bids_hmri.results.run import Echoes, EchoSamples, MapSet, Rejection, TransmitField
from bids_hmri.settings.schema import DecaySettings, MapSettings, Settings

_MTSAT_CONSTANTS = {"helms": 0.4, "lipp": 1.2}
_DENOISING = {"spatial": "spatial shrinkage", "mppca": "MP-PCA"}


def fit_echoes(
    echoes: Sequence[Echoes],
    acquisitions: Sequence[Acquisition],
    settings: DecaySettings,
    noise: Array | None,
) -> DecayFit:
    """One R2*, and an intercept for each contrast. `noise` is for the Rician fit."""
    magnitudes, times = [e.magnitude for e in echoes], [a.echo_times for a in acquisitions]
    method = "wls" if settings.fit == "robust" else settings.fit
    kept = [e.kept for e in echoes if e.kept is not None] or None
    return fit_decay(magnitudes, times, method, settings.wls_passes, noise, trust_of(echoes), kept)


def trust_of(echoes: Sequence[Echoes]) -> list[Array] | None:
    return [e.trust for e in echoes if e.trust is not None] or None


def weigh_echoes(
    echoes: Sequence[Echoes], acquisitions: Sequence[Acquisition], settings: DecaySettings, mask: Array
) -> list[Echoes]:
    """The echoes with the weights of the robust fit. They fill the 3D `mask`."""
    weighed, around = [replace(e, trust=first_weights(e.magnitude)) for e in echoes], Neighbourhoods(mask)
    for tolerance in TOLERANCES:
        fit = fit_echoes(weighed, acquisitions, settings, None)
        for c, (e, a) in enumerate(zip(echoes, acquisitions, strict=True)):
            weighed[c] = replace(
                e, trust=echo_weights(e.magnitude, fit.predict(c, a.echo_times), around, tolerance)
            )
    return weighed


def count_rejected(echoes: Sequence[Echoes], names: Sequence[str]) -> Rejection | None:
    if (trust := trust_of(echoes)) is None:
        return None
    lost = np.sum([len(weights) - weights.sum(0, dtype=np.float32) for weights in trust], axis=0)
    return Rejection(lost, {name: (w < 0.5).mean(1).tolist() for name, w in zip(names, trust, strict=True)})


def choose_signals(
    echoes: Sequence[Echoes],
    acquisitions: Sequence[Acquisition],
    fit: DecayFit | None,
    settings: DecaySettings,
) -> Signals:
    """The intercepts at TE = 0; without a fit, or on request, the means of the echoes that all share."""
    if fit is not None and settings.signal == "intercept":
        return Signals(fit.intercepts, fit.r2star, fit)
    if not (common := common_echo_times(acquisitions)):
        raise BadDataError(
            "The contrasts share no echo time to average over. Lower the setting decay.min_echoes."
        )
    means = average_common_echoes([e.magnitude for e in echoes], acquisitions)
    return Signals(means, None if fit is None else fit.r2star, None, common)


def sample_echoes_for_report(echoes: Sequence[Echoes]) -> EchoSamples:
    first = echoes[0].magnitude[0]
    voxels = slice(None, None, 1 + len(first) // 40_000)
    return EchoSamples(first.copy(), voxels, tuple(e.magnitude[:, voxels].copy() for e in echoes))


def signal_model(
    settings: MapSettings, spoiling: SpoilingProtocol | SpoilingCoefficients | None
) -> SignalModel:
    given = settings.mtsat_constant
    constant = _MTSAT_CONSTANTS[settings.mtsat_model] if given is None else given
    coefficients = spoiling_coefficients(spoiling) if isinstance(spoiling, SpoilingProtocol) else spoiling
    return SignalModel(settings.angle_model == "small-angle", settings.mtsat_model, constant, coefficients)


def transmit_ratios(transmit: dict[str, TransmitField], plan: RunPlan, region: Region) -> list[TransmitRatio]:
    """One field over `region` for all contrasts, or one for each."""
    fields = {name: sample(t.field, region) for name, t in transmit.items()}
    first = next(iter(fields.values()), 1.0)
    if len(fields) < 2 and all(contrast.transmit_gain == 1 for contrast in plan.contrasts):
        return [first]
    return [fields.get(contrast.name, first * contrast.transmit_gain) for contrast in plan.contrasts]


def estimate_maps(
    signals: Signals,
    acquisitions: Sequence[Acquisition],
    transmit: Sequence[TransmitRatio],
    model: SignalModel,
    settings: MapSettings,
    mt_transmit: Array | None = None,
) -> MapSet:
    """R1, R2*, the amplitude, MTsat and MTR with their errors, as far as the contrasts allow."""
    return as_map_set(compute_maps(signals, acquisitions, transmit, model, mt_transmit), settings)


def as_map_set(new_maps: dict[str, Map], settings: MapSettings, candidates: Array | None = None) -> MapSet:
    """Find the valid voxels among the `candidates`, and zero all others.

    The result takes over the arrays of `new_maps`, which nothing else may hold: a copy would double them.
    """
    valid = has_solution(new_maps) if candidates is None else candidates & has_solution(new_maps)
    limits = {"R1": settings.r1_limits, "R2star": settings.r2star_limits, "MTsat": settings.mtsat_limits}
    for name, allowed in limits.items():
        if allowed and name in new_maps:
            valid &= (new_maps[name].value >= allowed[0]) & (new_maps[name].value <= allowed[1])
    invalid = np.flatnonzero(~valid)

    def zeroed(values: Array) -> Array:
        values[invalid] = 0
        values[~np.isfinite(values)] = 0
        return values

    return MapSet({name: m.apply(zeroed) for name, m in new_maps.items()}, valid)


def with_steps(
    maps: MapSet,
    plan: RunPlan,
    job: Job,
    signals: Signals,
    model: SignalModel,
    settings: Settings,
    dephasing: Dephasing | None,
) -> MapSet:
    """The run's maps, with a record of what made them. Stops if there are none."""
    if not maps.valid.any():
        raise BadDataError(
            f"{plan.prefix}: no voxel has a physical solution. Check that PDw and T1w have the right "
            "FlipAngle and TR."
        )
    denoising = "complex " * bool(plan.contrasts[0].phases) + _DENOISING[settings.denoise.method]
    angle_model = "Ernst" if sum(not a.mt for a in plan.acquisitions) > 2 else settings.maps.angle_model
    spoiling = model.spoiling and Spoiling(a_ms=tuple(1000 * a for a in model.spoiling.a), b=model.spoiling.b)
    steps = Steps(
        alignment="rigid" if settings.align.enabled and len(plan.contrasts) * len(job.runs) > 1 else NONE,
        transmit_correction="+".join(dict.fromkeys(scan.method for scan in plan.transmit.values())) or NONE,
        transmit_per_contrast=len(plan.transmit) > 1,
        receive_correction=plan.receive.method if plan.receive else NONE,
        denoising=denoising if settings.denoise.enabled else NONE,
        decay_fit=settings.decay.fit if plan.fits_decay else NONE,
        signal="mean of the common echoes" if signals.averaged_times else "intercept at TE = 0",
        t2star_weighted=signals.r2star is None,
        angle_model=angle_model if "R1" in plan.maps else NONE,
        mtsat_model=f"{model.mtsat_model}, C = {model.mtsat_constant:g}" if "MTsat" in plan.maps else NONE,
        spoiling_correction=spoiling or NONE,
        receive_bias_removal=False,
        pd_calibration=NONE,
        repeats=NONE,
    )
    if plan.mt_transmit:
        steps = steps.updated(mt_transmit=plan.mt_transmit.method)
    if dephasing and dephasing.corrected:
        steps = steps.updated(
            dephasing_correction=f"{settings.dephasing.response} response, {dephasing.source}"
        )
    return replace(maps, steps=steps)
