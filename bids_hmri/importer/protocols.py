"""Sorting the spoiled gradient echoes into sets of contrasts, receive scans, B0 maps and the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_hmri.images.nifti import read_volume
from bids_hmri.images.scans import WEIGHTED
from bids_hmri.importer.measurements import Measurement
from bids_hmri.importer.receive import recognise_lone_receive_scans, recognise_receive_scans
from bids_hmri.importer.recognition import GIVEN, facts_of, has_repeats
from bids_hmri.physics.signal import Acquisition

_FEWEST_ECHOES = 4  # for R2* alone, as decay.min_echoes has it
_LONGEST_TR, _LONGEST_CONTRAST_TR = 2.5, 0.25  # seconds
_SAME_VOXEL, _SAME_EXTENT, _SAME_ECHO_TIME = 0.1, 0.25, 0.1  # relative differences within one protocol
_LEAST_WEIGHTING_RATIO = 1.5  # between the two contrasts that give R1
_DARKER = 0.88  # no repeat loses so much signal, and an MT pulse takes more
_HOW_TO_TAKE = 'To import it anyway, give it a kind, such as "MPM".'


@dataclass(eq=False)
class ContrastSet:
    members: list[Measurement]

    @property
    def contrasts(self) -> list[Acquisition]:
        return list(dict.fromkeys(map(acquisition_of, self.members)))

    @property
    def echoes(self) -> int:
        return max(len(member.echo_times) for member in self.members)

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
            self.echoes >= _FEWEST_ECHOES
            or (len(plain) > 1 and plain[-1] >= _LEAST_WEIGHTING_RATIO * plain[0])
            or any((a.flip_angle, a.repetition_time) in unsaturated for a in self.contrasts if a.mt)
        )


def acquisition_of(measurement: Measurement) -> Acquisition:
    """Without echo times. An unknown TR counts as one second, which keeps the contrast apart."""
    return Acquisition(math.radians(measurement.lead.angle), measurement.lead.tr or 1.0, (), measurement.mt)


def find_sets(measurements: Sequence[Measurement]) -> list[ContrastSet]:
    """Settles all that `recognise_field_scans` left open."""

    def open_ones() -> list[Measurement]:
        return [m for m in measurements if not m.kind]

    for m in open_ones():
        _leave_out_unusable(m)
    recognise_receive_scans(open_ones())
    _tell_mt(open_ones())
    _leave_out_aborted(open_ones())
    families = _families(open_ones())
    sets = [f for f in families if f.gives_map or any(member.given_kind for member in f.members)]
    sets = sets or [f for f in families if f.echoes == _FEWEST_ECHOES - 1]
    for contrast_set in sets:
        _settle(contrast_set)
    if any(len(contrast_set.contrasts) > 1 for contrast_set in sets):
        recognise_lone_receive_scans(open_ones(), measurements)
    for m in open_ones():
        _settle_lone(m)
    return _without_other_scanners(sets, measurements)


def _leave_out_unusable(m: Measurement) -> None:
    if has_repeats(m) and len(m.echo_times) <= 2 and (m.of("phase") or m.is_named("B0")):
        m.leave_out("it reads as B0, but is a time series. One B0 map is needed.")
    elif has_repeats(m):
        m.leave_out(
            "it has several volumes for one echo, and no header says how they differ. If they are parts or "
            'MT states, give a list such as part = ["mag", "phase"] or MTState = [false, true].'
        )
    elif not m.given_kind and m.lead.tr > _LONGEST_TR:
        m.leave_out(f"its TR is too long for a map ({facts_of(m)}).")
    elif not m.given_kind and len(m.echo_times) == 1 and m.is_named("localiser"):
        m.leave_out(f"it is a single image with a localiser's name. {_HOW_TO_TAKE}")


def _tell_mt(measurements: Sequence[Measurement]) -> None:
    """A sequence can play an MT pulse that no header knows of. Its name may then tell it from its twin."""
    for m in measurements:
        family = [other for other in measurements if _share_geometry(m, other)]
        m.mt = bool(m.lead.mt_state)
        if "MTState" in m.series[0].corrections or any(other.lead.mt_state for other in family):
            continue
        twins = [o for o in family if (o.lead.angle, o.lead.tr) == (m.lead.angle, m.lead.tr)]
        is_tie = any(not other.is_named("mt") for other in twins)
        if m.is_named("mt") and (is_tie or (m.lead.mt_state is None and len(twins) == 1)):
            m.mt = True
            m.series[0].remark(
                "Only its name says that it has an MT pulse. If it has none, give MTState = false."
            )


def _leave_out_aborted(measurements: Sequence[Measurement]) -> None:
    for m in (m for m in measurements if not m.given_kind):
        for other in measurements:
            same = other.series[0].name == m.series[0].name and acquisition_of(other) == acquisition_of(m)
            if m.kind or not same or not np.allclose(m.grid.spacing, other.grid.spacing, rtol=0.01):
                continue
            fewer = np.subtract(other.grid.shape, m.grid.shape)
            if np.count_nonzero(fewer) == 1 and fewer.sum() > 0:
                m.leave_out(f"it has fewer slices than its repeat, {other}. {_HOW_TO_TAKE}")
            elif set(m.echo_times) < set(other.echo_times):
                m.leave_out(
                    f"it has fewer echoes than {other}, and is otherwise the same. If it has an MT pulse, "
                    f"give MTState = true. {_HOW_TO_TAKE}"
                )


def _share_geometry(first: Measurement, second: Measurement) -> bool:
    return (
        np.allclose(first.grid.spacing, second.grid.spacing, rtol=_SAME_VOXEL, atol=0)
        and np.allclose(first.grid.extent, second.grid.extent, rtol=_SAME_EXTENT, atol=0)
        and first.scanner == second.scanner
    )


def _families(measurements: Sequence[Measurement]) -> list[ContrastSet]:
    """The longest echo trains found the families, and shorter ones join them."""
    families: list[list[Measurement]] = []
    for m in sorted(measurements, key=lambda m: -len(m.echo_times)):
        if (family := next((f for f in families if _belongs(m, f[0])), None)) is None:
            families.append(family := [])
        family.append(m)
    ordered = (sorted(family, key=lambda m: m.position) for family in families)
    return [ContrastSet(family) for family in sorted(ordered, key=lambda family: family[0].position)]


def _belongs(m: Measurement, founder: Measurement) -> bool:
    pair = (m, founder)
    if not _share_geometry(*pair) or len({one.given_kind for one in pair} - {""}) > 1:
        return False
    is_meant = [one.given_kind in WEIGHTED[:3] or one.mt or one.is_named("contrast") for one in pair]
    same_start = np.isclose(m.echo_times[0], founder.echo_times[0], rtol=_SAME_ECHO_TIME, atol=0)
    if acquisition_of(m) == acquisition_of(founder):
        return m.echo_times == founder.echo_times or bool(m.given_kind or (same_start and all(is_meant)))
    if "MEGRE" in (m.given_kind, founder.given_kind):
        return False
    if m.given_kind:
        return True
    # The slice profile of a 2D scan would bias R1.
    fit = [one.lead.tr <= _LONGEST_CONTRAST_TR and one.lead.text("MRAcquisitionType") != "2d" for one in pair]
    if not all(map(max, fit, is_meant)):
        return False
    if len(m.echo_times) > 2:
        return all(is_meant) or bool(np.isclose(m.echo_times[0], founder.echo_times[0], rtol=0.5, atol=0))
    if len(m.echo_times) == len(founder.echo_times):
        return bool(same_start) or all(is_meant)
    is_b0_map = len(m.echo_times) == 2 and bool(m.of("phase"))
    return m.mt or (bool(same_start) and m.lead.tr == founder.lead.tr and not is_b0_map)


def _settle(contrast_set: ContrastSet) -> None:
    suffix = contrast_set.suffix
    firsts: dict[Acquisition, Measurement] = {}
    for m in contrast_set.members:
        what = f"A spoiled gradient echo{' with an MT pulse' * m.mt}"
        m.settle(suffix, f"{GIVEN if m.given_kind else what} ({facts_of(m)}).")
        if (first := firsts.setdefault(acquisition_of(m), m)) is m:
            continue
        m.series[0].remark(
            f'It repeats {first}. If it was meant to replace it, give that one kind = "ignore".'
        )
        darker, brighter = sorted((first, m), key=_level)
        if not m.mt and _level(darker) < _DARKER * _level(brighter):
            darker.series[0].remark(
                f"It is {1 - _level(darker) / _level(brighter):.0%} darker than {brighter}, which has the "
                "same headers. If it has an MT pulse, give MTState = true."
            )


def _level(m: Measurement) -> float:
    if m.lead.header.is_complex:
        return np.nan
    return float(np.nanmean(np.abs(read_volume(m.lead.path, m.lead.index).data)))


def _settle_lone(m: Measurement) -> None:
    if len(m.echo_times) == 2 and len(m.of("phase")) == 2 and m.of("mag"):
        m.settle("B0", f"Two echoes with their phase, and no other contrast like them ({facts_of(m)}).")
    elif len(m.echo_times) == 2 and (m.is_named("B0") or not m.is_named("contrast")):
        m.leave_out(f"it reads as B0, but has a magnitude alone ({facts_of(m)}). Export its phase too.")
    else:
        m.leave_out(
            f"alone it gives no map, and no other contrast is like it ({facts_of(m)}). {_HOW_TO_TAKE}"
        )


def _without_other_scanners(
    sets: list[ContrastSet], measurements: Sequence[Measurement]
) -> list[ContrastSet]:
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
