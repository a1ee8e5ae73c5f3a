"""What must not hang on a last digit."""

import numpy as np

from bids_hmri.core.arrays import Grid, Region
from bids_hmri.numerics.anatomy.brightness import _joined
from bids_hmri.numerics.anatomy.segmentation import _sample_of


def test_one_voxel_less_leaves_the_segmentations_sample_as_it_is():
    grid, mask = Grid((60, 60, 60), np.eye(4)), np.ones((60, 60, 60), bool)
    whole, smaller = Region(grid, mask), Region(grid, mask.copy())
    smaller.mask[0, 0, 1] = False
    samples = [region.indices[_sample_of(region)] for region in (whole, smaller)]
    np.testing.assert_array_equal(*samples)
    assert len(samples[0]) == 60**3 / 3


def test_mtsat_is_straightened_by_any_bend_so_that_grey_matter_keeps_its_level_between_scans(rng):
    r1 = rng.uniform(0, 1.2, 5000).astype(np.float32)
    joined = _joined(np.array([r1 / (1 - 0.15 * r1), r1]), r1 > 1, np.ones(len(r1), bool))
    np.testing.assert_allclose(joined, r1, atol=0.001)
