"""Whose an output folder is, and whether we may write to it."""

from pathlib import Path

from bids_hmri.core.errors import UsageError
from bids_hmri.core.text import read_json

NAME = "bids-hmri"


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
    path = output / "dataset_description.json"
    description = read_json(path) if path.exists() else {}
    makers = description.get("GeneratedBy")
    return (
        description.get("DatasetType") == "derivative"
        and isinstance(makers, list)
        and any(isinstance(m, dict) and m.get("Name") == NAME for m in makers)
    )
