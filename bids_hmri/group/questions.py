"""What a model asks: each contrast with its meaning, its resampling, and what could confound it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import UsageError, suggest
from bids_hmri.core.findings import listed
from bids_hmri.group.covariates import MOTION_CHANGE
from bids_hmri.group.sample import Question, Sample
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis, association_p
from bids_hmri.numerics.stats.designs.display import Display
from bids_hmri.numerics.stats.designs.meaning import Meaning, explain
from bids_hmri.numerics.stats.designs.visits import Split, split_changing
from bids_hmri.numerics.stats.sandwich import FEWEST_DOF_OVER_BLOCKS
from bids_hmri.numerics.stats.schemes import Scheme, choose_scheme
from bids_hmri.settings.group import GroupSettings

TAILS = {"two": 0, "positive": 1, "negative": -1}


def pose_questions(sample: Sample, settings: GroupSettings) -> Sample:
    """Return the `sample` with a question for each contrast, which holds its meaning and its resampling.

    The design gains a sensible contrast beside each that misleads, and the people's means.
    """
    sessions = [f"ses-{label.removeprefix('ses-')}" for label in reversed(settings.session_change or ())]
    design, meanings = explain(sample.design, " minus ".join(sessions))
    displays = {h.name: Display.of(design, h, sample.covariates) for h in design.hypotheses}
    if settings.longitudinal and settings.time_varying != "pooled":
        people = np.unique(sample.people, return_inverse=True)[1]
        split = split_changing(design, people, _pooled(settings, list(sample.covariates)))
        design = _by_kind_of_change(split, meanings, displays, settings.time_varying == "both")
        sample = replace(sample, split=tuple(design.columns[n] for n in split.changing))
    blocks = None if sample.blocks is None else np.unique(sample.blocks, return_inverse=True)[1]
    suspects = _unmodelled_quality(sample, settings)
    questions = []
    tail = TAILS[settings.tail]
    for hypothesis in design.hypotheses:
        meaning = meanings[hypothesis.name]
        scheme = choose_scheme(design, hypothesis, settings.permutations, blocks, tail)
        _check_evidence(design, hypothesis, scheme, len(sample.maps) if settings.joint_maps else 1)
        indices = {} if meaning.misleads else suspects
        confounds = {name: association_p(design, hypothesis, indices[name], blocks) for name in indices}
        questions.append(Question(hypothesis, meaning, scheme, confounds, displays[hypothesis.name]))
    sample = replace(sample, design=design, questions=tuple(questions))
    return replace(sample, notes=(*sample.notes, *_notes(sample, settings)))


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
) -> Design:
    """The `meanings` and `displays` are brought up to date in place."""
    hypotheses = []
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
    return replace(split.design, hypotheses=hypotheses)


def _said_of(meaning: Meaning, scope: str) -> Meaning:
    return replace(meaning, words=replace(meaning.words, tested=f"{meaning.words.tested}, {scope}"))


def _check_evidence(design: Design, hypothesis: Hypothesis, scheme: Scheme, maps: int) -> None:
    (rows, rank) = design.basis.shape
    tested = len(design.in_basis(hypothesis))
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


def _notes(sample: Sample, settings: GroupSettings) -> Iterator[str]:
    if sample.split:
        yield (
            "These columns change between visits, and stand for the change within people: "
            f"{listed(sample.split, 10)}. Differences between the people's means are fitted apart."
        )
    elif settings.longitudinal and settings.time_varying != "pooled" and not settings.pooled_covariates:
        yield (
            "No covariate of this model changes between a person's scans, so it tests no change over time. "
            "Values for each visit belong in sub-X_sessions.tsv."
        )
    warped_alone = any(row[0].metrics.normalisation and not row[0].metrics.midpoint for row in sample.rows)
    if settings.longitudinal and warped_alone:
        yield "The sessions were warped one by one. The participant level's --longitudinal adds less noise."
    undirected = [h.name for h in sample.design.hypotheses if h.test == "F"]
    if settings.tail != "two" and undirected:
        yield f"An F test has no direction, so --tail does not apply to {listed(undirected)}."
    if settings.tail != "two" and settings.joint_maps:
        yield "The joint test has no direction, so --tail applies only to the single maps."


def _unmodelled_quality(sample: Sample, settings: GroupSettings) -> dict[str, Array]:
    """The quality indices that the model leaves out, under the names by which it could take them in."""
    if settings.quality_columns:
        # One number for each person cannot tell which of two sessions was the worse.
        names = [] if settings.session_change else list(sample.indices)
        return {name: sample.indices[name].to_numpy(float) for name in names if name not in sample.covariates}
    means = np.array([[member.measures().get("mdi_mean", np.nan) for member in row] for row in sample.rows])
    if np.isnan(means).any() or any(name.startswith("mdi_") for name in sample.covariates):
        return {}
    if settings.session_change:
        return {MOTION_CHANGE: means[:, 1] - means[:, 0]}
    return {"mdi_mean": means[:, 0]}
