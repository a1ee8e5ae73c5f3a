"""The page of one person who was compared with controls."""

from pathlib import Path

import numpy as np

from bids_hmri.core.catalogue import kind_of
from bids_hmri.core.errors import HELP_PAGE
from bids_hmri.core.tables import read_own_table
from bids_hmri.derivatives.deviations import DeviationRecord, deviation_path, page_path
from bids_hmri.derivatives.models import SIGNIFICANCE
from bids_hmri.derivatives.previews import Previews
from bids_hmri.report.page import write_page
from bids_hmri.report.slices import RED, Outline, Scale, Slices, three_planes

_MOST_ROWS, _FEWEST_REGIONS = 30, 5


def write_deviation_page(output: Path, record: DeviationRecord, prefix: str) -> None:
    """Write the page of the scan with this `prefix`."""
    clusters, figures, regions = [], [], []
    if record.space:
        table = read_own_table(
            output / deviation_path(prefix, "clusters.tsv", **record.space), ("map", "maps", "region")
        )
        clusters, previews = (
            table.to_dict("records"),
            Previews.read(output / deviation_path(prefix, "previews.npz")),
        )
        figures = [
            _figure(previews, row, shown)
            for row in clusters
            for shown in previews.names(f"{row['cluster']:.0f}")
        ]
    if record.atlas:
        table = read_own_table(
            output / deviation_path(prefix, "stats.tsv", seg=record.atlas), ("name", "map")
        ).dropna()
        table = table.assign(size=-table["z"].abs()).sort_values(["p_fwe", "size"])
        regions = table.head(max((table["p_fwe"] < SIGNIFICANCE).sum(), _FEWEST_REGIONS)).to_dict("records")
    write_page(
        output,
        page_path(prefix).as_posix(),
        "deviation.html",
        [record.methods] if record.methods else [],
        "CITATION_deviation",
        title=f"{prefix} against the controls",
        help_page=f"../../{HELP_PAGE}",
        prefix=prefix,
        record=record,
        clusters=clusters,
        figures=figures,
        regions=regions,
        most=_MOST_ROWS,
    )


def _figure(previews: Previews, row: dict, shown: str) -> Slices:
    number, kind = f"{row['cluster']:.0f}", kind_of(shown)
    planes = previews.planes(f"{number}/{shown}")
    top = 1.1 * np.percentile(np.concatenate([plane[plane != 0] for plane in planes]), 97)
    place = f", {row['region']}" if isinstance(row["region"], str) else ""
    outlines = (
        [Outline("significant", previews.planes(f"outline/{number}"), RED)]
        if row["peak_p_fwe"] < SIGNIFICANCE
        else []
    )
    scale = Scale(kind.bottom, float(f"{top:.2g}"), units=kind.units)
    return three_planes(
        f"{number}: {kind.title}{place}",
        planes,
        previews.arrays[f"outline/{number}/spacing"],
        scale,
        outlines,
    )
