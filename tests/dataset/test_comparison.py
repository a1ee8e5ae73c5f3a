"""Every field of a set's sidecars is compared, unless it is known to vary."""

import json

import pytest

from tests.spoiled import PLAIN, message
from tests.tiny import M0, PROTOCOL, X, assert_true_maps

ELEMENTS, TR = "ReceiveCoilActiveElements", "RepetitionTimeExcitation"


def differing(tiny, pattern, key, usual, odd):
    return tiny.standard().edit("*", **{key: usual}).edit(pattern, **{key: odd})


@pytest.mark.parametrize(
    ("pattern", "key", "usual", "odd", "words"),
    [
        ("*T1w*", ELEMENTS, "HC1-7;NC1,2", "HC1-6", "coil's elements"),
        ("*MTw*", "CoilString", "t:HEA;HEP", "t:HEP", "receive coil"),
        ("*MTw*", "ReceiveCoilName", "Head_32", "Body", "receive coil"),
        ("*T1w*", "ScanOptions", "PFP", "PFP\\FS", "fat saturation"),
        ("*PDw*", "ScanOptions", None, ["EDR_GEMS", "WE"], "fat saturation"),
        ("*PDw*", "ScanOptions", "", "SAT1_PFP", "saturation bands"),
        ("*T1w*", "ContrastBolusIngredient", None, "GADOLINIUM", "contrast agent"),
        ("*T1w*", "ImageType", PLAIN, [*PLAIN, "NORM"], "prescan normalisation"),
        ("*T1w*", "ImageType", PLAIN, [*PLAIN[:3], "DIS3D"], "distortion correction"),
        ("*T1w*", "ImageType", ["M", "DIS2D"], ["M", "DIS3D"], "distortion correction"),
        ("*TB1map", "DeviceSerialNumber", "167025", "167026", "another scanner"),
        ("*TB1map", "MagneticFieldStrength", 3, 7, "another scanner"),
        ("*TB1map", "AcquisitionDateTime", "1920-03-01T10:20:3.9", "1920-09-14T15:05:00", "another day"),
        ("*MTw*", "AcquisitionDateTime", "19200301092000", "19200301170000", "another examination"),
        ("*T1w*", "AcquisitionDate", "01.03.1920", "02.03.1920", "another day"),
        ("*T1w*", "PatientID", "Doe-1920", "Roe-1920", "the person"),
    ],
)
def test_a_known_difference_is_named_and_makes_the_maps_unusable(tiny, pattern, key, usual, odd, words):
    results = differing(tiny, pattern, key, usual, odd).run()
    assert (results.warnings, results.metrics["Verdict"]) == ({"unlike-scans"}, "unusable")
    assert all(word in message(results, "unlike-scans") for word in (key, words))
    assert "1920" not in json.dumps(results.metrics["Warnings"]), "a date or a name has left the dataset"


@pytest.mark.parametrize(
    ("pattern", "fields", "words"),
    [
        ("*MPM", {"MRAcquisitionType": "2D"}, "slice profile"),
        ("*T1w*", {"InversionTime": 0.9}, "inversion"),
        ("*T1w*", {"ScanningSequence": "GR_IR"}, "inversion"),
        ("*MPM", {"SpoilingState": "false"}, "no spoiling"),
        ("*PDw*", {"SequenceVariant": "SK\\SS", "Manufacturer": "SIEMENS "}, "no spoiling"),
    ],
)
def test_a_sequence_that_breaks_the_model(tiny, pattern, fields, words):
    results = tiny.standard().edit(pattern, **fields).run()
    assert (results.warnings, results.metrics["Verdict"]) == ({"other-sequence"}, "unusable")
    assert words in message(results, "other-sequence")


def test_two_dimensional_slices_do_no_harm_to_the_decay(tiny):
    tiny.weighted("sub-01_echo-{e}_MEGRE", {"PDw": PROTOCOL["PDw"]}).edit("*", MRAcquisitionType="2D")
    assert not tiny.run().warnings


@pytest.mark.parametrize(
    ("pattern", "key", "usual", "odd", "stated"),
    [
        ("*T1w*", "ReceiverGain", 12, 15, "(ReceiverGain)"),
        ("*MTw*", "BlackBlood", None, True, "(BlackBlood)"),
        ("*MTw*", "DeepLearning", None, True, "DeepLearning: True against absent"),
        ("*T1w*", "ScanDate", 19200301, 20200301, "(ScanDate)"),
        ("*T1w_echo-3*", "Operator", "Doe", "Roe", "(Operator)"),
        ("*T1w*", "ScanOptions", "PFP", "PFP\\CG", "ScanOptions"),
        ("*T1w*", "ImageType", PLAIN, [*PLAIN, "FM3_1", "FIL"], "ImageType"),
        ("*T1w*", "SequenceName", "*fl3d5", "*tfl3d5", "SequenceName"),
        ("*TB1map", "NonlinearGradientCorrection", False, True, "distortion correction"),
    ],
)
def test_any_other_difference_is_named(tiny, pattern, key, usual, odd, stated):
    results = differing(tiny, pattern, key, usual, odd).run()
    assert (results.warnings, results.metrics["Verdict"]) == ({"unlike-sidecars"}, "doubtful")
    assert stated in message(results, "unlike-sidecars")
    assert "Help:" not in tiny.plan("--metadata", f"sub-01:{key}=null")


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ({ELEMENTS: "HC7;NC1,2", "ReceiveCoilName": "HeadNeck_64"}, {"ReceiveCoilName": "Spine_32"}),
        ({ELEMENTS: "HC1-3;NC1,2"}, {ELEMENTS: "C:NC1-2; HC1,2,3"}),
        ({"SequenceVariant": "SP_OSP"}, {"SequenceVariant": "MTC_SP", "ScanOptions": "MT_GEMS\\PFF"}),
        ({"SequenceVariant": "SS", "Manufacturer": "GE"}, {"Manufacturer": "GE MEDICAL SYSTEMS"}),
        ({"SequenceName": "*fl3d8", "SAR": 0.1}, {"SequenceName": "_fl3d6r", "SAR": 1.2, "SeriesNumber": 4}),
        ({"ImagingFrequency": 123.25, "ShimSetting": [1, 2]}, {"ShimSetting": [5, 9], "PixelBandwidth": 300}),
        ({"AcquisitionDateTime": "1920-03-01T23:50:00"}, {"AcquisitionDateTime": "1920-03-02T00:20:00"}),
        ({"Gain": "12.0", "Mode": "Fast "}, {"Gain": 12, "Mode": "fast", "Flag": False, "InversionTime": 0}),
        ({}, {"SpatialReference": {"Reorientation": "RPI"}, "dcmmeta_shape": [1], "HeudiconvVersion": "1"}),
        (
            {"PulseSequenceName": "*fl3d8", "ImageType": ["M", "T1"]},
            {"PulseSequenceName": "*fl3d6", "MTPulseAngle": 220},
        ),
        ({"AcquisitionDate": "1920-03-01"}, {"AcquisitionTime": "14:30:00"}),
        ({"MagneticFieldStrength": 3}, {"MagneticFieldStrength": 2.89, "MTOffsetFrequency": 2000}),
    ],
)
def test_what_a_sound_protocol_varies_is_no_fault(tiny, usual, odd):
    assert "Help:" not in tiny.standard().edit("*", **usual).edit("*MTw*", **odd).plan()


def test_head_coil_scans_make_up_for_other_elements_only_if_they_share_them(tiny):
    tiny.standard()
    for name in PROTOCOL:
        tiny.add(f"sub-01_acq-head{name}_RB1COR", M0 * (1 - 0.3 * X * (name == "T1w")))
    tiny.edit("*", **{ELEMENTS: "HC1-7"}).edit("*acq-T1w*", **{ELEMENTS: "HC1-6"})
    assert "#unlike-scans" in tiny.plan()
    assert "Help:" not in tiny.edit("*headT1w*", **{ELEMENTS: "HC1-6"}).plan()


def test_head_coil_scans_that_name_only_the_coil_do_not_make_up_for_its_elements(tiny):
    tiny.standard().edit("*MPM", **{ELEMENTS: "HC1-7"}).edit("*T1w*", **{ELEMENTS: "HC1-6"})
    for name in PROTOCOL:
        tiny.add(f"sub-01_acq-head{name}_RB1COR", M0)
    assert "#unlike-scans" in tiny.edit("*", ReceiveCoilName="HeadNeck_64").plan()


def test_head_coil_scans_without_contrasts_are_compared_by_the_coils_name(tiny):
    for name in PROTOCOL:
        tiny.add(f"sub-01_acq-head{name}_RB1COR", M0, ReceiveCoilName="Head_32")
    assert "Help:" not in tiny.plan()
    assert "#unlike-scans" in tiny.edit("*headT1w*", ReceiveCoilName="Body").plan()


def test_an_inherited_tr_does_not_hide_the_scanners(tiny):
    tiny.standard().edit("*T1w*", drop=[TR], RepetitionTime=0.025)
    (tiny.root / "acq-T1w_MPM.json").write_text(json.dumps({TR: 0.022}))
    tiny.stops("is 0.022, but RepetitionTime is 0.025", "inherited", f":{TR}=")
    assert_true_maps(tiny.run("--metadata", f"T1w:{TR}=0.025"))


def test_every_field_that_is_read_can_be_given(tiny):
    given = ["MPM:ImagingFrequency=123.2", "MPM:ShimSetting=[1,2]", "MPM:CoilCombinationMethod=adaptive"]
    assert "Help:" not in tiny.standard().plan("--metadata", *given)
    tiny.stops("never read", "FlipAngle", options=["--metadata", "MPM:FlipAngel=3"], code=2)


class TestUnreadFiles:
    @pytest.mark.parametrize("name", ["sub-01_TB1Map", "sub-01_B1plusmap", "sub-01_acq-famp_B1"])
    def test_no_estimate_steps_in_for_a_transmit_scan(self, tiny, name):
        tiny.weighted().add(name, M0)
        tiny.stops(f"{name}.nii.gz looks like a transmit scan", "--transmit unicort")
        assert f"{name}.nii.gz is not used" in tiny.plan("--transmit", "none")

    def test_another_format_or_folder(self, tiny):
        path = tiny.weighted().add("sub-01_TB1map", M0)
        moved = path.rename(path.with_name("sub-01_TB1map.mgz"))
        tiny.stops("TB1map.mgz looks like")
        moved.rename(tiny.root / "sub-01/anat/sub-01_B1map.nii.gz")
        tiny.stops("anat/sub-01_B1map.nii.gz looks like")

    def test_it_is_a_warning_only_where_the_maps_lack_that_correction(self, tiny):
        tiny.standard().add("sub-01_acq-mb1_dir-AP_epi", M0)
        tiny.add("sub-01_TB1Other", M0)
        plan = tiny.plan()
        assert "TB1Other.nii.gz is not used" in plan
        assert "Help:" not in plan
        assert "_epi" not in plan
        tiny.add("sub-01_acq-head_RB1", M0)
        assert "#unused-scan" in tiny.plan()

    def test_a_name_that_may_be_a_persons_stays_in_the_dataset(self, tiny):
        path = tiny.weighted().add("sub-01_gre", M0)
        path.rename(path.with_name("DOE_19200301_gre.nii.gz"))
        assert "An image in sub-01/fmap is not used" in tiny.plan()
        assert "DOE" not in tiny.text

    def test_a_filter_and_another_session_leave_it_out(self, tiny, tmp_path):
        tiny.weighted("sub-01_ses-a_acq-{c}_echo-{e}_flip-{f}_mt-{mt}_MPM").add("sub-01_ses-b_B1map", M0)
        assert "B1map.nii" not in tiny.plan()
        tiny.add("sub-01_ses-a_acq-old_B1map", M0)
        (tmp_path / "filter.json").write_text('{"fmap": {"acq": null}}')
        assert "B1map.nii" not in tiny.plan("--bids-filter-file", tmp_path / "filter.json")
