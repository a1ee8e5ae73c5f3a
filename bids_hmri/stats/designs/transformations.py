"""The transformations of a BIDS Stats Model, with the results that pybids gives."""

import fnmatch
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.errors import UsageError, suggest
from bids_hmri.stats.designs.design import Ingredient, Recipe, level_text


class Columns:
    """The covariates, and the columns that have been made of them so far."""

    def __init__(self, covariates: Any, fault: Callable[[str], UsageError]) -> None:
        self._values = {name: covariates[name].to_numpy() for name in covariates.columns}
        self.recipes: dict[str, Recipe] = {n: (Ingredient(n, None, v),) for n, v in self._values.items()}
        self._values.setdefault("intercept", np.ones(len(covariates)))
        self.recipes.setdefault("intercept", ())
        self.levels: dict[str, dict[str, Array]] = {}
        self._spellings: dict[str, str] = {}  # dose.1 for dose.1.0, and the reverse
        self._references: set[str] = set()
        self._fault = fault

    def find(self, patterns: Iterable[str | int], among: Sequence[str] = ()) -> list[str]:
        names, found = among or list(self._values), []
        for given in map(str, patterns):
            pattern = "intercept" if given == "1" else self._spellings.get(given, given)
            if matches := [pattern] if pattern in names else fnmatch.filter(names, pattern):
                found += matches
            elif pattern in self._references:
                raise self._fault(
                    f"'{given}' is the reference level, which gets no column. Remove it from the model, or "
                    "remove RefLevel and Constraint."
                )
            else:
                raise self._fault(f"there is no column '{given}'. {suggest(given, names)}")
        return found

    def numbers(self, name: str) -> Array:
        if self._values[name].dtype.kind != "f":
            raise self._fault(
                f"'{name}' holds levels, not numbers. Apply Factor to it, and name its levels as "
                f"{name}.LEVEL."
            )
        return self._values[name]

    def factor(self, name: str, constraint: str, reference: str | float | None, separator: str) -> None:
        """A column for each level but the reference. One that is named is dropped under any constraint."""
        if name not in self._values:
            raise self._fault(f"Factor names '{name}' twice. Remove one.")
        values = self._values.pop(name)
        members = {level_text(level): values == level for level in sorted(set(values))}
        fractional = values.dtype.kind == "f" and (values % 1).any()
        columns, others = {}, {}
        for text, level in zip(members, sorted(set(values)), strict=True):
            written = str(float(level)) if values.dtype.kind == "f" else text
            columns[text] = f"{name}{separator}{written if fractional else text}"
            self._spellings |= {f"{name}{separator}{spelling}": columns[text] for spelling in (text, written)}
            others[written.casefold()] = text
        dropped = next(iter(members)) if constraint != "none" and len(members) > 1 else None
        if reference is not None:
            given = level_text(reference)
            if (dropped := given if given in members else others.get(given.casefold())) is None:
                raise self._fault(f"RefLevel '{given}' is no level of {name}. {suggest(given, members)}")
        self.levels[name] = members
        for text, column in columns.items():
            if text == dropped:
                self._references.add(column)
            elif constraint == "mean_zero" and dropped is not None:
                self._values[column] = members[text] - members[dropped] / (len(members) - 1)
                self.recipes[column] = (Ingredient(column, None, self._values[column]),)
            else:
                self._values[column] = members[text].astype(float)
                self.recipes[column] = (Ingredient(name, text, self._values[column]),)

    def product(self, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self._check_count("Product", 1, outputs)
        self._values[outputs[0]] = np.prod([self.numbers(name) for name in inputs], axis=0)
        self.recipes[outputs[0]] = tuple(part for name in inputs for part in self.recipes[name])

    def scale(self, inputs: Sequence[str], outputs: Sequence[str], demean: bool, rescale: bool) -> None:
        self._check_count("Scale" if rescale else "Demean", len(inputs), outputs)
        sources = [(name, self.numbers(name), self.recipes[name]) for name in inputs]
        for (name, values, recipe), output in zip(sources, outputs, strict=True):
            with np.errstate(all="ignore"):
                scaled = (values - values.mean() * demean) / (values.std(ddof=1) if rescale else 1)
            variable = recipe[0].variable if len(recipe) == 1 and recipe[0].level is None else name
            self._values[output] = scaled
            self.recipes[output] = recipe if len(recipe) > 1 else (Ingredient(variable, None, scaled),)

    def _check_count(self, step: str, count: int, outputs: Sequence[str]) -> None:
        if len(outputs) != count:
            raise self._fault(f"{step} gives {count} column(s), and its Output names {len(outputs)}.")
