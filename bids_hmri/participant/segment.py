"""The tissue maps of a head, from its own maps or from the user, and their warp to a template."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Volume, translation
from bids_hmri.derivatives.templates import default_landmarks, default_template, with_grey_nuclei
from bids_hmri.numerics.anatomy.segmentation import SegmentationError, segment
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.anatomy.unmixing import measure_brightness, unmix
from bids_hmri.numerics.anatomy.warping import (
    find_pose,
    fit_affine,
    fit_warp,
    measured_voxels,
    overlap,
    tissue_image,
    tissues_for_warp,
)
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.masks import close, dice, enlarge, fill_holes
from bids_hmri.participant.supplied import confirm_position, read_lesions, read_on_grid, read_tissues
from bids_hmri.quality.anatomy import lack_of_white_matter, unlikeness_to_a_brain
from bids_hmri.results.job import Anatomy, Normalisation, Segmentation
from bids_hmri.results.plan import UserInputs
from bids_hmri.results.run import MapSet, RunResult
from bids_hmri.settings import schema

_ITERATIONS, _REFINING_ITERATIONS = (20, 20, 16), (0, 8, 16)  # of the warp, from coarse to fine
_WIDEST_CAVITY = 50.0  # mm


def segment_head(
    maps: MapSet, runs: Sequence[RunResult], supplied: UserInputs, settings: schema.AnatomySettings
) -> Segmentation:
    """`maps` are the combination of `runs`."""
    region = runs[0].reference.region
    known, agreement, mask_dice, stray = measured_voxels(region, maps.valid), None, np.nan, 0.0
    marked = read_lesions(supplied.lesions, region.grid) if supplied.lesions else None
    if supplied.tissues:
        tissues = read_tissues(supplied.tissues, region.grid)
        agreement = confirm_position(
            tissues, region.volume(maps.valid * _sharpest(maps)), supplied.tissues[0]
        )
        head = _from_supplied(tissues, known, marked)
    else:
        no_search = None if settings.find_lesions else np.zeros_like(known)
        try:
            head = _from_maps(maps, runs, known, no_search if marked is None else marked)
        except SegmentationError as failure:
            return Segmentation(failure=str(failure))
    tissues, brain, lesions = head.tissues, head.brain, head.lesions
    if supplied.brain_mask:
        mask = read_on_grid(supplied.brain_mask, region.grid).data > 0.5
        tissues, lesions = tissues.like(tissues.data * mask), lesions * mask
        brain, mask_dice = mask, dice(brain, mask)
    if marked is not None and marked.any():
        stray = 1 - float(lesions[marked].mean())
    probabilities = np.array([tissue[region.mask] for tissue in tissues.data])
    white = (probabilities[1] - lesions[region.mask] >= settings.white_matter_threshold) & maps.valid
    anatomy = Anatomy(
        tissues,
        brain,
        known,
        probabilities,
        white,
        head.start,
        lesions,
        head.nuclei,
        head.intracranial_volume,
        marked,
    )
    lack = lack_of_white_matter(anatomy, bool(supplied.tissues))
    return Segmentation(None if lack else anatomy, lack, None, agreement, mask_dice, stray)


@dataclass(frozen=True)
class _Head:
    """As in `Anatomy`."""

    tissues: Volume
    brain: Array
    lesions: Array
    start: Array | Warp
    nuclei: Array | None
    intracranial_volume: float | None


def _from_maps(maps: MapSet, runs: Sequence[RunResult], known: Array, marked: Array | None) -> _Head:
    region = runs[0].reference.region
    channels = [region.volume(maps.maps[name].value) for name in ("MTsat", "R1") if name in maps.maps]
    signal = region.volume(np.where(maps.valid, pd_weighted(runs), 0))
    marked = None if marked is None else marked & region.mask
    found = segment(channels, signal, known, default_template(), marked)
    del channels, signal
    box, warp, brain, volume = found.box, found.warp, found.brain, found.intracranial_volume
    marked = None if marked is None else (marked & brain)[box]
    brightness = measure_brightness(
        found.flat_maps, found.classes if marked is None else found.classes * ~marked
    )
    del found
    r2star = region.volume(maps.maps["R2star"].value).crop(box).data if "R2star" in maps.maps else None
    parts = unmix(brightness, r2star, warp, default_landmarks(), marked)
    del brightness, r2star

    def whole(part: Array) -> Array:
        out = np.zeros((*part.shape[:-3], *region.grid.shape), part.dtype)
        out[..., box[0], box[1], box[2]] = part
        return out

    tissues = Volume(whole(parts.tissues), region.grid.affine)
    return _Head(tissues, brain, whole(parts.lesions), parts.warp, whole(parts.nuclei), volume)


def _from_supplied(tissues: Volume, known: Array, marked: Array | None) -> _Head:
    """Only the user's mask changes their tissues. Without CSF, they do not show where the skull is."""
    brain = fill_holes(tissues.data.sum(0) > 0.5)
    marked = np.zeros_like(brain) if marked is None else marked & _with_cavities(brain, tissues.grid)
    tissues.data[:, marked] = np.array([[0], [1], [0]])
    start = find_pose(tissue_image(tissues), known & ~marked, default_template()).matrix
    volume = np.count_nonzero(brain | marked) * tissues.grid.voxel_volume / 1000
    lesions = marked.astype(np.float32)
    return _Head(tissues, brain | marked, lesions, start, None, volume if tissues.data[2].any() else None)


def _with_cavities(brain: Array, grid: Grid) -> Array:
    """The user's tissue maps may leave a lesion out, even one at the surface."""
    steps = grid.steps_for(3.0)
    sparse = Volume(brain, grid.affine).every(steps)
    hull = fill_holes(close(sparse.data, _WIDEST_CAVITY / 2, sparse.grid.spacing))
    return brain | (enlarge(hull, steps, grid) > 0.5)


def confirm_on_template(found: Segmentation, supplied: UserInputs) -> Segmentation:
    """With its warp to the default template; or failed, if our own tissues are then unlike a brain."""
    anatomy = found.anatomy
    assert anatomy is not None
    warped = _warp_anatomy(anatomy, default_template(), anatomy.start)
    if not supplied.tissues and (unlikeness := unlikeness_to_a_brain(anatomy, warped)):
        return replace(found, anatomy=None, failure=unlikeness)
    return replace(found, normalisation=warped)


def normalisation_to(template: Template, found: Segmentation) -> Normalisation:
    """The warp to any template. It starts from that to the default one."""
    anatomy, default = found.anatomy, found.normalisation
    assert anatomy is not None and default is not None
    if template.name == default.template.name:
        return default
    start = default.warp.affine @ translation(default.template.centre - template.centre)
    return _warp_anatomy(anatomy, template, start)


def _warp_anatomy(anatomy: Anatomy, template: Template, start: Array | Warp) -> Normalisation:
    target = template if anatomy.nuclei is None else with_grey_nuclei(template)
    return warp_to_template(anatomy.tissues, anatomy.known, target, start, marked=anatomy.marked)


def warp_to_template(
    tissues: Volume,
    known: Array,
    template: Template,
    start: Array | Warp,
    refine_affine: bool = True,
    marked: Array | None = None,
) -> Normalisation:
    """From an affine, or from an earlier and coarser warp to this template. What is `marked` has no say."""
    if isinstance(start, Warp):
        affine, earlier, iterations = start.affine, start, _REFINING_ITERATIONS
    else:
        affine = fit_affine(tissues, template, start) if refine_affine else start
        earlier, iterations = None, _ITERATIONS
    moving = tissues_for_warp(tissues, known if marked is None else known & ~marked, template, affine)
    warp = fit_warp(moving, template, affine, iterations, earlier)
    grey, white, coverage = overlap(moving, template, warp)
    if marked is not None and marked.any():  # it was imaged all the same
        coverage = overlap(tissues_for_warp(tissues, known, template, affine), template, warp)[2]
    return Normalisation(template, warp, grey, white, coverage)


def pd_weighted(runs: Sequence[RunResult]) -> Array:
    """The first run's signal, and a later one's where that has none."""
    signal = runs[0].signals.levels[0]
    for run in runs[1:]:
        signal = np.where(np.isfinite(signal), signal, run.signals.levels[0])
    return signal


def _sharpest(maps: MapSet) -> Array:
    values = next(maps.maps[name].value for name in ("MTsat", "R1", "MTR", "R2star") if name in maps.maps)
    return values.clip(0, 3 * np.median(values[maps.valid]))
