"""Slices and curves that a job stores for its report, which then needs no volume."""

import io
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box, transform_points
from bids_hmri.core.names import output_path
from bids_hmri.core.nifti import rounded
from bids_hmri.derivatives.outputs import Storage
from bids_hmri.numerics.spatial.masks import largest_component
from bids_hmri.numerics.spatial.resampling import sample

_ALIGNED = np.eye(4)
PLANES = ("sagittal", "coronal", "axial")
_OFF_CENTRE = np.array([-8, 0, 20])  # mm from the middle of a head with its neck, to the deep nuclei


def previews_path(entities: dict[str, str]) -> Path:
    """Return the path of a job's previews within the output folder."""
    return output_path(entities, "figures", "previews.npz")


class Slicer:
    """Three planes of a region's grid, through its middle and a little off the midline."""

    def __init__(self, region: Region, centre: Array | None = None) -> None:
        grid, self.spacing = region.grid, region.grid.spacing
        if centre is None:
            middle = region.voxels[:: 1 + len(region.voxels) // 50_000].mean(0) + _OFF_CENTRE / self.spacing
            extent = np.array(grid.shape) * self.spacing
            middle = np.where(extent > 100, middle, np.array(grid.shape) // 2)
        else:
            middle = transform_points(np.linalg.inv(grid.affine), centre)
        middle = np.clip(middle.astype(int), 0, np.array(grid.shape) - 1)
        self.points, self.places = [], []
        for axis, index in enumerate(middle):
            box = tuple(
                slice(index, index + 1) if a == axis else slice(0, n) for a, n in enumerate(grid.shape)
            )
            self.points.append(grid.crop(box).points())
            flat = np.squeeze(np.ravel_multi_index(tuple(np.mgrid[box]), grid.shape), axis)
            places = np.searchsorted(region.indices, flat.astype(np.int32))
            self.places.append(np.where(region.mask[box].squeeze(axis), places, -1))

    @classmethod
    def of_grid(cls, grid: Grid) -> "Slicer":
        """Make the planes through a whole grid."""
        return cls(Region.whole(grid))

    @classmethod
    def through_largest(cls, mask: Array, region: Region) -> "Slicer":
        """Make the planes through the largest connected part of an (x, y, z) `mask`."""
        box = bounding_box(mask)
        middle = np.argwhere(largest_component(mask[box])).mean(0) + [side.start for side in box]
        return cls(region, transform_points(region.grid.affine, middle + 0.5))

    def cut(self, source: Array | Volume) -> list[Array]:
        """Return the three planes of a (voxels,) `source` over the region, or of a volume in its world."""
        if isinstance(source, Volume):
            return [
                sample(source, points, 0.0).reshape(places.shape)
                for points, places in zip(self.points, self.places, strict=True)
            ]
        return [np.where(places >= 0, source[places], 0).astype(np.float32) for places in self.places]


class Previews:
    def __init__(self, arrays: dict[str, Array] | None = None) -> None:
        self.arrays = arrays or {}
        self._places: dict[
            str, tuple[list[Array], Array]
        ] = {}  # the pixels' points, and their way to the head
        self._is_hidden: Callable[[Array], Array] | None = None

    @classmethod
    def read(cls, path: Path) -> "Previews":
        """Read the previews that a job stored."""
        with np.load(path) as archive:
            return cls(dict(archive))

    def add(
        self, name: str, slicer: Slicer, source: Array | Volume, to_head: Array | None = _ALIGNED
    ) -> None:
        """Keep three planes of a `source`, which is a volume or (voxels,) over the slicer's region.

        The (4, 4) `to_head` takes the planes' points to the aligned head's. None is for other spaces.
        """
        for plane, cut in zip(PLANES, slicer.cut(source), strict=True):
            self.arrays[f"{name}/{plane}"] = cut
        self.arrays[f"{name}/spacing"] = slicer.spacing
        if to_head is not None:
            self._places[name] = slicer.points, to_head
            self._blank()

    def hide(self, is_hidden: Callable[[Array], Array]) -> None:
        """Blank, in all planes so far and to come, those (n, 3) points of the head that are hidden."""
        self._is_hidden = is_hidden
        self._blank()

    def _blank(self) -> None:
        while self._is_hidden and self._places:
            name, (planes, to_head) = self._places.popitem()
            for cut, points in zip(self.planes(name), planes, strict=True):
                cut[self._is_hidden(transform_points(to_head, points)).reshape(cut.shape)] = 0

    def without(self, *kinds: str) -> "Previews":
        """Return the previews without these `kinds`, which are the first parts of their names."""
        return Previews({key: array for key, array in self.arrays.items() if key.split("/")[0] not in kinds})

    def names(self, kind: str) -> list[str]:
        """List what follows `kind`/ in the entries' names, in the order in which they were added."""
        return list(dict.fromkeys(key.split("/")[1] for key in self.arrays if key.startswith(f"{kind}/")))

    def planes(self, name: str) -> list[Array]:
        """Return the sagittal, coronal and axial plane of an entry."""
        return [self.arrays[f"{name}/{plane}"] for plane in PLANES]

    def encode(self, storage: Storage) -> bytes:
        """Return them as numpy's .npz file, whose own compression takes several times as long."""
        buffer, bits = io.BytesIO(), storage.bits({})
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, array in self.arrays.items():
                with archive.open(f"{name}.npy", "w") as file:
                    np.save(file, rounded(array, bits) if bits and name.endswith(PLANES) else array, False)
        return buffer.getvalue()
