"""A formula becomes a design, with the order of its factors' levels and the contrasts that users write.

It is checked node by node, so that it can run nothing but arithmetic.
"""

import ast
import itertools
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import UsageError, suggest
from bids_hmri.numerics.stats.designs.design import (
    Design,
    Hypothesis,
    Ingredient,
    Recipe,
    camel_label,
    level_text,
)
from bids_hmri.numerics.stats.designs.limits import MOST_CHARACTERS, require_few_columns, require_few_terms

FUNCTIONS = ("I", "C", "center", "scale", "poly", "log", "log10", "exp", "sqrt", "abs")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
_STRUCTURE = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Load, ast.Name)
_FORMULA_ERRORS = (FormulaicError, TypeError, ValueError, LookupError)
_OPERATORS = {"**": "pow", "*": "by", ":": "x", "-": "minus", "/": "over"}
CONTEXT = {"sqrt": np.sqrt, "abs": np.abs}
_SAME_VARIABLE = re.compile(r"(?:C|center|scale)\((\w+|`[^`]*`)\)")
_COEFFICIENT = re.compile(r"([+-]?)(?:(\d+\.?\d*|\.\d+)\*)?")


class FormulaModel:
    def __init__(
        self, text: str, contrasts: Sequence[str] = (), references: Mapping[str, str] | None = None
    ) -> None:
        self.text, self.contrasts, self.references = text, contrasts, references or {}
        self.name = camel_label(re.sub(r"\*\*|[-*:/]", lambda operator: f" {_OPERATORS[operator[0]]} ", text))
        if len(text) > MOST_CHARACTERS or re.search(r"(\*\*|\^)[\s(]*\d{2}", text):
            raise UsageError(
                f"The formula has over {MOST_CHARACTERS} characters, or a power above 9. Simplify it."
            )
        try:
            require_few_terms(text.strip().removeprefix("~"))
            self.formula = Formula(text.strip().removeprefix("~"), _ordering="none")
        except (*_FORMULA_ERRORS, SyntaxError, RecursionError, AttributeError) as error:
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
        """Return those of the `available` covariates that it needs."""
        for name in self._names:
            if name == "Intercept":
                remedy = "Remove it from the formula, or rename that column."
                raise UsageError(f"The intercept is always in the design. {remedy}")
            if name not in available:
                raise UsageError(
                    f"The formula names '{name}', which is no column of participants.tsv, sessions.tsv or "
                    f"phenotype/, and no metric. {suggest(name, available)}"
                )
        return list(dict.fromkeys(self._names))

    def functions_of(self, name: str) -> set[str]:
        """Name the functions in which a covariate stands. The empty name stands for its plain use."""
        factors = [f for term in self.formula for f in term.factors if name in _names_in(f)]
        called = (
            re.findall(r"(\w+)\(", f.expr) or ["I"] if f.eval_method.value == "python" else [""]
            for f in factors
        )
        return set(itertools.chain(*called))

    def design(self, covariates: Any) -> Design:
        """Build the design from a data frame of `covariates` without missing values."""
        require_few_columns(self.formula, covariates)
        covariates = with_ordered_levels(covariates, self.references, self.formula)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                matrix = self.formula.get_model_matrix(covariates, context=CONTEXT, na_action="ignore")
                values = matrix.to_numpy(float)
                recipes, levels = recipes_and_levels(matrix, covariates)
        except (*_FORMULA_ERRORS, ArithmeticError) as error:
            raise UsageError(
                f"The formula '{self.text}' cannot be evaluated: {str(error).splitlines()[0]} Arithmetic "
                "needs numeric columns."
            ) from None
        design = Design(values, list(matrix.columns), [], recipes, levels)
        hypotheses = read_contrasts(self.contrasts, design, matrix.model_spec, covariates)
        return replace(design, hypotheses=hypotheses)


def _names_in(factor: Any) -> list[str]:
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted = re.findall(r"`([^`]*)`", factor.expr)
    remedy = f"Use columns, numbers, + - * / ** and {', '.join(FUNCTIONS)}."
    refusal = UsageError(f"'{factor.expr}' is not allowed in a formula. {remedy}")
    try:
        nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "_quoted", factor.expr), mode="eval")))
    except (SyntaxError, ValueError, RecursionError):
        raise refusal from None
    if not all(map(_is_allowed, nodes)):
        raise refusal
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    return quoted + [name for name in names if name != "_quoted"]


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        if not isinstance(node.func, ast.Name) or node.func.id not in FUNCTIONS or node.keywords:
            return False
        small = all(isinstance(n, ast.Constant) and n.value in range(1, 10) for n in node.args[1:])
        return small and (len(node.args) == 1 or node.func.id == "poly")
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
        of_a_column = any(isinstance(n, ast.Name) for n in ast.walk(node.left))
        return isinstance(exponent, ast.Constant) and of_a_column
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    return isinstance(node, (*_ARITHMETIC, *_STRUCTURE))


def with_ordered_levels(covariates: Any, references: Mapping[str, str], formula: Any) -> Any:
    """Levels go by the alphabet, whatever their case, after the one that `references` names."""
    factors = {factor.expr.replace("`", "") for term in formula for factor in term.factors}
    for name in references:
        if name not in covariates:
            hint = suggest(name, list(covariates))
            raise UsageError(f"--reference-level names '{name}', which is not in the formula. {hint}")
        if covariates[name].dtype.kind == "f" and f"C({name})" not in factors:
            raise UsageError(f"'{name}' holds numbers. To give it a reference level, write C({name}).")
    ordered = {}
    for name in covariates:
        if covariates[name].dtype.kind == "f" and name not in references:
            continue
        levels = sorted(set(covariates[name]), key=lambda v: (v.casefold(), v) if isinstance(v, str) else v)
        if isinstance(covariates[name].dtype, pd.CategoricalDtype):  # codes keep the order of their numbers
            levels = list(covariates[name].cat.categories)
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
        for factor in term.factors:
            if factor.expr not in specification.encoder_state:
                continue
            alone = SimpleFormula([type(term)([factor])])
            columns = alone.get_model_matrix(covariates, context=CONTEXT, na_action="ignore")
            for name in columns:
                values = columns[name].to_numpy(float)
                if specification.encoder_state[factor.expr][0].value != "categorical":
                    first, *others = dict.fromkeys(_names_in(factor) or [""])
                    named[name] = (Ingredient(_variable(name), None, values, "" if others else first),)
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
    shifted = [replace(base, values=base.values - base.values.mean()) for base in bases]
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


def read_contrasts(
    texts: Sequence[str], design: Design, specification: Any, covariates: Any
) -> list[Hypothesis]:
    """Without `texts`, each term is tested. `specification` is the formula's, with its terms and coding."""
    terms = {
        "Intercept" if str(term) == "1" else str(term): _term_rows(design, columns)
        for term, columns in specification.term_indices.items()
    }
    columns = dict(zip(design.columns, np.eye(len(design.columns))[:, None], strict=True))
    symbols = _reference_columns(design) | _level_symbols(specification, covariates, design) | columns | terms
    for name, rows in terms.items():
        if name.startswith("C("):
            symbols.setdefault(name[2:-1], rows)
    asked = texts or [term for term in terms if term != "Intercept"] or ["Intercept"]
    return [_hypothesis(text, symbols) for text in asked]


def _term_rows(design: Design, columns: Sequence[int]) -> Array:
    """A term with a column for every cell is tested for differences, and not for means of zero."""
    rows = np.eye(len(design.columns))[columns]
    if len(rows) > 1 and all(part.level is not None for n in columns for part in design.recipes[n]):
        cells = design.matrix[:, columns]
        if (cells.sum(1) == 1).all():
            filled = rows[cells.any(0)]
            return filled[1:] - filled[0] if len(filled) > 1 else rows
    return rows


def _reference_columns(design: Design) -> dict[str, Array]:
    """Of two levels, the reference has no column. A command that names one gets the reverse difference."""
    symbols = {}
    for name, recipe, row in zip(design.columns, design.recipes, np.eye(len(design.columns)), strict=True):
        levels = design.levels.get(recipe[0].variable, {}) if len(recipe) == 1 else {}
        if len(levels) == 2 and "[T." in name:
            symbols[f"{name.partition('[T.')[0]}[T.{next(iter(levels))}]"] = -row[None]
    return symbols


def _level_symbols(specification: Any, covariates: Any, design: Design) -> dict[str, Array]:
    """Each level as the design's mean row if everyone had it, so differences hold under interactions."""
    symbols: dict[str, Array] = {}
    bare: dict[str, list[Array]] = {}
    factors = [name for name in covariates.columns if name in design.levels]
    for name in factors:
        for level in covariates[name].unique():
            row = specification.get_model_matrix(covariates.assign(**{name: level}), context=CONTEXT)
            symbols[f"{name}[{level_text(level)}]"] = mean = row.to_numpy(float).mean(0, keepdims=True)
            if isinstance(level, str):
                bare.setdefault(level, []).append(mean)
    return {level: rows[0] for level, rows in bare.items() if len(rows) == 1} | symbols


def _symbol_at_start(text: str, symbols: Iterable[str]) -> str | None:
    """Case counts only where it tells two symbols apart."""
    whole = [symbol for symbol in symbols if text[len(symbol) : len(symbol) + 1] in ("", "+", "-", ",")]
    exact = [symbol for symbol in whole if text.startswith(symbol)]
    if exact:
        return exact[0]
    alike = [symbol for symbol in whole if text.lower().startswith(symbol.lower())]
    return alike[0] if len(alike) == 1 else None


def _bare(text: str) -> str:
    return text.replace(" ", "").replace("`", "")


def _hypothesis(text: str, symbols: dict[str, Array]) -> Hypothesis:
    """[NAME=]ROW[,ROW...], where a row is a term or a weighted sum of columns and levels."""
    named = re.fullmatch(r"\s*(\w+)\s*=(.+)", text)
    body = named[2] if named else text
    known = {_bare(name): symbols[name] for name in sorted(symbols, key=len, reverse=True)}
    if any(not np.array_equal(known[_bare(name)], rows) for name, rows in symbols.items()):
        raise UsageError(
            "Two columns or levels differ only in their spaces, so no contrast can name them. Rename one."
        )
    rest, rows = _bare(body), []
    parts: list[Array] = []
    while True:
        match = _COEFFICIENT.match(rest)
        assert match is not None
        rest = rest[match.end() :]
        symbol = _symbol_at_start(rest, known)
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
