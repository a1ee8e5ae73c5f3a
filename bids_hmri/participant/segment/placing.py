"""The user's files that were made on another image of the head, such as a FLAIR, are carried to the maps."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, mean_displacement
from bids_hmri.core.findings import STOPS, Messages, check, listed
from bids_hmri.core.nifti import read_volume
from bids_hmri.numerics.spatial.alignment import register_rigid
from bids_hmri.numerics.spatial.filters import shrink, smooth
from bids_hmri.numerics.spatial.masks import erode
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.participant.fit.maps import RunResult
from bids_hmri.participant.segment.tissues import sharpest_map
from bids_hmri.participant.workspace import Reference, Workspace

LEAST_LIKENESS = 0.45
_DETAIL = (3.0, 10.0)  # mm FWHM; finer is noise, and coarser is shading, or common to all brains
_INSIDE = 8.0  # mm under the brain's outline, which any two heads share


def place_supplied(run: RunResult, work: Workspace) -> None:
    """Register the images on which the user's files were made, so that the job reads those files in place."""
    supplied, reference = work.job.supplied, run.reference
    poses: dict[str, Array] = {}
    for path in dict.fromkeys(supplied.drawn_on.values()):
        with work.journal.stage("alignment"):
            anatomy = reference.region.volume(run.maps.valid * sharpest_map(run.maps))
            pose, likeness = _register(read_volume(path), reference, anatomy)
        files = [own.name for own, image in supplied.drawn_on.items() if image == path]
        supplied_image_unlike(path, files, likeness)
        moved = mean_displacement(pose, _core(reference).points())
        work.journal.note(
            f"{path.name} lay {moved:.1f} mm from the {reference.name}. It was registered, with "
            f"{listed(files)}."
        )
        poses |= dict.fromkeys(files, pose)
    if poses:
        work.job = replace(work.job, supplied=replace(supplied, poses=poses))
        work.record(supplied_poses={name: pose.tolist() for name, pose in poses.items()})


def _register(image: Volume, reference: Reference, anatomy: Volume) -> tuple[Array, float]:
    """The pose, and its likeness. An image that has lost its skull fits only a reference without one."""
    image = image.like(np.nan_to_num(image.data))
    pose = register_rigid(reference.image, image, reference.outline).matrix
    whole = pose, _likeness(anatomy, image.moved(pose), reference)
    if whole[1] >= LEAST_LIKENESS:
        return whole
    brain = reference.image.like(resample(reference.rough_brain, reference.image.grid, 0.0).data > 0.5)
    pose = register_rigid(brain.like(reference.image.data * brain.data), image, brain).matrix
    return pose, _likeness(anatomy, image.moved(pose), reference)


def _core(reference: Reference) -> Region:
    brain = reference.rough_brain
    return Region(brain.grid, erode(brain.data, _INSIDE * reference.scale, brain.grid.spacing))


def _likeness(anatomy: Volume, image: Volume, reference: Reference) -> float:
    """The multiple correlation of their details. The square lets GM be the brightest, as in FLAIR."""
    core, (fine, coarse) = _core(reference), reference.scale * np.array(_DETAIL)

    def detail(volume: Volume) -> Array:
        sharp = shrink(volume.as_float(), 2 * reference.scale, fine)
        return sample(sharp.like(sharp.data - smooth(sharp, coarse).data), core, 0.0).astype(float)

    seen, design = detail(image), detail(anatomy.like(np.array([anatomy.data, anatomy.data**2]))).T
    explained = design @ np.linalg.lstsq(design, seen, rcond=None)[0]
    return float(np.linalg.norm(explained) / (np.linalg.norm(seen) + 1e-30))


@check(
    "supplied-image-unlike",
    limit="The T1w, T2w or FLAIR on which your file was made cannot be registered to the PDw. Inside the "
    f"brain, its details then correlate with those of the maps by under {LEAST_LIKENESS}.",
    reason="Your file would be used in the wrong place.",
    remedy="Check that the image shows this person. Or register the file to the PDw yourself, and take "
    "space- out of its name.",
    effect=STOPS,
)
def supplied_image_unlike(image: Path, files: Sequence[str], likeness: float) -> Messages:
    if not likeness >= LEAST_LIKENESS:
        yield f"{image} cannot be registered to the scans, so the place of {listed(files)} is not known."
