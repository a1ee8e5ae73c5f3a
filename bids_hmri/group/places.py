"""Naming the peaks of clusters."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_hmri.core.errors import HmriError
from bids_hmri.derivatives.spaces import find_template
from bids_hmri.derivatives.templates import default_landmarks, warp_to_default
from bids_hmri.numerics.anatomy.landmarks import name_places
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.results.group import ContrastResult
from bids_hmri.settings.schema import DEFAULT_TEMPLATE


class PeakNamer:
    """The atlas lies in the default template, so the peaks of any other `space` are carried there."""

    def __init__(self, space: str, output: Path) -> None:
        self.space, self.output = space, output
        self.notes: list[str] = []

    @cached_property
    def _warp(self) -> Warp | None:
        try:
            return warp_to_default(find_template(self.space, self.output))
        except HmriError as error:
            self.notes.append(f"The peaks of clusters have no names. {error}")
            return None

    def named(self, result: ContrastResult) -> ContrastResult:
        if not result.clusters:
            return result
        places = np.array([(cluster.x, cluster.y, cluster.z) for cluster in result.clusters], np.float32)
        if self.space != DEFAULT_TEMPLATE:
            if self._warp is None:
                return result
            places = self._warp.to_head(places)
        names = name_places(places, result.target.tissue, default_landmarks())
        clusters = (replace(c, region=name) for c, name in zip(result.clusters, names, strict=True))
        return replace(result, clusters=tuple(clusters))
