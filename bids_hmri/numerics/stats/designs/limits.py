"""How large a formula may become. Its size is counted beforehand, because a short one can take hours."""

import math
import re
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from bids_hmri.core.errors import UsageError

MOST_CHARACTERS, MOST_TERMS, MOST_COLUMNS = 2000, 2000, 1000


def require_few_terms(text: str) -> None:
    """Refuse a formula whose products and powers give too many terms, before equal ones are merged."""
    if _count_terms(DefaultFormulaParser().get_ast(text)) > MOST_TERMS:
        raise UsageError(
            f"Multiplied out, the formula '{text}' has more terms than the limit of {MOST_TERMS}. Name only "
            "the interactions that you need."
        )


def _count_terms(node: Any) -> float:
    if not isinstance(node, ASTNode):
        return 1
    counts, symbol = [_count_terms(part) for part in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        count = counts[0] ** int(power) if power.isdecimal() and len(power) == 1 else math.inf
    elif symbol == "*":
        count = math.prod(counts) + sum(counts)
    else:
        count = math.prod(counts) if symbol == ":" else sum(counts)
    return min(max(count, *counts, 1), MOST_TERMS + 1)


def require_few_columns(formula: Any, covariates: Any) -> None:
    """Refuse a formula whose factors have so many levels in the data frame that the design gets too wide."""
    widths = {factor.expr: _width(factor.expr, covariates) for term in formula for factor in term.factors}
    by_term = {str(term): math.prod(widths[factor.expr] for factor in term.factors) for term in formula}
    widest = max(by_term, key=by_term.__getitem__)
    if by_term[widest] > MOST_COLUMNS or sum(by_term.values()) > 2 * MOST_COLUMNS:
        raise UsageError(
            f"The formula's design is too wide: the term {widest} alone has {by_term[widest]:,} cells. The "
            f"limits are {MOST_COLUMNS} for a term, and twice that for all. A column of text, or one in C(), "
            "gets a cell for each of its values: leave C() off what is measured on a scale."
        )


def _width(expression: str, covariates: Any) -> int:
    """The most columns that one factor of a term can have."""
    if expression in covariates:
        return 1 if covariates[expression].dtype.kind == "f" else covariates[expression].nunique()
    words = [word.strip("`") for word in re.findall(r"`[^`]*`|\w+", expression)]
    used = covariates[[name for name in covariates if name in words]]
    is_factor = re.search(r"\bC\(", expression) or any(dtype.kind != "f" for dtype in used.dtypes)
    degrees = re.findall(r",\s*(\d)", expression)
    return max(len(used.drop_duplicates()) if is_factor else 1, *map(int, degrees), 1)
