"""Error rates in the kinds of study that break a test which trusts its weights."""

import numpy as np
import pytest

from bids_hmri.numerics.stats.noise_model import MOST_WEIGHT
from tests.small_studies import KINDS, Kind, draw_study

SHAPE = (8, 8, 6)
NULL_STUDIES = {
    "quieter patients": (KINDS["SD ratio 1/1.5"], 20, "none"),
    "three noisier patients": (KINDS["SD ratio 1.5"], 12, "quiqi"),
    "noisier in a part": (Kind(spread=2, part=0.25), 40, "none"),
    "three, noisier in a part": (Kind(spread=3, part=0.25), 12, "none"),
    "three, skewed": (Kind(skew=0.4), 12, "none"),
    "offsets": (KINDS["offsets 0.7"], 20, "quiqi"),
    "extreme mover": (KINDS["extreme mover"], 12, "none"),
    "session change": (KINDS["session change"], 12, "none"),
    "one restless patient": (Kind("one", restless=2.7), 21, "quiqi"),
}


def test_family_wise_error_is_nominal(rng):
    """Over 2,700 independent studies, a true 9% fails over 99.99% of the time, and 5% passes 95%.

    All kinds share the resampling, so their pooled rate has the tight limit. If only one kind is off, its 300
    studies fail 61% of the time at a true 9%, and 92% at 11%.
    """
    rates = {}
    for name, (kind, people, weighting) in NULL_STUDIES.items():
        studies = (draw_study(kind, people, rng, SHAPE) for _ in range(300))
        least = np.array([study.family_wise_p(weighting, 99, n)[0].min() for n, study in enumerate(studies)])
        assert 0.42 < np.mean(least) < 0.65, name  # the larger of two p-values lies above a half
        rates[name] = np.mean(least <= 0.05)
    assert np.mean(list(rates.values())) < 0.065, rates
    assert all(0.015 < rate < 0.085 for rate in rates.values()), rates


@pytest.mark.parametrize("kind", [Kind(spread=1.5), Kind(spread=1 / 1.5), Kind(spread=2, part=0.25)])
def test_uncorrected_p_is_nominal(rng, kind):
    """With an SD of 0.2 points in the share, a true 5% passes and 9% fails over 99.9% of the time."""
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
