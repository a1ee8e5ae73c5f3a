"""The rows of a model, and the blocks of those that are not independent of each other."""

from collections.abc import Mapping, Sequence

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import BadDataError, NothingMatchedError, UsageError, suggest
from bids_hmri.derivatives.members import Member
from bids_hmri.group.covariates import Covariates
from bids_hmri.results.group import Row
from bids_hmri.settings.group import GroupSettings

FEWEST_BLOCKS = 12


def rows_of(members: Sequence[Member], settings: GroupSettings) -> list[Row]:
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


def family_labels(covariates: Covariates, column: str | None) -> dict[str, str]:
    """By prefix."""
    if column and column not in covariates.files:
        raise UsageError(
            f"--blocks names '{column}', which is no column of participants.tsv or sessions.tsv. "
            f"{suggest(column, covariates.files)} Without --blocks, each person is a block."
        )
    return covariates.labels(column) if column else {}


def blocks_of(rows: Sequence[Row], families: Mapping[str, str], settings: GroupSettings) -> Array | None:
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
    if (count := len(set(names))) < FEWEST_BLOCKS:
        kind = f"values of {settings.blocks}" if settings.blocks else "people"
        remedy = (
            "put that column into the formula"
            if settings.blocks
            else "compare two visits with --session-change"
        )
        raise UsageError(
            f"The model has {count} blocks ({kind}). Their variance needs at least {FEWEST_BLOCKS}, or the "
            f"p-values would not hold. Add more, or {remedy} instead."
        )
    return np.array(names)
