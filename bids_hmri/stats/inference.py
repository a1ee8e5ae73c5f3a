"""One contrast in one tissue: its estimate, and p-values that hold under unequal variances."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.stats.blocks import Block, Cohort, one_map
from bids_hmri.stats.clusters import Neighbourhood
from bids_hmri.stats.designs.design import Design, Hypothesis
from bids_hmri.stats.glm import false_discovery
from bids_hmri.stats.own_noise import own_variances
from bids_hmri.stats.permutation import Null, Search, Statistic, family_wise_p, null_distribution
from bids_hmri.stats.projections import LeastSquares
from bids_hmri.stats.sandwich import dof_correction
from bids_hmri.stats.schemes import Scheme
from bids_hmri.stats.tfce import Enhancer
from bids_hmri.stats.uncorrected import Contrast
from bids_hmri.stats.voxelwise import Weighting
from bids_hmri.stats.wild_bootstrap import WildBootstrap


@dataclass(frozen=True)
class Resampled:
    """What was observed, as (voxels,), and what chance gives."""

    f: Array  # 0 outside the tested tail
    clusters: Array  # from 1; 0 outside
    cluster_scores: Array  # of each voxel's cluster
    null: Null | None
    tfce: Array | None = None  # with the sign of t

    def maps(self) -> dict[str, Array]:
        maps = {} if self.tfce is None else {"TFCE": self.tfce}
        if self.null is None:
            return maps
        if self.tfce is not None:
            maps["logpTFCE"] = -np.log10(family_wise_p(np.abs(self.tfce), self.null.largest_tfce))
        return {
            "logpFWE": -np.log10(family_wise_p(self.f, self.null.largest_f)),
            "logpClusterFWE": -np.log10(family_wise_p(self.cluster_scores, self.null.largest_cluster)),
        } | maps


@dataclass(frozen=True)
class ContrastTest:
    cohort: Cohort
    design: Design
    hypothesis: Hypothesis
    scheme: Scheme
    weighting: Weighting
    own: Array  # the people's own variances
    maps: int = 1  # several are tested jointly

    @classmethod
    def prepare(
        cls,
        cohort: Cohort,
        design: Design,
        hypothesis: Hypothesis,
        scheme: Scheme,
        weighting: Weighting,
        maps: int = 1,
    ) -> "ContrastTest":
        (basis, tested), own = design.partitioned(hypothesis), weighting.variances
        if scheme.blocks is None:
            each = [own_variances(one_map(cohort, n), basis[:, :-tested], own) for n in range(maps)]
            own = np.mean(each, axis=0)
        return cls(cohort, design, hypothesis, scheme, weighting, own, maps)

    def on(self, cohort: Cohort) -> "ContrastTest":
        """The same test in a part of the voxels."""
        return replace(self, cohort=cohort)

    def parametric(self, far_tail: bool = True) -> dict[str, Array]:
        """The estimate and its t or F, and the z, p and FDR of the sandwich test, each as (voxels,).

        `far_tail` tunes the degrees of freedom for the very small p-values that matter among many voxels.
        """
        (basis, tested), scheme = self.design.partitioned(self.hypothesis), self.scheme
        rows = self.design.in_basis(self.hypothesis) @ self.design.basis.T @ basis
        contrast = Contrast(basis, rows, self.hypothesis.test, scheme.tail, self.weighting)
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

    def resample(self, mask: Array | None, cluster_p: float, seed: int, tfce: bool = False) -> Resampled:
        """F and its clusters over the (x, y, z) `mask`. Regions have no mask, and no clusters."""
        statistic, tested = self._statistic()
        signed = self.hypothesis.test == "t" and self.maps == 1
        search = Search(
            tested * self.maps, signed, self.scheme.tail * signed, None if mask is None else cluster_p
        )
        f, heights = np.hstack(list(self.cohort.map(partial(_observe, statistic, search))))
        neighbourhood, null = None if mask is None else Neighbourhood(mask), None
        enhancer = Enhancer(mask) if tfce and mask is not None else None
        clusters, scores = (
            neighbourhood.label(heights) if neighbourhood else (np.zeros(len(f), int), np.empty(0))
        )
        if self.scheme.count:
            null = null_distribution(
                self.cohort, statistic, search, self.scheme, seed, neighbourhood, enhancer
            )
        enhanced = enhancer.enhance(f) * np.sign(f) * (search.tail or 1) if enhancer else None
        return Resampled(np.abs(f), clusters, np.append(0, scores)[clusters], null, enhanced)

    def _statistic(self) -> tuple[Statistic, int]:
        """And the number of tested columns. Relabelling needs people of equal noise."""
        basis, tested = self.design.partitioned(self.hypothesis)
        if self.scheme.blocks is not None:
            return WildBootstrap(basis, tested, self.weighting, self.scheme.blocks), tested
        weighting = self.weighting if self.scheme.labels is None else Weighting(self.own)
        return LeastSquares(basis, tested, weighting, self.own, self.scheme), tested


def _observe(statistic: Statistic, search: Search, block: Block) -> Array:
    """F, and the heights that form clusters; 0 where there is no test."""
    f, dof = statistic.observe(block)
    f = search.oriented(f)
    return np.nan_to_num([f, f / search.thresholds(dof)])
