"""Judging a denoiser without a truth: by how well its maps predict real echoes that it never saw."""

import json
import shutil

import nibabel as nib
import numpy as np
from scipy import ndimage

KEPT = (1, 3, 5, 7, 9, 11)


def prediction_errors(data, scratch, added, run, methods=("plain", "mppca", "spatial")):
    """By method, over the first echo's level. `added` is noise for the kept echoes, in the same unit."""
    source, rng = scratch / "bids", np.random.default_rng(0)
    shutil.copytree(data / "real-echoes", source, copy_function=shutil.copyfile)
    paths = {n: source / f"sub-01/anat/sub-01_echo-{n}_MEGRE.nii.gz" for n in range(1, 13)}
    first = nib.load(paths[1]).get_fdata()
    head = ndimage.binary_fill_holes(first > 0.25 * np.percentile(first, 99))
    brain = ndimage.binary_erosion(head, np.ones((3, 3, 1)), iterations=8)
    level, left_out = np.median(first[brain]), {}
    for number, path in paths.items():
        image, sidecar = nib.load(path), path.with_name(path.name.replace(".nii.gz", ".json"))
        values = image.get_fdata()
        if number in KEPT:
            real, imaginary = added * level * rng.standard_normal((2, *values.shape))
            nib.Nifti1Image(np.hypot(values + real, imaginary).astype("f4"), image.affine).to_filename(path)
        else:
            left_out[json.loads(sidecar.read_text())["EchoTime"]] = values[brain]
            path.unlink()
            sidecar.unlink()
    errors = {}
    for method in methods:
        results = run(source, method)
        (path,) = (path for path in results.root.glob("sub-01/anat/*S0map.nii.gz") if "rmse" not in path.name)
        intercept = nib.load(path).get_fdata()
        misses = [
            intercept[brain] * np.exp(-results["R2starmap"][brain] * time) - echo
            for time, echo in left_out.items()
        ]
        errors[method] = float(np.sqrt(np.mean(np.square(misses))) / level)
    return errors
