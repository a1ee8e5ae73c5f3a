"""The parts of the search for damage, and of that for the nuclei that hold iron."""

import numpy as np
import pytest
from scipy import ndimage

from bids_hmri.core.arrays import Grid, Volume, translation
from bids_hmri.derivatives.templates import damage_network, default_landmarks
from bids_hmri.numerics.anatomy.iron import _best_shift, locate_iron_nuclei
from bids_hmri.numerics.anatomy.voids import find_voids
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.simulation.lifelike import template_nuclei
from tests.harness import dice


def test_the_network_convolves_as_scipy_does(rng):
    network, image = damage_network(), rng.standard_normal((8, 4, 12, 10), np.float32)
    kernels, offsets = network.weights["fine"][:-1].reshape(3, 3, 3, 10, -1), network.weights["fine"][-1]
    found = network._convolve("fine", image)
    for n, offset in enumerate(offsets):
        sums = sum(ndimage.correlate(image[..., c], kernels[..., c, n], mode="constant") for c in range(10))
        np.testing.assert_allclose(found[..., n], np.maximum(sums + offset, 0), atol=1e-3)


@pytest.mark.parametrize(
    ("ventricles", "centre", "found"),
    [(0, None, False), (17, None, False), (0, (-40, -20, 25), True), (3, (-30, -20, 25), True)],
    ids=["healthy", "hydrocephalus", "cavity", "cavity that opens into a ventricle"],
)
def test_a_cavity_is_a_void_but_wide_ventricles_are_none(ventricles, centre, found):
    landmarks = default_landmarks()
    tissues, places = landmarks.with_grey_nuclei.working, landmarks.template.working.grid.points()
    cavity = np.linalg.norm(places - (centre or (999, 0, 0)), axis=1).reshape(tissues.grid.shape) < 24
    fluid = (tissues.data[2] > 0.5) | (landmarks.from_ventricles.data <= ventricles) | cavity
    white = tissues.like((tissues.data[1] > 0.3) & ~fluid)
    voids = find_voids(white, fluid, tissues.data.sum(0) > 0.5, places, landmarks)
    assert voids.any() == found
    assert not found or dice(voids, cavity) > 0.7


@pytest.mark.parametrize("has_iron", [True, False])
def test_iron_draws_the_small_nuclei_and_otherwise_their_usual_place_does(has_iron, rng):
    grid = Grid((70, 80, 56), translation([-35, -78, -52]))
    usual, shifted = (
        template_nuclei(Grid(grid.shape, translation([0, y, 0]) @ grid.affine)).data for y in (0, 3)
    )
    rates = rng.normal(21, 3, grid.shape).astype(np.float32) + 14 * has_iron * (shifted > 4)
    still = Warp(np.eye(4), Volume(np.zeros((3, *grid.shape), np.float32), grid.affine))
    labels = locate_iron_nuclei(Volume(np.ones(grid.shape, bool), grid.affine), rates, still)
    for number in (1, 2, 3):
        assert dice(labels == number, (shifted if has_iron else usual) == 4 + number) > (
            0.85 if has_iron else 0.7
        )


def test_a_nucleus_is_placed_finely_so_that_a_small_change_of_the_warp_cannot_make_it_jump(rng):
    places, axes = Grid((30, 30, 30), translation([-14.5] * 3)).points(), np.array([(4, 6.5, 4.5)])
    shift = [0.67, -0.67, 0.67]  # midway between the first trials
    rates = rng.normal(21, 2, len(places)) + 14 * (np.linalg.norm((places - shift) / axes, axis=1) < 1)
    assert _best_shift(rates, places[None], axes, True) == pytest.approx(shift, abs=0.3)
