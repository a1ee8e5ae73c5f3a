"""Who enters a model, with which covariates and quality indices."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import BadDataError, MissingInputError, NothingMatchedError, UsageError, suggest
from bids_hmri.core.names import same_value
from bids_hmri.core.text import read_json
from bids_hmri.derivatives.members import Member
from bids_hmri.group.covariates import Covariates
from bids_hmri.group.questions import pose_questions
from bids_hmri.group.rows import blocks_of, family_labels, rows_of
from bids_hmri.group.sources import Catalogue
from bids_hmri.numerics.stats.designs.design import Model, camel_label
from bids_hmri.numerics.stats.designs.formula import FormulaModel
from bids_hmri.numerics.stats.designs.stats_model import StatsModel
from bids_hmri.results.group import Row, Sample
from bids_hmri.settings.group import JOINT, GroupSettings

DEFAULT_MAPS = ("R1map", "R2starmap", "MTsat", "PDmap")
_WITHOUT_MT = ("R1map", "PDmap", "M0map")
_ENTITIES = {"subject": "sub", "session": "ses", "acquisition": "acq", "run": "run"}

Columns = Mapping[str, Mapping[str, float | str | None]]  # by name, and then by prefix


def read_model(settings: GroupSettings) -> Model | None:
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
    source: Path, model: Model, members: Sequence[Member], catalogue: Catalogue, settings: GroupSettings
) -> Sample:
    people = _People(rows_of(_selected(members, model), settings))
    people.keep(
        [len(row) == (2 if settings.session_change else 1) for row in people.rows], "a session is missing"
    )
    maps = _choose_maps(people.first_scans, catalogue, settings)
    for suffix in maps:
        complete = [all(catalogue.has(member, suffix) for member in row) for row in people.rows]
        people.keep(complete, f"the {catalogue.describe(suffix)} is missing")

    covariates = Covariates(source, people.rows)
    noise_columns = _noise_columns(settings, covariates.names)
    variables = model.variables(covariates.names)
    read = {name: covariates.column(name) for name in dict.fromkeys([*variables, *noise_columns])}
    columns = {name: column.values for name, column in read.items()}
    families = family_labels(covariates, settings.blocks)
    for name, values in (*columns.items(), *([(settings.blocks, families)] if settings.blocks else [])):
        table = covariates.files.get(name, Path("the metrics")).name
        people.keep([scan.prefix in values for scan in people.first_scans], f"{name} is missing in {table}")

    indices = _quality_indices(people, columns, maps, settings)
    if settings.weighting != "none" or settings.exclude_worst:
        indices = _keep_by_quality(people, indices, settings.exclude_worst)
    groups = _variance_groups(people, columns, settings.variance_groups)
    indices = indices.dropna(axis=1)
    blocks, frame = blocks_of(people.rows, families, settings), people.frame(columns, variables)
    posed = pose_questions(model.design(frame), people.rows, frame, indices, blocks, len(maps), settings)
    return Sample(
        name=settings.name
        or model.name + (camel_label(f" In {settings.regions}") if settings.regions else ""),
        rows=tuple(people.rows),
        maps=tuple(maps),
        design=posed.design,
        indices=indices,
        groups=groups,
        excluded=people.excluded,
        questions=posed.questions,
        notes=(*covariates.notes, *(note for column in read.values() for note in column.notes), *posed.notes),
        doubts=tuple(doubt for column in read.values() for doubt in column.doubts),
        of_regions=bool(settings.regions),
        variables=tuple(variables),
        blocks=blocks,
        split=posed.split,
    )


def indices_for(suffix: str, indices: pd.DataFrame) -> pd.DataFrame:
    """Those of the contrasts that make the map."""
    return indices[[name for name in indices if not (suffix in _WITHOUT_MT and name.startswith("mdi_MTw"))]]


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
    if unknown := [name for name in names if name not in available]:
        raise UsageError(
            f"There is no column '{unknown[0]}' for the noise model. {suggest(unknown[0], available)}"
        )
    return names


def _quality_indices(
    people: _People, columns: Columns, maps: Sequence[str], settings: GroupSettings
) -> pd.DataFrame:
    chosen = settings.quality_columns
    indices = people.frame(columns, chosen) if chosen else _motion_indices(people.rows)
    if set(maps) <= set(_WITHOUT_MT):
        indices = indices_for(maps[0], indices)
    if textual := [name for name in indices if indices[name].dtype.kind != "f"]:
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


def _choose_maps(members: Sequence[Member], catalogue: Catalogue, settings: GroupSettings) -> list[str]:
    present = [catalogue.maps_of(member) for member in members]
    known = list(dict.fromkeys(suffix for suffixes in present for suffix in suffixes))
    for suffix in (suffix for suffix in settings.maps if suffix not in known):
        raise MissingInputError(f"Nobody has a {catalogue.describe(suffix)}. {suggest(suffix, known)}")
    defaults = (*DEFAULT_MAPS, *["Chimap"] * any("Chimap" in member.further_maps for member in members))
    if not (
        maps := list(dict.fromkeys(settings.maps))
        or [s for s in defaults if 2 * sum(s in suffixes for suffixes in present) > len(present)]
    ):
        raise MissingInputError(
            f"Most participants have no {catalogue.describe('map')}. Name one with --maps."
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
            f"mdi_{name}" + f"_{n + 1}" * (len(row) > 1): value
            for n, member in enumerate(row)
            for name, value in member.motion_indices.items()
        }
        for row in rows
    ]
    table = pd.DataFrame(records, index=range(len(rows)), dtype=float)
    # A rare extra contrast must not exclude all others.
    return table.loc[:, 2 * table.count() >= table.count().max()]
