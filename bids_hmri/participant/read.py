"""Reading a contrast, without its saturated samples and the echoes that the screening rejects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import STOPS, Messages, check
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.plan import EchoTrain
from bids_hmri.dataset.scans import Scan
from bids_hmri.numerics.noise.floor import measure_floor
from bids_hmri.numerics.physics import levels
from bids_hmri.numerics.physics.levels import looks_like_phase
from bids_hmri.numerics.spatial.masks import head_mask, object_scale
from bids_hmri.numerics.spatial.resampling import resample_nearest
from bids_hmri.participant.screen.echoes import (
    Intensities,
    echo_checks,
    measure_intensities,
    put_in_order,
    sides_in_doubt,
    voxel_order,
)
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.schema import ScanSettings, Settings

_SUMMED = 4  # the first echoes, whose sum is registered
_SAMPLES = 400_000  # voxels of an echo that are enough for its levels

MOST_SATURATED = 0.001


@dataclass(frozen=True)
class Saturation:
    """The samples of one image that lie at its ceiling."""

    name: str
    count: int = 0
    share: float = 0.0  # of the samples that hold signal
    ceiling: float = np.nan


@dataclass(frozen=True)
class ContrastImages:
    """A contrast as it was scanned."""

    contrast: EchoTrain
    echoes: tuple[Volume, ...]  # without phase they may be 16-bit integers, which halves them
    summary: Volume  # the sum of the first echoes, to register
    saturation: tuple[Saturation, ...]
    intensities: Intensities
    reference: Reference
    is_rearranged: bool  # the voxels of some echoes lay in the wrong order

    def every(self, steps: Array) -> Volume:
        """Return every `steps`-th voxel along the three axes, with the echoes as channels."""
        return _every(self.echoes, steps)

    def require_trusted_phase(self) -> None:
        """Stop if nothing tells how the phase lies against the magnitude."""
        if self.is_rearranged:
            raise BadDataError(
                f"The voxels of the {self.contrast.name} ({self.contrast.echoes[0].relative}) lay in the "
                "wrong order, so its phase cannot be used. Convert the series again, or leave the phase out."
            )


def _every(echoes: Sequence[Volume], steps: Array) -> Volume:
    return Volume(np.stack([echo.every(steps).data for echo in echoes]), echoes[0].grid.every(steps).affine)


def read(train: EchoTrain, reference: Reference | None, work: Workspace) -> ContrastImages:
    """Read and screen a contrast. Without a `reference`, it becomes the job's."""
    with work.journal.stage("reading"):
        echoes, saturation = _read_echoes(train, work.settings.scans)
        echoes, faults = put_in_order(train.echoes, echoes)
        summary = _summed(echoes[:_SUMMED], saturation)
        reference = reference or _make_reference(train, summary, echoes[:_SUMMED], work.settings)
        found = _intensities(train, echoes, reference.outline)
    work.journal.warn(
        voxel_order(faults) + sides_in_doubt(train, faults) + saturated(saturation) + echo_checks(found)
    )
    work.journal.note(*note_scale(reference.scale))
    kept = tuple(echo for index, echo in enumerate(echoes) if index not in found.left_out)
    contrast = train.without_echoes(found.left_out)
    return ContrastImages(contrast, kept, summary, saturation, found, reference, bool(faults))


def read_magnitude(scan: Scan, settings: ScanSettings, compact: bool = False) -> tuple[Volume, Saturation]:
    """Read an image, with NaN where it is saturated. `compact` keeps 16-bit integers as they are."""
    image = scan.read(compact)
    if settings.saturation == "auto":
        step = scan.rescale[0] * (scan.header.nifti.get_slope_inter()[0] or 1)
        ceiling = levels.saturation_level(image.data, step)
    else:
        ceiling = None if settings.saturation == "none" else settings.saturation * scan.rescale[0]
    if ceiling is None:
        return image, Saturation(scan.relative)
    cut = image.data >= np.float32(ceiling)
    count = int(np.count_nonzero(cut))
    share = count / max(int(np.count_nonzero(image.data > 0.1 * ceiling)), 1)
    saturation = Saturation(scan.relative, count, share, ceiling)
    return image.like(np.where(cut, np.float32(np.nan), image.data)), saturation


def _read_echoes(
    contrast: EchoTrain, settings: ScanSettings
) -> tuple[Sequence[Volume], tuple[Saturation, ...]]:
    pairs = in_parallel(lambda scan: read_magnitude(scan, settings, not contrast.phases), contrast.echoes)
    echoes, saturation = zip(*pairs, strict=True)
    for scan, echo in zip(contrast.echoes, echoes, strict=True):
        if not (echo.data[::3, ::3] > 0).any() and not (echo.data > 0).any():
            raise BadDataError(f"{scan.relative} holds no positive value. Convert it again, or remove it.")
        shows_phase(scan, echo.data)
    return echoes, saturation


def _summed(echoes: Sequence[Volume], saturation: Sequence[Saturation]) -> Volume:
    total = np.zeros_like(echoes[0].data, np.float32)
    for echo, cut in zip(echoes, saturation, strict=False):
        total += np.where(np.isnan(echo.data), np.float32(cut.ceiling), echo.data) if cut.count else echo.data
    total[~((total > 0) & (total < np.inf))] = 0
    return echoes[0].like(total)


def _intensities(contrast: EchoTrain, echoes: Sequence[Volume], outline: Volume) -> Intensities:
    steps = _sampling(echoes[0].grid)
    picked = _every(echoes, steps).as_float()
    is_own = echoes[0].grid.matches(outline.grid)
    inside = outline.every(steps).data if is_own else resample_nearest(outline, picked.grid)
    return measure_intensities(contrast, picked, inside)


def _sampling(grid: Grid) -> Array:
    step = round((np.prod(grid.shape) / _SAMPLES) ** (1 / 3))
    return np.clip(step, 1, np.maximum(np.array(grid.shape) // 8, 1))


def _outline(image: Volume, echoes: Sequence[Volume]) -> Volume:
    """Of the `image` that sums the `echoes`. A high floor is so even that it would pass for tissue."""
    floor = measure_floor(np.array([echo.every(_sampling(image.grid)).data for echo in echoes]))
    if floor and floor.is_raised:
        lowered = np.sum([floor.removed_from(echo.data) for echo in echoes], axis=0)
        image = image.like(np.where(np.isnan(lowered), image.data, lowered))
    return image.like(head_mask(image))


def _make_reference(
    contrast: EchoTrain, image: Volume, echoes: Sequence[Volume], settings: Settings
) -> Reference:
    first, outline = contrast.echoes[0], _outline(image, echoes)
    mask = outline.data if settings.maps.mask_air else np.ones(image.grid.shape, bool)
    if not mask.any():
        raise BadDataError(
            f"{first.relative} shows nothing but noise. Check it, or use --set maps.mask_air=false."
        )
    scale = settings.scans.object_scale or object_scale(outline)
    return Reference(contrast.name, first.header, Region(image.grid, mask), image, outline, scale)


def own_scale(scan: Scan, settings: Settings) -> float:
    """Return the size of the object over a human head's, in a calibration scan that has no contrast."""
    if settings.scans.object_scale:
        return settings.scans.object_scale
    image = scan.read()
    return object_scale(image.like(head_mask(image)))


def note_scale(scale: float) -> Iterator[str]:
    """Yield a note if the `scale` of the object, which is its size over a human head's, is not 1."""
    if scale != 1:
        yield (
            f"The object has {scale:g} times the size of a human head, and the default lengths of smoothing "
            "and of the checks are scaled with it."
        )


@check(
    "no-magnitude",
    limit="An echo that should be a magnitude image has many negative values, or its values jump over much "
    "of their range from one voxel to the next.",
    reason="It is probably a phase image, which would give meaningless maps. A magnitude image is never "
    "negative and is dark in the air, where phase takes every value.",
    remedy="Give it the right part entity, or remove it.",
    effect=STOPS,
)
def shows_phase(scan: Scan, image: Array) -> Messages:
    if np.mean(image[::4, ::4] < 0) > 0.3:
        yield f"{scan.relative} is often negative, so it is no magnitude image, but perhaps a phase image."
    if looks_like_phase(image):
        yield f"{scan.relative} is as bright in the air as in the head: it looks like a phase image."


@check(
    "saturated",
    limit=f"Over {MOST_SATURATED:.1%} of an image's signal is saturated, which means that it lies at the "
    "image's highest value. A smaller share is counted, but gives no warning.",
    reason="The scanner or the converter cut off all higher values, so the true signal in those voxels is "
    "unknown.",
    remedy="The maps are noisier there, or missing. Lower the scanner's image scaling, or export 16 bits.",
    effect="Saturated samples get no weight.",
)
def saturated(images: Sequence[Saturation]) -> Messages:
    worst = max(images, key=lambda image: image.share, default=None)
    if worst and worst.share > MOST_SATURATED:
        others = sum(image.count > 0 for image in images) - 1
        yield (
            f"{worst.share:.1%} of the signal in {worst.name} is saturated (clipped at {worst.ceiling:.6g})"
            f"{f', and some in {others} more image(s)' if others else ''}. These "
            f"{sum(image.count for image in images):,} samples are left out."
        )


@check(
    "phase-scale",
    limit="A phase image wraps (its values jump from one end of their range to the other), but that range "
    "does not equal a whole turn in any known unit.",
    reason="A wrong unit would scale the B0 field that is computed from the phase. Phase always wraps "
    "after a whole turn, so the range shows the unit even if the header's scale factor (slope) is wrong.",
    remedy="Check the header's slope. --set transmit.phase_units gives the unit, or the value of a turn.",
    effect="The range is taken as a whole turn.",
)
def phase_scale(name: str) -> Messages:
    if name:
        yield f"The phase in {name} is in no known unit. It wraps, so its range is taken as a whole turn."
