"""The folders of a dataset's participants."""

from collections.abc import Sequence
from pathlib import Path

from bids_hmri.core.errors import InvalidDatasetError, MissingInputError, NothingMatchedError, gather, suggest
from bids_hmri.core.names import natural_key


def select_participants(root: Path, labels: Sequence[str] = ()) -> list[str]:
    if not root.is_dir():
        raise MissingInputError(f"{root} is not a folder. Check the path; in a container, check the mounts.")
    folders = (path for path in root.glob("sub-*") if path.is_dir() or _is_lost_folder(path))
    present = sorted((path.name[4:] for path in folders), key=natural_key)
    if not present:
        raise InvalidDatasetError(
            f"{root} holds no sub-* folder, so it is not a BIDS dataset. Give the folder that holds "
            "dataset_description.json, or make one with `bids-hmri-tools import`."
        )
    wanted = list(dict.fromkeys(label.removeprefix("sub-") for label in labels))
    if unknown := [label for label in wanted if label not in present]:
        raise NothingMatchedError(
            f"{root} has no participant {', '.join(unknown)}. {suggest(unknown[0], present)}"
        )
    return wanted or present


def _is_lost_folder(path: Path) -> bool:
    return "." not in path.name and path.is_symlink() and not path.exists()


def require_folders(root: Path, participant: str, sessions: Sequence[str], kinds: Sequence[str]) -> None:
    """A link to a disk that is not mounted must not pass for a session without these `kinds` of scans."""
    own = root / f"sub-{participant}"
    visits = [path for path in sorted(own.glob("ses-*")) if not sessions or path.name[4:] in sessions]
    folders = [own, *visits, *(parent / kind for parent in (own, *visits) for kind in kinds)]
    faults = [
        MissingInputError(
            f"{path} is a link to {path.readlink()}, which is not there. Mount or fetch that folder; in a "
            "container, mount it under the same path. If it is gone for good, remove the link."
        )
        for path in folders
        if _is_lost_folder(path)
    ]
    if faults:
        raise gather(faults)
