"""The lifelike heads that all benchmarks scan."""

from functools import lru_cache

from benchmarks.runner import public_data
from tests import harness


@lru_cache(maxsize=2)
def head(number=3, spacing=2.0, lesions=0):
    """One of the eight real heads, or for 0 the template's, which needs no public data."""
    return harness.lifelike_head(number and public_data(), number, spacing, lesions=lesions)


def simulate(root, number=3, neck=False, lesions=0, **options):
    scanned = head(number, 1.0 if options.get("voxel_size", 2) < 2 else 2.0, lesions)
    return harness.simulate(root, harness.with_face_and_neck(scanned) if neck else scanned, **options)
