"""What the steps of a group model share: its sample, its record, and the places to which results go."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array, Region
from bids_hmri.core.findings import Journal
from bids_hmri.core.nifti import Header, encode_image
from bids_hmri.core.tables import format_table
from bids_hmri.derivatives.models import ModelRecord
from bids_hmri.derivatives.store import Staging
from bids_hmri.group.design.sample import Sample
from bids_hmri.settings.group import GroupSettings


@dataclass
class ModelWorkspace:
    """A model that is being fitted. Its files become visible when the staging is published."""

    sample: Sample
    record: ModelRecord
    staging: Staging
    journal: Journal
    header: Header | None  # of its images

    @property
    def settings(self) -> GroupSettings:
        return self.record.settings

    @cached_property
    def row_names(self) -> list[dict[str, Any]]:
        """A person with several rows needs more than their id."""
        names: list[dict[str, Any]] = [{"participant_id": person} for person in self.sample.people.tolist()]
        for n, row in enumerate(names):
            if self.settings.longitudinal:
                row["scan_id"] = self.sample.rows[n][0].prefix
            if self.sample.blocks is not None:
                row["block_id"] = str(self.sample.blocks[n])
        return names

    def write_by_person(self, path: Path, columns: Mapping[str, Array]) -> None:
        """Write a table whose `columns` are each (rows,), in the order of the sample."""
        rows = (
            names | {name: float(values[n]) for name, values in columns.items()}
            for n, names in enumerate(self.row_names)
        )
        self.staging.add(path, format_table(rows))

    def write_statistic(
        self, path: Path, values: Array, region: Region | None, fill: float = 0, **facts: str
    ) -> None:
        """Write (voxels,) `values` over a `region`, with `fill` elsewhere. Regions get no image."""
        if self.header and region:
            sidecar = {"Description": "", "Units": "arbitrary", "Weighting": self.settings.weighting} | facts
            self.staging.add_sidecar(path, sidecar)
            filled = np.nan_to_num(values, nan=fill).astype(np.float32) + np.float32(0)  # turns -0 into 0
            self.staging.add(path, partial(encode_image, filled, self.header, region, fill))
