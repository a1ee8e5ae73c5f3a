"""The cohort"""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.derivatives.members import GroupSpace, Member
from bids_hmri.numerics.stats.analysis import outlier_scores
from bids_hmri.quality.anatomy import LEAST_NORMALISED_DICE
from bids_hmri.quality.check import STOPS, Checklist, Message, check, listed
from bids_hmri.results.group import Cohort

FEWEST_FOR_OUTLIERS = 5
OUTLIER_LIMIT = 3.5  # robust standard deviations
# By a word in the measure's name: the side that is bad (0 for both), and the least spread that counts,
# relative to the median.
_OUTLIER_RULES = (
    ("msnr", -1, 0.08),
    ("raw_snr", -1, 0.08),
    ("mdi", 1, 0.08),
    ("motion_mm", 1, 0.3),
    ("pd_variation", 1, 0.1),
    ("dice", -1, 0.02),
    ("lesion", 1, 0.1),
    ("volume", 0, 0.1),
    ("", 0, 0.03),
)
_HARMLESS = {"motion_mm": 2.0, "lesion_volume": 5.0}  # mm and ml; up to these, nobody stands out
_COMPARED = ("Version", "MagneticFieldStrength", "Protocol", "Steps", "Settings")
_NOT_COMPARED = ("Settings.space.outputs", "Settings.anatomy.longitudinal")

review_cohort = Checklist[[Cohort]]()


def find_outliers(measures: Sequence[dict[str, float]]) -> list[list[str]]:
    """For each scan, the measures in which it stands out from the cohort."""
    flagged: list[list[str]] = [[] for _ in measures]
    for name in dict.fromkeys(name for scan in measures for name in scan):
        values = np.array([scan.get(name, np.nan) for scan in measures], float)
        if np.isfinite(values).sum() < FEWEST_FOR_OUTLIERS:
            continue
        side, least = next((side, least) for word, side, least in _OUTLIER_RULES if word in name)
        scores = outlier_scores(values, least)
        scores = np.where(values > _HARMLESS.get(name, -np.inf), scores, 0)
        for n in np.flatnonzero((side * scores if side else np.abs(scores)) > OUTLIER_LIMIT):
            flagged[n].append(name)
    return flagged


@check(
    "unfinished",
    limit="A participant of the dataset has no finished result among the selected ones.",
    reason="The participant is left out, so the group may be smaller than you think.",
    remedy="If they belong in the group, run the participant level for them.",
    on=review_cohort,
)
def unfinished(cohort: Cohort) -> Iterator[Message]:
    if cohort.unfinished:
        yield (
            "Not finished at the participant level, or not selected, and left out: "
            f"{listed(cohort.unfinished)}."
        )


@check(
    "last-run-failed",
    limit="A participant's latest run failed, after an earlier one had finished.",
    reason="The earlier results are used, and they may come from other scans or settings than you intend.",
    remedy="See their reports.",
    on=review_cohort,
)
def last_run_failed(cohort: Cohort) -> Iterator[Message]:
    if cohort.failed:
        yield (
            f"The last participant run failed for {listed(cohort.failed)}; what was finished before is used."
        )


def _flatten(value: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(item, f"{name}.{key}")
    else:
        yield name, json.dumps(value)


def _conditions(member: Member) -> dict[str, str]:
    stored = member.metrics.stored()
    facts = dict(pair for key in _COMPARED if key in stored for pair in _flatten(stored[key], key))
    facts |= {"Midpoint": "used" if member.metrics.midpoint else "not used"} if facts else {}
    return {name: value for name, value in facts.items() if name not in _NOT_COMPARED}


@check(
    "unlike-processing",
    limit="Scans differ in field strength, protocol, steps, settings or this program's version.",
    reason="Each of these can shift a map by more than the effect that you look for.",
    remedy="Such maps can differ systematically: process them alike, or model the difference.",
    on=review_cohort,
)
def unlike_processing(cohort: Cohort) -> Iterator[Message]:
    scans = {member.prefix: facts for member in cohort.members if (facts := _conditions(member))}
    for name in dict.fromkeys(name for facts in scans.values() for name in facts):
        values = {prefix: facts.get(name, "absent") for prefix, facts in scans.items()}
        (usual, _), *rare = Counter(values.values()).most_common()
        for value, _ in rare[:5]:
            odd = listed([prefix for prefix, given in values.items() if given == value], 10)
            yield f"{name} is {value} for {odd}, but {usual} for most."


@check(
    "different-midpoints",
    limit="A person's scans were not all warped from the same midpoint, which is the average head position "
    "that `--longitudinal` finds for their sessions.",
    reason="The scans then have different warps, and that difference would look like a change in the brain.",
    remedy="Run the participant level for them again, with --longitudinal.",
    on=review_cohort,
)
def different_midpoints(cohort: Cohort) -> Iterator[Message]:
    stamps: dict[str, set[str | None]] = {}
    for member in (member for member in cohort.members if member.metrics.normalisation):
        midpoint = member.metrics.midpoint
        stamps.setdefault(member.person, set()).add(midpoint.stamp if midpoint else None)
    if mixed := [person for person, seen in stamps.items() if len(seen) > 1]:
        yield f"Only some scans of these people share their warp: {listed(mixed)}."


@check(
    "mixed-tissue-weights",
    limit="The cohort's smoothed maps were not all made with the same `space.tissue_weights`. Maps whose "
    "sidecars do not give this setting count as `published`.",
    reason="Maps made with `pure` and with `published` weights differ by several percent in the cortex, "
    "which a model would take for an effect.",
    remedy="Run the participant level again for one of these groups, with --overwrite and with "
    "--set space.tissue_weights= that of the other; or select one group with --participant-label.",
    effect=STOPS,
)
def mixed_tissue_weights(members: Sequence[Member], space: GroupSpace) -> Iterator[Message]:
    groups: dict[str, list[str]] = {}
    for member in members:
        for weights in sorted(space.tissue_weights(member)):
            groups.setdefault(weights, []).append(member.prefix)
    if len(groups) > 1:
        named = "; ".join(f"{weights} for {listed(prefixes, 10)}" for weights, prefixes in groups.items())
        yield f"The smoothed maps in {members[0].root} have different tissue weights: {named}."


@check(
    "study-normalisation-failed",
    limit="A head's warped GM or WM overlaps the study template's by a Dice score (1 is a perfect match) "
    f"under {LEAST_NORMALISED_DICE}.",
    reason="A voxel of this person's maps would not show the same place as in other people. The limit is "
    "the same as for any other template.",
    remedy="Look at their segmentation.",
    effect="No maps are written in the study's space.",
)
def study_normalisation_failed(prefixes: Sequence[str]) -> Iterator[Message]:
    if prefixes:
        yield f"Normalisation to the study template failed for {listed(prefixes)}."


@check(
    "supplied-map-gone",
    limit="A map that you supplied at the participant level is no longer where it was.",
    reason="The program keeps no unwarped copy of your map, so it needs the original file for each new warp.",
    remedy="Put it back, and run with --overwrite.",
    effect="It is not warped anew, to a study template or from a midpoint.",
)
def supplied_map_gone(member: Member) -> Iterator[Message]:
    for suffix, path in member.metrics.supplied_maps.items():
        if not Path(path).exists():
            yield f"{path} is gone, so the {suffix} of {member.prefix} cannot be warped anew."
