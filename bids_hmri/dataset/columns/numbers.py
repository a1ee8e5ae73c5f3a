"""A column of numbers. One wrong number that lies far from the others decides a slope alone."""

import re
from collections.abc import Mapping

from bids_hmri.core.text import parse_number
from bids_hmri.dataset.columns.cells import Cells, Column

DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_ANY_AGE = re.compile(r"(?<![A-Za-z])(age|AGE)|Age")
_OTHER_AGE = re.compile(  # than a person's own in years
    r"(?i)gap|diff|delta|change|sq|age.?[2-9]|cent|[_ .][cz]$|onset|diag|gest|month|week|day"
    r"|[_ .](mo?s?|wk?s?|d)$|group|bin"
)
_OF_BODY = re.compile(
    r"(?i)bmi|height|weight|(?<![a-z])(e?tiv|icv)(?![a-z])|cranial"
)  # none of these can be 0
_DICOM_AGE, _CAPPED_AGE = re.compile(r"(\d{1,3}(?=Y)|\d{3})([DWMY])"), re.compile(r"(89|90)\+")
_YEARS = {"D": 1 / 365.25, "W": 7 / 365.25, "M": 1 / 12, "Y": 1.0}
_CODE = re.compile(r"-?(9{2,}|8{3,}|7{3,})|-9")
_OLDEST = 125  # years
_INFANCY = 3  # years; an age of 0 is real only beside others below this
_FAR = (
    20  # times the others' range; a wrong unit or a lost decimal point goes further, and real values do not
)
_FEWEST_FOR_RANGE = 3  # distinct values
_NARROW = 5  # the highest over the lowest of positive values, beside which a tenfold one is in another unit
_WRITE_MISSING = "Write n/a where a value is missing."

Numbers = Mapping[str, float]  # by row


def number_in(text: str, cells: Cells) -> float | None:
    """Read one of the `cells` as a number in its column's unit, or return None."""
    is_age = _ANY_AGE.search(cells.name)
    dicom, capped = _DICOM_AGE.fullmatch(text), _CAPPED_AGE.fullmatch(text)
    if dicom and (is_age or (dicom[2] == "Y" and len(text) == 4)):
        return int(dicom[1]) * _YEARS[dicom[2]] / (cells.declared.years or 1)
    if is_age and capped:
        return float(capped[1]) / (cells.declared.years or 1)
    return parse_number(text.replace(",", ".") if DECIMAL_COMMA.fullmatch(text) else text)


def as_numbers(cells: Cells, numbers: Numbers, is_tamed: bool) -> Column:
    """Check the `numbers` of all `cells`. If the column `is_tamed`, a far one may be meant."""
    declared = cells.declared
    low, high = (-float("inf") if declared.minimum is None else declared.minimum), declared.maximum
    beyond = [row for row, n in numbers.items() if n < low or (high is not None and n > high)]
    cells.refuse(beyond, f"lies beyond the Minimum or Maximum in {declared.file}. {_WRITE_MISSING}")
    vouch = f"If it is real, give the column a Minimum and a Maximum in {declared.file}."

    def refuse(rows: list[str], statement: str) -> None:
        cells.refuse([row for row in rows if not declared.vouches_for(numbers[row])], f"{statement} {vouch}")

    refuse(_missing_codes(numbers), f"cannot be a real value beside the others. {_WRITE_MISSING}")
    if _ANY_AGE.search(cells.name) and not _OTHER_AGE.search(cells.name) and numbers:
        years = {row: number * (declared.years or 1) for row, number in numbers.items()}
        refuse(_no_ages(years), f"cannot be a real age beside the others. {_WRITE_MISSING}")
        if declared.years or not declared.units:
            cells.refuse(
                [row for row, age in years.items() if age > _OLDEST]
                or ([] if declared.units else _in_months(years)),
                f"cannot be an age in {declared.units or 'years'} like the others, and may be in another "
                f"unit. Give all ages in one unit, and state it as the column's Units in {declared.file}.",
            )
    if not is_tamed:
        refuse(
            _far_off(numbers, bool(_OF_BODY.search(cells.name))),
            "lies so far from the others that it would decide the fit. Check its unit.",
        )
    return Column(numbers, tuple(_age_notes(cells)), units=declared.units)


def _age_notes(cells: Cells) -> list[str]:
    dicom, capped = cells.those(_DICOM_AGE.fullmatch), cells.those(_CAPPED_AGE.fullmatch)
    unit = cells.declared.units if cells.declared.years else "years"
    notes = cells.remarks(dicom, f"read as ages in DICOM's form, in {unit}.")
    notes += cells.remarks(capped, "read as the age before the plus sign, though the true age may be higher.")
    return notes


def _missing_codes(numbers: Numbers) -> list[str]:
    """A code such as -999 gives itself away by lying far from all other values."""
    codes = {row: number for row, number in numbers.items() if _CODE.fullmatch(f"{number:.15g}")}
    rest = [number for row, number in numbers.items() if row not in codes]
    if set(rest) in ({0, 1, 9}, {1, 2, 9}) and 4 * rest.count(9) < len(rest):  # an answer that was not given
        return [*codes, *(row for row, number in numbers.items() if number == 9)]
    if not rest:
        return []
    low, high = min(rest), max(rest)
    if low == high:  # a single value has no range
        low, high = low - abs(low), high + abs(high)
    return [row for row, n in codes.items() if not 2 * low - high <= n <= 2 * high - low or n < 0 <= low]


def _no_ages(years: Numbers) -> list[str]:
    """Anonymisers write 0. A centred age has many values below that, and a mean near it."""
    impossible = [row for row, age in years.items() if age <= 0]
    youngest = min((age for age in years.values() if age > 0), default=0)
    is_centred = len({years[row] for row in impossible}) > 2 or abs(sum(years.values())) < 0.1 * sum(
        map(abs, years.values())
    )
    return [] if is_centred else [row for row in impossible if years[row] < 0 or youngest >= _INFANCY]


def _in_months(years: Numbers) -> list[str]:
    """A few ages that lie far above those of children, and among them once they are divided by 12."""
    ages = sorted(years.values())
    for count in range(1, (len(ages) + 1) // 2):
        low, high, apart = ages[0], ages[-count - 1], (ages[-count], ages[-1])
        if (
            0 < low <= high < _OLDEST / 8
            and apart[0] > 2 * high
            and 0.8 * low <= apart[0] / 12
            and apart[-1] / 12 <= 1.25 * high
        ):
            return [row for row, age in years.items() if age > high]
    return []


def _far_off(numbers: Numbers, is_positive: bool) -> list[str]:
    """At most a tenth of the cells, on either side. A 0 can be real, unless the measure `is_positive`."""
    ordered = sorted(numbers.values())
    few = max(len(ordered) // 10, 1)
    inner = ordered[few:-few]
    if len(set(inner)) < _FEWEST_FOR_RANGE:
        return []
    low, high = inner[0] - _FAR * (inner[-1] - inner[0]), inner[-1] + _FAR * (inner[-1] - inner[0])
    if inner[0] > 0 and inner[-1] <= _NARROW * inner[0]:
        high = min(high, 10 * inner[-1])
        tiny = [row for row, n in numbers.items() if 0 < n < inner[0] / _FAR or (is_positive and n <= 0)]
        if tiny:
            return tiny
    return [row for row, number in numbers.items() if not low <= number <= high]
