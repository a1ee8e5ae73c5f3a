"""A design may have several rows for a person. The (rows,) `people` number each row's person from 0.

A covariate that changes between visits tells two things: how people with different values differ, and how a
person's map follows their own change. One coefficient would be a mixture of both. So each person's mean gets
a column of its own, and the covariate's own column is left with the change from that mean.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis, Ingredient, Recipe
from bids_hmri.numerics.stats.designs.meaning import product
from bids_hmri.numerics.stats.glm import column_norms

_IN_STEP = 1e-4  # what is left of changes that differ only by rounding


@dataclass(frozen=True)
class Split:
    design: Design  # with the columns of means at its end
    people: Array  # each row's number
    changing: tuple[int, ...]  # the columns that were split
    means: dict[int, int]  # by such a column, that of its means, unless the design spans it anyway

    def is_within(self, hypothesis: Hypothesis) -> bool:
        """Tell whether it is about change, and does not only hold a changing covariate at some value."""
        used = np.flatnonzero(hypothesis.weights.any(0))
        return all(column in self.changing for column in used)

    def can_tell_apart(self, hypothesis: Hypothesis) -> bool:
        """Tell whether the changes alone give the contrast. Those of age and of time are the same."""
        columns = self.design.matrix.T[list(self.changing)]
        moves = np.column_stack([column - person_means(column, self.people) for column in columns])
        norms = np.linalg.norm(moves, axis=0)
        _, strengths, directions = np.linalg.svd(moves / norms, full_matrices=False)
        seen, rows = directions[strengths > _IN_STEP], hypothesis.weights[:, self.changing] / norms
        return bool(np.abs(rows - rows @ seen.T @ seen).max() <= 0.01 * np.abs(rows).max())

    def between(self, hypothesis: Hypothesis) -> Hypothesis | None:
        """Return the same contrast among the people's means, if they differ enough to give one."""
        used, weights = np.flatnonzero(hypothesis.weights.any(0)).tolist(), hypothesis.weights.copy()
        if not all(column in self.means for column in used):
            return None
        weights[:, [self.means[column] for column in used]] = weights[:, used]
        return Hypothesis(f"{hypothesis.name}Between", weights, hypothesis.test)


def person_means(values: Array, people: Array) -> Array:
    """Replace each of the (rows,) `values` by their mean over the rows with the same number in `people`."""
    return (np.bincount(people, values) / np.bincount(people))[people]


def changes(values: Array, people: Array) -> bool:
    return bool(np.abs(values - person_means(values, people)).max() > 1e-9 * np.abs(values).max())


def split_changing(design: Design, people: Array, pooled: Collection[str] = ()) -> Split:
    """Add the `people`'s means of each changing column, unless only `pooled` variables make it change."""
    matrix, names, recipes = design.matrix, list(design.columns), list(design.recipes)
    changing, means = [], {}
    for n, (column, recipe) in enumerate(zip(design.matrix.T, design.recipes, strict=True)):
        moving = tuple(part for part in recipe if changes(part.values, people))
        if not changes(column, people) or (moving and all(part.variable in pooled for part in moving)):
            continue
        changing.append(n)
        added = _centred_means(column, moving, tuple(p for p in recipe if p not in moving), people)
        scaled = matrix / column_norms(matrix)
        left = added - scaled @ np.linalg.lstsq(scaled, added, rcond=1e-10)[0]
        if np.linalg.norm(left) > 1e-7 * np.linalg.norm(column):
            means[n], matrix = matrix.shape[1], np.column_stack([matrix, added])
            names.append(f"mean({design.columns[n]})")
            recipes.append((Ingredient(names[-1], None, added),))
    hypotheses = [replace(h, weights=np.pad(h.weights, ((0, 0), (0, len(means))))) for h in design.hypotheses]
    return Split(Design(matrix, names, hypotheses, recipes, design.levels), people, tuple(changing), means)


def _centred_means(column: Array, moving: Recipe, constant: Recipe, people: Array) -> Array:
    """What changes is centred, so that the other contrasts hold for a person with typical visits."""
    varying, fixed = product(moving, len(people)), product(constant, len(people))
    whole = np.column_stack([varying * fixed, np.ones(len(people))])
    scale = np.linalg.lstsq(whole, column)[0][0]
    if not moving or np.ptp(column - scale * whole[:, 0]) > 1e-6 * np.ptp(column):
        return person_means(column, people) - column.mean()
    return scale * (person_means(varying, people) - varying.mean()) * fixed
