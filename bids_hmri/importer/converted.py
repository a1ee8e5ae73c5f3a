"""Series that are NIfTI already, from dcm2niix or from the hMRI toolbox, and Siemens' protocol.

The toolbox's JSON files have DICOM's names, milliseconds and padded text. Siemens' protocol holds values that
no standard DICOM field does.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from bids_hmri.core.errors import BadDataError, HmriError
from bids_hmri.core.nifti import read_header, read_stored
from bids_hmri.core.text import parse_number, read_json
from bids_hmri.importer.series import Picture, Series, UnreadableSeriesError, seconds_of, series_key

TIMES = "SiemensRepetitionTimes"  # our own key, for AFI
UNEVEN_SLICES = "its slices are unevenly spaced, so some are probably lost. Export it again."
_RESAMPLED = re.compile(r"_Eq(_\d+)?$")  # dcm2niix's copy of an image whose slices are unevenly spaced

_PER_VOLUME = ("EchoTime", "FlipAngle", "RepetitionTime", "RepetitionTimeExcitation")  # these may be lists
_MILLISECONDS = ("EchoTime", "RepetitionTime", "InversionTime")
# Enhanced DICOM, as from Siemens XA, keeps these inside groups.
_NESTED = ("RepetitionTime", "FlipAngle", "ComplexImageComponent", "ReceiveCoilName", "PixelBandwidth")
_PROTOCOL_ENTRY = re.compile(
    r"(?:^|\.)(alTR\[\d+]|sPrepPulses\.ucMTC|tSequenceFileName|sTXSPEC\.asNucleusInfo\[0]\.flReferenceAmplitude)$"
)
_BEGIN = "### ASCCONV BEGIN"


def is_image(path: Path) -> bool:
    """Tell whether the file is named as a NIfTI image."""
    return path.name.endswith((".nii", ".nii.gz"))


def _stem(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".gz").removesuffix(".nii"))


def find_converted(images: Sequence[Path]) -> tuple[list[Series], list[str]]:
    """Return the series, and a remark on each image that belongs to none."""
    by_stem = {_stem(path): path for path in images}  # a .nii may lie beside its .nii.gz
    uneven = {Path(_RESAMPLED.sub("", str(stem))) for stem in by_stem if _RESAMPLED.search(stem.name)}
    groups: dict[tuple[int, str, str, str], dict[Path, dict[str, Any]]] = {}
    remarks = []
    for path in by_stem.values():
        try:
            metadata = read_metadata(path)
        except HmriError as error:
            remarks.append(str(error))
            continue
        number = parse_number(metadata.get("SeriesNumber"))
        if number is None:
            remarks.append(f"The sidecar of {path} has no SeriesNumber, which orders the scans. Add it.")
        else:
            groups.setdefault(series_key(int(number), metadata), {})[path] = metadata
    series = []
    for names, files in groups.items():
        times = [seconds_of(metadata.get("AcquisitionTime")) for metadata in files.values()]
        load = partial(_load, files, bool(uneven & set(map(_stem, files))))
        series.append(Series(*names, load, min((time for time in times if time is not None), default=None)))
    return series, remarks


def read_metadata(image: Path) -> dict[str, Any]:
    """Read the sidecar of an `image` into the names and units of BIDS."""
    sidecar = image.with_name(f"{_stem(image).name}.json")
    if not sidecar.exists():
        raise BadDataError(
            f"{image} has no JSON file beside it. If you need it, convert it with `dcm2niix -b y`, or import "
            "its DICOM files."
        )
    metadata = read_json(sidecar)
    if "acqpar" in metadata:
        entry = metadata["acqpar"]
        entry = entry[0] if isinstance(entry, list) and entry else entry
        if not isinstance(entry, dict):
            raise BadDataError(f"{sidecar}: acqpar must hold one object. Convert the DICOM files again.")
        metadata = _from_toolbox(entry)
    for key in ("ImageType", "ImageTypeText"):
        if isinstance(metadata.get(key), str):
            metadata[key] = [word.strip() for word in metadata[key].split("\\")]
    found = re.search(r"_mt-(on|off)_", image.name)
    if found:
        metadata.setdefault("MTState", found[1] == "on")
    return metadata


def _load(files: dict[Path, dict[str, Any]], is_uneven: bool) -> list[Picture]:
    if is_uneven:
        raise UnreadableSeriesError(UNEVEN_SLICES)
    seen: dict[str, Path] = {}
    for path in files:
        other = seen.setdefault(_stem(path).name, path)
        if other != path:
            raise UnreadableSeriesError(
                f"it is there twice, in {other.parent} and {path.parent}. Give each session a folder of "
                "its own."
            )
    try:
        return [picture for path, metadata in files.items() for picture in read_pictures(path, metadata)]
    except HmriError as error:
        raise UnreadableSeriesError(str(error)) from None


def read_pictures(path: Path, metadata: dict[str, Any]) -> list[Picture]:
    """Return a picture for each volume of an image, with its own entry of each list in `metadata`."""
    header = read_header(path)
    if path.suffix == ".gz":
        read_stored(path, header, header.volumes - 1)  # only its end shows that it is whole
    lists = [key for key in _PER_VOLUME if isinstance(metadata.get(key), list)]
    fitting = [key for key in lists if len(metadata[key]) == header.volumes]
    return [
        Picture(path, header, metadata | {key: metadata[key][index] for key in fitting}, index)
        for index in range(header.volumes)
    ]


def _from_toolbox(acqpar: dict[str, Any]) -> dict[str, Any]:
    """Return the same facts in the names and units of BIDS."""
    leaves = list(_leaves(acqpar))
    anywhere = {path.rpartition(".")[2]: value for path, value in reversed(leaves)}  # the first of each name
    metadata = {key: value.strip() if isinstance(value, str) else value for key, value in acqpar.items()}
    metadata |= {key: anywhere.get(key) for key in _NESTED if metadata.get(key) is None}
    metadata["EchoTime"] = parse_number(metadata.get("EchoTime")) or anywhere.get("EffectiveEchoTime")
    times = {key: parse_number(metadata.get(key)) for key in _MILLISECONDS}
    metadata |= {key: time / 1000 for key, time in times.items() if time}
    metadata["EchoNumber"] = acqpar.get("EchoNumbers")
    metadata["CoilString"] = anywhere.get("ImaCoilString")
    metadata["ManufacturersModelName"] = metadata.get("ManufacturerModelName")
    metadata["SequenceName"] = metadata.get("SequenceName") or anywhere.get("PulseSequenceName")
    if anywhere.get("MagnetizationTransfer") in ("ON_RESONANCE", "OFF_RESONANCE"):
        metadata["MTState"] = True
    # Only this case is known for certain; the toolbox may flip the other axis.
    positive = parse_number(anywhere.get("PhaseEncodingDirectionPositive"))
    if metadata.get("InPlanePhaseEncodingDirection") == "ROW" and positive is not None:
        metadata["PhaseEncodingDirection"] = "i" if positive else "i-"
    return metadata | protocol_fields(_protocol(leaves))


def _protocol(leaves: list[tuple[str, Any]]) -> dict[str, Any]:
    """Find Siemens' protocol, which lies under other names in each software version, as text or parsed."""
    entries: dict[str, Any] = {}
    for path, value in leaves:
        found = _PROTOCOL_ENTRY.search(path.replace("asNucleusInfo.", "asNucleusInfo[0]."))
        if isinstance(value, str) and _BEGIN in value:
            entries |= parse_protocol(value)
        elif found:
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
    """Return the entries `name = value` of the first Siemens protocol in `text`."""
    protocol = text.partition(_BEGIN)[2].partition("### ASCCONV END")[0]
    entries = (line.partition("=") for line in protocol.splitlines())
    return {name.strip(): value.partition("#")[0].strip().strip('"') for name, _, value in entries if value}


def protocol_fields(protocol: Mapping[str, Any]) -> dict[str, Any]:
    """Return sidecar fields. A protocol omits what is zero, and may lack an MT pulse that was played."""
    fields: dict[str, Any] = {}
    if re.fullmatch(r"(0x)?0*[1-9]\w*(\.0*)?|true", str(protocol.get("sPrepPulses.ucMTC")).strip().lower()):
        fields["MTState"] = True
    times = [parse_number(protocol.get(f"alTR[{n}]")) or 0 for n in range(3)]
    if times[0] and times[1] and times[0] != times[1] and not times[2]:
        fields[TIMES] = [microseconds / 1e6 for microseconds in times[:2]]
    if protocol.get("tSequenceFileName"):
        fields["PulseSequenceDetails"] = str(protocol["tSequenceFileName"])
    volts = parse_number(protocol.get("sTXSPEC.asNucleusInfo[0].flReferenceAmplitude"))
    if volts:
        fields["TxRefAmp"] = round(volts, 3)
    return fields
