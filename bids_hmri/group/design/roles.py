"""What a covariate is in a model: a factor, a number that may be far from the others, or the head's size."""

import re
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from bids_hmri.dataset.columns.cells import Column
from bids_hmri.group.design.covariates import HEAD_SIZE, Covariates
from bids_hmri.numerics.stats.designs.design import Model, level_text
from bids_hmri.numerics.stats.designs.formula import FormulaModel

_TAMING = {"log", "log10", "sqrt", "C", "Factor"}  # under these, a far value has no more say than another
_OF_SKULL = re.compile(r"(?i)cranial.?(vol|size)|(?<![a-z])(e?tiv|icv)(?![a-z])")
_OF_BRAIN = re.compile(r"(?i)(?<![a-z])tbv(?![a-z])|(brain|head|gm|wm).?(vol|size)")


def is_tamed(model: Model, name: str) -> bool:
    """Tell whether a `model` takes a covariate's logarithm, its root or its levels."""
    return bool(model.functions_of(name) & _TAMING)


def has_head_size(names: Iterable[str]) -> bool:
    """Tell whether one of these covariates stands for the size of the head or the brain."""
    return any(_OF_SKULL.search(name) or _OF_BRAIN.search(name) for name in names)


def head_size_for(covariates: Covariates, variables: Sequence[str]) -> list[str]:
    """List the covariate that volume needs beside the `variables`, if most people have one."""
    candidates = (
        []
        if has_head_size(variables)
        else sorted(filter(_OF_SKULL.search, covariates.names), key=HEAD_SIZE.__ne__)
    )
    for name in candidates:
        values = covariates.column(name).values
        if 2 * sum(isinstance(value, float) for value in values.values()) > len(covariates.measures):
            return [name]
    return []


def with_factors(
    frame: pd.DataFrame, read: Mapping[str, Column], model: Model
) -> tuple[pd.DataFrame, list[str]]:
    """Turn declared codes into levels, unless the `model` computes with them. Also return notes on that."""
    factors, notes = {}, []
    for name in (name for name in frame if read[name].legend):
        codes = sorted(set(frame[name]))
        # A model file names a column of two codes as it is, and gets the same test from it.
        if model.functions_of(name) - {"C"} == {""} and (len(codes) > 2 or isinstance(model, FormulaModel)):
            factors[name] = pd.Categorical(frame[name].map(level_text), list(map(level_text, codes)))
            notes.append(f"The numbers of {name} are levels, {read[name].legend}.")
    return frame.assign(**factors), notes
