"""Running the group level: its folders, its lock, and the threads or the cluster that do its work."""

from contextlib import ExitStack, suppress

from bids_hmri.core.errors import HmriError, MissingInputError, NothingMatchedError
from bids_hmri.core.findings import Journal, logger
from bids_hmri.core.parallel import use_threads
from bids_hmri.dataset.standing import Study
from bids_hmri.derivatives.folder import check_folders
from bids_hmri.derivatives.locks import exclusive
from bids_hmri.derivatives.objections import EXCLUDED
from bids_hmri.derivatives.spaces import parse_spaces
from bids_hmri.execution.cluster import connect
from bids_hmri.execution.reporting import report_group, troubleshooting_page
from bids_hmri.execution.resources import group_threads
from bids_hmri.group.admission import Roster, review_admission
from bids_hmri.group.cohort import Cohort, find_cohort, find_space, review_cohort
from bids_hmri.group.design.sample import read_model
from bids_hmri.group.deviation.pipeline import prepare_deviations
from bids_hmri.group.pipeline import Workers, analyse_cohort, prepare_model
from bids_hmri.numerics.stats.designs.design import Model
from bids_hmri.report.page import write_help
from bids_hmri.settings.request import Request
from bids_hmri.settings.schema import STUDY


def run_group_level(request: Request, dry_run: bool) -> None:
    """Analyse the cohort and write its page, or in a `dry_run` only print the plan."""
    run, journal = request.settings.run, Journal()
    if not request.source.is_dir():
        raise MissingInputError(
            f"{request.source} is not a folder. Give the dataset that holds participants.tsv."
        )
    check_folders(request.source, request.output, adopt=True)
    model = read_model(request.settings.group)
    roster = Roster.of(Study.open(request.source, request.output))
    cohort = find_cohort(request, roster)
    _tell_who_is_left_out(cohort, dry_run)
    journal.warn(review_cohort(cohort))
    if dry_run:
        print(_plan(request, model, cohort))
        return
    with ExitStack() as stack:
        stack.enter_context(exclusive(request.output / "group"))
        write_help(request.output, troubleshooting_page())
        remote = stack.enter_context(connect(run.cluster, request.output)).map if run.cluster else None
        workers = Workers(lambda fixed, each: use_threads(group_threads(run, fixed, each)), remote)
        try:
            analyse_cohort(request, model, cohort, workers, journal)
        except HmriError:
            with suppress(HmriError):  # the page must show what still holds
                report_group(roster)
            raise
        report_group(roster)
    logger.info("Done: see %s", request.output / "group.html")


def _tell_who_is_left_out(cohort: Cohort, dry_run: bool) -> None:
    objections = cohort.roster.left_out(cohort.selection)
    Journal().warn(review_admission(objections))
    for prefix, objection in objections.items():
        if objection.kind == EXCLUDED:
            logger.info("%s is left out, because %s.", prefix, objection.reason)
    if not cohort.members:
        if not dry_run:
            with suppress(HmriError):
                report_group(cohort.roster)
        prefix, first = next(iter(objections.items()))
        raise NothingMatchedError(
            f"None of the {len(objections)} selected scan(s) in {cohort.roster.study.output} may be used. "
            f"For example, {prefix} is left out because {first.reason}. {first.remedy}"
        )


def _plan(request: Request, model: Model | None, cohort: Cohort) -> str:
    settings, scans = request.settings, f"{len(cohort.members)} finished scan(s)"
    if any(space.name == STUDY for space in parse_spaces(settings.space.outputs)):
        return f"{scans} would be normalised to the study template."
    space = find_space(cohort.members, settings.space)
    lines = [f"{scans}, in {space.entities['space'] if space else 'no template space'}"]
    if model:
        sample = prepare_model(request, model, cohort, space).sample
        lines += [
            f"Model {sample.name}: {sample.size}; columns {', '.join(sample.design.columns)}",
            f"Maps: {', '.join(sample.maps)}",
            *(
                f"Contrast {h.name} ({h.test}): {h.weights.round(4).tolist()}\n"
                f"  It tests {q.meaning.words.tested}. {q.meaning.words.sign}"
                for h, q in zip(sample.design.hypotheses, sample.questions, strict=True)
            ),
            *(f"Left out: {prefix}, because {reason}" for prefix, reason in sample.excluded.items()),
        ]
    if settings.group.deviation:
        people = prepare_deviations(request, cohort, space).people
        lines += [
            f"Deviations: {len(people.others)} people against {len(people.calibrating)} controls; columns "
            f"{', '.join(people.columns)}",
            f"Maps: {', '.join(people.sample.maps)}",
        ]
    return "\n".join(lines)
