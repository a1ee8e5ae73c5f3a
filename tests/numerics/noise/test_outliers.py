"""The robust fit, on echoes that are written out here."""

import numpy as np
import pytest
from scipy import optimize

import bids_hmri
from bids_hmri.numerics.physics.decay import fit_decay

SHAPE = (24, 40, 12)
PLAIN, ROBUST = (bids_hmri.load_settings(values={"decay.fit": fit}) for fit in ("wls", "robust"))
GHOST = np.s_[:10]


def contrasts(rng, hit=(), snr=45, offsets=0.0):
    made = []
    for angle, level, count, mt in ((6, 1.0, 8, False), (21, 1.1, 8, False), (6, 0.65, 6, True)):
        times = 0.0023 * np.arange(1, count + 1)
        decay = level * np.exp(-21 * times) * (1 + offsets * (np.arange(count) == 0))
        echoes = decay[:, None, None, None] * np.ones(SHAPE)
        for echo in hit:
            echoes[echo][GHOST] *= 1 + 0.3 * np.sin(np.arange(SHAPE[1]) / 3)[:, None]
        made.append(
            bids_hmri.Contrast(echoes + rng.standard_normal(echoes.shape) / snr, angle, 0.025, times, mt)
        )
    return made


@pytest.mark.parametrize("hit", [(-1, -2), (-1, -3), (0,)])
def test_a_ghost_is_rejected_even_in_the_last_two_echoes(rng, hit):
    scans = contrasts(rng, hit)
    plain, robust = (bids_hmri.fit_maps(scans, settings=settings) for settings in (PLAIN, None))
    inside, outside = (
        np.linalg.norm(robust["R2starmap"][part] - 21) / np.linalg.norm(plain["R2starmap"][part] - 21)
        for part in (GHOST, np.s_[16:])
    )
    assert inside < 0.3
    assert outside < 1.03
    scores = (robust["R2starmap"] - 21) / robust["R2starmap_stderr"]
    assert np.mean(np.abs(scores[GHOST]) < 2.2) > 0.9


def test_a_ghost_is_rejected_where_the_noise_is_higher_too(rng):
    scans = contrasts(rng, (-1, -2), snr=np.where(np.arange(SHAPE[0]) < 12, 40, 120)[:, None, None])
    plain, robust = (bids_hmri.fit_maps(scans, settings=s)["R2starmap"][GHOST] - 21 for s in (PLAIN, None))
    assert np.linalg.norm(robust) < 0.3 * np.linalg.norm(plain)


def test_what_all_tissue_shares_is_no_artefact(rng):
    scans = contrasts(rng, snr=400, offsets=0.04)
    alone = bids_hmri.load_settings(values={"decay.correct_echoes": False})
    plain, robust = (bids_hmri.fit_maps(scans, settings=settings)["R2starmap"] for settings in (PLAIN, alone))
    np.testing.assert_allclose(robust, plain, atol=0.01)


def test_a_bowed_decay_in_a_long_train_is_no_artefact(rng):
    times = 0.004 + 0.008 * np.arange(6)
    gradients = np.linspace(0, 12, SHAPE[0])[:, None, None] * np.ones(SHAPE)  # Hz across a voxel
    echoes = np.array([np.exp(-21 * time) * np.sinc(gradients * time) for time in times])
    scans = [bids_hmri.Contrast(echoes + rng.standard_normal(echoes.shape) / 50, 15, 0.05, times)]
    plain, robust = (bids_hmri.fit_maps(scans, settings=settings)["R2starmap"] for settings in (PLAIN, None))
    np.testing.assert_array_equal(robust, plain)


def test_weights_enter_as_in_scipys_weighted_fit(rng):
    times, trust = 0.003 * np.arange(1, 8), rng.uniform(0.05, 1, 7)
    signal = 100 * np.exp(-30 * times) + rng.standard_normal(7)
    fit = fit_decay([signal[:, None]], [times], "nlls", trust=[trust[:, None]])
    expected = optimize.curve_fit(lambda t, s, r: s * np.exp(-r * t), times, signal, (100, 30), trust**-0.5)[
        0
    ]
    np.testing.assert_allclose([fit.intercepts[0, 0], fit.r2star[0]], expected, rtol=1e-6)


def test_a_list_of_voxels_has_no_neighbours():
    train = bids_hmri.Contrast(np.ones((6, 50)), 6, 0.025, 0.002 * np.arange(1, 7))
    with pytest.raises(bids_hmri.HmriError, match="2D or 3D"):
        bids_hmri.fit_maps([train], settings=ROBUST)
