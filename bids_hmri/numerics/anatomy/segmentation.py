"""Quantitative maps give the tissue classes of a human brain, and the volume inside the skull.

A mixture with warped priors is fitted in turn with the bias fields. Its features are the images over their
gains, and so about 1 in the brain. A *reach* is the template's brain, blurred: 0.5 at its surface.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box, transform_points
from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.anatomy import mixture, warping
from bids_hmri.numerics.anatomy.bias import BiasField
from bids_hmri.numerics.anatomy.landmarks import Landmarks
from bids_hmri.numerics.anatomy.mixture import CSF, GM, OTHER, WM
from bids_hmri.numerics.anatomy.template import WORKING_SPACING, Template
from bids_hmri.numerics.anatomy.voids import find_voids
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import extend, shrink, smooth, smooth_weighted
from bids_hmri.numerics.spatial.resampling import resample, sample

LEAST_POSE_CORRELATION = 0.45  # with the template, for the image to show a human brain
_LEAST_VOLUME, _LEAST_SIDE = 200e3, 12  # mm³ and working voxels; less cannot hold a human brain
_FEWEST_VOXELS = 1000  # working voxels that are surely brain; fewer cannot teach the classes their values
_LEAST_CONTRAST = 1.08  # of WM over GM in the first map; with less, the two cannot be told apart

_ROUGH_SPACING, _ROUGH_FWHM = 8.0, 35.0  # mm, of a first gain that follows the coil and not the anatomy
_ROUGH_ROUNDS, _ROUGH_TISSUE = 2, 0.6  # a round drops what is under this share of the gain, such as bone
_SOLID = 0.45  # of that gain; under it lie air and bone, whose maps are noise
_MAP_LEVEL = 75  # percentile of a map in solid tissue that is its first gain, so the brain is about 1
_POSE_CEILING = 1.4  # features; what is far brighter than WM must not outweigh it in the search for the pose
_FLOOR, _CEILING = -0.5, 2.5  # features; beyond them lie vessels and blown-up fits, and no tissue
_MARGIN = 20.0  # mm kept around the brain, for the pose's error and for the other classes to learn from
_BOX_STRIDE = 3  # voxels between the template's points that place that box, which need not be exact

# The priors' FWHM and slack in mm, and the rounds. After the warp the atlas is surer, and the fit has begun.
_BY_POSE, _BY_WARP = (8.0, 7.0, 4), (4.0, 6.0, 3)
_PRIOR_MARGIN = 5  # working voxels around the template, so that the blur is not cut off
_REACH_FWHM, _FLOOR_RISE = 2.5, 8  # in slacks, and per reach; the floors are then whole to about a slack out
_FLOORS, _ATLAS_SHARE = (0.14, 0.04, 0.08), 0.73  # of GM, WM and CSF, and what those leave to the atlas
_LEAST_OTHER, _LEAST_PRIOR = 0.01, 1e-3  # priors of OTHER, and at full resolution of all; none is ruled out
_NEAR_BRAIN = 0.003  # reach from which voxels are classified; a lower one takes in more scalp, and more time
_EXPECTED = 0.3  # reach from which a marked lesion counts as brain; under half, for the warp's error
# Near the surface the atlas is in doubt, and cortex and muscle would learn each other's values.
_TEACHES_OTHER, _LEAST_TEACHING = 0.15, 0.02  # the reach under which voxels teach OTHER; the weight in doubt
_DEEP = 0.8  # reach from which the noise is measured, away from the surface's steps
_QUARTILE_STEP = 0.45  # SDs; the lower quartile of the steps between neighbours, which are noise alone
_SAMPLES = 60_000  # voxels from which the classes learn; more are steadier, and slower
_MIXTURE_STEPS = 5  # in each round; more settle the classes further, and take longer
# In mm. The signal has little tissue contrast to lose, and must follow the steep profile at a slab's edge.
_MAP_WAVELENGTH, _SIGNAL_WAVELENGTH = 70.0, 40.0
_LARGEST_STEP = 0.5  # of a log gain in one round, since the step is linearised
# Brain that a steep bias has pushed out of its classes must still be able to pull the field back.
_STRAY_PRIOR, _STRAY_SIGNAL = 0.25, 0.15  # its highest prior of OTHER, and its least feature of the signal
_STRAY_WEIGHT = 0.3  # over that of a classified voxel; more lets what is truly no brain bend the field

_MISLEADING_DAMAGE = 2e3  # mm³; more draws the template's grey matter over itself

_BRIDGE = 2.9  # mm, the radius of the thickest bridge to dura or muscle that is cut; more cuts thin gyri too
_REGROWTH, _REGROWTH_STEPS = 2.0, 3  # mm, and how often; it restores the gyri, but little of the bridges
_SULCUS = 5.9  # mm, the radius of the widest gap that is closed, so that the brain holds its sulci
_RIM = 2.0  # mm around that core, in which the classes decide; more lets in dura
_CORE_DOUBT = 0.05  # the share of its chance that OTHER keeps in the core, where nearly all is brain
_WHOLLY_CORE = 0.99  # share of the enlarged core from which a voxel is brain even without a class
_NEIGHBOURS = 3.0  # mm FWHM; the neighbours' classes steady the decision in noisy voxels
_OWN_SAY = 0.5  # added to the neighbours' chances, so that they can at most treble a prior

_WIDEST_FLUID = 10.0  # mm around the brain that can count as intracranial; fluid goes on down the spine
_FULL = 0.65  # the PD-weighted signal, over the brain's, below which a voxel is mostly bone


class SegmentationError(Exception):
    """The maps do not show a brain that could be segmented; the message says how that appears."""


@dataclass(frozen=True)
class Classification:
    classes: Array  # the chances of GM, WM and CSF in `box`
    brain: Array
    warp: Warp  # a first, coarse one
    box: tuple[slice, ...]  # around the brain
    intracranial_volume: float  # ml, of what was imaged
    flat_maps: Volume  # the maps in that box, free of bias and about 1 in the brain
    voids: Array  # in that box; they had no say
    guide: Volume  # what the warp was fitted to: GM, WM and where they are known, on a sparse grid

    def warp_past(self, damaged: Array, template: Template) -> Warp:
        """Return the warp without the say of what was found `damaged` since: an (x, y, z) mask in `box`."""
        grid = self.flat_maps.grid
        if np.count_nonzero(damaged & ~self.voids) * grid.voxel_volume < _MISLEADING_DAMAGE:
            return self.warp
        grey, white, known = self.guide.data
        healthy = resample(Volume(damaged, grid.affine), self.guide.grid, 0.0).data < 0.1
        return _coarse_warp(
            self.guide.like(np.array([grey, white, known * healthy])), template, self.warp.affine
        )


def segment(
    maps: Sequence[Volume], signal: Volume, known: Array, landmarks: Landmarks, lesions: Array | None
) -> Classification:
    """Segment `maps` (MTsat or R1 first; 0 where invalid) together with a PD-weighted `signal`.

    All are (x, y, z), in any unit. `known` is False where nothing was measured, as opposed to where air was.
    A mask of `lesions` counts as brain, and has no say in the classes, the bias fields and the warp. Without
    one, voids are sought and treated so.
    """
    template = landmarks.template
    images, marked = [*maps, signal], np.zeros_like(known) if lesions is None else lesions
    work, tissues, affine = _placed(images, known, marked, template)
    if lesions is None and work.set_voids_aside(tissues, affine, landmarks):
        # The voids have misled all that was fitted so far. Without them, more of their rim shows.
        work, tissues, affine = _placed(images, known, work.lesions_on(signal.grid), template)
        work.set_voids_aside(tissues, affine, landmarks)
    guide = tissues.like(np.array([*tissues.data[:2], work.known], np.float32))
    warp = _coarse_warp(guide, template, affine)
    points = warp.to_template(work.volume.grid.points())
    tissues = work.classify(template, points, *_BY_WARP)
    chances, placed, brain = work.at_full_resolution([*maps, signal], tissues)
    voids = np.zeros_like(brain)
    if lesions is None and work.lesions.any():
        voids = work.lesions_on(signal.grid)
    if lesions is not None and lesions.any():
        brain |= lesions & (resample(work.volume.like(work.expected), signal.grid, 0.0).data > 0.5)
    brain &= known
    box = bounding_box(brain, signal.grid.steps_for(_WIDEST_FLUID))
    gains = resample(work.volume.like(work.gains.copy()), signal.grid.crop(box))
    flat = gains.data
    for image, channel in zip((*maps, signal), flat, strict=True):
        channel[:] = _features(image.data[box], channel)
    fluid = resample(work.volume.like(work.fluid), gains.grid, 0.0).data > 0.5
    volume = intracranial_volume(gains.like(brain[box]), fluid, flat[-1])
    classes = _moved(chances, placed, box)
    return Classification(
        classes, brain, warp, box, volume, gains.like(flat[:-1]), (voids & brain)[box], guide
    )


def _placed(
    images: Sequence[Volume], known: Array, lesions: Array, template: Template
) -> tuple["_Working", Volume, Array]:
    """A first fit; its tissues; and the affine transform that they give."""
    work = _Working(images, known, lesions)
    pose = warping.find_pose(work.pose_image(), work.known, template)
    if pose.agreement < LEAST_POSE_CORRELATION:
        raise SegmentationError(
            f"no human brain was found (correlation with the template {pose.agreement:.2f}, "
            f"under {LEAST_POSE_CORRELATION})"
        )
    work.crop_to(template, pose.matrix)
    points = transform_points(np.linalg.inv(pose.matrix), work.volume.grid.points())
    tissues = work.classify(template, points, *_BY_POSE)
    mended = warping.with_usual_tissues(tissues, work.lesions, template, pose.matrix)
    return work, tissues, warping.fit_affine(mended, template, pose.matrix)


def _coarse_warp(guide: Volume, template: Template, affine: Array) -> Warp:
    moving = warping.tissues_for_warp(guide, guide.data[2], template, affine)
    return warping.fit_warp(moving, template, affine, warping.COARSE_ITERATIONS)


def _moved(data: Array, source: tuple[slice, ...], target: tuple[slice, ...]) -> Array:
    """(channels, x, y, z) `data` that fill one box of a grid, in another box."""
    out = np.zeros((len(data), *(side.stop - side.start for side in target)), data.dtype)
    shared = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(source, target, strict=True)]

    def within(box: tuple[slice, ...]) -> tuple[slice, ...]:
        sides = zip(shared, box, strict=True)
        return (slice(None), *(slice(low - s.start, max(high, low) - s.start) for (low, high), s in sides))

    out[within(target)] = data[within(source)]
    return out


def _priors(template: Template, fwhm: float, slack: float) -> Volume:
    """GM, WM, CSF, and the reach. Within about `slack` mm of the brain no class is ruled out.

    An atlas of young adults must not decide on old ventricles, nor on where this cortex ends.
    """
    working = template.working.padded(np.full(3, _PRIOR_MARGIN))
    tissues = smooth(working, fwhm)
    reach = smooth(working.like(working.data.sum(0)), _REACH_FWHM * slack).data
    floor = np.array(_FLOORS, np.float32)[:, None, None, None] * np.minimum(_FLOOR_RISE * reach, 1)
    return tissues.like(np.concatenate([_ATLAS_SHARE * tissues.data + floor, reach[None]]))


class _Working:
    """The segmentation's state, on a sparse copy of the images."""

    def __init__(self, images: Sequence[Volume], known: Array, lesions: Array) -> None:
        self.steps = images[-1].grid.steps_for(WORKING_SPACING)
        self.lesions = images[-1].like(lesions).every(self.steps).data
        self.known = images[-1].like(known).every(self.steps).data & ~self.lesions
        self.field_of_view = images[-1].grid.every(self.steps)
        self.images = np.nan_to_num([image.every(self.steps).data for image in images], posinf=0, neginf=0)
        self.volume = Volume(self.images[-1], self.field_of_view.affine)
        self.head = self.volume.data > 0
        imaged = self.head.sum() * self.volume.grid.voxel_volume
        if imaged < _LEAST_VOLUME or min(self.head.shape) < _LEAST_SIDE:
            raise SegmentationError("the imaged volume is too small to hold a human brain")
        self.gains = np.ones_like(self.images)
        self.gains[-1] = self._rough_gain(self.volume)
        self.solid = self.images[-1] > _SOLID * self.gains[-1]
        for channel in range(len(images) - 1):
            self.gains[channel] = max(np.percentile(self.images[channel][self.solid], _MAP_LEVEL), 1e-12)
        self.model: mixture.Mixture | None = None

    def _rough_gain(self, signal: Volume) -> Array:
        """The level of soft tissue around each voxel, which is mostly the receive field."""
        solid = self.head
        for _ in range(_ROUGH_ROUNDS):
            coarse = shrink(signal.like(np.stack([signal.data * solid, solid])), _ROUGH_SPACING)
            total, weight = coarse.data
            level = smooth_weighted(coarse.like(total / np.maximum(weight, 1e-6)), weight, _ROUGH_FWHM)
            gain = resample(extend(level), signal.grid).data
            solid = signal.data > _ROUGH_TISSUE * gain
        return gain

    def crop_to(self, template: Template, affine: Array) -> None:
        """Drop what lies far from the brain."""
        brain = template.working.like(template.working.data.sum(0) > 0.5).every(np.full(3, _BOX_STRIDE))
        to_voxels = np.linalg.inv(self.volume.affine) @ affine @ brain.affine
        voxels = transform_points(to_voxels, np.argwhere(brain.data))
        margin, shape = _MARGIN / self.volume.grid.spacing, np.array(self.head.shape)
        self.corner = np.clip(voxels.min(0) - margin, 0, shape - 1).astype(int)
        end = np.clip(voxels.max(0) + margin, self.corner + 1, shape).astype(int)
        box = tuple(map(slice, self.corner.tolist(), end.tolist()))
        self.volume = self.volume.crop(box)
        self.images, self.gains = self.images[:, *box].copy(), self.gains[:, *box].copy()
        self.head, self.known, self.lesions = (m[box].copy() for m in (self.head, self.known, self.lesions))

    def pose_image(self) -> Volume:
        return self.volume.like(np.clip(self.images[0] / self.gains[0], 0, _POSE_CEILING) * self.solid)

    def lesions_on(self, grid: Grid) -> Array:
        return resample(self.volume.like(self.lesions), grid, 0.0).data > 0.5

    def set_voids_aside(self, tissues: Volume, affine: Array, landmarks: Landmarks) -> bool:
        """Count the voids as lesions, and tell whether there are any."""
        places = transform_points(np.linalg.inv(affine), self.volume.grid.points())
        soft = (self.known | self.lesions) & (self.images[-1] > _SOLID * self.gains[-1])
        voids = find_voids(tissues.like(tissues.data[WM] > 0.5), self.fluid, soft, places, landmarks)
        self.lesions |= voids
        self.known &= ~voids
        return bool(voids.any())

    def classify(self, template: Template, points: Array, fwhm: float, slack: float, rounds: int) -> Volume:
        """Return GM, WM and CSF, under the template's priors at the voxels' (voxels, 3) `points` in it."""
        atlas = sample(_priors(template, fwhm, slack), points, 0.0)
        reach = atlas[3].reshape(self.head.shape)
        region = Region(self.volume.grid, (reach > _NEAR_BRAIN) & self.head & ~self.lesions)
        self.expected = reach > _EXPECTED  # where the template has brain
        priors = atlas[:3, region.indices]
        priors = np.concatenate([priors, np.maximum(1 - priors.sum(0, keepdims=True), _LEAST_OTHER)])
        if np.count_nonzero(priors[OTHER] < mixture.SURELY_BRAIN) < _FEWEST_VOXELS:
            raise SegmentationError("the place of the brain holds almost no valid voxel")
        wavelengths = [_MAP_WAVELENGTH] * (len(self.images) - 1) + [_SIGNAL_WAVELENGTH]
        fitters = [BiasField(self.volume.grid, self.field_of_view, wavelength) for wavelength in wavelengths]
        sampled = _sample_of(region)
        features = _features(self.images[:, region.mask], self.gains[:, region.mask])
        depth, is_other = atlas[3, region.indices], mixture.OWNER == OTHER
        teachers = np.where(is_other[:, None], depth[sampled] < _TEACHES_OTHER, depth[sampled] > 0.5)
        teachers = teachers + np.float32(_LEAST_TEACHING)
        noise = float(np.percentile(np.abs(np.diff(features[0, depth > _DEEP])), 25) / _QUARTILE_STEP)
        model = self.model or mixture.initialise(features[:, sampled], priors[:, sampled], noise)
        sampled_priors = np.ascontiguousarray(priors[:, sampled])
        for _ in range(rounds):
            sampled_features = np.ascontiguousarray(features[:, sampled])
            for _ in range(_MIXTURE_STEPS):
                taught = teachers * model.responsibilities(sampled_features, sampled_priors)
                model = mixture.estimate(sampled_features, taught, noise)
            del taught
            posteriors = model.responsibilities(features, priors)
            strays = _STRAY_WEIGHT * posteriors[is_other].sum(0)
            strays *= (priors[OTHER] < _STRAY_PRIOR) & (features[-1] > _STRAY_SIGNAL)
            self._update_gains(region, features, model, posteriors[:2] + strays * priors[:2], fitters)
            features = _features(self.images[:, region.mask], self.gains[:, region.mask])
        if not model.means[CSF, 0] < model.means[GM, 0] < model.means[WM, 0] / _LEAST_CONTRAST:
            raise SegmentationError("grey and white matter have no contrast")
        self.model, self.priors = model, region.volume(priors).data
        posteriors = region.volume(model.posteriors(features, priors)).data
        self._outline_brain(posteriors)
        self.fluid = posteriors[CSF] > 0.5
        return self.volume.like(_within_brain(posteriors, self.core, self.hull)[0])

    def _update_gains(
        self, region: Region, features: Array, model: mixture.Mixture, shares: Array, fitters: list[BiasField]
    ) -> None:
        def update(channel: int) -> None:
            fitter, level = fitters[channel], model.means[[GM, WM], channel].astype(np.float32)
            precision = shares.T / model.covariances[[GM, WM], channel, channel].astype(np.float32)
            weights = precision @ level**2 + 1e-12
            ratio = features[channel] * (precision @ level) / weights
            current = np.log(self.gains[channel][region.mask])
            target = region.volume(current + np.clip(ratio - 1, -_LARGEST_STEP, _LARGEST_STEP)).data
            self.gains[channel] = np.exp(fitter.fit(target, region.volume(weights).data))

        in_parallel(update, range(len(features)))

    def _outline_brain(self, posteriors: Array) -> None:
        """Cut the thin bridges to dura, muscle and marrow, whose values overlap those of the brain."""
        spacing = self.volume.grid.spacing
        radius = max(_BRIDGE, spacing.min())
        tissue = (posteriors[GM] + posteriors[WM] > 0.5) | (self.lesions & self.expected)
        bulk = masks.largest_component(masks.erode(masks.fill_holes(tissue), radius, spacing))
        for _ in range(_REGROWTH_STEPS):
            bulk = masks.dilate(bulk, max(_REGROWTH, spacing.min()), spacing) & (tissue | bulk)
        self.core = masks.fill_holes(masks.close(bulk, max(_SULCUS, 2 * spacing.min()), spacing))
        self.hull = masks.dilate(self.core, max(_RIM, spacing.min()), spacing)

    def at_full_resolution(
        self, images: Sequence[Volume], tissues: Volume
    ) -> tuple[Array, tuple[slice, ...], Array]:
        """GM, WM and CSF in a box; that box; and the brain's mask on the whole grid."""
        assert self.model is not None
        grid = images[-1].grid
        box = bounding_box(self.hull, 1)
        fine = tuple(
            slice((s.start + c) * n, min((s.stop + c) * n, size))
            for s, c, n, size in zip(box, self.corner, self.steps, grid.shape, strict=True)
        )
        cropped = grid.crop(fine)
        hull = masks.enlarge(self.hull[box], self.steps, cropped) >= 0.5
        region = Region(cropped, hull & (images[-1].data[fine] > 0))
        around = tissues.like(np.concatenate([tissues.data, 1 - tissues.data.sum(0, keepdims=True)]))
        around = smooth(around, _NEIGHBOURS)
        priors = sample(around.like((self.priors + _LEAST_PRIOR) * (around.data + _OWN_SAY)), region)
        values = np.stack([image.data[fine][region.mask] for image in images])
        features = _features(values, sample(self.volume.like(self.gains), region))
        posteriors = self.model.posteriors(features, priors)
        posteriors[:3] *= (features[:-1] < _CEILING).all(0)  # a vessel or a blown-up fit is no tissue
        del values, features, priors
        core = masks.enlarge(self.core[box], self.steps, cropped)
        kept, inside = _within_brain(posteriors, core[region.mask] >= 0.5, np.ones(len(region.indices), bool))
        del posteriors

        brain = np.zeros(grid.shape, bool)
        brain[fine] = masks.fill_holes(region.volume(inside).data | (core > _WHOLLY_CORE))
        return region.volume(kept * brain[fine][region.mask]).data, fine, brain


def _sample_of(region: Region) -> Array:
    """Chosen by position: with every n-th of the region, one voxel more would exchange the whole sample."""
    return np.flatnonzero(region.voxels.sum(1) % max(1, len(region.indices) // _SAMPLES) == 0)


def _features(values: Array, gains: Array) -> Array:
    features = np.clip(values / gains, _FLOOR, _CEILING)
    features[np.isnan(features)] = 0
    return features


def _within_brain(posteriors: Array, core: Array, hull: Array) -> tuple[Array, Array]:
    """GM, WM and CSF inside the brain, and its mask. In the rim around the core, the classes decide."""
    tissue = posteriors[:3].sum(0)
    brain = core | (hull & (tissue > 0.5))
    doubt = np.where(core, np.float32(_CORE_DOUBT), np.float32(1)) * posteriors[OTHER]
    return posteriors[:3] * (brain / (tissue + doubt + 1e-20)), brain


def intracranial_volume(brain: Volume, fluid: Array, signal: Array) -> float:
    """Return the ml of the (x, y, z) masks of the `brain`, and of the `fluid` around a shrunken one.

    The maps of bone are noise, and can look like fluid. But bone gives no PD-weighted `signal`.
    """
    filled = signal > _FULL * np.median(signal[brain.data])
    steps = int(np.ceil(_WIDEST_FLUID / brain.grid.spacing.min()))
    inside = ndimage.binary_dilation(brain.data, iterations=steps, mask=fluid & filled)
    return np.count_nonzero(inside) * brain.grid.voxel_volume / 1000
