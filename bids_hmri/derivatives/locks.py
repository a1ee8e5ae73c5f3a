"""Keeping two jobs from writing to one folder, on any file system."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from bids_hmri.core.documents import writing
from bids_hmri.core.errors import CannotWriteError, help_on
from bids_hmri.core.findings import logger

LONGEST_WAIT = 3600.0  # s
LEASE = 30.0  # s without a sign of life, after which a lease's holder counts as dead
_ENOTSUPP = 524  # the kernel's own code, which Cray's DVS passes on
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, _ENOTSUPP)


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold a folder's lock. The system frees that of a killed job; without locks, a lease runs out."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = _acquired(FileLock(folder / ".lock", fallback_to_soft=False))
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
            lock = _acquired(
                SoftFileLease(folder / ".lease", lease_duration=LEASE, heartbeat_interval=LEASE / 10)
            )
    try:
        yield
    finally:
        lock.release()
    if isinstance(lock, SoftFileLease) and lock.compromise:
        raise CannotWriteError(
            f"This job lost {lock.lock_file}, perhaps while it was suspended, so another may have written to "
            f"{folder} at the same time. When both have ended, run again with --overwrite."
        )


def _acquired(lock: BaseFileLock) -> BaseFileLock:
    with suppress(Timeout):
        lock.acquire(timeout=0)
        return lock
    logger.warning(
        "Waiting for the job that holds %s.%s %s",
        lock.lock_file,
        f" If it was killed, this one goes on in {LEASE:g} s." if isinstance(lock, SoftFileLease) else "",
        help_on("waiting-for-lock"),
    )
    try:
        lock.acquire(timeout=LONGEST_WAIT, poll_interval=0.2)
    except Timeout:
        raise CannotWriteError(
            f"Another job has held {lock.lock_file} for an hour, and is still alive. Let it end or cancel "
            "it, and run again."
        ) from None
    return lock
