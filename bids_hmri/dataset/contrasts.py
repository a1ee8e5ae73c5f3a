"""From weighted images to echo trains, and to the sets of contrasts that are processed together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Journal, Messages, check
from bids_hmri.core.names import format_entities, split_hint
from bids_hmri.dataset.plan import UNKNOWN_TIME, EchoTrain
from bids_hmri.dataset.scans import TR, WEIGHTED, Scan, group_by, require_numbers, require_one_grid, without
from bids_hmri.numerics.physics.signal import Acquisition, assign_roles

_WITHIN_SET = ("echo", "flip", "mt", "part")
_FEWEST_ECHOES_AS_RUNS = 3  # two runs at two echo times may well be two scans
_SAME_VOXEL, _SAME_EXTENT = 0.1, 0.25  # relative differences within one protocol


@dataclass(frozen=True)
class Echo:
    scan: Scan
    time: float
    angle: float
    tr: float
    mt: bool

    def shares_contrast(self, other: "Echo") -> bool:
        close = np.allclose([self.angle, self.tr], [other.angle, other.tr], rtol=1e-4, atol=0, equal_nan=True)
        return self.mt == other.mt and bool(close)


@dataclass(frozen=True)
class ContrastSet:
    entities: dict[str, str]
    contrasts: tuple[EchoTrain, ...]  # the reference first


@dataclass
class _Group:
    entities: dict[str, str]
    suffix: str
    trains: list[list[Echo]]


def _read_echo(scan: Scan, untimed: bool, journal: Journal) -> Echo:
    if "SSFP" in str(scan.metadata.get("PulseSequenceType", "")).upper():
        raise BadDataError(
            f"{scan.relative}: PulseSequenceType is {scan.metadata['PulseSequenceType']!r}, and only spoiled "
            "gradient echoes (SPGR) follow our signal model. Leave these scans out with --bids-filter-file."
        )
    values = []
    with journal.together():
        for key in ("EchoTime", "FlipAngle", TR):
            with journal.collecting():
                optional = untimed if key == "EchoTime" else scan.suffix == "MEGRE"
                value = scan.optional(key) if optional else scan.number(key)
                values.append(np.nan if value is None else value)
        with journal.collecting():
            mt = scan.mt_state()
    time, angle, tr = values
    if time >= tr:
        raise scan.fault("EchoTime", f"is {time:g} s, which does not fit into the TR of {tr:g} s")
    if TR not in scan.metadata and "RepetitionTime" in scan.metadata:
        journal.note(f"{TR} is absent, so RepetitionTime is taken as the time between excitations.")
    return Echo(scan, UNKNOWN_TIME if untimed else time, angle, tr, mt)


def _read_group(scans: Sequence[Scan], journal: Journal) -> _Group:
    with journal.together():
        volumes = [one for many in journal.each(scans, lambda scan: scan.volumes("EchoTime")) for one in many]
        untimed = all(_is_lone_echo_without_time(scan) for scan in volumes)
        echoes = journal.each(volumes, lambda scan: _read_echo(scan, untimed, journal))
    trains = _by_contrast(echoes)
    _check_names_agree(trains)
    with journal.together():
        journal.each(trains, lambda train: _check_train(train, journal))
    return _Group(_set_entities(scans[0]), scans[0].suffix, trains)


def _is_lone_echo_without_time(scan: Scan) -> bool:
    """BIDS asks for no EchoTime in VFA and MTS, whose maps do not depend on a shared one."""
    lone = scan.entities.get("echo", "1").lstrip("0") == "1" and scan.suffix != "MEGRE"
    return lone and scan.metadata.get("EchoTime") is None


def _by_contrast(echoes: Sequence[Echo]) -> list[list[Echo]]:
    trains: list[list[Echo]] = []
    for echo in sorted(echoes, key=lambda echo: echo.time):
        train = next((train for train in trains if train[0].shares_contrast(echo)), [])
        if not train:
            trains.append(train)
        train.append(echo)
    return trains


def _check_names_agree(trains: list[list[Echo]]) -> None:
    """Echoes named as one contrast must not fall into two, as a slip in one sidecar would make them."""
    seen: dict[tuple, Echo] = {}
    in_own_files = [echo for train in trains for echo in train if echo.scan.index is None]
    for echo in in_own_files:
        first = seen.setdefault(tuple(echo.scan.entities.get(key) for key in ("acq", "flip", "mt")), echo)
        if not first.shares_contrast(echo):
            key = "MTState" if echo.mt != first.mt else "FlipAngle" if echo.angle != first.angle else TR
            given, expected = (
                e.scan.metadata.get(key, e.scan.metadata.get("RepetitionTime")) for e in (echo, first)
            )
            raise echo.scan.fault(
                key, f"is {given}, but {expected} for {first.scan.path.name} of the same contrast"
            )


def _check_train(train: list[Echo], journal: Journal) -> None:
    if len(train) > 1 and train[0].time == UNKNOWN_TIME:
        raise train[0].scan.fault("EchoTime", "is missing, and its contrast has several images")
    for earlier, later in pairwise(train):
        if later.time - earlier.time < 1e-6:
            raise BadDataError(
                f"{earlier.scan.relative} and {later.scan.relative} have the same EchoTime ({later.time:g} "
                "s), FlipAngle, TR and MTState. Remove the copy, give repeats a run entity, or mend the "
                "sidecar (or use --metadata)."
            )
    require_one_grid([echo.scan for echo in train], "The echoes of a contrast")
    labels = [echo.scan.entities.get("echo", "") for echo in train]
    indices = {int(label) for label in labels if label.isdecimal()}
    gaps = sorted(set(range(1, max(indices))) - indices) if indices and max(indices) < 100 else []
    if gaps:
        journal.note(
            f"Echo {', '.join(map(str, gaps))} is missing beside {train[0].scan.path.name}; the others are "
            "used."
        )


def find_sets(scans: Sequence[Scan], journal: Journal) -> list[ContrastSet]:
    """Sort the weighted images among the `scans` into the sets that are processed together."""
    weighted = [scan for scan in scans if scan.suffix in WEIGHTED]
    phases = [scan for scan in weighted if scan.entities.get("part") == "phase"]
    magnitudes = [scan for scan in weighted if scan.entities.get("part", "mag") == "mag"]
    if weighted and not magnitudes:
        journal.faults.append(
            BadDataError(f"{weighted[0].relative} has no magnitude image. Add the part-mag images.")
        )
    groups = journal.each(group_by(magnitudes, _set_name), lambda members: _read_group(members, journal))
    groups = _join_lone_contrasts(_join_echoes_numbered_as_runs(groups, journal), journal)
    journal.warn(
        unjoined_contrasts([g.trains[0][0] for g in groups if len(g.trains) == 1 and g.suffix != "MEGRE"])
    )

    sets = []
    for group in groups:
        entities = dict(group.entities)
        if sum(other.entities == group.entities for other in groups) > 1:
            entities["acq"] = entities.get("acq", "") + group.suffix
        with journal.collecting():
            sets.append(ContrastSet(entities, _name_contrasts(group.trains, phases, journal)))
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
        trains = _by_contrast([echo for train in own for echo in train])
        steps = [[later.time - earlier.time > 1e-6 for earlier, later in pairwise(t)] for t in trains]
        if max(map(len, own)) > 1 or max(map(sum, steps)) + 1 < _FEWEST_ECHOES_AS_RUNS:
            joined += family
        elif not all(map(all, steps)):
            journal.warn(echoes_as_runs(own[0][0].scan, len(family)))
            joined += family
        else:
            with journal.collecting():
                for train in trains:
                    _check_train(train, journal)
                entities = without(family[0].entities, "run")
                joined.append(_Group(entities, family[0].suffix, trains))
                journal.note(
                    f"The {len(family)} runs of {format_entities(entities)} each have another EchoTime, and "
                    "are taken as the echoes of one set."
                )
    return joined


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
    trains: list[list[Echo]], phases: Sequence[Scan], journal: Journal
) -> tuple[EchoTrain, ...]:
    acquisitions = [Acquisition(t[0].angle, t[0].tr, tuple(echo.time for echo in t), t[0].mt) for t in trains]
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
    for role, acquisition, train in zip(roles, acquisitions, trains, strict=True):
        hint = split_hint(train[0].scan.entities.get("acq", ""))[0]
        if lone and not acquisition.mt and hint in ("PDw", "T1w"):
            role = hint
        journal.warn(label_contradicts_metadata(train[0].scan, hint, role))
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


@check(
    "unjoined-contrasts",
    limit="The contrasts of one session fall into separate sets, with one contrast in each. A set is the "
    "scans that are processed together.",
    reason="R1, PD and MTsat each need several contrasts in one set, so these maps are not made.",
    remedy="Give those that belong together the same acq and run, or choose among them with "
    "--bids-filter-file.",
)
def unjoined_contrasts(lone: Sequence[Echo]) -> Messages:
    pairs = [(a, b) for a in lone for b in lone if a.scan.entities.get("ses") == b.scan.entities.get("ses")]
    if any(not a.shares_contrast(b) for a, b in pairs):
        yield (
            "Different contrasts of one session stand in separate sets, so maps that need them together are "
            "not made."
        )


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


@check(
    "label-contradicts-metadata",
    limit="A file's `acq` label names one contrast, but the MT state, flip angle and TR in its sidecar "
    "describe another.",
    reason="Either the label or the sidecar is wrong. The maps are computed from the sidecar's values, so "
    "an error there makes them wrong.",
    remedy="The metadata were followed; check them against the protocol.",
)
def label_contradicts_metadata(scan: Scan, label: str | None, role: str) -> Messages:
    if label not in (None, role) and not role.startswith("flip"):
        yield f"{scan.path.name} is labelled {label}, but its MT state, angle and TR make it the {role}."
