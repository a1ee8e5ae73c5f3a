"""Actual flip-angle imaging (Yarnykh 2007)."""

from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.names import natural_key
from bids_hmri.dataset.plan import TransmitScan
from bids_hmri.dataset.scans import TR
from bids_hmri.numerics.physics.transmit import MeasuredField
from bids_hmri.participant.transmit.method import Files, Locate, Method, within_signal
from bids_hmri.settings.schema import TransmitSettings


@dataclass(frozen=True, kw_only=True)
class AfiScan(TransmitScan):
    tr_ratio: float  # TR2/TR1


def actual_flip_angle(first: Array, second: Array, tr_ratio: float, angle: float) -> Array:
    """f = acos((r·n − 1)/(n − r))/α, with r = `second`/`first` and n = TR2/TR1; NaN without a solution.

    `first` is acquired in the short TR. The images and f have one shape, and α is in radians.
    """
    with np.errstate(all="ignore"):
        r = second / first
        return np.where((r > 0) & (r < 1), np.arccos((r * tr_ratio - 1) / (tr_ratio - r)) / angle, np.nan)


def plan(files: Files) -> AfiScan:
    """Check the two images, and order them by their TR."""
    scans = [scan for scan in files.scans if files.role_of(scan)]
    others = [scan.relative for scan in files.scans if scans and scan not in scans]
    for other in others:
        files.journal.note(f"{other} is left out: the acq-tr1 and acq-tr2 images beside it are used.")
    # Where each image lists both TRs, the order of the names tells which is its own.
    scans = sorted(scans or files.scans, key=lambda scan: (files.role_of(scan), natural_key(scan.path.name)))
    for n, scan in enumerate(scans if len(scans) == 2 else ()):
        times = scan.metadata.get(TR)
        if isinstance(times, list) and len(times) == 2 and scan.header.volumes == 1:
            scans[n] = replace(scan, metadata=scan.metadata | {TR: times[n]})
    first, second = files.pair(TR, scans)
    ratio = second.number(TR) / first.number(TR)
    if ratio < 1.2:
        raise second.fault(
            TR, f"is {second.number(TR):g} for both AFI images; converters lose the longer, second TR"
        )
    return AfiScan("TB1AFI", (first, second), (first.number("FlipAngle"),), tr_ratio=ratio)


def measure(scan: AfiScan, images: Volume, settings: TransmitSettings, locate: Locate) -> MeasuredField:
    """Return the field, as ratios, of the (2, x, y, z) `images`."""
    first, second = images.data
    field = actual_flip_angle(first, second, scan.tr_ratio, scan.angles[0])
    return within_signal(field, images.like(first + second))


METHOD = Method("by actual flip-angle imaging", plan, measure)
