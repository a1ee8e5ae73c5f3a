"""Intensity scales"""

from collections.abc import Iterator, Sequence

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.dataset.reconstruction import NOISE_FIELDS, positive_field
from bids_hmri.dataset.scans import Scan
from bids_hmri.derivatives.metrics import Finding
from bids_hmri.numerics.physics.levels import Ratio, looks_like_phase, offsets_from_line
from bids_hmri.quality.check import STOPS, Checklist, Message, check
from bids_hmri.results.job import Twins
from bids_hmri.results.plan import EchoTrain, ReceivePlan
from bids_hmri.results.run import AlignedContrast, Intensities, ReceiveFields, Saturation

MOST_NOISE_CHANGE = 0.04
MOST_LEVEL_CHANGE = 0.04
MOST_ECHO_OFFSET, MOST_FIRST_ECHO_OFFSET, LEAST_PROMINENCE = 0.06, 0.1, 5
FEWEST_ECHOES_BY_DECAY = 5
MOST_RESIDUAL = 0.05
MOST_SATURATED = 0.001
MOST_SHARED_NOISE = 0.5

echo_checks = Checklist[[Intensities]]()
review_scales = Checklist[[Sequence[AlignedContrast], ReceiveFields, ReceivePlan | None]]()


def review_intensities(found: Intensities) -> list[Finding]:
    return saturated(found.saturation) + echo_checks(found)


def odd_echoes(found: Intensities) -> dict[int, float]:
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
    offset, limit = trials[worst][worst], MOST_ECHO_OFFSET if worst else MOST_FIRST_ECHO_OFFSET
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
def shows_phase(scan: Scan, image: Array) -> Iterator[Message]:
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
def saturated(images: Sequence[Saturation]) -> Iterator[Message]:
    if images and (worst := max(images, key=lambda image: image.share)).share > MOST_SATURATED:
        others = sum(image.count > 0 for image in images) - 1
        yield (
            f"{worst.share:.1%} of the signal in {worst.name} is saturated (clipped at {worst.ceiling:.6g})"
            f"{f', and some in {others} more image(s)' if others else ''}. These "
            f"{sum(image.count for image in images):,} samples are left out."
        )


@check(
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
    on=echo_checks,
)
def echo_scale(found: Intensities) -> Iterator[Message]:
    for index, gain in found.left_out.items():
        yield (
            f"{_echo_name(found.contrast, index)} is {gain:.2f} times as bright as the decay of the other "
            "echoes predicts, and is left out."
        )


@check(
    "echoes-disagree",
    limit=f"An echo's noise in the air differs by over {MOST_NOISE_CHANGE:.0%} from the other echoes', or "
    f"its signal typically misses the decay curve by over {MOST_RESIDUAL:.0%}. The fault cannot be traced "
    "to a few echoes that could be left out.",
    reason="The echoes of one scan pass through the same receiver, so they should have the same noise and "
    "intensity scale. If they do not, the fitted decay is wrong.",
    remedy="Do not trust R2*. Check the echo times, and that the echoes were exported on one intensity "
    "scale.",
    on=echo_checks,
)
def echoes_disagree(found: Intensities) -> Iterator[Message]:
    if found.residuals is None:
        return
    kept = [e for e in range(len(found.residuals)) if e not in found.left_out]
    noisy = {e: r.value for e in kept if (r := found.echo_noise[e]) and r.exceeds(MOST_NOISE_CHANGE)}
    offsets = offsets_from_line(found.residuals, found.contrast.acquisition.echo_times, list(found.left_out))
    if noisy:
        worst = max(noisy, key=lambda e: abs(np.log(noisy[e])))
        yield (
            f"{_echo_name(found.contrast, worst)} has {noisy[worst]:.2f} times the noise of the typical "
            "echo, "
            "so the echoes appear to differ in gain."
        )
    elif abs(offsets[worst := max(kept, key=lambda e: abs(offsets[e]))]) > np.log1p(MOST_RESIDUAL):
        yield f"{_echo_name(found.contrast, worst)} misses the decay by {np.expm1(offsets[worst]):+.0%}."


def expects_equal_noise(first: Scan, second: Scan) -> bool:
    """Whether nothing that is known of two scans gives them different noise."""
    one, other = first.header.grid, second.header.grid
    pairs = [(positive_field(first, key), positive_field(second, key)) for key in NOISE_FIELDS]
    pairs += [
        (one.voxel_volume, other.voxel_volume),
        (float(np.prod(one.shape)), float(np.prod(other.shape))),
    ]
    return all(a is None or b is None or abs(a / b - 1) < 0.05 for a, b in pairs)


def _cancel(noise: Ratio | None, level: float) -> bool:
    """A contrast and its own head-coil scan may share a gain, which the correction then removes."""
    return noise is not None and not Ratio(noise.value / level, noise.doubt).exceeds(MOST_LEVEL_CHANGE / 2)


@check(
    "contrast-scale",
    limit="A contrast's noise in the air differs from the first contrast's by over "
    f"{MOST_NOISE_CHANGE:.0%}, beyond what ghosts (faint, shifted copies of the head) could explain. The "
    "check is skipped if the images hold no air, or are known to differ in matrix, bandwidth, averages or "
    "acceleration.",
    reason="All contrasts should have the same noise, so a difference suggests that one image was scaled "
    "differently. A T1w that is 10% too bright raises R1 by about 20%.",
    remedy="Check the scanner's receiver gain and image scaling, and the conversion. If the protocols differ "
    "in bandwidth or averages, give PixelBandwidth or NumberOfAverages in the sidecars.",
    on=review_scales,
)
def contrast_scale(
    contrasts: Sequence[AlignedContrast], receive: ReceiveFields, plan: ReceivePlan | None
) -> Iterator[Message]:
    for aligned in contrasts[1:]:
        name, noise = aligned.contrast.name, aligned.noise_ratio
        if noise and noise.exceeds(MOST_NOISE_CHANGE) and not _cancel(noise, receive.gains.get(name, 1.0)):
            yield (
                f"The {name} ({aligned.contrast.echoes[0].relative}) appears to be on another intensity "
                "scale: "
                f"its noise in the air is {noise.value:.2f} times the {contrasts[0].contrast.name}'s. Unless "
                "the protocol explains that, R1, PD and MTsat are wrong."
            )


@check(
    "receive-scale",
    limit="A contrast's receive calibration scans (`RB1COR`) differ in brightness from the first "
    f"contrast's by over {MOST_LEVEL_CHANGE:.0%}, and the contrast's own noise does not differ by the same "
    "factor.",
    reason="A movement of the head does not change the brightness at a given place in the coil, so these "
    "scans were probably scaled differently. The receive correction passes that factor on to the maps.",
    remedy="Check the scanner's gain and the conversion of these scans, or pass --receive none.",
    on=review_scales,
)
def receive_scale(
    contrasts: Sequence[AlignedContrast], receive: ReceiveFields, plan: ReceivePlan | None
) -> Iterator[Message]:
    noise = {aligned.contrast.name: aligned.noise_ratio for aligned in contrasts}
    for name, gain in receive.gains.items():
        if plan and Ratio(gain).exceeds(MOST_LEVEL_CHANGE) and not _cancel(noise.get(name), gain):
            bodies = plan.body if plan.method == "body" else {}
            files = " over ".join(scans[name].relative for scans in (plan.head, bodies) if name in scans)
            yield (
                f"The receive scan of the {name} ({files}) is on another intensity scale, {gain:.2f} times "
                f"that of the {next(iter(plan.head))}'s. The correction passes this gain on to the maps."
            )


@check(
    "repeats-share-noise",
    limit=f"The noise of a contrast correlates by over {MOST_SHARED_NOISE} between two runs that are "
    "combined.",
    reason="Separate scans never share their noise, so these runs are copies or reconstructions of one "
    "scan. Treating them as repeats would make the maps seem more precise than they are.",
    remedy="Keep one of them: name reconstructions with rec, or choose runs with --bids-filter-file.",
    effect="The two runs' errors are added as fully dependent, so combining them gains nothing.",
)
def repeats_share_noise(twins: Sequence[Twins]) -> Iterator[Message]:
    for pair in twins:
        yield (
            f"{pair.first} and {pair.second} share their noise in the {' and '.join(pair.contrasts)} "
            f"(correlation {pair.correlation:.2f}): they are the same scan twice, and no independent repeats."
        )
