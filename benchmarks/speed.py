"""The whole participant job beside the yardstick: python -m benchmarks.speed [SECTION ...]"""

import json
import sys
import time

import numpy as np
from isal import igzip

from benchmarks.heads import simulate
from benchmarks.measure import APP, measure
from benchmarks.runner import main
from bids_hmri.threads import in_parallel

SESSION = {"transmit": "TB1EPI", "receive": "body", "motion": (2, 2)}


def floor(source, output):
    """Decompressing the inputs and compressing the outputs, and nothing else."""
    start = time.perf_counter()
    in_parallel(lambda path: len(igzip.decompress(path.read_bytes())), source.glob("sub-01/*/*.gz"))
    seconds = time.perf_counter() - start
    paths = sorted(output.glob("sub-01/*/*.gz"))
    for first in range(0, len(paths), 8):
        contents = [igzip.decompress(path.read_bytes()) for path in paths[first : first + 8]]
        start = time.perf_counter()
        in_parallel(lambda content: len(igzip.compress(content, 1)), contents)
        seconds += time.perf_counter() - start
    return seconds


def ratio(scratch):
    """the default run at 1 mm, with the validator and the report; mean of two, kernels compiled"""
    source, output = simulate(scratch / "bids", voxel_size=1, **SESSION), scratch / "out"
    product = (*APP, source, output, "participant", "-q", "--overwrite")
    measure(*product)
    runs = [
        (
            measure(sys.executable, "-m", "benchmarks.yardstick", source / "sub-01/anat", scratch),
            measure(*product),
        )
        for _ in range(2)
    ]
    plain, ours = np.mean(runs, axis=0)
    for name, (wall, cpu, peak) in (("yardstick", plain), ("bids-hmri", ours)):
        print(f"{name}: {wall:.1f} s, {cpu:.1f} CPU s, {peak:.2f} GB")
    print(f"ratio {ours[0] / plain[0]:.2f}; floor {floor(source, output):.1f} s")
    stages = json.loads((output / "sub-01/log/sub-01_record.json").read_text())["Seconds"]
    print(
        ", ".join(f"{name} {seconds:.1f}" for name, seconds in stages.items()),
        f"; start-up, planning and report {runs[-1][1][0] - sum(stages.values()):.1f}",
    )
    print(f"finished already: {measure(*product[:-1])[0]:.1f} s")


def high_resolution(scratch):
    """0.5 mm, eight times the voxels, with --mem-gb 12"""
    source = simulate(scratch / "bids", voxel_size=0.5, **SESSION)
    wall, cpu, peak = measure(*APP, source, scratch / "out", "participant", "-q", "--mem-gb", "12")
    print(f"{wall:.0f} s, {cpu:.0f} CPU s, {peak:.1f} GB")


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
    main(ratio, high_resolution, start_up)
