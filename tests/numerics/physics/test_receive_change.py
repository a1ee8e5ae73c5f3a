"""The change of a receive field, from calibration images that are cut off in k-space as real ones are."""

import numpy as np
import pytest
from scipy import fft

from bids_hmri.core.arrays import Volume, rigid, transform_points
from bids_hmri.numerics.physics.receive import field_change, generative, smoothed_ratio
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.simulation.scanner import add_noise, grid_around
from tests.harness import phantom


def coil(points):
    return np.exp(0.003 * points[:, 2] + ((points / 110) ** 2).sum(1))


@pytest.mark.parametrize("moved", [5, 0])
def test_it_errs_less_than_the_published_methods(rng, moved):
    head = phantom()
    grid, pose = (
        grid_around(head.centre, (208, 256, 224), 2.0),
        rigid([0.6 * moved, 0, 0.8 * moved], [0, 0, np.radians(moved)]),
    )
    signal = head.fractions.like(np.tensordot([0.7, 0.8, 0.5, 0.05, 0.7, 1.5], head.fractions.data, 1))
    band = np.ix_(*(np.rint(fft.fftfreq(n // 4) * (n // 4)).astype(int) for n in grid.shape))

    def scan(matrix, field):
        image = resample(signal.moved(np.linalg.inv(matrix)), grid, 0.0).data * field
        coarse = np.abs(add_noise(fft.ifftn(fft.fftn(image)[band]) / 64, 0.003, rng))
        return Volume(np.float32(coarse), grid.every([4, 4, 4]).affine).moved(matrix)

    heads, bodies = (
        [scan(m, f) for m in (np.eye(4), pose)] for f in (coil(grid.points()).reshape(grid.shape), 1)
    )
    points = head.fractions.grid.points()[head.fractions.data[:2].sum(0).ravel() > 0.9][::20]
    truth = coil(transform_points(pose, points)) / coil(points)

    def error(second, first=None):
        return np.sqrt(
            np.mean((sample(second, points) / (sample(first, points) if first else 1) / truth - 1) ** 2)
        )

    by_body = error(*(smoothed_ratio(heads[n], bodies[n], 12) for n in (1, 0)))
    by_model = error(*generative(heads, [1e3, 1e3], 15)[::-1])
    assert error(field_change(heads, bodies)) < min(by_body, by_model)
    assert error(field_change(heads)) < min(by_model, error(smoothed_ratio(*heads[::-1], 12, moved=True)))
