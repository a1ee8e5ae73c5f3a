"""Which contrasts belong together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_hmri.importer.measurements import Measurement
from bids_hmri.physics.signal import Acquisition

FEWEST_ECHOES = 4  # for R2* alone, as decay.min_echoes has it
_LONGEST_CONTRAST_TR = 0.25  # seconds
_SAME_VOXEL, _SAME_EXTENT, _SAME_ECHO_TIME = 0.1, 0.25, 0.1  # relative differences within one protocol
_LEAST_WEIGHTING_RATIO = 1.5  # between the two contrasts that give R1


@dataclass(eq=False)
class ContrastSet:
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
        if given := [member.given_kind for member in self.members if member.given_kind]:
            return given[0]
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
            self.echoes >= FEWEST_ECHOES
            or (len(plain) > 1 and plain[-1] >= _LEAST_WEIGHTING_RATIO * plain[0])
            or any((a.flip_angle, a.repetition_time) in unsaturated for a in self.contrasts if a.mt)
        )


def acquisition_of(measurement: Measurement) -> Acquisition:
    """Without echo times. An unknown TR counts as one second, which keeps the contrast apart."""
    return Acquisition(math.radians(measurement.lead.angle), measurement.lead.tr or 1.0, (), measurement.mt)


def share_geometry(first: Measurement, second: Measurement) -> bool:
    return (
        np.allclose(first.grid.spacing, second.grid.spacing, rtol=_SAME_VOXEL, atol=0)
        and np.allclose(first.grid.extent, second.grid.extent, rtol=_SAME_EXTENT, atol=0)
        and first.scanner == second.scanner
    )


def share_echoes(first: Measurement, second: Measurement) -> bool:
    """An MTw ends earlier than the others. A B0 map may start as they do, but has two echoes."""
    fewer, more = sorted((first.echo_times, second.echo_times), key=len)
    if len(fewer) > 2 and set(fewer) <= set(more):  # also with an echo lost
        return True
    return len(fewer[:3]) == len(more[:3]) and np.allclose(fewer[:3], more[:3], rtol=_SAME_ECHO_TIME, atol=0)


def group_contrasts(measurements: Sequence[Measurement]) -> list[ContrastSet]:
    """Scans of one protocol make a set. A set that lacks a contrast then takes the likeliest other scan."""
    sets: list[ContrastSet] = []
    for m in measurements:
        if (own := next((one for one in sets if _shares_protocol(m, one)), None)) is None:
            sets.append(own := ContrastSet([]))
        own.members.append(m)
    while pairs := [(a, b) for a in sets for b in sets if a is not b and _completes(a, b)]:
        first, second = min(pairs, key=lambda pair: _unlikeness(*pair))
        first.members = sorted(first.members + second.members, key=lambda m: m.position)
        sets.remove(second)
    return sorted(sets, key=lambda one: one.members[0].position)


def _is_meant(m: Measurement) -> bool:
    return bool(m.given_kind) or m.mt or m.is_named("contrast")


def _can_give_r1(m: Measurement) -> bool:
    """The slice profile of a 2D scan would bias it."""
    is_fit = m.lead.tr <= _LONGEST_CONTRAST_TR and m.lead.text("MRAcquisitionType") != "2d"
    return m.given_kind != "MEGRE" and (is_fit or _is_meant(m))


def _shares_protocol(m: Measurement, others: ContrastSet) -> bool:
    first = others.members[0]
    if not (share_geometry(m, first) and share_echoes(m, first) and m.lead.tr == first.lead.tr):
        return False
    if acquisition_of(m) in others.contrasts:
        return True
    return _can_give_r1(m) and _can_give_r1(first) and not (m.mt and any(a.mt for a in others.contrasts))


def _completes(host: ContrastSet, guest: ContrastSet) -> bool:
    first, second = host.longest, guest.longest
    contrasts = host.contrasts + guest.contrasts
    if guest.echoes > host.echoes or len(set(contrasts)) < len(contrasts) or sum(a.mt for a in contrasts) > 1:
        return False
    if not (_can_give_r1(first) and _can_give_r1(second)):
        return False
    has_room, is_alike = sum(not a.mt for a in contrasts) <= 2, share_geometry(first, second)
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


def _unlikeness(host: ContrastSet, guest: ContrastSet) -> tuple:
    first, second = host.longest, guest.longest
    return (
        not share_echoes(first, second),
        -host.echoes,
        not (_is_meant(first) and _is_meant(second)),
        min(abs(a.position - b.position) for a in host.members for b in guest.members),
    )
