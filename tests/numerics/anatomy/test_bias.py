"""The bias field's freedom near the edge of a slab."""

import numpy as np

from bids_hmri.core.arrays import Grid
from bids_hmri.numerics.anatomy.bias import BiasField

GRID = Grid((40, 40, 70), np.diag([2.0, 2, 2, 1]))
HEIGHT = 2.0 * np.arange(70)


def fitted(profile):
    field, values = BiasField(GRID, GRID, 120.0), np.broadcast_to(profile, GRID.shape).astype(np.float32)
    for _ in range(6):
        found = field.fit(values, np.ones(GRID.shape, np.float32))
    return found[20, 20]


def test_a_fading_edge_is_followed():
    profile = -0.8 * np.exp(-HEIGHT / 6)
    assert np.abs(fitted(profile) - profile).max() < 0.03


def test_that_freedom_ends_without_a_step():
    """The slices follow anatomy too, so a sudden end would leave a plane across the brain."""
    anatomy = 0.15 * np.exp(-(((HEIGHT - 36) / 8) ** 2))
    assert np.abs(np.diff(fitted(anatomy))).max() < 0.03
