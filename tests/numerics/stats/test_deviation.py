"""One person against controls, beside statsmodels and on a real cohort."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from bids_hmri.numerics.stats.deviation import (
    Calibration,
    Norms,
    is_predictable,
    scores_of,
    variances_by_motion,
)
from tests.group.real_cohorts import read_nspn


def test_t_is_that_of_a_weighted_fit_without_the_person(rng):
    design = np.column_stack([np.ones(16), rng.uniform(20, 80, 16), np.arange(16) % 2, 1 - np.arange(16) % 2])
    values, variances, controls = rng.normal(5, 1, (16, 3)), rng.uniform(0.5, 3, 16), np.arange(16) < 14
    values[[2, 5], 1] = np.nan
    norms = Norms.fit(values, design, controls, variances, 10)
    for person, voxel, tolerance in ((0, 0, 1e-9), (15, 0, 1e-9), (14, 2, 1e-9), (15, 1, 0.05)):
        others = controls & (np.arange(16) != person) & np.isfinite(values[:, voxel])
        fit = sm.WLS(values[others, voxel], design[others, :3], 1 / variances[others]).fit()
        predicted = fit.get_prediction(design[[person], :3], weights=1 / variances[[person]])
        t, dof = norms.t(person, None)
        assert t[voxel] == pytest.approx(
            (values[person, voxel] - predicted.predicted_mean[0]) / predicted.se_obs[0], rel=tolerance
        )
        assert dof[voxel] == fit.df_resid


def test_nobody_is_predicted_at_a_site_without_other_controls():
    design = pd.get_dummies(list("aaabcca")).to_numpy(float)
    assert is_predictable(design, np.arange(7) < 4).tolist() == [True] * 3 + [False] * 3 + [True]


def test_a_restless_person_gets_the_variance_that_the_controls_predict(rng):
    index = np.append(rng.uniform(2, 4, 30), 8)
    values = rng.standard_normal((31, 2000)) * index[:, None]
    values[-1] *= 10  # a disease, and no noise
    norms = Norms.fit(values, np.ones((31, 1)), index < 8, np.ones(31), 20)
    variances = variances_by_motion(norms, index)
    np.testing.assert_allclose(variances / variances[0], (index / index[0]) ** 2, rtol=0.2)


def test_one_in_twenty_healthy_people_is_flagged_in_a_real_cohort(public_data, rng):
    people, maps = read_nspn(public_data)
    design = np.column_stack(
        [np.ones(len(people)), people["age"], pd.get_dummies(people[["sex", "site"]])]
    ).astype(float)
    rates = []
    for _ in range(30):
        controls = rng.permutation(len(people)) < 40
        fits = [
            Norms.fit(table.to_numpy(), design, controls, np.ones(len(people)), 40) for table in maps.values()
        ]
        largest = np.array([[scores_of(fit.z(n, None), 0).max() for n in range(len(people))] for fit in fits])
        calibration = Calibration.of(largest[:, controls])
        rates.append(
            np.mean(np.min([calibration.p(n, own[~controls]) for n, own in enumerate(largest)], 0) < 0.05)
        )
    assert 0.03 < np.mean(rates) < 0.07
