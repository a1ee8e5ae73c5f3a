"""A contrast in words: what is tested, and what a positive value means."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.stats.designs.design import Design, Hypothesis, Recipe
from bids_hmri.stats.designs.reading import Reading, read_row, spans, without

_ANSWERS = ("yes", "no", "y", "n", "true", "false")  # levels that say nothing without their column


@dataclass(frozen=True)
class Words:
    tested: str  # such as "patient minus control, at the mean age"
    sign: str  # a sentence


def in_words(design: Design, hypothesis: Hypothesis, change: str = "") -> Words:
    """`change` names the two sessions, as in "post minus pre", if their difference is analysed."""
    readings = [read_row(design, hypothesis, row) for row in hypothesis.weights]
    subjects, conditions = [], []
    for reading, row in zip(readings, hypothesis.weights, strict=True):
        subject = (
            _subject(design, reading, "the change" if change else "the map") if reading.complete else None
        )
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
    if (parts := _take_apart(design, reading.leads)) is None:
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
    tested = minus + times + ", ".join(named + compared) + where * (not named)

    sides = f" in {differences[0][0]} than in {differences[0][1]}" if differences else ""
    if len(differences) > 1:
        sign = f"this difference is more positive in {differences[1][0]} than in {differences[1][1]}"
    elif len(slopes) > 1:
        sign = (
            f"that coefficient is {'more positive' + sides if sides else 'negative' if minus else 'positive'}"
        )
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
    differences, within = [], []
    if len(leads) > 1:
        rests = [without(lead, common) for lead in leads]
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
    for part in (part for part in common if part.level is not None):
        level = _mixture(part.variable, {str(part.level): 1})
        if references := _references(design, part.variable, without(first, (part,))):
            differences.append((level, " and ".join(_mixture(part.variable, {r: 1}) for r in references)))
        else:
            within.append(level)
    return size, [part.variable for part in common if part.level is None], differences, within


def _references(design: Design, variable: str, beside: Recipe) -> list[str]:
    """The levels that have no column of their own together with `beside`, and so serve as its baseline."""
    coded = {
        part.level
        for recipe in design.recipes
        for part in recipe
        if part.variable == variable and Counter(without(recipe, (part,))) == Counter(beside)
    }
    return [level for level in design.levels[variable] if level not in coded] if spans(design, beside) else []


def _mixture(variable: str, shares: Mapping[str, float]) -> str:
    names = [n if n[:1].isalpha() and n.lower() not in _ANSWERS else f"{variable} {n}" for n in shares]
    if len(names) == 1 and np.isclose(sum(shares.values()), 1):
        return names[0]
    if np.allclose(list(shares.values()), 1 / len(names)):
        return f"the mean of {' and '.join(names)}"
    return (
        f"({' + '.join(f'{share:.3g} × {name}' for name, share in zip(names, shares.values(), strict=True))})"
    )


def _conditions(design: Design, reading: Reading) -> list[str]:
    texts = []
    for variable, shares in reading.shares.items():
        members = design.levels[variable]
        if all(np.isclose(share, members[level].mean()) for level, share in shares.items()):
            texts.append(f"averaged over {variable}")
        else:
            texts.append(f"in {_mixture(variable, {n: s for n, s in shares.items() if abs(s) > 1e-9})}")
    return texts + [
        f"at the mean {variable}" if place.is_mean else f"at {variable} {place.value:.4g}"
        for variable, place in reading.places.items()
    ]
