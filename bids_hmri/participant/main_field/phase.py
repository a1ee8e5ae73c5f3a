"""The main field in one contrast, from the phase of its echoes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Volume, bounding_box
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import STOPS, Checklist, Journal, Messages, check
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.phase import read_phase
from bids_hmri.dataset.plan import MainFieldPlan, RunPlan
from bids_hmri.dataset.scans import Scan
from bids_hmri.numerics.phase import frequency as numerics
from bids_hmri.numerics.phase.frequency import Frequency
from bids_hmri.numerics.spatial.masks import enlarge
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.participant.align import Placement
from bids_hmri.participant.read import ContrastImages, phase_scale
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.schema import Settings

_ECHOES_FOR_REPORT = 4
_COARSE = 3.0  # mm in a human head

LEAST_TREND = 2.0
MOST_PHASE_MISFIT = 0.35  # radians
MOST_ROUGHNESS = 4.0  # of the field around a singular line, over that elsewhere
LONGEST_LINE, LONGEST_LINE_IN_STEPS = 35.0, 70.0  # mm
LEAST_KNOWN, LEAST_USABLE = 0.95, 0.25  # shares of the brain with a field
_LEFT_OUT = "That contrast's phase is not used, unless `susceptibility.trust_phase` is set."
_REMEDY = (
    "Export unfiltered phase, with a coil combination that is meant for it (such as ASPIRE, adaptive "
    "combination with a prescan, SENSE or ASSET). If you are sure of this phase, use --set "
    "susceptibility.trust_phase=true."
)


@dataclass(frozen=True)
class PhaseFaults:
    """What is measured of a contrast's phase in the brain. Lengths are mm in a human head."""

    coverage: float = 1.0  # the share of the brain with a field
    trend: float = np.nan  # the field's smooth part over its details
    misfit: float = 0.0  # radians by which the echoes of a typical voxel miss a straight line
    singular: float = 0.0  # the longest singular line in the first echo
    singular_steps: float = 0.0  # the same in the differences between echoes
    roughness_at_line: float = 0.0  # of the field around the first echo's lines, over that of the brain


@dataclass(frozen=True)
class PhaseField:
    """The main field in one contrast, on the part of its own grid that holds the head."""

    contrast: str
    scan: Scan  # its first phase image
    frequency: Frequency
    direction: Array  # of the main field
    faults: PhaseFaults
    from_wraps: str = ""  # the name of a phase image whose unit its wraps gave


def measure_phase(
    images: ContrastImages, placement: Placement, plan: RunPlan, work: Workspace
) -> PhaseField | None:
    """Measure the main field in a contrast, if the plan asks for that and the phase can be read."""
    if images.contrast.name in plan.main_field.phases:
        with work.journal.stage("main field"), as_note(work.journal, unless=plan.main_field.is_needed):
            return _measure(images, placement, plan.main_field, work.settings)
    return None


def usable_fields(measured: Sequence[PhaseField | None], plan: RunPlan, work: Workspace) -> list[PhaseField]:
    """Check the `measured` fields of a run's contrasts, and return those that may be used."""
    fields, usable = [field for field in measured if field], []
    for field in fields:
        is_doubtful = filtered_phase(field) or singular_phase(field) or inconsistent_phase(field)
        if not empty_phase(field) and (work.settings.susceptibility.trust_phase or not is_doubtful):
            usable.append(field)
        if plan.main_field.is_needed:
            work.journal.warn(phase_scale(field.from_wraps) + review_phase(field))
        elif not usable:  # the report has only one
            work.journal.note(not_shown(review_phase(field)[0].message))
    if plan.main_field.corrects and not (usable or plan.main_field.b0_map):
        no_field_for_dephasing(fields)
    return usable


def _measure(
    images: ContrastImages, placement: Placement, plan: MainFieldPlan, settings: Settings
) -> PhaseField:
    """Over the head; or, if only the report needs it, over the brain and from the first echoes."""
    images.require_trusted_phase()
    contrast, planned, reference = images.contrast, images.intensities.contrast, images.reference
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
        known = np.isfinite(phase)
        if not known.all():
            phase, magnitude = np.where(known, phase, 0), magnitude.like(np.where(known, magnitude.data, 0))
        return magnitude, phase

    magnitudes, phases = zip(*in_parallel(read, range(len(scans))), strict=True)
    times = contrast.acquisition.echo_times[: len(scans)]
    # Phase that was masked or filled up stands still from echo to echo, which would pass for a field of 0.
    measured = inside[box] & ((phases[0] != phases[1]) | (phases[0] != phases[-1]))
    frequency = numerics.fit_frequency(magnitudes, phases, times, measured, reference.scale)
    # The scanner's world has the main field along its third axis. Tools that reorient keep it in the qform.
    direction = (np.linalg.inv(placement.matrix) @ contrast.echoes[0].header.reorientation)[:3, 2]
    faults = _faults(frequency, phases if plan.is_needed else (), reference)
    return PhaseField(
        contrast.name, scans[0], frequency, direction / np.linalg.norm(direction), faults, scale.from_wraps
    )


def on_grid(mask: Volume, grid: Grid, scale: float, least: float = 0.5) -> Array:
    """Carry a mask of an object of this `scale` to a `grid`, as (x, y, z) where it exceeds `least`."""
    steps = grid.steps_for(_COARSE * scale)
    return enlarge(resample(mask, grid.every(steps), 0.0).data, steps, grid) > least


def _faults(frequency: Frequency, phases: tuple[Array, ...], reference: Reference) -> PhaseFaults:
    hertz, brain, scale = frequency.hertz, reference.rough_brain, reference.scale
    steps = hertz.grid.steps_for(_COARSE * scale)
    inside = resample(brain, hertz.grid.every(steps), 0.0).data > 0.5
    misfits = hertz.like(frequency.misfit).every(steps).data[inside & np.isfinite(hertz.every(steps).data)]
    if not len(misfits):
        return PhaseFaults(coverage=0.0)
    trend = numerics.trend_over_detail(hertz, brain, scale)
    faults = PhaseFaults(len(misfits) / inside.sum(), trend, float(np.median(misfits)))
    if not phases:
        return faults

    def lines_in(echo: int) -> tuple[float, Volume]:
        step = numerics.wrap(phases[echo] - (phases[echo - 1] if echo else 0))
        return numerics.singular_lines(hertz.like(step), brain, scale)

    (first, lines), *later = in_parallel(lines_in, range(min(len(phases), 3)))
    longest = max(length for length, _ in later)
    return replace(
        faults,
        singular=first,
        singular_steps=longest,
        roughness_at_line=numerics.roughness_in(lines, hertz, brain, scale),
    )


@contextmanager
def as_note(journal: Journal, unless: bool) -> Iterator[None]:
    """Turn a fault into a note, `unless` a map rests on the scan. Otherwise it serves only the report."""
    try:
        yield
    except BadDataError as error:
        if unless:
            raise
        journal.note(not_shown(str(error)))


review_phase = Checklist[[PhaseField]]()


def not_shown(reason: str) -> str:
    """Return the note that the report lacks its picture of dephasing, for this `reason`."""
    return f"The report cannot show where dephasing inflates R2*. The maps are not affected. {reason}".strip()


def _lines_stay(faults: PhaseFaults) -> bool:
    return faults.singular_steps <= LONGEST_LINE and faults.roughness_at_line <= MOST_ROUGHNESS


@review_phase.add(
    "empty-phase",
    limit=f"In over {1 - LEAST_USABLE:.0%} of the brain, the phase is the same in all echoes, or is noise.",
    reason="Such phase says nothing about the main field. Images of zeros, or copies of one echo, would be "
    "mistaken for a perfectly even field.",
    remedy="Convert the phase images again, and check that each echo has its own.",
    effect="That contrast's phase is not used.",
)
def empty_phase(field: PhaseField) -> Messages:
    if field.faults.coverage < LEAST_USABLE:
        yield (
            f"The phase of {field.scan.relative} and its later echoes gives a field in only "
            f"{field.faults.coverage:.0%} of the brain."
        )


@review_phase.add(
    "filtered-phase",
    limit="Over the brain, the smooth part of the B0 field that the phase shows varies less than "
    f"{LEAST_TREND:g} times as much as its fine detail.",
    reason="In unfiltered phase, the smooth part varies 3 to 5 times as much. The high-pass filter of "
    "susceptibility-weighted imaging removes that part, and with it most of the susceptibility differences "
    "of the deep nuclei.",
    remedy=_REMEDY,
    effect=_LEFT_OUT,
)
def filtered_phase(field: PhaseField) -> Messages:
    if field.faults.trend < LEAST_TREND:
        yield (
            f"The phase of {field.scan.relative} and its later echoes seems high-pass filtered: it lacks "
            "the smooth field that every head has."
        )


@review_phase.add(
    "singular-phase",
    limit="The phase has a singularity: a line in the brain around which it makes a whole turn. The line "
    f"is over {LONGEST_LINE:g} mm long in the first echo and changes in the later ones, or it is over "
    f"{LONGEST_LINE_IN_STEPS:g} mm long in the differences between echoes.",
    reason="No real field has singularities, so the field cannot be computed correctly around them. They "
    "arise when the scanner combines the coil's channels in a way that is not meant for phase.",
    remedy=_REMEDY,
    effect=_LEFT_OUT,
)
def singular_phase(field: PhaseField) -> Messages:
    faults = field.faults
    if (
        faults.singular > LONGEST_LINE and not _lines_stay(faults)
    ) or faults.singular_steps > LONGEST_LINE_IN_STEPS:
        yield (
            f"The phase of {field.scan.relative} and its later echoes has singularities (open-ended "
            "fringes) that change from echo to echo, most likely from the coil combination."
        )


@review_phase.add(
    "singular-phase",
    limit="The first echo has such a singularity, and the later echoes have it in the same place.",
    reason="The singularity cancels in the differences between echoes, so the phase is used. But the "
    "signal is often weak around it.",
    remedy="Look for streaks or a hole in the maps around it.",
)
def fixed_singularity(field: PhaseField) -> Messages:
    if field.faults.singular > LONGEST_LINE and _lines_stay(field.faults):
        yield (
            f"The phase of {field.scan.relative} has a singularity (an open-ended fringe) from the coil "
            "combination. It cancels between the echoes, so the phase is used."
        )


@review_phase.add(
    "inconsistent-phase",
    limit="In a typical voxel of the brain, the phase does not grow evenly with the echo time: it misses a "
    f"straight line by over {MOST_PHASE_MISFIT} radians.",
    reason="The B0 field is computed from the slope of that line, so it would be unreliable. Noise alone "
    "causes such a misfit only below a signal-to-noise ratio of 3.",
    remedy=f"Check each phase image's EchoTime and unit. {_REMEDY}",
    effect=_LEFT_OUT,
)
def inconsistent_phase(field: PhaseField) -> Messages:
    if field.faults.misfit > MOST_PHASE_MISFIT:
        yield (
            f"The phase of {field.scan.relative} and its later echoes does not grow evenly with the echo "
            f"time: it misses a line by {field.faults.misfit:.1f} radians. Each echo may have its own coil "
            "combination, filter or singularities."
        )


@check(
    "no-field-for-dephasing",
    limit="`--dephasing-correction` is to take the B0 field from the echoes' phase, and no contrast's "
    "phase can be used.",
    reason="This participant's R2* would stay uncorrected, and could not be compared with the corrected "
    "maps of others.",
    remedy="Use a B0 map with --set dephasing.source=b0-map, or drop --dephasing-correction.",
    effect=STOPS,
)
def no_field_for_dephasing(fields: Sequence[PhaseField]) -> Messages:
    yield f"Dephasing cannot be corrected. {review_phase(fields[0])[0].message}"
