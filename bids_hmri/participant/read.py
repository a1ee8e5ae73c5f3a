"""Reading a contrast, and screening it for saturation and for an echo on another scale."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, translation
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import STOPS, Checklist, Messages, check
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.plan import EchoTrain
from bids_hmri.dataset.scans import Scan
from bids_hmri.numerics.noise.floor import NoiseFloor, measure_floor
from bids_hmri.numerics.physics import levels
from bids_hmri.numerics.physics.levels import Ratio, looks_like_phase, offsets_from_line
from bids_hmri.numerics.spatial.masks import head_mask, object_scale
from bids_hmri.numerics.spatial.resampling import resample_nearest
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.schema import ScanSettings, Settings

_CUBE = 6  # voxels along the edge of a cube of air
_SUMMED = 4  # the first echoes, whose sum is registered
_SAMPLES = 400_000  # voxels of an echo that are enough for its levels

MOST_NOISE_CHANGE = 0.04
MOST_ECHO_OFFSET, MOST_FIRST_ECHO_OFFSET, LEAST_PROMINENCE = 0.06, 0.1, 5
FEWEST_ECHOES_BY_DECAY = 5
MOST_RESIDUAL = 0.05
MOST_SATURATED = 0.001


@dataclass(frozen=True)
class Saturation:
    """The samples of one image that lie at its ceiling."""

    name: str
    count: int = 0
    share: float = 0.0  # of the samples that hold signal
    ceiling: float = np.nan


@dataclass(frozen=True)
class Intensities:
    """What a contrast's images show of their scale. All by echo follows the contrast as it was planned."""

    contrast: EchoTrain
    saturation: tuple[Saturation, ...]
    air: Volume | None = None  # the typical echo's level in cubes of air, and NaN in other cubes
    echo_noise: tuple[Ratio | None, ...] = ()  # over that level
    residuals: Array | None = None  # of the log signal; medians over the head
    floor: NoiseFloor | None = None  # None where no air shows it
    left_out: dict[int, float] = field(default_factory=dict)  # the gains of echoes, by index


@dataclass(frozen=True)
class ContrastImages:
    """A contrast as it was scanned."""

    contrast: EchoTrain
    echoes: tuple[Volume, ...]  # without phase they may be 16-bit integers, which halves them
    summary: Volume  # the sum of the first echoes, to register
    intensities: Intensities
    reference: Reference

    def every(self, steps: Array) -> Volume:
        """Return every `steps`-th voxel along the three axes, with the echoes as channels."""
        picked = np.stack([echo.every(steps).data for echo in self.echoes])
        return Volume(picked, self.summary.grid.every(steps).affine)


def read(train: EchoTrain, reference: Reference | None, work: Workspace) -> ContrastImages:
    """Read and screen a contrast. Without a `reference`, it becomes the job's."""
    with work.journal.stage("reading"):
        images = _screened(_read_contrast(train, reference, work.settings))
    work.journal.warn(saturated(images.intensities.saturation) + echo_checks(images.intensities))
    work.journal.note(*note_scale(images.reference.scale))
    return images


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


def _read_contrast(contrast: EchoTrain, reference: Reference | None, settings: Settings) -> ContrastImages:
    pairs = in_parallel(
        lambda scan: read_magnitude(scan, settings.scans, not contrast.phases), contrast.echoes
    )
    echoes, saturation = zip(*pairs, strict=True)
    for scan, echo in zip(contrast.echoes, echoes, strict=True):
        if not (echo.data[::3, ::3] > 0).any() and not (echo.data > 0).any():
            raise BadDataError(f"{scan.relative} holds no positive value. Convert it again, or remove it.")
        shows_phase(scan, echo.data)
    total = np.zeros_like(echoes[0].data, np.float32)
    for echo, cut in zip(echoes[:_SUMMED], saturation, strict=False):
        total += np.where(np.isnan(echo.data), np.float32(cut.ceiling), echo.data) if cut.count else echo.data
    total[~((total > 0) & (total < np.inf))] = 0
    summary = echoes[0].like(total)
    reference = reference or _make_reference(contrast, summary, echoes[:_SUMMED], settings)
    return ContrastImages(contrast, echoes, summary, Intensities(contrast, saturation), reference)


def _screened(images: ContrastImages) -> ContrastImages:
    """The images with their levels measured, and without the echoes that lie on another scale."""
    contrast, grid, reference = images.contrast, images.summary.grid, images.reference
    steps = _sampling(grid)
    picked = images.every(steps).as_float()
    if grid.matches(reference.outline.grid):
        inside = reference.outline.every(steps).data
    else:
        inside = resample_nearest(reference.outline, picked.grid)
    air = _air_levels(picked, inside)
    found = replace(images.intensities, air=air.like(np.median(air.data, axis=0)))
    if len(contrast.echoes) > 1:
        assert found.air is not None
        signal = picked.data[:, inside][:, :: 1 + int(inside.sum()) // 10_000]
        found = replace(
            found,
            residuals=levels.median_residuals(signal, contrast.acquisition.echo_times),
            echo_noise=tuple(levels.noise_ratio(echo.ravel(), found.air.data.ravel()) for echo in air.data),
        )
    left_out = _odd_echoes(found)
    floor = measure_floor(np.delete(picked.data, list(left_out), 0), inside)
    found = replace(found, left_out=left_out, floor=floor)
    echoes = tuple(echo for index, echo in enumerate(images.echoes) if index not in found.left_out)
    return replace(images, contrast=contrast.without_echoes(found.left_out), echoes=echoes, intensities=found)


def _sampling(grid: Grid) -> Array:
    step = round((np.prod(grid.shape) / _SAMPLES) ** (1 / 3))
    return np.clip(step, 1, np.maximum(np.array(grid.shape) // 8, 1))


def _air_levels(echoes: Volume, inside: Array) -> Volume:
    """Each echo's mean in small cubes; NaN unless the cube lies outside the head and holds noise."""
    widths = np.minimum(_CUBE, echoes.grid.shape)

    def in_cubes(data: Array) -> Array:
        (nx, ny, nz), (wx, wy, wz) = np.array(echoes.grid.shape) // widths, widths
        cubes = data[..., : nx * wx, : ny * wy, : nz * wz].reshape(-1, nx, wx, ny, wy, nz, wz)
        return cubes.transpose(0, 1, 3, 5, 2, 4, 6).reshape(-1, nx, ny, nz, wx * wy * wz)

    samples = in_cubes(echoes.data)
    with np.errstate(invalid="ignore"):
        means = samples.mean(-1)
        # A coil of 128 channels, summed in squares, still leaves its noise a spread of 6%.
        is_air = (samples[0].std(-1) > 0.05 * means[0]) & np.isfinite(means).all(0) & (means > 0).all(0)
    is_air &= ~in_cubes(inside)[0].any(-1) & (np.mean(samples[[0, -1]] == 0, axis=-1).max(0) < 0.25)
    if inside.any():
        is_air &= means[0] < 0.3 * np.nanmedian(echoes.data[0][inside])
    affine = echoes.affine @ translation((widths - 1) / 2) @ np.diag([*widths, 1])
    return Volume(np.where(is_air, means, np.nan), affine)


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


echo_checks = Checklist[[Intensities]]()


def _odd_echoes(found: Intensities) -> dict[int, float]:
    """The gains of the few echoes, by index, that lie off a decay which the others follow."""
    times, residuals = found.contrast.acquisition.echo_times, found.residuals
    if len(times) < 4 or residuals is None:
        return {}
    noisy = {e: np.log(r.value) for e, r in enumerate(found.echo_noise) if r and r.exceeds(MOST_NOISE_CHANGE)}
    if 0 < len(noisy) <= len(times) / 3:
        offsets = offsets_from_line(residuals, times, list(noisy))
        if all(0.5 < offsets[e] / noise < 2 for e, noise in noisy.items()):
            return {e: float(np.exp(offsets[e])) for e in noisy}
    if len(times) < FEWEST_ECHOES_BY_DECAY:
        return {}
    trials = [offsets_from_line(residuals, times, [e]) for e in range(len(times))]
    misfits = [np.sqrt(np.sum(np.delete(t, e) ** 2) / (len(times) - 3)) for e, t in enumerate(trials)]
    worst = int(np.argmin(misfits))
    offset = trials[worst][worst]
    limit = MOST_ECHO_OFFSET if worst else MOST_FIRST_ECHO_OFFSET
    odd = abs(offset) > max(np.log1p(limit), LEAST_PROMINENCE * misfits[worst])
    return {worst: float(np.exp(offset))} if odd else {}


def _echo_name(contrast: EchoTrain, index: int) -> str:
    return f"Echo {index + 1} of the {contrast.name} ({contrast.echoes[index].relative})"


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


@echo_checks.add(
    "echo-scale",
    limit="In a contrast with four or more echoes, one echo's noise in the air differs from the others' by "
    f"over {MOST_NOISE_CHANGE:.0%}, and its signal differs likewise. Or, with {FEWEST_ECHOES_BY_DECAY} or "
    f"more echoes, one misses the decay curve of the others by over {MOST_ECHO_OFFSET:.0%} "
    f"({MOST_FIRST_ECHO_OFFSET:.0%} for the first echo), and by {LEAST_PROMINENCE} times as much as they "
    "miss it themselves.",
    reason="An echo that is too bright or too dark biases R2* and the other maps. Real echoes miss an "
    "exponential decay by up to 3%, and without sudden jumps. The first echo has a wider limit, because "
    "the water in myelin can brighten it.",
    remedy="Check its EchoTime, and convert the series again: it probably has another intensity scale.",
    effect="The echo is left out.",
)
def echo_scale(found: Intensities) -> Messages:
    for index, gain in found.left_out.items():
        yield (
            f"{_echo_name(found.contrast, index)} is {gain:.2f} times as bright as the decay of the other "
            "echoes predicts, and is left out."
        )


@echo_checks.add(
    "echoes-disagree",
    limit=f"An echo's noise in the air differs by over {MOST_NOISE_CHANGE:.0%} from the other echoes', or "
    f"its signal typically misses the decay curve by over {MOST_RESIDUAL:.0%}. The fault cannot be traced "
    "to a few echoes that could be left out.",
    reason="The echoes of one scan pass through the same receiver, so they should have the same noise and "
    "intensity scale. If they do not, the fitted decay is wrong.",
    remedy="Do not trust R2*. Check the echo times, and that the echoes were exported on one intensity "
    "scale.",
)
def echoes_disagree(found: Intensities) -> Messages:
    if found.residuals is None:
        return
    kept = [e for e in range(len(found.residuals)) if e not in found.left_out]
    noisy = {
        e: r.value for e, r in enumerate(found.echo_noise) if e in kept and r and r.exceeds(MOST_NOISE_CHANGE)
    }
    offsets = offsets_from_line(found.residuals, found.contrast.acquisition.echo_times, list(found.left_out))
    worst = max(kept, key=lambda e: abs(offsets[e]))
    if noisy:
        worst = max(noisy, key=lambda e: abs(np.log(noisy[e])))
        yield (
            f"{_echo_name(found.contrast, worst)} has {noisy[worst]:.2f} times the noise of the typical "
            "echo, so the echoes appear to differ in gain."
        )
    elif abs(offsets[worst]) > np.log1p(MOST_RESIDUAL):
        yield f"{_echo_name(found.contrast, worst)} misses the decay by {np.expm1(offsets[worst]):+.0%}."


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
