"""A T1-weighted image computed from the maps."""

from collections.abc import Iterator

import numpy as np
from pydantic.alias_generators import to_pascal

from bids_hmri.core.arrays import Array
from bids_hmri.core.catalogue import MAPS
from bids_hmri.dataset.plan import Job
from bids_hmri.derivatives.maps import NativeMaps
from bids_hmri.derivatives.metrics import NONE, Metrics, Steps
from bids_hmri.numerics.physics.signal import Mprage
from bids_hmri.numerics.spatial.filters import extend, shrink, smooth_weighted
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.participant.optional import Ingredients
from bids_hmri.participant.segment.tissues import pd_weighted
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.optional import SyntheticSettings

PRODUCTS = ("synthetic T1w",)
_WHITE_LEVEL = 1000.0  # of the image, for white matter's published values at 3 T
_MOST_R1, _MOST_AMPLITUDE = 4.0, 2.0  # 1/s, and over white matter's; fat stays below both
_NOISE, _TISSUE = 0.12, 0.3  # the signal, over white matter's, between which a voxel fades in
_BIAS_FWHM = 14.0  # mm in a human head
_BRAIN_R1 = (0.45, 1.5)


def obstacle(job: Job) -> str:
    """Say why a job can have no synthetic T1w, if it cannot."""
    return "" if "R1map" in job.runs[0].maps else "it needs R1"


def make(given: Ingredients, work: Workspace) -> list[NativeMaps]:
    """Write the image. It is no map, so nothing is returned for tables and output spaces."""
    with work.journal.stage("synthetic T1w"):
        image, method = _synthesise(given, work.settings.synthetic)
    sequence = {to_pascal(k): v for k, v in work.settings.synthetic.model_dump(exclude={"enabled"}).items()}
    outputs = work.outputs(given.reference).stating(
        Steps=Steps(synthetic_t1w=method), ImitatedSequence=sequence
    )
    outputs.image("T1w", image, desc="synthetic")
    work.previews.add("synthetic/T1w", given.slicer, image)
    work.steps["synthetic_t1w"] = method
    return []


def _synthesise(given: Ingredients, settings: SyntheticSettings) -> tuple[Array, str]:
    """The image over the reference's region, and the method by which it lost its receive field."""
    maps, signal = given.maps, pd_weighted(given.runs)
    r1 = maps.maps["R1map"].value
    amplitude = maps.maps["PDmap" if "PDmap" in maps.maps else "M0map"].value
    if given.anatomy and maps.steps.receive_bias_removal:
        relative = amplitude / np.median(amplitude[given.anatomy.white & maps.valid])
        how = "receive field from the tissue maps"
    else:
        relative = amplitude / _amplitude_of_white(amplitude, r1, given.reference)
        how = "receive field from R1"
    angle = float(np.radians(settings.flip_angle))
    sequence = Mprage(
        settings.repetition_time, settings.inversion_time, angle, settings.echo_spacing, settings.lines
    )
    rates = np.linspace(0.02, _MOST_R1, 2000)
    levels = _WHITE_LEVEL * sequence.signal(rates) / sequence.signal(np.array(MAPS["R1map"].published["WM"]))
    image = np.minimum(relative, _MOST_AMPLITUDE) * np.interp(r1, rates, levels)
    # In bone and air R1 and the amplitude are noise, and often large. The measured signal tells them apart.
    with np.errstate(all="ignore"):
        flat = np.nan_to_num(signal * relative / amplitude, posinf=0)
    typical = np.median(flat[maps.valid & (np.abs(relative - 1) < 0.3)])
    presence = np.clip((flat / typical - _NOISE) / (_TISSUE - _NOISE), 0, 1)
    return (image * presence * maps.valid).astype(np.float32), how


def _amplitude_of_white(amplitude: Array, r1: Array, reference: Reference) -> Array:
    """What white matter would measure in each place. In brain tissue, 1/PD rises in proportion to R1."""
    region = reference.region
    rates, densities = (
        [MAPS[name].published[tissue] for tissue in ("GM", "WM")] for name in ("R1map", "PDmap")
    )
    expected = np.polyval(np.polyfit(rates, densities[1] / np.array(densities), 1), r1).astype(np.float32)
    tissue = (r1 > _BRAIN_R1[0]) & (r1 < _BRAIN_R1[1])
    inside = tissue & (resample(reference.rough_brain, region.grid, 0.0).data[region.mask] > 0.5)
    weights = (inside if inside.any() else amplitude > 0).astype(np.float32)
    logs = np.log(np.where(weights > 0, amplitude * expected, 1))
    field = np.zeros_like(logs)
    # Each round fits what the last has left, which a mean at the brain's rim does not reach.
    for _ in range(3):
        coarse = shrink(region.volume(np.array([weights * (logs - field), weights])), 4.0 * reference.scale)
        total, weight = coarse.data
        mean = coarse.like(total / np.maximum(weight, 1e-6))
        left = smooth_weighted(mean, weight, _BIAS_FWHM * reference.scale, 1e-3 * weight.max())
        field += sample(extend(left), region)
        weights = (weights > 0) / (1 + ((logs - field) / np.float32(0.1)) ** 4)
    return np.exp(field)


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if metrics.steps.synthetic_t1w != NONE:
        tr, ti, angle = (
            metrics.setting(f"synthetic.{key}") for key in ("repetition_time", "inversion_time", "flip_angle")
        )
        yield (
            "A T1-weighted image was computed from R1 and the amplitude by the signal equation of an MPRAGE "
            f"(TR {tr:g} s, TI {ti:g} s, {angle:g}°)."
        )
