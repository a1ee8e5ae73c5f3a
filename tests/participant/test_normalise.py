"""Carrying maps to an output space."""

import numpy as np
import pytest

from bids_hmri.core.arrays import Region
from bids_hmri.derivatives.maps import NativeMaps
from bids_hmri.derivatives.metrics import Provenance
from bids_hmri.derivatives.outputs import Storage
from bids_hmri.derivatives.spaces import OutputSpace
from bids_hmri.derivatives.templates import default_template
from bids_hmri.numerics.physics.maps import Map
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.participant.normalise.spaces import NativeHead, TissueWeights, to_space
from bids_hmri.participant.normalise.warp import Normalisation
from bids_hmri.settings.schema import ACPC, DEFAULT_TEMPLATE


@pytest.mark.parametrize(("space", "smoothed"), [(DEFAULT_TEMPLATE, ["smoothGM", "smoothWM"]), (ACPC, [])])
def test_a_uniform_map_and_its_errors_keep_their_values(space, smoothed):
    template = default_template()
    tissues = template.working
    identity = Warp(np.eye(4), tissues.like(np.zeros_like(tissues.data)))
    region = Region(tissues.grid, np.ones(tissues.grid.shape, bool))
    levels = {"": 1.0, "error": 0.2, "stderr": 0.1}
    r1 = Map(*(np.full(len(region.indices), level, np.float32) for level in levels.values()))
    native = NativeMaps({"sub": "01"}, Provenance(), region, region.mask.ravel(), {"R1map": r1})
    head = NativeHead("PDw", [native], TissueWeights(tissues, 0 * tissues.data[0]), 6)

    images = to_space(head, OutputSpace(space, 4), Normalisation(template, identity, 1, 1, 1), Storage())

    found = {image.entities["desc"]: image.values for image in images if image.suffix == "R1map"}
    assert list(found) == [*levels, *smoothed]
    for desc, values in found.items():
        np.testing.assert_allclose(np.median(values[values > 0]), levels.get(desc, 1), rtol=1e-5)
