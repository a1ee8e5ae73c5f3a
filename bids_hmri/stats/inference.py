"""One contrast in one map and tissue: its estimate, and p-values that hold under unequal variances."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.stats.blocks import Block, Cohort
from bids_hmri.stats.clusters import Neighbourhood
from bids_hmri.stats.designs.design import Design, Hypothesis
from bids_hmri.stats.glm import contrast_statistics, false_discovery, fit_glm, p_and_z
from bids_hmri.stats.own_noise import own_variances
from bids_hmri.stats.permutation import Null, Statistic, family_wise_p, null_distribution
from bids_hmri.stats.sandwich import dof_correction, sandwich
from bids_hmri.stats.schemes import Scheme
from bids_hmri.stats.voxelwise import Weighting


@dataclass(frozen=True)
class Resampled:
    """What was observed, as (voxels,), and what chance gives."""

    f: Array
    clusters: Array  # from 1; 0 outside
    cluster_scores: Array  # of each voxel's cluster
    null: Null | None

    def maps(self) -> dict[str, Array]:
        if self.null is None:
            return {}
        return {
            "logpFWE": -np.log10(family_wise_p(self.f, self.null.largest_f)),
            "logpClusterFWE": -np.log10(family_wise_p(self.cluster_scores, self.null.largest_cluster)),
        }


@dataclass(frozen=True)
class ContrastTest:
    cohort: Cohort
    design: Design
    hypothesis: Hypothesis
    scheme: Scheme
    weighting: Weighting
    own: Array  # the people's own variances

    @classmethod
    def prepare(
        cls, cohort: Cohort, design: Design, hypothesis: Hypothesis, scheme: Scheme, weighting: Weighting
    ) -> "ContrastTest":
        basis, tested = design.partitioned(hypothesis)
        own = own_variances(cohort, basis[:, :-tested], weighting.variances)
        return cls(cohort, design, hypothesis, scheme, weighting, own)

    def parametric(self) -> dict[str, Array]:
        """The estimate and its t or F, and the z, p and FDR of the sandwich test, each as (voxels,)."""
        basis, tested = self.design.partitioned(self.hypothesis)
        rows, test = self.design.in_basis(self.hypothesis) @ self.design.basis.T @ basis, self.hypothesis.test
        if self.scheme.rests_on_few:
            task = partial(_with_own_noise, basis, rows, test, self.weighting, self.own)
        else:
            factor = dof_correction(basis, tested, self.weighting.variances, self.own)
            task = partial(_with_sandwich, basis, rows, test, self.weighting, factor)
        parts = list(self.cohort.map(task))
        maps = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return maps | {"logpFDR": -np.log10(false_discovery(maps["p"]))}

    def resample(self, mask: Array, cluster_p: float, seed: int) -> Resampled:
        """F and its clusters over the (x, y, z) `mask`. Relabelling needs people of equal noise."""
        weighting = self.weighting if self.scheme.labels is None else Weighting(self.own)
        basis, tested = self.design.partitioned(self.hypothesis)
        statistic = Statistic(basis, tested, self.hypothesis.test == "t", weighting, cluster_p)
        f, heights = np.hstack(list(self.cohort.map(partial(_observe, statistic))))
        neighbourhood, null = Neighbourhood(mask), None
        clusters, scores = neighbourhood.label(heights)
        if self.scheme.count:
            null = null_distribution(self.cohort, statistic, self.scheme, self.own, neighbourhood, seed)
        return Resampled(f, clusters, np.append(0, scores)[clusters], null)


def _f_and_signs(maps: dict[str, Array]) -> tuple[Array, Array | None]:
    return (maps["t"] ** 2, np.sign(maps["t"])) if "t" in maps else (maps["F"], None)


def _with_sandwich(
    basis: Array, rows: Array, test: str, weighting: Weighting, factor: float, block: Block
) -> dict[str, Array]:
    weights = weighting.weights(basis, block)
    fit = fit_glm(basis, block.values, weights)
    maps, robust = contrast_statistics(fit, rows, test), sandwich(basis, len(rows), weights, fit)
    # Where gaps in the data leave one person in a level, only the model can give their variance.
    (f, signs), possible = _f_and_signs(maps), robust.dof > 0.5
    dof = np.where(possible, np.minimum(factor * robust.dof, fit.dof), np.where(fit.usable, fit.dof, np.nan))
    f = np.where(possible, robust.f(len(rows), dof), f)
    return maps | p_and_z(f, len(rows), dof, signs) | {"dof": dof}


def _with_own_noise(
    basis: Array, rows: Array, test: str, weighting: Weighting, own: Array, block: Block
) -> dict[str, Array]:
    maps = contrast_statistics(fit_glm(basis, block.values, weighting.weights(basis, block)), rows, test)
    fit = fit_glm(basis, block.values, 1 / own)
    (f, signs), dof = (
        _f_and_signs(contrast_statistics(fit, rows, test)),
        np.where(fit.usable, fit.dof, np.nan),
    )
    return maps | p_and_z(f, len(rows), dof, signs) | {"dof": dof}


def _observe(statistic: Statistic, block: Block) -> Array:
    """F, and the heights that form clusters; 0 where there is no test."""
    fit = fit_glm(statistic.basis, block.values, statistic.weights(block))
    rows = np.eye(statistic.basis.shape[1])[-statistic.tested :]
    f, signs = _f_and_signs(contrast_statistics(fit, rows, "t" if statistic.signed else "F"))
    heights = f / statistic.thresholds()[np.maximum(fit.dof, 0)] * (1 if signs is None else signs)
    return np.nan_to_num([f, heights])
