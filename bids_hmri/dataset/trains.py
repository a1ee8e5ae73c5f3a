"""From weighted images and their sidecars to echo trains."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Journal
from bids_hmri.dataset.plan import UNKNOWN_TIME
from bids_hmri.dataset.scans import TR, Scan, require_one_grid
from bids_hmri.dataset.sidecars.reconstruction import positive_field
from bids_hmri.dataset.sidecars.traits import SAME_NUMBER

_FEWEST_LINES = 8  # excitations in a shot


@dataclass(frozen=True)
class Echo:
    scan: Scan
    time: float
    angle: float
    tr: float
    mt: bool

    def shares_contrast(self, other: "Echo") -> bool:
        close = np.allclose([self.angle, self.tr], [other.angle, other.tr], rtol=1e-4, atol=0, equal_nan=True)
        return self.mt == other.mt and bool(close)


Train = list[Echo]  # by echo time


def _read_echo(scan: Scan, untimed: bool, journal: Journal) -> Echo:
    if "SSFP" in str(scan.metadata.get("PulseSequenceType", "")).upper():
        raise BadDataError(
            f"{scan.relative}: PulseSequenceType is {scan.metadata['PulseSequenceType']!r}, and only spoiled "
            "gradient echoes (SPGR) follow our signal model. Leave these scans out with --bids-filter-file."
        )
    values = []
    with journal.together():
        for key in ("EchoTime", "FlipAngle", TR):
            with journal.collecting():
                optional = untimed if key == "EchoTime" else scan.suffix == "MEGRE"
                value = scan.optional(key) if optional else scan.number(key)
                values.append(np.nan if value is None else value)
        with journal.collecting():
            mt = scan.mt_state()
    time, angle, tr = values
    if time >= tr:
        raise scan.fault("EchoTime", f"is {time:g} s, which does not fit into the TR of {tr:g} s")
    if scan.suffix != "MEGRE":
        _require_one_tr(scan, tr)
    if TR not in scan.metadata and "RepetitionTime" in scan.metadata:
        journal.note(f"{TR} is absent, so RepetitionTime is taken as the time between excitations.")
    return Echo(scan, UNKNOWN_TIME if untimed else time, angle, tr, mt)


def _require_one_tr(scan: Scan, tr: float) -> None:
    """RepetitionTime may be that of a whole volume or shot. Otherwise the two fields name one time."""
    other = positive_field(scan, "RepetitionTime")
    if other and other < _FEWEST_LINES * tr and abs(other / tr - 1) > SAME_NUMBER:
        problem = (
            f"is {tr:g}, but RepetitionTime is {other:g}, and this sequence has only one TR. One of them may "
            "be inherited from a sidecar further up"
        )
        raise scan.fault(TR, problem)


def read_trains(scans: Sequence[Scan], journal: Journal) -> list[Train]:
    """Sort the magnitude images of one set into checked trains, one for each contrast."""
    with journal.together():
        volumes = [one for many in journal.each(scans, lambda scan: scan.volumes("EchoTime")) for one in many]
        untimed = all(_is_lone_echo_without_time(scan) for scan in volumes)
        echoes = journal.each(volumes, lambda scan: _read_echo(scan, untimed, journal))
    trains = by_contrast(echoes)
    _check_names_agree(trains)
    with journal.together():
        journal.each(trains, lambda train: check_train(train, journal))
    return trains


def _is_lone_echo_without_time(scan: Scan) -> bool:
    """BIDS asks for no EchoTime in VFA and MTS, whose maps do not depend on a shared one."""
    lone = scan.entities.get("echo", "1").lstrip("0") == "1" and scan.suffix != "MEGRE"
    return lone and scan.metadata.get("EchoTime") is None


def by_contrast(echoes: Sequence[Echo]) -> list[Train]:
    """Sort `echoes` into trains."""
    trains: list[Train] = []
    for echo in sorted(echoes, key=lambda echo: echo.time):
        train = next((train for train in trains if train[0].shares_contrast(echo)), [])
        if not train:
            trains.append(train)
        train.append(echo)
    return trains


def _check_names_agree(trains: list[Train]) -> None:
    """Echoes named as one contrast must not fall into two, as a slip in one sidecar would make them."""
    seen: dict[tuple, Echo] = {}
    in_own_files = [echo for train in trains for echo in train if echo.scan.index is None]
    for echo in in_own_files:
        first = seen.setdefault(tuple(echo.scan.entities.get(key) for key in ("acq", "flip", "mt")), echo)
        if not first.shares_contrast(echo):
            key = "MTState" if echo.mt != first.mt else "FlipAngle" if echo.angle != first.angle else TR
            given, expected = (
                e.scan.metadata.get(key, e.scan.metadata.get("RepetitionTime")) for e in (echo, first)
            )
            raise echo.scan.fault(
                key, f"is {given}, but {expected} for {first.scan.path.name} of the same contrast"
            )


def check_train(train: Train, journal: Journal) -> None:
    """Stop unless its echoes have distinct times and one grid."""
    if len(train) > 1 and train[0].time == UNKNOWN_TIME:
        raise train[0].scan.fault("EchoTime", "is missing, and its contrast has several images")
    for earlier, later in pairwise(train):
        if later.time - earlier.time < 1e-6:
            raise BadDataError(
                f"{earlier.scan.relative} and {later.scan.relative} have the same EchoTime ({later.time:g} "
                "s), FlipAngle, TR and MTState. Remove the copy, give repeats a run entity, or mend the "
                "sidecar (or use --metadata)."
            )
    require_one_grid([echo.scan for echo in train], "The echoes of a contrast")
    labels = [echo.scan.entities.get("echo", "") for echo in train]
    indices = {int(label) for label in labels if label.isdecimal()}
    gaps = sorted(set(range(1, max(indices))) - indices) if indices and max(indices) < 100 else []
    if gaps:
        journal.note(
            f"Echo {', '.join(map(str, gaps))} is missing beside {train[0].scan.path.name}; the others are "
            "used."
        )
