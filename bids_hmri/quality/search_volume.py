"""The search volume"""

from collections.abc import Iterator, Mapping

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.derivatives.members import GroupSpace
from bids_hmri.quality.check import STOPS, Checklist, Message, check
from bids_hmri.results.group import SearchVolume

LEAST_IN_BRAIN = 0.5

review_search_volume = Checklist[[SearchVolume]]()


def search_notes(search: SearchVolume, masks: Mapping[str, Array], space: GroupSpace) -> Iterator[str]:
    for tissue, mask in masks.items():
        volume = np.count_nonzero(search.mask & mask) * space.header.grid.voxel_volume / 1000
        yield (
            f"The search volume holds {volume:.3g} ml of {tissue}."
            if volume
            else f"The search volume holds no {tissue}, which is left out."
        )


@check(
    "graded-mask",
    limit="The image of `--mask` holds several values other than 0.",
    reason="Every voxel that is not 0 is tested. If the image is a map of probabilities or an atlas, that "
    "may be far more than you meant.",
    remedy="If that is not meant, threshold it, or keep only the labels that you want.",
    on=review_search_volume,
)
def graded_mask(search: SearchVolume) -> Iterator[Message]:
    if search.levels > 1:
        yield f"{search.path} holds {search.levels} different values. Every voxel that is not 0 is searched."


@check(
    "mask-in-other-space",
    limit="The file name of the `--mask` image states another space than that of the maps.",
    reason="Templates differ by millimetres, and the mask is placed by its header alone. It may therefore "
    "miss a part of the region that you mean.",
    remedy="Look at it on the cohort's mean map, or warp it to the maps' space.",
    on=review_search_volume,
)
def mask_in_other_space(search: SearchVolume) -> Iterator[Message]:
    if search.other_space:
        yield f"{search.path} is in {search.other_space}, which is not the space of the maps."


@check(
    "mask-misses-tissues",
    limit="The image of `--mask` holds no voxel of the tissues that are analysed.",
    reason="There is nothing to test.",
    remedy="Check that it lies in the maps' space, and check group.tissues.",
    effect=STOPS,
)
def search_misses_tissues(search: SearchVolume, masks: Mapping[str, Array]) -> Iterator[Message]:
    if not any(search.mask[mask].any() for mask in masks.values()):
        yield f"{search.path} holds no voxel of {' or '.join(masks)}."


@check(
    "mask-outside-brain",
    limit=f"Under {LEAST_IN_BRAIN:.0%} of the image of `--mask` lies in the cohort's GM and WM.",
    reason="The mask is probably misplaced, so the wrong voxels would be tested. That happens if it is in "
    "one person's own space, or has a wrong header.",
    remedy="Look at it on the cohort's mean map.",
)
def search_outside_brain(search: SearchVolume, masks: Mapping[str, Array]) -> Iterator[Message]:
    if (share := np.any(list(masks.values()), axis=0)[search.mask].mean()) < LEAST_IN_BRAIN:
        yield f"Only {share:.0%} of {search.path} lies in GM or WM."
