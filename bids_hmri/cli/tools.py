"""`bids-hmri-tools`."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from bids_hmri.cli import simulating
from bids_hmri.cli.console import exit_code_of, showing_progress
from bids_hmri.cli.options import Parser, add_settings_source, number_between, settings_from
from bids_hmri.core.errors import UsageError
from bids_hmri.core.version import __version__
from bids_hmri.settings.loading import settings_to_toml
from bids_hmri.settings.reference import reference_page


def main(words: Sequence[str] | None = None) -> int:
    """Run the command with these `words`, or with those of the process, and return its exit code."""

    def run() -> None:
        arguments = _build_parser().parse(sys.argv[1:] if words is None else words)
        arguments.run(arguments)

    return exit_code_of(run)


def _build_parser() -> Parser:
    parser = Parser(prog="bids-hmri-tools", description="Helpers of bids-hmri.")
    parser.add_argument("--version", action="version", version=f"bids-hmri {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[argparse.Namespace], None], text: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=text)
        added.set_defaults(run=run)
        return added

    demo = command("demo", _demo, "Simulate a small cohort with an age effect, and run both levels on it.")
    demo.add_argument("folder", type=Path, nargs="?", default=Path("demo"), help="Default: demo.")
    demo.add_argument("--participants", type=number_between(6, 200, int), default=20, help="Default: 20.")
    demo.add_argument(
        "--voxel-size", type=number_between(1, 4, float), default=2.0, help="In mm. Default: 2."
    )
    simulating.add_options(
        command(
            "simulate",
            simulating.run_simulation,
            "Write a simulated BIDS dataset, with its truth under derivatives/truth.",
        )
    )
    _add_import_options(command("import", _import, "Turn DICOM, dcm2niix or hMRI-toolbox files into BIDS."))
    remove = command(
        "remove", _remove, "Delete people from an output folder, with all that was made of them."
    )
    remove.add_argument("output_dir", type=Path, help="The output folder. The dataset is not touched.")
    remove.add_argument("labels", metavar="LABEL", nargs="+", help="With or without sub-.")
    remove.add_argument("--dry-run", action="store_true", help="Print what would be deleted.")
    _add_spoiling_options(
        command(
            "spoiling", _spoiling, "Print the imperfect-spoiling coefficients of a protocol, as settings."
        )
    )
    settings = command(
        "settings",
        _settings,
        "Print the settings as TOML: the defaults, or what a file and --set make of them.",
    )
    settings.add_argument("--markdown", action="store_true", help="Print the reference page instead.")
    add_settings_source(settings)
    command("checks", _checks, "Print the troubleshooting page, which explains every check.")
    return parser


def _add_import_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", type=Path, help="The session's folder, zip or tar file. It is only read.")
    add("bids_dir", type=Path, help="The dataset to start or to add to.")
    add(
        "--study",
        action="store_true",
        help="The source holds a folder, zip or tar file for each session. Those imported before are "
        "skipped.",
    )
    add("--participant-label", metavar="LABEL", help="Default: 01.")
    add("--session-label", metavar="LABEL")
    add(
        "--corrections",
        metavar="FILE.toml",
        type=Path,
        help="Kinds of series, and values that converters lose.",
    )
    add("--overwrite", action="store_true", help="Let a session lose images that its source no longer gives.")
    add("--dry-run", action="store_true", help="Print the reading and the plan, and write nothing.")
    add("--nprocs", metavar="N", type=number_between(1, 1024, int), help="CPUs to use. Default: all.")


def _add_spoiling_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--flip-angles",
        metavar=("PDW", "T1W"),
        nargs=2,
        type=number_between(0.9, 90),
        required=True,
        help="Degrees.",
    )
    add("--tr-ms", metavar=("PDW", "T1W"), nargs=2, type=number_between(1, 500), required=True)
    add(
        "--field-strength",
        metavar="TESLA",
        type=number_between(0.01, 25),
        default=3.0,
        help="Sets the default T2 and transmit range. Default: 3.",
    )
    for name in ("phase_increment_deg", "gradient_ms", "gradient_mt_per_m", "t2_ms"):
        add(
            f"--{name.replace('_', '-')}",
            dest=f"spoiling.{name}",
            metavar="X",
            nargs="+" if name.startswith("gradient") else None,
            help=f"The setting spoiling.{name}.",
        )
    add_settings_source(parser)


def _demo(arguments: argparse.Namespace) -> None:
    from bids_hmri.execution.demo import run_demo

    with showing_progress():
        summary = run_demo(arguments.folder.absolute(), arguments.participants, arguments.voxel_size)
    print(summary)


def _import(arguments: argparse.Namespace) -> None:
    from bids_hmri.execution import importing
    from bids_hmri.importer.corrections import read_corrections
    from bids_hmri.importer.study import Visit, find_visits

    source, corrections = arguments.source, read_corrections(arguments.corrections)
    importing.require_outside(arguments.bids_dir, source)
    if not arguments.study:
        labels = {"participant": "01", "session": None} | corrections.of_session(source.name)
        participant = arguments.participant_label or str(labels["participant"])
        session = arguments.session_label or (labels["session"] and str(labels["session"]))
        visits = [Visit.of(source, source.name, participant, session)]
    elif arguments.participant_label:
        raise UsageError("With --study, the folders' names give the participants. Drop --participant-label.")
    else:
        visits = find_visits(source, corrections, arguments.session_label)
    task = importing.Import(
        arguments.bids_dir.absolute(), corrections, arguments.dry_run, arguments.study, arguments.overwrite
    )
    with showing_progress(quiet=not arguments.study):
        results = importing.import_sessions(visits, task, arguments.nprocs)
    for result in results:
        if result.lines and arguments.study:
            print(f"\n== {result.visit}, from {result.visit.source}")
        for line in result.lines:
            print(line)
    for warning in importing.warn_of_copies(results, task):
        print(warning, file=sys.stderr)
    if arguments.study:
        print(f"\n{importing.summarise(results, task)}")
        importing.raise_failures(results)
    elif results[0].error:
        raise results[0].error


def _remove(arguments: argparse.Namespace) -> None:
    from bids_hmri.execution.removal import remove_person

    for label in arguments.labels:
        for line in remove_person(arguments.output_dir, label.removeprefix("sub-"), arguments.dry_run):
            print(line)


def _spoiling(arguments: argparse.Namespace) -> None:
    from bids_hmri.numerics.physics.signal import Acquisition
    from bids_hmri.participant.fit.maps import signal_model
    from bids_hmri.participant.fit.spoiling import plan_spoiling

    settings = settings_from(arguments)
    pair = [
        Acquisition(math.radians(angle), tr / 1000, ())
        for angle, tr in zip(arguments.flip_angles, arguments.tr_ms, strict=True)
    ]
    if pair[0].t1_weighting >= pair[1].t1_weighting:
        raise UsageError("Give the PDw first and the T1w, which has the larger angle, second.")
    tesla = arguments.field_strength
    found = signal_model(settings.maps, tesla, plan_spoiling(pair, tesla, settings)).spoiling
    assert found is not None
    print("# T1 = a(f) + b(f) * apparent T1; highest power of f first\n[spoiling]\nenabled = true")
    print(f"a_ms = {[round(1000 * a, 4) for a in found.a]}\nb = {[round(b, 6) for b in found.b]}")


def _settings(arguments: argparse.Namespace) -> None:
    print(reference_page() if arguments.markdown else settings_to_toml(settings_from(arguments)), end="")


def _checks(arguments: argparse.Namespace) -> None:
    from bids_hmri.execution.reporting import troubleshooting_page

    print(troubleshooting_page(), end="")
