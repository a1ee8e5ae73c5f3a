"""The atlas knows each place in the default template's brain, and finds a head's deep nuclei.

The deep nuclei's values lie between those of cortex and white matter, and are learned in each head, since
people differ.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Volume, bounding_box, transform_points
from bids_hmri.numerics.anatomy.mixture import SD_PER_MAD
from bids_hmri.numerics.anatomy.template import (
    DEEP,
    NUCLEI,
    VENTRICLE,
    StructureAtlas,
    Template,
)
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import shrink, smooth
from bids_hmri.numerics.spatial.resampling import resample, resample_nearest, sample

_NUCLEI_REACH = 55.0  # mm from the brain's centre, within which they all lie
_PAINT_SLOPE, _PAINT_OFFSET = 2, 0.5  # WM turns grey between a nucleus's probabilities 0.25 and 0.75
_WALL_CHANCE, _WALL = 0.2, 2.0  # a ventricle's probability, and mm around it; the template's walls are grey
_DEEP_GREY = 0.3  # probability from which the other deep structures are GM; low, so no rim is a lesion
_INSIDE_WHITE, _INSIDE_DEEP = 0.2, 0.05  # probabilities that lie under the surface; low, to leave no gap

_AFFINE_SLACK = 10.0  # mm FWHM

_NEAR_NUCLEI = 0.005  # probability of any of them, for a place to lie in their box; low, to cut none
_BOX_STRIDE, _BOX_MARGIN = 7, 4.0  # every n-th place is warped to save time, and mm make up for the others
_ATLAS_SLACK = 5.0  # mm FWHM, for the error of the warp
_PURE = 0.9  # share of a voxel; with more fluid or other tissue in it, its values say nothing about the rest
_CORE, _LEAST_CORE = 0.8, 0.3  # of a nucleus's highest prior, and outright; higher gives purer, fewer voxels
_AROUND = (0.01, 0.2)  # priors of the nuclei, between which the tissue is near them but hardly one of them
_LEAST_REST = 0.01  # prior of being no nucleus, so that the values can overrule the atlas
_PRIOR_POWER = 2  # sharpens the blurred priors; a higher one gives the atlas more say against the values
_WHITE_AROUND, _GREY_AROUND = 0.85, 0.15  # shares of being none; the nuclei lie mostly in white matter
_LEAST_VOXELS = 8  # for a class to learn its values; the median of fewer is mostly noise
_LEAST_SPREAD = 0.05  # of the values of the WM around, since a nucleus is not uniform
_TAIL = 4.0  # degrees of freedom; veins and calcium are far from any class's mean
_ROUNDS, _SURE = (
    3,
    0.8,
)  # a nucleus learns anew from the voxels with this chance, since the atlas may miss its core
_POOLING = 2.5  # mm FWHM over which neighbours share their evidence; wider is steadier, but blurs borders


@dataclass(frozen=True, eq=False)
class Landmarks:
    template: Template
    atlas: StructureAtlas

    def prepare(self) -> tuple[Volume, ...]:
        """Work out now, and return, what every head will need."""
        return self.expectations, self.usual_white, self.from_ventricles

    def _deep(self, structures: int | slice) -> Volume:
        """The probability of any of these, on the working grid."""
        grid, deep = self.template.working.grid, self.atlas.deep
        chance = deep.like(deep.data[structures].reshape(-1, *deep.grid.shape).sum(0))
        return resample(shrink(chance, float(grid.spacing.min())), grid, 0.0)

    @cached_property
    def nuclei(self) -> Volume:
        """The probability of each of NUCLEI."""
        return self.atlas.deep.like(self.atlas.deep.data[: len(NUCLEI)])

    @cached_property
    def with_grey_nuclei(self) -> Template:
        """What a head is warped to. A T1-weighted template takes most of the pallidum for white matter."""
        return self.painted(self.template, None)

    def painted(self, template: Template, to_default: Warp | None) -> Template:
        """Return any `template` with GM in its nuclei. `to_default` leads to the default one's points."""
        grid, chance = template.grid(), self.nuclei.like(self.nuclei.data.sum(0))
        reach = np.abs(np.linalg.inv(grid.affine)[:3, :3]).sum(1) * _NUCLEI_REACH
        centre = transform_points(np.linalg.inv(grid.affine), template.centre)
        low, high = np.maximum(centre - reach, 0), np.minimum(centre + reach, grid.shape)
        box = tuple(slice(int(a), int(b)) for a, b in zip(low, high, strict=True))
        points = grid.crop(box).points()
        inside = sample(chance, to_default.to_head(points) if to_default else points, 0.0)
        share = np.clip(_PAINT_SLOPE * inside - _PAINT_OFFSET, 0, 1).reshape(grid.crop(box).shape)
        return Template(template.name, partial(_with_white_as_grey, template, box, share))

    @cached_property
    def ventricles(self) -> Volume:
        return self._deep(DEEP.index(VENTRICLE))

    @cached_property
    def from_ventricles(self) -> Volume:
        """The distance in mm from the lateral ventricles."""
        chance = self.ventricles
        return chance.like(ndimage.distance_transform_edt(chance.data < 0.5, chance.grid.spacing))

    @cached_property
    def usual_white(self) -> Volume:
        """The share of WM around each place, which an affine transform is exact enough to tell."""
        working = self.with_grey_nuclei.working
        return smooth(working.like(working.data[1]), _AFFINE_SLACK)

    @cached_property
    def expectations(self) -> Volume:
        """What belongs in each place: WM, its depth in cm up to 1, a ventricle, a nucleus, other deep GM."""
        working = self.with_grey_nuclei.working
        depth = np.minimum(self.depth.data / 10, 1)
        deep = (self._deep(slice(len(NUCLEI))), self._deep(slice(len(NUCLEI), DEEP.index(VENTRICLE))))
        rows = [working.data[1], depth, self.ventricles.data, *(chance.data for chance in deep)]
        return working.like(np.array(rows, np.float32))

    @cached_property
    def depth(self) -> Volume:
        """In mm, below all grey matter but the NUCLEI and below the brain's surface."""
        working = self.template.working
        labels = resample_nearest(self.atlas.territories, working.grid)
        walls = masks.dilate(self.ventricles.data > _WALL_CHANCE, _WALL, working.grid.spacing)
        grey = (working.data[0] > 0.5) & (labels > 0) & ~self.atlas.is_one_of(labels, *NUCLEI) & ~walls
        grey |= self._deep(slice(len(NUCLEI), DEEP.index(VENTRICLE))).data > _DEEP_GREY
        inside = (working.data[1] > _INSIDE_WHITE) | walls | (self._deep(slice(None)).data > _INSIDE_DEEP)
        return working.like(ndimage.distance_transform_edt(inside & ~grey, working.grid.spacing))


def _with_white_as_grey(template: Template, box: tuple[slice, ...], share: Array) -> Volume:
    tissues = template.own_tissues()
    claimed = tissues.data[1][box] * share
    tissues.data[0][box] += claimed
    tissues.data[1][box] -= claimed
    return tissues


@dataclass(frozen=True)
class Nuclei:
    labels: Array  # (x, y, z): 0, or 1 more than the place in NUCLEI
    box: tuple[slice, ...]  # around them
    chance: Array  # in that box, that a voxel's tissue belongs to any of them


def locate_nuclei(
    features: Volume, shares: Array, damaged: Array, warp: Warp, landmarks: Landmarks
) -> Nuclei:
    """Find the nuclei from (channels, x, y, z) `features`: a brightness, and perhaps R2*.

    `shares` are GM, WM and CSF on the same grid, as (3, x, y, z). What is `damaged` belongs to none.
    """
    grid, atlas = features.grid, landmarks.nuclei
    in_atlas = np.argwhere(atlas.data.sum(0) > _NEAR_NUCLEI)[::_BOX_STRIDE].astype(np.float32)
    places = transform_points(atlas.affine, in_atlas)
    voxels = transform_points(np.linalg.inv(grid.affine), warp.to_head(places)).round().astype(int)
    near, labels = np.zeros(grid.shape, bool), np.zeros(grid.shape, np.uint8)
    near[tuple(voxels.clip(0, np.array(grid.shape) - 1).T)] = True
    box = bounding_box(near, grid.steps_for(_BOX_MARGIN))
    local, tissues = features.crop(box), shares[:, *box] * ~damaged[box]
    priors = sample(atlas, warp.to_template(local.grid.points()), 0.0)
    chances = _chances(local, priors.reshape(-1, *local.grid.shape), tissues)
    total = chances.sum(0)
    labels[box] = (1 + chances.argmax(0)) * ((total > 0.5) & (tissues[:2].sum(0) > 0.5))
    return Nuclei(labels, box, total)


def _chances(features: Volume, priors: Array, shares: Array) -> Array:
    """The chance that the tissue in a voxel belongs to each of NUCLEI, as (nuclei, x, y, z).

    Each nucleus learns its values from its core. Where they equal those around it, the atlas decides.
    """
    priors = smooth(features.like(priors), _ATLAS_SLACK).data
    anywhere, solid = priors.sum(0), shares[:2].sum(0) > _PURE
    around = solid & (anywhere > _AROUND[0]) & (anywhere < _AROUND[1])
    members = [solid & (prior > _CORE * prior.max()) & (prior > _LEAST_CORE) for prior in priors]
    members += [around & (shares[1] > 0.5), around & (shares[0] > _PURE)]
    rest = np.maximum(1 - anywhere, _LEAST_REST) ** _PRIOR_POWER
    chances = np.concatenate([priors**_PRIOR_POWER, [_WHITE_AROUND * rest, _GREY_AROUND * rest]])
    seen = [np.count_nonzero(mask) >= _LEAST_VOXELS for mask in members]
    if not all(seen[len(NUCLEI) :]):
        return (chances / chances.sum(0))[: len(NUCLEI)]

    chances[~np.array(seen)] = 0
    known = [mask for mask, is_seen in zip(members, seen, strict=True) if is_seen]
    for _ in range(_ROUNDS):
        found = chances[seen] * _likelihoods(features, known, solid)
        found /= found.sum(0)
        cores = [solid & (own > _SURE) for own in found[:-2]]
        known[:-2] = [
            new if new.sum() >= _LEAST_VOXELS else old for new, old in zip(cores, known, strict=False)
        ]
    chances[seen] = found
    return chances[: len(NUCLEI)].astype(np.float32)


def _likelihoods(features: Volume, members: list[Array], solid: Array) -> Array:
    """Of each voxel's values under each class, whose `members` end with the WM and GM around the nuclei."""
    samples = [features.data[:, mask] for mask in members]
    centres = [np.median(values, axis=1) for values in samples]
    deviations = [np.median(np.abs(v - c[:, None]), axis=1) for v, c in zip(samples, centres, strict=True)]
    scale = np.mean(SD_PER_MAD * np.array(deviations), 0)
    scale = np.maximum(scale, _LEAST_SPREAD * np.abs(centres[-2]) + 1e-6)[:, None, None, None]
    distances = np.array([(((features.data - c[:, None, None, None]) / scale) ** 2).sum(0) for c in centres])
    evidence = -0.5 * (_TAIL + len(scale)) * np.log1p(distances / _TAIL) * solid
    evidence = (evidence + smooth(features.like(evidence), _POOLING).data) / 2
    return np.exp(evidence - evidence.max(0))
