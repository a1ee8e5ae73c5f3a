"""How much each voxel counts in an average of grey or of white matter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_hmri.core.arrays import Array, Volume, bounding_box
from bids_hmri.core.parallel import side_by_side
from bids_hmri.numerics.anatomy.normalisation import pure_grey, pure_interior, shared_grey
from bids_hmri.numerics.anatomy.unmixing import healthy_part, without_lesions
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.settings.schema import PUBLISHED_WEIGHTS


@dataclass(frozen=True, eq=False)
class TissueWeights:
    tissues: Volume
    lesions: Array | None = None  # the part of WM that is lesion, and so belongs to neither average
    kind: str = PUBLISHED_WEIGHTS  # for smoothing
    shared: Volume | None = None  # the pure weights of the person's mean anatomy, placed in this session

    @property
    def has_lesions(self) -> bool:
        return self.lesions is not None and bool(self.lesions.any())

    @property
    def shares(self) -> Volume:
        """Of GM and of healthy WM."""
        if self.lesions is None or not self.has_lesions:
            return self.tissues.like(self.tissues.data[:2])
        return without_lesions(self.tissues, self.lesions)

    @property
    def healthy_white(self) -> Volume:
        """The second of those alone."""
        white = self.tissues.like(self.tissues.data[1])
        return white if self.lesions is None or not self.has_lesions else healthy_part(white, self.lesions)

    @cached_property
    def pure(self) -> Volume:
        """Of GM and of healthy WM."""
        white = self.healthy_white
        box = bounding_box((self.tissues.data[0] > 0) | (white.data > 0), 3)
        tissues, white = white.like(self.tissues.data[:2]).crop(box), white.crop(box)
        steps = (lambda: pure_grey(tissues), lambda: pure_interior(white))
        if self.shared is not None:
            common = resample(self.shared, white.grid, 0.0).data
            steps = (
                lambda: shared_grey(tissues, common[0]),
                lambda: np.sqrt(pure_interior(white) * common[1]),
            )
        parts, weights = side_by_side(*steps), np.zeros((2, *self.tissues.grid.shape), np.float32)
        for whole, part in zip(weights, parts, strict=True):
            whole[box] = part
        return self.tissues.like(weights)
