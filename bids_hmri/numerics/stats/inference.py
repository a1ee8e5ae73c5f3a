"""One contrast: its estimate, p-values that hold under unequal variances, and their correction."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.stats import permutation
from bids_hmri.numerics.stats.chunks import Chunk, CohortValues, one_map
from bids_hmri.numerics.stats.clusters import Neighbourhood
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis
from bids_hmri.numerics.stats.glm import contrast_statistics, false_discovery, fit_glm, p_and_z
from bids_hmri.numerics.stats.joint import hotelling
from bids_hmri.numerics.stats.permutation import Scorer, Search, Statistic, family_wise_p
from bids_hmri.numerics.stats.resampled import LeastSquares, WildBootstrap
from bids_hmri.numerics.stats.sandwich import FEWEST_DOF, clustered, dof_correction, sandwich
from bids_hmri.numerics.stats.schemes import Scheme
from bids_hmri.numerics.stats.weighting import Weighting, own_variances

Statistics = dict[str, Array]  # by statistic, each as (voxels,)
ScorerFactory = Callable[[Array, Array], Scorer]  # from the (x, y, z) mask, and the F that forms clusters


@dataclass(frozen=True)
class UncorrectedTest:
    basis: Array  # (people, p), with the tested columns last
    rows: Array  # (q, p)
    test: str
    tail: int
    weighting: Weighting

    def with_sandwich(self, dof_factor: float, chunk: Chunk) -> Statistics:
        weights, tested = self.weighting.weights(self.basis, chunk), len(self.rows)
        fit = fit_glm(self.basis, chunk.values, weights)
        maps = contrast_statistics(fit, self.rows, self.test)
        robust = sandwich(self.basis, tested, weights, fit)
        # Where gaps in the data leave one person in a level, only the model can give their variance.
        possible, plain_dof = robust.dof > 0.5, np.where(fit.usable, fit.dof, np.nan)
        dof = np.where(possible, np.minimum(dof_factor * robust.dof, fit.dof), plain_dof)
        f = np.where(possible, robust.f(tested, dof), _f(maps))
        if self.test == "F":
            return {"F": f} | self._tail_areas(f, tested, dof, None)
        ratio = np.divide(_f(maps), f, out=np.ones_like(f), where=f > 0)
        return self._of_estimate(maps["effect"], maps["variance"] * ratio, dof)

    def with_own_noise(self, own: Array, chunk: Chunk) -> Statistics:
        fit = fit_glm(self.basis, chunk.values, 1 / own)
        maps, dof = contrast_statistics(fit, self.rows, self.test), np.where(fit.usable, fit.dof, np.nan)
        if self.test == "F":
            return maps | self._tail_areas(maps["F"], len(self.rows), dof, None)
        return self._of_estimate(maps["effect"], maps["variance"], dof)

    def in_blocks(self, blocks: Array, chunk: Chunk) -> Statistics:
        weights, tested = self.weighting.weights(self.basis, chunk), len(self.rows)
        fits = [fit_glm(self.basis, values, weights) for values in chunk.maps]
        found = clustered(self.basis, tested, weights, fits, blocks)
        if self.test == "F" or len(fits) > 1:
            areas = self._tail_areas(found.f, tested * len(fits), found.dof, None)
            return {"F": found.f} | _shares(found.shares) | areas
        effect, scale = (self.rows @ fits[0].coefficients)[0] + 0 * found.f, self.rows[0, -1] ** 2
        maps = self._of_estimate(effect, scale * found.variance, found.dof)
        return maps | {"varianceCR0": scale * found.uncorrected}

    def jointly(self, own: Array, chunk: Chunk) -> Statistics:
        """Of independent people. Where they are too few for a sandwich, their `own` noise serves."""
        weights, tested = self.weighting.weights(self.basis, chunk), len(self.rows)
        fits = [fit_glm(self.basis, values, weights) for values in chunk.maps]
        plain = hotelling(fits, self.rows)
        robust = clustered(self.basis, tested, weights, fits, np.arange(len(own)))
        f, dof = robust.f, robust.dof
        few = np.isfinite(plain.f) & ~(dof > FEWEST_DOF)
        if few.any():
            own_fits = [fit_glm(self.basis, values[:, few], 1 / own) for values in chunk.maps]
            other = hotelling(own_fits, self.rows)
            f[few], dof[few] = other.f, other.dof
        return {"F": f} | _shares(plain.shares) | self._tail_areas(f, tested * len(fits), dof, None)

    def _of_estimate(self, effect: Array, variance: Array, dof: Array) -> Statistics:
        stderr = np.sqrt(variance)
        t = effect / np.maximum(stderr, 1e-300)
        maps = {"effect": effect, "variance": variance, "stderr": stderr, "t": t}
        return maps | self._tail_areas(t**2, 1, dof, t)

    def _tail_areas(self, f: Array, tested: int, dof: Array, t: Array | None) -> Statistics:
        maps = p_and_z(f, tested, dof, None if t is None else np.sign(t)) | {"dof": dof}
        if self.tail and t is not None:
            maps["p"] = np.where(self.tail * t > 0, maps["p"] / 2, 1 - maps["p"] / 2)
        return maps


def share_name(number: int) -> str:
    """Return the name of the statistic that holds one map's share in a joint test."""
    return f"share{number}"


def _shares(shares: Array) -> Statistics:
    return {share_name(n): share for n, share in enumerate(shares) if len(shares) > 1}


def _f(maps: Statistics) -> Array:
    return maps["t"] ** 2 if "t" in maps else maps["F"]


@dataclass(frozen=True)
class Resampled:
    """What was observed and what chance gives, by the name of a criterion."""

    scores: dict[str, Array]  # (voxels,), and 0 outside the tested tail; a scorer's have the sign of t
    statistic: Array  # the t or F that the scores come from, whichever tail is tested
    clusters: Array  # each voxel's, from 1; 0 outside
    null: dict[str, list[Array]]  # for each way, the largest score of each resampling; empty without any

    def family_wise(self, criterion: str) -> Array:
        """Return the (voxels,) family-wise p-values by one criterion."""
        return family_wise_p(np.abs(self.scores[criterion]), self.null[criterion])


@dataclass(frozen=True)
class ContrastTest:
    cohort: CohortValues
    design: Design
    hypothesis: Hypothesis
    scheme: Scheme
    weighting: Weighting
    own: Array  # the people's own variances
    maps: int = 1  # several are tested jointly

    @classmethod
    def prepare(
        cls,
        cohort: CohortValues,
        design: Design,
        hypothesis: Hypothesis,
        scheme: Scheme,
        weighting: Weighting,
        maps: int = 1,
    ) -> "ContrastTest":
        """Set up the test of one map, or of several `maps` jointly, and measure each person's noise."""
        (basis, tested), own = design.partitioned(hypothesis), weighting.variances
        if scheme.blocks is None:
            each = [own_variances(one_map(cohort, n), basis[:, :-tested], own) for n in range(maps)]
            own = np.mean(each, axis=0)
        return cls(cohort, design, hypothesis, scheme, weighting, own, maps)

    def parametric(self, far_tail: bool = True) -> dict[str, Array]:
        """Return the estimate, its error, its t or F, and their z, p and FDR, each as (voxels,).

        `far_tail` tunes the degrees of freedom for the very small p-values that matter among many voxels.
        """
        (basis, tested), scheme = self.design.partitioned(self.hypothesis), self.scheme
        rows = self.design.in_basis(self.hypothesis) @ self.design.basis.T @ basis
        contrast = UncorrectedTest(basis, rows, self.hypothesis.test, scheme.tail, self.weighting)
        if scheme.blocks is not None:
            task = partial(contrast.in_blocks, scheme.blocks)
        elif self.maps > 1:
            task = partial(contrast.jointly, self.own)
        elif scheme.rests_on_few:
            task = partial(contrast.with_own_noise, self.own)
        else:
            factor = dof_correction(basis, tested, self.weighting.variances, self.own) if far_tail else 1.0
            task = partial(contrast.with_sandwich, factor)
        parts = list(self.cohort.map(task))
        maps = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return maps | {"logpFDR": -np.log10(false_discovery(maps["p"]))}

    def resample(
        self,
        mask: Array | None,
        cluster_p: float,
        seed: int,
        factories: Mapping[str, ScorerFactory] | None = None,
    ) -> Resampled:
        """Score the voxels of the (x, y, z) `mask`, and their clusters at an uncorrected `cluster_p`.

        The `factories` give further scores, by name. Regions have no mask, and only their own F.
        """
        statistic, tested = self._statistic()
        signed = self.hypothesis.test == "t" and self.maps == 1
        tail = self.scheme.tail if signed else 0
        search = Search(tested * self.maps, signed, tail, None if mask is None else cluster_p)
        whole, f, heights, thresholds = np.hstack(list(self.cohort.map(partial(_observe, statistic, search))))
        neighbourhood, scorers, clusters, extents = None, {}, np.zeros(len(f), int), np.empty(0)
        if mask is not None:
            neighbourhood = Neighbourhood(mask)
            clusters, extents = neighbourhood.label(heights)
            scorers = {name: make(mask, thresholds) for name, make in (factories or {}).items()}
        scores = {"voxel": np.abs(f), "cluster": np.append(0, extents)[clusters]}
        scores |= {name: score(f) * np.sign(f) * (tail or 1) for name, score in scorers.items()}
        nulls = [
            permutation.null_distribution(self.cohort, statistic, search, way, seed, neighbourhood, scorers)
            for way in self.scheme.ways
            if way.count
        ]
        by_criterion = {name: [null[name] for null in nulls] for name in scores if nulls}
        observed = np.sign(whole) * np.sqrt(np.abs(whole)) if signed else np.abs(whole)
        return Resampled(scores, observed, clusters, by_criterion)

    def _statistic(self) -> tuple[Statistic, int]:
        """And the number of tested columns. Where there can be no flips, people must be of equal noise."""
        basis, tested = self.design.partitioned(self.hypothesis)
        if self.scheme.blocks is not None:
            return WildBootstrap(basis, tested, self.weighting, self.scheme.blocks), tested
        weighting = Weighting(self.own) if self.scheme.rests_on_few else self.weighting
        return LeastSquares(basis, tested, weighting, self.own), tested


def _observe(statistic: Statistic, search: Search, chunk: Chunk) -> Array:
    """F in both tails and as tested, the heights that form clusters, and F's thresholds; 0 without a test."""
    whole, dof = statistic.observe(chunk)
    f, thresholds = search.oriented(whole), search.thresholds(dof)
    return np.nan_to_num([whole, f, f / thresholds, thresholds])


@dataclass(frozen=True)
class Evidence:
    """What one map in one tissue holds against the null hypothesis, by the chosen criterion."""

    scores: Array  # (voxels,); without a null distribution, uncorrected p-values
    null: Sequence[Array] | None  # for each way, the largest score in each resampling
    least_p: Array | float = 0.0  # below which no corrected p may lie

    @property
    def strengths(self) -> Array:
        """Higher where the evidence is stronger."""
        return self.scores if self.null is not None else -self.scores

    @classmethod
    def of(cls, resampled: Resampled, p: Array, criterion: str) -> "Evidence":
        """Take the scores of a `criterion`, or without resampling the (voxels,) uncorrected `p`."""
        if not resampled.null:
            return cls(p, None)
        return cls(np.abs(resampled.scores[criterion]), resampled.null[criterion])


def corrected_across(family: Sequence[Evidence]) -> list[Array]:
    """Return each member's (voxels,) p-values, corrected for the whole family; 1 where there is no test.

    All members were resampled alike, so the largest of their maxima keeps whatever they have in common.
    Without resampling, the false discovery rate of all their voxels together takes its place.
    """
    nulls = [member.null for member in family if member.null is not None]
    if nulls:
        largest = [np.max(of_one_way, axis=0) for of_one_way in zip(*nulls, strict=True)]
        return [np.maximum(family_wise_p(m.scores, largest), m.least_p) for m in family]
    adjusted = np.nan_to_num(false_discovery(np.concatenate([member.scores for member in family])), nan=1)
    return np.split(adjusted, np.cumsum([len(member.scores) for member in family])[:-1])
