"""Siemens' protocol block, which holds values that no standard DICOM field does."""

import re
from collections.abc import Mapping
from typing import Any

from bids_hmri.text.decoding import parse_number

BEGIN = "### ASCCONV BEGIN"
TIMES = "SiemensRepetitionTimes"  # our own key, for AFI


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
