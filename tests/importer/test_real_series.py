"""Series that real scanners exported, alone and amid a good session."""

import hashlib
import json
import shutil

import nibabel as nib
import numpy as np
import pydicom
import pytest

from bids_hmri import Settings
from bids_hmri.cli.app import main
from bids_hmri.dataset.validation import run_validator
from tests.harness import UNROUNDED, Results
from tests.importer.converted import names, reading_of, sidecar
from tests.importer.dicom import STUDY, write_series
from tests.tiny import AFFINE, B1, M0, Tiny

SAMPLES = ("ge-b0-hz", "philips-b0-hz", "philips-dual-echo", "siemens-six-echo", "siemens-xa30")


def with_images(sample, target, values):
    """A folder of real sidecars, with small images of the listed number of volumes."""
    shutil.copytree(sample, target)
    listing = (target / "IMAGES.txt").read_text().splitlines() if (target / "IMAGES.txt").exists() else []
    shapes = dict(line.split("\t") for line in listing)
    for path in target.glob("*.json"):
        volumes = int([*shapes.get(f"{path.stem}.nii.gz", "").split("x"), 1, 1, 1, 1][3])
        data = values(json.loads(path.read_text()), volumes)
        nib.Nifti1Image(np.float32(data), AFFINE).to_filename(target / f"{path.stem}.nii.gz")
    return target


def decaying(metadata, volumes):
    """R2* is 30 /s. GE stacks magnitude, real and imaginary part; Philips stacks two maps."""
    magnitude, phase = M0 * np.exp(-30 * metadata.get("EchoTime", 0)), 30 * (B1 - 1)
    if volumes > 1:
        return np.stack([magnitude, magnitude * np.cos(phase), magnitude * np.sin(phase)][:volumes], -1)
    return phase if "PHASE" in metadata["ImageType"] else magnitude


@pytest.mark.parametrize(
    ("vendor", "parts", "remark"),
    [
        ("ge", ["imag", "mag", "real"], "its parts: mag, real, imag"),
        ("philips", ["mag", "phase"], "2 further volume(s)"),
        ("siemens", ["mag", "phase"], "a map that the scanner computed"),
    ],
)
def test_echoes_are_named_by_part_and_scanner_maps_left_out(
    tiny, run, public_data, tmp_path, vendor, parts, remark
):
    assert remark in run(
        with_images(public_data / f"vendor-sidecars/ukat-{vendor}", tmp_path / "in", decaying)
    )
    versions = ["", "rec-norm_"] if vendor == "siemens" else [""]
    expected = [
        f"{rec}echo-{n}_part-{part}_MEGRE" for rec in versions for n in range(1, 13) for part in parts
    ]
    assert names(tiny) == sorted(expected)
    assert run_validator(tiny.root) == []
    results = tiny.run()
    assert not results.warnings
    np.testing.assert_allclose(results["R2starmap"], 30, rtol=1e-4)


def test_sense_in_a_name_is_no_receive_scan(tiny, run, public_data, tmp_path):
    text = run(with_images(public_data / "vendor-sidecars/philips-sense", tmp_path / "in", lambda *_: M0))
    assert "prepared" in reading_of(text, 301)
    assert "spin-echo" in reading_of(text, 401)
    assert names(tiny) == [
        "acq-MTw_flip-1_mt-on_MTS",
        "acq-PDw_flip-1_mt-off_MTS",
        "acq-T1w_flip-2_mt-off_MTS",
    ]
    assert sidecar(tiny, "*T1w*")["PhilipsScaleSlope"] == 6.24802e-05
    assert run_validator(tiny.root) == []


@pytest.mark.parametrize(
    ("sample", "expected"),
    [
        ("ge-b0-hz", ["fieldmap", "magnitude"]),
        ("philips-b0-hz", ["fieldmap", "magnitude"]),
        ("philips-dual-echo", ["magnitude1", "magnitude2", "phase1", "phase2"]),
        ("siemens-xa30", ["magnitude1", "magnitude2", "phasediff"]),
    ],
)
def test_b0_maps_are_never_contrasts(tiny, run, public_data, sample, expected):
    assert "can make no map" in run(public_data / "dicom" / sample)
    assert names(tiny) == expected
    assert run_validator(tiny.root) == []
    if "fieldmap" in expected:
        assert sidecar(tiny, "*fieldmap")["Units"] == "Hz"


def test_a_philips_field_map_holds_the_hertz_of_its_dicom(tiny, run, public_data):
    run(public_data / "dicom/philips-b0-hz")
    dicom = pydicom.dcmread(public_data / "dicom/philips-b0-hz/000.dcm")
    hertz = [
        pixels * unit.RealWorldValueSlope + unit.RealWorldValueIntercept
        for pixels, frame in zip(dicom.pixel_array, dicom.PerFrameFunctionalGroupsSequence, strict=True)
        if (unit := frame.RealWorldValueMappingSequence[0]).MeasurementUnitsCodeSequence[0].CodeValue == "Hz"
    ]
    written = nib.load(tiny.files("*fieldmap.nii.gz")[0]).get_fdata()
    np.testing.assert_allclose(np.sort(written, axis=None), np.sort(hertz, axis=None), atol=0.01)


def test_ge_series_are_addressed_by_their_description(run, public_data):
    text = run(public_data / "dicom/ge-b0-hz", corrections='[series.B0map]\nkind = "ignore"', code=18)
    assert "ignore   B0map" in text
    assert "CV_Neuro" not in text


def test_xa_names_its_normalised_twin_in_the_image_type_text(tiny, run, public_data):
    text = run(public_data / "dicom/siemens-xa30", "--dry-run")
    assert "Left out: it is a colour image" in reading_of(text, 14)
    assert "inversion-recovery" in reading_of(text, 6)
    run(public_data / "dicom/siemens-xa30", corrections='[series."anat-T1w_acq-tfl"]\nkind = "MPM"')
    assert names(tiny, "*MPM") == [
        "acq-PDw_echo-1_flip-1_mt-off_MPM",
        "acq-PDw_rec-norm_echo-1_flip-1_mt-off_MPM",
    ]
    kept = sidecar(tiny, "*rec-norm*")
    assert ("NORM" in kept["ImageTypeText"], kept["TxRefAmp"]) == (True, 257.066)


def test_six_echoes_give_the_r2star_of_a_plain_fit(tiny, run, public_data):
    sample = public_data / "dicom/siemens-six-echo"
    assert "Maps: R2starmap" in run(sample)
    assert names(tiny) == [f"echo-{n}_part-{part}_MEGRE" for n in range(1, 7) for part in ("mag", "phase")]
    options = ("--no-anatomy", "--decay-fit", "wls", *UNROUNDED)
    assert main([str(tiny.root), str(tiny.output), "participant", *options]) == 0

    frames = [frame for frame in map(pydicom.dcmread, sample.iterdir()) if frame.ImageType[2] == "M"]
    frames.sort(key=lambda frame: (frame.EchoTime, frame.ImagePositionPatient[2]))
    echoes = np.array([frame.pixel_array[::-1].T for frame in frames], float).reshape(6, 10, -1)
    design = np.stack([np.ones(6), -np.unique([float(frame.EchoTime) / 1000 for frame in frames])], 1)
    bright = (echoes > 0.2 * echoes.max()).all(0)
    logs = np.log(echoes[:, bright])
    fit = np.linalg.lstsq(design, logs, rcond=None)[0]
    for _ in range(Settings().decay.wls_passes):
        weighted = design.T[None] * np.exp(2 * design @ fit).T[:, None]
        fit = np.linalg.solve(weighted @ design, weighted @ logs.T[..., None])[..., 0].T
    ours = np.moveaxis(Results(tiny.output)["R2starmap"], 2, 0).reshape(10, -1)[bright]
    assert bright.sum() > 5000
    np.testing.assert_allclose(ours, fit[1], atol=1e-3)


@pytest.fixture(scope="module")
def good_session(tmp_path_factory):
    """SE/STE with its B0 map, and a head-coil scan before each contrast."""
    tiny = Tiny(root := tmp_path_factory.mktemp("good")).weighted(echoes=4)
    echoes = [
        tiny.add(
            f"sub-01_echo-{e}_flip-{a}_TB1EPI",
            M0 * np.abs(np.cos(np.radians(a) * B1)) ** e,
            EchoTime=0.04 + e / 11,
        )
        for a in (100, 80, 60)
        for e in (0, 1)
    ]
    b0 = [tiny.add(f"sub-01_magnitude{n}", M0, EchoTime=te) for n, te in ((1, 0.01), (2, 0.01246))]
    quick = tiny.add("sub-01_RB1COR", M0, EchoTime=0.0022, RepetitionTimeExcitation=0.006, FlipAngle=6)
    pairs = {"EchoNumbers": lambda n: n % 2 + 1, "AcquisitionNumber": lambda n: n // 2 + 1}
    write_series(root / "dicom", 2, "a", echoes, FlipAngle=0, **pairs)
    write_series(root / "dicom", 3, "b", b0)
    write_series(root / "dicom", 4, "b", b0[1:], "P", EchoNumbers=2)
    for n, contrast in enumerate(("PDw", "MTw", "T1w")):
        write_series(root / "dicom", 5 + 2 * n, "c", [quick])
        write_series(root / "dicom", 6 + 2 * n, "d", tiny.files(f"*{contrast}*.nii.gz"))
    return root / "dicom"


def digests(tiny):
    return {path.name: hashlib.sha256(path.read_bytes()).digest() for path in tiny.files("*.*")}


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_foreign_series_changes_nothing(tiny, run, good_session, public_data, tmp_path, sample):
    run(good_session)
    expected, folder = digests(tiny), shutil.copytree(good_session, tmp_path / "mixed")
    assert len(names(tiny)) == 24
    shutil.copytree(public_data / "dicom" / sample, folder / "sample", copy_function=shutil.copyfile)
    assert "more than one study" in run(folder, code=65)
    for path in folder.glob("sample/**/*.dcm"):
        dataset = pydicom.dcmread(path)
        dataset.StudyInstanceUID = STUDY
        dataset.save_as(path)
    shutil.rmtree(tiny.root / "sub-01")
    assert "another scanner" in run(folder)
    assert digests(tiny) == expected

    # As if one scanner had made all: then the sample may add files of its own.
    for path in folder.glob("[0-9]*/*.dcm"):
        own = pydicom.dcmread(path)
        own.Manufacturer, own.ManufacturerModelName = dataset.Manufacturer, dataset.ManufacturerModelName
        own.save_as(path)
    listings = []
    for hidden in (False, True):
        if hidden:
            shutil.rmtree(folder / "sample")
        shutil.rmtree(tiny.root / "sub-01")
        run(folder)
        listings.append(digests(tiny))
    added = listings[0].keys() - listings[1].keys()
    assert listings[1].items() <= listings[0].items()
    assert added
    assert all("acq-Extra" in name for name in added)
