"""The one route of all maps: the form in which they leave a step, writing them, and reading them back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.catalogue import MAIN_MAPS
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.names import sidecar_of
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.text import read_json
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.metrics import Provenance
from bids_hmri.derivatives.outputs import Outputs, Storage
from bids_hmri.derivatives.previews import Previews, Slicer
from bids_hmri.derivatives.transforms import read_warp
from bids_hmri.numerics.physics.maps import Map, map_snr
from bids_hmri.numerics.spatial.resampling import sample, sample_covered

ImageKey = tuple[str, str]  # suffix and `desc`


@dataclass(frozen=True)
class NativeMaps:
    """Maps by suffix that share their name, origin and valid voxels, as (voxels,) over the `region`."""

    entities: dict[str, str]
    provenance: Provenance
    region: Region
    valid: Array
    maps: Mapping[str, Map]
    desc: str = ""
    analysed: bool = True  # they are smoothed for the group level, and tabulated by region
    doubted: Array | None = None  # where the model does not hold

    @cached_property
    def reliable(self) -> Array:
        """The voxels that count in smoothed maps and tables."""
        return self.valid if self.doubted is None else self.valid & ~self.doubted

    def images(self, storage: Storage) -> dict[ImageKey, Array]:
        """Return the values and errors. MTR says little beside MTsat, so minimal outputs go without it."""
        images: dict[ImageKey, Array] = {}
        for suffix, m in self.maps.items():
            if not (storage.minimal and suffix == "MTRmap" and "MTsat" in self.maps):
                parts = {self.desc: m.value, "error": m.error, "stderr": m.stderr}
                images |= {(suffix, desc): values for desc, values in parts.items() if values is not None}
        return images

    def without_errors(self, desc: str = "") -> "NativeMaps":
        """Return the values alone, which go to the output spaces and no further."""
        maps = {suffix: Map(m.value) for suffix, m in self.maps.items()}
        return replace(self, maps=maps, desc=desc, analysed=False)

    def without(self, voxels: Array) -> "NativeMaps":
        """Return the maps with no value in some (voxels,)."""
        kept = ~voxels
        maps = {suffix: m.apply(lambda values: values * kept) for suffix, m in self.maps.items()}
        return replace(self, maps=maps, valid=self.valid & kept)


def write_maps(native: NativeMaps, outputs: Outputs) -> None:
    """Write maps with all that is known of their errors. The `outputs` give the grid and the storage."""
    outputs = replace(outputs, entities=native.entities).of_origin(native.provenance)
    for (suffix, desc), values in native.images(outputs.storage).items():
        outputs.image(suffix, values, desc=desc)
        m = native.maps[suffix]
        if desc == "error":
            outputs.image("statmap", partial(map_snr, suffix, m), stat="msnr", desc=suffix)
        if desc == "stderr" and m.dof is not None:
            outputs.image("statmap", m.dof, stat="dof", desc=suffix)


def preview_maps(native: NativeMaps, slicer: Slicer, previews: Previews) -> None:
    """Keep slices of the maps and of their errors for the report."""
    for (suffix, desc), values in native.images(Storage()).items():
        previews.add(f"{desc or 'map'}/{suffix}", slicer, values)


def read_placed(path: Path, poses: Mapping[str, ArrayLike]) -> Volume:
    """Read one of the user's images. `poses` are (4, 4) matrices from our world to a file's, by its name."""
    return read_volume(path).moved(np.asarray(poses.get(path.name, np.eye(4))))


def read_supplied_maps(
    paths: Mapping[str, Path],
    poses: Mapping[str, ArrayLike],
    entities: dict[str, str],
    provenance: Provenance,
    region: Region,
) -> Iterator[NativeMaps]:
    """Read the user's own maps, such as FA, whose `paths` are by suffix. 0 and NaN count as no value."""
    for suffix, path in paths.items():
        image = read_placed(path, poses)
        known = np.isfinite(image.data) & (image.data != 0)
        total, share = sample(image.like(np.array([np.where(known, image.data, 0), known])), region, 0.0)
        valid = share >= 0.5
        if not valid.any():
            raise BadDataError(
                f"{path} has no value in the head. It must be aligned with the PDw in world space."
            )
        units = read_json(sidecar_of(path)).get("Units") if sidecar_of(path).exists() else None
        origin = provenance.updated(sources=[path.name], units=units or "arbitrary")
        yield NativeMaps(
            entities, origin, region, valid, {suffix: Map(valid * total / np.maximum(share, 0.5))}
        )


def read_native_maps(member: Member) -> Iterator[NativeMaps]:
    """Read back all that a finished job carried to its output spaces, with the main maps first."""
    main = _read_main_maps(member, "", "error", "stderr")
    yield main
    if any(member.path(suffix, desc="mean").exists() for suffix in MAIN_MAPS):
        yield _read_main_maps(member, "mean").without_errors("mean")
    if not member.storage.minimal:
        yield from (_read_main_maps(run, "").without_errors() for run in member.runs)
    for suffix in member.optional_maps:
        values = read_volume(member.path(suffix)).data[main.region.mask]
        provenance = _read_provenance(member.path(suffix))
        yield replace(main, provenance=provenance, valid=values != 0, maps={suffix: Map(values)})
    supplied = {suffix: path for suffix, path in member.supplied_maps.items() if path.exists()}
    yield from read_supplied_maps(
        supplied, member.metrics.supplied_poses, member.entities, Provenance(), main.region
    )


@dataclass(frozen=True)
class StoredWarp:
    """Brings a job's native images to a `region` of a `space` to which the job was warped, as (voxels,)."""

    member: Member
    space: str
    region: Region

    @cached_property
    def _points(self) -> Array:
        return read_warp(self.member.transform_to(self.space, "xfm.h5")).to_head(self.region.points())

    @cached_property
    def _coverage(self) -> Array:
        return self.image("mask", desc="valid")

    def image(self, suffix: str, **entities: str) -> Array:
        """Return a mask or a share, which is 0 beyond its grid."""
        return sample(read_volume(self.member.path(suffix, **entities)), self._points, 0.0)

    def map(self, suffix: str, desc: str = "") -> Array:
        """Return a map, from its valid voxels alone."""
        image = read_volume(self.member.path(suffix, desc=desc))
        if suffix in MAIN_MAPS:
            return sample_covered(image, self._points, self._coverage)
        coverage = sample(image.like(image.data != 0).as_float(), self._points, 0.0)  # it has no mask
        return sample_covered(image, self._points, coverage)


def _read_main_maps(member: Member, desc: str, *errors: str) -> NativeMaps:
    valid, brain = read_volume(member.path("mask", desc="valid")), member.path("mask", desc="brain")
    region = Region(valid.grid, (valid.data > 0) | (brain.exists() and read_volume(brain).data > 0))

    def read(suffix: str, part: str) -> Any:
        path = member.path(suffix, desc=part)
        return read_volume(path).data[region.mask] if path.exists() else None

    suffixes = [suffix for suffix in MAIN_MAPS if member.path(suffix, desc=desc).exists()]
    maps = {suffix: Map(*(read(suffix, part) for part in (desc, *errors))) for suffix in suffixes}
    provenance = _read_provenance(member.path(suffixes[0], desc=desc))
    reliable = member.path("mask", desc="reliable")
    doubted = read_volume(reliable).data[region.mask] == 0 if reliable.exists() else None
    return NativeMaps(member.entities, provenance, region, valid.data[region.mask] > 0, maps, doubted=doubted)


def _read_provenance(image: Path) -> Provenance:
    facts = read_json(sidecar_of(image))
    kept = {key: fact for key, fact in facts.items() if key in ("Sources", "MagneticFieldStrength", "Steps")}
    return Provenance.parse(kept, sidecar_of(image))
