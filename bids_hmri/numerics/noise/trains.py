"""A decay fit is packed into a few images that are linear in the signal, and whose noises are independent.

Each contrast gives its level at the middle of its echo train. R2* gives one more image, the slope: its
departure from the head's typical rate, times the signal. Tissues mix linearly in these images, and their
noise does not depend on the tissue, as that of the maps does. Where the signal is weak, phase serves to
remove the noise floor of the magnitudes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.numerics.noise.outliers import Neighbourhoods
from bids_hmri.numerics.physics.decay import CHUNK, DecayFit

_WEAK, _STRONG = 2.0, 3.0  # SNRs; above the second, the logarithm of a magnitude has no bias to speak of
_MOST_FLOOR = 2.5  # over the measured variance, which resampling lowers while the floor stays


@dataclass(frozen=True)
class Train:
    """One contrast's echoes, in a tissue with the typical `rate`."""

    times: tuple[float, ...]  # s
    rate: float  # 1/s
    averaged: int = 0  # if the contrast's level is a mean of echoes and no intercept, their number

    @cached_property
    def middle(self) -> float:
        return float(np.average(self.times, weights=np.exp(-2 * self.rate * np.array(self.times))))

    @cached_property
    def offsets(self) -> Array:
        return np.array(self.times) - self.middle

    @cached_property
    def decay(self) -> Array:
        return np.exp(-self.rate * self.offsets)

    @property
    def level_variance(self) -> float:
        """Over that of an echo."""
        return 1 / (self.averaged or float(self.decay @ self.decay))

    @cached_property
    def lever(self) -> float:
        """How strongly the echoes respond to R2*, for each unit of the level."""
        return float(np.linalg.norm(self.decay * self.offsets))

    def probe(self, residuals: Array) -> Array:
        """Return unit weights over three or more echoes that leave the noise of (echoes, voxels) `residuals`.

        Fat, flow, and shifts between odd and even echoes fill a few directions of real residuals. The very
        quietest direction would miss noise that neighbouring echoes share.
        """
        rest = np.linalg.svd([self.decay, self.decay * self.offsets])[2][2:]
        samples = rest @ residuals[:, np.isfinite(residuals).all(0)]
        samples = samples[:, samples.any(0)]
        samples /= np.linalg.norm(samples, axis=0)
        return (np.linalg.eigh(samples @ samples.T)[1][:, (len(rest) - 1) // 3] @ rest).astype(np.float32)


def packed(levels: Array, r2star: Array | None, trains: Sequence[Train]) -> Array:
    """Pack (contrasts, voxels) `levels` and a (voxels,) `r2star` in 1/s into (images, voxels)."""
    if r2star is None:
        return levels.astype(np.float32)
    with np.errstate(all="ignore"):
        middles = levels * np.exp(-r2star * _delays(trains))
        return np.vstack([middles, (r2star - np.float32(trains[0].rate)) * _response(middles, trains)])


def unpacked(images: Array, trains: Sequence[Train]) -> tuple[Array, Array | None]:
    """Return the (contrasts, voxels) levels and any (voxels,) R2* in 1/s of (images, voxels) `images`."""
    if len(images) == len(trains):
        return images, None
    with np.errstate(all="ignore"):
        r2star = np.float32(trains[0].rate) + images[-1] / _response(images[:-1], trains)
        return images[:-1] * np.exp(r2star * _delays(trains)), r2star


def noise_images(
    signals: Sequence[Array], fit: DecayFit | None, images: Array, trains: Sequence[Train]
) -> dict[int, Array]:
    """Return (voxels,) pure noise like that of each of the packed `images`, by its index.

    Only those come that the `fit`'s residuals can give. `signals` are (echoes, voxels) each.
    """
    long = [c for c, train in enumerate(trains) if len(train.times) >= 3]
    if fit is None or not long:
        return {}
    found = {n: np.zeros(images.shape[1], np.float32) for n in (*long, len(trains))}

    def residuals(c: int, voxels: slice) -> Array:
        measured = signals[c][:, voxels]
        with np.errstate(all="ignore"):
            return np.where(measured > 0, measured - fit.select(voxels).predict(c, trains[c].times), 0)

    sampled = slice(None, None, 1 + images.shape[1] // 50_000)
    probes = {c: trains[c].probe(residuals(c, sampled)) for c in long}

    def fill(chunk: slice) -> None:
        with np.errstate(all="ignore"):
            response = _response(images[long, chunk], [trains[c] for c in long])
            for c, probe in probes.items():
                noise = np.nan_to_num(probe @ residuals(c, chunk), posinf=0, neginf=0)
                found[c][chunk] = noise * np.sqrt(trains[c].level_variance)
                in_slope = noise * trains[c].lever * images[c, chunk] / response
                found[len(trains)][chunk] += np.nan_to_num(in_slope)

    in_parallel(fill, slices(images.shape[1], 4 * CHUNK))
    return found


def _delays(trains: Sequence[Train]) -> Array:
    """From the time of each contrast's level to that of its image."""
    return np.array([[0 if train.averaged else train.middle] for train in trains], np.float32)


def _response(middles: Array, trains: Sequence[Train]) -> Array:
    return np.hypot.reduce(middles * np.array([[train.lever] for train in trains], np.float32), initial=0)


def weakness(snr: Array, mask: Array) -> Array:
    """Grade the (voxels,) `snr` in an (x, y, z) `mask`: from 1 where the floor matters to 0 where not."""
    return ((_STRONG - Neighbourhoods(mask).mean(snr)) / (_STRONG - _WEAK)).clip(0, 1)


def without_floor(magnitude: Array, in_phase: Array, sigma: Array, around: Neighbourhoods) -> Array:
    """Remove the floor from an (echoes, voxels) `magnitude` with (voxels,) noise `sigma` in each channel.

    Noise across the signal only ever adds to its magnitude, and the part `in_phase` with the surroundings is
    free of it. But true detail of the phase lies across the signal too, and grows with the echo time. So each
    echo loses only as much of that part as the first echo has nearby.
    """
    with np.errstate(all="ignore"):
        across = np.nan_to_num((magnitude / sigma) ** 2 - (in_phase / sigma) ** 2, posinf=0, neginf=0)
        pooled = np.array([around.sum(echo) for echo in across])
        noise = np.minimum(pooled[0], _MOST_FLOOR * around.sum(np.ones_like(sigma)))
        share = np.nan_to_num(noise / pooled).clip(0, 1)[:, around.cells]
        return magnitude + np.nan_to_num(share * (in_phase - magnitude))
