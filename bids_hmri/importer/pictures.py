"""What each picture of one series shows, and whether the series is whole."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.images.nifti import read_volume
from bids_hmri.images.scans import GRID_TOLERANCE
from bids_hmri.importer.formats import siemens
from bids_hmri.importer.series import (
    COMPLEX_PARTS,
    Picture,
    Series,
    UnreadableSeriesError,
    UnwantedSeriesError,
)

# The orders in which GE stores the parts of one echo, by their number.
_STACKED_PARTS = {2: ("real", "imag"), 3: ("mag", "real", "imag"), 4: ("mag", "phase", "real", "imag")}


def sort_out(series: Series) -> None:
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
    if echoes and (count := len(series.pictures) - len(kept)):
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
        for picture in series.pictures:
            picture.given_part = _STACKED_PARTS[count][picture.index]
        series.remark(
            f"The values show that each echo's volumes are its parts: {', '.join(_STACKED_PARTS[count])}."
        )


def _are_parts(stack: Sequence[Array]) -> bool:
    real, imaginary = stack[-2:]
    signed = min(real.min(), imaginary.min()) < -0.2 * max(real.max(), imaginary.max())
    if len(stack) == 2:
        return bool(signed and max(real.min(), imaginary.min()) < 0)
    misfit = np.abs(np.hypot(real, imaginary) - stack[0]).mean()
    return bool(stack[0].min() >= 0 and (signed or misfit <= 0.05 * stack[0].mean()))


def _give_afi_its_times(series: Series) -> None:
    magnitudes: list[Picture] = [picture for picture in series.pictures if picture.part == "mag"]
    times = series.first.metadata.get(siemens.TIMES)
    if times and len(magnitudes) == 2 and magnitudes[0].tr == magnitudes[1].tr:
        for picture, time in zip(magnitudes, times, strict=True):
            picture.metadata["RepetitionTimeExcitation"] = time
        series.remark("Its two TRs come from the Siemens protocol block.")
