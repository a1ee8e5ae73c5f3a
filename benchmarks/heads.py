"""The lifelike heads that all benchmarks scan."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from benchmarks.runner import public_data
from bids_hmri.simulation.head import TISSUE_VALUES
from tests import harness


@lru_cache(maxsize=2)
def head(number=3, spacing=2.0, lesions=0):
    """One of the eight real heads, or for 0 the template's, which needs no public data."""
    return harness.lifelike_head(number and public_data(), number, spacing, lesions=lesions)


def with_face_and_neck(slim):
    """The real heads lost their faces, and fill 2.8 litres. Muscle brings them to a large adult's 4.2."""
    fractions = slim.fractions.padded(slim.fractions.grid.steps_for(30.0))
    x, y, z = (fractions.grid.points() - slim.centre).T.reshape(3, *fractions.grid.shape)
    face = (x / 86) ** 2 + ((y - 8) / 112) ** 2 + ((z + 52) / 90) ** 2 < 1
    neck = ((x / 80) ** 2 + (y / 98) ** 2 < 1) & (z < -52)
    air = (1 - fractions.data.sum(0)).clip(0)
    fractions.data[list(TISSUE_VALUES).index("muscle")] += np.where(face | neck, air, 0)
    return replace(slim, fractions=fractions)


def simulate(root, number=3, neck=False, **options):
    scanned = head(number, 1.0 if options.get("voxel_size", 2) < 2 else 2.0)
    return harness.simulate(root, with_face_and_neck(scanned) if neck else scanned, **options)
