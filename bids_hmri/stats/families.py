"""One p-value for a contrast across several tissues or maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.stats.glm import false_discovery
from bids_hmri.stats.inference import Resampled
from bids_hmri.stats.permutation import family_wise_p


@dataclass(frozen=True)
class Evidence:
    """What one map in one tissue holds against the null hypothesis, by the chosen criterion."""

    scores: Array  # (voxels,); without a null distribution, uncorrected p-values
    null: Array | None  # the largest score in each resampling
    least_p: Array | float = 0.0  # below which no corrected p may lie

    @property
    def strengths(self) -> Array:
        """Higher where the evidence is stronger."""
        return self.scores if self.null is not None else -self.scores

    @classmethod
    def of(cls, resampled: Resampled, p: Array, criterion: str) -> "Evidence":
        if resampled.null is None:
            return cls(p, None)
        if criterion == "cluster":
            return cls(resampled.cluster_scores, resampled.null.largest_cluster)
        if criterion == "tfce" and resampled.tfce is not None:
            return cls(np.abs(resampled.tfce), resampled.null.largest_tfce)
        return cls(resampled.f, resampled.null.largest_f)


def corrected_across(family: Sequence[Evidence]) -> list[Array]:
    """Each member's (voxels,) p-values, corrected for the whole family; 1 where there is no test.

    All members were resampled alike, so the largest of their maxima keeps whatever they have in common.
    Without resampling, the false discovery rate of all their voxels together takes its place.
    """
    if nulls := [member.null for member in family if member.null is not None]:
        return [np.maximum(family_wise_p(m.scores, np.max(nulls, axis=0)), m.least_p) for m in family]
    adjusted = np.nan_to_num(false_discovery(np.concatenate([member.scores for member in family])), nan=1)
    return np.split(adjusted, np.cumsum([len(member.scores) for member in family])[:-1])
