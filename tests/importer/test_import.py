"""From DICOM, dcm2niix's output and the toolbox's files to BIDS."""

import gzip
import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_hmri.cli import tools
from bids_hmri.dataset.validation import run_validator
from tests.harness import NATIVE_ONLY, process, simulate
from tests.importer.converted import PHASE, names, sidecar, write
from tests.importer.dicom import BIRTH_DATE, PATIENT, write_series
from tests.tiny import B1, M0, PROTOCOL, Tiny, assert_true_maps, signal

CORRECTIONS = """
[series."mfc_seste_b1map_v1e"]
FlipAngle = [115, 110, 105, 100, 95, 90, 85, 80, 75, 70, 65]
MixingTime = 0.0338
TotalReadoutTime = 0.01296
PhaseEncodingDirection = "j"
"""


def assert_anonymous(root):
    for path in (path for path in root.rglob("*") if path.is_file()):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        assert not any(secret.encode() in content for secret in (PATIENT[:6], BIRTH_DATE, "1961-04-12")), path


def test_dicom_gives_the_same_maps_as_bids(tiny, run, tmp_path):
    source, dicom = (
        simulate(
            tmp_path / "direct", voxel_size=5, echoes=4, transmit="TB1EPI", receive="body", motion=(3, 3)
        ),
        tmp_path / "dicom",
    )
    for path in source.glob("sub-01/*/*.nii.gz"):  # each slice becomes a file, so a slab must do
        image = nib.load(path)
        image = image.slicer[:, :, 2 * image.shape[2] // 5 : 3 * image.shape[2] // 4]
        nib.Nifti1Image(np.round(image.get_fdata()).astype(np.int16), image.affine).to_filename(path)

    def files(pattern):
        return sorted(
            source.glob(f"sub-01/*/*{pattern}*.nii.gz"),
            key=lambda path: (path.name.partition("flip-")[2][:2], path.name),
        )

    write_series(dicom, 1, "localizer", files("magnitude1"))
    write_series(
        dicom,
        2,
        "mfc_seste_b1map_v1e",
        files("TB1EPI"),
        FlipAngle=0,
        EchoNumbers=lambda n: n % 2 + 1,
        AcquisitionNumber=lambda n: n // 2 + 1,
    )
    write_series(dicom, 3, "gre_field_mapping", files("magnitude"))
    write_series(dicom, 4, "gre_field_mapping", files("phasediff"), "P", EchoNumbers=2)
    for n, contrast in enumerate(("MTw", "PDw", "T1w")):
        write_series(dicom, 5 + 3 * n, "calibration", files(f"head{contrast}"), ReceiveCoilName="Head_32")
        write_series(dicom, 6 + 3 * n, "calibration", files(f"body{contrast}"), ReceiveCoilName="Body")
        write_series(dicom, 7 + 3 * n, "gre3d", files(f"acq-{contrast}"))

    reading = run(dicom, "--dry-run")
    assert all(
        words in reading
        for words in ("ignore   localizer", "# MixingTime", "# TotalReadoutTime", "# FlipAngle")
    )
    assert not (tiny.root / "sub-01").exists()
    (tmp_path / "fix.toml").write_text(CORRECTIONS)
    assert "lost" not in run(dicom, "--corrections", tmp_path / "fix.toml")
    assert run_validator(tiny.root) == []
    assert_anonymous(tiny.root)
    assert "nothing is overwritten" in run(dicom, code=73)

    direct, imported = (
        process(source, tmp_path / "a", NATIVE_ONLY),
        process(tiny.root, tmp_path / "b", NATIVE_ONLY),
    )
    for name in ("R1map", "R2starmap", "M0map", "MTsat", "TB1map"):
        np.testing.assert_array_equal(
            nib.as_closest_canonical(imported.image(name)).get_fdata(), direct[name]
        )


def test_the_simulators_dicom_is_imported_by_relative_paths(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    simulation = ["simulate", "practice", "--voxel-size", "6", "--echoes", "2", "--dicom"]
    assert tools.main(simulation) == 2
    assert tools.main([*simulation, "--transmit", "TB1AFI", "--receive", "head"]) == 0
    Path("fix.toml").write_text('[series."afi_b1map"]\nRepetitionTimeExcitation = [0.02, 0.1]')
    assert tools.main(["import", "practice/sourcedata/dicom/01", "study", "--corrections", "fix.toml"]) == 0
    assert "Transmit field: TB1AFI" in capsys.readouterr().out
    for path in Path("practice").glob("sub-01/*/*.nii.gz"):
        original, imported = (
            nib.load(path),
            nib.as_closest_canonical(nib.load("study" / Path(*path.parts[1:]))),
        )
        np.testing.assert_allclose(imported.affine, original.affine, atol=1e-3)
        np.testing.assert_allclose(imported.get_fdata(), original.get_fdata(), atol=0.5)


def test_the_toolboxs_files(tiny, run, tmp_path):
    def series(number, name, images, tr, angle, **fields):
        for n, (te, data) in enumerate(images):
            acqpar = {
                "ProtocolName": name + " ",
                "SeriesNumber": number,
                "EchoTime": te,
                "RepetitionTime": tr,
                "FlipAngle": angle,
            }
            acqpar |= {
                "PatientName": PATIENT,
                "PatientBirthDate": BIRTH_DATE,
                "ImageType": "ORIGINAL\\PRIMARY\\M\\ND ",
                "MagneticFieldStrength": 3,
            }
            acqpar |= {key: value(n) if callable(value) else value for key, value in fields.items()}
            write(
                tmp_path / "toolbox" / f"{name}_{number:04}",
                f"s{len(images) - n}",
                data,
                {"history": {}, "acqpar": [acqpar]},
            )

    echoes = [
        ((39.06, 130)[e], M0 * np.abs(np.cos(np.radians(a) * B1) * np.exp(-0.0338 / 1.192)) ** e)
        for a in range(115, 60, -5)
        for e in (0, 1)
    ]
    direction = {
        "InPlanePhaseEncodingDirection": "ROW ",
        "CSAImageHeaderInfo": {"PhaseEncodingDirectionPositive": 1},
    }
    series(
        4,
        "mfc_seste_b1map_v1e",
        echoes,
        500,
        0,
        EchoNumbers=lambda n: n % 2 + 1,
        AcquisitionNumber=lambda n: n // 2 + 1,
        **direction,
    )
    series(5, "gre_field_mapping_1acq_rl", [(10, M0), (12.46, M0)], 1020, 90)
    series(6, "gre_field_mapping_1acq_rl", [(12.46, 0 * M0)], 1020, 90, ImageType="ORIGINAL\\PRIMARY\\P\\ND")
    for n, (contrast, scan) in enumerate(PROTOCOL.items()):
        series(7 + 3 * n, "mfc_smaps_v1a_Array", [(2.2, M0)], 6, 6)
        series(8 + 3 * n, "mfc_smaps_v1a_QBC", [(2.2, M0)], 6, 6, CSAImageHeaderInfo={"ImaCoilString": "BC "})
        images = [(2.3 * k, signal(*scan, 0.0023 * k)) for k in range(1, 7)]
        series(
            9 + 3 * n,
            f"{contrast.lower()}_mfc_3dflash_v1i_R4",
            images,
            25,
            scan[0],
            ScanOptions="MT " if scan[2] else "",
        )

    (tmp_path / "fix.toml").write_text(CORRECTIONS.replace('PhaseEncodingDirection = "j"', ""))
    run(tmp_path / "toolbox", "--corrections", tmp_path / "fix.toml")
    assert run_validator(tiny.root) == []
    assert_anonymous(tiny.root)
    assert json.loads(tiny.files("*flip-01_TB1EPI.json")[0].read_text())["PhaseEncodingDirection"] == "i"
    assert all(
        "acq-T1w" in target
        for target in json.loads(tiny.files("*bodyT1w_RB1COR.json")[0].read_text())["IntendedFor"]
    )
    assert_true_maps(tiny.run())


def test_dcm2niix_output_with_phase_repeats_and_afi(tiny, run, tmp_path):
    folder, cosine = tmp_path / "converted", np.cos(np.radians(60) * B1)
    afi = {
        "SeriesNumber": 2,
        "ProtocolName": "kp_afib1_v1",
        "RepetitionTime": 0.02,
        "FlipAngle": 60,
        "EchoTime": 0.002,
    }
    write(folder, "afi", np.stack([M0, M0 * (1 + 5 * cosine) / (5 + cosine)], -1), afi)
    write(
        folder,
        "anatomy",
        M0,
        {"SeriesNumber": 3, "ProtocolName": "t1w_3d", "ScanningSequence": "GR\\IR", "RepetitionTime": 2.3},
    )
    for n, scan in enumerate(list(PROTOCOL.values()) * 2):
        for k in range(1, 5):
            for part, data in enumerate((signal(*scan, 0.002 * k), B1)):
                metadata = {
                    "SeriesNumber": 10 + 2 * n + part,
                    "ProtocolName": "gre",
                    "EchoTime": 0.002 * k,
                    "RepetitionTime": 0.025,
                    "FlipAngle": scan[0],
                }
                write(
                    folder,
                    f"{n}_{k}_{part}",
                    data,
                    metadata
                    | {"MTState": scan[2], "ImageType": ["ORIGINAL", "MP"[part]], "PatientName": PATIENT},
                )
    assert "# RepetitionTimeExcitation = [TR1, TR2]" in run(folder, "--dry-run")
    for text, words in (
        ("[series.22]\nkind = 'MPM'", "no series '22'"),
        ("[series.2]\nFlipAngel = 3", "Did you mean 'FlipAngle'"),
    ):
        (tmp_path / "fix.toml").write_text(text)
        assert words in run(folder, "--corrections", tmp_path / "fix.toml", code=2)
    (tmp_path / "fix.toml").write_text("[series.2]\nRepetitionTimeExcitation = [0.02, 0.1]")
    run(folder, "--corrections", tmp_path / "fix.toml")
    assert run_validator(tiny.root) == []
    assert len(tiny.files("*run-2*part-phase_MPM.nii.gz")) == 12
    assert_true_maps(tiny.run("--combine-repeats", "mean"))


def test_an_empty_folder_is_explained(run, tmp_path):
    (tmp_path / "empty").mkdir()
    assert "neither DICOM nor NIfTI" in run(tmp_path / "empty", code=66)


@pytest.fixture
def dicom(tiny, tmp_path):
    """A PDw and a T1w, whose headers also hold what must not be copied."""
    source = Tiny(tmp_path / "source").weighted()
    fields = {"ImagingFrequency": "123.2567", "ScanOptions": "PFP", "DeviceSerialNumber": "167025"}
    fields |= {"AcquisitionDate": BIRTH_DATE, "InstitutionName": PATIENT, "StudyDescription": PATIENT}
    for number, name in enumerate(("PDw", "T1w"), 1):
        write_series(tmp_path / "dicom", number, name, source.files(f"*{name}*.nii.gz"), **fields)
    return tmp_path / "dicom"


def test_technical_fields_are_kept(tiny, run, dicom):
    run(dicom, "--participant-label", "01")
    kept = sidecar(tiny, "*T1w_echo-2*")
    assert kept["ImagingFrequency"] == pytest.approx(123.2567, abs=1e-3)
    assert (kept["ScanOptions"], kept["DeviceSerialNumber"]) == ("PFP", "167025")
    assert_anonymous(tiny.root)


def test_the_shim_and_the_coils_elements_are_kept_and_free_text_is_not(tiny, run, converted):
    technical = {"ShimSetting": [1, -2, 3], "ReceiveCoilActiveElements": "HC1-7", "DwellTime": 2e-6}
    personal = {"PatientName": PATIENT, "AcquisitionDateTime": "1961-04-12T10:00:00", "NewField": PATIENT}
    run(converted.contrasts(**technical, **personal), "--participant-label", "01")
    assert technical.items() <= sidecar(tiny, "*MTw_echo-1*").items()
    assert_anonymous(tiny.root)


def compress_each(folder):
    for path in list(folder.rglob("*.dcm")):
        path.with_suffix(".dcm.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    return folder


@pytest.mark.parametrize("form", ["gzip", "tar", "gztar"])
def test_compressed_files_and_tar_archives(tiny, run, dicom, form):
    source = compress_each(dicom) if form == "gzip" else shutil.make_archive(dicom, form, dicom)
    run(source, "--participant-label", "01")
    for name in ("PDw", "T1w"):
        stored = nib.as_closest_canonical(nib.load(tiny.files(f"*{name}_echo-5*.nii.gz")[0])).get_fdata()
        np.testing.assert_allclose(stored, signal(*PROTOCOL[name], 0.009), atol=0.51)


def test_damaged_compression_is_named(run, dicom):
    path = next(compress_each(dicom).glob("2/*"))
    path.write_bytes(path.read_bytes()[:-10])
    assert re.search(
        "compressed files is damaged|no readable DICOM header", run(dicom, "--participant-label", "01")
    )


@pytest.mark.parametrize("form", ["tar", "gztar", "bztar"])
def test_a_damaged_archive_is_refused(run, dicom, form):
    path = Path(shutil.make_archive(dicom, form, dicom))
    content = path.read_bytes()
    middle = len(content) // 2048 * 1024
    for damaged in (content[:middle], content[:middle] + b"x" * 8192 + content[middle + 8192 :]):
        path.write_bytes(damaged)
        assert "cannot be unpacked" in run(path, "--participant-label", "01", code=65)


@pytest.mark.parametrize("seconds_apart", [None, 0, 0.01])
def test_siemens_xa_exports_each_echo_as_a_series(tiny, run, converted, seconds_apart):
    def add(scan, echo, data, te, name, **fields):
        clock = None if seconds_apart is None else f"10:{scan:02}:{echo * seconds_apart:06.3f}"
        fields |= {"Manufacturer": "Siemens", "AcquisitionTime": clock, "SeriesDescription": name}
        converted.add(1000 * (scan + ("ImageType" in fields)) + echo, data, te, **fields)

    for scan, name in ((3, "PDw"), (5, "T1w")):
        angle, tr, mt = PROTOCOL[name]
        for echo in range(1, 6):
            te = 0.002 * echo
            add(scan, echo, signal(angle, tr, mt, te), te, "gre", angle=angle)
            add(scan, echo, 0 * M0, te, "gre_Pha", angle=angle, ImageType=PHASE)
    for echo, te in ((1, 0.00492), (2, 0.00738)):
        add(9, echo, M0, te, "scan", tr=0.5, angle=60)
    add(9, 1, 0 * M0, 0.00738, "scan", tr=0.5, angle=60, ImageType=PHASE)
    assert "Left out" not in run(converted, "--participant-label", "01")
    assert len(names(tiny, "*part-mag_MPM")) == len(names(tiny, "*part-phase_MPM")) == 10
    assert names(tiny, "*[e1-2f]")[-3:] == ["magnitude1", "magnitude2", "phasediff"]
    assert sidecar(tiny, "*phasediff")["EchoTime1"] == 0.00492
