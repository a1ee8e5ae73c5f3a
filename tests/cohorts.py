"""Cohorts of smoothed maps, made without any scan. How motion is distributed is an assumption."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip
from scipy import ndimage

from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.stats.chunks import Chunk, voxel_chunks
from tests.harness import MNI


def motion_and_variance(people, rng):
    """Two skewed motion indices, and a variance that rises with them and that they explain only in part."""
    restlessness = rng.lognormal(0, 0.6, people)[:, None]
    indices = 2.6 + restlessness * rng.lognormal(0, 0.3, (people, 2))
    variances = (1 + 0.12 * ((indices - 2.6) ** 2).sum(1)) * rng.lognormal(0, 0.15, people)
    return indices, variances


def smooth_noise(people, shape, rng, sigma=1.3):
    noise = ndimage.gaussian_filter(
        rng.standard_normal((people, *shape), np.float32), (0, sigma, sigma, sigma), mode="wrap"
    )
    return noise / noise.std()


def save(path, data, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(igzip.compress(nib.Nifti1Image(np.asarray(data, np.float32), affine).to_bytes(), 1))


def write_member(output, prefix, images, tissues, affine, indices=None, **metrics):
    """The least that a group model needs, as another tool could write it."""
    folder = output.joinpath(
        *(part for part in prefix.split("_") if part.startswith(("sub-", "ses-"))), "anat"
    )
    for name, data in images.items():
        save(folder / f"{prefix}_space-{MNI}_{name}.nii.gz", data, affine)
    for tissue, data in tissues.items():
        save(folder / f"{prefix}_space-{MNI}_label-{tissue}_desc-modulated_probseg.nii.gz", data, affine)
    named = {} if indices is None else dict(zip(("PDw", "T1w"), map(float, indices), strict=True))
    (folder / f"{prefix}_desc-qc_metrics.json").write_text(
        json.dumps({"MotionDegradationIndex": named} | metrics)
    )


def copy_first_participant(label, rng):
    """The group level only needs others who differ, and to process them would take a minute."""
    for source in Path("out/sub-01").rglob("*.*"):
        target = Path(str(source).replace("sub-01", label))
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, target)
        if "desc-smooth" in source.name and source.suffix == ".gz":
            image = nib.load(source)
            values = image.get_fdata() * rng.normal(1, 0.05, image.shape)
            nib.Nifti1Image(values, image.affine, image.header).to_filename(target)
        elif source.name.endswith("_regions.tsv"):
            table = pd.read_csv(source, sep="\t")
            measures = table.columns.drop(["index", "name"])
            table[measures] *= rng.normal(1, 0.05, (len(table), 1))
            table.to_csv(target, sep="\t", index=False, na_rep="n/a")


SHAPE = (16, 12, 10)
AFFINE = np.array([[-2.0, 0, 0, 14], [0, 2, 0, -10], [0, 0, 2, -8], [0, 0, 0, 1]])
EFFECT = (slice(2, 6), slice(3, 8), slice(3, 7))


def write_cohort(root, table=None, people=40, seed=0):
    """GM fills the first half and WM the second; R1 rises with age in a box of the GM."""
    rng = np.random.default_rng(seed)
    if table is None:
        ids = [f"sub-{n:02}" for n in range(people)]
        table = pd.DataFrame(
            {
                "participant_id": ids,
                "age": rng.integers(20, 80, people),
                "sex": np.resize(["F", "M"], people),
                "site": np.resize(list("abc"), people),
            }
        )
    (root / "bids").mkdir(parents=True)
    table.to_csv(root / "bids/participants.tsv", sep="\t", index=False)
    indices, variances = motion_and_variance(len(table), rng)
    maps = 1 + 0.02 * smooth_noise(len(table), SHAPE, rng) * np.sqrt(variances)[:, None, None, None]
    maps[(slice(None), *EFFECT)] += 0.002 * (table["age"].to_numpy() - 50)[:, None, None, None]
    grey = np.zeros(SHAPE)
    grey[:8] = 1
    for n, label in enumerate(table["participant_id"].str.removeprefix("sub-")):
        images = {"desc-smoothGM_R1map": maps[n], "desc-smoothWM_R1map": maps[n]}
        write_member(
            root / "out",
            f"sub-{label}",
            images,
            {"GM": grey, "WM": 1 - grey},
            AFFINE,
            indices[n],
            BrainVolume=1100 + 5 * (n % 7),
        )
    return table, maps.astype(np.float32), indices


@dataclass(frozen=True)
class InMemory:
    """A cohort that needs no scratch file."""

    values: np.ndarray
    local: np.ndarray | None = None

    @property
    def size(self):
        return self.values.shape[-1]

    def map(self, function):
        def run(voxels):
            return function(
                Chunk(voxels, self.values[..., voxels], None if self.local is None else self.local[:, voxels])
            )

        return iter(in_parallel(run, voxel_chunks(*self.values.shape[-2:])))

    def share_out(self, function, items):
        return iter(in_parallel(lambda item: function(self, item), items))
