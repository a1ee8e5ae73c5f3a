"""Our normalisation beside SyN's, on regions that no method sees: python -m benchmarks.normalisation

It needs the `benchmarks` extra.
"""

import itertools
import time

import nibabel as nib
import numpy as np
import SimpleITK as sitk

from benchmarks.heads import simulate
from benchmarks.measure import with_anatomy
from benchmarks.runner import main, public_data
from bids_hmri.derivatives.templates import default_template_image
from bids_hmri.numerics.spatial.filters import shrink
from tests.harness import MNI

HEADS = range(1, 9)
KINDS = {"cortex": range(100, 208), "deep nuclei": (36, 37, 55, 56, 57, 58, 59, 60), "all": range(1, 208)}


def regions_of(number):
    return public_data() / f"heads/head-{number}_seg-muse_dseg.nii.gz"


def save_template(path):
    """The template's T1-weighted brain, at the 2 mm of the heads."""
    image = shrink(default_template_image("t1"), 2.0)
    nib.Nifti1Image(image.data.astype(np.float32), image.affine).to_filename(path)
    return path


def save_brain(results, path):
    """R1 looks like a T1-weighted image without bias. The peers also get our brain mask."""
    values = results["R1map"].clip(0, 1.5) * results["desc-brain_mask"]
    nib.Nifti1Image(values.astype(np.float32), results.image("R1map").affine).to_filename(path)
    return path


def by_itk(transform, regions, template):
    moved = sitk.Resample(
        sitk.ReadImage(regions), sitk.ReadImage(template), transform, sitk.sitkNearestNeighbor
    )
    return sitk.GetArrayFromImage(moved).T


def by_ants(brain, regions, template):
    import ants

    fixed, moving, labels = (ants.image_read(str(path)) for path in (template, brain, regions))
    found = ants.registration(
        fixed, moving, "SyN", reg_iterations=(100, 70, 20), outprefix=str(brain.parent / "syn-")
    )
    return ants.apply_transforms(fixed, labels, found["fwdtransforms"], "nearestNeighbor").numpy()


def by_dipy(brain, regions, template):
    from dipy.align import affine_registration, imwarp, metrics

    fixed, moving, labels = (nib.load(path) for path in (template, brain, regions))
    affine = affine_registration(moving, fixed, level_iters=[1000, 100, 10])[1]
    syn = imwarp.SymmetricDiffeomorphicRegistration(metrics.CCMetric(3), level_iters=[100, 50, 25])
    mapping = syn.optimize(
        fixed.get_fdata(),
        moving.get_fdata(),
        static_grid2world=fixed.affine,
        moving_grid2world=moving.affine,
        prealign=affine,
    )
    return mapping.transform(
        labels.get_fdata(), interpolation="nearest", image_world2grid=np.linalg.inv(labels.affine)
    )


def mean_dice(heads):
    """Of each kind of region, over its regions and over all pairs of heads."""
    heads = [np.round(labels).astype(int).ravel() for labels in heads]
    sizes = [np.bincount(labels, minlength=208) for labels in heads]
    present = np.min(sizes, 0) > 0
    scores = np.mean(
        [
            2
            * np.bincount(heads[a][heads[a] == heads[b]], minlength=208)
            / np.maximum(sizes[a] + sizes[b], 1)
            for a, b in itertools.combinations(range(len(heads)), 2)
        ],
        axis=0,
    )
    return {kind: np.mean([scores[n] for n in indices if present[n]]) for kind, indices in KINDS.items()}


def peers(scratch):
    """mean Dice of the heads' regions with one another in the template, from scans at 2 mm"""
    template, moved, seconds = save_template(scratch / "template.nii"), {}, {}
    for number in HEADS:
        source = simulate(scratch / f"head-{number}", number, seed=number)
        results, regions = with_anatomy(source, "--output-spaces", f"{MNI}:res-2"), regions_of(number)
        ours = sitk.CompositeTransform(
            sitk.ReadTransform(str(results.path(f"from-PDw_to-{MNI}_mode-image_xfm.h5")))
        )
        for name, transform in (("our affine", ours.GetNthTransform(0)), ("our warp", ours)):
            moved.setdefault(name, []).append(by_itk(transform, regions, template))
        brain = save_brain(results, scratch / "brain.nii")
        for name, register in (("ANTs SyN", by_ants), ("dipy SyN", by_dipy)):
            start = time.perf_counter()
            moved.setdefault(name, []).append(register(brain, regions, template))
            seconds.setdefault(name, []).append(time.perf_counter() - start)
    for name, heads in moved.items():
        took = f"; {np.mean(seconds[name]):.0f} s a head" if name in seconds else ""
        print(f"{name}:", ", ".join(f"{kind} {dice:.3f}" for kind, dice in mean_dice(heads).items()) + took)


if __name__ == "__main__":
    main(peers)
