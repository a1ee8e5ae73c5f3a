"""From a participant's files to a checked plan."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_hmri.core.errors import BadDataError, MissingInputError
from bids_hmri.core.findings import Journal, Messages, check
from bids_hmri.core.names import format_entities
from bids_hmri.dataset.contrasts import ContrastSet, find_sets
from bids_hmri.dataset.decisions import Decisions
from bids_hmri.dataset.layout import UNREAD, find_scans
from bids_hmri.dataset.matching import find_calibrations, in_session
from bids_hmri.dataset.plan import Job, ParticipantPlan, RunPlan
from bids_hmri.dataset.scans import WEIGHTED, raise_faults
from bids_hmri.dataset.sidecars.agreement import reconcile, review_headers
from bids_hmri.dataset.sidecars.comparison import compare_sidecars
from bids_hmri.dataset.supplied import find_supplied
from bids_hmri.dataset.validation import require_folders
from bids_hmri.participant.fit import planning as fit
from bids_hmri.participant.fit.spoiling import choose_spoiling
from bids_hmri.participant.main_field.planning import plan_main_field
from bids_hmri.participant.optional import requested_steps
from bids_hmri.participant.receive.planning import (
    check_receive_names,
    follows_motion,
    plan_receive,
    plan_receive_alone,
)
from bids_hmri.participant.screen.files import review_unread
from bids_hmri.participant.screen.rescans import take_better_scans
from bids_hmri.participant.transmit import planning as transmit
from bids_hmri.participant.workspace import Survey
from bids_hmri.settings.schema import Settings


def plan_participant(
    root: Path, label: str, sessions: Sequence[str], settings: Settings, decisions: Decisions | None = None
) -> ParticipantPlan:
    """Plan a participant's jobs, or raise one error that lists every fault. Without scans there is no job."""
    journal = Journal(quiet=True)
    uses_fields = settings.transmit.method == "auto" or settings.receive.method != "none"
    folders = ["anat", "fmap"] if uses_fields or settings.dephasing.enabled else ["anat"]
    require_folders(root, label, sessions, folders)
    scans = find_scans(root, label, sessions, settings.input, decisions or Decisions(), journal)
    sets = find_sets(scans, journal)
    calibrations = find_calibrations(root, scans, journal)
    selected = [c for c in calibrations if not sessions or c.entities.get("ses") in (None, *sessions)]
    check_receive_names(selected, settings, journal)
    jobs = []
    unread = [scan for scan in scans if scan.suffix == UNREAD]
    for repeats in _group_repeats(sets, settings):
        with journal.collecting():
            jobs.append(
                _plan_job(root, repeats, Survey(sets, calibrations, settings, journal.branch(), unread))
            )
    imaged = {scan.entities.get("ses") for scan in scans if scan.suffix in WEIGHTED}
    planned = {owner.entities.get("ses") for owner in sets}
    for session in dict.fromkeys(c.entities.get("ses") for c in selected):
        # Where the weighted images are faulty, this still finds the faults of the field maps.
        if session not in planned and (session is not None or not planned):
            of_session = [c for c in selected if c.entities.get("ses") == session]
            job = _plan_fields(Survey((), of_session, settings, journal.branch()))
            if job.runs and session not in imaged and (session or not (sessions or imaged)):
                jobs.append(job)
    jobs = jobs if journal.faults else _require_requested(jobs, settings, journal)
    raise_faults(journal.faults, scans)
    return ParticipantPlan(label, tuple(jobs))


def _group_repeats(sets: Sequence[ContrastSet], settings: Settings) -> list[list[ContrastSet]]:
    groups: dict[str, list[ContrastSet]] = {}
    for owner in sets:
        key = owner.entities | {"run": ""} if settings.repeats.combine else owner.entities
        groups.setdefault(format_entities(key), []).append(owner)
    return list(groups.values())


def _plan_job(root: Path, repeats: Sequence[ContrastSet], survey: Survey) -> Job:
    settings, journal = survey.settings, survey.journal
    runs = [_plan_run(owner, survey) for owner in repeats]
    entities = runs[0].entities
    if len(runs) > 1:
        _check_repeats(runs, settings)
        entities = {key: value for key, value in entities.items() if key != "run"}
    elif settings.repeats.combine:
        journal.note(f"{runs[0].prefix} has no repeat to be combined with.")
    supplied = find_supplied(settings.input.derivatives, root, runs[0], journal)
    anatomy = settings.anatomy.enabled and ("R1map" in runs[0].maps or bool(supplied.tissues))
    if not anatomy:
        why = "segmentation needs R1 or MTsat" if settings.anatomy.enabled else "--no-anatomy was given"
        skipped = {"PD, tissue maps and template space": why}
        runs = [replace(run, skipped=run.skipped | skipped) for run in runs]
    job = Job(entities, tuple(runs), anatomy, supplied, tuple(journal.warnings))
    return _with_optional_steps(job, settings, journal)


def _plan_run(owner: ContrastSet, survey: Survey) -> RunPlan:
    """Each step adds its part. A fault in one does not hide those in the others."""
    settings, journal = survey.settings, survey.journal
    owner = take_better_scans(owner, journal)
    run = RunPlan(owner.entities, owner.contrasts)
    first = owner.contrasts[0].echoes[0]
    with journal.collecting():
        run = replace(run, field_strength=first.optional("MagneticFieldStrength"))
    with journal.collecting():
        run = fit.choose_maps(run, settings)
        has_transmit_scan = any(in_session(c, run.entities) for c in transmit.candidate_scans(survey))
        journal.warn(fit.map_not_made(run, has_transmit_scan, settings))
    with journal.collecting():
        run = replace(run, receive=plan_receive(owner, survey))
    if "R1map" in run.maps:
        with journal.collecting():
            run = transmit.plan_transmit(run, owner, survey)
            review_unread(run, survey)
        with journal.collecting():
            run = replace(run, spoiling=choose_spoiling(run, settings, journal))
        run = replace(run, follows_motion=follows_motion(run, settings))
    with journal.collecting():
        run = replace(run, contrasts=fit.keep_useful_phases(run, settings, journal))
    with journal.collecting():
        run = replace(run, main_field=plan_main_field(run, owner, survey))
    return _reviewed(run, settings, journal)


def _reviewed(run: RunPlan, settings: Settings, journal: Journal) -> RunPlan:
    with journal.collecting():
        run = reconcile(run, settings, journal)
        journal.note(*fit.note_assumptions(run, settings))
        journal.warn(transmit.no_transmit_field(run, settings) + transmit.unicort_high_field(run, settings))
        journal.warn(fit.review_plan(run, settings) + review_headers(run))
        compare_sidecars(run, journal)
    return run


def _with_optional_steps(job: Job, settings: Settings, journal: Journal) -> Job:
    """With those that can be done, and with the reasons against the others."""
    obstacles = {step: step.obstacle(job) for step in requested_steps(settings)}
    made = tuple(name for step, why in obstacles.items() if not why for name in step.PRODUCTS)
    skipped = {step.PRODUCTS[-1]: why for step, why in obstacles.items() if why}
    for suffix in sorted(job.supplied.maps.keys() & made):
        journal.note(f"{job.supplied.maps[suffix]} is not used, because a {suffix} is computed.")
    supplied = replace(job.supplied, maps={k: path for k, path in job.supplied.maps.items() if k not in made})
    runs = tuple(replace(run, skipped=run.skipped | skipped) for run in job.runs)
    return replace(job, runs=runs, supplied=supplied, optional=made, notes=tuple(journal.notes))


def _require_requested(jobs: Sequence[Job], settings: Settings, journal: Journal) -> list[Job]:
    """What none of a participant's jobs can give is a fault. Where another gives it, a warning is enough."""
    checked = list(jobs)
    for step, option in requested_steps(settings).items():
        is_made = any(step.PRODUCTS[-1] in job.optional for job in jobs)
        for n, job in enumerate(checked):
            why = job.runs[0].skipped.get(step.PRODUCTS[-1])
            if why and is_made:
                checked[n] = replace(job, warnings=(*job.warnings, *request_not_met(job.prefix, option, why)))
            elif why:
                message = f"{option} cannot be done, because {why}. Add what is missing, or drop the option."
                journal.faults.append(MissingInputError(f"{job.prefix}: {message}"))
                break
    return checked


def _check_repeats(runs: Sequence[RunPlan], settings: Settings) -> None:
    def protocol(run: RunPlan) -> dict[str, object]:
        facts: dict[str, object] = {"the contrasts": [c.name for c in run.contrasts]}
        for c in run.contrasts:
            facts[f"FlipAngle of {c.name}"] = f"{np.degrees(c.acquisition.flip_angle):.4g}"
            facts[f"TR of {c.name}"] = f"{c.acquisition.repetition_time:.4g}"
            facts[f"EchoTime of {c.name}"] = [round(time, 5) for time in c.acquisition.echo_times]
            facts[f"voxel size of {c.name}"] = c.echoes[0].header.grid.spacing.round(2).tolist()
        return facts

    unnumbered = [run.prefix for run in runs if "run" not in run.entities]
    if unnumbered:
        raise BadDataError(
            f"{unnumbered[0]} has repeats but no run entity of its own. Rename its files to have one."
        )
    first = protocol(runs[0])
    for run in runs[1:]:
        for what, value in protocol(run).items():
            if value != first.get(what):
                raise BadDataError(
                    f"{runs[0].prefix} and {run.prefix} cannot be combined: they differ in {what} "
                    f"({first.get(what)} against {value}). Drop --combine-repeats, or choose runs with "
                    "--bids-filter-file."
                )
    if settings.repeats.combine == "robust" and "Errors" in runs[0].skipped:
        raise BadDataError(
            f"{runs[0].prefix} has no error maps to weight its repeats by. Use --combine-repeats mean."
        )


def _plan_fields(survey: Survey) -> Job:
    """A session with field maps alone: each scan yields its field."""
    journal = survey.journal
    runs = transmit.plan_transmit_alone(survey) + plan_receive_alone(survey)
    reviewed = tuple(_reviewed(run, survey.settings, journal) for run in runs)
    entities = {key: value for key, value in survey.calibrations[0].entities.items() if key in ("sub", "ses")}
    return Job(entities, reviewed, warnings=tuple(journal.warnings), notes=tuple(journal.notes))


@check(
    "request-not-met",
    limit="One set of a participant's scans lacks what an option needs, and another set has it. A set is "
    "the scans that are processed together.",
    reason="The option is skipped for the set that lacks it. If no set has what the option needs, the run "
    "stops.",
    remedy="Nothing, if that set is not meant for it.",
)
def request_not_met(prefix: str, option: str, why: str) -> Messages:
    yield f"{option} is not done for {prefix}, because {why}."
