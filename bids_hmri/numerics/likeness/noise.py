"""No two scans share their noise, and no two echoes their thermal noise."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.core.arrays import Array

_PLANES = 6  # pairs of slices
_FEWEST_SAMPLES = 500
_DARK = 0.5  # of the brighter voxels' level
_ROUGH = 0.1  # of the air's level; 32 channels, summed in squares, still leave 0.12
_ERRORS = 2  # standard errors of a correlation


def shared_signs(images: Sequence[Array]) -> Array:
    """Return the (images, images) correlation of the finest detail of (x, y, z) `images` of one shape.

    It is the lesser of that in the air and that in the object, so it is 1 only for a copy, on any scale.
    Without noisy air it is 1 for equal images, and else 0.
    """
    found = np.zeros((len(images), len(images)))
    if min(images[0].shape[1:]) < 2:
        return found
    planes = np.unique(np.linspace(0, len(images[0]) - 1, _PLANES + 2).astype(int))
    stack = np.nan_to_num(np.array([image[planes] for image in images], np.float32), posinf=0, neginf=0)
    details = np.diff(np.diff(stack, axis=2), axis=3).reshape(len(images), -1)
    levels = (stack[:, :, 1:, 1:] + stack[:, :, :-1, :-1]).reshape(len(images), -1).mean(0)
    present = (details != 0).any(0)
    if present.sum() < 4 * _FEWEST_SAMPLES:
        return found
    low, high = np.percentile(levels[present], [25, 75])
    air, head = present & (levels <= low), present & (levels >= high)
    if low > _DARK * high or np.median(np.abs(details[:, air])) < _ROUGH * np.median(levels[air]) / 2:
        return np.array([(details == own).all(1) for own in details], float)

    def correlation(signs: Array) -> Array:
        return signs @ signs.T / np.maximum(np.abs(signs) @ np.abs(signs).T, _FEWEST_SAMPLES / 2)

    return np.minimum(*(correlation(np.sign(details[:, part])) for part in (air, head)))


def ghost_shares(cubes: Array) -> Array:
    """Return the (2, echoes) least and most share of ghosts in the power of (echoes, cubes, samples) of air.

    Ghosts can fill the air as evenly as noise does. But neighbouring echoes have the same ones, so their
    powers correlate by the square of that share.
    """
    if len(cubes) < 2 or not cubes.size:
        return np.zeros((2, len(cubes)))
    power = (cubes / cubes.mean(-1, keepdims=True)) ** 2
    power = (power - power.mean(-1, keepdims=True)).reshape(len(cubes), -1)
    power /= np.linalg.norm(power, axis=1, keepdims=True) + 1e-30
    pairs = np.einsum("es,es->e", power[1:], power[:-1])
    each = np.maximum(np.r_[pairs[0], pairs], np.r_[pairs, pairs[-1]])
    return np.sqrt(np.clip(each + np.array([[-_ERRORS], [_ERRORS]]) / np.sqrt(power.shape[1]), 0, 0.98))
