"""Finding the image, such as a FLAIR, on which one of the user's files was drawn."""

from collections.abc import Sequence
from pathlib import Path

from bids_hmri.core.errors import BadDataError, MissingInputError
from bids_hmri.core.findings import listed
from bids_hmri.core.names import IMAGE_EXTENSIONS, parse_name, same_value, sidecar_of
from bids_hmri.core.nifti import read_header
from bids_hmri.core.text import read_json
from bids_hmri.dataset.plan import RunPlan

ANATOMICAL = ("T1w", "T2w", "FLAIR")  # the spaces that are named after an image of the person
_OF_ONE_SCAN = ("echo", "part", "inv")  # entities in which the images of one scan differ
_NAMING_SOURCES = ("SpatialReference", "RawSources", "Sources")


def image_behind(path: Path, dataset: Path, run: RunPlan) -> Path | None:
    """Return the image in whose world the user's file lies, or None for the world of the `run`'s maps."""
    named, grid = parse_name(path.name).entities, read_header(path).grid
    space = named.get("space")
    if space == "PDw" or (space not in ANATOMICAL and grid.matches(run.contrasts[0].echoes[0].header.grid)):
        return None
    person, scans = f"sub-{named['sub']}", {scan.path for scan in run.scans()}
    folder = next((parent for parent in path.parents if parent.name == person), None)
    beside = folder.glob("**/sub-*") if folder else path.parent.glob("sub-*")
    # A pipeline's own image comes first. It may have been moved, and its other files with it.
    own, raw = (
        _images(sorted(paths), [space] if space in ANATOMICAL else ANATOMICAL, named)
        for paths in (beside, (dataset / person).glob("**/anat/sub-*"))
    )

    def on_its_grid(images: Sequence[Path]) -> list[Path]:
        return [image for image in images if read_header(image).grid.matches(grid)]

    if space not in ANATOMICAL:  # only the very same grid gives such a file away
        alike = [image for image in on_its_grid(own) or on_its_grid(raw) if image not in scans]
        return _the_one(path, _named_in_sidecar(path, alike) or alike)
    contrasts = on_its_grid([train.echoes[0].path for train in run.contrasts if train.name == space])
    images = own or raw or contrasts
    found = _the_one(path, _named_in_sidecar(path, images) or on_its_grid(images) or images)
    if found is None:
        raise MissingInputError(
            f"{path} lies in the space {space}, but sub-{named['sub']} has no *_{space}.nii.gz in "
            f"{dataset}. Add the image that it was made on. If it is aligned with the PDw already, take "
            "space- out of its name."
        )
    return found


def _images(paths: Sequence[Path], suffixes: Sequence[str], named: dict[str, str]) -> list[Path]:
    """Those that agree with the entities of the user's file."""
    found = []
    for path in paths:
        name = parse_name(path.name)
        shared = name.entities.keys() & named.keys() & {"sub", "ses", "acq", "ce", "rec", "run"}
        is_plain = (
            name.entities.get("part", "mag") == "mag"
            and name.entities.get("space", name.suffix) == name.suffix
        )
        if name.suffix in suffixes and name.extension in IMAGE_EXTENSIONS and is_plain:
            found += [path] * all(same_value(key, name.entities[key], named[key]) for key in shared)
    return found


def _named_in_sidecar(path: Path, images: Sequence[Path]) -> list[Path]:
    sidecar = read_json(sidecar_of(path)) if sidecar_of(path).exists() else {}
    stated = str([sidecar.get(key) for key in _NAMING_SOURCES])
    return [image for image in dict.fromkeys(images) if image.name in stated]


def _the_one(path: Path, images: Sequence[Path]) -> Path | None:
    scans: dict[tuple, Path] = {}
    for image in images:
        name = parse_name(image.name)
        entities = (pair for pair in name.entities.items() if pair[0] not in _OF_ONE_SCAN)
        scans.setdefault((name.suffix, *entities), image)
    if len(scans) > 1:
        raise BadDataError(
            f"{path} could have been made on {listed([image.name for image in scans.values()], 4)}, between "
            "which the head may have moved. Give its name that image's suffix as space-, and name the image "
            f"under Sources in {sidecar_of(path).name}."
        )
    return next(iter(scans.values()), None)
