"""The ways in which datasets name and arrange their scans."""

import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from tests.tiny import B1, M0, MTSAT, NAMES, PROTOCOL, R1, Tiny, assert_true_maps, sidecar, signal


def only(*names):
    return {name: PROTOCOL[name] for name in names}


@pytest.mark.parametrize(
    ("pattern", "prefix"),
    [
        ("sub-01_acq-{c}_echo-{e}_flip-{f}_mt-{mt}_MPM", ""),
        ("sub-01_echo-{e}_flip-{f}_mt-{mt}_MPM", ""),
        ("sub-01_echo-{e}_flip-{f}_mt-{mt}_MTS", ""),
        ("sub-01_acq-{c}_echo-{e}_MEGRE", ""),
        ("sub-01_acq-{c}Highres_echo-{e}_flip-{f}_mt-{mt}_MPM", "acq-Highres_"),
        ("sub-01_acq-scan{f}_echo-{e}_flip-{f}_mt-{mt}_MPM", ""),
        ("sub-01_run-{f}_echo-{e}_flip-{f}_mt-{mt}_MPM", ""),
        ("sub-01_echo-{back:02}_flip-{fback}_mt-{mt}_MPM", ""),
        ("sub-01_echo-{e}_flip-{angle}_mt-{mt}_part-mag_MPM", ""),
    ],
)
def test_roles_and_order_come_from_metadata(tiny, pattern, prefix):
    tiny.add("sub-01_TB1map", B1)
    assert_true_maps(tiny.weighted(pattern).run(), prefix)


def test_twelve_echoes_with_a_gap(tiny):
    tiny.add("sub-01_TB1map", B1)
    results = tiny.weighted(echoes=12).remove("*PDw_echo-2_*").run()
    assert_true_maps(results)
    assert any("Echo 2 is missing" in note for note in results.metrics["Notes"])


def test_uncompressed_linked_and_cluttered_in_an_awkward_path(tmp_path, capsys):
    tiny = Tiny(tmp_path / "ses-9 déjà vu [1]_run-3", capsys).standard()
    for path in tiny.files("*T1w*.nii.gz"):
        nib.load(path).to_filename(path.with_suffix(""))
        path.unlink()
    for path in tiny.files("*PDw*.nii.gz"):
        path.symlink_to(path.rename(tmp_path / path.name))
        for junk in (f"._{path.name}", f"._{sidecar(path).name}", ".DS_Store"):
            (path.parent / junk).write_bytes(b"\0\5\26\7")
    shutil.copytree(tiny.root / "sub-01", tiny.root / "sourcedata/sub-01")
    (tiny.root / "sub-01").symlink_to((tiny.root / "sub-01").rename(tmp_path / "elsewhere"))
    assert_true_maps(tiny.run())


def test_sessions_protocols_runs_and_reconstructions_stay_apart(tiny):
    sets = [
        "ses-a_acq-{c}_run-1",
        "ses-a_acq-{c}_run-2",
        "ses-a_acq-{c}fast",
        "ses-b_acq-{c}_rec-x",
        "ses-b_acq-{c}_rec-y",
    ]
    for entities in sets:
        tiny.weighted(f"sub-01_{entities}_echo-{{e}}_flip-{{f}}_mt-{{mt}}_MPM")
    tiny.run()
    made = {
        path.name for path in tiny.output.glob("sub-01/ses-*/anat/*_R1map.nii.gz") if "desc" not in path.name
    }
    expected = ("ses-a_run-1", "ses-a_run-2", "ses-a_acq-fast", "ses-b_rec-x", "ses-b_rec-y")
    assert made == {f"sub-01_{name}_R1map.nii.gz" for name in expected}
    assert (tiny.output / "sub-01/ses-a/anat/sub-01_ses-a_acq-fastPDw_S0map.nii.gz").exists()
    assert "ses-a" not in tiny.plan("--session_label", "ses-b")
    filters = tiny.root.parent / "filter.json"
    filters.write_text('{"anat": {"run": "02", "session": "a"}}')
    assert [
        line for line in tiny.plan("--bids-filter-file", filters).split("\n") if line.startswith("sub-")
    ] == ["sub-01_ses-a_run-2"]


def test_mtw_with_its_own_angle_and_tr(tiny):
    tiny.add("sub-01_TB1map", B1)
    results = tiny.weighted(protocol=PROTOCOL | {"MTw": (9, 0.037, True)}).run()
    np.testing.assert_allclose(results["MTsat"], MTSAT, rtol=0.02)
    assert "MTRmap" not in results
    assert "shares the MTw's angle and TR" in tiny.plan()


@pytest.mark.parametrize("part", ["", "_part-mag"])
def test_phase_images_are_left_aside(tiny, part):
    tiny.add("sub-01_TB1map", B1)
    tiny.weighted("sub-01_echo-{e}_flip-{f}_mt-{mt}_part-phase_MPM").rewrite(
        "*part-phase*", lambda image: -B1
    )
    assert_true_maps(tiny.weighted(f"sub-01_echo-{{e}}_flip-{{f}}_mt-{{mt}}{part}_MPM").run())


def test_one_echo_twice_stops(tiny):
    tiny.standard().weighted("sub-01_acq-{c}_echo-{e}_flip-{f}_mt-{mt}_part-mag_MPM", only("PDw"), 1)
    tiny.stops("part-mag", "same EchoTime")


def test_equal_echo_times_stop(tiny):
    tiny.standard().edit("*T1w_echo-2*", EchoTime=0.0018).stops("T1w_echo-1", "T1w_echo-2", "0.0018")


def test_a_slip_in_one_sidecar_does_not_become_a_new_contrast(tiny):
    tiny.standard().edit("*T1w_echo-2*", FlipAngle=12).stops("T1w_echo-2", "FlipAngle is 12")


@pytest.mark.parametrize(
    ("contrasts", "echoes", "made"),
    [
        (["PDw"], 5, {"R2starmap"}),
        (["PDw", "T1w"], 5, {"R1map", "R2starmap", "M0map"}),
        (["PDw", "MTw"], 5, {"R2starmap", "MTRmap"}),
        (["T1w", "MTw"], 5, {"R2starmap"}),
        (["PDw", "T1w", "MTw"], 1, {"R1map", "M0map", "MTsat", "MTRmap"}),
        (["PDw", "T1w", "MTw"], 3, {"R1map", "M0map", "MTsat", "MTRmap"}),
    ],
)
def test_every_map_that_can_be_made_and_why_not_the_others(tiny, contrasts, echoes, made):
    tiny.add("sub-01_TB1map", B1)
    results = tiny.weighted(protocol=only(*contrasts), echoes=echoes).run()
    assert {name for name in (*NAMES, "MTRmap") if name in results} == made
    assert_true_maps(results, names=made - ({"M0map"} if echoes < 4 else set()))
    assert results.json(min(made))["Steps"]["T2starWeighted"] == (echoes < 4)
    plan = tiny.plan()
    assert all(f"Not made: {name}, because" in plan for name in {*NAMES, "MTRmap"} - made)


def test_averaged_echoes_give_the_same_amplitude(tiny):
    assert_true_maps(tiny.standard().run("--set", "decay.signal=average"))


def test_more_than_two_angles(tiny):
    tiny.add("sub-01_TB1map", B1)
    for n, degrees in enumerate((12, 3, 30, 20)):
        angle, decay = np.radians(degrees) * B1, np.exp(-0.02 * R1)
        image = M0 * np.sin(angle) * (1 - decay) / (1 - np.cos(angle) * decay)
        tiny.add(
            f"sub-01_flip-{n + 1}_VFA",
            image,
            FlipAngle=degrees,
            EchoTime=0.002,
            RepetitionTimeExcitation=0.02,
        )
    assert_true_maps(tiny.run(), names=["R1map", "M0map"])


def test_megre_needs_only_echo_times(tiny):
    tiny.weighted("sub-01_echo-{e}_MEGRE", only("PDw")).edit(
        "*", drop=("FlipAngle", "RepetitionTimeExcitation", "MTState")
    )
    assert_true_maps(tiny.run(), names=["R2starmap"])


def test_single_echoes_at_different_times_stop(tiny):
    tiny.weighted(echoes=1).edit("*T1w*", EchoTime=0.005).stops("share no EchoTime")


def test_ssfp_stops(tiny):
    tiny.weighted("sub-01_flip-{f}_VFA", only("PDw", "T1w"), 1).edit("*", PulseSequenceType="SSFP").stops(
        "SSFP", "VFA"
    )


def test_field_maps_alone(tiny):
    np.testing.assert_allclose(tiny.afi().run()["TB1map"], 100 * B1, rtol=1e-4)


RUN = "sub-01_acq-{c}_run-%d_echo-{e}_flip-{f}_mt-{mt}_MPM"
TARGET = "anat/sub-01_acq-PDw_run-2_echo-1_flip-1_mt-off_MPM"


@pytest.mark.parametrize(
    "intended",
    [[f"bids::sub-01/{TARGET}.nii.gz"], [f"{TARGET}.nii.gz"], f"{TARGET}.nii.gz", [f"{TARGET}.nii"]],
)
def test_intended_for_wins_over_run(tiny, intended):
    tiny.weighted(RUN % 2)
    tiny.add("sub-01_run-1_TB1map", B1, IntendedFor=intended)
    tiny.add("sub-01_run-2_TB1map", 1.2 * B1)
    assert_true_maps(tiny.run(), "run-2_")


def test_without_intended_for_the_run_decides(tiny):
    tiny.weighted(RUN % 1).weighted(RUN % 2)
    tiny.add("sub-01_run-01_TB1map", 1.1 * B1)
    tiny.add("sub-01_run-02_TB1map", B1)
    results = tiny.run()
    assert_true_maps(results, "run-2_")
    np.testing.assert_allclose(results["run-1_TB1map"], 110 * B1, rtol=1e-5)


def test_a_dangling_target_is_named(tiny):
    results = tiny.standard().edit("*TB1map", IntendedFor="anat/sub-01_gone_MPM.nii").run()
    assert "sub-01_gone_MPM.nii" in tiny.text
    assert results.warnings == {"dangling-target"}
    assert_true_maps(results)


def test_a_tie_stops_and_its_remedy_works(tiny):
    tiny.standard().afi().stops("TB1map", "TB1AFI", "equally well", "transmit.source")
    assert tiny.run("--set", "transmit.source=TB1AFI").metrics["Steps"]["TransmitCorrection"] == "TB1AFI"


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda t: t.afi().remove("*tr2*"), []),
        (lambda t: t.add("sub-01_TB1map", 0 * B1), ["#transmit-unsolved"]),
        (
            lambda t: t.add("sub-01_TB1map", B1, np.diag([2, 2, 2, 1.0]) + np.eye(4, k=3) * 900),
            ["#transmit-elsewhere"],
        ),
        (lambda t: t.add("sub-01_acq-anat_TB1TFL", M0), []),
        (lambda t: t.add("sub-01_flip-1_inv-1_TB1SRGE", M0), []),
    ],
)
def test_an_unusable_field_map_stops_unless_it_is_waived(tiny, spoil, words):
    spoil(tiny.weighted())
    tiny.stops("fmap/sub-01_", "--transmit none", *words)
    assert tiny.run("--transmit", "none").metrics["Steps"]["TransmitCorrection"] == "none"


def test_a_transmit_scan_meant_for_other_images_stops(tiny):
    tiny.weighted(RUN % 1).weighted(RUN % 2).add("sub-01_TB1map", B1, IntendedFor=f"{TARGET}.nii.gz")
    tiny.stops("excludes sub-01_run-1")


def test_a_filter_does_not_hand_one_protocols_map_to_another(tiny):
    for label in ("hi", "lo"):
        tiny.weighted(f"sub-01_acq-{{c}}{label}_echo-{{e}}_flip-{{f}}_mt-{{mt}}_MPM")
    tiny.add("sub-01_acq-lo_TB1map", B1)
    (filters := tiny.root.parent / "filter.json").write_text('{"MPM": {"acq": ["PDwhi", "T1whi", "MTwhi"]}}')
    tiny.stops("excludes sub-01_acq-hi", options=["--bids-filter-file", filters])


def test_incomplete_receive_scans_stop(tiny):
    for name in ("headPDw", "headT1w"):
        tiny.add(f"sub-01_acq-{name}_RB1COR", M0)
    tiny.standard().stops("head-coil images for PDw, T1w", "--receive")


def test_tfl_pairs_are_matched_by_label_and_a_lone_famp_is_used(tiny):
    for label, scale in (("CP", 1.0), ("Shim", 1.1)):
        tiny.add(f"sub-01_acq-famp{label}_TB1TFL", 800 * scale * B1, FlipAngle=80)
    tiny.add("sub-01_acq-anatCP_TB1TFL", M0)
    results = tiny.run()
    np.testing.assert_allclose(results["acq-Shim_TB1map"], 110 * B1, rtol=1e-5)
    assert [uri[-20:] for uri in results.json("acq-CP_TB1map")["Sources"]] == [
        "fampCP_TB1TFL.nii.gz",
        "anatCP_TB1TFL.nii.gz",
    ]


def test_nothing_matched_and_wrong_folders(tiny):
    assert tiny.call() == 16
    tiny.standard().stops("no participant 02", options=["--participant-label", "sub-02"], code=18)
    tiny.stops("session x", options=["--session-label", "x"], code=18)
    for inside in (tiny.root, tiny.root / "sub-01/results"):
        tiny.output = inside
        assert tiny.call() == 2
    shutil.rmtree(tiny.root)
    tiny.output = tiny.root.parent / "out"
    assert tiny.call() == 66


@pytest.fixture
def layout(public_data, tiny):
    def lay_out(name):
        shutil.copytree(
            public_data / "layouts" / name, tiny.root, dirs_exist_ok=True, copy_function=shutil.copyfile
        )
        for line in (tiny.root / "IMAGES.txt").read_text().split():
            (tiny.root / line).parent.mkdir(parents=True, exist_ok=True)
            nib.Nifti1Image(np.float32(signal(6, 0.025, False, 0)), np.eye(4)).to_filename(tiny.root / line)
        return tiny

    return lay_out


def test_official_example(layout):
    tiny = layout("qmri_mpm")
    assert tiny.call("--dry-run") == 65
    for remedy in ("TB1EPI:TotalReadoutTime=", "phasediff:EchoTime1=0.01", "phasediff:EchoTime2=0.01246"):
        assert f"--metadata {remedy}" in tiny.text
    assert "3 faults" in tiny.text
    plan = tiny.plan(
        "--metadata",
        "TB1EPI:TotalReadoutTime=0.01296",
        "phasediff:EchoTime1=0.01",
        "phasediff:EchoTime2=0.01246",
    )
    assert "Transmit field: TB1EPI, unwarped" in plan
    assert "Receive field: joint" in plan


def test_ds006670_lost_its_second_tr(layout):
    tiny = layout("ds006670")
    assert tiny.call("--dry-run") == 65
    assert "--metadata acq-tr2:RepetitionTimeExcitation=" in tiny.text
    plan = tiny.plan("--metadata", "acq-tr2:RepetitionTimeExcitation=0.1")
    assert plan.count("Transmit field: TB1AFI") == 2
    assert "Echo 2 is missing" in plan


def test_ds004906_has_seven_transmit_maps(layout):
    assert layout("ds004906").plan().count("Transmit field: TB1TFL") == 7


def test_spine_generic(layout):
    plans = {text.split()[0]: text for text in layout("spine-generic").plan().split("\n\n")}
    assert "MTw: 9°, TR 39 ms" in plans["sub-balgrist03"]
    assert "Maps: MTRmap\n" in plans["sub-ubc01"]
    assert "Maps: R1map, M0map, MTsat, MTRmap" in plans["sub-fslAchieva03"]
    assert "may hold Philips" not in plans["sub-fslAchieva03"]


@pytest.mark.parametrize(
    ("name", "maps", "transmit"), [("qmri_vfa", "R1map, M0map", "TB1AFI"), ("qmri_mtsat", "MTsat", "TB1DAM")]
)
def test_official_examples_without_an_echo_time(layout, name, maps, transmit):
    plan = layout(name).plan()
    assert maps in plan
    assert f"Transmit field: {transmit}" in plan
    assert "Warning" not in plan


@pytest.mark.parametrize(
    "name", ["qmri_mpm", "qmri_mtsat", "qmri_vfa", "ds006670", "ds004906", "spine-generic"]
)
def test_real_sidecars_raise_no_false_alarm(layout, name):
    mended = {
        "qmri_mpm": [
            "TB1EPI:TotalReadoutTime=0.013",
            "phasediff:EchoTime1=0.01",
            "phasediff:EchoTime2=0.01246",
        ],
        "ds006670": ["acq-tr2:RepetitionTimeExcitation=0.1"],
    }.get(name)
    plan = layout(name).plan(*(["--metadata", *mended] if mended else []))
    assert not re.findall("#(unlike-[a-z]+|other-sequence|unused-scan)", plan)
