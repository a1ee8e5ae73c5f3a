"""Visits, regions, TFCE, joint tests and one tail: python -m benchmarks.analyses [SECTION ...]"""

import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import nibabel as nib
import numpy as np
import pandas as pd
import tfce
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols

from benchmarks.group import write_whole_brains
from benchmarks.measure import APP, measure
from benchmarks.runner import main
from bids_hmri.core.parallel import thread_count, use_threads
from tests.harness import MNI, Results
from tests.small_studies import TFCE, corrected_maps
from tests.visits import draw_visits

SHAPE, RUNS = (12, 12, 8), 1000
MASK = np.ones(SHAPE, bool)


def alone(function, seed):
    with use_threads(1):
        return function(np.random.default_rng(seed), seed)


def percent(function, runs=RUNS):
    with ProcessPoolExecutor(thread_count()) as pool:
        results = list(pool.map(partial(alone, function), range(runs), chunksize=10))
    return ", ".join(f"{name} {100 * np.mean([r[name] for r in results]):.1f}" for name in results[0])


def passes(logp):
    return logp >= -np.log10(0.05) - 1e-9


def any_voxel(formula, contrasts, drawn, tail, enhance, rng, seed):
    found = {}
    for test in draw_visits(rng=rng, shape=SHAPE, **drawn).tests(formula, contrasts, tail=tail):
        maps = corrected_maps(test.resample(MASK, 0.001, seed, TFCE if enhance else None))
        found |= {f"{test.hypothesis.name} {k[4:]}": passes(v.max()) for k, v in maps.items()}
    return found


def null_voxels(formula, contrasts, tail=0, enhance=False, **drawn):
    return percent(partial(any_voxel, formula, contrasts, drawn, tail, enhance))


def uneven_visits(_):
    """family-wise error at 0.05 in memory, with one to four visits; 1,000 null runs, percent"""
    print("30 people, F of four sessions:", null_voxels("C(visit)", [], people=30))
    print("12 people:", null_voxels("time", ["time"], people=12))
    print("6 patients:", null_voxels("time * group", ["time:group"], people=20, patients=0.3, spread=1.5))


def searches(_):
    """the same for TFCE, one tail and three joint maps: 30 people with up to four visits"""
    shared = {"formula": "time + group", "contrasts": ["time"], "people": 30}
    print("TFCE:", null_voxels(**shared, enhance=True))
    print("one tail:", null_voxels(**shared, tail=1))
    print("joint:", null_voxels(**shared, maps=3))


def any_region(people, most, count, rng, seed):
    study = draw_visits(people, rng, (count + 1, 1, 1), most)
    # Half of the variance is common to a scan's regions. They come on one scale, as the command puts them.
    values = study.noise[:, :, 1:] + study.noise[:, :, count // 2 :][:, :, :1] * (count > 3)
    study.noise = values / values.std(1, keepdims=True)
    found = {}
    for test in study.tests(
        *(("time + group", ["time"]) if most > 1 else ("age + group", [])), regional=True
    ):
        p, corrected = (
            test.parametric(far_tail=False)["p"],
            corrected_maps(test.resample(None, 0.001, seed))["logpFWE"],
        )
        found[test.hypothesis.name] = passes(np.minimum(corrected, -np.log10(p)).max())
        found[f"{test.hypothesis.name} outside the interval"] = np.mean(p < 0.05)
    return found


def regions(_):
    """family-wise error across regions, and 95% intervals that miss; 1,000 null runs, percent"""
    for people, most, count in ((20, 1, 3), (60, 1, 3), (20, 1, 12), (40, 1, 120), (30, 4, 12)):
        print(
            f"{people} people, up to {most} visits, {count} regions:",
            percent(partial(any_region, people, most, count)),
        )


def tfce_speed(scratch):
    """100 people at 2 mm, one map in GM and WM: the whole command against nilearn's permuted_ols"""
    source, output = scratch / "bids", scratch / "out"
    write_whole_brains(source, output, 100, np.random.default_rng(0))
    command = (*APP, source, output, "group", "--formula", "age + sex", "--contrast", "age", "--tfce", "-q")
    measure(*command, "--permutations", "8")  # compiles the kernels, and makes the mean maps
    seconds = []
    for options in (("--permutations", "100"), ()):
        shutil.rmtree(output / "group/model-ageSex")  # or the report would draw the earlier model too
        wall, _, peak = measure(*command, *options)
        seconds.append(wall)
    few = seconds[0]
    masks = [nib.load(path) for path in sorted(output.glob("tpl-*/anat/*M_mask.nii.gz"))]
    print(
        f"5,000 permutations: {wall:.0f} s, {peak:.2f} GB; {sum(int(m.get_fdata().sum()) for m in masks)} "
        "voxels"
    )

    table, theirs = pd.read_csv(source / "participants.tsv", sep="\t"), 0
    for tissue, mask in zip(("GM", "WM"), masks, strict=True):
        paths = (
            Results(output, str(n)).path(f"space-{MNI}_desc-smooth{tissue}_R1map.nii.gz") for n in range(100)
        )
        values = np.nan_to_num([nib.load(path).get_fdata()[mask.get_fdata() > 0] for path in paths], nan=1)
        age, sex, masker = (
            table[["age"]].to_numpy(float),
            1.0 * (table[["sex"]] == "M").to_numpy(),
            NiftiMasker(mask).fit(),
        )
        start = time.perf_counter()
        permuted_ols(age, values, sex, n_perm=100, n_jobs=thread_count(), masker=masker, tfce=True)
        theirs += time.perf_counter() - start
    print(f"100 permutations: ours {few:.1f} s, nilearn {theirs:.0f} s: {theirs / few:.1f} times as fast")

    t, ours = (
        nib.load(next(output.glob(f"group/*/*GM_*_stat-{s}_*.gz"))).get_fdata() for s in ("tPooled", "TFCE")
    )
    outside = tfce.tfce(t, connectivity=6)
    print(f"largest difference from the tfce package: {np.abs(ours[t != 0] / outside[t != 0] - 1).max():.1e}")


if __name__ == "__main__":
    main(uneven_visits, searches, regions, tfce_speed)
