"""The sandwich over blocks and the wild bootstrap, against statsmodels and plain twins."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import linalg

from bids_hmri.numerics.stats.designs.formula import FormulaModel
from bids_hmri.numerics.stats.designs.visits import split_changing
from bids_hmri.numerics.stats.glm import fit_glm
from bids_hmri.numerics.stats.sandwich import clustered, sandwich
from tests.visits import draw_visits

SHAPE = (3, 2, 2)


def plain_sandwich(matrix, values, rows, blocks):
    """F and its degrees of freedom, from whole matrices. `values` are (scans, maps), and whitened."""
    residual = np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix)
    together = blocks[:, None] == blocks
    influence = np.linalg.qr((rows @ np.linalg.pinv(matrix)).T)[0]
    loadings = np.linalg.inv(linalg.sqrtm(residual * together).real) @ influence
    parts = np.array(
        [(loadings[blocks == b].T @ (residual @ values)[blocks == b]).ravel() for b in set(blocks)]
    )
    effects = (influence.T @ values).ravel()
    forms = [
        (np.outer(a, b) + np.outer(b, a)) / 2 * together for a, b in itertools.product(loadings.T, repeat=2)
    ]
    wishart = len(rows) * (len(rows) + 1) / sum(2 * np.trace(f @ residual @ f @ residual) for f in forms)
    dof = wishart - len(effects) + 1
    return effects @ np.linalg.solve(parts.T @ parts, effects) * dof / (len(effects) * wishart), dof


@pytest.mark.parametrize("maps", [1, 2])
@pytest.mark.parametrize("contrast", ["time", "time, group"])
@pytest.mark.usefixtures("no_carriers")
def test_observed_and_flipped_statistics_equal_plain_refits(rng, maps, contrast):
    study = draw_visits(24, rng, SHAPE, maps=maps)
    study.noise[:, [3, 20], 0, 0] = np.nan
    (test,) = study.tests("time + group", [contrast], 3)
    rows, roots = test.hypothesis.weights, 1 / np.sqrt(test.weighting.variances)
    found, largest = test.parametric(), np.zeros(3)
    for v, column in enumerate(study.noise.reshape(maps, len(roots), -1).T):
        here = np.isfinite(column[:, 0])
        matrix, values = (roots[here, None] * array[here] for array in (test.design.matrix, column))
        blocks, nuisance = study.people[here], matrix[:, ~rows.any(0)]
        f, dof = plain_sandwich(matrix, values, rows, blocks)
        assert [found["F"][v] if "F" in found else found["t"][v] ** 2, found["dof"][v]] == pytest.approx(
            [f, dof]
        )
        left_out = np.empty_like(values)
        for own in (blocks == b for b in set(blocks)):
            left_out[own] = values[own] - nuisance[own] @ np.linalg.lstsq(nuisance[~own], values[~own])[0]
        for n, signs in enumerate(next(test.scheme.ways[0].batches(7, 3))):
            largest[n] = max(
                largest[n], plain_sandwich(matrix, signs[blocks, None] * left_out, rows, blocks)[0]
            )
    np.testing.assert_allclose(test.resample(None, 0.001, 7).null["voxel"][0], largest, rtol=1e-3)


@pytest.mark.parametrize("by_voxel", [False, True])
def test_before_its_correction_the_sandwich_equals_statsmodels(rng, by_voxel):
    blocks, basis = rng.permutation(np.arange(50) % 15), rng.standard_normal((50, 3))
    values, weights = rng.standard_normal((50, 4)), rng.uniform(0.2, 3, (50, 4) if by_voxel else 50)
    values[blocks == 2, 1] = values[7, 2] = np.nan
    ours = clustered(basis, 1, weights, [fit_glm(basis, values, weights)], blocks)
    for v, here in enumerate(np.isfinite(values).T):
        fit = sm.WLS(values[here, v], basis[here], (weights[:, v] if by_voxel else weights)[here]).fit(
            cov_type="cluster", cov_kwds={"groups": blocks[here], "use_correction": False}
        )
        assert ours.uncorrected[v] == pytest.approx(fit.bse[-1] ** 2, rel=1e-9)


def test_blocks_of_one_row_give_the_sandwich_of_independent_people(rng):
    basis, weights = rng.standard_normal((30, 4)), rng.uniform(0.2, 3, 30)
    fit = fit_glm(basis, rng.standard_normal((30, 5)), weights)
    ours, other = clustered(basis, 2, weights, [fit], np.arange(30)), sandwich(basis, 2, weights, fit)
    np.testing.assert_allclose([ours.f, ours.dof], [other.f(2, other.dof), other.dof])


def coefficients(formula, table, values):
    split = split_changing(
        FormulaModel(formula).design(table.drop(columns="person")), table["person"].to_numpy()
    )
    return dict(zip(split.design.columns, np.linalg.lstsq(split.design.matrix, values)[0], strict=True))


def test_a_changing_covariate_is_split_into_mean_and_change(rng):
    table = draw_visits(20, rng, SHAPE).table
    table = table.assign(age=table["age"] + table["time"])[["person", "age", "group"]]
    table = table.assign(
        mean=(mean := table.groupby("person")["age"].transform("mean")), change=table["age"] - mean
    )
    values = rng.standard_normal(len(table)) + 0.5 * table["mean"] - 2 * table["change"]
    ours = coefficients("age + group", table[["person", "age", "group"]], values)
    theirs = smf.ols("y ~ mean + change + group", table.assign(y=values)).fit().params
    assert [ours["age"], ours["age"] + ours["mean(age)"], ours["group[T.patient]"]] == pytest.approx(
        theirs[["change", "mean", "group[T.patient]"]].tolist()
    )


@pytest.mark.parametrize("formula", ["time * group", "C(visit) * group", "time + I(time**2)"])
def test_who_drops_out_does_not_bias_the_change(rng, formula):
    table = draw_visits(40, rng, SHAPE).table[["person", "time", "visit", "group"]].astype({"visit": float})
    intercepts = rng.normal(0, 5, 40)[table["person"]] + 3 * table.groupby("person")["visit"].transform("max")
    found = coefficients(formula, table, intercepts)
    changes = [
        value for name, value in found.items() if ("time" in name or "visit" in name) and "mean" not in name
    ]
    assert len(changes) >= 2
    np.testing.assert_allclose(changes, 0, atol=1e-9)


def test_with_nearly_equal_visits_the_groups_are_still_compared_at_baseline(rng):
    person = np.repeat(np.arange(20), 2)
    time = np.tile([0, 1], 20) * rng.normal(1, 0.01, 40)
    table = pd.DataFrame({"person": person, "time": time, "group": np.where(person < 10, "a", "b")})
    values = (person >= 10) * (2 + 3 * time) + rng.normal(0, 0.1, 20)[person]
    assert coefficients("time * group", table, values)["group[T.b]"] == pytest.approx(2, abs=0.15)
    assert len(coefficients("time * group", table.assign(time=time.round()), values)) == 4


def test_family_wise_error_is_nominal(rng):
    """Over 500 studies with two contrasts each, a true 9% fails 98% of the time, and 5% passes 99.5%.

    That allows for the correlation of 0.1 between the two contrasts' false findings.
    """
    least = []
    for seed in range(500):
        tests = draw_visits(20, rng, (5, 5, 4)).tests("time * group", ["time", "time:group"], 99)
        least.append([test.resample(None, 0.001, seed).family_wise("voxel").min() for test in tests])
    found = np.round(least, 9) <= 0.05
    assert found.mean() <= 0.07
    assert all(0.01 < rate < 0.085 for rate in found.mean(0)), found.mean(0)
    assert np.mean(least) == pytest.approx(0.5, abs=0.08)
