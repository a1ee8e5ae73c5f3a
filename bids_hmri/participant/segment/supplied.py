"""The user's own tissue maps and masks, on the maps' grid."""

from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Volume, mean_displacement, transform_points
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import STOPS, Messages, check
from bids_hmri.dataset.plan import UserInputs
from bids_hmri.numerics.anatomy.warping import tissue_image
from bids_hmri.numerics.spatial.alignment import register_rigid
from bids_hmri.numerics.spatial.resampling import resample, resample_nearest
from bids_hmri.participant.align import LEAST_AGREEMENT

MOST_SHIFT_MM, MOST_SHIFT_VOXELS = 1.0, 0.75


def confirm_position(tissues: Volume, image: Volume, path: Path) -> float:
    """Return how well the user's `tissues` agree with an `image`, and stop if they lie beside it."""
    brain = tissues.like(tissues.data[:2].sum(0) > 0.5)
    found = register_rigid(tissue_image(tissues), image, brain)
    points = transform_points(brain.affine, np.argwhere(brain.data)[::50].astype(float))
    supplied_tissues_elsewhere(
        path, found.agreement, mean_displacement(found.matrix, points), image.grid.spacing.min()
    )
    return found.agreement


def read_on_grid(path: Path, grid: Grid, supplied: UserInputs) -> Volume:
    """Read the user's mask or probabilities, and resample them to a `grid`."""
    image = supplied.read(path)
    placed = resample(image.like(np.nan_to_num(image.data)), grid, 0.0)
    if not (placed.data > 0.5).any():
        raise BadDataError(
            f"{path} is empty where the maps lie. It must be aligned with the PDw in world space."
        )
    return placed


def read_tissues(supplied: UserInputs, grid: Grid) -> Volume:
    """Read the user's label image or probabilities as the shares of GM, WM and CSF on a `grid`."""
    paths = supplied.tissues
    if len(paths) == 1:
        labels = resample_nearest(supplied.read(paths[0]), grid)
        if not np.isin(labels, range(4)).all():
            raise BadDataError(
                f"{paths[0]} must hold 0, 1 (GM), 2 (WM) and 3 (CSF) only. Give an atlas a seg-<name> entity."
            )
        return Volume(np.array([labels == n + 1 for n in range(len(TISSUES))], np.float32), grid.affine)
    tissues = np.zeros((len(TISSUES), *grid.shape), np.float32)
    for n, path in enumerate(paths):
        tissues[n] = read_on_grid(path, grid, supplied).data
        if tissues[n].max() > 1.01:
            raise BadDataError(
                f"{path} reaches {tissues[n].max():g}. Scale probabilities to lie between 0 and 1."
            )
    return Volume(tissues, grid.affine)


def read_lesions(path: Path, grid: Grid, supplied: UserInputs) -> Array:
    """Read probabilities or whole numbers as an (x, y, z) mask of lesions, which may be empty."""
    image = supplied.read(path)
    values = np.nan_to_num(image.data)
    if values.min() < 0 or (values.max() > 1.01 and np.abs(values - values.round()).max() > 1e-2):
        raise BadDataError(
            f"{path} holds values from {values.min():g} to {values.max():g}, which are neither labels nor "
            "probabilities. Make a mask of it, with 1 in lesions and 0 elsewhere."
        )
    shares = resample(image.like(values.clip(0, 1)), grid, 0.0).data
    if (values >= 0.5).any() and not shares.any():
        raise BadDataError(f"{path} marks nothing where the maps lie. Align it with the PDw in world space.")
    return shares >= 0.5


@check(
    "supplied-tissues-elsewhere",
    limit=f"Your tissue maps are shifted by over {MOST_SHIFT_MM:g} mm and over {MOST_SHIFT_VOXELS} voxels "
    "against the brain in this run's maps.",
    reason="They probably come from another session or run. PD would be scaled by the wrong voxels, and "
    "every map in template space would be misplaced.",
    remedy="Register it to this run's PDw, or leave it out.",
    effect=STOPS,
)
def supplied_tissues_elsewhere(path: Path, agreement: float, shift: float, voxel: float) -> Messages:
    if agreement >= LEAST_AGREEMENT and shift > max(MOST_SHIFT_MM, MOST_SHIFT_VOXELS * voxel):
        yield f"{path} lies {shift:.1f} mm from the brain in these maps."
