"""Series that are NIfTI already: dcm2niix's output, or the hMRI toolbox's."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from bids_hmri.core.errors import BadDataError, HmriError
from bids_hmri.core.nifti import read_header, read_stored
from bids_hmri.core.text import parse_number, read_json
from bids_hmri.importer.series import Picture, Series, UnreadableSeriesError, seconds_of

UNEVEN_SLICES = "its slices are unevenly spaced, so some are probably lost. Export it again."
_RESAMPLED = re.compile(r"_Eq(_\d+)?$")  # dcm2niix's copy of an image whose slices are unevenly spaced

_MILLISECONDS = ("EchoTime", "RepetitionTime", "InversionTime")
# Enhanced DICOM, as from Siemens XA, keeps these inside groups.
_NESTED = ("RepetitionTime", "FlipAngle", "ComplexImageComponent", "ReceiveCoilName", "PixelBandwidth")
_PROTOCOL_ENTRY = re.compile(
    r"(?:^|\.)(alTR\[\d+]|sPrepPulses\.ucMTC|tSequenceFileName|sTXSPEC\.asNucleusInfo\[0]\.flReferenceAmplitude)$"
)

BEGIN = "### ASCCONV BEGIN"
TIMES = "SiemensRepetitionTimes"  # our own key, for AFI


def is_image(path: Path) -> bool:
    return path.name.endswith((".nii", ".nii.gz"))


def _stem(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".gz").removesuffix(".nii"))


def find_converted(images: Sequence[Path]) -> tuple[list[Series], list[str]]:
    """The series, and a remark on each image that belongs to none."""
    uneven = {
        Path(_RESAMPLED.sub("", str(stem))) for stem in map(_stem, images) if _RESAMPLED.search(stem.name)
    }
    groups: dict[tuple[int, str, str, str], dict[Path, dict[str, Any]]] = {}
    remarks = []
    for path in {_stem(path): path for path in images}.values():  # a .nii may lie beside its .nii.gz
        try:
            metadata = read_metadata(path)
            if (number := parse_number(metadata.get("SeriesNumber"))) is None:
                raise BadDataError(
                    f"The sidecar of {path} has no SeriesNumber, which orders the scans. Add it."
                )
        except HmriError as error:
            remarks.append(str(error))
            continue
        description, protocol, study = (
            str(metadata.get(key) or "").strip()
            for key in ("SeriesDescription", "ProtocolName", "StudyInstanceUID")
        )
        groups.setdefault((int(number), description, protocol, study), {})[path] = metadata
    series = []
    for names, files in groups.items():
        times = [seconds_of(metadata.get("AcquisitionTime")) for metadata in files.values()]
        load = partial(_load, files, bool(uneven & set(map(_stem, files))))
        series.append(Series(*names, load, min((time for time in times if time is not None), default=None)))
    return series, remarks


def read_metadata(image: Path) -> dict[str, Any]:
    sidecar = image.with_name(f"{_stem(image).name}.json")
    if not sidecar.exists():
        raise BadDataError(
            f"{image} has no JSON file beside it. If you need it, convert it with `dcm2niix -b y`, or import "
            "its DICOM files."
        )
    metadata = read_json(sidecar)
    if "acqpar" in metadata:
        entry = metadata["acqpar"]
        if not isinstance(entry := entry[0] if isinstance(entry, list) and entry else entry, dict):
            raise BadDataError(f"{sidecar}: acqpar must hold one object. Convert the DICOM files again.")
        metadata = from_toolbox(entry)
    for key in ("ImageType", "ImageTypeText"):
        if isinstance(metadata.get(key), str):
            metadata[key] = [word.strip() for word in metadata[key].split("\\")]
    if found := re.search(r"_mt-(on|off)_", image.name):
        metadata.setdefault("MTState", found[1] == "on")
    return metadata


def _load(files: dict[Path, dict[str, Any]], is_uneven: bool) -> list[Picture]:
    if is_uneven:
        raise UnreadableSeriesError(UNEVEN_SLICES)
    seen: dict[str, Path] = {}
    for path in files:
        if (other := seen.setdefault(_stem(path).name, path)) != path:
            raise UnreadableSeriesError(
                f"it is there twice, in {other.parent} and {path.parent}. Give each session a folder of "
                "its own."
            )
    try:
        return [picture for path, metadata in files.items() for picture in read_pictures(path, metadata)]
    except HmriError as error:
        raise UnreadableSeriesError(str(error)) from None


def read_pictures(path: Path, metadata: dict[str, Any]) -> list[Picture]:
    header = read_header(path)
    if path.suffix == ".gz":
        read_stored(path, header, header.volumes - 1)  # only its end shows that it is whole
    lists = {
        key: values
        for key in ("EchoTime", "FlipAngle", "RepetitionTime", "RepetitionTimeExcitation")
        if isinstance(values := metadata.get(key), list) and len(values) == header.volumes
    }
    return [
        Picture(path, header, metadata | {key: values[index] for key, values in lists.items()}, index)
        for index in range(header.volumes)
    ]


def from_toolbox(acqpar: dict[str, Any]) -> dict[str, Any]:
    """The same facts in the names and units of BIDS."""
    leaves = list(_leaves(acqpar))

    def anywhere(key: str) -> Any:
        return next((value for path, value in leaves if path.rpartition(".")[2] == key), None)

    metadata = {key: value.strip() if isinstance(value, str) else value for key, value in acqpar.items()}
    metadata |= {key: anywhere(key) for key in _NESTED if metadata.get(key) is None}
    metadata["EchoTime"] = parse_number(metadata.get("EchoTime")) or anywhere("EffectiveEchoTime")
    metadata |= {key: time / 1000 for key in _MILLISECONDS if (time := parse_number(metadata.get(key)))}
    metadata |= {
        "EchoNumber": acqpar.get("EchoNumbers"),
        "CoilString": anywhere("ImaCoilString"),
        "ManufacturersModelName": metadata.get("ManufacturerModelName"),
        "SequenceName": metadata.get("SequenceName") or anywhere("PulseSequenceName"),
    }
    if anywhere("MagnetizationTransfer") in ("ON_RESONANCE", "OFF_RESONANCE"):
        metadata["MTState"] = True
    # Only this case is known for certain; the toolbox may flip the other axis.
    positive = parse_number(anywhere("PhaseEncodingDirectionPositive"))
    if metadata.get("InPlanePhaseEncodingDirection") == "ROW" and positive is not None:
        metadata["PhaseEncodingDirection"] = "i" if positive else "i-"
    return metadata | protocol_fields(_protocol(leaves))


def _protocol(leaves: list[tuple[str, Any]]) -> dict[str, Any]:
    """The block lies under other names in each software version, as text or parsed."""
    entries: dict[str, Any] = {}
    for path, value in leaves:
        if isinstance(value, str) and BEGIN in value:
            entries |= parse_protocol(value)
        elif found := _PROTOCOL_ENTRY.search(path.replace("asNucleusInfo.", "asNucleusInfo[0].")):
            entries[found[1]] = value
        elif path.endswith("ucMTC"):
            entries["sPrepPulses.ucMTC"] = value
    return entries


def _leaves(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _leaves(value, f"{path}.{key}" if path else key)
    elif isinstance(node, list):
        for n, value in enumerate(node):
            yield from _leaves(value, f"{path}[{n}]")
    else:
        yield path, node.strip() if isinstance(node, str) else node


def parse_protocol(text: str) -> dict[str, str]:
    """The entries `name = value` of the first block in `text`."""
    block = text.partition(BEGIN)[2].partition("### ASCCONV END")[0]
    entries = (line.partition("=") for line in block.splitlines())
    return {name.strip(): value.partition("#")[0].strip().strip('"') for name, _, value in entries if value}


def protocol_fields(protocol: Mapping[str, Any]) -> dict[str, Any]:
    """Sidecar fields. The block omits what is zero, and a sequence may play an MT pulse that it lacks."""
    fields: dict[str, Any] = {}
    if re.fullmatch(r"(0x)?0*[1-9]\w*(\.0*)?|true", str(protocol.get("sPrepPulses.ucMTC")).strip().lower()):
        fields["MTState"] = True
    times = [parse_number(protocol.get(f"alTR[{n}]")) or 0 for n in range(3)]
    if times[0] and times[1] and times[0] != times[1] and not times[2]:
        fields[TIMES] = [microseconds / 1e6 for microseconds in times[:2]]
    if sequence := protocol.get("tSequenceFileName"):
        fields["PulseSequenceDetails"] = str(sequence)
    if volts := parse_number(protocol.get("sTXSPEC.asNucleusInfo[0].flReferenceAmplitude")):
        fields["TxRefAmp"] = round(volts, 3)
    return fields
