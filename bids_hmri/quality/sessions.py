"""A person's sessions"""

from collections.abc import Iterator, Sequence

from bids_hmri.quality.anatomy import LEAST_NORMALISED_DICE, is_normalised
from bids_hmri.quality.check import STOPS, Checklist, Message, check, listed
from bids_hmri.results.job import Normalisation, SessionFit

LEAST_OVERLAP = 0.8
MOST_GROWTH = 0.007

review_session = Checklist[[SessionFit]]()


@check(
    "not-one-head",
    limit="With `--longitudinal`, a session's white matter overlaps that of the person's other sessions by "
    f"a median Dice score (1 is a perfect match) under {LEAST_OVERLAP}.",
    reason="The scans may show different people, who cannot share one warp. Simulated rescans of one head "
    "reach over 0.9, and different people about 0.7.",
    remedy="Check that the scans are of one person, and look at their segmentations. If the head has really "
    "changed so much, run this participant without --longitudinal. Until then, each session keeps its own "
    "warp.",
    effect=STOPS,
)
def not_one_head(fits: Sequence[SessionFit]) -> Iterator[Message]:
    if odd := [f"{fit.prefix} (Dice {fit.overlap:.2f})" for fit in fits if not fit.overlap >= LEAST_OVERLAP]:
        yield f"These scans do not show the same brain as the person's others: {listed(odd)}."


@check(
    "head-size-changed",
    limit=f"With `--longitudinal`, a session's brain is over {MOST_GROWTH:.1%} longer or shorter than the "
    "mean of the person's sessions.",
    reason="Sessions are aligned without a change of size, and share one warp. At this limit the cortex "
    "lies half a millimetre from where the warp expects it, which can look like a change in the maps.",
    remedy="For a growing child, or after a change of scanner or of its distortion correction, compare with "
    "a run without --longitudinal.",
    on=review_session,
)
def head_size_changed(fit: SessionFit) -> Iterator[Message]:
    if abs(fit.size - 1) > MOST_GROWTH:
        yield f"In {fit.prefix}, the brain's lengths differ from the sessions' mean by {fit.size - 1:+.1%}."


@check(
    "shared-warp-failed",
    limit="The mean GM or WM of a person's sessions, once warped, overlaps the template's by a Dice score "
    f"(1 is a perfect match) under {LEAST_NORMALISED_DICE}.",
    reason="All sessions would share this poor warp, and be misplaced in template space. The limit is the "
    "same as for a single session.",
    remedy="Look at the segmentations. Until then, each session keeps the warp that it had.",
    effect=STOPS,
)
def shared_warp_failed(warped: Normalisation) -> Iterator[Message]:
    if not is_normalised(warped):
        yield f"The sessions' mean reaches a Dice of only {warped.dice:.2f} with {warped.template.name}."
