"""One participant: each job run or skipped, its log file, and then the report."""

import logging
import shlex
import threading
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from bids_hmri.core.documents import write_json, writing
from bids_hmri.core.errors import CannotWriteError, HmriError
from bids_hmri.core.findings import Journal, logger
from bids_hmri.core.names import format_entities, output_path
from bids_hmri.core.parallel import use_threads
from bids_hmri.core.text import read_json
from bids_hmri.dataset.plan import Job, ParticipantPlan, describe_job
from bids_hmri.derivatives import store
from bids_hmri.derivatives.locks import exclusive
from bids_hmri.derivatives.members import metrics_files, read_member
from bids_hmri.derivatives.spaces import parse_spaces, study_template_paths
from bids_hmri.execution.allocator import tune_allocator
from bids_hmri.execution.reporting import report_participant
from bids_hmri.execution.resources import memory_needed
from bids_hmri.execution.resuming import fingerprint, midpoint_stamp, reason_to_run, rival_records
from bids_hmri.execution.scheduling import Outcome
from bids_hmri.participant.longitudinal.sessions import share_anatomy
from bids_hmri.participant.normalise.spaces import prepare_template
from bids_hmri.participant.pipeline import run_job, with_methods
from bids_hmri.participant.workspace import Workspace
from bids_hmri.settings.schema import STUDY, Settings

_LARGE_JOB = 2.4e9  # bytes, beyond which saving memory matters more than saving time
_LONG_QUEUE = 80  # files, so that the writing of the native maps can wait for an idle core


def run_participant(
    plan: ParticipantPlan, output: Path, settings: Settings, threads: int, command: tuple[str, ...]
) -> Outcome:
    """Run a participant's jobs and write their page. Their trouble raises no error, so the others go on."""
    person = f"sub-{plan.label}"
    tasks = [(job.entities, partial(_run_job, job, output, settings, command)) for job in plan.jobs]
    tasks.append(({"sub": plan.label}, partial(_join_sessions, plan, output, settings)))
    journals, failures, failed_sessions = [], [], []
    try:
        with use_threads(threads), exclusive(output / person), _logging_to_file(output, plan.label):
            for number, (entities, task) in enumerate(tasks):
                try:
                    journals.append(task())
                except Exception as error:
                    failures.append(_as_outcome(plan.label, format_entities(entities), error))
                    failed_sessions += [entities.get("ses")] if number < len(plan.jobs) else []
            if failures:
                outcome = replace(failures[0], message="\n".join(failure.message for failure in failures))
                report_failure(outcome, output, failed_sessions)
                return outcome
            earlier = output / store.failure_path(plan.label)
            if any(journals) or earlier.exists() or not (output / f"{person}.html").exists():
                done = {job.entities.get("ses") for job in plan.jobs}
                if earlier.exists() and done >= set(read_json(earlier)["Sessions"]):
                    with writing(earlier):
                        earlier.unlink()
                report_participant(output, plan.label)
    except Exception as error:
        return _as_outcome(plan.label, person, error)
    return Outcome(plan.label, warnings=sum(len(journal.warnings) for journal in journals if journal))


def report_failure(outcome: Outcome, output: Path, sessions: Sequence[str | None]) -> None:
    """Record why a participant's `sessions` have failed, and say so on their page."""
    facts = {"Message": outcome.message, "ExitCode": outcome.exit_code, "Sessions": sessions}
    with suppress(CannotWriteError):  # the outcome itself still reaches the user
        write_json(output / store.failure_path(outcome.label), facts)
        report_participant(output, outcome.label)


def _run_job(job: Job, output: Path, settings: Settings, command: tuple[str, ...]) -> Journal | None:
    """Returns None if the job was already finished."""
    uses_study = job.anatomy and any(space.name == STUDY for space in parse_spaces(settings.space.outputs))
    current = fingerprint(job, settings, study_template_paths(output) if uses_study else ())
    reason = reason_to_run(output, job, current, settings.anatomy.longitudinal)
    if settings.run.overwrite:
        reason = "--overwrite was given"
    if reason is None:
        logger.info("%s: finished before, and nothing has changed; skipped", job.prefix)
        return None
    logger.info("%s: running, because %s", job.prefix, reason)
    logger.debug("%s", describe_job(job, settings))
    is_large = memory_needed(job, settings) > _LARGE_JOB
    tune_allocator(is_large)
    person, queue = f"sub-{job.entities['sub']}", store.SHORT_QUEUE if is_large else _LONG_QUEUE
    with store.Staging(output, person, queue) as staging, ThreadPoolExecutor(1) as background:
        if job.anatomy:  # it fills the gaps that the first steps leave in the cores
            background.submit(prepare_template, settings.space.outputs)
        work = Workspace(job, settings, staging)
        run_job(work)
        facts = {
            "Runs": [run.prefix for run in job.runs],
            "Fingerprint": current,
            "Command": shlex.join(command),
            "Seconds": work.journal.seconds,
        }
        staging.publish(store.record_path(job.entities), facts, rival_records(output, job))
    return work.journal


def _join_sessions(plan: ParticipantPlan, output: Path, settings: Settings) -> Journal | None:
    """All finished sessions, also those of earlier runs. Returns None if there is nothing to do."""
    record = store.midpoint_record_path(plan.label)
    if not settings.anatomy.longitudinal and not (output / record).exists():
        return None
    finished = [read_member(output, path) for path in metrics_files(output, plan.label)]
    members = [member for member in finished if member.is_segmented]
    stamps = {member.midpoint_stamp for member in members}
    if stamps <= {None}:
        store.withdraw(output, record)
    if not settings.anatomy.longitudinal or not members or stamps == {midpoint_stamp(members)}:
        return None
    journal = Journal(f"sub-{plan.label}")
    atlases = {
        name: atlas for job in plan.jobs for name, atlas in job.supplied.atlases.items() if atlas.space
    }
    share_anatomy(members, atlases, midpoint_stamp(members), with_methods, journal)
    return journal


def _as_outcome(label: str, prefix: str, error: Exception) -> Outcome:
    if isinstance(error, HmriError):
        return Outcome(label, error.exit_code, str(error))
    if isinstance(error, MemoryError):
        return Outcome(label, 1, f"{prefix} ran out of memory. Give the job more, or lower --nprocs.")
    logger.debug("%s", "".join(traceback.format_exception(error)))
    return Outcome(
        label,
        1,
        f"{prefix}: internal fault ({type(error).__name__}: {error}). Please report it, with the log in "
        f"sub-{label}/log.",
    )


@contextmanager
def _logging_to_file(output: Path, label: str) -> Iterator[None]:
    path = output / output_path({"sub": label}, "log", "run.log")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        handler = logging.FileHandler(path, encoding="utf-8", errors="replace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    handler.handleError = lambda record: None  # type: ignore[method-assign]  # a full disk is reported once, by the job
    thread = threading.get_ident()  # a Dask worker may run several participants in one process
    handler.addFilter(lambda record: record.thread == thread)
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        with suppress(OSError):
            handler.close()
