"""People's maps with their lesions: smoothed over all tissue, since a lesion changes its class."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, bounding_box
from bids_hmri.core.catalogue import TISSUES, kind_of
from bids_hmri.core.documents import writing
from bids_hmri.core.parallel import map_in_threads
from bids_hmri.derivatives.maps import StoredWarp
from bids_hmri.derivatives.members import GroupSpace, Member
from bids_hmri.derivatives.metrics import NONE
from bids_hmri.group.design.sample import Sample
from bids_hmri.group.lookalikes import Samples
from bids_hmri.numerics.anatomy.damage import COARSEST
from bids_hmri.numerics.anatomy.normalisation import without_blow_ups
from bids_hmri.numerics.spatial.filters import smooth, smooth_weighted

_LEAST_TISSUE = 0.55  # of the smoothed weight; with less, a voxel lies at the rim, and has outliers
_FAINT = 0.3  # modulated tissue and fluid; with less, a voxel lies at the brain's rim
_MARGIN = 10.0  # mm around the cohort's masks, from which the smoothing draws
# Healthy people's outliers are mostly their own folds, and would hide any lesion. So a z counts for less
# where the person has healthy grey matter or fluid around it: the shares of those, and what z is divided by.
_FOLDED, _HANDICAPS = (0, 0.5), (1, 1.6)
_POOLING = 8.0  # mm FWHM over which variances are pooled


def knows_damage(member: Member) -> bool:
    """Tell whether a person's small lesions are known. If not, they may pass for grey matter."""
    metrics = member.metrics
    scanned = (metrics.protocol or {}).get(metrics.reference)
    is_fine = scanned is not None and np.prod(np.array(scanned.voxel_size, float)) <= COARSEST**3
    return metrics.steps.lesions == "supplied" or (metrics.steps.lesions != NONE and bool(is_fine))


@dataclass(frozen=True)
class WholeMaps:
    """The unsmoothed maps in a space. It serves as the comparison's holdings."""

    space: GroupSpace

    def maps_of(self, member: Member) -> list[str]:
        return [suffix for suffix in self.space.smoothed_maps(member) if self.has(member, suffix)]

    def has(self, member: Member, suffix: str) -> bool:
        is_there = member.path(suffix).exists() if member.storage.minimal else self.space.has(member, suffix)
        return is_there and all(
            self.space.has(member, "probseg", label=t, desc="modulated") for t in TISSUES[:2]
        )

    def describe(self, suffix: str) -> str:
        return f"unsmoothed {suffix} in {self.space.entities['space']}"


@dataclass(frozen=True)
class BrainReader:
    space: GroupSpace
    region: Region  # the voxels that are compared
    usual_white: Array | None  # the cohort's (x, y, z) mask, if it must stand in for each person's own
    fwhm: float  # mm

    @cached_property
    def _box(self) -> tuple[slice, ...]:
        return bounding_box(self.region.mask, self.region.grid.steps_for(_MARGIN))

    @cached_property
    def _compact(self) -> Region:
        return Region(self.region.grid.crop(self._box), self.region.mask[self._box])

    def read(
        self, members: Sequence[Member], sample: Sample, scratch: Path
    ) -> tuple[dict[str, Array], Array]:
        """Return each map's values, which have NaN in gaps, and what z is divided by before it is ranked.

        All are (members, voxels), and lie on disk.
        """
        samples = {suffix: Samples(suffix, partial(self._file_of, suffix)) for suffix in sample.maps}
        paths = [scratch / name for name in (*sample.maps, "handicaps")]
        rows = map_in_threads(partial(self._values, sample.maps), members, 1)
        for member, own in zip(members, rows, strict=True):
            for suffix, values in zip(sample.maps, own[:-1], strict=True):
                samples[suffix].add(member, values)
            for path, values in zip(paths, own, strict=True):
                with writing(scratch), path.open("ab") as file:
                    file.write(values.astype(np.float32).tobytes())
        for each in samples.values():
            each.check_units()
            each.check_people(sample)
        shape = (len(members), len(self.region.indices))
        *maps, handicaps = (np.memmap(path, np.float32, "r", shape=shape) for path in paths)
        return dict(zip(sample.maps, maps, strict=True)), handicaps

    def _file_of(self, suffix: str, member: Member) -> Path:
        return member.path(suffix, **({} if member.storage.minimal else self.space.entities))

    def pool(self, variances: Array) -> Array:
        """Return the mean of the (voxels,) `variances` around each voxel."""
        known = self._compact.volume(np.isfinite(variances)).data
        return smooth_weighted(self._compact.volume(variances.astype(np.float32)), known, _POOLING).data[
            self._compact.mask
        ]

    def _values(self, maps: Sequence[str], member: Member) -> list[Array]:
        """Those of each map, and then the handicaps."""
        grid, found = self._compact.grid, []
        native = StoredWarp(member, self.space.entities["space"], Region.whole(grid))
        grey, white = self._shares(member)
        damage = np.zeros_like(white)
        if member.metrics.lesion_volume and member.path("probseg", label="L").exists():
            damage = native.image("probseg", label="L").reshape(grid.shape)
        weights = np.maximum(grey + white, damage)  # healthy fluid would only show the width of the sulci
        if (member.metrics.reliable_share or 1) < 1:
            weights *= native.image("mask", desc="reliable").reshape(grid.shape)
        for suffix in maps:
            if member.storage.minimal:
                image = native.map(suffix).reshape(grid.shape)
            else:
                image = self.space.read(member, suffix)[self._box]
            own = weights * (np.isfinite(image) & (image != 0))
            if not kind_of(suffix).centred_on_zero:
                own = without_blow_ups(own.ravel(), [image.ravel()]).reshape(own.shape)
            smoothed = smooth_weighted(Volume(image, grid.affine), own, self.fwhm, _LEAST_TISSUE)
            found.append(smoothed.data[self._compact.mask])
        if self.usual_white is not None:
            white = self.usual_white[self._box].astype(np.float32)
        unfolded = smooth(Volume(np.minimum(white + damage, 1), grid.affine), self.fwhm)
        return [*found, np.interp(1 - unfolded.data[self._compact.mask], _FOLDED, _HANDICAPS)]

    def _shares(self, member: Member) -> Array:
        """Of GM and of WM."""
        labels = [t for t in TISSUES if self.space.has(member, "probseg", label=t, desc="modulated")]
        volumes = np.nan_to_num(
            [self.space.read(member, "probseg", label=t, desc="modulated")[self._box] for t in labels]
        )
        return volumes[:2] / np.maximum(volumes.sum(0), _FAINT)
