"""A display says how the people's values are shown against what a contrast tests."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis
from bids_hmri.numerics.stats.designs.meaning import product
from bids_hmri.numerics.stats.designs.visits import person_means
from bids_hmri.numerics.stats.glm import fit_glm


@dataclass(frozen=True)
class Axis:
    name: str
    values: Array  # (rows,): numbers, or the names of levels


@dataclass(frozen=True)
class Display:
    regressor: Axis | None  # None for a mean
    levels: Axis | None  # of a second factor
    kept: frozenset[int]  # the columns whose part stays in the adjusted values
    people: Array | None = None  # each row's person, if only the people's means are compared

    @classmethod
    def of(cls, design: Design, hypothesis: Hypothesis, covariates: Any) -> "Display":
        """Show one variable, or one and a factor, as they are. More are summed by their weights."""
        used = np.flatnonzero(hypothesis.weights.any(0)).tolist()
        parts = {part.source or part.variable: part for column in used for part in design.recipes[column]}
        axes = []
        for name, part in parts.items():
            if name in design.levels:
                members = design.levels[name]
                values = np.array([*members])[np.argmax([*members.values()], axis=0)]
            else:
                values = covariates[name].to_numpy(float) if name in covariates else part.values
            axes.append(Axis(name, values))
        axes.sort(key=lambda axis: axis.name in design.levels)
        if len(axes) > 2 or (len(axes) == 2 and axes[1].name not in design.levels):
            row = hypothesis.weights[0]
            name = design.columns[used[0]] if len(used) == 1 else f"regressor of {hypothesis.name}"
            regressor = Axis(name, design.matrix @ row / (row @ row))
            return cls(regressor, None, frozenset(np.flatnonzero(row).tolist()))
        kept = [
            n
            for n, recipe in enumerate(design.recipes)
            if all((p.source or p.variable) in parts for p in recipe)
        ]
        return cls(axes[0] if axes else None, axes[1] if len(axes) > 1 else None, frozenset(kept))

    def between(self, means: Mapping[int, int], people: Array) -> "Display":
        """Show the means of the (rows,) `people`; `means` maps each column to that of its means."""
        axis, kept = self.regressor, self.kept | {means[column] for column in self.kept if column in means}
        if axis and axis.values.dtype.kind == "f":
            regressor = Axis(f"mean {axis.name}", person_means(axis.values, people))
            return Display(regressor, self.levels, kept, people)
        return replace(self, kept=kept)

    def is_curved(self, design: Design) -> bool:
        """Tell whether the fit is more than a straight line in the regressor, as a polynomial is."""
        axis = self.regressor
        if axis is None or axis.values.dtype.kind != "f" or self.people is not None:
            return False
        parts = [[p for p in design.recipes[n] if (p.source or p.variable) == axis.name] for n in self.kept]
        shapes = (product(tuple(own), len(axis.values)) for own in parts if own)
        return any(np.corrcoef(shape, axis.values)[0, 1] ** 2 < 1 - 1e-9 for shape in shapes if np.ptp(shape))

    def adjust(self, design: Design, values: Array, weights: Array) -> tuple[Array, Array]:
        """Return (rows, n) `values` with the other columns held at their means, and the fit to those.

        The `weights` are (rows,) inverse variances.
        """
        fit = fit_glm(design.basis, values, weights)
        others = design.matrix - design.matrix.mean(0)
        for n, recipe in enumerate(design.recipes):  # in age:iq, only iq is held at its mean
            shown = tuple(
                p for p in recipe if self.regressor and (p.source or p.variable) == self.regressor.name
            )
            rest = tuple(p for p in recipe if p not in shown)
            if shown and rest and n not in self.kept and all(p.level is None for p in rest):
                held = product(rest, len(values))
                scale = design.matrix[:, n].std() / max(product(recipe, len(values)).std(), 1e-300)
                others[:, n] = scale * product(shown, len(values)) * (held - held.mean())
        for n in self.kept:
            others[:, n] -= others[:, n] if self.people is None else person_means(others[:, n], self.people)
        fitted = design.basis @ np.where(fit.usable, fit.coefficients, np.nan)
        removed = others @ design.to_columns @ np.where(fit.usable, fit.coefficients, 0)
        return values - removed, fitted - removed
