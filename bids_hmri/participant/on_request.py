"""The part of the pipeline that rests on the main field, or runs only on request."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from bids_hmri.core.errors import BadDataError
from bids_hmri.participant.dephasing import FieldSource, assess_dephasing, from_b0_map, undo_dephasing
from bids_hmri.participant.further import myelin_maps, susceptibility_maps
from bids_hmri.participant.myelin import map_myelin
from bids_hmri.participant.segment import pd_weighted
from bids_hmri.participant.susceptibility import map_susceptibility
from bids_hmri.participant.synthetic import synthesise_t1w
from bids_hmri.quality import b0
from bids_hmri.quality.alignment import review_placements
from bids_hmri.quality.fields import phase_scale
from bids_hmri.quality.further import review_myelin
from bids_hmri.quality.journal import Journal
from bids_hmri.results.b0 import Dephasing, PhaseField
from bids_hmri.results.job import Anatomy, Further
from bids_hmri.results.plan import Job, RunPlan
from bids_hmri.results.run import AlignedContrast, Echoes, MapSet, Reference, RunResult
from bids_hmri.settings.schema import Settings


@contextmanager
def as_note(journal: Journal, unless: bool) -> Iterator[None]:
    """A fault in a scan that serves only the report becomes a note."""
    try:
        yield
    except BadDataError as error:
        if unless:
            raise
        journal.note([b0.not_shown(str(error))])


def usable_fields(
    fields: list[PhaseField], plan: RunPlan, settings: Settings, journal: Journal
) -> list[PhaseField]:
    usable = [field for field in fields if b0.is_usable(field, settings.susceptibility.trust_phase)]
    for field in fields:
        if plan.main_field.is_needed:
            journal.warn(phase_scale(field.from_wraps) + b0.review_phase(field))
        elif not usable:
            journal.note([b0.not_shown(b0.review_phase(field)[0].message)])
    if plan.main_field.corrects and not (usable or plan.main_field.b0_map):
        b0.no_field_for_dephasing(fields)
    return usable


def begin_b0_map(
    plan: RunPlan, first: AlignedContrast, reference: Reference, settings: Settings
) -> Callable[[], FieldSource] | None:
    """The run's B0 map, if it has one, is read beside the other contrasts."""
    if (scan := plan.main_field.b0_map) is None:
        return None
    return lambda: from_b0_map(scan, first, reference, settings)


def treat_dephasing(
    echoes: list[Echoes],
    contrasts: Sequence[AlignedContrast],
    source: FieldSource,
    earlier: Dephasing | None,
    reference: Reference,
    settings: Settings,
    journal: Journal,
) -> Dephasing:
    """If it is to be corrected, the `echoes` are replaced one at a time, to hold no second copy of all."""
    dephasing = assess_dephasing(
        source, contrasts[0], echoes[0], reference, settings, earlier.response if earlier else None
    )
    journal.warn(b0.review_dephasing(dephasing))
    journal.note(b0.note_dephasing(dephasing))
    if dephasing.corrected:
        journal.warn(review_placements(source.placements) + phase_scale(source.from_wraps))
        for n, contrast in enumerate(contrasts):
            echoes[n] = undo_dephasing(echoes[n], contrast, source, dephasing.response, reference.region)
    return dephasing


def make_further_maps(
    job: Job,
    runs: Sequence[RunResult],
    maps: MapSet,
    phases: Sequence[PhaseField],
    anatomy: Anatomy | None,
    settings: Settings,
    journal: Journal,
) -> Further:
    reference, white, made = runs[0].reference, anatomy.white if anatomy else None, Further()
    if job.megahertz:
        r2star = maps.maps["R2star"].value if "R2star" in maps.maps else None
        with journal.stage("susceptibility"):
            found = map_susceptibility(
                phases, job.megahertz, r2star, reference, anatomy, job.supplied, settings.susceptibility
            )
        journal.warn(b0.review_susceptibility(found))
        journal.note(b0.note_susceptibility(found))
        if chi := susceptibility_maps(found, job, maps, reference.region):
            made = Further(tuple(chi), found)
    if job.diffusion:
        with journal.stage("g-ratio"):
            myelin = map_myelin(maps, job.diffusion, reference, settings)
        journal.warn(review_myelin(myelin, white))
        made = replace(
            made, maps=(*made.maps, *myelin_maps(myelin, job, maps, reference.region, settings.g_ratio))
        )
    if job.synthetic_t1w:
        with journal.stage("synthetic T1w"):
            made = replace(
                made, synthetic=synthesise_t1w(maps, pd_weighted(runs), white, reference, settings.synthetic)
            )
    return made
