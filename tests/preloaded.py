"""What every forked job would otherwise load for itself."""

import matplotlib  # noqa: F401
import numpy as np

from bids_hmri.core.nifti import rounded
from bids_hmri.derivatives.templates import default_landmarks
from bids_hmri.execution import group_level, participant_level  # noqa: F401
from bids_hmri.report import page

rounded(np.ones(1), 7)  # numba sets itself up for its first kernel
default_landmarks().prepare()
page._help_page()
