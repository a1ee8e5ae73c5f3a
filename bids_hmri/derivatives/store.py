"""A job's outputs: staged out of sight, published together, and on record for resuming.

The record lists every file that the job wrote, so that a later run removes those and no other.
"""

import shutil
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.documents import to_json, write_json, writing
from bids_hmri.core.errors import HmriError
from bids_hmri.core.names import output_path, sidecar_of
from bids_hmri.core.parallel import thread_count
from bids_hmri.core.privacy import without_paths
from bids_hmri.core.stamps import digest
from bids_hmri.core.text import read_json
from bids_hmri.core.version import __version__
from bids_hmri.derivatives.metrics import DERIVATIVES_FORMAT

Content = str | bytes
SHORT_QUEUE = 12  # files, of which half are sidecars; each other one holds an image in memory


def metrics_path(entities: dict[str, str]) -> Path:
    """Return the path of a job's metrics. Like the next three, it is relative to the output folder."""
    return output_path(entities | {"desc": "qc"}, "anat", "metrics.json")


def record_path(entities: dict[str, str]) -> Path:
    """Return the path of the record that lists a job's files."""
    return output_path(entities, "log", "record.json")


def midpoint_record_path(label: str) -> Path:
    """Return the path of the record that lists the files of a person's midpoint."""
    return output_path({"sub": label, "desc": "midpoint"}, "log", "record.json")


def excluded_path(label: str) -> Path:
    """Return the path of the file that lists a participant's excluded scans."""
    return output_path({"sub": label}, "log", "excluded.json")


def read_record(path: Path) -> dict[str, Any]:
    """Read a record. One that is absent or damaged is empty."""
    try:
        return read_json(path)
    except HmriError:
        return {}


def update_record(path: Path, facts: dict[str, Any]) -> None:
    """Enter `facts` in a record, unless it holds them already."""
    content = read_record(path)
    if content | facts != content:
        write_json(path, content | facts)


def _recorded_files(record: Path) -> list[str]:
    """Last written first, with what the group level added."""
    content = read_record(record)
    return content.get("Files", [])[::-1] + content.get("Added", [])


class Staging:
    """Files on their way to the output folder. The writer's threads encode them beside the computing."""

    def __init__(
        self, output: Path, owner: str, longest_queue: int = SHORT_QUEUE, into: Path | None = None
    ) -> None:
        """The `owner` is `group` or a participant's folder, whose lock the caller holds.

        With `into`, all files go to that one folder, whatever their own paths say.
        """
        self.output, self.folder = output, output / owner / ".staging"
        self.files: dict[Path, int] = {}  # each with its number
        self._into = into
        self._writer = ThreadPoolExecutor((thread_count() + 1) // 2)  # more would hold up the computing
        self._queue: deque[Future] = deque()
        self._longest_queue = longest_queue
        self._sidecars: dict[Path, dict[str, Any]] = {}

    def __enter__(self) -> "Staging":
        shutil.rmtree(self.folder, ignore_errors=True)  # what a killed run left
        with writing(self.folder):
            self.folder.mkdir(parents=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.shutdown(cancel_futures=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def add(self, path: Path, content: Content | Callable[[], Content]) -> None:
        """Queue a file, whose `path` is relative to the output folder. The writer calls a function."""
        path = self._into / path.name if self._into else path
        if path in self.files:
            raise ValueError(f"{path} is written twice.")
        self.files[path] = len(self.files)
        self.wait(self._longest_queue)
        self._queue.append(self._writer.submit(self._write, path, content))

    def set_aside(self, values: Callable[[], Array]) -> Callable[[], Array]:
        """Keep an array on disk, and return the function that reads it back once."""
        path = self.folder / f"{uuid.uuid4().hex}.npy"

        def save() -> None:
            with writing(self.folder):
                np.save(path, values())

        def load() -> Array:
            saved.result()
            array = np.load(path)
            path.unlink()
            return array

        self.wait(self._longest_queue)
        saved = self._writer.submit(save)
        self._queue.append(saved)
        return load

    def _write(self, path: Path, content: Content | Callable[[], Content]) -> None:
        made = content() if callable(content) else content
        if isinstance(made, str) and path.suffix in (".json", ".toml") and path.parent.name != "log":
            made = without_paths(made)
        with writing(self.output / path):
            self._staged(path).write_bytes(made.encode(errors="replace") if isinstance(made, str) else made)

    def add_sidecar(self, image: Path, content: dict[str, Any]) -> None:
        """Queue the sidecar of an `image`."""
        self._sidecars[image] = content
        self.add(sidecar_of(image), to_json(content))

    def sidecar(self, image: Path) -> dict[str, Any]:
        """Return the sidecar of an `image` as it was queued, or else as it lies in the output folder."""
        return self._sidecars.get(image) or read_record(self.output / sidecar_of(image))

    def _staged(self, path: Path) -> Path:
        # The name differs from the final one, so that no search for outputs finds a staged file.
        return self.folder / str(self.files[path])

    def wait(self, leaving: int = 0) -> None:
        """Wait until at most `leaving` files are still queued, and raise the errors of the others."""
        while len(self._queue) > leaving or (self._queue and self._queue[0].done()):
            self._queue.popleft().result()

    def _move(self, paths: Iterable[Path]) -> None:
        for path in paths:
            with writing(self.output / path):
                (self.output / path).parent.mkdir(parents=True, exist_ok=True)
                self._staged(path).replace(self.output / path)

    def publish(self, record: Path, facts: dict[str, Any], replaces: Sequence[Path] = ()) -> None:
        """Replace the files of this and the `replaces` records. The last one added marks the work as done."""
        self.wait()
        records = list(dict.fromkeys([self.output / record, *replaces]))
        old = [name for path in records for name in _recorded_files(path)]
        new = [path.as_posix() for path in self.files]
        old.sort(key=lambda name: not name.endswith("_metrics.json"))
        write_json(records[0], {"Runs": facts.get("Runs", []), "Files": old + new})
        _remove(self.output, [*old, *(path.relative_to(self.output).as_posix() for path in records[1:])])
        files = list(self.files)
        self._move(files[:-1])
        write_json(records[0], {"FormatVersion": DERIVATIVES_FORMAT, **facts, "Files": new})
        self._move(files[-1:])

    def amend(self, record: Path, facts: dict[str, Any]) -> None:
        """Replace some of a finished job's files. Until the last one is in place, the job is unfinished.

        What the group level had added goes, because it was made from the files of before.
        """
        self.wait()
        content, names = read_record(self.output / record), [path.as_posix() for path in self.files]
        _remove(self.output, [names[-1], *content.pop("Added", [])])
        files = [*(name for name in content.get("Files", []) if name not in names), *names]
        write_json(self.output / record, content | facts | {"Files": files})
        self._move(self.files)

    def extend(self, record: Path) -> None:
        """Publish beside a finished job's files, in place of what was added before."""
        self.wait()
        content = read_record(self.output / record)
        if content:
            names = [path.as_posix() for path in self.files]
            _remove(self.output, content.get("Added", []))
            write_json(self.output / record, content | {"Added": names})
        self._move(self.files)


def withdraw(output: Path, record: Path) -> None:
    """Remove a record, and the files on it."""
    _remove(output, [*_recorded_files(output / record), record.as_posix()])


def move_aside(output: Path, record: Path, new_record: Path, into: Path) -> None:
    """Move the files on a `record` into one folder, and put them on a new record."""
    content = read_record(output / record)
    names = [name for name in content.get("Files", []) if _is_inside(name) and (output / name).exists()]
    withdraw(output, new_record)
    write_json(
        output / new_record, content | {"Files": [(into / Path(name).name).as_posix() for name in names]}
    )
    with writing(output / into):
        (output / into).mkdir(parents=True, exist_ok=True)
        for name in names:
            (output / name).replace(output / into / Path(name).name)
    withdraw(output, record)


def _is_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts


def _remove(output: Path, names: Sequence[str]) -> None:
    for name in filter(_is_inside, names):
        with writing(output / name):
            (output / name).unlink(missing_ok=True)


def additions_complete(output: Path, entities: dict[str, str]) -> bool:
    """Tell whether all files that the group level added to a job are still there."""
    return all(
        (output / name).exists() for name in read_record(output / record_path(entities)).get("Added", [])
    )


def is_on_record(output: Path, path: Path) -> bool:
    """Tell whether one of a participant's records lists this file."""
    name = path.relative_to(output)
    records = (output / name.parts[0]).glob("log/*_record.json")
    return any(name.as_posix() in _recorded_files(record) for record in records)


def stamp_of(folders: Sequence[Path], facts: Any) -> str:
    """Return a stamp that changes with the `facts`, and with any participant's file in the `folders`."""
    files = [
        (path.name, path.stat().st_size, path.stat().st_mtime_ns)
        for folder in folders
        for path in sorted(folder.glob("sub-*"))
    ]
    return digest([__version__, facts, files])


def is_current(output: Path, record: Path, stamp: str) -> bool:
    """Tell whether a record has this `stamp`, and all its files are there."""
    content = read_record(output / record)
    return content.get("Stamp") == stamp and all((output / name).exists() for name in content["Files"])
