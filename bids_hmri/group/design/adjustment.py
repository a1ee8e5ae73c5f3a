"""The columns that a model gains, so that nothing but the tested effect can give a finding."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.findings import STOPS, Finding, Messages, check, listed
from bids_hmri.derivatives.models import Adjustment
from bids_hmri.group.conditions import Condition, find_conditions
from bids_hmri.group.design.covariates import MOTION_CHANGE
from bids_hmri.group.design.sample import Sample
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis, association_p
from bids_hmri.numerics.stats.designs.extension import extended, is_spanned, share_left
from bids_hmri.numerics.stats.designs.visits import changes, person_means
from bids_hmri.numerics.stats.sandwich import FEWEST_DOF, design_dof
from bids_hmri.settings.group import GroupSettings

CONFOUND_P = 0.05
LEAST_LEFT = 0.02  # of what the data tell about a contrast; its standard error would grow sevenfold
_LITTLE_LEFT = 0.25  # below, it must not rest on the one or two people who link the kinds
_PEOPLE_PER_DOUBT = 10  # for each column that stands for a difference which may be harmless
# A contrast of a covariate with such a name asks about the acquisition itself.
_OF_ACQUISITION = re.compile(
    r"(?i)((mri?|scan|scanning|study|imaging|head)[ _.]?)?(site|scanner|cent(er|re)|vendor|manufacturer"
    r"|coil|protocol|sequence|tesla|field[ _.]?strength|software|upgrade|pipeline"
    r"|acquisition|acq|mt[ _.]?pulse)"
    r"([ _.]?(id|name|code|number|type|model|version))?"
)


@dataclass
class _Growing:
    """A design with the columns that it has gained so far."""

    design: Design
    people: Array | None  # each row's number, if what changes between visits is split
    asked: Sequence[str]  # the contrasts that must stay testable
    added: list[Adjustment] = field(default_factory=list)
    doubts: int = 0  # the columns that were added for differences which may be harmless

    @property
    def hypotheses(self) -> list[Hypothesis]:
        return [hypothesis for hypothesis in self.design.hypotheses if hypothesis.name in self.asked]

    def with_means(self, columns: Mapping[str, Array]) -> dict[str, Array]:
        if self.people is None:
            return dict(columns)
        changing = {name: values for name, values in columns.items() if changes(values, self.people)}
        return {**columns, **{f"mean({name})": person_means(v, self.people) for name, v in changing.items()}}

    def with_rates(self, columns: Mapping[str, Array]) -> dict[str, Array]:
        """A scanner can scale a map, and so also a person's change in it."""
        if self.people is None:
            return dict(columns)
        used = {
            n for hypothesis in self.hypotheses for n in np.flatnonzero(hypothesis.weights.any(0)).tolist()
        }
        parts = dict.fromkeys(
            p for n in sorted(used) for p in self.design.recipes[n] if changes(p.values, self.people)
        )
        constant = {name: values for name, values in columns.items() if not changes(values, self.people)}
        rates = {}
        for (name, values), part in product(constant.items(), parts):
            label = f"{part.variable}[{part.level}]" if part.level else part.variable
            rates[f"{name}:{label}"] = values * (part.values - person_means(part.values, self.people))
        return {**columns, **rates}

    def lost_to(self, columns: Mapping[str, Array], least: float) -> list[str]:
        """The contrasts that could not be told from these `columns`."""
        added = self.with_means(columns)
        others, grown, lost = np.column_stack([*added.values()]), extended(self.design, added), []
        for before, after in zip(self.design.hypotheses, (grown or self.design).hypotheses, strict=True):
            left = share_left(self.design, before, others) if before.name in self.asked else 1
            is_thin = (
                left < _LITTLE_LEFT and design_dof(*(grown or self.design).partitioned(after)) < FEWEST_DOF
            )
            lost += [f"'{before.name}'"] * (left < least or is_thin)
        return lost

    def accept(self, grown: Design, what: str, details: str = "") -> None:
        new = list(grown.columns[len(self.design.columns) :])
        if new:
            self.added.append(Adjustment(what=what, details=details, columns=new))
        self.design = grown


def adjust(
    sample: Sample, design: Design, asked: Sequence[str], settings: GroupSettings
) -> tuple[Design, list[Adjustment], list[Finding]]:
    """Add the kinds of acquisition, head size and motion to a `design`, as far as its contrasts need them.

    Those that are `asked` are the ones that make sense. With `--no-adjustment`, only warn.
    """
    splits = settings.longitudinal and settings.time_varying != "pooled"
    model = _Growing(design, np.unique(sample.people, return_inverse=True)[1] if splits else None, asked)
    conditions = find_conditions([scan for row in sample.rows for scan in row], sample.maps)
    unmodelled = [c for c in conditions if not _add_condition(model, c, sample, settings.adjust)]
    warnings = unmodelled_kinds(unmodelled)
    for name, sizes in () if sample.head_sizes is None else sample.head_sizes.items():
        _add_covariate(model, name, (sizes - sizes.mean()).to_numpy(), "the size of the head")
    blocks = None if sample.blocks is None else np.unique(sample.blocks, return_inverse=True)[1]
    for name, values in _unmodelled_quality(sample, settings).items():
        found = {h.name: association_p(model.design, h, values, blocks) for h in model.hypotheses}
        confounded = {contrast: p for contrast, p in found.items() if p < CONFOUND_P}
        if confounded and settings.adjust:
            quality = "image quality" if settings.quality_columns else "motion"
            what = f"{quality} that goes with {listed([*confounded])}"
            _add_covariate(model, name, values - values.mean() * (name != MOTION_CHANGE), what)
        else:
            warnings += motion_confound(name, confounded)
    return model.design, model.added, warnings


def _add_covariate(model: _Growing, name: str, values: Array, what: str) -> None:
    grown = extended(model.design, model.with_means({name: values}))
    too_few_to_adjust(grown, f"The model needs {name}, to allow for {what}.")
    model.accept(grown or model.design, what)


def _add_condition(model: _Growing, condition: Condition, sample: Sample, may_add: bool) -> bool:
    """Returns whether the design now accounts for the `condition`."""
    columns = model.with_rates(dict(_indicators(condition, sample)))
    if not columns:
        return True
    own = replace(
        model, asked=[h.name for h in model.hypotheses if not _is_about_acquisition(model.design, h)]
    )
    lost = own.lost_to(columns, LEAST_LEFT if condition.shifts_maps else _LITTLE_LEFT)
    if not may_add:
        return not lost and all(is_spanned(model.design, values) for values in columns.values())
    grown = None if lost else extended(model.design, model.with_means(columns))
    if condition.shifts_maps:
        confounded_kinds(condition, lost)
        too_few_to_adjust(grown, f"The model needs a factor for the scans' kinds. {condition}")
    elif grown:
        doubts = model.doubts + len(grown.columns) - len(model.design.columns)
        if doubts > max(len(set(sample.people)) // _PEOPLE_PER_DOUBT, 1):
            return False
        model.doubts = doubts
    if grown:
        model.accept(grown, f"differences in {listed(condition.fields, 3)}", str(condition))
    return grown is not None


def _indicators(condition: Condition, sample: Sample) -> Iterator[tuple[str, Array]]:
    """Of each kind but the commonest. A change between sessions takes the kind's change, if it has any."""
    for name, by_scan in _marks(condition):
        usual = np.mean([*by_scan.values()]) if condition.scale else 0
        marks = np.array([[by_scan.get(scan.prefix, usual) for scan in row] for row in sample.rows], float)
        # A kind of one person takes them out of the test, which needs a strong reason.
        if condition.sets_one_apart or len(set(sample.people[marks.any(1)])) > 1:
            change = marks[:, -1] - marks[:, 0]
            values = change if change.any() else marks[:, 0] - marks.mean()
            if np.ptp(marks):
                yield name, values


def _marks(condition: Condition) -> Iterator[tuple[str, Mapping[str, float]]]:
    if condition.scale:
        yield condition.name, condition.scale
    for kind in [] if condition.scale else condition.levels[1:]:
        yield (
            f"{condition.name}[{kind}]",
            {prefix: 1.0 for prefix, own in condition.kinds.items() if own == kind},
        )


def _is_about_acquisition(design: Design, hypothesis: Hypothesis) -> bool:
    used = (design.recipes[n] for n in np.flatnonzero(hypothesis.weights.any(0)).tolist())
    return all(any(_OF_ACQUISITION.fullmatch(part.variable) for part in recipe) for recipe in used)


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


@check(
    "confounded-kinds",
    limit="The scans differ in their scanner, protocol or processing, and that difference goes so closely "
    f"with a contrast that under {LEAST_LEFT:.0%} of the evidence on the contrast is left beside it, or "
    "only that of one or two people.",
    reason="Such a difference can shift a map by more than the effect that you look for, and no statistics "
    "can tell the two apart.",
    remedy="Process everyone alike, select scans that were made alike, or choose another --contrast. If you "
    "mean to test that difference, or know it to be harmless, add --no-adjustment.",
    effect=STOPS,
)
def confounded_kinds(condition: Condition, contrasts: Sequence[str]) -> Messages:
    if contrasts:
        yield (
            f"The contrast {listed(contrasts)} cannot be told from a difference between the scans. "
            f"{condition}"
        )


@check(
    "too-few-to-adjust",
    limit="The model needs a further covariate or factor, and has too few people for it.",
    reason="Without it, a finding could come from the scanner, from motion or from the size of the head.",
    remedy="Add people, use fewer terms, or select scans that were made alike. --no-adjustment fits the "
    "formula as it is typed.",
    effect=STOPS,
)
def too_few_to_adjust(grown: Design | None, need: str) -> Messages:
    if grown is None:
        yield f"{need} With that, too few people are left to test the contrasts."


@check(
    "unmodelled-kinds",
    limit="The scans differ, and the model does not allow for it. Either you gave `--no-adjustment`, or the "
    "difference goes with a contrast and is not known to change the maps: some sidecars lack a field, or "
    "differ in the sampling or in a field that we do not know.",
    reason="If the difference does change the maps, it can make or hide a finding.",
    remedy="Check that this difference leaves the maps as they are.",
)
def unmodelled_kinds(conditions: Sequence[Condition]) -> Messages:
    for condition in conditions:
        yield f"The model does not allow for a difference between the scans. {condition}"


@check(
    "motion-confound",
    limit="You gave `--no-adjustment`, and motion goes with what you test, as when patients moved more. To "
    "find this, the contrast is tested on people's mean motion index and on its ranks, and one of them gives "
    f"p < {CONFOUND_P}.",
    reason="An effect that you find may come from motion. Weighting allows for the noise that motion adds, "
    "but not for a systematic shift of the values.",
    remedy="Motion can bias the maps, and weighting does not remove that. Add {index} to the model, or leave "
    "out --no-adjustment.",
)
def motion_confound(index: str, contrasts: Mapping[str, float]) -> Messages:
    for name, p in contrasts.items():
        yield f"Motion goes with the contrast '{name}' ({index}, p = {p:.2g}).", {"index": index}
