"""The way into both analysis levels. It imports them late, so that the validator can start first."""

from concurrent.futures import ThreadPoolExecutor

from bids_hmri.core.errors import HELP_PAGE
from bids_hmri.core.findings import logger
from bids_hmri.dataset.validation import review_dataset, select_participants
from bids_hmri.derivatives.folder import check_folders
from bids_hmri.execution.allocator import tune_allocator
from bids_hmri.settings.request import Request


def run_level(request: Request, level: str, dry_run: bool = False, reports_only: bool = False) -> None:
    """Run one level, and raise an error at its end if a participant failed. A `dry_run` prints the plan."""
    tune_allocator()
    if reports_only:
        from bids_hmri.execution.reporting import remake_reports

        return remake_reports(request, level)
    if dry_run:
        logger.info(
            "A dry run writes nothing, not even %s. `bids-hmri-tools checks` prints that page.", HELP_PAGE
        )
    if level == "group":
        from bids_hmri.execution.group_level import run_group_level

        return run_group_level(request, dry_run)
    check_folders(request.source, request.output)
    labels = select_participants(request.source, request.participants)
    with ThreadPoolExecutor(1) as background:
        if request.settings.input.validation and not dry_run:
            background.submit(review_dataset, request.source, labels)
        from bids_hmri.execution.participant_level import run_participant_level

        return run_participant_level(request, labels, dry_run)
