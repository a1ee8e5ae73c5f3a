"""`bids-hmri-tools`."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from bids_hmri.cli.console import exit_code_of, showing_progress
from bids_hmri.cli.options import Parser, add_settings_source, settings_from
from bids_hmri.errors import UsageError
from bids_hmri.settings.loading import settings_to_toml
from bids_hmri.settings.reference import reference_page
from bids_hmri.version import __version__


def main(words: Sequence[str] | None = None) -> int:
    def run() -> int:
        arguments = _build_parser().parse(sys.argv[1:] if words is None else words)
        arguments.run(arguments)
        return 0

    return exit_code_of(run)


def _between(low: float, high: float, kind: type = float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= (value := kind(text)) <= high:
            raise argparse.ArgumentTypeError(f"{text} is not between {low:g} and {high:g}")
        return value

    return number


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
    demo.add_argument("--participants", type=_between(6, 200, int), default=20, help="Default: 20.")
    _add_simulation_options(
        command(
            "simulate", _simulate, "Write a simulated BIDS dataset, with its truth under derivatives/truth."
        )
    )
    _add_import_options(command("import", _import, "Turn DICOM, dcm2niix or hMRI-toolbox files into BIDS."))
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
    command("checks", _checks, "Print the reference page of the checks.")
    return parser


def _add_import_options(importing: argparse.ArgumentParser) -> None:
    importing.add_argument("source", type=Path, help="The session's folder or zip file. It is only read.")
    importing.add_argument("bids_dir", type=Path, help="The dataset to start or to add to.")
    importing.add_argument(
        "--study",
        action="store_true",
        help="The source holds a folder or zip file for each session. Those imported before are skipped.",
    )
    importing.add_argument("--participant-label", metavar="LABEL", help="Default: 01.")
    importing.add_argument("--session-label", metavar="LABEL")
    importing.add_argument(
        "--corrections",
        metavar="FILE.toml",
        type=Path,
        help="Kinds of series, and values that converters lose.",
    )
    importing.add_argument(
        "--dry-run", action="store_true", help="Print the reading and the plan, and write nothing."
    )
    importing.add_argument(
        "--nprocs", metavar="N", type=_between(1, 1024, int), help="CPUs to use. Default: all."
    )


def _add_spoiling_options(spoiling: argparse.ArgumentParser) -> None:
    spoiling.add_argument(
        "--flip-angles",
        metavar=("PDW", "T1W"),
        nargs=2,
        type=_between(0.9, 90),
        required=True,
        help="Degrees.",
    )
    spoiling.add_argument("--tr-ms", metavar=("PDW", "T1W"), nargs=2, type=_between(1, 500), required=True)
    spoiling.add_argument(
        "--field-strength",
        metavar="TESLA",
        type=_between(0.01, 25),
        default=3.0,
        help="Sets the default T2 and transmit range. Default: 3.",
    )
    for name, many in (
        ("phase_increment_deg", False),
        ("gradient_ms", True),
        ("gradient_mt_per_m", True),
        ("t2_ms", False),
    ):
        spoiling.add_argument(
            f"--{name.replace('_', '-')}",
            dest=f"spoiling.{name}",
            metavar="X",
            nargs="+" if many else None,
            help=f"The setting spoiling.{name}.",
        )
    add_settings_source(spoiling)


def _add_simulation_options(parser: argparse.ArgumentParser) -> None:
    add, distance = parser.add_argument, _between(0, 180)
    add("bids_dir", type=Path, help="A new folder.")
    add(
        "--participants",
        type=_between(1, 10_000, int),
        default=1,
        help="More than one differ in shape, age and motion. Default: 1.",
    )
    add(
        "--movers",
        type=_between(0, 10_000, int),
        default=0,
        help="How many of them move heavily. Default: 0.",
    )
    add("--labels", type=Path, metavar="IMAGE", help="1 GM, 2 WM, 3 CSF. Default: nilearn's template.")
    add(
        "--head-image",
        type=Path,
        metavar="IMAGE",
        help="A T1w image aligned with --labels, for skull, scalp and neck.",
    )
    add("--voxel-size", type=_between(0.4, 6), metavar="MM", help="Default: 2.")
    add(
        "--snr",
        type=_between(0.5, math.inf),
        help="Of white matter in the first PDw echo; `inf` for none. Default: 40.",
    )
    add("--field-strength", dest="tesla", type=float, choices=[3.0, 7.0], help="Default: 3.")
    add(
        "--transmit",
        choices=["TB1map", "TB1EPI", "TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM", "none", "uniform"],
        help="The transmit scan; `uniform` has neither scan nor bias. Default: TB1map.",
    )
    add("--transmit-per-contrast", action="store_const", const=True)
    add(
        "--receive",
        choices=["none", "head", "body", "single"],
        help=(
            "Head-coil scans, or pairs with the body coil, for each contrast; or a single pair. Default: "
            "none."
        ),
    )
    add(
        "--receive-contrast",
        type=_between(1, 30),
        metavar="RATIO",
        help="The receive field's range over the brain. Default: 3.",
    )
    add("--phase-encoding", choices=["i", "i-", "j", "j-", "k", "k-"], help="Of TB1EPI. Default: j.")
    add(
        "--motion",
        nargs=2,
        type=distance,
        metavar=("MM", "DEGREES"),
        help="Between the first scan and each later one.",
    )
    add("--offset", nargs=2, type=distance, metavar=("MM", "DEGREES"), help="Of the whole session.")
    add(
        "--scan-motion",
        nargs=3,
        type=_between(0, 20),
        metavar=("PDW", "T1W", "MTW"),
        help="Millimetres during each scan.",
    )
    add("--runs", type=_between(1, 20, int), help="Default: 1.")
    add("--echoes", type=_between(1, 8, int), help="Default: 8, and 6 for MTw.")
    add("--phase", action="store_const", const=True, help="Write phase images too.")
    add("--seed", type=_between(0, 2**31, int), help="Default: 0.")


def _simulate(arguments: argparse.Namespace) -> None:
    from dataclasses import fields

    from bids_hmri.execution.demo import simulate
    from bids_hmri.simulation.session import Scenario

    if arguments.head_image and not arguments.labels:
        raise UsageError("--head-image needs --labels.")
    given = {field.name: getattr(arguments, field.name) for field in fields(Scenario)}
    chosen: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in given.items()
        if value is not None
    }
    scenario = Scenario(**chosen)
    with showing_progress():
        simulate(
            arguments.bids_dir,
            scenario,
            arguments.participants,
            arguments.movers,
            arguments.labels,
            arguments.head_image,
        )


def _demo(arguments: argparse.Namespace) -> None:
    from bids_hmri.execution.demo import run_demo

    with showing_progress():
        summary = run_demo(arguments.folder.absolute(), arguments.participants)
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
    task = importing.Import(arguments.bids_dir, corrections, arguments.dry_run, arguments.study)
    with showing_progress(quiet=not arguments.study):
        results = importing.import_sessions(visits, task, arguments.nprocs)
    for result in (result for result in results if result.lines):
        print(
            *[f"\n== {result.visit}, from {result.visit.source}"] * arguments.study, *result.lines, sep="\n"
        )
    for warning in importing.warn_of_copies(results, task):
        print(warning, file=sys.stderr)
    if arguments.study:
        print(f"\n{importing.summarise(results, task)}")
        importing.raise_failures(results)
    elif results[0].error:
        raise results[0].error


def _spoiling(arguments: argparse.Namespace) -> None:
    from bids_hmri.discovery.spoiling import plan_spoiling
    from bids_hmri.participant.fit import signal_model
    from bids_hmri.physics.signal import Acquisition

    settings = settings_from(arguments)
    pair = [
        Acquisition(math.radians(angle), tr / 1000, ())
        for angle, tr in zip(arguments.flip_angles, arguments.tr_ms, strict=True)
    ]
    if pair[0].t1_weighting >= pair[1].t1_weighting:
        raise UsageError("Give the PDw first and the T1w, which has the larger angle, second.")
    found = signal_model(settings.maps, plan_spoiling(pair, arguments.field_strength, settings)).spoiling
    assert found is not None
    print("# T1 = a(f) + b(f) * apparent T1; highest power of f first\n[spoiling]\nenabled = true")
    print(f"a_ms = {[round(1000 * a, 4) for a in found.a]}\nb = {[round(b, 6) for b in found.b]}")


def _settings(arguments: argparse.Namespace) -> None:
    print(reference_page() if arguments.markdown else settings_to_toml(settings_from(arguments)), end="")


def _checks(arguments: argparse.Namespace) -> None:
    from bids_hmri.quality.reference import checks_page

    print(checks_page(), end="")
