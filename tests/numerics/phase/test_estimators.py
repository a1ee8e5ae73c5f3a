"""Each estimator against a formula or another library."""

import numpy as np
import pytest
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import spsolve
from skimage.restoration import unwrap_phase

from bids_hmri.core.arrays import Grid, Volume, rigid
from bids_hmri.numerics.phase import susceptibility as spectrum
from bids_hmri.numerics.phase.dephasing import Window, gathered
from bids_hmri.numerics.phase.frequency import fit_frequency, parities, unwrap, wrap
from bids_hmri.numerics.phase.susceptibility import (
    interior,
    invert_dipole,
    local_field,
    penalty_for,
    sign_of_nuclei,
    sign_of_sources,
)
from bids_hmri.numerics.physics.decay import fit_decay
from tests.main_field import TIMES, field_of_ball

X, Y, Z = np.indices((24, 28, 20), np.float32)


def test_unwrapping_equals_scikit_images_and_goes_around_noise(rng):
    true = 0.04 * (X - 12) ** 2 + 0.9 * Y - 0.03 * Y * Z
    ours = unwrap(wrap(true), np.ones_like(true))
    assert np.ptp(ours - unwrap_phase(wrap(true), rng=0)) < 1e-4
    assert abs(np.median(ours)) < 1.1 * np.pi
    wall = (abs(Y - 14) < 3) & (X > 3)
    noisy = np.where(wall, rng.uniform(-np.pi, np.pi, true.shape), wrap(true))
    assert np.ptp((unwrap(noisy, np.where(wall, 0.05, 1)) - true)[~wall]) < 1e-4


@pytest.mark.parametrize(
    "times",
    [TIMES, TIMES[:3], (0.0023, 0.0046, 0.0092, 0.0115, 0.0138), (0.003, 0.0055, 0.009, 0.0131, 0.016)],
    ids=["eight", "three", "one missing", "uneven"],
)
def test_the_field_is_blind_to_the_coils_phase_and_to_a_bipolar_readout(times):
    hertz = 14 * (Y - 14) + 0.5 * (X - 12) * (Z - 10)
    signals = [
        np.exp(-30 * time + 1j * (2 * np.pi * hertz * time + 0.3 * X + even * (1 + 0.08 * Z))).astype(
            np.complex64
        )
        for time, even in zip(times, parities(times), strict=True)
    ]
    magnitudes = [Volume(np.abs(signal), np.diag([3, 3, 3, 1.0])) for signal in signals]
    found = fit_frequency(magnitudes, [np.angle(s) for s in signals], times, np.ones(X.shape, bool), 1.0)
    np.testing.assert_allclose(found.hertz.data, hertz, atol=0.01)
    assert found.misfit.max() < 1e-3


def test_a_missing_echo_does_not_shift_the_parity_of_the_later_ones():
    assert parities([0.002, 0.004, 0.008, 0.010]).tolist() == [0, 1, 1, 0]
    assert parities([0.002, 0.004]).tolist() == [0, 0]


def test_the_local_field_solves_poissons_equation_as_a_direct_solver_does(rng):
    sizes, inside = (1.0, 0.8, 2.0), interior((X - 12) ** 2 + (Y - 14) ** 2 / 1.3 + (Z - 10) ** 2 * 1.5 < 110)
    total = ndimage.gaussian_filter(rng.standard_normal(X.shape), 1.5).astype(np.float32) + 0.01 * X * Y
    steps = [
        sparse.diags([1, -2, 1], [-1, 0, 1], (n, n), dtype=float) / h**2
        for n, h in zip(X.shape, sizes, strict=True)
    ]
    rows = sparse.kronsum(sparse.kronsum(steps[2], steps[1]), steps[0], "csr")[inside.ravel()]
    direct = spsolve(rows[:, inside.ravel()], rows @ total.ravel())
    ours = local_field(Volume(total, np.diag([*sizes, 1])), inside)
    np.testing.assert_allclose(ours[inside], direct, atol=0.01 * np.abs(direct).max())
    assert not ours[~inside].any()


def test_a_ball_in_a_tilted_slab_of_long_voxels_gets_its_susceptibility(rng):
    grid = Grid((48, 48, 32), rigid([0, 0, 0], [0.4, 0.2, 0]) @ np.diag([1, 1, 1.5, 1]))
    x, y, z = (grid.points() - grid.centre).T.reshape(3, *grid.shape)
    distance, noise = np.sqrt(x**2 + y**2 + z**2), 0.004 * rng.standard_normal(grid.shape)
    total = field_of_ball(x, y, z, 6, 0.15) + field_of_ball(x, y - 12, z + 40, 12, 9.0) + noise
    inside = interior(distance < 21)
    local = Volume(local_field(Volume(total.astype(np.float32), grid.affine), inside), grid.affine)
    assert penalty_for(local, inside) == pytest.approx(0.12 * 0.004, rel=0.15)
    dipole = spectrum.dipole(grid, np.array([0, 0, 1.0]))
    chi = invert_dipole(local, inside, inside.astype(np.float32), dipole, penalty_for(local, inside))
    assert chi[distance < 4.5].mean() - chi[inside & (distance > 8)].mean() == pytest.approx(0.15, rel=0.08)


def test_the_sign_comes_from_the_data_or_stays_open(rng):
    chi, r2star = rng.normal(0, 0.02, 50_000), rng.normal(20, 4, 50_000)
    assert sign_of_sources(chi, r2star) == 0
    veins = np.arange(len(chi)) < 400
    assert sign_of_sources(chi + 0.2 * veins, None) == 1
    assert sign_of_sources(-chi - 0.025 * veins, r2star + 40 * veins) == -1
    assert [sign_of_nuclei(chi[:100] + iron, chi) for iron in (0.12, -0.12, 0.01)] == [1, -1, 0]


@pytest.mark.parametrize("low", [-0.5, -0.25])
def test_the_voxel_spread_function_equals_a_cut_in_k_space(low):
    places = np.arange(64 * 8) / 8
    hertz = 340 * np.sin(2 * np.pi * places / 64)
    waves, echoes = fft.fftfreq(len(places), 1 / 8), np.exp(2j * np.pi * np.outer(TIMES, hertz))
    cut = np.abs(fft.ifft(fft.fft(echoes) * ((waves >= low) & (waves < 0.5))))[:, ::8]
    line = hertz[::8].astype(np.float32).reshape(1, -1, 1)
    ours = gathered(line, np.ones_like(line), np.arange(10, 54), 1, TIMES, [Window(low)])[0]
    assert cut.min() < 0.4
    assert np.abs(ours - cut[:, 10:54]).mean() < 0.5 * np.abs(1 - cut[:, 10:54]).mean()


@pytest.mark.parametrize("method", ["wls", "nlls", "rician"])
def test_echoes_that_were_divided_get_less_weight_and_true_errors(method, rng):
    times, count = np.array(TIMES), 20_000
    kept = np.tile(np.sinc(38 * times)[:, None], count)
    measured = np.abs(
        100 * np.exp(-20 * times)[:, None] * kept + rng.standard_normal((8, count, 2)) @ [1, 1j]
    )
    fit = fit_decay([measured / kept], [times], method, noise=np.ones((1, count)), kept=[kept])
    assert fit.r2star.mean() == pytest.approx(20, abs=0.1)
    assert np.sqrt(fit.rate_variance.mean()) == pytest.approx(fit.r2star.std(), rel=0.03)
    assert fit.r2star.std() < 0.9 * fit_decay([measured / kept], [times]).r2star.std()
