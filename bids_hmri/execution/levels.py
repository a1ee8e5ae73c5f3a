"""The way into both analysis levels. It imports them late, so that the validator can start first."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from bids_hmri.core.errors import HELP_PAGE, HmriError, NothingMatchedError, error_for
from bids_hmri.derivatives.ownership import check_folders
from bids_hmri.discovery.folders import select_participants
from bids_hmri.discovery.validation import validate_participants, validator_command
from bids_hmri.execution.outcome import Outcome
from bids_hmri.settings.request import Request

logger = logging.getLogger("bids_hmri")


@dataclass(frozen=True)
class Result:
    plan: str = ""
    outcomes: Sequence[Outcome] = ()

    def raise_failures(self) -> None:
        if failures := [outcome for outcome in self.outcomes if outcome.exit_code]:
            lines = [f"sub-{failure.label}: {failure.message}" for failure in failures]
            kind: type[HmriError] = error_for(failures[0].exit_code)
            raise kind("\n".join([f"{len(failures)} of {len(self.outcomes)} participant(s) failed.", *lines]))


def run_level(
    request: Request,
    level: str,
    plan_only: bool = False,
    reports_only: bool = False,
    owns_process: bool = False,
) -> Result:
    if reports_only:
        from bids_hmri.reports.page import write_help

        _remake_reports(request, level)
        write_help(request.output)
        return Result()
    if plan_only:
        logger.info(
            "A dry run writes nothing, not even %s. `bids-hmri-tools checks` prints that page.", HELP_PAGE
        )
    if level == "group":
        from bids_hmri.execution.group_level import run_group_level

        return Result(run_group_level(request, plan_only))
    if plan_only:
        from bids_hmri.execution.participant_level import dry_run

        return Result(*dry_run(request))
    return Result(outcomes=_run_beside_validator(request, owns_process))


def _run_beside_validator(request: Request, owns_process: bool) -> list[Outcome]:
    check_folders(request.source, request.output)
    labels, validation = select_participants(request.source, request.participants), None
    with ThreadPoolExecutor(1) as background:
        if request.settings.input.validation and validator_command():
            validation = background.submit(validate_participants, request.source, labels)
        elif request.settings.input.validation:
            logger.info("The BIDS validator is not installed, so the input gets our own checks only.")
        from bids_hmri.execution.participant_level import run_participant_level

        return run_participant_level(request, validation)


def _remake_reports(request: Request, level: str) -> None:
    from bids_hmri.reports.group import write_group_report
    from bids_hmri.reports.participant import write_participant_report

    if level == "group":
        write_group_report(request.output)
        return
    present = sorted(path.parent.name[4:] for path in request.output.glob("sub-*/log"))
    missing = [label for label in request.participants if label not in present]
    if missing or not present:
        raise NothingMatchedError(
            f"{request.output} holds no results{f' of sub-{missing[0]}' if missing else ''}. Run without "
            "--reports-only first."
        )
    for label in request.participants or present:
        write_participant_report(request.output, label)
