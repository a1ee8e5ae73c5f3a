"""The mapping between a template and a head."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.spatial import diffeomorphic
from bids_hmri.spatial.grid import Volume, transform_points
from bids_hmri.spatial.resampling import sample


@dataclass(frozen=True, eq=False)
class Warp:
    """A template point x lies at affine(x + field(x)) in the head. `field` is in voxels of its grid."""

    affine: Array
    field: Volume

    @cached_property
    def inverse_field(self) -> Volume:
        """(3, x, y, z), in voxels."""
        return self.field.like(diffeomorphic.invert(self.field.data))

    def to_head(self, points: Array) -> Array:
        """From (n, 3) points of the template to those of the head, in mm."""
        return transform_points(self.affine, _displace(self.field, points))

    def to_template(self, points: Array) -> Array:
        """From (n, 3) points of the head to those of the template, in mm."""
        return _displace(self.inverse_field, transform_points(np.linalg.inv(self.affine), points))

    def jacobian(self) -> Volume:
        """Volume in the head per volume in the template: the mean over the cells around each node."""
        (a, b, c), (d, e, f), (g, h, i) = (np.gradient(component) for component in self.field.data)
        a, e, i = a + 1, e + 1, i + 1
        local = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
        return self.field.like(local * np.float32(np.linalg.det(self.affine)))


def _displace(field: Volume, points: Array) -> Array:
    return points + sample(field, points).T @ field.affine[:3, :3].T.astype(np.float32)
