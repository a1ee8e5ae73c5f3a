"""The group estimators against statsmodels, SPM's numbers and plain twins."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from statsmodels.stats.diagnostic import het_arch

from bids_hmri.numerics.stats import chunks
from bids_hmri.numerics.stats import weighting as own_noise
from bids_hmri.numerics.stats.analysis import NoiseOptions, arch_test, fit_noise
from bids_hmri.numerics.stats.chunks import Chunk
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis
from bids_hmri.numerics.stats.glm import contrast_statistics, fit_glm, p_and_z
from bids_hmri.numerics.stats.weighting import _scales
from tests.cohorts import InMemory, motion_and_variance


def make_design(people, rng):
    age = rng.uniform(20, 80, people)
    hypotheses = [Hypothesis("age", np.array([[0, 1.0, 0]]), "t"), Hypothesis("both", np.eye(3)[1:], "F")]
    return Design(np.column_stack([np.ones(people), age, age**2]), "1aq", hypotheses)


@pytest.mark.parametrize("by_voxel", [False, True])
def test_t_and_f_equal_statsmodels(by_voxel):
    rng = np.random.default_rng(0)
    design, values = make_design(30, rng), rng.normal(1, 0.1, (30, 6))
    values[[2, 7], 1] = values[5, 4] = np.nan
    weights = rng.uniform(0.1, 3, values.shape if by_voxel else 30)
    t, f = (
        contrast_statistics(fit_glm(design.basis, values, weights), design.in_basis(h), h.test)
        for h in design.hypotheses
    )
    for v in range(6):
        fit = sm.WLS(
            values[:, v], design.matrix, weights[:, v] if by_voxel else weights, missing="drop"
        ).fit()
        joint = fit.f_test(np.eye(3)[1:])
        p = [p_and_z(value, q, fit.df_resid, None)["p"] for value, q in ((t["t"][v] ** 2, 1), (f["F"][v], 2))]
        ours = [t["effect"][v], t["variance"][v], t["t"][v], p[0], f["F"][v], p[1]]
        np.testing.assert_allclose(
            ours,
            [fit.params[1], fit.bse[1] ** 2, fit.tvalues[1], fit.pvalues[1], joint.fvalue, joint.pvalue],
            rtol=1e-6,
        )


def restricted_likelihood(matrix, values, variances):
    """With each voxel's scale profiled out."""
    precision = np.diag(1 / variances)
    normal = matrix.T @ precision @ matrix
    projection = precision - precision @ matrix @ np.linalg.solve(normal, matrix.T @ precision)
    squares = np.einsum("nv,nm,mv->v", values, projection, values)
    return (
        -(np.log(variances).sum() + np.linalg.slogdet(normal)[1] + (len(matrix) - 3) * np.log(squares).mean())
        / 2
    )


@pytest.mark.parametrize("power", [2, 3, 4])
def test_variances_are_nearer_the_truth_than_spm(power, record_property):
    table = pd.read_csv(Path(__file__).parents[2] / "reference/quiqi.tsv", sep="\t")
    matrix, values = (
        np.column_stack([np.ones(60), table["age"], table["sex"]]),
        table.filter(regex=r"^y\d").to_numpy(),
    )
    noise = fit_noise(
        InMemory(values),
        Design(matrix, "1as", []),
        table[["mdi_1", "mdi_2"]].to_numpy(),
        NoiseOptions(max_power=power),
    )
    variances = noise.weighting.variances
    record_property("largest_miss", float(np.abs(variances / table["true_variance"] - 1).max()))
    assert noise.power == power
    np.testing.assert_allclose(variances, table["true_variance"], rtol=0.1)
    assert restricted_likelihood(matrix, values, variances) >= restricted_likelihood(
        matrix, values, table[f"spm_variance_p{power}"].to_numpy()
    )


def test_noise_model_options():
    rng = np.random.default_rng(1)
    indices, groups = motion_and_variance(120, rng)[0], np.arange(120) % 2
    truth = (0.2 + indices[:, 0] ** 2) * (1 + 2 * groups)
    cohort, design = (
        InMemory(rng.standard_normal((120, 3000)) * np.sqrt(truth)[:, None]),
        make_design(120, rng),
    )
    for options in (NoiseOptions(max_power=None, groups=groups), NoiseOptions(positive=True, groups=groups)):
        noise = fit_noise(cohort, design, indices, options)
        np.testing.assert_allclose(noise.weighting.variances, truth / truth.mean(), rtol=0.08)
        assert noise.power == (options.max_power or 2)
    assert (
        fit_noise(InMemory(cohort.values[:12]), make_design(12, rng), indices[:12], NoiseOptions()).power == 1
    )


def test_voxelwise_weights_find_kappa_and_single_out_an_artefact():
    rng = np.random.default_rng(2)
    local = np.where(rng.random((80, 2000)) < 0.1, 40.0, 1.0)
    cohort, design = (
        InMemory(rng.standard_normal(local.shape) * np.sqrt(1 + 0.5 * local), local),
        make_design(80, rng),
    )
    weighting = fit_noise(cohort, design, rng.uniform(3, 4, (80, 1)), NoiseOptions("voxelwise")).weighting
    assert weighting.kappa == pytest.approx(0.5, rel=0.1)
    weights = weighting.weights(design.basis, Chunk(slice(0, 2000), cohort.values, local))
    assert np.median(weights[local == 1]) / np.median(weights[local > 1]) == pytest.approx(14, rel=0.2)


def test_voxel_scales_equal_a_plain_maximum_of_the_restricted_likelihood():
    rng = np.random.default_rng(6)
    basis, variances, local = make_design(40, rng).basis, rng.uniform(0.5, 2, 40), rng.uniform(0, 1, (40, 3))
    values = rng.standard_normal((40, 3)) * np.sqrt(3 * variances[:, None] + local)
    values[4, 1] = np.nan

    def misfit(scale, v):
        here = np.isfinite(values[:, v])
        total = (scale * variances + local[:, v])[here]
        fit = sm.WLS(values[here, v], basis[here], 1 / total).fit()
        return np.log(total).sum() - np.linalg.slogdet(fit.normalized_cov_params)[1] + fit.ssr

    best = [optimize.minimize_scalar(misfit, bounds=(0.1, 20), args=(v,)) for v in range(3)]
    np.testing.assert_allclose(
        _scales(basis, values, variances, local), [[b.x for b in best], [b.fun for b in best]], rtol=3e-3
    )


def test_arch_equals_statsmodels():
    residuals = np.random.default_rng(3).standard_normal((200, 4)) * np.linspace(1, 3, 200)[:, None]
    present = np.ones(residuals.shape, bool)
    present[::17, 2] = False
    expected = [tuple(het_arch(residuals[present[:, v], v], nlags=12))[1] for v in range(4)]
    np.testing.assert_allclose(arch_test(residuals, present, 12), expected, rtol=1e-8)


def test_the_arch_p_of_thousands_of_people_has_a_finite_logarithm():
    residuals = np.linspace(1, 30, 5000)[:, None] * (
        1 + 0.01 * np.random.default_rng(0).standard_normal((5000, 1))
    )
    assert -np.log10(arch_test(residuals, np.ones(residuals.shape, bool), 10)) == pytest.approx(300)


def test_own_variances_of_a_huge_cohort_rest_on_a_bounded_sample(rng, monkeypatch):
    monkeypatch.setattr(own_noise, "_MOST_VALUES", 100_000)
    monkeypatch.setattr(chunks, "_SAMPLE", 0)
    spreads = np.repeat([1.0, 2.0], 100)
    cohort = InMemory(rng.standard_normal((200, 8000), np.float32) * spreads[:, None])
    tracemalloc.start()
    variances = own_noise.own_variances(cohort, np.full((200, 1), 200**-0.5), np.ones(200))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert variances[100:].mean() / variances[:100].mean() == pytest.approx(4, rel=0.05)
    assert peak < cohort.values.nbytes
