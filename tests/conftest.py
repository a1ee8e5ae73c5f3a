import copy
import functools
import gc
import hashlib
import os
import pickle
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

from bids_hmri.cli.app import main
from bids_hmri.participant import align
from bids_hmri.participant.transmit import b0_map
from bids_hmri.report import charts, participant
from tests.harness import Results, process, simulate
from tests.spoiled import Head
from tests.tiny import Tiny
from tests.triggered import TriggeredChecks

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
nib.openers.Opener.default_compresslevel = 0  # the tests write thousands of images

REMEMBERED = (
    (participant, "three_planes"),
    *((charts, name) for name in ("decay", "residuals", "histograms", "distribution")),
    (align, "register_rigid"),
    (b0_map, "offset_from_phase"),
)


def pytest_configure(config):
    config.pluginmanager.register(TriggeredChecks())


def pytest_collection_finish():
    """Python would walk the objects of all imported libraries again and again, in search of garbage."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def public_data():
    if "BIDS_HMRI_TEST_DATA" not in os.environ:
        pytest.skip("BIDS_HMRI_TEST_DATA is unset")
    return Path(os.environ["BIDS_HMRI_TEST_DATA"]).resolve()


@pytest.fixture(scope="session", autouse=True)
def remembered():
    """Hundreds of tests align and unwrap the same scans and draw the same maps, which is most of the work.

    A test that compares two runs must use `afresh`.
    """
    results = {}

    def remembering(function):
        @functools.wraps(function)
        def recall(*arguments, **options):
            key = function, hashlib.sha256(pickle.dumps((arguments, options))).digest()
            if key not in results:
                results[key] = function(*arguments, **options)
            return copy.deepcopy(results[key])

        return recall

    with pytest.MonkeyPatch.context() as patch:
        for module, name in REMEMBERED:
            patch.setattr(module, name, remembering(getattr(module, name)))
        yield


@pytest.fixture
def afresh(remembered, monkeypatch):
    """Switches that memory off, so that every run computes all of its results."""
    for module, name in REMEMBERED:
        monkeypatch.setattr(module, name, getattr(module, name).__wrapped__)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def tiny(tmp_path, capsys):
    return Tiny(tmp_path, capsys)


@pytest.fixture(scope="session")
def moved_scans(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("moved") / "bids", voxel_size=6, echoes=4, motion=(4, 4))


@pytest.fixture
def moved(moved_scans, afresh, tmp_path, capsys):
    """A coarse head that moved between its contrasts, which each run registers anew."""
    return Head(tmp_path, moved_scans, capsys)


@pytest.fixture(scope="session")
def session(tmp_path_factory):
    """A whole head with every calibration scan, moved between contrasts; and its default results."""
    own = tmp_path_factory.getbasetemp()
    root = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "session"  # workers share it
    with FileLock(root.with_suffix(".lock")):
        if not root.exists():
            simulate(root / "bids", transmit="TB1EPI", receive="body", motion=(5, 5))
            process(root / "bids", root / "out", {"space.outputs": ["res-2", "ACPC"]})
    return root / "bids", Results(root / "out")


@pytest.fixture(scope="session")
def real_mts(public_data, tmp_path_factory):
    output = tmp_path_factory.mktemp("real-mts")
    assert main([str(public_data / "real-mts"), str(output), "participant"]) == 0
    return Results(output)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("BIDS_HMRI_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"No test may skip here: {report.longrepr}"
    return report
