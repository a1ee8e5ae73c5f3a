"""The joint decay fit (ESTATICS) finds one R2* for all contrasts, and one intercept for each.

Signals are one (echoes, voxels) array per contrast. The normal matrix is an arrow matrix, so centring each
contrast's echo times on their weighted mean solves it in closed form.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import lean_kernel
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.numerics.physics.rician import bessel_ratio

CHUNK = 8192  # voxels whose temporaries stay in the processor's cache
_MAX_ITERATIONS = 50


@dataclass(frozen=True)
class DecayFit:
    """Arrays are (contrasts, voxels) unless stated; NaN marks voxels without a solution.

    The sampling covariance is kept as each contrast's share, because each has a noise variance and degrees
    of freedom of its own. With m the weighted mean of a contrast's log signal, ln S0 = m + R2*·mean_time.
    """

    r2star: Array  # (voxels,)
    intercepts: Array
    rmse: Array
    mean_time: Array
    mean_variance: Array  # of m
    covariance: Array  # of m and R2*
    rate_variance: Array  # share in the variance of R2*
    dof: Array

    def select(self, voxels: slice | Array) -> "DecayFit":
        """Return the `voxels` of a slice, which gives a view, or of (n,) indices or a (voxels,) mask."""
        return DecayFit(*(getattr(self, field.name)[..., voxels] for field in fields(self)))

    def updated(self, voxels: Array, other: "DecayFit") -> "DecayFit":
        """Put an `other` fit at the (n,) indices `voxels`. The result takes over this fit's memory."""
        parts = [getattr(self, field.name) for field in fields(self)]
        parts = [p if p.flags.writeable else np.zeros(p.shape, p.dtype) for p in parts]  # a covariance of 0
        for part, field in zip(parts, fields(self), strict=True):
            part[..., voxels] = getattr(other, field.name)
        return DecayFit(*parts)

    def predict(self, contrast: int, echo_times: Sequence[float]) -> Array:
        """Return a contrast's fitted (echoes, voxels) signal at `echo_times` in seconds."""
        with np.errstate(all="ignore"):
            fitted = -np.array(echo_times, self.r2star.dtype)[:, None] * self.r2star
            return np.multiply(np.exp(fitted, out=fitted), self.intercepts[contrast], out=fitted)


@dataclass
class _Line:
    """A weighted regression on echo time, with a common slope."""

    rate: Array
    means: list[Array]
    mean_times: list[Array]
    totals: list[Array]
    spreads: list[Array]

    def predict(self, times: Sequence[Array]) -> list[Array]:
        return [m - self.rate * (t - c) for m, c, t in zip(self.means, self.mean_times, times, strict=True)]


def fit_decay(
    signals: Sequence[Array],
    echo_times: Sequence[Sequence[float]],
    method: str = "wls",
    passes: int = 1,
    noise: Array | None = None,
    trust: Sequence[Array] | None = None,
    kept: Sequence[Array] | None = None,
) -> DecayFit:
    """Fit S_c(TE) = S0_c·exp(−R2*·TE).

    This is Tabelow 2019, equation A.10; in logarithms, Mohammadi 2022, equation 3. `signals` are one (echoes,
    voxels) array for each contrast, in any unit, and `echo_times` are in seconds. `method` is `ols`, `wls`
    (with `passes` of reweighting), `nlls` or `rician`. The last needs the `noise`: each channel's standard
    deviation, as (contrasts, voxels). `trust` weights each sample from 0 to 1, in the shapes of `signals`.
    `kept`, in those shapes too, is what the signals have been divided by, and their noise with them.
    """
    count, dtype = signals[0].shape[1], signals[0].dtype
    times = [np.asarray(t, dtype)[:, None] for t in echo_times]
    fit = DecayFit(np.empty(count, dtype), *(np.empty((len(signals), count), dtype) for _ in range(7)))
    if _has_exact_weights(method, trust):  # then it is 0, and needs no memory
        fit = replace(fit, covariance=np.broadcast_to(dtype.type(0), fit.covariance.shape))

    def fit_chunk(chunk: slice) -> None:
        echoes = [s[:, chunk] for s in signals]
        sigma = None if noise is None else noise[:, chunk]
        shares = [t[:, chunk].astype(dtype) for t in trust] if trust else None
        gains = [k[:, chunk].astype(dtype) for k in kept] if kept else None
        with np.errstate(all="ignore"):
            _fit_chunk(echoes, times, method, passes, sigma, shares, gains, fit.select(chunk))

    in_parallel(fit_chunk, slices(count, 2 * CHUNK))
    return fit


def refit_decay(
    fit: DecayFit,
    signals: Sequence[Array],
    echo_times: Sequence[Sequence[float]],
    trust: Sequence[Array] | None,
) -> tuple[Array, Array]:
    """Return R2* and the intercepts one Gauss-Newton step from `fit`, towards `signals` of either sign.

    They have the shapes and units of the fit's. `signals`, `echo_times` and `trust` are as in `fit_decay`.
    """
    times = [np.asarray(t, fit.r2star.dtype)[:, None] for t in echo_times]
    fitted = [fit.predict(c, t) for c, t in enumerate(echo_times)]
    peak = np.fmax.reduce(fit.intercepts)
    with np.errstate(all="ignore"):
        misfits = [s / f - 1 for s, f in zip(signals, fitted, strict=True)]
        weights = [np.where(np.isfinite(m), (f / peak) ** 2, 0) for m, f in zip(misfits, fitted, strict=True)]
        weights = weights if trust is None else [w * t for w, t in zip(weights, trust, strict=True)]
        step = _regress([np.nan_to_num(m.clip(-3, 3)) for m in misfits], weights, times)
        logs = np.array(step.means) + step.rate * np.array(step.mean_times)
        return fit.r2star + step.rate, fit.intercepts * np.exp(logs)


def single_contrast_r2star(signal: Array, echo_times: Sequence[float]) -> Array:
    """Return the (voxels,) `ols` R2* in 1/s of an (echoes, voxels) `signal`; NaN where an echo is unusable.

    Its SD over white matter is the motion degradation index of Corbin 2023. `echo_times` are in seconds.
    """
    times = np.asarray(echo_times) - np.mean(echo_times)
    with np.errstate(all="ignore"):
        logs = np.log(signal / signal[0])
        rate = (-times / np.sum(times**2)).astype(signal.dtype) @ logs
    return np.where(np.isfinite(rate) & (signal[0] > 0), rate, np.nan)


def _fit_chunk(
    signals: list[Array],
    times: list[Array],
    method: str,
    passes: int,
    noise: Array | None,
    trust: list[Array] | None,
    kept: list[Array] | None,
    out: DecayFit,
) -> None:
    usable = [(s > 0) & (s < np.inf) for s in signals]
    # Dividing by the voxel's own peak makes the fit blind to the scale of the images.
    peak = np.max([_or(s, ok, 0).max(0) for s, ok in zip(signals, usable, strict=True)], axis=0)
    scaled = [_or(s / peak, ok, 1) for s, ok in zip(signals, usable, strict=True)]
    logs = [np.log(s) for s in scaled]
    present = [ok.astype(peak.dtype) for ok in usable]
    if trust is not None:
        present = [p * share for p, share in zip(present, trust, strict=True)]

    precise = present if kept is None else [p * k * k for p, k in zip(present, kept, strict=True)]
    weights = precise
    line = _regress(logs, weights, times)
    for _ in range(0 if method == "ols" else passes):
        weights = [p * np.exp(2 * y) for p, y in zip(precise, line.predict(times), strict=True)]
        line = _regress(logs, weights, times)
    if method in ("nlls", "rician"):
        sigma = noise / peak if method == "rician" and noise is not None else None
        line, weights = _gauss_newton(line, scaled, precise, times, sigma, kept)
    _summarise(line, scaled, present, weights, times, kept, out, _has_exact_weights(method, trust))
    out.intercepts[:] *= peak
    out.rmse[:] *= peak


def _has_exact_weights(method: str, trust: Sequence[Array] | None) -> bool:
    """Whether they are the inverse variances, under which a line's mean and slope are independent."""
    return method != "ols" and trust is None


def _or(values: Array, usable: Array, instead: float) -> Array:
    return values if usable.all() else np.where(usable, values, instead)


def _regress(values: Sequence[Array], weights: Sequence[Array], times: Sequence[Array]) -> _Line:
    line = _Line(np.zeros_like(values[0][0]), [], [], [], [])
    for value, weight, time in zip(values, weights, times, strict=True):
        total, mean_time, mean, spread, slope = np.zeros((5, value.shape[1]), value.dtype)
        _line_sums(*_alike(value, weight, time), total, mean_time, mean, spread, slope)
        line.rate -= slope
        line.means.append(mean)
        line.mean_times.append(mean_time)
        line.totals.append(total)
        line.spreads.append(spread)
    line.rate /= sum(line.spreads)
    return line


def _gauss_newton(
    line: _Line,
    signals: list[Array],
    present: list[Array],
    times: list[Array],
    noise: Array | None,
    kept: list[Array] | None,
) -> tuple[_Line, list[Array]]:
    """Least squares on the signal. With `noise`, each step is one of EM for the Rician likelihood."""
    tolerance = 1e-4 if signals[0].dtype == np.float32 else 1e-10
    logs = line.predict(times)

    def step(voxels: Array | slice) -> tuple[_Line, list[Array]]:
        current = [y[:, voxels] for y in logs]
        fitted, targets = [np.exp(y) for y in current], [s[:, voxels] for s in signals]
        weights = [p[:, voxels] * f * f for p, f in zip(present, fitted, strict=True)]
        if noise is not None:
            sigma = noise[:, voxels]
            own = sigma if kept is None else [n / k[:, voxels] for n, k in zip(sigma, kept, strict=True)]
            targets = [s * bessel_ratio(s * f / n**2) for s, f, n in zip(targets, fitted, own, strict=True)]
            weights = [w * (sigma.mean(0) / n) ** 2 for w, n in zip(weights, sigma, strict=True)]
        # Limiting the working residual keeps voxels of pure noise from running away.
        working = [y + np.minimum(s / f - 1, 3) for y, s, f in zip(current, targets, fitted, strict=True)]
        return _regress(working, weights, times), weights

    moving = np.arange(len(line.rate))
    for _ in range(_MAX_ITERATIONS):
        change = np.zeros(len(moving))
        for y, new in zip(logs, step(moving)[0].predict(times), strict=True):
            change = np.maximum(change, np.abs(new - y[:, moving]).max(0))
            y[:, moving] = new
        moving = moving[change > tolerance]
        if not len(moving):
            break
    return step(slice(None))


def _summarise(
    line: _Line,
    signals: list[Array],
    present: list[Array],
    weights: list[Array],
    times: list[Array],
    kept: list[Array] | None,
    out: DecayFit,
    exact_weights: bool,
) -> None:
    """Fill `out` with the estimates, the residuals and the sandwich covariance."""
    counts = np.array([p.sum(0) for p in present])
    solvable = (counts.max(0) >= 2) & np.isfinite(line.rate)
    spread = sum(line.spreads)
    squares = np.empty_like(counts)
    for c, log_fitted in enumerate(line.predict(times)):
        fitted = np.exp(log_fitted)
        residual = signals[c] - fitted
        if kept is not None:  # back to the scale on which all echoes have the same noise
            residual, fitted = residual * kept[c], fitted * kept[c]
        total, influence = line.totals[c], weights[c] / fitted  # the log signal's noise is sigma / signal
        sums = np.zeros((4, residual.shape[1]), residual.dtype)
        _error_sums(*_alike(residual, present[c], influence, times[c], line.mean_times[c]), *sums)
        squares[c], level, mixed, rate = sums
        out.mean_variance[c] = level / total**2
        if not exact_weights:
            out.covariance[c] = -mixed / (total * spread)
        out.rate_variance[c] = np.where(total > 0, rate / spread**2, 0)
        out.dof[c] = np.maximum(counts[c] - 1 - line.spreads[c] / spread, 0)
        out.mean_time[c] = line.mean_times[c]
        intercept = np.exp(line.means[c] + line.rate * line.mean_times[c])
        out.intercepts[c] = np.where(solvable & (total > 0), intercept, np.nan)
    out.r2star[:] = np.where(solvable, line.rate, np.nan)

    # A contrast with one echo has no residual of its own; zero would be a falsely small error.
    has_residuals = out.dof > 0.25
    pooled_dof = np.where(out.dof.sum(0) > 0.25, out.dof.sum(0), np.nan)
    variance = np.where(has_residuals, squares / out.dof, squares.sum(0) / pooled_dof)
    out.rmse[:] = np.sqrt(np.where(has_residuals, squares / counts, variance))
    out.dof[:] = np.where(has_residuals, out.dof, pooled_dof)
    out.mean_variance[:] *= variance
    out.rate_variance[:] *= variance
    if not exact_weights:
        out.covariance[:] *= variance


def _alike(*arrays: Array) -> list[Array]:
    """One compiled version then serves. Arrays are (echoes, voxels) or (voxels,), and times (echoes, 1)."""
    return [np.ascontiguousarray(array, arrays[0].dtype) for array in arrays]


@lean_kernel
def _line_sums(
    values: Array,
    weights: Array,
    times: Array,
    total: Array,
    time: Array,
    mean: Array,
    spread: Array,
    slope: Array,
) -> None:
    """Add up the total weight, the mean time and value, and the centred sums of time² and of time·value."""
    for e in range(len(values)):
        now = times[e, 0]
        for v in range(len(total)):
            weight = weights[e, v]
            total[v] += weight
            time[v] += weight * now
            mean[v] += weight * values[e, v]
    for v in range(len(total)):
        if total[v] > 0:
            time[v], mean[v] = time[v] / total[v], mean[v] / total[v]
    for e in range(len(values)):
        now = times[e, 0]
        for v in range(len(total)):
            offset = now - time[v]
            lever = weights[e, v] * offset
            spread[v] += lever * offset
            slope[v] += lever * (values[e, v] - mean[v])


@lean_kernel
def _error_sums(
    residual: Array,
    present: Array,
    influence: Array,
    times: Array,
    mean_time: Array,
    squares: Array,
    level: Array,
    mixed: Array,
    rate: Array,
) -> None:
    """Add up present·residual², and influence² times 1, the centred time, and its square."""
    for e in range(len(residual)):
        now = times[e, 0]
        for v in range(len(squares)):
            squares[v] += present[e, v] * residual[e, v] * residual[e, v]
        for v in range(len(squares)):
            own = influence[e, v]
            lever = own * (now - mean_time[v])
            level[v] += own * own
            mixed[v] += own * lever
            rate[v] += lever * lever
