"""Series that are NIfTI already: dcm2niix's output, or the hMRI toolbox's."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from bids_hmri.errors import BadDataError, HmriError
from bids_hmri.images.nifti import read_header, read_stored
from bids_hmri.importer.formats.toolbox import from_toolbox
from bids_hmri.importer.series import Picture, Series, UnreadableSeriesError, seconds_of
from bids_hmri.text.decoding import parse_number
from bids_hmri.text.documents import read_json

UNEVEN_SLICES = "its slices are unevenly spaced, so some are probably lost. Export it again."
_RESAMPLED = re.compile(r"_Eq(_\d+)?$")  # dcm2niix's copy of an image whose slices are unevenly spaced


def is_image(path: Path) -> bool:
    return path.name.endswith((".nii", ".nii.gz"))


def _stem(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".gz").removesuffix(".nii"))


def find_converted(images: Sequence[Path]) -> tuple[list[Series], list[str]]:
    """The series, and a remark on each image that belongs to none."""
    uneven = {
        Path(_RESAMPLED.sub("", str(stem))) for stem in map(_stem, images) if _RESAMPLED.search(stem.name)
    }
    groups: dict[tuple[int, str, str, str], dict[Path, dict[str, Any]]] = {}
    remarks = []
    for path in {_stem(path): path for path in images}.values():  # a .nii may lie beside its .nii.gz
        try:
            metadata = read_metadata(path)
            if (number := parse_number(metadata.get("SeriesNumber"))) is None:
                raise BadDataError(
                    f"The sidecar of {path} has no SeriesNumber, which orders the scans. Add it."
                )
        except HmriError as error:
            remarks.append(str(error))
            continue
        description, protocol, study = (
            str(metadata.get(key) or "").strip()
            for key in ("SeriesDescription", "ProtocolName", "StudyInstanceUID")
        )
        groups.setdefault((int(number), description, protocol, study), {})[path] = metadata
    series = []
    for names, files in groups.items():
        times = [seconds_of(metadata.get("AcquisitionTime")) for metadata in files.values()]
        load = partial(_load, files, bool(uneven & set(map(_stem, files))))
        series.append(Series(*names, load, min((time for time in times if time is not None), default=None)))
    return series, remarks


def read_metadata(image: Path) -> dict[str, Any]:
    sidecar = image.with_name(f"{_stem(image).name}.json")
    if not sidecar.exists():
        raise BadDataError(
            f"{image} has no JSON file beside it. If you need it, convert it with `dcm2niix -b y`, or import "
            "its DICOM files."
        )
    metadata = read_json(sidecar)
    if "acqpar" in metadata:
        entry = metadata["acqpar"]
        if not isinstance(entry := entry[0] if isinstance(entry, list) and entry else entry, dict):
            raise BadDataError(f"{sidecar}: acqpar must hold one object. Convert the DICOM files again.")
        metadata = from_toolbox(entry)
    for key in ("ImageType", "ImageTypeText"):
        if isinstance(metadata.get(key), str):
            metadata[key] = [word.strip() for word in metadata[key].split("\\")]
    if found := re.search(r"_mt-(on|off)_", image.name):
        metadata.setdefault("MTState", found[1] == "on")
    return metadata


def _load(files: dict[Path, dict[str, Any]], is_uneven: bool) -> list[Picture]:
    if is_uneven:
        raise UnreadableSeriesError(UNEVEN_SLICES)
    seen: dict[str, Path] = {}
    for path in files:
        if (other := seen.setdefault(_stem(path).name, path)) != path:
            raise UnreadableSeriesError(
                f"it is there twice, in {other.parent} and {path.parent}. Give each session a folder of "
                "its own."
            )
    try:
        return [picture for path, metadata in files.items() for picture in read_pictures(path, metadata)]
    except HmriError as error:
        raise UnreadableSeriesError(str(error)) from None


def read_pictures(path: Path, metadata: dict[str, Any]) -> list[Picture]:
    header = read_header(path)
    if path.suffix == ".gz":
        read_stored(path, header, header.volumes - 1)  # only its end shows that it is whole
    lists = {
        key: values
        for key in ("EchoTime", "FlipAngle", "RepetitionTime", "RepetitionTimeExcitation")
        if isinstance(values := metadata.get(key), list) and len(values) == header.volumes
    }
    return [
        Picture(path, header, metadata | {key: values[index] for key, values in lists.items()}, index)
        for index in range(header.volumes)
    ]
