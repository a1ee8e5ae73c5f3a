"""Choosing the transmit and receive corrections of a set of contrasts."""

import re
from collections.abc import Sequence

from bids_hmri.core.errors import BadDataError, MissingInputError
from bids_hmri.core.names import MT_PULSE, format_entities
from bids_hmri.dataset.scans import Scan, only_image, require_one_grid
from bids_hmri.discovery.agreement import require_one_reconstruction
from bids_hmri.discovery.contrasts import ContrastSet
from bids_hmri.discovery.index import TRANSMIT, UNSUPPORTED_TRANSMIT
from bids_hmri.discovery.matching import (
    Calibration,
    choose,
    choose_b0_map,
    choose_by_contrast,
    in_session,
    role_of,
)
from bids_hmri.quality.dataset import unused_receive_map, unused_receive_scan
from bids_hmri.quality.fields import WAY_OUT
from bids_hmri.quality.ledger import Ledger
from bids_hmri.results.plan import ReceivePlan, TransmitScan
from bids_hmri.settings.schema import Settings, TransmitSettings
from bids_hmri.transmit import METHODS
from bids_hmri.transmit.method import Files


def transmit_candidates(calibrations: Sequence[Calibration], settings: Settings) -> list[Calibration]:
    kinds = [settings.transmit.source] if settings.transmit.source else TRANSMIT
    return [c for c in calibrations if c.kind in kinds] if settings.transmit.method == "auto" else []


def plan_transmit(
    owner: ContrastSet,
    sets: Sequence[ContrastSet],
    calibrations: Sequence[Calibration],
    settings: Settings,
    ledger: Ledger,
) -> tuple[dict[str, TransmitScan], TransmitScan | None]:
    """The scans of the contrasts, and any of the MT pulse."""
    pulses = [c for c in transmit_candidates(calibrations, settings) if _measures_mt_pulse(c, settings)]
    candidates = [c for c in transmit_candidates(calibrations, settings) if c not in pulses]
    chosen = choose_by_contrast(candidates, owner, sets)
    name = format_entities(owner.entities)
    pulse = _choose_for_mt_pulse(pulses, owner, bool(chosen), settings)
    if not chosen and (unused := [c for c in candidates if in_session(c, owner.entities)]):
        raise BadDataError(
            f"{unused[0]} is a transmit scan of this session, but its IntendedFor or acq label excludes "
            f"{name}. Add these images to its IntendedFor. {WAY_OUT}"
        )
    if not chosen and settings.transmit.source and settings.transmit.method == "auto":
        raise MissingInputError(
            f"transmit.source is {settings.transmit.source}, and {name} has no such scan. Unset it."
        )
    offsets = [c for c in calibrations if c.kind == "B0"]
    served = [echo for contrast in owner.contrasts for echo in contrast.echoes]
    scans = {
        c: plan_transmit_scan(c, offsets, served, settings.transmit, ledger)
        for c in dict.fromkeys([*chosen.values(), pulse])
        if c
    }
    if len(chosen) > 1 and (without := [c.name for c in owner.contrasts if c.name not in chosen]):
        ledger.note(
            f"{' and '.join(without)} has no transmit scan of its own, and takes the {next(iter(chosen))}'s."
        )
    by_contrast = {contrast: scans[calibration] for contrast, calibration in chosen.items()}
    return by_contrast, scans[pulse] if pulse else None


def _measures_mt_pulse(calibration: Calibration, settings: Settings) -> bool:
    if text := settings.transmit.mt_pulse:
        return any(text in scan.path.name for scan in calibration.scans)
    return any(
        re.search(f"(?<!no)(?<!without){MT_PULSE}", scan.entities.get("acq", ""), re.I)
        for scan in calibration.scans
    )


def _choose_for_mt_pulse(
    pulses: Sequence[Calibration], owner: ContrastSet, has_excitation: bool, settings: Settings
) -> Calibration | None:
    stems = {echo.stem for contrast in owner.contrasts if contrast.acquisition.mt for echo in contrast.echoes}
    pulse = choose(pulses, stems, owner.entities, "MTw") if stems else None
    if stems and not pulse and (text := settings.transmit.mt_pulse):
        raise MissingInputError(
            f"--mt-transmit {text}: {format_entities(owner.entities)} has no transmit scan whose name holds "
            "that text. Check the text, and the scan's IntendedFor."
        )
    if stems and not pulse and (unused := [c for c in pulses if in_session(c, owner.entities)]):
        raise BadDataError(
            f"{unused[0]} measures the MT pulse, but its IntendedFor names no MTw image. Add them."
        )
    if pulse and not has_excitation:
        raise MissingInputError(
            f"{pulse} measures the MT pulse alone, and no transmit scan measures the excitation. Add one; "
            "or, if this scan serves both, take MTpulse out of its name and drop --mt-transmit."
        )
    return pulse


def plan_transmit_scan(
    calibration: Calibration,
    b0_maps: Sequence[Calibration],
    served: Sequence[Scan],
    settings: TransmitSettings,
    ledger: Ledger,
) -> TransmitScan:
    """`b0_maps` are the participant's, and `served` the images that need the field."""
    if calibration.kind not in METHODS:
        name = UNSUPPORTED_TRANSMIT[calibration.kind]
        raise BadDataError(
            f"{calibration}: {name} is not supported. Supply its result as a TB1map. {WAY_OUT}"
        )

    def find_b0_map() -> list[Scan]:
        chosen = choose_b0_map(b0_maps, calibration, served, ledger)
        return chosen.scans if chosen else []

    files = Files(calibration.scans, lambda scan: role_of(scan)[0], find_b0_map, settings, ledger)
    scan = METHODS[calibration.kind].plan(files)
    require_one_grid(
        [*scan.images, *([scan.anatomy] if scan.anatomy else [])], "The images of a transmit scan"
    )
    if METHODS[scan.method].compares_signals:
        require_one_reconstruction(scan.images, "a transmit scan", ledger)
    return scan


def check_receive_names(calibrations: Sequence[Calibration], settings: Settings, ledger: Ledger) -> None:
    for calibration in calibrations if settings.receive.method != "none" else ():
        if calibration.kind == "RB1COR":
            ledger.faults.append(
                BadDataError(
                    f"{calibration}: its acq label must start with head or body. Rename it, or pass "
                    "--receive none."
                )
            )
        if calibration.kind == "RB1map":
            ledger.warn(unused_receive_map(calibration.scans[0]))


def plan_receive(
    owner: ContrastSet,
    sets: Sequence[ContrastSet],
    calibrations: Sequence[Calibration],
    settings: Settings,
    ledger: Ledger,
) -> ReceivePlan | None:
    if settings.receive.method == "none":
        return None
    coils = [[c for c in calibrations if c.kind == kind] for kind in ("head", "body")]
    head, body = (
        {name: only_image(c.scans) for name, c in choose_by_contrast(coil, owner, sets).items()}
        for coil in coils
    )
    # R2* does not depend on the receive field, so a lone contrast needs no scan of its own.
    present = len(owner.contrasts) > 1 and any(in_session(c, owner.entities) for coil in coils for c in coil)
    if not (head or body or present) and settings.receive.method == "auto":
        return None
    return receive_method(
        head, body, [c.name for c in owner.contrasts], format_entities(owner.entities), settings, ledger
    )


def receive_method(
    head: dict[str, Scan],
    body: dict[str, Scan],
    contrasts: Sequence[str],
    name: str,
    settings: Settings,
    ledger: Ledger,
) -> ReceivePlan | None:
    method = settings.receive.method
    each = len(contrasts) > 1 and set(head) == set(contrasts) and len(set(head.values())) == len(head)
    if method == "auto":
        method = settings.receive.auto if each else "body"
    reference = dict(list(body.items())[:1])
    if method == "joint" and each:
        paired = set(body) == set(head) and len(set(body.values())) == len(body)
        return ReceivePlan(method, head, body if paired else reference)
    if method == "ratio" and each:
        return ReceivePlan(method, head, reference if settings.receive.method == "auto" else {})
    if method == "generative" and (each or (len(head) == 1 and body)):
        return ReceivePlan(method, head, body)
    if method == "body" and body and (each or len(head) == 1):
        return ReceivePlan(method, head, body if set(body) == set(head) else reference)
    if settings.receive.method == "auto" and len(head) == 1 and not body:
        ledger.warn(unused_receive_scan(*head.values()))
        return None
    needs = {"body": "a head- and body-coil pair for all contrasts or for each"}.get(
        method, "a head-coil image for each contrast"
    )
    raise BadDataError(
        f"{name}: the receive correction '{method}' needs {needs}. The RB1COR scans give head-coil images "
        f"for {', '.join(head) or 'none'} and body-coil images for {', '.join(body) or 'none'}. Add the "
        "missing scans, mend their IntendedFor, or choose another --receive method, such as none."
    )
