"""The CPUs and memory that a job was given, and how participants share them."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bids_hmri.core.errors import BadDataError, UsageError
from bids_hmri.dataset.plan import Job, ParticipantPlan
from bids_hmri.derivatives.spaces import parse_spaces
from bids_hmri.numerics.spatial.masks import head_mask
from bids_hmri.settings.schema import RunSettings, Settings

GIGABYTE = 1e9
LARGEST_HEAD = 5.5e6  # mm³, with its face and neck
_MEBIBYTE = 2**20
_MOST_WORKER_THREADS = 8  # a participant gains little from more

# What queues tell a job, in case they do not confine it: Slurm, Grid Engine, PBS Pro, Torque and LSF.
_CPU_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "NCPUS",
    "PBS_NCPUS",
    "PBS_NUM_PPN",
    "PBS_NP",
    "LSB_DJOB_NUMPROC",
)
_MEMORY_VARIABLES = {"SLURM_MEM_PER_NODE": _MEBIBYTE, "PBS_RESC_MEM": 1}  # with the bytes in their unit


@dataclass(frozen=True)
class Allocation:
    workers: int
    threads: int


@dataclass(frozen=True)
class Share:
    """What one task may use of a Dask worker."""

    neighbours: int  # the tasks that can run at once on its machine, itself included
    cores: int | None  # that the queue's file asks for
    memory: float | None  # bytes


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


def _granted(variable: str) -> int:
    """The number in a queue's variable. 0 stands for no limit."""
    text = os.environ.get(variable, "").strip()
    return int(text) if text.isdecimal() else 0


def available_cpus(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """Count the CPUs that the machine, the container or the queue allows this process."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    counts += [
        math.ceil(int(quota) / int(period)) for quota, period in _cgroup_values("cpu.max", root, membership)
    ]
    period = next(iter(_cgroup_values("cpu.cfs_period_us", root, membership)), ["100000"])[0]
    counts += [
        math.ceil(int(quota) / int(period))
        for (quota,) in _cgroup_values("cpu.cfs_quota_us", root, membership)
    ]
    counts += filter(None, map(_granted, _CPU_VARIABLES))
    return max(1, min(counts))


def available_memory(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> float:
    """Return the bytes that the machine, the container or the queue allows this process."""
    if not hasattr(os, "sysconf"):
        raise UsageError(
            "bids-hmri is not tested on Windows, and cannot tell how much memory this machine has. Run it in "
            "WSL 2 or in Docker. To try it here all the same, state the memory with --mem-gb."
        )
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [int(value[0]) for value in _cgroup_values(name, root, membership)]
    limits += [unit * _granted(variable) for variable, unit in _MEMORY_VARIABLES.items()]
    cpus = _granted("SLURM_CPUS_ON_NODE") or _granted("SLURM_CPUS_PER_TASK") or 1
    limits.append(cpus * _granted("SLURM_MEM_PER_CPU") * _MEBIBYTE)
    import resource  # Windows has no such module

    kinds = (resource.RLIMIT_AS, resource.RLIMIT_DATA, resource.RLIMIT_RSS)
    limits += [resource.getrlimit(kind)[0] for kind in kinds]
    return float(min(limit for limit in limits if limit > 0))


def _memory_limit(settings: RunSettings) -> float:
    return settings.mem_gb * GIGABYTE if settings.mem_gb else available_memory()


def memory_needed(job: Job, settings: Settings, head: float = LARGEST_HEAD) -> float:
    """Return an upper estimate of a job's peak in bytes, for a `head` of that many mm³.

    It was fitted to benchmarks/speed.py. The peak lies in the resampling, the decay fit or the anatomy.
    """
    if job.fields_only:
        return 0.5 * GIGABYTE
    run = job.runs[0]
    grid = max(
        (contrast.echoes[0].header.grid for contrast in run.contrasts), key=lambda g: math.prod(g.shape)
    )
    voxels, echoes = math.prod(grid.shape), sum(len(contrast.echoes) for contrast in run.contrasts)
    inside = min(max(head / grid.voxel_volume, voxels / 3), voxels) if settings.maps.mask_air else voxels

    has_phase, first = bool(run.contrasts[0].phases), run.contrasts[0].echoes[0]
    width = 2 if first.header.is_compact and first.rescale == (1, 0) and not has_phase else 4
    longest = max(len(contrast.echoes) for contrast in run.contrasts)
    resampling = (26 + width * longest) * voxels + (10 + 4 * echoes) * inside

    denoising = {"mppca": (10, 32), "spatial": (0, 5)}[settings.denoise.method][has_phase]
    options = (
        settings.denoise.enabled * (55 + denoising * echoes)
        + (run.decay_fit == "robust") * (5 + 2 * settings.denoise.enabled) * echoes
        + run.main_field.corrects * (20 + 3 * echoes)
    )
    by_voxel = 25 if options or has_phase else 5
    fit = by_voxel * voxels + (110 + 4 * echoes + options) * inside
    mapping = (0.4 + 0.25 * job.anatomy) * GIGABYTE + max(resampling, fit)
    finest = min((space.resolution or 1.0 for space in parse_spaces(settings.space.outputs)), default=2.0)
    anatomy = job.anatomy * ((0.82 + 0.4 / finest**3) * GIGABYTE + 27 * voxels + 122 * inside)
    return max(mapping, anatomy) + inside * (220 * (len(job.runs) - 1) + 140 * bool(job.megahertz))


def _memory_within(limit: float, job: Job, settings: Settings) -> float:
    """Where the largest head would not fit, this one is measured. That takes a second."""
    need = memory_needed(job, settings)
    if need <= limit or memory_needed(job, settings, 0) > limit:
        return need
    try:
        image = job.runs[0].contrasts[0].echoes[0].read()
    except BadDataError:  # the participant will fail on it, and need not stop the others
        return memory_needed(job, settings, 0)
    return memory_needed(job, settings, 1.05 * head_mask(image).sum() * image.grid.voxel_volume)


def allocate(jobs: list[Job], participants: int, settings: Settings) -> Allocation:
    """Choose how many of the `participants` run at once, and stop if one of their `jobs` cannot fit."""
    cpus, limit, need = settings.run.nprocs or available_cpus(), _memory_limit(settings.run), 0.0
    for job in jobs:
        need = max(need, _memory_within(limit, job, settings))
        _require_memory(need, limit, job, "--mem-gb allows" if settings.run.mem_gb else "this job was given")
    workers = max(1, min(participants, cpus // (settings.run.omp_nthreads or 1), int(limit // need)))
    return Allocation(workers, min(settings.run.omp_nthreads or cpus // workers, cpus))


def group_threads(settings: RunSettings, fixed: float, per_thread: float) -> int:
    """Return the threads that fit, given the bytes that are `fixed` and those `per_thread`."""
    limit = _memory_limit(settings)
    if limit < fixed + per_thread:
        raise UsageError(
            f"The group level needs about {(fixed + per_thread) / GIGABYTE:.1f} GB of memory here, and has "
            f"{limit / GIGABYTE:.1f} GB. Allow more with --mem-gb."
        )
    return min(settings.nprocs or available_cpus(), int((limit - fixed) // per_thread))


def threads_on_worker(plan: ParticipantPlan, settings: Settings, share: Share) -> int:
    """Return a participant's threads on a Dask worker, and stop if they cannot fit into its `share`."""
    limit = min(share.memory or math.inf, _memory_limit(settings.run))
    for job in plan.jobs:
        _require_memory(_memory_within(limit, job, settings), limit, job, "its worker has")
    cpus = min(share.cores, available_cpus()) if share.cores else available_cpus() // share.neighbours
    return settings.run.omp_nthreads or max(1, min(cpus, _MOST_WORKER_THREADS))


def _require_memory(need: float, limit: float, job: Job, source: str) -> None:
    if need > limit:
        raise UsageError(
            f"{job.prefix} needs about {need / GIGABYTE:.1f} GB of memory, and {source} "
            f"{limit / GIGABYTE:.1f} GB. Allow more."
        )
