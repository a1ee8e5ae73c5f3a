"""Telling the transmit, B0 and receive scans from the rest, by their headers. Names only break ties."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bids_hmri.dataset.scans import GRID_TOLERANCE, WEIGHTED
from bids_hmri.importer.corrections import TRANSMIT_KINDS
from bids_hmri.importer.measurements import Measurement

GIVEN = "The corrections give its kind"
_PAIRED = ("TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM")
_LARGE_ANGLE = 30  # degrees; contrasts stay below it, and transmit scans need it
_MOST_SESTE_PAIRS = 40
_QUICK_TR, _SMALL_ANGLE = 0.012, 15.0  # seconds and degrees, of a receive scan
_COARSE, _FINEST = 3.5, 2.0  # mm, of a receive scan's voxels


def facts_of(measurement: Measurement) -> str:
    """Describe the protocol for the user, as in `3D, 8 echoes, TE 2.3–18.4 ms, TR 25 ms, 6°, 1 mm`."""
    lead, times = measurement.lead, [time for time in measurement.echo_times if time]
    shown = "–".join(dict.fromkeys(f"{1000 * time:.4g}" for time in times[:1] + times[-1:]))
    facts = (
        lead.text("MRAcquisitionType").upper(),
        f"{len(times)} echoes" if len(times) > 1 else "",
        f"TE {shown} ms" if times else "",
        f"TR {1000 * lead.tr:.5g} ms" if lead.tr else "",
        f"{lead.angle:g}°" if lead.angle else "",
        "×".join(dict.fromkeys(f"{size:.2g}" for size in measurement.grid.spacing)) + " mm",
    )
    return ", ".join(filter(None, facts))


def has_repeats(m: Measurement) -> bool:
    """Tell whether pictures of one reconstruction share their part and echo time."""
    pictures = m.version(m.reconstructions[0])
    return len({(picture.part, picture.echo_time) for picture in pictures}) < len(pictures)


def recognise_field_scans(measurements: Sequence[Measurement]) -> None:
    """Settle each measurement, except the spoiled gradient echoes, which are known by their company."""
    for first, second in pairwise(measurements):
        found = None if first.kind or second.kind else _pair_of(first, second)
        if found:
            first.series += second.series
            second.kind = "ignore"  # its series live on in the first
            _settle(first, *found)
    for measurement in measurements:
        if measurement.kind:
            continue
        found = _field_scan(measurement)
        reason = "" if found or measurement.given_kind else _not_spoiled_gradient_echo(measurement)
        if found:
            _settle(measurement, *found)
        elif reason:
            measurement.leave_out(reason)


def _settle(measurement: Measurement, kind: str, evidence: str) -> None:
    lack = _lack(measurement, kind)
    if lack:
        measurement.leave_out(f"it reads as {kind}, but {lack}", broken=True)
    else:
        measurement.settle(kind, f"{evidence} ({facts_of(measurement)}).")


def _pair_of(first: Measurement, second: Measurement) -> tuple[str, str] | None:
    """Return the kind of scan that two single images in a row make up, and the evidence."""
    pair = (first, second)
    if not first.grid.matches(second.grid, GRID_TOLERANCE) or first.series is second.series:
        return None
    if any(len(m.of("mag")) + len(m.of("famp")) != 1 for m in pair):
        return None
    if first.given_kind or second.given_kind:
        kind = first.given_kind
        return (kind, GIVEN) if kind == second.given_kind and kind in _PAIRED else None
    if any(m.of("famp") for m in pair) and any(m.of("mag") for m in pair) and first.lead.tr == second.lead.tr:
        return _scanner_map_kind(first), "The scanner's flip-angle map, with its anatomical image"
    (small, large), (short, long) = (sorted(getattr(m.lead, key) for m in pair) for key in ("angle", "tr"))
    named = [kind for kind in _PAIRED if all(m.sequence_is(kind) or m.is_named(kind) for m in pair)]
    if all(m.of("mag") for m in pair) and first.echo_times == second.echo_times and small >= _LARGE_ANGLE:
        is_relaxed = not 0 < short < 0.5 or large > 90
        if abs(large / small - 2) < 0.02 and short == long and (is_relaxed or "TB1DAM" in named):
            return "TB1DAM", "Two images that differ only in an angle and its double"
        if small == large and 0 < 2 * short <= long < 0.5:
            return "TB1AFI", "Two images at one large angle, with a short and a long TR"
    if named and not all(m.of("famp") for m in pair):
        return named[0], "Two images, whose sequence or name says so"
    return None


def _scanner_map_kind(measurement: Measurement) -> str:
    if measurement.sequence_is("TB1TFL") or "tfl" in measurement.lead.text("SequenceName"):
        return "TB1TFL"
    by_echo = "SE" in measurement.lead.words("ScanningSequence")
    by_name = measurement.sequence_is("TB1RFM") or measurement.is_named("TB1RFM")
    return "TB1RFM" if by_echo or by_name else "TB1TFL"


def _field_scan(m: Measurement) -> tuple[str, str] | None:
    if m.given_kind:
        return (m.given_kind, GIVEN) if m.given_kind in (*TRANSMIT_KINDS, "B0") else None
    magnitudes, phases, lead = m.of("mag"), m.of("phase"), m.lead
    if m.of("famp"):
        return _scanner_map_kind(m), "The scanner's flip-angle map"
    if m.of("hz"):
        return "B0", "A field map in Hz"
    evidence = _seste_evidence(m)
    if evidence:
        return "TB1EPI", evidence
    if len(magnitudes) == 2 and len({picture.tr for picture in magnitudes}) == 2 and lead.tr < 0.5:
        return "TB1AFI", "Two images with two TRs"
    # Siemens keeps unused echo times, so dcm2niix gives a single echo's phase an EchoTime2 as well.
    spans_echoes = len(magnitudes) == 1 and m.is_named("B0")
    if len(phases) == 1 and (len(m.echo_times) == 2 or spans_echoes):
        return "B0", "The phase difference of two echoes"
    if len(m.echo_times) <= 2:
        for kind in ("B0", "TB1EPI", *_PAIRED):
            if m.sequence_is(kind):
                return kind, "The sequence's own name says so"
    if len(magnitudes) == 2 and not m.is_derived:
        for kind in _PAIRED:
            if m.is_named(kind):
                return kind, "Two images, whose name says so"
        coarse = m.grid.spacing.min() >= 2 and lead.text("MRAcquisitionType") != "2d"
        if len(m.echo_times) == 1 and lead.angle > _LARGE_ANGLE and lead.tr < 0.2 and coarse:
            return "TB1AFI", "Two coarse images at one echo time and a large angle"
    return None


def _seste_evidence(m: Measurement) -> str:
    """Functional scans can have two echoes too, but one known angle."""
    magnitudes, lead = m.of("mag"), m.lead
    if not 4 <= len(magnitudes) <= 2 * _MOST_SESTE_PAIRS or len(m.echo_times) > 2:
        return ""
    in_pairs = len({(picture.echo_time, picture.number("EchoNumber")) for picture in magnitudes}) == 2
    slow_3d = lead.text("MRAcquisitionType") == "3d" and 0.15 <= lead.tr <= 1
    by_readout = slow_3d and bool(lead.words("ScanningSequence") & {"EP", "SE"})
    angles = {picture.angle for picture in magnitudes}
    if in_pairs and (by_readout or (lead.tr >= 0.15 and (angles == {0} or len(angles) > 1))):
        return "Pairs of echoes, acquired at several angles"
    could_be = in_pairs or (lead.text("MRAcquisitionType") != "2d" and lead.tr <= 1)
    is_named = m.sequence_is("TB1EPI") or m.is_named("TB1EPI")
    return "Pairs of images, whose name says so" if could_be and is_named else ""


def _lack(m: Measurement, kind: str) -> str:
    magnitudes, phases, angle_maps = m.of("mag"), m.of("phase"), m.of("famp")
    again = "Export all its series."
    if kind == "B0":
        maps = m.of("hz") or phases
        if max(len(magnitudes), len(phases)) > 2 or len(m.of("hz")) > 1 or has_repeats(m):
            return "is a time series. One B0 map is needed."
        if not maps:
            return f"has a magnitude alone. {again}"
        return "" if magnitudes else f"has no magnitude. {again}"
    if kind == "TB1map":
        count = len(m.of("map") or angle_maps or m.of("real") or m.version(m.reconstructions[0]))
        remedy = 'Mark the map with a list such as part = ["mag", "famp"].'
        return "" if count == 1 else f"has {count} images. {remedy}"
    if kind == "TB1EPI":
        whole = len(magnitudes) >= 4 and len(magnitudes) % 2 == 0
        return "" if whole else f"has {len(magnitudes)} image(s). {again}"
    if kind in ("TB1TFL", "TB1RFM") and angle_maps:
        whole = len(angle_maps) == 1 and len(magnitudes) <= 1
        return "" if whole else "has a map or an image for each of several channels. One map is needed."
    return "" if len(magnitudes) == 2 else f"has {len(magnitudes)} image(s), and needs two. {again}"


def _not_spoiled_gradient_echo(m: Measurement) -> str:
    lead = m.lead
    readout, sequence = lead.words("ScanningSequence"), lead.text("SequenceName", "PulseSequenceType")
    if not (m.of("mag") or (m.of("real") and m.of("imag"))):
        return "it is a map that the scanner computed." if m.of("map") else "it has no magnitude image."
    if m.is_derived:
        return "the scanner computed it from other images."
    if "IR" in readout or lead.number("InversionTime"):
        return "it is an inversion-recovery scan."
    if readout & {"EP", "SE"}:
        return f"it is {'an echo-planar' if 'EP' in readout else 'a spin-echo'} scan."
    if any(word in sequence for word in ("ssfp", "tfi", "fiesta", "b-ffe", "bffe")):
        return "it is not spoiled (SSFP)."
    turbo = (lead.number("EchoTrainLength") or 0) > 8 * len(m.echo_times) or "tfl" in sequence
    if turbo and "MP" in lead.words("SequenceVariant"):
        return "its magnetisation is prepared, as in an MPRAGE."
    if np.min(m.grid.shape) < 4 and len(m.echo_times) < 3:
        return "it has too few slices for a map or a calibration, as a localiser has."
    return ""


def recognise_receive_scans(measurements: Sequence[Measurement]) -> None:
    """Settle the receive scans that cannot be contrasts. A session has one such protocol."""
    groups: dict[tuple, list[Measurement]] = {}
    for m in measurements:
        if m.given_kind in ("head", "body"):
            m.settle(m.given_kind, f"{GIVEN}.")
        elif _could_be_receive_scan(m) and m.grid.spacing.min() >= _FINEST - 0.01:
            groups.setdefault(_protocol(m), []).append(m)
    judged = [(group, _receive_evidence(group, measurements)) for group in groups.values()]
    found = [(group, evidence) for group, evidence in judged if evidence]
    most = max((len(group) for group, _ in found), default=0)
    for group, evidence in found:
        if len(group) == most or all(m.has_body_coil or m.is_named("receive") for m in group):
            for m in group:
                _settle_coil(m, group, evidence)


def recognise_lone_receive_scans(left: Sequence[Measurement], measurements: Sequence[Measurement]) -> None:
    """Settle the receive scans among the coarse images that are `left` because they are no contrasts."""
    coarse = [m for m in left if _could_be_receive_scan(m) and m.grid.spacing.min() >= _COARSE]
    kinds = {m.kind for m in measurements}
    bodies = [m for m in coarse if m.has_body_coil or m.is_named("body")] if "body" not in kinds else []
    contrasts = [m for m in measurements if m.kind in WEIGHTED]
    for m in coarse:
        twins = [other for other in coarse if _protocol(other) == _protocol(m)]
        is_spread = any(twins[0].position < contrast.position < twins[-1].position for contrast in contrasts)
        if "head" in kinds and m in bodies:
            _settle_coil(m, twins, "A coarse image from the body coil")
        elif "head" not in kinds and len(twins) > 1 and (set(twins) & set(bodies) or is_spread):
            _settle_coil(m, twins, "A coarse single image that is repeated")


def _could_be_receive_scan(m: Measurement) -> bool:
    return len(m.echo_times) == 1 and not (m.given_kind or m.lead.mt_state) and m.lead.tr < 0.25


def _protocol(m: Measurement) -> tuple:
    return m.grid.shape, m.lead.tr, m.lead.angle, m.echo_times[0], m.scanner


def _receive_evidence(group: Sequence[Measurement], measurements: Sequence[Measurement]) -> str:
    first = group[0]
    if len({m.has_body_coil for m in group}) > 1:
        return "One quick scan, received with the head coil and with the body coil"
    is_quick = first.lead.tr <= _QUICK_TR and first.lead.angle <= _SMALL_ANGLE
    between = [m for m in measurements if first.position < m.position < group[-1].position and m not in group]
    slower = [m for m in between if m.lead.tr > first.lead.tr]
    if is_quick and slower and not any(m.is_named("contrast") and not m.is_named("receive") for m in group):
        return "A quick, coarse scan that is repeated between the contrasts"
    return "A single coarse image, whose name says so" if all(m.is_named("receive") for m in group) else ""


def _settle_coil(m: Measurement, twins: Sequence[Measurement], evidence: str) -> None:
    by_header = len({twin.has_body_coil for twin in twins}) > 1 or m.has_body_coil
    is_body = m.has_body_coil if by_header else m.is_named("body")
    m.settle("body" if is_body else "head", f"{evidence} ({facts_of(m)}).")
    if is_body and not by_header:
        m.remark('Only its name says that the body coil received. If not, give kind = "head".')
