"""What is unusable, excluded or failed enters no group result, and the reports say so."""

import json
import re
import shutil

import pandas as pd
import pytest

from bids_hmri.core.verdicts import VERDICT_BY_CODE
from bids_hmri.execution.reporting import checks_in
from tests.execution.studies import Lab, contents, current_models, decide
from tests.harness import Results
from tests.tiny import assert_true_maps

EVERYONE = ["01", "02", "03", "04", "05", "06"]


@pytest.fixture
def lab(tmp_path, capsys):
    return Lab(tmp_path, capsys)


def without(*labels):
    return [label for label in EVERYONE if label not in labels]


def test_every_code_with_a_verdict_is_a_checks():
    assert set(VERDICT_BY_CODE) <= {entry.code for entry in checks_in("bids_hmri")}


def test_a_stored_warning_of_a_retired_check_keeps_its_verdict(lab):
    path = lab.process().output / "sub-03/anat/sub-03_desc-qc_metrics.json"
    stored = {key: value for key, value in lab.metrics("03").items() if key != "Verdict"}
    path.write_text(
        json.dumps(stored | {"Warnings": [{"Code": "prescan-normalisation", "Message": "NORM."}]})
    )
    assert "03" not in lab.fit().people_in()
    assert "unlike-scans" in lab.text


def test_an_unusable_scan_enters_nothing_until_it_is_kept(lab):
    lab.spoil("03").remove("sub-04_TB1map").process().fit()
    assert [lab.metrics(label)["Verdict"] for label in ("01", "04", "03")] == [
        "usable",
        "doubtful",
        "unusable",
    ]
    assert "#unusable" in lab.text
    assert lab.people_in() == without("03")
    assert not any(b"sub-03" in table for table in contents(lab.output, "group/**/*.tsv").values())
    assert "sub-03 is left out, because its verdict is unusable (negative-map)" in lab.page()
    assert "left out 1 set of maps because its verdict is unusable (negative-map)" in lab.methods
    assert "It is left out, because its verdict is unusable" in lab.page("sub-03")

    lab.decide(("sub-03", "keep", "a test object")).fit()
    assert lab.people_in() == EVERYONE
    assert "Despite the verdict unusable, we kept 1 set of maps (a test object)." in lab.methods


def test_a_stored_result_gets_its_verdict_from_its_warnings(lab):
    lab.process()
    for label, code in (("02", "mirrored"), ("05", "motion")):
        stored = lab.metrics(label) | {"Warnings": [{"Code": code, "Message": "", "Remedy": ""}]}
        del stored["Verdict"]
        Results(lab.output, label).path("desc-qc_metrics.json").write_text(json.dumps(stored))
    assert lab.fit().people_in() == without("02")
    quality = pd.read_csv(lab.output / "group/desc-qc_metrics.tsv", sep="\t", index_col="scan")
    assert list(quality.index[quality["verdict"] == "doubtful"]) == ["sub-05"]


def test_earlier_results_stay_out_from_a_failed_run_to_the_next_that_succeeds(lab):
    lab.process().process("--participant-label", "02", "--metadata", "T1w:FlipAngle=900", code=65).fit()
    assert "#last-run-failed" in lab.text
    assert lab.people_in() == without("02")
    assert "sub-02 is left out, because its latest run failed" in lab.page()
    assert lab.process().fit().people_in() == EVERYONE


def test_one_echo_of_one_contrast_is_excluded_for_good(tiny):
    tiny.standard().scale("*T1w_echo-5*", 1.03)
    decide(tiny.output, ("sub-01_acq-T1w_echo-5", "exclude", "a spike"))
    for _ in range(2):
        results = tiny.run()
        assert_true_maps(results)
        echoes = {name: len(scan["EchoTimes"]) for name, scan in results.metrics["Protocol"].items()}
        assert echoes == {"PDw": 5, "T1w": 4, "MTw": 5}
    assert "skipped" in tiny.text


def test_maps_wait_for_a_decision_about_their_scans_and_for_its_end(lab):
    lab.process()
    for rows in ([("sub-02_acq-T1w_echo-5", "exclude", "a spike")], []):
        lab.decide(*rows).fit()
        assert "#out-of-date" in lab.text
        assert lab.people_in() == without("02")
        assert "participant --participant-label 02" in lab.page()
        assert lab.process().fit().people_in() == EVERYONE


def test_exclusions_are_counted_by_reason_also_without_the_scans(lab):
    for session in "ab":
        lab.weighted(f"sub-07_ses-{session}_acq-{{c}}_echo-{{e}}_flip-{{f}}_mt-{{mt}}_MPM")
    lab.describe("07", age=50, dose=1)
    lab.files("sub-07_ses-b*T1w*.nii.gz")[0].write_bytes(b"")  # what is excluded is not even opened
    lab.decide(
        ("sub-01", "exclude", "<b>motion</b>"),
        ("sub-02", "exclude", "<b>motion</b>"),
        ("sub-02_echo-1", "exclude", "counted with the person"),
        ("sub-07_ses-b", "exclude", "fell asleep"),
        ("sub-03_echo-5", "exclude", "noise"),
        ("sub-04_acq-MTw", "exclude", "aborted"),
    )
    lab.process().process("--participant-label", "01")
    assert not (lab.output / "sub-01").exists()
    counts = "2 participants (<b>motion</b>); 1 session (fell asleep); 3 echoes (noise); 1 scan (aborted)"
    assert f"We excluded {counts}." in lab.fit("age", "--maps", "R1map").page()
    for folder in lab.root.glob("sub-*"):
        shutil.rmtree(folder)
    assert f"We excluded {counts}." in lab.fit("age", "--maps", "R1map").methods
    assert lab.people_in() == without("01", "02")


def test_an_exclusion_deletes_nothing_and_outdates_the_models(lab):
    before = contents(lab.process().fit().output, "sub-*/anat/*")
    lab.decide(("sub-04", "exclude", "a tumour")).process()
    assert "excluded in decisions.tsv (a tumour)" in lab.page("sub-04")
    assert current_models(lab.level("group").output) == []
    assert contents(lab.output, "sub-*/anat/*") == before
    assert current_models(lab.decide().level("group").output) == ["ageInHalves"]


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffPattern;Decision;Reason\r\n\r\nSUB-01_echo-05 ;Exclude;x\r\n;;\r\n",
        "Our decisions\ndecision,pattern\nexclude,sub-01/anat/*_echo-5_*\n",
        "pattern\tdecision\treason\n# sub-99\necho-5\texclude\tn/a\nsub-*\tkeep\tinfants\n",
    ],
)
def test_decisions_as_people_type_them(tiny, text):
    (tiny.standard().output / "code").mkdir(parents=True)
    (tiny.output / "code/decisions.tsv").write_text(text)
    plan = tiny.plan()
    assert set(re.findall(r"echo-(\d)_\S*nii", plan)) & {"4", "5"} == {"4"}


@pytest.mark.parametrize("level", ["participant", "group"])
@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([("sub-1", "exclude", "x")], "'sub-1' matches nothing"),
        ([("sub-01_acq-T1w_echo-9", "exclude", "x")], "matches nothing"),
        ([("sub-01*", "exclude", "x")], "matches nothing"),
        ([("sub-01_ses-a", "keep", "x")], "matches nothing"),
        ([("sub-01", "exlude", "x")], "Did you mean 'exclude'?"),
        ([("sub-01", "exclude", "x"), ("sub-01", "keep", "y")], "keeps sub-01, but excludes sub-01"),
    ],
)
def test_a_decision_that_cannot_be_followed_stops_both_levels(tmp_path, capsys, level, rows, words):
    lab = Lab(tmp_path, capsys, 1).decide(*rows).level(level, code=65)
    assert "decisions.tsv" in lab.text
    assert words in lab.text
    assert not (lab.output / "sub-01").exists()


def test_decisions_under_a_slightly_other_name_are_not_passed_over(tiny):
    (tiny.standard().output / "code").mkdir(parents=True)
    (tiny.output / "code/Decisions.csv").write_text("pattern,decision,reason\nsub-01,exclude,x\n")
    tiny.stops("Decisions.csv", "named decisions.tsv")
