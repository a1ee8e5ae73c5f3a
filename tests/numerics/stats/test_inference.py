"""The tests of a contrast against statsmodels, scipy and plain twins."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import ndimage, stats

from bids_hmri.numerics.stats.chunks import Chunk
from bids_hmri.numerics.stats.clusters import Neighbourhood
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis
from bids_hmri.numerics.stats.glm import fit_glm
from bids_hmri.numerics.stats.inference import ContrastTest, Evidence, corrected_across
from bids_hmri.numerics.stats.permutation import family_wise_p
from bids_hmri.numerics.stats.reduction import Reduction
from bids_hmri.numerics.stats.sandwich import dof_correction, sandwich
from bids_hmri.numerics.stats.schemes import choose_scheme
from bids_hmri.numerics.stats.weighting import Weighting, own_variances
from tests.cohorts import InMemory, smooth_noise
from tests.numerics.stats.test_estimators import make_design

EDGES = ndimage.generate_binary_structure(3, 2)


def two_groups(first, second):
    matrix = np.column_stack([np.ones(first + second), np.arange(first + second) < first])
    return Design(matrix, "1x", [Hypothesis("x", np.array([[0, 1.0]]), "t")])


def contrast_test(design, values, resamplings, which=0, variances=None, own=None):
    hypothesis, ones = design.hypotheses[which], np.ones(len(values))
    scheme = choose_scheme(design, hypothesis, resamplings)
    weighting = Weighting(ones if variances is None else variances)
    return ContrastTest(InMemory(values), design, hypothesis, scheme, weighting, ones if own is None else own)


@pytest.mark.parametrize("by_voxel", [False, True])
@pytest.mark.parametrize("which", [0, 1])
def test_the_sandwich_equals_statsmodels_and_its_dof_a_plain_sum(rng, by_voxel, which):
    design, values = make_design(30, rng), rng.normal(1, 0.1, (30, 6))
    values[[2, 7], 1] = values[5, 4] = np.nan
    weights, hypothesis = rng.uniform(0.1, 3, values.shape if by_voxel else 30), design.hypotheses[which]
    basis, q = design.partitioned(hypothesis)
    ours = sandwich(basis, q, weights, fit_glm(basis, values, weights))
    for v in range(6):
        here = np.isfinite(values[:, v])
        roots = np.sqrt(weights[:, v] if by_voxel else weights)[here]
        matrix = design.matrix[here] * roots[:, None]
        fit = sm.OLS(values[here, v] * roots, matrix).fit(cov_type="HC2")
        assert ours.wald[v] == pytest.approx(q * fit.f_test(hypothesis.weights).fvalue, rel=1e-6)
        residual = np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix)
        loadings = np.linalg.qr((hypothesis.weights @ np.linalg.pinv(matrix)).T)[0].T / np.sqrt(
            np.diag(residual)
        )
        forms = [np.diag(a * b) @ residual for a, b in itertools.product(loadings, repeat=2)]
        assert ours.dof[v] == pytest.approx(q * (q + 1) / sum(2 * np.trace(f @ f) for f in forms) - q + 1)


def test_for_two_groups_it_is_welchs_t(rng):
    design, values = two_groups(10, 30), rng.standard_normal((40, 5))
    basis, _ = design.partitioned(design.hypotheses[0])
    ours = sandwich(basis, 1, np.ones(40), fit_glm(basis, values, np.ones(40)))
    np.testing.assert_allclose(ours.wald, stats.ttest_ind(values[:10], values[10:], equal_var=False)[0] ** 2)
    factors = [dof_correction(basis, 1, np.ones(40), np.where(np.arange(40) < 10, r, 1)) for r in (9, 0.1)]
    assert factors[0] < 0.8 < 1.5 < factors[1]


def test_one_patient_gets_the_test_of_crawford_and_howell(rng):
    values = rng.standard_normal((21, 4))
    t = (values[0] - values[1:].mean(0)) / (values[1:].std(0, ddof=1) * np.sqrt(21 / 20))
    np.testing.assert_allclose(
        contrast_test(two_groups(1, 20), values, 0).parametric()["p"], 2 * stats.t.sf(np.abs(t), 19)
    )


def test_own_variances_ignore_offsets_lesions_and_gaps(rng):
    truth = rng.uniform(0.5, 4, 12)
    values = rng.standard_normal((12, 4000)) * np.sqrt(truth)[:, None] + 5 * rng.standard_normal((12, 1))
    values[3, :800] += 30
    values[5, 1000:2000] = np.nan
    found = own_variances(InMemory(values), np.ones((12, 1)), np.ones(12))
    np.testing.assert_allclose(found, truth / truth.mean(), rtol=0.15)


def test_a_small_group_loses_its_pull_on_the_residuals_only_where_it_scatters_more(rng):
    design, values = two_groups(3, 9), rng.standard_normal((12, 3000))
    values[:3, :1000] *= 4
    values[:3, 2000:] += 20  # an effect is no scatter
    basis, _ = design.partitioned(design.hypotheses[0])
    (found,) = Reduction.of_people(basis, 1, np.ones(12)).residuals(
        Chunk(slice(0, 3000), values), np.ones(12)
    )
    scaled = found * values.std(0) / found.std(0)
    pull = ((values - scaled)[0] - values[3:].mean(0)) / (values[:3].mean(0) - values[3:].mean(0))
    np.testing.assert_allclose(np.median(pull.reshape(3, -1), axis=1), [3 / 39, 3 / 12, 3 / 12], atol=0.01)


@pytest.mark.parametrize("sizes", [(1, 20), (4, 12), (15, 15)])
@pytest.mark.parametrize("tail", [0, -1])
def test_effect_error_t_dof_and_p_agree(rng, sizes, tail):
    design, people = two_groups(*sizes), sum(sizes)
    (hypothesis,), (variances, own) = design.hypotheses, rng.uniform(0.5, 3, (2, people))
    values, scheme = rng.standard_normal((people, 50)), choose_scheme(design, hypothesis, 0, tail=tail)
    maps = ContrastTest(InMemory(values), design, hypothesis, scheme, Weighting(variances), own).parametric()
    np.testing.assert_allclose(maps["t"], maps["effect"] / maps["stderr"])
    np.testing.assert_allclose(maps["variance"], maps["stderr"] ** 2)
    tails = stats.t.cdf(maps["t"], maps["dof"]) if tail else 2 * stats.t.sf(np.abs(maps["t"]), maps["dof"])
    np.testing.assert_allclose(maps["p"], tails)


def highest_score(heights):
    scores = [0]
    for sign in (1, -1):
        labels, count = ndimage.label(sign * heights > 1, EDGES)
        scores += [
            np.sum(labels == n) + 1 - 1 / np.abs(heights[labels == n]).max() for n in range(1, count + 1)
        ]
    return max(scores)


def test_clusters_equal_scipy(rng):
    heights = rng.normal(0, 0.8, (9, 8, 7))
    labels, scores = Neighbourhood(np.ones(heights.shape, bool)).label(heights.ravel())
    assert labels.max() == sum(ndimage.label(sign * heights > 1, EDGES)[1] for sign in (1, -1))
    assert scores.max() == pytest.approx(highest_score(heights))
    np.testing.assert_array_equal(scores.astype(int), np.bincount(labels)[1:])


@pytest.mark.parametrize("way", [0, 1], ids=["flips", "relabelling"])
@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.usefixtures("no_carriers")
def test_resampling_equals_plain_refits(rng, way, which, gaps):
    people = 16
    shape, design = (4, 4, 3), make_design(people, rng)
    (variances, own), hypothesis = rng.uniform(0.5, 3, (2, people)), design.hypotheses[which]
    values = smooth_noise(people, shape, rng).reshape(people, -1).astype(float)
    values[rng.random(values.shape) < 0.03 * gaps] = np.nan
    test, tested = contrast_test(design, values, 4, which, variances, own), hypothesis.weights.any(0)
    null = test.resample(np.ones(shape, bool), 0.2, 7).null

    def expected_f(matrix):
        whitened = matrix / np.sqrt(variances)[:, None]
        full, reduced = (np.diag(m @ np.linalg.pinv(m)) for m in (whitened, whitened[:, ~tested]))
        return (full - reduced) @ (own / variances) / ((1 - full) @ (own / variances))

    for n, draw in enumerate(next(test.scheme.ways[way].batches(7, 4))):
        statistics, heights = [], []
        for column in values.T:
            if way:
                matrix = np.where(tested, design.matrix[draw], design.matrix)
                fit = sm.WLS(column, matrix, 1 / variances, missing="drop").fit()
            else:
                nuisance = sm.WLS(column, design.matrix[:, ~tested], 1 / own, missing="drop").fit().params
                flipped = draw * (column - design.matrix[:, ~tested] @ nuisance)
                fit = sm.WLS(flipped, design.matrix, 1 / variances, missing="drop").fit()
            gain = expected_f(design.matrix) / expected_f(matrix) if way else 1
            statistics.append(gain * fit.f_test(hypothesis.weights).fvalue)
            height = statistics[-1] / stats.f.isf(0.2, tested.sum(), fit.df_resid)
            heights.append(height * (np.sign(fit.params[1]) if which == 0 else 1))
        assert null["voxel"][way][n] == pytest.approx(max(statistics), rel=1e-3)
        assert null["cluster"][way][n] == pytest.approx(highest_score(np.reshape(heights, shape)), abs=1e-3)


@pytest.mark.parametrize(
    ("sizes", "least"), [((5,), 1 / 16), ((3, 3), 1 / 10), ((4, 5), 1 / 126), ((2, 12), 1 / 91)]
)
def test_tiny_samples_equal_scipys_exact_test(rng, sizes, least):
    people = sum(sizes)
    mean = Design(np.ones((people, 1)), "1", [Hypothesis("mean", np.ones((1, 1)), "t")])
    design, t_test = (two_groups(*sizes), stats.ttest_ind) if len(sizes) > 1 else (mean, stats.ttest_1samp)

    def largest_t(*groups):
        with np.errstate(all="ignore"):
            rows = [values[np.abs(group).astype(int) - 1] * np.sign(group)[:, None] for group in groups]
            return np.abs(t_test(*rows, *[0] * (len(rows) == 1)).statistic).max()

    for effect in (0, 1, 1000):
        values = rng.standard_normal((people, 8)) + effect * design.matrix[:, -1:]
        test = contrast_test(design, values, 5000)
        exact = stats.permutation_test(
            np.split(np.arange(1.0, people + 1), sizes[:-1]),
            largest_t,
            permutation_type="independent" if len(sizes) > 1 else "samples",
            alternative="greater",
            vectorized=False,
        )
        resampled = test.resample(np.ones((2, 2, 2), bool), 0.01, 0)
        by_way = [family_wise_p(resampled.scores["voxel"], [null]).min() for null in resampled.null["voxel"]]
        assert by_way[-1] == pytest.approx(exact.pvalue)
        assert resampled.family_wise("voxel").min() == max(by_way)
    assert [max(by_way), test.scheme.coarsest.least_p] == pytest.approx([least, least])


def test_a_family_pays_for_independent_members_but_not_for_copies(rng):
    first, second = (Evidence(np.array([0.97]), [null]) for null in rng.random((2, 20_000)))
    assert corrected_across([first, second])[0] == pytest.approx(1 - 0.97**2, abs=0.005)
    assert corrected_across([first, first])[0] == corrected_across([first])[0]
    without_resampling = [Evidence(np.array([0.01, np.nan]), None), Evidence(np.array([0.5]), None)]
    np.testing.assert_allclose(np.concatenate(corrected_across(without_resampling)), [0.02, 1, 0.5])
