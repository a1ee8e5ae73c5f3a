"""TFCE, one tail and joint tests, against other libraries and plain twins."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import tfce
from nilearn.mass_univariate._utils import calculate_tfce
from scipy import linalg, ndimage, stats
from statsmodels.multivariate.manova import MANOVA

from bids_hmri.numerics.stats.chunks import within
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis
from bids_hmri.numerics.stats.inference import ContrastTest
from bids_hmri.numerics.stats.permutation import family_wise_p
from bids_hmri.numerics.stats.schemes import choose_scheme
from bids_hmri.numerics.stats.tfce import Enhancer
from bids_hmri.numerics.stats.weighting import Weighting
from tests.cohorts import InMemory, smooth_noise
from tests.numerics.stats.test_estimators import make_design
from tests.numerics.stats.test_inference import two_groups
from tests.small_studies import TFCE
from tests.visits import draw_visits


def outside_tfce(t):
    return np.abs(tfce.tfce(t, connectivity=6))


def contrast_test(design, values, resamplings, which=0, tail=0, variances=None):
    hypothesis, maps = design.hypotheses[which], len(values) if values.ndim == 3 else 1
    variances = np.ones(len(design.matrix)) if variances is None else variances
    scheme = choose_scheme(design, hypothesis, resamplings, tail=tail)
    return ContrastTest(InMemory(values), design, hypothesis, scheme, Weighting(variances), variances, maps)


@pytest.mark.parametrize("ties", [False, True])
def test_tfce_equals_the_tfce_package(rng, ties):
    t, mask = 2.0 * smooth_noise(1, (14, 12, 10), rng)[0], rng.random((14, 12, 10)) < 0.8
    t = np.round(t) if ties else t
    np.testing.assert_allclose(
        Enhancer(mask).enhance((t * np.abs(t))[mask]), outside_tfce(t * mask)[mask], 1e-4
    )


def test_tfce_is_what_nilearns_steps_approach(rng):
    t, mask = np.abs(2.0 * smooth_noise(1, (8, 8, 6), rng)[0]), np.ones((8, 8, 6), bool)
    step = t.max() / 1000
    theirs = step * calculate_tfce(t[..., None], ndimage.generate_binary_structure(3, 1), dh=step).ravel()
    high = t.ravel() > 2
    np.testing.assert_allclose(Enhancer(mask).enhance(t.ravel() ** 2)[high], theirs[high], 0.01)


@pytest.mark.parametrize("tail", [0, 1, -1])
@pytest.mark.usefixtures("no_carriers")
def test_resampled_tfce_and_tails_equal_plain_refits(rng, tail):
    shape, design = (5, 4, 4), two_groups(7, 9)
    values = smooth_noise(16, shape, rng).reshape(16, -1).astype(float)
    test, mask = contrast_test(design, values, 6, tail=tail), np.ones(shape, bool)
    found, plain = test.resample(mask, 0.05, 3, TFCE), test.resample(mask, 0.05, 3)
    np.testing.assert_allclose(found.null["cluster"], plain.null["cluster"], 1e-5)

    def t_of(data):
        t = stats.ttest_ind(data[:7], data[7:]).statistic.reshape(shape)
        return np.where(tail * t >= 0, t, 0)

    np.testing.assert_allclose(
        found.scores["tfce"], (outside_tfce(t_of(values)) * np.sign(t_of(values))).ravel(), 1e-4
    )
    threshold = stats.t.isf(0.05 if tail else 0.025, 14)
    np.testing.assert_array_equal(found.clusters > 0, np.abs(t_of(values)).ravel() > threshold)
    for n, signs in enumerate(next(test.scheme.ways[0].batches(3, 6))):
        t = t_of(signs[:, None] * (values - values.mean(0)))
        assert found.null["voxel"][0][n] == pytest.approx((t**2).max(), rel=1e-4)
        assert found.null["tfce"][0][n] == pytest.approx(outside_tfce(t).max(), rel=1e-4)


@pytest.mark.parametrize("sizes", [(6,), (3, 3), (4, 5)])
@pytest.mark.parametrize(("tail", "weight"), [(1, 1), (-1, 1), (1, -2)])
def test_one_tail_equals_scipys_exact_test(rng, sizes, tail, weight):
    people, side = sum(sizes), "greater" if tail * weight > 0 else "less"
    design = two_groups(*sizes) if len(sizes) > 1 else Design(np.ones((people, 1)), "1", [])
    design = replace(design, hypotheses=[Hypothesis("x", weight * np.eye(len(sizes))[-1:], "t")])
    values = rng.standard_normal((people, 1)) + 1.5 * tail * np.sign(weight) * design.matrix[:, -1:]
    test, groups = contrast_test(design, values, 5000, tail=tail), np.split(values[:, 0], sizes[:-1])
    exact = stats.permutation_test(
        groups,
        lambda first, second=0: np.mean(first) - np.mean(second),
        permutation_type="independent" if len(sizes) > 1 else "samples",
        alternative=side,
    )
    found = test.resample(None, 0.001, 0)
    assert family_wise_p(found.scores["voxel"], found.null["voxel"][-1:]) == pytest.approx([exact.pvalue])
    assert test.scheme.ways[-1].least_p == pytest.approx(1 / len(exact.null_distribution))
    both, other = (contrast_test(design, values, 0, tail=each).parametric()["p"] for each in (0, -tail))
    np.testing.assert_allclose([test.parametric()["p"], other], [both / 2, 1 - both / 2])


def hotelling_f(values, matrix, rows, weights):
    roots = np.sqrt(weights)[:, None] * np.isfinite(values[:, :1])
    kept = roots[:, 0] > 0
    test = MANOVA((roots * values)[kept], (roots * matrix)[kept]).mv_test([("x", rows)])
    trace, (maps, tested) = (
        test.results["x"]["stat"].loc["Hotelling-Lawley trace"],
        (values.shape[1], len(rows)),
    )
    fewer = min(maps, tested)
    dof = fewer * (kept.sum() - matrix.shape[1] - maps - 1) + 2
    return trace["F Value"] if tested == 1 else trace["Value"] * dof / (fewer * maps * tested)


@pytest.mark.parametrize("way", [0, 1], ids=["flips", "relabelling"])
@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.usefixtures("no_carriers")
def test_the_joint_test_equals_statsmodels_manova(rng, way, which):
    people = 18
    design, variances = make_design(people, rng), rng.uniform(0.5, 3, people)
    values = np.tensordot([[1, 0, 0], [30, 40, 0], [0, -1, 0.5]], rng.standard_normal((3, people, 4)), 1)
    values[:, 2, 1] = np.nan
    test = contrast_test(design, values, 3, which, variances=variances)
    rows, tested = test.hypothesis.weights, test.hypothesis.weights.any(0)
    expected = [hotelling_f(column, design.matrix, rows, 1 / variances) for column in values.T]
    np.testing.assert_allclose(test.resample(None, 0.001, 7).statistic, expected, 1e-8)
    largest = []
    for draw in next(test.scheme.ways[way].batches(7, 3)):
        found = []
        for column in values.T:
            matrix, nuisance = design.matrix, design.matrix[:, ~tested]
            if way:
                matrix = np.where(tested, matrix[draw], matrix)
            else:
                fits = [
                    sm.WLS(each, nuisance, 1 / variances, missing="drop").fit().params for each in column.T
                ]
                column = draw[:, None] * (column - nuisance @ np.transpose(fits))
            found.append(hotelling_f(column, matrix, rows, 1 / variances))
        largest.append(max(found))
    np.testing.assert_allclose(test.resample(None, 0.001, 7).null["voxel"][way], largest, 1e-3)


def test_shares_do_not_depend_on_units_or_order_and_a_copy_is_not_tested(rng):
    design, values = (
        two_groups(15, 15),
        np.tensordot([[1, 0], [0.6, 0.8]], rng.standard_normal((2, 30, 3)), 1),
    )
    values[0, :15] += 2
    values[1, :, 2] = 3 * values[0, :, 2]
    found = contrast_test(design, values, 0).parametric()
    swapped = contrast_test(design, values[::-1] * np.array([1000, 1])[:, None, None], 0).parametric()
    np.testing.assert_allclose([found["share0"], found["p"]], [swapped["share1"], swapped["p"]])
    first, second = values[:, :15, 0], values[:, 15:, 0]
    residuals = np.hstack([part - part.mean(1, keepdims=True) for part in (first, second)])
    parts = (
        np.linalg.solve(linalg.sqrtm(np.corrcoef(residuals)), stats.ttest_ind(first, second, axis=1)[0]) ** 2
    )
    assert [found["share0"][0], found["share1"][0]] == pytest.approx(parts / parts.sum())
    assert np.isnan(found["p"][2])


@pytest.mark.parametrize("most", [1, 4], ids=["one visit", "several"])
def test_the_joint_uncorrected_p_is_nominal(rng, most):
    """With an SD of 0.3 points in the share, a true 5% passes and 9% fails over 99.9% of the time."""
    studies = (draw_visits(40, rng, (20, 20, 20), most, maps=3, patients=0.4) for _ in range(3))
    p = np.array([test.parametric()["p"] for study in studies for test in study.tests("group", [], 0)])
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=0.012)
    assert np.mean(p < 0.001) < 0.0025


def test_a_part_of_the_voxels_is_cut_from_every_chunk(rng):
    values, chosen = rng.standard_normal((200, 12_000)), np.arange(12_000) % 5500 < 40
    chosen[5000:10_000] = False
    parts = list(within(InMemory(values), chosen).map(lambda chunk: chunk))
    np.testing.assert_array_equal(np.hstack([part.values for part in parts]), values[:, chosen])
    assert [part.voxels for part in parts] == [slice(0, 40), slice(40, 80)]
