"""One anatomy, and one warp, for all sessions of a person."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.nifti import read_volume
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.templates import with_grey_nuclei
from bids_hmri.numerics.anatomy.midpoint import Likeness, Midpoint, find_midpoint, mean_at_midpoint
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.masks import dice
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.participant.finished import StoredHead
from bids_hmri.results.job import Normalisation, SessionFit

_SHARPEST = ("MTsat", "R1map", "MTRmap", "R2starmap")
_COMPARED_AT = 2.0  # mm


@dataclass(frozen=True)
class Person:
    members: Sequence[Member]
    midpoint: Midpoint
    head: StoredHead  # the mean of theirs, at the midpoint
    affine: Array  # from the default template to there
    fits: Sequence[SessionFit]

    def warp_to(self, template: Template, shift: Array | None = None) -> Normalisation:
        """Of the mean head. A template that lies elsewhere than the default one comes with that `shift`."""
        nuclei = 2 * sum(member.metrics.has_grey_nuclei for member in self.members) > len(self.members)
        target, start = with_grey_nuclei(template) if nuclei else template, self.affine
        return self.head.warp_to(target, start if shift is None else start @ shift, shift is not None)


def join_sessions(members: Sequence[Member]) -> Person:
    """Only one session's images are held at a time."""
    suffix = next((s for s in _SHARPEST if all(member.path(s).exists() for member in members)), None)
    likenesses, whites = zip(*(_likeness(member, suffix) for member in members), strict=True)
    midpoint = find_midpoint(likenesses)
    mean = mean_at_midpoint(map(_channels, members), midpoint)
    *_, lesions, marked, count = mean.data
    head = StoredHead(mean.like(mean.data[:3]), count > 0.5, lesions, marked > 0.5 / len(members))
    grid = midpoint.grid.every(midpoint.grid.steps_for(_COMPARED_AT))
    masks = [
        resample(white.moved(p), grid, 0.0).data > 0.5
        for white, p in zip(whites, midpoint.poses, strict=True)
    ]
    fits = [
        SessionFit(member.prefix, _overlap(masks, n), float(midpoint.sizes[n]))
        for n, member in enumerate(members)
    ]
    start = np.mean(
        [np.linalg.inv(p) @ each.pose for p, each in zip(midpoint.poses, likenesses, strict=True)], 0
    )
    return Person(members, midpoint, head, head.find_affine(start), fits)


def _likeness(member: Member, suffix: str | None) -> tuple[Likeness, Volume]:
    """And a coarse copy of its white matter, with where it has data."""
    head = StoredHead.read(member)
    brain = (head.tissues.data.sum(0) > 0.5) & ~head.marked
    values = (
        read_volume(member.path(suffix)).data if suffix else head.tissues.data[1] + head.tissues.data[0] / 2
    )
    values = np.where(head.known, values.clip(0, 1.5 * np.percentile(values[brain], 90)), np.nan)
    white = shrink(head.tissues.like(np.array([head.tissues.data[1], head.known], np.float32)), _COMPARED_AT)
    return Likeness.of(head.tissues.like(values), brain, head.find_affine()), white


def _channels(member: Member) -> Volume:
    head = StoredHead.read(member)
    return head.tissues.like(
        np.array([*head.tissues.data, head.lesions, head.marked, head.known], np.float32)
    )


def _overlap(masks: Sequence[Array], number: int) -> float:
    """The median Dice of one session's white matter with that of each other session."""
    (white, known), others = masks[number], [*masks[:number], *masks[number + 1 :]]
    return float(np.median([dice(white & seen, other & known) for other, seen in others] or [1.0]))
