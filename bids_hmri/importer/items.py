"""The images of the dataset: their sidecars, and the names of those that make up one calibration scan."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_hmri.derivatives.names import output_path
from bids_hmri.discovery.index import FIELDS
from bids_hmri.images.scans import TR, WEIGHTED
from bids_hmri.importer.series import Picture

# Only these are copied, so that no name, date or identifier can follow the images.
_KEPT = (
    *(key for key in FIELDS if key not in ("IntendedFor", "RepetitionTime")),
    *("ManufacturersModelName", "SoftwareVersions", "MRAcquisitionType", "ScanningSequence"),
    *("SequenceVariant", "SequenceName", "SeriesNumber"),
)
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


def name_calibration(kind: str, pictures: Sequence[Picture], entities: dict[str, str]) -> list[Item]:
    """From the pictures of one reconstruction, which `recognition` has found to be complete."""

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
        return [item(picture, kind, part=picture.part * (not magnitudes)) for picture in parts]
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
