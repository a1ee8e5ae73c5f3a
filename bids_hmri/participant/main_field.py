"""The main field in one contrast, from the phase of its echoes."""

from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Volume, bounding_box
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.phase import read_phase
from bids_hmri.numerics.phase.frequency import (
    Frequency,
    fit_frequency,
    roughness_in,
    singular_lines,
    trend_over_detail,
    wrap,
)
from bids_hmri.numerics.spatial.masks import enlarge
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.results.b0 import PhaseFaults, PhaseField
from bids_hmri.results.plan import MainFieldPlan
from bids_hmri.results.run import ContrastImages, Placement, Reference
from bids_hmri.settings.schema import Settings

_ECHOES_FOR_REPORT = 4
_COARSE = 3.0  # mm in a human head


def measure_phase_field(
    images: ContrastImages,
    placement: Placement,
    plan: MainFieldPlan,
    reference: Reference,
    settings: Settings,
) -> PhaseField:
    """Over the head; or, if only the report needs it, over the brain and from the first echoes."""
    contrast, planned = images.contrast, images.intensities.contrast
    scans = [plan.phases[contrast.name][planned.echoes.index(echo)] for echo in contrast.echoes]
    scans = scans if plan.is_needed else scans[:_ECHOES_FOR_REPORT]
    grid = images.summary.moved(placement.matrix).grid
    inside = on_grid(
        reference.outline if plan.is_needed else reference.rough_brain, grid, reference.scale, 0.1
    )
    if len(scans) < 2 or not inside.any():
        raise BadDataError(
            f"{scans[0].relative} has no second usable echo in the head. Check the magnitudes."
        )
    box, units = bounding_box(inside), settings.transmit.phase_units
    last, scale = read_phase(scans[-1], units)  # it has wrapped most often

    def read(echo: int) -> tuple[Volume, Array]:
        phase = (last if echo == len(scans) - 1 else read_phase(scans[echo], units, scale)[0]).crop(box).data
        magnitude = Volume(images.echoes[echo].data, grid.affine).crop(box)
        if not (known := np.isfinite(phase)).all():
            phase, magnitude = np.where(known, phase, 0), magnitude.like(np.where(known, magnitude.data, 0))
        return magnitude, phase

    magnitudes, phases = zip(*in_parallel(read, range(len(scans))), strict=True)
    times = contrast.acquisition.echo_times[: len(scans)]
    # Phase that was masked or filled up stands still from echo to echo, which would pass for a field of 0.
    measured = inside[box] & ((phases[0] != phases[1]) | (phases[0] != phases[-1]))
    frequency = fit_frequency(magnitudes, phases, times, measured, reference.scale)
    # The scanner's world has the main field along its third axis. Tools that reorient keep it in the qform.
    direction = (np.linalg.inv(placement.matrix) @ contrast.echoes[0].header.reorientation)[:3, 2]
    faults = _faults(frequency, phases if plan.is_needed else (), reference)
    return PhaseField(
        contrast.name, scans[0], frequency, direction / np.linalg.norm(direction), faults, scale.from_wraps
    )


def on_grid(mask: Volume, grid: Grid, scale: float, least: float = 0.5) -> Array:
    """A mask with smooth borders, carried over at a few millimetres."""
    steps = grid.steps_for(_COARSE * scale)
    return enlarge(resample(mask, grid.every(steps), 0.0).data, steps, grid) > least


def _faults(frequency: Frequency, phases: tuple[Array, ...], reference: Reference) -> PhaseFaults:
    hertz, brain, scale = frequency.hertz, reference.rough_brain, reference.scale
    steps = hertz.grid.steps_for(_COARSE * scale)
    inside = resample(brain, hertz.grid.every(steps), 0.0).data > 0.5
    misfits = hertz.like(frequency.misfit).every(steps).data[inside & np.isfinite(hertz.every(steps).data)]
    if not len(misfits):
        return PhaseFaults(coverage=0.0)
    faults = PhaseFaults(
        len(misfits) / inside.sum(), trend_over_detail(hertz, brain, scale), float(np.median(misfits))
    )
    if not phases:
        return faults

    def lines_in(echo: int) -> tuple[float, Volume]:
        return singular_lines(
            hertz.like(wrap(phases[echo] - (phases[echo - 1] if echo else 0))), brain, scale
        )

    (first, lines), *later = in_parallel(lines_in, range(min(len(phases), 3)))
    longest = max(length for length, _ in later)
    return replace(
        faults,
        singular=first,
        singular_steps=longest,
        roughness_at_line=roughness_in(lines, hertz, brain, scale),
    )
