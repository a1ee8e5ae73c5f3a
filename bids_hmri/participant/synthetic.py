"""A T1-weighted image computed from the maps."""

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.catalogue import PUBLISHED
from bids_hmri.numerics.physics.signal import Mprage
from bids_hmri.numerics.spatial.filters import extend, shrink, smooth_weighted
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.results.job import Synthetic
from bids_hmri.results.run import MapSet, Reference
from bids_hmri.settings import further

_WHITE_LEVEL = 1000.0  # of the image, for white matter's published values at 3 T
_MOST_R1, _MOST_AMPLITUDE = 4.0, 2.0  # 1/s, and over white matter's; fat stays below both
_NOISE, _TISSUE = 0.12, 0.3  # the signal, over white matter's, between which a voxel fades in
_BIAS_FWHM = 14.0  # mm in a human head
_BRAIN_R1 = (0.45, 1.5)


def synthesise_t1w(
    maps: MapSet,
    signal: Array,
    white: Array | None,
    reference: Reference,
    settings: further.SyntheticSettings,
) -> Synthetic:
    """`signal` is that of the PDw, and `white` the white matter, both over the reference's region."""
    r1 = maps.maps["R1"].value
    amplitude = maps.maps["PD" if "PD" in maps.maps else "M0"].value
    if white is not None and maps.steps.receive_bias_removal:
        relative, how = (
            amplitude / np.median(amplitude[white & maps.valid]),
            "receive field from the tissue maps",
        )
    else:
        relative, how = amplitude / _amplitude_of_white(amplitude, r1, reference), "receive field from R1"
    sequence = Mprage(
        settings.repetition_time,
        settings.inversion_time,
        float(np.radians(settings.flip_angle)),
        settings.echo_spacing,
        settings.lines,
    )
    rates = np.linspace(0.02, _MOST_R1, 2000)
    levels = _WHITE_LEVEL * sequence.signal(rates) / sequence.signal(np.array(PUBLISHED[3]["R1map"]["WM"]))
    image = np.minimum(relative, _MOST_AMPLITUDE) * np.interp(r1, rates, levels)
    # In bone and air R1 and the amplitude are noise, and often large. The measured signal tells them apart.
    with np.errstate(all="ignore"):
        flat = np.nan_to_num(signal * relative / amplitude, posinf=0)
    typical = np.median(flat[maps.valid & (np.abs(relative - 1) < 0.3)])
    presence = np.clip((flat / typical - _NOISE) / (_TISSUE - _NOISE), 0, 1)
    return Synthetic((image * presence * maps.valid).astype(np.float32), how)


def _amplitude_of_white(amplitude: Array, r1: Array, reference: Reference) -> Array:
    """What white matter would measure in each place. In brain tissue, 1/PD rises in proportion to R1."""
    region = reference.region
    rates, densities = (
        [PUBLISHED[3][name][tissue] for tissue in ("GM", "WM")] for name in ("R1map", "PDmap")
    )
    expected = np.polyval(np.polyfit(rates, densities[1] / np.array(densities), 1), r1).astype(np.float32)
    tissue = (r1 > _BRAIN_R1[0]) & (r1 < _BRAIN_R1[1])
    inside = tissue & (resample(reference.rough_brain, region.grid, 0.0).data[region.mask] > 0.5)
    weights = (inside if inside.any() else amplitude > 0).astype(np.float32)
    logs = np.log(np.where(weights > 0, amplitude * expected, 1))
    field = np.zeros_like(logs)
    for _ in range(
        3
    ):  # each round fits what the last has left, which a mean at the brain's rim does not reach
        coarse = shrink(region.volume(np.array([weights * (logs - field), weights])), 4.0 * reference.scale)
        total, weight = coarse.data
        left = smooth_weighted(
            coarse.like(total / np.maximum(weight, 1e-6)),
            weight,
            _BIAS_FWHM * reference.scale,
            1e-3 * weight.max(),
        )
        field += sample(extend(left), region)
        weights = (weights > 0) / (1 + ((logs - field) / np.float32(0.1)) ** 4)
    return np.exp(field)
