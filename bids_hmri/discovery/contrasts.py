"""Sorting weighted images into contrasts, and contrasts into sets. Roles come from metadata."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bids_hmri.derivatives.names import format_entities, split_hint
from bids_hmri.errors import BadDataError
from bids_hmri.images.scans import TR, WEIGHTED, Scan, require_one_grid
from bids_hmri.physics.signal import Acquisition, assign_roles
from bids_hmri.quality.dataset import label_contradicts_metadata, unjoined_contrasts
from bids_hmri.quality.ledger import Ledger
from bids_hmri.results.plan import Contrast

_WITHIN_SET = ("echo", "flip", "mt", "part")


@dataclass(frozen=True)
class ContrastSet:
    entities: dict[str, str]
    contrasts: tuple[Contrast, ...]  # the reference first


@dataclass(frozen=True)
class _Echo:
    scan: Scan
    time: float
    angle: float
    tr: float
    mt: bool

    def shares_contrast(self, other: "_Echo") -> bool:
        close = np.allclose([self.angle, self.tr], [other.angle, other.tr], rtol=1e-4, atol=0, equal_nan=True)
        return self.mt == other.mt and bool(close)


@dataclass
class _Group:
    entities: dict[str, str]
    suffix: str
    trains: list[list[_Echo]]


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
            groups.append(_Group(_set_entities(members[0]), members[0].suffix, _echo_trains(members, ledger)))
    groups = _join_lone_contrasts(groups, ledger)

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


def _read_echo(scan: Scan, ledger: Ledger) -> _Echo:
    if "SSFP" in str(scan.metadata.get("PulseSequenceType", "")).upper():
        raise BadDataError(
            f"{scan.relative}: PulseSequenceType is {scan.metadata['PulseSequenceType']!r}, and only spoiled "
            "gradient echoes (SPGR) follow our signal model. Leave these scans out with --bids-filter-file."
        )
    values = []
    with ledger.together():
        for key in ("EchoTime", "FlipAngle", TR):
            with ledger.collecting():
                value = (
                    scan.optional(key) if scan.suffix == "MEGRE" and key != "EchoTime" else scan.number(key)
                )
                values.append(np.nan if value is None else value)
        with ledger.collecting():
            mt = scan.mt_state()
    time, angle, tr = values
    if time >= tr:
        raise scan.fault("EchoTime", f"is {time:g} s, which does not fit into the TR of {tr:g} s")
    if TR not in scan.metadata and "RepetitionTime" in scan.metadata:
        ledger.note(f"{TR} is absent, so RepetitionTime is taken as the time between excitations.")
    return _Echo(scan, time, angle, tr, mt)


def _echo_trains(scans: Sequence[Scan], ledger: Ledger) -> list[list[_Echo]]:
    with ledger.together():
        volumes = [one for many in ledger.each(scans, lambda scan: scan.volumes("EchoTime")) for one in many]
        echoes = ledger.each(volumes, lambda scan: _read_echo(scan, ledger))
    trains: list[list[_Echo]] = []
    for echo in sorted(echoes, key=lambda echo: echo.time):
        if (train := next((t for t in trains if t[0].shares_contrast(echo)), None)) is None:
            trains.append(train := [])
        train.append(echo)
    _check_names_agree(trains)
    with ledger.together():
        for train in trains:
            with ledger.collecting():
                _check_train(train, ledger)
    return trains


def _check_names_agree(trains: list[list[_Echo]]) -> None:
    """Echoes named as one contrast must not fall into two, as a slip in one sidecar would make them."""
    seen: dict[tuple, _Echo] = {}
    for echo in (echo for train in trains for echo in train if echo.scan.index is None):
        first = seen.setdefault(tuple(echo.scan.entities.get(key) for key in ("acq", "flip", "mt")), echo)
        if not first.shares_contrast(echo):
            key = "MTState" if echo.mt != first.mt else "FlipAngle" if echo.angle != first.angle else TR
            given, expected = (
                e.scan.metadata.get(key, e.scan.metadata.get("RepetitionTime")) for e in (echo, first)
            )
            raise echo.scan.fault(
                key, f"is {given}, but {expected} for {first.scan.path.name} of the same contrast"
            )


def _check_train(train: list[_Echo], ledger: Ledger) -> None:
    for earlier, later in pairwise(train):
        if later.time - earlier.time < 1e-6:
            raise BadDataError(
                f"{earlier.scan.relative} and {later.scan.relative} have the same EchoTime ({later.time:g} "
                "s), FlipAngle, TR and MTState. Remove the copy, give repeats a run entity, or mend the "
                "sidecar (or use --metadata)."
            )
    require_one_grid([echo.scan for echo in train], "The echoes of a contrast")
    indices = {int(index) for echo in train if (index := echo.scan.entities.get("echo", "")).isdecimal()}
    if indices and max(indices) < 100 and (gaps := sorted(set(range(1, max(indices))) - indices)):
        ledger.note(
            f"Echo {', '.join(map(str, gaps))} is missing beside {train[0].scan.path.name}; the others are "
            "used."
        )


def _join_lone_contrasts(groups: list[_Group], ledger: Ledger) -> list[_Group]:
    """Unite contrasts that only `acq` or `run` keeps apart, as with acq-fa6 and acq-fa21."""
    families: dict[tuple[str, str], list[_Group]] = {}
    for group in groups:
        rest = {key: value for key, value in group.entities.items() if key not in ("acq", "run")}
        families.setdefault((format_entities(rest), group.suffix), []).append(group)
    joined = []
    for (_, suffix), family in families.items():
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
            ledger.note(f"{names} hold different contrasts on one matrix, and are taken as one set.")
    return joined


def _complement_each_other(groups: list[_Group]) -> bool:
    firsts = [train[0] for group in groups for train in group.trains]
    return (
        len(groups) > 1
        and sum(len(group.trains) > 1 for group in groups) <= 1
        and all(len(group.trains) < 3 for group in groups)
        and sum(echo.mt for echo in firsts) <= 1
        and len({echo.scan.header.grid.shape for echo in firsts}) == 1
        and not any(a.shares_contrast(b) for n, a in enumerate(firsts) for b in firsts[:n])
    )


def _name_contrasts(
    trains: list[list[_Echo]], phases: Sequence[Scan], ledger: Ledger
) -> tuple[Contrast, ...]:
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
        contrasts.append(Contrast(role, acquisition, echoes, _phases_of(echoes, phases)))
    order = {"PDw": 0, "T1w": 1, "MTw": 2}
    return tuple(sorted(contrasts, key=lambda contrast: (order.get(contrast.name, 3), contrast.name)))


def _phases_of(echoes: Sequence[Scan], phases: Sequence[Scan]) -> tuple[Scan, ...]:
    found = []
    for echo in echoes:
        twins = [
            p for p in phases if p.suffix == echo.suffix and p.entities == echo.entities | {"part": "phase"}
        ]
        found += [Scan(p.path, p.relative, p.entities, p.suffix, p.metadata, echo.index) for p in twins[:1]]
    return tuple(found) if len(found) == len(echoes) else ()
