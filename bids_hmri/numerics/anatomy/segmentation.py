"""Tissue probabilities of a human brain from quantitative maps, with warped priors and bias fields."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Region, Volume, bounding_box, transform_points
from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.anatomy import mixture
from bids_hmri.numerics.anatomy.bias import BiasField
from bids_hmri.numerics.anatomy.mixture import CSF, GM, OTHER, WM
from bids_hmri.numerics.anatomy.template import WORKING_SPACING, Template
from bids_hmri.numerics.anatomy.warping import find_pose, fit_affine, fit_warp, tissues_for_warp
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import extend, shrink, smooth, smooth_weighted
from bids_hmri.numerics.spatial.resampling import resample, sample

LEAST_POSE_CORRELATION = 0.45  # with the template, for the image to show a human brain
# The signal has little tissue contrast to lose, and must follow the steep profile at the edge of a slab.
_MAP_WAVELENGTH, _SIGNAL_WAVELENGTH = 70.0, 40.0
_MARGIN = 20.0  # mm
_SAMPLES = 60_000
_CEILING = 2.5  # features are scaled to about 1 in the brain

WIDEST_FLUID = 10.0  # mm; fluid goes on down the spine
_FULL = 0.65  # the PD-weighted signal, over the brain's, below which a voxel is mostly bone


class SegmentationError(Exception):
    """The maps do not show a brain that could be segmented; the message says how that appears."""


@dataclass(frozen=True)
class Classification:
    classes: Array  # the chances of GM, WM and CSF in `box`
    brain: Array
    warp: Warp  # a first, coarse one
    agreement: float
    box: tuple[slice, ...]  # around the brain
    flat_maps: Volume  # the maps in that box, free of bias and about 1 in the brain
    intracranial_volume: float  # ml, of what was imaged


def segment(
    maps: Sequence[Volume], signal: Volume, known: Array, template: Template, lesions: Array | None = None
) -> Classification:
    """Segment `maps` (MTsat or R1 first; 0 where invalid) together with a PD-weighted `signal`.

    `known` is False where nothing was measured, as opposed to where air was. A mask of `lesions` counts
    as brain, and has no say in the classes, the bias fields and the warp.
    """
    steps = signal.grid.steps_for(WORKING_SPACING)
    lesions = np.zeros_like(known) if lesions is None else lesions
    work = _Working(
        [image.every(steps) for image in (*maps, signal)],
        *(signal.like(mask).every(steps).data for mask in (known & ~lesions, lesions)),
    )
    pose = find_pose(work.pose_image(), work.known, template)
    if pose.agreement < LEAST_POSE_CORRELATION:
        raise SegmentationError(
            f"no human brain was found (correlation with the template {pose.agreement:.2f}, "
            f"under {LEAST_POSE_CORRELATION})"
        )
    work.crop_to(template, pose.matrix)
    points = transform_points(np.linalg.inv(pose.matrix), work.volume.grid.points())
    tissues = work.classify(sample(_priors(template, 8.0, 7.0), points, 0.0), rounds=4)

    affine = fit_affine(tissues, template, pose.matrix)
    warp = fit_warp(tissues_for_warp(tissues, work.known, template, affine), template, affine, (20, 20, 0))
    points = warp.to_template(work.volume.grid.points())
    tissues = work.classify(sample(_priors(template, 4.0, 6.0), points, 0.0), rounds=3)
    chances, placed, brain = work.at_full_resolution([*maps, signal], tissues)
    if lesions.any():
        brain |= lesions & (resample(work.volume.like(work.expected), signal.grid, 0.0).data > 0.5)
    brain &= known
    box = bounding_box(brain, signal.grid.steps_for(WIDEST_FLUID))
    gains = resample(work.volume.like(work.gains.copy()), signal.grid.crop(box))
    flat = gains.data
    for image, channel in zip((*maps, signal), flat, strict=True):
        channel[:] = _features(image.data[box], channel)
    fluid = resample(work.volume.like(work.fluid), gains.grid, 0.0).data > 0.5
    volume = intracranial_volume(gains.like(brain[box]), fluid, flat[-1])
    return Classification(
        _moved(chances, placed, box), brain, warp, pose.agreement, box, gains.like(flat[:-1]), volume
    )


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
    """GM, WM, CSF, and the blurred brain. Within about `slack` mm of the brain no class is ruled out.

    An atlas of young adults must not decide on old ventricles, nor on where this cortex ends.
    """
    working = template.working.padded(np.full(3, 5))
    tissues = smooth(working, fwhm)
    reach = smooth(working.like(working.data.sum(0)), 2.5 * slack).data
    floor = np.array([0.14, 0.04, 0.08], np.float32)[:, None, None, None] * np.minimum(8 * reach, 1)
    return tissues.like(np.concatenate([0.73 * tissues.data + floor, reach[None]]))


class _Working:
    """The segmentation's state, on a sparse copy of the images."""

    def __init__(self, images: Sequence[Volume], known: Array, lesions: Array) -> None:
        self.volume, self.field_of_view = images[-1], images[-1].grid
        self.known, self.lesions = known, lesions
        self.images = np.nan_to_num([image.data for image in images], nan=0, posinf=0, neginf=0)
        signal = self.volume.like(self.images[-1])
        self.head = signal.data > 0
        if self.head.sum() * signal.grid.voxel_volume < 200e3 or min(signal.grid.shape) < 12:
            raise SegmentationError("the imaged volume is too small to hold a human brain")
        self.gains = np.ones_like(self.images)
        self.gains[-1] = self._rough_gain(signal)
        self.solid = self.images[-1] > 0.45 * self.gains[-1]
        for channel in range(len(images) - 1):
            self.gains[channel] = max(np.percentile(self.images[channel][self.solid], 75), 1e-12)
        self.model: mixture.Mixture | None = None

    def _rough_gain(self, signal: Volume) -> Array:
        """The level of soft tissue around each voxel, which is mostly the receive field."""
        solid = self.head
        for _ in range(2):
            coarse = shrink(signal.like(np.stack([signal.data * solid, solid])), 8.0)
            total, weight = coarse.data
            level = extend(smooth_weighted(coarse.like(total / np.maximum(weight, 1e-6)), weight, 35.0))
            gain = resample(level, signal.grid).data
            solid = signal.data > 0.6 * gain
        return gain

    def crop_to(self, template: Template, affine: Array) -> None:
        """Drop what lies far from the brain."""
        brain = template.working.like(template.working.data.sum(0) > 0.5).every(np.full(3, 3))
        voxels = transform_points(
            np.linalg.inv(self.volume.affine) @ affine @ brain.affine, np.argwhere(brain.data).astype(float)
        )
        margin, shape = _MARGIN / self.volume.grid.spacing, np.array(self.head.shape)
        self.corner = np.clip(voxels.min(0) - margin, 0, shape - 1).astype(int)
        box = tuple(
            map(
                slice,
                self.corner.tolist(),
                np.clip(voxels.max(0) + margin, self.corner + 1, shape).astype(int).tolist(),
            )
        )
        self.volume = self.volume.crop(box)
        self.images, self.gains, self.head, self.known, self.lesions = (
            self.volume.like(a).crop(box).data
            for a in (self.images, self.gains, self.head, self.known, self.lesions)
        )

    def pose_image(self) -> Volume:
        return self.volume.like(np.clip(self.images[0] / self.gains[0], 0, 1.4) * self.solid)

    def classify(self, atlas: Array, rounds: int) -> Volume:
        """Fit the mixture and the bias fields in turn; returns GM, WM and CSF."""
        reach = atlas[3].reshape(self.head.shape)
        region = Region(self.volume.grid, (reach > 0.003) & self.head & ~self.lesions)
        self.expected = reach > 0.3  # where the template has brain
        priors = atlas[:3, region.indices]
        priors = np.concatenate([priors, np.maximum(1 - priors.sum(0, keepdims=True), 0.01)])
        if np.count_nonzero(priors[OTHER] < 0.1) < 1000:
            raise SegmentationError("the place of the brain holds almost no valid voxel")
        wavelengths = [_MAP_WAVELENGTH] * (len(self.images) - 1) + [_SIGNAL_WAVELENGTH]
        fitters = [BiasField(self.volume.grid, self.field_of_view, wavelength) for wavelength in wavelengths]
        sampled = _sample_of(region)
        features = _features(self.images[:, region.mask], self.gains[:, region.mask])
        # Near the surface the atlas is in doubt, and cortex and muscle would learn each other's values.
        depth = atlas[3, region.indices]
        teachers = np.where(
            (mixture.OWNER == OTHER)[:, None], depth[sampled] < 0.15, depth[sampled] > 0.5
        ) + np.float32(0.02)
        # The smallest steps between neighbours are noise alone: 0.45 sigma is their lower quartile.
        noise = float(np.percentile(np.abs(np.diff(features[0, depth > 0.8])), 25) / 0.45)
        model = self.model or mixture.initialise(features[:, sampled], priors[:, sampled], noise)
        for _ in range(rounds):
            sampled_features, sampled_priors = (
                np.ascontiguousarray(features[:, sampled]),
                np.ascontiguousarray(priors[:, sampled]),
            )
            for _ in range(5):
                model = mixture.estimate(
                    sampled_features,
                    teachers * model.responsibilities(sampled_features, sampled_priors),
                    noise,
                )
            posteriors = model.responsibilities(features, priors)
            # Brain that a steep bias has pushed out of its classes must still be able to pull the field back.
            strays = (
                posteriors[mixture.OWNER == OTHER].sum(0) * (priors[OTHER] < 0.25) * (features[-1] > 0.15)
            )
            self._update_gains(region, features, model, posteriors[:2] + 0.3 * strays * priors[:2], fitters)
            features = _features(self.images[:, region.mask], self.gains[:, region.mask])
        if not model.means[CSF, 0] < model.means[GM, 0] < model.means[WM, 0] / 1.08:
            raise SegmentationError("grey and white matter have no contrast")
        self.model, self.priors = model, region.volume(priors).data
        posteriors = region.volume(model.posteriors(features, priors)).data
        self._outline_brain(posteriors)
        self.fluid = posteriors[CSF] > 0.5
        return self.volume.like(_within_brain(posteriors, self.core, self.hull)[0])

    def _update_gains(
        self,
        region: Region,
        features: Array,
        model: mixture.Mixture,
        responsibilities: Array,
        fitters: list[BiasField],
    ) -> None:
        def update(channel: int) -> None:
            fitter, level = fitters[channel], model.means[[GM, WM], channel].astype(np.float32)
            precision = responsibilities.T / model.covariances[[GM, WM], channel, channel].astype(np.float32)
            weights = precision @ level**2 + 1e-12
            ratio = features[channel] * (precision @ level) / weights
            current = np.log(self.gains[channel][region.mask])
            target = region.volume(current + np.clip(ratio - 1, -0.5, 0.5)).data
            self.gains[channel] = np.exp(fitter.fit(target, region.volume(weights).data))

        in_parallel(update, range(len(features)))

    def _outline_brain(self, posteriors: Array) -> None:
        """Cut the thin bridges to dura, muscle and marrow, whose values overlap those of the brain."""
        spacing = self.volume.grid.spacing
        radius = max(2.9, spacing.min())
        tissue = (posteriors[GM] + posteriors[WM] > 0.5) | (self.lesions & self.expected)
        bulk = masks.largest_component(masks.erode(masks.fill_holes(tissue), radius, spacing))
        for _ in range(3):
            bulk = masks.dilate(bulk, max(2.0, spacing.min()), spacing) & (tissue | bulk)
        self.core = masks.fill_holes(masks.close(bulk, max(5.9, 2 * spacing.min()), spacing))
        self.hull = masks.dilate(self.core, max(2.0, spacing.min()), spacing)

    def at_full_resolution(
        self, images: Sequence[Volume], tissues: Volume
    ) -> tuple[Array, tuple[slice, ...], Array]:
        """GM, WM and CSF in a box; that box; and the brain's mask on the whole grid."""
        assert self.model is not None
        grid = images[-1].grid
        steps = grid.steps_for(WORKING_SPACING)
        box = bounding_box(self.hull, 1)
        fine = tuple(
            slice((s.start + c) * n, min((s.stop + c) * n, size))
            for s, c, n, size in zip(box, self.corner, steps, grid.shape, strict=True)
        )
        cropped = grid.crop(fine)
        hull = masks.enlarge(self.hull[box], steps, cropped) >= 0.5
        region = Region(cropped, hull & (images[-1].data[fine] > 0))
        # The neighbours' classes steady the decision in noisy voxels.
        around = smooth(
            tissues.like(np.concatenate([tissues.data, 1 - tissues.data.sum(0, keepdims=True)])), 3.0
        )
        priors = sample(around.like((self.priors + 1e-3) * (around.data + 0.5)), region)
        values = np.stack([image.data[fine][region.mask] for image in images])
        features = _features(values, sample(self.volume.like(self.gains), region))
        posteriors = self.model.posteriors(features, priors)
        posteriors[:3] *= (features[:-1] < _CEILING).all(0)  # a vessel or a blown-up fit is no tissue
        del values, features, priors
        core = masks.enlarge(self.core[box], steps, cropped)
        kept, inside = _within_brain(posteriors, core[region.mask] >= 0.5, np.ones(len(region.indices), bool))
        del posteriors

        brain = np.zeros(grid.shape, bool)
        brain[fine] = masks.fill_holes(region.volume(inside).data | (core > 0.99))
        return region.volume(kept * brain[fine][region.mask]).data, fine, brain


def _sample_of(region: Region) -> Array:
    """Chosen by position: with every n-th of the region, one voxel more would exchange the whole sample."""
    return np.flatnonzero(region.voxels.sum(1) % max(1, len(region.indices) // _SAMPLES) == 0)


def _features(values: Array, gains: Array) -> Array:
    features = np.clip(values / gains, -0.5, _CEILING)
    features[np.isnan(features)] = 0
    return features


def _within_brain(posteriors: Array, core: Array, hull: Array) -> tuple[Array, Array]:
    """GM, WM and CSF inside the brain, and its mask. In the rim around the core, the classes decide."""
    tissue = posteriors[:3].sum(0)
    brain = core | (hull & (tissue > 0.5))
    doubt = np.where(core, np.float32(0.05), np.float32(1)) * posteriors[OTHER]
    return posteriors[:3] * (brain / (tissue + doubt + 1e-20)), brain


def intracranial_volume(brain: Volume, fluid: Array, signal: Array) -> float:
    """In ml: the `brain` mask, and the `fluid` that takes the place of a shrunken brain.

    The maps of bone are noise, and can look like fluid. But bone gives no PD-weighted `signal`.
    """
    filled = signal > _FULL * np.median(signal[brain.data])
    steps = int(np.ceil(WIDEST_FLUID / brain.grid.spacing.min()))
    inside = ndimage.binary_dilation(brain.data, iterations=steps, mask=fluid & filled)
    return np.count_nonzero(inside) * brain.grid.voxel_volume / 1000
