"""The checks of a participant that no other test triggers, or only one that needs the public data.

Each test spoils a dataset that is shown to get no warning when it is sound.
"""

import shutil

import numpy as np
import pytest
from scipy import ndimage

from bids_hmri.cli.app import main
from bids_hmri.core.arrays import rigid, scaling, translation
from bids_hmri.derivatives.templates import default_template
from bids_hmri.simulation.head import individual
from tests.cohorts import save
from tests.execution.studies import decide
from tests.harness import MNI, Results, phantom, quick_warps, simulate
from tests.main_field import TIMES, write_megre
from tests.participant.test_further_maps import diffusion
from tests.participant.test_main_field import AFFINE, ball_echoes
from tests.spoiled import Head
from tests.tiny import B1, M0, PROTOCOL


class TestTinyDataset:
    def test_a_repetition_time_beyond_the_approximation(self, tiny):
        slow = {name: (degrees, 0.3, mt) for name, (degrees, _, mt) in PROTOCOL.items()}
        tiny.add("sub-01_TB1map", 100 * B1)
        assert tiny.weighted(protocol=slow).run().warnings == {"long-tr"}

    def test_no_transmit_scan_unless_that_is_meant(self, tiny):
        assert tiny.weighted().run().warnings == {"no-transmit-field"}
        assert not tiny.run("--transmit", "none").warnings

    def test_a_transmit_map_in_percent_that_says_ratio(self, tiny):
        assert not tiny.standard().edit("*TB1map", Units="percent").run().warnings
        assert tiny.edit("*TB1map", Units="ratio").run().warnings == {"transmit-units"}

    @pytest.mark.parametrize(
        ("name", "code"),
        [("sub-01_RB1map", "unused-scan"), ("sub-01_acq-head_RB1COR", "unused-scan")],
    )
    def test_a_receive_image_that_is_of_no_use(self, tiny, name, code):
        tiny.standard().add(name, M0)
        assert tiny.run().warnings == {code}

    def test_a_contrast_that_is_mostly_empty(self, tiny):
        scans = tiny.standard().change("*T1w*", lambda data: data * (np.arange(data.shape[2]) < 3))
        assert "few-valid-voxels" in scans.run().warnings

    def test_echoes_that_are_mostly_noise(self, tiny, rng):
        scans = tiny.standard().change("*MTw*", lambda data: data * rng.rayleigh(0.8, data.shape))
        assert "echoes-disagree" in scans.run().warnings

    def test_a_myelin_calibration_that_is_ten_times_too_low(self, tiny):
        options = diffusion(tiny.standard(), icvf=0.6, isovf=0.1)
        assert not tiny.run(*options).warnings
        assert tiny.run(*options, "--myelin-alpha", 0.02).warnings == {"implausible-myelin"}


class TestPhase:
    @pytest.fixture
    def ball(self, tiny):
        write_megre(tiny.root, ball_echoes(), AFFINE, TIMES[:4])
        return tiny

    def test_sound_scans(self, ball):
        assert not ball.run("--susceptibility").warnings

    def test_a_scale_that_is_no_known_unit(self, ball):
        ball.scale("*part-phase*", 1e-3).edit("*part-phase*", drop=["Units"])
        assert ball.run("--susceptibility").warnings == {"phase-scale"}

    def test_a_header_that_gives_only_a_templates_space(self, ball):
        def normalised(image):
            image.set_sform(image.affine, "mni")
            return image

        assert "#unknown-field-direction" in ball.rewrite("*", normalised).plan("--susceptibility")

    def test_an_object_that_is_larger_than_any_brain(self, ball):
        assert "susceptibility-mask" in ball.change("*", world=scaling(2)).run("--susceptibility").warnings


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    """The template's own head is too symmetric to be told from its mirror image."""
    person = individual(phantom(), np.random.default_rng(0), 2.0)
    return simulate(
        tmp_path_factory.mktemp("checks") / "bids", person, voxel_size=4, echoes=5, receive="body"
    )


@pytest.fixture
def coils(scanned, tmp_path, capsys):
    return Head(tmp_path, scanned, capsys)


@pytest.fixture
def head(coils):
    return coils.remove("*RB1COR")


class TestWholeHead:
    def test_sound_scans(self, head):
        assert not head.run().warnings

    def test_the_gain_of_one_contrast(self, head):
        assert head.scale("*T1w*", 1.15).run().warnings == {"contrast-scale"}

    def test_a_gain_that_grows_from_echo_to_echo(self, head):
        for echo in range(2, 6):
            head.scale(f"*T1w_echo-{echo}*", 1.04**echo)
        assert "echoes-disagree" in head.run().warnings

    def test_a_clipped_range(self, head):
        ceiling = np.percentile(head.data("*T1w_echo-1*")[head.brain], 75)
        assert head.change(
            "*MPM", lambda data: np.rint(4095 / ceiling * data).clip(0, 4095)
        ).run().warnings == {"saturated"}

    def test_phase_named_as_magnitude(self, head, rng):
        head.change("*MTw*", lambda data: rng.integers(-4096, 4096, data.shape)).stops("#no-magnitude")

    def test_one_scan_as_two_repeats(self, head):
        head.edit("*TB1map", drop=["IntendedFor"]).rename("*MPM", "_echo", "_run-1_echo")
        for path in head.files("*run-1*"):
            shutil.copy(path, path.with_name(path.name.replace("run-1", "run-2")))
        assert head.run("--combine-repeats", "mean").warnings == {"repeats-share-noise"}

    def test_a_contrast_that_is_noise(self, head, rng):
        head.change("*T1w*", lambda data: rng.rayleigh(20, data.shape))
        assert head.run().warnings >= {"not-registered", "images-disagree"}

    def test_a_mirrored_contrast(self, head):
        assert "mirrored" in head.change("*T1w*", lambda data: data[::-1]).run().warnings

    def test_an_empty_slice(self, head):
        head.change("*MTw*", lambda data: data * (np.arange(data.shape[2]) != 30))
        assert head.run().warnings == {"missing-slices"}

    def test_slices_lost_in_the_conversion(self, head):
        assert (
            "unlike-shape"
            in head.change("*T1w*", lambda data: np.delete(data, [20, 35], axis=2)).run().warnings
        )

    def test_the_reciprocal_of_the_transmit_field(self, head):
        head.change("*TB1map", lambda data: (data > 0) * 1e4 / np.maximum(data, 1))
        assert "transmit-inverted" in head.run().warnings

    def test_a_shifted_transmit_map(self, head):
        head.add("sub-01_TB1map", head.truth["TB1map"], translation([0, 30, 0]) @ head.affine)
        assert "transmit-misplaced" in head.run().warnings

    def test_contrasts_reoriented_without_the_transmit_map(self, head):
        def reoriented(image):
            image.set_qform(image.affine, 1)
            image.set_sform(rigid([-5, 18, 22], [0.2, 0.05, 0], np.zeros(3)) @ image.affine, 2)
            return image

        assert head.rewrite("*MPM", reoriented).run().warnings == {"transmit-reoriented"}


class TestReceiveScans:
    def test_sound_scans(self, coils):
        assert not coils.run().warnings

    def test_the_gain_of_one(self, coils):
        assert coils.scale("*headMTw*", 0.85).run().warnings == {"receive-scale"}

    def test_a_movement_between_one_and_its_contrast(self, coils):
        coils.change("*MTw_RB1COR", world=translation([0, 0, 8]))
        assert "receive-scan-moved" in coils.run().warnings

    def test_contrasts_that_were_normalised_and_do_not_say_so(self, coils):
        assert "receive-field-absent" in coils.normalise("*MPM").run().warnings


class Brain(Head):
    """A head that is segmented, perhaps by the user, whose files lie in `own`."""

    def supply(self, name, values):
        path = self.root.with_name("own") / f"sub-01/anat/sub-01_{name}.nii.gz"
        save(path, values, self.affine)
        return path

    def call(self, *options, level="participant", spaces="none"):
        fixed = ["--skip-bids-validation", "--nprocs", 1, "--no-align", "--output-spaces", spaces]
        if self.root.with_name("own").exists():
            fixed += ["--derivatives", f"own={self.root.with_name('own')}"]
        with quick_warps():
            code = main([str(word) for word in (self.root, self.output, level, *fixed, *options)])
        self.text = "".join(self.capsys.readouterr())
        return code


class TestAnatomy:
    @pytest.fixture
    def brain(self, scanned, tmp_path, capsys):
        return Brain(tmp_path, scanned, capsys).remove("*RB1COR")

    def test_sound_scans_even_without_a_transmit_map(self, brain):
        assert not brain.remove("*TB1map").run().warnings

    def test_a_slab_that_ends_within_the_brain(self, brain):
        start = np.flatnonzero(brain.brain.any((0, 1)))[12]
        brain.remove("*TB1map").rewrite("*MPM", lambda image: image.slicer[:, :, start:])
        # Near its edge the flip angle fades. That costs the T1w little, which lies beyond the Ernst angle.
        profile = np.minimum(0.4 + 0.1 * np.arange(brain.brain.shape[2] - start), 1)
        for name, power in (("PDw", 0.7), ("MTw", 0.7), ("T1w", 0.1)):
            brain.scale(f"*{name}*", profile**power)
        assert brain.run().warnings == {"partial-brain", "weak-excitation"}

    def test_confluent_lesions(self, brain):
        deep = ndimage.binary_erosion(brain.truth["label-WM_probseg"] > 0.9)
        deep[:, :, : round(np.argwhere(deep)[:, 2].mean())] = False
        for name, gain in (("PDw", 1.05), ("MTw", 1.35), ("T1w", 0.75)):
            brain.scale(f"*{name}*", np.where(deep, gain, 1))
        assert brain.run().warnings == {"many-lesions"}

    def test_sound_files_of_the_user_and_then_a_wrong_calibration_and_mask(self, brain):
        for tissue in ("GM", "WM"):
            brain.supply(f"label-{tissue}_probseg", brain.truth[f"label-{tissue}_probseg"])
        brain.supply("desc-brain_mask", brain.brain)
        brain.supply("label-L_mask", ndimage.binary_erosion(brain.truth["dseg"] == 2, iterations=3))
        brain.supply("AWF", 0.55 * brain.truth["label-WM_probseg"] + 0.3 * brain.truth["label-GM_probseg"])
        assert not brain.run("--g-ratio", "--myelin-alpha", 0.2).warnings

        brain.supply("desc-brain_mask", np.roll(brain.brain, 6, axis=1))
        results = brain.run("--g-ratio", "--myelin-alpha", 0.05)
        assert results.warnings == {"implausible-myelin", "supplied-mask"}
        assert "gives white matter a myelin volume fraction" in brain.text

    def test_tissue_maps_whose_front_and_back_are_swapped(self, brain):
        for tissue in ("GM", "WM"):
            brain.supply(f"label-{tissue}_probseg", brain.truth[f"label-{tissue}_probseg"][:, ::-1])
        assert brain.run().warnings == {"supplied-tissues", "pd-variation"}

    def test_swapped_tissues_fit_no_template(self, brain):
        for tissue, other in (("GM", "WM"), ("WM", "GM")):
            brain.supply(f"label-{tissue}_probseg", brain.truth[f"label-{other}_probseg"])
        lost, kept = (brain.supply(name, 0.45 * brain.brain) for name in ("FA", "MD"))
        grid = default_template().grid(4.0)
        left = (grid.points()[:, 0] < 0).reshape(grid.shape)
        save(
            brain.root.with_name("own") / f"tpl-{MNI}/anat/tpl-{MNI}_seg-left_dseg.nii.gz", left, grid.affine
        )
        decide(brain.output, ("sub-01", "keep", "its values are implausible on purpose"))
        assert brain.call("--longitudinal", spaces="res-4") == 65
        assert "#shared-warp-failed" in brain.text
        assert {"normalisation-failed", "atlas-skipped"} <= Results(brain.output).warnings
        assert brain.call(spaces="res-4") == 0, "without the shared warp, the failure is over"

        for tissue, values in zip(("GM", "WM", "CSF"), default_template().on(grid).data, strict=True):
            save(
                brain.output / f"tpl-study/anat/tpl-study_label-{tissue}_probseg.nii.gz", values, grid.affine
            )
        lost.unlink()
        brain.call(level="group", spaces="study:res-4")
        assert all(link in brain.text for link in ("#study-normalisation-failed", "#supplied-map-gone"))
        assert (f"{lost} is gone" in brain.text, f"{kept} is gone" in brain.text) == (True, False)
