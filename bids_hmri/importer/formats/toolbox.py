"""The JSON files that the hMRI toolbox's converter writes: DICOM names, milliseconds and padded text."""

import re
from collections.abc import Iterator
from typing import Any

from bids_hmri.importer.formats import siemens
from bids_hmri.text.decoding import parse_number

_MILLISECONDS = ("EchoTime", "RepetitionTime", "InversionTime")
# Enhanced DICOM, as from Siemens XA, keeps these inside groups.
_NESTED = ("RepetitionTime", "FlipAngle", "ComplexImageComponent", "ReceiveCoilName", "PixelBandwidth")
_PROTOCOL_ENTRY = re.compile(
    r"(?:^|\.)(alTR\[\d+]|sPrepPulses\.ucMTC|tSequenceFileName|sTXSPEC\.asNucleusInfo\[0]\.flReferenceAmplitude)$"
)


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
    return metadata | siemens.protocol_fields(_protocol(leaves))


def _protocol(leaves: list[tuple[str, Any]]) -> dict[str, Any]:
    """The block lies under other names in each software version, as text or parsed."""
    entries: dict[str, Any] = {}
    for path, value in leaves:
        if isinstance(value, str) and siemens.BEGIN in value:
            entries |= siemens.parse_protocol(value)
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
