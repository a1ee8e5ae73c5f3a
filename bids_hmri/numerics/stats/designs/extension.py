"""Adding nuisance columns to a design, and what they take from its contrasts."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis, Ingredient
from bids_hmri.numerics.stats.glm import column_norms

_NEW = 1e-7  # of a column's length, which must lie outside the design


def _beyond(basis: Array, columns: Array) -> Array:
    return columns - basis @ (basis.T @ columns)


def is_spanned(design: Design, column: Array) -> bool:
    """Tell whether the `design` can fit a (rows,) `column` exactly."""
    return bool(np.linalg.norm(_beyond(design.basis, column)) <= _NEW * np.linalg.norm(column))


def extended(design: Design, columns: Mapping[str, Array]) -> Design | None:
    """Append those of the (rows,) `columns` that add anything. Return None if no variance would be left."""
    basis, new = design.basis, {}
    for name, column in columns.items():
        left = _beyond(basis, column)
        if np.linalg.norm(left) > _NEW * np.linalg.norm(column):
            basis, new[name] = np.column_stack([basis, left / np.linalg.norm(left)]), column
    if not new:
        return design
    if len(basis) < basis.shape[1] + 2:
        return None
    return Design(
        np.column_stack([design.matrix, *new.values()]),
        [*design.columns, *new],
        [replace(h, weights=np.pad(h.weights, ((0, 0), (0, len(new))))) for h in design.hypotheses],
        [*design.recipes, *((Ingredient(name, None, column),) for name, column in new.items())],
        design.levels,
    )


def share_left(design: Design, hypothesis: Hypothesis, others: Array) -> float:
    """Return the share of the contrast's precision that stays beside the (rows, n) columns `others`.

    Of an F test, it is that of the mixture of rows that loses most.
    """
    basis, tested = design.partitioned(hypothesis)
    directions, strengths, _ = linalg.svd(_beyond(basis[:, :-tested], others / column_norms(others)), False)
    left = _beyond(directions[:, strengths > _NEW], basis[:, -tested:])
    return float(linalg.svdvals(left).min() ** 2)
