"""The forms that metadata take."""

import json

import nibabel as nib
import numpy as np
import pytest

from tests.tiny import AFFINE, B1, M0, PROTOCOL, assert_true_maps, signal

TR = "RepetitionTimeExcitation"


def test_the_most_specific_sidecar_wins(tiny):
    tiny.standard()
    for path in tiny.files("*T1w*.json"):
        path.rename(tiny.root / path.name.removeprefix("sub-01_"))
    (tiny.root / "MPM.json").write_text(json.dumps({"FlipAngle": 45, TR: 0.025}))
    (tiny.root / "sub-01/anat/sub-01_acq-PDw_MPM.json").write_text('{"FlipAngle": 33, "EchoTime": 0.01}')
    assert_true_maps(tiny.edit("*MTw*", drop=[TR]).run())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends(tiny, encoding):
    for path in [*tiny.standard().files("*.json"), tiny.root / "dataset_description.json"]:
        text = json.dumps(
            json.loads(path.read_text()) | {"InstitutionName": "Universität"}, indent=1, ensure_ascii=False
        )
        path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_true_maps(tiny.run())


def test_repetition_time_alone_is_taken_with_a_note(tiny):
    results = tiny.standard().edit("*MPM", drop=[TR], RepetitionTime=0.025).run()
    assert_true_maps(results)
    assert any("RepetitionTime is taken" in note for note in results.metrics["Notes"])


@pytest.mark.parametrize(
    "change",
    [
        {"RepetitionTime": 4.2},
        {"drop": ["MTState"]},
        {"MTState": lambda sidecar: str(sidecar["MTState"])},
        {
            "FlipAngle": lambda sidecar: f" {sidecar['FlipAngle']}",
            "EchoTime": lambda sidecar: [sidecar["EchoTime"]],
        },
    ],
)
def test_harmless_variations(tiny, change):
    assert_true_maps(tiny.standard().edit("*MPM", **change).run())


@pytest.mark.parametrize(
    "value", ["2_5", "nan", "inf", float("nan"), "٦", True, {}, "6°", 0, -6, 0.105, 10**400]
)
def test_what_is_not_a_plain_plausible_number_stops(tiny, value):
    tiny.standard().edit("*PDw_echo-3*", FlipAngle=value).stops("PDw_echo-3", "FlipAngle is", "--metadata")


def test_a_contradicted_mt_state_stops(tiny):
    tiny.standard().edit("*MTw*", MTState=False).stops("MTState", "contradicts mt-on")


def test_all_faults_are_named_at_once_and_their_remedies_work(tiny):
    tiny.standard().edit("*MPM", **{TR: 25}).edit("*T1w*", drop=["FlipAngle"])
    tiny.stops("2 faults", "milliseconds", f"--metadata MPM:{TR}=0.025", "FlipAngle is missing")
    assert_true_maps(tiny.run("--metadata", f"MPM:{TR}=0.025", "--metadata", "acq-T1w:FlipAngle=21"))


def test_a_misspelt_or_unused_override_is_noticed(tiny):
    tiny.standard().stops("Did you mean 'FlipAngle'", options=["--metadata", "T1w:FlipAngel=21"], code=2)
    assert "unused-metadata" in tiny.run("--metadata", "T2w:FlipAngle=21").warnings


def test_afi_with_one_tr_stops(tiny):
    tiny.weighted().afi().edit("*AFI", **{TR: 0.02}).stops(f"--metadata acq-tr2:{TR}=")
    assert_true_maps(tiny.run("--metadata", f"acq-tr2:{TR}=0.1"))


def write_spin_and_stimulated(tiny, packed=False, **metadata):
    angles = [115, 105, 95, 85, 75, 65]
    metadata = {"MixingTime": 0.03, "MagneticFieldStrength": 3} | metadata
    for echo in (1, 2):
        images = [
            M0 * np.abs(np.cos(np.radians(a) * B1) * np.exp(-0.03 / 1.192)) ** (echo - 1) for a in angles
        ]
        if packed:
            tiny.add(f"sub-01_echo-{echo}_flip-1_TB1EPI", np.stack(images, -1), FlipAngle=angles, **metadata)
        for n, (angle, image) in enumerate([] if packed else zip(angles, images, strict=True)):
            tiny.add(f"sub-01_echo-{echo}_flip-{n + 1}_TB1EPI", image, FlipAngle=angle, **metadata)
    return tiny.weighted()


@pytest.mark.parametrize("packed", [False, True])
def test_spin_and_stimulated_echoes_without_a_b0_map_warn(tiny, packed):
    results = write_spin_and_stimulated(tiny, packed).run()
    assert_true_maps(results)
    assert "no-b0-map" in results.warnings


def test_spin_and_stimulated_echoes_without_their_times_stop(tiny):
    write_spin_and_stimulated(tiny, MixingTime=None, PhaseEncodingDirection="j")
    tiny.add("sub-01_phasediff", 0 * B1, EchoTime1=0.01, EchoTime2=0.012)
    tiny.add("sub-01_magnitude1", M0)
    tiny.stops("--metadata TB1EPI:MixingTime=", "--metadata TB1EPI:TotalReadoutTime=")


def test_an_unknown_field_strength_needs_the_t1(tiny):
    write_spin_and_stimulated(tiny, MagneticFieldStrength=1.5).stops("transmit.epi_t1")
    assert_true_maps(tiny.run("--set", "transmit.epi_t1=1.192"))


def test_four_dimensional_files_need_their_lists(tiny):
    times = [0.008, 0.002, 0.004, 0.006]
    for contrast, (degrees, tr, mt) in PROTOCOL.items():
        data = np.stack([signal(degrees, tr, mt, te) for te in times], -1)
        tiny.add(
            f"sub-01_acq-{contrast}_MPM", data, FlipAngle=degrees, MTState=mt, EchoTime=0.002, **{TR: tr}
        )
    pair = np.stack([nib.load(path).get_fdata() for path in tiny.afi().files("*AFI.nii.gz")], -1)
    tiny.remove("*AFI").add("sub-01_TB1AFI", pair, AFFINE, FlipAngle=60, **{TR: 0.02})
    tiny.stops("each of the file's 4 volumes", "each of the file's 2 volumes")
    assert_true_maps(tiny.edit("*MPM", EchoTime=times).edit("*AFI", **{TR: [0.02, 0.1]}).run())


def test_an_oversized_sidecar_is_refused(tiny):
    tiny.standard().edit("*PDw_echo-1*", Padding="x" * 11_000_000).stops("limit for such a file is 10 MB")


@pytest.mark.parametrize(
    ("pattern", "change", "code"),
    [
        (
            "*MPM",
            {"Manufacturer": "Philips", "UsePhilipsFloatNotDisplayScaling": 0},
            "philips-display-values",
        ),
        ("*T1w*", {"ImageType": ["ORIGINAL", "M", "NORM"]}, "unlike-scans"),
        ("*MPM", {"MagneticFieldStrength": 1.5}, "mtsat-constant"),
    ],
)
def test_doubtful_scans_are_warned_of_in_log_and_report(tiny, pattern, change, code):
    results = tiny.standard().edit(pattern, **change).run()
    (warning,) = results.metrics["Warnings"]
    assert warning["Code"] == code
    assert warning["Remedy"] in tiny.text
    assert warning["Remedy"] in (tiny.output / "sub-01.html").read_text()


def test_spoiling_from_sidecars_equals_spoiling_from_settings(tiny):
    tiny.standard().stops("SpoilingGradientDuration", options=["--spoiling-correction"])
    given = tiny.run(
        "--spoiling-correction",
        "--set",
        "spoiling.a_ms=[19.6072,-26.8305,13.7302]",
        "spoiling.b=-0.0485,0.0496,0.982",
    )["R1map"]
    tiny.edit(
        "*MPM",
        MagneticFieldStrength=3,
        SpoilingRFPhaseIncrement=137,
        SpoilingGradientDuration=0.0033876,
        SpoilingGradientMoment=0.08808,
    )
    np.testing.assert_allclose(tiny.run("--spoiling-correction")["R1map"], given, rtol=1e-3)
    assert np.abs(given / tiny.run("--no-spoiling-correction")["R1map"] - 1).max() > 0.005


def test_faults_that_need_different_values_are_listed_apart(tiny):
    tiny.standard().edit("*mt-off*", drop=["FlipAngle"]).stops("10 faults", "FlipAngle is missing")


def test_an_overruled_repetition_time_takes_effect(tiny):
    assert_true_maps(tiny.standard().edit("*MPM", **{TR: 0.05}).run("--metadata", "MPM:RepetitionTime=0.025"))


def test_impossible_maps_and_lost_images_are_warned_of_without_anatomy(tiny):
    assert (
        "negative-map"
        in tiny.standard().edit("*MPM", EchoTime=lambda s: 0.0108 - s["EchoTime"]).run().warnings
    )
    tiny.files("*TB1map.nii.gz")[0].unlink()
    assert {"echo-scale", "missing-image"} <= tiny.rewrite(
        "*T1w_echo-3*", lambda image: 10 * image.get_fdata()
    ).run().warnings
