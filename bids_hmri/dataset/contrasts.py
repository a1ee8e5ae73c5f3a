"""From echo trains to the sets of contrasts that are processed together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Journal, Messages, check
from bids_hmri.core.names import format_entities, natural_key, split_hint
from bids_hmri.dataset.plan import EchoTrain
from bids_hmri.dataset.scans import TR, WEIGHTED, Scan, group_by, require_numbers, without
from bids_hmri.dataset.trains import Train, by_contrast, check_train, read_trains
from bids_hmri.numerics.physics.signal import Acquisition, assign_roles

_WITHIN_SET = ("echo", "flip", "mt", "part")
_FEWEST_ECHOES_AS_RUNS = 3  # two runs at two echo times may well be two scans
_SAME_VOXEL, _SAME_EXTENT = 0.1, 0.25  # relative differences within one protocol


@dataclass(frozen=True)
class ContrastSet:
    entities: dict[str, str]
    contrasts: tuple[EchoTrain, ...]  # the reference first


@dataclass(eq=False)
class _Group:
    entities: dict[str, str]
    suffix: str
    trains: list[Train]


def find_sets(scans: Sequence[Scan], journal: Journal) -> list[ContrastSet]:
    """Sort the weighted images among the `scans` into the sets that are processed together."""
    weighted = [scan for scan in scans if scan.suffix in WEIGHTED]
    phases = [scan for scan in weighted if scan.entities.get("part") == "phase"]
    magnitudes = [scan for scan in weighted if scan.entities.get("part", "mag") == "mag"]
    if weighted and not magnitudes:
        journal.faults.append(
            BadDataError(f"{weighted[0].relative} has no magnitude image. Add the part-mag images.")
        )
    groups = journal.each(
        group_by(magnitudes, _set_name),
        lambda own: _Group(_set_entities(own[0]), own[0].suffix, read_trains(own, journal)),
    )
    groups, rescans = _set_rescans_aside(_join_echoes_numbered_as_runs(groups, journal))
    groups = _join_lone_contrasts(groups, journal)

    sets = []
    for group in groups:
        entities = dict(group.entities)
        if sum(other.entities == group.entities for other in groups) > 1:
            entities["acq"] = entities.get("acq", "") + group.suffix
        with journal.collecting():
            sets.append(ContrastSet(entities, _name_contrasts(group.trains, rescans, phases, journal)))
    return sets


def _set_entities(scan: Scan) -> dict[str, str]:
    entities = without(scan.entities, *_WITHIN_SET)
    # Output names need `desc` for themselves.
    entities["acq"] = split_hint(entities.get("acq", ""))[1] + entities.pop("desc", "")
    return {key: value for key, value in entities.items() if value}


def _set_name(scan: Scan) -> tuple[str, str]:
    entities = _set_entities(scan)
    if "run" in entities:
        entities["run"] = entities["run"].lstrip("0") or "0"
    return format_entities(entities), scan.suffix


def _families(groups: list[_Group], *differing: str) -> list[list[_Group]]:
    return group_by(groups, lambda g: (format_entities(without(g.entities, *differing)), g.suffix))


def _join_echoes_numbered_as_runs(groups: list[_Group], journal: Journal) -> list[_Group]:
    """Converters that know no `echo` entity number the echoes as runs."""
    joined = []
    for family in _families(groups, "run"):
        own = [train for group in family for train in group.trains]
        trains = by_contrast([echo for train in own for echo in train])
        steps = [[later.time - earlier.time > 1e-6 for earlier, later in pairwise(t)] for t in trains]
        if max(map(len, own)) > 1 or max(map(sum, steps)) + 1 < _FEWEST_ECHOES_AS_RUNS:
            joined += family
        elif not all(map(all, steps)):
            journal.warn(echoes_as_runs(own[0][0].scan, len(family)))
            joined += family
        else:
            with journal.collecting():
                for train in trains:
                    check_train(train, journal)
                entities = without(family[0].entities, "run")
                joined.append(_Group(entities, family[0].suffix, trains))
                journal.note(
                    f"The {len(family)} runs of {format_entities(entities)} each have another EchoTime, and "
                    "are taken as the echoes of one set."
                )
    return joined


def _set_rescans_aside(groups: list[_Group]) -> tuple[list[_Group], dict[Scan, list[Train]]]:
    """A run that gives no R1, and repeats contrasts of a set that does, was made to replace them.

    Its trains are returned by the first scan of the train that they repeat.
    """
    kept: list[_Group] = []
    rescans: dict[Scan, list[Train]] = {}
    for family in _families(groups, "run"):
        family.sort(key=lambda group: natural_key(group.entities.get("run", "")))
        whole = [group for group in family if sum(not train[0].mt for train in group.trains) > 1]
        scanned = by_contrast([train[0] for group in family for train in group.trains])
        is_one_set = len(scanned) > 1 and min(map(len, scanned)) == 1
        for n, group in enumerate(family):
            hosts = [host for host in family[:n][::-1] if host in whole] + whole + family[:n] * is_one_set
            trains = [train for host in hosts for train in host.trains]
            for train in list(group.trains) if group not in whole and group.suffix != "MEGRE" else ():
                repeated = next((other for other in trains if _repeats(train, other)), None)
                if repeated:
                    rescans.setdefault(repeated[0].scan, []).append(train)
                    group.trains.remove(train)
        kept += [group for group in family if group.trains]
    return kept, rescans


def _repeats(train: Train, other: Train) -> bool:
    times = [[echo.time for echo in own] for own in (train, other)]
    return (
        train[0].shares_contrast(other[0])
        and len(train) == len(other)
        and bool(np.allclose(times[0], times[1], rtol=0.01))
        and _image_alike(train[0].scan, other[0].scan)
    )


def _join_lone_contrasts(groups: list[_Group], journal: Journal) -> list[_Group]:
    """Unite contrasts that only `acq` or `run` keeps apart, as with acq-fa6 and acq-fa21."""
    joined = []
    for family in _families(groups, "acq", "run"):
        suffix = family[0].suffix
        by_run = group_by(family, lambda group: group.entities.get("run"))
        for members in [family] if _complement_each_other(family) else by_run:
            if suffix == "MEGRE" or not _complement_each_other(members):
                joined += members
                continue
            shared = {
                k: v for k, v in members[0].entities.items() if all(g.entities.get(k) == v for g in members)
            }
            joined.append(_Group(shared, suffix, [train for g in members for train in g.trains]))
            names = ", ".join(format_entities(g.entities) for g in members)
            journal.note(f"{names} hold different contrasts of one protocol, and are taken as one set.")
    return joined


def _complement_each_other(groups: list[_Group]) -> bool:
    firsts = [train[0] for group in groups for train in group.trains]
    return (
        len(groups) > 1
        and sum(len(group.trains) > 1 for group in groups) <= 1
        and all(len(group.trains) < 3 for group in groups)
        and sum(echo.mt for echo in firsts) <= 1
        and all(_image_alike(firsts[0].scan, echo.scan) for echo in firsts)
        and not any(a.shares_contrast(b) for n, a in enumerate(firsts) for b in firsts[:n])
    )


def _image_alike(first: Scan, second: Scan) -> bool:
    one, other = first.header.grid, second.header.grid
    return one.shape == other.shape or bool(
        np.allclose(one.spacing, other.spacing, rtol=_SAME_VOXEL, atol=0)
        and np.allclose(one.extent, other.extent, rtol=_SAME_EXTENT, atol=0)
    )


def _name_contrasts(
    trains: list[Train], rescans: Mapping[Scan, list[Train]], phases: Sequence[Scan], journal: Journal
) -> tuple[EchoTrain, ...]:
    acquisitions = list(map(_acquisition, trains))
    saturated = [train[0].scan.relative for train in trains if train[0].mt]
    if len(saturated) > 1:
        raise BadDataError(
            f"{' and '.join(saturated)} are two MT-weighted contrasts in one set. Choose one with "
            "--bids-filter-file."
        )
    if len(trains) > 1:
        with journal.together():
            require_numbers([train[0].scan for train in trains], ("FlipAngle", TR), journal)
    roles = assign_roles(acquisitions)
    lone = sum(not a.mt for a in acquisitions) == 1
    contrasts = []
    for role, train in zip(roles, trains, strict=True):
        hint = split_hint(train[0].scan.entities.get("acq", ""))[0]
        if lone and not train[0].mt and hint in ("PDw", "T1w"):
            role = hint
        first, *again = (_as_contrast(role, own, phases) for own in (train, *rescans.get(train[0].scan, ())))
        contrasts.append(replace(first, rivals=tuple(again)))
    order = {"PDw": 0, "T1w": 1, "MTw": 2}
    return tuple(sorted(contrasts, key=lambda contrast: (order.get(contrast.name, 3), contrast.name)))


def _acquisition(train: Train) -> Acquisition:
    return Acquisition(train[0].angle, train[0].tr, tuple(echo.time for echo in train), train[0].mt)


def _as_contrast(role: str, train: Train, phases: Sequence[Scan]) -> EchoTrain:
    echoes = tuple(echo.scan for echo in train)
    return EchoTrain(role, _acquisition(train), echoes, _phases_of(echoes, phases))


def _phases_of(echoes: Sequence[Scan], phases: Sequence[Scan]) -> tuple[Scan, ...]:
    found = []
    for echo in echoes:
        twins = [
            p for p in phases if p.suffix == echo.suffix and p.entities == echo.entities | {"part": "phase"}
        ]
        found += [replace(p, index=echo.index) for p in twins[:1]]
    return tuple(found) if len(found) == len(echoes) else ()


@check(
    "echoes-as-runs",
    limit="Several runs hold one echo each. Among them are three or more echo times, and some of these "
    "occur more than once.",
    reason="The files look like the echoes of several scans, but it is unclear which belong together, so "
    "R2* is not fitted. If no echo time occurred twice, they would be joined into one scan, with a note.",
    remedy="Name the echoes with the echo entity, and keep run for the repeats.",
)
def echoes_as_runs(scan: Scan, runs: int) -> Messages:
    yield (
        f"{scan.relative} is one of {runs} runs that differ in EchoTime. They are processed one by one, so "
        "there is no R2*."
    )
