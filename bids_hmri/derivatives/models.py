"""The typed record of a group model. The group level writes it, and the report reads it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, StrictBool

from bids_hmri.core.documents import Document, Number
from bids_hmri.core.migrations import migrate_model
from bids_hmri.core.names import model_path, same_value
from bids_hmri.core.tables import read_table
from bids_hmri.core.text import read_json
from bids_hmri.derivatives.metrics import Methods
from bids_hmri.settings.group import GroupSettings

SIGNIFICANCE = 0.05
ROW_NAMES = ("participant_id", "scan_id", "block_id")  # the columns that say whose row of a table it is
QUALITY_TEXTS = ("participant_id", "scan", "verdict", "warnings", "outlier", "outlier_in")  # and no numbers


class WayRecord(Document):
    """One way in which a contrast was resampled."""

    name: str
    resamplings: int
    exhaustive: bool


class ContrastRecord(Document):
    name: str
    test: str  # t or F
    weights: list[list[float]]
    tested: str = ""  # in words, as is the meaning of its sign
    sign: str = ""
    tail: str = "two"
    misleading: bool = False
    variance: str = ""  # on which the uncorrected p rests
    ways: list[WayRecord] = Field(default_factory=list)  # of which the largest p-value counts
    least_p_across_maps: Number = None
    regressor: str | None = None  # against which the people's values are shown
    of_levels: bool = False


class Adjustment(Document):
    """Columns that the program added to the model."""

    what: str  # completes "to allow for ..."
    details: str = ""  # it may name people, so it stays out of the methods text
    columns: list[str]


class AnalysisRecord(Document):
    """The noise model of one map in one tissue."""

    map: str
    tissue: str
    weighting: str
    indices: list[str]
    max_power: int
    positive_coefficients: bool
    kappa: Number
    noise_models: list[dict[str, StrictBool | Number]]  # the candidates
    before: dict[str, Number]  # the residuals' diagnostics, with equal weights
    after: dict[str, Number]
    people: int
    people_with_partial_coverage: int
    voxels_in_mask: int
    voxels_tested: int
    voxels_with_missing_people: int


class Selection(Document):
    """Whom the user chose for a group result."""

    participants: list[str] = Field(default_factory=list)
    sessions: list[str] = Field(default_factory=list)
    filter_file: str | None = None
    filters: dict[str, list[str | None]] = Field(default_factory=dict)  # from that file: values, by entity

    def takes(self, entities: Mapping[str, str]) -> bool:
        """Tell whether it holds the job of these `entities`."""
        wanted: dict[str, Sequence[str | None]] = {"sub": self.participants, "ses": self.sessions}
        return all(
            any(
                key in entities if value == "*" else same_value(key, entities.get(key), value)
                for value in values
            )
            for key, values in (
                *((key, labels) for key, labels in wanted.items() if labels),
                *self.filters.items(),
            )
        )


class SummaryRecord(Document):
    """What the cohort's tables, or its masks and mean maps, were made from."""

    version: str = ""
    selection: Selection = Field(default_factory=Selection)
    space: dict[str, str] | None = None
    basis: dict[str, str] | None = None  # a stamp of each scan's files; not recorded before 0.8.0
    warnings: list[str] = Field(default_factory=list)


class ModelRecord(Document):
    name: str
    version: str
    command: str
    space: dict[str, str] = Field(default_factory=dict)  # its entities, for a model of voxels
    volume_smoothing_fwhm: Annotated[Number, Field(alias="VolumeSmoothingFWHM")] = None  # mm
    regions: str | None = None  # the atlas, for a model of regions
    settings: GroupSettings
    columns: list[str]  # of the design
    adjustments: list[Adjustment] = Field(default_factory=list)
    scope: list[str] = Field(default_factory=list)  # sentences on the lesions and on the scale of PD
    contrasts: list[ContrastRecord] = Field(default_factory=list)
    criterion: str
    criterion_words: str = ""
    thresholds: dict[str, str] = Field(default_factory=dict)  # the labels of further maps of -log10 p
    scans: int
    blocks: int | None = None
    within_people: list[str] = Field(default_factory=list)
    excluded: dict[str, str]
    warnings: list[str] = Field(default_factory=list)
    notes: list[str] = Field(default_factory=list)
    analyses: list[AnalysisRecord] = Field(default_factory=list)
    methods: Methods | None = None
    outdated: bool = False  # its p-values must not be shown
    selection: Selection = Field(default_factory=Selection)
    basis: dict[str, str] | None = None  # a stamp of each scan's files; not recorded before 0.8.0
    noise_stamp: str | None = None  # of the quality indices and variance groups
    stats_model: dict[str, Any] | None = None  # the content of the model's file
    file_stamps: dict[str, str] = Field(default_factory=dict)  # of that file and of the mask, by setting

    @property
    def maps(self) -> list[str]:
        return list(dict.fromkeys(analysis.map for analysis in self.analyses))

    def size(self, noun: str = "people") -> str:
        """Put the number of scans and of people into words."""
        people = self.analyses[0].people
        return f"{people} {noun}" if self.scans == people else f"{self.scans} scans of {people} {noun}"

    def path(self, suffix: str, tissue: str, ending: str, **entities: str) -> Path:
        """Return the path, in the output folder, of a file about one map in a tissue or in the regions."""
        place = {"seg": self.regions} if self.regions else self.space | {"label": tissue}
        return model_path(self.name, ending, **place, desc=suffix, **entities)


def model_record_path(name: str) -> Path:
    """Return the path, in the output folder, of the record that lists a model's files."""
    return Path("group", "log", f"model-{name}_record.json")


def model_files(output: Path) -> list[Path]:
    """List the files that mark the finished models in an output folder."""
    return sorted(output.glob("group/model-*/model-*_model.json"))


def read_model_record(path: Path) -> ModelRecord:
    """Read one of those files. Earlier versions left the names of the columns to the table of the design."""
    content = migrate_model(read_json(path))
    if "Columns" not in content:
        design = read_table(path.with_name(path.name.replace("_model.json", "_design.tsv")), "participant_id")
        content["Columns"] = [name for name in design.columns if name not in ROW_NAMES]
    return ModelRecord.parse(content, path)
