"""A column of levels. Two spellings of one level would be fitted as two groups."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from difflib import SequenceMatcher

from bids_hmri.dataset.columns.cells import Cells, Column
from bids_hmri.dataset.columns.dictionary import spelling_of
from bids_hmri.dataset.columns.numbers import number_in

# By the names of columns: the words that mean the same. The first two sets are those of BIDS.
_SYNONYMS = {
    "sex|gender": {"m": "male", "f": "female", "o": "other"},
    "hand(edness)?": {"l": "left", "r": "right", "a": "ambidextrous"},
    "": {"y": "yes", "true": "yes", "n": "no", "false": "no"},
}
_COUNTER = re.compile(r"[\d.]*\d|(?<![A-Za-z])[IVX]+$|(?<=[a-z_ ])[A-Z]$")  # as in site2, stage IV or centreB
_RARE = 2  # people; a level of so few is more likely a slip than a group


def as_levels(cells: Cells, dates: list[str]) -> Column:
    """Read the `cells` as levels. Those that mean the same are written as most of them are."""
    meanings = _meanings(cells)
    spellings: dict[str, str] = {}
    for text, _ in Counter(sorted(cells.texts.values())).most_common():
        spellings.setdefault(meanings[text], text)
    values = {row: spellings[meanings[text]] for row, text in cells.texts.items()}
    members: dict[str, list[str]] = {}
    for row, level in values.items():
        members.setdefault(level, []).append(row)
    declared = {meanings[code] for code in cells.declared.levels}
    counts = Counter(values.values())
    commonest = counts.most_common(50)
    vouch = f"Mend it, or list it among the column's Levels in {cells.declared.file}."
    is_of_bids = any(re.fullmatch(columns, cells.name.lower()) for columns in _SYNONYMS)
    notes, doubts = [], cells.remarks(dates, "used as levels, though they look like dates.")
    for level, rows in members.items():
        notes += cells.remarks([row for row in rows if cells.texts[row] != level], f"read as '{level}'.")
        if meanings[level] in declared:
            continue
        is_rare = len({row.partition("_")[0] for row in rows}) <= _RARE
        twin, is_slip = _commoner_twin(level, len(rows), is_rare, commonest)
        if twin:
            cells.refuse(rows * is_slip, f"may mean '{twin}', and would be a level of its own. {vouch}")
            doubts += cells.remarks(rows, f"may mean '{twin}', and is used as a level of its own.")
        elif declared:
            doubts += undeclared(cells, rows, is_rare)
        elif (is_rare or is_of_bids) and not dates and number_in(level, cells) is not None:
            cells.refuse(rows, f"is a number among words, and would be a level of its own. {vouch}")
    return Column(values, tuple(notes), tuple(doubts))


def as_codes(cells: Cells, numbers: Mapping[str, float]) -> Column | None:
    """Return the `numbers` as codes of levels, unless the declared ones only mark points on a scale."""
    declared = cells.declared
    codes = {row: f"{number:.15g}" for row, number in numbers.items()}
    used = sorted(set(codes.values()), key=float)
    others = [code for code in used if code not in declared.levels]
    are_anchors = len(others) > 1 and not {used[0], used[-1]} & {*others}
    if not used or (others and (declared.units or are_anchors or 2 * len(others) >= len(used))):
        return None
    doubts = []
    for other in others:
        rows = [row for row, code in codes.items() if code == other]
        doubts += undeclared(cells, rows, len(rows) <= _RARE)
    legend = ", ".join(
        f"{code} is {declared.levels[code]}" if declared.levels.get(code) else code for code in used
    )
    return Column(numbers, doubts=tuple(doubts), legend=f"as {declared.file} declares ({legend})")


def undeclared(cells: Cells, rows: list[str], is_rare: bool) -> list[str]:
    """Stop at a rare level that is not among the declared ones, and return a doubt on a common one."""
    statement = f"is none of the Levels in {cells.declared.file}"
    cells.refuse(rows * is_rare, f"{statement}. Mend it, write n/a, or list it there.")
    return cells.remarks(rows, f"{statement}, and is used as a level of its own.")


def _meanings(cells: Cells) -> dict[str, str]:
    """For each cell's text and each declared code, what those that mean the same share."""
    words = {text: unicodedata.normalize("NFKC", text).casefold() for text in cells.texts.values()}
    words |= {code: code for code in cells.declared.levels}
    for columns, synonyms in _SYNONYMS.items():
        known = {*synonyms, *synonyms.values()}
        if re.fullmatch(columns, cells.name.lower()) or all(words[t] in known for t in cells.texts.values()):
            words = {text: synonyms.get(word, word) for text, word in words.items()}
    return {
        text: words[spelling_of(text)] if spelling_of(text) in cells.declared.levels else word
        for text, word in words.items()
    }


def _commoner_twin(
    level: str, count: int, is_rare: bool, commonest: list[tuple[str, int]]
) -> tuple[str | None, bool]:
    """And whether the level must be a slip, because nobody would name two groups so."""
    own = _letters(level)
    for other, others in commonest:
        if (others, other) <= (count, level) or _COUNTER.findall(level) != _COUNTER.findall(other):
            continue
        plain = _letters(other)
        short, long = sorted((own, plain), key=len)
        likeness, is_minor = SequenceMatcher(None, own, plain).ratio(), 2 * count <= others
        is_jumbled = sorted(own) == sorted(plain) and is_minor and likeness > 0.75
        if own == plain or (len(short) > 4 and (is_jumbled or long == short + "s")):
            return other, True
        # A syllable more, as in nonsmoker or atypical, makes another word.
        is_misspelt = len(own) > 3 and likeness > 0.8
        has_affix = short in long and (len(long) - len(short) > 1 or len(short) < 5 or long == "a" + short)
        if (is_misspelt or long.startswith(short)) and is_minor and (len(commonest) > 2 or not has_affix):
            return other, is_rare and is_misspelt and not has_affix
    return None, False


def _letters(level: str) -> str:
    """A sign at the end, as in `A-`, has a meaning."""
    return re.sub(r"[\s_.]|-(?=.)", "", level.casefold())
