"""From a measured transmit field to one that is smooth and defined everywhere."""

from dataclasses import dataclass

import numpy as np

from bids_hmri.anatomy.bias import tissue_bias
from bids_hmri.arrays import Array
from bids_hmri.fields.off_resonance import unwarp
from bids_hmri.spatial.filters import extend, smooth_weighted
from bids_hmri.spatial.grid import Region, Volume
from bids_hmri.spatial.resampling import sample

_UNICORT_WAVELENGTH = 110.0


@dataclass(frozen=True)
class Measurement:
    field: Volume  # a ratio; NaN where there is no trustworthy value
    head: Array  # where there was signal to measure
    anatomy: Volume | None = None  # an image of the same scan, to register
    phase_from_wraps: str = ""  # the name of a phase image whose unit its wraps gave

    @property
    def median(self) -> float:
        """Of the trusted ratios in the head; NaN if there is none."""
        values = self.field.data[self.head & np.isfinite(self.field.data)]
        return float(np.median(values)) if values.size else np.nan

    @property
    def discarded(self) -> float:
        """The share of the head without a trusted value."""
        return float(np.isnan(self.field.data[self.head]).mean()) if self.head.any() else 1.0


def undistort(
    measured: Measurement, offset: Array, readout_time: float, axis: int, max_offset: float
) -> Measurement:
    """Undo the distortion of EPI by the (x, y, z) `offset` in Hz, and discard what is beyond `max_offset`.

    `readout_time` is in seconds, and negative for a phase encoding against the `axis`.
    """
    assert measured.anatomy is not None
    shift, known = offset * readout_time, np.isfinite(measured.field.data)
    share, head, total, anatomy = (
        unwarp(image.astype(np.float32), shift, axis)
        for image in (known, measured.head, np.where(known, measured.field.data, 0), measured.anatomy.data)
    )
    field = np.where((share > 0.5) & (np.abs(offset) <= max_offset), total / np.maximum(share, 0.5), np.nan)
    return Measurement(measured.field.like(field), head > 0.5, measured.anatomy.like(anatomy))


def smooth_and_extend(measured: Measurement, fwhm: float) -> Volume:
    """The (x, y, z) ratio, smoothed over its trusted voxels by `fwhm` mm and filled in everywhere else."""
    known = np.isfinite(measured.field.data)
    return extend(smooth_weighted(measured.field, known, fwhm, least=0.02) if fwhm else measured.field)


def coverage(measured: Volume, region: Region, scale: float = 1.0) -> float:
    """The share of `region` within about 8 mm of a measured value, in an object of this `scale`."""
    near = smooth_weighted(measured, np.isfinite(measured.data), 8.0 * scale, least=0.05)
    return float(np.mean(sample(near.like(np.isfinite(near.data)), region, 0.0) > 0.5))


def unicort(apparent_r1: Volume, tissues: Array, brain: Region) -> Volume:
    """The ratio f whose square undoes the smooth bias of apparent R1 (Weiskopf 2011).

    Its mean in `brain` is 1. `tissues` are (3, x, y, z) probabilities on the grid of `apparent_r1`. The
    result's voxels are about 2 mm.
    """
    bias = tissue_bias(apparent_r1, tissues, _UNICORT_WAVELENGTH)
    field = bias.like(bias.data**-0.5)
    return field.like(field.data / sample(field, brain).mean())
