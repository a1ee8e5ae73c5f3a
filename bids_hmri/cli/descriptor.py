"""The Boutiques descriptor, made from the options."""

import argparse
import json
from typing import Any

from bids_hmri.core.errors import HmriError
from bids_hmri.core.version import __version__
from bids_hmri.settings.loading import all_fields

_FILES = ("bids_dir", "config_file", "input.filter_file", "group.model", "group.mask")
_SPECIFICATION = "0.1.0.dev"  # of the BIDS execution specification, which is a draft
_RENAMED = {"help": "Help", "version": "ToolVersion"}
# Its ids stand beside our own, which stored invocations use. An invocation may give either.
_TWINS: dict[str, dict[str, Any]] = {
    "bids_dir": {
        "id": "InputDataset",
        "description": "The dataset, as a list of one, so that order does not matter. It is only read.",
        "list": True,
        "max-list-entries": 1,
    },
    "output_dir": {"id": "OutputLocation"},
    "analysis_level": {"id": "AnalysisLevel"},
    "participant_label": {"id": "SubjectLabel"},
    "session_label": {"id": "SessionLabel"},
}


def boutiques_descriptor(parser: argparse.ArgumentParser) -> str:
    """Describe the options of `parser` for Boutiques, as JSON."""
    own = [_input(action) for action in parser._actions if action.dest != "bids_exec_spec"]
    inputs: list[dict[str, Any]] = []
    groups = []
    for entry in own:
        if entry["id"] in _TWINS:
            twin, optional = _TWINS[entry["id"]], entry | {"optional": True}
            inputs += [optional | twin | {"value-key": f"[{twin['id']}]"}, optional]
            groups.append(
                {
                    "id": f"either_{entry['id']}",
                    "name": entry["name"],
                    "members": [twin["id"], entry["id"]],
                    "mutually-exclusive": True,
                    "one-is-required": not entry["optional"],
                }
            )
        else:
            inputs.append(entry | {"id": _RENAMED.get(entry["id"], entry["id"])})
    descriptor = {
        "name": "bids-hmri",
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "command-line": " ".join(["bids-hmri", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "groups": groups,
        "output-files": [
            {"id": name, "name": "Results", "path-template": folder, "optional": True}
            for name, folder in (("Derivatives", "[OutputLocation]"), ("results", "[OUTPUT_DIR]"))
        ],
        "error-codes": [
            {"code": kind.exit_code, "description": kind.__doc__} for kind in HmriError.__subclasses__()
        ],
        "tags": {"domain": ["neuroinformatics", "mri"], "application-type": "bids"},
        # The specification's table has the first name, and its text and example the second.
        "custom": dict.fromkeys(("BIDSAppSpecVersion", "BIDSApplicationVersion"), _SPECIFICATION),
    }
    return json.dumps(descriptor, indent=2)


def _input(action: argparse.Action) -> dict[str, Any]:
    flag = next((option for option in action.option_strings if option.startswith("--")), None)
    name = flag[2:].replace("-", "_") if flag else action.dest
    numeric = action.dest in dict(all_fields()) and action.metavar in ("N", "MM", "GB", "MB")
    value_type = "File" if action.dest in _FILES else "Number" if numeric else "String"
    entry: dict[str, Any] = {
        "id": name,
        "name": name.replace("_", " "),
        "description": str(action.help).replace("%%", "%"),
        "type": "Flag" if action.nargs == 0 else value_type,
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
