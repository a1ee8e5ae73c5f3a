"""Marchenko-Pastur PCA denoises over echoes and contrasts (Veraart 2016), in overlapping cubes."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import kernel
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.numerics.noise.model import voxel_numbers


def denoise(signals: Sequence[Array], mask: Array, variances: Array, width: int = 6) -> list[Array]:
    """Denoise aligned (echoes, voxels) `signals`, real or complex, that fill an (x, y, z) `mask`.

    Resampling and receive correction leave each contrast with a noise level of its own, where the law
    assumes one. So each cube is first whitened by its mean of the residual `variances` (contrasts, voxels).
    """
    owner = np.repeat(np.arange(len(signals)), [len(s) for s in signals])
    usable = np.asarray(np.isfinite(variances).all(0))
    for signal in signals:
        usable &= (np.isfinite(signal) & (signal != 0)).all(0)
    numbers = voxel_numbers(mask, usable)
    samples = np.ascontiguousarray(np.concatenate(signals).T)
    total, weight = np.zeros_like(samples), np.zeros(len(samples), np.float32)

    shape = np.minimum(width, mask.shape)
    stride = max(2, 2 * width // 3)
    starts = [sorted({*range(0, n - w, stride), n - w}) for n, w in zip(mask.shape, shape, strict=True)]
    cubes = np.lib.stride_tricks.sliding_window_view(numbers, tuple(shape))

    def denoise_slab(x: int) -> None:
        members = cubes[x][np.ix_(starts[1], starts[2])].reshape(-1, int(shape.prod()))
        members = members[(members >= 0).sum(1) > len(owner) + 1]
        for chunk in slices(len(members), 128):
            cleaned, rank = _project(samples, members[chunk], variances, owner)
            _accumulate(total, weight, members[chunk], cleaned, (1 / (1 + rank)).astype(np.float32))

    for phase in range(4):  # slabs four apart never overlap, so their threads never write to one voxel
        in_parallel(denoise_slab, starts[0][phase::4])
    covered = weight > 0
    np.divide(total, weight[:, None], out=samples, where=covered[:, None])
    return [np.ascontiguousarray(samples[:, owner == c].T) for c in range(len(signals))]


def _signal_rank(eigenvalues: Array, observations: Array) -> Array:
    """How many of each row's ascending `eigenvalues` lie beyond the Marchenko-Pastur bulk."""
    size = eigenvalues.shape[1]
    in_bulk = np.arange(1, size + 1)
    ratio = in_bulk / np.maximum(observations[:, None] - (size - in_bulk), 1)
    mean = np.cumsum(eigenvalues, axis=1) / in_bulk
    fits = eigenvalues - eigenvalues[:, :1] <= 4 * np.sqrt(ratio) * mean
    return np.argmax(fits[:, ::-1], axis=1)


def _project(samples: Array, members: Array, variances: Array, owner: Array) -> tuple[Array, Array]:
    inside = (members >= 0).astype(np.float32)[..., None]
    count = inside.sum(1, keepdims=True)
    safe = np.where(members >= 0, members, members.max(1, keepdims=True))
    data = samples[safe]
    mean = inside.transpose(0, 2, 1) @ data / count
    level = np.sqrt(variances[:, safe].mean(-1)).T[:, None, owner]
    level = np.maximum(level, 1e-6 * np.abs(mean).max(-1, keepdims=True)).astype(np.float32)
    data -= mean
    data *= inside
    data /= level
    values, vectors = np.linalg.eigh(data.conj().transpose(0, 2, 1) @ data)
    rank = _signal_rank(values, count[:, 0, 0] - 1)
    kept = vectors * (np.arange(len(owner))[::-1] < rank[:, None])[:, None, :]
    return data @ (kept @ kept.conj().transpose(0, 2, 1) * level) + mean, rank


@kernel
def _accumulate(total: Array, weight: Array, members: Array, values: Array, cube_weights: Array) -> None:
    for cube in range(members.shape[0]):
        for place in range(members.shape[1]):
            voxel = members[cube, place]
            if voxel >= 0:
                weight[voxel] += cube_weights[cube]
                for channel in range(total.shape[1]):
                    total[voxel, channel] += cube_weights[cube] * values[cube, place, channel]
