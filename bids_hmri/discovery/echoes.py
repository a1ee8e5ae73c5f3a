"""Sorting weighted images into echo trains, by their metadata."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bids_hmri.core.errors import BadDataError
from bids_hmri.dataset.scans import TR, Scan, require_one_grid
from bids_hmri.quality.ledger import Ledger
from bids_hmri.results.plan import UNKNOWN_TIME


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


def _read_echo(scan: Scan, untimed: bool, ledger: Ledger) -> Echo:
    if "SSFP" in str(scan.metadata.get("PulseSequenceType", "")).upper():
        raise BadDataError(
            f"{scan.relative}: PulseSequenceType is {scan.metadata['PulseSequenceType']!r}, and only spoiled "
            "gradient echoes (SPGR) follow our signal model. Leave these scans out with --bids-filter-file."
        )
    values = []
    with ledger.together():
        for key in ("EchoTime", "FlipAngle", TR):
            with ledger.collecting():
                optional = untimed if key == "EchoTime" else scan.suffix == "MEGRE"
                value = scan.optional(key) if optional else scan.number(key)
                values.append(np.nan if value is None else value)
        with ledger.collecting():
            mt = scan.mt_state()
    time, angle, tr = values
    if time >= tr:
        raise scan.fault("EchoTime", f"is {time:g} s, which does not fit into the TR of {tr:g} s")
    if TR not in scan.metadata and "RepetitionTime" in scan.metadata:
        ledger.note(f"{TR} is absent, so RepetitionTime is taken as the time between excitations.")
    return Echo(scan, UNKNOWN_TIME if untimed else time, angle, tr, mt)


def echo_trains(scans: Sequence[Scan], ledger: Ledger) -> list[list[Echo]]:
    with ledger.together():
        volumes = [one for many in ledger.each(scans, lambda scan: scan.volumes("EchoTime")) for one in many]
        untimed = all(_is_lone_echo_without_time(scan) for scan in volumes)
        echoes = ledger.each(volumes, lambda scan: _read_echo(scan, untimed, ledger))
    trains = by_contrast(echoes)
    _check_names_agree(trains)
    with ledger.together():
        for train in trains:
            with ledger.collecting():
                check_train(train, ledger)
    return trains


def _is_lone_echo_without_time(scan: Scan) -> bool:
    """BIDS asks for no EchoTime in VFA and MTS, whose maps do not depend on a shared one."""
    lone = scan.entities.get("echo", "1").lstrip("0") == "1" and scan.suffix != "MEGRE"
    return lone and scan.metadata.get("EchoTime") is None


def by_contrast(echoes: Sequence[Echo]) -> list[list[Echo]]:
    trains: list[list[Echo]] = []
    for echo in sorted(echoes, key=lambda echo: echo.time):
        if (train := next((t for t in trains if t[0].shares_contrast(echo)), None)) is None:
            trains.append(train := [])
        train.append(echo)
    return trains


def _check_names_agree(trains: list[list[Echo]]) -> None:
    """Echoes named as one contrast must not fall into two, as a slip in one sidecar would make them."""
    seen: dict[tuple, Echo] = {}
    for echo in (echo for train in trains for echo in train if echo.scan.index is None):
        first = seen.setdefault(tuple(echo.scan.entities.get(key) for key in ("acq", "flip", "mt")), echo)
        if not first.shares_contrast(echo):
            key = "MTState" if echo.mt != first.mt else "FlipAngle" if echo.angle != first.angle else TR
            given, expected = (
                e.scan.metadata.get(key, e.scan.metadata.get("RepetitionTime")) for e in (echo, first)
            )
            raise echo.scan.fault(
                key, f"is {given}, but {expected} for {first.scan.path.name} of the same contrast"
            )


def check_train(train: list[Echo], ledger: Ledger) -> None:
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
    indices = {int(index) for echo in train if (index := echo.scan.entities.get("echo", "")).isdecimal()}
    if indices and max(indices) < 100 and (gaps := sorted(set(range(1, max(indices))) - indices)):
        ledger.note(
            f"Echo {', '.join(map(str, gaps))} is missing beside {train[0].scan.path.name}; the others are "
            "used."
        )
