"""Recognising the quick scans that measure the receive field."""

from collections.abc import Sequence

from bids_hmri.images.scans import WEIGHTED
from bids_hmri.importer.measurements import Measurement
from bids_hmri.importer.recognition import GIVEN, facts_of

_QUICK_TR, _SMALL_ANGLE = 0.012, 15.0  # seconds, degrees
_COARSE, _FINEST = 3.5, 2.0  # mm


def _is_candidate(m: Measurement) -> bool:
    return len(m.echo_times) == 1 and not (m.given_kind or m.lead.mt_state) and m.lead.tr < 0.25


def _protocol(m: Measurement) -> tuple:
    return m.grid.shape, m.lead.tr, m.lead.angle, m.echo_times[0], m.scanner


def _settle(m: Measurement, twins: Sequence[Measurement], evidence: str) -> None:
    by_header = len({twin.has_body_coil for twin in twins}) > 1 or m.has_body_coil
    is_body = m.has_body_coil if by_header else m.is_named("body")
    m.settle("body" if is_body else "head", f"{evidence} ({facts_of(m)}).")
    if is_body and not by_header:
        m.series[0].remark('Only its name says that the body coil received. If not, give kind = "head".')


def recognise_receive_scans(measurements: Sequence[Measurement]) -> None:
    """Those that cannot be contrasts. A session has one such protocol."""
    groups: dict[tuple, list[Measurement]] = {}
    for m in measurements:
        if m.given_kind in ("head", "body"):
            m.settle(m.given_kind, f"{GIVEN}.")
        elif _is_candidate(m) and m.grid.spacing.min() >= _FINEST - 0.01:
            groups.setdefault(_protocol(m), []).append(m)
    found = [(group, evidence) for group in groups.values() if (evidence := _evidence(group, measurements))]
    most = max((len(group) for group, _ in found), default=0)
    for group, evidence in found:
        if len(group) == most or all(m.has_body_coil or m.is_named("receive") for m in group):
            for m in group:
                _settle(m, group, evidence)


def _evidence(group: Sequence[Measurement], measurements: Sequence[Measurement]) -> str:
    first = group[0]
    if len({m.has_body_coil for m in group}) > 1:
        return "One quick scan, received with the head coil and with the body coil"
    is_quick = first.lead.tr <= _QUICK_TR and first.lead.angle <= _SMALL_ANGLE
    between = [m for m in measurements if first.position < m.position < group[-1].position and m not in group]
    slower = [m for m in between if m.lead.tr > first.lead.tr]
    if is_quick and slower and not any(m.is_named("contrast") and not m.is_named("receive") for m in group):
        return "A quick, coarse scan that is repeated between the contrasts"
    return "A single coarse image, whose name says so" if all(m.is_named("receive") for m in group) else ""


def recognise_lone_receive_scans(left: Sequence[Measurement], measurements: Sequence[Measurement]) -> None:
    """Among the coarse images that proved to be no contrasts."""
    coarse = [m for m in left if _is_candidate(m) and m.grid.spacing.min() >= _COARSE]
    kinds = {m.kind for m in measurements}
    bodies = [m for m in coarse if m.has_body_coil or m.is_named("body")] if "body" not in kinds else []

    def is_spread(twins: Sequence[Measurement]) -> bool:
        return any(
            m.kind in WEIGHTED and twins[0].position < m.position < twins[-1].position for m in measurements
        )

    for m in coarse:
        twins = [other for other in coarse if _protocol(other) == _protocol(m)]
        if "head" in kinds and m in bodies:
            _settle(m, twins, "A coarse image from the body coil")
        elif "head" not in kinds and len(twins) > 1 and (set(twins) & set(bodies) or is_spread(twins)):
            _settle(m, twins, "A coarse single image that is repeated")
