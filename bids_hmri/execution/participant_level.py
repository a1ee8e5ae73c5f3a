"""The participant level: plan everyone, then run those whose plan holds."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial

from bids_hmri.core.documents import write_file
from bids_hmri.core.errors import HmriError, NothingMatchedError, UsageError, error_for
from bids_hmri.core.findings import Journal, logger
from bids_hmri.dataset.decisions import DECISIONS_FILE
from bids_hmri.dataset.origin import files_of, is_image, require_same_study
from bids_hmri.dataset.plan import ParticipantPlan, describe_job
from bids_hmri.dataset.standing import Study
from bids_hmri.dataset.validation import no_description, no_scans
from bids_hmri.derivatives.folder import describe_output
from bids_hmri.derivatives.members import metrics_files, read_member
from bids_hmri.derivatives.spaces import find_template, needed_templates, templateflow_facts
from bids_hmri.execution.cluster import connect
from bids_hmri.execution.participant import report_failure, run_participant
from bids_hmri.execution.reporting import renew_participant_page, troubleshooting_page
from bids_hmri.execution.resources import Share, allocate, threads_on_worker
from bids_hmri.execution.scheduling import Outcome, run_locally
from bids_hmri.group.admission import withdrawn_scan
from bids_hmri.participant.planning import plan_participant
from bids_hmri.report.page import write_help
from bids_hmri.settings.loading import settings_to_toml
from bids_hmri.settings.request import Request
from bids_hmri.settings.schema import DEFAULT_TEMPLATE, Settings


def run_participant_level(request: Request, labels: Sequence[str], dry_run: bool) -> None:
    """Plan and run the participants with these `labels`, or in a `dry_run` only print their plans."""
    Journal().warn(no_description(request.source))
    if not request.settings.run.overwrite:
        require_same_study(request.source, request.output, labels, request.sessions)
    study = Study.open(request.source, request.output, may_be_a_part=True)
    plans, outcomes = _plan_all(request, labels, study)
    if dry_run and plans:
        print("\n\n".join(describe_job(job, request.settings) for plan in plans for job in plan.jobs))
    count = len(plans) + len(outcomes)
    if not dry_run:
        outcomes += _run_all(plans, outcomes, request, study)
        _review_earlier_results(request, study, {outcome.label for outcome in outcomes})
    failures = [outcome for outcome in outcomes if outcome.exit_code]
    if failures:
        lines = [f"sub-{failure.label}: {failure.message}" for failure in failures]
        raise error_for(failures[0].exit_code)(
            "\n".join([f"{len(failures)} of {count} participant(s) failed.", *lines])
        )


def _plan_all(
    request: Request, labels: Sequence[str], study: Study
) -> tuple[list[ParticipantPlan], list[Outcome]]:
    plans, failures = [], []
    for label in labels:
        if _is_excluded(label, request.sessions, study):
            continue
        try:
            plans.append(
                plan_participant(request.source, label, request.sessions, request.settings, study.decisions)
            )
        except UsageError:
            raise
        except HmriError as error:
            failures.append(Outcome(label, error.exit_code, str(error)))
    empty = [plan.label for plan in plans if not plan.jobs]
    nothing = "has no MPM, MTS, VFA, MEGRE or calibration scans"
    nothing += f" in session {', '.join(request.sessions)}" if request.sessions else ""
    nothing += " that pass the filter" if request.settings.input.filter_file else ""
    if len(empty) == len(labels):
        raise NothingMatchedError(
            f"The selection in {request.source} {nothing}. Check the labels and the files' suffixes."
        )
    if request.participants:
        code = NothingMatchedError.exit_code
        failures += [Outcome(label, code, f"sub-{label} {nothing}. Check its files.") for label in empty]
    else:
        Journal().warn(no_scans(empty, nothing))
    return [plan for plan in plans if plan.jobs], failures


def _is_excluded(label: str, sessions: Sequence[str], study: Study) -> bool:
    """Whether the decisions leave nothing of a participant's `sessions`. That is no failure."""
    person = f"sub-{label}"
    images = (
        [name for name in files_of(study.source, person) if is_image(name)] if study.decisions.rows else []
    )
    chosen = [name for name in images if not sessions or any(f"_ses-{s}_" in name for s in sessions)]
    decisions = [study.decisions.excluding(name) for name in chosen or [person]]
    if decisions[0] and all(decisions):
        logger.info("%s: excluded in %s (%s); skipped", person, DECISIONS_FILE.name, decisions[0].reason)
    return all(decisions)


def _run_all(
    plans: Sequence[ParticipantPlan], unplanned: Sequence[Outcome], request: Request, study: Study
) -> list[Outcome]:
    source, output, settings = request.source, request.output, request.settings
    jobs, outcomes = [job for plan in plans for job in plan.jobs], []
    for failure in unplanned:
        logger.error("sub-%s cannot be processed. %s", failure.label, failure.message)
    _check_templates(plans, request)
    task = partial(run_participant, request=request, study=study)
    running: Iterator[Outcome] = iter(())  # nothing runs until it is iterated
    if plans and settings.run.cluster:
        running = _on_cluster(task, plans, request)
    elif plans:
        allocation = allocate(jobs, len(plans), settings)
        running = run_locally(partial(task, threads=allocation.threads), plans, allocation.workers)
    describe_output(source, output, (suffix for job in jobs for suffix in job.supplied.maps))
    write_help(output, troubleshooting_page())
    write_file(output / "logs" / "settings.toml", settings_to_toml(settings))
    for failure in unplanned:
        if failure.exit_code != NothingMatchedError.exit_code or not metrics_files(output, failure.label):
            report_failure(failure, study, request.sessions)
    logger.info("%d participant(s) to process", len(plans), extra={"total": len(plans)})
    for outcome in running:
        outcomes.append(outcome)
        logger.info("sub-%s: %s", outcome.label, outcome.state, extra={"advance": True})
        if outcome.is_lost:
            report_failure(outcome, study, request.sessions)
    return outcomes


def _review_earlier_results(request: Request, study: Study, done: Collection[str]) -> None:
    """The pages of those who were excluded or have left say so, and the user hears of the second kind."""
    labels = request.participants or [path.name[4:] for path in sorted(request.output.glob("sub-*/"))]
    for label in labels:
        with suppress(HmriError):  # the group level reports results that cannot be read
            members = [read_member(request.output, path) for path in metrics_files(request.output, label)]
            objections = {member.prefix: study.lasting_objection_to(member) for member in members}
            Journal().warn(withdrawn_scan({prefix: why for prefix, why in objections.items() if why}))
            if label not in done and any(objections.values()):
                renew_participant_page(study, label)


def _on_cluster(task: partial, plans: Sequence[ParticipantPlan], request: Request) -> Iterator[Outcome]:
    run = request.settings.run
    with connect(str(run.cluster), request.output) as cluster:
        yield from cluster.run_participants(partial(_on_worker, task, request.settings), plans)


def _on_worker(task: partial, settings: Settings, plan: ParticipantPlan, share: Share) -> Outcome:
    try:
        threads = threads_on_worker(plan, settings, share)
    except UsageError as error:
        return Outcome(plan.label, error.exit_code, str(error))
    return task(plan, threads=threads)


def _check_templates(plans: Sequence[ParticipantPlan], request: Request) -> None:
    """A template that cannot be had stops the run before any participant has started."""
    jobs, spaces = [job for plan in plans for job in plan.jobs if job.anatomy], request.settings.space.outputs
    names = {name for job in jobs for name in needed_templates(spaces, job.supplied.atlas_spaces)}
    for name in sorted(names - {DEFAULT_TEMPLATE}):
        find_template(name, request.output)
    if jobs:
        templateflow_facts(spaces, [])
