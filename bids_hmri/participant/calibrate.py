"""The corrections that rest on tissue maps: UNICORT, the remaining receive bias, and the scale of PD."""

from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Region
from bids_hmri.derivatives.metrics import TransmitSummary
from bids_hmri.derivatives.steps import NONE
from bids_hmri.numerics.anatomy.bias import tissue_bias
from bids_hmri.numerics.physics.maps import compute_maps
from bids_hmri.numerics.physics.transmit import unicort
from bids_hmri.numerics.spatial.resampling import sample
from bids_hmri.participant.fit import as_map_set, transmit_ratios
from bids_hmri.results.job import Anatomy
from bids_hmri.results.run import MapSet, RunResult, TransmitField
from bids_hmri.settings import schema

_RECEIVE_WAVELENGTH = 60.0  # mm


def apply_unicort(run: RunResult, anatomy: Anatomy, settings: schema.Settings) -> RunResult:
    """The run with a transmit field from the bias of its R1, and with the maps that this corrects."""
    region, before = run.reference.region, run.maps
    apparent_r1 = region.volume(before.maps["R1"].value)
    field = unicort(apparent_r1, anatomy.healthy.data, Region(region.grid, anatomy.brain))
    chosen = ["R1", *["M0"] * settings.transmit.unicort_pd, *["MTsat"] * settings.transmit.unicort_mtsat]
    transmit = {run.plan.contrasts[0].name: TransmitField(field, field, TransmitSummary(method="UNICORT"))}
    ratios = transmit_ratios(transmit, run.plan, region)
    maps = compute_maps(run.signals, run.plan.acquisitions, ratios, run.model)
    for name in (name for name in maps if name not in chosen):
        maps[name] = before.maps[name].apply(np.copy)
    steps = before.steps.updated(transmit_correction=f"UNICORT, for {' and '.join(chosen)}")
    return replace(
        run,
        maps=replace(as_map_set(maps, settings.maps, before.valid), steps=steps),
        transmit=transmit,
    )


def calibrate_amplitude(run: RunResult, anatomy: Anatomy, settings: schema.AnatomySettings) -> RunResult:
    """The run with PD in place of M0, and its errors scaled alike (Tabelow 2019, equation A.14)."""
    if "M0" not in run.maps.maps:
        return run
    region, amplitude = run.reference.region, run.maps.maps["M0"]
    factor = np.ones_like(amplitude.value)
    if settings.remove_bias:
        bias = tissue_bias(
            region.volume(amplitude.value), anatomy.tissues.data, _RECEIVE_WAVELENGTH, anatomy.lesions
        )
        factor /= sample(bias, region)
    if settings.calibrate:
        white = anatomy.white & run.maps.valid
        factor *= settings.white_matter_pd / np.mean(amplitude.value[white] * factor[white], dtype=float)
    names = {"M0": "PD"} if settings.calibrate else {}
    maps = {
        names.get(name, name): m for name, m in (run.maps.maps | {"M0": amplitude.scaled(factor)}).items()
    }
    steps = run.maps.steps.updated(
        receive_bias_removal=settings.remove_bias,
        pd_calibration=f"white matter = {settings.white_matter_pd:g}%" if settings.calibrate else NONE,
    )
    return replace(run, maps=MapSet(maps, run.maps.valid, steps))
