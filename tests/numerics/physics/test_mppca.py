import numpy as np
import pytest

from bids_hmri.core.parallel import use_threads
from bids_hmri.numerics.noise.mppca import denoise
from bids_hmri.numerics.physics.decay import fit_decay


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_denoising_one_cube_equals_a_plain_truncated_svd(rng, dtype):
    times = 0.002 * np.arange(1, 9)[:, None]
    clean = rng.uniform(50, 100, 216) * np.exp(-rng.uniform(10, 60, 216) * times)
    noisy = (
        clean
        + rng.standard_normal(clean.shape)
        + (1j * rng.standard_normal(clean.shape) if dtype == np.complex64 else 0)
    ).astype(dtype)
    (ours,) = denoise([noisy], np.ones((6, 6, 6), bool), np.ones((1, 216), np.float32))
    mean = noisy.mean(1, keepdims=True)
    left, values, right = np.linalg.svd(noisy - mean, full_matrices=False)
    assert (
        min(np.abs(mean + left[:, :rank] * values[:rank] @ right[:rank] - ours).max() for rank in (2, 3))
        < 2e-3
    )


def test_results_do_not_depend_on_the_number_of_threads(rng):
    signal, results = rng.uniform(50, 100, (8, 30**3)).astype(np.float32), []
    for count in (1, 3):
        with use_threads(count):
            (clean,) = denoise([signal], np.ones((30, 30, 30), bool), np.ones((1, 30**3), np.float32))
            results.append(fit_decay([clean], [0.002 * np.arange(1, 9)], "nlls").r2star)
    np.testing.assert_array_equal(*results)
