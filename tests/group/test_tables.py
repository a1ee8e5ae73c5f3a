"""The tables' JSON files and phenotype/, as a model reads them."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.group import real_cohorts
from tests.visits import draw_visits


def save(table, path):
    path.parent.mkdir(exist_ok=True)
    table.to_csv(path, sep="\t", index=False)


def columns_of(cohort, *options):
    text = cohort.run(*options, "--no-adjustment", "--dry-run")
    return text.partition("; columns ")[2].partition("\n")[0]


def test_declared_codes_are_fitted_as_levels_unless_the_formula_computes_with_them(cohort):
    save(cohort.table.assign(site=np.resize([1, 2, 10], 40)), cohort.source / "participants.tsv")
    assert columns_of(cohort, "--formula", "site") == "Intercept, site"
    declared = {"site": {"Levels": {"1": "north", "2": "west", "10": "south"}}, "age": {"Units": "months"}}
    (cohort.source / "participants.json").write_text(json.dumps(declared))
    assert columns_of(cohort, "--formula", "site") == "Intercept, site[T.2], site[T.10]"
    assert columns_of(cohort, "--formula", "I(site)") == "Intercept, I(site)"
    assert columns_of(cohort, "--formula", "C(site)") == "Intercept, C(site)[T.2.0], C(site)[T.10.0]"
    text = cohort.run(
        "--formula", "age + site", "--reference-level", "site=2", "--contrast", "age", "site[10]-site[1]"
    )
    assert "1 is north, 2 is west, 10 is south" in text
    assert "It tests site 10 minus site 1" in (cohort.output / "group.html").read_text()
    assert cohort.json("contrast-age_stat-effect_desc-R1map_statmap.json")["Units"].endswith("(months)")


def test_scores_come_from_the_phenotype_folder(cohort):
    folder, ids, scores = (
        cohort.source / "phenotype",
        cohort.table[["participant_id"]],
        20 + np.arange(40) % 11,
    )
    save(ids.assign(mmse=scores, total=scores, age=5)[::-1], folder / "mmse.tsv")
    save(ids.assign(total=scores[::-1], stage=np.resize([1, 2, 3], 40)), folder / "moca.tsv")
    (folder / "moca.json").write_text(json.dumps({"stage": {"Levels": dict.fromkeys("123", "")}}))
    (folder / "other.tsv").write_text("no header\n")
    cohort.run("--formula", "age + mmse + `moca.total` + stage", "--contrast", "mmse", "--permutations", 0)
    design = cohort.tsv("design.tsv")
    np.testing.assert_array_equal(
        design[["age", "mmse", "moca.total"]].T, [cohort.table["age"], scores, scores[::-1]]
    )
    assert "stage[T.3]" in design
    assert "Write `mmse.total` or `moca.total`" in cohort.run("--formula", "total", code=65)
    assert "other.tsv has no column 'participant_id'" in cohort.run("--formula", "iq", code=65)

    save(ids.assign(mmse=scores[::-1], stage=1), folder / "mmse.tsv")
    assert "out of date" in cohort.run("--reports-only")
    save(pd.concat([ids.assign(mmse=scores), ids.assign(mmse=1)]), folder / "mmse.tsv")
    assert "gives sub-00 several values of 'mmse'" in cohort.run("--formula", "mmse", code=65)


def test_a_phenotype_for_each_session_and_units_that_disagree(files, rng):
    study = draw_visits(12, rng, (4, 4, 4))
    study.write(files.root)
    scores = rng.integers(0, 30, len(study.table))
    rows = {"participant_id": study.people, "session_id": study.table["visit"], "score": scores}
    save(pd.DataFrame(rows)[::-1], files.source / "phenotype/scale.tsv")
    files.run("--formula", "score", "--longitudinal", "--permutations", 0)
    assert files.tsv("design.tsv")["score"].tolist() == scores.tolist()

    (files.source / "sessions.json").write_text(json.dumps({"time": {"Units": "years"}}))
    (files.source / "sub-03/sub-03_sessions.json").write_text(json.dumps({"time": {"Units": "days"}}))
    text = files.run("--formula", "time", "--longitudinal", code=65)
    assert "'time' is in years in sessions.json but in days in sub-03_sessions.json" in text


@pytest.mark.parametrize("formula", ["age + I(age**2)", "poly(age, 2)", "center(age) + I((age - 40)**2)"])
def test_a_polynomial_in_age_gives_its_curve(cohort, formula):
    terms = formula.replace(" + ", ",")
    cohort.run("--formula", f"{formula} + sex", "--contrast", f"both={terms}", "--no-adjustment")
    values, curve = (cohort.tsv(name).query("cluster == 1") for name in ("values.tsv", "curves.tsv"))
    np.testing.assert_array_equal(values["regressor"], cohort.table["age"])
    matrix = np.column_stack([np.vander(cohort.table["age"], 3), (cohort.table["sex"] == "M") - 0.5])
    roots = np.sqrt(values["weight"].to_numpy())
    polynomial = np.linalg.lstsq(matrix * roots[:, None], values["value"] * roots)[0][:3]
    assert [len(curve), *curve["regressor"].iloc[[0, -1]]] == [41, *cohort.table["age"].agg(["min", "max"])]
    np.testing.assert_allclose(curve["fitted"], np.polyval(polynomial, curve["regressor"]), rtol=1e-5)


def test_a_curve_holds_a_product_at_the_others_mean_and_invents_nothing_between_values(files, rng):
    age, iq = rng.uniform(20, 80, 30), rng.normal(100, 15, 30)
    dose = np.resize([1, 2, 3, 10, 100], 30)
    truth = {
        "R1map": 1.25 - 1e-4 * (age - 50) ** 2 + 1e-4 * (age - 50) * (iq - iq.mean()),
        "MTsat": 1 + np.log(dose) / 50,
    }
    for n in range(30):
        maps = {name: values[n] + rng.normal(0, 1e-5, 3) for name, values in truth.items()}
        real_cohorts.write_tables(files.output, f"sub-{n}", maps, "abc")
    real_cohorts.write_people(files.root, range(30), age=age, iq=iq, **{"a dose": dose})
    options = (
        "--regions",
        "real",
        "--weighting",
        "none",
        "--permutations",
        0,
        "--set",
        "group.name=m",
        "--overwrite",
    )
    files.run("--formula", "age * iq + I(age**2)", "--contrast", "I(age**2)", "--maps", "R1map", *options)
    curve = files.tsv("curves.tsv")
    np.testing.assert_allclose(curve["fitted"], 1.25 - 1e-4 * (curve["regressor"] - 50) ** 2, atol=1e-4)
    files.run("--formula", "log(`a dose`)", "--maps", "MTsat", *options)
    curve = files.tsv("curves.tsv")
    np.testing.assert_allclose(curve["fitted"], 1 + np.log(curve["regressor"]) / 50, atol=1e-4)


def test_centring_does_not_excuse_a_far_cell(cohort):
    save(cohort.table.assign(score=[51234, *range(30, 69)]), cohort.source / "participants.tsv")
    assert "'51234' (sub-00) lies so far" in cohort.run("--formula", "center(score)", code=65)
    cohort.run("--formula", "log(score)", "--dry-run")
