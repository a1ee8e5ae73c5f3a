"""The typed record of a comparison of single people with controls, and the places of its files."""

from pathlib import Path

from pydantic import Field

from bids_hmri.core.documents import Document, Number
from bids_hmri.core.names import format_entities
from bids_hmri.core.text import read_json
from bids_hmri.derivatives.metrics import Methods
from bids_hmri.derivatives.models import SIGNIFICANCE, Selection
from bids_hmri.settings.group import GroupSettings

FOLDER, FILES_RECORD = Path("group", "deviation"), Path("group", "log", "deviation_record.json")
RECORD, SUMMARY = FOLDER / "deviation.json", FOLDER / "deviation.tsv"


class DeviationRecord(Document):
    version: str
    command: str
    settings: GroupSettings
    selection: Selection
    space: dict[str, str] = Field(default_factory=dict)  # its entities, if voxels were compared
    atlas: str | None = None  # if regions were
    maps: list[str]
    columns: list[str]  # of the design
    controls: int  # on whom the p-values rest
    is_weighted: bool
    by_own_tissues: bool = False  # each person's tissues set their handicaps, and not the cohort's
    smoothing: Number = None  # mm FWHM
    people: dict[str, Number] = Field(default_factory=dict)  # each one's least family-wise p, by prefix
    damage: dict[str, Number] = Field(default_factory=dict)  # ml by prefix, of those who have any
    basis: dict[str, str]  # a stamp of each scan's files
    design_stamp: str
    mask_stamp: str | None = None
    warnings: list[str] = Field(default_factory=list)
    notes: list[str] = Field(default_factory=list)
    methods: Methods | None = None

    @property
    def flagged(self) -> list[str]:
        return [prefix for prefix, p in self.people.items() if p is not None and p < SIGNIFICANCE]


def deviation_path(prefix: str, ending: str, **entities: str) -> Path:
    """Return the path, in the output folder, of a file about the scan with this `prefix`."""
    return FOLDER / "_".join(filter(None, (prefix, format_entities(entities), ending)))


def page_path(prefix: str) -> Path:
    """Return the path of that scan's page."""
    return FOLDER / f"{prefix}.html"


def read_deviations(output: Path) -> DeviationRecord | None:
    """Read the record of the comparison in an output folder, if there is one."""
    path = output / RECORD
    return DeviationRecord.parse(read_json(path), path) if path.exists() else None
