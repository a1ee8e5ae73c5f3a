import base64
from xml.etree import ElementTree

import numpy as np
import pytest
from bids_hmri.reports.drawing import spanned, ticks
from hypothesis import given
from hypothesis import strategies as st

from bids_hmri.report import charts

SVG = "{http://www.w3.org/2000/svg}"


def parsed(chart):
    return ElementTree.fromstring(base64.b64decode(chart.uri.partition(",")[2]))


@given(st.lists(st.floats(-(2.0**40), 2.0**40, width=32) | st.just(np.nan), max_size=4))
def test_any_values_get_a_few_true_and_distinct_ticks(values):
    low, high = spanned([np.array(values)])
    found = ticks((low, high))
    assert 2 <= len({label for _, label in found}) == len(found) <= 6
    for value, label in found:
        assert low - 1e-5 * (high - low) <= value <= high + 1e-5 * (high - low)
        assert float(label) == pytest.approx(value, abs=1e-3 * (high - low))


def test_a_dot_lies_at_the_ticks_of_its_values():
    chart = parsed(charts.scatter("", "x", "y", np.array([10.0, 30, 50]), {"": np.array([1.0, 4, np.nan])}))
    places = {
        text.text: (float(text.get("x")), float(text.get("y")) - 3) for text in chart.iter(f"{SVG}text")
    }
    dots = chart.findall(f"{SVG}path")[-1].get("d").replace("h0", "").split("M")[1:]
    expected = [(places["10"][0], places["1"][1]), (places["30"][0], places["4"][1])]
    np.testing.assert_allclose([[float(x) for x in dot.split()] for dot in dots], expected, atol=0.11)


def test_a_name_stays_text():
    name = '</text><script>&"\x07'
    chart = parsed(charts.distribution("", "", [name, "b"], np.array([9.0, 1]), np.array([True, False])))
    assert name[:-1] in [text.text for text in chart.iter(f"{SVG}text")]
