"""One session, read and ready to be written as BIDS."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_hmri.derivatives.files import to_json, write_file, write_json
from bids_hmri.derivatives.names import as_label, sidecar_of
from bids_hmri.discovery.index import FIELDS
from bids_hmri.errors import BadDataError, CannotWriteError, NothingMatchedError, UsageError
from bids_hmri.images.nifti import encode_image, read_volume
from bids_hmri.images.scans import TR
from bids_hmri.importer.naming import Item, name_pictures
from bids_hmri.importer.recognition import apply_corrections, recognise
from bids_hmri.importer.sources import Series, read_series
from bids_hmri.text.decoding import parse_number

# Only these are copied, so that no name, date or identifier can follow the images.
_KEPT = (
    *(key for key in FIELDS if key not in ("IntendedFor", "RepetitionTime")),
    *(
        "ManufacturersModelName",
        "SoftwareVersions",
        "ReceiveCoilName",
        "MRAcquisitionType",
        "ScanningSequence",
    ),
    *("SequenceVariant", "SequenceName", "SeriesNumber"),
)
_NEEDED = {
    "MPM": ("EchoTime",),
    "TB1EPI": ("FlipAngle", "MixingTime", "TotalReadoutTime", "PhaseEncodingDirection"),
    "TB1AFI": ("FlipAngle", TR),
    "TB1DAM": ("FlipAngle",),
    "TB1TFL": ("FlipAngle",),
    "TB1RFM": ("FlipAngle",),
    "phasediff": ("EchoTime1", "EchoTime2"),
}
_EXAMPLES = {
    "FlipAngle": "nominal angle in degrees; for SE/STE a list, one for each acquisition in order",
    TR: "[TR1, TR2], in seconds",
    "PhaseEncodingDirection": '"i", "i-", "j" or "j-"',
}


@dataclass
class Session:
    root: Path
    series: list[Series]
    items: list[Item]

    def sidecar(self, item: Item) -> dict[str, Any]:
        metadata = item.picture.metadata
        content = {key: metadata[key] for key in _KEPT if metadata.get(key) not in (None, "")}
        if TR not in content and (tr := parse_number(metadata.get("RepetitionTime"))):
            content[TR] = tr
        if isinstance(content.get("ImageType"), str):
            content["ImageType"] = [word.strip() for word in content["ImageType"].split("\\")]
        if not item.picture.number("FlipAngle") or (
            item.suffix == "TB1TFL"
            and "famp" in item.entities["acq"]
            and (item.picture.number("FlipAngle") or 0) < 20
        ):
            content.pop("FlipAngle", None)  # 0, or the readout's angle in place of the saturation pulse's
        return {key: value for key, value in (content | item.extra).items() if value is not None}

    def lost_values(self, series: Series) -> list[str]:
        items = [item for item in self.items if item.series is series]
        lost = [
            key
            for item in items
            for key in _NEEDED.get(item.suffix, ())
            if key not in self.sidecar(item) and not item.entities.get("acq", "").startswith("anat")
        ]
        siblings = [
            self.sidecar(item)
            for item in self.items
            if item.series.kind == series.kind and item.series.name == series.name
        ]
        key = {"TB1AFI": TR, "TB1EPI": "FlipAngle"}.get(series.kind)
        return list(
            dict.fromkeys(
                lost + ([key] if key and len({str(sidecar.get(key)) for sidecar in siblings}) == 1 else [])
            )
        )

    def describe(self) -> str:
        lines, todo = ["Series  Read as  Protocol"], []
        for series in self.series:
            items = [item for item in self.items if item.series is series]
            more = f" and {len(items) - 1} more" * (len(items) > 1)
            lines.append(
                f"{series.number:>6}  {series.kind:<8} {series.name}"
                + (f" -> {items[0].path.name}{more}" if items else "")
            )
            lines += [f"{'':17}{remark}" for remark in series.remarks]
            if lost := self.lost_values(series):
                todo += [
                    f"[series.{series.number}]  # {series.name}",
                    *(f"# {key} = {_EXAMPLES.get(key, 'seconds')}" for key in lost),
                ]
        if todo:
            lines += [
                "",
                "The converter lost these values, and none is invented. Take them from the protocol, and "
                "give them with",
                "--corrections FILE.toml, or add them to the sidecars afterwards. Until then the dataset "
                "is incomplete.",
                *todo,
            ]
        return "\n".join(lines)

    def write(self) -> int:
        paths = [self.root / item.path for item in self.items]
        if clash := next(
            (
                p
                for path in paths
                for p in (path, path.with_suffix(""), sidecar_of(path))
                if p.exists() or p.is_symlink()
            ),
            None,
        ):
            raise CannotWriteError(
                f"{clash} exists, and nothing is overwritten. Choose another participant or session label, "
                "or remove the earlier import."
            )
        written = []
        try:
            for item, path in zip(self.items, paths, strict=True):
                written += [path, sidecar_of(path)]
                # Our encoder keeps the geometry alone: descriptions and header extensions can hold a name.
                write_file(
                    path,
                    encode_image(
                        read_volume(item.picture.path, item.picture.index).data, item.picture.header
                    ),
                )
                write_file(sidecar_of(path), to_json(self.sidecar(item)))
        except BaseException:  # half a session would block the next attempt
            for path in written:
                path.unlink(missing_ok=True)
            raise
        if not (self.root / "dataset_description.json").exists():
            write_json(
                self.root / "dataset_description.json",
                {"Name": self.root.resolve().name, "BIDSVersion": "1.11.0", "DatasetType": "raw"},
            )
        return len(paths)


@contextmanager
def read_session(
    source: Path, root: Path, participant: str, session: str | None, corrections: Path | None
) -> Iterator[Session]:
    owner = {"sub": participant.removeprefix("sub-")} | (
        {"ses": session.removeprefix("ses-")} if session else {}
    )
    for label in (label for label in owner.values() if not label or as_label(label) != label):
        raise UsageError(f"The label '{label}' may hold only letters and digits.")
    if root.resolve().is_relative_to(source.resolve()):
        raise UsageError(f"{root} lies inside {source}, which is only read. Choose a folder outside.")
    with tempfile.TemporaryDirectory() as scratch:
        series = read_series(source, Path(scratch))
        if corrections:
            apply_corrections(series, corrections)
        recognise(series)
        found = Session(root, series, name_pictures(series, owner))
        if not found.items:
            raise NothingMatchedError(f"No series in {source} was recognised.\n{found.describe()}")
        seen: dict[Path, Item] = {}
        for item in found.items:
            if (other := seen.setdefault(item.path, item)) is not item:
                raise BadDataError(
                    f"Series {other.series.number} and {item.series.number} would both become "
                    f'{item.path.name}. Set kind = "ignore" for one in a corrections file.'
                )
        yield found
