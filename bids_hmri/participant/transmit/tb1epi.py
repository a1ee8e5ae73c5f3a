"""Spin and stimulated echoes with an echo-planar readout, SE/STE (Lutti 2010)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Messages, check
from bids_hmri.core.names import natural_key
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.dataset.plan import OffResonanceScan, TransmitScan
from bids_hmri.dataset.scans import Scan, require_numbers
from bids_hmri.numerics.physics.transmit import MeasuredField, undistort
from bids_hmri.numerics.spatial.masks import head_mask
from bids_hmri.participant.transmit.b0_map import offset_on_epi, plan_b0_map
from bids_hmri.participant.transmit.method import WAY_OUT, Files, Locate, Method
from bids_hmri.settings.schema import TransmitSettings

_BRAIN_T1 = {3: 1.192, 7: 1.633}  # seconds, by tesla
_HALF, _TWICE = (0.3, 0.6), (1.5, 2.6)  # of the medians that scanners give


@dataclass(frozen=True, kw_only=True)
class EpiScan(TransmitScan):
    """`images` are all spin echoes, and then all stimulated ones."""

    mixing_time: float
    t1: float
    b0_map: OffResonanceScan | None = None
    phase_axis: int = 0
    readout_time: float = 0.0  # negative when phase is encoded against the axis

    @property
    def scans(self) -> tuple[Scan, ...]:
        return (*self.images, *([self.b0_map.magnitude, *self.b0_map.phases] if self.b0_map else []))

    @property
    def unwarped(self) -> bool:
        return self.b0_map is not None


def spin_and_stimulated_echo(
    spin: Array, stimulated: Array, angles: Array, mixing_over_t1: float, pairs: int, branches: int
) -> tuple[Array, Array]:
    """The field and the deviation between pairs, both as (voxels,) ratios, from (angles, voxels) images.

    Each pair gives acos(exp(TM/T1)·STE/SE) over its nominal angle, in radians. Magnitudes leave that angle
    ambiguous; the choice on which the `pairs` brightest agree best is taken.
    """
    pairs = min(pairs, len(angles))
    choices = np.array(list(itertools.product(range(branches), repeat=pairs)))
    picks = np.eye(branches)[choices].reshape(len(choices), -1)

    def solve(chunk: slice) -> Array:
        best = np.argsort(-spin[:, chunk], axis=0, kind="stable")[:pairs]
        se, ste = (
            np.take_along_axis(images[:, chunk], best, 0).astype(float) for images in (spin, stimulated)
        )
        with np.errstate(all="ignore"):
            phi = np.arccos(np.minimum(np.exp(mixing_over_t1) * ste / se, 1))
        candidates = np.stack([phi, np.pi - phi, np.pi + phi][:branches], axis=1) / angles[best][:, None]
        candidates = candidates.reshape(pairs * branches, -1)
        means = picks @ candidates / pairs
        variances = (picks @ candidates**2 - pairs * means**2) / (pairs - 1)
        chosen = np.argmin(variances, axis=0)[None]
        field, variance = (np.take_along_axis(values, chosen, 0)[0] for values in (means, variances))
        return np.where((se > 0).all(0), [field, np.sqrt(np.abs(variance))], np.nan)

    field, deviation = np.concatenate(in_parallel(solve, slices(spin.shape[1], 4096)), axis=1)
    return field, deviation


def plan(files: Files) -> EpiScan:
    """Check and pair the images, and find the B0 map that undoes their distortion."""
    images, journal = files.volumes("FlipAngle"), files.journal
    first, b0_images = images[0], files.find_b0_map()
    with journal.together():
        require_numbers(
            images, ["FlipAngle", "MixingTime", *(["TotalReadoutTime"] if b0_images else [])], journal
        )
        journal.each(images, lambda scan: scan.optional("EchoTime"))
        if b0_images:
            journal.each(images, _phase_encoding)
            with journal.collecting():
                b0_map = plan_b0_map(b0_images, journal)
        t1 = files.settings.epi_t1 or next(iter(journal.each(images, _brain_t1)), 0.0)
    pairs = _pairs_by_angle(images)
    angles = tuple(sorted(pairs))
    ordered = tuple(pairs[angle][echo] for echo in (0, 1) for angle in angles)
    scan = EpiScan("TB1EPI", ordered, angles, mixing_time=first.number("MixingTime"), t1=t1)
    if not b0_images:
        journal.warn(no_b0_map(first))
        return scan
    axis, sign = _phase_encoding(first)
    return replace(scan, b0_map=b0_map, phase_axis=axis, readout_time=sign * first.number("TotalReadoutTime"))


def _pairs_by_angle(images: Sequence[Scan]) -> dict[float, list[Scan]]:
    """The spin echo and the stimulated echo of each nominal angle."""
    pairs: dict[float, list[Scan]] = {}
    for scan in images:
        pairs.setdefault(round(scan.number("FlipAngle"), 6), []).append(scan)
    for angle, pair in pairs.items():
        if len(pair) != 2:
            raise BadDataError(
                f"{pair[0].relative}: {len(pair)} SE/STE image(s) have the FlipAngle "
                f"{np.degrees(angle):.4g}; each angle needs one spin echo and one stimulated echo. Add what "
                f"is missing, or mend the sidecars. {WAY_OUT}"
            )
        pair.sort(
            key=lambda s: (s.optional("EchoTime") or 0, natural_key(s.entities.get("echo", "")), s.index)
        )
    if len(pairs) < 2:
        raise BadDataError(
            f"{images[0].relative}: SE/STE needs at least two flip angles, and has one. {WAY_OUT}"
        )
    return pairs


def _brain_t1(scan: Scan) -> float:
    tesla = scan.number("MagneticFieldStrength")
    if round(tesla) not in _BRAIN_T1:
        raise BadDataError(
            f"SE/STE has no default T1 at {tesla:g} T. Give the brain's with --set transmit.epi_t1=SECONDS."
        )
    return _BRAIN_T1[round(tesla)]


def _phase_encoding(scan: Scan) -> tuple[int, int]:
    code = scan.metadata.get("PhaseEncodingDirection")
    if code not in ("i", "j", "k", "i-", "j-", "k-"):
        raise scan.fault(
            "PhaseEncodingDirection", "is missing" if code is None else f"is {code!r}", "i|i-|j|j-|k|k-"
        )
    return scan.header.direction(code)


def measure(scan: EpiScan, images: Volume, settings: TransmitSettings, locate: Locate) -> MeasuredField:
    """Return the field, as ratios, of the (2 · angles, x, y, z) `images`; unwarped if there is a B0 map."""
    count = len(scan.angles)
    anatomy = images.like(np.sqrt(np.mean(images.data[:count].astype(float) ** 2, axis=0)).astype(np.float32))
    head = Region(anatomy.grid, head_mask(anatomy))
    if not head.mask.any():
        raise BadDataError(f"{scan.name} holds no signal. Convert it again. {WAY_OUT}")
    spin, stimulated = images.data[:count, head.mask], images.data[count:, head.mask]
    if stimulated.mean() > spin.mean():
        raise BadDataError(
            f"{scan.name}: the spin echoes are darker than the stimulated ones, so they appear swapped. "
            f"The spin echo needs the shorter EchoTime. {WAY_OUT}"
        )
    field, deviation = spin_and_stimulated_echo(
        spin,
        stimulated,
        np.array(scan.angles),
        scan.mixing_time / scan.t1,
        settings.epi_pairs,
        settings.epi_branches,
    )
    field[~(deviation <= settings.epi_max_deviation / 100)] = np.nan
    measured = MeasuredField(head.volume(field.astype(np.float32), np.nan), head.mask, anatomy)
    if scan.b0_map is None:
        return measured
    offset, from_wraps = offset_on_epi(scan.b0_map, anatomy, settings.phase_units, locate)
    measured = undistort(measured, offset, scan.readout_time, scan.phase_axis, settings.epi_max_offset)
    return replace(measured, phase_from_wraps=from_wraps)


def explain(median: float) -> str:
    """Name the mix-up of angles that gives this `median` ratio, if one does."""
    if not (_HALF[0] < median < _HALF[1] or _TWICE[0] < median < _TWICE[1]):
        return ""
    size, remedy = ("half", "Halve") if median < 1 else ("twice", "Double")
    return (
        f"That is about {size} what it should be. Siemens' protocol shows the doubled angle of SE/STE, such "
        f"as 230 to 130°, and FlipAngle must be the single one, 115 to 65°. {remedy} each FlipAngle."
    )


METHOD = Method("from spin and stimulated echoes (Lutti 2010)", plan, measure, explain=explain)


@check(
    "no-b0-map",
    limit="An SE/STE transmit scan (`TB1EPI`) has no B0 map.",
    reason="Where the main field is uneven, this scan's images are distorted by several millimetres. "
    "Without a B0 map the distortion stays, and the transmit correction is misplaced there.",
    remedy="Add the field map if one was acquired; otherwise treat R1 near the sinuses with care.",
)
def no_b0_map(scan: Scan) -> Messages:
    yield f"{scan.relative} has no B0 field map, so its EPI distortion stays uncorrected."
