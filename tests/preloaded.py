"""What every forked job would otherwise load for itself."""

import numpy as np

from bids_hmri.derivatives.templates import default_landmarks
from bids_hmri.execution import group_level, participant_level  # noqa: F401
from bids_hmri.execution.reporting import troubleshooting_page
from bids_hmri.numerics.stats.tfce import Enhancer

Enhancer(np.ones((2, 2, 2), bool)).enhance(np.ones(8))  # numba sets itself up for its first kernel
default_landmarks().prepare()
troubleshooting_page()
