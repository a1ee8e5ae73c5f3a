"""Reading a session's series from DICOM, from dcm2niix's output, or from the hMRI toolbox's files."""

import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_hmri.derivatives.names import natural_key
from bids_hmri.errors import BadDataError, MissingInputError
from bids_hmri.images.nifti import Header, read_header
from bids_hmri.text.decoding import parse_number
from bids_hmri.text.documents import read_json

_MILLISECONDS = ("EchoTime", "RepetitionTime", "InversionTime")
_NOTHING_FOUND = 2  # dcm2niix's exit code


@dataclass
class Picture:
    """One volume, with metadata in the names and units of BIDS."""

    path: Path
    header: Header
    metadata: dict[str, Any]
    index: int = 0

    def number(self, key: str) -> float | None:
        return parse_number(self.metadata.get(key))

    def words(self, *keys: str) -> set[str]:
        found = set()
        for raw in (self.metadata.get(key) or [] for key in keys):
            found |= {
                str(part).strip().upper()
                for part in (raw if isinstance(raw, list) else str(raw).replace("_", "\\").split("\\"))
            }
        return found

    @property
    def is_phase(self) -> bool:
        return bool(self.words("ImageType") & {"P", "PHASE"}) and "FLIP ANGLE MAP" not in self.words(
            "ImageType"
        )


@dataclass(eq=False)
class Series:
    number: int
    name: str
    pictures: list[Picture]  # by acquisition, then by echo
    kind: str = ""
    remarks: list[str] = field(default_factory=list)

    @property
    def first(self) -> Picture:
        return self.pictures[0]

    @property
    def echo_times(self) -> list[float]:
        return sorted({picture.number("EchoTime") or 0 for picture in self.pictures})


def read_series(source: Path, scratch: Path) -> list[Series]:
    if not source.is_dir():
        raise MissingInputError(f"{source} is not a folder. Give the folder that holds one session's files.")
    pictures = [picture for path in _images(source) or _convert(source, scratch) for picture in _read(path)]
    if len({str(p.metadata.get("StudyInstanceUID")) for p in pictures}) > 1:
        raise BadDataError(
            f"{source} holds more than one study. Import each session from a folder of its own."
        )
    groups: dict[tuple[int, str, bool], list[Picture]] = {}
    for picture in pictures:
        if (number := picture.number("SeriesNumber")) is None:
            raise BadDataError(
                f"The sidecar of {picture.path} has no SeriesNumber, so the order of the scans is unknown. "
                "Add it."
            )
        name = str(
            picture.metadata.get("ProtocolName") or picture.metadata.get("SeriesDescription") or ""
        ).strip()
        groups.setdefault((int(number), name, picture.is_phase), []).append(picture)
    return [
        Series(
            number,
            name,
            sorted(
                members,
                key=lambda p: (
                    p.number("AcquisitionNumber") or 0,
                    p.index,
                    p.number("EchoTime") or 0,
                    p.number("EchoNumber") or 0,
                ),
            ),
        )
        for (number, name, _), members in sorted(groups.items())
    ]


def _images(folder: Path) -> list[Path]:
    return sorted(
        (p for p in folder.rglob("[!.]*.nii*") if p.name.endswith((".nii", ".nii.gz"))),
        key=lambda p: natural_key(str(p)),
    )


def _convert(source: Path, scratch: Path) -> list[Path]:
    import dcm2niix

    options = [
        "-g",
        "i",
        "-b",
        "y",
        "-ba",
        "y",
        "-z",
        "n",
        "-p",
        "y",
        "-d",
        "9",
        "-f",
        "%k/%s_%e",
        "-o",
        str(scratch),
    ]
    done = subprocess.run(
        [dcm2niix.bin, *options, str(source.absolute())],
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    if done.returncode == _NOTHING_FOUND or (not done.returncode and not _images(scratch)):
        raise MissingInputError(
            f"{source} holds neither DICOM nor NIfTI images. Check the path, and unpack archives first."
        )
    if done.returncode:
        raise BadDataError(
            f"dcm2niix could not convert {source}: {(done.stderr or done.stdout).strip()[-400:]} Export "
            "the DICOM files again."
        )
    if len({path.parent for path in _images(scratch)}) > 1:
        raise BadDataError(
            f"{source} holds more than one study. Import each session from a folder of its own."
        )
    return _images(scratch)


def _read(path: Path) -> list[Picture]:
    sidecar = path.with_name(path.name.removesuffix(".gz").removesuffix(".nii") + ".json")
    if not sidecar.exists():
        raise MissingInputError(
            f"{path} has no JSON file beside it. Convert with sidecars (`dcm2niix -b y`), or import the "
            "DICOM files."
        )
    content, header = read_json(sidecar), read_header(path)
    metadata = _from_toolbox(sidecar, content["acqpar"]) if "acqpar" in content else content
    return [Picture(path, header, dict(metadata), index) for index in range(header.volumes)]


def _from_toolbox(path: Path, acqpar: Any) -> dict[str, Any]:
    """DICOM names, with times in milliseconds and padded strings."""
    raw = acqpar[0] if isinstance(acqpar, list) and acqpar else acqpar
    if not isinstance(raw, dict):
        raise BadDataError(f"{path}: acqpar must hold one object. Convert the DICOM files again.")
    metadata = {key: value.strip() if isinstance(value, str) else value for key, value in raw.items()}
    metadata |= {
        key: value / 1000 for key in _MILLISECONDS if (value := parse_number(raw.get(key))) is not None
    }
    private = raw.get("CSAImageHeaderInfo")
    private = private if isinstance(private, dict) else {}
    metadata |= {
        "EchoNumber": raw.get("EchoNumbers"),
        "CoilString": str(private.get("ImaCoilString", "")).strip(),
    }
    # Only this case is known for certain; the toolbox may flip the other axis.
    if (
        metadata.get("InPlanePhaseEncodingDirection") == "ROW"
        and (positive := parse_number(private.get("PhaseEncodingDirectionPositive"))) is not None
    ):
        metadata["PhaseEncodingDirection"] = "i" if positive else "i-"
    return metadata
