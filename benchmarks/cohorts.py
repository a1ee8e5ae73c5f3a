"""Real and uneven cohorts, through the command: python -m benchmarks.cohorts [SECTION ...]

Each study is written as files and given to the command's entry point. All sections take 90 minutes of CPU.
"""

import contextlib
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.analyses import SHAPE, percent
from benchmarks.error_rates import fit, significant
from benchmarks.runner import main, public_data
from bids_hmri.cli import app
from tests.group import real_cohorts
from tests.small_studies import Kind
from tests.visits import draw_visits

REAL = ("--regions", "real", "--weighting", "none", "--maps", "MTsat", "thickness")


@contextlib.contextmanager
def fitted(write, seed, *options):
    """Yields the model's folder, or None if the scans' kinds confound the study."""
    with tempfile.TemporaryDirectory() as scratch:
        write(root := Path(scratch))
        yield fit(root, "a", seed, *options, may_stop="#confounded-kinds")


@cache
def nspn():
    return real_cohorts.read_nspn(public_data())


def regional_results(model):
    return pd.read_csv(next(model.glob("*_regions.tsv")), sep="\t")


def any_region(patients, controls, rng, seed):
    people, maps = nspn()
    while True:  # in place of a split that is refused, another is drawn
        chosen = people.iloc[rng.permutation(len(people))[: patients + controls]]
        write = partial(
            real_cohorts.write_nspn,
            people=chosen.assign(group=["b"] * patients + ["a"] * controls),
            maps=maps,
        )
        with fitted(write, seed, "--formula", "group", *REAL) as model:
            if model:
                table = regional_results(model)
                found = table.groupby("map")["p_fwe"].min() <= 0.05
                return found.to_dict() | {"across both": table["p_across_maps"].min() <= 0.05}


def real_splits(_):
    """family-wise error at 0.05 across 308 regions, in 1,000 random splits of real people, percent"""
    for sizes in ((3, 9), (5, 35), (20, 20)):
        print(f"{sizes[0]} against {sizes[1]}:", percent(partial(any_region, *sizes)))


def real_ageing(_):
    """all 297 people: regions that change with age at a family-wise p under 0.05"""
    write = partial(real_cohorts.write_nspn, people=nspn()[0], maps=nspn()[1])
    with fitted(
        write, 0, "--formula", "age + sex", "--contrast", "age", *REAL, "--permutations", 5000
    ) as model:
        for suffix, rows in regional_results(model).groupby("map"):
            found = rows["effect"][rows["p_fwe"] < 0.05]
            print(
                f"{suffix}: {sum(found > 0)} rise, {sum(found < 0)} fall; median "
                f"{rows['effect'].median():.4f} a year"
            )


def rescans(scratch):
    """six people with three scans: the median over the regions"""
    real_cohorts.write_rescans(scratch, public_data())
    assert app.main([str(scratch / "bids"), str(scratch / "out"), "group", "-q"]) == 0
    table = pd.read_csv(scratch / "out/group/seg-real_reliability.tsv", sep="\t")
    print(table.groupby("map")[["cov", "icc"]].median().round(2))


def any_voxel(write, options, contrast, of, rng, seed):
    with fitted(partial(write, rng=rng), seed, *options) as model:
        return {name: significant(model, name, contrast, of).any() for name in ("FWE", "ClusterFWE")}


def null_rate(write, formula, *options, contrast=None, of="R1map", runs=1000):
    return percent(partial(any_voxel, write, ("--formula", formula, *options), contrast or formula, of), runs)


def groups(kind, people, **options):
    return partial(real_cohorts.write_groups, kind=kind, people=people, **options)


def uneven_groups(_):
    """family-wise error at 0.05 of voxels and clusters; a quarter are patients; 1,000 null runs, percent"""
    kinds = {"skewness 1": Kind(skew=0.3), "twice the SD in a quarter of the mask": Kind(spread=2, part=0.25)}
    for name, kind in kinds.items():
        for people in (12, 40):
            print(f"{name}, {people} people:", null_rate(groups(kind, people), "group"))


def write_visits(root, rng):
    draw_visits(20, rng, SHAPE, patients=0.3, spread=1.5).write(root)


def uneven_visits(_):
    """the same with up to four visits, for 6 patients of 20 with 1.5 times the SD"""
    options = ("--contrast", "time:group", "--longitudinal")
    print(null_rate(write_visits, "time * group", *options, contrast="timeXGroup"))


def confounds(_):
    """the same where something goes with the tested effect; and in 100 runs with --no-adjustment"""
    restless = groups(Kind("half", restless=1.65), 40, motion_bias=0.5)
    for name, rate in {
        "another MT pulse": partial(null_rate, real_cohorts.write_two_pulses, "age"),
        "patients move more": partial(null_rate, restless, "group"),
        "larger heads": partial(
            null_rate, real_cohorts.write_larger_heads, "sex", "--maps", "volume", of="volume"
        ),
    }.items():
        print(f"{name}: {rate()}; as typed {rate('--no-adjustment', runs=100)}")


def age_found(rng, seed):
    with fitted(
        partial(real_cohorts.write_two_pulses, rng=rng, slope=0.06), seed, "--formula", "age"
    ) as model:
        found = significant(model, "FWE", "age")
        return {
            "studies": found[..., :4].any(),
            "affected voxels": found[..., :4].mean(),
            "studies with others": np.any(found[..., 4:]),
        }


def true_effect(_):
    """an effect of age beside the other MT pulse: what 100 runs find, percent"""
    print(percent(age_found, 100))


if __name__ == "__main__":
    main(real_splits, real_ageing, rescans, uneven_groups, uneven_visits, confounds, true_effect)
