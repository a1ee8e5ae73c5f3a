"""Whether a stored model still holds, and under which label a new one may be stored."""

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from bids_hmri.core.errors import CannotWriteError, HmriError, MissingInputError, help_on
from bids_hmri.core.findings import listed, logger
from bids_hmri.core.names import model_path
from bids_hmri.core.nifti import read_header
from bids_hmri.core.stamps import content_stamp, digest
from bids_hmri.core.tables import read_own_table
from bids_hmri.derivatives.members import GroupSpace, Member
from bids_hmri.derivatives.models import (
    ROW_NAMES,
    ModelRecord,
    model_files,
    model_record_path,
    read_model_record,
)
from bids_hmri.derivatives.store import read_record
from bids_hmri.group.admission import Roster
from bids_hmri.group.cohort import space_of
from bids_hmri.group.currency.basis import (
    basis_of,
    change_of_basis,
    lost_files,
    remade_since,
    renewing_command,
)
from bids_hmri.group.design.questions import pose_questions
from bids_hmri.group.design.sample import Holdings, Sample, choose_sample, read_model
from bids_hmri.group.deviation.values import WholeMaps
from bids_hmri.group.sources import RegionalTables
from bids_hmri.group.voxels import SmoothedMaps
from bids_hmri.numerics.stats.designs.stats_model import StatsModel
from bids_hmri.settings.group import VOLUME, GroupSettings

_FILE_SETTINGS = ("model", "mask")
_TOO_SMALL = (
    "it was made by version {version}, whose p-values are too small when groups differ in their variance or "
    "cohorts are small"
)


def files_named_by(settings: GroupSettings) -> dict[str, Path]:
    """Return the user's files that belong to a model, by their settings."""
    return {key: Path(getattr(settings, key)).absolute() for key in _FILE_SETTINGS if getattr(settings, key)}


def noise_stamp(sample: Sample) -> str:
    """Return a stamp of what the weights rest on, which the table of the design does not show."""
    return digest([sample.indices.to_dict("list"), sample.groups])


def why_out_of_date(record: ModelRecord, roster: Roster) -> str | None:
    """Say why the model's question would get another answer today, or return None if it would not."""
    if record.outdated:
        return _TOO_SMALL.format(version=record.version)
    output, members = roster.study.output, roster.admitted(record.selection)
    try:
        reason = lost_files(output, model_record_path(record.name)) or _changed_file(record, output)
        if record.basis is None:
            reason = reason or remade_since(record.version, members) or _other_grid(record, members)
        else:
            present = basis_of(members, record.space, record.maps, str(record.regions))
            reason = reason or change_of_basis(record.basis, present)
        return reason or _other_design(record, members, roster)
    except HmriError as error:
        return f"it cannot be fitted as things stand. {error}".rstrip(".")


def command_for(record: ModelRecord, roster: Roster) -> str:
    """Return the command that renews a model."""
    is_of_volume = set(record.settings.maps) == {VOLUME} and record.volume_smoothing_fwhm is not None
    smoothing = ("--smoothing", f"{record.volume_smoothing_fwhm:g}") if is_of_volume else ()
    return renewing_command(roster, record.selection, record.space, record.settings, *smoothing)


def _paths_of(record: ModelRecord, output: Path) -> dict[str, Path]:
    """Only the log holds them in full."""
    logged = read_record(output / model_record_path(record.name)).get("Paths", {})
    return files_named_by(record.settings) | {key: Path(path) for key, path in logged.items()}


def _changed_file(record: ModelRecord, output: Path) -> str | None:
    for key, path in _paths_of(record, output).items():
        if key in record.file_stamps and path.is_file() and content_stamp(path) != record.file_stamps[key]:
            return f"{path.name} has changed"
    return None


def _other_grid(record: ModelRecord, members: Sequence[Member]) -> str | None:
    space = space_of(members, record.space) if record.space else None
    if space:
        first = record.analyses[0]
        path = members[0].root / record.path(first.map, first.tissue, "statmap.nii.gz", stat="count")
        if not read_header(path).grid.matches(space.header.grid):
            return "the maps have another resolution now"
    return None


def _other_design(record: ModelRecord, members: Sequence[Member], roster: Roster) -> str | None:
    """The sample is chosen anew from today's tables, so a change that does not reach it is none."""
    output, settings = roster.study.output, record.settings
    stored = read_own_table(output / model_path(record.name, "design.tsv"), ROW_NAMES)
    gone = sorted(set(stored["participant_id"]) - {member.person for member in members})
    if gone:
        return f"these people may no longer be used: {listed(gone, 5)}"
    if not roster.study.source.is_dir() or _lacks_its_question(record):
        return None
    model = (
        StatsModel(record.stats_model, str(settings.model)) if record.stats_model else read_model(settings)
    )
    space = space_of(members, record.space) if record.space else None
    if model is None or (record.space and not space):
        return "its maps are gone"
    holdings = holdings_for(members, space, settings)
    sample = pose_questions(choose_sample(roster.study.source, model, members, holdings, settings), settings)
    if list(stored["participant_id"]) != list(sample.people):
        return "it would hold other people now"
    gained = [added.what for added in sample.adjustments if not set(added.columns) <= set(record.columns)]
    if gained:
        return f"it does not allow for {listed(gained, 3)}"
    design = stored.drop(columns=list(ROW_NAMES), errors="ignore").to_numpy()
    matrix = sample.design.matrix
    is_same = design.shape == matrix.shape and np.allclose(design, matrix, 1e-6, 1e-9 * np.abs(matrix).max(0))
    is_same &= record.noise_stamp in (None, noise_stamp(sample))
    if record.basis is not None:
        is_same &= (record.columns, record.maps) == (list(sample.design.columns), list(sample.maps))
    elif _has_other_indices(record, sample, output):
        return "its people have other maps now"
    if sample.blocks is not None:
        is_same &= np.array_equal(pd.factorize(stored["block_id"])[0], pd.factorize(sample.blocks)[0])
    return None if is_same else "the tables give its people other values now"


def _has_other_indices(record: ModelRecord, sample: Sample, output: Path) -> bool:
    """A model from before 0.8.0 has no stamps of the maps. But new maps bring new motion indices."""
    first = record.analyses[0]
    stored = read_own_table(output / record.path(first.map, first.tissue, "weights.tsv"), ROW_NAMES)
    names = [name for name in first.indices if name in sample.indices]
    return not np.allclose(stored[names], sample.indices[names], rtol=1e-5)


def _lacks_its_question(record: ModelRecord) -> bool:
    """A version before 0.8.0 kept no copy of the filter, or of the model's file."""
    file = record.settings.model
    return record.basis is None and bool(record.selection.filter_file or (file and not Path(file).is_file()))


def holdings_for(members: Sequence[Member], space: GroupSpace | None, settings: GroupSettings) -> Holdings:
    """Return who has which map, in the form that a model or a comparison with these `settings` reads."""
    if settings.regions:
        return RegionalTables(members, settings.regions)
    if space:
        return WholeMaps(space) if settings.deviation else SmoothedMaps(space, settings.tissues)
    raise MissingInputError(
        "This analysis needs maps in template space, and no participant has any. Run the participant level "
        "with anatomy and --output-spaces, or analyse --regions."
    )


def label_for(new: ModelRecord, roster: Roster, overwrite: bool) -> str:
    """Return the label under which a model is stored. It replaces only the answer to the same question."""
    output = roster.study.output
    taken: dict[str, ModelRecord | None] = {}
    for path in model_files(output):
        label = path.parent.name.removeprefix("model-")
        taken[label] = None
        with suppress(HmriError):  # one that cannot be read is kept too
            taken[label] = read_model_record(path)
    own = new.name if new.settings.name else rf"{new.name}\d*"
    for label, old in taken.items():
        if old and re.fullmatch(own, label) and _is_same_question(old, new, roster):
            return label
    in_use = {label.casefold() for label in taken}  # some file systems ignore case
    if new.name.casefold() not in in_use or overwrite:
        return new.name
    if new.settings.name:
        raise CannotWriteError(
            f"{output / model_path(new.name, '').parent} holds a model of other maps, people or options. "
            "Give this one another group.name, or replace that one with --overwrite."
        )
    label = next(f"{new.name}{n}" for n in itertools.count(2) if f"{new.name}{n}".casefold() not in in_use)
    text = f"model-{new.name} answers another question, and is kept. This one is model-{label}."
    logger.warning("%s %s", text, help_on("another-label"))
    return label


def _is_same_question(old: ModelRecord, new: ModelRecord, roster: Roster) -> bool:
    def asked(record: ModelRecord) -> list[object]:
        settings = record.settings.model_dump(mode="json", exclude={"name", "formula", *_FILE_SETTINGS})
        smoothing = record.volume_smoothing_fwhm if set(record.settings.maps) == {VOLUME} else None
        formula = (record.settings.formula or "").replace(" ", "")
        return [
            settings,
            formula,
            smoothing,
            record.space.get("space"),
            sorted(files_named_by(record.settings)),
        ]

    old_paths, resolutions = _paths_of(old, roster.study.output), {old.space.get("res"), new.space.get("res")}
    return (
        digest(asked(old)) == digest(asked(new))
        and len(resolutions - {None}) <= 1
        and roster.is_same(old.selection, new.selection)
        and all(
            old.file_stamps[key] == new.file_stamps[key] if old.file_stamps else old_paths[key] == path
            for key, path in files_named_by(new.settings).items()
        )
    )
