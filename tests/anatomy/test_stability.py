"""What must not hang on a last digit."""

import numpy as np

from bids_hmri.core.arrays import Grid, Region, Volume
from bids_hmri.derivatives.templates import _compact
from bids_hmri.numerics.anatomy.segmentation import _sample_of


def test_one_voxel_less_leaves_the_segmentations_sample_as_it_is():
    grid, mask = Grid((60, 60, 60), np.eye(4)), np.ones((60, 60, 60), bool)
    whole, smaller = Region(grid, mask), Region(grid, mask.copy())
    smaller.mask[0, 0, 1] = False
    samples = [region.indices[_sample_of(region)] for region in (whole, smaller)]
    np.testing.assert_array_equal(*samples)
    assert len(samples[0]) == 60**3 / 3


def test_a_template_becomes_bytes_only_if_they_hold_it():
    image = Volume(np.arange(8, dtype=np.float32).reshape(2, 2, 2), np.eye(4))
    assert _compact(image).data.dtype == np.uint8
    np.testing.assert_array_equal(_compact(image.like(image.data / 8)).data, image.data / 8)
