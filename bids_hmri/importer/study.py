"""The sessions to import and their labels, and writing each into the dataset.

A record of each import tells its files from the user's own.
"""

import hashlib
import re
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_hmri.core.documents import to_json, write_file, write_json, writing
from bids_hmri.core.errors import BadDataError, CannotWriteError, MissingInputError, UsageError, suggest
from bids_hmri.core.names import as_label, format_entities, natural_key, sidecar_of
from bids_hmri.core.nifti import copy_image, read_header
from bids_hmri.core.parallel import in_parallel
from bids_hmri.core.stamps import content_stamp, readable_stamp, status_stamp
from bids_hmri.core.text import read_json
from bids_hmri.core.version import BIDS_VERSION
from bids_hmri.derivatives.store import read_record
from bids_hmri.importer.archives import is_archive, without_ending
from bids_hmri.importer.corrections import Corrections
from bids_hmri.importer.naming import Item
from bids_hmri.importer.sources import is_hidden, list_files

_RECORDS = Path("code", "bids-hmri-imports")


@dataclass(frozen=True)
class Visit:
    source: Path  # a folder or an archive
    name: str  # by which the corrections know it
    participant: str
    session: str | None = None

    @classmethod
    def of(cls, source: Path, name: str, participant: str, session: str | None) -> "Visit":
        """Make a visit from labels with or without their prefixes, and check them."""
        session = session.removeprefix("ses-") if session else None
        visit = cls(source, name, participant.removeprefix("sub-"), session)
        for label in visit.entities.values():
            if not label or as_label(label) != label:
                raise UsageError(
                    f"The label '{label}' for {source} may hold only letters and digits, and needs one."
                )
        return visit

    def __str__(self) -> str:
        return format_entities(self.entities)

    @property
    def entities(self) -> dict[str, str]:
        return {"sub": self.participant} | ({"ses": self.session} if self.session is not None else {})

    @property
    def folder(self) -> Path:
        return Path(*(f"{key}-{label}" for key, label in self.entities.items()))


def find_visits(study: Path, corrections: Corrections, session: str | None) -> list[Visit]:
    """Take each folder or archive in `study` as a session, unless it holds `ses-` folders or archives."""
    if not study.is_dir():
        raise MissingInputError(
            f"{study} is not a folder. Give the one that holds a folder or archive for each session."
        )
    sources: list[Path] = []
    for entry in _entries(study):
        sources += [inner for inner in _entries(entry) if inner.name.startswith("ses-")] or [entry]
    if not sources:
        raise MissingInputError(
            f"{study} holds no folder and no zip or tar file. For one session, drop --study."
        )
    names = [source.relative_to(study).as_posix() for source in sources]
    for name in corrections.sessions.keys() - {*names, *map(without_ending, names)}:
        raise UsageError(f"{corrections.path}: {study} has no session '{name}'. {suggest(name, names)}")
    visits: dict[str, Visit] = {}
    for source, name in zip(sources, names, strict=True):
        labels = {"session": session} | _labels_in(name) | corrections.of_session(name)
        own_session = labels["session"] and str(labels["session"])
        visit = Visit.of(source, name, str(labels["participant"]), own_session)
        other = visits.setdefault(str(visit).lower(), visit)
        if other is not visit:
            raise UsageError(
                f"{other.source} and {source} would both become {visit}. Rename one, or give it a "
                f'participant or session under [session."{name}"] in a corrections file.'
            )
    return list(visits.values())


def _entries(folder: Path) -> list[Path]:
    entries = (path for path in folder.iterdir() if not is_hidden(path.name)) if folder.is_dir() else ()
    # A link to nowhere fails later, as a session of its own.
    found = (path for path in entries if path.is_dir() or is_archive(path) or not path.exists())
    return sorted(found, key=lambda path: natural_key(path.name))


def _labels_in(name: str) -> dict[str, str]:
    """From `sub-01_ses-pre.zip`, `P01/ses-pre` or `P-01`."""
    person, *visit = re.split(r"[/_ .-]ses-", without_ending(name), maxsplit=1)
    labels = {"participant": as_label(person.removeprefix("sub-"))}
    return labels | ({"session": as_label(visit[0])} if visit else {})


def digest(content: str | bytes) -> str:
    """Return the SHA-256 of `content`, in hexadecimal."""
    data = content.encode(errors="replace") if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()


def is_same_source(root: Path, visit: Visit, record: Mapping[str, Any]) -> bool:
    """Tell whether a session's source is as it was at its import. It is read only if it was touched since."""
    files = _files_of(visit.source)
    if record.get("Source") != _sizes_stamp(files):
        return False
    if "Content" not in record:  # before 0.8.0, only the sizes were recorded
        imported = import_record_path(root, visit).stat().st_mtime
        return all(path.stat().st_ctime <= imported for path in files)
    return record.get("Status") == _stamp(status_stamp, files) or record["Content"] == _stamp(
        content_stamp, files
    )


def stamp_source(source: Path) -> dict[str, str]:
    """Return the stamps by which a `source` is known again, also as a copy. They hold no name."""
    files = _files_of(source)
    return {
        "Source": _sizes_stamp(files),
        "Status": _stamp(status_stamp, files),
        "Content": _stamp(content_stamp, files),
    }


def _files_of(source: Path) -> list[Path]:
    return [path for path in (list_files(source) if source.is_dir() else [source]) if path.is_file()]


def _sizes_stamp(files: Sequence[Path]) -> str:
    return digest(str(sorted(path.stat().st_size for path in files)))


def _stamp(stamp_of: Callable[[Path], str], files: Sequence[Path]) -> str:
    return digest(str(sorted(readable_stamp(stamp_of, path) for path in files)))


def import_record_path(root: Path, visit: Visit) -> Path:
    """Return the path of the record of a session's import."""
    return root / _RECORDS / f"{visit}.json"


def read_import_record(root: Path, visit: Visit) -> dict[str, Any]:
    """Read the record of the earlier import. It is empty unless one of its files is still there."""
    path = import_record_path(root, visit)
    record = read_json(path) if path.exists() else {}
    files = record.get("Files")
    if not isinstance(files, dict):
        return {}
    own = {name: value for name, value in files.items() if Path(name).parent.parent == visit.folder}
    return record | {"Files": own} if any((root / name).exists() for name in own) else {}


def find_copies(root: Path) -> list[tuple[str, str]]:
    """Return the pairs of imported sessions that share a weighted image."""
    owners: dict[bytes, str] = {}
    pairs = []
    for path in sorted((root / _RECORDS).glob("sub-*.json")):
        files = read_json(path).get("Files", {})
        images = [name for name in files if "/anat/" in name and name.endswith(".gz")]
        present = next((name for name in images if (root / name).exists()), None)
        owner = owners.setdefault(_checksum(root / present), path.stem) if present else path.stem
        if owner != path.stem:
            pairs.append((owner, path.stem))
    return pairs


def _checksum(image: Path) -> bytes:
    """The end of a gzip file identifies its content, however that was compressed."""
    with image.open("rb") as file:
        file.seek(max(image.stat().st_size - 8, 0))
        return file.read()


def write_items(root: Path, items: Sequence[Item]) -> dict[str, str]:
    """Write the images and their sidecars into an empty folder, and return each file's digest."""
    if len({item.path for item in items}) < len(items):
        twice = next(item for n, item in enumerate(items) if item.path in [other.path for other in items[:n]])
        raise BadDataError(
            f'Two images would both become {twice.path.name}. Set kind = "ignore" for series '
            f"{twice.sidecar['SeriesNumber']} in a corrections file."
        )

    def write(item: Item) -> dict[str, str]:
        picture = item.picture
        files = {
            item.path: copy_image(picture.path, picture.header, picture.index),
            sidecar_of(item.path): to_json(item.sidecar).encode(errors="replace"),
        }
        for path, content in files.items():
            write_file(root / path, content)
        return {path.as_posix(): digest(content) for path, content in files.items()}

    return {name: value for files in in_parallel(write, items) for name, value in files.items()}


def publish(
    root: Path,
    visit: Visit,
    items: Sequence[Item],
    origin: dict[str, str],
    earlier: dict[str, str],
    may_lose: bool,
) -> int:
    """Write a session, and count its new or changed images.

    Only unedited files of `earlier` are replaced, and unless it `may_lose` some, only by whole successors.
    """
    with writing(root):
        root.mkdir(parents=True, exist_ok=True)
        remove_staging(root, visit)
        with tempfile.TemporaryDirectory(prefix=f".importing-{visit}.", dir=root) as staging:
            files = write_items(Path(staging), items)
            # The record knows an image by its bytes, and another version may have compressed it otherwise.
            kept = {_checksum(root / n): n for n in earlier if n.endswith(".gz") and (root / n).is_file()}
            for name in files:
                same = kept.get(_checksum(Path(staging, name)))
                if same:
                    files[name] = digest(shutil.copyfile(root / same, Path(staging, name)).read_bytes())
            images = {value for name, value in files.items() if name.endswith(".gz")}
            earlier = earlier if images & set(earlier.values()) else {}  # else they show another session
            changed = [n for n in files if files[n] != earlier.get(n) or not (root / n).exists()]
            outdated = [name for name in earlier if name not in files]
            _require_ours(root, [*changed, *outdated], earlier, files)
            if not may_lose:
                _require_no_loss(root, Path(staging), visit, earlier, files)
            # Until the last line, the record says that the import is unfinished.
            write_json(import_record_path(root, visit), {"FormatVersion": 1, "Files": files | earlier})
            for name in changed:
                (root / name).parent.mkdir(parents=True, exist_ok=True)
                Path(staging, name).replace(root / name)
            for name in outdated:
                (root / name).unlink(missing_ok=True)
    description = root / "dataset_description.json"
    if not description.exists():
        write_json(
            description, {"Name": root.resolve().name, "BIDSVersion": BIDS_VERSION, "DatasetType": "raw"}
        )
    write_json(import_record_path(root, visit), {"FormatVersion": 1, **origin, "Files": files})
    return len({name.partition(".")[0] for name in changed})


def remove_staging(root: Path, visit: Visit) -> None:
    """Remove what an import of this session left when it was killed."""
    for stale in root.glob(f".importing-{visit}.*"):
        shutil.rmtree(stale, ignore_errors=True)


def _require_no_loss(
    root: Path, staging: Path, visit: Visit, earlier: dict[str, str], files: dict[str, str]
) -> None:
    """An image may be renamed, or get new values. It may not vanish, shrink, or give way to another one."""

    def has_successor(name: str) -> bool:
        if name not in files or files[name] in earlier.values():
            return False
        old, new = (
            (read_header(path).shape, read_record(sidecar_of(path)).get("SeriesNumber"))
            for path in (root / name, staging / name)
        )
        return old == new

    images = [name for name in earlier if name.endswith(".gz") and (root / name).is_file()]
    lost = [name for name in images if earlier[name] not in files.values() and not has_successor(name)]
    if lost:
        raise CannotWriteError(
            f"{visit.source} no longer gives {len(lost)} image(s) that were imported from it, such as "
            f"{lost[0]}, so nothing is changed. It has probably lost files: restore them. If the images "
            "should go, add --overwrite."
        )


def _require_ours(root: Path, names: Sequence[str], earlier: dict[str, str], files: dict[str, str]) -> None:
    for name in names:
        path = root / name
        if name in earlier and path.is_file() and not path.is_symlink():
            if digest(path.read_bytes()) not in (earlier[name], files.get(name)):
                raise CannotWriteError(
                    f"{path} was changed after its import, and nothing is overwritten. Move it away, and put "
                    "your changes into the corrections file."
                )
            continue
        for taken in (path, path.with_suffix("")):
            if taken.exists() or taken.is_symlink():
                raise CannotWriteError(
                    f"{taken} exists, and nothing is overwritten. Choose another participant or session "
                    "label, or remove the earlier import."
                )
