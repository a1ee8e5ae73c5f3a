"""The participant level: plan everyone, then run those whose plan holds."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from functools import partial

from bids_hmri.core.documents import write_file
from bids_hmri.core.errors import HmriError, NothingMatchedError, UsageError
from bids_hmri.derivatives.description import describe_output
from bids_hmri.derivatives.ownership import check_folders
from bids_hmri.derivatives.spaces import find_template, needed_templates, templateflow_facts
from bids_hmri.derivatives.store import outlived
from bids_hmri.discovery.folders import select_participants
from bids_hmri.discovery.plan_text import describe_job
from bids_hmri.discovery.planning import plan_participant
from bids_hmri.execution.cluster import connect
from bids_hmri.execution.outcome import Outcome
from bids_hmri.execution.participant import report_failure, run_participant
from bids_hmri.execution.resources import allocate, available_cpus
from bids_hmri.execution.scheduling import run_locally
from bids_hmri.quality import dataset
from bids_hmri.quality.journal import Journal, logger
from bids_hmri.reports.page import write_help
from bids_hmri.results.plan import ParticipantPlan
from bids_hmri.settings.loading import settings_to_toml
from bids_hmri.settings.request import Request
from bids_hmri.settings.schema import DEFAULT_TEMPLATE


def plan_all(request: Request) -> tuple[list[ParticipantPlan], list[Outcome]]:
    plans, failures, empty = [], [], []
    for label in select_participants(request.source, request.participants):
        try:
            plan = plan_participant(request.source, label, request.sessions, request.settings)
        except UsageError:
            raise
        except HmriError as error:
            failures.append(Outcome(label, error.exit_code, str(error)))
            continue
        if plan.jobs:
            plans.append(plan)
        else:
            empty.append(label)
    nothing = "has no MPM, MTS, VFA, MEGRE or calibration scans"
    nothing += f" in session {', '.join(request.sessions)}" if request.sessions else ""
    nothing += " that pass the filter" if request.settings.input.filter_file else ""
    if not plans and not failures:
        raise NothingMatchedError(
            f"The selection in {request.source} {nothing}. Check the labels and the files' suffixes."
        )
    if request.participants:
        code = NothingMatchedError.exit_code
        failures += [Outcome(label, code, f"sub-{label} {nothing}. Check its files.") for label in empty]
    else:
        Journal().warn(dataset.no_scans(empty, nothing))
    return plans, failures


def dry_run(request: Request) -> tuple[str, list[Outcome]]:
    check_folders(request.source, request.output)
    plans, failures = plan_all(request)
    text = "\n\n".join(describe_job(job, request.settings) for plan in plans for job in plan.jobs)
    return text, [*failures, *(Outcome(plan.label) for plan in plans)]


def run_participant_level(request: Request, validation: Future[list[str]] | None) -> list[Outcome]:
    """The `validation` runs beside it, and its objections are told as soon as they come."""
    source, output, settings = request.source, request.output, request.settings
    Journal().warn(dataset.no_description(source))
    if validation:
        validation.add_done_callback(_tell_objections)
    plans, outcomes = plan_all(request)
    for failure in outcomes:
        logger.error("sub-%s cannot be processed. %s", failure.label, failure.message)
    _check_templates(plans, request)
    running = _start(plans, request) if plans else iter(())
    describe_output(source, output, (s for plan in plans for job in plan.jobs for s in job.supplied.maps))
    write_help(output)
    write_file(output / "logs" / "settings.toml", settings_to_toml(settings))
    for failure in outcomes:
        report_failure(failure, output, request.sessions)
    logger.info("%d participant(s) to process", len(plans), extra={"total": len(plans)})
    if True:
        for outcome in running:
            outcomes.append(outcome)
            logger.info("sub-%s: %s", outcome.label, outcome.state, extra={"advance": True})
            Journal().warn(dataset.withdrawn_scan(outlived(source, output, outcome.label)))
    return outcomes


def _start(plans: Sequence[ParticipantPlan], request: Request) -> Iterator[Outcome]:
    """Refuses too little memory at once; nothing runs until the result is iterated."""
    settings = request.settings
    task = partial(run_participant, output=request.output, settings=settings, command=request.command)
    if settings.run.cluster:
        return _on_cluster(task, plans, request)
    allocation = allocate([job for plan in plans for job in plan.jobs], len(plans), settings)
    return run_locally(partial(task, threads=allocation.threads), plans, allocation.workers)


def _on_cluster(task: partial, plans: Sequence[ParticipantPlan], request: Request) -> Iterator[Outcome]:
    run = request.settings.run
    with connect(str(run.cluster), request.output) as cluster:
        yield from cluster.run_participants(partial(_with_worker_threads, task, run.omp_nthreads), plans)


def _with_worker_threads(task: partial, threads: int | None, plan: ParticipantPlan) -> Outcome:
    return task(plan, threads=threads or min(available_cpus(), 8))


def _check_templates(plans: Sequence[ParticipantPlan], request: Request) -> None:
    """A template that cannot be had stops the run before any participant has started."""
    jobs, spaces = [job for plan in plans for job in plan.jobs if job.anatomy], request.settings.space.outputs
    names = {name for job in jobs for name in needed_templates(spaces, job.supplied.atlas_spaces)}
    for name in sorted(names - {DEFAULT_TEMPLATE}):
        find_template(name, request.output)
    if jobs:
        templateflow_facts(spaces, [])


def _tell_objections(validation: Future[list[str]]) -> None:
    try:
        Journal().warn(dataset.validator_objects(validation.result()))
    except OSError as error:
        Journal().warn(dataset.validator_failed(error))
