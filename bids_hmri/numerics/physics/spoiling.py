"""T1 is corrected for imperfect spoiling (Preibisch and Deichmann 2009) with extended phase graphs."""

from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import kernel
from bids_hmri.core.parallel import in_parallel

GYROMAGNETIC_RATIO = 267.522e6  # rad/s/T


@dataclass(frozen=True)
class SpoilingCoefficients:
    """T1 = a(f) + b(f)·T1_apparent; quadratics with the highest power first, `a` in seconds."""

    a: tuple[float, ...]
    b: tuple[float, ...]

    def at(self, f: Array | float) -> tuple[Array | float, Array | float]:
        """Return a in seconds, and b, for transmit ratios `f` of any shape."""
        return (self.a[0] * f + self.a[1]) * f + self.a[2], (self.b[0] * f + self.b[1]) * f + self.b[2]


@dataclass(frozen=True)
class SpoilingProtocol:
    """PDw and T1w, whose gradient lobes (s, T/m) end each TR, and the tissue (s, m²/s) to correct for."""

    flip_angles: tuple[float, float]
    repetition_times: tuple[float, float]
    phase_increment: float
    gradient_durations: tuple[float, ...]
    gradient_amplitudes: tuple[float, ...]
    t2: float
    diffusivity: float
    t1_values: tuple[float, ...]
    transmit_values: tuple[float, ...]
    small_angle: bool = False


def spoiling_coefficients(protocol: SpoilingProtocol) -> SpoilingCoefficients:
    """Return the coefficients of Tabelow 2019, equation A.15, for this protocol.

    For each transmit ratio, a line is fitted from the apparent to the true T1; then a quadratic to the lines.
    """

    def line(f: float) -> Array:
        x, y = [], []
        for nominal, tr in zip(protocol.flip_angles, protocol.repetition_times, strict=True):
            signal = np.array([steady_state(protocol, f * nominal, tr, t1) for t1 in protocol.t1_values])
            t = f * nominal if protocol.small_angle else 2 * np.tan(f * nominal / 2)
            x.append(signal * t / (2 * tr))
            y.append(signal / t)
        return np.polyfit((y[1] - y[0]) / (x[0] - x[1]), protocol.t1_values, 1)

    slopes, offsets = np.transpose(in_parallel(line, protocol.transmit_values))
    a, b = (tuple(np.polyfit(protocol.transmit_values, v, 2).tolist()) for v in (offsets, slopes))
    return SpoilingCoefficients(a, b)


def steady_state(protocol: SpoilingProtocol, angle: float, tr: float, t1: float) -> float:
    """The magnitude just after a pulse, per unit equilibrium magnetisation."""
    pulses = int(np.ceil(8 * t1 / tr))
    # Higher orders have spent over ten T2 in the transverse plane, and cannot return.
    reach = min(pulses, int(10 * protocol.t2 / tr) + 8)
    b_transverse, b_longitudinal = _diffusion_weights(protocol, tr, np.arange(-reach, reach + 1))
    transverse = np.exp(-tr / protocol.t2 - protocol.diffusivity * b_transverse)
    longitudinal = np.exp(-tr / t1 - protocol.diffusivity * b_longitudinal[reach:])
    recovery = 1 - np.exp(-tr / t1)
    return _run_pulses(angle, protocol.phase_increment, transverse, longitudinal, recovery, pulses)


def _diffusion_weights(protocol: SpoilingProtocol, tr: float, orders: Array) -> tuple[Array, Array]:
    """The b-values of one TR, for transverse and longitudinal states that start at each order."""
    durations = (tr - sum(protocol.gradient_durations), *protocol.gradient_durations)
    steps = GYROMAGNETIC_RATIO * np.multiply(durations, (0.0, *protocol.gradient_amplitudes))
    start = orders * steps.sum()
    k, transverse = start, np.zeros(len(orders))
    for duration, step in zip(durations, steps, strict=True):
        transverse += duration * (k**2 + k * step + step**2 / 3)
        k = k + step
    return transverse, tr * start**2


@kernel
def _run_pulses(
    angle: float, increment: float, transverse: Array, longitudinal: Array, recovery: float, pulses: int
) -> float:
    zero = len(longitudinal) - 1
    f = np.zeros(len(transverse), np.complex128)  # orders -zero to zero
    z = np.zeros(zero + 1, np.complex128)
    z[0] = 1
    keep, swap, sine = np.cos(angle / 2) ** 2, np.sin(angle / 2) ** 2, np.sin(angle)
    signal = 0.0
    for pulse in range(pulses):
        phase = np.exp(1j * increment * (pulse * (pulse + 1) // 2))
        for n in range(zero + 1):
            plus, minus, stored = f[zero + n], np.conj(f[zero - n]), z[n]
            f[zero - n] = np.conj(swap * plus / phase**2 + keep * minus + 1j * sine * stored / phase)
            f[zero + n] = keep * plus + swap * phase**2 * minus - 1j * sine * phase * stored
            z[n] = (0.5j * sine * (phase * minus - plus / phase) + np.cos(angle) * stored) * longitudinal[n]
        signal = abs(f[zero])
        z[0] += recovery
        for n in range(len(f) - 1, 0, -1):
            f[n] = f[n - 1] * transverse[n - 1]
        f[0] = 0
    return signal
