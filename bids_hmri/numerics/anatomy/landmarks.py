"""What the atlas knows about each place in the brain, and a head's deep nuclei and named structures."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Volume, bounding_box, transform_points
from bids_hmri.numerics.anatomy.template import (
    CEREBELLAR_WHITE,
    CEREBELLUM,
    CEREBRAL_WHITE,
    DEEP,
    LESIONS,
    MIXED,
    NUCLEI,
    VENTRICLE,
    StructureAtlas,
    Template,
)
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import shrink, smooth
from bids_hmri.numerics.spatial.resampling import resample, sample, sample_nearest

_NUCLEI_REACH = 55.0  # mm from the brain's centre

_ATLAS_SLACK = 3.0  # mm FWHM, for the error of the warp
_POOLING = 2.5  # mm FWHM over which neighbours share their evidence
_LEAST_VOXELS = 8
_TAIL = 4.0  # degrees of freedom; veins and calcium are far from any class's mean

_GREY, _WHITE, _FLUID = 1, 2, 3
_LEAST_VENTRICLE = 0.05  # of the atlas's probability


@dataclass(frozen=True, eq=False)
class Landmarks:
    template: Template
    atlas: StructureAtlas

    def prepare(self) -> tuple[Volume, ...]:
        """Work out now what every head will need."""
        return self.with_grey_nuclei.working, self.depth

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
        """Any `template` with GM in its nuclei. `to_default` takes its points to the default template's."""
        grid, chance = template.grid(), self.nuclei.like(self.nuclei.data.sum(0))
        reach = np.abs(np.linalg.inv(grid.affine)[:3, :3]).sum(1) * _NUCLEI_REACH
        centre = transform_points(np.linalg.inv(grid.affine), template.centre)
        low, high = np.maximum(centre - reach, 0), np.minimum(centre + reach, grid.shape)
        box = tuple(slice(int(a), int(b)) for a, b in zip(low, high, strict=True))
        points = grid.crop(box).points()
        inside = sample(chance, to_default.to_head(points) if to_default else points, 0.0)
        share = np.clip(2 * inside - 0.5, 0, 1).reshape(grid.crop(box).shape)
        return Template(template.name, partial(_with_white_as_grey, template, box, share))

    @cached_property
    def ventricles(self) -> Volume:
        return self._deep(DEEP.index(VENTRICLE))

    @cached_property
    def depth(self) -> Volume:
        """In mm, below all grey matter but the NUCLEI and below the brain's surface."""
        working = self.template.working
        labels = sample_nearest(self.atlas.territories, working.grid.points()).reshape(working.grid.shape)
        # In the template, the ventricles' walls count as grey matter.
        walls = masks.dilate(self.ventricles.data > 0.2, 2.0, working.grid.spacing)
        grey = (working.data[0] > 0.5) & (labels > 0) & ~self.atlas.is_one_of(labels, *NUCLEI) & ~walls
        grey |= self._deep(slice(len(NUCLEI), DEEP.index(VENTRICLE))).data > 0.3
        inside = (working.data[1] > 0.2) | walls | (self._deep(slice(None)).data > 0.05)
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


def locate_nuclei(features: Volume, shares: Array, warp: Warp, landmarks: Landmarks) -> Nuclei:
    """`features` are a brightness and perhaps R2*, and `shares` are GM, WM and CSF on the same grid."""
    grid, atlas = features.grid, landmarks.nuclei
    places = transform_points(atlas.affine, np.argwhere(atlas.data.sum(0) > 0.005)[::7].astype(np.float32))
    voxels = transform_points(np.linalg.inv(grid.affine), warp.to_head(places)).round().astype(int)
    near, labels = np.zeros(grid.shape, bool), np.zeros(grid.shape, np.uint8)
    near[tuple(voxels.clip(0, np.array(grid.shape) - 1).T)] = True
    box = bounding_box(near, grid.steps_for(4.0))
    local, tissues = features.crop(box), shares[(slice(None), *box)]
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
    anywhere, solid = priors.sum(0), shares[:2].sum(0) > 0.9
    around = solid & (anywhere > 0.01) & (anywhere < 0.2)
    members = [solid & (prior > 0.8 * prior.max()) & (prior > 0.3) for prior in priors]
    members += [around & (shares[1] > 0.5), around & (shares[0] > 0.9)]
    rest = np.maximum(1 - anywhere, 0.01)
    chances = np.concatenate([priors**2, [0.85 * rest**2, 0.15 * rest**2]])
    seen = [np.count_nonzero(mask) >= _LEAST_VOXELS for mask in members]
    if not all(seen[len(NUCLEI) :]):
        return (chances / chances.sum(0))[: len(NUCLEI)]

    samples = [features.data[:, mask] for mask, known in zip(members, seen, strict=True) if known]
    centres = [np.median(values, axis=1) for values in samples]
    scale = np.mean(
        [1.48 * np.median(np.abs(v - c[:, None]), axis=1) for v, c in zip(samples, centres, strict=True)], 0
    )
    # A nucleus is not uniform, and with fluid in the voxel the values say nothing about the rest.
    scale = np.maximum(scale, 0.05 * np.abs(centres[-2]) + 1e-6)[:, None, None, None]
    distances = np.array([(((features.data - c[:, None, None, None]) / scale) ** 2).sum(0) for c in centres])
    evidence = -0.5 * (_TAIL + len(scale)) * np.log1p(distances / _TAIL) * solid
    evidence = (evidence + smooth(features.like(evidence), _POOLING).data) / 2
    chances[~np.array(seen)] = 0
    chances[seen] *= np.exp(evidence - evidence.max(0))
    return (chances / chances.sum(0))[: len(NUCLEI)].astype(np.float32)


def label_structures(
    places: Array, tissues: Array, nuclei: Array, lesions: Array, landmarks: Landmarks
) -> Array:
    """The (voxels,) indices of the atlas's names, and 0 for none.

    `places` are the voxels' (voxels, 3) points in the default template. `tissues` and `nuclei` are their
    labels, and `lesions` is a mask.
    """
    atlas, right = landmarks.atlas, places[:, 0] > 0
    territory = sample_nearest(atlas.territories, places)
    labels = territory * ((tissues == _GREY) & ~atlas.is_one_of(territory, *NUCLEI))

    def paint(structure: str, where: Array) -> None:
        labels[where] = atlas.index(structure) + right[where]

    paint(CEREBRAL_WHITE, tissues == _WHITE)
    paint(CEREBELLAR_WHITE, (tissues == _WHITE) & atlas.is_one_of(territory, CEREBELLUM))
    mixed = np.isin(tissues, (_GREY, _WHITE)) & atlas.is_one_of(territory, *MIXED)
    labels[mixed] = territory[mixed]
    fluid = tissues == _FLUID
    fluid[fluid] = sample(landmarks.ventricles, places[fluid], 0.0) > _LEAST_VENTRICLE
    paint(VENTRICLE, fluid)
    for number, nucleus in enumerate(NUCLEI, 1):
        paint(nucleus, nuclei == number)
    labels[lesions] = atlas.index(LESIONS)
    return labels


def name_places(places: Array, tissue: str, landmarks: Landmarks) -> list[str]:
    """The structure of this `tissue`, GM or WM, at each of the default template's (n, 3) `places`."""
    atlas = landmarks.atlas
    territory = nearest_territory(atlas.territories, places)
    if tissue == "GM":
        return [atlas.names.get(int(label), "") for label in territory]
    described = []
    for label, place in zip(territory, places, strict=True):
        name, side = atlas.names.get(int(label), ""), int(place[0] > 0)
        if atlas.is_one_of(label, CEREBELLUM):
            name = atlas.names[atlas.index(CEREBELLAR_WHITE) + side]
        elif not atlas.is_one_of(label, *MIXED):
            near = f" near the {name.split(' ', 1)[1]}" if name else ""
            name = atlas.names[atlas.index(CEREBRAL_WHITE) + side] + near
        described.append(name)
    return described


def nearest_territory(territories: Volume, places: Array) -> Array:
    """The label at each place, or else the nearest one within about a centimetre."""
    labels = sample_nearest(territories, places)
    offsets = np.indices((11, 11, 11)).reshape(3, -1).T * 2.0 - 10
    offsets = offsets[np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")]
    for n in np.flatnonzero(labels == 0):
        around = sample_nearest(territories, places[n] + offsets)
        labels[n] = around[np.argmax(around > 0)]
    return labels
