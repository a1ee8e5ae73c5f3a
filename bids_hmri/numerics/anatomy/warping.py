"""From a template to a head: the brain's pose, the warp of its tissues, and a template made of many heads."""

import itertools
from collections.abc import Iterable

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from bids_hmri.core.arrays import Array, Grid, Region, Volume, rigid, transform_points, translation
from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.anatomy.template import WORKING_SPACING, Template
from bids_hmri.numerics.spatial import diffeomorphic
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.masks import dice, dilate, enlarge
from bids_hmri.numerics.spatial.registration import Registration, choose_cubes, refine
from bids_hmri.numerics.spatial.resampling import resample, sample

_SEARCH_SPACING = 8.0
_BRAIN_REACH = 104.0  # mm from the brain's centre to beyond its poles
_TYPICAL_SIZE = 0.9  # MNI templates are larger than most brains
_UNMISTAKABLE = 0.75
_CONVINCING = 0.55  # correlation with the template above which no wider search is needed

ROUNDS = 4


def find_pose(image: Volume, known: Array, template: Template) -> Registration:
    """`image` is brighter in white than in grey matter and dark in CSF, bone and air, wherever it is `known`.

    Each trial rotation is correlated with the head at all shifts at once. Rotations near the header's come
    first, and all others if none of those convinces. The result's agreement is that correlation.
    """
    search = _Search(image, known, template)
    near = itertools.product((-30, -15, 0, 15, 30), (-20, 0, 20), (-20, 0, 20))
    best = search.best_of(Rotation.from_rotvec(list(near), degrees=True))
    if not best.agreement > _CONVINCING:
        anywhere = search.best_of(Rotation.random(900, np.random.default_rng(0)))
        best = max(best, anywhere, key=lambda found: found.agreement)
    return best


def tissue_image(tissues: Volume) -> Volume:
    """GM and WM probabilities as one image with about the contrast of MTsat."""
    return tissues.like(0.55 * tissues.data[0] + tissues.data[1])


def fit_affine(tissues: Volume, template: Template, start: Array) -> Array:
    """Refine `start`, a (4, 4) matrix from the template's mm to the head's, so that their GM and WM match."""
    image = tissues.like(0.6 * tissues.data[0] + tissues.data[1])
    fixed = template.working.like(0.6 * template.working.data[0] + template.working.data[1])
    for spacing in (8.0, 4.0):
        target = shrink(fixed, spacing)
        cubes = choose_cubes(target, target.like(target.data > 0.05), 1000, gain_varies=False)
        start = refine(cubes, shrink(image, spacing), start, affine=True, steps=20).matrix
    return start


class _Search:
    def __init__(self, image: Volume, known: Array, template: Template) -> None:
        tissues = template.working
        brain = tissues.data.sum(0) > 0.5
        self.centre = transform_points(tissues.affine, np.argwhere(brain).mean(0))
        model = (
            0.3 * tissues.data[0] + tissues.data[1]
        )  # of the squared image, in which the scalp counts for less
        # The dark rim of CSF and bone is what tells a brain from the muscles of the neck.
        self.model = tissues.like(
            np.stack([model, dilate(brain, 6.0, tissues.grid.spacing)]).astype(np.float32)
        )
        self.coarse_model, self.fine_model = shrink(self.model, _SEARCH_SPACING), shrink(self.model, 4.0)
        self.fine_image = shrink(image.like(np.stack([image.data**2 * known, known]).astype(np.float32)), 4.0)
        self.coarse_image = shrink(self.fine_image, _SEARCH_SPACING)
        targets = [model.like(model.data[0]) for model in (self.coarse_model, self.fine_model)]
        self.cubes = [choose_cubes(t, t.like(t.data > 0.45), 400, gain_varies=False) for t in targets]

        side = int(2 * _BRAIN_REACH / _SEARCH_SPACING) + 1
        self.window = _upright_grid(np.full(3, side), np.zeros(3))
        corners = np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(image.grid.shape) - 1)
        extent = np.ptp(transform_points(image.affine, corners), axis=0)
        sides = [fft.next_fast_len(int(n / _SEARCH_SPACING) + side // 2 + 2, real=True) for n in extent]
        self.field = _upright_grid(np.maximum(sides, side), image.grid.centre)
        values, weight = resample(self.coarse_image, self.field, 0.0).data
        squares = values**2 / np.maximum(weight, 1e-3)
        self.spectra = fft.rfftn(np.stack([weight, values, squares]), axes=(1, 2, 3))

    def best_of(self, rotations: Rotation) -> Registration:
        trials = sorted(in_parallel(self._best_shift, rotations.as_rotvec()), key=lambda trial: -trial[0])
        found = in_parallel(self._polish, [start for _, start in trials[:2]])
        if max(pose.agreement for pose in found) < _UNMISTAKABLE:
            found += in_parallel(self._polish, [start for _, start in trials[2:4]])
        return max(found, key=lambda pose: pose.agreement)

    def _best_shift(self, rotation: Array) -> tuple[float, Array]:
        """Masked normalised cross-correlation (Padfield 2012)."""
        turn = rigid([0, 0, 0], rotation) @ np.diag([_TYPICAL_SIZE] * 3 + [1]) @ translation(-self.centre)
        model, mask = resample(self.coarse_model.moved(np.linalg.inv(turn)), self.window, 0.0).data
        model_spectra = fft.rfftn(
            np.stack([mask, model * mask, model**2 * mask]), self.field.shape, axes=(1, 2, 3)
        ).conj()
        products = model_spectra[[0, 0, 0, 1, 1, 2]] * self.spectra[[0, 1, 2, 0, 1, 0]]
        count, image, image2, sums, cross, sums2 = fft.irfftn(products, self.field.shape, axes=(1, 2, 3))
        overlap, count = count / mask.sum(), np.maximum(count, 1)
        spread = np.maximum(image2 - image**2 / count, 1e-3) * np.maximum(sums2 - sums**2 / count, 1e-3)
        score = np.where(
            overlap > 0.4, (cross - image * sums / count) / np.sqrt(spread) * np.sqrt(overlap.clip(0)), -1
        )
        corner = np.array(np.unravel_index(score.argmax(), score.shape))
        voxel = (corner + (np.array(self.window.shape) - 1) / 2) % self.field.shape
        return float(score.max()), translation(transform_points(self.field.affine, voxel)) @ turn

    def _polish(self, start: Array) -> Registration:
        coarse, fine = (image.like(image.data[0]) for image in (self.coarse_image, self.fine_image))
        found = refine(self.cubes[0], coarse, start, steps=6)
        found = refine(self.cubes[0], coarse, found.matrix, affine=True, steps=10)
        found = refine(self.cubes[1], fine, found.matrix, affine=True, steps=15)
        return max(
            (Registration(m, self._correlation(m), 0.0) for m in (start, found.matrix)),
            key=lambda r: r.agreement,
        )

    def _correlation(self, matrix: Array) -> float:
        model, mask = self.fine_model.data.reshape(2, -1)
        points = transform_points(matrix, self.fine_model.grid.points()[mask > 0.5])
        values, weight = sample(self.fine_image, points, 0.0)
        seen = weight > 0.9
        scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
        if seen.mean() < 0.3 or values[seen].std() == 0 or scales.min() < 0.6 or scales.max() > 1.35:
            return 0.0
        return float(np.corrcoef(values[seen], model[mask > 0.5][seen])[0, 1])


def _upright_grid(shape: Array, centre: Array) -> Grid:
    affine = translation(centre - _SEARCH_SPACING * (shape - 1) / 2) @ np.diag([_SEARCH_SPACING] * 3 + [1])
    return Grid(tuple(shape.tolist()), affine)


def measured_voxels(region: Region, valid: Array) -> Array:
    """An (x, y, z) mask of all but the large gaps that a field of view leaves in the `valid` (voxels,)."""
    steps = region.grid.steps_for(4.0)
    gaps = region.volume(~valid)
    sparse = gaps.every(steps)
    near_data = dilate(
        region.volume(valid).every(steps).data, 1.5 * sparse.grid.spacing.max(), sparse.grid.spacing
    )
    if not (sparse.data & ~near_data).any():
        return np.ones(region.grid.shape, bool)
    wide = dilate(sparse.data & ~near_data, 3 * sparse.grid.spacing.max(), sparse.grid.spacing)
    return ~(gaps.data & (enlarge(wide, steps, region.grid) > 0.5))


def tissues_for_warp(tissues: Volume, known: Array, template: Template, affine: Array) -> Array:
    """GM, WM and where there are data, as (3, x, y, z), moved by `affine` to the template's working grid."""
    channels = in_parallel(
        lambda data: shrink(tissues.like(data), WORKING_SPACING, 1.25 * WORKING_SPACING),
        (*tissues.data[:2], known),
    )
    coarse = channels[0].like(np.array([channel.data for channel in channels]))
    return resample(coarse.moved(affine), template.working.grid, 0.0).data


def fit_warp(
    moving: Array, template: Template, affine: Array, iterations: tuple[int, ...], start: Warp | None = None
) -> Warp:
    """Register the result of `tissues_for_warp` to the template, with `iterations` from coarse to fine."""
    fixed = template.working
    begin = None if start is None else start.field.data
    target, source = _contrasts(fixed.data), np.concatenate([_contrasts(moving), moving[2:]])
    return Warp(affine, fixed.like(diffeomorphic.register_tissues(target, source, iterations, begin)))


def _contrasts(tissues: Array) -> Array:
    """Chiefly the brightness. GM alone would mislead where white matter meets fluid, which looks grey."""
    grey, white = tissues[:2]
    return np.array([0.9 * grey + 1.25 * white, 0.75 * white], np.float32)


def warp_between(template: Template, other: Template) -> Warp:
    """From the points of one template to those of another, which takes the head's place."""
    tissues = other.working
    affine = fit_affine(tissues, template, translation(other.centre - template.centre))
    moving = tissues_for_warp(tissues, np.ones(tissues.grid.shape, bool), template, affine)
    return fit_warp(moving, template, affine, (20, 20, 10))


def overlap(moving: Array, template: Template, warp: Warp) -> tuple[float, float, float]:
    """Dice of the warped GM and WM with the template's, and the share of its brain that has data.

    `moving` is the result of `tissues_for_warp`.
    """
    *warped, known = diffeomorphic.pull(moving, warp.field.data)
    fixed, seen = template.working.data, known > 0.5
    grey, white = (dice((warped[c] > 0.5) & seen, (fixed[c] > 0.5) & seen) for c in range(2))
    return grey, white, float(seen[fixed[0] + fixed[1] > 0.5].mean())


def contribution(tissues: Volume, known: Array, warp: Warp) -> Array:
    """One head's share in the mean, as (7, x, y, z) on the warp's grid.

    The channels are its three tissues, where it has data, and its displacement in voxels.
    """
    channels = tissues.like(np.concatenate([tissues.data, known[None].astype(np.float32)]))
    moved = sample(channels, warp.to_head(warp.field.grid.points()), 0.0).reshape(4, *warp.field.grid.shape)
    return np.concatenate([moved, warp.field.data])


def average(contributions: Iterable[Array], affine: Array) -> Volume:
    """The mean tissues, moved back by the mean displacement so that the shape is the cohort's own.

    Each head's affine stays that to the standard space, which keeps the template tied to it.
    """
    total, count = np.zeros(()), 0
    for count, share in enumerate(contributions, 1):  # noqa: B007
        total = total + share
    tissues = (total[:3] / np.maximum(total[3], 0.5)).astype(np.float32)
    drift = diffeomorphic.unfold((total[4:] / count).astype(np.float32))
    return Volume(diffeomorphic.pull(tissues, diffeomorphic.invert_field(drift)), affine)
