"""One session: how each of its series reads, and the images that it becomes."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bids_hmri.dataset.scans import TR
from bids_hmri.importer import sources
from bids_hmri.importer.corrections import Corrections, header_for, table_header
from bids_hmri.importer.measurements import Measurement, join_series
from bids_hmri.importer.naming import Item, name_pictures
from bids_hmri.importer.protocols import find_protocol_sets
from bids_hmri.importer.recognition import recognise_field_scans
from bids_hmri.importer.series import Series, in_order
from bids_hmri.importer.study import Visit

_FORMS = {
    "FlipAngle": "the nominal angle in degrees; for a series with several, a list in their order",
    "PhaseEncodingDirection": '"i", "i-", "j" or "j-"',
}
_SESTE_ANGLES = (
    "a list of the nominal angles in degrees, in their order. Siemens' protocol shows the doubled angle, "
    "such as 230: give the single one, 115"
)


@dataclass
class Session:
    series: list[Series]
    items: list[Item]
    remarks: list[str]  # on files that belong to no series
    name_in_study: str | None
    unused_tables: list[str]

    def _items_of(self, series: Series) -> list[Item]:
        return [item for item in self.items if item.picture in series.pictures]

    def describe(self) -> str:
        """Tell the user how each series reads, and which values the converter lost."""
        lines = ["Series  Read as  Name"]
        for series in self.series:
            items = self._items_of(series)
            more = f" and {len(items) - 1} more" if len(items) > 1 else ""
            named = f" -> {items[0].path.name}{more}" if items else ""
            lines.append(f"{series.number:>6}  {series.kind:<8} {series.name}{named}")
            remarks = series.remarks if items else [f"Left out: {series.remarks[-1]}"]
            lines += [f"{'':17}{remark}" for remark in remarks]
        lines += [f"Left out: {remark}" for remark in self.remarks]
        if any("give" in remark for series in self.series for remark in series.remarks):
            header = table_header("NUMBER", self.name_in_study)
            lines.append(
                f"To give a series a kind or a value, write it under {header} in a file, and pass that with "
                "--corrections FILE.toml."
            )
        # A name may hold line breaks or a terminal's control codes.
        return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line) for line in lines + self._lost_values())

    def _lost_values(self) -> list[str]:
        tables: dict[str, list[str]] = {}
        for series in self.series:
            items = self._items_of(series)
            lost = list(dict.fromkeys(key for item in items for key in item.lost_values))
            if lost:
                has_two_trs = len(items) > 1 and series.kind == "TB1AFI"
                forms = _FORMS | {TR: "[TR1, TR2], in seconds"} if has_two_trs else _FORMS
                forms = forms | {"FlipAngle": _SESTE_ANGLES} if series.kind == "TB1EPI" else forms
                header = header_for(series, self.series, self.name_in_study)
                tables[header] = [f"{header}  # {series.name}"]
                tables[header] += [f"# {key} = {forms.get(key, 'seconds')}" for key in lost]
        if not tables:
            return []
        return [
            "",
            "The converter lost these values, and none is invented. Take them from the protocol, and import",
            "again with --corrections FILE.toml. Until then the dataset is incomplete.",
            *(line for table in tables.values() for line in table),
        ]


@contextmanager
def read_session(
    visit: Visit, corrections: Corrections, in_study: bool = False, within: Path | None = None
) -> Iterator[Session]:
    """Read and recognise a session. Its pictures lie `within` a folder until the `with` statement ends."""
    with tempfile.TemporaryDirectory(prefix="bids-hmri-", dir=within, ignore_cleanup_errors=True) as scratch:
        folder = sources.open_source(visit.source, Path(scratch))
        series, remarks = sources.find_series(folder, visit.source, Path(scratch))
        unused = corrections.attach(series, visit.name, in_study)
        sources.require_one_study(series, visit.source)
        sources.read_series(series)
        items = _recognise(series, visit.entities)
        for texts in (remarks, *(one.remarks for one in series)):
            texts[:] = [text.replace(str(folder), str(visit.source)) for text in texts]
        yield Session(series, items, remarks, visit.name if in_study else None, unused)


def _recognise(series: Sequence[Series], owner: dict[str, str]) -> list[Item]:
    measurements = join_series(series)
    recognise_field_scans(measurements)
    sets = find_protocol_sets(measurements)
    items = name_pictures(measurements, sets, _lost_calibrations(series, measurements), owner)
    written = {item.picture for item in items}
    for one in series:
        if one.kind != "ignore" and not written.intersection(one.pictures):
            one.leave_out(
                "the maps do not need this part of the scan."
                if one.first.part != "mag"
                else "other images of the set lack this reconstruction, so another one is used."
            )
    return items


def _lost_calibrations(series: Sequence[Series], measurements: Sequence[Measurement]) -> list[Measurement]:
    """A broken series that has the name of one kind of calibration scan was one of them."""
    lost = []
    for position, one in enumerate(in_order(series)):
        alike = [m for m in measurements if m.kind != "ignore" and m.series[0].name == one.name]
        is_receive_scan = {m.kind for m in alike} in ({"head"}, {"body"})
        if one.is_broken and is_receive_scan and all(abs(m.position - position) > 1 for m in alike):
            lost.append(Measurement(alike[0].series, position, alike[0].kind))
    return lost
