"""Choosing what shows the main field: the echoes' phase, or a B0 map."""

from collections.abc import Sequence
from dataclasses import replace

from bids_hmri.core.errors import BadDataError, HmriError, MissingInputError
from bids_hmri.core.findings import AlreadyReportedError, Journal, Messages, check
from bids_hmri.core.text import parse_number
from bids_hmri.dataset.contrasts import ContrastSet
from bids_hmri.dataset.matching import Calibration, choose_b0_map
from bids_hmri.dataset.plan import EchoTrain, MainFieldPlan, OffResonanceScan, RunPlan
from bids_hmri.dataset.scans import Scan, require_one_grid
from bids_hmri.dataset.sidecars.agreement import wrong_kind
from bids_hmri.dataset.sidecars.reconstruction import positive_field
from bids_hmri.participant.main_field.phase import not_shown
from bids_hmri.participant.transmit.b0_map import plan_b0_map
from bids_hmri.participant.workspace import Survey
from bids_hmri.settings.schema import Settings

_MEGAHERTZ_PER_TESLA = 42.577478
_SAME_TIME = 5e-5  # s; sidecars round it
SAME_SHIM = 0.02  # of the largest current


def plan_main_field(run: RunPlan, owner: ContrastSet, survey: Survey) -> MainFieldPlan:
    """Choose what shows the main field of a `run`. Scans for the report alone never stop it."""
    settings, journal = survey.settings, survey.journal
    dephasing, inverts = settings.dephasing, settings.susceptibility.enabled
    trains = [c for c in owner.contrasts if len(c.phases) > 1]
    if not (dephasing.enabled or (inverts and trains)):
        return _for_report(run, trains, survey)
    phases = {c.name: _checked_phases(c) for c in trains if inverts or dephasing.source != "b0-map"}
    megahertz = _megahertz(trains[0]) if inverts and trains else None
    b0_map = None
    without = " and ".join(c.name for c in owner.contrasts if c.name not in phases)
    if phases and without:
        journal.note(f"The field is measured without the {without}, for lack of echoes with phase.")
    if dephasing.enabled:
        if dephasing.source == "b0-map" or (dephasing.source == "auto" and not trains):
            b0_map = _find_b0_map(run, survey)
        _require_for_dephasing(run, bool(b0_map or (trains and dephasing.source != "b0-map")), settings)
        journal.warn(other_shim(b0_map, run) if b0_map else [])
    if megahertz:
        journal.warn(unknown_direction(trains[0].echoes[0]))
    return MainFieldPlan(phases, b0_map, dephasing.enabled, megahertz)


def _for_report(run: RunPlan, trains: Sequence[EchoTrain], survey: Survey) -> MainFieldPlan:
    if not run.fits_decay:
        return MainFieldPlan()
    own = Journal(quiet=True)
    try:
        if trains and survey.settings.dephasing.source != "b0-map":
            return MainFieldPlan({trains[0].name: _checked_phases(trains[0])})
        return MainFieldPlan(b0_map=_find_b0_map(run, replace(survey, journal=own)))
    except (HmriError, AlreadyReportedError) as error:
        survey.journal.note(not_shown(str([*own.faults, error][0])))
        return MainFieldPlan()


def _checked_phases(contrast: EchoTrain) -> tuple[Scan, ...]:
    require_one_grid([contrast.echoes[0], *contrast.phases], "Magnitude and phase")
    wrong_kind(contrast.phases, "phase")
    for phase, time in zip(contrast.phases, contrast.acquisition.echo_times, strict=True):
        stated = phase.metadata.get("EchoTime")
        if isinstance(stated, list) and stated:
            stated = stated[(phase.index or 0) % len(stated)]
        own = parse_number(stated)
        if own is not None and abs(own - time) > _SAME_TIME:
            problem = f"is {own:g}, but its magnitude has {time:g}, so they may be mismatched"
            raise phase.fault("EchoTime", problem, f"{time:g}")
    return contrast.phases


def _find_b0_map(run: RunPlan, survey: Survey) -> OffResonanceScan | None:
    """A map that is meant for this protocol's transmit scan was measured with its shim too."""
    echoes = Calibration("", run.entities, None, [echo for c in run.contrasts for echo in c.echoes])
    served = [image for scan in run.transmit.values() for image in scan.images]
    chosen = choose_b0_map(survey.of_kind("B0"), echoes, served, survey.journal)
    return plan_b0_map(chosen.scans, survey.journal) if chosen else None


def _require_for_dephasing(run: RunPlan, has_field: bool, settings: Settings) -> None:
    if not has_field:
        needs = {
            "auto": "part-phase images of all echoes of a contrast, or a B0 map",
            "phase": "part-phase images of all echoes of a contrast (dephasing.source)",
            "b0-map": "a B0 map (dephasing.source)",
        }[settings.dephasing.source]
        raise MissingInputError(
            f"{run.prefix}: --dephasing-correction needs {needs}. Add that, name these images in the B0 "
            "map's IntendedFor, or drop the option."
        )
    if settings.dephasing.response == "measured" and len(run.contrasts[0].echoes) < 3:
        raise BadDataError(
            f"{run.prefix}: --dephasing-correction needs three echoes of the {run.contrasts[0].name} to "
            "measure the voxels' response. Drop it, or use --set dephasing.response=box if you know that "
            "the box holds."
        )


def _megahertz(contrast: EchoTrain) -> float:
    """A magnet that is sold as 3 T may have 2.89 T, so the stated frequency comes first."""
    scan = contrast.echoes[0]
    stated, tesla = positive_field(scan, "ImagingFrequency"), scan.optional("MagneticFieldStrength")
    if stated and (abs(stated / (tesla * _MEGAHERTZ_PER_TESLA) - 1) < 0.1 if tesla else 1 < stated < 1100):
        return stated
    return scan.number("MagneticFieldStrength") * _MEGAHERTZ_PER_TESLA


@check(
    "other-shim",
    limit="The `ShimSetting` of the B0 map for dephasing differs from a contrast's by over "
    f"{SAME_SHIM:.0%}. The shim is the scanner's adjustment that evens out the main field.",
    reason="The B0 map then shows another field than the one in which the echoes were measured, so the "
    "correction of R2* is wrong.",
    remedy="Prefer the echoes' own phase, or a B0 map with their shim.",
)
def other_shim(b0_map: OffResonanceScan, run: RunPlan) -> Messages:
    def currents(scan: Scan) -> list[float]:
        listed = scan.metadata.get("ShimSetting")
        return [parse_number(value) or 0 for value in listed] if isinstance(listed, list) else []

    own = currents(b0_map.phases[0])
    for contrast in run.contrasts:
        pairs = list(zip(own, currents(contrast.echoes[0]), strict=False))
        if any(abs(one - other) > SAME_SHIM * max(map(abs, own)) for one, other in pairs):
            yield f"{b0_map.phases[0].relative} was measured with another shim than the {contrast.name}."


@check(
    "unknown-field-direction",
    limit="Susceptibility is mapped, and the header has no orientation or only that of a template.",
    reason="The susceptibility map depends on the direction of the main field, which is read from the "
    "header. A wrong direction gives wrong values.",
    remedy="Convert the scans again, and do not register or reorient them.",
    effect="The header's third axis is taken as that direction.",
)
def unknown_direction(scan: Scan) -> Messages:
    if not {int(scan.header.nifti[f"{form}form_code"]) for form in "qs"} & {1, 2}:
        yield f"{scan.relative} does not tell how it lay in the scanner, so its susceptibility may be wrong."
