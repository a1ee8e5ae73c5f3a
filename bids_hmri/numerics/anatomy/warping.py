"""A template is brought onto a head: first to the brain's pose, and then by a warp of its tissues.

The mean of a cohort's warped tissues is a template of its own. Matrices lead from template to head, in mm.
"""

import itertools
from collections.abc import Iterable

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from bids_hmri.core.arrays import Array, Grid, Region, Volume, rigid, scaling, transform_points, translation
from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.anatomy.template import WORKING_SPACING, Template
from bids_hmri.numerics.spatial import diffeomorphic
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.masks import dice, dilate, enlarge
from bids_hmri.numerics.spatial.registration import Registration, choose_cubes, refine
from bids_hmri.numerics.spatial.resampling import resample, sample

_COARSE, _FINE = 8.0, 4.0  # mm; the first is quick enough to try every shift, and the second is more exact
_GREY_IN_MTSAT, _GREY_IN_AFFINE = 0.55, 0.6  # GM's brightness over WM's; both are about that of MTsat
_GREY_IN_SEARCH = 0.3  # the same in the squared image, in which the scalp counts for less
_RIM = 6.0  # mm; the dark rim of CSF and bone is what tells a brain from the muscles of the neck
_BRAIN_REACH = 104.0  # mm from the brain's centre to beyond its poles
_TYPICAL_SIZE = 0.9  # of the template's lengths; MNI templates are larger than most brains
_NODS, _TURNS = (-30, -15, 0, 15, 30), (-20, 0, 20)  # degrees about x, and y or z; heads differ most by a nod
_RANDOM_ROTATIONS = 900  # more leave smaller gaps for the polishing to cross, and take longer
_LEAST_OVERLAP = 0.4  # of the model, with data at a shift; a small part can correlate by chance
_LEAST_SEEN, _SEEN = 0.3, 0.9  # the same for a polished pose; and the share of a voxel that must have data
_POLISHED = 2  # of the best trials at a time; the very best may be wrong, but polishing takes time
_POLISH_CUBES, _POLISH_LEVEL = 400, 0.45  # a few do for a rough pose; they lie where the model holds WM
_POLISH_STEPS = (6, 10, 15)  # rigid, affine, and affine on the finer level; more converge further, but slower
_LEAST_SCALE, _MOST_SCALE = 0.6, 1.35  # of the template's lengths; beyond, the fit has left any human brain
_UNMISTAKABLE = 0.75  # correlation with the template from which no further trial is polished
_CONVINCING = 0.55  # correlation above which no wider search is needed

_AFFINE_CUBES, _AFFINE_STEPS = 1000, 20  # at most, on each level; more are more exact, and slower
_AFFINE_LEVEL = 0.05  # of WM's brightness, from which cubes are placed; low, so that they span the outline

_GAP_SPACING = 4.0  # mm; only large gaps are sought, which a sparse grid shows
_GAP_DEPTH = 1.5  # of its voxels from any data, for a gap to be large; scattered invalid voxels are none
_GAP_GROWTH = 3  # of its voxels, by which that core grows back to the gap's rim
_RESOLUTION = 1.25  # FWHM over the working spacing; more blur damps noise, and loses thin folds
# GM and WM in the brightness that drives the warp, and WM alone. They were tuned on the validation's heads.
_GREY_BRIGHTNESS, _WHITE_BRIGHTNESS, _WHITE_ALONE = 0.9, 1.25, 0.75
COARSE_ITERATIONS = (20, 20, 0)  # at 8, 4 and 2 mm; a warp that only places an atlas skips the slowest level
_TEMPLATE_ITERATIONS = (20, 20, 10)  # between two templates; more match them more closely, and take longer
ROUNDS = 4  # of warping and averaging for a study's template; each sharpens it, and warps every head again


def find_pose(image: Volume, known: Array, template: Template) -> Registration:
    """Find the `template`'s pose in an (x, y, z) `image`, by the voxels that the mask `known` marks.

    The image is brighter in white than in grey matter, and dark in CSF, bone and air. Each trial rotation is
    correlated with it at all shifts at once. Rotations near the header's come first, and all others if none
    of those convinces. The result's agreement is that correlation.
    """
    search = _Search(image, known, template)
    near = itertools.product(_NODS, _TURNS, _TURNS)
    best = search.best_of(Rotation.from_rotvec(list(near), degrees=True))
    if not best.agreement > _CONVINCING:
        anywhere = search.best_of(Rotation.random(_RANDOM_ROTATIONS, np.random.default_rng(0)))
        best = max(best, anywhere, key=lambda found: found.agreement)
    return best


class _Search:
    def __init__(self, image: Volume, known: Array, template: Template) -> None:
        tissues = template.working
        brain = tissues.data.sum(0) > 0.5
        self.centre = transform_points(tissues.affine, np.argwhere(brain).mean(0))
        squared = _GREY_IN_SEARCH * tissues.data[0] + tissues.data[1]
        model = tissues.like(np.array([squared, dilate(brain, _RIM, tissues.grid.spacing)], np.float32))
        self.coarse_model, self.fine_model = shrink(model, _COARSE), shrink(model, _FINE)
        self.fine_image = shrink(image.like(np.array([image.data**2 * known, known], np.float32)), _FINE)
        self.coarse_image = shrink(self.fine_image, _COARSE)
        self.cubes = []
        for level in (self.coarse_model, self.fine_model):
            target, white = level.like(level.data[0]), level.like(level.data[0] > _POLISH_LEVEL)
            self.cubes.append(choose_cubes(target, white, _POLISH_CUBES, gain_varies=False))

        side = int(2 * _BRAIN_REACH / _COARSE) + 1
        self.window = _upright_grid(np.full(3, side), np.zeros(3))
        extent = np.ptp(image.grid.corners, axis=0)
        sides = [fft.next_fast_len(int(n / _COARSE) + side // 2 + 2, real=True) for n in extent]
        self.field = _upright_grid(np.maximum(sides, side), image.grid.centre)
        values, weight = resample(self.coarse_image, self.field, 0.0).data
        squares = values**2 / np.maximum(weight, 1e-3)
        self.spectra = fft.rfftn(np.stack([weight, values, squares]), axes=(1, 2, 3))

    def best_of(self, rotations: Rotation) -> Registration:
        trials = sorted(in_parallel(self._best_shift, rotations.as_rotvec()), key=lambda trial: -trial[0])
        starts = [start for _, start in trials]
        found = in_parallel(self._polish, starts[:_POLISHED])
        if max(pose.agreement for pose in found) < _UNMISTAKABLE:
            found += in_parallel(self._polish, starts[_POLISHED : 2 * _POLISHED])
        return max(found, key=lambda pose: pose.agreement)

    def _best_shift(self, rotation: Array) -> tuple[float, Array]:
        """Masked normalised cross-correlation (Padfield 2012)."""
        turn = rigid([0, 0, 0], rotation) @ scaling(_TYPICAL_SIZE) @ translation(-self.centre)
        model, mask = resample(self.coarse_model.moved(np.linalg.inv(turn)), self.window, 0.0).data
        powers = np.stack([mask, model * mask, model**2 * mask])
        model_spectra = fft.rfftn(powers, self.field.shape, axes=(1, 2, 3)).conj()
        products = model_spectra[[0, 0, 0, 1, 1, 2]] * self.spectra[[0, 1, 2, 0, 1, 0]]
        count, image, image2, sums, cross, sums2 = fft.irfftn(products, self.field.shape, axes=(1, 2, 3))
        overlap, count = count / mask.sum(), np.maximum(count, 1)
        spread = np.maximum(image2 - image**2 / count, 1e-3) * np.maximum(sums2 - sums**2 / count, 1e-3)
        correlation = (cross - image * sums / count) / np.sqrt(spread)
        score = np.where(overlap > _LEAST_OVERLAP, correlation * np.sqrt(overlap.clip(0)), -1)
        corner = np.array(np.unravel_index(score.argmax(), score.shape))
        voxel = (corner + (np.array(self.window.shape) - 1) / 2) % self.field.shape
        return float(score.max()), translation(transform_points(self.field.affine, voxel)) @ turn

    def _polish(self, start: Array) -> Registration:
        coarse, fine = (image.like(image.data[0]) for image in (self.coarse_image, self.fine_image))
        found = refine(self.cubes[0], coarse, start, steps=_POLISH_STEPS[0])
        found = refine(self.cubes[0], coarse, found.matrix, affine=True, steps=_POLISH_STEPS[1])
        found = refine(self.cubes[1], fine, found.matrix, affine=True, steps=_POLISH_STEPS[2])
        poses = [Registration(matrix, self._correlation(matrix), 0.0) for matrix in (start, found.matrix)]
        return max(poses, key=lambda pose: pose.agreement)

    def _correlation(self, matrix: Array) -> float:
        model, mask = self.fine_model.data.reshape(2, -1)
        points = transform_points(matrix, self.fine_model.grid.points()[mask > 0.5])
        values, weight = sample(self.fine_image, points, 0.0)
        seen = weight > _SEEN
        scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
        distorted = scales.min() < _LEAST_SCALE or scales.max() > _MOST_SCALE
        if seen.mean() < _LEAST_SEEN or values[seen].std() == 0 or distorted:
            return 0.0
        return float(np.corrcoef(values[seen], model[mask > 0.5][seen])[0, 1])


def _upright_grid(shape: Array, centre: Array) -> Grid:
    affine = translation(centre - _COARSE * (shape - 1) / 2) @ scaling(_COARSE)
    return Grid(tuple(shape.tolist()), affine)


def tissue_image(tissues: Volume) -> Volume:
    """Join GM and WM of (channels, x, y, z) `tissues` into one image with about the contrast of MTsat."""
    return tissues.like(_GREY_IN_MTSAT * tissues.data[0] + tissues.data[1])


def fit_affine(tissues: Volume, template: Template, start: Array) -> Array:
    """Refine `start`, a (4, 4) matrix from the template's mm to the head's, so that their GM and WM match."""
    image, fixed = (t.like(_GREY_IN_AFFINE * t.data[0] + t.data[1]) for t in (tissues, template.working))
    for spacing in (_COARSE, _FINE):
        target = shrink(fixed, spacing)
        brain = target.like(target.data > _AFFINE_LEVEL)
        cubes = choose_cubes(target, brain, _AFFINE_CUBES, gain_varies=False)
        start = refine(cubes, shrink(image, spacing), start, affine=True, steps=_AFFINE_STEPS).matrix
    return start


def with_usual_tissues(tissues: Volume, damaged: Array, template: Template, affine: Array) -> Volume:
    """Return (3, x, y, z) `tissues`, with the template's under the (4, 4) `affine` where `damaged`."""
    if not damaged.any():
        return tissues
    mended = tissues.data.copy()
    mended[:, damaged] = sample(
        template.working.moved(np.linalg.inv(affine)), Region(tissues.grid, damaged), 0.0
    )
    return tissues.like(mended)


def measured_voxels(region: Region, valid: Array) -> Array:
    """Return an (x, y, z) mask of all but the large gaps that a field of view leaves in (voxels,) `valid`."""
    steps = region.grid.steps_for(_GAP_SPACING)
    gaps, spacing = region.volume(~valid), region.grid.every(steps).spacing
    near_data = dilate(region.volume(valid).every(steps).data, _GAP_DEPTH * spacing.max(), spacing)
    cores = gaps.every(steps).data & ~near_data
    if not cores.any():
        return np.ones(region.grid.shape, bool)
    wide = dilate(cores, _GAP_GROWTH * spacing.max(), spacing)
    return ~(gaps.data & (enlarge(wide, steps, region.grid) > 0.5))


def tissues_for_warp(tissues: Volume, known: Array, template: Template, affine: Array) -> Array:
    """Move GM, WM and the mask `known` by the (4, 4) `affine` to the working grid, as (3, x, y, z)."""
    images = [tissues.like(data) for data in (*tissues.data[:2], known)]
    fwhm = _RESOLUTION * WORKING_SPACING
    channels = in_parallel(lambda image: shrink(image, WORKING_SPACING, fwhm), images)
    coarse = channels[0].like(np.array([channel.data for channel in channels]))
    return resample(coarse.moved(affine), template.working.grid, 0.0).data


def fit_warp(
    moving: Array, template: Template, affine: Array, iterations: tuple[int, ...], start: Warp | None = None
) -> Warp:
    """Warp `moving`, from `tissues_for_warp` with this `affine`, with `iterations` from coarse to fine."""
    fixed = template.working
    begin = None if start is None else start.field.data
    target, source = _contrasts(fixed.data), np.concatenate([_contrasts(moving), moving[2:]])
    return Warp(affine, fixed.like(diffeomorphic.register_tissues(target, source, iterations, begin)))


def _contrasts(tissues: Array) -> Array:
    """Chiefly the brightness. GM alone would mislead where white matter meets fluid, which looks grey."""
    grey, white = tissues[:2]
    return np.array([_GREY_BRIGHTNESS * grey + _WHITE_BRIGHTNESS * white, _WHITE_ALONE * white], np.float32)


def warp_between(template: Template, other: Template) -> Warp:
    """Find the warp from the points of one `template` to an `other`, which takes the head's place."""
    tissues = other.working
    affine = fit_affine(tissues, template, translation(other.centre - template.centre))
    moving = tissues_for_warp(tissues, np.ones(tissues.grid.shape, bool), template, affine)
    return fit_warp(moving, template, affine, _TEMPLATE_ITERATIONS)


def overlap(moving: Array, template: Template, warp: Warp) -> tuple[float, float, float]:
    """Return the Dice of the warped GM and WM with the template's, and the share of its brain that has data.

    `moving` is the (3, x, y, z) result of `tissues_for_warp`.
    """
    *warped, known = diffeomorphic.pull(moving, warp.field.data)
    fixed, seen = template.working.data, known > 0.5
    grey, white = (dice((warped[c] > 0.5) & seen, (fixed[c] > 0.5) & seen) for c in range(2))
    return grey, white, float(seen[fixed[0] + fixed[1] > 0.5].mean())


def contribution(tissues: Volume, known: Array, warp: Warp) -> Array:
    """Return one head's share in the mean, as (7, x, y, z) on the `warp`'s grid.

    The channels are its (3, x, y, z) `tissues`, its mask `known`, and its displacement in voxels.
    """
    channels = tissues.like(np.concatenate([tissues.data, known[None].astype(np.float32)]))
    moved = sample(channels, warp.to_head(warp.field.grid.points()), 0.0).reshape(4, *warp.field.grid.shape)
    return np.concatenate([moved, warp.field.data])


def average(contributions: Iterable[Array], affine: Array) -> Volume:
    """Return the (3, x, y, z) mean tissues of `contributions` on the grid with this (4, 4) `affine`.

    They are moved back by the mean displacement, so that the shape is the cohort's own. Each head's affine
    stays that to the standard space, which keeps the template tied to it.
    """
    total, count = np.zeros(()), 0
    for count, share in enumerate(contributions, 1):  # noqa: B007
        total = total + share
    tissues = (total[:3] / np.maximum(total[3], 0.5)).astype(np.float32)
    drift = diffeomorphic.unfold((total[4:] / count).astype(np.float32))
    return Volume(diffeomorphic.pull(tissues, diffeomorphic.invert_field(drift)), affine)
