"""Finding one session's series in a folder or an archive, what their pictures show, and which are whole."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import BadDataError, MissingInputError
from bids_hmri.core.names import natural_key
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.scans import GRID_TOLERANCE
from bids_hmri.importer.archives import is_archive, unpack
from bids_hmri.importer.converted import TIMES, find_converted, is_image
from bids_hmri.importer.corrections import apply_corrections
from bids_hmri.importer.dicom import find_dicom
from bids_hmri.importer.series import (
    COMPLEX_PARTS,
    Picture,
    Series,
    UnreadableSeriesError,
    UnwantedSeriesError,
)

# The orders in which GE stores the parts of one echo, by their number.
_STACKED_PARTS = {2: ("real", "imag"), 3: ("mag", "real", "imag"), 4: ("mag", "phase", "real", "imag")}


def is_hidden(name: str) -> bool:
    """Tell whether a file or folder of this `name` is passed over."""
    return name.startswith(".") or name == "__MACOSX"


def list_files(folder: Path) -> list[Path]:
    """List the files under `folder` in natural order. Links to folders are followed, each once."""

    def refuse(error: OSError) -> None:
        raise MissingInputError(f"{error.filename} cannot be read ({error.strerror}). Check its permissions.")

    files, seen = [], set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        real = Path(parent).resolve()
        is_new = real not in seen
        seen.add(real)
        folders[:] = [name for name in sorted(folders) if is_new and not is_hidden(name)]
        files += [Path(parent, name) for name in names if is_new and not is_hidden(name)]
    return sorted(files, key=lambda path: natural_key(str(path)))


def open_source(source: Path, scratch: Path) -> Path:
    """Return the folder that holds the session's files. An archive is unpacked into `scratch`."""
    if source.is_dir():
        return source
    if not (is_archive(source) and source.is_file()):
        raise MissingInputError(
            f"{source} is neither a folder nor a zip or tar file. Give the one that holds a session's files."
        )
    unpack(source, scratch / "unpacked")
    return scratch / "unpacked"


def find_series(folder: Path, source: Path, scratch: Path) -> tuple[list[Series], list[str]]:
    """Return the series without their images, and remarks on the files that belong to none."""
    files = list_files(folder)
    converted, strays = find_converted([path for path in files if is_image(path)])
    others = [path for path in files if not is_image(path) and (path.is_file() or path.is_symlink())]
    dicom, damaged = find_dicom(others, scratch)
    if not (converted or dicom):
        hint = next(iter(strays + damaged), "Check the path.")
        message = f"{source} holds neither DICOM nor NIfTI images with sidecars. {hint}"
        if any(map(is_archive, files)):
            message += " For a folder with a zip or tar file for each session, add --study."
        raise MissingInputError(message.replace(str(folder), str(source)))
    done = {one.number for one in converted}  # converters change the names; the user may have mended these
    series = converted + [one for one in dicom if one.number not in done]
    return sorted(series, key=lambda one: (one.number, one.name)), strays + damaged


def require_one_study(series: Sequence[Series], source: Path) -> None:
    """Refuse a `source` whose series belong to several DICOM studies."""
    studies: dict[str, Series] = {}
    for one in series:
        if one.study and one.given_kind != "ignore" and "modality" not in one.unwanted:
            studies.setdefault(one.study, one)
    if len(studies) > 1:
        first, second, *_ = studies.values()
        raise BadDataError(
            f"{source} holds more than one study: {first} ({first.name}) and {second} ({second.name}) have "
            "different StudyInstanceUIDs. Give each session a folder of its own, and import them one by one "
            "or with --study."
        )


def read_series(series: Sequence[Series]) -> None:
    """Give each series its pictures, or the reason why it is left out."""
    in_parallel(_read, series)
    _forget_blank_times(series)


def _read(series: Series) -> None:
    if series.given_kind == "ignore":
        series.leave_out("the corrections say so.")
    elif series.unwanted and not series.given_kind:
        series.leave_out(series.unwanted)
    else:
        try:
            series.pictures = sorted(series.load(), key=_order)
            apply_corrections(series)
            _sort_out(series)
        except (UnreadableSeriesError, UnwantedSeriesError) as error:
            series.leave_out(str(error), broken=isinstance(error, UnreadableSeriesError))


def _order(picture: Picture) -> tuple:
    acquisition, echo = picture.number("AcquisitionNumber") or 0, picture.number("EchoNumber") or 0
    return acquisition, picture.index, picture.echo_time, echo


def _sort_out(series: Series) -> None:
    if not series.pictures:
        raise UnreadableSeriesError("dcm2niix writes no sidecar for it.")
    if series.given_kind != "TB1map":
        _drop_scanner_maps(series)
    _require_one_grid(series)
    _name_stacked_parts(series)
    _give_afi_its_times(series)
    if series.first.header.has_singular_sform:
        series.remark("Its sform is singular, so its qform is used.")


def _drop_scanner_maps(series: Series) -> None:
    """Philips appends maps such as T2* to the echoes. They have no echo time, or lie behind an echo."""
    echoes = [p for p in series.pictures if p.part in COMPLEX_PARTS and p.echo_time]
    volumes = Counter(p.header.volumes for p in echoes if p.index == 0)
    if len({p.echo_time for p in echoes}) > 2 and volumes[1] > 2 * (volumes.total() - volumes[1]):
        echoes = [p for p in echoes if p.index == 0]
    kept = [p for p in series.pictures if p in echoes or p.part in ("hz", "famp")]
    count = len(series.pictures) - len(kept)
    if echoes and count:
        series.remark(
            f"{count} further volume(s) are no echoes but the scanner's own maps, and are left out."
        )
        series.pictures = kept


def _require_one_grid(series: Series) -> None:
    grids = [picture.header.grid for picture in series.pictures if picture.index == 0]
    if all(grid.matches(grids[0], GRID_TOLERANCE) for grid in grids):
        return
    if not all(np.allclose(grid.affine[:3, :3], grids[0].affine[:3, :3], atol=0.05) for grid in grids):
        raise UnwantedSeriesError("its images lie in several orientations, as a localiser's do.")
    raise UnreadableSeriesError(
        "its images differ in their slices, so files are probably lost. Export it again."
    )


def _name_stacked_parts(series: Series) -> None:
    """Older converters stack GE's parts in one file, and the sidecar does not say so. The values do."""
    count = series.first.header.volumes
    if count not in _STACKED_PARTS or series.first.header.is_complex:
        return
    if any(p.part != "mag" or p.given_part or p.header.volumes != count for p in series.pictures):
        return
    stack = [read_volume(series.first.path, index).data for index in range(count)]
    if _are_parts(stack):
        parts = _STACKED_PARTS[count]
        for picture in series.pictures:
            picture.given_part = parts[picture.index]
        series.remark(f"The values show that each echo's volumes are its parts: {', '.join(parts)}.")


def _are_parts(stack: Sequence[Array]) -> bool:
    real, imaginary = stack[-2:]
    signed = min(real.min(), imaginary.min()) < -0.2 * max(real.max(), imaginary.max())
    if len(stack) == 2:
        return bool(signed and max(real.min(), imaginary.min()) < 0)
    misfit = np.abs(np.hypot(real, imaginary) - stack[0]).mean()
    return bool(stack[0].min() >= 0 and (signed or misfit <= 0.05 * stack[0].mean()))


def _give_afi_its_times(series: Series) -> None:
    magnitudes: list[Picture] = [picture for picture in series.pictures if picture.part == "mag"]
    times = series.first.metadata.get(TIMES)
    if times and len(magnitudes) == 2 and magnitudes[0].tr == magnitudes[1].tr:
        for picture, time in zip(magnitudes, times, strict=True):
            picture.metadata["RepetitionTimeExcitation"] = time
        series.remark("Its two TRs come from the Siemens protocol block.")


def _forget_blank_times(series: Sequence[Series]) -> None:
    """An anonymiser may give all series one time. Two sequences never really start together."""
    protocols: dict[float, set[tuple[float, float]]] = {}
    for one in series:
        if one.seconds is not None and one.pictures and one.first.part == "mag":
            protocols.setdefault(one.seconds, set()).add((one.first.tr, one.first.angle))
    for one in series:
        if one.seconds is not None and len(protocols.get(one.seconds, ())) > 1:
            one.seconds = None
