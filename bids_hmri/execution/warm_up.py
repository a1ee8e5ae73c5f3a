"""After an installation, a second process compiles the kernels of a job's later steps during its first ones.

Only kernels with one signature belong here: numba's cache can mix up two that are stored at the same moment.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bids_hmri.core.compiled import awaits_compiling
from bids_hmri.numerics.anatomy.mixture import OWNER, Mixture
from bids_hmri.numerics.phase.dephasing import Window, gathered
from bids_hmri.numerics.spatial import diffeomorphic


def compile_later_kernels() -> None:
    """In the order in which a job needs them."""
    image, count = np.ones((3, 4, 4, 4), np.float32), len(OWNER)
    gathered(image[0], image[1], np.arange(1), 0, [0.01], [Window()])
    mixture = Mixture(np.zeros((count, 1)), np.ones((count, 1, 1)), np.ones(count))
    mixture.responsibilities(np.ones((1, 4), np.float32), np.ones((4, 4), np.float32))
    diffeomorphic.pull(image, image)
    diffeomorphic.least_jacobian(image)
    diffeomorphic.invert(diffeomorphic.register_tissues(image[:2], image, (1,)))


@contextmanager
def warming_up(wanted: bool) -> Iterator[None]:
    """Should that process fail or lag behind, the job compiles what it needs itself."""
    if not (wanted and awaits_compiling(diffeomorphic.__name__)):
        yield
        return
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        [sys.executable, "-Pm", __name__], stdin=quiet, stdout=quiet, stderr=quiet
    ) as helper:
        try:
            yield
        finally:
            helper.kill()


if __name__ == "__main__":
    compile_later_kernels()
