"""The contrasts of a formula, as users write them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.errors import UsageError, suggest
from bids_hmri.stats.designs.design import Design, Hypothesis, camel_label, level_text
from bids_hmri.stats.designs.levels import CONTEXT

_COEFFICIENT = re.compile(r"([+-]?)(?:(\d+\.?\d*|\.\d+)\*)?")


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
    symbols |= {
        name[2:-1]: rows
        for name, rows in terms.items()
        if name.startswith("C(") and name[2:-1] not in symbols
    }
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
        if (
            len(recipe) == 1
            and len(levels := design.levels.get(recipe[0].variable, {})) == 2
            and "[T." in name
        ):
            symbols[f"{name.partition('[T.')[0]}[T.{next(iter(levels))}]"] = -row[None]
    return symbols


def _level_symbols(specification: Any, covariates: Any, design: Design) -> dict[str, Array]:
    """Each level as the design's mean row if everyone had it, so differences hold under interactions."""
    symbols: dict[str, Array] = {}
    bare: dict[str, list[Array]] = {}
    for name in (name for name in covariates.columns if name in design.levels):
        for level in covariates[name].unique():
            row = specification.get_model_matrix(covariates.assign(**{name: level}), context=CONTEXT)
            symbols[f"{name}[{level_text(level)}]"] = mean = row.to_numpy(float).mean(0, keepdims=True)
            if isinstance(level, str):
                bare.setdefault(level, []).append(mean)
    return {level: rows[0] for level, rows in bare.items() if len(rows) == 1} | symbols


def _symbol_at_start(text: str, symbols: Iterable[str]) -> str | None:
    """Case counts only where it tells two symbols apart."""
    whole = [symbol for symbol in symbols if text[len(symbol) : len(symbol) + 1] in ("", "+", "-", ",")]
    if exact := [symbol for symbol in whole if text.startswith(symbol)]:
        return exact[0]
    alike = [symbol for symbol in whole if text.lower().startswith(symbol.lower())]
    return alike[0] if len(alike) == 1 else None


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
