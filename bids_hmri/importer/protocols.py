"""Sorting the spoiled gradient echoes into sets of contrasts, receive scans, B0 maps and the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from bids_hmri.core.nifti import read_volume
from bids_hmri.importer import recognition
from bids_hmri.importer.measurements import Measurement
from bids_hmri.numerics.physics.signal import Acquisition

_LONGEST_TR, _LARGEST_ANGLE = 2.5, 90  # seconds and degrees, as the participant level has them
_DARKER = 0.88  # no repeat loses so much signal, and an MT pulse takes more
_HOW_TO_TAKE = 'To import it anyway, give it a kind: "MPM" for a contrast, "head" for a receive scan.'
_FEWEST_ECHOES_OF_TRAIN = 4  # for R2* alone, as decay.min_echoes has it
_LONGEST_CONTRAST_TR = 0.25  # seconds
_SAME_VOXEL, _SAME_EXTENT, _SAME_ECHO_TIME = 0.1, 0.25, 0.1  # relative differences within one protocol
_LEAST_WEIGHTING_RATIO = 1.5  # between the two contrasts that give R1


@dataclass(eq=False)
class ProtocolSet:
    members: list[Measurement]

    @property
    def contrasts(self) -> list[Acquisition]:
        return list(dict.fromkeys(map(acquisition_of, self.members)))

    @property
    def longest(self) -> Measurement:
        return max(self.members, key=lambda member: len(member.echo_times))

    @property
    def echoes(self) -> int:
        return len(self.longest.echo_times)

    @property
    def suffix(self) -> str:
        for member in self.members:
            if member.given_kind:
                return member.given_kind
        has_mt = any(member.mt for member in self.members)
        if len(self.contrasts) == 1:
            return "MPM" if has_mt or self.members[0].is_named("contrast") else "MEGRE"
        if self.echoes == 1:
            return "MTS" if has_mt else "VFA"
        return "MPM" if has_mt or len(self.contrasts) == 2 else "VFA"

    @property
    def rank(self) -> tuple[bool, bool]:
        """The sets that rank highest are those that the session was made for."""
        return len(self.contrasts) > 1, self.echoes > 1

    @property
    def gives_map(self) -> bool:
        plain = sorted(a.t1_weighting for a in self.contrasts if not a.mt)
        unsaturated = {(a.flip_angle, a.repetition_time) for a in self.contrasts if not a.mt}
        return (
            self.echoes >= _FEWEST_ECHOES_OF_TRAIN
            or (len(plain) > 1 and plain[-1] >= _LEAST_WEIGHTING_RATIO * plain[0])
            or any((a.flip_angle, a.repetition_time) in unsaturated for a in self.contrasts if a.mt)
        )


def acquisition_of(measurement: Measurement) -> Acquisition:
    """Return it without echo times. An unknown TR counts as one second, which keeps the contrast apart."""
    return Acquisition(math.radians(measurement.lead.angle), measurement.lead.tr or 1.0, (), measurement.mt)


def find_protocol_sets(measurements: Sequence[Measurement]) -> list[ProtocolSet]:
    """Settle all that `recognise_field_scans` left open, and return the sets of contrasts."""

    def open_ones() -> list[Measurement]:
        return [m for m in measurements if not m.kind]

    for m in open_ones():
        _leave_out_unusable(m)
    recognition.recognise_receive_scans(open_ones())
    _tell_mt(open_ones())
    _leave_out_aborted(open_ones())
    families = _group_contrasts(open_ones())
    sets = [f for f in families if f.gives_map or any(member.given_kind for member in f.members)]
    sets = sets or [f for f in families if f.echoes == _FEWEST_ECHOES_OF_TRAIN - 1]
    for contrast_set in sets:
        _settle(contrast_set, sets)
    if any(len(contrast_set.contrasts) > 1 for contrast_set in sets):
        recognition.recognise_lone_receive_scans(open_ones(), measurements)
    for m in open_ones():
        _settle_lone(m)
    return _without_other_scanners(sets, measurements)


def _leave_out_unusable(m: Measurement) -> None:
    if not m.echo_times:
        m.leave_out('it is a map that the scanner computed. If it is an image, give part = "mag".')
    elif recognition.has_repeats(m) and len(m.echo_times) <= 2 and (m.of("phase") or m.is_named("B0")):
        m.leave_out("it reads as B0, but is a time series. One B0 map is needed.")
    elif recognition.has_repeats(m):
        m.leave_out(
            "it has several volumes for one echo, and no header says how they differ. If they are parts or "
            'MT states, give a list such as part = ["mag", "phase"] or MTState = [false, true].'
        )
    elif not m.given_kind and (m.lead.tr > _LONGEST_TR or m.lead.angle > _LARGEST_ANGLE):
        m.leave_out(f"its TR or its angle is too large for a map ({recognition.facts_of(m)}).")
    elif not m.given_kind and len(m.echo_times) == 1 and m.is_named("localiser"):
        m.leave_out(f"it is a single image with a localiser's name. {_HOW_TO_TAKE}")


def _tell_mt(measurements: Sequence[Measurement]) -> None:
    """A sequence can play an MT pulse that no header knows of. Then only a name can tell."""
    for m in measurements:
        m.mt = m.states_mt
        family = [other for other in measurements if _share_geometry(m, other) and _share_echoes(m, other)]
        if m.has_given_mt or not m.is_named("mt") or any(other.states_mt for other in family):
            continue
        twins = [o for o in family if (o.lead.angle, o.lead.tr) == (m.lead.angle, m.lead.tr)]
        is_tie = any(not other.is_named("mt") for other in twins)
        stands_out = m.is_named("mt on") and not all(other.is_named("mt on") for other in family)
        if is_tie or stands_out or (m.lead.mt_state is None and len(twins) == 1):
            m.mt = True
            m.remark("Only its name says that it has an MT pulse. If it has none, give MTState = false.")


def _leave_out_aborted(measurements: Sequence[Measurement]) -> None:
    for m, other in permutations(measurements, 2):
        if m.kind or m.given_kind or acquisition_of(other) != acquisition_of(m):
            continue
        if not np.allclose(m.grid.spacing, other.grid.spacing, rtol=0.01):
            continue
        fewer = np.subtract(other.grid.shape, m.grid.shape)
        if np.count_nonzero(fewer) == 1 and fewer.sum() > 0 and other.series[0].name == m.series[0].name:
            m.leave_out(f"it has fewer slices than its repeat, {other}. {_HOW_TO_TAKE}")
        elif set(m.echo_times) < set(other.echo_times) and not fewer.any():
            m.leave_out(
                f"it has fewer echoes than {other}, and is otherwise the same. If it has an MT pulse, "
                f"give MTState = true. {_HOW_TO_TAKE}"
            )


def _group_contrasts(measurements: Sequence[Measurement]) -> list[ProtocolSet]:
    """Scans of one protocol make a set. A set that lacks a contrast then takes the likeliest other scan."""
    sets: list[ProtocolSet] = []
    for m in measurements:
        own = next((one for one in sets if _shares_protocol(m, one)), None)
        if own:
            own.members.append(m)
        else:
            sets.append(ProtocolSet([m]))
    while True:
        pairs = [pair for pair in permutations(sets, 2) if _completes(*pair)]
        if not pairs:
            return sorted(sets, key=lambda one: one.members[0].position)
        first, second = min(pairs, key=lambda pair: _unlikeness(*pair))
        first.members = sorted(first.members + second.members, key=lambda m: m.position)
        sets.remove(second)


def _share_geometry(first: Measurement, second: Measurement) -> bool:
    return (
        np.allclose(first.grid.spacing, second.grid.spacing, rtol=_SAME_VOXEL, atol=0)
        and np.allclose(first.grid.extent, second.grid.extent, rtol=_SAME_EXTENT, atol=0)
        and first.scanner == second.scanner
    )


def _share_echoes(first: Measurement, second: Measurement) -> bool:
    """An MTw ends earlier than the others. A B0 map may start as they do, but has two echoes."""
    fewer, more = sorted((first.echo_times, second.echo_times), key=len)
    if len(fewer) > 2 and set(fewer) <= set(more):  # also with an echo lost
        return True
    return len(fewer[:3]) == len(more[:3]) and np.allclose(fewer[:3], more[:3], rtol=_SAME_ECHO_TIME, atol=0)


def _is_meant(m: Measurement) -> bool:
    return bool(m.given_kind) or m.mt or m.is_named("contrast")


def _can_give_r1(m: Measurement) -> bool:
    """The slice profile of a 2D scan would bias it."""
    is_fit = m.lead.tr <= _LONGEST_CONTRAST_TR and m.lead.text("MRAcquisitionType") != "2d"
    return m.given_kind != "MEGRE" and (is_fit or _is_meant(m))


def _shares_protocol(m: Measurement, others: ProtocolSet) -> bool:
    first = others.members[0]
    if not (_share_geometry(m, first) and _share_echoes(m, first) and m.lead.tr == first.lead.tr):
        return False
    if acquisition_of(m) in others.contrasts:
        return True
    return _can_give_r1(m) and _can_give_r1(first) and not (m.mt and any(a.mt for a in others.contrasts))


def _completes(host: ProtocolSet, guest: ProtocolSet) -> bool:
    first, second = host.longest, guest.longest
    contrasts = host.contrasts + guest.contrasts
    if guest.echoes > host.echoes or len(set(contrasts)) < len(contrasts) or sum(a.mt for a in contrasts) > 1:
        return False
    if not (_can_give_r1(first) and _can_give_r1(second)):
        return False
    has_room, is_alike = sum(not a.mt for a in contrasts) <= 2, _share_geometry(first, second)
    if any(m.given_kind for m in guest.members):
        return is_alike or (has_room and (_is_meant(first) or len(host.contrasts) > 1))
    if not (has_room and is_alike):
        return False
    start = abs(second.echo_times[0] - first.echo_times[0]) / (first.echo_times[0] or 1)
    if guest.echoes > 2:
        return start <= 0.5 or (_is_meant(first) and _is_meant(second))
    if guest.echoes == 2 < host.echoes and second.of("phase") and not second.mt:
        return False  # a B0 map
    is_contrast = guest.echoes == host.echoes or second.mt or first.lead.tr == second.lead.tr
    return is_contrast and start <= _SAME_ECHO_TIME


def _unlikeness(host: ProtocolSet, guest: ProtocolSet) -> tuple:
    first, second = host.longest, guest.longest
    return (
        not _share_echoes(first, second),
        -host.echoes,
        not (_is_meant(first) and _is_meant(second)),
        min(abs(a.position - b.position) for a in host.members for b in guest.members),
    )


def _settle(contrast_set: ProtocolSet, sets: Sequence[ProtocolSet]) -> None:
    suffix, main = contrast_set.suffix, max(sets, key=lambda one: one.rank)
    firsts: dict[Acquisition, Measurement] = {}
    for m in contrast_set.members:
        what = "A spoiled gradient echo with an MT pulse" if m.mt else "A spoiled gradient echo"
        m.settle(suffix, f"{recognition.GIVEN if m.given_kind else what} ({recognition.facts_of(m)}).")
        if contrast_set.rank < main.rank and not m.given_kind:
            m.remark(
                f'It stands apart from {main.members[0]}. If it belongs there, give kind = "{main.suffix}"'
                + (", and MTState = true if it has an MT pulse." if not m.mt else ".")
            )
        first = firsts.setdefault(acquisition_of(m), m)
        if first is m:
            continue
        m.remark(
            f"It repeats {first}. Unless the whole set is repeated, the participant level takes the better "
            f'scan. To use this one in any case, give {first} kind = "ignore".'
        )
        darker, brighter = sorted((first, m), key=_level)
        if not m.mt and _level(darker) < _DARKER * _level(brighter):
            darker.remark(
                f"It is {1 - _level(darker) / _level(brighter):.0%} darker than {brighter}, which has the "
                "same headers. If it has an MT pulse, give MTState = true."
            )


def _level(m: Measurement) -> float:
    if m.lead.header.is_complex:
        return np.nan
    return float(np.nanmean(np.abs(read_volume(m.lead.path, m.lead.index).data)))


def _settle_lone(m: Measurement) -> None:
    facts = recognition.facts_of(m)
    if len(m.echo_times) == 2 and len(m.of("phase")) == 2 and m.of("mag"):
        m.settle("B0", f"Two echoes with their phase, and no other contrast like them ({facts}).")
    elif len(m.echo_times) == 2 and (m.is_named("B0") or not m.is_named("contrast")):
        m.leave_out(f"it reads as B0, but has a magnitude alone ({facts}). Export its phase too.")
    else:
        m.leave_out(f"alone it gives no map, and no other contrast is like it ({facts}). {_HOW_TO_TAKE}")


def _without_other_scanners(
    sets: list[ProtocolSet], measurements: Sequence[Measurement]
) -> list[ProtocolSet]:
    """Such a series was copied into the folder by mistake, and may show another person."""
    if not sets:
        return sets
    main = max(sets, key=lambda one: (one.rank, len(one.contrasts), one.echoes)).members[0]
    for m in measurements:
        is_foreign = m.scanner != main.scanner and m.scanner[0] and main.scanner[0]
        if is_foreign and m.kind != "ignore" and not m.given_kind:
            m.leave_out(
                f'it is from another scanner than {main}. If it belongs here, give it kind = "{m.kind}".'
            )
    return [one for one in sets if all(member.kind != "ignore" for member in one.members)]
