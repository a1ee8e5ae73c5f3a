"""Sorting DICOM files into series by their headers, and converting one series at a time."""

import gzip
import shutil
import subprocess
import tempfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, cast

import dcm2niix
from pydicom.filereader import read_partial
from pydicom.tag import BaseTag, Tag

from bids_hmri.core.documents import writing
from bids_hmri.core.errors import CannotWriteError, HmriError
from bids_hmri.importer import converted
from bids_hmri.importer.series import Picture, Series, UnreadableSeriesError, seconds_of, series_key

_FIELDS = (
    *("SeriesNumber", "SeriesDescription", "ProtocolName", "StudyInstanceUID", "SeriesInstanceUID"),
    *("Modality", "ImageType", "SamplesPerPixel", "AcquisitionTime", "AcquisitionDateTime"),
)
_TAGS: list[BaseTag | int] = [Tag(name) for name in _FIELDS]
_LAST_TAG = int(max(_TAGS))
_UNWANTED = {"DIFFUSION": "diffusion", "FMRI": "functional", "ASL": "perfusion", "PERFUSION": "perfusion"}
# No defaults file; anonymous sidecars; no compression; Philips' floating-point values.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-z", "n", "-p", "y", "-f", "%s_%e")
_LONGEST_HEADER, _LEAST_ROOM = 16_000_000, 50_000_000  # bytes


def find_dicom(files: Sequence[Path], scratch: Path) -> tuple[list[Series], list[str]]:
    """Return the series, and a remark on damaged files. Files that are no DICOM are passed over."""
    groups: dict[tuple[int, str, str, str], dict[Path, dict[str, Any]]] = {}
    damaged = []
    decoded: dict[tuple, dict[str, Any]] = {}
    for path in files:
        fields = _read_fields(path, decoded)
        is_index = path.name.upper().startswith("DICOMDIR")
        if fields.get("SeriesInstanceUID") and fields.get("Modality"):
            number = int(fields["SeriesNumber"]) if isinstance(fields["SeriesNumber"], int) else 0
            groups.setdefault(series_key(number, fields), {})[path] = fields
        elif path.name.lower().removesuffix(".gz").endswith((".dcm", ".ima")) or (fields and not is_index):
            damaged.append(path)
    series = []
    for names, members in groups.items():
        clocks = (str(f["AcquisitionTime"] or str(f["AcquisitionDateTime"])[8:20]) for f in members.values())
        times = [time for time in map(seconds_of, clocks) if time is not None]
        load = partial(_convert, list(members), scratch)
        series.append(Series(*names, load, min(times, default=None), _unwanted(list(members.values()))))
    remarks = [
        f"{len(damaged)} file(s), such as {path}, have no readable DICOM header. Copy them again if a series "
        "lacks them."
        for path in damaged[:1]
    ]
    return series, remarks


def _is_gzipped(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _open(path: Path) -> BinaryIO:
    return cast(BinaryIO, gzip.open(path) if _is_gzipped(path) else path.open("rb"))


def _read_fields(path: Path, decoded: dict[tuple, dict[str, Any]]) -> dict[str, Any]:
    try:
        with _open(path) as file:
            start = file.read(132)
            if start[128:] != b"DICM" and start[:2] != b"\x08\x00":  # old exports lack the preamble
                return {}
            file.seek(0)
            dataset = read_partial(
                file, lambda tag, *_: int(tag) > _LAST_TAG, force=True, specific_tags=_TAGS
            )
        # Decoding takes most of the time, and the files of a series mostly share these values.
        raw = tuple(getattr(dataset.get_item(tag), "value", None) for tag in _TAGS)
        if raw not in decoded:
            decoded[raw] = {key: dataset.get(key) for key in _FIELDS}
        return decoded[raw]
    except Exception:  # a damaged header can raise anything
        return dict.fromkeys(_FIELDS)


def _unwanted(headers: Sequence[dict[str, Any]]) -> str:
    if headers[0]["Modality"] != "MR":
        return f"its modality is {headers[0]['Modality']}, not MR."
    if all(header["SamplesPerPixel"] is None for header in headers):
        return "it holds no image."
    if all(header["SamplesPerPixel"] == 3 for header in headers):
        return "it is a colour image."
    words = str(headers[0]["ImageType"])
    return next((f"it is a {what} scan." for word, what in _UNWANTED.items() if f"'{word}'" in words), "")


def _offer(path: Path, link: Path) -> None:
    """dcm2niix takes a folder of plain files. Some file systems have no links."""
    if not _is_gzipped(path):
        with suppress(OSError):
            link.symlink_to(path.absolute())
            return
    with writing(link.parent), link.open("wb") as plain:
        try:
            with _open(path) as file:
                shutil.copyfileobj(file, plain)
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise UnreadableSeriesError("one of its compressed files is damaged. Export it again.") from None


def _convert(files: Sequence[Path], scratch: Path) -> list[Picture]:
    folder = Path(tempfile.mkdtemp(dir=scratch))
    inputs = folder / "dicom"
    inputs.mkdir()
    for n, path in enumerate(files):
        _offer(path, inputs / f"{n}.dcm")
    command = [dcm2niix.bin, *_OPTIONS, "-o", ".", inputs.name]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    shutil.rmtree(inputs)
    images = sorted(filter(converted.is_image, folder.iterdir()))
    if done.returncode and shutil.disk_usage(scratch).free < _LEAST_ROOM:
        raise CannotWriteError("The temporary folder is full. Set TMPDIR to a larger one.")
    if done.returncode or not images:
        raise UnreadableSeriesError(
            f"dcm2niix cannot convert it (exit code {done.returncode}), so files are probably missing or "
            "damaged. Export it again."
        )
    if any("_Eq" in path.name for path in images) or "Interslice distance varies" in done.stdout:
        raise UnreadableSeriesError(converted.UNEVEN_SLICES)
    # Siemens' protocol is plain text, under a private tag that differs between software versions.
    with _open(files[0]) as file:
        entries = converted.parse_protocol(file.read(_LONGEST_HEADER).decode("latin-1"))
    protocol = converted.protocol_fields(entries)
    switch = {key: value for key, value in protocol.items() if key == "MTState"}
    try:
        return [
            picture
            for path in images
            if path.with_suffix(".json").exists()  # the others are dcm2niix's own derivatives
            for picture in converted.read_pictures(path, protocol | converted.read_metadata(path) | switch)
        ]
    except HmriError:
        raise UnreadableSeriesError("dcm2niix makes no plain image of it.") from None
