"""The images of the dataset: their BIDS names, their sidecars, and what each calibration scan serves."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.core.names import CONTRASTS, output_path
from bids_hmri.dataset.scans import TR, WEIGHTED
from bids_hmri.dataset.sidecars.vocabulary import TECHNICAL
from bids_hmri.importer.corrections import TRANSMIT_KINDS
from bids_hmri.importer.measurements import Measurement
from bids_hmri.importer.protocols import ProtocolSet, acquisition_of
from bids_hmri.importer.series import COMPLEX_PARTS, Picture, Reconstruction
from bids_hmri.numerics.physics.signal import assign_roles

# Only these are copied, so that no person's name and no date can follow the images.
_KEPT = tuple(key for key in TECHNICAL if key not in ("IntendedFor", "RepetitionTime"))
_NEEDED = {
    "MPM": ("EchoTime", "FlipAngle", TR),
    **dict.fromkeys(("MTS", "VFA"), ("FlipAngle", TR)),
    **dict.fromkeys(("MEGRE", "phase1", "phase2"), ("EchoTime",)),
    **dict.fromkeys(("TB1DAM", "TB1TFL", "TB1RFM"), ("FlipAngle",)),
    "TB1EPI": ("FlipAngle", "MixingTime", "TotalReadoutTime", "PhaseEncodingDirection"),
    "TB1AFI": ("FlipAngle", TR),
    "phasediff": ("EchoTime1", "EchoTime2"),
}
_LEAST_SATURATION = 20  # degrees; a smaller angle is the readout's
_PLAIN = Reconstruction(False, False, "")


@dataclass(eq=False)
class Item:
    picture: Picture
    entities: dict[str, str]
    suffix: str
    extra: dict[str, Any] = field(default_factory=dict)  # for its sidecar; None removes a field

    @property
    def path(self) -> Path:
        folder = "anat" if self.suffix in WEIGHTED else "fmap"
        return output_path(self.entities, folder, f"{self.suffix}.nii.gz")

    @property
    def sidecar(self) -> dict[str, Any]:
        picture = self.picture
        content = {key: picture.metadata.get(key) for key in _KEPT}
        content |= {TR: picture.number(TR) or picture.number("RepetitionTime") or None}
        content |= {key: picture.number(key) or None for key in ("FlipAngle", "EchoTime")}
        if self.suffix not in ("phasediff", "fieldmap"):  # dcm2niix gives them to every phase image
            content |= {"EchoTime1": None, "EchoTime2": None}
        if self.entities.get("part") == "phase":
            content["Units"] = content["Units"] or "arbitrary"
        if self.suffix == "VFA":
            content["PulseSequenceType"] = "SPGR"
        return {key: value for key, value in (content | self.extra).items() if value not in (None, "")}

    @property
    def lost_values(self) -> list[str]:
        is_anatomy = self.entities.get("acq", "").startswith("anat")
        return [key for key in _NEEDED.get(self.suffix, ()) if key not in self.sidecar and not is_anatomy]


@dataclass(eq=False)
class _Client:
    """One reconstruction of a measurement that calibration scans serve."""

    measurement: Measurement
    reconstruction: Reconstruction
    items: list[Item]
    role: str = ""
    is_main: bool = True


def name_pictures(
    measurements: Sequence[Measurement],
    sets: Sequence[ProtocolSet],
    lost: Sequence[Measurement],
    owner: dict[str, str],
) -> list[Item]:
    """Name all images. `lost` stand for unreadable calibration scans, so that no other takes their place."""
    wanted = [m for m in measurements if m.kind != "ignore"]
    top = max((one.rank for one in sets), default=None)
    main = [one for one in sets if one.rank == top]
    lesser = [one for one in sets if one.rank != top]
    usual = _usual_reconstruction([m for one in main for m in one.members], wanted)
    items, clients = [], []
    for contrast_set in sets:
        if contrast_set in main:
            label = f"Protocol{main.index(contrast_set) + 1}" if len(main) > 1 else ""
        else:
            label = f"Extra{lesser.index(contrast_set) + 1}"
        named = _name_set(contrast_set, usual, owner, label, contrast_set in main)
        items += [item for client in named for item in client.items]
        clients += named if len(contrast_set.contrasts) > 1 or contrast_set.suffix != "MEGRE" else []
    distorted: list[_Client] = []
    for kind in (*TRANSMIT_KINDS, "head", "body", "B0"):
        of_kind = sorted((m for m in (*wanted, *lost) if m.kind == kind), key=lambda m: m.position)
        served = _assign(of_kind, (distorted or clients) if kind == "B0" else clients, sets)
        for m, entities in zip(of_kind, _calibration_entities(of_kind, served), strict=True):
            versions = [] if m in lost else _name_versions(m, usual, owner | entities, served[m])
            items += [item for version in versions for item in version.items]
            distorted += versions if kind == "TB1EPI" else []
    return items


def _usual_reconstruction(
    contrasts: Sequence[Measurement], everything: Sequence[Measurement]
) -> Reconstruction:
    """The one that most contrasts have; then the one that most other scans have; then the plainest."""
    counts = [Counter(key for m in group for key in m.reconstructions) for group in (contrasts, everything)]
    shapes = Counter(shape for m in everything for shape in {key.distortion for key in m.reconstructions})
    return min(counts[1], key=lambda key: (-counts[0][key], -shapes[key.distortion], key), default=_PLAIN)


def _name_set(
    contrast_set: ProtocolSet, usual: Reconstruction, owner: dict[str, str], label: str, is_main: bool
) -> list[_Client]:
    members, suffix, distinct = contrast_set.members, contrast_set.suffix, contrast_set.contrasts
    roles = dict(zip(distinct, assign_roles(distinct), strict=True))
    angles = sorted({(a.flip_angle, a.repetition_time) for a in distinct if not a.mt})
    shared = sorted(set.intersection(*(set(m.reconstructions) for m in members)))
    first = min(shared, key=lambda key: key.distance(usual), default=usual)
    clients = []
    for n, m in enumerate(members):
        acquisition = acquisition_of(m)
        role = roles[acquisition] if suffix != "MEGRE" else ""
        flips = [k for k, (angle, tr) in enumerate(angles) if angle == acquisition.flip_angle]
        flip = next((k for k in flips if m.mt or angles[k][1] == acquisition.repetition_time), len(angles))
        if acquisition.mt:  # two MT-weighted contrasts must not get one name
            flip += (len(angles) + 1) * [a for a in distinct if a.mt].index(acquisition)
        entities = owner | {
            "acq": role + label if role in CONTRASTS else label,
            "flip": str(flip + 1) if suffix != "MEGRE" else "",
        }
        if suffix in ("MPM", "MTS"):
            entities["mt"] = "on" if m.mt else "off"
        if len(distinct) < len(members):
            entities["run"] = str([acquisition_of(other) for other in members[: n + 1]].count(acquisition))
        for key in shared or [first]:
            items = _name_echoes(m, m.closest(key), entities | {"rec": key.label(first)}, suffix)
            clients.append(_Client(m, m.closest(key), items, role, is_main))
    return clients


def _name_echoes(m: Measurement, key: Reconstruction, entities: dict[str, str], suffix: str) -> list[Item]:
    signals = [picture for picture in m.version(key) if picture.part in COMPLEX_PARTS]
    pictures = [p for p in signals if p.part == "mag" or p.reconstruction.distortion == key.distortion]
    has_parts, times = any(picture.part != "mag" for picture in pictures), m.echo_times
    numbered = len(times) > 1 or suffix in ("MPM", "MEGRE")
    items = []
    for picture in pictures:
        echo = str(times.index(picture.echo_time) + 1) if numbered else ""
        part = picture.part if has_parts else ""
        items.append(Item(picture, entities | {"echo": echo, "part": part}, suffix, {"MTState": m.mt}))
    return items


def _assign(
    scans: Sequence[Measurement], clients: Sequence[_Client], sets: Sequence[ProtocolSet]
) -> dict[Measurement, list[_Client]]:
    """A calibration serves what follows it; where the session ends on one, each serves what precedes it."""
    served: dict[Measurement, list[_Client]] = {scan: [] for scan in scans}
    if not scans or not clients:
        return served
    positions = [client.measurement.position for client in clients if client.is_main] or [0]
    after = scans[0].position > min(positions) and scans[-1].position > max(positions)

    def distance(scan: Measurement, client: Measurement) -> tuple:
        gap = (scan.position - client.position) * (1 if after else -1)
        if scan.kind == "B0":  # a session may hold others, for its functional scans
            earlier, later = sorted((scan, client), key=lambda m: m.position)
            between = later.position - earlier.position - len(earlier.series)
            is_unlike = not np.allclose(scan.grid.extent, client.grid.extent, rtol=0.25)
            return is_unlike, between, gap < 0
        return gap < 0, abs(gap)

    chosen = {c.measurement: min(scans, key=lambda scan: distance(scan, c.measurement)) for c in clients}
    for client in clients:
        m = client.measurement
        if not client.is_main:  # a lesser set has no calibrations of its own, and takes one for all contrasts
            members = next(one.members for one in sets if m in one.members)
            m = m if len({chosen[member] for member in members}) == len(members) else members[0]
        served[chosen[m]].append(client)
    return served


def _calibration_entities(
    scans: Sequence[Measurement], served: dict[Measurement, list[_Client]]
) -> list[dict[str, str]]:
    """What keeps the scans of one kind apart: the contrast that each serves, and else their order."""
    hints = []
    for scan in scans:
        roles = {client.role for client in served[scan] if client.is_main}
        hint = roles.pop() if len(roles) == 1 and roles <= set(CONTRASTS) and len(scans) > 1 else ""
        if scan.kind == "B0":
            hint = "Extra" if not served[scan] and any(served.values()) else ""
        hints.append(hint)
    return [
        {"acq": hint, "run": str(hints[: n + 1].count(hint)) if hints.count(hint) > 1 else ""}
        for n, hint in enumerate(hints)
    ]


def _name_versions(
    m: Measurement, usual: Reconstruction, entities: dict[str, str], clients: Sequence[_Client]
) -> list[_Client]:
    def serving(wanted: Reconstruction) -> Reconstruction:
        """Only a receive scan must be shaded as its contrast is."""
        unshaded = _PLAIN._replace(distortion=wanted.distortion)
        return m.closest(wanted if m.kind in ("head", "body") else unshaded)

    versions = []
    for key in m.reconstructions:
        label = key.label(serving(usual))
        named = {"acq": entities["acq"] + label} if m.kind == "B0" else {"rec": label}
        items = _name_calibration(m.kind, m.version(key), entities | named)
        targets = [item for c in clients if serving(c.reconstruction) == key for item in c.items]
        for item in items if targets else ():
            item.extra["IntendedFor"] = [f"bids::{target.path.as_posix()}" for target in targets]
        versions.append(_Client(m, key, items))
    return versions


def _name_calibration(kind: str, pictures: Sequence[Picture], entities: dict[str, str]) -> list[Item]:
    """Name the pictures of one reconstruction, which `recognition` has found to be complete."""

    def of(part: str) -> list[Picture]:
        return [picture for picture in pictures if picture.part == part]

    def item(picture: Picture, role: str = "", **more: str) -> Item:
        suffix = "RB1COR" if kind in ("head", "body") else kind
        return Item(picture, entities | more | {"acq": role + entities["acq"]}, suffix)

    magnitudes = of("mag")
    if kind == "B0":
        return _name_b0_map(magnitudes, of("phase"), of("hz"), entities)
    if kind == "TB1map":
        return [item((of("map") or of("famp") or of("real") or list(pictures))[0])]
    if kind in ("head", "body"):
        parts = magnitudes[:1] or of("real")[:1] + of("imag")[:1]
        return [item(picture, kind, part="" if magnitudes else picture.part) for picture in parts]
    if kind == "TB1DAM":
        items = [item(p, flip=str(n)) for n, p in enumerate(sorted(magnitudes, key=lambda p: p.angle), 1)]
        return _without_if_equal("FlipAngle", items)
    if kind == "TB1AFI":
        items = [item(p, f"tr{n}") for n, p in enumerate(sorted(magnitudes, key=lambda p: p.tr), 1)]
        return _without_if_equal(TR, items)
    if kind == "TB1EPI":
        pairs = enumerate(_echo_pairs(magnitudes), 1)
        items = [item(p, echo=str(e), flip=f"{n:02}") for n, pair in pairs for e, p in enumerate(pair, 1)]
        return _without_if_equal("FlipAngle", items)
    *anatomy, angles = sorted(magnitudes, key=lambda picture: picture.angle) + of("famp")
    items = [*(item(picture, "anat") for picture in anatomy), item(angles, "famp")]
    if kind == "TB1TFL" and angles.angle < _LEAST_SATURATION:
        items[-1].extra["FlipAngle"] = None
    return items


def _without_if_equal(key: str, items: list[Item]) -> list[Item]:
    """The method varies this value. If all its images have one, the converter has lost the others."""
    if len({item.sidecar.get(key) for item in items}) == 1:
        for item in items:
            item.extra[key] = None
    return items


def _echo_pairs(pictures: Sequence[Picture]) -> list[tuple[Picture, Picture]]:
    """The spin echo and the stimulated echo of each acquisition."""
    echoes: dict[tuple, list[Picture]] = {}
    for picture in pictures:
        echoes.setdefault((picture.echo_time, picture.number("EchoNumber") or 0), []).append(picture)
    trains = [echoes[key] for key in sorted(echoes)]
    if len(trains) != 2 or len(trains[0]) != len(trains[1]):
        trains = [list(pictures[::2]), list(pictures[1::2])]
    return list(zip(trains[0], trains[1], strict=True))


def _name_b0_map(
    magnitudes: list[Picture], phases: list[Picture], maps: list[Picture], entities: dict[str, str]
) -> list[Item]:
    magnitudes, phases = (sorted(part, key=lambda p: p.echo_time) for part in (magnitudes, phases))
    if maps:
        units = {"Units": maps[0].metadata.get("Units") or "Hz"}  # else its ImageType is FIELDMAPHZ
        return [Item(magnitudes[0], entities, "magnitude"), Item(maps[0], entities, "fieldmap", units)]
    items = [Item(picture, entities, f"magnitude{n}") for n, picture in enumerate(magnitudes, 1)]
    if len(phases) > 1:
        return items + [Item(picture, entities, f"phase{n}") for n, picture in enumerate(phases, 1)]
    times = {
        f"EchoTime{n}": phases[0].number(f"EchoTime{n}") or picture.echo_time or None
        for n, picture in enumerate(magnitudes, 1)
    }
    return [*items, Item(phases[0], entities, "phasediff", times)]
