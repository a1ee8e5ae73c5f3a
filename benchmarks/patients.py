"""Damage and single patients, on heads and masks that no tuning has seen: python -m benchmarks.patients"""

from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.measure import with_anatomy
from benchmarks.runner import main, public_data
from benchmarks.structures import scan_and_run
from bids_hmri.cli import app
from bids_hmri.derivatives.transforms import read_warp
from bids_hmri.simulation.head import individual
from bids_hmri.simulation.lifelike import with_texture
from tests.anatomy_scores import structures
from tests.group.real_cohorts import read_nspn, write_nspn, write_people
from tests.harness import MAPS, MNI, Results, simulate
from tests.participant import patients

MASKS = {4: (5, 17, 20), 6: (2, 14, 26), 8: (8, 11, 23, 29)}  # by head
WIDE = {
    4: {
        "old stroke": lambda: patients.stroke(side=-1, seed=14),
        "tumour": lambda: patients.tumour(seed=14),
    },
    6: {
        "fresh stroke": lambda: patients.stroke(cavity=False, seed=16),
        "mass": lambda: patients.tumour((-38, -45, 14), 100, 30, seed=16),
    },
    8: {
        "cavity": lambda: patients.stroke("front", scar=0, seed=18),
        "oedema": lambda: patients.tumour((-32, -50, 30), 30, 100, seed=18),
    },
}


def _counts(results, truth, least_share=0.5):
    """In ml: the true damage, what was found, their overlap, and the true damage that is called GM."""
    true, found = truth["label-lesion_probseg"] > least_share, results["label-L_probseg"] >= 0.5
    voxel = np.prod(results.image("dseg").header.get_zooms()) / 1000
    return voxel * np.array(
        [mask.sum() for mask in (true, found, true & found, true & (results["dseg"] == 1))]
    )


def _lesions(scratch, size):
    data, total, border, shares = public_data(), 0, 0, 0
    for number, masks in MASKS.items():
        head = patients.real_head(data, number, 1.0)
        for mask in masks:
            ill = patients.damaged(head, patients.experts_lesions(data, mask), data, number, mask)
            results, truth = scan_and_run(scratch, ill, number, size)
            total = total + (counts := _counts(results, truth))
            border += _counts(results, truth, 0.25)[2] - counts[2]
            shares += truth["label-lesion_probseg"].sum() * size**3 / 1000
            print(f"head {number}, mask {mask}:", _in_words(*counts), flush=True)
    print("pooled:", _in_words(*total), f"; the true shares add up to {shares:.1f} ml")
    print(
        f"of the surplus, {border / (total[1] - total[2]):.0%} lies in voxels of which a quarter is damaged"
    )


def _in_words(true, found, both, grey):
    return f"{found:.1f} of {true:.1f} ml, Dice {2 * both / (true + found):.3f}, {grey / true:.1%} GM"


def _wide(scratch, size):
    data, columns = public_data(), [f"{suffix}_mean" for suffix in MAPS]
    for number, kinds in WIDE.items():
        head = patients.real_head(data, number, 1.0)
        before = structures(scan_and_run(scratch, head, number, size)[0])
        for name, draw in kinds.items():
            labels = draw()
            results, truth = scan_and_run(
                scratch, patients.damaged(head, labels, data, number, number), number, size
            )
            other = "Right" if labels.data[: len(labels.data) // 2].any() else "Left"
            rows = before.index.str.startswith(other) & ~before.index.str.endswith("ventricle")
            change = pd.Series(
                100 * (structures(results)[rows][columns] / before[rows][columns] - 1).stack()
            ).abs()
            print(
                f"head {number}, {name}: {_in_words(*_counts(results, truth))}; the other side moves by a "
                f"median of {change.median():.2f}%, {(change < 1).mean():.1%} by under 1%, most "
                f"{change.max():.1f}% {change.idxmax()};",
                *results.warnings,
                flush=True,
            )


def _deviation(scratch, size):
    """21 controls and ten patients. Each is one of the eight heads, deformed, with a texture of their own."""
    data, rng, centres = public_data(), np.random.default_rng(1), {}
    for number in range(1, 9):
        head = patients.real_head(data, number, 1.0)
        for n in range(number - 1, 31, 8):
            person = with_texture(individual(head, rng), rng)
            if n >= 21:
                person, centres[n] = patients.with_plain_lesion(person, 10.0, rng)
            simulate(scratch / "bids", person, label=f"{n:02}", voxel_size=size, seed=n)
    write_people(scratch, [f"sub-{n:02}" for n in range(31)], group=["control"] * 21 + ["patient"] * 10)
    with_anatomy(scratch / "bids", "--output-spaces", "res-2", output=scratch / "out")
    with patch("bids_hmri.group.lookalikes.same_head", return_value=[]):  # it would notice the copies
        folders = str(scratch / "bids"), str(scratch / "out")
        assert app.main([*folders, "group", "-q", "--deviation", "group=control"]) == 0
    for n, centre in sorted(centres.items()):
        if not Results(scratch / "out", str(n)).metrics.get("Normalisation"):
            print(f"sub-{n}: not segmented")
            continue
        warp = read_warp(Results(scratch / "out", str(n)).path(f"from-PDw_to-{MNI}_mode-image_xfm.h5"))
        table = pd.read_csv(scratch / f"out/group/deviation/sub-{n}_space-{MNI}_clusters.tsv", sep="\t")
        peaks = warp.to_head(table[["x", "y", "z"]].to_numpy(np.float32))
        found = table[np.linalg.norm(peaks - centre, axis=1) < 6].head(1)
        print(
            f"sub-{n}:",
            *(f"z {row.peak_z:.1f} in {row.map}, p {row.peak_p_fwe:.3f}" for row in found.itertuples()),
        )


def deviation(scratch):
    """a lesion of 10 mm against 21 controls at 1.5 mm: the finding whose peak lies in it"""
    _deviation(scratch, 1.5)


def deviation_fine(scratch):
    """the same at 1 mm"""
    _deviation(scratch, 1.0)


def healthy_people(scratch):
    """the share of cohort-nspn that is flagged against 40 of its people, over 40 draws"""
    people, maps = read_nspn(public_data())
    rng, shares = np.random.default_rng(0), []
    write_nspn(scratch, people, maps)
    for _ in range(40):
        groups = np.where(rng.permutation(len(people)) < 40, "control", "other")
        write_people(
            scratch, people.index, age=people["age"].to_numpy(), sex=people["sex"].to_numpy(), group=groups
        )
        options = (
            "--deviation",
            "group=control",
            "--formula",
            "age + sex",
            "--regions",
            "real",
            "--maps",
            *maps,
        )
        with patch("bids_hmri.execution.group_level.report_group"):
            assert app.main([str(scratch / "bids"), str(scratch / "out"), "group", "-q", *options]) == 0
        shares.append(pd.read_csv(scratch / "out/group/deviation/deviation.tsv", sep="\t")["flagged"].mean())
    print(
        f"mean {np.mean(shares):.1%}; 10th and 90th percentile",
        *(f"{s:.1%}" for s in np.percentile(shares, [10, 90])),
    )


def lesions(scratch):
    """ten experts' masks in three heads, at 1.5 mm"""
    _lesions(scratch, 1.5)


def lesions_fine(scratch):
    """the same at 1 mm"""
    _lesions(scratch, 1.0)


def wide(scratch):
    """strokes and tumours of about 100 ml, at 1.5 mm"""
    _wide(scratch, 1.5)


def wide_fine(scratch):
    """the same at 1 mm"""
    _wide(scratch, 1.0)


if __name__ == "__main__":
    main(
        lesions,
        lesions_fine,
        wide,
        wide_fine,
        deviation,
        deviation_fine,
        healthy_people,
    )
