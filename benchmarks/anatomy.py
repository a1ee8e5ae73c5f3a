"""Segmentation, normalisation and PD, simulated from eight real heads: python -m benchmarks.anatomy"""

import itertools

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from benchmarks.heads import simulate
from benchmarks.runner import main, process, public_data
from tests.harness import (
    MNI,
    NO_SPACES,
    Results,
    dice,
    relative_error,
    truth_of,
)

HEADS = range(1, 9)


def segmentation(scratch):
    """2 mm, SNR 40, fourfold receive field; Dice against the true labels, and PD's error in pure tissue"""
    rows = []
    for number, offset in itertools.product(HEADS, ((0, 0), (40, 25))):
        source = simulate(
            scratch / f"{number}-{offset[0]}",
            number,
            offset=offset,
            receive_contrast=4,
            seed=number,
        )
        results, truth = process(source, scratch / "out", NO_SPACES), truth_of(source)
        scores = [
            dice(results["desc-brain_mask"] > 0, truth["dseg"] > 0),
            *(dice(results["dseg"] == n, truth["dseg"] == n) for n in (1, 2)),
        ]
        rows.append([*scores, 100 * relative_error(results["PDmap"], truth["PDmap"], truth.pure(0)).mean()])
        print(
            f"head {number}, moved {offset}: brain, GM, WM, PD% =", np.round(rows[-1], 3), *results.warnings
        )
    print("lowest", np.min(rows, 0).round(3), "highest", np.max(rows, 0).round(3))


def warped_labels(source, results, space, affine_only=False):
    """The true GM and WM, carried by ITK through the saved transform; and that transform's least Jacobian."""
    composite = sitk.CompositeTransform(
        sitk.ReadTransform(str(results.path(f"from-PDw_to-{space}_mode-image_xfm.h5")))
    )
    target = sitk.ReadImage(results.path(f"space-{space}_R1map.nii.gz"))
    transform = composite.GetNthTransform(0) if affine_only else composite
    masks = [
        sitk.GetArrayFromImage(
            sitk.Resample(
                sitk.ReadImage(truth_of(source, results.label).path(f"label-{t}_probseg.nii.gz")),
                target,
                transform,
            )
        )
        > 0.5
        for t in ("GM", "WM")
    ]
    field = sitk.TransformToDisplacementField(
        transform,
        sitk.sitkVectorFloat64,
        target.GetSize(),
        target.GetOrigin(),
        target.GetSpacing(),
        target.GetDirection(),
    )
    steps = np.reshape(target.GetDirection(), (3, 3)) * target.GetSpacing()
    gradient = np.stack(np.gradient(sitk.GetArrayFromImage(field), axis=(2, 1, 0)), -1) @ np.linalg.inv(steps)
    return masks, np.linalg.det(gradient + np.eye(3)).min()


def normalisation(scratch):
    """mean pairwise Dice of the true labels across the heads, least Jacobian, and volume after modulation"""
    source, output = scratch / "heads", scratch / "out"
    for number in HEADS:
        simulate(source, number, label=f"0{number}", seed=number)
    process(source, output, {"space.outputs": f"{MNI}:res-2", "run.omp_nthreads": 2})
    process(source, output, {"space.outputs": "study:res-2"}, "group")
    people = [Results(output, f"0{number}") for number in HEADS]
    for name, space, affine_only in (("affine", MNI, True), ("warp", MNI, False), ("study", "study", False)):
        masks, jacobians = zip(
            *(warped_labels(source, results, space, affine_only) for results in people), strict=True
        )
        scores = [np.mean([dice(a[t], b[t]) for a, b in itertools.combinations(masks, 2)]) for t in range(2)]
        changes = [
            r[f"space-{space}_label-{t}_desc-modulated_probseg"].sum() / r[f"label-{t}_probseg"].sum() - 1
            for r in people
            for t in ("GM", "WM")
        ]
        volume = "" if affine_only else f", largest change of volume {100 * np.abs(changes).max():.2f}%"
        print(f"{name}: GM {scores[0]:.3f}, WM {scores[1]:.3f}, least Jacobian {min(jacobians):.3f}{volume}")


def unicort(scratch):
    """R1's transmit bias (mean absolute, pure tissue, against the run with the true field), percent"""
    for number in (1, 4, 7):
        source = simulate(scratch / str(number), number, seed=number)
        maps = {
            method: process(source, scratch / method, NO_SPACES | {"transmit.method": method})["R1map"]
            for method in ("auto", "none", "unicort")
        }
        pure = truth_of(source).pure(0) & (maps["auto"] > 0)
        before, after = (
            100 * relative_error(maps[method], maps["auto"], pure).mean() for method in ("none", "unicort")
        )
        print(
            f"head {number}: {before:.1f} without, {after:.1f} with UNICORT; {1 - after / before:.0%} removed"
        )


def any_pose(scratch):
    """headers that are wrong by a quarter or half turn; Dice of the brain mask"""
    for number, turn in ((2, (90, 0, 0)), (5, (0, 180, 0)), (6, (60, -70, 40))):
        source = simulate(scratch / str(number), number)
        rotation = nib.affines.from_matvec(nib.eulerangles.euler2mat(*np.radians(turn)))
        for path in source.glob("sub-01/*/*.nii.gz"):
            image = nib.load(path)
            nib.Nifti1Image(np.asarray(image.dataobj), rotation @ image.affine).to_filename(path)
        results = process(source, scratch / "out", NO_SPACES)
        print(
            f"head {number}, {turn}: {dice(results['desc-brain_mask'] > 0, truth_of(source)['dseg'] > 0):.3f}"
        )


def motion_index(scratch):
    """the PDw's motion index against the amplitude of motion during that scan"""
    for amplitude in (0, 0.25, 0.5, 1, 2):
        source = simulate(scratch / str(amplitude), 1, scan_motion=(amplitude, 0, 0))
        results = process(source, scratch / "out", NO_SPACES)
        print(f"{amplitude} mm: {results.metrics['MotionDegradationIndex']['PDw']:.2f} /s", *results.warnings)


def faces(scratch):
    """the default against --keep-face: the real brain, and the eight heads with a face and a neck, turned"""
    sources = {"real-mts": public_data() / "real-mts"}
    for number in HEADS:
        sources[f"head {number}"] = simulate(
            scratch / str(number), number, True, offset=(20, 15), seed=number
        )
    for name, source in sources.items():
        kept, default = (
            process(source, scratch / f"out{keep}", NO_SPACES | {"output.keep_face": keep})
            for keep in (True, False)
        )
        brain = kept["desc-brain_mask"] > 0
        if name != "real-mts":
            brain |= truth_of(source)["dseg"] > 0
        changed, sizes = kept["R1map"] != default["R1map"], kept.image("R1map").header.get_zooms()
        nearest = ndimage.distance_transform_edt(~brain, sizes)[changed].min()
        print(
            f"{name}: {changed.sum() * np.prod(sizes) / 1000:.0f} ml removed; {np.sum(changed & brain)} "
            f"voxels of the brain; the nearest lies {nearest:.1f} mm from it"
        )


if __name__ == "__main__":
    main(segmentation, normalisation, unicort, any_pose, motion_index, faces)
