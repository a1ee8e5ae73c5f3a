"""Records what the installed version stores: python record.py ARCHIVE."""

import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Volume, translation
from bids_hmri.derivatives.transforms import encode_warp
from bids_hmri.numerics.spatial.diffeomorphic import Warp

MODEL = {
    "Name": "sex",
    "BIDSModelVersion": "1.0.0",
    "Nodes": [
        {
            "Level": "Dataset",
            "Name": "group",
            "Transformations": {
                "Transformer": "pybids-transforms-v1",
                "Instructions": [{"Name": "Factor", "Input": "sex"}],
            },
            "Model": {"Type": "glm", "X": ["sex.F", "sex.M"]},
            "Contrasts": [
                {"Name": "MvsF", "ConditionList": ["sex.M", "sex.F"], "Weights": [1, -1], "Test": "t"}
            ],
        }
    ],
}
COMMANDS = (
    "bids-hmri-tools simulate bids --participants 6 --movers 1 --voxel-size 5 --runs 2 --transmit TB1AFI "
    "--receive head",
    "bids-hmri bids out participant --skip-bids-validation --combine-repeats robust --output-spaces res-8 "
    "--spoiling-correction --set spoiling.a_ms=0,0,1 spoiling.b=0,0,1",
    "bids-hmri bids out group --formula age --maps R1map --permutations 50",
    "bids-hmri bids out group --model model.json --maps MTsat --weighting none --permutations 0",
)
IMAGES_KEPT = (
    "sub-01_previews.npz",
    "_desc-modulated_probseg.nii.gz",
    "M_desc-mean_probseg.nii.gz",
    "M_mask.nii.gz",
    *(f"desc-smooth{tissue}_{suffix}.nii.gz" for tissue in ("GM", "WM") for suffix in ("R1map", "MTsat")),
)


def is_kept(path):
    """To stay small, the archive holds every document, but only the images that the tests go on to read."""
    if path.name.endswith(IMAGES_KEPT) or (path.parent.name.startswith("model-") and path.suffix == ".gz"):
        return True
    return path.suffix not in (".gz", ".npz", ".html", ".h5", ".log") and path.name != ".lock"


def without_owner(entry):
    return entry.replace(uid=0, gid=0, uname="", gname="", deep=False)


def record(target, work):
    (work / "model.json").write_text(json.dumps(MODEL))
    for command in COMMANDS:
        program, *words = command.split()
        subprocess.run([Path(sys.executable).with_name(program), *words], cwd=work, check=True)
    field = np.arange(3 * 4**3, dtype=np.float32).reshape(3, 4, 4, 4) / 1000
    (work / "warp.h5").write_bytes(
        encode_warp(Warp(translation([1, 2, 3]), Volume(field, np.diag([2.0, 2, 2, 1]))), True)
    )
    description = work / "out/dataset_description.json"
    description.write_text(description.read_text().replace(work.as_uri(), "file:///study"))

    made = sorted(path for path in (work / "out").rglob("*") if path.is_file())
    with tarfile.open(target, "w:xz") as archive:
        for path in (
            *filter(is_kept, made),
            *(work / n for n in ("bids/participants.tsv", "model.json", "warp.h5")),
        ):
            archive.add(path, path.relative_to(work), filter=without_owner)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record(Path(sys.argv[1]), Path(scratch))
