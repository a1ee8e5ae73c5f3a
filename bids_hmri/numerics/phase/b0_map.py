"""A B0 map gives the main field's offset, by which the distortion of EPI is undone."""

import warnings

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.numerics.spatial.filters import extend, smooth_weighted
from bids_hmri.numerics.spatial.masks import largest_component


def offset_from_phase(phase: Volume, magnitude: Volume, head: Array, echo_spacing: float) -> Volume:
    """Return the offset in Hz from a wrapped `phase` difference in radians; NaN where that is unsound.

    `echo_spacing` is in seconds. The `phase`, its `magnitude` and the mask `head` are (x, y, z) on one grid.
    """
    from skimage.restoration import unwrap_phase

    angles = np.nan_to_num(phase.data)
    phasor = np.exp(1j * angles)
    coherence = np.hypot(ndimage.uniform_filter(phasor.real, 3), ndimage.uniform_filter(phasor.imag, 3))
    mask = largest_component(head & np.isfinite(phase.data) & (magnitude.data > 0) & (coherence > 0.6))
    if not mask.any():
        return phase.like(np.full(mask.shape, np.nan, np.float32))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about single slices
        unwrapped = unwrap_phase(np.ma.masked_array(np.angle(phasor), ~mask), rng=0).filled(np.nan)
    # Unwrapping leaves whole turns open; the scanner tunes the bulk of the head to resonance.
    unwrapped -= 2 * np.pi * np.round(np.nanmedian(unwrapped) / (2 * np.pi))
    return phase.like((unwrapped / (2 * np.pi * echo_spacing)).astype(np.float32))


def regularise_offset(offset: Volume) -> Volume:
    """Smooth an (x, y, z) `offset` in Hz by one and a half voxels, and extend it over its NaNs."""
    known = np.isfinite(offset.data)
    return extend(smooth_weighted(offset, known, 1.5 * float(offset.grid.spacing.min()), least=0.2))


def unwarp(image: Array, shift: Array, axis: int) -> Array:
    """Read an `image` at x + `shift` voxels along `axis`, for each index x. Both are (x, y, z)."""
    places = np.indices(image.shape, np.float32)
    places[axis] += shift
    return ndimage.map_coordinates(image, places, order=1, mode="nearest")
