"""The factors of a formula: the order of their levels, and what each column is made of."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula

from bids_hmri.arrays import Array
from bids_hmri.errors import UsageError, suggest
from bids_hmri.stats.designs.design import Ingredient, Recipe, level_text

CONTEXT = {"sqrt": np.sqrt, "abs": np.abs}
_SAME_VARIABLE = re.compile(r"(?:C|center|scale)\((\w+|`[^`]*`)\)")


def with_ordered_levels(covariates: Any, references: Mapping[str, str], formula: Any) -> Any:
    """Levels go by the alphabet, whatever their case, after the one that `references` names."""
    factors = {factor.expr.replace("`", "") for term in formula for factor in term.factors}
    for name in references:
        if name not in covariates:
            raise UsageError(
                f"--reference-level names '{name}', which is not in the formula. "
                f"{suggest(name, list(covariates))}"
            )
        if covariates[name].dtype.kind == "f" and f"C({name})" not in factors:
            raise UsageError(f"'{name}' holds numbers. To give it a reference level, write C({name}).")
    ordered = {}
    for name in covariates:
        if covariates[name].dtype.kind == "f" and name not in references:
            continue
        levels = sorted(set(covariates[name]), key=lambda v: (v.casefold(), v) if isinstance(v, str) else v)
        if name in references:
            texts = [level_text(level).casefold() for level in levels]
            if references[name].casefold() not in texts:
                raise UsageError(
                    f"Nobody in the model has the reference level '{references[name]}' of {name}. "
                    f"{suggest(references[name], map(level_text, levels))}"
                )
            levels.insert(0, levels.pop(texts.index(references[name].casefold())))
        ordered[name] = pd.Categorical(covariates[name], levels)
    return covariates.assign(**ordered)


def recipes_and_levels(matrix: Any, covariates: Any) -> tuple[list[Recipe], dict[str, dict[str, Array]]]:
    """The recipe of each column of a model `matrix`, and who has each level of each factor."""
    named: dict[str, Recipe] = {}
    levels: dict[str, dict[str, Array]] = {}
    specification = matrix.model_spec
    for term in specification.formula:
        for factor in (factor for factor in term.factors if factor.expr in specification.encoder_state):
            alone = SimpleFormula([type(term)([factor])])
            columns = alone.get_model_matrix(covariates, context=CONTEXT, na_action="ignore")
            for name in columns:
                values = columns[name].to_numpy(float)
                if specification.encoder_state[factor.expr][0].value != "categorical":
                    named[name] = (Ingredient(_variable(name), None, values),)
                    continue
                variable, stored = _variable(factor.expr), name[len(factor.expr) + 1 : -1]
                level = re.sub(r"^(-?\d+)\.0$", r"\1", stored)
                named[name] = named[f"{factor.expr}[T.{stored}]"] = (Ingredient(variable, level, values),)
                levels.setdefault(variable, {})[level] = values > 0
    plain = [name for name in covariates if covariates[name].dtype.kind == "f"]
    bases = [Ingredient(name, None, covariates[name].to_numpy()) for name in plain]
    bases += [part for name, (part,) in named.items() if not part.level and not _is_product(name)]
    named |= {name: _as_product(part, bases) for name, (part,) in named.items() if _is_product(name)}
    return [_parse(name, named) for name in matrix.columns], levels


def _variable(expression: str) -> str:
    inner = _SAME_VARIABLE.fullmatch(expression)
    return (inner[1] if inner else expression).replace("`", "")


def _is_product(name: str) -> bool:
    return name.startswith("I(") and "*" in name


def _as_product(whole: Ingredient, bases: list[Ingredient]) -> Recipe:
    """I(age**2) is age times age, so that it decides at which age the slope of `age` is taken."""
    shifted = [Ingredient(base.variable, None, base.values - base.values.mean()) for base in bases]
    powers = [(base,) * power for base in bases + shifted for power in range(2, 10)]
    for recipe in (*powers, *itertools.combinations(bases, 2)):
        if np.allclose(np.prod([part.values for part in recipe], axis=0), whole.values, 1e-9, 0):
            return recipe
    return (whole,)


def _parse(column: str, named: dict[str, Recipe]) -> Recipe:
    """A column's name joins its parts with colons, which a level may hold too."""
    for name in sorted(named, key=len, reverse=True):
        if column == name:
            return named[name]
        if column.startswith(name + ":"):
            return named[name] + _parse(column[len(name) + 1 :], named)
    return ()
