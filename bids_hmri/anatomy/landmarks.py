"""What the atlas knows about each place in the default template's brain."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from bids_hmri.anatomy.atlas import DEEP, NUCLEI, VENTRICLE, StructureAtlas
from bids_hmri.anatomy.template import Template
from bids_hmri.arrays import Array
from bids_hmri.spatial import masks
from bids_hmri.spatial.filters import shrink
from bids_hmri.spatial.grid import Volume, transform_points
from bids_hmri.spatial.resampling import resample, sample, sample_nearest
from bids_hmri.spatial.warp import Warp

_NUCLEI_REACH = 55.0  # mm from the brain's centre


@dataclass(frozen=True, eq=False)
class Landmarks:
    template: Template
    atlas: StructureAtlas

    def prepare(self) -> tuple[Volume, ...]:
        """Work out now what every head will need."""
        return self.with_grey_nuclei.working, self.depth

    def _deep(self, structures: int | slice) -> Volume:
        """The probability of any of these, on the working grid."""
        grid, deep = self.template.working.grid, self.atlas.deep
        chance = deep.like(deep.data[structures].reshape(-1, *deep.grid.shape).sum(0))
        return resample(shrink(chance, float(grid.spacing.min())), grid, 0.0)

    @cached_property
    def nuclei(self) -> Volume:
        """The probability of each of NUCLEI."""
        return self.atlas.deep.like(self.atlas.deep.data[: len(NUCLEI)])

    @cached_property
    def with_grey_nuclei(self) -> Template:
        """What a head is warped to. A T1-weighted template takes most of the pallidum for white matter."""
        return self.painted(self.template, None)

    def painted(self, template: Template, to_default: Warp | None) -> Template:
        """Any `template` with GM in its nuclei. `to_default` takes its points to the default template's."""
        grid, chance = template.grid(), self.nuclei.like(self.nuclei.data.sum(0))
        reach = np.abs(np.linalg.inv(grid.affine)[:3, :3]).sum(1) * _NUCLEI_REACH
        centre = transform_points(np.linalg.inv(grid.affine), template.centre)
        low, high = np.maximum(centre - reach, 0), np.minimum(centre + reach, grid.shape)
        box = tuple(slice(int(a), int(b)) for a, b in zip(low, high, strict=True))
        points = grid.crop(box).points()
        inside = sample(chance, to_default.to_head(points) if to_default else points, 0.0)
        share = np.clip(2 * inside - 0.5, 0, 1).reshape(grid.crop(box).shape)
        return Template(template.name, partial(_with_white_as_grey, template, box, share))

    @cached_property
    def ventricles(self) -> Volume:
        return self._deep(DEEP.index(VENTRICLE))

    @cached_property
    def depth(self) -> Volume:
        """In mm, below all grey matter but the NUCLEI and below the brain's surface."""
        working = self.template.working
        labels = sample_nearest(self.atlas.territories, working.grid.points()).reshape(working.grid.shape)
        # In the template, the ventricles' walls count as grey matter.
        walls = masks.dilate(self.ventricles.data > 0.2, 2.0, working.grid.spacing)
        grey = (working.data[0] > 0.5) & (labels > 0) & ~self.atlas.is_one_of(labels, *NUCLEI) & ~walls
        grey |= self._deep(slice(len(NUCLEI), DEEP.index(VENTRICLE))).data > 0.3
        inside = (working.data[1] > 0.2) | walls | (self._deep(slice(None)).data > 0.05)
        return working.like(ndimage.distance_transform_edt(inside & ~grey, working.grid.spacing))


def _with_white_as_grey(template: Template, box: tuple[slice, ...], share: Array) -> Volume:
    tissues = template.own_tissues()
    claimed = tissues.data[1][box] * share
    tissues.data[0][box] += claimed
    tissues.data[1][box] -= claimed
    return tissues
