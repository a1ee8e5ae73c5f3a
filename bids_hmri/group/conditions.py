"""The kinds of acquisition and processing in a cohort: what the scans differ in, apart from the people."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_hmri.core.catalogue import kind_of
from bids_hmri.core.findings import listed
from bids_hmri.dataset.sidecars.acquisition import SCANNER, shifts_maps
from bids_hmri.derivatives.members import Member

UNSTATED = "not stated"
_MOST_KINDS = 4  # of a number, or of a field that is not known to matter
_FEWEST_IN_KIND = 4  # people, on average; a number with more values than that allows enters as a slope
_SAME_NUMBER = 0.03  # relative; a scanner adjusts the shortest TE and TR to the slab's angle
_RECORDED = ("MagneticFieldStrength", "Protocol", "Steps", "Settings")
# These change no map of healthy tissue. A mask of lesions is supplied for the patients alone.
_HARMLESS = re.compile(
    r"Steps\.Lesions|Settings\.(output\.|space\.outputs|anatomy\.longitudinal|maps\.(standard_)?errors)"
)
_OF_OPTIONAL_MAPS = re.compile(
    r"Steps\.(Susceptibility|PhaseSign|SyntheticT1w|MyelinCalibration)|Settings\.(susceptibility|g_ratio|synthetic)\."
)


@dataclass(frozen=True)
class Condition:
    """One way in which the scans fall into kinds."""

    fields: tuple[str, ...]  # all that divide them so; the first names the kinds
    kinds: Mapping[str, str]  # by prefix, of the scans that state it
    shifts_maps: bool  # if not, it is only not known to be harmless
    scale: Mapping[str, float] | None = None  # by prefix, if it is a number with too many values for kinds

    @property
    def name(self) -> str:
        return self.fields[0].removeprefix("Protocol.").removeprefix("Steps.").removeprefix("Settings.")

    @property
    def sets_one_apart(self) -> bool:
        """Whether it counts even in one person. An echo that was left out does not."""
        return self.shifts_maps and not all("EchoTime" in field for field in self.fields)

    @property
    def levels(self) -> list[str]:
        """The commonest comes first."""
        return [kind for kind, _ in Counter(sorted(self.kinds.values())).most_common()]

    def __str__(self) -> str:
        if self.scale:
            return f"{self.fields[0]} runs from {min(self.scale.values()):g} to {max(self.scale.values()):g}."
        usual, *others = self.levels
        parts = [
            f"{kind} for {listed([p for p in self.kinds if self.kinds[p] == kind], 5)}" for kind in others
        ]
        also = f" They also differ in {listed(self.fields[1:], 4)}." if self.fields[1:] else ""
        return f"{self.fields[0]} is {listed(parts, 4)}, but {usual} for the rest.{also}"


def find_conditions(members: Sequence[Member], maps: Sequence[str] = ()) -> list[Condition]:
    """Find what the `members` differ in, of all that could bear on the main maps or on these `maps`."""
    stated: dict[str, dict[str, Any]] = {field: {} for field in SCANNER}  # these make the best names
    has_optional = any(kind_of(suffix).on_request for suffix in maps)
    for member in members:
        for field, value in _facts(member):
            if not _HARMLESS.match(field) and (has_optional or not _OF_OPTIONAL_MAPS.match(field)):
                stated.setdefault(field, {})[member.prefix] = value
    if maps and not any(kind_of(suffix).uses_mtw for suffix in maps):
        stated.pop("Steps.MTsatModel", None)  # or whoever lacks an MTw would add nothing to a test of R1
    people = {member.prefix: member.person for member in members}
    known: list[Condition] = []
    unstated: list[Condition] = []
    others: list[Condition] = []
    for field, values in stated.items():
        is_known = shifts_maps(field) or field.partition(".")[0] in (*_RECORDED, "Version", "Midpoint")
        condition = _condition(field, values, is_known, people)
        if condition:
            (known if is_known else others).append(condition)
            # A silent sidecar may hide a difference, or may only come from another converter.
            silent = {prefix: "stated" if prefix in values else UNSTATED for prefix in people}
            (unstated if is_known else others).append(Condition((field,), silent, False))
    merged: dict[tuple, Condition] = {}
    for condition in (c for c in (*known, *unstated, *others) if len(set(c.kinds.values())) > 1):
        numbers: dict[str, int] = {}
        division = tuple((p, numbers.setdefault(kind, len(numbers))) for p, kind in condition.kinds.items())
        first = merged.setdefault(division, condition)
        merged[division] = replace(first, fields=tuple(dict.fromkeys(first.fields + condition.fields)))
    return list(merged.values())


def scanners_of(members: Sequence[Member]) -> dict[str, str]:
    """Name each scan's scanner, by prefix, with those of its fields that tell it from the others.

    The name is empty if its sidecars lack one of those.
    """
    facts = {member.prefix: dict(_facts(member)) for member in members}
    names: dict[str, tuple[str, ...]] = dict.fromkeys(facts, ())
    for field in SCANNER:
        kinds = _kinds_of({prefix: own[field] for prefix, own in facts.items() if field in own})
        finer = {prefix: (*name, kinds.get(prefix, UNSTATED)) for prefix, name in names.items()}
        if len(set(kinds.values())) > 1 and len(set(finer.values())) > len(set(names.values())):
            names = finer
    return {prefix: "" if UNSTATED in name else " ".join(name) for prefix, name in names.items()}


def _facts(member: Member) -> Iterator[tuple[str, Any]]:
    metrics = member.metrics
    stored = metrics.stored()
    for key in _RECORDED:
        yield from _flatten(stored.get(key), key)
    yield from _flatten(metrics.acquisition or {}, "")
    yield "Version", metrics.version or "that of another program"
    yield "Midpoint", "used" if metrics.midpoint else "not used"


def _flatten(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(item, f"{name}.{key}" if name else key)
    elif value is not None or "." in name:
        yield name, round(2 * value) / 2 if name == "MagneticFieldStrength" and _is_number(value) else value


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e100


def _kinds_of(values: Mapping[str, Any]) -> dict[str, str]:
    """Numbers that lie close together, and text in another case or spacing, are of one kind."""
    parts = {
        prefix: tuple(value) if isinstance(value, list | tuple) else (value,)
        for prefix, value in values.items()
    }
    words = {
        prefix: "/".join(f"{p:g}" if _is_number(p) else str(p) for p in own) for prefix, own in parts.items()
    }
    keys = {prefix: re.sub(r"[\s_]", "", word).casefold() for prefix, word in words.items()}
    numbers = {keys[prefix]: own for prefix, own in parts.items() if all(map(_is_number, own))}
    joined: dict[str, str] = {}
    lowest = ""
    for key in sorted(numbers, key=lambda key: (len(numbers[key]), numbers[key])):
        own, first = numbers[key], numbers.get(lowest, ())
        is_near = len(own) == len(first) and np.allclose(own, first, _SAME_NUMBER, 0)
        joined[key] = lowest = lowest if is_near else key
    names: dict[str, str] = {}
    return {prefix: names.setdefault(joined.get(key, key), words[prefix]) for prefix, key in keys.items()}


def _condition(
    field: str, values: Mapping[str, Any], is_known: bool, people: Mapping[str, str]
) -> Condition | None:
    """A measure of each person, or a serial number that an anonymiser made up, marks no kinds."""
    kinds = _kinds_of(values)
    sizes = Counter(kind for kind, _ in {(kind, people[prefix]) for prefix, kind in kinds.items()})
    if len(sizes) > _MOST_KINDS and not is_known:
        return None
    is_sparse = len(sizes) > max(_MOST_KINDS, sizes.total() / _FEWEST_IN_KIND)
    if is_sparse and all(map(_is_number, values.values())) and field not in SCANNER:
        return Condition((field,), kinds, True, values)
    alone = {kind for kind, size in sizes.items() if size == 1}
    if len(alone) > 2:  # a column for each would take them all out of the test
        kinds = {prefix: "various" if kind in alone else kind for prefix, kind in kinds.items()}
    return Condition((field,), kinds, is_known)
