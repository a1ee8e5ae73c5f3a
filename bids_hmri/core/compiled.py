"""The decorator of numba kernels, with a cache that survives a read-only install."""

import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Reordering lets loops use vector instructions; NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

_COMPILING = "Compiling numerical code for this processor, which adds some 5 to 20 s."
_ONCE = f"{_COMPILING} It is needed only the first time that a step runs after an installation."
_ALWAYS = f"{_COMPILING} To spare later runs that time, point NUMBA_CACHE_DIR at a writable folder."


def kernel(function: Callable[..., Any], **options: bool) -> Any:
    """Compile a `function` with numba, and keep the result on disk for later runs."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # no folder can hold the cache: compile in each run
        return numba.njit(**_OPTIONS, **options)(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel that allocates nothing, without the counting of references that slows its loop."""
    return kernel(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that allocates nothing, and that only kernels call."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


class _Announcer(event.Listener):
    """Says once why a run takes longer than the next will."""

    has_spoken = False

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if not self.has_spoken and function.__module__.startswith("bids_hmri."):
            self.has_spoken = True
            logging.getLogger("bids_hmri").info(
                _ONCE if started.data["dispatcher"].stats.cache_path else _ALWAYS
            )

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def _adopt_shipped_cache(shipped: str) -> None:
    """Copy a container's compiled kernels to a private folder: numba ignores a cache that it cannot write."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"bids-hmri-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid != os.getuid() or status.st_mode & 0o077:
            folder = Path(tempfile.mkdtemp())  # the cache is code: never load another user's
        copy = folder / str(int(Path(shipped).stat().st_mtime))
        if not copy.exists():
            partial = tempfile.mkdtemp(dir=folder)
            shutil.copytree(shipped, partial, dirs_exist_ok=True)
            with suppress(OSError):  # a parallel job was first
                Path(partial).rename(copy)
        numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = str(copy)


if "BIDS_HMRI_KERNEL_CACHE" in os.environ and "NUMBA_CACHE_DIR" not in os.environ:
    _adopt_shipped_cache(os.environ["BIDS_HMRI_KERNEL_CACHE"])
