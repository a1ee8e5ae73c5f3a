"""The user's mask of the voxels to test."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import BadDataError, MissingInputError
from bids_hmri.core.findings import STOPS, Checklist, Journal, Messages, check
from bids_hmri.core.names import parse_name
from bids_hmri.core.nifti import read_header, read_volume
from bids_hmri.derivatives.members import GroupSpace
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.settings.group import GroupSettings

LEAST_IN_BRAIN = 0.5


@dataclass(frozen=True)
class SearchVolume:
    """The user's mask."""

    path: Path
    mask: Array  # (x, y, z)
    levels: int  # the distinct values in the file, other than 0
    other_space: str | None  # that its name states


def read_search_volume(path: Path, space: GroupSpace) -> SearchVolume:
    """Read the mask onto the grid of the `space`, where a voxel belongs to it if half of it does."""
    name = space.entities["space"]
    grid = space.header.grid
    if not path.is_file():
        raise MissingInputError(f"{path} is no file. Give --mask a NIfTI image in {name}.")
    header = read_header(path)
    if header.volumes > 1:
        raise BadDataError(f"{path} holds {header.volumes} volumes. Give --mask a single 3D image.")
    if not header.is_oriented:
        raise BadDataError(f"{path} has no position in its header. Save it with that of an image in {name}.")
    image = read_volume(path)
    values = np.nan_to_num(image.data, posinf=1, neginf=1)
    mask = resample(image.like((values != 0).astype(np.float32)), grid, 0.0).data >= 0.5
    if not mask.any():
        raise BadDataError(
            f"{path} marks no voxel of the maps' grid: it is empty, lies elsewhere, or is smaller than a "
            f"voxel. Give --mask an image in {name} that is not 0 where you want to search."
        )
    entities = parse_name(path.name).entities
    stated = entities.get("space") or entities.get("tpl")
    return SearchVolume(path, mask, len(np.unique(values[values != 0])), None if stated == name else stated)


def confirm_search(
    search: SearchVolume,
    masks: Mapping[str, Array],
    space: GroupSpace,
    settings: GroupSettings,
    journal: Journal,
) -> Array:
    """Check the search volume against the (x, y, z) `masks` by tissue, and return its own."""
    chosen: dict[str, Array] = {tissue: masks[tissue] for tissue in settings.tissues}
    journal.warn(search_misses_tissues(search, chosen) + search_outside_brain(search, masks))
    for tissue, mask in chosen.items():
        volume = np.count_nonzero(search.mask & mask) * space.header.grid.voxel_volume / 1000
        held = f"{volume:.3g} ml of {tissue}" if volume else f"no {tissue}, which is left out"
        journal.note(f"The search volume holds {held}.")
    return search.mask


review_search = Checklist[[SearchVolume]]()


@review_search.add(
    "graded-mask",
    limit="The image of `--mask` holds several values other than 0.",
    reason="Every voxel that is not 0 is tested. If the image is a map of probabilities or an atlas, that "
    "may be far more than you meant.",
    remedy="If that is not meant, threshold it, or keep only the labels that you want.",
)
def graded_mask(search: SearchVolume) -> Messages:
    if search.levels > 1:
        yield f"{search.path} holds {search.levels} different values. Every voxel that is not 0 is searched."


@review_search.add(
    "mask-in-other-space",
    limit="The file name of the `--mask` image states another space than that of the maps.",
    reason="Templates differ by millimetres, and the mask is placed by its header alone. It may therefore "
    "miss a part of the region that you mean.",
    remedy="Look at it on the cohort's mean map, or warp it to the maps' space.",
)
def mask_in_other_space(search: SearchVolume) -> Messages:
    if search.other_space:
        yield f"{search.path} is in {search.other_space}, which is not the space of the maps."


@check(
    "mask-misses-tissues",
    limit="The image of `--mask` holds no voxel of the tissues that are analysed.",
    reason="There is nothing to test.",
    remedy="Check that it lies in the maps' space, and check group.tissues.",
    effect=STOPS,
)
def search_misses_tissues(search: SearchVolume, masks: Mapping[str, Array]) -> Messages:
    if not any(search.mask[mask].any() for mask in masks.values()):
        yield f"{search.path} holds no voxel of {' or '.join(masks)}."


@check(
    "mask-outside-brain",
    limit=f"Under {LEAST_IN_BRAIN:.0%} of the image of `--mask` lies in the cohort's GM and WM.",
    reason="The mask is probably misplaced, so the wrong voxels would be tested. That happens if it is in "
    "one person's own space, or has a wrong header.",
    remedy="Look at it on the cohort's mean map.",
)
def search_outside_brain(search: SearchVolume, masks: Mapping[str, Array]) -> Messages:
    share = np.any(list(masks.values()), axis=0)[search.mask].mean()
    if share < LEAST_IN_BRAIN:
        yield f"Only {share:.0%} of {search.path} lies in GM or WM."
