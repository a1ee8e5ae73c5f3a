"""The top level of the output folder: whose it is, and the files that describe it."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from bids_hmri.core.catalogue import MAPS, TISSUES
from bids_hmri.core.documents import to_json, write_file, write_json
from bids_hmri.core.errors import UsageError
from bids_hmri.core.tables import format_table
from bids_hmri.core.text import read_json, read_text
from bids_hmri.core.version import BIDS_VERSION, __version__
from bids_hmri.derivatives.store import read_record

NAME = "bids-hmri"
TEMPLATEFLOW = "templateflow"  # its name in BIDS URIs
_TEMPLATEFLOW_ADDRESS = "https://github.com/templateflow/templateflow"

# pybids applies every sidecar whose entities are among an image's, and lets the one whose name sorts first
# win. It reads this file by itself, and then gives each image its own sidecar.
_PYBIDS_FILE = "layout_config.json"
_LABEL = "([a-zA-Z0-9+]+)"
# To pybids, images that differ only in one of these would be the same.
_UNKNOWN = {key: rf"_{key}-{_LABEL}_[^/\\]*$" for key in ("stat", "contrast")}
# An entity that only files without `run` have keeps the sidecar of combined repeats from each run's maps.
# `space` is not treated so, because a query that adds it to a native image's entities would find nothing.
_ABSENT = {f"without_{key}": rf"[/\\]sub(-)(?![^/\\]*_{key}-)[^/\\]*$" for key in ("run", "rec", "seg")}
_ENTITIES = [{"name": name, "pattern": pattern} for name, pattern in (_UNKNOWN | _ABSENT).items()]

_IGNORED = (
    "*.html",
    "figures",
    "log",
    "logs",
    "group",
    "*_statmap.*",
    "*_xfm.*",
    _PYBIDS_FILE,
    "*_metrics.json",
    "*_regions.tsv",
    *(f"*_{suffix}.*" for suffix, kind in MAPS.items() if not kind.in_bids),
    "*_fieldmap.*",  # the validator wants a magnitude beside each, as in raw data
)
_DESCRIPTIONS = {
    "error": "Published error: the residuals of the decay fit, propagated (Mohammadi 2022)",
    "stderr": "Standard error, from the covariance of the decay fit",
    "rmse": "Root mean square of the measured minus the fitted signal",
    "valid": "Voxels of the head that have data and a physical solution",
    "reliable": "Valid voxels in which the model holds; only they enter smoothed maps and tables",
    "brain": "Brain mask",
    "echoes": "About the echoes of all contrasts",
    "modulated": "Tissue probability times the warp's Jacobian determinant",
    "smoothGM": "Smoothed with grey-matter weights",
    "smoothWM": "Smoothed with white-matter weights",
    "mean": "Arithmetic mean, over repeats or over participants",
    "sd": "Standard deviation over participants",
    "sem": "Standard error of the mean over participants",
    "total": "The measured offset of the main field",
    "local": "The field of the sources in the brain",
    "synthetic": "Computed from the maps",
    "qc": "Quality metrics",
    "sform": "A transform for tools that place an image by its sform",
}


def check_folders(source: Path, output: Path, adopt: bool = False) -> None:
    """Refuse an output folder in which we could damage something. `adopt` allows others' derivatives."""
    source, output = source.resolve(), output.resolve()
    if output.is_relative_to(source) and not output.parent.is_relative_to(source / "derivatives"):
        raise UsageError(
            f"The output folder {output} lies in the input dataset. Use {source / 'derivatives' / NAME}, "
            "or a folder outside."
        )
    if not adopt and (output / "dataset_description.json").exists() and not is_ours(output):
        raise UsageError(f"{output} holds a dataset that {NAME} did not make. Choose another output folder.")


def is_ours(output: Path) -> bool:
    """Tell whether bids-hmri made this folder."""
    path = output / "dataset_description.json"
    description = read_json(path) if path.exists() else {}
    makers = description.get("GeneratedBy")
    return (
        description.get("DatasetType") == "derivative"
        and isinstance(makers, list)
        and any(isinstance(m, dict) and m.get("Name") == NAME for m in makers)
    )


def describe_output(source: Path, output: Path, foreign_suffixes: Iterable[str] = ()) -> None:
    """Write the files at the top of the output folder. What the user has added to them stays.

    The `foreign_suffixes` are those of the user's own maps, which BIDS may not know.
    """
    path = output / "dataset_description.json"
    if not path.exists() or is_ours(output):
        before = read_json(path) if path.exists() else {}
        required = {
            "BIDSVersion": BIDS_VERSION,
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": NAME, "Version": __version__}],
            "DatasetLinks": _links(source, output, before.get("DatasetLinks", {})),
            "SourceName": dataset_name(source) or before.get("SourceName", ""),
        }
        write_json(path, {"Name": "Multi-parameter maps"} | before | required)
    ignore = output / ".bidsignore"
    lines = read_text(ignore).split("\n") if ignore.exists() else []
    lines += [f"*_space-*_{suffix}.*" for suffix in sorted(set(foreign_suffixes)) if suffix.isalnum()]
    write_file(ignore, "".join(f"{line}\n" for line in dict.fromkeys([*lines, *_IGNORED]) if line))
    texts = {
        "README": (
            f"Quantitative maps made by {NAME}. Open sub-<label>.html for a participant's report, and "
            "group.html for the cohort's.\n"
        ),
        "descriptions.tsv": format_table(
            {"desc_id": f"desc-{key}", "description": text} for key, text in _DESCRIPTIONS.items()
        ),
        _PYBIDS_FILE: to_json({"name": NAME, "entities": _ENTITIES}),
        "dseg.tsv": format_table({"index": n + 1, "name": name} for n, name in enumerate(TISSUES)),
    }
    for name, text in texts.items():
        if not (output / name).exists():
            write_file(output / name, text)


def dataset_name(source: Path) -> str:
    """Return the name that a dataset's description gives, if it has one."""
    return str(read_record(source / "dataset_description.json").get("Name", ""))


def linked_source(description: Mapping[str, Any], output: Path) -> Path:
    """Return the place of the input, as the `description` of an output folder gives it."""
    links = description.get("DatasetLinks")
    return output / unquote(
        str(links.get("raw") if isinstance(links, dict) else None).removeprefix("file://")
    )


def _links(source: Path, output: Path, before: dict[str, str]) -> dict[str, str]:
    """A link that names no folder but the dataset's own. An address that the user has entered stays."""
    way = Path(os.path.relpath(source.resolve(), output.resolve()))
    is_near = sum(part != ".." for part in way.parts) <= 1
    links = {TEMPLATEFLOW: _TEMPLATEFLOW_ADDRESS} | before
    if not re.match(r"(?!file:)\w+:", str(before.get("raw"))):
        links["raw"] = quote(os.fsencode(way.as_posix())) if is_near else "sourcedata/raw"
    return links
