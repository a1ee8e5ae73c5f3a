"""Faults that only the images of a whole head show. They share one file so as to share its simulations."""

import json
import shutil
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_hmri.core.arrays import rigid, translation
from tests.harness import alignment_error, real_head, relative_error, simulate
from tests.spoiled import PLAIN, PROTOCOLS, Head, message

TISSUE_EDGES = {"names": ["R1map"], "percentile": 99}


@pytest.fixture(scope="module")
def scanned(public_data, tmp_path_factory):
    anatomy = real_head(public_data, 3)

    @cache
    def scan(protocol):
        root = tmp_path_factory.mktemp(protocol) / "bids"
        return simulate(root, anatomy, voxel_size=4, seed=3, **PROTOCOLS[protocol])

    return scan


@pytest.fixture
def head(scanned, tmp_path, capsys):
    """Gives a copy of a real head's session at 4 mm, by the name of its protocol."""
    return lambda protocol: Head(tmp_path, scanned(protocol), capsys)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_sound_scans_get_no_warning(head, protocol):
    assert not head(protocol).sound.warnings


class TestIntensityScales:
    def test_gain_of_one_contrast(self, head):
        results = head("map").scale("*T1w*", 1.1).run()
        assert results.warnings == {"contrast-scale"}
        ratio = message(results, "contrast-scale").split("noise in the air is ")[1].split()[0]
        assert float(ratio) == pytest.approx(1.1, abs=0.02)

    def test_another_bandwidth_explains_other_noise(self, head, rng):
        scans = head("map").edit("*MPM", PixelBandwidth=400).edit("*T1w*", PixelBandwidth=800)
        sigma = np.median(scans.data("*T1w*")[:3, :3])
        scans.change("*T1w*", lambda data: np.hypot(data, rng.normal(0, sigma, data.shape)))
        assert not scans.run().warnings

    @pytest.mark.parametrize(("echoes", "gain"), [("8", 1.6), ("[12]", 0.85)])
    def test_echoes_with_another_gain_are_left_out(self, head, echoes, gain):
        results = head("map").scale(f"*T1w_echo-{echoes}*", gain).gives_sound_maps()
        assert results.warnings == {"echo-scale"}

    def test_gain_of_a_receive_scan(self, head):
        results = head("tfl").scale("*headMTw*", 0.9).run()
        assert "0.90 times" in message(results, "receive-scale")

    def test_normalised_contrasts_that_do_not_say_so(self, head):
        assert "receive-field-absent" in head("moved").normalise("*MPM").run().warnings

    def test_saturated_samples_get_no_weight_and_are_counted(self, head):
        scans = head("map")
        gain = 4095 / np.percentile(scans.data("*T1w_echo-1*")[scans.brain], 75)
        hit = scans.brain & (gain * scans.data("*T1w_echo-1*") > 4095)
        scans.change("*MPM", lambda data: np.rint(gain * data).clip(0, 4095))
        kept = scans.run("--set", "scans.saturation=none")["R2starmap"]
        results = scans.run()
        assert results.warnings == {"saturated"}
        for name, count in results.metrics["SaturatedSamples"].items():
            images = (nib.load(path).get_fdata() for path in scans.files(f"*{name}*MPM.nii.gz"))
            assert count == sum(np.sum(image == 4095) for image in images)
        before, after = (
            np.median((r2 / scans.truth["R2starmap"].clip(1))[hit]) for r2 in (kept, results["R2starmap"])
        )
        assert abs(after - 1) < 0.2 * abs(before - 1)

    def test_phase_named_as_magnitude_without_a_word_in_the_sidecar(self, head, rng):
        def phase(data):
            return np.where(data > 0.1 * data.max(), 2000, rng.integers(0, 4096, data.shape))

        head("map").change("*MTw*", phase).stops("MTw", "looks like a phase image")

    def test_a_scan_reconstructed_twice_is_no_repeat(self, head):
        scans = head("map").edit("*TB1map", drop=["IntendedFor"]).rename("*MPM", "_echo", "_run-1_echo")
        for path in scans.files("*run-1*"):
            shutil.copy(path, path.with_name(path.name.replace("run-1", "run-2")))
        results = scans.normalise("*run-2*").run("--combine-repeats", "mean")
        assert "repeats-share-noise" in results.warnings
        ratio = results["desc-stderr_R1map"][scans.brain] / scans.sound["desc-stderr_R1map"][scans.brain]
        assert np.median(ratio) == pytest.approx(1, abs=0.02)


class TestTransmitField:
    def test_masked_and_then_resliced(self, head):
        scans = head("map")
        faded = ndimage.shift(scans.field("TB1map") * scans.brain, -0.5, order=1)
        scans.add("sub-01_TB1map", faded, scans.affine @ translation([0.5] * 3))
        scans.gives_sound_maps(**TISSUE_EDGES)

    def test_contrasts_reoriented_without_it(self, head):
        def reoriented(image):
            image.set_qform(image.affine, 1)
            image.set_sform(rigid([-5, 18, 22], [0.2, 0.05, 0], np.zeros(3)) @ image.affine, 2)
            return image

        results = head("map").rewrite("*MPM", reoriented).gives_sound_maps()
        assert results.warnings == {"transmit-reoriented"}

    def test_shifted(self, head):
        scans = head("map")
        scans.add("sub-01_TB1map", scans.truth["TB1map"], translation([0, 30, 0]) @ scans.affine)
        assert "transmit-misplaced" in scans.run().warnings

    def test_double_angles_swapped(self, head):
        scans = head("map").remove("*TB1map")
        tissue, field = scans.data("*PDw_echo-1*"), scans.field("TB1map") / 100
        for flip, played in ((1, 120), (2, 60)):
            image = np.abs(tissue * np.sin(np.radians(played) * field))
            scans.add(f"sub-01_flip-{flip}_TB1DAM", image, scans.affine, FlipAngle=60 * flip)
        assert "weakest in the middle" in message(scans.run(), "transmit-inverted")

    def test_its_reciprocal(self, head):
        scans = head("map").change("*TB1map", lambda data: (data > 0) * 1e4 / np.maximum(data, 1))
        assert "transmit-inverted" in scans.run().warnings


class TestAlignment:
    def test_one_mask_on_moved_contrasts(self, head):
        scans = head("moved")
        results = scans.change("*MPM", lambda data: data * scans.brain).gives_sound_maps()
        assert max(alignment_error(results, scans.truth, name) for name in ("T1w", "MTw")) < 0.5
        assert results.warnings <= {"not-registered"}

    def test_the_edge_of_that_mask_invents_no_values(self, head):
        scans = head("moved")
        results = scans.change("*MPM", lambda data: data * scans.brain).run()
        tissue = scans.truth.pure(0)
        valid = tissue & (results["desc-valid_mask"] > 0)
        assert valid.sum() > 0.9 * tissue.sum()  # the rest moved out of the mask
        for name in ("R1map", "MTsat"):
            own, usual = (relative_error(r[name], scans.truth[name], valid) for r in (results, scans.sound))
            assert np.percentile(own, 99) < 1.2 * np.percentile(usual, 99)

    @pytest.mark.parametrize(("pattern", "name"), [("*acq-T1w*", "T1w"), ("*TB1TFL", "TB1TFL")])
    def test_mirrored(self, head, pattern, name):
        assert name in message(head("tfl").change(pattern, lambda data: data[::-1]).run(), "mirrored")

    def test_an_empty_slice(self, head):
        scans = head("map").change("*MTw*", lambda data: data * (np.arange(data.shape[2]) != 30))
        assert "MTw of sub-01 lacks" in message(scans.run(), "missing-slices")

    def test_slices_lost_in_the_conversion(self, head):
        scans = head("map").change("*T1w*", lambda data: np.delete(data, [20, 35], axis=2))
        assert "unlike-shape" in scans.run().warnings


class TestLengths:
    def test_a_mouse_sized_head(self, head):
        results = head("tfl").change("*", world=np.diag([0.1, 0.1, 0.1, 1])).gives_sound_maps()
        assert not results.warnings

    @pytest.mark.parametrize(("size", "unit"), [(1, "micron"), (1, "meter"), (0.001, "mm")])
    def test_a_unit_in_which_the_size_is_impossible(self, head, size, unit):
        scans = head("map").change("*", world=np.diag([size, size, size, 1]), unit=unit)
        results = scans.gives_sound_maps()
        assert results.warnings == {"length-unit"}
        assert results.image("R1map").header.get_xyzt_units()[0] == ("mm" if size == 1 else "meter")


def test_a_receive_field_is_not_corrected_twice(head):
    scans = (
        head("moved").normalise("*MPM").edit("*", ImageType=PLAIN).edit("*MPM", ImageType=[*PLAIN, "NORM"])
    )
    results = scans.gives_sound_maps()
    assert results.metrics["Steps"]["ReceiveCorrection"] not in ("ratio", "joint")
    assert not {"uncorrected-motion", "receive-field-absent"} & results.warnings


def test_unwrapped_phase_in_radians(head):
    scans = head("epi")
    first, second = (json.loads(p.read_text())["EchoTime"] for p in scans.files("*magnitude?.json"))
    later, inside = first + 3 * (second - first), scans.data("*magnitude1")
    scans.change("*phasediff", lambda data: (inside > 0.15 * inside.max()) * data * 3 * np.pi / data.max())
    scans.edit("*phasediff", Units="rad", EchoTime2=later).edit("*magnitude2", EchoTime=later)
    scans.gives_sound_maps(names=["R1map"], percentile=95)


def test_a_b0_map_is_found_by_its_identifier(head):
    scans = head("epi").edit("*", drop=["IntendedFor"])
    for path in [*scans.files("*magnitude*"), *scans.files("*phasediff*")]:
        for run in (1, 2):
            shutil.copy(path, path.with_name(path.name.replace("sub-01", f"sub-01_run-{run}")))
        path.unlink()
    assert scans.call("--dry-run") == 65
    scans.edit("*run-1*", B0FieldIdentifier="early").edit("*run-2*", B0FieldIdentifier=["late"])
    plan = scans.edit("*TB1EPI", B0FieldSource="late").plan()
    assert "run-2_phasediff" in plan
    assert "run-1" not in plan
    assert "identifies no B0 map" in scans.remove("*run-2*").plan()


@pytest.mark.parametrize(("factor", "remedy"), [(2, "Halve each FlipAngle"), (0.5, "Double each FlipAngle")])
def test_the_doubled_angle_of_siemens_protocol(head, factor, remedy):
    scans = head("epi").edit("*TB1EPI", FlipAngle=lambda fields: factor * fields["FlipAngle"])
    scans.stops("Siemens' protocol shows the doubled angle", remedy)
