"""A contrast is put into words, and one that misleads gets a sensible contrast beside it.

A row of weights is first read for the columns that it is about, and for where it holds the others.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import UsageError
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis, Ingredient, Recipe, camel_label
from bids_hmri.numerics.stats.glm import column_norms

_ANSWERS = ("yes", "no", "y", "n", "true", "false")  # levels that say nothing without their column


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


@dataclass(frozen=True)
class Words:
    tested: str  # such as "patient minus control, at the mean age"
    sign: str  # a sentence


@dataclass(frozen=True)
class Meaning:
    words: Words
    outside: tuple[Place, ...]  # covariates that are held at a value beyond everyone's
    raw_mean: bool  # whether it tests that the map itself is 0
    instead: tuple[str, ...] = ()  # the names of the sensible contrasts

    @property
    def misleads(self) -> bool:
        return bool(self.outside) or self.raw_mean


def explain(design: Design, change: str = "") -> tuple[Design, dict[str, Meaning]]:
    """Return the design with a sensible contrast before each misleading one, and all meanings by name.

    `change` names the two sessions, as in "post minus pre", if their difference is analysed.
    """
    hypotheses: list[Hypothesis] = []
    meanings = {hypothesis.name: _meaning(design, hypothesis, change) for hypothesis in design.hypotheses}
    for hypothesis in design.hypotheses:
        instead = []
        for sensible in _sensible(design, hypothesis, meanings[hypothesis.name], change):
            twin = next((h for h in (*design.hypotheses, *hypotheses) if _same(h, sensible)), None)
            if twin:
                instead.append(twin.name)
                continue
            numbered = (f"{sensible.name}{k}" for k in range(2, 1000))
            name = next(name for name in (sensible.name, *numbered) if name not in meanings)
            hypotheses.append(replace(sensible, name=name))
            meanings[name] = _meaning(design, sensible, change)
            instead.append(name)
        hypotheses.append(hypothesis)
        meanings[hypothesis.name] = replace(meanings[hypothesis.name], instead=tuple(instead))
    return replace(design, hypotheses=hypotheses), meanings


def _meaning(design: Design, hypothesis: Hypothesis, change: str) -> Meaning:
    readings = [read_row(design, hypothesis, row) for row in hypothesis.weights]
    outside = {name: p for reading in readings for name, p in reading.places.items() if p.is_outside}
    raw_mean = not change and design.tests_mean(hypothesis)
    return Meaning(_in_words(design, hypothesis, readings, change), tuple(outside.values()), raw_mean)


def _same(first: Hypothesis, second: Hypothesis) -> bool:
    return first.weights.shape == second.weights.shape and np.allclose(first.weights, second.weights)


def _sensible(design: Design, hypothesis: Hypothesis, meaning: Meaning, change: str) -> Iterator[Hypothesis]:
    if not meaning.misleads:
        return
    for candidate in _differences(design, hypothesis) if meaning.raw_mean else [hypothesis]:
        if not _is_estimable(design, candidate):
            continue
        outside = _meaning(design, candidate, change).outside
        if outside:
            weights = _at_the_mean(design, candidate.weights, outside)
            name = f"{candidate.name}AtMean" if candidate is hypothesis else candidate.name
            candidate = Hypothesis(name, weights, candidate.test)
        if _is_estimable(design, candidate) and not _meaning(design, candidate, change).misleads:
            yield candidate


def _is_estimable(design: Design, hypothesis: Hypothesis) -> bool:
    try:
        replace(design, hypotheses=[hypothesis])
    except UsageError:
        return False
    return True


def _differences(design: Design, hypothesis: Hypothesis) -> Iterator[Hypothesis]:
    """Between the levels of the factors that it names; for a bare intercept, of every factor."""
    columns = np.flatnonzero(hypothesis.weights.any(0)).tolist()
    used = {part.variable for n in columns for part in design.recipes[n]}
    named = [name for name in design.levels if name in used]
    alone = [(recipe[0].variable, recipe[0].level) if len(recipe) == 1 else None for recipe in design.recipes]
    for variable in named or design.levels:
        levels = design.levels[variable]
        rows = np.array([[own == (variable, level) for own in alone] for level in levels], float)
        first = int(np.argmin(rows.any(1)))  # the level without a column, if there is one
        rows = np.delete(rows, first, 0) - rows[first]
        if len(rows):
            yield Hypothesis(camel_label(f"{variable} difference"), rows, "t" if len(rows) == 1 else "F")


def _at_the_mean(design: Design, weights: Array, places: Sequence[Place]) -> Array:
    """The weights that give what `weights` would, had the covariates been moved to their means."""
    shifts = {p.covariate.variable: (p.covariate.values, p.covariate.values.mean() - p.value) for p in places}
    people, moved = len(design.matrix), design.matrix.copy()
    for n, recipe in enumerate(design.recipes):
        if any(part.variable in shifts for part in recipe):
            parts = list(recipe)
            for k, part in enumerate(recipe):
                if part.variable in shifts:
                    values, shift = shifts[part.variable]
                    parts[k] = replace(part, values=part.values - shift * part.values.std() / values.std())
            before, after = product(recipe, people), product(tuple(parts), people)
            moved[:, n] += (after - before) * design.matrix[:, n].std() / max(before.std(), 1e-300)
    norms = column_norms(moved)
    found = (weights / norms) @ np.linalg.lstsq(moved / norms, design.matrix, rcond=1e-10)[0]
    sizes = np.abs(found) / column_norms(design.matrix)
    return np.where(sizes > 1e-9 * sizes.max(1, keepdims=True), found, 0)


def read_row(design: Design, hypothesis: Hypothesis, row: Array) -> Reading:
    size = np.abs(row) / column_norms(design.matrix)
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
            yield recipe, _without(recipe, lead)


def _held_at(
    covariate: Ingredient, recipe: Recipe, weights: dict[Recipe, float], lead_weight: float
) -> float:
    """The weight of the column with the covariate, over that of the column without it."""
    simpler = Counter(_without(recipe, (covariate,)))
    weight = next((w for other, w in weights.items() if w and Counter(other) == simpler), lead_weight)
    return weights[recipe] / weight / recipe.count(covariate) + 0.0


def _without(recipe: Recipe, parts: Recipe) -> Recipe:
    rest = list(recipe)
    for part in parts:
        rest.remove(part)
    return tuple(rest)


def product(recipe: Recipe, people: int) -> Array:
    """Return the (people,) product of a recipe's ingredients."""
    return np.prod([np.ones(people), *(part.values for part in recipe)], axis=0)


def spans(design: Design, recipe: Recipe) -> bool:
    """Whether the design can fit the product of `recipe`."""
    column = product(recipe, len(design.matrix))
    left = column - design.basis @ (design.basis.T @ column)
    return bool(np.linalg.norm(left) < 1e-8 * np.linalg.norm(column))


def _in_words(design: Design, hypothesis: Hypothesis, readings: list[Reading], change: str) -> Words:
    quantity = "the change" if change else "the map"
    subjects, conditions = [], []
    for reading, row in zip(readings, hypothesis.weights, strict=True):
        subject = _subject(design, reading, quantity) if reading.complete else None
        subjects.append(subject or Words(_weighted_sum(design, row), "this sum of coefficients is above 0"))
        conditions += _conditions(design, reading) if subject else []
    ending = "".join(f", {text}" for text in dict.fromkeys(conditions))
    ending += f"; the change is {change}" if change else ""
    if hypothesis.test == "F":
        listed = "; ".join(subject.tested for subject in subjects)
        return Words(f"whether any of these is not 0 ({listed}){ending}", "An F test has no direction.")
    return Words(subjects[0].tested + ending, f"A positive value means that {subjects[0].sign}.")


def _weighted_sum(design: Design, row: Array) -> str:
    terms = [f"{weight:+.4g} × {name}" for weight, name in zip(row, design.columns, strict=True) if weight]
    return " ".join(terms).removeprefix("+") or "0"


def _subject(design: Design, reading: Reading, quantity: str) -> Words | None:
    """None for what has no plainer name than its weights."""
    parts = _take_apart(design, reading.leads)
    if parts is None:
        return None
    size, slopes, differences, within = parts
    where = "".join(f" in {level}" for level in within)
    times = "" if np.isclose(abs(size), 1) else f"{abs(size):.4g} times "
    if differences and size < 0:
        size, differences[0] = -size, differences[0][::-1]
    minus = "minus " if size < 0 else ""
    compared = [f"{plus} minus {less}" for plus, less in differences]
    if len(compared) > 1:
        compared[1:] = [f"in {plus} minus the same in {less}" for plus, less in differences[1:]]
    if len(slopes) == 1:
        named = [f"the slope with {slopes[0]}{where}"]
    elif slopes:
        named = [f"the coefficient of {' × '.join(slopes)}{where}"]
    else:
        named = [] if differences else [f"the mean of {quantity}{where}"]
    tested = minus + times + ", ".join(named + compared) + ("" if named else where)

    sides = f" in {differences[0][0]} than in {differences[0][1]}" if differences else ""
    if len(differences) > 1:
        sign = f"this difference is more positive in {differences[1][0]} than in {differences[1][1]}"
    elif len(slopes) > 1:
        side = "negative" if minus else "positive"
        sign = f"that coefficient is {'more positive' + sides if sides else side}"
    elif slopes and differences:
        sign = f"{quantity} rises faster, or falls more slowly, with {slopes[0]}{sides}"
    elif slopes:
        sign = f"{quantity} {'falls' if minus else 'rises'} with {slopes[0]}"
    else:
        sign = f"{quantity} is {'higher' + sides if sides else 'below 0' if minus else 'above 0'}"
    return Words(tested, sign)


def _take_apart(
    design: Design, leads: Mapping[Recipe, float]
) -> tuple[float, list[str], list[tuple[str, str]], list[str]] | None:
    """A multiplier, the covariates of a slope, differences between levels, and the levels it lies within."""
    first, size = next(iter(leads.items()))
    common = tuple(part for part in first if all(lead.count(part) >= first.count(part) for lead in leads))
    slopes, differences, within = [], [], []
    if len(leads) > 1:
        rests = [_without(lead, common) for lead in leads]
        variable = rests[0][0].variable
        if any(len(rest) > 1 or rest[0].level is None or rest[0].variable != variable for rest in rests):
            return None
        weights = {str(rest[0].level): weight for rest, weight in zip(rests, leads.values(), strict=True)}
        references = _references(design, variable, common)
        weights |= dict.fromkeys(references, -sum(weights.values()) / max(len(references), 1))
        if not np.isclose(sum(weights.values()), 0):
            return None
        size = sum(weight for weight in weights.values() if weight > 0)
        plus, less = ({n: s * w / size for n, w in weights.items() if s * w > 1e-9 * size} for s in (1, -1))
        differences.append((_mixture(variable, plus), _mixture(variable, less)))
    for part in common:
        if part.level is None:
            slopes.append(part.variable)
            continue
        level = _mixture(part.variable, {part.level: 1})
        references = _references(design, part.variable, _without(first, (part,)))
        if references:
            differences.append((level, " and ".join(_mixture(part.variable, {r: 1}) for r in references)))
        else:
            within.append(level)
    return size, slopes, differences, within


def _references(design: Design, variable: str, beside: Recipe) -> list[str]:
    """The levels that have no column of their own together with `beside`, and so serve as its baseline."""
    coded = {
        part.level
        for recipe in design.recipes
        for part in recipe
        if part.variable == variable and Counter(_without(recipe, (part,))) == Counter(beside)
    }
    return [level for level in design.levels[variable] if level not in coded] if spans(design, beside) else []


def _mixture(variable: str, shares: Mapping[str, float]) -> str:
    names = [n if n[:1].isalpha() and n.lower() not in _ANSWERS else f"{variable} {n}" for n in shares]
    if len(names) == 1 and np.isclose(sum(shares.values()), 1):
        return names[0]
    if np.allclose(list(shares.values()), 1 / len(names)):
        return f"the mean of {' and '.join(names)}"
    terms = [f"{share:.3g} × {name}" for name, share in zip(names, shares.values(), strict=True)]
    return f"({' + '.join(terms)})"


def _conditions(design: Design, reading: Reading) -> list[str]:
    texts = []
    for variable, shares in reading.shares.items():
        members = design.levels[variable]
        if all(np.isclose(share, members[level].mean()) for level, share in shares.items()):
            texts.append(f"averaged over {variable}")
        else:
            texts.append(f"in {_mixture(variable, {n: s for n, s in shares.items() if abs(s) > 1e-9})}")
    for variable, place in reading.places.items():
        texts.append(f"at the mean {variable}" if place.is_mean else f"at {variable} {place.value:.4g}")
    return texts
