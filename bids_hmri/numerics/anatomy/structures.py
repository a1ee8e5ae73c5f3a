"""For named structures, the atlas gives the place, and the head's own tissues give the borders."""

from itertools import product

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.numerics.anatomy.landmarks import Landmarks
from bids_hmri.numerics.anatomy.template import (
    CEREBELLAR_WHITE,
    CEREBELLUM,
    CEREBRAL_WHITE,
    DEEP,
    IRON_NUCLEI,
    MIXED,
    NUCLEI,
    VENTRICLE,
    WHITE_IN_LOBES,
    WHITE_PARTS,
    tissue_labels,
)
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.resampling import sample, sample_nearest

FOUND = (*NUCLEI, *IRON_NUCLEI)  # in each head's own maps
_GREY, _WHITE, _FLUID = 1, 2, 3
_LEAST_VENTRICLE = 0.05  # of the atlas's probability; low, since ventricles differ widely between people
# The least product of the atlas's probability and the voxel's tissue. Their fibres make some of them white.
_LIMBIC, _WHITE_IN_LIMBIC = {"hippocampus": 0.26, "amygdala": 0.3}, 0.5
_SUPERFICIAL, _PERIVENTRICULAR = 4.0, 5.0  # mm from the head's own cortex, and from its ventricles
_NAME_REACH, _NAME_STEP = 10, 2  # mm along each axis in which a name is sought; further off, it would mislead


def label_structures(
    brain: Region, warp: Warp, shares: Array, nuclei: Array, damaged: Array, landmarks: Landmarks
) -> Array:
    """Return the indices of the atlas's names over the `brain`, and 0 for none.

    `shares` are GM, WM and CSF as (3, voxels). `nuclei` are 0, or 1 more than the place in FOUND. Where the
    mask `damaged` is set, the label is the one that the voxel would have in health.
    """
    atlas, places = landmarks.atlas, warp.to_template(brain.points())
    right, territory = places[:, 0] > 0, sample_nearest(atlas.territories, places)
    tissues, is_nucleus = tissue_labels(shares), atlas.is_one_of(territory, *NUCLEI)
    usual = sample(landmarks.with_grey_nuclei.working, places[damaged], 0.0)
    is_white = (usual[1] >= usual[0]) | (tissues[damaged] == _WHITE) & ~is_nucleus[damaged]
    tissues[damaged] = np.where(is_white, _WHITE, _GREY)
    is_own = (is_nucleus | atlas.is_one_of(territory, *_LIMBIC)) & ~damaged
    labels = territory * ((tissues == _GREY) & ~is_own)

    def paint(structure: str, where: Array) -> None:
        labels[where] = atlas.index(structure) + right[where]

    fluid = tissues == _FLUID
    fluid[fluid] = sample(landmarks.ventricles, places[fluid], 0.0) > _LEAST_VENTRICLE
    paint(VENTRICLE, fluid)
    white = tissues == _WHITE
    parts = _white_parts(
        brain, white, atlas.is_cortex(labels), fluid, sample_nearest(atlas.lobes, places[white])
    )
    labels[white] = np.array([atlas.index(name) for name in WHITE_PARTS])[parts] + right[white]
    paint(CEREBELLAR_WHITE, white & atlas.is_one_of(territory, CEREBELLUM))
    mixed = np.isin(tissues, (_GREY, _WHITE)) & atlas.is_one_of(territory, *MIXED)
    labels[mixed] = territory[mixed]

    chances = sample(atlas.deep.like(atlas.deep.data[[DEEP.index(name) for name in _LIMBIC]]), places, 0.0)
    evidence = chances * (shares[0] + _WHITE_IN_LIMBIC * shares[1]) * (tissues != _FLUID) * ~damaged
    for name, own, chance in zip(_LIMBIC, evidence, chances, strict=True):
        paint(name, (own > _LIMBIC[name]) & (chance == chances.max(0)))
    for number, nucleus in enumerate(FOUND, 1):
        paint(nucleus, nuclei == number)
    return labels


def _white_parts(brain: Region, white: Array, cortex: Array, ventricles: Array, lobes: Array) -> Array:
    """Each `white` voxel's place in WHITE_PARTS. `lobes` are the atlas's labels of those voxels."""

    def is_near(voxels: Array, distance: float) -> Array:
        spacing = brain.grid.spacing
        return masks.dilate(brain.volume(voxels).data, max(distance, spacing.min()), spacing)[brain.mask][
            white
        ]

    depth = np.where(is_near(ventricles, _PERIVENTRICULAR), 2, 1 - is_near(cortex, _SUPERFICIAL))
    lobe, (count, depths) = np.maximum(lobes.astype(int), 1) - 1, np.shape(WHITE_IN_LOBES)
    return np.where(lobe < count, depths * lobe + depth, (depths - 1) * count + lobe)


def name_places(places: Array, tissue: str, landmarks: Landmarks) -> list[str]:
    """Name the structure of this `tissue`, GM or WM, at the default template's (n, 3) `places` in mm."""
    atlas = landmarks.atlas
    territory = _nearest_territory(atlas.territories, places)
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


def _nearest_territory(territories: Volume, places: Array) -> Array:
    """The label at each place, or else the nearest one within about a centimetre."""
    labels = sample_nearest(territories, places)
    along = np.arange(-_NAME_REACH, _NAME_REACH + 1, _NAME_STEP, dtype=float)
    offsets = np.array(list(product(along, repeat=3)))
    offsets = offsets[np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")]
    for n in np.flatnonzero(labels == 0):
        around = sample_nearest(territories, places[n] + offsets)
        labels[n] = around[np.argmax(around > 0)]
    return labels
