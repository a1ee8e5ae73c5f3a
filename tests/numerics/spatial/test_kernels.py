"""Each tuned kernel against a plain twin, and the properties of warps."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from bids_hmri.core.arrays import Grid, Region, Volume, rigid, transform_points
from bids_hmri.derivatives.transforms import encode_warp, read_warp
from bids_hmri.numerics.spatial import diffeomorphic, masks, registration
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import FWHM_PER_SIGMA, smooth
from bids_hmri.numerics.spatial.interpolation import smooth_with_gradient
from bids_hmri.numerics.spatial.resampling import sample, sample_echoes
from bids_hmri.numerics.spatial.spline_field import SplineBasis
from tests.harness import smooth_field

SHAPE = (14, 11, 9)
MOVE = rigid([0.4, -0.7, 0.3], [0.05, -0.08, 0.1], np.array([7, 5, 4]))


def everywhere(shape=SHAPE):
    return Region(Grid(shape, np.eye(4)), np.ones(shape, bool))


def test_cubic_and_linear_resampling_equal_scipy(rng):
    echoes, region = list(rng.uniform(1, 2, (11, *SHAPE)).astype(np.float32)), everywhere()
    places = transform_points(MOVE, region.voxels.astype(float)).T
    inside = ((places > -0.5) & (places < np.array(SHAPE)[:, None] - 0.5)).all(0)
    for echo, values in zip(echoes, sample_echoes(echoes, np.linalg.inv(MOVE), region), strict=True):
        np.testing.assert_allclose(
            values[inside], ndimage.map_coordinates(echo, places, order=3, mode="mirror")[inside], rtol=1e-5
        )
        assert np.isnan(values[~inside]).mean() > 0.99
    np.testing.assert_allclose(
        sample(Volume(echoes[0], np.linalg.inv(MOVE)), region),
        ndimage.map_coordinates(echoes[0], places, order=1, mode="nearest"),
        rtol=1e-5,
    )


def test_a_missing_sample_does_not_ring_into_its_neighbours():
    echo = np.full(SHAPE, 5, np.float32)
    echo[7, 5, 4], echo[3, 3, 3] = 0, np.nan
    values = sample_echoes([echo], rigid([0.3, 0.3, 0.3], [0, 0, 0]), everywhere())
    assert np.isnan(values).sum() == 2
    np.testing.assert_allclose(values[np.isfinite(values)], 5, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.int16, np.uint16])
def test_integer_echoes_are_resampled_as_floats_would_be(rng, dtype):
    echoes = rng.integers(0, 20, (5, 20, 9, 7)).astype(dtype) * dtype(np.iinfo(dtype).max // 20)
    region, moved = (
        Region(Grid((20, 9, 7), np.eye(4)), np.ones((20, 9, 7), bool)),
        rigid([0.3] * 3, [0.02] * 3),
    )
    mirrored = np.diag([-1.0, 1, 1, 1]) + 19 * np.eye(4, k=3)  # its slabs have other borders
    found = sample_echoes(list(echoes), moved, region)
    expected = sample_echoes(list(echoes[:, ::-1].astype(np.float32)), moved @ mirrored, region)
    np.testing.assert_allclose(found, expected, atol=0.5)


def test_spline_and_gradient_equal_scipy(rng):
    data, points = rng.random(SHAPE).astype(np.float32), rng.uniform(0, 8, (50, 3)).astype(np.float32)

    def plain(at):
        return ndimage.map_coordinates(data.astype(float), at.T, order=3, mode="mirror", prefilter=False)

    expected = [
        plain(points),
        *((plain(points + step) - plain(points - step)) / 2e-4 for step in 1e-4 * np.eye(3)),
    ]
    np.testing.assert_allclose(smooth_with_gradient(data, points, np.eye(4)), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [SHAPE, (1, 2, 30), (3, 1, 1)])
@pytest.mark.parametrize("sigma", [0.3, 0.6, 1.1])
def test_narrow_filters_equal_scipy(rng, shape, sigma):
    volume = Volume(rng.random((2, *shape)).astype(np.float32), np.eye(4))
    expected = ndimage.gaussian_filter(volume.data, (0, sigma, sigma, sigma), mode="constant")
    np.testing.assert_allclose(smooth(volume, sigma * FWHM_PER_SIGMA).data, expected, rtol=1e-5)


@pytest.mark.parametrize("affine", [False, True])
def test_the_products_of_a_registration_equal_numpy(rng, affine):
    sampled, arms = (rng.standard_normal((n, 5, 64)).astype(np.float32) for n in (4, 3))
    basis = np.ascontiguousarray(np.linalg.qr(rng.standard_normal((5, 64, 3)))[0].swapaxes(1, 2), np.float32)
    gradient = sampled[1:]
    turning = (gradient[:, None] * arms).reshape(9, 5, 64) if affine else np.cross(arms, gradient, axis=0)
    rows = np.concatenate([sampled, turning]).swapaxes(0, 1)
    rows = rows - rows.mean(-1, keepdims=True)
    rest = rows - rows @ basis.swapaxes(1, 2) @ basis
    found = np.empty((2, 5, rows.shape[1], rows.shape[1]))
    registration._products(sampled, arms, basis, *found)
    np.testing.assert_allclose(found, [m @ m.swapaxes(1, 2) for m in (rows, rest)], atol=1e-3)


def test_smoothing_and_morphology_equal_scipy(rng):
    spacing = np.array([1.0, 2.0, 1.5])
    volume = Volume(rng.random(SHAPE).astype(np.float32), np.diag([*spacing, 1]))
    np.testing.assert_allclose(
        smooth(volume, 5).data,
        ndimage.gaussian_filter(volume.data, 5 / FWHM_PER_SIGMA / spacing, mode="constant"),
        rtol=1e-5,
    )
    sparse = volume.data > 0.98
    np.testing.assert_array_equal(
        masks.dilate(sparse, 2.6, spacing), ndimage.distance_transform_edt(~sparse, spacing) <= 2.6
    )
    np.testing.assert_array_equal(
        masks.fill_holes(volume.data > 0.3), ndimage.binary_fill_holes(volume.data > 0.3)
    )


def test_warp_kernels_equal_plain_numpy(rng):
    field, data = smooth_field(rng, SHAPE, 0.4), rng.random((3, *SHAPE)).astype(np.float32)
    expected = [
        ndimage.map_coordinates(channel, np.indices(SHAPE) + field, order=1, mode="nearest")
        for channel in data
    ]
    np.testing.assert_allclose(diffeomorphic.pull(data, field), expected, atol=1e-5)
    inverse = diffeomorphic.invert_field(field)
    assert np.abs(inverse + diffeomorphic.pull(field, inverse)).max() < 0.01

    fixed, warped, force = data[:2], np.stack([*data[1:], np.ones(SHAPE, np.float32)]), np.zeros_like(field)
    diffeomorphic._demons_force(fixed, warped, force, 0, SHAPE[0])
    gap, gradient = fixed - warped[:2], np.array(np.gradient((fixed + warped[:2]) / 2, axis=(1, 2, 3)))
    plain = 2 * (gap * gradient).sum(1) / (0.01 + (gradient**2).sum((0, 1)) + (gap**2).sum(0))
    np.testing.assert_allclose(force[:, 1:-1, 1:-1, 1:-1], plain[:, 1:-1, 1:-1, 1:-1], atol=1e-5)

    matrix = 0.3 * rng.standard_normal((3, 3))
    linear = np.einsum("ij,j...->i...", matrix, np.indices(SHAPE)).astype(np.float32)
    np.testing.assert_allclose(
        diffeomorphic.least_jacobian(linear)[:-1, :-1, :-1], np.linalg.det(matrix + np.eye(3)), rtol=1e-4
    )


def test_unfolding_removes_every_fold(rng):
    folded = smooth_field(rng, (24, 24, 24), 1.6)
    assert (
        diffeomorphic.least_jacobian(folded).min()
        < 0
        < diffeomorphic.least_jacobian(diffeomorphic.unfold(folded)).min()
    )


@pytest.mark.parametrize("order", [2, 3])
def test_a_stiff_spline_is_the_least_squares_polynomial(rng, order):
    grid, values, weights = Grid(SHAPE, np.diag([8.0, 8, 8, 1])), rng.random(SHAPE), rng.random(SHAPE)
    points = np.indices(SHAPE).reshape(3, -1)
    terms = np.array(
        [np.prod(points ** np.array(p)[:, None], 0) for p in np.ndindex(3, 3, 3) if sum(p) < order]
    ).T
    roots = np.sqrt(weights.ravel())
    expected = terms @ np.linalg.lstsq(terms * roots[:, None], values.ravel() * roots)[0]
    np.testing.assert_allclose(
        SplineBasis(grid, 30, order).fit(values, weights, 40.0 ** (2 * order)).ravel(), expected, atol=0.01
    )


def test_itk_reads_our_warps_as_we_mean_them(rng, tmp_path):
    warp = Warp(MOVE, Volume(smooth_field(rng, SHAPE, 0.3), np.diag([2.0, 2, 2, 1])))
    points, lps = rng.uniform(5, 12, (20, 3)).astype(np.float32), np.array([-1.0, -1, 1])
    for forward, (source, target) in (
        (False, (warp.to_head(points), points)),
        (True, (points, warp.to_head(points))),
    ):
        (tmp_path / "warp.h5").write_bytes(encode_warp(warp, forward))
        transform = sitk.ReadTransform(str(tmp_path / "warp.h5"))
        np.testing.assert_allclose(
            [transform.TransformPoint(p * lps) * lps for p in source], target, atol=0.1
        )
    np.testing.assert_allclose(read_warp(tmp_path / "warp.h5").to_head(points), target, atol=1e-4)


def test_a_place_that_is_no_number_gives_none():
    image, places = Volume(np.ones(SHAPE, np.float32), np.eye(4)), np.float32([[np.nan, 1, 1], [1, 1, 1]])
    np.testing.assert_array_equal(sample(image, places), [np.nan, 1])
    np.testing.assert_array_equal(sample(image, places, 0.0), [0, 1])
    assert np.isnan(diffeomorphic.pull(image.data[None], np.full((3, *SHAPE), np.nan, np.float32))).all()


def test_a_rounded_warp_is_smaller_and_as_good(rng, tmp_path):
    warp = Warp(MOVE, Volume(smooth_field(rng, (40, 40, 30), 2.0), np.diag([2.0, 2, 2, 1])))
    (tmp_path / "warp.h5").write_bytes(encode_warp(warp, True, step=2.0**-8))
    np.testing.assert_allclose(
        2 * read_warp(tmp_path / "warp.h5").field.data, 2 * warp.field.data, atol=0.002
    )
    assert (tmp_path / "warp.h5").stat().st_size < 0.3 * 8 * warp.field.data.size


def test_a_wide_ball_dilates_alike_in_slabs(rng, monkeypatch):
    monkeypatch.setattr(masks, "_SLAB_VOXELS", 1)
    mask, spacing = rng.random((70, 12, 10)) < 0.001, np.array([0.5, 0.6, 1.0])
    expected = ndimage.distance_transform_edt(~mask, spacing) <= 2.6
    np.testing.assert_array_equal(masks.dilate(mask, 2.6, spacing), expected)
