"""Comparing the people with each other, to find maps in another unit and one head under two labels."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import compress
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from bids_hmri.core.arrays import Array, transform_points
from bids_hmri.core.findings import STOPS, Messages, check, listed
from bids_hmri.core.parallel import map_in_threads
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.transforms import read_warp
from bids_hmri.group.design.sample import Sample
from bids_hmri.numerics.likeness.people import LEAST_UNIT_FACTOR, MOST_DISTANCE, alike_pairs, in_other_unit
from bids_hmri.settings.schema import DEFAULT_TEMPLATE

Pair = tuple[str, str, float]  # two prefixes, and their distance over that to other people
_PLACES = 750  # of an image; they keep a cohort of ten thousand within 100 MB
_FEWEST_FOR_COPIES = 6  # distinct values; fewer can be equal by chance
_CEREBRUM = np.array([[0, -18, 15], [55, 72, 50]])  # mm in the template: an ellipsoid's centre and half axes


class Samples:
    """A few of each scan's values in one map, with the steps from them to their neighbours."""

    def __init__(self, what: str, file_of: Callable[[Member], Path]) -> None:
        self.what, self._file_of = what, file_of
        self._scans: dict[Member, tuple[Array, Array]] = {}

    def add(self, member: Member, values: Array) -> None:
        """Take in a scan's (n,) `values`, which have NaN in gaps. Threads may call this side by side."""
        places = np.linspace(0, len(values) - 1, min(_PLACES, len(values))).astype(int)
        chosen = values[places].astype(np.float32)
        self._scans[member] = chosen, chosen[:-1] - values[places[:-1] + 1].astype(np.float32)

    def _in_order(self) -> list[tuple[Member, tuple[Array, Array]]]:
        return sorted(self._scans.items(), key=lambda item: item[0].prefix)

    def check_units(self) -> None:
        """Stop if some scans are on another scale than the rest."""
        sizes = {m: np.abs(v[np.isfinite(v) & (v != 0)]) for m, (v, _) in self._in_order()}
        other_unit(self.what, {m: float(np.median(v)) for m, v in sizes.items() if len(v)}, self._file_of)

    def check_people(self, sample: Sample, nearly: bool = True) -> None:
        """Stop if two independent people of a `sample` have the same values, or `nearly` so."""
        scans, firsts, pairs = self._in_order(), dict[bytes, str](), []
        for member, (values, _) in scans:
            if len(np.unique(values)) >= _FEWEST_FOR_COPIES:
                pairs.append((firsts.setdefault(values.tobytes(), member.prefix), member.prefix, 0.0))
        pairs += _alike([member for member, _ in scans], [steps for _, (_, steps) in scans]) if nearly else []
        require_distinct(pairs, sample, f"values of {self.what}")


def _alike(members: Sequence[Member], features: Sequence[Array]) -> list[Pair]:
    people = np.unique([member.person for member in members], return_inverse=True)[1]
    found = alike_pairs(np.array(features, np.float32), people) if members else ()
    return [(members[first].prefix, members[second].prefix, distance) for first, second, distance in found]


def find_same_heads(members: Sequence[Member]) -> list[Pair]:
    """Find scans of two labels that show one head. A brain's shape lies in its warp."""
    paths = {member: member.transform_to(DEFAULT_TEMPLATE, "xfm.h5") for member in members}
    warped = [member for member in members if paths[member].exists()]
    return _alike(warped, list(map_in_threads(_shape, [paths[member] for member in warped], 1)))


def _shape(path: Path) -> Array:
    """How far the warp moves some points, beyond the head's pose and size."""
    cube = np.mgrid[-1:1:9j, -1:1:11j, -1:1:8j].reshape(3, -1).T
    points = (_CEREBRUM[0] + _CEREBRUM[1] * cube[np.linalg.norm(cube, axis=1) <= 1]).astype(np.float32)
    warp = read_warp(path)
    return (transform_points(np.linalg.inv(warp.affine), warp.to_head(points)) - points).ravel()


def _joined(pairs: Iterable[tuple[str, str]]) -> list[list[str]]:
    sets = DisjointSet()
    for pair in pairs:
        for name in pair:
            sets.add(name)
        sets.merge(*pair)
    return sorted(sorted(names) for names in sets.subsets())


def heads_of(members: Sequence[Member], pairs: Iterable[Pair]) -> dict[str, str]:
    """Name each scan's head by prefix: after its person, or after the first of several that are one."""
    people = {member.prefix: member.person for member in members}
    alike = _joined((people[first], people[second]) for first, second, _ in pairs)
    firsts = {person: names[0] for names in alike for person in names}
    return {prefix: firsts.get(person, person) for prefix, person in people.items()}


def require_distinct(pairs: Iterable[Pair], sample: Sample, what: str) -> None:
    """Stop at those `pairs` that a `sample` holds as independent people."""
    units = sample.people if sample.blocks is None else sample.blocks
    owners = {scan.prefix: unit for row, unit in zip(sample.rows, units, strict=True) for scan in row}
    apart = [(a, b) for a, b, _ in pairs if a in owners and b in owners and owners[a] != owners[b]]
    same_head(_joined(apart), what)


@check(
    "other-unit",
    limit=f"The values of a map are, in some scans, over {LEAST_UNIT_FACTOR:g} times as high or as low as in "
    "all others.",
    reason="Such a map is in another unit, or is another quantity. One of them decides a mean or a model.",
    remedy="Convert those maps to the others' unit, or exclude those people in code/decisions.tsv.",
    effect=STOPS,
)
def other_unit(what: str, levels: Mapping[Member, float], file_of: Callable[[Member], Path]) -> Messages:
    values = np.array([*levels.values()])
    odd = in_other_unit(values) if len(values) > 1 else np.zeros(len(values), bool)
    if odd.any():
        members = list(compress(levels, odd))
        named = listed([f"{member.prefix} ({levels[member]:.3g})" for member in members], 10)
        yield (
            f"The {what} is about {np.median(values[~odd]):.3g} in most scans, but not in {named}. See "
            f"{file_of(members[0])}."
        )


@check(
    "same-head",
    limit="Two people in a model have the same maps. Or their maps, or the shapes of their brains, differ by "
    f"under {MOST_DISTANCE:.0%} of what they differ from other people's.",
    reason="One person would count as several, and the p-values would be too small.",
    remedy="Exclude all but one of them in code/decisions.tsv, or make them sessions of one participant. If "
    "they are twins, give them one value in a column, and name it with --blocks.",
    effect=STOPS,
)
def same_head(groups: Sequence[Sequence[str]], what: str) -> Messages:
    if groups:
        named = listed([" and ".join([listed(names[:-1], 9), names[-1]]) for names in groups], 5)
        yield f"These seem to be of one person, for they have the same or nearly the same {what}: {named}."


@check(
    "same-head",
    limit="Two people of the cohort have brains of nearly the same shape.",
    reason="They are most likely one person under two labels.",
    remedy="They count as one person in the mean maps. Check their labels.",
)
def counted_once(pairs: Sequence[Pair]) -> Messages:
    for names in _joined((first, second) for first, second, _ in pairs):
        yield f"{listed(names, 10)} seem to show one head."
