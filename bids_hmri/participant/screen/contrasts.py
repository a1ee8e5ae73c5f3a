"""Screening the contrasts of a run against each other, once they are aligned."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.findings import Checklist, Messages, check
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.scans import group_by
from bids_hmri.numerics.likeness import contrasts as likeness
from bids_hmri.numerics.likeness.contrasts import CoarseHead
from bids_hmri.numerics.likeness.noise import shared_signs
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.masks import is_masked
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.participant.align import AlignedContrast, AlignedRun
from bids_hmri.participant.workspace import Workspace

MOST_SHARED_SIGNS, MOST_SHARED_BY_ECHOES = 0.9, 0.999  # the echoes of one scan share its ghosts
LEAST_EDGE_LIKENESS, LEAST_AGREEMENT = 0.5, 0.9
LEAST_SHARED, MOST_TRANSLATION = 0.7, 40.0  # of the head; mm
MOST_RATE_CHANGE, LEAST_EFFECT = 0.2, 0.03  # of the faster rate; of the signal, over the train
LEAST_FLUID_CONTRAST, LEAST_WEIGHTING_RATIO = 0.04, 3.0
MOST_SLICE_GAIN = 0.05
_SAME_WEIGHTING = 1.1
_KNOWN = 0.7  # the share of a coarse voxel that must have a signal


@dataclass(frozen=True)
class _Run:
    contrasts: list[AlignedContrast]
    head: CoarseHead


_review = Checklist[[_Run]]()


def screen_contrasts(aligned: AlignedRun, work: Workspace) -> CoarseHead | None:
    """Warn of the first way in which a run's contrasts contradict each other. Return what was compared."""
    with work.journal.stage("screening"):
        work.journal.warn(copied_image(aligned)[:1])
        if len(aligned.contrasts) < 2 or work.journal.knows_cause:
            return None
        head = _coarse_head(aligned)
        work.journal.warn(_review(_Run(list(aligned.contrasts.values()), head))[:1])
    return head


def _coarse_head(aligned: AlignedRun) -> CoarseHead:
    """Reduce each contrast to its brightness and its rate of decay, on a coarse grid of the reference."""
    scale, outline = aligned.reference.scale, aligned.reference.outline
    outline = outline.every(outline.grid.steps_for(likeness.SPACING * scale))
    common = min((len(a.times) for a in aligned.contrasts.values() if len(a.times) > 1), default=1)

    def reduce(contrast: AlignedContrast) -> tuple[Array, Array, Array]:
        count = min(common, len(contrast.times))
        halves = slice(max(count // 2, 1)), slice(count - max(count // 2, 1), count)
        means = np.array([contrast.picked.data[half].mean(0, dtype=np.float32) for half in halves])
        known = np.asarray(((means > 0) & (means < np.inf)).all(0))
        sums = contrast.picked.like(np.array([*np.where(known, means, 0), known], np.float32))
        coarse = shrink(sums, likeness.SPACING * scale, likeness.RESOLUTION * scale)
        *levels, share = resample(coarse.moved(contrast.to_contrast), outline.grid, 0.0).data
        means, floor = (
            np.where(share > _KNOWN, levels / np.maximum(share, _KNOWN), 1),
            contrast.intensities.floor,
        )
        early, late = np.log(floor.removed_from(means) if floor and floor.is_raised else means)
        first, second = (np.mean(contrast.times[half]) for half in halves)
        return early, (early - late) / (second - first if count > 1 else np.nan), share > _KNOWN

    logs, rates, known = map(np.array, zip(*in_parallel(reduce, aligned.contrasts.values()), strict=True))
    return CoarseHead(outline, outline.data & known.all(0), logs, rates, scale)


def _named(contrast: AlignedContrast) -> str:
    return f"{contrast.contrast.name} ({contrast.contrast.echoes[0].relative})"


@check(
    "copied-image",
    limit="Two echoes of a set have the same noise, both in the air and in the head.",
    reason="No two scans share their noise, so one file is a copy of the other, or another reconstruction of "
    "it. The scan that its name promises is missing.",
    remedy="Convert both series again, and check what renamed or copied the files.",
)
def copied_image(aligned: AlignedRun) -> Messages:
    echoes = [
        (name, scan, image)
        for name, a in aligned.contrasts.items()
        for scan, image in zip(a.contrast.echoes, a.picked.data, strict=True)
    ]
    for alike in group_by(echoes, lambda echo: echo[2].shape):
        shared = shared_signs([image for *_, image in alike])
        for (m, (name, first, _)), (n, (other, second, _)) in combinations(enumerate(alike), 2):
            if shared[m, n] > (MOST_SHARED_BY_ECHOES if name == other else MOST_SHARED_SIGNS):
                yield f"{first.relative} and {second.relative} are the same image: one is a copy."


@_review.add(
    "images-disagree",
    limit=f"After alignment, a contrast's edges correlate with those of no other by {LEAST_EDGE_LIKENESS}. "
    f"Or it had to be moved by over {MOST_TRANSLATION:g} mm, and then covers under {LEAST_SHARED:.0%} of "
    "the head.",
    reason="Every contrast shows the skull and the sulci in the same places, and reaches over 0.6 even with "
    "heavy motion. Two people's heads stay below that, though they can be registered to each other.",
    remedy="Check that all scans are of one person, their orientation, and the alignment in the report.",
)
def other_head(run: _Run) -> Messages:
    shared = run.head.known.sum() / max(run.head.outline.data.sum(), 1)
    for contrast in run.contrasts if shared < LEAST_SHARED else ():
        if (contrast.motion.translation or 0) > MOST_TRANSLATION * run.head.scale:
            yield (
                f"The {_named(contrast)} matches only a part of the head, and only "
                f"{contrast.motion.translation:.0f} mm from its place. Its slices may be wrapped around, or "
                "in the wrong order."
            )
    # Edges of opposite sign cancel over the whole image, but not in the registration's cubes.
    if all(contrast.placement.agreement > LEAST_AGREEMENT for contrast in run.contrasts[1:]):
        return
    if any(is_masked(contrast.image.data) for contrast in run.contrasts):  # a bare brain's edges do so
        return
    found = likeness.edge_likeness(run.head)
    odd = [n for n, value in enumerate(found) if value < LEAST_EDGE_LIKENESS]
    if odd:
        yield (
            f"The {_named(run.contrasts[odd[-1]])} does not show the same head as the other contrasts (its "
            f"edges correlate by {found[odd[-1]]:.2f}). It is of another person, or turned or misaligned."
        )


@_review.add(
    "images-disagree",
    limit=f"A contrast decays over {MOST_RATE_CHANGE:.0%} more slowly than another, beyond the scatter that "
    "noise and ghosts cause.",
    reason="R2* hardly depends on the flip angle or the MT pulse. One R2* is fitted to all contrasts, so a "
    "wrong decay in one biases every map.",
    remedy="Check that contrast's EchoTime values and their order, and that its echoes share one scale.",
)
def other_decay(run: _Run) -> Messages:
    rates, doubts = likeness.decay_rates(run.head)
    spans = np.array([np.ptp(contrast.times) for contrast in run.contrasts])
    gaps = np.abs(rates[:, None] - rates)
    differ = gaps > MOST_RATE_CHANGE * np.maximum.outer(np.abs(rates), np.abs(rates)) + doubts
    differ &= gaps * np.minimum.outer(spans, spans) > LEAST_EFFECT
    if differ.any():
        odd = len(rates) - 1 - int(np.argmax(differ.sum(1)[::-1]))
        other = int(np.argmax(differ[odd]))
        yield (
            f"The {_named(run.contrasts[odd])} decays at {rates[odd]:.1f} /s, and the "
            f"{run.contrasts[other].contrast.name} at {rates[other]:.1f} /s. The echo times (EchoTime) of "
            "one of them are probably wrong."
        )


@_review.add(
    "images-disagree",
    limit="Against tissue, the fluid deep in the head is not darker in the T1w than in the PDw, or not "
    "brighter in the MTw than in the PDw.",
    reason="Fluid recovers slowly and takes up no MT, so this order follows from the flip angles. It is "
    "reversed if two contrasts are exchanged, and lost if one was scanned with the other's protocol.",
    remedy="Check which series each file came from, and its FlipAngle, TR and MTState.",
)
def other_order(run: _Run) -> Messages:
    by_name = {contrast.contrast.name: contrast for contrast in run.contrasts}
    faults = dict(_wrong_fluid(run)) if "PDw" in by_name else {}
    if not faults:
        return
    worst = min(faults, key=faults.__getitem__)
    pair, cause = (
        ["PDw", worst],
        f"both appear to have the same {'MT state' if worst == 'MTw' else 'flip angle'}",
    )
    if faults[worst] < -LEAST_FLUID_CONTRAST:
        pair = list(faults) if len(faults) == 2 else pair
        cause = "they appear to be exchanged (swapped), or their sidecars are"
    named = " and the ".join(_named(by_name[name]) for name in pair)
    yield f"Fluid and tissue do not have the order of brightness that the {named} should give them: {cause}."


def _wrong_fluid(run: _Run) -> Iterator[tuple[str, float]]:
    """The contrasts whose fluid differs too little from the PDw's, with that log difference."""
    trains = [contrast.contrast for contrast in run.contrasts]
    levels = likeness.fluid_levels(run.head, [n for n, t in enumerate(trains) if t.name in ("PDw", "T1w")])
    if levels is None:
        return
    for own, train in zip(levels, trains, strict=True):
        weighting = train.acquisition.t1_weighting / trains[0].acquisition.t1_weighting  # the PDw leads
        # Beside an MT pulse, a larger angle would darken the fluid again.
        sign = -1 if train.name == "T1w" else int(train.name == "MTw" and weighting < _SAME_WEIGHTING)
        # Where ghosts pass for fluid, its voxels scatter widely. So three quarters of them must agree.
        difference = float(np.percentile(sign * (own - levels[0]), 75))
        is_clear = sign > 0 or weighting > LEAST_WEIGHTING_RATIO
        if sign and difference < (LEAST_FLUID_CONTRAST if is_clear else -2 * LEAST_FLUID_CONTRAST):
            yield train.name, difference


@_review.add(
    "images-disagree",
    limit=f"Nearly all of a slice is over {MOST_SLICE_GAIN:.0%} brighter or darker than its neighbour, or "
    "every second slice is, in some contrasts and not in others.",
    reason="Anatomy changes parts of a slice, and does so in every contrast. A gain of a whole slice goes "
    "straight into the maps.",
    remedy="Convert the series again: its slices may each have a scale of their own, or come from two scans.",
)
def other_slices(run: _Run) -> Messages:
    gains = [contrast.slice_gain for contrast in run.contrasts]
    if max(gains) > MOST_SLICE_GAIN + 2 * min(gains):
        odd = run.contrasts[int(np.argmax(gains))]
        yield (
            f"The slices of the {_named(odd)} differ in brightness: it jumps by at least {max(gains):.0%} "
            "from one to the next."
        )
