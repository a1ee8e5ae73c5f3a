"""Designs from formulas. A formula is checked node by node, so that it can run nothing but arithmetic."""

import ast
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from bids_hmri.arrays import Array
from bids_hmri.errors import UsageError, suggest
from bids_hmri.stats.design import Design, Hypothesis, camel_label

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
_COEFFICIENT = re.compile(r"([+-]?)(?:(\d+\.?\d*|\.\d+)\*)?")


class FormulaModel:
    def __init__(self, text: str, contrasts: Sequence[str] = ()) -> None:
        self.text, self.contrasts = text, contrasts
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
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                matrix = self.formula.get_model_matrix(
                    covariates, context={"sqrt": np.sqrt, "abs": np.abs}, na_action="ignore"
                )
                values = matrix.to_numpy(float)
        except (FormulaicError, TypeError, ValueError, ArithmeticError, LookupError) as error:
            raise UsageError(
                f"The formula '{self.text}' cannot be evaluated: {str(error).splitlines()[0]} Arithmetic "
                "needs numeric columns."
            ) from None
        columns, identity = list(matrix.columns), np.eye(values.shape[1])
        terms = {
            "Intercept" if str(term) == "1" else str(term): identity[indices]
            for term, indices in matrix.model_spec.term_indices.items()
        }
        symbols = (
            _level_symbols(matrix.model_spec, covariates)
            | dict(zip(columns, identity[:, None], strict=True))
            | terms
        )
        symbols |= {
            name[2:-1]: rows
            for name, rows in terms.items()
            if name.startswith("C(") and name[2:-1] not in symbols
        }
        asked = self.contrasts or [term for term in terms if term != "Intercept"] or ["Intercept"]
        return Design(values, columns, [_hypothesis(text, symbols) for text in asked])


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


def _level_symbols(specification: Any, covariates: Any) -> dict[str, Array]:
    """Each level as the design's mean row if everyone had it, so differences hold under interactions."""
    symbols: dict[str, Array] = {}
    bare: dict[str, list[Array]] = {}
    for name in covariates.columns:
        numeric = covariates[name].dtype.kind == "f"
        if numeric and f"C({name})" not in specification.encoder_state:
            continue
        for level in covariates[name].unique():
            row = specification.get_model_matrix(
                covariates.assign(**{name: level}), context={"sqrt": np.sqrt, "abs": np.abs}
            )
            text = f"{level:.15g}" if numeric else level
            symbols[f"{name}[{text}]"] = row.to_numpy(float).mean(0, keepdims=True)
            bare.setdefault(text, []).extend([] if numeric else [symbols[f"{name}[{text}]"]])
    return {level: rows[0] for level, rows in bare.items() if len(rows) == 1} | symbols


def _hypothesis(text: str, symbols: dict[str, Array]) -> Hypothesis:
    """[NAME=]ROW[,ROW...], where a row is a term or a weighted sum of columns and levels."""
    named = re.fullmatch(r"\s*(\w+)\s*=(.+)", text)
    body = named[2] if named else text
    known = {
        name.replace(" ", ""): rows for name, rows in sorted(symbols.items(), key=lambda item: -len(item[0]))
    }
    if any(not np.array_equal(known[name.replace(" ", "")], rows) for name, rows in symbols.items()):
        raise UsageError(
            "Two columns or levels differ only in their spaces, so no contrast can name them. Rename one."
        )
    rest, rows = body.replace(" ", "").replace("`", ""), []
    parts: list[Array] = []
    while True:
        match = _COEFFICIENT.match(rest)
        assert match is not None
        rest = rest[match.end() :]
        symbol = next(
            (s for s in known if rest.startswith(s) and rest[len(s) : len(s) + 1] in ("", "+", "-", ",")),
            None,
        )
        if symbol is None:
            raise UsageError(
                f"The contrast '{text}' names '{rest}', which is no term, column or level of the design. "
                f"{suggest(rest, symbols)}"
            )
        parts.append(float(match[1] + (match[2] or "1")) * known[symbol])
        rest = rest[len(symbol) :]
        if rest[:1] in ("", ","):
            if len(parts) > 1 and any(len(part) != 1 for part in parts):
                raise UsageError(
                    f"The contrast '{text}' adds a term of several columns. Name its levels, or join terms "
                    "with a comma."
                )
            total = np.sum(parts, axis=0)
            rows.append(np.where(np.abs(total) > 1e-12 * np.abs(parts).max(0), total, 0))
            if not rest:
                break
            parts, rest = [], rest[1:]
    weights = np.vstack(rows)
    label = named[1] if named else re.sub(r"^\s*-", "minus ", body).replace("-", " vs ").replace(":", " x ")
    return Hypothesis(camel_label(label), weights, "t" if len(weights) == 1 else "F")
