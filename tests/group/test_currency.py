"""Results that have outlived their inputs leave the report, and other questions replace no result."""

import json
import re
import shlex
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_hmri.cli.app import main
from tests.cohorts import AFFINE, SHAPE, save
from tests.execution.studies import contents, current_models, decide, text_of
from tests.releases.record import MODEL

HALF = ("--participant-label", *(f"{n:02}" for n in range(20)))


def page(cohort):
    return text_of(cohort.output / "group.html")


def people_in(cohort, label="age"):
    return list(
        pd.read_csv(cohort.output / f"group/model-{label}/model-{label}_design.tsv", sep="\t")[
            "participant_id"
        ]
    )


def write_table(cohort, table, separator="\t"):
    table.to_csv(cohort.source / "participants.tsv", sep=separator, index=False)


def renew(cohort):
    """Run the commands that the page gives."""
    for command in re.findall(r"bids-hmri BIDS_DIR OUTPUT_DIR (.*)", page(cohort)):
        assert main([str(cohort.source), str(cohort.output), *shlex.split(command)]) == 0


def test_a_person_who_withdrew_enters_nothing_new(cohort):
    for person in cohort.table["participant_id"]:
        (cohort.source / person).mkdir()
    cohort.run("--formula", "sex")
    shutil.rmtree(cohort.source / "sub-01")
    assert "#withdrawn-scan" in cohort.run("--formula", "age")
    assert len(people_in(cohort)) == 39
    new = contents(cohort.output, "group/*.*") | contents(cohort.output, "group/model-age/*")
    assert [name for name, content in new.items() if b"sub-01" in content] == []
    assert current_models(cohort.output) == ["age"]
    assert "Model sex: out of date, because these scans may no longer be used: sub-01" in page(cohort)


def test_tables_alone_withdraw_nobody(cohort):
    (cohort.source / "sub-00").mkdir()
    (cohort.source / "sub-00/sub-00_sessions.tsv").write_text("session_id\tdose\n")
    cohort.run("--formula", "age")
    assert len(people_in(cohort)) == 40


def test_a_model_whose_labels_were_mended_is_out_of_date_until_its_command_is_run(cohort):
    options = (
        "--contrast=-sex[M] + sex[F]",
        "--reference-level",
        "sex=M",
        "--set",
        "group.positive=true",
        *HALF,
    )
    cohort.run("--formula", "sex", *options)
    write_table(cohort, cohort.table.assign(site="x")[::-1], ",")
    cohort.run("--reports-only")
    assert current_models(cohort.output) == ["sex"], "the model's own cells are the same"

    write_table(cohort, cohort.table.replace({"F": "M", "M": "F"}))
    cohort.run("--formula", "age")
    assert current_models(cohort.output) == ["age"]
    assert "Model sex: out of date, because the tables give its people other values now" in page(cohort)
    assert "sex" not in (cohort.output / "logs/CITATION_group.md").read_text()
    renew(cohort)
    assert current_models(cohort.output) == ["age", "sex"]
    assert "out of date" not in page(cohort)


def test_a_model_of_a_file_notices_tables_and_edits_but_not_a_move(cohort, tmp_path):
    path = tmp_path / "model.json"
    path.write_text(json.dumps(MODEL))
    cohort.run("--model", path)
    path.write_text(json.dumps(MODEL | {"Input": {"subject": HALF[1:]}}))
    assert "model.json has changed" in cohort.run("--reports-only")
    cohort.run("--model", path)
    assert current_models(cohort.output) == ["sex2"]
    assert (len(people_in(cohort, "sex")), len(people_in(cohort, "sex2"))) == (40, 20)
    cohort.run("--model", path.rename(tmp_path / "moved.json"))
    assert current_models(cohort.output) == ["sex", "sex2"]
    write_table(cohort, cohort.table.replace({"F": "M", "M": "F"}))
    assert cohort.run("--reports-only").count("other values now") == 2


def test_selections_that_come_to_the_same_people_stay_two_questions(cohort):
    for selection in ((), ("--participant-label", *(f"{n:02}" for n in range(39)))):
        cohort.run("--formula", "age", *selection)
    decide(cohort.output, ("sub-39", "exclude", "x"), ("sub-00", "exclude", "x"))
    cohort.run("--reports-only")
    renew(cohort)
    assert "out of date" not in page(cohort)
    decide(cohort.output, ("sub-00", "exclude", "x"))
    cohort.run("--reports-only")
    assert current_models(cohort.output) == ["age2"]


def test_a_map_that_an_annex_has_dropped_stops_no_report(cohort):
    cohort.run("--formula", "age")
    path = next(cohort.output.glob("sub-03/anat/*smoothGM*"))
    path.unlink()
    path.symlink_to("nowhere")
    assert "Model age is out of date" in cohort.run("--reports-only")


def test_a_copy_of_the_folders_is_as_current_as_the_original(cohort, tmp_path):
    cohort.run("--formula", "age")
    cohort.output = shutil.copytree(cohort.output, tmp_path / "copy", copy_function=shutil.copyfile)
    cohort.run("--reports-only")
    assert current_models(cohort.output) == ["age"]
    assert "out of date" not in page(cohort)


def test_a_change_of_resolution_outdates_the_models_and_breaks_no_later_run(cohort):
    cohort.run("--formula", "age")
    for path in cohort.output.glob("sub-*/anat/*.nii.gz"):
        save(path, nib.load(path).get_fdata()[::2, ::2, ::2], AFFINE @ np.diag([2, 2, 2, 1]))
    cohort.run("--reports-only")
    assert "The masks and mean maps (tpl-MNI152NLin2009aSym): out of date" in page(cohort)
    cohort.run("--formula", "sex")
    assert current_models(cohort.output) == ["sex"]
    assert "Model age: out of date, because these scans have other maps now" in page(cohort)


@pytest.mark.parametrize(
    "pattern", ["*_statmap.nii.gz", "*logpAcrossTissues*.gz", "*design.tsv", "*clusters.tsv"]
)
@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: path.write_text("")])
def test_lost_files_are_not_read_as_nothing_significant(cohort, pattern, damage):
    cohort.run("--formula", "age")
    for path in cohort.output.glob(f"group/model-age/{pattern}"):
        damage(path)
    cohort.run("--reports-only")
    assert "Model age: out of date" in page(cohort)
    assert "significant" not in page(cohort)
    cohort.run("--formula", "age")
    assert current_models(cohort.output) == ["age"]


@pytest.mark.parametrize(
    "other", [("--maps", "volume"), HALF, ("--weighting", "none"), ("--contrast", "1*age")]
)
def test_another_question_gets_another_label_and_the_same_one_its_own(cohort, other):
    for path in cohort.output.glob("sub-*/anat/*GM_desc-modulated*"):
        save(
            path,
            nib.load(path).get_fdata() * np.random.default_rng(list(bytes(path))).uniform(0.9, 1, SHAPE),
            AFFINE,
        )
    cohort.run("--formula", "age")
    first = contents(cohort.output, "group/model-age/*")
    assert "This one is model-age2" in cohort.run("--formula", "age", *other)
    cohort.run("--formula", " age", *other)
    assert contents(cohort.output, "group/model-age/*") == first
    assert current_models(cohort.output) == ["age", "age2"]


def test_two_formulas_in_japanese_keep_their_own_results(cohort):
    write_table(cohort, cohort.table.rename(columns={"age": "年齢", "sex": "性別"}))
    for formula in ("年齢", "性別", "年齢"):
        cohort.run("--formula", formula)
    formulas = [
        json.loads(text)["Settings"]["formula"]
        for text in contents(cohort.output, "group/*/*_model.json").values()
    ]
    assert sorted(formulas) == sorted(["年齢", "性別"])


def test_a_chosen_label_is_taken_over_only_with_overwrite(cohort):
    cohort.run("--formula", "age", "--set", "group.name=x")
    before = contents(cohort.output)
    assert "--overwrite" in cohort.run("--formula", "sex", "--set", "group.name=x", code=73)
    assert contents(cohort.output) == before
    cohort.run("--formula", "sex", "--set", "group.name=x", "--overwrite")
    assert cohort.json("model.json")["Settings"]["formula"] == "sex"


@pytest.mark.parametrize("order", [((), HALF), (HALF, ())], ids=["cohort first", "subset first"])
def test_a_subset_and_the_cohort_keep_their_own_masks_and_tables(cohort, order):
    for selection in order:
        cohort.run("--formula", "age", *selection)
    (subset,) = cohort.output.glob("group/subset-*")
    for folder, images, count in ((cohort.output / "group", "../tpl-*/anat", 40), (subset, ".", 20)):
        assert len(pd.read_csv(folder / "desc-qc_metrics.tsv", sep="\t")) == count
        (mean,) = folder.glob(f"{images}/*desc-mean_R1map.nii.gz")
        np.testing.assert_allclose(nib.load(mean).get_fdata(), cohort.maps[:count].mean(0), 1e-5)
    assert "40 scans" in page(cohort)
    assert "out of date" not in page(cohort)
