"""Dask distributed, by a scheduler's address or through a job queue. Workers must see the same paths."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from bids_hmri.errors import UsageError, suggest
from bids_hmri.execution.participant import Outcome
from bids_hmri.execution.scheduling import Task, lost
from bids_hmri.results.plan import ParticipantPlan
from bids_hmri.text.documents import read_toml
from bids_hmri.threads import Mapper

_QUEUES = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "htcondor": "HTCondorCluster",
    "oar": "OARCluster",
}


@contextmanager
def connect(target: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--cluster needs Dask. Install bids-hmri with its `cluster` extra.") from None
    with ExitStack() as stack:
        scheduler = stack.enter_context(_start_queue(Path(target))) if target.endswith(".toml") else target
        try:
            client = Client(scheduler, timeout=30, set_as_default=False)
        except (OSError, ValueError) as error:
            raise UsageError(
                f"No Dask scheduler answers at {target} ({error}). Give tcp://HOST:PORT, or a .toml file."
            ) from None
        with client:
            yield client


def _start_queue(path: Path) -> Any:
    import dask_jobqueue

    options = read_toml(path)
    kind, jobs = str(options.pop("kind", "")), options.pop("jobs", 1)
    if kind not in _QUEUES:
        raise UsageError(f"{path}: kind is '{kind}'. {suggest(kind, _QUEUES)}")
    # One task at a time in each job, which then has all of the job's cores and memory.
    options |= {
        "processes": 1,
        "worker_extra_args": [*options.get("worker_extra_args", []), "--nthreads", "1"],
    }
    options["scheduler_options"] = {"dashboard": False, "dashboard_address": None} | options.get(
        "scheduler_options", {}
    )
    try:
        cluster = getattr(dask_jobqueue, _QUEUES[kind])(**options)
    except (TypeError, ValueError, RuntimeError, OSError) as error:
        raise UsageError(f"{path}: dask-jobqueue refused these options: {error}") from None
    try:
        cluster.scale(jobs=jobs)
        cluster.sync(cluster._correct_state)  # a refused submission would otherwise leave us waiting for ever
    except Exception as error:
        raise UsageError(f"{path}: the jobs could not be submitted: {error}") from None
    return cluster


def run_on_cluster(client: Any, task: Task, plans: Sequence[ParticipantPlan]) -> Iterator[Outcome]:
    """A lost worker's participant goes to another, which finds a clean slate or finished work."""
    from distributed import KilledWorker, as_completed

    futures = {client.submit(task, plan, pure=False): plan for plan in plans}
    for future in as_completed(futures, loop=client.loop):
        try:
            yield future.result()
        except KilledWorker:
            yield lost(futures[future])


def mapper(client: Any) -> Mapper:
    """An ordered `map` over the cluster."""

    def run(function: Callable, items: Sequence) -> Iterator:
        # Sent once: it can hold a whole batch of permutations.
        shared = client.submit(tuple, [function], pure=False)
        futures = [client.submit(_call, shared, item, pure=False) for item in items]
        while futures:
            yield futures.pop(0).result()

    return run


def _call(shared: tuple[Callable], item: object) -> object:
    return shared[0](item)
