"""Giving each picture its BIDS name, and each calibration scan the images that it serves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_hmri.derivatives.names import CONTRASTS, output_path
from bids_hmri.errors import BadDataError
from bids_hmri.images.scans import TR
from bids_hmri.importer.recognition import TRANSMIT_KINDS, has_mt_pulse, is_angle_map
from bids_hmri.importer.sources import Picture, Series
from bids_hmri.physics.signal import Acquisition, assign_roles

_TWO_SERIES = ("TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM")


@dataclass
class Item:
    series: Series
    picture: Picture
    entities: dict[str, str]
    suffix: str
    extra: dict[str, Any] = field(default_factory=dict)

    @property
    def path(self) -> Path:
        return output_path(self.entities, "anat" if self.suffix == "MPM" else "fmap", f"{self.suffix}.nii.gz")


@dataclass(eq=False)
class _Scan:
    """The series of one acquisition."""

    series: list[Series]
    role: str = ""
    items: list[Item] = field(default_factory=list)

    @property
    def lead(self) -> Series:
        return self.series[0]

    def pictures(self, phase: bool | None = None) -> list[tuple[Series, Picture]]:
        return [(s, p) for s in self.series for p in s.pictures if phase in (None, p.is_phase)]


def name_pictures(series: Sequence[Series], owner: dict[str, str]) -> list[Item]:
    scans = _join_series([one for one in series if one.kind != "ignore"])
    weighted = [scan for scan in scans if scan.lead.kind == "MPM"]
    _name_weighted(weighted, owner)
    for kind in (*TRANSMIT_KINDS, "head", "body", "B0"):
        of_kind = [scan for scan in scans if scan.lead.kind == kind]
        clients = (
            [scan for scan in scans if scan.lead.kind == "TB1EPI"] or weighted if kind == "B0" else weighted
        )
        served = _assign(of_kind, clients, nearest=kind == "B0")
        hints = [
            roles.pop()
            if len(roles := {s.role for s in served[scan]}) == 1
            and roles <= set(CONTRASTS)
            and len(of_kind) > 1
            else ""
            for scan in of_kind
        ]
        for n, (scan, hint) in enumerate(zip(of_kind, hints, strict=True)):
            run = {"run": str(hints[: n + 1].count(hint))} if hints.count(hint) > 1 else {}
            _name_calibration(scan, owner | run, hint)
            targets = [f"bids::{item.path.as_posix()}" for client in served[scan] for item in client.items]
            for item in scan.items:
                item.extra |= {"IntendedFor": targets} if targets else {}
    return [item for scan in scans for item in scan.items]


def _join_series(series: Sequence[Series]) -> list[_Scan]:
    scans: list[_Scan] = []
    for one in series:
        earlier = [scan for scan in scans[-2:] if scan.lead.kind == one.kind and _completes(scan, one)]
        if earlier:
            earlier[-1].series.append(one)
        else:
            scans.append(_Scan([one]))
    return scans


def _completes(scan: _Scan, series: Series) -> bool:
    if series.kind in _TWO_SERIES:
        return len(scan.pictures()) + len(series.pictures) <= 2
    if (
        series.kind not in ("MPM", "B0", "TB1EPI")
        or scan.lead.name != series.name
        or _protocol(scan.lead) != _protocol(series)
    ):
        return False
    if series.kind == "MPM" and _acquisition(scan.lead) != _acquisition(series):
        return False
    key = ("EchoTime", "FlipAngle")
    taken = {tuple(picture.number(k) for k in key) for _, picture in scan.pictures(series.first.is_phase)}
    return not taken & {tuple(picture.number(k) for k in key) for picture in series.pictures}


def _protocol(series: Series) -> tuple:
    grid = series.first.header.grid
    return grid.shape, tuple(grid.spacing.round(2)), "NORM" in series.first.words("ImageType")


def _acquisition(series: Series) -> Acquisition:
    angle, tr = (
        series.first.number("FlipAngle"),
        series.first.number(TR) or series.first.number("RepetitionTime"),
    )
    if not angle or not tr:
        raise BadDataError(
            f"Series {series.number} ({series.name}) has no {'FlipAngle' if tr else TR}. Give it in a "
            "corrections file."
        )
    return Acquisition(math.radians(angle), tr, (), has_mt_pulse(series))


def _name_weighted(scans: Sequence[_Scan], owner: dict[str, str]) -> None:
    geometries = list(dict.fromkeys(_protocol(scan.lead)[:2] for scan in scans))
    for n, geometry in enumerate(geometries):
        members = [scan for scan in scans if _protocol(scan.lead)[:2] == geometry]
        # Scanners often export each contrast twice, with and without prescan normalisation.
        versions = [
            [scan for scan in members if _protocol(scan.lead)[2] == normalised]
            for normalised in (False, True)
        ]
        twice = all(versions) and {_acquisition(s.lead) for s in versions[0]} >= {
            _acquisition(s.lead) for s in versions[1]
        }
        for rec, version in zip(("", "norm"), versions, strict=True) if twice else [("", members)]:
            _name_set(version, owner | {"rec": rec}, f"Protocol{n + 1}" * (len(geometries) > 1))


def _name_set(scans: Sequence[_Scan], owner: dict[str, str], label: str) -> None:
    acquisitions = [_acquisition(scan.lead) for scan in scans]
    distinct = list(dict.fromkeys(acquisitions))
    roles = dict(zip(distinct, assign_roles(distinct), strict=True))
    angles, repeated = (
        sorted({(a.flip_angle, a.repetition_time * (not a.mt)) for a in distinct if not a.mt}),
        len(distinct) < len(scans),
    )
    for n, (scan, acquisition) in enumerate(zip(scans, acquisitions, strict=True)):
        scan.role = roles[acquisition]
        flip = next(
            (
                k
                for k, (angle, tr) in enumerate(angles)
                if angle == acquisition.flip_angle and (acquisition.mt or tr == acquisition.repetition_time)
            ),
            len(angles),
        )
        entities = owner | {
            "acq": scan.role * (scan.role in CONTRASTS) + label,
            "flip": str(flip + 1),
            "mt": "on" if acquisition.mt else "off",
        }
        entities |= {"run": str(acquisitions[: n + 1].count(acquisition))} if repeated else {}
        times = sorted({picture.number("EchoTime") or 0 for _, picture in scan.pictures()})
        for series, picture in scan.pictures():
            contrast_entities = {
                "echo": str(times.index(picture.number("EchoTime") or 0) + 1),
                "part": ("phase" if picture.is_phase else "mag") * bool(scan.pictures(True)),
            }
            scan.items.append(
                Item(
                    series,
                    picture,
                    entities | contrast_entities,
                    "MPM",
                    {"MTState": acquisition.mt} | ({"Units": "arbitrary"} if picture.is_phase else {}),
                )
            )


def _assign(scans: Sequence[_Scan], clients: Sequence[_Scan], nearest: bool) -> dict[_Scan, list[_Scan]]:
    """A calibration serves what follows it; where the session ends on one, each serves what precedes it."""
    served: dict[_Scan, list[_Scan]] = {scan: [] for scan in scans}
    if not scans or not clients:
        return served
    after = scans[0].lead.number > clients[0].lead.number and scans[-1].lead.number > clients[-1].lead.number
    for client in clients:
        gaps = [(scan.lead.number - client.lead.number) * (1 if after else -1) for scan in scans]
        served[
            min(zip(scans, gaps, strict=True), key=lambda pair: (pair[1] < 0 and not nearest, abs(pair[1])))[
                0
            ]
        ].append(client)
    return served


def _name_calibration(scan: _Scan, owner: dict[str, str], hint: str) -> None:
    kind, pictures = scan.lead.kind, scan.pictures()
    expected = {"TB1EPI": max(4, len(pictures) // 2 * 2), "B0": len(pictures)}.get(
        kind, 2 if kind in _TWO_SERIES else 1
    )
    if len(pictures) != expected or (kind == "B0" and not (scan.pictures(True) and scan.pictures(False))):
        raise BadDataError(
            f"Series {scan.lead.number} ({scan.lead.name}) reads as {kind}, but is incomplete or has too "
            f"many images ({len(pictures)}). "
            'Add what is missing, or set its kind, or kind = "ignore", in a corrections file.'
        )
    if kind == "B0":
        _name_off_resonance(scan, owner)
        return
    if kind in ("TB1TFL", "TB1RFM"):
        pictures.sort(key=lambda pair: is_angle_map(pair[0]))
    elif kind == "TB1DAM":
        pictures.sort(key=lambda pair: pair[1].number("FlipAngle") or 0)
    elif kind == "TB1AFI":
        pictures.sort(key=lambda pair: pair[1].number(TR) or pair[1].number("RepetitionTime") or 0)
    elif kind == "TB1EPI" and len(scan.series) == 2 and len(scan.lead.echo_times) == 1:
        pictures = [
            pair
            for both in zip(pictures[: expected // 2], pictures[expected // 2 :], strict=True)
            for pair in both
        ]
    for n, (series, picture) in enumerate(pictures):
        role = {
            "TB1AFI": f"tr{n + 1}",
            "TB1TFL": ("anat", "famp")[n % 2],
            "TB1RFM": ("anat", "famp")[n % 2],
            "head": "head",
            "body": "body",
        }.get(kind, "")
        indices = {
            "TB1EPI": {"echo": str(n % 2 + 1), "flip": f"{n // 2 + 1:02}"},
            "TB1DAM": {"flip": str(n + 1)},
        }.get(kind, {})
        scan.items.append(
            Item(
                series,
                picture,
                owner | indices | {"acq": role + hint},
                "RB1COR" if kind in ("head", "body") else kind,
            )
        )


def _name_off_resonance(scan: _Scan, owner: dict[str, str]) -> None:
    magnitudes, phases = (
        sorted(scan.pictures(phase), key=lambda pair: pair[1].number("EchoTime") or 0)
        for phase in (False, True)
    )
    scan.items += [
        Item(series, picture, owner, f"magnitude{n + 1}")
        for n, (series, picture) in enumerate(magnitudes[:2])
    ]
    if len(phases) > 1:
        scan.items += [
            Item(series, picture, owner, f"phase{n + 1}") for n, (series, picture) in enumerate(phases[:2])
        ]
        return
    times = {f"EchoTime{n + 1}": picture.number("EchoTime") for n, (_, picture) in enumerate(magnitudes[:2])}
    scan.items.append(
        Item(
            *phases[0],
            owner,
            "phasediff",
            {key: phases[0][1].number(key) or time for key, time in times.items()},
        )
    )
