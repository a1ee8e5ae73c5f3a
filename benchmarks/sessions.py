"""What a person's sessions gain by sharing their anatomy: python -m benchmarks.sessions [SECTION ...]"""

import shutil

import numpy as np
import pandas as pd

from benchmarks.measure import APP, measure
from benchmarks.runner import main, public_data
from benchmarks.tissue_values import group_masks, patch_cores, show
from bids_hmri.core.arrays import Volume
from bids_hmri.derivatives.members import metrics_files, read_member
from bids_hmri.numerics.anatomy.template import LESIONS, OTHER_DAMAGE
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.participant.longitudinal.sessions import join_sessions
from bids_hmri.simulation.session import TRUTH
from tests import harness
from tests.anatomy_scores import with_patches
from tests.harness import MAPS, MNI, Results


def run(source, output, spacing, *options):
    words = ("participant", "-q", "--skip-bids-validation", "--output-spaces", f"{MNI}:res-{spacing:g}")
    return measure(*APP, source, output, *words, *options)


def smoothed(results, tissue, mask):
    """The four maps and the volume."""
    density = results.image(f"space-{MNI}_label-{tissue}_desc-modulated_probseg")
    volume = smooth(Volume(density.get_fdata(), density.affine), 6.0).data
    return np.array([*(results[f"space-{MNI}_desc-smooth{tissue}_{s}"][mask] for s in MAPS), volume[mask]])


def regional(results):
    table = pd.read_csv(results.path("seg-structures_regions.tsv"), sep="\t", index_col="name")
    table = table.drop([LESIONS.capitalize(), OTHER_DAMAGE.capitalize()])
    return table[[*(f"{suffix}_mean" for suffix in MAPS), "volume_ml"]].to_numpy().T


def grey_volume(results):
    warped = f"space-{MNI}_label-GM_desc-modulated_probseg"
    return results[warped if warped in results else "label-GM_probseg"].sum(dtype=float)


def percent_change(first, second):
    return 200 * (second - first) / (first + second)


def compare(outputs, centres, source):
    """`outputs` holds, by the later session, the folder with it and the first."""
    pairs = {name: [Results(root, session=s) for s in ("first", name)] for name, root in outputs.items()}
    for tissue, mask in group_masks(pairs["again"][0]).items():
        change = {
            name: percent_change(*(smoothed(r, tissue, mask) for r in pair)) for name, pair in pairs.items()
        }
        cores = patch_cores(pairs["patches"][0], centres)[mask]
        show(f"{tissue} SD between rescans, %", np.nanstd(change["again"], 1))
        show(f"{tissue} patches of 5%", np.nanmean(change["patches"][:, cores], 1))
        show(f"{tissue} thinning, median %", np.nanmedian(change["thin"], 1))
    truths = [Results(source / TRUTH, session=name) for name in ("first", "thin")]
    volumes = [[grey_volume(results) for results in pair] for pair in (pairs["thin"], truths)]
    print(
        f"  thinning takes {-percent_change(*volumes[0]):.1f}% of the GM in template space, and truly "
        f"{-percent_change(*volumes[1]):.1f}%"
    )
    show("regions' SD between rescans, %", np.nanstd(percent_change(*map(regional, pairs["again"])), 1))


def scan_sessions(source, number, spacing):
    """Each in a position of its own, 5 mm and 5° from the centre. The first lies at the centre."""
    plain, thin = (harness.lifelike_head(public_data(), number, sharp=True, thinning=mm) for mm in (0, 0.6))
    patched, centres = with_patches(plain)
    for seed, (name, head) in enumerate(
        {"first": plain, "again": plain, "patches": patched, "thin": thin}.items()
    ):
        harness.simulate_visit(
            source, name, head, voxel_size=spacing, seed=seed, offset=(5 * bool(seed),) * 2
        )
    return centres


def _section(scratch, number, spacing):
    source, alone, later = scratch / "bids", scratch / "alone", ("again", "patches", "thin")
    centres = scan_sessions(source, number, spacing)
    run(source, alone, spacing)
    print(" " * 36, *(f"{name.removesuffix('map'):>7}" for name in (*MAPS, "volume")))
    print("each session alone")
    compare(dict.fromkeys(later, alone), centres, source)
    for name in later:
        others = [f"*ses-{other}*" for other in later if other != name]
        shutil.copytree(alone, scratch / name, ignore=shutil.ignore_patterns(*others))
        wall, _, peak = run(
            source, scratch / name, spacing, "--longitudinal", "--session-label", "first", name
        )
    print(f"--longitudinal, which took {wall:.0f} s and {peak:.1f} GB for two finished sessions")
    compare({name: scratch / name for name in later}, centres, source)
    firsts = [Results(root, session="first") for root in (alone, scratch / "again")]
    for tissue, mask in group_masks(firsts[0]).items():
        show(
            f"{tissue} level over that alone, %",
            np.nanmedian(percent_change(*(smoothed(r, tissue, mask) for r in firsts)), 1),
        )


def fine(scratch):
    """head 3 at 1 mm, with borders one voxel wide"""
    _section(scratch, 3, 1.0)


def coarser(scratch):
    """head 6 at 1.5 mm"""
    _section(scratch, 6, 1.5)


def swapped(scratch):
    """two sessions of head 6 at 2 mm, one of them thinned, and the same with their names exchanged"""
    heads = [harness.lifelike_head(public_data(), 6, 2.0, thinning=mm) for mm in (0, 0.6)]
    changes = []
    for order in ("ab", "ba"):
        for seed, (session, head) in enumerate(zip(order, heads, strict=True)):
            harness.simulate_visit(scratch / order, session, head, seed=seed, offset=(5, 5))
        run(scratch / order, scratch / f"{order}-out", 2, "--longitudinal")
        pair = [Results(scratch / f"{order}-out", session=session) for session in "ab"]
        mask = group_masks(pair[order.index("a")])["GM"]
        changes.append(percent_change(*(smoothed(results, "GM", mask) for results in pair)))
    show("SD of the change, %", np.nanstd(changes[0], 1))
    print("  largest sum of both changes, %:", np.nanmax(np.abs(changes[0] + changes[1]), 1))


def strangers(scratch):
    """four heads at 2 mm as one person's sessions, and then each beside its thinned self: Dice and size"""
    for number in range(1, 5):
        for seed, mm in enumerate((0, 0.6)):
            head = harness.lifelike_head(public_data(), number, 2.0, thinning=mm)
            harness.simulate_visit(scratch / "bids", f"{number}x{seed}", head, seed=seed, offset=(8, 8))
    run(scratch / "bids", scratch / "out", 4)
    members = [read_member(scratch / "out", path) for path in metrics_files(scratch / "out")]
    for group in (members[::2], *(members[n : n + 2] for n in range(0, 8, 2))):
        print(
            ", ".join(f"{fit.prefix} {fit.overlap:.2f} {fit.size:.4f}" for fit in join_sessions(group).fits)
        )


if __name__ == "__main__":
    main(fine, coarser, swapped, strangers)
