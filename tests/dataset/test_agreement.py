"""What the sidecars of a set state is compared, and corrected where that can be done exactly."""

import numpy as np
import pytest

from tests.spoiled import PLAIN, message
from tests.tiny import B1, M0, PROTOCOL, X, assert_true_maps, signal

SLOPES = {"PDw": (1.5, 0.012), "T1w": (2.2, 0.009), "MTw": (1.1, 0.02)}  # rescale slope and scale slope


def test_philips_display_values_become_floating_point_values(tiny):
    tiny.standard().edit("*MPM", Manufacturer="Philips", UsePhilipsFloatNotDisplayScaling=0)
    for name, (rescale, scale) in SLOPES.items():
        tiny.scale(f"*{name}*", rescale * scale)
        tiny.edit(f"*{name}*", PhilipsRescaleSlope=rescale, PhilipsScaleSlope=scale)
    results = tiny.run()
    assert_true_maps(results)
    assert not results.warnings
    assert "hold Philips display values" in tiny.plan()


@pytest.mark.parametrize(("converter", "real_world"), [("v1.0.20190902", True), ("v1.0.20220720", False)])
def test_an_old_converter_wrote_real_world_values_whatever_its_flag_says(tiny, converter, real_world):
    tiny.standard().edit("*MPM", UsePhilipsFloatNotDisplayScaling=1, ConversionSoftwareVersion=converter)
    for name, (rescale, scale) in SLOPES.items():
        tiny.scale(f"*{name}*", rescale * scale if real_world else 1)
        tiny.edit(f"*{name}*", PhilipsRescaleSlope=rescale, PhilipsRWVSlope=rescale, PhilipsScaleSlope=scale)
    assert_true_maps(tiny.run())


def test_siemens_xa_states_its_normalisation_in_another_field(tiny):
    tiny.standard().edit("*MPM", ImageType=[*PLAIN[:3], "NONE"], ImageTypeText=PLAIN)
    results = tiny.edit("*T1w*", ImageTypeText=[*PLAIN, "NORM"]).run()
    assert "prescan normalisation, NORM (ImageTypeText" in message(results, "unlike-scans")


def test_normalised_head_coil_scans_do_not_correct_plain_contrasts(tiny):
    tiny.standard()
    for n, name in enumerate(PROTOCOL):
        tiny.add(f"sub-01_acq-head{name}_RB1COR", M0 * (1 + n * X), ImageType=[*PLAIN, "NORM"])
    results = tiny.edit("*MPM", ImageType=PLAIN).run()
    assert_true_maps(results)
    assert results.warnings == {"unused-scan"}


@pytest.mark.parametrize(
    ("odd", "words"),
    [
        ({"ImageType": [*PLAIN, "NORM"]}, "prescan normalisation"),
        ({"ImageType": ["M", "DIS2D"]}, "distortion correction"),
        ({"TxRefAmp": 300}, "TxRefAmp"),
    ],
)
@pytest.mark.parametrize("pattern", ["*T1w_echo-4*", "*tr2*"])
def test_an_image_from_another_reconstruction_stops(tiny, pattern, odd, words):
    tiny.weighted().afi().edit("*", ImageType=PLAIN, TxRefAmp=250).edit(pattern, **odd).stops(
        words, "#unlike-images"
    )


def test_a_field_measured_at_another_voltage_is_scaled(tiny):
    tiny.weighted().edit("*MPM", TxRefAmp=250)
    tiny.add("sub-01_acq-famp_TB1TFL", 800 * B1 * 280 / 250, FlipAngle=80, TxRefAmp=280)
    results = tiny.run()
    assert_true_maps(results)
    assert results.warnings == {"voltage-changed"}


def test_a_contrast_played_at_another_voltage_gets_its_own_angle(tiny):
    tiny.standard().edit("*", TxRefAmp=250).edit("*T1w*", TxRefAmp=225)
    for echo in range(1, 6):
        tiny.change(f"*T1w_echo-{echo}*", lambda _, echo=echo: signal(21 * 0.9, 0.025, False, 0.0018 * echo))
    assert_true_maps(tiny.run())


@pytest.mark.parametrize(
    ("stated", "kind"),
    [
        ({"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND", "PHASE"]}, "phase"),
        ({"ComplexImageComponent": "REAL"}, "real part"),
        ({"Units": "Hz"}, "field map"),
        ({"ImageType": ["DERIVED", "PRIMARY", "T2_STAR MAP"]}, "computed map"),
    ],
)
def test_another_kind_of_image_named_as_magnitude_stops(tiny, stated, kind):
    tiny.standard().edit("*MTw*", **stated).stops("MTw", f"shows the {kind}", "#wrong-image-kind")


def test_another_voxel_size_is_warned_of(tiny):
    results = tiny.standard().change("*T1w*", world=np.diag([1, 1, 1.2, 1])).run()
    assert "2×2×2.4 against 2×2×2 mm" in message(results, "unlike-sidecars")


@pytest.mark.parametrize(("lost", "name"), [("*T1w*", "R1map"), ("*echo-[345]*", "R2starmap")])
def test_a_map_that_the_scans_were_meant_for_is_missed(tiny, lost, name):
    tiny.standard().remove(lost).run()
    assert f"gets no {name}" in tiny.text
    assert "map-not-made" in tiny.run().warnings
