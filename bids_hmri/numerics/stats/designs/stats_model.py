"""A BIDS Stats Model with one Dataset node becomes a design. What we would not honour is refused.

Its transformations have the results that pybids gives.
"""

import fnmatch
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import UsageError, gather, suggest
from bids_hmri.numerics.stats.designs.design import (
    Design,
    Hypothesis,
    Ingredient,
    Recipe,
    camel_label,
    level_text,
)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _weight(value: Any) -> Any:
    if not isinstance(value, str) or len(value) >= 30 or "e" in value.lower():
        return value
    try:
        return float(Fraction(value))
    except ZeroDivisionError:
        raise ValueError("it divides by zero") from None


Names = Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)]
Weight = Annotated[float, BeforeValidator(_weight)]
Labels = Annotated[list[str | int], BeforeValidator(_listed)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    Description: str = ""


class _Factor(_Strict):
    Name: Literal["Factor"]
    Input: Names
    Constraint: Literal["none", "drop_one", "mean_zero"] = "none"
    RefLevel: str | float | None = None
    Sep: str = "."


class _Scale(_Strict):
    Name: Literal["Scale"]
    Input: Names
    Output: Names | None = None
    Demean: bool = True
    Rescale: bool = True


class _Demean(_Strict):
    Name: Literal["Demean"]
    Input: Names
    Output: Names | None = None


class _Product(_Strict):
    Name: Literal["Product"]
    Input: Names
    Output: Names


class _Transformations(_Strict):
    Transformer: Literal["pybids-transforms-v1"]
    Instructions: list[Annotated[_Factor | _Scale | _Demean | _Product, Field(discriminator="Name")]]


class _Glm(_Strict):
    Type: Literal["glm"]
    X: list[str | Literal[1]] = Field(min_length=1)


class _Contrast(_Strict):
    Name: str
    ConditionList: list[str | Literal[1]] = Field(min_length=1)
    Weights: list[Weight] | list[list[Weight]]
    Test: Literal["t", "F"]


class _DummyContrasts(_Strict):
    Test: Literal["t"]
    Contrasts: list[str | Literal[1]] | None = None


class _Node(_Strict):
    Level: Literal["Dataset", "dataset"]
    Name: str
    GroupBy: list[Literal["contrast"]] = []
    Transformations: _Transformations | None = None
    Model: _Glm
    Contrasts: list[_Contrast] = []
    DummyContrasts: _DummyContrasts | None = None


class _Document(_Strict):
    Name: str
    BIDSModelVersion: str
    Input: dict[Literal["subject", "session", "acquisition", "run"], Labels] = {}
    Nodes: list[_Node] = Field(min_length=1, max_length=1)
    Edges: list[Any] = Field([], max_length=0)


class _Columns:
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
            matches = [pattern] if pattern in names else fnmatch.filter(names, pattern)
            if matches:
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
            remedy = f"Apply Factor to it, and name its levels as {name}.LEVEL."
            raise self._fault(f"'{name}' holds levels, not numbers. {remedy}")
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
            dropped = given if given in members else others.get(given.casefold())
            if dropped is None:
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


class StatsModel:
    def __init__(self, content: dict[str, Any], source: str) -> None:
        self.source = source
        content = {key: value for key, value in content.items() if key != "$schema"}
        try:
            document = _Document.model_validate(content)
        except ValidationError as invalid:
            faults = []
            for error in invalid.errors():
                reason = "this key is not supported" if error["type"] == "extra_forbidden" else error["msg"]
                faults.append(self._fault(f"{'.'.join(map(str, error['loc']))}: {reason}."))
            raise gather(faults) from None
        self.name, self.selection, self.node = camel_label(document.Name), document.Input, document.Nodes[0]
        self.steps = self.node.Transformations.Instructions if self.node.Transformations else []
        if not (self.node.Contrasts or self.node.DummyContrasts):
            raise self._fault("the node has no Contrasts. Add one.")

    def _fault(self, text: str) -> UsageError:
        return UsageError(f"{self.source}: {text}")

    def variables(self, available: Sequence[str]) -> list[str]:
        """Return those of the `available` covariates that it needs."""
        named = [*(name for step in self.steps for name in step.Input), *map(str, self.node.Model.X)]
        known = [*available, *(name for step in self.steps for name in getattr(step, "Output", None) or [])]
        factors = [step for step in self.steps if isinstance(step, _Factor)]
        levels = tuple(name + step.Sep for step in factors for name in step.Input)
        for name in named:
            if not (name in ("1", "intercept") or name.startswith(levels) or fnmatch.filter(known, name)):
                hint = suggest(name, known)
                raise self._fault(f"'{name}' is no covariate and no transformation's output. {hint}")
        return [column for column in available if any(fnmatch.fnmatchcase(column, name) for name in named)]

    def functions_of(self, name: str) -> set[str]:
        """Name the transformations that take a covariate, or return the empty name if none does."""
        steps = (step for step in self.steps if any(fnmatch.fnmatchcase(name, given) for given in step.Input))
        return {step.Name for step in steps} or {""}

    def design(self, covariates: Any) -> Design:
        """Build the design from a data frame of `covariates` without missing values."""
        table = _Columns(covariates, self._fault)
        for step in self.steps:
            inputs = table.find(step.Input)
            if isinstance(step, _Factor):
                for name in inputs:
                    table.factor(name, step.Constraint, step.RefLevel, step.Sep)
            elif isinstance(step, _Product):
                table.product(inputs, step.Output)
            else:
                demean, rescale = (step.Demean, step.Rescale) if isinstance(step, _Scale) else (True, False)
                table.scale(inputs, step.Output or inputs, demean, rescale)
        names = list(dict.fromkeys(table.find(self.node.Model.X)))
        matrix = np.column_stack([table.numbers(name) for name in names])
        hypotheses = [self._hypothesis(contrast, table, names) for contrast in self.node.Contrasts]
        if self.node.DummyContrasts:
            for name in table.find(self.node.DummyContrasts.Contrasts or names, names):
                hypotheses.append(Hypothesis(camel_label(name), np.eye(len(names))[[names.index(name)]], "t"))
        return Design(matrix, names, hypotheses, [table.recipes[name] for name in names], table.levels)

    def _hypothesis(self, contrast: _Contrast, table: _Columns, names: list[str]) -> Hypothesis:
        is_matrix = contrast.Weights and isinstance(contrast.Weights[0], list)
        rows: list[Any] = contrast.Weights if is_matrix else [contrast.Weights]
        conditions = table.find(contrast.ConditionList, names)
        if any(len(row) != len(conditions) for row in rows) or len(set(conditions)) < len(conditions):
            raise self._fault(
                f"contrast '{contrast.Name}' needs one weight for each of {', '.join(conditions)}, each "
                "named once."
            )
        if contrast.Test == "t" and len(rows) > 1:
            raise self._fault(f"contrast '{contrast.Name}' has several rows, so its Test must be F.")
        weights = np.zeros((len(rows), len(names)))
        weights[:, [names.index(name) for name in conditions]] = rows
        return Hypothesis(camel_label(contrast.Name), weights, contrast.Test)
