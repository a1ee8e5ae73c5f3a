"""The whole participant job beside the yardstick: python -m benchmarks.speed [SECTION ...]"""

import json
import os
import sys
from unittest.mock import patch

import numpy as np

from benchmarks.heads import simulate
from benchmarks.measure import APP, measure
from benchmarks.runner import main
from bids_hmri import load_settings
from bids_hmri.execution.resources import memory_needed
from bids_hmri.participant.planning import plan_participant

SESSION = {"transmit": "TB1EPI", "receive": "body", "motion": (2, 2)}


def megabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def estimate(source, **values):
    """The gigabytes that the program expects to need."""
    settings = load_settings(values=values)
    return memory_needed(plan_participant(source, "01", (), settings).jobs[0], settings) / 1e9


def beside_yardstick(source, scratch, pairs):
    """Returns the command."""
    output = scratch / "out"
    product = (*APP, source, output, "participant", "-q", "--overwrite")
    yardstick = (sys.executable, "-m", "benchmarks.yardstick", source / "sub-01/anat", scratch)
    runs = [(measure(*yardstick), measure(*product)) for _ in range(pairs)]
    plain, ours = np.mean(runs, axis=0)
    for name, (wall, cpu, peak) in (("yardstick", plain), ("bids-hmri", ours)):
        print(f"{name}: {wall:.1f} s, {cpu:.1f} CPU s, {peak:.2f} GB")
    print("each pair:", ", ".join(f"{second[0] / first[0]:.2f}" for first, second in runs))
    print(f"ratio {ours[0] / plain[0]:.2f}; estimate {estimate(source):.2f} GB")
    stages = json.loads((output / "sub-01/log/sub-01_record.json").read_text())["Seconds"]
    print(
        ", ".join(f"{name} {seconds:.1f}" for name, seconds in stages.items()),
        f"; start-up, planning and report {runs[-1][1][0] - sum(stages.values()):.1f}",
    )
    print(f"finished already: {measure(*product[:-1])[0]:.1f} s")
    print(f"{megabytes(source / 'sub-01'):.0f} MB of scans give {megabytes(output):.0f} MB")
    wall, _, peak = measure(*product, "--output-level", "minimal")
    print(f"minimal: {megabytes(output):.0f} MB, {wall:.1f} s, {peak:.2f} GB")
    return product


def ratio(scratch):
    """the default run at 1 mm, with the validator and the report; mean of four, after one that compiles"""
    source = simulate(scratch / "bids", voxel_size=1, **SESSION)
    with patch.dict(os.environ, NUMBA_CACHE_DIR=str(scratch / "kernels")):
        first = measure(*APP, source, scratch / "out", "participant", "-q")[0]
        second = measure(*APP, source, scratch / "out", "participant", "-q", "--overwrite")[0]
        print(f"first run: {first:.1f} s, which is {first - second:.1f} s more than the next")
        product = beside_yardstick(source, scratch, 4)
        measure(*product, "--set", "output.precision=full")
    print(f"full precision: {megabytes(scratch / 'out'):.0f} MB")


def large_head(scratch):
    """as `ratio`, once, for a head with a face and a neck"""
    source = simulate(scratch / "bids", neck=True, voxel_size=1, **SESSION)
    beside_yardstick(source, scratch, 1)
    peak = measure(*APP, source, scratch / "out", "participant", "-q", "--set", "maps.mask_air=false")[2]
    print(f"with the air: {peak:.2f} GB; estimate {estimate(source, **{'maps.mask_air': False}):.2f} GB")
    source = simulate(scratch / "bare", neck=True, voxel_size=1, **SESSION | {"receive": "none"})
    wall, _, peak = measure(*APP, source, scratch / "bare-out", "participant", "-q")
    print(f"without receive scans: {wall:.1f} s, {peak:.2f} GB; estimate {estimate(source):.2f} GB")


def high_resolution(scratch):
    """0.5 mm, which has eight times the voxels, beside 1 mm; both are given 6 GB"""
    seconds = []
    for size in (1, 0.5):
        source = simulate(scratch / f"bids{size}", voxel_size=size, **SESSION)
        wall, cpu, peak = measure(*APP, source, scratch / f"out{size}", "participant", "-q", "--mem-gb", "6")
        print(f"{size} mm: {wall:.0f} s, {cpu:.0f} CPU s, {peak:.2f} GB; estimate {estimate(source):.1f} GB")
        seconds.append(wall)
    print(f"{seconds[1] / seconds[0]:.1f} times as long")


def start_up(scratch):
    """--help, and one small participant in a dataset of one and of 1,000; best of three"""
    print(f"--help: {min(measure(*APP, '--help')[0] for _ in range(3)):.2f} s")
    source = simulate(scratch / "bids", 0, voxel_size=5)
    command = (
        *APP,
        source,
        scratch / "out",
        "participant",
        "--participant-label",
        "01",
        "--no-anatomy",
        "--overwrite",
        "-q",
    )
    alone = min(measure(*command)[0] for _ in range(3))
    for n in range(2, 1001):
        for path in source.glob("sub-01/*/*"):
            copy = source / str(path.relative_to(source)).replace("sub-01", f"sub-{n:04}")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.hardlink_to(path)
    (source / "participants.tsv").write_text(
        "participant_id\n" + "".join(f"{path.name}\n" for path in source.glob("sub-*"))
    )
    print(f"alone {alone:.1f} s, among 1,000 {min(measure(*command)[0] for _ in range(3)):.1f} s")


if __name__ == "__main__":
    main(ratio, large_head, high_resolution, start_up)
