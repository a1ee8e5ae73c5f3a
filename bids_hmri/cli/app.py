"""`bids-hmri`."""

import sys
from collections.abc import Sequence

from bids_hmri.cli.console import exit_code_of, showing_progress
from bids_hmri.cli.options import build_parser, settings_from
from bids_hmri.execution.levels import run_level
from bids_hmri.settings.request import Request


def main(words: Sequence[str] | None = None) -> int:
    return exit_code_of(lambda: _run(sys.argv[1:] if words is None else list(words), words is None))


def _run(words: list[str], owns_process: bool) -> int:
    parser = build_parser()
    if {"--bids-exec-spec", "--bids_exec_spec"} & set(words):
        from bids_hmri.cli.descriptor import boutiques_descriptor

        print(boutiques_descriptor(parser))
        return 0
    arguments = parser.parse(words)
    settings = settings_from(arguments)
    request = Request.of(
        arguments.bids_dir,
        arguments.output_dir,
        settings,
        arguments.participant_label,
        arguments.session_label,
        ["bids-hmri", *words],
    )
    with showing_progress(arguments.verbose, arguments.quiet):
        result = run_level(
            request, arguments.analysis_level, arguments.dry_run, arguments.reports_only, owns_process
        )
    if result.plan:
        print(result.plan)
    result.raise_failures()
    return 0
