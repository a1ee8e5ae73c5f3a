"""What a model asks: each contrast with its meaning, its resampling, and what could confound it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import UsageError, suggest
from bids_hmri.core.findings import listed
from bids_hmri.group.covariates import MOTION_CHANGE, Row
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis, association_p
from bids_hmri.numerics.stats.designs.display import Display
from bids_hmri.numerics.stats.designs.meaning import Meaning, explain
from bids_hmri.numerics.stats.designs.visits import Split, split_changing
from bids_hmri.numerics.stats.permutation import Scheme, choose_scheme
from bids_hmri.numerics.stats.sandwich import FEWEST_DOF_OVER_BLOCKS
from bids_hmri.settings.group import GroupSettings

TAILS = {"two": 0, "positive": 1, "negative": -1}


@dataclass(frozen=True)
class Question:
    """A contrast, what it means, and how it is tested."""

    hypothesis: Hypothesis
    meaning: Meaning
    scheme: Scheme
    confounds: dict[str, float]  # by quality index, the p-value with which it goes with the contrast
    display: Display


@dataclass(frozen=True)
class Posed:
    design: Design  # with a sensible contrast beside each that misleads, and with the people's means
    questions: tuple[Question, ...]
    split: tuple[str, ...]  # the columns that hold only the change within people
    notes: tuple[str, ...]


def pose_questions(
    design: Design,
    rows: Sequence[Row],
    covariates: pd.DataFrame,
    indices: pd.DataFrame,
    blocks: Array | None,
    maps: int,
    settings: GroupSettings,
) -> Posed:
    """Give each contrast of a design its meaning and its resampling, for a joint test of so many `maps`.

    `covariates` and the quality `indices` have one line for each of the `rows`, and `blocks` is (rows,)
    names.
    """
    sessions = [f"ses-{label.removeprefix('ses-')}" for label in reversed(settings.session_change or ())]
    design, meanings = explain(design, " minus ".join(sessions))
    displays = {h.name: Display.of(design, h, covariates) for h in design.hypotheses}
    split: tuple[str, ...] = ()
    if settings.longitudinal and settings.time_varying != "pooled":
        people = np.unique([row[0].person for row in rows], return_inverse=True)[1]
        found = split_changing(design, people, _pooled(settings, list(covariates)))
        design, meanings, displays = _by_kind_of_change(
            found, meanings, displays, settings.time_varying == "both"
        )
        split = tuple(design.columns[n] for n in found.changing)
    numbers = None if blocks is None else np.unique(blocks, return_inverse=True)[1]
    suspects, questions = _unmodelled_quality(rows, indices, list(covariates), settings), []
    for hypothesis in design.hypotheses:
        meaning, relabel = meanings[hypothesis.name], settings.resampling == "relabel"
        scheme = choose_scheme(
            design, hypothesis, settings.permutations, relabel, numbers, TAILS[settings.tail]
        )
        _check_evidence(design, hypothesis, scheme, maps if settings.joint_maps else 1)
        confounds = {
            n: association_p(design, hypothesis, v, numbers)
            for n, v in suspects.items()
            if not meaning.misleads
        }
        questions.append(Question(hypothesis, meaning, scheme, confounds, displays[hypothesis.name]))
    return Posed(design, tuple(questions), split, tuple(_notes(design, rows, split, settings)))


def _pooled(settings: GroupSettings, variables: Sequence[str]) -> Sequence[str]:
    for name in settings.pooled_covariates:
        if name not in variables:
            raise UsageError(
                f"group.pooled_covariates names '{name}', which is not in the model. "
                + suggest(name, variables)
            )
    return settings.pooled_covariates


def _by_kind_of_change(
    split: Split, meanings: dict[str, Meaning], displays: dict[str, Display], between_too: bool
) -> tuple[Design, dict[str, Meaning], dict[str, Display]]:
    hypotheses, meanings, displays = [], dict(meanings), dict(displays)
    for hypothesis in split.design.hypotheses:
        hypotheses.append(hypothesis)
        if not split.is_within(hypothesis):
            continue
        if not split.can_tell_apart(hypothesis):
            raise UsageError(
                f"The contrast '{hypothesis.name}' cannot be estimated within people, because covariates "
                "change in step, as age and time do. Keep one of them, and give the other only its value at "
                "the first visit."
            )
        meaning = meanings[hypothesis.name]
        meanings[hypothesis.name] = _said_of(meaning, "within people")
        twin = split.between(hypothesis) if between_too else None
        if twin:
            hypotheses.append(twin)
            meanings[twin.name] = _said_of(meaning, "between the people's means")
            displays[twin.name] = displays[hypothesis.name].between(split.means, split.people)
    return replace(split.design, hypotheses=hypotheses), meanings, displays


def _said_of(meaning: Meaning, scope: str) -> Meaning:
    return replace(meaning, words=replace(meaning.words, tested=f"{meaning.words.tested}, {scope}"))


def _check_evidence(design: Design, hypothesis: Hypothesis, scheme: Scheme, maps: int) -> None:
    (rows, rank), tested = design.basis.shape, len(design.in_basis(hypothesis))
    if scheme.blocks is not None and scheme.dof <= FEWEST_DOF_OVER_BLOCKS:
        raise UsageError(
            f"The contrast '{hypothesis.name}' rests on too few people or blocks to give a variance: a "
            "level is tiny, or a covariate changes in few people. Choose other contrasts with --contrast, "
            "merge levels, or name that covariate in --set group.pooled_covariates=COLUMN."
        )
    if rows - rank <= maps or (
        scheme.blocks is not None and scheme.dof - tested * (maps - 1) <= FEWEST_DOF_OVER_BLOCKS
    ):
        raise UsageError(
            f"The contrast '{hypothesis.name}' rests on too few people for a joint test of {maps} maps. Name "
            "fewer with --maps, or leave out --joint-maps."
        )


def _notes(
    design: Design, rows: Sequence[Row], split: Sequence[str], settings: GroupSettings
) -> Iterator[str]:
    if split:
        yield (
            "These columns change between visits, and stand for the change within people: "
            f"{listed(split, 10)}. Differences between the people's means are fitted apart."
        )
    elif settings.longitudinal and settings.time_varying != "pooled" and not settings.pooled_covariates:
        yield (
            "No covariate of this model changes between a person's scans, so it tests no change over time. "
            "Values for each visit belong in sub-X_sessions.tsv."
        )
    if settings.longitudinal and any(
        scan.metrics.normalisation and not scan.metrics.midpoint for (scan,) in rows
    ):
        yield "The sessions were warped one by one. The participant level's --longitudinal adds less noise."
    undirected = [h.name for h in design.hypotheses if h.test == "F"]
    if settings.tail != "two" and undirected:
        yield f"An F test has no direction, so --tail does not apply to {listed(undirected)}."
    if settings.tail != "two" and settings.joint_maps:
        yield "The joint test has no direction, so --tail applies only to the single maps."


def _unmodelled_quality(
    rows: Sequence[Row], indices: pd.DataFrame, variables: Sequence[str], settings: GroupSettings
) -> dict[str, Array]:
    """The quality indices that the model leaves out, under the names by which it could take them in."""
    if settings.quality_columns:
        # One number for each person cannot tell which of two sessions was the worse.
        names = [name for name in indices if name not in variables and not settings.session_change]
        return {name: indices[name].to_numpy(float) for name in names}
    means = np.array([[member.measures().get("mdi_mean", np.nan) for member in row] for row in rows])
    if np.isnan(means).any() or any(name.startswith("mdi_") for name in variables):
        return {}
    return (
        {MOTION_CHANGE: means[:, 1] - means[:, 0]} if settings.session_change else {"mdi_mean": means[:, 0]}
    )
