"""A model of regions on the page: the findings, as a table and as plots."""

from functools import cached_property
from typing import Any

from bids_hmri.core.names import model_path
from bids_hmri.core.tables import read_table
from bids_hmri.core.text import parse_number
from bids_hmri.reports.models import ModelSection
from bids_hmri.reports.page import TITLES

_SIGNIFICANT, _NEAREST = 0.05, 5
_TEXTS = ("contrast", "test", "map", "units", "name")


class RegionSection(ModelSection):
    def _entities(self, tissue: str) -> dict[str, str]:
        return {"seg": self.model["Regions"]}

    @cached_property
    def _rows(self) -> list[dict[str, Any]]:
        """Of the regions that were tested."""
        path = self.output / model_path(self.name, "regions.tsv", seg=self.model["Regions"])
        return [
            {name: cell if name in _TEXTS else parse_number(cell) for name, cell in row.items()}
            for row in read_table(path, "index").rows
            if row["p"] is not None
        ]

    def _result(self, contrast: dict[str, Any], suffix: str) -> dict[str, Any]:
        decisive = "q_fdr" if self.model["Criterion"] == "FDR" else "p_fwe"
        rows = [row for row in self._rows if (row["contrast"], row["map"]) == (contrast["Name"], suffix)]
        rows.sort(key=lambda row: (row[decisive], row["p"]))
        found, values = (
            [row for row in rows if row[decisive] < _SIGNIFICANT],
            self._values(contrast, suffix, "", "index"),
        )
        test, units, joint = rows[0]["test"], rows[0]["units"], self._is_joint(suffix)
        columns = {"n": "scans"} | ({} if joint else {"mean": "mean"})
        columns |= {"effect": "effect", "ci_low": "95% from", "ci_high": "to"} if test == "t" else {}
        columns |= {"z": "z", "p": "uncorrected p", decisive: "p across regions"}
        columns |= {"p_across_maps": "p across maps"} if len(self.maps) > 1 and not joint else {}
        columns |= {f"share_{name}": f"share of {TITLES.get(name, name)}" for name in self.maps if joint}
        caption = f"{len(found)} of {len(rows)} regions are significant." + " These came nearest." * (
            not found
        )
        caption += f" Means are in {units}, and effects in {units} per unit of the contrast." * (test == "t")
        return {
            "title": f"{contrast['Name']} ({test}), {TITLES.get(suffix, suffix)}",
            "map": TITLES.get(suffix, suffix),
            "significant": bool(found),
            "across_maps": any(row["p_across_maps"] < _SIGNIFICANT for row in rows),
            "p": rows[0][decisive],
            "p_across_maps": min(row["p_across_maps"] for row in rows),
            "caption": caption,
            "columns": columns,
            "regions": found or rows[:_NEAREST],
            "shares": self.maps * joint,
            "plots": [plot for row in found for plot in values.plots(int(row["index"]), row["name"])],
        }
