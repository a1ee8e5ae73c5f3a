"""Choosing the receive correction of a set of contrasts."""

from collections.abc import Sequence

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Journal
from bids_hmri.core.names import CONTRASTS, format_entities
from bids_hmri.dataset.contrasts import ContrastSet
from bids_hmri.dataset.matching import Calibration, choose_by_contrast, in_session, unused_scan
from bids_hmri.dataset.plan import ReceivePlan, RunPlan
from bids_hmri.dataset.scans import Scan, only_image
from bids_hmri.participant.workspace import Survey
from bids_hmri.settings.schema import Settings

_COILS = ("head", "body")


def check_receive_names(calibrations: Sequence[Calibration], settings: Settings, journal: Journal) -> None:
    """Record a fault for a receive scan that names no coil, and warn of a ready-made map."""
    for calibration in calibrations if settings.receive.method != "none" else ():
        if calibration.kind == "RB1COR":
            journal.faults.append(
                BadDataError(
                    f"{calibration}: its acq label must start with head or body. Rename it, or pass "
                    "--receive none."
                )
            )
        if calibration.kind == "RB1map":
            journal.warn(unused_scan(calibration.scans[0], "receive fields are computed from RB1COR scans"))


def plan_receive(owner: ContrastSet, survey: Survey) -> ReceivePlan | None:
    """Choose a set's receive correction, and its calibration images by contrast."""
    if survey.settings.receive.method == "none":
        return None
    chosen = (choose_by_contrast(survey.of_kind(coil), owner, survey.sets) for coil in _COILS)
    head, body = ({name: only_image(c.scans) for name, c in scans.items()} for scans in chosen)
    # R2* does not depend on the receive field, so a lone contrast needs no scan of its own.
    present = len(owner.contrasts) > 1 and any(in_session(c, owner.entities) for c in survey.of_kind(*_COILS))
    if not (head or body or present) and survey.settings.receive.method == "auto":
        return None
    return _choose_method(
        head, body, [c.name for c in owner.contrasts], format_entities(owner.entities), survey
    )


def follows_motion(run: RunPlan, settings: Settings) -> bool:
    """Tell whether the field's change is found from the head itself. Calibration scans are preferred."""
    is_measured = run.receive is not None and len(run.receive.head) > 1
    return settings.receive.method == "auto" and settings.align.enabled and not is_measured


def plan_receive_alone(survey: Survey) -> list[RunPlan]:
    """Plan a run for each group of receive scans in a session that has no weighted images."""
    coils = survey.of_kind(*_COILS) if survey.settings.receive.method != "none" else []
    groups = {format_entities(c.entities): c.entities for c in coils}
    coils.sort(key=lambda c: (*CONTRASTS, None).index(c.hint))

    def plan(entities: dict[str, str]) -> RunPlan:
        head, body = (
            {c.hint or "": only_image(c.scans) for c in coils if (c.kind, c.entities) == (kind, entities)}
            for kind in _COILS
        )
        receive = _choose_method(head, body, list(head), format_entities(entities), survey)
        return RunPlan(entities, receive=receive)

    return [run for run in survey.journal.each(groups.values(), plan) if run.receive]


def _choose_method(
    head: dict[str, Scan], body: dict[str, Scan], contrasts: Sequence[str], name: str, survey: Survey
) -> ReceivePlan | None:
    method = survey.settings.receive.method
    each = len(contrasts) > 1 and set(head) == set(contrasts) and len(set(head.values())) == len(head)
    if method == "auto":
        method = "joint" if each else "body"
    reference = dict(list(body.items())[:1])
    if method == "joint" and each:
        paired = set(body) == set(head) and len(set(body.values())) == len(body)
        return ReceivePlan(method, head, body if paired else reference)
    if method == "ratio" and each:
        return ReceivePlan(method, head, {})
    if method == "generative" and (each or (len(head) == 1 and body)):
        return ReceivePlan(method, head, body)
    if method == "body" and body and (each or len(head) == 1):
        return ReceivePlan(method, head, body if set(body) == set(head) else reference)
    if survey.settings.receive.method == "auto" and len(head) == 1 and not body:
        survey.journal.warn(unused_scan(next(iter(head.values())), "alone it gives no receive field"))
        return None
    needs = "a head-coil image for each contrast"
    if method == "body":
        needs = "a head- and body-coil pair for all contrasts or for each"
    raise BadDataError(
        f"{name}: the receive correction '{method}' needs {needs}. The RB1COR scans give head-coil images "
        f"for {', '.join(head) or 'none'} and body-coil images for {', '.join(body) or 'none'}. Add the "
        "missing scans, mend their IntendedFor, or choose another --receive method, such as none."
    )
