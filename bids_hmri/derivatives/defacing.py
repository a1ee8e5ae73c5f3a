"""Holding back a job's native images until it is known where the face is."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.derivatives.store import Staging

Values = Callable[[], Array]
Encoder = Callable[[Array], bytes]


class Defacer:
    """Most maps are final before the brain is found. They wait on disk, so that they need no memory."""

    def __init__(self, staging: Staging, waits: bool) -> None:
        self._staging = staging
        self._waits = waits
        self._held: list[tuple[Path, Values, Encoder]] = []
        self._face: Array | None = None

    def add(self, path: Path, values: Values, encode: Encoder) -> None:
        """Queue an image. Its `values` are (voxels,) over the head, or (x, y, z) of the brain alone."""
        if self._waits:
            self._held.append((path, self._staging.set_aside(values), encode))
        else:
            self._staging.add(path, lambda: encode(self._without_face(values())))

    def release(self, face: Array | None) -> None:
        """Write the images from now on, with 0 in the (voxels,) `face`."""
        self._face, self._waits = face, False
        while self._held:
            self.add(*self._held.pop(0))

    def _without_face(self, values: Array) -> Array:
        if self._face is None or values.ndim == 3:
            return values
        return np.where(self._face, values.dtype.type(0), values)
