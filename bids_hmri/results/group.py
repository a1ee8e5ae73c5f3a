"""The results of the group level's steps. A vector over voxels follows a tissue's mask."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bids_hmri.core.arrays import Array, Region
from bids_hmri.derivatives.members import Member
from bids_hmri.numerics.stats.analysis import CohortNoise, Residuals
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis
from bids_hmri.numerics.stats.designs.display import Display
from bids_hmri.numerics.stats.designs.meaning import Meaning
from bids_hmri.numerics.stats.inference import Evidence
from bids_hmri.numerics.stats.permutation import Scheme
from bids_hmri.numerics.stats.weighting import Weighting

if TYPE_CHECKING:  # the participant level imports this module, and needs no pandas
    import pandas as pd

Row = tuple[Member, ...]  # one scan, or the two whose difference is analysed
Records = list[dict[str, object]]
REGIONS = "regions"  # stands for the tissue where an atlas's regions take the place of voxels


@dataclass(frozen=True)
class Cohort:
    members: tuple[Member, ...]
    unfinished: tuple[str, ...]  # people of the dataset who are not among them
    failed: tuple[str, ...]  # people among them whose latest run failed


@dataclass(frozen=True)
class CohortImage:
    """A statistic across people, as (x, y, z)."""

    suffix: str
    desc: str
    values: Array
    description: str
    units: str | None = None  # None for those of the map


@dataclass(frozen=True)
class Question:
    """A contrast, what it means, and how it is tested."""

    hypothesis: Hypothesis
    meaning: Meaning
    scheme: Scheme
    confounds: dict[str, float]  # by quality index, the p-value with which it goes with the contrast
    display: Display


@dataclass(frozen=True)
class Sample:
    """Who enters a model, and with what."""

    name: str
    rows: tuple[Row, ...]
    maps: tuple[str, ...]
    design: Design
    indices: "pd.DataFrame"  # motion indices, or the user's quality columns
    groups: Array | None  # levels with a noise model of their own
    excluded: dict[str, str]  # reasons, by prefix
    questions: tuple[Question, ...]
    notes: tuple[str, ...]  # on how the tables were read
    doubts: tuple[str, ...]  # on cells that may be mistakes
    of_regions: bool
    variables: tuple[str, ...]  # the covariates of the model
    blocks: Array | None  # each row's person or family, by name, if rows are not independent
    split: tuple[str, ...]  # the columns that hold only the change within people

    @property
    def people(self) -> Array:
        """Each row's person."""
        return np.array([row[0].person for row in self.rows])

    @property
    def size(self) -> str:
        people, rows = len(set(self.people)), len(self.rows)
        return f"{people} people" if rows == people else f"{rows} scans of {people} people"


@dataclass(frozen=True)
class SearchVolume:
    """The user's mask."""

    path: Path
    mask: Array  # (x, y, z)
    levels: int  # the distinct values in the file, other than 0
    other_space: str | None  # that its name states


@dataclass(frozen=True)
class Target:
    """What one test is of: a map, or several jointly, in the voxels of a tissue or in an atlas's regions."""

    suffix: str
    maps: tuple[str, ...]
    tissue: str
    region: Region | None = None  # the voxels that are searched
    names: Mapping[int, str] = field(default_factory=dict)  # of the regions, by index

    def __str__(self) -> str:
        return f"{self.suffix} in {self.tissue}"


@dataclass(frozen=True)
class Analysis:
    """The noise model of one map in one tissue."""

    suffix: str
    tissue: str
    region: Region | None  # the whole tissue, whatever is searched
    counts: Array  # of the people in each voxel
    coverage: Array  # each person's share of the voxels
    indices: "pd.DataFrame"  # those of the contrasts that make this map
    noise: CohortNoise
    before: Residuals  # with equal weights
    after: Residuals


@dataclass(frozen=True)
class Cluster:
    voxels: int
    volume_mm3: float
    p_cluster_fwe: float
    peak_stat: float
    peak_z: float
    peak_p_fwe: float
    peak_q_fdr: float
    x: float
    y: float
    z: float
    region: str = ""  # the structure at the peak, if it is known
    shares: Mapping[str, float] = field(default_factory=dict)  # of the maps in a joint test, at the peak


@dataclass(frozen=True)
class Values:
    """The people's values in some clusters or regions. Arrays are (maps, rows, those), and NaN in gaps."""

    numbers: Array  # of the clusters, from 1; or the regions' indices
    measured: Array
    adjusted: Array  # less what the covariates explain that are not shown
    fitted: Array


@dataclass(frozen=True)
class ContrastResult:
    hypothesis: Hypothesis
    target: Target
    weighting: Weighting
    evidence: Evidence
    values: Values
    clusters: tuple[Cluster, ...] = ()  # the largest first
    peaks: Array = field(default_factory=lambda: np.empty(0, int))  # their voxels
    regional: Mapping[str, Array] = field(default_factory=dict)  # by statistic, of the regions


@dataclass(frozen=True)
class Verdict:
    """A contrast's (voxels,) p-values in one map and tissue, by the one criterion of significance."""

    across_tissues: Array
    across_maps: Array
