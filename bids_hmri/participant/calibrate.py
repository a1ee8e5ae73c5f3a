"""The corrections that rest on tissue maps: UNICORT, the remaining receive bias, and the scale of PD."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Region
from bids_hmri.core.findings import Messages, check
from bids_hmri.derivatives.metrics import NONE, Metrics, TransmitSummary
from bids_hmri.numerics.anatomy.bias import tissue_bias
from bids_hmri.numerics.anatomy.unmixing import without_lesions
from bids_hmri.numerics.physics.transmit import unicort
from bids_hmri.numerics.spatial.resampling import sample
from bids_hmri.participant.fit import maps as fit
from bids_hmri.participant.fit.maps import MapSet, RunResult
from bids_hmri.participant.segment.tissues import Anatomy
from bids_hmri.participant.transmit.field import TransmitField
from bids_hmri.participant.workspace import Workspace
from bids_hmri.settings.schema import AnatomySettings, Settings

_RECEIVE_WAVELENGTH = 60.0  # mm
WEAK_EXCITATION, MOST_WEAK_SHARE = 0.7, 0.01


def calibrate(run: RunResult, anatomy: Anatomy | None, work: Workspace) -> RunResult:
    """Apply to a run the corrections that need its `anatomy`, and write what has waited for them."""
    with work.journal.stage("calibration"):
        if run.plan.unicort and anatomy:
            run = _with_unicort(run, anatomy, work.settings)
            work.journal.warn(weak_excitation(run, anatomy))
        if run.plan.unicort:
            run = fit.write_run(run, work)
        if anatomy and "M0map" in run.maps.maps:
            run = _with_proton_density(run, anatomy, work.settings.anatomy)
    fit.write_own_maps(run, [suffix for suffix in run.maps.maps if suffix in fit.AMPLITUDES], work)
    return run


def _with_unicort(run: RunResult, anatomy: Anatomy, settings: Settings) -> RunResult:
    """The run with a transmit field from the bias of its R1, and with the maps that this corrects."""
    region, before = run.reference.region, run.maps
    apparent_r1 = region.volume(before.maps["R1map"].value)
    brain = Region(region.grid, anatomy.brain)
    field = unicort(apparent_r1, without_lesions(anatomy.tissues, anatomy.lesions).data, brain)
    transmit = {run.plan.contrasts[0].name: TransmitField(field, field, TransmitSummary(method="UNICORT"))}
    corrects = {
        "R1map": True,
        "M0map": settings.transmit.unicort_pd,
        "MTsat": settings.transmit.unicort_mtsat,
    }
    maps = fit.compute_with(transmit, run.fitted.signals, run.aligned, run.model)
    for suffix in maps:
        if not corrects.get(suffix):
            maps[suffix] = before.maps[suffix].apply(np.copy)
    names = " and ".join(suffix.removesuffix("map") for suffix, chosen in corrects.items() if chosen)
    steps = before.steps.updated(transmit_correction=f"UNICORT, for {names}")
    corrected = replace(MapSet.of(maps, settings.maps, before.valid), steps=steps)
    return replace(run, maps=corrected, fields=replace(run.fields, transmit=transmit))


def _with_proton_density(run: RunResult, anatomy: Anatomy, settings: AnatomySettings) -> RunResult:
    """The run with PD in place of M0, and its errors scaled alike (Tabelow 2019, equation A.14)."""
    region, amplitude = run.reference.region, run.maps.maps["M0map"]
    factor = np.ones_like(amplitude.value)
    if settings.remove_bias:
        bias = tissue_bias(
            region.volume(amplitude.value), anatomy.tissues.data, _RECEIVE_WAVELENGTH, anatomy.lesions
        )
        factor /= sample(bias, region)
    if settings.calibrate:
        white = anatomy.white & run.maps.valid
        factor *= settings.white_matter_pd / np.mean(amplitude.value[white] * factor[white], dtype=float)
    names = {"M0map": "PDmap"} if settings.calibrate else {}
    scaled = run.maps.maps | {"M0map": amplitude.scaled(factor)}
    maps = {names.get(suffix, suffix): m for suffix, m in scaled.items()}
    steps = run.maps.steps.updated(
        receive_bias_removal=settings.remove_bias,
        pd_calibration=f"white matter = {settings.white_matter_pd:g}%" if settings.calibrate else NONE,
    )
    return replace(run, maps=MapSet(maps, run.maps.valid, steps))


@check(
    "weak-excitation",
    limit=f"The transmit field that UNICORT estimates from R1 is under {WEAK_EXCITATION:.0%} in over "
    f"{MOST_WEAK_SHARE:.0%} of the brain.",
    reason="MTsat is too high in those places, and R1 is uncertain. A transmit field at 3 T stays above "
    "this limit, but the flip angle falls below it at the edges of a scanned slab.",
    remedy="See the transmit field in the report, and leave those regions out.",
)
def weak_excitation(run: RunResult, anatomy: Anatomy) -> Messages:
    region, (transmit,) = run.reference.region, run.fields.transmit.values()
    share = np.mean(sample(transmit.field, region)[anatomy.brain[region.mask]] < WEAK_EXCITATION)
    if share > MOST_WEAK_SHARE:
        yield (
            f"In {share:.0%} of the brain the flip angle appears to be under {WEAK_EXCITATION:.0%} of its "
            "mean, as at the edge of a slab. MTsat is too high there, and R1 rests on UNICORT alone."
        )


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if metrics.steps.receive_bias_removal:
        yield "The remaining receive bias of the amplitude was removed with a smooth field."
    if metrics.steps.pd_calibration != NONE:
        yield f"PD was calibrated to {metrics.steps.pd_calibration}."
