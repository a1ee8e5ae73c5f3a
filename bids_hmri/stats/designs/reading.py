"""What a row of contrast weights stands for: the columns it is about, and where the others are held."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.stats.designs.design import Design, Hypothesis, Ingredient, Recipe


@dataclass(frozen=True)
class Place:
    """The value at which a covariate is held, on the scale of its column."""

    covariate: Ingredient
    value: float

    @property
    def is_mean(self) -> bool:
        values = self.covariate.values
        return bool(abs(self.value - values.mean()) <= 1e-6 * values.std())

    @property
    def is_outside(self) -> bool:
        return not self.covariate.values.min() <= self.value <= self.covariate.values.max()


@dataclass(frozen=True)
class Reading:
    leads: dict[Recipe, float]  # the simplest columns that have weight; the empty recipe stands for a mean
    places: dict[str, Place]  # by covariate
    shares: dict[str, dict[str, float]]  # by factor, the part that each of its levels has
    complete: bool  # whether that accounts for every weight


def read_row(design: Design, hypothesis: Hypothesis, row: Array) -> Reading:
    size = np.abs(row) / np.maximum(np.linalg.norm(design.matrix, axis=0), 1e-300)
    weights = {
        recipe: float(weight) if share > 1e-9 else 0.0
        for recipe, weight, share in zip(design.recipes, row, size / max(size.max(), 1e-300), strict=True)
    }
    used = [recipe for recipe, weight in weights.items() if weight]
    leads = {recipe: weights[recipe] for recipe in used if len(recipe) == min(map(len, used))}
    if used and design.tests_mean(Hypothesis("", row[None], "t")) and spans(design, ()):
        leads = {(): float(row @ np.linalg.lstsq(design.matrix, np.ones(len(design.matrix)))[0])}
    places: dict[str, Place] = {}
    shares: dict[str, dict[str, float]] = {}
    for lead, weight in leads.items():
        for recipe, extra in _richer_columns(design, hypothesis, lead):
            for part in extra:
                if part.level is not None and len(extra) == 1:
                    shares.setdefault(part.variable, {}).setdefault(part.level, weights[recipe] / weight)
                elif part.level is None and part.variable not in places:
                    places[part.variable] = Place(part, _held_at(part, recipe, weights, weight))
    for variable, given in shares.items():
        rest = [level for level in design.levels[variable] if level not in given]
        given |= {level: (1 - sum(given.values())) / len(rest) for level in rest}
    known = {part.variable for lead in leads for part in lead} | places.keys() | shares.keys()
    complete = len(weights) == len(row) and all(part.variable in known for recipe in used for part in recipe)
    return Reading(leads, places, shares, complete and bool(leads))


def _richer_columns(design: Design, hypothesis: Hypothesis, lead: Recipe) -> Iterator[tuple[Recipe, Recipe]]:
    """The columns that hold `lead` and more, with what more, unless an F test is of them as well."""
    directions = np.linalg.pinv(hypothesis.weights) @ hypothesis.weights
    for n in sorted(range(len(design.recipes)), key=lambda n: len(design.recipes[n])):
        recipe, tested_too = design.recipes[n], hypothesis.test == "F" and directions[n, n] > 1 - 1e-9
        if len(recipe) > len(lead) and not Counter(lead) - Counter(recipe) and not tested_too:
            yield recipe, without(recipe, lead)


def _held_at(
    covariate: Ingredient, recipe: Recipe, weights: dict[Recipe, float], lead_weight: float
) -> float:
    """The weight of the column with the covariate, over that of the column without it."""
    simpler = Counter(without(recipe, (covariate,)))
    weight = next((w for other, w in weights.items() if w and Counter(other) == simpler), lead_weight)
    return weights[recipe] / weight / recipe.count(covariate) + 0.0


def without(recipe: Recipe, parts: Recipe) -> Recipe:
    rest = list(recipe)
    for part in parts:
        rest.remove(part)
    return tuple(rest)


def product(recipe: Recipe, people: int) -> Array:
    return np.prod([np.ones(people), *(part.values for part in recipe)], axis=0)


def spans(design: Design, recipe: Recipe) -> bool:
    """Whether the design can fit the product of `recipe`."""
    column = product(recipe, len(design.matrix))
    return bool(
        np.linalg.norm(column - design.basis @ (design.basis.T @ column)) < 1e-8 * np.linalg.norm(column)
    )
