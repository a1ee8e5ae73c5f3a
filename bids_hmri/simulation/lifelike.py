"""What a tidy head lacks: partial volumes from a real image, deep nuclei, texture, veins and lesions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box, transform_points, translation
from bids_hmri.core.errors import BadDataError
from bids_hmri.numerics.spatial.filters import extend, shrink, smooth, smooth_weighted
from bids_hmri.numerics.spatial.resampling import resample, sample, sample_echoes
from bids_hmri.simulation.head import DETAILS, NUCLEUS_VALUES, PROPERTIES, Head, head_from_labels, wrap_brain

_TEXTURE = np.array([0.012, 0.035, 0.07, 0.045], np.float32)  # SD of the PROPERTIES, at each width
_TEXTURE_FWHM = (3.0, 10.0)
# The correlation of each one's texture with R1's. Those of PD and MTsat are of real white matter, and that of
# R2* is assumed.
_WITH_R1 = np.array([-0.8, 1.0, 0.3, 0.55], np.float32)[:, None, None, None]
_VEIN_RADIUS, _VEIN_LENGTH, _WHITE_PER_VEIN = 1.0, 30.0, 4000.0  # mm and mm³
_LESION_WIDTHS = (3.0, 6.0, 3.0, 10.0)  # taken in turn
# Ellipsoids in the right half of the template: their centres and half axes, in mm.
_TEMPLATE_NUCLEI = {
    "caudate": ((13, 10, 10), (5, 12, 10)),
    "putamen": ((26, 2, 0), (5, 16, 11)),
    "pallidum": ((18, -4, -1), (4, 8, 5)),
    "thalamus": ((12, -18, 7), (9, 14, 9)),
    "nigra": ((10.5, -17, -13), (3.5, 7, 4.5)),
    "ruber": ((4.5, -20, -8), (3.5, 4, 4.5)),
    "dentate": ((15, -58, -34), (6, 9, 5.5)),
}


@dataclass(frozen=True)
class Traits:
    lesions: int = 0
    thinning: float = 0.0  # mm of cortex that have turned to fluid; it changes nothing else
    seed: int = 0


def head_from_image(labels: Volume, image: Volume, spacing: float = 1.0) -> Head:
    """Make a head at a `spacing` in mm, whose tissues follow from the brightness of a T1-weighted `image`.

    The `labels` (1 GM, 2 WM, 3 CSF) give only the tissues' levels, the bias field and the brain's outline.
    """
    outline = head_from_labels(labels, image).fractions.grid
    steps = spacing / outline.spacing
    shape = tuple(np.ceil(outline.shape / steps).astype(int).tolist())
    grid = Grid(shape, outline.affine @ translation((steps - 1) / 2) @ np.diag([*steps, 1]))
    masks = labels.like(np.array([np.round(labels.data) == n for n in (1, 2, 3)], np.float32))
    flat = _without_bias(resample(image, labels.grid, 0.0), masks.data)
    everywhere = Region.whole(grid)
    level = np.nan_to_num(sample_echoes([flat.data], flat.affine, everywhere)).reshape(grid.shape)
    grey, white, fluid = (flat.data[mask > 0] for mask in masks.data)
    darkest = np.percentile(fluid, 40) if fluid.size else 0
    knots = [darkest, *np.percentile(grey, [45, 60]), np.percentile(white, 35)]
    if not np.all(np.diff(knots) >= 0):
        raise BadDataError("The head image is not T1-weighted, or does not lie on the labels. Check both.")
    rows = ([0, 1, 1, 0], [0, 0, 0, 1], [1, 0, 0, 0])
    labelled = resample(masks, grid, 0.0).data
    tissues = (np.array([np.interp(level, knots, row) for row in rows]) * labelled.sum(0)).astype(np.float32)
    # What is bright, and far from grey and white matter, is dura or a vessel.
    neural = np.clip(4 * labelled[:2].sum(0), 0, 1)
    dura = tissues[:2].sum(0) * (1 - neural)
    tissues[:2] *= neural
    tissues[2] += dura
    head = wrap_brain(Volume(tissues, grid.affine), Volume(level, grid.affine))
    fractions = head.fractions.data.copy()
    dura = resample(Volume(dura, grid.affine), head.fractions.grid, 0.0).data
    fractions[2], fractions[4] = (fractions[2] - dura).clip(0), fractions[4] + dura
    return replace(head, fractions=head.fractions.like(fractions))


def _without_bias(image: Volume, masks: Array) -> Volume:
    expected = sum(mask * np.median(image.data[mask > 0]) for mask in masks[:2])
    known = (masks[:2].sum(0) > 0) & (image.data > 0)
    ratio = np.divide(image.data, expected, out=np.ones_like(image.data), where=known)
    field = extend(smooth_weighted(image.like(ratio), known.astype(np.float32), 40.0))
    return image.like((image.data / field.data).astype(np.float32))


def template_nuclei(grid: Grid) -> Volume:
    """Return the (x, y, z) labels 1 to 7, in the order of `NUCLEUS_VALUES`, for the template's head."""
    points, labels = grid.points(), np.zeros(grid.shape, np.uint8)
    points[:, 0] = np.abs(points[:, 0])
    for n, (centre, axes) in enumerate(_TEMPLATE_NUCLEI.values(), 1):
        labels[((((points - centre) / axes) ** 2).sum(1) < 1).reshape(grid.shape)] = n
    return Volume(labels, grid.affine)


def make_lifelike(head: Head, nuclei: Volume | None, traits: Traits) -> Head:
    """Add texture, veins, the `traits`, and the `nuclei` that are labelled 1 to 7 as in `NUCLEUS_VALUES`."""
    grid, fractions = head.fractions.grid, head.fractions.data.copy()
    details = np.zeros((len(DETAILS), *grid.shape), np.float32)
    if nuclei is not None:
        labels = np.round(nuclei.data)
        if not np.isin(labels, range(len(NUCLEUS_VALUES) + 1)).all():
            raise BadDataError(
                f"An image of nuclei holds 0, and 1 to 7 for {', '.join(NUCLEUS_VALUES)}. Relabel it."
            )
        masks = nuclei.like(np.array([labels == n + 1 for n in range(len(NUCLEUS_VALUES))], np.float32))
        shares = resample(shrink(masks, float(grid.spacing.min())), grid, 0.0).data
        details[: len(NUCLEUS_VALUES)] = shares * fractions[:2].sum(0)
        fractions[0] += shares.sum(0) * fractions[1]
        fractions[1] *= (1 - shares.sum(0)).clip(0)
    veins, lesions, texture = (np.random.default_rng([traits.seed, 10 + n]) for n in range(3))
    tissues, white = head.fractions.like(fractions), head.fractions.like(fractions[1])
    details[-2] = _lesions(white, traits.lesions, lesions) * fractions[1]
    details[-1] = _veins(white, veins) * fractions[:2].sum(0)
    if traits.thinning:
        lost = _outer_cortex(tissues, details[: len(NUCLEUS_VALUES)].sum(0), traits.thinning)
        fractions[0], fractions[2] = fractions[0] - lost, fractions[2] + lost
    box = bounding_box(fractions[:2].sum(0) > 0, 2)
    head = replace(head, fractions=tissues, details=tissues.like(details).crop(box))
    return with_texture(head, texture)


def with_texture(head: Head, rng: np.random.Generator) -> Head:
    """Give the head a texture. It is drawn at 1 mm, so that a coarser head gets the averages of the same."""
    brain = head.fractions.grid.crop(bounding_box(head.fractions.data[:2].sum(0) > 0, 2))
    shape = tuple(np.ceil(brain.extent).astype(int).tolist())
    fine = Grid(shape, brain.affine @ np.diag([*(1 / brain.spacing), 1]))
    total = np.ones((len(_TEXTURE), *fine.shape), np.float32)
    for fwhm in _TEXTURE_FWHM:
        field = smooth(Volume(rng.standard_normal(total.shape, np.float32), fine.affine), fwhm).data
        field = _WITH_R1 * field[PROPERTIES.index("R1")] + np.sqrt(1 - _WITH_R1**2) * field
        total += field * (_TEXTURE / field.std((1, 2, 3)))[:, None, None, None]
    return replace(head, texture=shrink(Volume(total, fine.affine), float(brain.spacing.min())))


def _lesions(white: Volume, count: int, rng: np.random.Generator) -> Array:
    """Balls in deep white matter, apart from one another."""
    grid, shares = white.grid, np.zeros(white.grid.shape, np.float32)
    if not count:
        return shares
    depth = ndimage.distance_transform_edt(white.data > 0.8, grid.spacing)
    places, depth = transform_points(grid.affine, np.argwhere(depth > 2)), depth[depth > 2]
    for n in range(count):
        radius = _LESION_WIDTHS[n % len(_LESION_WIDTHS)] / 2
        free = np.flatnonzero(depth > min(radius + 3, 0.8 * depth.max(initial=0)))
        if not free.size:
            raise BadDataError(f"This head's white matter has room for {n} lesions. Ask for fewer.")
        centre = places[rng.choice(free)]
        _draw(shares, grid, centre, centre, radius)
        apart = np.linalg.norm(places - centre, axis=1) > radius + 10
        places, depth = places[apart], depth[apart]
    return shares


def _veins(white: Volume, rng: np.random.Generator) -> Array:
    """Straight tubes, each through a random point of the white matter."""
    shares = np.zeros(white.grid.shape, np.float32)
    voxels = np.argwhere(white.data > 0.5)
    for voxel in rng.choice(voxels, round(len(voxels) * white.grid.voxel_volume / _WHITE_PER_VEIN)):
        centre, direction = transform_points(white.affine, voxel), rng.standard_normal(3)
        reach = direction * _VEIN_LENGTH / 2 / np.linalg.norm(direction)
        _draw(shares, white.grid, centre - reach, centre + reach, _VEIN_RADIUS)
    return shares


def _draw(shares: Array, grid: Grid, start: Array, end: Array, radius: float) -> None:
    """Add the share of each voxel that lies within `radius` of a line, from 27 points in the voxel."""
    ends = transform_points(np.linalg.inv(grid.affine), np.array([start, end]))
    margin = radius / grid.spacing + 1
    low = np.floor(ends.min(0) - margin).astype(int).clip(0)
    high = np.minimum(np.ceil(ends.max(0) + margin).astype(int) + 1, grid.shape)
    box = tuple(slice(a, b) for a, b in zip(low, high, strict=True))
    along = end - start

    def distance(points: Array) -> Array:
        place = ((points - start) @ along / max(along @ along, 1e-9)).clip(0, 1)
        return np.linalg.norm(points - start - place[..., None] * along, axis=-1)

    centres = grid.crop(box).points()
    near = distance(centres) < radius + np.linalg.norm(grid.spacing) / 2
    offsets = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) / 3 @ grid.affine[:3, :3].T
    inside = np.zeros(len(centres), np.float32)
    inside[near] = np.mean(distance(centres[near, None] + offsets) < radius, axis=1)
    np.maximum(shares[box], inside.reshape(high - low), out=shares[box])


def _outer_cortex(fractions: Volume, nuclei: Array, depth: float) -> Array:
    """The grey matter that is lost when the brain's surface retreats by `depth` mm."""
    grid, tissue = fractions.grid, fractions.like(fractions.data[:2].sum(0))
    cortex = (fractions.data[0] - nuclei).clip(0)
    region = Region(grid, cortex > 0)
    per_voxel = np.array([slope[region.mask] for slope in np.gradient(tissue.data)]).T
    slopes = per_voxel @ np.linalg.inv(grid.affine[:3, :3])
    outwards = -slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-6)
    beyond = sample(tissue, transform_points(grid.affine, region.voxels) + depth * outwards)
    return region.volume(np.clip(tissue.data[region.mask] - beyond, 0, cortex[region.mask])).data
