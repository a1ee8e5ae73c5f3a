"""The user's mask of the voxels to test."""

from pathlib import Path

import numpy as np

from bids_hmri.core.errors import BadDataError, MissingInputError
from bids_hmri.core.names import parse_name
from bids_hmri.core.nifti import read_header, read_volume
from bids_hmri.derivatives.members import GroupSpace
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.results.group import SearchVolume


def read_search_volume(path: Path, space: GroupSpace) -> SearchVolume:
    """On the grid of the `space`, where a voxel belongs to it if half of it does."""
    name, grid = space.entities["space"], space.header.grid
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
