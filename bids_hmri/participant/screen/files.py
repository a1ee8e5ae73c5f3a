"""The files that look like calibration scans, and that we cannot read."""

import re
from dataclasses import replace
from pathlib import Path

from bids_hmri.core.errors import BadDataError
from bids_hmri.dataset.matching import unused_scan
from bids_hmri.dataset.plan import RunPlan
from bids_hmri.participant.transmit.method import WAY_OUT
from bids_hmri.participant.workspace import Survey
from bids_hmri.settings.transmit_methods import TRANSMIT_METHODS

_TRANSMIT = re.compile(
    r"(?<![a-z])(t?b1(?![\dk])|afi|dam|tfl)|dream|famp|fa_?map|flipangle|seste|transmit", re.I
)
_RECEIVE = re.compile(r"rb1|b1minus|sens(?!e)|(?<![a-z])smap|receive", re.I)
_OF_OTHER_SCANS = re.compile(r"_(epi|m0scan|sbref)\.")
_WHY = "we read no file with this suffix, extension or folder"


def review_unread(run: RunPlan, survey: Survey) -> None:
    """Name each such file of the `run`'s session. Stop if an estimate would replace a transmit scan."""
    settings, journal = survey.settings, survey.journal
    lacks_transmit = not run.transmit and settings.transmit.method == "auto"
    lacks_receive = not run.receive and settings.receive.method != "none"
    for scan in survey.unread:
        name = re.sub(r"(sub|ses)-[^_]*_", "", scan.path.name)
        is_receive = bool(_RECEIVE.search(name))
        is_transmit = not is_receive and bool(_TRANSMIT.search(name))
        if scan.entities.get("ses") not in (None, run.entities.get("ses")):
            continue
        is_for_others = bool(_OF_OTHER_SCANS.search(f"_{name}"))
        if is_transmit and lacks_transmit and not is_for_others:
            raise BadDataError(
                f"{scan.relative} looks like a transmit scan, but {_WHY}. Put it into fmap as NIfTI, with "
                f"one of the suffixes {', '.join(TRANSMIT_METHODS)}. {WAY_OUT}"
            )
        # Any other name that is not BIDS's may be a person's, and messages go into the outputs.
        is_told = is_transmit or is_receive or scan.path.name.startswith("sub-")
        shown = scan if is_told else replace(scan, relative=f"An image in {Path(scan.relative).parent}")
        if is_transmit or not is_for_others:
            if lacks_receive if is_receive else lacks_transmit:
                journal.warn(unused_scan(shown, _WHY))
            else:
                journal.note(f"{shown.relative} is not used: {_WHY}.")
