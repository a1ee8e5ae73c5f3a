"""Faults that no sidecar tells, and that the images show because the protocol measures things twice."""

import shutil

import numpy as np
import pytest
from scipy import ndimage

from bids_hmri.core.arrays import translation
from bids_hmri.numerics.likeness.lines import interleaved_slices
from bids_hmri.numerics.physics.signal import ernst
from bids_hmri.simulation.head import individual
from tests.harness import NO_SPACES, Results, alignment_error, phantom, process, real_head, simulate
from tests.spoiled import Head, message
from tests.tiny import PROTOCOL


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    person = individual(phantom(), np.random.default_rng(1), 2.0)
    return simulate(tmp_path_factory.mktemp("screening") / "bids", person, voxel_size=4, echoes=6, seed=1)


@pytest.fixture
def head(scanned, tmp_path, capsys):
    return Head(tmp_path, scanned, capsys)


def pairs(scans, one, other):
    return zip(scans.files(f"{one}.nii.gz"), scans.files(f"{other}.nii.gz"), strict=True)


def overwrite(scans, source, target):
    for given, lost in pairs(scans, source, target):
        shutil.copy(given, lost)
    return scans


def exchange(scans, one, other):
    for first, second in pairs(scans, one, other):
        kept = first.read_bytes()
        shutil.copy(second, first)
        second.write_bytes(kept)
    return scans


def scanned_like(scans, source, target):
    """The `target` is another scan with the protocol of the `source`, so it has noise of its own."""
    sigma, rng = scans.truth.json("truth")["NoiseSigma"], np.random.default_rng(0)

    def anew(data):
        return np.hypot(
            data * (data > 4 * sigma) + rng.normal(0, sigma, data.shape), rng.normal(0, sigma, data.shape)
        )

    return overwrite(scans, source, target).change(target, anew)


def interleave(axis, inverse=False):
    def change(data):
        order = np.r_[0 : data.shape[axis] : 2, 1 : data.shape[axis] : 2]
        return data.take(order if inverse else np.argsort(order), axis)

    return change


def slice_gains(gains):
    return lambda data: data * gains(np.arange(data.shape[2]) - data.shape[2] // 2)


def unmasked_map(scans, shift=(0, 0, 0)):
    field = ndimage.gaussian_filter(scans.field("TB1map"), 1)
    scans.add("sub-01_TB1map", field, translation(shift) @ scans.affine)
    return scans


def assert_unusable(results, code, *words):
    assert (results.warnings, results.metrics["Verdict"]) == ({code}, "unusable")
    assert all(word in message(results, code) for word in words), message(results, code)


def assert_same_maps(results, sound, prefix=""):
    for name in ("R1map", "R2starmap", "MTsat"):
        np.testing.assert_array_equal(results[prefix + name], sound[name])


SOUND = {
    "as scanned": lambda s: s,
    "masked": lambda s: s.change("*MPM", lambda data: data * s.brain),
    "single echoes in a wide mask": lambda s: s.remove("*echo-[2-6]*").change(
        "*MPM", lambda data: data * ndimage.binary_dilation(s.brain)
    ),
    "single echoes": lambda s: s.remove("*echo-[2-6]*"),
    "an unmasked map": unmasked_map,
}


@pytest.mark.parametrize("form", SOUND)
def test_sound_scans_get_no_warning(head, form):
    assert not SOUND[form](head).run().warnings


def test_slices_that_only_alternate_are_not_sorted(head):
    image = head.data("*T1w_echo-1*")
    image[:, :, ::2] = np.roll(image[:, :, ::2], 3, axis=1)
    assert interleaved_slices(image) is None
    image[:, :, ::2] = 0
    assert interleaved_slices(image) is None


@pytest.mark.parametrize(("r1", "r2star", "fat"), [(3.0, 6.0, 0.0), (0.3, 3.0, 0.0), (0.3, 150.0, 0.3)])
def test_a_phantom_is_not_held_to_the_order_of_a_brain(tiny, rng, r1, r2star, fat):
    """A ball of gel without MT, with vials of this `r1` and `r2star`."""
    x, y, z = 4.0 * (np.indices((48, 48, 48)) - 24)
    ball, vials = x**2 + y**2 + z**2 < 85**2, np.hypot(abs(x) - 20, abs(y) - 20) < 9
    affine = np.diag([4.0, 4, 4, 1])
    for flip, (name, (angle, tr, mt)) in enumerate(PROTOCOL.items(), 1):
        for echo, te in enumerate(0.002 * np.arange(1, 7), 1):
            decay = np.exp(-te * np.where(vials, r2star, 20)) * abs(
                1 - fat + fat * np.exp(2j * np.pi * 420 * te)
            )
            level = 1e4 * ball * ernst(np.radians(angle), tr, np.where(vials, r1, 1.0)) * decay
            image = np.abs(level + rng.normal(0, 10, ball.shape) + 1j * rng.normal(0, 10, ball.shape))
            fields = {"EchoTime": te, "FlipAngle": angle, "RepetitionTimeExcitation": tr, "MTState": mt}
            tiny.add(f"sub-01_acq-{name}_echo-{echo}_flip-{flip}_MPM", image, affine, **fields)
    assert not tiny.run("--transmit", "none").warnings & {"images-disagree", "voxel-order"}


@pytest.mark.parametrize(
    ("pattern", "change", "words"),
    [
        ("*echo-[246]*", lambda data: data[::-1], "mirrored"),
        (
            "*PDw_echo-1*",
            lambda data: np.roll(data[:, ::-1], 1, 1),
            "echo-1_flip-1_mt-off_MPM.nii.gz is mirrored",
        ),
        ("*T1w_echo-[246]*", lambda data: np.roll(data, 1, 2), "shifted by 1 voxel"),
        ("*T1w_*", interleave(2), "interleaved"),
        ("*MPM", interleave(0, inverse=True), "interleaved"),
        ("*TB1map", interleave(2), "interleaved"),
    ],
)
def test_voxels_in_the_wrong_order_are_mended_exactly(head, pattern, change, words):
    results = head.change(pattern, change).run()
    half_are_mirrored = words == "mirrored"
    assert results.warnings == {"voxel-order", *["no-orientation"] * half_are_mirrored}
    assert results.metrics["Verdict"] == ("doubtful" if half_are_mirrored else "usable")
    assert words in head.text
    assert_same_maps(results, head.sound)


def test_the_phase_of_mended_echoes_is_not_trusted(head):
    for path in head.files("*MPM.*"):
        shutil.copy(path, path.with_name(path.name.replace("_MPM", "_part-phase_MPM")))
    head.change("*phase_MPM", lambda data: np.angle(np.exp(1j * data))).change(
        "*echo-[246]*", lambda d: d[::-1]
    )
    head.stops("its phase cannot be used", options=["--denoise"])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda s: overwrite(s, "*PDw*", "*T1w*"),
        lambda s: (
            overwrite(s, "*PDw*", "*MTw*").normalise("*MTw*").change("*MTw*", lambda d: np.rint(0.6 * d))
        ),
        lambda s: overwrite(s, "*T1w_echo-3*", "*T1w_echo-4*"),
        lambda s: overwrite(SOUND["masked"](s), "*PDw*", "*T1w*"),
    ],
)
def test_a_copied_file(head, spoil):
    assert_unusable(spoil(head).run(), "copied-image", "are the same image")


def stretch(scans, pattern, factor):
    return scans.edit(pattern, EchoTime=lambda fields: factor * fields["EchoTime"])


DISAGREEING = {
    "halved echo times": (lambda s: stretch(s, "*T1w*", 0.5), "The T1w", "EchoTime"),
    "longer echo times": (lambda s: stretch(s, "*MTw*", 1.5), "The MTw", "EchoTime"),
    "two echoes exchanged": (lambda s: exchange(s, "*T1w_echo-3*", "*T1w_echo-5*"), "of the T1w", "order"),
    "echoes of two scans": (
        lambda s: scanned_like(s, "*T1w_echo-[456]*", "*PDw_echo-[456]*"),
        "Echo 3 of the PDw",
    ),
    "PDw for T1w": (lambda s: exchange(s, "*PDw*", "*T1w*"), "PDw", "T1w", "exchanged"),
    "PDw for MTw": (lambda s: exchange(s, "*PDw*", "*MTw*"), "PDw", "MTw", "exchanged"),
    "single echoes exchanged": (lambda s: exchange(s.remove("*echo-[2-6]*"), "*PDw*", "*T1w*"), "exchanged"),
    "a second PDw": (lambda s: scanned_like(s, "*PDw*", "*T1w*"), "same flip angle"),
    "no MT pulse": (lambda s: scanned_like(s, "*PDw*", "*MTw*"), "same MT state"),
    "wrapped slices": (lambda s: s.change("*MTw*", lambda d: np.roll(d, d.shape[2] // 2, 2)), "The MTw"),
    "alternating slices": (lambda s: s.change("*T1w*", slice_gains(lambda z: 1 + 0.15 * (z % 2))), "slices"),
    "a dark slice": (
        lambda s: s.change("*MTw*", slice_gains(lambda z: 1 - 0.25 * (z == 0))),
        "slices of the MTw",
    ),
    "two slabs": (
        lambda s: s.change("*T1w*", slice_gains(lambda z: 1 + 0.25 * (z > 0))),
        "slices of the T1w",
    ),
    "a map in steps": (
        lambda s: s.change("*TB1map", slice_gains(lambda z: 1 + 0.1 * (z % 2))),
        "between slices",
    ),
    "a map with anatomy": (
        lambda s: s.change("*TB1map", lambda d: d * (1 + 0.12 * np.sin(np.indices(d.shape).sum(0) / 1.5))),
        "not smooth",
    ),
}


@pytest.mark.parametrize("fault", DISAGREEING)
def test_images_that_contradict_each_other(head, fault):
    spoil, *words = DISAGREEING[fault]
    assert_unusable(spoil(head).run(), "images-disagree", *words)


def test_one_echo_of_another_contrast_is_left_out(head):
    results = scanned_like(head, "*T1w_echo-4*", "*PDw_echo-4*").gives_sound_maps()
    assert "Echo 4 of the PDw" in message(results, "echo-scale")


@pytest.mark.parametrize("shift", [(30, 0, 0), (0, -30, 0)])
def test_an_unmasked_map_in_the_wrong_place(head, shift):
    assert_unusable(unmasked_map(head, shift).run(), "transmit-misplaced", "shifted against the head")


def test_the_segmentation_is_not_blamed(head):
    results = process(exchange(head, "*PDw*", "*T1w*").root, head.output, NO_SPACES)
    assert_unusable(results, "images-disagree", "exchanged")
    assert any(note.startswith("Probably as a result") for note in results.metrics["Notes"])


def test_a_contrast_of_another_person(public_data, tmp_path, capsys):
    own, other = (
        simulate(tmp_path / f"{n}/bids", real_head(public_data, n), voxel_size=4, echoes=4) for n in (6, 8)
    )
    scans = Head(tmp_path, own, capsys)
    for path in other.glob("sub-01/anat/*T1w*"):
        shutil.copy(path, scans.root / "sub-01/anat")
    results = scans.run()
    assert results.metrics["Verdict"] == "unusable"
    assert "The T1w" in message(results, "images-disagree")
    assert "another person" in message(results, "images-disagree")


def test_ghosts_that_fill_the_air_are_no_gain(head, rng):
    sigma, shape = head.truth.json("truth")["NoiseSigma"], head.brain.shape
    ghost = sigma * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))
    for echo in range(1, 7):
        turned = ghost * np.exp(2j * np.pi * rng.random(shape))
        head.change(f"*T1w_echo-{echo}*", lambda data, added=0.2 * echo * turned: np.abs(data + added))
    assert not head.run().warnings


def test_each_echo_on_a_scale_of_its_own(head):
    for echo in range(2, 7):
        head.scale(f"*echo-{echo}*", 1.05 ** (echo - 1))
    assert head.run().warnings == {"echoes-disagree"}


class TestAContrastThatWasScannedAgain:
    @pytest.fixture
    def twice(self, head):
        head.rename("*MPM", "_echo", "_run-1_echo")
        for path in head.files("*T1w*"):
            shutil.copy(path, path.with_name(path.name.replace("run-1", "run-2")))
        return head

    @staticmethod
    def blurred(data):
        return ndimage.uniform_filter1d(data, 5, axis=1)

    @staticmethod
    def ghosted(data):
        return 0.9 * data + 0.1 * np.roll(data, 9, axis=1)

    @pytest.mark.parametrize(("spoilt", "used", "spoil"), [(1, 2, blurred), (2, 1, ghosted)])
    def test_the_better_scan_is_used(self, twice, spoilt, used, spoil):
        twice.change(f"*T1w_run-{spoilt}*", spoil).run()
        assert_same_maps(Results(twice.output), twice.sound, "run-1_")
        assert f"scanned again. Of its repeats, that of sub-01/anat/sub-01_acq-T1w_run-{used}" in twice.text
        assert "WARNING" not in twice.text
        assert not list(twice.output.glob("sub-01/anat/*run-2*"))

    def test_in_a_tie_the_later_is_used_with_its_own_receive_scan(self, twice):
        for name in ("PDw_run-1", "T1w_run-1", "MTw_run-1", "T1w_run-2"):
            twice.add(f"sub-01_acq-head{name}_RB1COR", twice.data("*PDw*"), twice.affine)
        plan = twice.plan()
        assert "headT1w_run-2_RB1COR" in plan
        assert "T1w_run-1" not in plan

    def test_a_repeat_that_is_damaged_or_made_otherwise_is_passed_over(self, twice):
        assert "T1w_run-2" not in twice.edit("*run-2*", ContrastBolusAgent="Gadovist").plan()
        path = twice.edit("*run-2*", drop=["ContrastBolusAgent"]).files("*run-2_echo-1*.gz")[0]
        path.write_bytes(path.read_bytes()[:5000])
        assert "that of sub-01/anat/sub-01_acq-T1w_run-1" in twice.plan()

    def test_only_the_repeated_contrast_is_numbered(self, twice):
        plan = twice.rename("*acq-[PM]*", "_run-1", "").change("*T1w_run-2*", self.blurred).plan()
        assert plan.count("Maps: R1map") == plan.count("Maps:") == 1
        assert "T1w_run-2" not in plan


def test_one_mask_on_contrasts_that_moved_far(tmp_path, capsys):
    """A descent from the headers ends 4 mm off here, at other sulci."""
    options = {"voxel_size": 4, "echoes": 4, "snr": 80, "receive_contrast": 10, "motion": (8, 8), "seed": 9}
    scans = Head(tmp_path, simulate(tmp_path / "source", transmit="uniform", **options), capsys)
    results = scans.change("*MPM", lambda data: data * scans.brain).run("--transmit", "none")
    assert max(alignment_error(results, scans.truth, name) for name in ("T1w", "MTw")) < 0.5
