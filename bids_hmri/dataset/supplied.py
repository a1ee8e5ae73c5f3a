"""Finding the user's own masks, tissue maps, atlases and further maps (`--derivatives`)."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from bids_hmri.core.catalogue import LESIONS, MAIN_MAPS, STRUCTURES, TISSUES
from bids_hmri.core.errors import BadDataError, MissingInputError
from bids_hmri.core.findings import Journal, Messages, check
from bids_hmri.core.names import IMAGE_EXTENSIONS, Name, as_label, parse_name, same_value, sidecar_of
from bids_hmri.core.nifti import read_header
from bids_hmri.core.tables import read_table
from bids_hmri.core.text import parse_number
from bids_hmri.dataset.drawn_on import ANATOMICAL, image_behind
from bids_hmri.dataset.plan import Atlas, RunPlan, UserInputs
from bids_hmri.derivatives.folder import is_ours
from bids_hmri.settings.schema import DEFAULT_TEMPLATE

_NATIVE = (None, "orig", "native", "individual", "scanner", "PDw")
_LESIONS = ("lesions", "")
_LESION_SUFFIXES = ("mask", "roi", "probseg")  # the first is preferred
_NOT_MAPS = (*MAIN_MAPS, "S0map", "statmap", "xfm", "T1w", "T2w", "PDw", "FLAIR", "dwi", "dwiref")


def find_supplied(entries: Sequence[str], dataset: Path, run: RunPlan, journal: Journal) -> UserInputs:
    """Find the files for a `run` of the `dataset` in the `entries` of `--derivatives`."""
    supplied = choose_supplied(entries, run.entities, journal)
    own = (path for path in supplied.paths() if path.name.startswith("sub-") and path.suffix != ".tsv")
    images = {path: image_behind(path, dataset, run) for path in own}
    return replace(supplied, drawn_on={path: image for path, image in images.items() if image})


def choose_supplied(entries: Sequence[str], entities: dict[str, str], journal: Journal) -> UserInputs:
    """Choose the file for each purpose, for the set of these `entities`."""
    roles: dict[tuple[str, str], list[tuple[tuple[int, int], Path]]] = {}
    spaces: dict[Path, str | None] = {}
    for entry in entries:
        label, _, location = entry.partition("=")
        root = Path(location).absolute()
        if not root.exists():
            raise MissingInputError(f"--derivatives {entry}: {root} does not exist. Check the path.")
        found = _alone(root, label, entities) if root.is_file() else _search(root, entities)
        journal.warn(no_derivatives(entry, found))
        for path, role in found:
            named = parse_name(path.name).entities
            rank = (len(named.keys() & entities.keys()), _reach(named))
            roles.setdefault(role, []).append((rank, path))
            spaces[path] = (
                None if "sub" in named else named.get("space") or named.get("tpl") or DEFAULT_TEMPLATE
            )
    if _LESIONS in roles:
        marks = roles[_LESIONS]
        marks = [mark for mark in marks if mark[0][1]] or _refuse_space(marks[0][1])
        best = min(_LESION_SUFFIXES.index(parse_name(path.name).suffix) for _, path in marks)
        roles[_LESIONS] = [
            mark for mark in marks if parse_name(mark[1].name).suffix == _LESION_SUFFIXES[best]
        ]
    chosen = {role: _most_specific(candidates) for role, candidates in roles.items()}
    probabilities = tuple(chosen["tissue", tissue] for tissue in TISSUES if ("tissue", tissue) in chosen)
    if probabilities and not {("tissue", "GM"), ("tissue", "WM")} <= set(chosen):
        raise MissingInputError(
            f"{probabilities[0]} lacks its partner: both GM and WM probabilities are needed."
        )
    return UserInputs(
        chosen.get(("mask", "")),
        probabilities or tuple(path for role, path in chosen.items() if role[0] == "labels"),
        {name: path for (kind, name), path in chosen.items() if kind == "map"},
        {
            name: Atlas(path, _names_table(path), spaces[path])
            for (kind, name), path in chosen.items()
            if kind == "atlas"
        },
        chosen.get(_LESIONS),
    )


def _alone(path: Path, label: str, entities: dict[str, str]) -> list[tuple[Path, tuple[str, str]]]:
    """A file by itself is an atlas, unless it holds the probabilities of one participant's lesions."""
    name = parse_name(path.name)
    lesions = "sub" in name.entities and _marks_lesions(name)
    roles = [_LESIONS] if lesions else []
    if not lesions or (name.suffix != "probseg" and as_label(label) != LESIONS):
        roles.append(("atlas", as_label(label)))
    return [(path, role) for role in roles if _belongs(name.entities, entities, role)]


def _search(root: Path, entities: dict[str, str]) -> list[tuple[Path, tuple[str, str]]]:
    patterns = (f"sub-{entities['sub']}/**/sub-*", "tpl-*/**/*_dseg.nii*", "*_dseg.nii*")
    found = []
    for path in sorted(path for pattern in patterns for path in root.glob(pattern)):
        name = parse_name(path.name)
        is_image = name.extension in IMAGE_EXTENSIONS and not path.name.startswith(".")
        role = _role(name) if is_image and path.parent.name not in ("fmap", "func") else None
        if role and _belongs(name.entities, entities, role):
            found.append((path, role))
    # Our own regions are found anew: as a plain atlas they would give another table under the same name.
    ours = [("atlas", STRUCTURES), ("atlas", LESIONS)] if is_ours(root) else []
    return [(path, role) for path, role in found if role not in ours]


def _reach(named: dict[str, str]) -> int:
    """2 for a file that needs no registration, 1 for one that does, and 0 if its space is out of reach."""
    if "sub" not in named or named.get("space") in _NATIVE:
        return 2
    return int(named["space"] in ANATOMICAL)


def _belongs(named: dict[str, str], entities: dict[str, str], role: tuple[str, str]) -> bool:
    """Other tools write many files in a template's space. But lesions must not be passed over in silence."""
    if not _reach(named) and role != _LESIONS:
        return False
    return all(same_value(key, named[key], entities[key]) for key in named.keys() & entities.keys())


def _refuse_space(path: Path) -> NoReturn:
    raise BadDataError(
        f"{path} lies in the space {parse_name(path.name).entities['space']}, from which a mask of lesions "
        "cannot be carried to the scans. Supply it on the PDw, or on the person's own image with "
        f"space-{', space-'.join(ANATOMICAL)}."
    )


def _marks_lesions(name: Name) -> bool:
    words = (name.entities.get(key, "").lower() for key in ("label", "desc"))
    labelled = name.entities.get("label") == "L" or any(word in ("lesion", "lesions") for word in words)
    return labelled and name.suffix in _LESION_SUFFIXES


def _role(name: Name) -> tuple[str, str] | None:
    named = name.entities
    if _marks_lesions(name):
        return _LESIONS
    if name.suffix == "dseg":
        atlas = named.get("seg") or named.get("atlas") or named.get("desc")
        return ("atlas", as_label(atlas)) if atlas else ("labels", "") if "sub" in named else None
    if name.suffix == "mask":
        return ("mask", "") if "brain" in (named.get("desc"), named.get("label")) else None
    if name.suffix == "probseg":
        return ("tissue", named["label"]) if named.get("label") in TISSUES else None
    return (
        None if name.suffix in _NOT_MAPS else ("map", as_label(named.get("param", "").upper() or name.suffix))
    )


def _most_specific(candidates: list[tuple[tuple[int, int], Path]]) -> Path:
    best = [path for rank, path in candidates if rank == max(candidates)[0]]
    if len(best) > 1:
        raise BadDataError(
            f"{best[0]} and {best[1]} are supplied for the same purpose. Keep one in --derivatives."
        )
    volumes = read_header(best[0]).volumes
    if volumes > 1:
        raise BadDataError(f"{best[0]} holds {volumes} volumes. Keep only 3D images in --derivatives.")
    return best[0]


def _names_table(image: Path) -> Path | None:
    table = sidecar_of(image).with_suffix(".tsv")
    if not table.exists():
        return None
    read_region_names(table)  # a fault in it should stop the plan, and not the finished job
    return table


def read_region_names(path: Path) -> dict[int, str]:
    """Read an atlas's table as its regions' names by index."""
    table, names = read_table(path, "index"), {}
    column = next((name for name in table.columns if name.lower() == "name"), None)
    for row in table.rows:
        index = parse_number(row["index"])
        if index is None or column is None:
            raise BadDataError(
                f"{path} needs a column 'index' of whole numbers and a column 'name'; it has index "
                f"{row['index']!r}."
            )
        names[int(index)] = row[column] or str(int(index))
    return names


@check(
    "no-derivatives",
    limit="A path given with `--derivatives` holds no usable file of a participant.",
    reason="The program would go on without your files, for example with its own segmentation, and you "
    "might not notice.",
    remedy="Check the path and the file names.",
)
def no_derivatives(entry: str, found: Sequence[object]) -> Messages:
    if not found:
        yield f"--derivatives {entry} holds nothing for this participant."
