"""Small and unequal studies, and their analysis in memory, for the tests and the benchmarks."""

from dataclasses import dataclass

import numpy as np

from bids_hmri.group.criteria import CRITERIA
from bids_hmri.numerics.stats.analysis import NoiseOptions, fit_noise
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis
from bids_hmri.numerics.stats.inference import ContrastTest
from bids_hmri.numerics.stats.schemes import choose_scheme
from bids_hmri.numerics.stats.weighting import Weighting
from tests.cohorts import InMemory, smooth_noise

SHAPE = (12, 12, 8)
TFCE = {"tfce": CRITERIA["tfce"].scorer}


def corrected_maps(resampled):
    """-log10 of the family-wise p by each criterion, under the name of its file."""
    return {CRITERIA[name].statistic: -np.log10(resampled.family_wise(name)) for name in resampled.null}


@dataclass(frozen=True)
class Kind:
    regressor: str = "quarter"  # the patients' share: half, quarter, one or two; or age, or change
    spread: float = 1.0  # the patients' SD over the controls', beyond what motion explains
    part: float = 1.0  # the share of the mask in which that holds
    offsets: float = 0.0  # the share of the variance that is one number for a person's whole tissue
    mover: bool = False  # one person, at random, is eight times as restless as the median
    skew: float = 0.0  # the σ of lognormal noise; 0.3 gives a skewness of about 1
    restless: float = 1.0  # the patients' motion over the controls'


KINDS = {
    "equal groups": Kind("half"),
    "SD ratio 1.5": Kind(spread=1.5),
    "SD ratio 1/1.5": Kind(spread=1 / 1.5),
    "offsets 0.5": Kind("age", offsets=0.5),
    "offsets 0.7": Kind("age", offsets=0.7),
    "extreme mover": Kind("half", mover=True),
    "session change": Kind("change"),
}
PARTLY_UNEQUAL = Kind(spread=1.5, part=0.25)


@dataclass
class Study:
    values: np.ndarray  # (people, x, y, z)
    regressor: np.ndarray | None  # None tests the mean
    indices: np.ndarray
    variances: np.ndarray  # the true ones, but for the patients' spread
    local: np.ndarray

    def test(self, weighting="quiqi", resamplings=199):
        """`weighting` is a method, or the people's variances."""
        people = len(self.values)
        cohort = InMemory(self.values.reshape(people, -1), self.local.reshape(people, -1))
        matrix = np.column_stack([np.ones(people), *([] if self.regressor is None else [self.regressor])])
        hypothesis = Hypothesis("x", np.eye(matrix.shape[1])[-1:], "t")
        design = Design(matrix, ["1", "x"][: matrix.shape[1]], [hypothesis])
        if isinstance(weighting, str):
            weights = fit_noise(cohort, design, self.indices, NoiseOptions(weighting)).weighting
        else:
            weights = Weighting(weighting)
        return ContrastTest.prepare(
            cohort, design, hypothesis, choose_scheme(design, hypothesis, resamplings), weights
        )

    def family_wise_p(self, weighting="quiqi", resamplings=199, seed=0):
        """The (2, x, y, z) p-values of voxels and of clusters."""
        mask = np.ones(self.values.shape[1:], bool)
        found = self.test(weighting, resamplings).resample(mask, 0.001, seed)
        return np.round([found.family_wise(name).reshape(mask.shape) for name in ("voxel", "cluster")], 12)


def draw_study(kind, people, rng, shape=SHAPE):
    if kind.regressor == "change":
        first, second = (draw_study(Kind("half"), people, rng, shape) for _ in range(2))
        return Study(
            second.values - first.values,
            None,
            np.hstack([first.indices, second.indices]),
            first.variances + second.variances,
            first.local + second.local,
        )
    patients = {"half": people // 2, "quarter": people // 4, "one": 1, "two": 2, "age": 0}[kind.regressor]
    patient = np.arange(people) < patients
    restlessness = rng.lognormal(0, 0.6, people) * np.where(patient, kind.restless, 1)
    if kind.mover:
        restlessness[rng.integers(people)] = 8
    excess = restlessness[:, None] * rng.lognormal(0, 0.3, (people, 3))
    variances = (1 + 0.24 * (excess**2).mean(1)) * rng.lognormal(0, 0.15, people)
    spreads = np.sqrt(variances)[:, None, None, None] * np.ones(shape)
    local = spreads**2 / 4 * np.exp(0.2 * smooth_noise(people, shape, rng))
    spreads[patient, : round(kind.part * shape[0])] *= kind.spread
    noise = smooth_noise(people, shape, rng, 0.7)
    if kind.skew:
        noise = (np.exp(kind.skew * noise) - np.exp(kind.skew**2 / 2)) / kind.skew
    noise = np.sqrt(1 - kind.offsets) * noise + np.sqrt(kind.offsets) * rng.standard_normal((people, 1, 1, 1))
    regressor = rng.uniform(20, 80, people) if kind.regressor == "age" else 1.0 * patient
    return Study((spreads * noise).astype(np.float32), regressor, 2.6 + excess, variances, local)
