"""The built-in atlas, against coordinates that the literature gives for MNI space."""

import numpy as np
import pytest

from bids_hmri.derivatives.templates import default_landmarks
from bids_hmri.numerics.anatomy.structures import name_places


@pytest.mark.parametrize(
    ("place", "tissue", "name"),
    [
        ((-25, 3, 0), "GM", "Left putamen"),
        ((19, -4, -2), "GM", "Right pallidum"),
        ((13, 12, 10), "GM", "Right caudate"),
        ((-11, -18, 7), "GM", "Left thalamus"),
        ((28, -20, -15), "GM", "Right hippocampus"),
        ((-38, -20, 62), "GM", "Left precentral gyrus"),
        ((39, 4, 0), "GM", "Right insular cortex"),
        ((-30, -66, -45), "GM", "Left cerebellar cortex"),
        ((0, -26, -32), "WM", "Brainstem"),
        ((18, -52, -34), "WM", "Right cerebellar white matter"),
        ((-30, -16, 55), "WM", "Left cerebral white matter near the precentral gyrus"),
        ((0, 120, 120), "GM", ""),
    ],
)
def test_places_have_their_names(place, tissue, name):
    assert name_places(np.array([place], np.float32), tissue, default_landmarks()) == [name]
