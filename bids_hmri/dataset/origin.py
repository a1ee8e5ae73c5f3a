"""Which files of which dataset a job was made from, and whether they are still the same."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from bids_hmri.core.documents import Document
from bids_hmri.core.errors import CannotWriteError
from bids_hmri.core.names import IMAGE_EXTENSIONS, parse_name, same_value, split_hint
from bids_hmri.core.stamps import content_stamp, digest, status_stamp
from bids_hmri.dataset.layout import SUFFIXES
from bids_hmri.derivatives.folder import dataset_name, linked_source
from bids_hmri.derivatives.store import read_record

_PLACES = ("", "anat/", "fmap/", "ses-*/", "ses-*/anat/", "ses-*/fmap/")
Stamps = dict[str, list[str]]  # of each file's content and of its status, by its path in the dataset


class Origin(Document):
    name: str = ""  # of the dataset
    place: str = ""  # a stamp of its path, which reveals nothing
    files: Stamps = Field(default_factory=dict)

    @classmethod
    def of(cls, source: Path, files: Stamps) -> "Origin":
        """Return the origin of these `files` of a dataset."""
        return cls(name=dataset_name(source), place=digest(os.fsencode(source.resolve()).hex()), files=files)

    @classmethod
    def recorded(cls, record: Mapping[str, Any]) -> "Origin":
        """Return the origin in a job's `record`. It is empty for the results of a version before 0.8.0."""
        return cls.model_validate(record.get("Origin", {}))


def is_image(name: str) -> bool:
    """Tell whether a file's `name` is that of an image."""
    return name.endswith(IMAGE_EXTENSIONS)


def recorded_scans(record: Mapping[str, Any]) -> list[str]:
    """List the paths, in the dataset, of the images from which the job of a `record` was made."""
    inputs = record.get("Fingerprint", {}).get("Inputs", {})
    return list(dict.fromkeys(name.partition("[")[0] for name in inputs if name.startswith("sub-")))


def main_scans(names: Iterable[str]) -> list[str]:
    """List the weighted images among some `names`, or else the calibration scans, which people can share."""
    names = list(names)
    return [name for name in names if "/anat/" in name] or names


def files_of(source: Path, person: str) -> list[str]:
    """List a person's images and sidecars of the kinds that we read."""
    return _of_our_kinds(
        source, (path for place in _PLACES for path in (source / person).glob(f"{place}sub-*"))
    )


def shared_sidecars(source: Path) -> list[str]:
    """List the sidecars at the top of a dataset, which everyone's scans inherit."""
    return _of_our_kinds(source, source.glob("*.json"))


def _of_our_kinds(source: Path, paths: Iterable[Path]) -> list[str]:
    names = {path: parse_name(path.name) for path in paths}
    endings = (*IMAGE_EXTENSIONS, ".json")
    ours = (path for path, name in names.items() if name.suffix in SUFFIXES and name.extension in endings)
    return sorted(path.relative_to(source).as_posix() for path in ours)


def could_join(name: str, entities: Mapping[str, str], combines_runs: bool) -> bool:
    """Tell whether the file of this `name` could become a part of the job with these `entities`."""
    own = parse_name(Path(name).name).entities
    keys = [
        "ses",
        *(key for key in ("rec", "run") if key in entities and not (key == "run" and combines_runs)),
    ]
    label = split_hint(own.get("acq", ""))[1] if "/anat/" in name else ""
    is_alike = all(same_value(key, own[key], entities.get(key)) for key in keys if key in own)
    return is_alike and label in ("", entities.get("acq"))


def rescans_among(names: Iterable[str], entities: Mapping[str, str]) -> list[str]:
    """List the weighted files of the runs that lack contrasts. They may replace those of another run."""
    own = {
        n: parse_name(Path(n).name).entities for n in names if "/anat/" in n and could_join(n, entities, True)
    }
    contrasts: dict[str | None, set[tuple]] = {}
    for named in (own[name] for name in own if is_image(name)):
        contrasts.setdefault(named.get("run"), set()).add(tuple(map(named.get, ("acq", "flip", "mt"))))
    most = max(map(len, contrasts.values()), default=0)
    return [name for name in own if 0 < len(contrasts.get(own[name].get("run"), ())) < most]


def stamp_files(source: Path, names: Iterable[str], earlier: Stamps) -> Stamps:
    """Stamp the files that are there. One that is out of reach, as in an annex, keeps its `earlier` stamp."""
    stamps = {}
    for name in names:
        try:
            status, known = status_stamp(source / name), earlier.get(name, [])
            stamps[name] = known if status in known else [content_stamp(source / name), status]
        except OSError:
            if name in earlier and (os.path.lexists(source / name) or Path(name).is_absolute()):
                stamps[name] = earlier[name]
    return stamps


def changed_files(earlier: Stamps, present: Stamps) -> list[str]:
    """List the files that have come, gone or changed."""
    names = earlier.keys() | present.keys()
    return sorted(name for name in names if earlier.get(name, [])[:1] != present.get(name, [])[:1])


def touched_since(source: Path, names: Iterable[str], record: Path) -> list[str]:
    """For a `record` from before 0.8.0, which has no stamps: list the files that are gone or younger.

    If all of them are younger, the dataset has only been copied.
    """
    own = [name for name in names if name.startswith("sub-")]
    gone = [name for name in own if not os.path.lexists(source / name)]
    made = record.stat().st_mtime_ns
    younger = [name for name in own if name not in gone and (source / name).lstat().st_mtime_ns > made]
    return gone or (younger if len(younger) < len(own) else [])


def require_same_study(source: Path, output: Path, labels: Sequence[str], sessions: Sequence[str]) -> None:
    """Refuse to put one dataset's people in the place of another's. One that has moved is the same."""
    present = Origin.of(source, {})
    description = read_record(output / "dataset_description.json")
    for person in (f"sub-{label}" for label in labels):
        records = [read_record(path) for path in sorted((output / person).glob("log/*_record.json"))]
        origins = [_origin_in(record, description, output) for record in records if recorded_scans(record)]
        rivals = [
            one for one in origins if one.files and (one.name, one.place) != (present.name, present.place)
        ]
        images = main_scans(filter(is_image, files_of(source, person))) if rivals else []
        visits = _sessions_of(images) & set(sessions) if sessions else _sessions_of(images)
        # A job may be handed one session at a time, each in a folder of its own.
        rivals = [
            one
            for one in rivals
            if one.name != present.name or (one.place and visits & _sessions_of(one.files))
        ]
        contents = {stamp[0] for stamp in stamp_files(source, images, {}).values()} if rivals else set()
        earlier = {stamp[0] for one in origins for name, stamp in one.files.items() if is_image(name)}
        if contents and not contents & earlier:
            raise CannotWriteError(
                f"{output} holds a {person} from another dataset ('{rivals[0].name}'), who shares no "
                f"image with the {person} in {source}. Choose another output folder, or replace those "
                "results with --overwrite."
            )


def _origin_in(record: Mapping[str, Any], description: Mapping[str, Any], output: Path) -> Origin:
    """A version before 0.8.0 recorded none. Its dataset may still be in its place, or be known by name."""
    if "Origin" in record:
        return Origin.recorded(record)
    scans, former = recorded_scans(record), linked_source(description, output)
    stamps = stamp_files(former, scans, {})
    if stamps or not description.get("SourceName"):
        return Origin.of(former, stamps)
    return Origin(name=description["SourceName"], files={name: [""] for name in scans})


def _sessions_of(names: Iterable[str]) -> set[str | None]:
    return {parse_name(Path(name).name).entities.get("ses") for name in names if is_image(name)}
