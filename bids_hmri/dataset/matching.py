"""Grouping calibration images into scans, and finding the scan that belongs to a contrast."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Journal, Messages, check
from bids_hmri.core.names import natural_key, parse_name, same_value, split_hint
from bids_hmri.dataset.contrasts import ContrastSet
from bids_hmri.dataset.layout import CALIBRATION, OFF_RESONANCE
from bids_hmri.dataset.plan import EchoTrain
from bids_hmri.dataset.scans import TR, WEIGHTED, Scan, group_by, without
from bids_hmri.dataset.sidecars.reconstruction import stated_kind
from bids_hmri.settings.transmit_methods import TRANSMIT_METHODS

# The part of `acq` that tells the images of one scan apart.
_ROLES = {suffix: files.roles for suffix, files in TRANSMIT_METHODS.items()} | {"RB1COR": "head|array|body"}
_ROLES_BY_KIND = {"flip-angle map": "famp", "magnitude": "anat"}  # where the name gives none


@dataclass(eq=False)
class Calibration:
    kind: str  # a suffix; or B0, head or body
    entities: dict[str, str]  # with `acq` cut down to the label that the scan's images share
    hint: str | None
    scans: list[Scan] = field(default_factory=list)
    targets: set[str] = field(default_factory=set)  # stems of the existing files in IntendedFor
    protocols: set[str] = field(default_factory=set)  # the participant's `acq` labels, before any filter

    def __str__(self) -> str:
        return self.scans[0].relative


def role_of(scan: Scan) -> tuple[str, str]:
    """Return an image's role within its scan, and the rest of its `acq` label."""
    label, pattern = scan.entities.get("acq", ""), _ROLES.get(scan.suffix)
    match = pattern and (re.match(pattern, label, re.I) or re.search(f"({pattern})$", label, re.I))
    if match:
        return match[0].lower(), label[: match.start()] + label[match.end() :]
    role = _ROLES_BY_KIND.get((stated_kind(scan) or ("",))[0], "")
    return role if pattern and re.fullmatch(pattern, role) else "", label


def find_calibrations(root: Path, scans: Sequence[Scan], journal: Journal) -> list[Calibration]:
    """Group the calibration images among a participant's `scans` into scans of several images."""
    if not scans:
        return []
    found: dict[tuple, Calibration] = {}
    # A filter may have left out an image that IntendedFor names, or a whole protocol.
    folder = root / f"sub-{scans[0].entities['sub']}"
    existing = {path.name.partition(".")[0] for path in folder.glob("**/*.nii*")}
    existing |= {scan.stem for scan in scans}
    for scan in scans:
        if scan.suffix not in CALIBRATION or scan.entities.get("part", "mag") != "mag":
            continue
        role, rest = role_of(scan)
        hint, label = split_hint(rest)
        kind = "B0" if scan.suffix in OFF_RESONANCE else scan.suffix
        if kind == "RB1COR" and role:
            kind = "body" if role == "body" else "head"
        entities = {
            k: v
            for k, v in (scan.entities | {"acq": label}).items()
            if v and k not in ("echo", "flip", "inv", "part", "mt")
        }
        calibration = found.setdefault(
            (kind, hint, *sorted(entities.items())), Calibration(kind, entities, hint)
        )
        calibration.scans.append(scan)
        named = _intended_for(scan)
        calibration.targets |= named.keys() & existing
        if kind != "B0" and len(calibration.scans) == 1:
            journal.warn(dangling_target(scan, "IntendedFor", [named[s] for s in named if s not in existing]))
    # A B0 map that names only other calibration scans still belongs to this protocol.
    unwarped = [suffix for suffix, files in TRANSMIT_METHODS.items() if files.uses_b0_map]
    other_calibrations = {
        scan.stem for scan in scans if scan.suffix in CALIBRATION and scan.suffix not in unwarped
    }
    names = [parse_name(path.name) for path in folder.glob("**/anat/*.nii*")]  # `**` alone enters no link
    protocols = {split_hint(name.entities.get("acq", ""))[1] for name in names if name.suffix in WEIGHTED}
    calibrations = _join_by_identifier(_join_pairs_numbered_as_runs(list(found.values()), journal))
    for calibration in calibrations:
        calibration.protocols = protocols
        if calibration.kind == "B0" and calibration.targets <= other_calibrations:
            calibration.targets = set()
    return calibrations


def _united(first: Calibration, second: Calibration, entities: dict[str, str]) -> Calibration:
    scans, targets = first.scans + second.scans, first.targets | second.targets
    return Calibration(first.kind, entities, first.hint, scans, targets)


def _join_pairs_numbered_as_runs(calibrations: list[Calibration], journal: Journal) -> list[Calibration]:
    """The two images of a scan are two series, and a converter may have given each a run of its own."""
    families = group_by(calibrations, lambda c: (c.kind, c.hint, *sorted(without(c.entities, "run").items())))

    def traits(half: Calibration) -> tuple:
        (scan,) = half.scans
        role = role_of(scan)[0]
        return (role,) if role else tuple(map(scan.metadata.get, ("FlipAngle", TR, "RepetitionTime")))

    joined = []
    for family in families:
        method = TRANSMIT_METHODS.get(family[0].kind)
        halves = sorted(family, key=lambda c: natural_key(c.entities.get("run", "")))
        pairs = list(zip(halves[::2], halves[1::2], strict=False))
        if not (
            method
            and method.paired
            and len(halves) % 2 == 0
            and all(len(c.scans) == 1 for c in halves)
            and len({str(traits(c)) for c in halves}) == 2
            and all(traits(first) != traits(second) for first, second in pairs)
        ):
            joined += family
            continue
        for number, (first, second) in enumerate(pairs, 1):
            entities = without(first.entities, "run")
            joined.append(_united(first, second, entities | ({"run": str(number)} if len(pairs) > 1 else {})))
            journal.note(f"{first} and {second} are taken as the two images of one scan.")
    return joined


def _labels(scans: Sequence[Scan], key: str) -> set[str]:
    entries = (scan.metadata.get(key) or [] for scan in scans)
    return {str(label).strip() for raw in entries for label in (raw if isinstance(raw, list) else [raw])}


def _join_by_identifier(calibrations: list[Calibration]) -> list[Calibration]:
    """Images that share a `B0FieldIdentifier` are one B0 map, whatever their names."""

    def complete_each_other(first: Calibration, second: Calibration) -> bool:
        return (
            first.kind == second.kind == "B0"
            and first.entities.get("ses") == second.entities.get("ses")
            and bool(_labels(first.scans, "B0FieldIdentifier") & _labels(second.scans, "B0FieldIdentifier"))
            and not {scan.suffix for scan in first.scans} & {scan.suffix for scan in second.scans}
        )

    joined: list[Calibration] = []
    for c in calibrations:
        n = next((n for n, other in enumerate(joined) if complete_each_other(other, c)), None)
        if n is None:
            joined.append(c)
        else:
            shared = {key: value for key, value in c.entities.items() if joined[n].entities.get(key) == value}
            joined[n] = _united(joined[n], c, shared)
    return joined


def choose_b0_map(
    b0_maps: Sequence[Calibration], distorted: Calibration, served: Sequence[Scan], journal: Journal
) -> Calibration | None:
    """Choose by `B0FieldSource`, then as for any scan. The `distorted` scan outranks the `served`."""
    stems, own = {scan.stem for scan in distorted.scans}, _labels(distorted.scans, "B0FieldSource")

    def named(sources: set[str]) -> list[Calibration]:
        found = [c for c in b0_maps if sources & _labels(c.scans, "B0FieldIdentifier")]
        return [c for c in found if in_session(c, distorted.entities)]

    intended = [c for c in b0_maps if c.targets & stems]
    journal.warn(dangling_target(distorted.scans[0], "B0FieldSource", [] if named(own) else sorted(own)))
    identified = named(own) or ([] if intended else named(_labels(served, "B0FieldSource")))
    if len(identified) == 1:
        return identified[0]
    stems |= {scan.stem for scan in served}
    return choose(identified or intended or b0_maps, stems, distorted.entities, distorted.hint)


def _intended_for(scan: Scan) -> dict[str, str]:
    """Targets by their stem, which is the same in a URI, in a path and with a stale extension."""
    raw = scan.metadata.get("IntendedFor") or []
    entries = [str(entry).strip() for entry in (raw if isinstance(raw, list) else [raw])]
    return {PurePosixPath(re.sub(r"[\\:]", "/", e)).name.partition(".")[0]: e for e in entries if e}


def in_session(calibration: Calibration, entities: dict[str, str]) -> bool:
    """Tell whether a calibration scan belongs to the session of these `entities`, or to none."""
    return calibration.entities.get("ses") in (None, entities.get("ses"))


def choose(
    candidates: Sequence[Calibration], stems: set[str], entities: dict[str, str], contrast: str | None
) -> Calibration | None:
    """Return the best candidate for the files `stems`: by IntendedFor, then by `acq`, run and session."""
    ranked = []
    for candidate in candidates:
        intended = bool(candidate.targets & stems)
        if not intended and (
            candidate.targets or not in_session(candidate, entities) or candidate.hint not in (None, contrast)
        ):
            continue
        label, run, rec, session = (
            _likeness(key, candidate.entities.get(key), entities.get(key))
            for key in ("acq", "run", "rec", "ses")
        )
        ranked.append(((intended, label, run, candidate.hint == contrast, rec, session), candidate))
    best = [candidate for rank, candidate in ranked if rank == max(rank for rank, _ in ranked)]
    if len(best) > 1:
        raise BadDataError(
            f"{' and '.join(map(str, best))} fit {min(stems)} equally well. Name each one's images in its "
            "IntendedFor, or choose with --bids-filter-file"
            + (" or --set transmit.source=SUFFIX." if len({c.kind for c in best}) > 1 else ".")
        )
    return best[0] if best else None


def _likeness(key: str, label: str | None, wanted: str | None) -> int:
    """2 for an equal label, 1 where the scan has none, 0 for another."""
    return 2 if label and same_value(key, label, wanted) else int(label is None)


def choose_by_contrast(
    candidates: Sequence[Calibration], owner: ContrastSet, others: Sequence[ContrastSet]
) -> dict[str, Calibration]:
    """Return each contrast's own scan. One that serves all is listed once, under the first."""

    def entities_of(contrast: EchoTrain) -> dict[str, str]:
        run = contrast.echoes[0].entities.get("run")
        is_own = contrast.rivals and any(
            c.hint == contrast.name and c.entities.get("run") == run for c in candidates
        )
        return owner.entities | {"run": run} if run and is_own else owner.entities

    foreign = {s.entities.get("acq") for s in others} | {label for c in candidates for label in c.protocols}
    foreign -= {None, "", owner.entities.get("acq")}
    eligible = [c for c in candidates if c.targets or c.entities.get("acq") not in foreign]
    trains = [train for contrast in owner.contrasts for train in (contrast, *contrast.rivals)]
    stems = {echo.stem for train in trains for echo in train.echoes}
    if any(c.targets & stems for c in eligible):  # naming one image of a set claims the set
        eligible = [c for c in eligible if c.targets or c.hint]
    chosen = {}
    for contrast in owner.contrasts:
        # A contrast that was scanned again may have a new calibration scan, or else keeps the old one.
        matches = (
            choose(eligible, {echo.stem for echo in train.echoes}, entities_of(contrast), contrast.name)
            for train in (contrast, *contrast.rivals)
        )
        match = next(filter(None, matches), None)
        if match:
            chosen[contrast.name] = match
    return dict(list(chosen.items())[:1]) if len(set(chosen.values())) == 1 else chosen


@check(
    "dangling-target",
    limit="`IntendedFor` of a calibration scan names a file that is not there, or `B0FieldSource` matches "
    "the `B0FieldIdentifier` of no B0 map in its session.",
    reason="The scans are then matched by their file names, and the wrong one may be used.",
    remedy="Mend the sidecar, and check in the plan that each scan serves the right images. --dry-run "
    "prints the plan.",
)
def dangling_target(scan: Scan, key: str, targets: Sequence[str]) -> Messages:
    if targets:
        more = f" and {len(targets) - 1} more" if len(targets) > 1 else ""
        lack = "the dataset does not hold" if key == "IntendedFor" else "identifies no B0 map that we read"
        yield f"{key} of {scan.relative} names {targets[0]}{more}, which {lack}."


@check(
    "unused-scan",
    limit="A file looks like a calibration scan and cannot be used, so the maps lack a correction. It has a "
    "suffix that we do not read, is a ready-made `RB1map`, is a lone head-coil scan, or differs from its "
    "contrast in prescan normalisation (the scanner's own removal of receive shading).",
    reason="The scan was probably made for these maps. If its name suggests a transmit scan, and there is no "
    "other, the run stops instead.",
    remedy="Name it as the manual's page on datasets says, add what it lacks, or export it as its "
    "contrast was. If it is not meant for these maps, leave it out with --bids-filter-file.",
)
def unused_scan(scan: Scan, why: str) -> Messages:
    yield f"{scan.relative} is not used: {why}."
