"""People's maps with their lesions: smoothed over all tissue, since a lesion changes its class."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, bounding_box
from bids_hmri.core.catalogue import TISSUES, kind_of
from bids_hmri.core.documents import writing
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.parallel import map_in_threads
from bids_hmri.derivatives.members import GroupSpace, Member
from bids_hmri.derivatives.transforms import read_warp
from bids_hmri.group.design.sample import Sample
from bids_hmri.group.lookalikes import Samples
from bids_hmri.numerics.anatomy.normalisation import without_blow_ups
from bids_hmri.numerics.spatial.filters import smooth_weighted
from bids_hmri.numerics.spatial.masks import close, erode, fill_holes
from bids_hmri.numerics.spatial.resampling import sample, sample_covered

_LEAST_TISSUE = 0.55  # of the smoothed weight; with less, a voxel lies at the rim, and has outliers
_FAINT = 0.3  # modulated tissue and fluid; with less, a voxel lies at the brain's rim
_MARGIN = 10.0  # mm around the cohort's masks, from which the smoothing draws
# Healthy people's outliers lie mostly in the folds and at the brain's rim, and would hide any lesion.
GREY_HANDICAP, _RIM_HANDICAP, _RIM = 1.35, 1.6, 6.0  # the last in mm
_POOLING = 8.0  # mm FWHM over which variances are pooled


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
    fwhm: float  # mm

    @cached_property
    def _box(self) -> tuple[slice, ...]:
        return bounding_box(self.region.mask, self.region.grid.steps_for(_MARGIN))

    @cached_property
    def _compact(self) -> Region:
        return Region(self.region.grid.crop(self._box), self.region.mask[self._box])

    def read(self, members: Sequence[Member], sample: Sample, scratch: Path) -> dict[str, Array]:
        """Return each map's (members, voxels) values, which lie on disk and have NaN in gaps."""
        shape = (len(members), len(self.region.indices))
        samples = {suffix: Samples(suffix, partial(self._file_of, suffix)) for suffix in sample.maps}
        rows = map_in_threads(partial(self._values, sample.maps), members, 1)
        for member, own in zip(members, rows, strict=True):
            for suffix, values in zip(sample.maps, own, strict=True):
                samples[suffix].add(member, values)
                with writing(scratch), (scratch / suffix).open("ab") as file:
                    file.write(values.tobytes())
        for each in samples.values():
            each.check_units()
            each.check_people(sample)
        return {suffix: np.memmap(scratch / suffix, np.float32, "r", shape=shape) for suffix in sample.maps}

    def _file_of(self, suffix: str, member: Member) -> Path:
        return member.path(suffix, **({} if member.storage.minimal else self.space.entities))

    def handicaps(self, masks: Mapping[str, Array]) -> Array:
        """Return what each voxel's z is divided by before it is ranked, given the `masks` by tissue."""
        spacing, white = self.region.grid.spacing, masks["WM"][self._box]
        inner = erode(fill_holes(close(masks["GM"][self._box] | white, _RIM, spacing)), _RIM, spacing)
        return np.where(inner, np.where(white, 1, GREY_HANDICAP), _RIM_HANDICAP)[self._compact.mask].astype(
            np.float32
        )

    def pool(self, variances: Array) -> Array:
        """Return the mean of the (voxels,) `variances` around each voxel."""
        known = self._compact.volume(np.isfinite(variances)).data
        return smooth_weighted(self._compact.volume(variances.astype(np.float32)), known, _POOLING).data[
            self._compact.mask
        ]

    def _values(self, maps: Sequence[str], member: Member) -> list[Array]:
        native = _Native(member, self.space, Region.whole(self._compact.grid))
        weights, found = self._weights(member, native), []
        for suffix in maps:
            image = (
                native.map(suffix) if member.storage.minimal else self.space.read(member, suffix)[self._box]
            )
            own = weights * (np.isfinite(image) & (image != 0))
            if not kind_of(suffix).centred_on_zero:
                own = without_blow_ups(own.ravel(), [image.ravel()]).reshape(own.shape)
            smoothed = smooth_weighted(
                Volume(image, self._compact.grid.affine), own, self.fwhm, _LEAST_TISSUE
            )
            found.append(smoothed.data[self._compact.mask])
        return found

    def _weights(self, member: Member, native: "_Native") -> Array:
        """The share of all but healthy fluid, which would only show the width of sulci and ventricles."""
        labels = [t for t in TISSUES if self.space.has(member, "probseg", label=t, desc="modulated")]
        shares = [
            np.nan_to_num(self.space.read(member, "probseg", label=t, desc="modulated")[self._box])
            for t in labels
        ]
        weights = (shares[0] + shares[1]) / np.maximum(np.sum(shares, axis=0), _FAINT)
        if member.metrics.lesion_volume and member.path("probseg", label="L").exists():
            weights = np.maximum(weights, native.image("probseg", label="L"))
        if (member.metrics.reliable_share or 1) < 1:
            weights *= native.image("mask", desc="reliable")
        return weights


@dataclass(frozen=True)
class _Native:
    """A member's native images, warped to a `region` that fills its grid."""

    member: Member
    space: GroupSpace
    region: Region

    @cached_property
    def _points(self) -> Array:
        warp = read_warp(self.member.transform_to(self.space.entities["space"], "xfm.h5"))
        return warp.to_head(self.region.points())

    def image(self, suffix: str, **entities: str) -> Array:
        return sample(read_volume(self.member.path(suffix, **entities)), self._points, 0.0).reshape(
            self.region.grid.shape
        )

    def map(self, suffix: str) -> Array:
        image = read_volume(self.member.path(suffix))
        coverage = sample(image.like(image.data != 0), self._points, 0.0)
        return sample_covered(image, self._points, coverage).reshape(self.region.grid.shape)
