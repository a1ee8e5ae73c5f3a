"""The voxel-wise estimators against reference numbers, finite differences and scipy."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from bids_hmri.numerics.physics.decay import fit_decay
from bids_hmri.numerics.physics.maps import Map, Signals, compute_maps, raw_snr
from bids_hmri.numerics.physics.parameters import SignalModel, estimate_parameters
from bids_hmri.numerics.physics.repeats import combine, mean_weights, robust_weights
from bids_hmri.numerics.physics.signal import Acquisition, ernst
from bids_hmri.numerics.physics.spoiling import SpoilingCoefficients, SpoilingProtocol, spoiling_coefficients

REFERENCE = Path(__file__).parents[2] / "reference"
NAMES = ("PDw", "T1w", "MTw")


def acquisition(degrees, tr, echoes, mt=False, delay=0.0):
    return Acquisition(
        float(np.radians(degrees)), tr, tuple(0.0023 * k + delay for k in range(1, echoes + 1)), mt
    )


PROTOCOL = [
    acquisition(6, 0.0237, 8),
    acquisition(20, 0.0187, 6, delay=0.0002),
    acquisition(6, 0.025, 6, True),
]
STANDARD = [acquisition(6, 0.025, 8), acquisition(21, 0.025, 8), acquisition(6, 0.025, 6, True)]
TIMES = [a.echo_times for a in PROTOCOL]


@pytest.fixture(scope="module")
def voxels():
    return pd.read_csv(REFERENCE / "voxels.tsv", sep="\t")


@pytest.fixture(scope="module")
def echoes(voxels):
    return [voxels.filter(regex=rf"^{name}_\d").to_numpy(float).T for name in NAMES]


def maps_of(signals, protocol, method="wls", transmit=1.0, model=None):
    fit = fit_decay(signals, [a.echo_times for a in protocol], method)
    return compute_maps(
        Signals(fit.intercepts, fit.r2star, fit), protocol, [transmit], model or SignalModel()
    )


def clean_echoes(protocol, r2star=22.0):
    return [
        ernst(a.flip_angle, a.repetition_time, np.array(1.0), 1.6 * a.mt)
        * np.exp(-r2star * np.array(a.echo_times))[:, None]
        for a in protocol
    ]


def noisy(clean, sigmas, count, rng):
    draws = [rng.normal(size=(2, len(s), count)) * sigma for s, sigma in zip(clean, sigmas, strict=True)]
    return [np.hypot(s + real, imaginary) for s, (real, imaginary) in zip(clean, draws, strict=True)]


@pytest.mark.parametrize(
    ("label", "method", "passes"), [("ols", "ols", 1), ("wls1", "wls", 1), ("wls3", "wls", 3)]
)
def test_decay_fit_matches_the_reference(voxels, echoes, label, method, passes):
    fit = fit_decay(echoes, TIMES, method, passes)
    np.testing.assert_allclose(fit.r2star, voxels[f"{label}_R2star"], rtol=1e-5)
    for c, name in enumerate(NAMES):
        np.testing.assert_allclose(fit.intercepts[c], voxels[f"{label}_S0_{name}"], rtol=1e-5)
        np.testing.assert_allclose(fit.rmse[c], voxels[f"{label}_rms_{name}"], rtol=1e-5)


@pytest.mark.parametrize("label", ["rational", "smallangle"])
def test_parameters_and_errors_match_the_reference(voxels, echoes, label):
    small, b1 = label == "smallangle", voxels["B1"].to_numpy()
    helms = maps_of(echoes, PROTOCOL, transmit=b1, model=SignalModel(small))
    lipp = maps_of(echoes, PROTOCOL, transmit=b1, model=SignalModel(small, "lipp", 1.2))
    np.testing.assert_allclose(lipp["MTsat"].value, voxels[f"{label}_MTsat_lipp"], rtol=1e-5)
    for name, column in [("R1map", "R1"), ("M0map", "A"), ("MTsat", "MTsat_helms")]:
        np.testing.assert_allclose(helms[name].value, voxels[f"{label}_{column}"], rtol=1e-5)
        np.testing.assert_allclose(helms[name].error, voxels[f"{label}_d{column}"], rtol=1e-5)


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize(("mtsat", "constant"), [("helms", 0.4), ("lipp", 1.2)])
@pytest.mark.parametrize("spoiling", [None, SpoilingCoefficients((0.02, -0.027, 0.014), (-0.05, 0.05, 0.98))])
@pytest.mark.parametrize("fields", ["none", "one", "each"])
@pytest.mark.parametrize("third_angle", [False, True])
def test_published_error_matches_finite_differences(
    voxels, echoes, small, mtsat, constant, spoiling, fields, third_angle
):
    protocol, signals = list(PROTOCOL), list(echoes)
    if third_angle:
        protocol.append(acquisition(12, 0.02, 6))
        signals.append(0.6 * (echoes[0][:6] + echoes[1]))
    b1 = voxels["B1"].to_numpy()
    transmit = {"none": [1.0], "one": [b1], "each": [b1 * (1 + 0.03 * c) for c in range(len(protocol))]}[
        fields
    ]
    model = SignalModel(small, mtsat, constant, spoiling)
    fit = fit_decay(signals, [a.echo_times for a in protocol])
    maps = compute_maps(Signals(fit.intercepts, fit.r2star, fit), protocol, transmit, model)
    for name in ("R1map", "M0map", "MTsat"):
        squares = 0
        for step in 1e-2 * np.eye(len(protocol))[:, :, None]:
            up, down = (
                estimate_parameters(fit.intercepts + s, protocol, transmit, model) for s in (step, -step)
            )
            squares += ((up[name].value - down[name].value) / 2e-2 * fit.rmse[step.argmax()]) ** 2
        np.testing.assert_allclose(maps[name].error, np.sqrt(squares), rtol=1e-4)


def test_nlls_and_rician_match_scipy(echoes):
    sigma = 60.0
    least_squares = fit_decay(echoes, TIMES, "nlls")
    likelihood = fit_decay(echoes, TIMES, "rician", noise=np.full((3, 120), sigma))

    def model(p):
        return np.concatenate([s0 * np.exp(-p[0] * np.array(t)) for s0, t in zip(p[1:], TIMES, strict=True)])

    for voxel in range(0, 120, 24):
        measured = np.concatenate([e[:, voxel] for e in echoes])
        start = [20, 500, 500, 400]
        best = optimize.least_squares(
            lambda p, y: model(p) - y, start, args=(measured,), xtol=1e-14, ftol=1e-14
        )
        assert least_squares.r2star[voxel] == pytest.approx(best.x[0], rel=1e-5)
        best = optimize.minimize(
            lambda p, y: -stats.rice.logpdf(y, model(p) / sigma, scale=sigma).sum(),
            best.x,
            args=(measured,),
            method="Nelder-Mead",
            options={"xatol": 1e-6, "fatol": 1e-12, "maxiter": 5000},
        )
        assert likelihood.r2star[voxel] == pytest.approx(best.x[0], rel=1e-3)


def test_unusable_samples_get_no_weight(echoes):
    spoilt = [e.copy() for e in echoes]
    spoilt[0][-1] = np.resize([0, np.nan, -3, np.inf], 120)
    expected = fit_decay([echoes[0][:-1], *echoes[1:]], [TIMES[0][:-1], *TIMES[1:]])
    fit = fit_decay(spoilt, TIMES)
    np.testing.assert_allclose(fit.r2star, expected.r2star)
    np.testing.assert_allclose(fit.rmse, expected.rmse)


def test_a_single_echo_is_extrapolated_and_borrows_its_noise(echoes):
    fit = fit_decay([*echoes[:2], echoes[2][:1]], [*TIMES[:2], TIMES[2][:1]])
    np.testing.assert_allclose(fit.intercepts[2], echoes[2][0] * np.exp(fit.r2star * TIMES[2][0]))
    assert (fit.rmse[2] >= fit.rmse[:2].min(0)).all()


@pytest.mark.parametrize("tissue", [(69.8, 0.94, 22, 1.59), (77.6, 0.70, 15, 1.04)])
def test_msnr_is_linear_in_raw_snr_as_in_mohammadi_2022(tissue, record_property):
    m0, r1, r2star, mtsat = tissue
    rng = np.random.default_rng(0)
    clean = []
    for a in STANDARD:
        recovery = a.repetition_time * r1
        level = m0 * a.flip_angle * recovery / (a.flip_angle**2 / 2 + a.mt * mtsat / 100 + recovery)
        clean.append(level * np.exp(-r2star * np.array(a.echo_times))[:, None])
    raw, msnr = [], {"M0map": [], "R1map": [], "MTsat": []}
    for snr in np.linspace(5, 62, 12):
        first, second = (noisy(clean, [clean[0][0, 0] / snr] * 3, 5000, rng) for _ in range(2))
        raw.append(raw_snr(first[0][0], second[0][0]))
        maps = maps_of(first, STANDARD)
        for name, values in msnr.items():
            values.append(np.mean(maps[name].value / maps[name].error))
    lines = {name: stats.linregress(raw, values) for name, values in msnr.items()}
    ratios = [lines["M0map"].slope / lines[name].slope for name in ("R1map", "MTsat")]
    record_property("slope_ratios", str(ratios))
    assert min(line.rvalue for line in lines.values()) > 0.999
    assert 1.7 <= ratios[0] <= 2.1
    assert 3.2 <= ratios[1] <= 4.6


@pytest.mark.parametrize("method", ["ols", "wls", "nlls"])
def test_t_intervals_cover_with_unequal_noise(method):
    clean = clean_echoes(STANDARD)
    sigmas = clean[0][0, 0] / 30 * np.array([1, 0.7, 0.8])
    truth = maps_of(clean, STANDARD)
    maps = maps_of(noisy(clean, sigmas, 20000, np.random.default_rng(1)), STANDARD, method)
    for name in ("R1map", "R2starmap", "M0map", "MTsat"):
        m = maps[name]
        assert (
            0.94 < np.mean(np.abs(m.value - truth[name].value) < stats.t.ppf(0.975, m.dof) * m.stderr) < 0.962
        )


def test_robust_combination_of_the_published_voxel():
    weights = robust_weights(np.array([[0.27], [0.39]]), np.ones((2, 1), bool), 0.05)
    assert combine([Map(np.array([1.54])), Map(np.array([2.25]))], weights).value[0] == pytest.approx(
        1.54, abs=0.005
    )


def test_invalid_repeats_get_no_weight():
    valid = np.array([[1, 0, 0, 1], [1, 1, 0, 0], [1, 1, 0, 0]], bool)
    weights = robust_weights(np.ones((3, 4)), valid, 0.1)
    np.testing.assert_allclose(weights, mean_weights(valid), atol=1e-4)


@pytest.mark.parametrize("count", [2, 3])
def test_t_intervals_of_a_robust_combination_cover(count):
    clean, rng = clean_echoes(STANDARD), np.random.default_rng(2)
    truth = maps_of(clean, STANDARD)
    repeats = [maps_of(noisy(clean, [clean[0][0, 0] / 40] * 3, 20000, rng), STANDARD) for _ in range(count)]
    for name in ("R1map", "R2starmap", "MTsat"):
        errors = np.array([r[name].stderr if name == "R2starmap" else r[name].error for r in repeats])
        m = combine([r[name] for r in repeats], robust_weights(errors, errors > 0, 0.1))
        assert (
            0.93 < np.mean(np.abs(m.value - truth[name].value) < stats.t.ppf(0.975, m.dof) * m.stderr) < 0.97
        )


@pytest.mark.parametrize(
    "entry", json.loads((REFERENCE / "spoiling.json").read_text()), ids=lambda e: e["name"]
)
def test_spoiling_correction_matches_the_reference(entry, record_property):
    def scaled(key, factor):
        return tuple(factor * value for value in entry[key])

    protocol = SpoilingProtocol(
        scaled("flip_deg", np.pi / 180),
        scaled("tr_ms", 1e-3),
        np.radians(entry["phase_increment_deg"]),
        scaled("gradient_ms", 1e-3),
        scaled("gradient_mT_per_m", 1e-3),
        entry["t2_ms"] / 1e3,
        entry["diffusivity_um2_per_ms"] * 1e-9,
        scaled("t1_ms", 1e-3),
        scaled("b1_percent", 0.01),
        entry["small_angle"],
    )
    reference = SpoilingCoefficients(
        scaled("a_ms_highest_power_first", 1e-3), scaled("b_highest_power_first", 1)
    )
    f, t1 = np.meshgrid(protocol.transmit_values, protocol.t1_values)
    ours, theirs = (a + b * t1 for a, b in (spoiling_coefficients(protocol).at(f), reference.at(f)))
    record_property("largest_difference", float(np.abs(ours / theirs - 1).max()))
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)
