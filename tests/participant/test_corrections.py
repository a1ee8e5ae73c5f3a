"""The corrections that a run makes with no option, and the voxels that it keeps out of its averages."""

import nibabel as nib
import numpy as np
import pytest

from bids_hmri.core.arrays import rigid
from bids_hmri.participant import reliability
from bids_hmri.simulation.damage import with_damage
from tests.anatomy_scores import structures
from tests.harness import (
    IN_PROCESS,
    MNI,
    NATIVE_ONLY,
    NO_SPACES,
    Results,
    lifelike_head,
    process,
    simulate,
    truth_of,
)
from tests.participant.patients import stroke
from tests.participant.test_checks import Brain
from tests.scores import RATES, smooth_error, tissue_of
from tests.spoiled import Head
from tests.tiny import B1, M0, PROTOCOL, R1, assert_true_maps

SPOILING = {
    "MagneticFieldStrength": 3,
    "SpoilingRFPhaseIncrement": 137,
    "SpoilingGradientDuration": 0.0033876,
    "SpoilingGradientMoment": 0.08808,
}
HEAD = {"voxel_size": 4, "echoes": 6}


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("still") / "bids", **HEAD)


@pytest.fixture
def still(scanned, tmp_path, capsys):
    return Head(tmp_path, scanned, capsys)


def biases(results, expected, truth):
    return [np.median((results[name] / expected[name].clip(1e-6))[tissue_of(truth)]) - 1 for name in RATES]


class TestReceiveField:
    def test_its_change_is_found_without_calibration_scans(self, tmp_path):
        source = simulate(tmp_path / "bids", motion=(7, 5), echoes=4)
        truth, results = truth_of(source), process(source, tmp_path / "out", NATIVE_ONLY)
        plain = process(source, tmp_path / "plain", NATIVE_ONLY | {"receive.method": "none"})
        for name, most in (("R1map", 1.8), ("MTsat", 2.2)):
            assert smooth_error(results, truth, name) < most < smooth_error(plain, truth, name) / 2
        assert not results.warnings
        assert set(results.metrics["ReceiveChange"]) == {"T1w", "MTw"}
        assert "acq-MTw_RB1map" in results
        assert "change of the receive field" in (results.root / "sub-01.html").read_text()

    def test_a_stroke_does_not_pass_for_shading(self, tmp_path):
        head, scenario = lifelike_head(spacing=3.0), {"motion": (1, 1), "echoes": 4, "voxel_size": 3}
        healthy = process(simulate(tmp_path / "healthy", head, **scenario), tmp_path / "before", NATIVE_ONLY)
        source = simulate(
            tmp_path / "ill", with_damage(head, stroke(millilitres=250, cavity=False), 0), **scenario
        )
        ill = process(source, tmp_path / "after", IN_PROCESS | NO_SPACES)
        damaged = truth_of(source)["label-lesion_probseg"] > 0.5
        change = ill["acq-MTw_RB1map"][damaged] / healthy["acq-MTw_RB1map"][damaged]
        assert np.median(np.abs(change - 1)) < 0.003  # the change itself is 0.008

    def test_a_still_head_gets_no_worse(self, still):
        np.testing.assert_array_less(
            still.errors(still.sound), 1.01 * still.errors(still.run("--receive", "none"))
        )

    def test_an_edited_header_is_no_movement(self, still):
        results = still.change("*T1w*", world=rigid([6, -5, 4], [0.06, 0, 0.03])).gives_sound_maps()
        assert not results.metrics.get("ReceiveChange")


class TestEchoes:
    def test_the_floor_of_32_channels_is_removed(self, still, tmp_path):
        source = simulate(tmp_path / "squares", channels=32, **HEAD)
        results = process(source, tmp_path / "out", NATIVE_ONLY)
        plain = process(source, tmp_path / "plain", NATIVE_ONLY | {"decay.fit": "wls"})
        assert biases(results, still.sound, still.truth) == pytest.approx([0, 0, 0], abs=0.01)
        assert biases(plain, still.sound, still.truth)[2] < -0.05
        assert results.metrics["FloorChannels"]["PDw"] == pytest.approx(32, rel=0.1)
        assert not results.warnings

    def test_a_sum_of_squares_without_air(self, tiny):
        assert not tiny.standard().edit("*MPM", CoilCombinationMethod="Adaptive Combine").run().warnings
        tiny.edit("*MPM", CoilCombinationMethod="Sum of Squares")
        assert tiny.run("--overwrite").warnings == {"noise-floor-unknown"}

    def test_a_gain_of_the_even_echoes_is_removed_and_stated(self, tiny):
        results = tiny.standard().scale("*echo-[24]*", 1.04).run()
        assert_true_maps(results)
        assert results.metrics["EvenEchoGain"]["T1w"] == pytest.approx(4, abs=0.01)

    @pytest.mark.parametrize("gone", ["*T1w_echo-1*", "*MTw_echo-[156]*", "*MTw_echo-[13456]*"])
    def test_echoes_keep_their_parity_when_the_first_is_missing(self, tiny, gone):
        tiny.add("sub-01_TB1map", 100 * B1)
        assert_true_maps(tiny.weighted(echoes=6).scale("*echo-[246]*", 1.04).remove(gone).run())

    @pytest.mark.parametrize("echoes", [1, 6])
    def test_dim_tissue_is_no_noise_floor(self, tiny, rng, echoes):
        coil = np.exp(-np.arange(48) / 14)[:, None, None] * rng.normal(1, 0.05, (48, 36, 36))
        for n, (contrast, level) in enumerate({"PDw": 1000, "T1w": 1100, "MTw": 650}.items()):
            (degrees, tr, mt), name = PROTOCOL[contrast], "sub-01_acq-{}_echo-{}_flip-{}_mt-{}_MPM"
            for echo in range(1, echoes + 1):
                facts = {"EchoTime": 0.0018 * echo, "FlipAngle": degrees, "RepetitionTimeExcitation": tr}
                image = level * coil * np.exp(-12 * facts["EchoTime"])
                tiny.add(name.format(contrast, echo, n + 1, "on" if mt else "off"), image, **facts)
        assert not tiny.run().metrics["FloorChannels"]

    def test_a_ghost_leaves_r2star_but_stays_in_the_error_map_and_the_motion_index(self, tmp_path):
        source = simulate(tmp_path / "bids", ghost=30, voxel_size=3)
        results, plain = (
            process(source, tmp_path / fit, {"decay.fit": fit, "space.outputs": "none"})
            for fit in ("auto", "wls")
        )
        truth = truth_of(source)
        hit = (results["stat-rejected_desc-echoes_statmap"] > 2) & tissue_of(truth)
        errors = [np.abs(each["R2starmap"] - truth["R2starmap"])[hit].mean() for each in (results, plain)]
        assert errors[0] < 0.4 * errors[1]
        assert results.metrics["Steps"]["DecayFit"] == "robust"
        np.testing.assert_allclose(
            *(each["desc-error_R1map"][hit].mean() for each in (results, plain)), rtol=0.01
        )
        indices = [each.metrics["MotionDegradationIndex"] for each in (results, plain)]
        assert indices[0] == pytest.approx(indices[1], rel=0.02), "the white matter differs a little"


class TestTransmitField:
    @pytest.mark.parametrize(("key", "tr"), [("RepetitionTimeExcitation", 1.0), ("RepetitionTime", 4.0)])
    def test_a_double_angle_scan_that_does_not_recover(self, tiny, key, tr):
        left = np.exp(-tr * R1)
        for n in (1, 2):
            angle = np.radians(45 * n) * B1
            signal = M0 * np.sin(angle) * (1 - left) / (1 - left * np.cos(angle))
            tiny.add(f"sub-01_flip-{n}_TB1DAM", signal, FlipAngle=45 * n, **{key: tr})
        results = tiny.weighted().run()
        np.testing.assert_allclose(results["TB1map"], 100 * B1, rtol=0.003)
        np.testing.assert_allclose(results["R1map"], R1, rtol=0.006)

    def test_a_head_whose_tissues_recover_differently(self, still, tmp_path):
        source = simulate(tmp_path / "short", transmit="TB1DAM", double_angle_tr=2, **HEAD)
        results = process(source, tmp_path / "out", NATIVE_ONLY)
        assert biases(results, still.sound, still.truth) == pytest.approx([0, 0, 0], abs=0.02)
        assert not results.warnings

    @pytest.mark.parametrize("level", [1, 0.93])
    def test_a_double_angle_scan_without_the_pattern_of_its_tr(self, still, level):
        signal, field, left = still.data("*PDw_echo-1*"), still.field("TB1map") / 100, np.exp(-2 * 0.84)
        for n in (1, 2):
            angle = np.radians(45 * n) * field * level
            image = signal * np.sin(angle) * (1 - left) / (1 - left * np.cos(angle))
            still.add(f"sub-01_flip-{n}_TB1DAM", image, still.affine, FlipAngle=45 * n, RepetitionTime=2)
        results = still.remove("*TB1map").run()
        assert np.median(results["TB1map"][still.brain] / field[still.brain]) == pytest.approx(
            100 * level, rel=0.005
        )
        assert results.warnings == {"recovery-not-shown"}

    def test_a_double_angle_scan_after_a_saturation_pulse_stops_and_names_the_way_out(self, still):
        signal, field = still.data("*PDw_echo-1*"), still.field("TB1map") / 100
        for n in (1, 2):
            image = signal * np.sin(np.radians(60 * n) * field)
            still.add(f"sub-01_flip-{n}_TB1DAM", image, still.affine, FlipAngle=60 * n, RepetitionTime=2)
        still.remove("*TB1map").stops("recovery-unknown", "--metadata TB1DAM:RepetitionTimeExcitation=60")
        assert not still.gives_sound_maps("--metadata", "TB1DAM:RepetitionTimeExcitation=60").warnings

    def test_mtsats_constant_follows_the_field_strength(self, tiny):
        at_3_tesla = tiny.standard().edit("*MPM", MagneticFieldStrength=3).run()["MTsat"]
        results = tiny.edit("*MPM", MagneticFieldStrength=6.98).run()
        change = (1 - 0.34) / (1 - 0.34 * B1) * (1 - 0.4 * B1) / (1 - 0.4)
        np.testing.assert_allclose(results["MTsat"], at_3_tesla * change, rtol=1e-3)
        assert not results.warnings


class TestSpoiling:
    def test_stated_spoiling_is_corrected_unless_that_is_declined(self, tiny):
        asked = tiny.standard().edit("*MPM", **SPOILING).run("--spoiling-correction")["R1map"]
        np.testing.assert_array_equal(tiny.run()["R1map"], asked)
        assert_true_maps(tiny.run("--no-spoiling-correction"))
        assert np.abs(asked / R1 - 1).max() > 0.005

    def test_scans_that_the_correction_does_not_describe(self, tiny):
        assert_true_maps(tiny.standard().edit("*MPM", SpoilingState=False, **SPOILING).run())
        angles = {f"a{degrees}": (degrees, 0.025, False) for degrees in (3, 6, 12, 21)}
        tiny.remove("*MPM").weighted("sub-01_echo-{e}_flip-{f}_VFA", angles).edit("*VFA", **SPOILING)
        assert tiny.run().metrics["Steps"]["SpoilingCorrection"] == "none"

    def test_what_is_lacking_is_named(self, tiny):
        results = tiny.standard().edit("*MPM", SpoilingRFPhaseIncrement=137).run()
        assert_true_maps(results)
        assert "for lack of SpoilingGradientDuration and SpoilingGradientMoment" in tiny.text

    @pytest.mark.parametrize(
        ("pattern", "stated"),
        [("*MPM", {"SpoilingGradientDuration": 0.03}), ("*T1w*", {"SpoilingRFPhaseIncrement": 50})],
    )
    def test_spoiling_that_cannot_be_as_stated(self, tiny, pattern, stated):
        results = tiny.standard().edit("*MPM", **SPOILING).edit(pattern, **stated).run()
        assert "spoiling-not-corrected" in results.warnings
        assert_true_maps(results)


@pytest.fixture
def brain(scanned, tmp_path, capsys):
    return Brain(tmp_path, scanned, capsys)


class TestUnicort:
    def test_it_corrects_mtsat_and_says_whether_it_did(self, brain):
        white = brain.truth["label-WM_probseg"] > 0.9

        def trend(results):
            return np.polyfit(
                brain.truth["TB1map"][white], (results["MTsat"] / brain.truth["MTsat"].clip(0.1))[white], 1
            )[0]

        results = brain.remove("*TB1map").run("--set", "transmit.unicort_mtsat=false")
        uncorrected = trend(results)
        assert results.json("MTsat")["Steps"]["MTsatModel"] == "none"
        assert abs(trend(brain.run())) < 0.4 * abs(uncorrected)
        assert results.json("MTsat")["Steps"]["MTsatModel"] == "helms, C = 0.4"

    def test_its_maps_are_unusable_at_7_tesla_unless_it_was_asked_for(self, brain):
        results = brain.remove("*TB1map").edit("*MPM", MagneticFieldStrength=7).run()
        assert ("unicort-high-field" in results.warnings, results.metrics["Verdict"]) == (True, "unusable")
        assert "Warning" not in brain.plan("--transmit", "unicort")


class TestReliableVoxels:
    def test_a_sound_head_is_reliable_throughout(self, still):
        np.testing.assert_array_equal(still.sound["desc-reliable_mask"], still.sound["desc-valid_mask"])

    def test_the_edge_of_a_slab_enters_no_table_and_no_smoothed_map(self, brain):
        start = np.flatnonzero(brain.brain.any((0, 1)))[4]
        brain.rewrite("*MPM", lambda image: image.slicer[:, :, start:])
        profile = np.minimum(0.4 + 0.08 * np.arange(brain.brain.shape[2] - start), 1)
        for name, power in (("PDw", 0.7), ("MTw", 0.55), ("T1w", 0.1)):
            brain.scale(f"*{name}*", profile**power)
        assert brain.call(spaces="res-4") == 0
        results = Results(brain.output)
        reliable, white = results["desc-reliable_mask"] > 0, brain.truth["dseg"][:, :, start:] == 2
        assert not reliable[:, :, profile < 0.85].any()
        assert reliable[white & (profile == 1)].mean() > 0.98
        usual = np.median(results["R1map"][white & reliable])
        assert np.median(results["R1map"][white & (profile < 0.7)]) > 1.5 * usual
        table = structures(results)
        assert table["reliable_share"]["Left cerebellar white matter"] < 0.5
        assert np.isnan(table["R1map_mean"]["Left cerebellar white matter"])
        assert table["reliable_share"]["Left thalamus"] > 0.98
        assert table["R1map_mean"].max() < 1.15 * usual
        assert np.nanmax(results[f"space-{MNI}_desc-smoothWM_R1map"]) < 1.25 * usual
        assert "Reliable voxels" in (results.root / "sub-01.html").read_text()

    def test_a_transmit_field_is_trusted_only_near_its_scan(self, brain):
        image = nib.load(brain.files("*TB1map.nii.gz")[0])
        heights = [
            nib.affines.apply_affine(i.affine, np.indices(i.shape).T).T[2]
            for i in (image, brain.truth.image("dseg"))
        ]
        top = np.percentile(heights[1][brain.brain], 70)
        results = brain.change("*TB1map", lambda data: data * (heights[0] < top)).run("--no-anatomy")
        reliable = results["desc-reliable_mask"] > 0
        assert reliable[brain.brain & (heights[1] < top)].mean() > 0.99
        assert not reliable[heights[1] > top + 14].any()

    def test_a_brain_without_reliable_white_matter_stops(self, brain, monkeypatch):
        monkeypatch.setattr(reliability, "LEAST_MEASURED", 2.0)
        brain.stops("nothing-reliable", "--no-anatomy")
