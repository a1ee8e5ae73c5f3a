"""From echoes to all maps of one acquisition, voxel by voxel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.numerics.physics.decay import CHUNK, DecayFit
from bids_hmri.numerics.physics.parameters import (
    Estimate,
    SignalModel,
    TransmitRatio,
    estimate_parameters,
    mtr_pair,
)
from bids_hmri.numerics.physics.signal import Acquisition


@dataclass(frozen=True)
class Map:
    """A parameter's values with, where the echoes leave residuals, its errors."""

    value: Array
    error: Array | None = None
    stderr: Array | None = None
    dof: Array | None = None

    def apply(self, function: Callable[[Array], Array]) -> "Map":
        """Return the map with `function` applied to its (voxels,) values and to each of its errors."""
        parts = (self.error, self.stderr, self.dof)
        return Map(function(self.value), *(None if part is None else function(part) for part in parts))

    def scaled(self, factor: Array | float) -> "Map":
        """Multiply the map and its errors by a `factor`, which is a number or (voxels,)."""
        return replace(replace(self, dof=None).apply(lambda part: part * factor), dof=self.dof)


@dataclass(frozen=True)
class Signals:
    """What the parameters are computed from."""

    levels: Array  # (contrasts, voxels): the intercepts, or the means of the common echoes
    r2star: Array | None = None
    fit: DecayFit | None = None  # the source of the errors
    averaged_times: tuple[float, ...] = ()  # set when `levels` are means of these echoes


def has_decay(acquisitions: Sequence[Acquisition], min_echoes: int) -> bool:
    """Tell whether an echo train is long enough for R2* to be fitted."""
    return max(len(a.echo_times) for a in acquisitions) >= min_echoes


def common_echo_times(acquisitions: Sequence[Acquisition]) -> tuple[float, ...]:
    """Return the echo times, in seconds, that all contrasts share."""
    return tuple(
        time
        for time in acquisitions[0].echo_times
        if all(_index_of(time, other) is not None for other in acquisitions)
    )


def average_common_echoes(signals: Sequence[Array], acquisitions: Sequence[Acquisition]) -> Array:
    """Return the S of Tabelow 2019, equations A.3 and A.4: each contrast's mean over the shared echoes.

    `signals` holds (echoes, voxels) for each contrast. The result is (contrasts, voxels) in the same unit,
    and NaN where an echo is unusable.
    """
    means = []
    for signal, acquisition in zip(signals, acquisitions, strict=True):
        rows = signal[np.array([_index_of(time, acquisition) for time in common_echo_times(acquisitions)])]
        means.append(np.where(((rows > 0) & (rows < np.inf)).all(0), rows.mean(0), np.nan))
    return np.array(means)


def _index_of(time: float, acquisition: Acquisition) -> int | None:
    """Echo times within 0.05 ms are the same: sidecars round them differently."""
    distances = np.abs(np.array(acquisition.echo_times) - time)
    return int(distances.argmin()) if distances.min() <= 5e-5 else None


def compute_maps(
    signals: Signals,
    acquisitions: Sequence[Acquisition],
    transmit: Sequence[TransmitRatio],
    model: SignalModel,
    mt_transmit: Array | None = None,
) -> dict[str, Map]:
    """Return the maps that the contrasts allow, by their BIDS suffix, each as (voxels,).

    R2* and R1 are in 1/s, M0 is in the signals' unit, and MTsat and MTR are in percent. `transmit` holds one
    ratio for all contrasts, or one for each, as a number or as (voxels,). `mt_transmit` is the MT pulse's,
    if that differs. Averaged echoes are freed of their decay by Tabelow 2019, equation A.4.
    """
    count = signals.levels.shape[1]

    def compute(chunk: slice) -> dict[str, Map]:
        fields = [f[chunk] if isinstance(f, np.ndarray) else f for f in transmit]
        pulse = None if mt_transmit is None else mt_transmit[chunk]
        with np.errstate(all="ignore"):
            return _compute_chunk(signals, chunk, acquisitions, fields, model, pulse)

    maps = {name: m.apply(lambda a: np.empty(count, a.dtype)) for name, m in compute(slice(0, 1)).items()}

    def fill(chunk: slice) -> None:
        for name, result in compute(chunk).items():
            for part, values in vars(result).items():
                if values is not None:
                    getattr(maps[name], part)[chunk] = values

    in_parallel(fill, slices(count, 4 * CHUNK))
    return maps


def has_solution(maps: dict[str, Map]) -> Array:
    """Mark the (voxels,) in which every map is finite, and R1 and the amplitude are positive.

    Negative R2* and MTsat stay: they are noise around small values, and dropping them would bias means.
    """
    valid = np.all([np.isfinite(m.value) for m in maps.values()], axis=0)
    for name in {"R1map", "M0map"} & set(maps):
        valid &= maps[name].value > 0
    return valid


def _compute_chunk(
    signals: Signals,
    chunk: slice,
    acquisitions: Sequence[Acquisition],
    fields: list[TransmitRatio],
    model: SignalModel,
    mt_transmit: Array | None,
) -> dict[str, Map]:
    levels = signals.levels[:, chunk]
    fit = None if signals.fit is None else signals.fit.select(chunk)
    estimates = estimate_parameters(levels, acquisitions, fields, model, mt_transmit)
    maps = {}
    if signals.r2star is not None:
        rate = signals.r2star[chunk]
        maps["R2starmap"] = Map(rate)
        if fit is not None:
            maps["R2starmap"] = Map(rate, None, *standard_error(np.zeros_like(levels), 1.0, fit))
        if signals.averaged_times and "M0map" in estimates:
            times = np.array(signals.averaged_times, levels.dtype)[:, None]
            decay = np.exp(-rate * times).mean(0)
            estimates["M0map"] = Estimate(
                estimates["M0map"].value / decay, estimates["M0map"].gradient / decay
            )
    for name, estimate in estimates.items():
        maps[name] = Map(estimate.value)
        if fit is not None:
            errors = standard_error(estimate.gradient, 0.0, fit)
            maps[name] = Map(estimate.value, published_error(estimate.gradient, fit), *errors)
    pair = mtr_pair(acquisitions)
    if pair:
        maps["MTRmap"] = Map(100 * (1 - levels[pair[1]] / levels[pair[0]]))
    return maps


def map_snr(name: str, m: Map) -> Array:
    """Return the model-based SNR of a map as (voxels,): Mohammadi 2022, equation 6, with its floors.

    The floor of an uncalibrated amplitude's error is that of a PD of 69%, so that no scale matters.
    """
    assert m.error is not None
    floor = {"PDmap": 1e-2}.get(name, 1e-4)
    if name == "M0map":
        floor = 1e-2 / 69 * float(np.median(m.value[m.value > 0][:: 1 + len(m.value) // 10_000]))
    return model_snr(m.value, m.error, floor)


def published_error(gradient: Array, fit: DecayFit) -> Array:
    """A parameter's error (voxels,) in its own unit: Mohammadi 2022, equations 4 and 5.

    Each contrast's root-mean-square residual is propagated as if it were the noise of its intercept.
    `gradient` is the parameter's derivative by each ln S0, as (contrasts, voxels).
    """
    return np.sqrt(np.sum((gradient * fit.rmse / fit.intercepts) ** 2, axis=0, where=gradient != 0))


def standard_error(gradient: Array, rate_gradient: Array | float, fit: DecayFit) -> tuple[Array, Array]:
    """A parameter's standard error in its own unit, and its Satterthwaite degrees of freedom; both (voxels,).

    `gradient` (contrasts, voxels) is by each ln S0 and `rate_gradient` by R2*, each with the others held.
    """
    by_rate = rate_gradient + (gradient * fit.mean_time).sum(0)
    direct = np.where(
        gradient != 0, gradient * (gradient * fit.mean_variance + 2 * by_rate * fit.covariance), 0
    )
    shares = direct + by_rate**2 * fit.rate_variance
    variance = shares.sum(0)
    dof = 1 / ((shares / variance) ** 2 / fit.dof).sum(0)
    return np.sqrt(variance), np.where(variance == 0, fit.dof.sum(0), dof)


def model_snr(value: Array, error: Array, floor: Array | float) -> Array:
    """`value` over `error`, in their shape, and 0 where the error is under `floor`.

    This is Mohammadi 2022, equation 6.
    """
    return np.divide(value, error, out=np.zeros_like(value), where=error >= floor)


def raw_snr(first: Array, second: Array) -> float:
    """The SNR of an image in a region, from two (voxels,) repeats of it: Mohammadi 2022, equation 1."""
    with np.errstate(divide="ignore"):
        return float(np.mean(first + second) / (np.sqrt(2) * np.std(first - second)))
