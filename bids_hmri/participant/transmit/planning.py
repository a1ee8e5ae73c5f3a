"""Choosing the transmit scans of a set of contrasts."""

import re
from collections.abc import Sequence
from dataclasses import replace

from bids_hmri.core.errors import BadDataError, MissingInputError
from bids_hmri.core.findings import Messages, check
from bids_hmri.core.names import MT_PULSE
from bids_hmri.dataset import matching
from bids_hmri.dataset.contrasts import ContrastSet
from bids_hmri.dataset.layout import TRANSMIT, UNSUPPORTED_TRANSMIT
from bids_hmri.dataset.matching import Calibration, in_session
from bids_hmri.dataset.plan import RunPlan, TransmitScan
from bids_hmri.dataset.scans import Scan, require_one_grid
from bids_hmri.dataset.sidecars.agreement import require_one_reconstruction
from bids_hmri.participant.transmit import METHODS
from bids_hmri.participant.transmit.method import WAY_OUT, Files
from bids_hmri.participant.workspace import Survey
from bids_hmri.settings.schema import Settings
from bids_hmri.settings.transmit_methods import TRANSMIT_METHODS

HIGHEST_UNICORT_FIELD = 4.0  # T


def candidate_scans(survey: Survey) -> list[Calibration]:
    """Return the calibration scans that may give the transmit field."""
    settings = survey.settings.transmit
    kinds = [settings.source] if settings.source else TRANSMIT
    return survey.of_kind(*kinds) if settings.method == "auto" else []


def plan_transmit(run: RunPlan, owner: ContrastSet, survey: Survey) -> RunPlan:
    """Return the `run` with the scans of its contrasts and of the MT pulse, or else with UNICORT."""
    settings, journal = survey.settings.transmit, survey.journal
    pulses = [c for c in candidate_scans(survey) if _measures_mt_pulse(c, settings.mt_pulse)]
    candidates = [c for c in candidate_scans(survey) if c not in pulses]
    chosen = matching.choose_by_contrast(candidates, owner, survey.sets)
    pulse = _choose_for_mt_pulse(pulses, run, bool(chosen), settings.mt_pulse)
    unused = [c for c in candidates if in_session(c, run.entities)]
    if not chosen and unused:
        raise BadDataError(
            f"{unused[0]} is a transmit scan of this session, but its IntendedFor or acq label excludes "
            f"{run.prefix}. Add these images to its IntendedFor. {WAY_OUT}"
        )
    if not chosen and settings.source and settings.method == "auto":
        raise MissingInputError(
            f"transmit.source is {settings.source}, and {run.prefix} has no such scan. Unset it."
        )
    served = [echo for contrast in run.contrasts for echo in contrast.echoes]
    scans = {c: _plan_scan(c, served, survey) for c in dict.fromkeys([*chosen.values(), pulse]) if c}
    without = " and ".join(c.name for c in run.contrasts if c.name not in chosen)
    if len(chosen) > 1 and without:
        journal.note(f"{without} has no transmit scan of its own, and takes the {next(iter(chosen))}'s.")
    unicort = not chosen and settings.method != "none" and survey.settings.anatomy.enabled
    if unicort and settings.method == "auto":
        journal.note("There is no transmit scan, so UNICORT estimates the field if a human brain is found.")
    by_contrast = {contrast: scans[calibration] for contrast, calibration in chosen.items()}
    return replace(run, transmit=by_contrast, mt_transmit=scans[pulse] if pulse else None, unicort=unicort)


def plan_transmit_alone(survey: Survey) -> list[RunPlan]:
    """Plan a run for each transmit scan of a session that has no weighted images."""
    transmits = candidate_scans(survey)

    def plan(calibration: Calibration) -> RunPlan:
        twins = [c for c in transmits if (c.entities, c.hint) == (calibration.entities, calibration.hint)]
        label = calibration.entities.get("acq", "") + (calibration.kind if len(twins) > 1 else "")
        scan = _plan_scan(calibration, (), survey)
        return RunPlan(calibration.entities | {"acq": label + (calibration.hint or "")}, transmit={"": scan})

    return survey.journal.each(transmits, plan)


def _measures_mt_pulse(calibration: Calibration, text: str | None) -> bool:
    if text:
        return any(text in scan.path.name for scan in calibration.scans)
    pattern = f"(?<!no)(?<!without){MT_PULSE}"
    return any(re.search(pattern, scan.entities.get("acq", ""), re.I) for scan in calibration.scans)


def _choose_for_mt_pulse(
    pulses: Sequence[Calibration], run: RunPlan, has_excitation: bool, text: str | None
) -> Calibration | None:
    stems = {echo.stem for contrast in run.contrasts if contrast.acquisition.mt for echo in contrast.echoes}
    pulse = matching.choose(pulses, stems, run.entities, "MTw") if stems else None
    unused = [c for c in pulses if in_session(c, run.entities)]
    if stems and not pulse and text:
        raise MissingInputError(
            f"--mt-transmit {text}: {run.prefix} has no transmit scan whose name holds that text. Check the "
            "text, and the scan's IntendedFor."
        )
    if stems and not pulse and unused:
        raise BadDataError(
            f"{unused[0]} measures the MT pulse, but its IntendedFor names no MTw image. Add them."
        )
    if pulse and not has_excitation:
        raise MissingInputError(
            f"{pulse} measures the MT pulse alone, and no transmit scan measures the excitation. Add one; "
            "or, if this scan serves both, take MTpulse out of its name and drop --mt-transmit."
        )
    return pulse


def _plan_scan(calibration: Calibration, served: Sequence[Scan], survey: Survey) -> TransmitScan:
    """`served` are the images that need the field."""
    settings, journal = survey.settings.transmit, survey.journal
    if calibration.kind not in METHODS:
        name = UNSUPPORTED_TRANSMIT[calibration.kind]
        raise BadDataError(
            f"{calibration}: {name} is not supported. Supply its result as a TB1map. {WAY_OUT}"
        )

    def find_b0_map() -> list[Scan]:
        chosen = matching.choose_b0_map(survey.of_kind("B0"), calibration, served, journal)
        return chosen.scans if chosen else []

    files = Files(calibration.scans, lambda scan: matching.role_of(scan)[0], find_b0_map, settings, journal)
    scan = METHODS[calibration.kind].plan(files)
    images = [*scan.images, scan.anatomy] if scan.anatomy else scan.images
    require_one_grid(images, "The images of a transmit scan")
    if TRANSMIT_METHODS[scan.method].compares_signals:
        require_one_reconstruction(scan.images, journal)
    return scan


@check(
    "no-transmit-field",
    limit="R1 is made without a transmit scan, and without the tissue maps from which the transmit field "
    "could be estimated.",
    reason="Errors of the flip angle then stay uncorrected. A flip angle that is 10% off moves R1 by about "
    "20%.",
    remedy="Supply a transmit scan, or pass --transmit none to accept this.",
)
def no_transmit_field(run: RunPlan, settings: Settings) -> Messages:
    if "R1map" in run.maps and not (run.transmit or run.unicort) and settings.transmit.method != "none":
        yield (
            "There is no transmit scan, and UNICORT needs anatomy: R1 is biased by the square of the "
            "transmit field."
        )


@check(
    "unicort-high-field",
    limit=f"The scans are from above {HIGHEST_UNICORT_FIELD:g} T, there is no transmit scan, and UNICORT was "
    "not asked for.",
    reason="UNICORT assumes that the transmit field is smooth, and right on average. At 7 T it is neither, "
    "so R1 and MTsat can be wrong by a fifth or more.",
    remedy="Supply a transmit scan, or pass --transmit unicort to accept this.",
)
def unicort_high_field(run: RunPlan, settings: Settings) -> Messages:
    tesla = run.field_strength or 0
    if run.unicort and settings.transmit.method == "auto" and tesla > HIGHEST_UNICORT_FIELD:
        yield f"{run.prefix} has no transmit scan, and at {tesla:g} T UNICORT cannot stand in for one."
