"""The CPUs and memory that a job was given, and how participants share them."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bids_hmri.derivatives.spaces import parse_spaces
from bids_hmri.errors import UsageError
from bids_hmri.results.plan import Job
from bids_hmri.settings.schema import Run, Settings

GIGABYTE = 1e9


@dataclass(frozen=True)
class Allocation:
    workers: int
    threads: int


def _cgroup_values(name: str, root: Path, membership: Path) -> list[list[str]]:
    """The file `name` of our control group and of each above it, for cgroup versions 1 and 2."""
    folders = {root, root / name.split(".")[0]}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = root / controllers / path.lstrip("/")
            folders |= {folder for folder in (group, *group.parents) if folder.is_relative_to(root)}
    values = []
    for folder in folders:
        with suppress(OSError):
            values.append((folder / name).read_text().split())
    return [value for value in values if value and value[0].isdecimal()]


def available_cpus(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    counts += [
        math.ceil(int(quota) / int(period)) for quota, period in _cgroup_values("cpu.max", root, membership)
    ]
    period = next(iter(_cgroup_values("cpu.cfs_period_us", root, membership)), ["100000"])[0]
    counts += [
        math.ceil(int(quota) / int(period))
        for (quota,) in _cgroup_values("cpu.cfs_quota_us", root, membership)
    ]
    return max(1, min(counts))


def available_memory(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> float:
    if not hasattr(os, "sysconf"):
        raise UsageError(
            "bids-hmri is not tested on Windows, and cannot tell how much memory this machine has. Run it in "
            "WSL 2 or in Docker. To try it here all the same, state the memory with --mem-gb."
        )
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [int(value[0]) for value in _cgroup_values(name, root, membership)]
    return float(min(limits))


def memory_limit(settings: Run) -> float:
    return settings.mem_gb * GIGABYTE if settings.mem_gb else available_memory()


def memory_needed(job: Job, settings: Settings) -> float:
    """An upper estimate of a job's peak, in bytes.

    It was fitted to benchmarks/speed.py, for a head that fills half of the image.
    """
    if job.fields_only:
        return 0.5 * GIGABYTE
    run = job.runs[0]
    voxels = max(math.prod(contrast.echoes[0].header.shape) for contrast in run.contrasts)
    echoes = sum(len(contrast.echoes) for contrast in run.contrasts)
    per_voxel = 60 + 2.6 * echoes + 110 * (len(job.runs) - 1)
    by_echo = {"mppca": (5, 16), "spatial": (0, 2.5)}[settings.denoise.method][bool(run.contrasts[0].phases)]
    per_voxel += echoes * (settings.denoise.enabled * by_echo + 1.5 * (settings.decay.fit == "robust"))
    per_voxel += 10 * settings.denoise.enabled
    per_voxel += 50 * bool(job.megahertz) + (10 + 1.5 * echoes) * run.main_field.corrects
    finest = min((space.resolution or 1.0 for space in parse_spaces(settings.space.outputs)), default=2.0)
    return GIGABYTE * (0.45 + job.anatomy * (0.55 + 0.5 / finest**3)) + voxels * per_voxel


def allocate(jobs: list[Job], participants: int, settings: Settings) -> Allocation:
    cpus, limit = settings.run.nprocs or available_cpus(), memory_limit(settings.run)
    largest = max(jobs, key=lambda job: memory_needed(job, settings))
    if (need := memory_needed(largest, settings)) > limit:
        source = "--mem-gb allows" if settings.run.mem_gb else "this job was given"
        raise UsageError(
            f"{largest.prefix} needs about {need / GIGABYTE:.1f} GB of memory, and {source} "
            f"{limit / GIGABYTE:.1f} GB. Allow more."
        )
    workers = max(1, min(participants, cpus // (settings.run.omp_nthreads or 1), int(limit // need)))
    return Allocation(workers, min(settings.run.omp_nthreads or cpus // workers, cpus))


def group_threads(settings: Run, fixed: float, per_thread: float) -> int:
    """The group level streams people and voxels, so its memory grows with its threads, not its cohort."""
    if (limit := memory_limit(settings)) < fixed + per_thread:
        raise UsageError(
            f"The group level needs about {(fixed + per_thread) / GIGABYTE:.1f} GB of memory here, and has "
            f"{limit / GIGABYTE:.1f} GB. Allow more with --mem-gb."
        )
    return min(settings.nprocs or available_cpus(), int((limit - fixed) // per_thread))
