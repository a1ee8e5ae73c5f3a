"""The BIDS validator's view of the selected participants."""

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

# These follow from showing it only some of the participants.
_SELECTION_EFFECTS = ("PARTICIPANT_ID_MISMATCH", "PHENOTYPE_SUBJECTS_MISSING")
_TIME_LIMIT = 900


def validator_command() -> list[str] | None:
    if importlib.util.find_spec("bids_validator_deno"):
        return [sys.executable, "-c", "import sys, bids_validator_deno as v; sys.exit(v.cli())"]
    program = shutil.which("bids-validator-deno")
    return [program] if program else None


def run_validator(root: Path, *options: str) -> list[dict]:
    """The errors that it finds. Raises OSError if it gives no report."""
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


def validate_participants(root: Path, labels: Sequence[str]) -> list[str]:
    """One line for each kind of error. Our own checks decide whether the data can be read."""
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
