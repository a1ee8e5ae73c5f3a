"""Checks of a model's sample, and of what its contrasts mean."""

import itertools
import shlex
from collections.abc import Mapping

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.findings import Checklist, Messages, listed
from bids_hmri.derivatives.models import SIGNIFICANCE
from bids_hmri.group.design.roles import has_head_size
from bids_hmri.group.design.sample import Sample
from bids_hmri.numerics.stats.designs.meaning import Meaning
from bids_hmri.settings.group import VOLUME

LEAST_IMAGED_BRAIN = 0.99
FEWEST_IN_LEVEL = 3
FEWEST_FOR_PARAMETRIC = 10
FEWEST_BLOCK_DOF = 4

review_sample = Checklist[[Sample]]()


@review_sample.add(
    "left-out",
    limit="A person lacks a session, a map, a covariate or a motion index, or is among those whom "
    "`group.exclude_worst` leaves out.",
    reason="The sample is smaller, and the result can be biased if those who are left out differ from the "
    "rest.",
    remedy="Supply what is missing, or report their exclusion.",
    effect="They are left out of the model.",
)
def left_out(sample: Sample) -> Messages:
    for reason in dict.fromkeys(sample.excluded.values()):
        dropped = [prefix for prefix, why in sample.excluded.items() if why == reason]
        yield f"Left out of the model, because {reason}: {listed(dropped)}."


@review_sample.add(
    "doubtful-cells",
    limit="A column that the model uses may hold a mistake, in more people than a slip would explain. A "
    "level (category) is spelt nearly like a commoner one, is missing from the declared `Levels`, or looks "
    "like a date.",
    reason="If two levels mean the same, the model compares the wrong groups.",
    remedy="If that is not meant, mend the cells, and write n/a where a value is missing.",
)
def doubtful_cells(sample: Sample) -> Messages:
    yield from sample.doubts


def _members_by_level(sample: Sample) -> Mapping[str, Mapping[str, Array]]:
    """Who has each level, also of a covariate with only two values."""
    design, added = sample.design, {name for each in sample.adjustments for name in each.columns}
    parts = (part for recipe in design.recipes for part in recipe if part.variable not in added)
    covariates = {part.variable: part.values for part in parts if part.level is None}
    return dict(design.levels) | {
        name: {f"{value:g}": values == value for value in np.unique(values)}
        for name, values in covariates.items()
        if len(np.unique(values)) == 2
    }


@review_sample.add(
    "tiny-level",
    limit="A level of a factor (a category, such as one site or diagnosis) holds fewer than "
    f"{FEWEST_IN_LEVEL} people.",
    reason="So few people cannot show how much their group varies. Anything else that sets them apart "
    "looks like an effect of that group.",
    remedy="A test of such a level describes those people, not a population, and assumes that they would "
    "otherwise vary as the others do. Check the spelling, or merge levels.",
)
def tiny_level(sample: Sample) -> Messages:
    for variable, levels in _members_by_level(sample).items():
        people = {level: dict.fromkeys(sample.people[members]) for level, members in levels.items()}
        tiny = [
            f"'{level}' ({', '.join(own)})" for level, own in people.items() if len(own) < FEWEST_IN_LEVEL
        ]
        if tiny:
            yield f"Only one or two people have these levels of {variable}: {listed(tiny, 10)}."


@review_sample.add(
    "one-person",
    limit="A contrast of the model tests a level that holds one person.",
    reason="A model looks at healthy tissue alone, and fills a lesion from its neighbours. So it can find "
    "nothing in a patient whose lesions are plain.",
    remedy="Compare that person with the controls by {option}, with the other terms as --formula.",
)
def one_person(sample: Sample) -> Messages:
    used = (
        itertools.compress(sample.design.recipes, np.abs(q.hypothesis.weights).sum(0))
        for q in sample.questions
    )
    tested = {part.variable for recipes in used for recipe in recipes for part in recipe}
    for variable, levels in _members_by_level(sample).items():
        sizes = {level: len(set(sample.people[members])) for level, members in levels.items()}
        if variable in tested and min(sizes.values()) == 1:
            option = shlex.join(["--deviation", f"{variable}={max(sizes, key=sizes.__getitem__)}"])
            yield (
                f"A tested level of {variable} is one person, whose lesions a model cannot show.",
                {"option": option},
            )


def _pointer(meaning: Meaning) -> dict[str, object]:
    names = " and ".join(f"'{name}'" for name in meaning.instead)
    return {"alternative": f"the contrast {names}" if names else "a difference or a slope"}


@review_sample.add(
    "outside-range",
    limit="A contrast of the model tests an effect at a covariate value outside the sample's range. In "
    "`age * group`, for example, `group` tests the difference between the groups at age 0.",
    reason="The result is an extrapolation, and can have the opposite sign of the effect in every person.",
    remedy="Read {alternative} instead, or centre the covariate.",
    effect="The contrast at the covariate's mean is added.",
)
def outside_range(sample: Sample) -> Messages:
    for question in sample.questions:
        places = question.meaning.outside
        if places and not question.meaning.raw_mean:
            ranges = " and ".join(
                f"{p.covariate.variable} ({p.covariate.values.min():.4g} to {p.covariate.values.max():.4g})"
                for p in places
            )
            text = f"The contrast '{question.hypothesis.name}' tests {question.meaning.words.tested}."
            yield f"{text} That is outside the observed range of {ranges}.", _pointer(question.meaning)


@review_sample.add(
    "raw-mean",
    limit="A contrast of the model tests whether the map itself is 0, as `Intercept` or a single group's "
    "mean does.",
    reason="No map is 0 in the brain, so every voxel comes out significant, which tells you nothing.",
    remedy="Read {alternative} instead.",
    effect="The difference between the factor's levels is added, if there is a factor.",
)
def raw_mean(sample: Sample) -> Messages:
    for question in sample.questions:
        if question.meaning.raw_mean:
            text = f"The contrast '{question.hypothesis.name}' tests whether the map's raw mean is 0"
            yield f"{text}, which it never is.", _pointer(question.meaning)


@review_sample.add(
    "small-groups",
    limit=f"A contrast of the model compares a group of fewer than {FEWEST_FOR_PARAMETRIC} people, or in "
    "effect depends on that few.",
    reason="The variance of so few people in one voxel is too uncertain, so small uncorrected p-values are "
    "not exact.",
    remedy="Trust the family-wise p-values, which come from resampling. Take the uncorrected p, z and FDR "
    "maps only as a description.",
)
def small_groups(sample: Sample) -> Messages:
    small = _resting_on_few(sample, sample.people, FEWEST_FOR_PARAMETRIC - 1.001)
    if small and sample.blocks is None:
        yield f"The test of {listed(small)} rests on too few people for exact parametric p-values."


def _resting_on_few(sample: Sample, units: Array, least_dof: float) -> list[str]:
    """The contrasts' names. `units` gives each row's person or block."""
    sizes = {
        name: min(len(set(units[members])) for members in levels.values())
        for name, levels in _members_by_level(sample).items()
    }
    small = []
    for question in sample.questions:
        used = itertools.compress(sample.design.recipes, np.abs(question.hypothesis.weights).sum(0))
        fewest = min((sizes.get(part.variable, np.inf) for recipe in used for part in recipe), default=np.inf)
        if (
            fewest < FEWEST_FOR_PARAMETRIC or question.scheme.dof < least_dof
        ) and not question.meaning.misleads:
            small.append(f"'{question.hypothesis.name}'")
    return small


@review_sample.add(
    "few-blocks",
    limit="With repeated visits or families, a contrast compares a group of fewer than "
    f"{FEWEST_FOR_PARAMETRIC} blocks, or has fewer than {FEWEST_BLOCK_DOF} degrees of freedom. A block is "
    "one person's scans, or the people who share a value of `--blocks`.",
    reason="Scans within a block are not independent, so many scans may still give little evidence. Only "
    "people with several visits show a change, and those with the longest follow-up count most.",
    remedy="Such a test finds only large effects, so do not read its silence as the absence of one.",
)
def few_blocks(sample: Sample) -> Messages:
    small = [] if sample.blocks is None else _resting_on_few(sample, sample.blocks, FEWEST_BLOCK_DOF)
    if small:
        yield f"The test of {listed(small)} rests on few people or families."


@review_sample.add(
    "no-head-size",
    limit="Volume is compared between people, and the model holds no measure of the head's or the brain's "
    "size, because most people have none or because you gave `--no-adjustment`.",
    reason="A difference in head size would look like a local effect. Larger heads have more tissue "
    "everywhere, and men's are about a tenth larger than women's.",
    remedy="Unless you mean absolute volumes, give the people's intracranial_volume in participants.tsv if "
    "the metrics lack it, and leave out --no-adjustment.",
)
def no_head_size(sample: Sample) -> Messages:
    between = [name not in sample.split for name in sample.design.columns]
    names = [f"'{h.name}'" for h in sample.design.hypotheses if h.weights[:, between].any()]
    has_size = has_head_size(sample.covariates) or sample.head_sizes is not None
    if names and VOLUME in sample.maps and len(sample.rows[0]) == 1 and not has_size:
        yield f"In volume, the test of {listed(names)} does not allow for the size of the head."


@review_sample.add(
    "regions-cut-off",
    limit=f"Regional volumes are analysed, and a scan covers under {LEAST_IMAGED_BRAIN:.0%} of the brain.",
    reason="A region that the field of view cuts off looks smaller.",
    remedy="Disregard the regions at the edge of those scans, or leave those people out.",
)
def regions_cut_off(sample: Sample) -> Messages:
    cut = [scan.prefix for row in sample.rows for scan in row if scan.coverage < LEAST_IMAGED_BRAIN]
    if cut and sample.of_regions and VOLUME in sample.maps:
        yield f"These scans do not cover the whole brain: {listed(cut, 10)}."


@review_sample.add(
    "cannot-be-significant",
    limit=f"However strong the effect is, a contrast cannot reach a family-wise p under {SIGNIFICANCE}.",
    reason="This p-value comes from rearranging the data many times, and cannot be less than one over the "
    "number of distinct rearrangements. With few people or few permutations, there are too few of them.",
    remedy="Do not read that as the absence of an effect. Raise {number_of_people_or_permutations}.",
)
def cannot_be_significant(sample: Sample) -> Messages:
    for question in sample.questions:
        way = question.scheme.coarsest
        if way.count and way.least_p >= SIGNIFICANCE:
            lacking = "the number of people" if way.exhaustive else "--permutations"
            yield (
                f"The least possible family-wise p of '{question.hypothesis.name}' is {way.least_p:.3g}.",
                {"number_of_people_or_permutations": lacking},
            )
