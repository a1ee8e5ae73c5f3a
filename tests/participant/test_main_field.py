"""Susceptibility and dephasing on phantoms and on real phase, through the command's own steps."""

import itertools

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_hmri import HmriError
from bids_hmri.core.arrays import rigid
from tests.harness import IN_PROCESS, NATIVE_ONLY, process
from tests.main_field import (
    TIMES,
    FineObject,
    change_phase,
    dephasing_scores,
    edit_sidecars,
    field_of_ball,
    homodyne,
    outside_phantom,
    phantom_slope,
    vortex,
    write_megre,
)
from tests.tiny import Tiny

PLAIN = IN_PROCESS | NATIVE_ONLY
CHIMAP, CORRECTED = PLAIN | {"susceptibility.enabled": True}, PLAIN | {"dephasing.enabled": True}
X, Y, Z = 2.5 * (np.indices((44, 44, 44)) - 21.5)
RADIUS = np.sqrt(X**2 + Y**2 + Z**2)
AFFINE = np.diag([2.5, 2.5, 2.5, 1])


def ball_echoes(direction=(0, 0, 1), chi=0.2, megahertz=3 * 42.577):
    """A ball of 12 mm in one of 50, beside air."""
    corners = itertools.product((-0.83, 0, 0.83), repeat=3)  # a voxel averages the field
    ppm = np.mean([field_of_ball(X + x, Y + y, Z + z, 12, chi, direction) for x, y, z in corners], axis=0)
    ppm += field_of_ball(X, Y - 30, Z + 85, 25, 9.0, direction)
    noise = np.random.default_rng(0).standard_normal((4, *X.shape, 2)) @ [5, 5j]
    signals = [np.exp(time * (2j * np.pi * megahertz * ppm - 20)) for time in TIMES[:4]]
    return 1000 * (RADIUS < 50) * np.array(signals) + noise


def contrast(results):
    chi = results["Chimap"]
    return chi[RADIUS < 9].mean() - chi[(RADIUS > 16) & (chi != 0)].mean()


def run(source, values):
    return process(source, source.with_name(f"{source.name}-{len(list(source.parent.iterdir()))}"), values)


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    return write_megre(tmp_path_factory.mktemp("ball") / "bids", ball_echoes(), AFFINE, TIMES[:4])


def test_another_groups_phantom_with_an_oblique_field(tmp_path):
    truth = outside_phantom(tmp_path / "bids", 56, B0_dir=np.array([0, 0.5, 0.75**0.5]))
    slope, r = phantom_slope(run(tmp_path / "bids", CHIMAP), truth)
    assert 0.85 < slope < 1.15
    assert r > 0.95


def test_real_phase_is_unwrapped_and_its_veins_are_paramagnetic(public_data, tmp_path):
    source = public_data / "real-phase"
    results = process(source, tmp_path, CHIMAP)
    chi, hertz = results["Chimap"], results["desc-total_fieldmap"]
    inside = ndimage.binary_erosion(chi != 0)
    assert np.ptp(hertz[inside]) > 125, "more than one turn between the first and the third echo"
    assert all(np.mean(np.abs(np.diff(hertz, axis=a))[np.delete(inside, 0, a)] > 62) < 1e-4 for a in range(3))
    late = nib.load(source / "sub-01/anat/sub-01_echo-3_part-mag_MEGRE.nii.gz").get_fdata()
    assert chi[inside & (late < np.percentile(late[inside], 0.3))].mean() > 0.04
    assert results.warnings == {"phase-scale", "susceptibility-coverage"}


def test_either_sign_of_phase_gives_the_same_maps(ball, tmp_path):
    results, turned = (
        run(ball, CHIMAP),
        run(change_phase(ball, tmp_path / "bids", lambda s, _: s.conj()), CHIMAP),
    )
    assert contrast(results) == pytest.approx(0.2, rel=0.08)
    assert results["Chimap"][results["Chimap"] != 0].mean() == pytest.approx(0, abs=1e-6)
    for name, tolerance in (("Chimap", 1e-4), ("desc-total_fieldmap", 0.01), ("desc-local_fieldmap", 0.01)):
        np.testing.assert_allclose(turned[name], results[name], atol=tolerance)
    assert [r.json("Chimap")["Steps"]["PhaseSign"] for r in (results, turned)] == ["positive", "negative"]
    assert not results.warnings
    forced = run(ball, CHIMAP | {"susceptibility.phase_sign": "negative"})
    assert (contrast(forced), forced.warnings) == (pytest.approx(-contrast(results)), {"phase-sign"})


def test_without_sources_the_vendor_gives_the_sign_or_no_map_is_made(tmp_path):
    source = write_megre(tmp_path / "bids", ball_echoes(chi=0), AFFINE, TIMES[:4])
    results = run(source, CHIMAP)
    assert ("Chimap" in results, "R2starmap" in results, results.warnings) == (False, True, {"phase-sign"})
    edit_sidecars(source, Manufacturer="GE MEDICAL SYSTEMS")
    results = run(source, CHIMAP)
    assert (results.json("Chimap")["Steps"]["PhaseSign"], results.warnings) == ("negative", {"phase-sign"})


def test_the_main_field_is_taken_from_the_qform_and_the_stated_frequency(tmp_path):
    scanner = rigid([0, 0, 0], [0.6, 0, 0])
    echoes = ball_echoes(scanner[2, :3], megahertz=117.0)
    source = write_megre(tmp_path / "bids", echoes, AFFINE, TIMES[:4], ImagingFrequency=117.0)
    for path in source.glob("sub-01/anat/*.nii.gz"):
        image = nib.load(path)
        image = nib.Nifti1Image(image.get_fdata(), AFFINE, image.header)
        image.set_qform(scanner @ AFFINE, "scanner", update_affine=False)
        image.to_filename(path)
    assert contrast(run(source, CHIMAP)) == pytest.approx(0.2, rel=0.06)


@pytest.mark.parametrize(
    ("code", "change"),
    [
        ("filtered-phase", lambda signal, _: homodyne(signal, 16)),
        ("singular-phase", lambda signal, echo: vortex(signal, 1.5 * echo)),
        ("empty-phase", lambda signal, _: np.abs(signal)),
        ("inconsistent-phase", lambda signal, echo: signal * np.exp(2j * (echo == 4))),
    ],
)
def test_phase_that_cannot_be_used_is_named_and_not_inverted(code, change, ball, tmp_path):
    source = change_phase(ball, tmp_path / "bids", change)
    results = run(source, CHIMAP)
    assert {code, "no-susceptibility"} <= results.warnings
    assert "Chimap" not in results
    assert "part-phase_MEGRE" in results.metrics["Warnings"][0]["Message"]
    if code == "filtered-phase":
        with pytest.raises(
            HmriError, match=r"Dephasing cannot be corrected.*high-pass.*#no-field-for-dephasing"
        ):
            run(source, CORRECTED)
        plain, trusted = run(source, PLAIN), run(source, CHIMAP | {"susceptibility.trust_phase": True})
        assert not plain.warnings
        assert any("cannot show where dephasing" in note for note in plain.metrics["Notes"])
        assert ("Chimap" in trusted, code in trusted.warnings) == (True, True)


def test_phase_that_is_filled_up_with_zeros_is_no_field(ball, tmp_path):
    source = change_phase(ball, tmp_path / "bids", lambda signal, _: np.where(Z < -30, 1, signal))
    results = run(source, CHIMAP | CORRECTED)
    assert contrast(results) == pytest.approx(0.2, rel=0.08)
    assert not results["Chimap"][Z < -30].any()
    assert {"dephasing-coverage", "susceptibility-coverage"} <= results.warnings


def test_phase_must_have_the_echo_time_of_its_magnitude(ball, tmp_path):
    source = change_phase(ball, tmp_path / "bids", lambda signal, _: signal)
    (source / "sub-01/anat/sub-01_echo-1_part-phase_MEGRE.json").write_text('{"EchoTime": 0.0046}')
    with pytest.raises(HmriError, match=r"EchoTime is 0.0046, but its magnitude has 0.0023"):
        run(source, CHIMAP)
    assert "R2starmap" in run(source, PLAIN)


def test_complex_denoising_does_not_bring_back_lost_echoes(tmp_path):
    hertz = 1.0 * np.maximum(Z, 0) ** 2
    echoes = ball_echoes() * [
        np.exp(2j * np.pi * hertz * t) * np.sinc(5 * np.maximum(Z, 0) * t) for t in TIMES[:4]
    ]
    source, box = write_megre(tmp_path / "bids", echoes, AFFINE, TIMES[:4]), {"dephasing.response": "box"}
    values = CORRECTED | box | {"susceptibility.trust_phase": True}
    lost = (run(source, values)["desc-valid_mask"] == 0) & (RADIUS < 45)
    denoised = run(source, values | {"denoise.enabled": True, "denoise.method": "mppca"})
    assert lost.sum() > 50
    assert not denoised["desc-valid_mask"][lost].any()


def test_a_singularity_that_all_echoes_share_cancels(ball, tmp_path):
    results = run(change_phase(ball, tmp_path / "bids", lambda signal, _: vortex(signal)), CHIMAP)
    assert results.warnings == {"singular-phase"}
    assert contrast(results) == pytest.approx(0.2, rel=0.08)


def test_a_contrast_whose_phase_disagrees_is_left_out(tmp_path):
    scans = Tiny(tmp_path)
    for flip, (angle, sign) in enumerate(((5, 1), (12, -1), (20, 1)), 1):
        for echo, (signal, time) in enumerate(zip(ball_echoes(chi=sign * 0.2), TIMES, strict=False), 1):
            level = np.sin(np.radians(angle)) / (1 - np.cos(np.radians(angle)) * np.exp(-0.025))
            for part, values in (("mag", level * np.abs(signal)), ("phase", np.angle(signal))):
                facts = {
                    "EchoTime": time,
                    "FlipAngle": angle,
                    "RepetitionTimeExcitation": 0.025,
                    "MagneticFieldStrength": 3,
                }
                scans.add(f"sub-01_echo-{echo}_flip-{flip}_part-{part}_VFA", values, AFFINE, **facts)
    results = scans.run("--susceptibility")
    assert "phase-left-out" in results.warnings
    assert results.metrics["Steps"]["Susceptibility"] == "PDw+T1w"
    assert contrast(results) == pytest.approx(0.2, rel=0.08)


@pytest.mark.parametrize(
    ("options", "left"),
    [({}, 1 / 3), ({"boxes": True}, 0.55), ({"partial": True}, 1 / 3)],
    ids=["plain", "filtered", "partial"],
)
def test_dephasing_in_an_object_that_was_cut_off_in_k_space(options, left, tmp_path):
    """The box would take 8 /s too much from the plain scan, which has hardly any bias.

    In so smooth a field a mild filter is underrated, and only half of its 2.4 /s goes.
    """
    fine = FineObject.beside_air()
    source = fine.scan(tmp_path / "bids", **options)
    plain, corrected = run(source, PLAIN | {"decay.fit": "wls"}), run(source, CORRECTED)
    scores = dephasing_scores(
        plain, corrected, {"R2starmap": np.full(fine.tissue.shape, 20)}, fine.gradient, fine.tissue
    )
    assert abs(scores["bias"][1]) < max(left * abs(scores["bias"][0]), 0.3)
    assert scores["error"][1] < scores["error"][0]
    assert scores["elsewhere"][1] < 1.05 * scores["elsewhere"][0]
    assert scores["kept"] > 0.95


def test_repeats_on_other_grids_share_one_chimap_and_are_each_corrected(tmp_path):
    scans, fine = Tiny(tmp_path), ball_echoes()
    for run_number, start in ((1, 0), (2, 1)):
        affine = AFFINE @ rigid([start, 0, start], [0, 0, 0])
        for echo, (signal, time) in enumerate(zip(fine[:, start:, :, start:], TIMES, strict=False), 1):
            for part, values in (("mag", np.abs(signal)), ("phase", np.angle(signal))):
                scans.add(
                    f"sub-01_run-{run_number}_echo-{echo}_part-{part}_MEGRE",
                    values,
                    affine,
                    EchoTime=time,
                    MagneticFieldStrength=3,
                )
    options = ("--susceptibility", "--dephasing-correction", "--set", "dephasing.response=box")
    results = scans.run(*options, "--combine-repeats", "mean")
    assert contrast(results) == pytest.approx(0.2, rel=0.08)
    first, second = (results[f"run-{n}_stat-dephasing_desc-R2starmap_statmap"][RADIUS < 42] for n in (1, 2))
    assert first.max() > 2
    np.testing.assert_allclose(second, first, atol=0.01)
    np.testing.assert_allclose(*(results[f"run-{n}_R2starmap"][RADIUS < 42] for n in (1, 2)), atol=0.05)


def test_box_voxels_are_corrected_from_a_b0_map_and_marked_where_nothing_is_left(tmp_path, capsys):
    scans, times = Tiny(tmp_path, capsys), np.array(TIMES)
    hertz = 3 + 0.9 * np.maximum(Z, 0) ** 2
    slopes = 2.5 * 1.8 * np.maximum(Z, 0)
    for echo, time in enumerate(times, 1):
        scans.add(
            f"sub-01_echo-{echo}_MEGRE",
            np.abs(1000 * np.exp(-20 * time) * np.sinc(slopes * time)),
            AFFINE,
            EchoTime=time,
            ShimSetting=[900, 20],
        )
    scans.stops("--dephasing-correction needs", "or a B0 map", options=["--dephasing-correction"], code=66)
    scans.add("sub-01_magnitude", np.full(X.shape, 1000), AFFINE)
    scans.add("sub-01_fieldmap", hertz, AFFINE, Units="furlongs", ShimSetting=[700, 20])
    assert "cannot show where dephasing" in scans.plan()
    scans.edit("*fieldmap", Units="Hz")

    plain, steep = scans.run(), (slopes > 10) & (slopes < 30)
    assert plain["R2starmap"][steep].mean() > 28
    assert "widespread-dephasing" in plain.warnings
    assert not plain["desc-reliable_mask"][steep & (slopes > 15)].any()
    assert plain["desc-reliable_mask"][slopes == 0].all()
    assert "inflates R2*" in (scans.output / "sub-01.html").read_text()
    assert not any("fieldmap" in source for source in plain.json("R2starmap")["Sources"])
    for response in ("measured", "box"):
        results = scans.run("--dephasing-correction", "--set", f"dephasing.response={response}")
        np.testing.assert_allclose(results["R2starmap"][steep | (slopes == 0)], 20, atol=1)
        np.testing.assert_allclose(results["acq-PDw_S0map"][steep], 1000, rtol=0.01)
        assert results["desc-reliable_mask"][steep].all()
        assert not results["desc-valid_mask"][(slopes > 190) & (Z < 50)].any()
    assert "other-shim" in results.warnings
    assert any("fieldmap" in source for source in results.json("R2starmap")["Sources"])
    scans.change("*fieldmap", lambda values: values * (Z > 40))
    assert scans.call("--dephasing-correction", "--set", "dephasing.response=box") == 65
    assert "from a B0 map covers" in scans.text
    assert "#dephasing-coverage" in scans.text


@pytest.mark.parametrize("axis", [0, 2])
def test_half_a_turn_on_every_second_slice_is_removed(ball, tmp_path, axis):
    signs = np.expand_dims((-1) ** np.arange(44), [a for a in range(3) if a != axis])
    chopped = change_phase(ball, tmp_path / "bids", lambda signal, _: signal * signs)
    values = CHIMAP | {"denoise.enabled": True, "denoise.method": "mppca"}
    results, expected = run(chopped, values), run(ball, values)
    np.testing.assert_allclose(
        results["R2starmap"][RADIUS < 48], expected["R2starmap"][RADIUS < 48], atol=0.05
    )
    assert contrast(results) == pytest.approx(contrast(expected), rel=0.01)
    assert not results.warnings
