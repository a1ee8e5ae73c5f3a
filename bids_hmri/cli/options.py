"""The options of `bids-hmri`. Those that set a setting are made from the settings tree."""

import argparse
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from pydantic.fields import FieldInfo

from bids_hmri.core.errors import UsageError, suggest
from bids_hmri.core.version import __version__
from bids_hmri.settings.loading import all_fields, load_settings, parse_assignment, takes_list
from bids_hmri.settings.reference import choices_of, opposite_of, option_of
from bids_hmri.settings.schema import Settings

_HEADINGS = {"input": "input", "space": "spaces", "group": "group level", "run": "running"}
_AT_GROUP_LEVEL = {"anatomy.longitudinal": "group.longitudinal"}  # one option, with a setting for each level
_ALIASES = {
    "--nprocs": ["--n-cpus", "--nthreads"],
    "--skip-bids-validation": ["--skip-bids-validator"],
    "--work-dir": ["-w"],
}
_LEVELS = {"subject": "participant", "dataset": "group"}  # as the BIDS execution specification calls them


class Parser(argparse.ArgumentParser):
    """Every long option also takes its underscore spelling, and a misspelt one gets the nearest."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        return super().parse_known_args([_with_hyphens(word) for word in args], namespace)

    def parse(self, words: Sequence[str]) -> argparse.Namespace:
        """Parse a command line, and refuse the first word that it does not know."""
        arguments, unknown = self.parse_known_args(list(words))
        if unknown:
            hint = suggest(unknown[0].partition("=")[0], self._option_string_actions)
            is_near = unknown[0].startswith("-") and hint.startswith("Did")
            self.error(f"unrecognised argument {unknown[0]}. {hint if is_near else ''}".strip())
        return arguments

    def error(self, message: str) -> NoReturn:
        """Raise a `UsageError`, where argparse would exit."""
        raise UsageError(f"{message}\nSee `{self.prog} --help`.")


def _with_hyphens(word: str) -> str:
    name, equals, value = word.partition("=")
    return name.replace("_", "-") + equals + value if word.startswith("--") else word


def add_settings_source(parser: Any) -> None:
    """Add `--config-file` and `--set` to a parser or a group of options."""
    add = parser.add_argument
    add("--config-file", metavar="FILE.toml", help="Settings, such as those saved by an earlier run.")
    text = "Any setting; `bids-hmri-tools settings` lists them."
    add("--set", metavar="KEY=VALUE", action="extend", nargs="+", default=[], help=text)


def build_parser() -> Parser:
    """Make the parser of `bids-hmri`."""
    parser = Parser(
        prog="bids-hmri",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description=(
            "R1, R2*, PD and MTsat maps with their errors, and group statistics that stay valid under motion."
        ),
    )
    parser.add_argument("bids_dir", metavar="BIDS_DIR", type=Path, help="The dataset. It is only read.")
    parser.add_argument("output_dir", metavar="OUTPUT_DIR", type=Path, help="Where the derivatives go.")
    parser.add_argument(
        "analysis_level",
        metavar="{participant,group}",
        type=lambda word: _LEVELS.get(word, word),
        choices=["participant", "group", *_LEVELS],
        help="Maps, or statistics on the maps in OUTPUT_DIR. `subject` and `dataset` mean the same two.",
    )
    parser.add_argument("--version", action="version", version=f"bids-hmri {__version__}")
    titles = ("input", "settings", "maps", "spaces", "group level", "running")
    groups = {title: parser.add_argument_group(title) for title in titles}
    for flag, prefix in (("--participant-label", "sub-"), ("--session-label", "ses-")):
        text = f"Only these, with or without {prefix}."
        groups["input"].add_argument(flag, metavar="LABEL", action="extend", nargs="+", default=[], help=text)
    add_settings_source(groups["settings"])
    for key, field in all_fields():
        if option_of(field)["flag"] and key not in _AT_GROUP_LEVEL.values():
            _add_setting(groups[_HEADINGS.get(key.split(".")[0], "maps")], key, field)
    add = groups["running"].add_argument
    add("--mem-mb", dest="run.mem_gb", metavar="MB", type=_as_gigabytes, help="--mem-gb, in megabytes.")
    add("--dry-run", action="store_true", help="Print the checked plan, and write nothing.")
    add("--reports-only", action="store_true", help="Make the reports again from the derivatives.")
    add("-v", "--verbose", action="store_true", help="Print the plan and details too.")
    add("-q", "--quiet", action="store_true", help="Print only warnings and errors.")
    add("--bids-exec-spec", action="store_true", help="Print this program's Boutiques descriptor, and exit.")
    return parser


def _as_gigabytes(megabytes: str) -> float:
    with suppress(ValueError):
        if 0 < float(megabytes) < math.inf:
            return float(megabytes) / 1000
    raise argparse.ArgumentTypeError(f"{megabytes} is not a number of megabytes, such as 8000")


def _add_setting(group: Any, key: str, field: FieldInfo) -> None:
    option = option_of(field)
    details: dict[str, Any] = {"dest": key, "default": None, "help": option["help"].replace("%", "%%")}
    if key in _AT_GROUP_LEVEL:
        details["help"] += f" At the group level: {dict(all_fields())[_AT_GROUP_LEVEL[key]].description}"
    if field.annotation is bool or opposite_of(field):
        details |= {"action": "store_const", "const": not field.default}
    elif takes_list(field):
        details |= {"action": "extend", "nargs": "+", "metavar": option["metavar"]}
    else:
        details |= {"choices": choices_of(field) or None, "metavar": option["metavar"] or None}
    if field.annotation is not bool and field.default not in (None, ()):
        details["help"] += f" Default: {' '.join(field.default) if takes_list(field) else field.default}."
    group.add_argument(option["flag"], *_ALIASES.get(option["flag"], []), **details)
    if opposite_of(field):
        text = f"Leave out what {option['flag']} does, whatever the sidecars state."
        group.add_argument(opposite_of(field), **details | {"const": False, "help": text})


def settings_from(arguments: argparse.Namespace) -> Settings:
    """Return the settings of a command line. Options overrule `--set`, which overrules the file."""
    flags = {key: value for key, value in vars(arguments).items() if "." in key and value is not None}
    if getattr(arguments, "analysis_level", None) == "group":
        flags = {_AT_GROUP_LEVEL.get(key, key): value for key, value in flags.items()}
    return load_settings(arguments.config_file, dict(map(parse_assignment, arguments.set)) | flags)


def number_between(low: float, high: float, kind: type = float) -> Callable[[str], float]:
    """Return an argparse type for a number from `low` to `high`, both included."""

    def number(text: str) -> float:
        value = kind(text)
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"{text} is not between {low:g} and {high:g}")
        return value

    return number
