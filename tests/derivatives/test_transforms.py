"""Transform files under adverse conditions."""

import multiprocessing
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bids_hmri.core.arrays import Grid, Volume
from bids_hmri.core.errors import CannotWriteError
from bids_hmri.core.nifti import Header
from bids_hmri.derivatives.store import Staging
from bids_hmri.derivatives.transforms import End, read_affine, read_warp, stage_transforms, transform_path
from bids_hmri.numerics.spatial.diffeomorphic import Warp

OWNER, SHIFT = {"sub": "01"}, np.eye(4) + np.eye(4, k=3)


def write_transforms(output, warp):
    with Staging(output, "sub-01") as staging:
        for mapping in (warp, SHIFT):
            stage_transforms(staging, OWNER, End("PDw"), End("study"), mapping)
        staging.publish(output / "record.json", {})


def read_while_writing(folder):
    warp = Warp(SHIFT, Volume(np.full((3, 6, 6, 6), 0.25, np.float32), np.eye(4)))
    write_transforms(folder, warp)
    curved, linear = (folder / transform_path(OWNER, "PDw", "study", end) for end in ("xfm.h5", "xfm.txt"))

    def read():
        for _ in range(100):
            np.testing.assert_array_equal(read_warp(curved).field.data, warp.field.data)
            np.testing.assert_array_equal(read_affine(linear), SHIFT)

    with ThreadPoolExecutor(4) as pool:
        readers = [pool.submit(read) for _ in range(4)]
        while not all(reader.done() for reader in readers):
            write_transforms(folder / "other", warp)
    for reader in readers:
        reader.result()


def test_threads_read_transforms_while_others_are_written(tmp_path):
    """As in making a study's template. It has a process of its own, because HDF5 may crash or hang it."""
    process = multiprocessing.get_context("spawn").Process(target=read_while_writing, args=(tmp_path,))
    process.start()
    process.join(120)
    process.kill()
    assert process.exitcode == 0


def test_an_unusable_temporary_folder_gets_its_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    end = End("PDw", Header.for_grid(Grid((3, 4, 5), SHIFT)))
    with Staging(tmp_path, "sub-01") as staging, pytest.raises(CannotWriteError, match="TMPDIR"):
        stage_transforms(staging, OWNER, end, End("study"), SHIFT)
