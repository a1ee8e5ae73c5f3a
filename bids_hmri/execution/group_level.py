"""Running the group level: its folders, its lock, and the threads or the cluster that do its work."""

from contextlib import ExitStack

from bids_hmri.core.errors import MissingInputError
from bids_hmri.core.findings import Journal, logger
from bids_hmri.core.parallel import use_threads
from bids_hmri.derivatives import store
from bids_hmri.derivatives.folder import check_folders
from bids_hmri.derivatives.locks import exclusive
from bids_hmri.derivatives.spaces import parse_spaces
from bids_hmri.execution.cluster import connect
from bids_hmri.execution.reporting import report_group, troubleshooting_page
from bids_hmri.execution.resources import group_threads
from bids_hmri.group.cohort import Cohort, find_cohort, find_space, review_cohort, withdrawn_scan
from bids_hmri.group.pipeline import Workers, analyse_cohort, prepare_model
from bids_hmri.group.sample import read_model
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
    model, cohort = read_model(request.settings.group), find_cohort(request)
    journal.warn(review_cohort(cohort) + withdrawn_scan(store.outlived(request.source, request.output)))
    if dry_run:
        print(_plan(request, model, cohort))
        return
    with ExitStack() as stack:
        stack.enter_context(exclusive(request.output / "group"))
        write_help(request.output, troubleshooting_page())
        remote = stack.enter_context(connect(run.cluster, request.output)).map if run.cluster else None
        workers = Workers(lambda fixed, each: use_threads(group_threads(run, fixed, each)), remote)
        analyse_cohort(request, model, cohort, workers, journal)
        report_group(request.output)
    logger.info("Done: see %s", request.output / "group.html")


def _plan(request: Request, model: Model | None, cohort: Cohort) -> str:
    settings, scans = request.settings, f"{len(cohort.members)} finished scan(s)"
    if any(space.name == STUDY for space in parse_spaces(settings.space.outputs)):
        return f"{scans} would be normalised to the study template."
    space = find_space(cohort.members, settings.space)
    lines = [f"{scans}, in {space.entities['space'] if space else 'no template space'}"]
    if model:
        sample = prepare_model(request, model, cohort.members, space).sample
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
    return "\n".join(lines)
