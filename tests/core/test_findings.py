import ast
import re
from pathlib import Path

import pytest

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import STOPS, Checklist, Journal
from bids_hmri.execution.reporting import checks_in, troubleshooting_page
from bids_hmri.group.summaries.tables import find_outliers

ROOT = Path(__file__).parents[2]


def test_the_manuals_page_is_the_generated_one():
    assert (ROOT / "docs/troubleshooting.md").read_text() == troubleshooting_page(), (
        "run `bids-hmri-tools checks > docs/troubleshooting.md`"
    )


def test_every_warning_leads_to_its_entry():
    source = "".join(path.read_text() for path in ROOT.glob("bids_hmri/**/*.py"))
    codes = {entry.code for entry in checks_in("bids_hmri")}
    codes |= set(re.findall(r'help_on\("([^"]+)"', source))
    headings = re.findall(r"^### (.*)", troubleshooting_page(), re.M)
    assert codes <= set(headings)
    assert len(headings) == len(set(headings))
    calls = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)]
    warnings = [ast.unparse(call) for call in calls if ast.unparse(call.func) == "logger.warning"]
    assert warnings
    assert all("help_on(" in call for call in warnings), "a warning that is no check needs a link of its own"


def test_every_entry_is_complete_and_documented():
    entries = list(checks_in("bids_hmri"))
    source = "".join(path.read_text() for path in ROOT.glob("bids_hmri/**/*.py"))
    assert len(entries) == len(re.findall(r"^@(?:check|\w+\.add)\(", source, re.M))
    for entry in entries:
        assert re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", entry.code)
        assert all(text.endswith((".", "}")) for text in (entry.limit, entry.reason, entry.remedy)), (
            entry.code
        )


def test_every_check_is_named_in_a_test():
    """As a code in quotes, or as the end of its link. `tests/triggered.py` sees whether it is triggered."""
    paths = [path for path in ROOT.glob("tests/**/test_*.py") if path.parent.name != "releases"]
    named = set(re.findall(r'["#]([a-z0-9-]+)(?=")', "".join(path.read_text() for path in paths)))
    assert sorted({entry.code for entry in checks_in("bids_hmri")} - named) == []


def test_a_list_runs_its_checks_in_order_and_a_stop_names_the_remedy():
    review = Checklist()

    @review.add("high", limit="Over 1.", reason="It is a ratio.", remedy="Lower {name}.")
    def high(value):
        if value > 1:
            yield f"It is {value}.", {"name": "x"}

    @review.add("absurd", limit="Over 9.", reason="It is a ratio.", remedy="Divide it.", effect=STOPS)
    def absurd(value):
        if value > 9:
            yield "It is in percent."

    assert review(1) == []
    journal = Journal()
    journal.warn(review(2) + review(2))
    assert [w.stored() for w in journal.warnings] == [
        {"Code": "high", "Message": "It is 2.", "Remedy": "Lower x."}
    ]
    with pytest.raises(BadDataError, match=r"It is in percent\. Divide it\."):
        review(10)


def test_only_the_bad_side_of_a_measure_is_an_outlier():
    indices = [3.0, 3.1, 2.9, 3.0, 3.2, 9.0, 0.5]
    assert find_outliers([{"mdi_PDw": value} for value in indices]) == [[]] * 5 + [["mdi_PDw"], []]
