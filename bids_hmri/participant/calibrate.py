"""The corrections that rest on tissue maps: UNICORT, the remaining receive bias, and the scale of PD."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Region, Volume, bounding_box, transform_points
from bids_hmri.core.findings import STOPS, Messages, check
from bids_hmri.core.names import MT_PULSE
from bids_hmri.derivatives.metrics import NONE, Metrics, TransmitSummary
from bids_hmri.derivatives.templates import default_landmarks
from bids_hmri.numerics.anatomy.bias import tissue_bias
from bids_hmri.numerics.anatomy.unmixing import without_lesions
from bids_hmri.numerics.physics.maps import Map
from bids_hmri.numerics.physics.unicort import UNICORT_MAPS, slab_profile, unicort
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.masks import erode
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.participant.fit import maps as fit
from bids_hmri.participant.fit.feedback import follow_motion, review_motion
from bids_hmri.participant.fit.maps import MapSet, RunResult
from bids_hmri.participant.reliability import find_doubted
from bids_hmri.participant.segment.anatomy import Anatomy
from bids_hmri.participant.transmit.field import TransmitField
from bids_hmri.participant.workspace import Workspace
from bids_hmri.settings.schema import AnatomySettings, Settings

_RECEIVE_WAVELENGTH = 60.0  # mm
_CLEAR_OF_WALL = 2.0  # mm inside the head's fluid
_BESIDE_VENTRICLES = 3.0  # mm from the template's ventricles
LEAST_FLUID_ML = 0.3
_PUREST = 0.25  # the share of that fluid that scales PD
_SHADING_DAMAGE = 2.0  # ml; less cannot bend a field as smooth as the coil's

_Transmit = dict[str, TransmitField]  # by contrast


def calibrate(run: RunResult, anatomy: Anatomy | None, work: Workspace) -> RunResult:
    """Apply to a run the corrections that need its `anatomy`, and write what has waited for them."""
    with work.journal.stage("calibration"):
        excited = _excited(run, anatomy)
        if run.plan.awaits_anatomy:
            if anatomy and run.plan.unicort:
                run = _with_unicort(run, anatomy, excited, work.settings)
            elif anatomy and anatomy.lesion_volume > _SHADING_DAMAGE:
                run = _following_motion(run, anatomy, run.fields.transmit, run.fields.transmit, work.settings)
            review_motion(run.aligned, run.fields.receive, work)
            run = fit.write_run(run, work)
        run = replace(run, maps=replace(run.maps, doubted=find_doubted(run, anatomy, excited, work)))
        if anatomy and "M0map" in run.maps.maps:
            run = _with_proton_density(run, anatomy, work.settings.anatomy)
    fit.write_own_maps(run, [suffix for suffix in run.maps.maps if suffix in fit.AMPLITUDES], work)
    return run


def _excited(run: RunResult, anatomy: Anatomy | None) -> Array:
    """The share of the flip angle that the edges of the slab leave. No transmit scan sees them."""
    if anatomy is None or "R1map" not in run.maps.maps:
        return np.ones((1, 1, 1), np.float32)
    region = run.reference.region
    return slab_profile(region.volume(run.maps.maps["R1map"].value), region.volume(anatomy.white).data)


def _following_motion(
    run: RunResult, anatomy: Anatomy, assumed: _Transmit, applied: _Transmit, settings: Settings
) -> RunResult:
    """The receive field's change is found anew in healthy tissue, under the `assumed` transmit fields."""
    fields, fitted = follow_motion(
        run.aligned, replace(run.fields, transmit=assumed), run.fitted, run.model, anatomy.lesions
    )
    maps = fit.compute_with(applied, fitted.signals, run.aligned, run.model)
    maps_made = replace(MapSet.of(maps, settings.maps, run.maps.valid), steps=run.maps.steps)
    return replace(run, fields=fields, fitted=fitted, maps=maps_made)


def _with_unicort(run: RunResult, anatomy: Anatomy, excited: Array, settings: Settings) -> RunResult:
    """The run with a transmit field from the bias of its R1, and with the maps that this corrects."""
    region, name = run.reference.region, run.plan.contrasts[0].name
    tissues = without_lesions(anatomy.tissues, anatomy.lesions).data[:2]

    def fields_of(maps: Mapping[str, Map]) -> dict[str, TransmitField]:
        images = {suffix: region.volume(maps[suffix].value) for suffix in UNICORT_MAPS if suffix in maps}
        coil = unicort(images, tissues, excited)
        if excited.size == 1:
            return {name: TransmitField(coil, coil, TransmitSummary(method="UNICORT"))}
        fields = {
            name: Volume(resample(coil, region.grid).data * excited, region.grid.affine),
            MT_PULSE: coil,
        }
        return {n: TransmitField(f, f, TransmitSummary(method="UNICORT")) for n, f in fields.items()}

    before, transmit = run.maps, fields_of(run.maps.maps)
    if run.fields.receive.changes:  # its first estimate took the transmit field for shading
        run = _following_motion(run, anatomy, transmit, {}, settings)
        before = run.maps
        transmit = fields_of(before.maps)
    corrects = {
        "R1map": True,
        "M0map": settings.transmit.unicort_pd,
        "MTsat": settings.transmit.unicort_mtsat and "MTsat" in before.maps,
    }
    maps = fit.compute_with(transmit, run.fitted.signals, run.aligned, run.model)
    for suffix in maps:
        if not corrects.get(suffix):
            maps[suffix] = before.maps[suffix].apply(np.copy)
    names = " and ".join(suffix.removesuffix("map") for suffix, chosen in corrects.items() if chosen)
    steps = before.steps.updated(transmit_correction=f"UNICORT, for {names}")
    steps = steps.updated(mtsat_model=fit.name_mtsat_model(run.model)) if corrects["MTsat"] else steps
    corrected = replace(MapSet.of(maps, settings.maps, before.valid), steps=steps)
    return replace(run, maps=corrected, fields=replace(run.fields, transmit={name: transmit[name]}))


def _with_proton_density(run: RunResult, anatomy: Anatomy, settings: AnatomySettings) -> RunResult:
    """The run with PD in place of M0, and its errors scaled alike (Tabelow 2019, equation A.14)."""
    region, amplitude = run.reference.region, run.maps.maps["M0map"]
    factor = np.ones_like(amplitude.value)
    if settings.remove_bias:
        known = region.volume(amplitude.value * run.maps.reliable)
        bias = tissue_bias(known, anatomy.tissues.data, _RECEIVE_WAVELENGTH, anatomy.lesions)
        factor /= sample(bias, region)
    calibration = NONE
    if settings.calibrate and settings.pd_reference == "ventricles":
        fluid = _pure_fluid(anatomy)[region.mask] & run.maps.reliable
        small_ventricles(run.plan.prefix, np.count_nonzero(fluid) * region.grid.voxel_volume / 1000)
        fluid = _purest(fluid, region, run.maps.maps["R1map"].value)
        # A median, since the choroid plexus and noise give outliers.
        factor *= 100 / np.median(amplitude.value[fluid] * factor[fluid])
        calibration = "the ventricles' fluid = 100%"
    elif settings.calibrate:
        white = anatomy.white & run.maps.reliable
        factor *= settings.white_matter_pd / np.mean(amplitude.value[white] * factor[white], dtype=float)
        calibration = f"white matter = {settings.white_matter_pd:g}%"
    names = {"M0map": "PDmap"} if settings.calibrate else {}
    scaled = run.maps.maps | {"M0map": amplitude.scaled(factor)}
    maps = {names.get(suffix, suffix): m for suffix, m in scaled.items()}
    steps = run.maps.steps.updated(
        receive_bias_removal=settings.remove_bias,
        pd_calibration=calibration,
    )
    return replace(run, maps=replace(run.maps, maps=maps, steps=steps))


def _pure_fluid(anatomy: Anatomy) -> Array:
    """The (x, y, z) voxels of the lateral ventricles that lie clear of their walls."""
    grid, start = anatomy.tissues.grid, anatomy.start
    fluid = (anatomy.tissues.data[2] > 0.5) & ~anatomy.damaged
    fluid = Region(grid, erode(fluid, max(_CLEAR_OF_WALL, grid.spacing.min()), grid.spacing))
    points = fluid.points()
    places = (
        start.to_template(points)
        if isinstance(start, Warp)
        else transform_points(np.linalg.inv(start), points)
    )
    return fluid.volume(sample(default_landmarks().from_ventricles, places) < _BESIDE_VENTRICLES).data


def _purest(fluid: Array, region: Region, r1: Array) -> Array:
    """Any tissue in fluid lowers its amplitude. The neighbours decide, lest a voxel's noise choose it."""
    box = bounding_box(region.volume(fluid).data, 2)
    sums = region.volume(np.array([np.clip(r1, 0, 2), np.ones_like(r1)]) * fluid).crop(box)
    total, count = ndimage.uniform_filter(sums.data, (1, 3, 3, 3)) - sums.data / 27
    around = (total / np.maximum(count, 1e-6) + (count < 1e-3))[sums.data[1] > 0]
    purest = fluid.copy()
    purest[fluid] = around <= np.quantile(around, _PUREST)
    return purest


@check(
    "small-ventricles",
    limit=f"With `--pd-reference ventricles`, under {LEAST_FLUID_ML} ml of the lateral ventricles are pure "
    "fluid.",
    reason="So few voxels cannot scale PD. Young people have narrow ventricles, which need small voxels.",
    remedy="Use --pd-reference white-matter for the whole study. If you supply tissue maps, they must hold "
    "CSF.",
    effect=STOPS,
)
def small_ventricles(prefix: str, millilitres: float) -> Messages:
    if millilitres < LEAST_FLUID_ML:
        yield (
            f"Only {millilitres:.1f} ml of the ventricles in {prefix} are pure fluid, which is too little "
            "to scale PD."
        )


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if metrics.steps.receive_bias_removal:
        yield "The remaining receive bias of the amplitude was removed with a smooth field."
    if metrics.steps.pd_calibration != NONE:
        yield f"PD was calibrated to {metrics.steps.pd_calibration}."
