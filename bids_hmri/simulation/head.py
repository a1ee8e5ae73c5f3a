"""A head as fractions of tissues with known MR properties."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Grid, Volume, bounding_box, transform_points
from bids_hmri.core.errors import BadDataError
from bids_hmri.derivatives.templates import default_template
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.filters import shrink, smooth
from bids_hmri.numerics.spatial.resampling import resample, sample

PROPERTIES = ("PD", "R1", "R2star", "MTsat")  # in percent, 1/s, 1/s and percent
# At 3 T. GM and WM are after Mohammadi 2022, Table 2; the others are typical values.
TISSUE_VALUES = {
    "GM": (78.0, 0.68, 15.5, 0.95),
    "WM": (69.0, 1.02, 21.5, 1.65),
    "CSF": (100.0, 0.25, 2.0, 0.03),
    "bone": (6.0, 1.2, 90.0, 0.5),
    "muscle": (72.0, 0.72, 34.0, 1.2),
    "fat": (85.0, 2.4, 45.0, 0.15),
}
# Assumed values of a lifelike head's details. The nuclei are parts of its GM, and lesions of its WM.
NUCLEUS_VALUES = {
    "caudate": (82.0, 0.68, 20.0, 0.85),
    "putamen": (80.0, 0.76, 26.0, 0.98),
    "pallidum": (76.0, 0.93, 40.0, 1.2),
    "thalamus": (77.0, 0.83, 21.0, 1.2),
    "nigra": (75.0, 0.92, 38.0, 1.25),
    "ruber": (72.0, 0.98, 34.0, 1.45),
    "dentate": (75.0, 0.9, 31.0, 1.3),
}
LESION = (80.0, 0.66, 13.0, 0.95)
VEIN_R2STAR = 15.0  # 1/s, over that of the tissue around it
DETAILS = (*NUCLEUS_VALUES, "lesion", "vein")


@dataclass(frozen=True)
class Head:
    fractions: Volume  # one channel for each of TISSUE_VALUES
    centre: Array  # of the brain
    factors: Volume | None = None  # local multiples of the PROPERTIES in GM and WM
    texture: Volume | None = None  # further such multiples, on a fine grid
    details: Volume | None = None  # one channel for each of DETAILS, as fractions of a voxel
    lesion_sums: Volume | None = None  # the lesions' PROPERTIES times their fraction; unset, all are LESION


def template_head(voxel_size: float = 1.0) -> Head:
    """Make a head from the default template. It is at 2 mm if the scans' `voxel_size` is 2 mm or more."""
    tissues = default_template().tissues
    brain = masks.fill_holes(tissues.data.sum(0) > 0.5)
    # An average of many brains is blurred; sharpening it leaves pure tissue to measure in.
    sharp = np.square(tissues.data * np.square(tissues.data))
    sharp[2] += 1e-6
    fractions = tissues.like(sharp / sharp.sum(0) * brain)
    return wrap_brain(shrink(fractions, 2.0) if voxel_size >= 2 else fractions, None)


def head_from_labels(labels: Volume, image: Volume | None = None) -> Head:
    """Make a head of `labels` (1 GM, 2 WM, 3 CSF). A T1-weighted `image` lends its skull, scalp and neck."""
    values = np.round(labels.data)
    if not ((values == 1).any() and (values == 2).any() and np.isin(values, range(4)).all()):
        raise BadDataError(
            "A label image must hold 0, 1 (GM), 2 (WM) and 3 (CSF) only, with both GM and WM. Relabel it."
        )
    return wrap_brain(labels.like(np.array([values == label for label in (1, 2, 3)], np.float32)), image)


def wrap_brain(tissues: Volume, image: Volume | None) -> Head:
    """Surround the (3, x, y, z) fractions of GM, WM and CSF in `tissues` with bone, fat and muscle."""
    margin = np.ceil(20 / tissues.grid.spacing).astype(int)
    tissues = tissues.padded(margin)
    grid, filled = tissues.grid, tissues.data.sum(0)
    brain = filled > 0.5
    if image is None:
        steps = grid.steps_for(2.0)
        sparse = tissues.like(brain).every(steps)
        hull = masks.fill_holes(masks.close(sparse.data, 10.0, sparse.grid.spacing))
        depth = sparse.like(ndimage.distance_transform_edt(~hull, sparse.grid.spacing))
        distance = masks.enlarge(smooth(depth, 3.0, keep_mean=True).data, steps, grid)
        within = [np.clip((edge - distance) / grid.spacing.mean() + 0.5, 0, 1) for edge in (8.0, 11.0, 15.0)]
        outer = np.array([within[0], within[2] - within[1], within[1] - within[0]])
    else:
        level = resample(image, grid, 0.0).data
        level = level / np.median(level[tissues.data[1] > 0.5])
        solid = masks.fill_holes(masks.close(masks.largest_component(level > 0.2), 6.0, grid.spacing))
        rows = ([1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1])
        outer = np.array([np.interp(level, [0.2, 0.55, 0.85, 1.3], row) for row in rows]) * solid
    fractions = tissues.like(np.concatenate([tissues.data, outer * (1 - filled).clip(0)]).astype(np.float32))
    centre = transform_points(grid.affine, np.argwhere(brain).mean(0))
    return Head(fractions.crop(bounding_box(fractions.data.sum(0) > 0.01, 2)), centre)


def random_field(grid: Grid, fwhm: float, rng: np.random.Generator, channels: int) -> Volume:
    """Draw smooth Gaussian noise of unit variance, whose `fwhm` is in mm.

    It is (channels, x, y, z), on a coarse grid that covers `grid`.
    """
    coarse = grid.every(grid.steps_for(fwhm / 3))
    field = smooth(Volume(rng.standard_normal((channels, *coarse.shape), np.float32), coarse.affine), fwhm)
    return field.like(field.data / field.data.std())


def individual(head: Head, rng: np.random.Generator, deformation: float = 1.5) -> Head:
    """Make another person: the same head under a smooth random warp of about `deformation` mm."""
    grid = head.fractions.grid
    points = grid.points()
    points += deformation * sample(random_field(grid, 35.0, rng, 3), points).T

    def warped(volume: Volume) -> Volume:
        return head.fractions.like(sample(volume, points, 0.0).reshape(-1, *grid.shape))

    return replace(
        head,
        fractions=warped(head.fractions),
        details=head.details and warped(head.details),
        lesion_sums=head.lesion_sums and warped(head.lesion_sums),
    )
