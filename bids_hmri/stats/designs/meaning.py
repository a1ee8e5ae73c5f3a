"""Contrasts that answer another question than they seem to, and the sensible ones that join them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.errors import UsageError
from bids_hmri.stats.designs.design import Design, Hypothesis, camel_label
from bids_hmri.stats.designs.reading import Place, product, read_row
from bids_hmri.stats.designs.wording import Words, in_words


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
    """The design with a sensible contrast before each misleading one, and the meaning of all by name."""
    hypotheses: list[Hypothesis] = []
    meanings = {hypothesis.name: _meaning(design, hypothesis, change) for hypothesis in design.hypotheses}
    for hypothesis in design.hypotheses:
        instead = []
        for sensible in _sensible(design, hypothesis, meanings[hypothesis.name], change):
            if twin := next((h for h in (*design.hypotheses, *hypotheses) if _same(h, sensible)), None):
                instead.append(twin.name)
                continue
            name = next(n for k in range(999) if (n := sensible.name + str(k + 1) * (k > 0)) not in meanings)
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
    return Meaning(in_words(design, hypothesis, change), tuple(outside.values()), raw_mean)


def _same(first: Hypothesis, second: Hypothesis) -> bool:
    return first.weights.shape == second.weights.shape and np.allclose(first.weights, second.weights)


def _sensible(design: Design, hypothesis: Hypothesis, meaning: Meaning, change: str) -> Iterator[Hypothesis]:
    for candidate in (
        _differences(design, hypothesis) if meaning.raw_mean else [hypothesis] * meaning.misleads
    ):
        if not _is_estimable(design, candidate):
            continue
        if outside := _meaning(design, candidate, change).outside:
            weights = _at_the_mean(design, candidate.weights, outside)
            name = candidate.name + "AtMean" * (candidate is hypothesis)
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
    used = [
        recipe for recipe, weights in zip(design.recipes, hypothesis.weights.T, strict=True) if weights.any()
    ]
    named = [name for name in design.levels if any(part.variable == name for r in used for part in r)]
    for variable in named or design.levels:
        rows = np.array(
            [
                [len(r) == 1 and (r[0].variable, r[0].level) == (variable, level) for r in design.recipes]
                for level in design.levels[variable]
            ],
            float,
        )
        first = int(np.argmin(rows.any(1)))  # the level without a column, if there is one
        if len(rows := np.delete(rows, first, 0) - rows[first]):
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
    norms = np.maximum(np.linalg.norm(moved, axis=0), 1e-300)
    found = (weights / norms) @ np.linalg.lstsq(moved / norms, design.matrix, rcond=1e-10)[0]
    sizes = np.abs(found) / np.maximum(np.linalg.norm(design.matrix, axis=0), 1e-300)
    return np.where(sizes > 1e-9 * sizes.max(1, keepdims=True), found, 0)
