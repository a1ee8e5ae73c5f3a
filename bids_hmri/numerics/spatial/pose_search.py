"""A search through all small movements, for images in which a descent would end at the wrong sulcus."""

import numpy as np

from bids_hmri.core.arrays import Array, Volume, rigid, transform_points
from bids_hmri.numerics.spatial.filters import smooth_weighted
from bids_hmri.numerics.spatial.resampling import sample

_SHIFTS = np.arange(-3, 4) / 52  # of the field of view: 4 mm apart, up to 12 mm in a human head
_TURNS = np.radians(np.arange(-8, 9, 4))
_DETAIL = 1 / 12  # of the field of view
_POINTS, _KEPT = 500, 6


def likely_poses(fixed: Volume, moving: Volume) -> list[Array]:
    """Return the (4, 4) matrices from `fixed` to `moving` under which their detail correlates best.

    Both are (x, y, z), and NaN outside their masks.
    """
    extent = float(np.median(fixed.grid.extent))
    target, source = (_detail(image, _DETAIL * extent) for image in (fixed, moving))
    if not source.data.any():
        return [np.eye(4)]
    # The moving contrasts have more structure than a PDw, so they choose the points.
    strong = np.flatnonzero(np.abs(source.data) >= np.percentile(np.abs(source.data[source.data != 0]), 80))
    chosen = np.random.default_rng(0).permutation(strong)[:_POINTS]
    points, values = source.grid.points()[chosen], np.sign(source.data.ravel()[chosen])
    centre, shifts = points.mean(0), _all_triples(_SHIFTS * extent).astype(np.float32)
    found = []
    for turn in _all_triples(_TURNS):
        turned = transform_points(rigid(np.zeros(3), turn, centre), points)
        others = sample(target, (shifts[:, None] + turned).reshape(-1, 3), 0.0).reshape(len(shifts), -1)
        scores = np.abs(others @ values) / (np.linalg.norm(others, axis=1) + 1e-30)
        found.append((scores.max(), rigid(shifts[scores.argmax()], turn, centre)))
    return [np.linalg.inv(matrix) for _, matrix in sorted(found, key=lambda pair: -pair[0])[:_KEPT]]


def _detail(image: Volume, fwhm: float) -> Volume:
    known = image.data > 0
    detail = np.where(known, image.data / smooth_weighted(image, known, fwhm).data - 1, 0)
    return image.like(detail.astype(np.float32))


def _all_triples(values: Array) -> Array:
    return np.stack(np.meshgrid(values, values, values), -1).reshape(-1, 3)
