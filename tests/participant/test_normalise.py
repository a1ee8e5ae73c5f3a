"""Carrying maps to an output space."""

import numpy as np
import pytest

from bids_hmri.core.arrays import Region
from bids_hmri.derivatives.maps import NativeMaps
from bids_hmri.derivatives.metrics import Provenance
from bids_hmri.derivatives.spaces import OutputSpace
from bids_hmri.derivatives.templates import default_template
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.participant.normalise.spaces import to_space
from bids_hmri.participant.normalise.warp import Normalisation
from bids_hmri.settings.schema import ACPC, DEFAULT_TEMPLATE


@pytest.mark.parametrize(
    ("space", "batches"),
    [
        (DEFAULT_TEMPLATE, [[("R1map", "error")], [("R1map", "stderr")], [("R1map", ""), ("MTsat", "")]]),
        (ACPC, [[("R1map", "")], [("R1map", "error")], [("R1map", "stderr")], [("MTsat", "")], []]),
    ],
)
def test_error_maps_are_handed_over_singly_so_that_they_can_be_freed(space, batches):
    template = default_template()
    tissues = template.working
    identity = Warp(np.eye(4), tissues.like(np.zeros_like(tissues.data)))
    region = Region(tissues.grid, np.ones(tissues.grid.shape, bool))
    levels = {("R1map", ""): 1.0, ("R1map", "error"): 0.2, ("R1map", "stderr"): 0.1, ("MTsat", ""): 2.0}
    images = {key: np.full(len(region.indices), level, np.float32) for key, level in levels.items()}
    native = NativeMaps({"sub": "01"}, Provenance(), region, region.mask.ravel(), images)
    normalisation = Normalisation(template, identity, 1, 1, 1)

    results = list(to_space(OutputSpace(space, 4), normalisation, tissues, [native], fwhm=6))

    assert [list(result.images) for result in results] == batches
    assert [result.tissues is not None for result in results] == [False] * (len(batches) - 1) + [True]
    for result in results:
        for key, values in result.images.items():
            np.testing.assert_allclose(np.median(values), levels[key], rtol=1e-5)
