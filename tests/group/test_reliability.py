"""Repeats and sessions: their reliability, and the cohort's error, which counts people."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

from bids_hmri.numerics.stats.reliability import agreement
from tests.execution.studies import text_of
from tests.group import real_cohorts
from tests.harness import MNI
from tests.visits import draw_visits

# Shrout and Fleiss 1979, table 2. Its ICC(2,1) is 0.29, from 0.019 to 0.761.
RATINGS = np.array(
    [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]], float
)


def table_of(files, name, atlas="real"):
    return pd.read_csv(files.output / f"group/seg-{atlas}_{name}.tsv", sep="\t")


def test_the_icc_and_its_interval_equal_the_published_example():
    found = agreement(RATINGS.reshape(-1, 1), *np.indices(RATINGS.shape).reshape(2, -1))
    np.testing.assert_allclose(
        [*found.icc, *found.icc_low, *found.icc_high], [0.2898, 0.0188, 0.7611], atol=1e-4
    )


def test_with_missing_scans_the_interval_still_holds_the_truth(rng):
    people, occasions = np.indices((15, 3)).reshape(2, -1)
    values = 50 + 2 * rng.standard_normal((15, 2000))[people] + rng.standard_normal((45, 2000))
    values[[0, 4, 8, 9, 10, 20, 31]] = np.nan
    found = agreement(values, people, occasions)
    assert (found.people[0], found.scans[0]) == (14, 37)
    assert np.mean((found.icc_low < 0.8) & (found.icc_high > 0.8)) == pytest.approx(0.95, abs=0.02)
    assert np.mean(found.within_sd**2) == pytest.approx(1, abs=0.03)


def test_real_rescans(files, public_data):
    scans = real_cohorts.write_rescans(files.root, public_data)
    files.run()
    table = table_of(files, "reliability")
    np.testing.assert_allclose(
        table.groupby("map")["cov"].median()[["R1map", "MTsat"]], [1.7, 1.4], atol=0.05
    )
    for row in table.iloc[::37].itertuples():
        own = scans[scans["Parameter"] == row.map].rename(columns={row.name: "y"})
        squares = sm.stats.anova_lm(smf.ols("y ~ Subject + C(Repetition)", own).fit())["mean_sq"]
        people, visits, error = squares
        assert row.icc == pytest.approx(
            (people - error) / (people + 2 * error + (visits - error) / 2), abs=1e-6
        )
    assert "Median ICC" in text_of(files.output / "group.html")


def test_travelling_heads_show_the_bias_between_scanners(files, rng):
    truth = rng.normal(1, 0.1, (6, 1, 4))
    values = truth * np.array([1, 1.05])[:, None] + rng.normal(0, 0.002, (6, 2, 4))
    for person, visit in np.ndindex(6, 2):
        other = (person + visit) % 2  # half of the people went there first
        facts = {"Acquisition": {"Manufacturer": "SIEMENS", "StationName": "AB"[other]}}
        real_cohorts.write_tables(
            files.output, f"sub-{person}_ses-{visit}", {"R1map": values[person, other]}, "abcd", **facts
        )
    real_cohorts.write_people(files.root, range(6))
    files.run()
    table = table_of(files, "scanners")
    assert table[["scanner", "reference", "people"]].drop_duplicates().to_numpy().tolist() == [["B", "A", 6]]
    np.testing.assert_allclose(table["bias_percent"], 5, atol=0.3)
    interval = stats.ttest_rel(values[:, 1], values[:, 0]).confidence_interval()
    np.testing.assert_allclose(table[["ci_low", "ci_high"]].T, interval, rtol=1e-5)


def test_the_cohorts_error_counts_people(files, rng):
    study = draw_visits(8, rng, (6, 6, 6))
    study.write(files.root)
    files.run()
    means = pd.Series(study.map("R1map")[:, 3, 3, 3]).groupby(study.people).mean()
    for name in ("mean", "sem"):
        image = nib.load(files.output / f"tpl-{MNI}/anat/tpl-{MNI}_desc-{name}_R1map.nii.gz")
        assert image.get_fdata()[3, 3, 3] == pytest.approx(means.agg(name), rel=1e-3)
    assert set(table_of(files, "reliability", "mine")["people"]) == {6}


def test_post_comes_after_pre_and_a_broken_table_stops_nothing(files, rng):
    for person, values in enumerate(rng.normal(1, 0.1, (4, 3))):
        for session, change in (("pre", 0), ("post", 0.05)):
            real_cohorts.write_tables(
                files.output, f"sub-{person}_ses-{session}", {"R1map": values + change}, "abc"
            )
        (files.source / f"sub-{person}").mkdir(parents=True)
    (files.source / "sub-1/sub-1_sessions.tsv").write_text("session_id\nses-pre\n")
    assert "cannot say who was in which scanner" in files.run()
    table = table_of(files, "reliability")
    assert set(table["compared"]) == {"ses-post less ses-pre"}
    np.testing.assert_allclose(table["bias"], 0.05)
