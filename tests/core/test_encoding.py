"""Rounding, and the bytes of the files."""

import gzip
import itertools

import nibabel as nib
import numpy as np
import pytest

from bids_hmri.core.arrays import Grid, Region
from bids_hmri.core.nifti import Header, encode_image, rounded


def test_ten_bits_are_those_of_half_precision(rng):
    ties = 1 + (2 * np.arange(1024) + 1) / 2048
    values = np.float32([*rng.lognormal(0, 1.5, 10_000), *ties, *-ties])
    np.testing.assert_array_equal(rounded(values, 10), values.astype(np.float16))


@pytest.mark.parametrize(("bits", "limit"), [(11, 2.5e-4), (7, 4e-3)])
def test_rounding_is_small_and_unbiased_at_any_scale(rng, bits, limit):
    values = np.float32(rng.choice([-1, 1], 400_000) * 10 ** rng.uniform(-30, 30, 400_000))
    errors = rounded(values, bits).astype(float) / values - 1
    assert 0.9 * limit < np.abs(errors).max() < limit
    assert abs(errors.mean()) < limit / 200


def test_special_values_keep_their_meaning():
    words = np.uint32([0x7FFFFFFF, 0x7F800001, 0x7F800000, 0xFF800000, 0x7F7FFFFF, 0])
    np.testing.assert_array_equal(rounded(words.view(np.float32), 7).view(np.uint32), words)


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, -1), (1, -1, 1)])
def test_a_vector_is_stored_like_its_whole_image(rng, axes, signs):
    grid = Grid((19, 35, 21), np.diag([1.0, 2, 3, 1]))
    header = Header.for_grid(grid, orientation=np.array([axes, signs]).T)
    region, whole = Region(grid, rng.random(grid.shape) < 0.6), rng.normal(0, 5, grid.shape)
    expected = np.where(region.mask, whole.astype(np.float32).astype(np.float16), np.nan)
    for values in (whole[region.mask], np.where(region.mask, whole, np.nan)):
        content = gzip.decompress(encode_image(values, header, region, np.nan, 10))
        image = nib.as_closest_canonical(nib.Nifti1Image.from_bytes(content))
        np.testing.assert_array_equal(image.get_fdata(), expected)
        np.testing.assert_allclose(image.affine, grid.affine)
