"""Fitting a model to one target."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import BadDataError
from bids_hmri.group.findings import clusters_of, values_in_clusters, values_in_regions
from bids_hmri.group.sample import indices_for
from bids_hmri.group.sources import People
from bids_hmri.numerics.stats.analysis import NoiseOptions, diagnose, fit_noise, folds_of, presence
from bids_hmri.numerics.stats.designs.design import Design
from bids_hmri.numerics.stats.inference import ContrastTest, Evidence, corrected_across, share_name
from bids_hmri.numerics.stats.weighting import Weighting
from bids_hmri.results.group import Analysis, ContrastResult, Question, Sample, Verdict
from bids_hmri.settings.group import VOLUME, GroupSettings


def weigh_people(people: People, sample: Sample, settings: GroupSettings) -> Analysis:
    """The noise model, and the residuals' diagnostics without and with its weights."""
    cohort, target, design = people.whole, people.target, sample.design
    table, method = indices_for(target.suffix, sample.indices), settings.weighting
    if method == "voxelwise" and (target.suffix == VOLUME or target.region is None):
        method = "quiqi"  # neither has local standard errors
    indices, power = table.to_numpy(float), None if settings.max_power == "auto" else int(settings.max_power)
    folds = folds_of(sample.people) if target.region is None else None
    noise = fit_noise(
        cohort, design, indices, NoiseOptions(method, power, settings.positive, sample.groups, folds)
    )
    before, order = diagnose(cohort, design, indices, Weighting(np.ones(len(indices))), settings.arch_lag)
    after = (
        diagnose(cohort, design, indices, noise.weighting, settings.arch_lag, order)[0]
        if noise.candidates
        else before
    )
    return Analysis(
        target.suffix, target.tissue, people.region, *presence(cohort), table, noise, before, after
    )


def joint_weighting(analyses: Sequence[Analysis], tissue: str) -> Weighting:
    """A joint test needs one weight for each person. Each map's variances have the mean 1."""
    return Weighting(np.mean([a.noise.weighting.variances for a in analyses if a.tissue == tissue], axis=0))


def infer_contrast(
    people: People, weighting: Weighting, design: Design, question: Question, settings: GroupSettings
) -> tuple[dict[str, Array], ContrastResult]:
    """The maps by statistic, with NaN where nothing is tested; and what the verdict needs of them."""
    target, hypothesis = people.target, question.hypothesis
    test = ContrastTest.prepare(
        people.whole, design, hypothesis, question.scheme, weighting, len(target.maps)
    )
    test = test.on(people.tested)
    shares = {share_name(n): f"share{suffix}" for n, suffix in enumerate(target.maps)}
    maps = {
        shares.get(name, name): values for name, values in test.parametric(target.region is not None).items()
    }
    if not np.isfinite(maps["p"]).any():
        raise BadDataError(
            f"No {'voxel' if target.region else 'region'} of {target} has enough varying data. Check "
            f"{'that no map repeats the others' if len(shares) > 1 else 'the maps'}, or lower "
            "group.min_coverage."
        )
    mask = target.region.mask if target.region else None
    resampled = test.resample(mask, settings.cluster_p, settings.random_seed, settings.uses_tfce)
    maps |= resampled.maps()
    evidence = Evidence.of(resampled, maps["p"], settings.criterion)
    if target.region is None:
        values = values_in_regions(people, weighting, design, question.display)
        evidence = replace(evidence, least_p=np.nan_to_num(maps["p"], nan=1))
        return maps, ContrastResult(hypothesis, target, weighting, evidence, values, regional=maps)
    labels, peaks, clusters = clusters_of(resampled, maps, target, settings.criterion)
    values = values_in_clusters(
        people, labels, evidence.strengths[peaks], weighting, design, question.display
    )
    return maps, ContrastResult(hypothesis, target, weighting, evidence, values, clusters, peaks)


def judge_contrast(results: Sequence[ContrastResult]) -> list[Verdict]:
    """For the results of one contrast, p-values across the tissues of each map, and across all maps.

    A joint test is across all maps already, and is a question of its own.
    """

    def across(names: set[str]) -> dict[int, Array]:
        places = [n for n, result in enumerate(results) if result.target.suffix in names]
        return dict(zip(places, corrected_across([results[n].evidence for n in places]), strict=True))

    tissues: dict[int, Array] = {}
    for suffix in {result.target.suffix for result in results}:
        tissues |= across({suffix})
    maps = tissues | across({result.target.suffix for result in results if len(result.target.maps) == 1})
    # A false discovery rate can fall in a larger family, but a second hurdle must not let more through.
    return [Verdict(tissues[n], np.maximum(maps[n], tissues[n])) for n in range(len(results))]
