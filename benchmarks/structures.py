"""Tissues, deep nuclei, lesions and the intracranial volume: python -m benchmarks.structures"""

import shutil

import nibabel as nib
import numpy as np
import SimpleITK as sitk

from benchmarks.heads import head
from benchmarks.measure import with_anatomy
from benchmarks.runner import main, public_data
from bids_hmri.derivatives.templates import structure_atlas
from bids_hmri.numerics.anatomy.template import NUCLEI
from tests.anatomy_scores import (
    fluid_in_grey,
    labels_on,
    lesion_scores,
    nuclei_scores,
    structures,
    with_confluent_lesions,
)
from tests.harness import MNI, dice, simulate, truth_of

HEADS = range(1, 9)
NATIVE = ("--output-spaces", "none")


def score_healthy(source, number):
    results, path = with_anatomy(source, *NATIVE), public_data() / f"heads/head-{number}_seg-muse_dseg.nii.gz"
    muse, labels = labels_on(path, results), labels_on(path.with_name(f"head-{number}_dseg.nii.gz"), results)
    image, table, found = nib.load(path), structures(results), results["seg-structures_dseg"]
    volume = np.count_nonzero(image.dataobj) * abs(np.linalg.det(image.affine)) / 1000
    overlaps, ratios = zip(*nuclei_scores(results, truth_of(source), muse).values(), strict=True)

    def overlap(name, indices):
        return dice(np.isin(found, table["index"][table.index.str.endswith(name)]), np.isin(muse, indices))

    return {
        "fluid in GM, %": 100 * fluid_in_grey(results),
        "Dice GM": dice(results["dseg"] == 1, labels == 1),
        "Dice WM": dice(results["dseg"] == 2, labels == 2),
        **{f"Dice {name}": value for name, value in zip(NUCLEI, overlaps, strict=True)},
        "mean Dice of the nuclei": np.mean(overlaps),
        "their worst R2*, %": 100 * np.abs(np.array(ratios) - 1).max(),
        "Dice hippocampus": overlap(" hippocampus", (47, 48)),
        "Dice brainstem": overlap("Brainstem", (35,)),
        "intracranial volume, %": 100 * (results.metrics["IntracranialVolume"] / volume - 1),
        "lesions, ml": results.metrics["LesionVolume"],
    }


def score_lesions(source):
    results = with_anatomy(source, *NATIVE)
    found, grey = lesion_scores(results, truth_of(source))
    return {"lesion voxels found": found, "called GM": grey}


def print_scores(heads):
    for name in heads[0]:
        values = [scores[name] for scores in heads]
        print(f"{name:26}", *(f"{value:6.3f}" for value in values), f" mean {np.mean(values):.3f}")


def _all_heads(scratch, spacing):
    heads = []
    for number in HEADS:
        healthy, ill = (
            simulate(scratch / "head" / str(n), head(number, spacing, n), voxel_size=spacing, seed=number)
            for n in (0, 12)
        )
        heads.append(score_healthy(healthy, number) | score_lesions(ill))
        shutil.rmtree(scratch / "head")
    print_scores(heads)


def fine(scratch):
    """the eight heads at 1 mm, healthy and with 12 lesions, against the labels of their sources"""
    _all_heads(scratch, 1.0)


def coarse(scratch):
    """the same at 2 mm"""
    _all_heads(scratch, 2.0)


def confluent(scratch):
    """lesions that spread from the ventricles, at 2 mm"""
    for number, reach in ((1, 3), (3, 4), (5, 4), (1, 8), (5, 12), (3, 12), (1, 16)):
        ill = with_confluent_lesions(
            head(number), public_data() / f"heads/head-{number}_seg-muse_dseg.nii.gz", reach
        )
        source = simulate(scratch / f"{number}-{reach}", ill, seed=number)
        results, truth = with_anatomy(source, *NATIVE), truth_of(source)
        found, grey = lesion_scores(results, truth)
        volume = truth["label-lesion_probseg"].sum() * 0.008
        print(f"head {number}, {volume:.0f} ml: {found:.0%} found, {grey:.0%} GM", *results.warnings)


def real(scratch):
    """real-mts; its pallidum is where the warped atlas is at least half sure"""
    results = with_anatomy(public_data() / "real-mts", output=scratch / "out")
    deep = structure_atlas().deep
    nib.Nifti1Image(deep.data[NUCLEI.index("pallidum")], deep.affine).to_filename(scratch / "pallidum.nii")
    warp = sitk.ReadTransform(
        str(results.path(f"from-{MNI}_to-{results.metrics['Reference']}_mode-image_xfm.h5"))
    )
    labels = sitk.ReadImage(results.path("dseg.nii.gz"))
    pallidum = sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(scratch / "pallidum.nii"), labels, warp))
    grey = np.mean(sitk.GetArrayFromImage(labels)[pallidum > 0.5] == 1)
    print(f"fluid in GM {fluid_in_grey(results):.1%}, GM in the pallidum {grey:.0%}")
    print(f"lesions {results.metrics['LesionVolume']:.2f} ml", *results.warnings)


if __name__ == "__main__":
    main(fine, coarse, confluent, real)
