"""The B0 field map that undoes the distortion of an echo-planar transmit scan."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Journal
from bids_hmri.dataset.phase import read_phase
from bids_hmri.dataset.plan import OffResonanceScan
from bids_hmri.dataset.scans import Scan, only_image, require_one_grid
from bids_hmri.dataset.sidecars.agreement import wrong_kind
from bids_hmri.numerics.phase.b0_map import offset_from_phase, regularise_offset
from bids_hmri.numerics.spatial.masks import head_mask
from bids_hmri.numerics.spatial.resampling import sample
from bids_hmri.participant.transmit.method import WAY_OUT, Locate

_TO_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 42.577478e6}


def plan_b0_map(scans: Sequence[Scan], journal: Journal) -> OffResonanceScan:
    """Check the sidecars of a B0 map's images, and find its kind and its echo spacing in seconds."""
    images = {
        suffix: only_image([s for s in scans if s.suffix == suffix]) for suffix in {s.suffix for s in scans}
    }
    magnitude = images.get("magnitude1") or images.get("magnitude") or images.get("magnitude2")
    names = next(
        (n for n in (["phasediff"], ["phase1", "phase2"], ["fieldmap"]) if set(n) <= set(images)), None
    )
    if magnitude is None or names is None:
        raise BadDataError(
            f"{scans[0].relative}: a B0 map needs a magnitude image, and phasediff, phase1 with phase2, or "
            "fieldmap. Add what is missing, or leave the scan out with --bids-filter-file."
        )
    phases = tuple(images[name] for name in names)
    require_one_grid([magnitude, *phases], "The images of a B0 map")
    if names == ["fieldmap"]:
        unit = str(phases[0].metadata.get("Units")).lower()
        if unit not in _TO_HERTZ:
            raise phases[0].fault("Units", f"is {phases[0].metadata.get('Units')!r}", "Hz|rad/s|T")
        return OffResonanceScan(magnitude, phases, None, _TO_HERTZ[unit])
    wrong_kind(phases, "phase")
    keys = ["EchoTime1", "EchoTime2"] if names == ["phasediff"] else ["EchoTime", "EchoTime"]
    times = []
    with journal.together():
        for key, phase, twin in zip(keys, (phases[0], phases[-1]), ("magnitude1", "magnitude2"), strict=True):
            with journal.collecting():
                times.append(phase.number(key))
                expected = images[twin].optional("EchoTime") if twin in images else None
                if expected is not None and abs(expected - times[-1]) > 2e-5:
                    raise phase.fault(
                        key,
                        f"is {times[-1]:g}, which contradicts the EchoTime {expected:g} of {twin}",
                        f"{expected:g}",
                    )
    if times[1] <= times[0]:
        raise phases[-1].fault(keys[1], f"is {times[1]:g}, and not later than the first echo's {times[0]:g}")
    return OffResonanceScan(magnitude, phases, times[1] - times[0])


def read_b0_map(
    scan: OffResonanceScan, phase_units: str | float, way_out: str = WAY_OUT
) -> tuple[Volume, Volume, str]:
    """Return the offset in Hz, the magnitude, and the name of a phase image whose unit its wraps gave.

    The offset is NaN where it is unknown. `phase_units` is a unit's name, or the stored value of a whole
    turn.
    """
    offset, magnitude, head, from_wraps = _offset_in_head(scan, phase_units)
    if np.isfinite(offset.data).sum() <= 0.2 * head.sum():
        raise BadDataError(
            f"{scan.phases[0].relative} holds no smooth phase in the head. Check that it is the B0 map's "
            f"phase. {way_out}"
        )
    return offset, magnitude, from_wraps


@lru_cache(1)  # the transmit field and the dephasing both need it
def _offset_in_head(scan: OffResonanceScan, phase_units: str | float) -> tuple[Volume, Volume, Array, str]:
    magnitude, from_wraps = scan.magnitude.read(), ""
    head = head_mask(magnitude)
    if scan.echo_spacing is None:
        offset = magnitude.like(np.where(head, scan.phases[0].read().data * scan.to_hertz, np.nan))
    else:
        last, scale = read_phase(scan.phases[-1], phase_units)
        earlier = [read_phase(phase, phase_units, scale)[0].data for phase in scan.phases[:-1]]
        difference = last.data - sum(earlier)
        from_wraps = scale.from_wraps
        offset = offset_from_phase(magnitude.like(difference), magnitude, head, scan.echo_spacing)
    return offset, magnitude, head, from_wraps


def offset_on_epi(
    scan: OffResonanceScan, epi: Volume, phase_units: str | float, locate: Locate
) -> tuple[Array, str]:
    """Return (x, y, z) Hz on the grid of `epi`, and the name that `read_b0_map` gives for `phase_units`."""
    offset, magnitude, from_wraps = read_b0_map(scan, phase_units)
    offset = regularise_offset(offset).moved(locate(epi, magnitude, scan.magnitude.relative))
    return sample(offset, epi.grid.points()).reshape(epi.grid.shape), from_wraps
