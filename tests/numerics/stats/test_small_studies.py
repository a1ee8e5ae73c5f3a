"""Error rates in the kinds of study that break a test which trusts its weights."""

import numpy as np
import pytest

from bids_hmri.numerics.stats.noise_model import MOST_WEIGHT
from tests.small_studies import KINDS, Kind, draw_study

SHAPE = (8, 8, 6)


@pytest.mark.parametrize(
    ("kind", "people", "weighting"),
    [
        (KINDS["SD ratio 1.5"], 40, "none"),
        (KINDS["SD ratio 1.5"], 12, "quiqi"),
        (Kind(spread=2, part=0.25), 40, "none"),
        (KINDS["offsets 0.7"], 20, "quiqi"),
        (KINDS["extreme mover"], 12, "none"),
        (KINDS["session change"], 12, "none"),
        (Kind("one", restless=2.7), 21, "quiqi"),
    ],
)
def test_family_wise_error_is_nominal(rng, kind, people, weighting):
    least = np.array(
        [draw_study(kind, people, rng, SHAPE).family_wise_p(weighting, 99, n)[0].min() for n in range(150)]
    )
    assert 0.01 < np.mean(least <= 0.05) < 0.1
    assert np.mean(least) == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("kind", [Kind(spread=1.5), Kind(spread=1 / 1.5), Kind(spread=2, part=0.25)])
def test_uncorrected_p_is_nominal(rng, kind):
    p = np.array([draw_study(kind, 40, rng, (32, 32, 24)).test().parametric()["p"] for _ in range(3)])
    assert 0.0005 < np.mean(p < 0.001) < 0.002
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("region", [np.s_[:3, :3, :3], np.s_[:, :, :]], ids=["lesion", "everywhere"])
def test_one_patient_who_is_far_off_is_found(rng, region):
    study = draw_study(Kind("one"), 21, rng)
    study.values[0][region] += 8 * np.sqrt(study.variances[0])
    assert study.family_wise_p()[0][region].min() == pytest.approx(1 / 21)


def test_offsets_do_not_move_the_weights(rng):
    study = draw_study(Kind("age"), 20, rng)
    before = study.test().weighting.variances
    study.values += 3 * rng.standard_normal((20, 1, 1, 1))
    np.testing.assert_allclose(study.test().weighting.variances, before, rtol=0.02)


def test_no_weight_runs_away(rng):
    for _ in range(20):
        weights = 1 / draw_study(Kind("one", restless=2.7), 21, rng, SHAPE).test().weighting.variances
        assert weights[0] <= np.median(weights[1:]) * 1.01
        assert weights.max() < 2 * np.median(weights)
    study = draw_study(Kind("age"), 80, rng)
    study.values[np.argmin(study.indices.sum(1))] *= 1e-3
    weights = 1 / study.test().weighting.variances
    assert weights.max() <= MOST_WEIGHT * np.median(weights) * 1.01
