"""Importing sessions: one, or a whole study in parallel. Each ends with the participant level's plan."""

import signal
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field, replace
from functools import partial
from multiprocessing import active_children, get_context
from pathlib import Path

from bids_hmri.core.errors import HmriError, NothingMatchedError, UsageError, error_for
from bids_hmri.core.findings import logger
from bids_hmri.core.parallel import use_threads
from bids_hmri.dataset.plan import describe_job
from bids_hmri.execution.resources import available_cpus
from bids_hmri.importer import study
from bids_hmri.importer.corrections import Corrections
from bids_hmri.importer.scratch import Terminated, import_scratch
from bids_hmri.importer.session import read_session
from bids_hmri.importer.study import Visit
from bids_hmri.participant.planning import plan_participant
from bids_hmri.settings.schema import Settings


@dataclass(frozen=True)
class Import:
    root: Path
    corrections: Corrections
    dry_run: bool = False
    in_study: bool = False
    overwrite: bool = False
    scratch: Path | None = None


@dataclass
class Imported:
    visit: Visit
    lines: list[str] = field(default_factory=list)  # for the user
    state: str = "imported"
    error: HmriError | None = None
    unused_tables: list[str] | None = None  # None if the session was not read


def require_outside(root: Path, source: Path) -> None:
    """Refuse a dataset whose `root` lies inside the `source`."""
    if root.resolve().is_relative_to(source.resolve()):
        raise UsageError(f"{root} lies inside {source}, which is only read. Choose a folder outside.")


def import_sessions(visits: Sequence[Visit], task: Import, cpus: int | None) -> list[Imported]:
    """Import the `visits`, and return their results in order. One that fails does not stop the others."""
    cpus = cpus or available_cpus()
    workers, results = min(cpus, len(visits)), {}
    logger.info("%d session(s) to import", len(visits), extra={"total": len(visits)})
    with import_scratch() as scratch:
        run = partial(_try_import, task=replace(task, scratch=scratch), threads=cpus // workers)
        for result in _as_finished(run, visits, workers, task.root):
            logger.info("%s: %s", result.visit, result.state, extra={"advance": True})
            results[result.visit] = result
    return [results[visit] for visit in visits]


def _as_finished(
    run: Callable[[Visit], Imported], visits: Sequence[Visit], workers: int, root: Path
) -> Iterator[Imported]:
    if workers == 1:
        yield from map(run, visits)
        return
    # Reading DICOM headers is plain Python, which threads would not share out.
    pool = ProcessPoolExecutor(workers, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN))
    usual = signal.signal(signal.SIGINT, _interrupt_once)
    try:
        for future in as_completed([pool.submit(run, visit) for visit in visits]):
            yield future.result()
    except BrokenProcessPool:
        raise HmriError(
            "A process was killed, most often for lack of memory. Run the same command with fewer --nprocs."
        ) from None
    except Terminated:
        for process in active_children():
            process.kill()
            process.join()
        for visit in visits:
            study.remove_staging(root, visit)
        raise
    finally:
        pool.shutdown(cancel_futures=True)
        signal.signal(signal.SIGINT, usual)


def _interrupt_once(*_: object) -> None:
    """The sessions that have begun are finished. A second Ctrl-C meanwhile would leave the pool hanging."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    raise KeyboardInterrupt


def _try_import(visit: Visit, task: Import, threads: int) -> Imported:
    result = Imported(visit)
    try:
        with use_threads(threads):
            _import(result, task)
    except HmriError as error:
        result.state, result.error = "failed", error
    except OSError as error:
        result.state, result.error = "failed", HmriError(f"{visit.source} cannot be imported: {error}.")
    return result


def _import(result: Imported, task: Import) -> None:
    visit, root = result.visit, task.root
    given = task.corrections.as_text(visit.name)
    corrections = given and study.digest(given)
    record = study.read_import_record(root, visit)
    corrected_anew = task.corrections.path is not None and record.get("Corrections") != corrections
    is_foreign = not record and any((root / visit.folder).glob("anat/*_flip-*"))
    is_same = study.is_same_source(root, visit, record)
    if task.in_study and (is_foreign or (is_same and not corrected_anew)):
        result.state = "already there"
        return
    # The earlier files give way to an unfinished import, to new corrections, and in a study to new series.
    replaces = "Source" not in record or corrected_anew or task.in_study
    if task.in_study and record.get("Corrections") and task.corrections.path is None:
        raise UsageError(
            f"{visit} was imported with corrections, and its files were touched since. "
            "Give --corrections again."
        )
    origin = study.stamp_source(visit.source) | {"Corrections": corrections}
    with read_session(visit, task.corrections, task.in_study, task.scratch) as session:
        result.unused_tables = session.unused_tables
        result.lines.append(session.describe())
        if any(series.is_broken for series in session.series):
            result.state += " without a damaged or incomplete series"
        if not session.items:
            raise NothingMatchedError(
                f"No series in {visit.source} was recognised. The reading gives the reasons."
            )
        if task.dry_run:
            with tempfile.TemporaryDirectory(prefix="bids-hmri-", dir=task.scratch) as trial:
                study.write_items(Path(trial), session.items)
                plan = _plan(Path(trial), result).replace(f"{trial}/", "")
            result.lines += ["Nothing is written in a dry run.", plan]
            return
        # Where the source has all its files still, it is the user's corrections that leave images out.
        may_lose = task.overwrite or (corrected_anew and record.get("Source") == origin["Source"])
        earlier = record.get("Files", {}) if replaces or task.overwrite else {}
        count = study.publish(root, visit, session.items, origin, earlier, may_lose)
    result.lines += [f"Wrote {count} image(s) to {root}. They still show the face.", _plan(root, result)]


def _plan(root: Path, result: Imported) -> str:
    visit, settings = result.visit, Settings()
    try:
        plan = plan_participant(root, visit.participant, [visit.session] if visit.session else [], settings)
    except HmriError as error:
        result.state += ", but it will not run yet"
        return f"\nThe participant level will not run yet. {error}"
    if not plan.jobs:
        result.state += ", but it gives no map"
        return "\nThe participant level can make no map from these scans."
    return "\n".join(["\nThe participant level's plan:", *(describe_job(job, settings) for job in plan.jobs)])


def summarise(results: Sequence[Imported], task: Import) -> str:
    """List a study's sessions by their outcome, and warn of corrections that fit no series."""
    states: dict[str, list[str]] = {}
    for result in results:
        state = result.state.replace("imported", "can be imported") if task.dry_run else result.state
        states.setdefault(state, []).append(str(result.visit))
    lines = [f"{len(names)} session(s) {state}: {', '.join(names)}" for state, names in states.items()]
    read = [set(result.unused_tables) for result in results if result.unused_tables is not None]
    for selector in sorted(set.intersection(*read)) if read else ():
        lines.append(
            f"Warning: {task.corrections.path} names the series '{selector}', which no new session has."
        )
    return "\n".join(lines)


def warn_of_copies(results: Sequence[Imported], task: Import) -> list[str]:
    """Return a warning for each copy: a session that got a new label stays under its old one too."""
    new = {str(result.visit) for result in results if result.state.startswith("imported")}
    return [
        f"Warning: {first} and {second} hold the same images. Remove the one that you do not need. "
        "Help: same-images, on the troubleshooting page that `bids-hmri-tools checks` prints."
        for first, second in (study.find_copies(task.root) if new and not task.dry_run else ())
        if new & {first, second}
    ]


def raise_failures(results: Sequence[Imported]) -> None:
    """Raise one error for all sessions that failed, with the exit code of the first."""
    errors = [(result.visit, result.error) for result in results if result.error]
    if errors:
        lines = [f"{len(errors)} of {len(results)} session(s) failed."]
        lines += [f"{visit}: {error}" for visit, error in errors]
        raise error_for(errors[0][1].exit_code)("\n".join(lines))
