"""Denoising and the robust fit through the participant level, on a lifelike slab and on real data."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_hmri.derivatives.previews import Previews
from bids_hmri.simulation.scanner import grid_around
from tests.harness import NATIVE_ONLY, lifelike_head, process, simulate, t_coverage, truth_of
from tests.real_echoes import prediction_errors
from tests.scores import RATES, contrast_kept, error_ratio, small_lesions, texture_kept, tissue_of

AS_SCANNED = NATIVE_ONLY | {"align.enabled": False, "maps.mask_air": False}
METHODS = {
    "plain": {},
    "mppca": {"denoise.enabled": True, "denoise.method": "mppca"},
    "spatial": {"denoise.enabled": True},
}


@pytest.fixture(scope="module")
def slab(public_data):
    def above_the_ventricles(labels):
        middle = np.argwhere(labels).mean(0).astype(int) + np.array([0, 0, 14])
        return tuple(slice(m - n, m + n) for m, n in zip(middle, (20, 20, 10), strict=True))

    head = lifelike_head(public_data, 1, part=above_the_ventricles, lesions=5)
    return head, grid_around(head.centre, (72, 72, 32), 1.0)


def scan(slab, root, snr=45, **options):
    return simulate(root, *slab, voxel_size=1, snr=snr, transmit="uniform", **options)


def maps(source, method="plain", **values):
    return process(source, source.with_name(f"{source.name}-{method}"), AS_SCANNED | METHODS[method] | values)


@pytest.fixture(scope="module")
def clean(slab, tmp_path_factory):
    return maps(scan(slab, tmp_path_factory.mktemp("slab") / "clean", np.inf))


def test_half_the_error_goes_and_the_detail_stays(slab, clean, tmp_path):
    truth = truth_of(source := scan(slab, tmp_path / "bids"))
    plain, denoised, tissue = maps(source), maps(source, "spatial"), tissue_of(truth)
    for name, most in zip(RATES, (0.5, 0.42, 0.58), strict=True):
        assert error_ratio(denoised[name], plain[name], clean[name], tissue) < most
        assert texture_kept(denoised[name], clean[name], truth) > 0.75
        assert contrast_kept(denoised[name], clean[name], small_lesions(truth)) > 0.9
        assert np.median(denoised[name][tissue]) == pytest.approx(np.median(clean[name][tissue]), rel=0.01)
        assert t_coverage(denoised, clean, name, tissue) > 0.99
    assert contrast_kept(denoised["R2starmap"], clean["R2starmap"], truth["label-vein_probseg"]) > 0.75
    np.testing.assert_array_equal(
        denoised["desc-stderr_R2starmap"][tissue], plain["desc-stderr_R2starmap"][tissue]
    )
    assert "before denoising" in denoised.json("desc-stderr_R1map")["Description"]
    assert "denoising" not in plain.json("desc-stderr_R1map")["Description"]
    assert "before denoising" in (denoised.root / "sub-01.html").read_text()


@pytest.mark.parametrize(
    ("options", "name", "most"),
    [({"zero_filling": 1.5, "g_factor": 1.6}, "R2starmap", 0.65), ({"echoes": 1}, "R1map", 0.5)],
    ids=["zero-filled", "single echoes"],
)
def test_other_scans(slab, tmp_path, options, name, most):
    fit = {"decay.fit": "wls"}  # zero-filling wraps the slab's edges around, which the robust fit rejects
    source = scan(slab, tmp_path / "bids", **options)
    clean = maps(scan(slab, tmp_path / "clean", np.inf, **options), **fit)
    plain, denoised = (maps(source, method, **fit)[name] for method in ("plain", "spatial"))
    assert error_ratio(denoised, plain, clean[name], tissue_of(truth_of(source))) < most


def test_phase_lowers_the_bias_of_a_weak_signal(slab, clean, tmp_path):
    biases = {}
    for phase in (False, True):
        denoised = maps(source := scan(slab, tmp_path / str(phase), 3.5, phase=phase), "spatial")
        biases[phase] = np.median((denoised["R2starmap"] - clean["R2starmap"])[tissue_of(truth_of(source))])
        assert denoised.metrics["Steps"]["Denoising"] == "complex " * phase + "spatial shrinkage"
    assert biases[False] < -1
    assert abs(biases[True]) < abs(biases[False]) / 3


def test_the_robust_fit_maps_what_it_rejects(slab, clean, tmp_path):
    patch = np.pad(np.ones((24, 40, 32)), ((4, 44), (16, 16), (0, 0)))

    def ghost(_, __, echoes):
        return [*echoes[:-2], *(echo * (1 + 0.25 * patch) for echo in echoes[-2:])]

    source = scan(slab, tmp_path / "bids", artefact=ghost)
    results = maps(source, "spatial", **{"decay.fit": "robust"})
    core, far = ndimage.binary_erosion(patch, iterations=3), ~ndimage.binary_dilation(patch, iterations=6)
    rejected = results["stat-rejected_desc-echoes_statmap"]
    assert np.median(rejected[core]) == pytest.approx(6, abs=0.3)
    assert np.mean(rejected[far] > 1) < 0.03
    assert np.abs(results["R2starmap"] - clean["R2starmap"])[core].mean() < 1
    shares = results.metrics["RejectedShares"]["MTw"]
    assert max(shares[:4]) < 0.02
    assert patch.mean() < min(shares[4:]) < 2 * patch.mean()
    assert "Rejected echoes" in (results.root / "sub-01.html").read_text()


def test_the_report_shows_an_offset_between_odd_and_even_echoes(tiny):
    results = tiny.standard().scale("*echo-[24]*", 1.02).run("--decay-fit", "wls")
    _, measured, fitted = Previews.read(next(results.root.glob("sub-01/figures/*.npz"))).arrays["decay/PDw"]
    np.testing.assert_allclose(100 * (measured / fitted - 1), [-0.8, 1.2, -0.8, 1.2, -0.8], atol=0.08)
    assert "Residuals by echo" in (results.root / "sub-01.html").read_text()


def test_too_few_echoes_are_refused_with_a_remedy(tiny):
    tiny.weighted(echoes=3).stops(
        "robust needs 4", options=["--decay-fit", "robust", "--set", "decay.min_echoes=3"]
    )
    tiny.stops("denoise.method=spatial", options=["--denoise", "--set", "denoise.method=mppca"])


@pytest.mark.parametrize(("added", "most"), [(0, 0.999), (0.05, 0.85)])
def test_real_echoes_that_were_left_out_are_predicted_better(public_data, tmp_path, added, most):
    errors = prediction_errors(
        public_data, tmp_path, added, lambda s, m: process(s, tmp_path / m, NATIVE_ONLY | METHODS[m])
    )
    assert errors["spatial"] < most * min(errors["plain"], errors["mppca"])


def test_it_beats_mppca_on_another_groups_simulation(public_data, tmp_path):
    mask = nib.load(public_data / "expected/peer-mpm_mask.nii.gz").get_fdata() > 0
    mppca, spatial = (
        process(public_data / "peer-mpm", tmp_path / m, NATIVE_ONLY | METHODS[m])
        for m in ("mppca", "spatial")
    )
    for name in RATES:
        truth = nib.load(public_data / f"expected/peer-mpm_{name}.nii.gz").get_fdata()
        assert np.std((spatial[name] - truth)[mask]) < 0.85 * np.std((mppca[name] - truth)[mask])
