"""Patients for the tests and the benchmarks: damage from MNI space, carried into a real head."""

from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Grid, Volume, transform_points, translation
from bids_hmri.core.nifti import read_volume
from bids_hmri.derivatives.templates import default_template
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.anatomy.warping import warp_between
from bids_hmri.numerics.spatial.resampling import resample, resample_nearest, sample_nearest
from bids_hmri.simulation.damage import DAMAGE_VALUES, with_damage
from bids_hmri.simulation.head import DETAILS, NUCLEUS_VALUES
from bids_hmri.simulation.lifelike import Traits, head_from_image, make_lifelike, template_nuclei
from tests.harness import lifelike_head

LESION, OEDEMA, INFARCT, TUMOUR, CAVITY = range(1, len(DAMAGE_VALUES) + 1)
FREESURFER = 9  # the number of the head in the folder surfaces
MNI_GRID = Grid((160, 200, 170), translation([-80, -115, -75]))
ARTERIES = {"middle": (50, -12, 20), "front": (26, 40, 22), "back": (30, -72, 12)}  # mm, on the right


def carrier(tissue_labels):
    """A function that carries labels from MNI space to a 1 mm grid around the head that has these labels."""
    tissues = tissue_labels.like(np.array([tissue_labels.data == n for n in (1, 2, 3)], np.float32))
    grid = tissue_labels.crop(ndimage.find_objects((tissue_labels.data > 0).astype(int))[0]).grid.resized(1.0)
    points = warp_between(default_template(), Template("", tissues)).to_template(grid.points())
    return lambda labels: Volume(sample_nearest(labels, points).reshape(grid.shape), grid.affine)


@cache
def _carrier(data, number):
    if number == FREESURFER:
        return carrier(_freesurfer(data)[0])
    return carrier(read_volume(data / f"heads/head-{number}_dseg.nii.gz"))


def in_head(labels, data, number):
    """Labels in MNI space, on a real head. Head 0 is the template's."""
    return _carrier(data, number)(labels) if number else labels


def experts_lesions(data, patient):
    mask = read_volume(data / f"lesions/patient-{patient:02}_mask.nii.gz")
    return mask.like(LESION * (mask.data > 0.5).astype(np.uint8))


def _distance(centre, stretch, seed):
    """In mm, from an uneven ellipsoid's centre; and far for the other hemisphere."""
    points = MNI_GRID.points().reshape(*MNI_GRID.shape, 3)
    noise = np.random.default_rng(seed).standard_normal([n // 5 for n in MNI_GRID.shape])
    uneven = ndimage.zoom(ndimage.gaussian_filter(noise, 1.6), 5, order=1)
    distance = np.linalg.norm((points - centre) / stretch, axis=-1) + 2.5 * uneven / uneven.std()
    return np.where(points[..., 0] * np.sign(centre[0]) > 3, distance, 1e3)


@cache
def _template_shares():
    """Of tissue, and of what a lesion may take: all but the ventricles and the space around the brain."""
    grey, white, _ = default_template().on(MNI_GRID).data
    brain = ndimage.binary_closing(grey + white > 0.5, iterations=4)
    return white, brain


def _radius(distance, shares, millilitres):
    order = np.argsort(distance[shares > 0])
    return distance[shares > 0][order][
        np.searchsorted(np.cumsum(shares[shares > 0][order]), 1e3 * millilitres)
    ]


def stroke(artery="middle", side=1, millilitres=130, cavity=True, scar=4.0, seed=0):
    """An old one is a cavity within a `scar` of some mm. The template's brain is a third larger than most."""
    distance = _distance(np.multiply(ARTERIES[artery], (side, 1, 1)), (0.9, 1.3, 1), seed)
    brain = _template_shares()[1]
    radius = _radius(distance, brain.astype(float), millilitres)
    labels = np.select([cavity & (distance < radius - scar), distance < radius], [CAVITY, INFARCT]) * brain
    return Volume(labels.astype(np.uint8), MNI_GRID.affine)


def tumour(centre=(30, 18, 26), core=45, oedema=85, seed=0):
    """A mass of `core` ml with a dead centre, and `oedema` ml in the white matter around it."""
    distance, (white, brain) = _distance(np.array(centre), (1, 1.15, 1), seed), _template_shares()
    inner = _radius(distance, brain.astype(float), core)
    outer = _radius(distance, white * (distance >= inner), oedema)
    kinds = [distance < inner / 2, distance < inner, distance < outer]
    return Volume((np.select(kinds, [CAVITY, TUMOUR, OEDEMA]) * brain).astype(np.uint8), MNI_GRID.affine)


def with_plain_lesion(head, width, rng):
    """With a ball of this `width` in mm, anywhere in the white matter where it fits; and its centre."""
    grid, details = head.details.grid, head.details.data.copy()
    white = resample(head.fractions.like(head.fractions.data[1]), grid, 0.0).data
    room = ndimage.distance_transform_edt(white > 0.8, grid.spacing) > width / 2
    centre = transform_points(grid.affine, rng.choice(np.argwhere(room)))
    distance = np.linalg.norm(grid.points() - centre, axis=1).reshape(grid.shape)
    details[DETAILS.index("lesion")] = white * np.clip(
        (width / 2 - distance) / grid.spacing.mean() + 0.5, 0, 1
    )
    return replace(head, details=head.details.like(details)), centre


def small_nuclei(seed):
    """The three of the midbrain and cerebellum. Each side lies about 2 mm from its usual place."""
    rng, labels = np.random.default_rng([seed, 40]), np.zeros(MNI_GRID.shape, np.uint8)
    for half in (np.s_[:80], np.s_[80:]):
        usual = template_nuclei(
            Grid(MNI_GRID.shape, translation(rng.normal(0, 1.1, 3)) @ MNI_GRID.affine)
        ).data
        labels[half] = (usual * (usual > list(NUCLEUS_VALUES).index("nigra")))[half]
    return Volume(labels, MNI_GRID.affine)


def real_head(data, number, spacing, **options):
    """One of the eight, with all seven nuclei."""

    def with_small_ones(large):
        small = in_head(small_nuclei(number), data, number)
        return small.like(np.where(small.data > 0, small.data, resample_nearest(large, small.grid)))

    return lifelike_head(data, number, spacing, more_nuclei=with_small_ones, **options)


def damaged(head, labels, data, number, seed=0):
    return with_damage(head, in_head(labels, data, number), seed)


def _freesurfer(data):
    """The tissues, the image and the regions. Those lack the fluid in the sulci, which is added."""
    regions, image = (
        nib.as_closest_canonical(nib.load(data / f"surfaces/{n}.mgz")) for n in ("aparc+aseg", "nu")
    )
    regions, image = (
        Volume(np.ascontiguousarray(i.get_fdata(dtype=np.float32)), i.affine) for i in (regions, image)
    )
    white = np.isin(regions.data, (2, 41, 7, 46, 16, 28, 60, 77, 85, 251, 252, 253, 254, 255))
    tissue = (regions.data > 0) & ~np.isin(regions.data, (4, 43, 5, 44, 14, 15, 24, 31, 63))
    inside = ndimage.binary_dilation(ndimage.binary_closing(regions.data > 0, iterations=5))
    return regions.like(np.select([white, tissue, inside], [2, 1, 3]).astype(np.float32)), image, regions


def freesurfer_head(data):
    """The real 1 mm head, and FreeSurfer's regions."""
    labels, image, regions = _freesurfer(data)
    kinds = [np.isin(regions.data, pair) for pair in ((11, 50), (12, 51), (13, 52), (10, 49))]
    nuclei = regions.like(np.select(kinds, [1, 2, 3, 4]))
    return make_lifelike(head_from_image(labels, image), nuclei, Traits(seed=FREESURFER)), regions
