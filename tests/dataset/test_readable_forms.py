"""Forms that converters write, and that hold all that the maps need."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from bids_hmri.core.arrays import rigid
from bids_hmri.dataset.phase import read_phase
from bids_hmri.dataset.scans import Scan
from tests.spoiled import message
from tests.tiny import B1, M0, Y, assert_true_maps, sidecar


def test_real_and_imaginary_parts(tiny):
    for path in tiny.standard().files("*MPM.nii.gz"):
        magnitude, metadata = nib.load(path).get_fdata(), json.loads(sidecar(path).read_text())
        for part, wave in (("real", np.cos), ("imag", np.sin)):
            name = path.name.replace("MPM.nii.gz", f"part-{part}_MPM")
            tiny.add(name, magnitude * wave(7 * Y), **metadata)
    assert_true_maps(tiny.remove("*mt-on_MPM").remove("*mt-off_MPM").run())
    shutil.rmtree(tiny.output)
    tiny.remove("*T1w_echo-2*imag*").stops("T1w_echo-2", "part-imag")


def test_complex_files(tiny):
    def as_complex(image):
        return nib.Nifti1Image(np.complex64(image.get_fdata() * np.exp(7j * Y)), image.affine)

    assert_true_maps(tiny.standard().rewrite("*MPM", as_complex).run())


def test_echoes_numbered_as_runs(tiny):
    results = tiny.standard().rename("*MPM", r"echo-(\d)", r"run-0\1").run()
    assert_true_maps(results)
    assert not results.warnings


def test_repeated_echoes_numbered_as_runs_are_warned_of(tiny):
    tiny.standard().rename("*MPM", r"echo-(\d)", r"run-\1").weighted("sub-01_acq-{c}_run-1{e}_mt-{mt}_MPM")
    assert "one of 10 runs that differ in EchoTime" in tiny.plan()
    assert "#echoes-as-runs" in tiny.text


@pytest.mark.parametrize(
    ("anatomy", "angles"),
    [
        (("acq-anat_run-1", {}), ("acq-famp_run-2", {})),
        (("run-1", {"ImageType": ["M"]}), ("run-2", {"ImageType": ["DERIVED", "FLIP ANGLE MAP"]})),
        (("run-2", {}), ("run-1", {})),
    ],
)
def test_a_turboflash_pair_numbered_as_runs(tiny, anatomy, angles):
    tiny.add(f"sub-01_{anatomy[0]}_TB1TFL", M0, FlipAngle=8, **anatomy[1])
    tiny.add(f"sub-01_{angles[0]}_TB1TFL", 800 * B1, FlipAngle=80, **angles[1])
    assert_true_maps(tiny.weighted().run())


def test_afi_as_echoes_that_list_both_trs(tiny):
    tiny.weighted().afi().edit("*AFI", RepetitionTimeExcitation=[0.02, 0.1])
    assert_true_maps(tiny.rename("*AFI", "acq-tr", "echo-").run())


def test_a_shorter_contrast_named_by_its_angle_joins_the_others(tiny):
    tiny.standard().change("*T1w*", lambda data: data[:, :, :-1])
    results = tiny.rename("*T1w*", "T1w", "fa21").rename("*acq-[PM]*", "PDw|MTw", "fa6").run()
    assert_true_maps(results, mask=np.s_[:, :, :-1])
    assert not results["desc-valid_mask"][:, :, -1].any()


def test_echoes_whose_headers_differ_by_a_hair(tiny):
    tiny.standard().change("*T1w_echo-[45]*", world=rigid(np.zeros(3), [0.01, 0, 0], np.zeros(3)))
    assert_true_maps(tiny.run())


def test_single_echoes_need_no_echo_time(tiny):
    tiny.add("sub-01_TB1map", 100 * B1)
    tiny.weighted("sub-01_flip-{f}_mt-{mt}_MTS", echoes=1).edit("*MTS", drop=["EchoTime"])
    assert_true_maps(tiny.run(), names=("R1map", "MTsat"))
    shutil.rmtree(tiny.output)
    tiny.edit("*flip-1*", EchoTime=0.002).stops("EchoTime is missing")


@pytest.mark.parametrize("folder", ["sub-01/fmap", "sub-01/anat", "sub-01/ses-2"])
def test_a_folder_that_is_a_dangling_link_stops(tiny, folder):
    path = tiny.standard().root / folder
    shutil.rmtree(path, ignore_errors=True)
    path.symlink_to(tiny.root / "unmounted")
    tiny.stops(folder, "is a link to", code=66)


def test_real_phase_whose_turn_is_a_tiny_number(public_data, tiny):
    shutil.copytree(public_data / "real-phase/sub-01", tiny.root / "sub-01", copy_function=shutil.copyfile)
    first, second, third = (
        read_phase(Scan(path, path.name, {}, "MEGRE", {}), "auto")[0].data
        for path in tiny.files("*phase*.nii.gz")
    )
    assert np.ptp(third) == pytest.approx(2 * np.pi)
    # Phase grows in step with the evenly spaced echoes, which holds across wraps only on the right scale.
    assert np.median(np.abs(np.angle(np.exp(1j * (first - 2 * second + third))))) < 0.15
    results = tiny.run("--denoise", "--set", "decay.min_echoes=3")
    assert "whole turn" in message(results, "phase-scale")
