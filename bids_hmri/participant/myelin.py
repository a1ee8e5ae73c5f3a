"""The myelin volume fraction from MTsat, and the g-ratio with the user's diffusion maps (Stikov 2015)."""

from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Volume, mean_displacement, transform_points
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.names import sidecar_of
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.text import read_json
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.participant.align import Locator
from bids_hmri.results.job import Myelin
from bids_hmri.results.plan import Diffusion
from bids_hmri.results.run import MapSet, Reference
from bids_hmri.settings.schema import Settings

_ROUNDING = 0.02  # by which a resampled fraction may leave 0 to 1


def g_ratio(myelin: Array, axonal_water: Array) -> Array:
    """Diffusion does not see myelin, so its fraction of axons is one of the rest of the voxel."""
    axons = (1 - myelin) * axonal_water
    return np.sqrt(axons / (axons + myelin))


def map_myelin(maps: MapSet, diffusion: Diffusion, reference: Reference, settings: Settings) -> Myelin:
    region, mtsat, calibration = reference.region, maps.maps["MTsat"].value, settings.g_ratio
    assert calibration.alpha is not None
    fraction = (np.float32(calibration.alpha) * mtsat + np.float32(calibration.offset)) * maps.valid
    water, known = _axonal_water(diffusion)
    total, share = sample(water.like(np.array([water.data, known])), region, 0.0)
    axons = total / np.maximum(share, 0.5)
    valid = maps.valid & (share >= 0.5) & (axons > 0) & (fraction >= 0) & (fraction < 1)
    if not valid.any():
        raise BadDataError(
            f"{diffusion.axons} gives no g-ratio anywhere. It must be aligned with the PDw in world space, "
            "and g_ratio.alpha must give fractions between 0 and 1."
        )
    ratios = np.zeros_like(fraction)
    ratios[valid] = g_ratio(fraction[valid], axons[valid])

    fixed = shrink(
        region.volume(mtsat.clip(0, 3 * abs(np.median(mtsat[valid]))) * valid), 2.0 * reference.scale
    )
    placement = Locator(settings.align, reference.scale).place(fixed, water, str(diffusion.axons))
    points = transform_points(region.grid.affine, region.voxels[valid][::50])
    return Myelin(
        fraction, ratios, valid, placement, mean_displacement(placement.matrix, points) / reference.scale
    )


def _axonal_water(diffusion: Diffusion) -> tuple[Volume, Array]:
    """And where it is known. Free water may well be 0 in tissue; axons are 0 only outside the user's mask."""
    axons = _read_fraction(diffusion.axons)
    water = axons.data
    if diffusion.free_water:
        water = water * (1 - resample(_read_fraction(diffusion.free_water), axons.grid, np.nan).data)
    known = np.isfinite(water) & (axons.data > 0)
    return axons.like(np.where(known, water, 0)), known


def _read_fraction(path: Path) -> Volume:
    image, sidecar = read_volume(path), sidecar_of(path)
    units = str(read_json(sidecar).get("Units") if sidecar.exists() else "").strip().lower()
    percent = units in ("percent", "%")
    values = image.data / np.float32(100 if percent else 1)
    given = values[np.isfinite(values) & (values != 0)]
    if percent and len(given) and given.max() < 0.011:
        raise BadDataError(
            f"{sidecar} says percent, but the image reaches only {100 * given.max():g}. Remove that Units."
        )
    if len(given) and np.mean((given < -_ROUNDING) | (given > 1 + _ROUNDING)) > 0.1:
        raise BadDataError(
            f"{path} runs from {given.min():g} to {given.max():g}, and is no fraction between 0 and 1. If "
            "it is "
            f'in percent, give it "Units": "percent" in {sidecar.name}.'
        )
    return image.like(values.clip(0, 1))
