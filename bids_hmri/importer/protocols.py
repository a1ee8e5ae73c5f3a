"""Sorting the spoiled gradient echoes into sets of contrasts, receive scans, B0 maps and the rest."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.images.nifti import read_volume
from bids_hmri.importer.measurements import Measurement
from bids_hmri.importer.receive import recognise_lone_receive_scans, recognise_receive_scans
from bids_hmri.importer.recognition import GIVEN, facts_of, has_repeats
from bids_hmri.importer.sets import (
    FEWEST_ECHOES,
    ContrastSet,
    acquisition_of,
    group_contrasts,
    share_echoes,
    share_geometry,
)
from bids_hmri.physics.signal import Acquisition

_LONGEST_TR, _LARGEST_ANGLE = 2.5, 90  # seconds and degrees, as the participant level has them
_DARKER = 0.88  # no repeat loses so much signal, and an MT pulse takes more
_HOW_TO_TAKE = 'To import it anyway, give it a kind: "MPM" for a contrast, "head" for a receive scan.'


def find_sets(measurements: Sequence[Measurement]) -> list[ContrastSet]:
    """Settles all that `recognise_field_scans` left open."""

    def open_ones() -> list[Measurement]:
        return [m for m in measurements if not m.kind]

    for m in open_ones():
        _leave_out_unusable(m)
    recognise_receive_scans(open_ones())
    _tell_mt(open_ones())
    _leave_out_aborted(open_ones())
    families = group_contrasts(open_ones())
    sets = [f for f in families if f.gives_map or any(member.given_kind for member in f.members)]
    sets = sets or [f for f in families if f.echoes == FEWEST_ECHOES - 1]
    for contrast_set in sets:
        _settle(contrast_set, sets)
    if any(len(contrast_set.contrasts) > 1 for contrast_set in sets):
        recognise_lone_receive_scans(open_ones(), measurements)
    for m in open_ones():
        _settle_lone(m)
    return _without_other_scanners(sets, measurements)


def _leave_out_unusable(m: Measurement) -> None:
    if not m.echo_times:
        m.leave_out('it is a map that the scanner computed. If it is an image, give part = "mag".')
    elif has_repeats(m) and len(m.echo_times) <= 2 and (m.of("phase") or m.is_named("B0")):
        m.leave_out("it reads as B0, but is a time series. One B0 map is needed.")
    elif has_repeats(m):
        m.leave_out(
            "it has several volumes for one echo, and no header says how they differ. If they are parts or "
            'MT states, give a list such as part = ["mag", "phase"] or MTState = [false, true].'
        )
    elif not m.given_kind and (m.lead.tr > _LONGEST_TR or m.lead.angle > _LARGEST_ANGLE):
        m.leave_out(f"its TR or its angle is too large for a map ({facts_of(m)}).")
    elif not m.given_kind and len(m.echo_times) == 1 and m.is_named("localiser"):
        m.leave_out(f"it is a single image with a localiser's name. {_HOW_TO_TAKE}")


def _tell_mt(measurements: Sequence[Measurement]) -> None:
    """A sequence can play an MT pulse that no header knows of. Then only a name can tell."""
    for m in measurements:
        m.mt = m.states_mt
        family = [other for other in measurements if share_geometry(m, other) and share_echoes(m, other)]
        if m.has_given_mt or not m.is_named("mt") or any(other.states_mt for other in family):
            continue
        twins = [o for o in family if (o.lead.angle, o.lead.tr) == (m.lead.angle, m.lead.tr)]
        is_tie = any(not other.is_named("mt") for other in twins)
        stands_out = m.is_named("mt on") and not all(other.is_named("mt on") for other in family)
        if is_tie or stands_out or (m.lead.mt_state is None and len(twins) == 1):
            m.mt = True
            m.remark("Only its name says that it has an MT pulse. If it has none, give MTState = false.")


def _leave_out_aborted(measurements: Sequence[Measurement]) -> None:
    for m in (m for m in measurements if not m.given_kind):
        for other in measurements:
            same = acquisition_of(other) == acquisition_of(m)
            if m.kind or not same or not np.allclose(m.grid.spacing, other.grid.spacing, rtol=0.01):
                continue
            fewer = np.subtract(other.grid.shape, m.grid.shape)
            if np.count_nonzero(fewer) == 1 and fewer.sum() > 0 and other.series[0].name == m.series[0].name:
                m.leave_out(f"it has fewer slices than its repeat, {other}. {_HOW_TO_TAKE}")
            elif set(m.echo_times) < set(other.echo_times) and not fewer.any():
                m.leave_out(
                    f"it has fewer echoes than {other}, and is otherwise the same. If it has an MT pulse, "
                    f"give MTState = true. {_HOW_TO_TAKE}"
                )


def _settle(contrast_set: ContrastSet, sets: Sequence[ContrastSet]) -> None:
    suffix, main = contrast_set.suffix, max(sets, key=lambda one: one.rank)
    firsts: dict[Acquisition, Measurement] = {}
    for m in contrast_set.members:
        what = f"A spoiled gradient echo{' with an MT pulse' * m.mt}"
        m.settle(suffix, f"{GIVEN if m.given_kind else what} ({facts_of(m)}).")
        if contrast_set.rank < main.rank and not m.given_kind:
            m.remark(
                f'It stands apart from {main.members[0]}. If it belongs there, give kind = "{main.suffix}"'
                + (", and MTState = true if it has an MT pulse." if not m.mt else ".")
            )
        if (first := firsts.setdefault(acquisition_of(m), m)) is m:
            continue
        m.remark(f'It repeats {first}. If it was meant as a replacement, give {first} kind = "ignore".')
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
