"""How the receive field changed when the head moved, from all calibration images at once.

The quotient of two head-coil images holds that change, and the aliasing of their coarse voxels, which
differs with the pose. The quotient of the body-coil images holds the same aliasing, and noise of its own.
So it is subtracted as far as it explains the first, which is at edges and not in even tissue. A spline then
follows what is left, the more closely the larger the change and the smaller the local scatter.
"""

from collections.abc import Sequence

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.fields.receive import exponential, on_common_grid
from bids_hmri.spatial.filters import smooth
from bids_hmri.spatial.grid import Volume
from bids_hmri.spatial.masks import head_mask
from bids_hmri.spatial.spline_field import SplineBasis

_ANTI_ALIAS, _NEIGHBOURHOOD, _KNOT_SPACING = 15.0, 16.0, 25.0  # mm
_ROUNDS = 3
_DETAIL = 45.0  # mm: the wave that is halved when the change is as large as the typical scatter
_BODY_DETAIL = 200.0  # the same, for the change in the body coil's own field


def field_change(heads: Sequence[Volume], bodies: Sequence[Volume] = (), body_share: float = 1.0) -> Volume:
    """The second head-coil image's field over the first's. `bodies` are their body-coil images, if any.

    The body coil's field changes a little too. With a `body_share` of 1 the result is the head coil's own
    change, and with 0 it is that relative to the body coil's.
    """
    stack, shared = on_common_grid([*heads, *bodies])
    blurred = smooth(stack, _ANTI_ALIAS).data
    known = shared & head_mask(stack.like(stack.data[0])) & (blurred > 0).all(0)
    if not known.any():
        raise ValueError("The images do not overlap.")
    logs = np.log(np.where(known, blurred, 1) / np.where(known, blurred[0], 1))
    basis = SplineBasis(stack.grid, _KNOT_SPACING, order=3)

    def nearby(values: Array) -> Array:
        total, weight = smooth(stack.like(np.array([values * known, known])), _NEIGHBOURHOOD).data
        return total / np.maximum(weight, 1e-6)

    def weights_of(residual: Array) -> tuple[Array, float]:
        scatter = nearby(residual**2) + 1e-10
        typical = float(np.percentile(scatter[known], 25))
        return known * typical / np.maximum(scatter, typical), typical

    quotient, aliasing = logs[1], None
    weights = known * np.minimum(blurred[0] / np.median(blurred[0][known]), 1) ** 4
    if bodies:
        body_weights = weights
        for _ in range(_ROUNDS):
            drift = basis.fit(logs[3] - logs[2], body_weights, _stiffness(_BODY_DETAIL))
            aliasing = logs[3] - logs[2] - drift
            body_weights = weights_of(aliasing)[0]
        quotient = quotient - (1 - body_share) * (drift - np.average(drift, weights=body_weights))
    cleaned = quotient if aliasing is None else quotient - aliasing
    change = basis.fit(cleaned, weights, _stiffness(_DETAIL))
    for _ in range(_ROUNDS):
        if aliasing is not None:
            share = nearby((quotient - change) * aliasing) / (nearby(aliasing**2) + 1e-10)
            cleaned = quotient - share.clip(0, 1) * aliasing
        weights, scatter = weights_of(cleaned - change)
        size = float(np.cov(change[known], aweights=weights[known], ddof=0)) + 1e-10
        change = basis.fit(cleaned, weights, _stiffness(_DETAIL) * np.clip(scatter / size, 1e-4, 1e4))
    return exponential(stack.like(np.where(known, change, np.nan)))


def _stiffness(wave: float) -> float:
    return (wave / (2 * np.pi)) ** 6
