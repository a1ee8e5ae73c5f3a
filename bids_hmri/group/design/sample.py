"""Who enters a model, with which covariates and quality indices."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from bids_hmri.core.arrays import Array
from bids_hmri.core.catalogue import MAPS, kind_of
from bids_hmri.core.errors import BadDataError, MissingInputError, NothingMatchedError, UsageError, suggest
from bids_hmri.core.findings import Finding
from bids_hmri.core.names import same_value
from bids_hmri.core.text import read_json
from bids_hmri.derivatives.members import Member, own_maps
from bids_hmri.derivatives.models import Adjustment, ModelRecord
from bids_hmri.group.design.covariates import Covariates, Row
from bids_hmri.group.design.roles import head_size_for, is_tamed, with_factors
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis, Model, camel_label
from bids_hmri.numerics.stats.designs.display import Display
from bids_hmri.numerics.stats.designs.formula import FormulaModel
from bids_hmri.numerics.stats.designs.meaning import Meaning
from bids_hmri.numerics.stats.designs.stats_model import StatsModel
from bids_hmri.numerics.stats.schemes import Scheme
from bids_hmri.settings.group import JOINT, VOLUME, GroupSettings

_ENTITIES = {"subject": "sub", "session": "ses", "acquisition": "acq", "run": "run"}
FEWEST_BLOCKS = 12

Columns = Mapping[str, Mapping[str, float | str | None]]  # by name, and then by prefix


@dataclass(frozen=True)
class Question:
    """A contrast, what it means, and how it is tested."""

    hypothesis: Hypothesis
    meaning: Meaning
    scheme: Scheme
    display: Display
    per: str = ""  # the unit of its covariate, if it is a plain slope and the table declares one


@dataclass(frozen=True)
class Sample:
    """Who enters a model, and with what."""

    name: str
    rows: tuple[Row, ...]
    maps: tuple[str, ...]
    design: Design
    covariates: pd.DataFrame  # those of the model
    indices: pd.DataFrame  # motion indices, or the user's quality columns
    groups: Array | None  # levels with a noise model of their own
    excluded: dict[str, str]  # reasons, by prefix
    notes: tuple[str, ...]  # on how the tables were read
    doubts: tuple[str, ...]  # on cells that may be mistakes
    of_regions: bool
    blocks: Array | None  # each row's person or family, by name, if rows are not independent
    units: Mapping[str, str]  # of the covariates for which the tables declare them
    head_sizes: pd.DataFrame | None  # one column, if the model should allow for it and does not
    questions: tuple[Question, ...] = ()  # `pose_questions` adds them, and all that follows
    adjustments: tuple[Adjustment, ...] = ()
    unadjusted: tuple[Finding, ...] = ()  # on what the design does not allow for
    split: tuple[str, ...] = ()  # the columns that hold only the change within people

    @property
    def people(self) -> Array:
        """Each row's person."""
        return np.array([row[0].person for row in self.rows])

    @property
    def size(self) -> str:
        people = len(set(self.people))
        rows = len(self.rows)
        return f"{people} people" if rows == people else f"{rows} scans of {people} people"


class Holdings(Protocol):
    """Who has which map."""

    def maps_of(self, member: Member) -> list[str]:
        """List the suffixes of the maps that a member has."""

    def has(self, member: Member, suffix: str) -> bool:
        """Say whether a member has a map in the form that the analysis reads."""

    def describe(self, suffix: str) -> str:
        """Name that form of a map, such as "smoothed R1map in MNI152NLin2009aSym"."""


def read_model(settings: GroupSettings) -> Model | None:
    """Return the model that the settings give as a file or as a formula, or None if they give none."""
    if settings.deviation:
        return None
    if settings.model:
        try:
            return StatsModel(read_json(Path(settings.model)), settings.model)
        except BadDataError as error:
            raise UsageError(str(error)) from None
    references = {
        n.strip(): level.strip() for n, _, level in (r.partition("=") for r in settings.reference_levels)
    }
    return FormulaModel(settings.formula, settings.contrasts, references) if settings.formula else None


def choose_sample(
    source: Path, model: Model, members: Sequence[Member], holdings: Holdings, settings: GroupSettings
) -> Sample:
    """Choose the people who have all that the model needs, and build their design."""
    people = _People(_rows_of(_selected(members, model), settings))
    if settings.session_change:
        people.keep([len(row) == 2 for row in people.rows], "a session is missing")
    maps = _choose_maps(people.first_scans, holdings, settings)
    for suffix in maps:
        complete = [all(holdings.has(member, suffix) for member in row) for row in people.rows]
        people.keep(complete, f"the {holdings.describe(suffix)} is missing")

    covariates = Covariates(source, people.rows)
    noise_columns = covariates.choose(lambda: _noise_columns(settings, covariates.names))
    variables = covariates.choose(lambda: model.variables(covariates.names))
    families = covariates.choose(lambda: _family_labels(covariates, settings.blocks))
    needs_size = VOLUME in maps and settings.adjust and not settings.session_change
    sizes = head_size_for(covariates, variables) if needs_size else []
    read = {name: covariates.column(name, is_tamed(model, name)) for name in variables}
    read |= {name: covariates.column(name, True) for name in (*noise_columns, *sizes) if name not in read}
    columns = {name: column.values for name, column in read.items()}
    for name, values in (*columns.items(), *([(settings.blocks, families)] if settings.blocks else [])):
        table = covariates.file_of(name)
        people.keep([scan.prefix in values for scan in people.first_scans], f"{name} is missing in {table}")

    indices = _quality_indices(people, columns, maps, settings)
    if settings.weighting != "none" or settings.exclude_worst:
        indices = _keep_by_quality(people, indices, settings.exclude_worst)
    groups = _variance_groups(people, columns, settings.variance_groups)
    blocks = _blocks_of(people.rows, families, settings)
    frame, coded = with_factors(people.frame(columns, variables), read, model)
    place = camel_label(f" In {settings.regions}") if settings.regions else ""
    return Sample(
        name=settings.name or model.name + place,
        rows=tuple(people.rows),
        maps=tuple(maps),
        design=model.design(frame),
        covariates=frame,
        indices=indices.dropna(axis=1),
        groups=groups,
        excluded=people.excluded,
        notes=(
            *covariates.tables.notes,
            *(note for column in read.values() for note in column.notes),
            *coded,
        ),
        doubts=tuple(doubt for column in read.values() for doubt in column.doubts),
        of_regions=bool(settings.regions),
        blocks=blocks,
        units={name: read[name].units for name in variables if read[name].units},
        head_sizes=people.frame(columns, sizes) if sizes else None,
    )


def indices_for(suffix: str, indices: pd.DataFrame) -> pd.DataFrame:
    """Return the quality `indices` of the contrasts that make the map with this `suffix`."""
    return indices[[name for name in indices if kind_of(suffix).uses_mtw or not name.startswith("mdi_MTw")]]


class _People:
    """The rows that are still in, and why the others are out."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.excluded: dict[str, str] = {}

    @property
    def first_scans(self) -> list[Member]:
        return [row[0] for row in self.rows]

    def keep(self, passing: Sequence[bool], reason: str) -> None:
        self.excluded |= {row[0].prefix: reason for row, ok in zip(self.rows, passing, strict=True) if not ok}
        self.rows = [row for row, ok in zip(self.rows, passing, strict=True) if ok]
        if not self.rows:
            raise NothingMatchedError(
                f"Nobody is left for the model, because {reason}. Check that the ids in the tables equal "
                "the folders' labels."
            )

    def frame(self, columns: Columns, names: Sequence[str]) -> pd.DataFrame:
        cells = {name: [columns[name][scan.prefix] for scan in self.first_scans] for name in names}
        return pd.DataFrame(cells, index=range(len(self.rows)))


def _selected(members: Sequence[Member], model: Model) -> Sequence[Member]:
    for key, allowed in getattr(model, "selection", {}).items():
        entity = _ENTITIES[key]
        members = [
            m for m in members if any(same_value(entity, m.entities.get(entity), str(v)) for v in allowed)
        ]
    return members


def _noise_columns(settings: GroupSettings, available: Sequence[str]) -> list[str]:
    names = [*settings.quality_columns, *([settings.variance_groups] if settings.variance_groups else [])]
    for name in names:
        if name not in available:
            raise UsageError(f"There is no column '{name}' for the noise model. {suggest(name, available)}")
    return names


def _quality_indices(
    people: _People, columns: Columns, maps: Sequence[str], settings: GroupSettings
) -> pd.DataFrame:
    chosen = settings.quality_columns
    indices = people.frame(columns, chosen) if chosen else _motion_indices(people.rows)
    if not any(kind_of(suffix).uses_mtw for suffix in maps):
        indices = indices_for(maps[0], indices)
    textual = [name for name in indices if indices[name].dtype.kind != "f"]
    if textual:
        raise UsageError(f"The quality column '{textual[0]}' must hold numbers.")
    return indices


def _keep_by_quality(people: _People, indices: pd.DataFrame, worst_percent: float) -> pd.DataFrame:
    """Returns the indices of those who stay."""
    if indices.shape[1] == 0:
        raise MissingInputError(
            "These participants have no motion index: single-echo data give none. Pass --weighting none, or "
            "name a quality index of your own with --set group.quality_columns=COLUMN."
        )
    known = indices.notna().all(axis=1).to_numpy()
    people.keep(known, "a motion index is missing (--weighting none needs none)")
    rank = indices[known].mean(axis=1).rank(method="first").to_numpy()
    good = rank <= len(rank) - int(len(rank) * worst_percent / 100 + 1e-9)
    people.keep(good, f"they are among the worst {worst_percent:g}% by motion index")
    return indices[known][good]


def _variance_groups(people: _People, columns: Columns, name: str | None) -> Array | None:
    if not name:
        return None
    groups = people.frame(columns, [name]).to_numpy()[:, 0]
    if np.unique(groups, return_counts=True)[1].min() < 3:
        raise UsageError(
            f"Each level of '{name}' needs three people for a variance of its own. Merge the levels."
        )
    return groups


def _choose_maps(members: Sequence[Member], holdings: Holdings, settings: GroupSettings) -> list[str]:
    present = [holdings.maps_of(member) for member in members]
    known = list(dict.fromkeys(suffix for suffixes in present for suffix in suffixes))
    for suffix in settings.maps:
        if suffix not in known:
            raise MissingInputError(f"Nobody has a {holdings.describe(suffix)}. {suggest(suffix, known)}")
    defaults = [suffix for suffix in own_maps(members) if MAPS[suffix].tested_by_default]
    common = [s for s in defaults if 2 * sum(s in suffixes for suffixes in present) > len(present)]
    maps = list(dict.fromkeys(settings.maps)) or common
    if not maps:
        raise MissingInputError(
            f"Most participants have no {holdings.describe('map')}. Name one with --maps."
        )
    if settings.joint_maps and (len(maps) < 2 or JOINT in maps):
        raise UsageError(
            f"--joint-maps needs at least two maps, none of them named {JOINT}, and has {', '.join(maps)}. "
            "Name them with --maps."
        )
    return maps


def _motion_indices(rows: Sequence[Row]) -> pd.DataFrame:
    """A difference is noisy if either session is, so both sessions' indices enter."""
    records = [
        {
            f"mdi_{name}_{n + 1}" if len(row) > 1 else f"mdi_{name}": value
            for n, member in enumerate(row)
            for name, value in member.motion_indices.items()
        }
        for row in rows
    ]
    table = pd.DataFrame(records, index=range(len(rows)), dtype=float)
    # A rare extra contrast must not exclude all others.
    return table.loc[:, 2 * table.count() >= table.count().max()]


def _rows_of(members: Sequence[Member], settings: GroupSettings) -> list[Row]:
    change = settings.session_change
    rows: list[Row] = (
        [(m,) for m in members] if settings.longitudinal else _one_for_each_person(members, change)
    )
    if not rows:
        raise NothingMatchedError(
            "No finished participant matches the model's selection. Check its sessions and subjects."
        )
    return rows


def _one_for_each_person(members: Sequence[Member], change: tuple[str, str] | None) -> list[Row]:
    sessions = [label.removeprefix("ses-") for label in change] if change else [None]
    if len(set(sessions)) < len(sessions):
        raise UsageError("--session-change needs two different sessions.")
    people: dict[str, dict[str | None, Member]] = {}
    for member in members:
        slot = member.entities.get("ses") if change else None
        scans = people.setdefault(member.person, {})
        if slot in sessions and scans.setdefault(slot, member) is not member:
            raise UsageError(
                f"{scans[slot].prefix} and {member.prefix} are two images of {member.person}, and cannot be "
                "independent rows. Choose one with --session-label or --bids-filter-file, analyse all visits "
                "with --longitudinal or the change between two with --session-change FIRST SECOND, or "
                "combine runs with --combine-repeats."
            )
    return [
        tuple(scans[session] for session in sessions if session in scans)
        for scans in people.values()
        if scans
    ]


def _family_labels(covariates: Covariates, column: str | None) -> dict[str, str]:
    """By prefix."""
    if column and column not in covariates.tables.columns:
        raise UsageError(
            f"--blocks names '{column}', which is no column of the dataset's tables. "
            f"{suggest(column, covariates.tables.columns)} Without --blocks, each person is a block."
        )
    return covariates.labels(column) if column else {}


def _blocks_of(rows: Sequence[Row], families: Mapping[str, str], settings: GroupSettings) -> Array | None:
    """Each row's block, by name; None if all rows are independent."""
    if not settings.longitudinal and not settings.blocks:
        return None
    names = [families[row[0].prefix] if settings.blocks else row[0].person for row in rows]
    seen: dict[str, str] = {}
    for (scan, *_), name in zip(rows, names, strict=True):
        if seen.setdefault(scan.person, name) != name:
            raise BadDataError(
                f"{scan.person}_sessions.tsv gives both '{seen[scan.person]}' and '{name}' as the "
                f"{settings.blocks}. All scans of a person must lie in one block: give them one value."
            )
    count = len(set(names))
    if count < FEWEST_BLOCKS:
        kind = "people"
        remedy = "compare two visits with --session-change"
        if settings.blocks:
            kind = f"values of {settings.blocks}"
            remedy = "put that column into the formula"
        raise UsageError(
            f"The model has {count} blocks ({kind}). Their variance needs at least {FEWEST_BLOCKS}, or the "
            f"p-values would not hold. Add more, or {remedy} instead."
        )
    return np.array(names)


def describe(record: ModelRecord) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    settings = record.settings
    analyses = record.analyses
    subject = f"{', '.join(record.maps)} in {', '.join(dict.fromkeys(a.tissue for a in analyses))}"
    how = "voxel by voxel"
    if record.regions:
        subject = ", ".join(record.maps)
        how = f"in {max(a.voxels_tested for a in analyses)} regions of the atlas '{record.regions}'"
    yield (
        f"For {record.size('participants')}, {subject} {'were' if len(record.maps) > 1 else 'was'} analysed "
        f"{how} with a general linear model ({', '.join(record.columns)})."
    )
    yield from record.scope
    for adjustment in record.adjustments:
        yield (
            f"To allow for {adjustment.what}, the program added {', '.join(adjustment.columns)} to the model."
        )
    if record.volume_smoothing_fwhm is not None:
        yield (
            "Volume was the tissue's share times the warp's Jacobian determinant, smoothed by a Gaussian of "
            f"{record.volume_smoothing_fwhm:g} mm FWHM."
        )
    if settings.mask:
        voxels = sum(a.voxels_in_mask for a in analyses if a.map == analyses[0].map)
        name = Path(settings.mask).name
        yield f"Tests and their corrections were confined to a search volume of {voxels} voxels ({name})."
    if record.blocks:
        block = f"value of {settings.blocks}" if settings.blocks else "participant"
        yield (
            f"The model was marginal (Guillaume 2014): the {record.blocks} blocks, one for each {block}, "
            "counted as independent, and the scans within a block could have any covariance."
        )
    if record.within_people:
        yield (
            f"What changed between visits ({', '.join(record.within_people)}) was split into each "
            "participant's mean and the change from it."
        )
    elif settings.longitudinal and settings.time_varying == "pooled":
        yield "Changes within participants and differences between them shared their coefficients."
    if settings.exclude_worst:
        yield f"The worst {settings.exclude_worst:g}% by motion index were excluded."
    own = [
        reason for prefix, reason in record.excluded.items() if prefix in (record.basis or record.excluded)
    ]
    for reason, count in Counter(own).items():
        yield f"The model left out {count} scan(s), because {reason}."


PAPERS = {
    "Guillaume 2014": (
        "Guillaume B, Hua X, Thompson PM, Waldorp L, Nichols TE",
        "Fast and accurate modelling of longitudinal and repeated measures neuroimaging data",
        "NeuroImage 94, 287–302",
    ),
}
