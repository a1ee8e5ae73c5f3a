"""Where a head's face lies, once its brain has been found."""

from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, transform_points
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.masks import dilate
from bids_hmri.numerics.spatial.resampling import resample, sample

# The face is what lies in front of this line, which gives y for each z in the template's mm. It starts
# under the chin, stays 3 cm before the spine, passes behind the cheekbones and eyes, and ends over the brows.
_HEIGHTS = (-200.0, -110.0, -35.0, -15.0, -5.0)
_DEPTHS = (20.0, 10.0, 20.0, 45.0, 60.0)
_SPARED = 7.0  # mm around the brain, which hold the bone next to it
_COARSE = 2.0  # mm
_CHUNK = 500_000


@dataclass(frozen=True)
class Face:
    to_template: Array  # (4, 4), from the head's mm
    spared: Volume  # above 0 around the brain

    @classmethod
    def beside(cls, brain: Volume, template: Template, to_head: Array) -> "Face":
        """Find the face from an (x, y, z) mask of the `brain`, and the (4, 4) affine from a `template`.

        The template's own brain is spared too, in case the mask has lost a part, as over the sinuses.
        """
        own = shrink(brain.as_float(), _COARSE)
        expected = template.working.like(template.working.data.sum(0)).moved(np.linalg.inv(to_head))
        core = (own.data > 0.05) | (resample(expected, own.grid, 0.0).data > 0.5)
        spared = dilate(core, _SPARED - _COARSE / 2, own.grid.spacing)
        return cls(np.linalg.inv(to_head), own.like(spared.astype(np.float32)).padded(np.ones(3, int)))

    def holds(self, points: Array) -> Array:
        """Tell which of some (n, 3) `points`, in the head's mm, lie in the face."""
        _, y, z = transform_points(self.to_template, points).T
        inside = y > np.interp(z, _HEIGHTS, _DEPTHS, left=np.inf, right=np.inf)
        if inside.any():
            inside[inside] = sample(self.spared, points[inside], 0.0) == 0
        return inside

    def within(self, region: Region) -> Array:
        """Return the (voxels,) mask of the face over a `region`."""
        parts = slices(len(region.voxels), _CHUNK)
        return np.concatenate(in_parallel(lambda part: self.holds(region.points(part)), parts))
