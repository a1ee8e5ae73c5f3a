"""Smoothed values in a folded cortex whose shares and values are known exactly."""

import numpy as np
import pytest
from scipy import ndimage

from bids_hmri.core.arrays import Volume
from bids_hmri.participant.normalise.spaces import TissueWeights

GREY, WHITE, FLUID = 0.68, 1.02, 0.25
SIZE, FINE = 48, 3
INNER = (slice(10, -10),) * 3


def cortex(thickness):
    """The shares of GM, WM and CSF in 1 mm voxels. The folds are those of a gyroid."""
    x, y, z = np.ogrid[tuple(slice(0, SIZE * FINE) for _ in range(3))]
    x, y, z = (2 * np.pi * axis / (32 * FINE) for axis in (x, y, z))
    white = np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x) > 0.2
    height = ndimage.distance_transform_edt(~white) / FINE
    labels = np.array([~white & (height <= thickness), white, height > thickness], np.float32)
    return labels.reshape(3, SIZE, FINE, SIZE, FINE, SIZE, FINE).mean((2, 4, 6))


@pytest.fixture(scope="module")
def shares():
    return {thickness: cortex(thickness) for thickness in (2.8, 2.2)}


def smoothed(shares, kind, grey=GREY, tissue=0, lesions=None):
    weights = TissueWeights(Volume(shares, np.eye(4)), 0 * shares[0] if lesions is None else lesions)
    each = (weights.pure if kind == "pure" else weights.shares).data[tissue]
    values = grey * shares[0] + WHITE * shares[1] + FLUID * shares[2]
    values -= 0 if lesions is None else 0.4 * lesions
    return ndimage.gaussian_filter(each * values, 6 / 2.355) / ndimage.gaussian_filter(each, 6 / 2.355).clip(
        1e-12
    )


def test_pure_values_are_those_of_the_tissue_however_thin_the_cortex(shares):
    for thickness in shares.values():
        assert np.median(smoothed(thickness, "pure")[INNER]) == pytest.approx(GREY, rel=0.02)
        assert np.median(smoothed(thickness, "pure", tissue=1)[INNER]) == pytest.approx(WHITE, rel=0.005)


def test_they_do_not_follow_fluid_that_fills_the_sulci(shares):
    thick, thin = shares.values()
    filled = np.array([thick[0] + thick[2], thick[1], 0 * thick[2]])
    moved = {
        kind: np.median((smoothed(thin, kind) / smoothed(filled, kind))[INNER]) - 1
        for kind in ("published", "pure")
    }
    assert moved["published"] < -0.02
    assert abs(moved["pure"]) < 0.012


def test_a_true_change_keeps_its_size(shares):
    distance = np.linalg.norm(np.indices((SIZE,) * 3) - SIZE // 2, axis=0)
    grey, core = GREY * (1 + 0.05 * (distance < 10)), (distance < 7) & (shares[2.8][0] > 0.5)
    kept = {
        kind: np.mean((smoothed(shares[2.8], kind, grey) / smoothed(shares[2.8], kind))[core]) - 1
        for kind in ("published", "pure")
    }
    assert 0.03 < kept["published"] < kept["pure"] <= 0.05


def test_a_thick_nucleus_gains_no_weight_over_the_cortex_beside_it(shares):
    tissues, nucleus = shares[2.2].copy(), np.s_[:20]
    tissues[:, nucleus] = np.array([1, 0, 0])[:, None, None, None]
    weights = TissueWeights(Volume(tissues, np.eye(4)), 0 * tissues[0]).pure.data[0]
    assert weights[28:].sum() / tissues[0, 28:].sum() == pytest.approx(1, abs=0.1)
    assert weights[nucleus].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kind", ["published", "pure"])
def test_lesions_stay_out_of_white_matter(kind):
    tissues, lesions = np.zeros((3, 20, 20, 20), np.float32), np.zeros((20, 20, 20), np.float32)
    tissues[1], lesions[7:13, 7:13, 7:13] = 1, 1
    np.testing.assert_allclose(smoothed(tissues, kind, tissue=1, lesions=lesions), WHITE, rtol=1e-5)
