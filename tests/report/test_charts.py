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
    values = pd.DataFrame(rng.uniform(1, 3, (12, 3)), columns=["regressor", "adjusted", "weight"])
    values = values.assign(participant_id=[f"sub-{n}" for n in range(12)], level="", fitted=2.0)
    chart = charts.people("", "age", "R1", values, of_levels=False)
    (dots,) = [group for group in parsed(chart).iter(f"{SVG}g") if "PathCollection" in group.get("id", "")]
    outlines = [np.reshape(re.findall(r"[\d.]+", dot.get("d")), (-1, 2)).astype(float) for dot in dots]
    centres = np.array([(outline.max(0) + outline.min(0)) / 2 for outline in outlines])
    areas = [np.ptp(outline, axis=0).prod() for outline in outlines]
    for drawn, column in ((centres[:, 0], "regressor"), (-centres[:, 1], "adjusted"), (areas, "weight")):
        assert np.corrcoef(drawn, values[column])[0, 1] > 0.999
    np.testing.assert_allclose([name[:2] for name in chart.names], centres, atol=0.01)
    assert [name[2] for name in chart.names] == list(values["participant_id"])


def test_a_name_stays_text():
    name = '</text><script>&"$x^2$\x07'
    chart = parsed(charts.distribution("", "", [name, "b"], np.array([9.0, 1]), np.array([True, False])))
    assert name[:-1] in [text.text.strip() for text in chart.iter(f"{SVG}text")]


def test_a_chart_has_the_same_bytes_each_time():
    first, second = (charts.scatter("", "x", "y", np.arange(3.0), {"a": np.ones(3)}).uri for _ in range(2))
    assert first == second
