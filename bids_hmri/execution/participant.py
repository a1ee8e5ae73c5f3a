"""One participant: each job run or skipped, then the report."""

import shlex
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bids_hmri.core.documents import write_json, writing
from bids_hmri.core.errors import CannotWriteError, HmriError
from bids_hmri.core.parallel import use_threads
from bids_hmri.core.text import read_json
from bids_hmri.derivatives import store
from bids_hmri.derivatives.locks import exclusive
from bids_hmri.derivatives.members import metrics_files, read_member
from bids_hmri.derivatives.spaces import parse_spaces, study_template_paths
from bids_hmri.discovery.plan_text import describe_job
from bids_hmri.execution import resuming
from bids_hmri.execution.logs import logging_to_file
from bids_hmri.execution.outcome import Outcome
from bids_hmri.participant.fields_alone import make_fields
from bids_hmri.participant.finished import is_segmented
from bids_hmri.participant.longitudinal import share_anatomy
from bids_hmri.participant.pipeline import make_maps
from bids_hmri.publishing.participant import Publisher
from bids_hmri.quality.journal import Journal, logger
from bids_hmri.results.plan import Job, ParticipantPlan
from bids_hmri.settings.schema import STUDY, Settings


def run_participant(
    plan: ParticipantPlan, output: Path, settings: Settings, threads: int, command: tuple[str, ...]
) -> Outcome:
    """Never raises for a participant's own trouble: that must not stop the others."""
    from bids_hmri.reports.participant import write_participant_report

    failures, failed_sessions, warnings = [], [], 0
    try:
        with (
            use_threads(threads),
            exclusive(output / f"sub-{plan.label}"),
            logging_to_file(output, plan.label),
        ):
            changed = False
            for job in plan.jobs:
                try:
                    count = _run_job(job, output, settings, command)
                    changed, warnings = changed or count is not None, warnings + (count or 0)
                except Exception as error:
                    failures.append(_as_outcome(plan.label, job.prefix, error))
                    failed_sessions.append(job.entities.get("ses"))
            try:
                count = _join_sessions(plan, output, settings)
                changed, warnings = changed or count is not None, warnings + (count or 0)
            except Exception as error:
                failures.append(_as_outcome(plan.label, f"sub-{plan.label}", error))
            failure = output / store.failure_path(plan.label)
            if failures:
                return report_failure(
                    Outcome(plan.label, failures[0].exit_code, "\n".join(f.message for f in failures)),
                    output,
                    failed_sessions,
                )
            if changed or failure.exists() or not (output / f"sub-{plan.label}.html").exists():
                done = {job.entities.get("ses") for job in plan.jobs}
                if failure.exists() and done >= set(read_json(failure)["Sessions"]):
                    with writing(failure):
                        failure.unlink()
                start = time.perf_counter()
                write_participant_report(output, plan.label)
                logger.debug("sub-%s: report took %.2f s", plan.label, time.perf_counter() - start)
    except Exception as error:
        return _as_outcome(plan.label, f"sub-{plan.label}", error)
    return Outcome(plan.label, warnings=warnings)


def report_failure(outcome: Outcome, output: Path, sessions: Sequence[str | None]) -> Outcome:
    from bids_hmri.reports.participant import write_participant_report

    with suppress(CannotWriteError):  # the outcome itself still reaches the user
        write_json(
            output / store.failure_path(outcome.label),
            {"Message": outcome.message, "ExitCode": outcome.exit_code, "Sessions": sessions},
        )
        write_participant_report(output, outcome.label)
    return outcome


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


def _join_sessions(plan: ParticipantPlan, output: Path, settings: Settings) -> int | None:
    """All finished sessions, also those of earlier runs. Returns as `_run_job` does."""
    record = store.midpoint_record_path(plan.label)
    if not settings.anatomy.longitudinal and not (output / record).exists():
        return None
    members = [
        m for path in metrics_files(output, plan.label) if is_segmented(m := read_member(output, path))
    ]
    stamps = {member.metrics.midpoint.stamp if member.metrics.midpoint else None for member in members}
    if stamps <= {None}:
        store.withdraw(output, record)
    if (
        not settings.anatomy.longitudinal
        or not members
        or stamps == {stamp := resuming.midpoint_stamp(members)}
    ):
        return None
    journal = Journal(f"sub-{plan.label}")
    atlases = {
        name: atlas for job in plan.jobs for name, atlas in job.supplied.atlases.items() if atlas.space
    }
    share_anatomy(members, atlases, stamp, journal)
    return len(journal.warnings)


def _run_job(job: Job, output: Path, settings: Settings, command: tuple[str, ...]) -> int | None:
    """The number of warnings, or None if the job was already finished."""
    uses_study = job.anatomy and any(space.name == STUDY for space in parse_spaces(settings.space.outputs))
    fingerprint = resuming.fingerprint(job, settings, study_template_paths(output) if uses_study else ())
    reason = (
        "--overwrite was given"
        if settings.run.overwrite
        else resuming.reason_to_run(output, job, fingerprint, settings.anatomy.longitudinal)
    )
    if reason is None:
        logger.info("%s: finished before, and nothing has changed; skipped", job.prefix)
        return None
    logger.info("%s: running, because %s", job.prefix, reason)
    logger.debug("%s", plan_text := describe_job(job, settings))

    with store.Staging(output, Path(f"sub-{job.entities['sub']}", ".staging")) as staging:
        journal, publisher = Journal(job.prefix), Publisher(job, settings, staging)
        journal.note(job.notes)
        journal.warn(job.warnings)
        metrics = (make_fields if job.fields_only else make_maps)(job, settings, journal, publisher)
        with journal.stage("writing"):
            publisher.finish(metrics, journal, plan_text)
        facts = {
            "Runs": [run.prefix for run in job.runs],
            "Fingerprint": fingerprint,
            "Command": shlex.join(command),
            "Seconds": journal.seconds,
        }
        staging.publish(store.record_path(job.entities), facts, resuming.rival_records(output, job))
    return len(journal.warnings)
