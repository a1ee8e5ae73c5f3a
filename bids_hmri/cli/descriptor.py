"""The Boutiques descriptor, made from the options."""

import argparse
import json
from typing import Any

from bids_hmri.errors import HmriError
from bids_hmri.settings.loading import all_fields
from bids_hmri.version import __version__

_FILES = ("bids_dir", "config_file", "input.filter_file", "group.model", "group.mask")
_LEFT_OUT = ("help", "version", "bids_exec_spec")


def boutiques_descriptor(parser: argparse.ArgumentParser) -> str:
    inputs = [_input(action) for action in parser._actions if action.dest not in _LEFT_OUT]
    descriptor = {
        "name": "bids-hmri",
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "command-line": " ".join(["bids-hmri", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [{"id": "results", "name": "Results", "path-template": "[OUTPUT_DIR]"}],
        "error-codes": [
            {"code": kind.exit_code, "description": kind.__doc__} for kind in HmriError.__subclasses__()
        ],
        "tags": {"domain": ["neuroinformatics", "mri"], "application-type": "bids"},
    }
    return json.dumps(descriptor, indent=2)


def _input(action: argparse.Action) -> dict[str, Any]:
    flag = next((option for option in action.option_strings if option.startswith("--")), None)
    name = flag[2:].replace("-", "_") if flag else action.dest
    field = dict(all_fields()).get(action.dest)
    numeric = field is not None and action.metavar in ("N", "MM", "GB")
    entry: dict[str, Any] = {
        "id": name,
        "name": name.replace("_", " "),
        "description": str(action.help).replace("%%", "%"),
        "type": "Flag"
        if action.nargs == 0
        else "File"
        if action.dest in _FILES
        else "Number"
        if numeric
        else "String",
        "value-key": f"[{name.upper()}]",
        "optional": bool(flag),
    }
    extras = {
        "command-line-flag": flag,
        "list": action.nargs == "+",
        "integer": action.metavar == "N",
        "value-choices": list(action.choices or ()),
    }
    return entry | {key: value for key, value in extras.items() if value}
