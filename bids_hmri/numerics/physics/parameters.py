"""R1, the amplitude, MTsat and MTR follow from the signals at TE = 0, and so do their derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.numerics.physics.spoiling import SpoilingCoefficients

TransmitRatio = Array | float


@dataclass(frozen=True)
class SignalModel:
    small_angle: bool = False
    mtsat_model: str = "helms"
    mtsat_constant: float = 0.4
    spoiling: SpoilingCoefficients | None = None


@dataclass(frozen=True)
class Estimate:
    value: Array
    gradient: Array  # (contrasts, voxels): the derivative by each contrast's ln S0


def estimate_parameters(
    intercepts: Array,
    acquisitions: Sequence[Acquisition],
    transmit: Sequence[TransmitRatio],
    model: SignalModel,
    mt_transmit: TransmitRatio | None = None,
) -> dict[str, Estimate]:
    """Return `R1` (1/s), `M0` and `MTsat` (percent), as far as the (contrasts, voxels) `intercepts` allow.

    Tabelow 2019 gives R1 and M0 in equations A.6 and A.7, MTsat in A.9 and A.13, the transmit correction in
    A.12 and that for spoiling in A.15. `transmit` holds one ratio for all contrasts, or one for each, as in
    Balbastre 2022, equation 3. `mt_transmit` is the ratio of the MT pulse, if that has a field of its own.
    Each ratio is a number or (voxels,). The results are (voxels,), and M0 has the intercepts' unit.
    """
    plain = {c: a for c, a in enumerate(acquisitions) if not a.mt}
    saturated = {c: a for c, a in enumerate(acquisitions) if a.mt}
    if len(plain) < 2:
        return {}
    fields = list(transmit) * len(acquisitions) if len(transmit) == 1 else list(transmit)
    r1, amplitude = _relaxation(intercepts, plain, fields, model.small_angle)
    estimates = {"R1map": r1, "M0map": amplitude}
    for c, acquisition in saturated.items():
        field, constant = fields[c] if mt_transmit is None else mt_transmit, model.mtsat_constant
        angle, apparent = fields[c] * acquisition.flip_angle, (r1, amplitude)
        if model.mtsat_model == "lipp":
            factor = 1 / (1 + constant * (field - 1))
        elif len(transmit) > 1 or mt_transmit is not None:
            factor = (1 - constant) / ((1 - constant * field) * field**2)
        else:
            factor, angle = (1 - constant) / (1 - constant * field), acquisition.flip_angle
            apparent = _relaxation(intercepts, plain, [1.0] * len(fields), model.small_angle)
        delta = _saturation(intercepts[c], c, angle, acquisition.repetition_time, *apparent)
        factor = np.where(factor > 0, factor, np.nan).astype(intercepts.dtype)
        estimates["MTsat"] = Estimate(delta.value * factor, delta.gradient * factor)
    if model.spoiling is not None:
        least_weighted = min(plain, key=lambda c: plain[c].t1_weighting)
        offset, slope = model.spoiling.at(fields[least_weighted])
        divisor = offset * r1.value + slope
        estimates["R1map"] = Estimate(r1.value / divisor, r1.gradient * slope / divisor**2)
    return estimates


def mtr_pair(acquisitions: Sequence[Acquisition]) -> tuple[int, int] | None:
    """Return the indices of the contrasts without and with the MT pulse that share angle and TR, if any."""
    for on, saturated in enumerate(acquisitions):
        for off, plain in enumerate(acquisitions):
            timing = [(a.flip_angle, a.repetition_time) for a in (plain, saturated)]
            if saturated.mt and not plain.mt and np.allclose(timing[0], timing[1], rtol=1e-3, atol=0):
                return off, on
    return None


def _relaxation(
    signals: Array, plain: dict[int, Acquisition], fields: list[TransmitRatio], small: bool
) -> tuple[Estimate, Estimate]:
    """The signal equation is the line y = A − x/R1, with x = S·t/(2·TR) and y = S/t."""
    ordered = sorted(plain, key=lambda c: plain[c].t1_weighting)
    pd, t1 = ordered[0], ordered[-1]
    x, y = {}, {}
    for c in (pd, t1):
        angle = np.asarray(fields[c] * plain[c].flip_angle, signals.dtype)
        t = angle if small else 2 * np.tan(angle / 2)
        x[c], y[c] = signals[c] * t / (2 * plain[c].repetition_time), signals[c] / t
    r1 = (x[pd] - x[t1]) / (y[t1] - y[pd])
    if len(plain) > 2:
        return _fit_ernst(signals, plain, fields, r1)
    amplitude = y[pd] + x[pd] / r1
    r1_gradient = np.zeros_like(signals)
    r1_gradient[pd] = r1 * amplitude / (y[t1] - y[pd])
    r1_gradient[t1] = -r1_gradient[pd]
    amplitude_gradient = -x[pd] / r1**2 * r1_gradient
    amplitude_gradient[pd] += amplitude
    return Estimate(r1, r1_gradient), Estimate(amplitude, amplitude_gradient)


def _fit_ernst(
    signals: Array, plain: dict[int, Acquisition], fields: list[TransmitRatio], start: Array
) -> tuple[Estimate, Estimate]:
    """Least squares of the Ernst equation over all angles, with the amplitude projected out."""
    measured = signals[list(plain)].astype(float)
    angles = np.array([np.broadcast_to(fields[c] * plain[c].flip_angle, start.shape) for c in plain])
    sine, cosine = np.sin(angles.astype(float)), np.cos(angles.astype(float))
    tr = np.array([plain[c].repetition_time for c in plain])[:, None]
    r1 = np.where((start > 0.01) & (start < 100), start, 1.0).astype(float)
    for _ in range(60):
        decay = np.exp(-tr * r1)
        shape = sine * (1 - decay) / (1 - cosine * decay)
        slope = sine * tr * decay * (1 - cosine) / (1 - cosine * decay) ** 2
        norm, overlap = (shape**2).sum(0), (shape * slope).sum(0)
        amplitude = (shape * measured).sum(0) / norm
        residual = measured - amplitude * shape
        step = (slope * residual).sum(0) / (amplitude * r1 * ((slope**2).sum(0) - overlap**2 / norm))
        if not np.any(np.abs(step) > 1e-11):
            break
        r1 = r1 * np.exp(np.clip(step, -0.5, 0.5))
    r1 = np.where(np.abs(step) < 1e-4, r1, np.nan)

    # The derivatives follow from the normal equations, whose Hessian keeps its residual terms.
    curvature = -slope * tr * (1 + cosine * decay) / (1 - cosine * decay)
    mixed = amplitude * overlap - (residual * slope).sum(0)
    second = amplitude**2 * (slope**2).sum(0) - amplitude * (residual * curvature).sum(0)
    by_signal = measured / (norm * second - mixed**2)
    r1_gradient, amplitude_gradient = np.zeros_like(signals), np.zeros_like(signals)
    r1_gradient[list(plain)] = (norm * amplitude * slope - mixed * shape) * by_signal
    amplitude_gradient[list(plain)] = (second * shape - mixed * amplitude * slope) * by_signal
    dtype = signals.dtype
    return Estimate(r1.astype(dtype), r1_gradient), Estimate(amplitude.astype(dtype), amplitude_gradient)


def _saturation(
    signal: Array, c: int, angle: TransmitRatio, tr: float, r1: Estimate, amplitude: Estimate
) -> Estimate:
    ratio = amplitude.value * angle / signal
    gradient = (ratio - 1) * tr * r1.gradient + r1.value * tr * angle / signal * amplitude.gradient
    gradient[c] -= ratio * r1.value * tr
    return Estimate(100 * ((ratio - 1) * r1.value * tr - angle**2 / 2), 100 * gradient)
