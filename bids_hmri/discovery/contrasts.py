"""Sorting echo trains into sets of contrasts. Roles come from metadata."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.names import format_entities, split_hint
from bids_hmri.dataset.scans import TR, WEIGHTED, Scan
from bids_hmri.discovery.echoes import Echo, by_contrast, check_train, echo_trains
from bids_hmri.numerics.physics.signal import Acquisition, assign_roles
from bids_hmri.quality.dataset import echoes_as_runs, label_contradicts_metadata, unjoined_contrasts
from bids_hmri.quality.ledger import Ledger
from bids_hmri.results.plan import EchoTrain

_WITHIN_SET = ("echo", "flip", "mt", "part")
_FEWEST_ECHOES_AS_RUNS = 3  # two runs at two echo times may well be two scans
_SAME_VOXEL, _SAME_EXTENT = 0.1, 0.25  # relative differences within one protocol


@dataclass(frozen=True)
class ContrastSet:
    entities: dict[str, str]
    contrasts: tuple[EchoTrain, ...]  # the reference first


@dataclass
class _Group:
    entities: dict[str, str]
    suffix: str
    trains: list[list[Echo]]


def find_sets(scans: Sequence[Scan], ledger: Ledger) -> list[ContrastSet]:
    weighted = [scan for scan in scans if scan.suffix in WEIGHTED]
    phases = [scan for scan in weighted if scan.entities.get("part") == "phase"]
    magnitudes = [scan for scan in weighted if scan.entities.get("part", "mag") == "mag"]
    if weighted and not magnitudes:
        ledger.faults.append(
            BadDataError(f"{weighted[0].relative} has no magnitude image. Add the part-mag images.")
        )
    by_set: dict[tuple[str, str], list[Scan]] = {}
    for scan in magnitudes:
        unpadded = {
            key: value.lstrip("0") or "0" if key == "run" else value
            for key, value in _set_entities(scan).items()
        }
        by_set.setdefault((format_entities(unpadded), scan.suffix), []).append(scan)
    groups = []
    for members in by_set.values():
        with ledger.collecting():
            groups.append(_Group(_set_entities(members[0]), members[0].suffix, echo_trains(members, ledger)))
    groups = _join_lone_contrasts(_join_echoes_numbered_as_runs(groups, ledger), ledger)

    lone = [g.trains[0][0] for g in groups if len(g.trains) == 1 and g.suffix != "MEGRE"]
    same_session = [
        (a, b) for a in lone for b in lone if a.scan.entities.get("ses") == b.scan.entities.get("ses")
    ]
    ledger.warn(unjoined_contrasts(any(not a.shares_contrast(b) for a, b in same_session)))

    sets = []
    for group in groups:
        entities = dict(group.entities)
        if sum(other.entities == group.entities for other in groups) > 1:
            entities["acq"] = entities.get("acq", "") + group.suffix
        with ledger.collecting():
            sets.append(ContrastSet(entities, _name_contrasts(group.trains, phases, ledger)))
    return sets


def _set_entities(scan: Scan) -> dict[str, str]:
    entities = {key: value for key, value in scan.entities.items() if key not in _WITHIN_SET}
    # Output names need `desc` for themselves.
    entities["acq"] = split_hint(entities.get("acq", ""))[1] + entities.pop("desc", "")
    return {key: value for key, value in entities.items() if value}


def _families(groups: list[_Group], differing: tuple[str, ...]) -> list[list[_Group]]:
    families: dict[tuple[str, str], list[_Group]] = {}
    for group in groups:
        rest = {key: value for key, value in group.entities.items() if key not in differing}
        families.setdefault((format_entities(rest), group.suffix), []).append(group)
    return list(families.values())


def _join_echoes_numbered_as_runs(groups: list[_Group], ledger: Ledger) -> list[_Group]:
    """Converters that know no `echo` entity number the echoes as runs."""
    joined = []
    for family in _families(groups, ("run",)):
        own = [train for group in family for train in group.trains]
        trains = by_contrast([echo for train in own for echo in train])
        steps = [[later.time - earlier.time > 1e-6 for earlier, later in pairwise(t)] for t in trains]
        if max(map(len, own)) > 1 or max(map(sum, steps)) + 1 < _FEWEST_ECHOES_AS_RUNS:
            joined += family
        elif not all(map(all, steps)):
            ledger.warn(echoes_as_runs(own[0][0].scan, len(family)))
            joined += family
        else:
            with ledger.collecting():
                for train in trains:
                    check_train(train, ledger)
                entities = {key: value for key, value in family[0].entities.items() if key != "run"}
                joined.append(_Group(entities, family[0].suffix, trains))
                ledger.note(
                    f"The {len(family)} runs of {format_entities(entities)} each have another EchoTime, and "
                    "are taken as the echoes of one set."
                )
    return joined


def _join_lone_contrasts(groups: list[_Group], ledger: Ledger) -> list[_Group]:
    """Unite contrasts that only `acq` or `run` keeps apart, as with acq-fa6 and acq-fa21."""
    joined = []
    for family in _families(groups, ("acq", "run")):
        suffix = family[0].suffix
        by_run = [
            [g for g in family if g.entities.get("run") == run]
            for run in dict.fromkeys(g.entities.get("run") for g in family)
        ]
        for members in [family] if _complement_each_other(family) else by_run:
            if suffix == "MEGRE" or not _complement_each_other(members):
                joined += members
                continue
            shared = {
                k: v for k, v in members[0].entities.items() if all(g.entities.get(k) == v for g in members)
            }
            joined.append(_Group(shared, suffix, [train for g in members for train in g.trains]))
            names = ", ".join(format_entities(g.entities) for g in members)
            ledger.note(f"{names} hold different contrasts of one protocol, and are taken as one set.")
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
    trains: list[list[Echo]], phases: Sequence[Scan], ledger: Ledger
) -> tuple[EchoTrain, ...]:
    acquisitions = [Acquisition(t[0].angle, t[0].tr, tuple(echo.time for echo in t), t[0].mt) for t in trains]
    if len(saturated := [train[0].scan.relative for train in trains if train[0].mt]) > 1:
        raise BadDataError(
            f"{' and '.join(saturated)} are two MT-weighted contrasts in one set. Choose one with "
            "--bids-filter-file."
        )
    if len(trains) > 1:
        with ledger.together():
            ledger.require([train[0].scan for train in trains], ("FlipAngle", TR))
    roles = assign_roles(acquisitions)
    lone = sum(not a.mt for a in acquisitions) == 1
    contrasts = []
    for role, acquisition, train in zip(roles, acquisitions, trains, strict=True):
        hint = split_hint(train[0].scan.entities.get("acq", ""))[0]
        if lone and not acquisition.mt and hint in ("PDw", "T1w"):
            role = hint
        ledger.warn(label_contradicts_metadata(train[0].scan, hint, role))
        echoes = tuple(echo.scan for echo in train)
        contrasts.append(EchoTrain(role, acquisition, echoes, _phases_of(echoes, phases)))
    order = {"PDw": 0, "T1w": 1, "MTw": 2}
    return tuple(sorted(contrasts, key=lambda contrast: (order.get(contrast.name, 3), contrast.name)))


def _phases_of(echoes: Sequence[Scan], phases: Sequence[Scan]) -> tuple[Scan, ...]:
    found = []
    for echo in echoes:
        twins = [
            p for p in phases if p.suffix == echo.suffix and p.entities == echo.entities | {"part": "phase"}
        ]
        found += [replace(p, index=echo.index) for p in twins[:1]]
    return tuple(found) if len(found) == len(echoes) else ()
