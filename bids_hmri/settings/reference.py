"""The reference page of the settings."""

import json
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from bids_hmri.settings.loading import all_fields, kinds_of
from bids_hmri.settings.schema import Settings

_INTRODUCTION = """# Settings

This page lists every setting, and is written by `bids-hmri-tools settings --markdown`. You can give a
setting in a file with `--config-file`, as `--set section.key=value` (such as `--set decay.min_echoes=2`), or
with its own option if it has one. If you give it in several ways, the option overrules `--set`, and `--set`
overrules the file. `bids-hmri-tools settings` prints the defaults.

The option of a true-or-false setting takes no value, and selects the opposite of the default. So
`--no-align` sets `align.enabled` to false. The [glossary](glossary.md) explains the basic terms.
"""


def choices_of(field: FieldInfo) -> list[str]:
    """Return the words that a setting allows."""
    return [choice for kind in kinds_of(field) if get_origin(kind) is Literal for choice in get_args(kind)]


def option_of(field: FieldInfo) -> dict:
    """Return a setting's flag, metavar and help."""
    assert isinstance(field.json_schema_extra, dict)
    return field.json_schema_extra


def opposite_of(field: FieldInfo) -> str:
    """Return the flag that switches off a setting which is neither on nor off by default, if it is one."""
    flag = option_of(field)["flag"]
    return f"--no-{flag.removeprefix('--')}" if flag and field.annotation == bool | None else ""


def reference_page() -> str:
    """Return the manual's page of all settings, as Markdown."""
    lines, current = [_INTRODUCTION.rstrip()], ""
    for key, field in all_fields():
        section, name = key.split(".")
        if section != current:
            current = section
            lines += ["", f"## [{section}]", "", str(Settings.model_fields[section].annotation.__doc__), ""]
            lines += ["| Key | Option | Default | Meaning |", "|---|---|---|---|"]
        flag, choices = option_of(field)["flag"], choices_of(field)
        flags = ", ".join(f"`{each}`" for each in (flag, opposite_of(field)) if each)
        default = "unset" if field.default in (None, ()) else f"`{json.dumps(field.default)}`"
        allowed = f" One of {', '.join(f'`{c}`' for c in choices)}." if len(choices) > 1 else ""
        lines.append(f"| `{name}` | {flags} | {default} | {field.description}{allowed} |")
    return "\n".join(lines) + "\n"
