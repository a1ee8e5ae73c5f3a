"""What every group model has on the page: its design, noise model and methods."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import help_on
from bids_hmri.core.names import model_path
from bids_hmri.core.tables import read_table
from bids_hmri.core.text import parse_number
from bids_hmri.reports import charts
from bids_hmri.reports.model_methods import criterion_of, model_methods, size_of
from bids_hmri.reports.value_plots import ValueTable
from bids_hmri.settings.group import JOINT

_ROW_NAMES = ("participant_id", "scan_id", "block_id")
_OUTDATED = (
    "The model {name} was made by version {version}, whose p-values are too small when groups differ in "
    "their variance or cohorts are small. Run the group level for it again. " + help_on("outdated-model")
)


def numeric_columns(path: Path) -> dict[str, Array]:
    table = read_table(path, _ROW_NAMES[0])
    return {
        name: np.array([parse_number(row[name]) for row in table.rows], float)
        for name in table.columns
        if name not in _ROW_NAMES
    }


class ModelSection(ABC):
    def __init__(self, output: Path, model: dict[str, Any]) -> None:
        self.output, self.model, self.name = output, model, model["Name"]
        design = numeric_columns(output / model_path(self.name, "design.tsv"))
        self.design, self.columns = charts.design(np.column_stack(list(design.values()))), list(design)
        self.methods, self.size = model_methods(model, list(design)), size_of(model)
        self.noise = [self._noise(analysis) for analysis in model["Analyses"]]
        self.maps = list(dict.fromkeys(analysis["Map"] for analysis in model["Analyses"]))
        self.joint, self.warnings = bool(model["Settings"].get("joint_maps")), model["Warnings"]
        if "Criterion" not in model:
            self.warnings = [*self.warnings, _OUTDATED.format(name=self.name, version=model["Version"])]
        self.criterion = criterion_of(model)
        self.contrasts = [
            contrast
            | {"results": [self._result(contrast, suffix) for suffix in self.maps]}
            | {"joint": self._result(contrast, JOINT) if self.joint else None}
            for contrast in model["Contrasts"]
        ]

    @abstractmethod
    def _entities(self, tissue: str) -> dict[str, str]:
        """That say in a file's name where it was measured."""

    @abstractmethod
    def _result(self, contrast: dict[str, Any], suffix: str) -> dict[str, Any]:
        """What the page shows of one map."""

    def _is_joint(self, suffix: str) -> bool:
        return self.joint and suffix == JOINT

    def _path(self, suffix: str, tissue: str, ending: str, **entities: str) -> Path:
        return self.output / model_path(self.name, ending, **self._entities(tissue), desc=suffix, **entities)

    def _values(self, contrast: dict[str, Any], suffix: str, tissue: str, key: str) -> ValueTable:
        path = self._path(suffix, tissue, "values.tsv", contrast=contrast["Name"])
        return ValueTable(
            path, key, contrast, "Regions" in self.model, bool(self.model["Settings"]["session_change"])
        )

    def _noise(self, analysis: dict[str, Any]) -> dict[str, Any]:
        people = numeric_columns(self._path(analysis["Map"], analysis["Tissue"], "weights.tsv"))
        pictures = []
        if analysis["Indices"]:
            index, axis = (
                np.mean([people[name] for name in analysis["Indices"]], axis=0),
                "motion index of "
                + ", ".join(name.removeprefix("mdi_") for name in analysis["Indices"])[:30],
            )
            spreads = {
                when: people[f"residual_variance_{when}"] / np.mean(people[f"residual_variance_{when}"])
                for when in ("before", "after")
            }
            pictures = [
                charts.scatter("Each person's weight", axis, "weight", index, {"": people["weight"]}),
                charts.scatter(
                    "Residual variance",
                    axis,
                    "relative to the mean",
                    index,
                    spreads,
                ),
            ]
        return analysis | {"charts": pictures}
