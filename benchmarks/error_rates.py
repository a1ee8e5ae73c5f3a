"""The further analyses' errors and power, from the command: python -m benchmarks.error_rates [SECTION ...]

Each study is written as files and given to the command's entry point. All sections take an hour of CPU.
"""

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import DEFAULT, patch

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.analyses import SHAPE, passes, percent
from benchmarks.runner import main
from bids_hmri.cli import app
from bids_hmri.execution import group_level
from tests.visits import draw_visits

BOX = (slice(3, 9), slice(3, 9), slice(2, 6))
GROUPS = ("--formula", "age + group", "--contrast", "group")


def fit(root, name, seed, *options, may_stop=None):
    """Returns the model's folder. The pages, which would take as long as all else, are not drawn."""
    words = [root / "bids", root / "out", "group", "-q", "--overwrite", "--nprocs", 1, "--permutations", 199]
    words += ["--random-seed", seed, "--set", "group.tissues=GM", "--set", f"group.name={name}", *options]
    no_pages = patch.multiple(group_level, report_group=DEFAULT, write_help=DEFAULT)
    with contextlib.redirect_stderr(messages := io.StringIO()), no_pages:
        code = app.main([*map(str, words)])
    assert code == 0 or (may_stop and may_stop in messages.getvalue()), messages.getvalue()
    return None if code else root / f"out/group/model-{name}"


@contextlib.contextmanager
def written(study, seed):
    """Yields a function that runs a model on the study, and returns the model's folder."""
    with tempfile.TemporaryDirectory() as scratch:
        study.write(root := Path(scratch))
        yield lambda name, *options: fit(root, name, seed, *options)


def significant(model, statistic, contrast="group", of="R1map"):
    (path,) = model.glob(f"*contrast-{contrast}_stat-logp{statistic}_desc-{of}_statmap.nii.gz")
    return passes(nib.load(path).get_fdata() + 1e-6)  # it is stored in single precision


def null_visits(people, rng, seed):
    with written(draw_visits(people, rng, SHAPE), seed) as run:
        model = run("a", "--longitudinal", "--formula", "time * group", "--contrast", "time", "time:group")
        return {
            f"{contrast} {statistic}": significant(model, statistic, contrast).any()
            for contrast in ("time", "timeXGroup")
            for statistic in ("FWE", "ClusterFWE")
        }


def visits(_):
    """family-wise error at 0.05 with one to four visits; 1,000 null runs of 199 resamplings, percent"""
    for people in (20, 60):
        print(f"{people} people:", percent(partial(null_visits, people)))


def null_searches(rng, seed):
    with written(draw_visits(30, rng, SHAPE, most=1, maps=3), seed) as run:
        found = {"TFCE": significant(run("a", *GROUPS, "--maps", "R1map", "--tfce"), "TFCE").any()}
        model = run("b", *GROUPS, "--joint-maps", "--tail", "positive")  # the joint test has no direction
        for statistic in ("FWE", "ClusterFWE"):
            found[f"one tail {statistic}"] = significant(model, statistic).any()
            found[f"joint {statistic}"] = significant(model, statistic, of="joint").any()
        (path,) = run("c", *GROUPS, "--maps", "R1map", "--regions", "mine").glob("*_regions.tsv")
        return found | {"12 regions": pd.read_csv(path, sep="\t")["p_fwe"].min() <= 0.05}


def searches(_):
    """the same for TFCE, one tail, three joint maps and regions: 30 people with one visit"""
    print(percent(null_searches))


def found_by_each(signs, rng, seed):
    study = draw_visits(40, rng, SHAPE, most=1, maps=3)
    patients = (study.table["group"] == "patient").to_numpy()
    study.noise[(..., *BOX)] += 1.4 * np.multiply.outer(signs, patients)[..., None, None, None]
    with written(study, seed) as run:
        model = run("a", *GROUPS, "--joint-maps")
        return {name: significant(model, "FWE", of=name)[BOX].mean() for name in (*study.names, "joint")}


def joint_power(_):
    """40 people, 40 runs: affected voxels found, percent. No single map is corrected for the others"""
    print("R1 and MTsat fall, R2* rises:", percent(partial(found_by_each, [-1, 1, -1]), 40))
    print("all three fall, as their errors do:", percent(partial(found_by_each, [-1, -1, -1]), 40))


if __name__ == "__main__":
    main(joint_power, visits, searches)
