"""A design is a matrix with its contrasts. Formulas and Stats Models both lead to one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy
from scipy import linalg

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import UsageError
from bids_hmri.numerics.stats.glm import contrast_statistics, fit_glm
from bids_hmri.numerics.stats.sandwich import clustered


@dataclass(frozen=True)
class Ingredient:
    """A covariate, or the indicator of one `level` of it. Rescaling leaves it the same ingredient."""

    variable: str
    level: str | None
    values: Array = field(compare=False, repr=False)
    source: str = field(
        default="", compare=False
    )  # the one covariate of which it is a function, as log(age) is


Recipe = tuple[Ingredient, ...]  # a column is the product of these; the intercept has none


@dataclass(frozen=True)
class Hypothesis:
    name: str
    weights: Array  # (rows, columns of the design)
    test: str  # t or F


@dataclass(frozen=True)
class Design:
    """Columns may be redundant, as long as each contrast can be estimated."""

    matrix: Array
    columns: Sequence[str]
    hypotheses: Sequence[Hypothesis]
    recipes: Sequence[Recipe] = ()  # by column
    levels: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)  # who has each, by variable

    def __post_init__(self) -> None:
        for name, column in zip(self.columns, self.matrix.T, strict=True):
            if not np.isfinite(column).all():
                raise UsageError(
                    f"The column {name} is not finite for everyone: check logarithms, roots, divisions and "
                    "constant covariates."
                )
        people, rank = self.basis.shape
        if people < rank + 2:
            raise UsageError(f"{people} people are too few for a design of rank {rank}. Use fewer terms.")
        names = [hypothesis.name for hypothesis in self.hypotheses]
        for hypothesis in self.hypotheses:
            if names.count(hypothesis.name) > 1:
                raise UsageError(
                    f"Two contrasts get the label '{hypothesis.name}'. Give them names of their own."
                )
            _, _, right, norms = self._decomposition
            scaled = hypothesis.weights / norms
            unspanned = scaled - scaled @ right.T @ right
            if not scaled.any() or np.abs(unspanned).max() > 1e-6 * np.abs(scaled).max():
                raise UsageError(
                    f"The contrast '{hypothesis.name}' cannot be estimated: it is empty, or its columns are "
                    f"constant or confounded with others ({', '.join(self.columns)}). Remove a redundant "
                    "term, or test a difference."
                )

    @cached_property
    def _decomposition(self) -> tuple[Array, Array, Array, Array]:
        norms = np.linalg.norm(self.matrix, axis=0)
        norms[norms == 0] = 1
        left, values, right = np.linalg.svd(self.matrix / norms, full_matrices=False)
        kept = values > 1e-10 * values.max(initial=0)
        return left[:, kept], values[kept], right[kept], norms

    @property
    def basis(self) -> Array:
        """Orthonormal columns with the design's span. All fitting happens in these."""
        return self._decomposition[0]

    @property
    def to_columns(self) -> Array:
        """The (columns, p) matrix from the coefficients of `basis` to those of the columns."""
        _, values, right, norms = self._decomposition
        return right.T / values / norms[:, None]

    def partitioned(self, hypothesis: Hypothesis) -> tuple[Array, int]:
        """Return the (people, p) basis with the nuisance columns first, and the number of tested ones.

        A t test's column points the way of its contrast.
        """
        rows = self.in_basis(hypothesis)
        tested = rows.T / np.linalg.norm(rows) if len(rows) == 1 else linalg.orth(rows.T)
        return self.basis @ np.hstack([linalg.null_space(rows), tested]), len(rows)

    def tests_mean(self, hypothesis: Hypothesis) -> bool:
        """Tell whether adding one number to everyone's values changes the contrast."""
        basis, tested = self.partitioned(hypothesis)
        return bool(np.sum(basis[:, -tested:].sum(0) ** 2) > 1e-10 * len(basis))

    def in_basis(self, hypothesis: Hypothesis) -> Array:
        """Return the contrast's (q, p) rows for the coefficients of `basis`; independent ones for F."""
        _, values, right, norms = self._decomposition
        rows = (hypothesis.weights / norms) @ right.T / values
        if hypothesis.test == "t":
            return rows
        lengths = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        _, strengths, directions = np.linalg.svd(rows / lengths, full_matrices=False)
        return directions[strengths > 1e-10 * strengths[0]]


class Model(Protocol):
    name: str

    def variables(self, available: Sequence[str]) -> list[str]:
        """Return those of the `available` covariates that it needs."""

    def functions_of(self, name: str) -> set[str]:
        """Name the functions that it applies to a covariate. The empty name stands for its plain use."""

    def design(self, covariates: Any) -> Design:
        """Build the design from a data frame of `covariates` without missing values."""


def camel_label(text: str) -> str:
    """Make a BIDS label from any text."""
    words = "".join(c if c.isascii() and c.isalnum() else " " for c in text).split()
    return "".join([*words[:1], *(word[0].upper() + word[1:] for word in words[1:])])[:60] or "model"


def level_text(level: str | float) -> str:
    """Write a `level` as text; a whole number gets no decimal point."""
    return level if isinstance(level, str) else f"{level:.15g}"


def association_p(design: Design, hypothesis: Hypothesis, index: Array, blocks: Array | None = None) -> float:
    """Return the contrast's p with the (rows,) `index` in place of a map; 1 if the nuisance accounts for it.

    Motion is skewed. Its ranks show a shift of a whole group, and its values a few very restless people, so
    the smaller of both p-values counts. The (rows,) `blocks` number each row's block from 0.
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
