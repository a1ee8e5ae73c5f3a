"""One person's z maps, findings and regional table, with the slices that their page shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Region, transform_points
from bids_hmri.core.catalogue import MAPS
from bids_hmri.core.nifti import encode_image, read_volume
from bids_hmri.core.tables import Records, format_table
from bids_hmri.derivatives.deviations import deviation_path
from bids_hmri.derivatives.members import GroupSpace, Member
from bids_hmri.derivatives.models import SIGNIFICANCE
from bids_hmri.derivatives.outputs import Storage
from bids_hmri.derivatives.previews import Previews, Slicer
from bids_hmri.derivatives.store import Staging
from bids_hmri.derivatives.transforms import read_warp
from bids_hmri.group.findings import PeakNamer
from bids_hmri.numerics.spatial.resampling import sample

_SHOWN = 6  # findings that get a picture
_COLUMNS = ("cluster", "volume_mm3", "map", "maps", "peak_z", "peak_p_fwe", "x", "y", "z", "region")


@dataclass(frozen=True)
class Scored:
    """One person in one map. Each array is (voxels,) or (regions,)."""

    values: Array
    expected: Array
    z: Array
    p: Array  # family-wise, over all maps and regions
    strength: Array  # the score, on a scale that all maps share


def write_regions(
    member: Member, atlas: str, names: Mapping[int, str], maps: Mapping[str, Scored], staging: Staging
) -> None:
    """Write a row for each map in each region."""
    rows = [
        {"index": index, "name": name, "map": suffix}
        | {"value": own.values[n].item(), "expected": own.expected[n].item(), "z": own.z[n].item()}
        | {"p_fwe": own.p[n].item() if np.isfinite(own.z[n]) else None}
        for suffix, own in maps.items()
        for n, (index, name) in enumerate(names.items())
    ]
    staging.add(deviation_path(member.prefix, "stats.tsv", seg=atlas), format_table(rows))


@dataclass(frozen=True)
class VoxelWriter:
    space: GroupSpace
    region: Region
    white: Array  # the cohort's (x, y, z) mask
    namer: PeakNamer
    staging: Staging

    def write(self, member: Member, maps: Mapping[str, Scored]) -> None:
        """Write a person's images, the table of their findings, and their slices."""
        for suffix, own in maps.items():
            for stat, values, meaning in (
                ("z", own.z, "The person's value less the controls' prediction, as a normal deviate"),
                (
                    "logpFWE",
                    -np.log10(own.p),
                    "-log10 of the family-wise p, over all voxels, regions and maps",
                ),
            ):
                path = deviation_path(
                    member.prefix, "statmap.nii.gz", **self.space.entities, stat=stat, desc=suffix
                )
                self.staging.add_sidecar(path, {"Description": meaning, "Units": "arbitrary"})
                filled = np.nan_to_num(values).astype(np.float32) + np.float32(0)  # turns -0 into 0
                self.staging.add(path, partial(encode_image, filled, self.space.header, self.region))
        found = self._findings(maps)
        self.staging.add(
            deviation_path(member.prefix, "clusters.tsv", **self.space.entities),
            format_table(found, _COLUMNS),
        )
        previews = Previews()
        if member.transform_to(self.space.entities["space"], "xfm.h5").exists():  # other tools leave none
            previews = self._slices(member, maps, found[:_SHOWN])
        self.staging.add(
            deviation_path(member.prefix, "previews.npz"), previews.encode(Storage(rounded=True))
        )

    def _findings(self, maps: Mapping[str, Scored]) -> Records:
        """The patches in which any map is significant, the strongest first; or else the strongest voxel."""
        strengths, passed = (
            np.array(v) for v in zip(*((m.strength, m.p < SIGNIFICANCE) for m in maps.values()), strict=True)
        )
        best, region = strengths.max(0), self.region
        chosen = passed.any(0) | (np.arange(len(best)) == best.argmax())
        labels = ndimage.label(region.volume(chosen).data, np.ones((3, 3, 3)))[0][region.mask]
        members = np.flatnonzero(chosen)[np.argsort(-best[chosen], kind="stable")]
        peaks = members[np.sort(np.unique(labels[members], return_index=True)[1])]
        sizes, in_maps = (
            np.bincount(labels),
            [np.bincount(labels[own], minlength=len(peaks) + 1) for own in passed],
        )
        rows: Records = []
        for number, peak in enumerate(peaks, 1):
            suffix = list(maps)[strengths[:, peak].argmax()]
            others = ",".join(
                name for name, counts in zip(maps, in_maps, strict=True) if counts[labels[peak]]
            )
            place = transform_points(region.grid.affine, region.voxels[peak].astype(float)).tolist()
            volume = sizes[labels[peak]] * region.grid.voxel_volume
            cells = (
                number,
                volume,
                suffix,
                others,
                maps[suffix].z[peak].item(),
                maps[suffix].p[peak].item(),
                *place,
                None,
            )
            tissue = "WM" if self.white[tuple(region.voxels[peak])] else "GM"
            rows += self.namer.named([dict(zip(_COLUMNS, cells, strict=True))], tissue)
        return rows

    def _slices(self, member: Member, maps: Mapping[str, Scored], findings: Sequence[dict]) -> Previews:
        """The person's own map through each finding's peak, with what is significant in it."""
        warp, previews = read_warp(member.transform_to(self.space.entities["space"], "xfm.h5")), Previews()
        brain = read_volume(member.path("mask", desc="brain"))
        inside = Region(brain.grid, brain.data > 0)
        for suffix in dict.fromkeys(row["map"] for row in findings):
            own, shown = maps[suffix], suffix if suffix in MAPS else next(iter(member.metrics.maps))
            image = read_volume(member.path(shown))
            significant = self.region.volume(own.p < SIGNIFICANCE)
            for row in (row for row in findings if row["map"] == suffix):
                slicer = Slicer(
                    inside, warp.to_head(np.array([[row[axis] for axis in "xyz"]], np.float32))[0]
                )
                places = np.unique(np.concatenate([plane[plane >= 0] for plane in slicer.places]))
                marked = np.zeros(len(inside.indices), np.float32)
                marked[places] = sample(significant, warp.to_template(inside.points(places)), 0.0)
                previews.add(f"{row['cluster']}/{shown}", slicer, image.data[inside.mask], None)
                previews.add(f"outline/{row['cluster']}", slicer, marked, None)
        return previews
