"""Designs from formulas. A formula is checked node by node, so that it can run nothing but arithmetic."""

import ast
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from bids_hmri.errors import UsageError, suggest
from bids_hmri.stats.designs.contrasts import read_contrasts
from bids_hmri.stats.designs.design import Design, camel_label
from bids_hmri.stats.designs.levels import CONTEXT, recipes_and_levels, with_ordered_levels

FUNCTIONS = ("I", "C", "center", "scale", "poly", "log", "log10", "exp", "sqrt", "abs")
_ARITHMETIC = (
    ast.Expression,
    ast.BinOp,
    ast.UnaryOp,
    ast.Add,
    ast.Sub,
    ast.Mult,
    ast.Div,
    ast.Pow,
    ast.USub,
    ast.UAdd,
    ast.Load,
)
_OPERATORS = {"**": "pow", "*": "by", ":": "x", "-": "minus", "/": "over"}


class FormulaModel:
    def __init__(
        self, text: str, contrasts: Sequence[str] = (), references: Mapping[str, str] | None = None
    ) -> None:
        self.text, self.contrasts, self.references = text, contrasts, references or {}
        self.name = camel_label(re.sub(r"\*\*|[-*:/]", lambda operator: f" {_OPERATORS[operator[0]]} ", text))
        if len(text) > 2000 or re.search(r"(\*\*|\^)[\s(]*\d{2}", text):
            raise UsageError("The formula is too long, or has a power above 9. Simplify it.")
        try:
            self.formula = Formula(text.strip().removeprefix("~"), _ordering="none")
        except (
            FormulaicError,
            SyntaxError,
            ValueError,
            RecursionError,
            LookupError,
            AttributeError,
            TypeError,
        ) as error:
            raise UsageError(f"The formula '{text}' cannot be read: {str(error).splitlines()[0]}") from None
        if not isinstance(self.formula, SimpleFormula) or not len(self.formula):
            raise UsageError(f"The formula '{text}' must be one right-hand side, such as 'age + sex'.")
        outside = re.sub(r"`[^`]*`|\b\w+\((?:[^()]|\([^()]*\))*\)|\{[^}]*\}", "x", text)
        if re.search(r"\w\s*(\*\*|\^)|-(?!\s*1\b)", outside):
            raise UsageError(
                f"In the formula '{text}', a bare power or minus is not arithmetic. Write I(age**2) or I(a "
                "- b), and put odd names in backticks."
            )
        self._names = [name for term in self.formula for factor in term.factors for name in _names_in(factor)]

    def variables(self, available: Sequence[str]) -> list[str]:
        for name in self._names:
            if name == "Intercept":
                raise UsageError(
                    "The intercept is always in the design. Remove it from the formula, or rename that "
                    "column."
                )
            if name not in available:
                raise UsageError(
                    f"The formula names '{name}', which is no column of participants.tsv or sessions.tsv, "
                    f"and no metric. {suggest(name, available)}"
                )
        return list(dict.fromkeys(self._names))

    def design(self, covariates: Any) -> Design:
        covariates = with_ordered_levels(covariates, self.references, self.formula)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                matrix = self.formula.get_model_matrix(covariates, context=CONTEXT, na_action="ignore")
                values = matrix.to_numpy(float)
                recipes, levels = recipes_and_levels(matrix, covariates)
        except (FormulaicError, TypeError, ValueError, ArithmeticError, LookupError) as error:
            raise UsageError(
                f"The formula '{self.text}' cannot be evaluated: {str(error).splitlines()[0]} Arithmetic "
                "needs numeric columns."
            ) from None
        design = Design(values, list(matrix.columns), [], recipes, levels)
        return replace(
            design, hypotheses=read_contrasts(self.contrasts, design, matrix.model_spec, covariates)
        )


def _names_in(factor: Any) -> list[str]:
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted = re.findall(r"`([^`]*)`", factor.expr)
    refusal = UsageError(
        f"'{factor.expr}' is not allowed in a formula. Use columns, numbers, + - * / ** and "
        f"{', '.join(FUNCTIONS)}."
    )
    try:
        nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "_quoted", factor.expr), mode="eval")))
    except (SyntaxError, ValueError, RecursionError):
        raise refusal from None
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    for node in nodes:
        if isinstance(node, ast.Call):
            allowed = isinstance(node.func, ast.Name) and node.func.id in FUNCTIONS and not node.keywords
            allowed &= all(
                isinstance(extra, ast.Constant) and extra.value in range(1, 10) for extra in node.args[1:]
            )
            allowed &= len(node.args) == 1 or getattr(node.func, "id", "") == "poly"
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
            allowed = isinstance(exponent, ast.Constant) and any(
                isinstance(n, ast.Name) for n in ast.walk(node.left)
            )
        elif isinstance(node, ast.Constant):
            allowed = type(node.value) in (int, float)
        else:
            allowed = isinstance(node, (*_ARITHMETIC, ast.Name))
        if not allowed:
            raise refusal
    return quoted + [
        node.id
        for node in nodes
        if isinstance(node, ast.Name) and node not in called and node.id != "_quoted"
    ]
