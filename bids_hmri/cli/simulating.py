"""The options of `bids-hmri-tools simulate`, and the scenario that they give."""

import argparse
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

from bids_hmri.cli.console import showing_progress
from bids_hmri.cli.options import number_between
from bids_hmri.core.errors import UsageError
from bids_hmri.settings.transmit_methods import TRANSMIT_METHODS


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options. One that is left out keeps the default of `Scenario`."""
    add, distance = parser.add_argument, number_between(0, 180)
    add("bids_dir", type=Path, help="A new folder.")
    add(
        "--participants",
        type=number_between(1, 10_000, int),
        default=1,
        help="More than one differ in shape, age and motion. Default: 1.",
    )
    add(
        "--movers",
        type=number_between(0, 10_000, int),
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
    add("--voxel-size", type=number_between(0.4, 6), metavar="MM", help="Default: 2.")
    add(
        "--snr",
        type=number_between(0.5, math.inf),
        help="Of white matter in the first PDw echo; `inf` for none. Default: 40.",
    )
    add("--field-strength", dest="tesla", type=float, choices=[3.0, 7.0], help="Default: 3.")
    add(
        "--transmit",
        choices=[*TRANSMIT_METHODS, "none", "uniform"],
        help="The transmit scan; `uniform` has neither scan nor bias. Default: TB1map.",
    )
    add(
        "--double-angle-tr",
        type=number_between(0.1, 60),
        metavar="SECONDS",
        help="Of TB1DAM. Default: long enough for full recovery.",
    )
    add("--transmit-per-contrast", action="store_true")
    add("--mt-field", action="store_true", help="The MT pulse has a field and a scan of its own.")
    add(
        "--receive",
        choices=["none", "head", "body", "single"],
        help="Head-coil scans, or pairs with the body coil, for each contrast; or a single pair. "
        "Default: none.",
    )
    add(
        "--receive-contrast",
        type=number_between(1, 30),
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
        type=number_between(0, 20),
        metavar=("PDW", "T1W", "MTW"),
        help="Millimetres during each scan.",
    )
    add("--runs", type=number_between(1, 20, int), help="Default: 1.")
    add("--echoes", type=number_between(1, 8, int), help="Default: 8, and 6 for MTw.")
    add("--phase", action="store_true", help="Write phase images too.")
    add("--dicom", action="store_true", help="Write the scans as DICOM too, under sourcedata/dicom.")
    add("--seed", type=number_between(0, 2**31, int), help="Default: 0.")
    _add_lifelike_options(parser)


def _add_lifelike_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a lifelike head").add_argument
    add(
        "--lifelike",
        action="store_true",
        help="Add texture, veins and deep nuclei. With --head-image, each voxel's tissues come from it.",
    )
    add(
        "--nuclei",
        type=Path,
        metavar="IMAGE",
        help="1 caudate, 2 putamen, 3 pallidum, 4 thalamus, 5 substantia nigra, 6 red nucleus, 7 dentate. "
        "Only the default head has its own.",
    )
    add(
        "--damage",
        type=Path,
        metavar="IMAGE",
        help="1 lesion and 2 oedema, in white matter; 3 infarct, 4 tumour and 5 cavity, in any tissue.",
    )
    add(
        "--lesions",
        type=number_between(0, 100, int),
        default=0,
        metavar="N",
        help="In white matter, 3 to 10 mm wide. Default: 0.",
    )
    add(
        "--thinning",
        type=number_between(0, 1.5),
        default=0.0,
        metavar="MM",
        help="Of the cortex. Default: 0.",
    )
    add = parser.add_argument_group("a lifelike scanner").add_argument
    add("--zero-filling", type=number_between(1, 4), metavar="FACTOR", help="Along every axis. Default: 1.")
    add(
        "--partial-fourier",
        type=number_between(0.55, 1),
        metavar="SHARE",
        help="Along the second axis. Default: 1.",
    )
    add(
        "--g-factor",
        type=number_between(1, 10),
        metavar="GAIN",
        help="Of the noise, in the middle of the head. Default: 1.",
    )
    add(
        "--odd-even",
        nargs=2,
        type=number_between(-90, 90),
        metavar=("PERCENT", "DEGREES"),
        help="The gain and phase of even echoes over odd ones.",
    )
    add(
        "--echo-correlation",
        type=number_between(0, 0.95),
        metavar="R",
        help="Of neighbouring echoes' noise. Default: 0.",
    )
    add(
        "--channels",
        type=number_between(1, 128, int),
        metavar="N",
        help="Of a sum of squares, which raises the contrasts' noise floor. Default: 1.",
    )
    add(
        "--ghost",
        type=number_between(0, 100),
        metavar="PERCENT",
        help="Stripes in two of the last three echoes of each contrast, over 35 mm.",
    )
    add(
        "--dipole-field",
        action="store_true",
        help="Give the head a sinus, and compute the field and its dephasing from susceptibility.",
    )


def run_simulation(arguments: argparse.Namespace) -> None:
    """Check the options, and write the dataset that they describe."""
    from bids_hmri.execution.demo import simulate
    from bids_hmri.simulation.lifelike import Traits
    from bids_hmri.simulation.session import Scenario

    if arguments.head_image and not arguments.labels:
        raise UsageError("--head-image needs --labels.")
    if not arguments.lifelike and (
        arguments.nuclei or arguments.damage or arguments.lesions or arguments.thinning
    ):
        raise UsageError("--nuclei, --damage, --lesions and --thinning need --lifelike.")
    given = {field.name: getattr(arguments, field.name) for field in fields(Scenario)}
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    chosen |= {name: tuple(value) for name, value in chosen.items() if isinstance(value, list)}
    scenario = Scenario(**chosen)
    with showing_progress():
        simulate(
            arguments.bids_dir,
            scenario,
            arguments.participants,
            arguments.movers,
            arguments.labels,
            arguments.head_image,
            Traits(arguments.lesions, arguments.thinning, scenario.seed) if arguments.lifelike else None,
            arguments.nuclei,
            arguments.dicom,
            arguments.damage,
        )
