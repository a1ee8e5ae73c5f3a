"""Screening one contrast: its echoes and slices against their neighbours, and its noise in the air."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bids_hmri.core.arrays import Array, Volume, translation
from bids_hmri.core.findings import Checklist, Messages, check, listed
from bids_hmri.dataset.plan import EchoTrain
from bids_hmri.dataset.scans import Scan
from bids_hmri.dataset.sidecars import traits
from bids_hmri.dataset.sidecars.vocabulary import NOISE_FIELDS
from bids_hmri.numerics.likeness import decay
from bids_hmri.numerics.likeness.lines import MIRRORED, Rearrangement, displaced_echoes, interleaved_slices
from bids_hmri.numerics.likeness.noise import ghost_shares
from bids_hmri.numerics.noise.floor import NoiseFloor, measure_floor
from bids_hmri.numerics.noise.model import cube_shape, tile
from bids_hmri.numerics.physics import levels
from bids_hmri.numerics.physics.levels import Ratio, offsets_from_line

_CUBE = 6  # voxels along the edge of a cube of air
_FOR_SLICES = 3  # echoes, which are enough against the noise
_FEWEST_CUBES = 10
_MOST_VOXELS = 10_000  # that are enough for a median

MOST_NOISE_CHANGE, MOST_NOISE_TREND = 0.04, 0.08
MOST_ECHO_OFFSET, MOST_FIRST_ECHO_OFFSET, LEAST_PROMINENCE = 0.06, 0.1, 5
FEWEST_ECHOES_BY_DECAY = 5
MOST_RESIDUAL, MOST_MISFIT = 0.05, 0.25


@dataclass(frozen=True)
class Intensities:
    """What a contrast's images show of their scale. All by echo follows the contrast as it was planned."""

    contrast: EchoTrain
    air: Volume  # the typical echo's level in cubes of air, and NaN in other cubes
    dark_levels: Array  # of each echo in the darker of those cubes; NaN if there are too few
    ghosts: Array  # (2, echoes): the least and the most share that they have of the power there
    echo_noise: tuple[Ratio | None, ...] = ()  # over the typical level
    residuals: Array | None = None  # of the log signal; medians over the head
    misfit: float = 0.0  # of a typical voxel's log signal
    left_out: dict[int, str] = field(default_factory=dict)  # why, by the echo's index
    breaks: tuple[int, ...] = ()  # the echoes after which the others show something else
    misplaced: tuple[int, ...] = ()  # the echoes that are out of their order
    floor: NoiseFloor | None = None  # None where no air shows it

    @property
    def certain_ghosts(self) -> float:
        """The share of ghosts in the typical echo's air, or 0 if there may be none."""
        least, most = np.median(self.ghosts, axis=1)
        return float(least + most) / 2 if least else 0.0


def put_in_order(scans: Sequence[Scan], echoes: Sequence[Volume]) -> tuple[list[Volume], dict[Scan, str]]:
    """Return the `echoes` with their voxels in the right order, and the fault of each scan that had one."""
    images, faults = [echo.data for echo in echoes], {}

    def apply(moves: dict[int, Rearrangement]) -> None:
        for n, move in moves.items():
            images[n], faults[scans[n]] = move(images[n]), move.fault

    apply(displaced_echoes(images))
    move = interleaved_slices(*images[:_FOR_SLICES])
    apply(dict.fromkeys(range(len(images)), move) if move else {})
    return [echo.like(image) for echo, image in zip(echoes, images, strict=True)], faults


def measure_intensities(contrast: EchoTrain, picked: Volume, inside: Array) -> Intensities:
    """Measure the (echoes, x, y, z) samples `picked` of a contrast, whose head is the mask `inside`."""
    air, dark = _air_levels(picked, inside)
    typical = air.like(np.median(air.data, axis=0))
    dark_levels = dark.mean((1, 2)) if dark.shape[1] >= _FEWEST_CUBES else np.full(len(dark), np.nan)
    found = Intensities(contrast, typical, dark_levels, ghost_shares(dark))
    if len(contrast.echoes) > 1:
        times = contrast.acquisition.echo_times
        signal = picked.data[:, inside][:, :: 1 + int(inside.sum()) // _MOST_VOXELS]
        offsets = offsets_from_line(levels.bright_logs(signal), times)
        found = replace(
            found,
            residuals=np.median(offsets, axis=1) if offsets.size else np.zeros(len(times)),
            misfit=float(np.median(offsets.std(0))) if offsets.size else 0.0,
            echo_noise=tuple(levels.noise_ratio(echo.ravel(), typical.data.ravel()) for echo in air.data),
        )
        found = _with_patterns(replace(found, left_out=_odd_gains(found)), _averaged(picked.data, inside))
    return replace(found, floor=measure_floor(np.delete(picked.data, list(found.left_out), 0), inside))


def _air_levels(echoes: Volume, inside: Array) -> tuple[Volume, Array]:
    """Each echo's mean in small cubes, or NaN unless they hold only air; and the darker ones' samples."""
    widths = cube_shape(_CUBE, echoes.grid.shape)
    samples = np.array([tile(echo, widths) for echo in echoes.data])
    with np.errstate(invalid="ignore"):
        means = samples.mean(-1)
        # A coil of 128 channels, summed in squares, still leaves its noise a spread of 6%.
        is_air = (samples[0].std(-1) > 0.05 * means[0]) & np.isfinite(means).all(0) & (means > 0).all(0)
    is_air &= ~tile(inside, widths).any(-1) & (np.mean(samples[[0, -1]] == 0, axis=-1).max(0) < 0.25)
    if inside.any():
        is_air &= means[0] < 0.3 * np.nanmedian(echoes.data[0][inside])
    totals = means.sum(0)
    darker = is_air & (totals <= np.median(totals[is_air])) if is_air.any() else is_air
    affine = echoes.affine @ translation((np.array(widths) - 1) / 2) @ np.diag([*widths, 1])
    return Volume(np.where(is_air, means, np.nan), affine), samples[:, darker]


def _averaged(echoes: Array, inside: Array) -> Array:
    """The (echoes, cubes) log means of eight neighbours, which have a third of the noise."""
    corners = np.argwhere(inside[:-1:2, :-1:2, :-1:2])
    x, y, z = 2 * corners[:: 1 + len(corners) // _MOST_VOXELS].T
    return levels.bright_logs(np.mean([echoes[:, x + i, y + j, z + k] for i, j, k in np.ndindex(2, 2, 2)], 0))


def _odd_gains(found: Intensities) -> dict[int, str]:
    """The few echoes that lie off a decay which the others follow."""
    times, residuals = found.contrast.acquisition.echo_times, found.residuals
    if len(times) < 4 or residuals is None:
        return {}

    def in_words(offset: float) -> str:
        return f"is {np.exp(offset):.2f} times as bright as the decay of the other echoes predicts"

    noisy = {e: np.log(r.value) for e, r in enumerate(found.echo_noise) if r and r.exceeds(MOST_NOISE_CHANGE)}
    if 0 < len(noisy) <= len(times) / 3:
        offsets = offsets_from_line(residuals, times, list(noisy))
        if all(0.5 < offsets[e] / noise < 2 for e, noise in noisy.items()):
            return {e: in_words(offsets[e]) for e in noisy}
    if len(times) < FEWEST_ECHOES_BY_DECAY:
        return {}
    trials = [offsets_from_line(residuals, times, [e]) for e in range(len(times))]
    misfits = [np.sqrt(np.sum(np.delete(t, e) ** 2) / (len(times) - 3)) for e, t in enumerate(trials)]
    worst = int(np.argmin(misfits))
    offset = trials[worst][worst]
    limit = MOST_ECHO_OFFSET if worst else MOST_FIRST_ECHO_OFFSET
    odd = abs(offset) > max(np.log1p(limit), LEAST_PROMINENCE * misfits[worst])
    return {worst: in_words(offset)} if odd else {}


def _with_patterns(found: Intensities, logs: Array) -> Intensities:
    """An echo with a break on each side is left out too. What is wrong with the rest stays."""
    times = np.array(found.contrast.acquisition.echo_times)
    kept = [e for e in range(len(times)) if e not in found.left_out]
    after = decay.breaks(logs[kept], times[kept])
    cuts = {-1, *after, len(kept) - 1}
    lone = [e for n, e in enumerate(kept) if {n - 1, n} <= cuts]
    if len(lone) == 1 and len(after) == 2 - (lone[0] in (kept[0], kept[-1])):
        found = replace(found, left_out=found.left_out | {lone[0]: "shows another image than its neighbours"})
        kept, after = [e for e in kept if e not in lone], []
    misplaced = tuple(kept[n] for n in decay.misplaced(logs[kept], times[kept]))
    return replace(found, breaks=tuple(kept[n] for n in after), misplaced=misplaced)


def _echo_name(contrast: EchoTrain, index: int) -> str:
    return f"Echo {index + 1} of the {contrast.name} ({contrast.echoes[index].relative})"


@check(
    "voxel-order",
    limit="An echo matches its neighbour far better when it is mirrored or shifted along an axis. Or the "
    "slices of a contrast or a transmit scan follow each other far more smoothly when the odd and even ones "
    "are sorted anew.",
    reason="A reconstruction can forget to reverse every second echo, and a converter can stack slices in "
    "the order of their acquisition. Both can be undone exactly.",
    remedy="Convert or reconstruct the series again, so that other tools read it rightly too.",
    effect="The voxels are put in order. If the phase of such a contrast is needed, the run stops.",
)
def voxel_order(faults: dict[Scan, str]) -> Messages:
    for fault in dict.fromkeys(faults.values()):
        names = [scan.relative for scan in faults if faults[scan] == fault]
        yield f"{listed(names, 1)} {'is' if len(names) == 1 else 'are'} {fault}. That is undone."


@check(
    "no-orientation",
    limit="A third or more of a contrast's echoes were mirrored against the others.",
    reason="The first echo is taken to be right, as it is after a bipolar readout. If it is not, the maps "
    "are mirrored.",
    remedy="Compare the maps with another image of this head if sides matter.",
)
def sides_in_doubt(contrast: EchoTrain, faults: dict[Scan, str]) -> Messages:
    if 3 * list(faults.values()).count(MIRRORED) >= len(contrast.echoes):
        yield "The echoes disagree on the head's sides, so the maps have those of the first echo."


echo_checks = Checklist[[Intensities]]()


@echo_checks.add(
    "echo-scale",
    limit="In a contrast with four or more echoes, one echo's noise in the air differs from the others' by "
    f"over {MOST_NOISE_CHANGE:.0%}, and its signal differs likewise. Or, with {FEWEST_ECHOES_BY_DECAY} or "
    f"more echoes, one misses the decay curve of the others by over {MOST_ECHO_OFFSET:.0%} "
    f"({MOST_FIRST_ECHO_OFFSET:.0%} for the first echo), and by {LEAST_PROMINENCE} times as much as they "
    "miss it themselves; or it shows another pattern than both its neighbours.",
    reason="An echo that is too bright or too dark biases R2* and the other maps. Real echoes miss an "
    "exponential decay by up to 3%, and without sudden jumps. The first echo has a wider limit, because "
    "the water in myelin can brighten it.",
    remedy="Check its EchoTime, and convert the series again: it has another intensity scale, or belongs to "
    "another scan.",
    effect="The echo is left out.",
)
def echo_scale(found: Intensities) -> Messages:
    for index, why in found.left_out.items():
        yield f"{_echo_name(found.contrast, index)} {why}, and is left out."


@echo_checks.add(
    "images-disagree",
    limit=f"Between two of {decay.FEWEST_ECHOES} or more echoes, the image changes its pattern by over "
    f"{decay.LEAST_BREAK:.0%}, and far more than between the others. Or the echoes follow a decay far "
    "better in another order.",
    reason="The echoes of one scan show the same head, a little darker each time. Motion, fat and dephasing "
    "bend that decay, but not in one step, and no other order mends what they do.",
    remedy="Check the echo times and their order, and that all echoes are of one scan and on one scale.",
)
def unlike_echoes(found: Intensities) -> Messages:
    if found.misplaced:
        yield (
            f"{_echo_name(found.contrast, found.misplaced[0])} and {len(found.misplaced) - 1} more fit the "
            "decay only in another order, so their files or their EchoTime values are exchanged."
        )
    elif found.breaks:
        yield f"{_echo_name(found.contrast, found.breaks[0])} and the next do not show the same scan."


@echo_checks.add(
    "echoes-disagree",
    limit=f"Two echoes differ in their noise in the air by over {MOST_NOISE_TREND:.0%}, beyond what ghosts "
    "(faint, shifted copies of the head) or the sidecars explain. Or an echo's signal typically misses the "
    f"decay curve by over {MOST_RESIDUAL:.0%}, or a typical voxel's echoes scatter about it by over "
    f"{MOST_MISFIT:.0%}.",
    reason="The echoes of one scan pass through the same receiver, so they should have the same noise and "
    "intensity scale. Noise alone causes such a scatter only below a signal-to-noise ratio (SNR) of about 4.",
    remedy="Do not trust R2*. Check the echo times, the SNR, and that the echoes were exported on one "
    "intensity scale.",
)
def echoes_disagree(found: Intensities) -> Messages:
    if found.residuals is None:
        return
    contrast = found.contrast
    kept = [e for e in range(len(found.residuals)) if e not in found.left_out]
    least, most = (pick(kept, key=found.dark_levels.__getitem__) for pick in (min, max))
    # Air that is mostly ghosts tells little.
    ratio = Ratio(found.dark_levels[most] / found.dark_levels[least], found.ghosts[0, least] ** 2)
    if ratio.with_ghosts(found.ghosts[1, most], found.ghosts[0, least]).exceeds(MOST_NOISE_TREND) and not any(
        traits.of_field(key).difference(contrast.echoes) for key in NOISE_FIELDS
    ):
        yield (
            f"{_echo_name(contrast, most)} has {ratio.value:.2f} times the noise of echo {least + 1}, so "
            "the echoes appear to differ in gain."
        )
        return
    offsets = offsets_from_line(found.residuals, contrast.acquisition.echo_times, list(found.left_out))
    worst = max(kept, key=lambda e: abs(offsets[e]))
    if abs(offsets[worst]) > np.log1p(MOST_RESIDUAL):
        yield f"{_echo_name(contrast, worst)} misses the decay by {np.expm1(offsets[worst]):+.0%}."
    elif found.misfit > MOST_MISFIT and not found.left_out:
        yield f"The echoes of the {contrast.name} typically scatter about their decay by {found.misfit:.0%}."
