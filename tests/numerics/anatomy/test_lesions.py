"""What counts as a lesion, in white matter that is otherwise even."""

import numpy as np
import pytest

from bids_hmri.core.arrays import Volume
from bids_hmri.numerics.anatomy.unmixing import Brightness, find_lesions


@pytest.mark.parametrize(("slices", "iron", "found"), [(3, False, True), (1, False, False), (3, True, False)])
def test_in_thick_slices_a_dark_sheet_or_an_iron_rich_body_is_none(slices, iron, found):
    """The patch touches a large body of grey matter, as the roof of a ventricle does."""
    level, patch = np.ones((60, 60, 16), np.float32), np.s_[30:42, 24:36, 8 : 8 + slices]
    level[:30], level[patch] = 0.55, 0.55
    everywhere, open_to = np.ones(level.shape, bool), np.indices(level.shape)[0] >= 30
    brightness = Brightness(Volume(level, np.diag([1.0, 1, 3, 1])), everywhere, 0.55, 0.05)
    lesions = find_lesions(brightness, np.full(level.shape, 8.0), open_to, everywhere, everywhere & iron)
    assert lesions[patch].all() == lesions.any() == found
