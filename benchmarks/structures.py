"""Tissues, named structures, false lesions and the intracranial volume: python -m benchmarks.structures"""

import shutil

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from benchmarks.measure import with_anatomy
from benchmarks.runner import main, public_data
from bids_hmri.core.nifti import read_volume
from bids_hmri.derivatives.templates import structure_atlas
from bids_hmri.numerics.anatomy.template import NUCLEI
from bids_hmri.numerics.spatial.resampling import resample_nearest
from tests.anatomy_scores import (
    fluid_in_grey,
    labels_on,
    nuclei_scores,
    structures,
)
from tests.harness import MNI, dice, simulate, truth_of
from tests.participant import patients

SMALL_NUCLEI = {"nigra": "substantia nigra", "ruber": "red nucleus", "dentate": "dentate nucleus"}
MUSE = {
    "hippocampus": (47, 48),
    "amygdala": (31, 32),
    "frontal white matter": (81, 82),
    "parietal white matter": (85, 86),
    "temporal white matter": (87, 88),
    "occipital white matter": (83, 84),
    "corpus callosum": (95,),
    "Brainstem": (35,),
}
FREESURFER = {"hippocampus": (17, 53), "amygdala": (18, 54)}


def scan_and_run(scratch, head, number, size):
    """The results of a head, and its truth."""
    shutil.rmtree(scratch / "head", ignore_errors=True)
    source = simulate(scratch / "head/bids", head, voxel_size=size, seed=number)
    return with_anatomy(source, "--output-spaces", "none"), truth_of(source)


def _against_regions(results, reference, indices):
    table, labels = structures(results), results["seg-structures_dseg"]
    placed = resample_nearest(reference, read_volume(results.path("dseg.nii.gz")).grid)
    scores = {"lesions, ml": results.metrics["LesionVolume"]}
    for name, own in indices.items():
        rows = table[table.index.str.match(f"(?:Left |Right )?{name}")]
        scores[f"Dice {name}"] = dice(np.isin(labels, rows["index"]), np.isin(placed, own))
        if name in FREESURFER:
            volume = np.isin(reference.data, own).sum() * reference.grid.voxel_volume / 1000
            scores[f"{name}, % of volume"] = 100 * (rows["volume_ml"].sum() / volume - 1)
    return scores


def _of_small_nuclei(results, truth):
    table, labels, scores = structures(results), results["seg-structures_dseg"], {}
    for label, name in SMALL_NUCLEI.items():
        true, rows = truth[f"label-{label}_probseg"] > 0.5, table[table.index.str.endswith(name)]
        is_right = (np.arange(len(true)) > ndimage.center_of_mass(true)[0])[:, None, None]
        expected = [np.median(truth["R2starmap"][true & side]) for side in (~is_right, is_right)]
        errors = rows["R2starmap_mean"].to_numpy() / expected - 1
        scores[f"{label}, worse R2*, %"] = 100 * max(errors, key=abs)
        scores[f"Dice {label}"] = dice(np.isin(labels, rows["index"]), true)
    return scores


def score_healthy(results, truth, number):
    path = public_data() / f"heads/head-{number}_seg-muse_dseg.nii.gz"
    muse, labels = labels_on(path, results), labels_on(path.with_name(f"head-{number}_dseg.nii.gz"), results)
    reference = read_volume(path)
    volume = np.count_nonzero(reference.data) * reference.grid.voxel_volume / 1000
    overlaps, ratios = zip(*nuclei_scores(results, truth, muse).values(), strict=True)
    return {
        "fluid in GM, %": 100 * fluid_in_grey(results),
        "Dice GM": dice(results["dseg"] == 1, labels == 1),
        "Dice WM": dice(results["dseg"] == 2, labels == 2),
        **{f"Dice {name}": value for name, value in zip(NUCLEI, overlaps, strict=True)},
        "their worst R2*, %": 100 * np.abs(np.array(ratios) - 1).max(),
        "intracranial volume, %": 100 * (results.metrics["IntracranialVolume"] / volume - 1),
        **_against_regions(results, reference, MUSE),
        **_of_small_nuclei(results, truth),
    }


def print_scores(heads):
    for name in heads[0]:
        values = [scores[name] for scores in heads]
        print(f"{name:28}", *(f"{value:6.2f}" for value in values), f" mean {np.mean(values):.3f}")


def _all_heads(scratch, size):
    data = public_data()
    print_scores(
        [
            score_healthy(*scan_and_run(scratch, patients.real_head(data, n, 1.0), n, size), n)
            for n in range(1, 9)
        ]
    )
    head, regions = patients.freesurfer_head(data)
    print_scores(
        [_against_regions(scan_and_run(scratch, head, patients.FREESURFER, size)[0], regions, FREESURFER)]
    )


def fine(scratch):
    """the eight heads at 1 mm against the labels of their sources, and then the head with FreeSurfer's"""
    _all_heads(scratch, 1.0)


def coarse(scratch):
    """the same at 1.5 mm"""
    _all_heads(scratch, 1.5)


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
    main(fine, coarse, real)
