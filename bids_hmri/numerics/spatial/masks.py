"""Masks are grown, shrunk and filled, and give the head, its size and a rough outline of the brain.

Default lengths are chosen for a human head, and shrink with the scanned object by its `object_scale`.
"""

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Grid, Volume, bounding_box
from bids_hmri.numerics.spatial.filters import apply_separable, shrink, smooth, smooth_weighted
from bids_hmri.numerics.spatial.resampling import resample

_SLAB_VOXELS = 6_000_000  # in one distance transform
_LONGEST_SHIFT = 8  # voxels; a wider ball takes a distance transform

HUMAN_HEAD = 180.0  # mm, the middle one of its three extents
SMALLEST_HUMAN = 0.5  # of that; a newborn's head is larger
_COARSE_VOXEL = 4.0  # mm in a human head; smaller lengths would no longer average the noise

_SPACING, _BIAS_FWHM = 2.0, 40.0  # mm in a human head, as are the next
_BRIDGE, _NOTCH = 7.0, 5.0  # the radii of the thickest link to the scalp, and of the gaps that are closed
_BRIGHT = 0.6  # of the tissue around; the skull is darker


def dilate(mask: Array, radius: float, spacing: Array) -> Array:
    """Grow an (x, y, z) `mask` by a ball of `radius` mm. The (3,) `spacing` is the voxel's size in mm."""
    reach = (radius / spacing + 1e-3).astype(int)
    if reach.max() > _LONGEST_SHIFT:
        return _dilate_by_distance(mask, radius, spacing, int(reach[0]))
    # Shifted copies are far quicker than scipy's general routine. The ball is made of rods along z.
    (nx, ny, nz), out = mask.shape, np.zeros_like(mask)
    padded = np.pad(mask, [(r, r) for r in reach])
    offsets = np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach
    lengths = (np.linalg.norm(offsets * spacing, axis=-1) <= radius + 1e-3).sum(2)
    rod = np.zeros((*padded.shape[:2], nz), mask.dtype)
    for half in range(reach[2] + 1):
        for start in {reach[2] - half, reach[2] + half}:
            rod |= padded[:, :, start : start + nz]
        for x, y in np.argwhere(lengths == 2 * half + 1):
            out |= rod[x : x + nx, y : y + ny]
    return out


def _dilate_by_distance(mask: Array, radius: float, spacing: Array, reach: int) -> Array:
    """In slabs, because a distance transform takes 50 bytes for each voxel."""
    out, thickness = np.zeros_like(mask), max(4 * reach, _SLAB_VOXELS // mask[0].size, 1)
    for start in range(0, len(mask), thickness):
        low = max(start - reach, 0)
        slab = mask[low : start + thickness + reach]
        if slab.any():
            near = ndimage.distance_transform_edt(~slab, spacing) <= radius + 1e-3
            out[start : start + thickness] = near[start - low :][:thickness]
    return out


def erode(mask: Array, radius: float, spacing: Array) -> Array:
    """Shrink a `mask` by `radius` at `spacing`, as in `dilate`. Tissue goes on beyond the image's border."""
    return ~dilate(~mask, radius, spacing)


def close(mask: Array, radius: float, spacing: Array) -> Array:
    """Bridge a `mask`'s gaps that are narrower than a ball, with `radius` and `spacing` as in `dilate`."""
    margin = np.ceil(radius / spacing).astype(int) + 1
    closed = erode(dilate(np.pad(mask, [(m, m) for m in margin]), radius, spacing), radius, spacing)
    return closed[tuple(slice(m, -m) for m in margin)]


def opened(mask: Array, radius: float, spacing: Array) -> Array:
    """Keep those parts of a `mask` into which a ball fits, with `radius` and `spacing` as in `dilate`."""
    return dilate(erode(mask, radius, spacing), radius, spacing)


def largest_component(mask: Array) -> Array:
    """Return the largest part of an (x, y, z) `mask` whose voxels touch by their faces."""
    labels, count = ndimage.label(mask)
    return labels == np.bincount(labels[mask]).argmax() if count else mask


class Parts:
    """The parts of an (x, y, z) `mask` whose voxels touch, even by a corner."""

    def __init__(self, mask: Array, grid: Grid) -> None:
        self.mask, self.members = mask, ndimage.label(mask, np.ones((3, 3, 3)))[0][mask] - 1
        self.sizes = np.bincount(self.members)
        self.volumes = self.sizes * grid.voxel_volume  # mm³

    def mean(self, image: Array) -> Array:
        """Return the (parts,) means of an (x, y, z) `image`."""
        return np.bincount(self.members, image[self.mask]) / self.sizes

    def select(self, chosen: Array) -> Array:
        """Return the (x, y, z) mask of the (parts,) that are `chosen`."""
        out = np.zeros_like(self.mask)
        out[self.mask] = chosen[self.members]
        return out


def fill_holes(mask: Array) -> Array:
    """Return an (x, y, z) `mask` with all that it encloses."""
    background = ndimage.label(np.pad(~mask, 1, constant_values=True))[0]
    return (background != background[0, 0, 0])[1:-1, 1:-1, 1:-1]


def dice(first: Array, second: Array) -> float:
    """Return 2·|A∩B|/(|A| + |B|) of the masks `first` and `second`, which have one shape."""
    return float(2 * np.count_nonzero(first & second) / max(first.sum() + second.sum(), 1))


def enlarge(coarse: Array, steps: Array, grid: Grid) -> Array:
    """Interpolate (..., x, y, z) `coarse` data linearly from every (3,) `steps`-th voxel back to `grid`."""
    matrices = []
    for size, coarse_size, step in zip(grid.shape, coarse.shape[-3:], steps, strict=True):
        places = np.minimum(np.arange(size) / step, coarse_size - 1)
        distances = np.abs(places[:, None] - np.arange(coarse_size))
        matrices.append(np.maximum(1 - distances, 0).astype(np.float32))
    return apply_separable(coarse.astype(np.float32, copy=False), matrices)


def is_masked(image: Array) -> bool:
    """Tell whether zeros cut an (x, y, z) `image`'s bright tissue, as a mask's do. Air fades into zeros."""
    stride = 1 + len(image) // 40
    lines = image[::stride]
    present = lines > 0
    if not present.any():
        return False
    bright = lines > 0.5 * np.mean(lines[lines >= lines[present].mean()])
    cuts = 0
    for axis in (1, 2):
        tissue, zeros = np.moveaxis(bright, axis, 0), np.moveaxis(~present, axis, 0)
        cuts += int(np.count_nonzero(tissue[1:] & zeros[:-1]) + np.count_nonzero(tissue[:-1] & zeros[1:]))
    # A whole mask cuts about six times the square of the object's side.
    return bool(cuts * stride > 0.5 * (bright.sum() * stride) ** (2 / 3))


def head_mask(image: Volume) -> Array:
    """Mark all of an (x, y, z) `image` but the surrounding air, without any absolute threshold.

    The darkest part counts as air only if it looks like noise, so a crop without air keeps every voxel.
    """
    grid = image.grid
    present = (image.data > 0) & (image.data < np.inf)
    if present.size < 4096 or sorted(grid.shape)[1] < 16 or not present.any():
        return present
    data = np.where(present, image.data, 0).astype(np.float32, copy=False)
    steps = np.minimum(grid.steps_for(2.0), np.clip(max(grid.shape) // 48, 1, 3))
    fwhm = 1.5 * grid.spacing * steps
    share = smooth(image.like(present), fwhm, steps, keep_mean=True)
    level = smooth(image.like(data), fwhm, steps, keep_mean=True).data / np.maximum(share.data, 1e-6)
    measured = share.data > min(0.5, share.data.max() / 2)
    floor, bright = np.percentile(level[measured], [5, 98])

    samples = image.like(data).every(steps).data
    dark = measured & (level < 1.7 * floor) & (samples > 0)
    axis = int(np.argmax(samples.shape))
    roughness = np.abs(np.diff(samples, axis=axis))
    pairs = np.delete(dark, 0, axis) & np.delete(dark, -1, axis)
    is_air = floor < 0.4 * bright and pairs.any() and np.median(roughness[pairs]) > floor / 15
    threshold = max(min(2.2 * floor, (floor + bright) / 3) if is_air else 0, 0.02 * bright)

    spacing = share.grid.spacing
    mask = measured & (level > threshold)
    if is_air:
        core = erode(mask, spacing.min(), spacing)
        mask &= dilate(core, 2 * spacing.min(), spacing)
    mask = fill_holes(close(mask, 2 * spacing.min(), spacing))
    return enlarge(mask, steps, grid) >= 0.5


def object_scale(outline: Volume) -> float:
    """Return the size of the (x, y, z) mask `outline` over that of a human head, and 1 for any human head."""
    if not outline.data.any():
        return 1.0
    grid = outline.grid
    size, voxel = float(np.median(grid.crop(bounding_box(outline.data)).extent)), float(grid.spacing.min())
    if outline.data.mean() > 0.95:  # a crop, of an object that a usual matrix would hold
        size = min(3 * size, 256 * voxel)
    scale = max(size / HUMAN_HEAD, voxel / _COARSE_VOXEL)
    return 1.0 if scale >= SMALLEST_HUMAN else float(f"{scale:.2g}")


def brain_outline(image: Volume, head: Volume, scale: float) -> Volume:
    """Return a coarse mask of the largest bright body that no thick bridge joins to another.

    That is the brain in a head, and nearly everything in a phantom or a crop. The `image` and the mask `head`
    are (x, y, z), and `scale` is their `object_scale`.
    """
    coarse = shrink(image, _SPACING * scale)
    inside = resample(head, coarse.grid).data > 0.5
    if not inside.any():
        return coarse.like(inside)
    box = bounding_box(inside, 4)
    coarse, inside = coarse.crop(box), inside[box]
    spacing, bright = coarse.grid.spacing, inside
    for _ in range(3):
        bright = inside & (coarse.data > _BRIGHT * smooth_weighted(coarse, bright, _BIAS_FWHM * scale).data)
    core = largest_component(erode(fill_holes(bright), _BRIDGE * scale, spacing))
    if not core.any():
        return coarse.like(bright)
    body = largest_component(bright & dilate(core, (_BRIDGE + _SPACING) * scale, spacing))
    return coarse.like(fill_holes(close(body, _NOTCH * scale, spacing)))
