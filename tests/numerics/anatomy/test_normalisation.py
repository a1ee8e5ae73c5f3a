"""Warping and tissue-weighted smoothing."""

import numpy as np
import pytest

from bids_hmri.derivatives.templates import default_template
from bids_hmri.numerics.anatomy.normalisation import Normaliser, without_blow_ups
from bids_hmri.numerics.spatial import diffeomorphic
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from tests.harness import smooth_field


def test_smoothing_keeps_a_constant_at_borders_and_beside_missing_data(rng):
    template = default_template()
    working = template.working
    warp = Warp(np.eye(4), working.like(diffeomorphic.unfold(smooth_field(rng, working.grid.shape, 0.3))))
    normaliser, valid = Normaliser(warp, template, template.grid(2.0)), rng.random(working.grid.shape) > 0.2
    valid[:30] = False
    coverage = normaliser.coverage(working.like(valid))
    warped, weights = (
        normaliser.warp_map(working.like(1.25 * valid), coverage),
        normaliser.modulate(working)[0] * (coverage >= 0.5),
    )
    (smoothed,) = normaliser.smooth_in_tissue([weights * warped], weights, 0, 6.0)
    assert 50_000 < np.isfinite(smoothed).sum() < len(smoothed)
    np.testing.assert_allclose(smoothed[np.isfinite(smoothed)], 1.25, rtol=2e-6)


def test_a_blown_up_voxel_gets_no_weight(rng):
    values, weights = rng.normal(1, 0.3, 5000), np.full(5000, 0.8)
    values[[7, 8]] = 4000, 5
    assert np.flatnonzero(without_blow_ups(weights, [rng.normal(0, 1, 5000), values]) == 0).tolist() == [7]


def test_a_coarse_output_grid_loses_no_snr(rng):
    template = default_template()
    noise = template.tissues.like(rng.standard_normal(template.grid().shape, np.float32))
    warp, spreads = (
        Warp(np.eye(4), template.working.like(np.zeros((3, *template.working.grid.shape), np.float32))),
        [],
    )
    for size in (1.0, 3.0):
        normaliser = Normaliser(warp, template, template.grid(size))
        weighted, fwhm = normaliser.modulate(noise), np.sqrt(36 - normaliser.anti_alias(noise.grid) ** 2)
        spreads.append(np.nanstd(*normaliser.smooth_in_tissue([weighted], np.ones_like(weighted), 1, fwhm)))
    assert spreads[1] == pytest.approx(spreads[0], rel=0.1)
