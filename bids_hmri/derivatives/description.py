"""The top level of the output folder."""

from collections.abc import Iterable
from pathlib import Path

from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.documents import to_json, write_file, write_json
from bids_hmri.core.tables import format_table
from bids_hmri.core.text import read_json, read_text
from bids_hmri.core.version import __version__
from bids_hmri.derivatives import pybids_config
from bids_hmri.derivatives.ownership import NAME, is_ours

_IGNORED = (
    "*.html",
    "figures",
    "log",
    "logs",
    "group",
    "*_statmap.*",
    "*_xfm.*",
    pybids_config.NAME,
    "*_metrics.json",
    "*_regions.tsv",
    "*_MVFmap.*",
    "*_gratiomap.*",
    "*_fieldmap.*",  # the validator wants a magnitude beside each, as in raw data
)
_DESCRIPTIONS = {
    "error": "Published error: the residuals of the decay fit, propagated (Mohammadi 2022)",
    "stderr": "Standard error, from the covariance of the decay fit",
    "rmse": "Root mean square of the measured minus the fitted signal",
    "valid": "Voxels of the head that have data and a physical solution",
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


def describe_output(source: Path, output: Path, foreign_suffixes: Iterable[str] = ()) -> None:
    """What the user added to these files stays. BIDS may not know the suffixes of the user's own maps."""
    path = output / "dataset_description.json"
    if not path.exists() or is_ours(output):
        before = read_json(path) if path.exists() else {}
        required = {
            "BIDSVersion": "1.11.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": NAME, "Version": __version__}],
            "DatasetLinks": before.get("DatasetLinks", {}) | {"raw": source.resolve().as_uri()},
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
        pybids_config.NAME: to_json(pybids_config.CONFIG),
        "dseg.tsv": format_table({"index": n + 1, "name": name} for n, name in enumerate(TISSUES)),
    }
    for name, text in texts.items():
        if not (output / name).exists():
            write_file(output / name, text)
