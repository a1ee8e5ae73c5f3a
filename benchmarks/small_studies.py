"""Error rates and power in small, unequal studies: python -m benchmarks.small_studies [SECTION ...]"""

import itertools
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.runner import main
from bids_hmri.core.parallel import thread_count, use_threads
from tests.small_studies import KINDS, PARTLY_UNEQUAL, Kind, draw_study

WEIGHTINGS = ("quiqi", "voxelwise", "none")
BOX = (slice(2, 6), slice(2, 6), slice(2, 6))


def run_alone(trial, seed):
    with use_threads(1):
        return trial(np.random.default_rng(seed), seed)


def percent(trial, runs, first=0):
    """The mean outcome. Processes share the runs, which are so small that threads would only wait."""
    with ProcessPoolExecutor(thread_count()) as pool:
        outcomes = pool.map(partial(run_alone, trial), range(first, first + runs), chunksize=25)
        return 100 * np.mean(list(outcomes), axis=0)


def any_finding(kind, people, weighting, rng, seed):
    return draw_study(kind, people, rng).family_wise_p(weighting, 199, seed).min((1, 2, 3)) <= 0.05


def error_rates(kinds, sizes, lowest=3, highest=7):
    for (name, kind), people in itertools.product(kinds.items(), sizes):
        cells = []
        for weighting in WEIGHTINGS:
            trial = partial(any_finding, kind, people, weighting)
            rates, mark = percent(trial, 1000), ""
            if rates.min() < lowest or rates.max() > highest:
                rates, mark = percent(trial, 5000, first=1000), "*"
            cells.append(f"{weighting} {rates[0]:.1f}, {rates[1]:.1f}{mark}")
        print(f"{name}, {people} people: {'; '.join(cells)}")


def family_wise(_):
    """voxel and cluster FWE at 0.05 in 1,000 null runs, percent; * marks a miss, rerun with 5,000 new ones"""
    error_rates(KINDS, (12, 20, 40))


def partly_unequal(_):
    """the same, when a quarter of the people have 1.5 times the SD in a quarter of the mask"""
    error_rates({"partly unequal": PARTLY_UNEQUAL}, (12, 20, 40))


def by_both_schemes(kind, people, rng, seed):
    study = draw_study(kind, people, rng)
    return [study.family_wise_p("quiqi", 199, seed, relabel)[0].min() <= 0.05 for relabel in (False, True)]


def limits(_):
    """voxel FWE with quiqi in 1,000 null runs that break an assumption of sign flips or of relabelling"""
    kinds = {
        "skewness 1, equal groups": Kind("half", skew=0.3),
        "skewness 1, one to three": Kind(skew=0.3),
        "twice the SD in a quarter of the mask, one to three": Kind(spread=2, part=0.25),
    }
    for (name, kind), people in itertools.product(kinds.items(), (12, 40)):
        flips, relabelling = percent(partial(by_both_schemes, kind, people), 1000)
        print(f"{name}, {people} people: flips {flips:.1f}, relabelling {relabelling:.1f}")


def tiny_samples(_):
    """the same for samples that are relabelled; few labellings make a test stricter than 5%"""
    error_rates({"one restless patient": Kind("one", restless=2.7)}, (21,), 0, 8)
    error_rates({"two patients, SD ratio 1.5": Kind("two", spread=1.5)}, (22,), 0, 8)
    error_rates({"equal groups": Kind("half", spread=1.5), "age": Kind("age", offsets=0.5)}, (8,), 0, 8)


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
    main(family_wise, partly_unequal, limits, tiny_samples, uncorrected, single_patient, power)
