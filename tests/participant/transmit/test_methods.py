"""Each method that measures the transmit field, and how a new one joins them."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from bids_hmri import HmriError
from bids_hmri.dataset.validation import run_validator
from tests.harness import (
    NATIVE_ONLY,
    Results,
    process,
    relative_error,
    simulate,
    truth_of,
)
from tests.tiny import B1, M0, assert_true_maps


@pytest.mark.parametrize("method", ["TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM"])
def test_transmit_methods(tmp_path, method):
    source = simulate(tmp_path / "bids", transmit=method, voxel_size=4, echoes=1, receive="single")
    results, truth = process(source, tmp_path / "out", NATIVE_ONLY), truth_of(source)
    assert np.median(relative_error(results["TB1map"], truth["TB1map"], truth["dseg"] > 0)) < 0.01
    assert results.metrics["Steps"]["ReceiveCorrection"] == "body"
    assert run_validator(source) == []
    if method in ("TB1TFL", "TB1RFM"):
        first, second = source.glob(f"sub-01/fmap/*{method}.nii.gz")
        contents = first.read_bytes(), second.read_bytes()
        first.write_bytes(contents[1])
        second.write_bytes(contents[0])
        with pytest.raises(HmriError, match="swapped"):
            process(source, tmp_path / "out", NATIVE_ONLY | {"transmit.median_limits": [1, 1000]})


@pytest.mark.parametrize("direction", ["i", "j-", "k"])  # each is run with both signs
def test_unwarping_goes_the_right_way_in_any_axis_order(tmp_path, direction):
    source = simulate(
        tmp_path / "bids", transmit="TB1EPI", phase_encoding=direction, voxel_size=4, echoes=1, snr=200
    )
    for path in source.glob("sub-01/fmap/*.nii.gz"):
        image = nib.load(path)
        nib.Nifti1Image(image.get_fdata(), image.affine).as_reoriented(
            [[1, -1], [2, -1], [0, -1]]
        ).to_filename(path)
    truth, errors = truth_of(source), []
    for sign in ("-", "") if len(direction) == 1 else ("", "-"):
        stored = "jki"["ijk".index(direction[0])] + sign
        results = process(
            source,
            tmp_path / "out",
            NATIVE_ONLY
            | {"align.enabled": False, "input.metadata": f"TB1EPI:PhaseEncodingDirection={stored}"},
        )
        errors.append(relative_error(results["TB1map"], truth["TB1map"], truth["dseg"] > 0))
    assert np.median(errors[0]) < 0.01
    assert np.percentile(errors[0], 95) < 0.8 * np.percentile(errors[1], 95)


NEW_MODULE = """
from bids_hmri.dataset.plan import TransmitScan
from bids_hmri.participant.transmit.method import Method, within_signal


def plan(files):
    return TransmitScan("TB1SRGE", tuple(files.pair("InversionTime")), ())


def measure(scan, images, settings, locate):
    return within_signal(images.data[0] / images.data[1], images.like(images.data[1]))


METHOD = Method("as a plain quotient", plan, measure)
"""
REGISTERED = """
import importlib.util, sys
from bids_hmri.settings import transmit_methods
transmit_methods.TRANSMIT_METHODS["TB1SRGE"] = transmit_methods.TransmitFiles((1, 90))

class BesideTheOthers:
    def find_spec(name, *_):
        if name == "bids_hmri.participant.transmit.tb1srge":
            return importlib.util.spec_from_file_location(name, "tb1srge.py")

sys.meta_path.append(BesideTheOthers)
from bids_hmri.cli.app import main
sys.exit(main(sys.argv[1:]))
"""


def test_a_new_method_is_one_module_and_one_registration(tiny, tmp_path):
    tiny.weighted()
    for n, image in enumerate((M0 * B1, M0), 1):
        tiny.add(f"sub-01_flip-{n}_inv-{n}_TB1SRGE", image, FlipAngle=8, InversionTime=n)
    (tmp_path / "tb1srge.py").write_text(NEW_MODULE)
    words = (
        "bids out participant --no-anatomy --no-align --skip-bids-validation "
        "--set transmit.fwhm=0 transmit.source=TB1SRGE"
    )
    subprocess.run([sys.executable, "-c", REGISTERED, *words.split()], cwd=tmp_path, check=True)
    assert_true_maps(Results(tiny.output))
    assert "as a plain quotient" in (tiny.output / "sub-01.html").read_text()


@pytest.mark.parametrize(
    ("nominal", "sidecar", "options"),
    [
        (90, {"Units": "degrees", "FlipAngle": 90}, ()),
        (np.pi / 3, {"Units": "rad", "FlipAngle": 60}, ()),
        (800, {}, ("--set", "transmit.scale=800", "transmit.fwhm=0")),
    ],
)
def test_a_supplied_map_of_angles(tiny, nominal, sidecar, options):
    tiny.weighted().add("sub-01_TB1map", nominal * B1, **sidecar)
    assert_true_maps(tiny.run(*options))


def test_a_supplied_map_in_an_absolute_unit_stops(tiny):
    tiny.standard().edit("*TB1map", Units="nT/V").stops("transmit.scale=NUMBER")


def test_a_dream_map_beside_its_map_of_voltages(tiny):
    tiny.weighted().add("sub-01_acq-famp_TB1DREAM", 500 * B1, FlipAngle=50)
    tiny.add("sub-01_acq-refv_TB1DREAM", 250 / B1, FlipAngle=50)
    results = tiny.run()
    assert_true_maps(results)
    assert results.metrics["Steps"]["TransmitCorrection"] == "TB1DREAM"


def test_one_image_as_both_angles_is_no_even_field(tiny):
    tiny.weighted()
    for n in (1, 2):
        tiny.add(f"sub-01_flip-{n}_TB1DAM", M0, FlipAngle=60 * n)
    tiny.stops("are the same image")
