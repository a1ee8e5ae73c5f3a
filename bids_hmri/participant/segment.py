"""The tissue maps of a head, from its own maps or from the user, and their warp to a template."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_hmri.anatomy.pose import find_pose, fit_affine, tissue_image
from bids_hmri.anatomy.segmentation import SegmentationError, segment
from bids_hmri.anatomy.template import TISSUES, Template
from bids_hmri.anatomy.warping import fit_warp, measured_voxels, overlap, tissues_for_warp
from bids_hmri.arrays import Array
from bids_hmri.errors import BadDataError
from bids_hmri.images.nifti import read_volume
from bids_hmri.images.templates import default_template
from bids_hmri.quality.anatomy import lack_of_white_matter, supplied_tissues_elsewhere, unlikeness_to_a_brain
from bids_hmri.results.job import Anatomy, Normalisation, Segmentation
from bids_hmri.results.plan import UserInputs
from bids_hmri.results.run import MapSet, RunResult
from bids_hmri.settings import schema
from bids_hmri.spatial.alignment import register_rigid
from bids_hmri.spatial.grid import Grid, Volume, mean_displacement, transform_points, translation
from bids_hmri.spatial.masks import dice, fill_holes
from bids_hmri.spatial.resampling import resample, sample_nearest
from bids_hmri.spatial.warp import Warp

_ITERATIONS, _REFINING_ITERATIONS = (20, 20, 16), (0, 8, 16)  # of the warp, from coarse to fine


def segment_head(
    maps: MapSet, runs: Sequence[RunResult], supplied: UserInputs, settings: schema.Anatomy
) -> Segmentation:
    """`maps` are the combination of `runs`."""
    region, template = runs[0].reference.region, default_template()
    known, agreement, mask_dice = measured_voxels(region, maps.valid), None, np.nan
    start: Array | Warp
    if supplied.tissues:
        tissues = _read_tissues(supplied.tissues, region.grid)
        agreement = _confirm_position(
            tissues, region.volume(maps.valid * _sharpest(maps)), supplied.tissues[0]
        )
        brain = fill_holes(tissues.data.sum(0) > 0.5)
        start = find_pose(tissue_image(tissues), known, template).matrix
    else:
        channels = [region.volume(maps.maps[name].value) for name in ("MTsat", "R1") if name in maps.maps]
        try:
            found = segment(
                channels, region.volume(np.where(maps.valid, _pd_weighted(runs), 0)), known, template
            )
        except SegmentationError as failure:
            return Segmentation(failure=str(failure))
        tissues, brain, start = found.tissues, found.brain, found.warp
    if supplied.brain_mask:
        mask = _read_on_grid(supplied.brain_mask, region.grid).data > 0.5
        tissues, brain, mask_dice = tissues.like(tissues.data * mask), mask, dice(brain, mask)
    probabilities = np.array([tissue[region.mask] for tissue in tissues.data])
    white = (probabilities[1] >= settings.white_matter_threshold) & maps.valid
    anatomy = Anatomy(tissues, brain, known, probabilities, white, start)
    lack = lack_of_white_matter(anatomy, bool(supplied.tissues))
    return Segmentation(None if lack else anatomy, lack, None, agreement, mask_dice)


def confirm_on_template(found: Segmentation, supplied: UserInputs) -> Segmentation:
    """With its warp to the default template; or failed, if our own tissues are then unlike a brain."""
    anatomy = found.anatomy
    assert anatomy is not None
    warped = warp_to_template(anatomy.tissues, anatomy.known, default_template(), anatomy.start)
    if not supplied.tissues and (unlikeness := unlikeness_to_a_brain(anatomy, warped)):
        return replace(found, anatomy=None, failure=unlikeness)
    return replace(found, normalisation=warped)


def normalisation_to(template: Template, found: Segmentation) -> Normalisation:
    """The warp to any template. It starts from that to the default one."""
    anatomy, default = found.anatomy, found.normalisation
    assert anatomy is not None and default is not None
    if template.name == default.template.name:
        return default
    start = default.warp.affine @ translation(_centre(default.template) - _centre(template))
    return warp_to_template(anatomy.tissues, anatomy.known, template, start)


def warp_to_template(
    tissues: Volume, known: Array, template: Template, start: Array | Warp, refine_affine: bool = True
) -> Normalisation:
    """From an affine, or from an earlier and coarser warp to the same template."""
    if isinstance(start, Warp):
        affine, earlier, iterations = start.affine, start, _REFINING_ITERATIONS
    else:
        affine = fit_affine(tissues, template, start) if refine_affine else start
        earlier, iterations = None, _ITERATIONS
    moving = tissues_for_warp(tissues, known, template, affine)
    warp = fit_warp(moving, template, affine, iterations, earlier)
    return Normalisation(template, warp, *overlap(moving, template, warp))


def _centre(template: Template) -> Array:
    return transform_points(
        template.working.affine, np.argwhere(template.working.data[:2].sum(0) > 0.5).mean(0)
    )


def _pd_weighted(runs: Sequence[RunResult]) -> Array:
    """The first run's signal, and a later one's where that has none."""
    signal = runs[0].signals.levels[0]
    for run in runs[1:]:
        signal = np.where(np.isfinite(signal), signal, run.signals.levels[0])
    return signal


def _sharpest(maps: MapSet) -> Array:
    values = next(maps.maps[name].value for name in ("MTsat", "R1", "MTR", "R2star") if name in maps.maps)
    return values.clip(0, 3 * np.median(values[maps.valid]))


def _confirm_position(tissues: Volume, image: Volume, path: Path) -> float:
    """How well the user's tissue maps agree with `image`. Stops if they lie beside it."""
    brain = tissues.like(tissues.data[:2].sum(0) > 0.5)
    found = register_rigid(tissue_image(tissues), image, brain)
    points = transform_points(brain.affine, np.argwhere(brain.data)[::50].astype(float))
    supplied_tissues_elsewhere(
        path, found.agreement, mean_displacement(found.matrix, points), image.grid.spacing.min()
    )
    return found.agreement


def _read_on_grid(path: Path, grid: Grid) -> Volume:
    image = read_volume(path)
    placed = resample(image.like(np.nan_to_num(image.data)), grid, 0.0)
    if not (placed.data > 0.5).any():
        raise BadDataError(
            f"{path} is empty where the maps lie. It must be aligned with the PDw in world space."
        )
    return placed


def _read_tissues(paths: tuple[Path, ...], grid: Grid) -> Volume:
    if len(paths) == 1:
        labels = sample_nearest(read_volume(paths[0]), grid.points()).reshape(grid.shape)
        if not np.isin(labels, range(4)).all():
            raise BadDataError(
                f"{paths[0]} must hold 0, 1 (GM), 2 (WM) and 3 (CSF) only. Give an atlas a seg-<name> entity."
            )
        return Volume(np.array([labels == n + 1 for n in range(len(TISSUES))], np.float32), grid.affine)
    tissues = np.zeros((len(TISSUES), *grid.shape), np.float32)
    for n, path in enumerate(paths):
        tissues[n] = _read_on_grid(path, grid).data
        if tissues[n].max() > 1.01:
            raise BadDataError(
                f"{path} reaches {tissues[n].max():g}. Scale probabilities to lie between 0 and 1."
            )
    return Volume(tissues, grid.affine)
