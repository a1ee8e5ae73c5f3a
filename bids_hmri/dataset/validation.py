"""The dataset as a whole: its participants' folders, and the BIDS validator's view of them."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from bids_hmri.core.errors import InvalidDatasetError, MissingInputError, NothingMatchedError, gather, suggest
from bids_hmri.core.findings import Journal, Messages, check, logger
from bids_hmri.core.names import natural_key

# These follow from showing it only some of the participants.
_SELECTION_EFFECTS = ("PARTICIPANT_ID_MISMATCH", "PHENOTYPE_SUBJECTS_MISSING")
_TIME_LIMIT = 900


def select_participants(root: Path, labels: Sequence[str] = ()) -> list[str]:
    """Return the `labels`, or else all of the dataset's, and stop if one has no folder."""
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
    unknown = [label for label in wanted if label not in present]
    if unknown:
        raise NothingMatchedError(
            f"{root} has no participant {', '.join(unknown)}. {suggest(unknown[0], present)}"
        )
    return wanted or present


def _is_lost_folder(path: Path) -> bool:
    return "." not in path.name and path.is_symlink() and not path.exists()


def require_folders(root: Path, participant: str, sessions: Sequence[str], kinds: Sequence[str]) -> None:
    """Stop at a closed folder or at a link to an unmounted disk, which would pass for a lack of `kinds`."""
    own = root / f"sub-{participant}"
    visits = [path for path in sorted(own.glob("ses-*")) if not sessions or path.name[4:] in sessions]
    folders = [own, *visits, *(parent / kind for parent in (own, *visits) for kind in kinds)]
    for path in folders:
        if path.is_dir() and not os.access(path, os.R_OK | os.X_OK):
            raise MissingInputError(f"{path} cannot be read (Permission denied). Check its permissions.")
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


def validator_command() -> list[str] | None:
    """Return the command that runs the BIDS validator, or None if it is not installed."""
    if importlib.util.find_spec("bids_validator_deno"):
        return [sys.executable, "-c", "import sys, bids_validator_deno as v; sys.exit(v.cli())"]
    program = shutil.which("bids-validator-deno")
    return [program] if program else None


def run_validator(root: Path, *options: str) -> list[dict]:
    """Return the errors that the validator finds, or raise OSError if it gives no report."""
    command = validator_command()
    if command is None:
        raise OSError("it is not installed")
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"DENO_DIR": scratch, "DENO_NO_UPDATE_CHECK": "1", "NO_COLOR": "1"}
        report = Path(scratch) / "report.json"
        with report.open("wb") as file:
            try:
                done = subprocess.run(
                    [*command, *options, "--json", str(root)],
                    stdout=file,
                    stderr=subprocess.PIPE,
                    env=environment,
                    timeout=_TIME_LIMIT,
                    check=False,
                )
                issues = json.loads(report.read_bytes())["issues"]["issues"]
            except subprocess.TimeoutExpired:
                raise OSError(f"it took over {_TIME_LIMIT} s") from None
            except (ValueError, KeyError):
                raise OSError(
                    done.stderr.decode(errors="replace").strip()[-300:] or "it gave no report"
                ) from None
    return [issue for issue in issues if issue.get("severity") == "error"]


def _objections(root: Path, labels: Sequence[str]) -> list[str]:
    """Return a line for each kind of error that the validator finds for these participants."""
    with tempfile.TemporaryDirectory() as scratch:
        tops = [path for path in root.iterdir() if path.is_file()]
        nested = [
            Path(folder, name)
            for label in labels
            for folder, _, names in os.walk(root / f"sub-{label}", followlinks=True)
            for name in names
        ]
        for path in (*tops, *nested):
            link = scratch / path.relative_to(root)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path.absolute())
        found = run_validator(Path(scratch), "--ignoreNiftiHeaders")  # the plan checks the headers
        errors = [error for error in found if error["code"] not in _SELECTION_EFFECTS]
    kinds = [" ".join(filter(None, (error["code"], error.get("subCode")))) for error in errors]
    return [
        f"{kind} ({count} file(s), such as {errors[kinds.index(kind)].get('location', 'the dataset')})"
        for kind, count in Counter(kinds).items()
    ]


def review_dataset(root: Path, labels: Sequence[str]) -> None:
    """Tell the user what the BIDS validator makes of these participants, if it is installed."""
    if not validator_command():
        logger.info("The BIDS validator is not installed, so the input gets our own checks only.")
        return
    try:
        Journal().warn(validator_objects(_objections(root, labels)))
    except OSError as error:
        Journal().warn(validator_failed(error))


@check(
    "no-description",
    limit="The dataset has no `dataset_description.json`.",
    reason="Other BIDS tools refuse such a dataset.",
    remedy="Add one that gives its Name and BIDSVersion.",
)
def no_description(source: Path) -> Messages:
    if not (source / "dataset_description.json").exists():
        yield f"{source} has no dataset_description.json, which BIDS requires."


@check(
    "validator-objects",
    limit="The BIDS validator reports an error for a selected participant.",
    reason="The program's own checks decide what it can read, but other tools rely on valid BIDS.",
    remedy="What we can read without doubt is still processed. Mend what the validator names before you "
    "share the dataset.",
)
def validator_objects(objections: Sequence[str]) -> Messages:
    for objection in objections:
        yield f"The BIDS validator objects: {objection}."


@check(
    "validator-failed",
    limit="The BIDS validator is installed, and gives no report.",
    reason="The dataset has not been validated, so it may hold errors that nobody has seen.",
    remedy="Run it yourself, or pass --skip-bids-validation.",
)
def validator_failed(error: OSError) -> Messages:
    yield f"The BIDS validator could not check the input: {error}."


@check(
    "no-scans",
    limit="A participant has none of the kinds of scan that this program reads.",
    reason="No maps can be made for this participant. It is only a warning, because datasets often hold "
    "people who had other protocols.",
    remedy="If they should have some, check the files' suffixes.",
)
def no_scans(labels: Sequence[str], lack: str) -> Messages:
    for label in labels:
        yield f"sub-{label} {lack}; skipped."
