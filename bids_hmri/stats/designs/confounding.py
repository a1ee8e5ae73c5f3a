"""Whether a quality index goes with what a contrast tests."""

import numpy as np
import scipy

from bids_hmri.arrays import Array
from bids_hmri.stats.clustered import clustered
from bids_hmri.stats.designs.design import Design, Hypothesis
from bids_hmri.stats.glm import contrast_statistics, fit_glm


def association_p(design: Design, hypothesis: Hypothesis, index: Array, blocks: Array | None = None) -> float:
    """The contrast's p-value with the (people,) `index` in place of a map; 1 if the nuisance accounts for it.

    Motion is skewed. Its ranks show a shift of a whole group, and its values a few very restless people, so
    the smaller of both p-values counts.
    """
    basis, tested = design.partitioned(hypothesis)
    left = index - basis @ (basis.T @ index)
    if np.linalg.norm(left) <= 1e-8 * np.linalg.norm(index):
        return 1.0
    signed_ranks = np.sign(index) * scipy.stats.rankdata(np.abs(index))
    ranks = signed_ranks if design.tests_mean(hypothesis) else scipy.stats.rankdata(index)
    fit = fit_glm(basis, np.column_stack([index, ranks]), np.ones(len(index)))
    f, dof = contrast_statistics(fit, np.eye(basis.shape[1])[-tested:], "F")["F"], fit.dof
    if blocks is not None:
        test = clustered(basis, tested, np.ones(len(index)), [fit], blocks)
        f, dof = test.f, test.dof
    return float(np.nan_to_num(scipy.stats.f.sf(f, tested, dof), nan=1).min())
