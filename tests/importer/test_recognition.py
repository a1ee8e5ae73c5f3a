"""Each series is read from its headers, and stands alone."""

import json
import re

import nibabel as nib
import numpy as np
import pydicom
import pytest

from bids_hmri.dataset.validation import run_validator
from tests.importer.converted import ANGLE_MAP, NORMALISED, PHASE, PLAIN, names, reading_of, sidecar, write
from tests.importer.dicom import write_series
from tests.tiny import AFFINE, B1, M0, PROTOCOL, R1, Tiny, X, assert_true_maps, signal

COSINE = np.cos(np.radians(60) * B1)
AFI = (M0, M0 * (1 + 5 * COSINE) / (5 + COSINE))
CORRECTED = [*PLAIN[:3], "DIS3D"]


class TestReconstructions:
    @pytest.mark.parametrize(("image_type", "label"), [(NORMALISED, "norm"), (CORRECTED, "dis3d")])
    @pytest.mark.parametrize("offset", [1, 100])
    def test_a_twin_is_never_a_run(self, tiny, run, converted, image_type, label, offset):
        run(converted.standard().contrasts(10 + offset, gain=1 + X, ImageType=image_type))
        assert (len(names(tiny, f"*rec-{label}_*MPM")), names(tiny, "*run-*")) == (15, [])
        assert run_validator(tiny.root) == []
        results = tiny.run()
        assert_true_maps(results)
        assert_true_maps(results, f"rec-{label}_", names=["R1map"])

    def test_the_one_that_all_scans_share_gets_the_plain_name(self, tiny, run, converted):
        converted.contrasts().contrasts(11, ImageType=CORRECTED).turbo_flash(words=["DIS3D"])
        run(converted)
        assert "DIS3D" in sidecar(tiny, "*PDw_echo-1*")["ImageType"]
        assert len(names(tiny, "*rec-nd_*")) == 15
        assert not tiny.run().warnings

    def test_one_that_some_contrasts_lack_is_left_out(self, tiny, run, converted):
        text = run(converted.standard().contrast(21, "T1w", gain=1 + X, ImageType=NORMALISED))
        assert "Left out: other images of the set lack this reconstruction" in reading_of(text, 21)
        assert_true_maps(tiny.run())

    def test_an_unmarked_twin_is_known_by_its_time(self, tiny, run, converted):
        converted.turbo_flash(AcquisitionTime="23:50:00")
        for n, (name, clock) in enumerate(zip(PROTOCOL, ("23:55:00", "00:01:00", "00:07:00"), strict=True)):
            converted.contrast(10 + n, name, AcquisitionTime=clock).contrast(
                20 + n, name, AcquisitionTime=clock
            )
        assert "the same measurement again" in reading_of(run(converted), 22)
        assert len(names(tiny)) == 17

    def test_repeats_stay_runs_when_an_anonymiser_blanked_the_times(self, tiny, run, converted):
        converted.turbo_flash(AcquisitionTime="10:00:00")
        run(converted.contrasts(AcquisitionTime="00:00:00").contrasts(40, AcquisitionTime="00:00:00"))
        assert len(names(tiny, "*run-2*")) == 15

    def test_calibrations_are_ordered_by_time_across_midnight(self, tiny, run, converted):
        for n, (name, hour) in enumerate(zip(PROTOCOL, ("23:4", "23:5", "00:0"), strict=True)):
            converted.add(50 - n, M0, tr=0.006, AcquisitionTime=f"{hour}0:00")
            converted.contrast(10 + n, name, AcquisitionTime=f"{hour}1:00")
        run(converted)
        assert [sidecar(tiny, f"*head{name}*")["SeriesNumber"] for name in PROTOCOL] == [50, 49, 48]

    def test_calibrations_serve_the_reconstruction_that_they_share(self, tiny, run, converted):
        converted.standard().contrasts(11, ImageType=NORMALISED).b0_map(4)
        converted.add(6, M0, 0.01, 1.02, 90, ImageType=NORMALISED).add(
            6, M0, 0.01246, 1.02, 90, ImageType=NORMALISED
        )
        for number in (8, 18, 28):
            converted.add(number, M0, tr=0.006).add(number + 1, M0, tr=0.006, ImageType=NORMALISED)
        run(converted)
        assert names(tiny, "*phasediff") == ["acq-norm_phasediff", "phasediff"]
        for rec in ("", "rec-norm_"):
            targets = sidecar(tiny, f"*headT1w_{rec}RB1COR")["IntendedFor"]
            assert [f"acq-T1w_{rec}echo" in target for target in targets] == [True] * 5
        assert run_validator(tiny.root) == []
        assert not tiny.run().warnings

    @pytest.mark.parametrize("numbers", [(2, 4, 3, 5), (2, 3, 4, 5), (4, 2, 5, 3)])
    def test_turbo_flash_as_four_series(self, tiny, run, converted, numbers):
        converted.contrasts().turbo_flash(*numbers[:2]).turbo_flash(*numbers[2:], gain=1.1, words=["DIS2D"])
        run(converted)
        assert names(tiny, "*TFL") == [
            f"acq-{role}_{rec}TB1TFL" for role in ("anat", "famp") for rec in ("", "rec-dis2d_")
        ]
        assert_true_maps(tiny.run())


class TestKinds:
    def test_names_do_not_overrule_headers(self, tiny, run, converted):
        converted.turbo_flash(SeriesDescription="t1w_field_map")
        for n, (name, misnomer) in enumerate(
            zip(PROTOCOL, ("mtw_sens", "b0map_afi", "pdw_dam"), strict=True)
        ):
            converted.contrast(10 + n, name, SeriesDescription=misnomer)
        text = run(converted)
        assert "with an MT pulse (5 echoes, TE 2–10 ms, TR 25 ms, 6°, 2 mm)" in reading_of(text, 12)
        assert_true_maps(tiny.run())

    @pytest.mark.parametrize(("contrasts", "suffix"), [(("PDw", "T1w"), "VFA"), (tuple(PROTOCOL), "MTS")])
    def test_single_echoes(self, tiny, run, converted, contrasts, suffix):
        run(converted.turbo_flash().contrasts(names=contrasts, echoes=1))
        assert len(names(tiny, f"*{suffix}")) == len(contrasts)
        assert run_validator(tiny.root) == []
        np.testing.assert_allclose(tiny.run()["R1map"], R1, rtol=1e-3)

    def test_a_kind_keeps_the_suffix_mpm(self, tiny, run, converted):
        run(converted.contrasts(echoes=1), corrections='[series.scan]\nkind = "MPM"')
        assert names(tiny)[0] == "acq-MTw_echo-1_flip-1_mt-on_MPM"

    def test_two_echoes_with_phase_are_contrasts_only_in_company(self, tiny, run, converted):
        run(converted.contrasts(echoes=2).contrasts(11, echoes=2, ImageType=PHASE))
        assert len(names(tiny, "*MPM")) == len(names(tiny)) == 12

    @pytest.mark.parametrize(("tr", "sequence"), [(4, "EP"), (None, "GR")])
    def test_double_angles(self, tiny, run, converted, tr, sequence):
        for number, angle in ((2, 120), (3, 60)):
            actual, left = np.radians(angle) * B1, np.exp(-(tr or np.inf) * R1)
            signal = M0 * np.sin(actual) * (1 - left) / (1 - left * np.cos(actual))
            converted.add(number, signal, tr=tr, angle=angle, ScanningSequence=sequence)
        run(converted.contrasts())
        np.testing.assert_allclose(tiny.run()["TB1map"], 100 * B1, rtol=0.002)

    def test_afi_as_two_series(self, tiny, run, converted):
        run(converted.add(2, AFI[0], tr=0.02, angle=60).add(3, AFI[1], tr=0.1, angle=60).contrasts())
        assert_true_maps(tiny.run())

    def test_a_b0_map_without_phase_or_as_a_time_series_is_left_out(self, tiny, run, converted):
        converted.standard().add(4, M0, 0.01, 1.02, 90).add(4, M0, 0.01246, 1.02, 90)
        many = np.stack([M0] * 5, -1)
        converted.add(50, many, 0.005, 0.5).add(50, many, 0.0075, 0.5).add(
            51, many, 0.0075, 0.5, ImageType=PHASE
        )
        text = run(converted)
        assert "magnitude alone" in reading_of(text, 4)
        assert "time series" in reading_of(text, 51)
        assert len(names(tiny)) == 17

    def test_other_scans_of_a_session_rename_nothing(self, tiny, run, converted):
        for number in (9, 19, 29):
            converted.add(number, M0, tr=0.006, ReceiveCoilName="Body_18")
        converted.standard().add(1, M0, tr=0.003, angle=8, SeriesDescription="AAHead_Scout")
        converted.add(40, M0, tr=2.3, angle=9, InversionTime=0.9).add(41, M0, 0.02, 0.027, 15)
        for te in (0.03, 0.06):
            converted.add(
                42, np.stack([M0] * 6, -1), te, 2, 70, ScanningSequence="EP", MRAcquisitionType="2D"
            )
        run(converted.contrast(43, "T1w", affine=np.diag([1, 1, 4, 1]), MRAcquisitionType="2D"))
        assert names(tiny, "*RB1COR") == [f"acq-head{name}_RB1COR" for name in sorted(PROTOCOL)]
        assert len(names(tiny, "*acq-Extra1*MEGRE")) == len(names(tiny)) - 20 == 5
        results = tiny.run()
        assert_true_maps(results)
        assert_true_maps(results, "acq-Extra1_", names=["R2starmap"])

    def test_a_singular_sform_gives_way_to_the_qform(self, tiny, run, converted):
        for path in converted.standard().folder.glob("20_*.nii"):
            header = nib.load(path).header
            header.set_qform(AFFINE, 1)
            header["srow_z"], header["vox_offset"] = 0, nib.load(path).dataobj.offset
            path.write_bytes(header.binaryblock + path.read_bytes()[348:])
        assert "qform is used" in reading_of(run(converted), 20)
        np.testing.assert_allclose(nib.load(tiny.files("*T1w*.nii.gz")[0]).affine, AFFINE)
        assert_true_maps(tiny.run())


class TestSets:
    def train(self, converted, number, scan, echoes=5, spacing=0.002, **fields):
        for te in spacing * np.arange(1, echoes + 1):
            converted.add(number, signal(*scan, te), round(te, 5), scan[1], scan[0], **fields)

    def test_each_contrast_may_have_its_own_tr_and_an_mt_pulse_that_the_header_denies(
        self, tiny, run, converted
    ):
        scans = {"pdw": (4, 0.02, False), "t1w": (20, 0.018, False), "mtw": (6, 0.037, True)}
        for number, (name, scan) in enumerate(scans.items(), 10):
            self.train(converted, number, scan, MTState=False, SeriesDescription=f"{name}_mtflash3d")
        assert "Only its name" in reading_of(run(converted.turbo_flash()), 12)
        assert_true_maps(tiny.run())

    def test_other_scans_of_the_same_geometry_stay_out(self, tiny, run, converted):
        converted.turbo_flash().contrasts(names=("PDw", "T1w"))
        converted.contrast(30, "MTw", ScanOptions="", SeriesDescription="mtw")
        self.train(converted, 5, (20, 0.05, True), echoes=1, ScanOptions="MT")
        self.train(converted, 6, (15, 0.04, False), spacing=0.003)
        converted.add(7, M0, ImageType=[*PLAIN, "MEAN"])
        for number, name in ((8, "DTI_EPI_b1000"), (9, "bold_epi_b1")):
            converted.add(
                number, np.stack([M0] * 6, -1), 0.03, 2, 90, ScanningSequence="EP", SeriesDescription=name
            )
        run(converted)
        assert (len(names(tiny, "*MPM")), len(names(tiny, "*Extra1*MEGRE")), len(names(tiny))) == (15, 5, 22)
        assert_true_maps(tiny.run())

    def test_two_protocols_stay_apart(self, tiny, run, converted):
        for number, angle in ((40, 4), (41, 18)):
            self.train(converted, number, (angle, 0.018, False), spacing=0.0025)
        run(converted.standard())
        results = tiny.run()
        assert_true_maps(results, "acq-Protocol1_")
        assert_true_maps(results, "acq-Protocol2_", names=["R1map"])

    def test_a_single_echo_with_its_phase_is_no_b0_map(self, tiny, run, converted):
        unused = {"EchoTime1": 0.002, "EchoTime2": 0.0055}
        run(converted.contrasts(echoes=1).contrasts(11, echoes=1, ImageType=PHASE, **unused))
        assert len(names(tiny, "*MTS")) == len(names(tiny)) == 6

    @pytest.mark.parametrize("b0_first", [True, False])
    def test_each_seste_scan_gets_its_own_b0_map(self, tiny, run, converted, b0_first):
        for start in (1, 4):
            converted.b0_map(start + (not b0_first))
            for te in (0.039, 0.13):
                converted.add(start + 2 * b0_first, np.stack([M0] * 3, -1), te, 0.5, 0)
        run(converted.contrasts())
        for n in (1, 2):
            assert f"run-{n}_echo-1_flip-01_TB1EPI" in sidecar(tiny, f"*run-{n}_phasediff")["IntendedFor"][0]


class TestBrokenSeries:
    def test_converted_files(self, tiny, run, converted):
        folder = converted.standard().contrast(4, "PDw").contrast(5, "T1w").add(6, M0).add(None, M0).folder
        (folder / "4_00_Eq_1.nii").write_bytes((folder / "4_00.nii").read_bytes())
        (folder / "5_02.nii").write_bytes((folder / "5_02.nii").read_bytes()[:900])
        (folder / "6_00.json").write_text("{")
        text = run(converted.contrast(7, "PDw", echoes=2))
        for number, reason in ((4, "unevenly spaced"), (5, "truncated"), (7, "fewer echoes than series 10")):
            assert reason in reading_of(text, number)
        assert all(words in text for words in ("no JSON file", "not valid JSON", "no SeriesNumber"))
        assert_true_maps(tiny.run())

    def test_a_contrast_that_lost_its_first_echo_stays_in_its_set(self, tiny, run, converted):
        (converted.standard().folder / "20_00.json").write_text("")
        assert "20_00.json is not valid JSON" in run(converted)
        assert_true_maps(tiny.run())

    def test_dicom_files(self, tiny, run, tmp_path):
        source, folder = Tiny(tmp_path / "source").weighted(echoes=4), tmp_path / "dicom"
        for number, name in enumerate(("PDw",) * 4 + tuple(PROTOCOL), 1):
            write_series(folder, number, "scan", source.files(f"*{name}*.nii.gz"))
        for path in (*folder.glob("1/*-3.dcm"), folder / "2/1-6.dcm", *folder.glob("3/*-6.dcm")):
            path.unlink()
        for path in folder.glob("4/*"):
            path.write_bytes(path.read_bytes()[:-60])
        (folder / "junk.dcm").write_bytes(b"\0" * 128 + b"DICM" + b"\xff" * 99)
        (folder / "notes.txt").write_text("The participant coughed.")
        text = run(folder)
        reasons = ("unevenly spaced", "files are probably lost", "fewer slices", "cannot convert")
        for number, reason in enumerate(reasons, 1):
            assert reason in reading_of(text, number)
        assert "1 file(s), such as" in text
        assert (len(names(tiny)), names(tiny, "*run-*")) == (12, [])

    def test_ignore_applies_before_anything_is_read(self, tiny, run, tmp_path, monkeypatch):
        source, folder = Tiny(tmp_path / "source").weighted(echoes=4), tmp_path / "dicom"
        write_series(
            folder, 1, "other", source.files("*T1w*.nii.gz"), StudyInstanceUID=pydicom.uid.generate_uid()
        )
        monkeypatch.setattr("dcm2niix.bin", "no such program")
        assert "the corrections say so" in run(folder, corrections='[series.1]\nkind = "ignore"', code=18)

    def test_no_receive_scan_takes_the_place_of_a_broken_one(self, tiny, run, converted):
        for number in (9, 19, 29):
            converted.add(number, M0, tr=0.006, SeriesDescription="quick")
        (converted.standard().folder / "19_00.nii").write_bytes(b"")
        assert "will not run yet" in run(converted)
        assert names(tiny, "*RB1COR") == ["acq-headMTw_RB1COR", "acq-headPDw_RB1COR"]


class TestSiemensProtocol:
    def test_in_dicom(self, tiny, run, tmp_path):
        source, folder = Tiny(tmp_path / "source").weighted(echoes=4).afi(), tmp_path / "dicom"
        protocol = "alTR[0]\t = \t20000\nalTR[1]\t = \t100000"
        write_series(folder, 2, "a", source.files("*AFI.nii.gz"), protocol=protocol, RepetitionTime=20)
        for n, name in enumerate(PROTOCOL):
            protocol = "alTR[0]\t = \t25000" + "\nsPrepPulses.ucMTC\t = \t0x1" * (name == "MTw")
            write_series(
                folder, 3 + n, "b", source.files(f"*{name}*.nii.gz"), protocol=protocol, ScanOptions=""
            )
        assert "lost" not in run(folder)
        assert [sidecar(tiny, f"*tr{n}*")["RepetitionTimeExcitation"] for n in (1, 2)] == [0.02, 0.1]
        assert sidecar(tiny, "*MTw*")["SeriesNumber"] == 5
        np.testing.assert_allclose(tiny.run()["R1map"], R1, rtol=0.01)  # DICOM holds whole numbers

    @pytest.mark.parametrize("is_xa", [False, True])
    def test_in_the_toolboxs_json(self, tiny, run, tmp_path, is_xa):
        def add(number, n, data, te, tr, angle, protocol):
            acqpar = {"SeriesNumber": number, "ProtocolName": "gre ", "EchoNumbers": n, "FlipAngle": angle}
            if is_xa:
                acqpar |= {
                    "MREchoSequence": [{"EffectiveEchoTime": te}],
                    "PhoenixMetaProtocol": {"Phoenix": protocol},
                }
            else:
                acqpar |= {"EchoTime": te, "CSASeriesHeaderInfo": {"MrPhoenixProtocol": protocol}}
            write(tmp_path / f"in/{number}", str(n), data, {"acqpar": [acqpar | {"RepetitionTime": tr}]})

        for n, data in enumerate(AFI, 1):
            add(2, n, data, 2, 20, 60, {"alTR": [20000, 100000]})
        for number, scan in enumerate(PROTOCOL.values(), 3):
            for n in range(1, 5):
                protocol = {"alTR": 25000, "sPrepPulses": {"ucMTC": int(scan[2])}}
                add(number, n, signal(*scan, 0.002 * n), 2 * n, 25, scan[0], protocol)
        run(tmp_path / "in")
        assert_true_maps(tiny.run())


class TestHints:
    """What a hint tells the user to do works, also after the import."""

    def test_lost_values(self, tiny, run, converted):
        converted.contrasts().add(2, np.stack(AFI, -1), tr=0.02, angle=60).add(
            2, M0, SeriesDescription="stray"
        )
        text = run(converted)
        assert "will not run yet" in text
        before = tiny.files("*MPM.nii.gz")[0].stat().st_mtime_ns
        table = re.search(r"^\[series.*\n# (.*), in seconds", text, re.M)
        filled = table[0].replace("# Rep", "Rep").replace("[TR1, TR2], in seconds", "[0.02, 0.1]")
        assert "Maps: R1map" in run(converted, corrections=filled)
        assert tiny.files("*MPM.nii.gz")[0].stat().st_mtime_ns == before
        assert_true_maps(tiny.run())

    def test_an_mt_pulse_that_no_header_states(self, tiny, run, converted):
        text = run(converted.turbo_flash().contrasts(ScanOptions=""))
        assert re.search("darker than series 10.*give MTState = true", reading_of(text, 30))
        run(converted, corrections="[series.30]\nMTState = true")
        assert names(tiny, "*run-*") == []
        assert_true_maps(tiny.run())

    def test_hints_cover_all_reconstructions(self, tiny, run, converted):
        for first, image_type in ((10, PLAIN), (11, NORMALISED)):
            converted.contrast(first - 4, "PDw", gain=0.95, ImageType=image_type)
            converted.contrasts(first, ScanOptions="", ImageType=image_type)
        assert 'give series 6 and 7 kind = "ignore"' in run(converted.turbo_flash(), "--dry-run")
        ignored = '[series.6]\nkind = "ignore"\n[series.7]\nkind = "ignore"\n'
        run(converted, corrections=f"{ignored}[series.30]\nMTState = true")
        results = tiny.run()
        assert_true_maps(results)
        assert_true_maps(results, "rec-norm_")

    def test_a_contrast_with_larger_voxels(self, tiny, run, converted):
        converted.contrasts(names=("PDw", "T1w")).contrast(
            30, "MTw", affine=AFFINE @ np.diag([1.3, 1.3, 1.3, 1])
        )
        assert 'give kind = "MPM"' in reading_of(run(converted), 30)
        assert "Maps: R1map, R2starmap, PDmap, MTsat" in run(
            converted, corrections='[series.30]\nkind = "MPM"'
        )
        assert "Extra" in run(converted, corrections="# nothing")

    def test_a_computed_map_is_no_contrast_even_if_it_is_called_one(self, run, converted):
        converted.standard().add(40, R1, ImageType=["DERIVED", "T1 MAP"])
        assert 'part = "mag"' in reading_of(run(converted, corrections='[series.40]\nkind = "MPM"'), 40)

    @pytest.mark.parametrize(
        "titles",
        [
            ("a", "b", "mtw_3d"),
            ("gre_MT_off", "gre_MT_T1w", "gre_MT_on"),
            ("no_MT", "T1", "with_MT"),
            ("a", "b", "MTsat"),
        ],
    )
    def test_a_name_breaks_that_tie(self, tiny, run, converted, titles):
        for number, name, title in zip((10, 20, 30), PROTOCOL, titles, strict=True):
            converted.contrast(number, name, ScanOptions="", MTState=False, SeriesDescription=title)
        text = run(converted.turbo_flash())
        assert "Only its name" in reading_of(text, 30)
        assert_true_maps(tiny.run())

    def test_volumes_that_no_header_tells_apart(self, tiny, run, converted):
        both = np.stack([signal(*PROTOCOL[name], 0.002) for name in ("PDw", "MTw")], -1)
        converted.turbo_flash().add(10, both).contrast(20, "T1w", echoes=1)
        assert "MTState = [false, true]" in reading_of(run(converted, "--dry-run"), 10)
        run(converted, corrections="[series.10]\nMTState = [false, true]")
        assert_true_maps(tiny.run(), names=["R1map", "MTsat"])

    def test_a_ready_made_map(self, tiny, run, converted):
        converted.contrasts().add(2, M0, tr=0.1).add(2, 100 * B1, tr=0.1, ImageType=["ORIGINAL", "B1 MAP"])
        run(converted, corrections='[series.2]\nkind = "TB1map"')
        assert_true_maps(tiny.run())

    def test_an_angle_map_that_lost_its_angle(self, tiny, run, converted):
        converted.contrasts().add(2, M0, tr=5, angle=8).add(3, 800 * B1, tr=5, angle=8, ImageType=ANGLE_MAP)
        assert "[series.3]  # scan\n# FlipAngle" in run(converted)
        run(converted, corrections="[series.3]\nFlipAngle = 80")
        assert_true_maps(tiny.run())

    def test_a_file_that_the_user_changed_is_not_replaced(self, tiny, run, converted):
        run(converted.standard())
        tiny.edit("*famp*", Note="mine")
        assert "was changed after its import" in run(
            converted, corrections="[series.3]\nFlipAngle = 70", code=73
        )
        assert json.loads(tiny.files("*famp*.json")[0].read_text())["Note"] == "mine"
