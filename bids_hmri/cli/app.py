"""`bids-hmri`."""

import sys
from collections.abc import Sequence

from bids_hmri.cli.console import exit_code_of, showing_progress
from bids_hmri.cli.options import build_parser, settings_from
from bids_hmri.settings.request import Request


def main(words: Sequence[str] | None = None) -> int:
    """Run the command with these `words`, or with those of the process, and return its exit code."""
    return exit_code_of(lambda: _run(sys.argv[1:] if words is None else list(words)))


def _run(words: list[str]) -> None:
    parser = build_parser()
    if {"--bids-exec-spec", "--bids_exec_spec"} & set(words):
        from bids_hmri.cli.descriptor import boutiques_descriptor

        print(boutiques_descriptor(parser))
        return
    given = parser.parse(words)
    from bids_hmri.execution.levels import run_level  # --help has been answered without numpy

    labels, command = (given.participant_label, given.session_label), ["bids-hmri", *words]
    request = Request.of(given.bids_dir, given.output_dir, settings_from(given), *labels, command)
    with showing_progress(given.verbose, given.quiet, with_bar=not given.dry_run):
        run_level(request, given.analysis_level, given.dry_run, given.reports_only)
