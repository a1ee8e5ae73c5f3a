"""Error rates and power in small, unequal studies: python -m benchmarks.small_studies [SECTION ...]"""

import itertools
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.runner import main
from bids_hmri.core.parallel import thread_count, use_threads
from bids_hmri.numerics.stats.permutation import family_wise_p
from tests.small_studies import KINDS, PARTLY_UNEQUAL, Kind, draw_study

WEIGHTINGS = ("quiqi", "voxelwise", "none")
BOX = (slice(2, 6), slice(2, 6), slice(2, 6))


def run_alone(trial, seed):
    with use_threads(1):
        return trial(np.random.default_rng(seed), seed)


def percent(trial, runs):
    """The mean outcome. Processes share the runs, which are so small that threads would only wait."""
    with ProcessPoolExecutor(thread_count()) as pool:
        outcomes = pool.map(partial(run_alone, trial), range(runs), chunksize=25)
        return 100 * np.mean(list(outcomes), axis=0)


def any_finding(kind, people, rng, seed):
    """The weightings take turns."""
    weighting = WEIGHTINGS[seed % len(WEIGHTINGS)]
    return draw_study(kind, people, rng).family_wise_p(weighting, 199, seed).min((1, 2, 3)) <= 0.05


def error_rates(kinds, sizes):
    for (name, kind), people in itertools.product(kinds.items(), sizes):
        voxels, clusters = percent(partial(any_finding, kind, people), 1000)
        print(f"{name}, {people} people: {voxels:.1f}, {clusters:.1f}")


def family_wise(_):
    """voxel and cluster FWE at 0.05 in 1,000 null runs, percent"""
    error_rates(KINDS | {"partly unequal": PARTLY_UNEQUAL}, (20,))


def by_each_way(study, seed, resamplings=199):
    """Where sign flips alone, relabelling alone and both together find something, as (3, x, y, z)."""
    found = study.test("quiqi", resamplings).resample(None, 0.001, seed)
    nulls = found.null["voxel"]
    passed = [
        family_wise_p(found.scores["voxel"], own) <= 0.05 + 1e-12 for own in (nulls[:1], nulls[1:], nulls)
    ]
    return np.reshape(passed, (3, *study.values.shape[1:]))


def found_by_each_way(kind, people, effect, rng, seed):
    study = draw_study(kind, people, rng)
    study.values[(slice(None), *BOX)] += effect * study.regressor[:, None, None, None]
    return by_each_way(study, seed, 999)[(slice(None), *BOX)].mean((1, 2, 3))


def cost_of_both(_):
    """share of the affected voxels found at voxel FWE 0.05 in 300 runs of 999 resamplings, percent"""
    for name, kind, effects in (
        ("20 against 20", Kind("half"), (1.4, 1.7, 2.0)),
        ("10 against 30", Kind(), (2.0,)),
    ):
        for effect in effects:
            flips, _, both = percent(partial(found_by_each_way, kind, 40, effect), 300)
            print(f"{name}, effect {effect}: flips alone {flips:.1f}, both ways {both:.1f}")


def tiny_samples(_):
    """the same for tiny samples; few labellings make a test stricter than 5%"""
    error_rates({"one restless patient": Kind("one", restless=2.7)}, (21,))
    error_rates({"two patients, SD ratio 1.5": Kind("two", spread=1.5)}, (22,))
    error_rates({"equal groups": Kind("half", spread=1.5), "age": Kind("age", offsets=0.5)}, (8,))


def small_p_share(kind, people, weighting, rng, seed):
    study = draw_study(kind, people, rng, (20, 20, 12))
    test = study.test(weighting)
    if kind.offsets:
        # All voxels share one draw of the offsets, so the share would need thousands of runs to settle. The
        # weights stay as they were fitted, and each voxel gets offsets of its own.
        values = rng.standard_normal(test.cohort.values.shape) * np.sqrt(study.variances)[:, None]
        test = replace(test, cohort=replace(test.cohort, values=values))
    return np.mean(test.parametric()["p"] < 0.001)


def uncorrected(_):
    """share of null voxels with p < 0.001 in 100 runs of 4,800 voxels, percent; no group is under ten"""
    for name, kind in (KINDS | {"partly unequal": PARTLY_UNEQUAL}).items():
        for people in (40,) if kind.regressor == "quarter" else (20, 40):
            rates = (f"{w} {percent(partial(small_p_share, kind, people, w), 100):.3f}" for w in WEIGHTINGS)
            print(f"{name}, {people} people: {'; '.join(rates)}")


def patient_found(region, weighting, rng, seed):
    study = draw_study(Kind("one"), 21, rng)
    study.values[(0, *region)] += 8 * np.sqrt(study.variances[0])
    return study.family_wise_p(weighting, 199, seed)[(0, *region)].min() < 0.05


def single_patient(_):
    """one patient who is 8 SD off against 20 controls: share of 200 runs that find it, percent"""
    for name, region in (("in 64 voxels", BOX), ("everywhere", (...,))):
        rates = (f"{w} {percent(partial(patient_found, region, w), 200):.0f}" for w in WEIGHTINGS)
        print(f"{name}: {'; '.join(rates)}")


def shares_found(kind, rng, seed):
    study = draw_study(kind, 40, rng)
    study.values[(slice(None), *BOX)] += (study.regressor / study.regressor.std())[:, None, None, None]
    weightings = (study.variances, "quiqi", "none")
    return [np.mean(study.family_wise_p(w, 199, seed)[(0, *BOX)] <= 0.05) for w in weightings]


def power(_):
    """40 people, 300 runs: share of the affected voxels found at voxel FWE 0.05, percent"""
    for name, kind in ({"age": Kind("age")} | KINDS).items():
        if kind.spread == 1 and kind.regressor != "change":
            true, quiqi, none = percent(partial(shares_found, kind), 300)
            print(f"{name}: true weights {true:.1f}, quiqi {quiqi:.1f}, none {none:.1f}")


if __name__ == "__main__":
    main(family_wise, cost_of_both, tiny_samples, uncorrected, single_patient, power)
