"""The B0 field, and the distortion of EPI that it causes."""

import warnings

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.numerics.spatial.filters import extend, smooth_weighted
from bids_hmri.numerics.spatial.masks import largest_component


def offset_from_phase(phase: Volume, magnitude: Volume, head: Array, echo_spacing: float) -> Volume:
    """Hertz (x, y, z) from a wrapped phase difference in radians; NaN where the phase is not to be trusted.

    `echo_spacing` is in seconds, and `head` is a mask on the same grid.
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
    """The (x, y, z) offset in Hz, smoothed by one and a half voxels and extended over its NaNs."""
    known = np.isfinite(offset.data)
    return extend(smooth_weighted(offset, known, 1.5 * float(offset.grid.spacing.min()), least=0.2))


def unwarp(image: Array, shift: Array, axis: int) -> Array:
    """The (x, y, z) `image`, whose value for index x is read at x + `shift` voxels along `axis`."""
    places = np.indices(image.shape, np.float32)
    places[axis] += shift
    return ndimage.map_coordinates(image, places, order=1, mode="nearest")
