"""The process that compiles kernels beside a first run."""

import os
import subprocess
import sys

from numba.extending import is_jitted

from bids_hmri.core import compiled
from bids_hmri.execution import warm_up
from bids_hmri.numerics.anatomy import mixture
from bids_hmri.numerics.phase import dephasing as voxel_spread
from bids_hmri.numerics.spatial import diffeomorphic

MODULE = """
from bids_hmri.compiled import kernel

@kernel
def twice(x):
    return 2 * x
"""


def test_it_compiles_every_kernel_of_the_later_steps():
    warm_up.compile_later_kernels()
    kernels = [
        value
        for module in (diffeomorphic, mixture, voxel_spread)
        for value in vars(module).values()
        if is_jitted(value) and value.stats.cache_path and value is not voxel_spread._weighted
    ]
    assert len(kernels) == 7
    assert all(kernel.signatures for kernel in kernels)


def test_a_module_awaits_compiling_until_its_cache_is_newer(tmp_path, monkeypatch):
    (source := tmp_path / "doubling.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "doubling", raising=False)
    module = __import__("doubling")
    assert compiled.awaits_compiling("doubling")
    assert module.twice(2) == 4
    assert not compiled.awaits_compiling("doubling")
    os.utime(source, (source.stat().st_mtime + 3600,) * 2)
    assert compiled.awaits_compiling("doubling")


def test_the_process_starts_only_for_a_cold_cache_and_ends_with_the_run(monkeypatch):
    started, start = [], subprocess.Popen

    def recording(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", recording)
    for is_cold, wanted in ((False, True), (True, False), (True, True)):
        monkeypatch.setattr(warm_up, "awaits_compiling", lambda _, is_cold=is_cold: is_cold)
        with warm_up.warming_up(wanted):
            assert [process.poll() for process in started] == [None] * (is_cold and wanted)
    assert started[0].returncode is not None
