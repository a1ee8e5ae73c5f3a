"""What many voxels of a train share: a noise floor, a gain of the even echoes, and correlated noise."""

import numpy as np
import pytest
from scipy import stats

import bids_hmri
from bids_hmri.numerics.noise.floor import measure_floor

SHAPE = (36, 36, 24)
WAVE = np.sin(np.arange(SHAPE[0]) / 8)[:, None, None]
PLAIN = bids_hmri.load_settings(values={"decay.fit": "wls"})


def contrasts(rng, gain=0.0, rho=0.0, counts=(8, 8, 6), bow=0.0):
    made = []
    for angle, level, count, mt in zip(
        (6, 21, 6), (1.0, 1.1, 0.65), counts, (False, False, True), strict=True
    ):
        order = np.arange(count)
        times = 0.0023 * (order + 1)
        noise = rng.multivariate_normal(0 * times, rho ** np.abs(order - order[:, None]), SHAPE) / 45
        signal = level * np.exp(-21 * times + bow * times**2) * (1 + np.multiply.outer(gain, order % 2))
        made.append(bids_hmri.Contrast(np.moveaxis(signal + noise, -1, 0), angle, 0.025, times, mt))
    return made


@pytest.mark.parametrize("gain", [0.05, -0.02, 0.05 * WAVE], ids=["brighter", "darker", "waving"])
@pytest.mark.parametrize("counts", [(8, 8, 6), (6, 6, 2)])
def test_a_gain_of_the_even_echoes_is_removed(rng, gain, counts):
    scans = contrasts(rng, gain, counts=counts)
    plain, corrected = (
        np.abs(bids_hmri.fit_maps(scans, settings=settings)["R2starmap"].reshape(4, -1).mean(1) - 21).max()
        for settings in (PLAIN, None)
    )
    assert corrected < 0.15 < 0.4 < plain


def test_a_bowed_decay_is_no_gain_and_no_shared_noise(rng):
    scans = contrasts(rng, bow=300)
    plain, default = (bids_hmri.fit_maps(scans, settings=settings) for settings in (PLAIN, None))
    for name in ("R2starmap", "R2starmap_stderr"):
        np.testing.assert_array_equal(default[name], plain[name])


@pytest.mark.parametrize("rho", [0, 0.1, 0.3])
def test_intervals_allow_for_noise_that_echoes_share(rng, rho):
    scans = contrasts(rng, rho=rho)

    def coverage(settings, name):
        maps = bids_hmri.fit_maps(scans, settings=settings)
        width = stats.t.ppf(0.975, maps[f"{name}_dof"]) * maps[f"{name}_stderr"]
        return np.mean(np.abs(maps[name] - np.median(maps[name])) < width)

    for name in ("R1map", "R2starmap", "M0map", "MTsat"):
        assert 0.94 < coverage(None, name) < 0.96, name
    assert (coverage(PLAIN, "R1map") < 0.94) == (rho > 0)


def magnitudes(rng, channels, sigma=3.0):
    """Three images of a cube of tissue amid air."""
    signal = np.zeros((3, *SHAPE))
    signal[:, 6:24, 6:24, 6:18] = np.array([100, 80, 60])[:, None, None, None]
    return signal, sigma * np.sqrt(rng.noncentral_chisquare(2 * channels, (signal / sigma) ** 2))


@pytest.mark.parametrize("channels", [1, 4, 32])
def test_the_air_shows_the_channels_of_a_sum_of_squares(rng, channels):
    signal, images = magnitudes(rng, channels)
    floor = measure_floor(images)
    assert (floor.channels, floor.sigma, floor.offset) == pytest.approx((channels, 3, 0), rel=0.06)
    assert floor.is_raised == (channels > 1)
    assert np.log(floor.removed_from(images) / 60)[signal == 60].mean() == pytest.approx(0, abs=0.003)


def test_the_air_shows_a_constant_offset(rng):
    floor = measure_floor(magnitudes(rng, 1)[1] + 20)
    assert (floor.channels, floor.sigma, floor.offset) == pytest.approx((1, 3, 20), rel=0.03)


def test_neither_a_mask_nor_dim_tissue_passes_for_air(rng):
    signal, images = magnitudes(rng, 1)
    assert measure_floor(images * (signal > 0)) is None
    dim = signal + np.array([20, 16, 12])[:, None, None, None]
    assert measure_floor(dim + rng.standard_normal(dim.shape)) is None
