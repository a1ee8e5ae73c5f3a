import base64
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from bids_hmri.report import charts

SVG = "{http://www.w3.org/2000/svg}"


def parsed(chart):
    return ElementTree.fromstring(base64.b64decode(chart.uri.partition(",")[2]))


def test_a_dot_shows_its_scans_regressor_value_and_weight(rng):
    values = scans(12, rng)
    chart = charts.people("", "age", "R1", values, of_levels=False)
    x, y, radii, _, names = map(np.array, zip(*chart.dots, strict=True))
    for drawn, column in ((x, "regressor"), (-y, "adjusted"), (radii**2, "weight")):
        assert np.corrcoef(drawn, values[column])[0, 1] > 0.999
    assert list(names) == list(values["participant_id"])
    (fit,) = [path for path in parsed(chart).iter(f"{SVG}path") if charts.COLOURS[0] in path.get("style", "")]
    corners = np.reshape(re.findall(r"[\d.]+", fit.get("d")), (-1, 2)).astype(float)
    np.testing.assert_allclose(sorted(zip(x, y, strict=True)), corners, atol=0.01)


def test_a_chart_of_a_large_cohort_is_small_and_names_all_levels(rng):
    levels = [f"_a long name of diagnosis {n}" for n in range(7)]
    values = scans(1500, rng).assign(level=np.resize(levels, 1500), fitted=2.0)
    chart = charts.people("GM 1", "age", "R1", values, of_levels=False)
    assert (chart.title, len(chart.dots)) == ("GM 1 (one person in 6)", 250)
    assert len(chart.uri) < 20_000
    assert [name for name, _ in chart.legend] == levels


def test_a_name_stays_text():
    name = '</text><script>&"$x^2$\x07'
    chart = parsed(charts.distribution("", "", [name, "b"], np.array([9.0, 1]), np.array([True, False])))
    assert name[:-1] in [text.text.strip() for text in chart.iter(f"{SVG}text")]


def test_an_outliers_name_keeps_clear_of_its_dot():
    chart = parsed(charts.distribution("", "", list("abc"), np.array([9.0, 1, 2]), np.arange(3) == 0))
    (name,) = [text for text in chart.iter(f"{SVG}text") if text.text == "a"]
    dot = chart.findall(f".//{SVG}g[@id='PathCollection_2']//{SVG}use")[0]
    assert float(dot.get("x")) - float(name.get("x")) > 4


def test_a_chart_has_the_same_bytes_each_time():
    first, second = (charts.scatter("", "x", "y", np.arange(3.0), {"a": np.ones(3)}).uri for _ in range(2))
    assert first == second


def scans(count, rng):
    values = pd.DataFrame(rng.uniform(1, 3, (count, 3)), columns=["regressor", "adjusted", "weight"])
    return values.assign(participant_id=[f"sub-{n}" for n in range(count)], level="", fitted=values.adjusted)
