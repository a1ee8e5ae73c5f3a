"""Removing a person from an output folder altogether."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from bids_hmri.core.documents import write_json, writing
from bids_hmri.core.errors import NothingMatchedError, UsageError, suggest
from bids_hmri.core.names import as_label
from bids_hmri.core.text import read_text
from bids_hmri.dataset.decisions import DECISIONS_FILE
from bids_hmri.derivatives import store
from bids_hmri.derivatives.folder import is_ours
from bids_hmri.derivatives.locks import exclusive
from bids_hmri.report.page import outdate_pages

_TEXTS = (".json", ".tsv", ".toml")


def remove_person(output: Path, label: str, dry_run: bool) -> Iterator[str]:
    """Delete a person's results and every group result that holds them, and yield a line on each."""
    person = f"sub-{label}"
    if not label or as_label(label) != label:
        raise UsageError(f"'{label}' is no participant's label, which holds only letters and digits.")
    if not is_ours(output):
        raise UsageError(
            f"{output} is no folder that bids-hmri made, and is never changed. Give its OUTPUT_DIR."
        )
    mention = re.compile(rf"(?<![A-Za-z0-9]){person}(?![A-Za-z0-9])")
    own = [path for path in (output / f"{person}.html", output / person) if os.path.lexists(path)]
    records = sorted(path.relative_to(output) for path in output.glob("group/log/*_record.json"))
    holding = [record for record in records if _holds(output, record, mention, bool(own))]
    if not own and not holding:
        people = sorted(path.name for path in output.glob("sub-*/"))
        hint = suggest(person, people) if people else "Check the path."
        raise NothingMatchedError(f"{output} holds nothing of {person}. {hint}")
    if not dry_run:
        _delete_from_group(output, records, holding, mention)
        _delete_own(own)
    verb = "Would delete" if dry_run else "Deleted"
    yield from (f"{verb} {path}." for path in own)
    for record in holding:
        yield f"{verb} the group's {record.name.removesuffix('_record.json')}, which holds {person}."
    if records:
        yield "Run the group level and those models again, to get them and the report without this person."
    if (output / DECISIONS_FILE).exists() and mention.search(read_text(output / DECISIONS_FILE)):
        yield f"{output / DECISIONS_FILE} names {person}. Delete those rows once they have left the dataset."
    yield f"The dataset is not touched. While it holds {person}, the participant level makes their maps anew."


def _texts_of(output: Path, record: Path) -> list[Path]:
    names = store.read_record(output / record).get("Files", [])
    return [output / record, *(output / n for n in names if n.endswith(_TEXTS) and (output / n).is_file())]


def _holds(output: Path, record: Path, mention: re.Pattern, in_doubt: bool) -> bool:
    """Whether a group result was made from the person's data, and does not merely name them as left out."""
    content = store.read_record(output / record)
    if "Basis" in content:
        return any(map(mention.match, content["Basis"]))
    if record.name.startswith("tpl-"):  # before 0.8.0, the mean maps did not record who was in them
        return in_doubt
    for path in _texts_of(output, record):
        facts = store.read_record(path) if path.suffix == ".json" else {}
        if path.suffix == ".tsv" and mention.search(path.read_text(errors="replace")):
            return True
        if any(map(mention.search, [*(facts.get("Basis") or ()), *facts.get("Sources", ())])):
            return True
    return False


def _delete_from_group(
    output: Path, records: Sequence[Path], holding: Sequence[Path], mention: re.Pattern
) -> None:
    with exclusive(output / "group") if records else nullcontext():
        outdate_pages(output)
        for record in records:
            if record in holding:
                _delete_result(output, record)
            else:
                _forget(output, record, mention)


def _delete_own(paths: Sequence[Path]) -> None:
    for path in paths:
        with writing(path):
            if path.is_symlink() or not path.is_dir():
                path.unlink()
                continue
            with exclusive(path):  # a job that is still running would write them again
                pass
            shutil.rmtree(path)


def _forget(output: Path, record: Path, mention: re.Pattern) -> None:
    """A result that only names the person stays, without the name."""
    for path in _texts_of(output, record):
        if path.suffix == ".json" and mention.search(path.read_text(errors="replace")):
            write_json(path, _without(store.read_record(path), mention))


def _without(value: Any, mention: re.Pattern) -> Any:
    if isinstance(value, dict):
        return {key: _without(item, mention) for key, item in value.items() if not mention.search(key)}
    if isinstance(value, list):
        return [_without(item, mention) for item in value]
    return mention.sub("(removed)", value) if isinstance(value, str) else value


def _delete_result(output: Path, record: Path) -> None:
    folders = {(output / name).parent for name in store.read_record(output / record).get("Files", [])}
    store.withdraw(output, record)
    for folder in folders:
        with suppress(OSError):  # the user's own files in it stay
            folder.rmdir()
