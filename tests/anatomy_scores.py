"""Scores of a lifelike head's anatomy, for the tests and the benchmarks."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from bids_hmri.core.arrays import transform_points
from bids_hmri.core.nifti import read_volume
from bids_hmri.numerics.spatial.resampling import resample, sample_nearest
from bids_hmri.simulation.head import DETAILS
from tests.harness import dice

PATCH_RADIUS, PATCH_CHANGE = 10.0, 0.05
MUSE_NUCLEI = {"thalamus": (59, 60), "caudate": (36, 37), "putamen": (57, 58), "pallidum": (55, 56)}  # R, L


def with_patches(head, grey_only=False):
    """The head with R1, R2* and MTsat raised in eight balls, each around a point of its cortex; and those."""
    grid, grey = head.fractions.grid, head.fractions.data[0] > 0.9
    cortex = transform_points(grid.affine, np.argwhere(grey).astype(float))
    aims = head.centre + (2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1) * [35, 35, 20] + [0, 0, 10]
    centres = np.array([cortex[np.linalg.norm(cortex - aim, axis=1).argmin()] for aim in aims])
    factors = np.ones((4, *grid.shape), np.float32)
    share = head.fractions.data[0] / np.maximum(head.fractions.data[:2].sum(0), 1e-3) if grey_only else 1
    factors[1:] += PATCH_CHANGE * share * near(grid.shape, grid.affine, centres, PATCH_RADIUS)
    return replace(head, factors=head.fractions.like(factors)), centres


def with_confluent_lesions(head, muse_path, reach):
    """Lesions in the lobes' white matter that spread from the ventricles by about `reach` mm, unevenly."""
    details, grid = head.details, head.details.grid
    muse = sample_nearest(read_volume(muse_path), grid.points()).reshape(grid.shape)
    distance = ndimage.distance_transform_edt(~np.isin(muse, (51, 52)), grid.spacing)
    uneven = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(grid.shape), 8 / grid.spacing)
    inside = (distance < 0.6 * reach * (1 + uneven / uneven.std())) & np.isin(muse, range(81, 89))
    white = resample(head.fractions.like(head.fractions.data[1]), grid, 0.0).data
    shares = details.data.copy()
    shares[DETAILS.index("lesion")] = white * ndimage.gaussian_filter(1.0 * inside, 0.7 / grid.spacing)
    return replace(head, details=details.like(shares))


def near(shape, affine, centres, radius):
    points = nib.affines.apply_affine(affine, np.indices(shape, np.float32).reshape(3, -1).T)
    return np.any([np.linalg.norm(points - centre, axis=1) < radius for centre in centres], 0).reshape(shape)


def labels_on(path, results):
    """A label image of the real head, which lies in the world of its simulation, on the results' grid."""
    image = results.image("dseg")
    voxels = np.indices(image.shape, np.float32).reshape(3, -1).T
    places = nib.affines.apply_affine(image.affine, voxels).astype(np.float32)
    return np.round(sample_nearest(read_volume(path), places)).astype(int).reshape(image.shape)


def fluid_in_grey(results):
    """The share of GM whose R1 is that of fluid. UNICORT leaves R1's scale open, so WM sets it then."""
    r1, labels = results["R1map"], results["dseg"]
    is_relative = results.metrics["Steps"]["TransmitCorrection"].startswith("UNICORT")
    return np.mean(r1[labels == 1] < (0.41 * np.median(r1[labels == 2]) if is_relative else 0.45))


def structures(results):
    """The regional table by name."""
    return pd.read_csv(results.path("seg-structures_regions.tsv"), sep="\t", index_col="name")


def nuclei_scores(results, truth, muse):
    """By nucleus: the Dice with the `muse` labels, and the tabulated median R2* over the true one."""
    table, found, scores = structures(results), results["seg-structures_dseg"], {}
    for nucleus, sides in MUSE_NUCLEI.items():
        rows = [table.loc[f"{side} {nucleus}"] for side in ("Right", "Left")]
        pairs = list(zip(rows, (muse == index for index in sides), strict=True))
        ratios = [row["R2starmap_median"] / np.median(truth["R2starmap"][mask]) for row, mask in pairs]
        overlap = np.mean([dice(found == row["index"], mask) for row, mask in pairs])
        scores[nucleus] = overlap, max(ratios, key=lambda ratio: abs(ratio - 1))
    return scores


def lesion_scores(results, truth):
    """The shares of the true lesions' voxels that are found, and that are called GM."""
    lesions = truth["label-lesion_probseg"] > 0.5
    return np.mean(results["label-L_probseg"][lesions] >= 0.5), np.mean(results["dseg"][lesions] == 1)
