"""One participant: each job run or skipped, its log file, and then the report."""

import logging
import threading
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from bids_hmri.core.documents import write_json, writing
from bids_hmri.core.errors import HmriError
from bids_hmri.core.findings import Journal, logger
from bids_hmri.core.names import format_entities, output_path
from bids_hmri.core.parallel import use_threads
from bids_hmri.core.privacy import public_command
from bids_hmri.dataset.origin import files_of, is_image
from bids_hmri.dataset.plan import Job, ParticipantPlan, describe_job
from bids_hmri.dataset.standing import Study
from bids_hmri.derivatives import store
from bids_hmri.derivatives.failures import Failure, record_run
from bids_hmri.derivatives.locks import exclusive
from bids_hmri.derivatives.members import metrics_files, read_member
from bids_hmri.derivatives.spaces import parse_spaces, study_template_paths
from bids_hmri.execution.allocator import tune_allocator
from bids_hmri.execution.reporting import renew_participant_page
from bids_hmri.execution.resources import memory_needed
from bids_hmri.execution.resuming import fingerprint, midpoint_stamp, origin_of, reason_to_run, rival_records
from bids_hmri.execution.scheduling import Outcome
from bids_hmri.participant.longitudinal.sessions import share_anatomy
from bids_hmri.participant.normalise.spaces import prepare_template
from bids_hmri.participant.pipeline import run_job, with_methods
from bids_hmri.participant.workspace import Workspace
from bids_hmri.report.page import outdate_pages
from bids_hmri.settings.request import Request
from bids_hmri.settings.schema import STUDY, Settings

_LARGE_JOB = 2.4e9  # bytes, beyond which saving memory matters more than saving time
_LONG_QUEUE = 80  # files, so that the writing of the native maps can wait for an idle core


def run_participant(plan: ParticipantPlan, request: Request, study: Study, threads: int) -> Outcome:
    """Run a participant's jobs and write their page. Their trouble raises no error, so the others go on."""
    person, output = f"sub-{plan.label}", request.output
    tasks = [(job.entities, partial(_run_job, job, request, study)) for job in plan.jobs]
    tasks.append(({"sub": plan.label}, partial(_join_sessions, plan, request.settings, study)))
    journals, failures, failed_sessions = [], [], []
    try:
        with use_threads(threads), exclusive(output / person), _logging_to_file(output, plan.label):
            _record_exclusions(study, plan.label)
            for entities, task in tasks:
                try:
                    journals.append(task())
                except Exception as error:
                    failures.append(_as_outcome(plan.label, format_entities(entities), error))
                    failed_sessions.append(entities.get("ses"))
            if failures:
                outcome = replace(failures[0], message="\n".join(failure.message for failure in failures))
                report_failure(
                    outcome, study, request.sessions, [] if None in failed_sessions else failed_sessions
                )
                return outcome
            record_run(output, plan.label, request.sessions, None)
            renew_participant_page(study, plan.label)
    except Exception as error:
        return _as_outcome(plan.label, person, error)
    return Outcome(plan.label, warnings=sum(len(journal.warnings) for journal in journals if journal))


def report_failure(
    outcome: Outcome, study: Study, tried: Sequence[str], failed: Sequence[str | None] = ()
) -> None:
    """Record that some or all of the sessions that were `tried` have `failed`, and say so on the page."""
    failure = Failure(message=outcome.message, exit_code=outcome.exit_code, sessions=list(failed))
    with suppress(HmriError):  # the outcome itself still reaches the user
        record_run(study.output, outcome.label, tried, failure)
        renew_participant_page(study, outcome.label)


def _record_exclusions(study: Study, label: str) -> None:
    """The group level counts them, also where it has no scans at hand."""
    path = study.output / store.excluded_path(label)
    images = filter(is_image, files_of(study.source, f"sub-{label}"))
    names = [name for name in images if study.decisions.excluding(name)]
    if names != store.read_record(path).get("Files", []):
        write_json(path, {"Files": names})


def _run_job(job: Job, request: Request, study: Study) -> Journal | None:
    """Returns None if the job was already finished."""
    output, settings, record = request.output, request.settings, store.record_path(job.entities)
    uses_study = job.anatomy and any(space.name == STUDY for space in parse_spaces(settings.space.outputs))
    current = fingerprint(job, settings, study_template_paths(output) if uses_study else ())
    origin = origin_of(job, settings, study)
    reason = reason_to_run(output, job, current, origin, settings.anatomy.longitudinal)
    if settings.run.overwrite:
        reason = "--overwrite was given"
    if reason is None:
        logger.info("%s: finished before, and nothing has changed; skipped", job.prefix)
        store.update_record(output / record, {"Origin": origin.stored()})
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
            "Origin": origin,
            "SuppliedMaps": job.supplied.maps,
            "Command": public_command(request.command),
            "Seconds": work.journal.seconds,
        }
        outdate_pages(output, job.entities["sub"])
        staging.publish(record, facts, rival_records(output, job))
    return work.journal


def _join_sessions(plan: ParticipantPlan, settings: Settings, study: Study) -> Journal | None:
    """All finished sessions, also those of earlier runs. Returns None if there is nothing to do."""
    output, record = study.output, store.midpoint_record_path(plan.label)
    if not settings.anatomy.longitudinal and not (output / record).exists():
        return None
    finished = [read_member(output, path) for path in metrics_files(output, plan.label)]
    if not any(member.midpoint_stamp for member in finished):
        store.withdraw(output, record)
    members = [
        member for member in finished if member.is_segmented and not study.lasting_objection_to(member)
    ]
    stamps = {member.midpoint_stamp for member in members}
    if not settings.anatomy.longitudinal or not members or stamps == {midpoint_stamp(members)}:
        return None
    journal = Journal(f"sub-{plan.label}")
    atlases = {
        name: atlas for job in plan.jobs for name, atlas in job.supplied.atlases.items() if atlas.space
    }
    outdate_pages(output, plan.label)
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
