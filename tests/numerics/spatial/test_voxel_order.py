"""Voxels in the wrong order are found and put back exactly, whatever the image's size."""

import numpy as np
import pytest
from scipy import ndimage

from bids_hmri.numerics.likeness.lines import displaced_echoes, interleaved_slices


def blob(rng, shape):
    radius = np.linalg.norm((np.moveaxis(np.indices(shape), 0, -1) + 0.5) / shape - 0.5, axis=-1)
    return (radius < 0.45) * (1 + 3 * ndimage.gaussian_filter(rng.standard_normal(shape), 1.5)).clip(0.1)


def noisy(rng, image):
    return np.abs(image + 0.01 * rng.standard_normal(image.shape))


@pytest.mark.parametrize("shape", [(40, 45, 38), (41, 44, 39)])
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("step", "shift"), [(-1, 0), (-1, 1), (-1, -3), (1, 2), (1, -1)])
def test_a_displaced_echo(rng, shape, axis, step, shift):
    image = blob(rng, shape)
    echoes = [noisy(rng, 0.9**n * image) for n in range(4)]
    assert not displaced_echoes(echoes)
    for n in (0, 2):
        stored = np.roll(echoes[n].take(np.arange(shape[axis])[::step], axis), shift, axis)
        ((found, move),) = displaced_echoes([*echoes[:n], stored, *echoes[n + 1 :]]).items()
        assert found == n
        np.testing.assert_array_equal(move(stored), echoes[n])


@pytest.mark.parametrize("shape", [(40, 45, 38), (41, 44, 39)])
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("even_start", [0, 1])
def test_interleaved_slices(rng, shape, axis, even_start):
    start = 0 if shape[axis] % 2 else even_start  # as scanners do
    image = noisy(rng, blob(rng, shape))
    assert interleaved_slices(image) is None
    acquired = np.r_[start : shape[axis] : 2, 1 - start : shape[axis] : 2]
    for order in (acquired, np.argsort(acquired)):
        stored = image.take(order, axis)
        np.testing.assert_array_equal(interleaved_slices(stored)(stored), image)
