"""The noise model and the shrinkage, on arrays whose noise is known."""

import numpy as np
import pytest
from scipy import fft, ndimage

from bids_hmri.core.parallel import use_threads
from bids_hmri.numerics.noise import shrinkage as likeness
from bids_hmri.numerics.noise.model import ImageNoise, least_anatomy, measure_noise, transform, voxel_numbers
from bids_hmri.numerics.noise.shrinkage import THRESHOLD, WIENER, attenuate, denoise_together
from bids_hmri.numerics.noise.trains import Train, packed, unpacked

SHAPE = (48, 48, 40)
NUMBERS = np.arange(np.prod(SHAPE), dtype=np.int32).reshape(SHAPE)


def zero_filled(rng):
    """Noise of unit variance, of which two thirds of the second axis's frequencies were measured."""
    measured = (np.abs(fft.fftfreq(SHAPE[1])) < 1 / 3)[:, None]
    noise = fft.ifft(fft.fft(rng.standard_normal(SHAPE), axis=1) * measured, axis=1).real
    return noise / noise.std()


def two_tissues(rng):
    return np.tanh(30 * ndimage.gaussian_filter(rng.standard_normal(SHAPE), 2.5) / 0.3)


def white(level=1.0, shape=SHAPE):
    return ImageNoise(np.full((1, 1, 1), level, np.float32), tuple(np.eye(min(8, n)) for n in shape))


@pytest.mark.parametrize("shape", [(4, 4, 4), (8, 8, 8), (8, 8, 3), (8, 1, 8)])
def test_the_transform_is_scipys(rng, shape):
    cubes = rng.standard_normal((5, 2, *shape)).astype(np.float32)
    ours = transform(cubes.reshape(5, 2, -1), shape)
    np.testing.assert_allclose(
        ours.reshape(cubes.shape), fft.dctn(cubes, axes=(2, 3, 4), norm="ortho"), atol=1e-5
    )
    np.testing.assert_allclose(transform(ours, shape, inverse=True).reshape(cubes.shape), cubes, atol=1e-5)


@pytest.mark.parametrize("threshold", [False, True])
def test_the_gains_equal_plain_numpy(rng, threshold):
    data, guide = np.float32(rng.standard_normal((2, 1, 5, 5)) @ rng.standard_normal((2, 6, 5, 64)))
    spectra, detail = np.float32(rng.uniform(0.2, 2, (5, 64))), np.float32(np.arange(64) > 3)
    axes = np.linalg.eigh(guide * detail @ guide.transpose(0, 2, 1))[1].transpose(0, 2, 1)
    power, noise = (axes @ guide) ** 2, axes**2 @ spectra
    gains = 1.0 * (power > THRESHOLD**2 * noise) if threshold else power / (power + WIENER * noise)
    gains[..., 0] = 1
    expected = axes.transpose(0, 2, 1) @ (gains * (axes @ data))
    left = attenuate(data, guide, spectra, detail, threshold)
    np.testing.assert_allclose(data, expected, atol=0.03)
    np.testing.assert_allclose(left, (gains**2 * noise).sum((1, 2)), rtol=2e-3)


def test_blending_equals_plain_numpy(rng):
    estimate, measured = np.float32(rng.standard_normal((2, 3, 5, 5, 5)))
    numbers, levels = np.arange(125, dtype=np.int32).reshape(5, 5, 5), np.full((3, 1, 1, 1), 0.8, np.float32)
    ours = likeness.blend_with_like(estimate.reshape(3, -1), measured.reshape(3, -1), levels, numbers)[:, 62]
    own, near = estimate[:, 2:3, 2:3, 2:3], np.s_[:, 1:4, 1:4, 1:4]
    distances = (((estimate[near] - own) / (0.8 * likeness.RANGE)) ** 2).sum(0)
    weights = np.exp(-distances - ((np.indices((3, 3, 3)) - 1) ** 2).sum(0) / 4)
    mixed = ((1 - likeness.MEASURED) * estimate + likeness.MEASURED * measured)[near]
    mean = (weights * mixed).sum((1, 2, 3)) / weights.sum()
    np.testing.assert_allclose(ours, (1 - likeness.SHARE) * own.ravel() + likeness.SHARE * mean, atol=1e-5)


def test_the_level_and_correlation_of_pure_noise_are_found(rng):
    level, unit = np.linspace(2, 4, SHAPE[0])[:, None, None], zero_filled(rng)
    noise = measure_noise(np.float32(level * unit).ravel(), NUMBERS, anatomy=False)
    np.testing.assert_allclose(noise.level.mean((1, 2))[2:-2], level.reshape(-1, 4).mean(1)[2:-2], rtol=0.06)
    power = (fft.dct(unit.reshape(48, 12, 4, 40), axis=2, norm="ortho") ** 2).mean((0, 1, 3))
    assert power[3] < 0.3
    np.testing.assert_allclose(noise.spectrum((4, 4, 4)).reshape(4, 4, 4).mean((0, 2)), power, atol=0.1)


def test_a_runaway_voxel_does_not_spoil_the_level(rng):
    values = rng.standard_normal(NUMBERS.size, np.float32)
    values[0] = 1e30
    np.testing.assert_allclose(measure_noise(values, NUMBERS, anatomy=False).level, 1, rtol=0.15)


def test_edges_that_images_share_are_not_taken_for_noise(rng):
    images = np.float32(
        [gain * two_tissues(np.random.default_rng(1)) + rng.standard_normal(SHAPE) for gain in (60, -40)]
    )
    noise = measure_noise(least_anatomy(images.reshape(2, -1), NUMBERS), NUMBERS, anatomy=True)
    assert np.median(noise.level) == pytest.approx(1, rel=0.1)
    assert np.median(measure_noise(images[0].ravel(), NUMBERS, anatomy=True).level) > 1.5


def test_correlated_noise_needs_its_own_spectrum(rng):
    clean = 5 * two_tissues(rng)
    noisy = np.float32(clean + zero_filled(rng)).reshape(1, -1)
    measured = measure_noise(np.float32(zero_filled(rng)).ravel(), NUMBERS, anatomy=False)
    errors = [
        np.std(denoise_together(noisy, NUMBERS, [noise]) - clean.ravel()) for noise in (measured, white())
    ]
    assert errors[0] < 0.97 * errors[1]
    assert errors[0] < 0.75


@pytest.mark.parametrize("shape", [(19, 13, 11), (21, 18, 1)])
def test_without_noise_nothing_changes_whatever_the_mask(rng, shape):
    mask = rng.random(shape) < 0.8
    images = rng.standard_normal((3, mask.sum())).astype(np.float32)
    images[1, ::7] = np.nan
    numbers = voxel_numbers(mask, np.isfinite(images).all(0))
    np.testing.assert_allclose(denoise_together(images, numbers, [white(1e-5, shape)] * 3), images, atol=1e-4)


def test_neither_the_scale_nor_the_threads_matter(rng):
    numbers, images = NUMBERS[:20, :20, :20].copy(), 10 + rng.standard_normal((2, NUMBERS.size), np.float32)
    results = []
    for scale, threads in ((1.0, 1), (2.0**-70, 2), (2.0**70, 1)):
        scaled = images * np.float32(scale)
        with use_threads(threads):
            results.append(
                denoise_together(scaled, numbers, [measure_noise(row, numbers, True) for row in scaled])
                / scale
            )
    assert results[0][:, numbers].std() < 0.15
    np.testing.assert_array_equal(results[1], results[0])
    np.testing.assert_array_equal(results[2], results[0])


def test_packed_images_have_the_stated_and_independent_noise(rng):
    trains = [Train(tuple(0.0023 * np.arange(1, n + 1)), 20.0) for n in (8, 6)]
    noise = rng.standard_normal((14, 20_000))
    design = np.zeros((14, 3))
    design[:8, 0], design[8:, 1], design[:, 2] = 1, 1, -np.concatenate([train.times for train in trains])
    clean = np.exp(design @ [np.log(200), np.log(120), 20])[:, None]
    *levels, rates = np.linalg.lstsq(clean * design, clean * np.log(clean + noise), rcond=None)[0]
    images = packed(np.exp(levels), rates, trains)
    np.testing.assert_allclose(images.var(1), [*(train.level_variance for train in trains), 1], rtol=0.04)
    np.testing.assert_allclose(np.corrcoef(images), np.eye(3), atol=0.03)
    np.testing.assert_allclose(np.vstack(unpacked(images, trains)), [*np.exp(levels), rates], rtol=1e-5)
