"""Simulating, running and reading back, for the tests and the benchmarks. Files are read with nibabel."""

import json
import os
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from scipy import ndimage, stats

import bids_hmri
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.tables import read_table
from bids_hmri.participant.normalise import warp
from bids_hmri.simulation.cohort import describe_dataset
from bids_hmri.simulation.head import NUCLEUS_VALUES, TISSUE_VALUES, head_from_labels, template_head
from bids_hmri.simulation.lifelike import Traits, head_from_image, make_lifelike, template_nuclei
from bids_hmri.simulation.session import TRUTH, Scenario, simulate_session

MAPS = ("R1map", "R2starmap", "PDmap", "MTsat")
MNI = "MNI152NLin2009aSym"
NATIVE_ONLY = {"anatomy.enabled": False}
NO_SPACES = {"space.outputs": "none"}
UNROUNDED = ("--set", "output.precision=full")
IN_PROCESS = {"run.nprocs": 1}  # spares each participant the start of a process of its own


@contextmanager
def quick_warps():
    """For tests that need a warp, and do not judge its finest level."""
    with patch.multiple(warp, _ITERATIONS=(20, 20, 2), _REFINING_ITERATIONS=(0, 8, 2)):
        yield


@cache
def phantom(voxel_size=2.0):
    return template_head(voxel_size)


def real_head(data, number):
    return head_from_labels(
        *(read_volume(data / f"heads/head-{number}_{kind}.nii.gz") for kind in ("dseg", "T1w"))
    )


def lifelike_head(data=None, number=0, spacing=1.0, part=None, sharp=False, more_nuclei=None, **traits):
    """From a real T1-weighted image, or else from the template. `part` picks a box from the labels.

    `more_nuclei` takes the labels of the nuclei, and returns them with those that the source lacks.
    """
    traits = Traits(**{"seed": number} | traits)
    if not number:
        return make_lifelike(head := phantom(spacing), template_nuclei(head.fractions.grid), traits)
    labels, image, regions = (
        read_volume(data / f"heads/head-{number}_{kind}.nii.gz") for kind in ("dseg", "T1w", "seg-muse_dseg")
    )
    if part:
        labels, image, regions = (volume.crop(part(labels.data)) for volume in (labels, image, regions))
    nuclei = np.zeros(regions.grid.shape)
    for row in read_table(data / "heads/seg-muse_dseg.tsv", "index").rows:
        for label, name in enumerate(NUCLEUS_VALUES, 1):
            if row["name"].lower().startswith(name):
                nuclei[regions.data == int(row["index"])] = label
    head = head_from_image(labels, image, spacing)
    nuclei = more_nuclei(regions.like(nuclei)) if more_nuclei else regions.like(nuclei)
    return make_lifelike(sharpened(head) if sharp else head, nuclei, traits)


def sharpened(head):
    """With borders one voxel wide. The real heads were imaged at 2 mm, and stay blurred on a finer grid."""
    fractions = head.fractions.data.copy()
    inside = fractions[:3].sum(0)

    def sharp(share):
        slope = np.linalg.norm(np.gradient(share), axis=0)
        return np.clip(0.5 + (share - 0.5) / np.maximum(slope, 0.05), 0, 1)

    tissue = np.minimum(sharp(fractions[:2].sum(0)), inside)
    white = np.minimum(sharp(fractions[1]), tissue)
    fractions[:3] = tissue - white, white, inside - tissue
    return replace(head, fractions=head.fractions.like(fractions))


def with_face_and_neck(slim):
    """The real heads lost their faces, and fill 2.8 litres. Muscle brings them to a large adult's 4.2."""
    fractions = slim.fractions.padded(slim.fractions.grid.steps_for(30.0))
    x, y, z = (fractions.grid.points() - slim.centre).T.reshape(3, *fractions.grid.shape)
    face = (x / 86) ** 2 + ((y - 8) / 112) ** 2 + ((z + 52) / 90) ** 2 < 1
    neck = ((x / 80) ** 2 + (y / 98) ** 2 < 1) & (z < -52)
    air = (1 - fractions.data.sum(0)).clip(0)
    fractions.data[list(TISSUE_VALUES).index("muscle")] += np.where(face | neck, air, 0)
    return replace(slim, fractions=fractions)


def simulate(root, head=None, grid=None, artefact=None, label="01", **options):
    scenario = Scenario(**options)
    if not root.exists():
        describe_dataset(root)
    simulate_session(root, label, head or phantom(min(scenario.voxel_size, 2.0)), scenario, grid, artefact)
    return root


def simulate_visit(root, session, head=None, label="01", **options):
    """The simulator knows no sessions, so its files are moved to one."""
    simulate(root, head, label=label, **options)
    for base in (root, root / TRUTH):
        for path in [*base.glob(f"sub-{label}/anat/*"), *base.glob(f"sub-{label}/fmap/*")]:
            name = path.name.replace(f"sub-{label}", f"sub-{label}_ses-{session}")
            os.renames(path, base / f"sub-{label}" / f"ses-{session}" / path.parent.name / name)
    return root


@dataclass
class Results:
    root: Path
    label: str = "01"
    session: str = ""

    def path(self, ending):
        folder = "fmap" if "B1map" in ending or "fieldmap" in ending else "anat"
        owners = [f"sub-{self.label}", *[f"ses-{self.session}"] * bool(self.session)]
        return self.root.joinpath(*owners, folder, "_".join([*owners, ending]))

    def image(self, name):
        return nib.load(self.path(f"{name}.nii.gz"))

    def __getitem__(self, name):
        return np.asarray(self.image(name).dataobj)

    def __contains__(self, name):
        return self.path(f"{name}.nii.gz").exists()

    def json(self, name):
        return json.loads(self.path(f"{name}.json").read_text())

    @property
    def metrics(self):
        return self.json("desc-qc_metrics")

    @property
    def warnings(self):
        return {warning["Code"] for warning in self.metrics["Warnings"]}

    def pure(self, erode=1):
        """Of a truth: voxels of GM or WM alone, away from other tissue."""
        masks = [self[f"label-{tissue}_probseg"] > 0.98 for tissue in ("GM", "WM")]
        return np.any(
            [ndimage.binary_erosion(mask, iterations=erode) if erode else mask for mask in masks], axis=0
        )


def truth_of(root, label="01"):
    return Results(root / TRUTH, label)


def process(source, output, values=None, level="participant", label="01"):
    settings = bids_hmri.load_settings(values={"input.validation": False} | (values or {}))
    bids_hmri.run(source, output, level, settings=settings)
    return Results(Path(output), label)


def relative_error(estimate, truth, mask):
    return np.abs(estimate[mask] / truth[mask] - 1)


def dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


def alignment_error(results, truth, contrast):
    """Mean distance over the brain, in mm, between the saved transform, read by ITK, and the truth."""
    transform = sitk.ReadTransform(str(results.path(f"from-{contrast}_to-PDw_mode-image_xfm.txt")))
    points = nib.affines.apply_affine(truth.image("dseg").affine, np.argwhere(truth["dseg"])[::97])
    lps = np.array([-1, -1, 1])
    found = np.array([transform.TransformPoint(point * lps) for point in points]) * lps
    moved = nib.affines.apply_affine(np.array(truth.json("truth")["Motion"][contrast]), points)
    return np.linalg.norm(found - moved, axis=1).mean()


def assert_registered(results):
    """Both contrasts were found to have moved, so the maps rest on their registration."""
    assert min(results.metrics["Motion"][name]["MeanDisplacement"] for name in ("T1w", "MTw")) > 2


def t_coverage(noisy, clean, name, mask):
    mask = mask & (noisy["desc-valid_mask"] > 0) & (clean["desc-valid_mask"] > 0)
    width = (
        stats.t.ppf(0.975, noisy[f"stat-dof_desc-{name}_statmap"][mask]) * noisy[f"desc-stderr_{name}"][mask]
    )
    return np.mean(np.abs(noisy[name] - clean[name])[mask] <= width)


def ghost(shape, run, hit="PDw"):
    """A ghost of up to 45% in one contrast that changes from echo to echo, and the box that it fills."""
    inside = np.zeros(shape, bool)
    inside[tuple(slice(int(0.35 * n), int(0.65 * n)) for n in shape)] = True

    def artefact(contrast, current, echoes):
        gains = 1.2 + 0.25 * np.cos(0.65 * np.arange(len(echoes)))
        affected = inside & (current == run) & (contrast == hit)
        return [np.where(affected, gain * echo, echo) for gain, echo in zip(gains, echoes, strict=True)]

    return artefact, inside


def smooth_field(rng, shape, size):
    field = ndimage.gaussian_filter(rng.standard_normal((3, *shape)), (0, 2, 2, 2))
    return (size * field / field.std()).astype(np.float32)
