"""Who the controls are, who is compared with them, and what the comparison allows for."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import UsageError, suggest
from bids_hmri.core.findings import STOPS, Journal, Messages, check, listed
from bids_hmri.core.stamps import digest
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.models import SIGNIFICANCE
from bids_hmri.group.design.adjustment import adjust
from bids_hmri.group.design.checks import doubtful_cells, left_out
from bids_hmri.group.design.covariates import Covariates
from bids_hmri.group.design.sample import Holdings, Sample, choose_sample
from bids_hmri.numerics.stats.designs.design import level_text
from bids_hmri.numerics.stats.designs.formula import FormulaModel
from bids_hmri.numerics.stats.deviation import is_predictable
from bids_hmri.settings.group import GroupSettings

ENOUGH_CONTROLS = math.floor(1 / SIGNIFICANCE)
FEWEST_CONTROLS = 5  # beyond one for each column


@dataclass(frozen=True)
class Comparison:
    """Each array has one row for each of the `members`."""

    sample: Sample
    members: tuple[Member, ...]
    design: Array
    columns: Sequence[str]
    controls: Array
    scored: Array  # whom the controls predict; a control, by the others
    motion: Array | None  # the mean index, if people are weighted

    @property
    def others(self) -> list[int]:
        return np.flatnonzero(~self.controls).tolist()

    @property
    def calibrating(self) -> list[int]:
        return np.flatnonzero(self.controls & self.scored).tolist()

    @property
    def stamp(self) -> str:
        rounded = [f"{value:.6g}" for value in self.design.ravel()]
        return digest(
            [[m.prefix for m in self.members], rounded, self.controls, self.motion, self.sample.maps]
        )


def choose_people(
    source: Path, members: Sequence[Member], holdings: Holdings, settings: GroupSettings, journal: Journal
) -> Comparison:
    """Divide the `members` into the controls and the others, and build their design."""
    name, level = (part.strip() for part in str(settings.deviation).split("=", 1))
    if settings.weighting != "none" and not (
        settings.quality_columns or any(m.motion_indices for m in members)
    ):
        journal.note("Nobody has a motion index, so everyone counts equally.")
        settings = settings.model_copy(update={"weighting": "none"})
    several = [person for person, scans in Counter(m.person for m in members).items() if scans > 1]
    if several:
        raise UsageError(
            f"--deviation takes one scan of each person, and these have more: {listed(several, 5)}. Choose "
            "with --session-label or --bids-filter-file."
        )
    model = FormulaModel(settings.formula or "1")
    sample = choose_sample(source, model, members, holdings, settings)
    if name in sample.covariates:
        raise UsageError(
            f"--deviation divides people by '{name}', so it cannot also stand in --formula. Take it out."
        )
    design, added, warnings = adjust(sample, sample.design, [], settings)
    journal.note(
        *sample.notes, *(f"To allow for {a.what}, the program added {listed(a.columns, 10)}." for a in added)
    )
    journal.warn([*warnings, *left_out(sample), *doubtful_cells(sample)])

    scans = [row[0] for row in sample.rows]
    controls, known = _divide(Covariates(source, sample.rows), scans, name, level, journal)
    too_few_controls(int(controls.sum()), len(design.columns))
    scored = is_predictable(design.matrix, controls)
    journal.warn(not_compared(list(compress(scans, ~known)), f"their {name} is missing"))
    constant = list(
        compress(
            design.columns,
            (np.ptp(design.matrix[controls], axis=0) == 0) & (np.ptp(design.matrix, axis=0) > 0),
        )
    )
    unlike = f"no control is like them in {listed(constant, 6) if constant else 'some factor'}"
    journal.warn(not_compared(list(compress(scans, known & ~controls & ~scored)), unlike))
    kept = controls | (known & scored)
    if not (kept & ~controls).any():
        raise UsageError(
            f"Nobody outside {name}={level} is left to compare with the controls. Check that column."
        )
    journal.warn(few_controls(int((controls & scored).sum())) + beyond_controls(sample, controls, kept))
    indices = sample.indices.to_numpy(float)[kept]
    is_weighted = settings.weighting != "none" and indices.size and (indices > 0).all()
    motion = np.exp(np.log(indices).mean(1)) if is_weighted else None
    chosen = tuple(compress(scans, kept))
    return Comparison(
        sample, chosen, design.matrix[kept], design.columns, controls[kept], scored[kept], motion
    )


def _divide(
    covariates: Covariates, scans: Sequence[Member], name: str, level: str, journal: Journal
) -> tuple[Array, Array]:
    """Who is a control, and who has any level."""

    def require_column() -> None:
        if name not in covariates.names:
            raise UsageError(
                f"--deviation names '{name}', which is no column of the dataset's tables. "
                f"{suggest(name, covariates.names)}"
            )

    covariates.choose(require_column)
    column = covariates.column(name, True)
    journal.note(*column.notes, *column.doubts)
    levels = {prefix: level_text(value) for prefix, value in column.values.items()}
    controls = np.array([levels.get(scan.prefix, "").casefold() == level.casefold() for scan in scans])
    if not controls.any():
        raise UsageError(
            f"Nobody has the {name} '{level}', which --deviation names. "
            + (suggest(level, sorted({*levels.values()})) if levels else "That column is empty; fill it in.")
        )
    return controls, np.array([scan.prefix in levels for scan in scans])


@check(
    "too-few-controls",
    limit=f"With `--deviation`, the controls number fewer than {FEWEST_CONTROLS} more than the design's "
    "columns.",
    reason="They cannot show how much healthy people vary.",
    remedy="Add controls, or use fewer terms.",
    effect=STOPS,
)
def too_few_controls(count: int, columns: int) -> Messages:
    if count < columns + FEWEST_CONTROLS:
        yield f"{count} controls are too few for a design of {columns} column(s)."


@check(
    "cannot-be-significant",
    limit=f"With `--deviation`, there are fewer than {ENOUGH_CONTROLS} controls.",
    reason="A person is ranked among the controls, so with n of them no p is under 1/(n + 1).",
    remedy="Do not read the p-values as the absence of a deviation. Read the z maps as a description, or "
    "add controls.",
)
def few_controls(count: int) -> Messages:
    if count < ENOUGH_CONTROLS:
        yield f"With {count} controls, the least possible family-wise p is {1 / (count + 1):.3g}."


@check(
    "not-compared",
    limit="With `--deviation`, a person has no value in its column. Or they have a level of a factor, a "
    "scanner or a way of processing that no control has.",
    reason="The controls cannot predict their values, and any such difference would look like a disease.",
    remedy="Fill in the table, or add controls of their kind. If you know the difference between the scans "
    "to be harmless, add --no-adjustment.",
    effect="They are not compared.",
)
def not_compared(scans: Sequence[Member], why: str) -> Messages:
    if scans:
        yield (
            f"These are not compared with the controls, because {why}: "
            f"{listed([s.prefix for s in scans], 10)}."
        )


@check(
    "beyond-controls",
    limit="With `--deviation`, a person's covariate lies outside the controls' range by over half of that "
    "range.",
    reason="The prediction for them is an extrapolation. If the maps do not follow the formula that far, as "
    "with age, a healthy person deviates.",
    remedy="Add controls like them, or doubt their findings.",
)
def beyond_controls(sample: Sample, controls: Array, kept: Array) -> Messages:
    for name, column in sample.covariates.select_dtypes("number").items():
        low, high = column[controls].min(), column[controls].max()
        far = sample.people[kept & (abs(column.to_numpy() - (low + high) / 2) > high - low)]
        if len(far):
            yield (
                f"The controls' {name} runs from {low:.4g} to {high:.4g}, far from that of "
                f"{listed(list(far), 10)}."
            )
