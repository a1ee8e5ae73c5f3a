"""What a model asks: each contrast with its meaning and its resampling."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.core.errors import UsageError, suggest
from bids_hmri.core.findings import listed
from bids_hmri.group.design.adjustment import adjust
from bids_hmri.group.design.sample import Question, Sample
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis
from bids_hmri.numerics.stats.designs.display import Display
from bids_hmri.numerics.stats.designs.meaning import Meaning, explain
from bids_hmri.numerics.stats.designs.visits import Split, split_changing
from bids_hmri.numerics.stats.sandwich import FEWEST_DOF_OVER_BLOCKS
from bids_hmri.numerics.stats.schemes import Scheme, choose_scheme
from bids_hmri.settings.group import GroupSettings

TAILS = {"two": 0, "positive": 1, "negative": -1}


def pose_questions(sample: Sample, settings: GroupSettings) -> Sample:
    """Return the `sample` with a question for each contrast, which holds its meaning and its resampling.

    The design gains a sensible contrast beside each that misleads, the people's means, and what could pass
    for the tested effects.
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
    sensible = [name for name, meaning in meanings.items() if not meaning.misleads]
    design, adjustments, unadjusted = adjust(sample, design, sensible, settings)
    questions = []
    tail = TAILS[settings.tail]
    for hypothesis in design.hypotheses:
        meaning = meanings[hypothesis.name]
        scheme = choose_scheme(design, hypothesis, settings.permutations, blocks, tail)
        _check_evidence(design, hypothesis, scheme, len(sample.maps) if settings.joint_maps else 1)
        per = _unit_of_slope(design, hypothesis, sample.units)
        questions.append(Question(hypothesis, meaning, scheme, displays[hypothesis.name], per))
    sample = replace(
        sample,
        design=design,
        questions=tuple(questions),
        adjustments=tuple(adjustments),
        unadjusted=tuple(unadjusted),
    )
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


def _unit_of_slope(design: Design, hypothesis: Hypothesis, units: Mapping[str, str]) -> str:
    (first, *others), weights = np.flatnonzero(hypothesis.weights.any(0)).tolist(), hypothesis.weights
    return units.get(design.columns[first], "") if not others and weights.sum() == 1 else ""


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
    for added in sample.adjustments:
        text = f"To allow for {added.what}, the program added {listed(added.columns, 10)} to the model."
        yield f"{text} {added.details}".strip()
    yield from (
        f"The unit of {name} is {unit}, as its table declares." for name, unit in sample.units.items()
    )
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
