"""How much of a map's noise is gone, and how much of a lifelike head's detail is left."""

import nibabel as nib
import numpy as np
from scipy import ndimage

RATES = ("R1map", "R2starmap", "MTsat")


def tissue_of(truth):
    return np.isin(truth["dseg"], (1, 2))


def error_ratio(estimate, plain, expected, mask):
    """One root-mean-square error over another."""
    return float(np.linalg.norm((estimate - expected)[mask]) / np.linalg.norm((plain - expected)[mask]))


def texture_kept(estimate, expected, truth):
    """The slope of the estimate on the truth, both without what σ = 2 mm keeps, in deep white matter."""
    details = truth["label-vein_probseg"] + truth["label-lesion_probseg"] > 0
    deep = ndimage.binary_erosion((truth["label-WM_probseg"] > 0.95) & ~details, iterations=3)
    sigma = 2 / np.array(truth.image("dseg").header.get_zooms())
    fine = [(image - ndimage.gaussian_filter(image, sigma))[deep] for image in (expected, estimate)]
    return float(np.polyfit(*fine, 1)[0])


def contrast_kept(estimate, expected, share):
    """Between the voxels that a detail fills by half, and the ring around it."""
    inside = share > 0.5
    ring = ndimage.binary_dilation(inside, iterations=3) & (share < 0.01)
    return float(np.divide(*(image[inside].mean() - image[ring].mean() for image in (estimate, expected))))


def small_lesions(truth):
    """The fractions of the lesions that are 3 mm wide."""
    share = truth["label-lesion_probseg"]
    numbers = ndimage.label(share > 0)[0]
    volumes = np.bincount(numbers.ravel(), share.ravel()) * np.prod(truth.image("dseg").header.get_zooms())
    return share * (volumes[numbers] < 30)


def smooth_error(results, truth, name):
    """The SD over pure GM and WM, in percent, of a map's relative error after smoothing with σ = 3 mm."""
    mask = truth.pure(0) & (results[name] > 0)
    error = np.divide(results[name], truth[name], out=np.ones(mask.shape), where=mask) - 1
    sigma = 3 / nib.affines.voxel_sizes(truth.image("dseg").affine)
    total, weight = (ndimage.gaussian_filter(image, sigma)[mask] for image in (error, mask.astype(float)))
    return float(100 * np.std(total / weight))
