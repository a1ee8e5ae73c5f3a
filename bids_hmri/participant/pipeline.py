"""The participant level's method, from the scans of one job to its results.

Each step computes, checks and writes its own result. It changes none of the data that it is given, but for
the list of echoes, which is too large to be held twice. The functions here also bound the lives of large
arrays: what one of them does not return is freed.
"""

from dataclasses import dataclass, replace

from bids_hmri.core.documents import to_json
from bids_hmri.core.names import output_path
from bids_hmri.core.parallel import side_by_side
from bids_hmri.dataset.plan import EchoTrain, RunPlan, describe_job, provenance_of
from bids_hmri.derivatives.maps import NativeMaps
from bids_hmri.derivatives.metrics import NONE, Methods, Metrics, Steps
from bids_hmri.derivatives.outputs import Outputs, Storage
from bids_hmri.derivatives.previews import previews_path
from bids_hmri.derivatives.store import metrics_path
from bids_hmri.numerics.likeness.contrasts import CoarseHead
from bids_hmri.participant import align, calibrate, combine, face, measure, read, reliability
from bids_hmri.participant.align import AlignedRun, Echoes
from bids_hmri.participant.fit import decay, denoise, feedback, maps
from bids_hmri.participant.fit import echoes as mending
from bids_hmri.participant.fit.decay import Fitted
from bids_hmri.participant.fit.maps import Fields, RunResult
from bids_hmri.participant.longitudinal import sessions
from bids_hmri.participant.main_field import dephasing, phase
from bids_hmri.participant.main_field.phase import PhaseField
from bids_hmri.participant.normalise import spaces
from bids_hmri.participant.normalise.spaces import TissueWeights
from bids_hmri.participant.normalise.warp import Normalisation
from bids_hmri.participant.optional import Ingredients, make_optional_maps, optional_steps
from bids_hmri.participant.receive import field as receive
from bids_hmri.participant.regions import lesions, structures, tables
from bids_hmri.participant.regions.structures import Structures
from bids_hmri.participant.screen.contrasts import screen_contrasts
from bids_hmri.participant.screen.transmit import screen_transmit
from bids_hmri.participant.segment import placing, tissues
from bids_hmri.participant.transmit import field as transmit
from bids_hmri.participant.transmit.review import map_transmit_alone, review_transmit
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.loading import settings_to_toml

PAPERS = {
    "Tabelow 2019": (
        "Tabelow K, Balteau E, Ashburner J, others",
        "hMRI – A toolbox for quantitative MRI in neuroscience and clinical research",
        "NeuroImage 194, 191–210",
    ),
}


@dataclass(frozen=True)
class _Head:
    """All that template space needs of a job."""

    reference: Reference
    native: list[NativeMaps]
    weights: TissueWeights | None
    warps: dict[str, Normalisation]
    structures: Structures | None


def run_job(work: Workspace) -> None:
    """Make all results of a job. The metrics come last, because they mark it as finished."""
    job, staging = work.job, work.staging
    work.journal.note(*job.notes)
    work.journal.warn(job.warnings)
    if job.fields_only:
        _map_fields_alone(work)
        face.keep_face(work)
    else:
        head = _map_head(work)
        if head.weights and head.structures:
            outputs = work.outputs(head.reference)
            with work.journal.stage("regions"):
                structures.tabulate_structures(head.native, head.structures, head.weights, outputs)
        if head.weights:
            spaces.normalise(head.native, head.weights, head.warps, head.reference, work)
    work.complete_metrics()
    with work.journal.stage("writing"):
        staging.add(previews_path(job.entities), work.previews.encode(work.storage))
        staging.add(output_path(job.entities, "log", "settings.toml"), settings_to_toml(work.settings))
        staging.add(output_path(job.entities, "log", "plan.txt"), describe_job(job, work.settings) + "\n")
        staging.add(metrics_path(job.entities), to_json(with_methods(work.metrics.judged())))
        staging.wait()


def _map_head(work: Workspace) -> _Head:
    runs: list[RunResult] = []
    for plan in work.job.runs:
        runs.append(_map_run(plan, runs, work))
    reference, twins = runs[0].reference, combine.find_twins(runs)
    placing.place_supplied(runs[0], work)
    found = tissues.segment_job(runs, twins, work)
    anatomy = found.anatomy
    in_face = face.remove_face(found, reference, work)
    for n in range(len(runs)):  # each gives way to its successor
        runs[n] = calibrate.calibrate(runs[n], anatomy, work)
    final = combine.combine_job(runs, twins, work)
    reliability.write_reliable(final.maps, anatomy, reference, work)
    optional = make_optional_maps(Ingredients(runs, final.maps, anatomy), work)
    optional = [replace(maps, doubted=final.maps.doubted) for maps in optional]
    runs = [replace(run, fields=replace(run.fields, phases=())) for run in runs]
    native = [*combine.gather_maps(runs, final, work), *optional]
    warps = tissues.find_warps(found, work)
    named = structures.name_structures(found, final.maps, reference, work)
    lesions.tabulate_lesions(found, named, native, reference, work)
    tables.tabulate(native, anatomy, warps, reference, in_face, work)
    measure.measure(runs, final, [native[0], *optional], anatomy, work)
    if in_face is not None:  # the output spaces reach a little beyond the brain
        native = [maps.without(in_face) for maps in native]
    kind = work.settings.space.tissue_weights
    weights = TissueWeights(anatomy.tissues, anatomy.lesions, kind) if anatomy else None
    return _Head(reference, native, weights, warps, named)


def _map_run(plan: RunPlan, done: list[RunResult], work: Workspace) -> RunResult:
    aligned, coarse, fields, fitted = _fit_run(plan, done, work)
    fields, fitted = feedback.refine_fields(aligned, fields, fitted, work)
    screen_transmit(aligned, coarse, fields, work)
    return maps.estimate_run(aligned, fields, fitted, work)


def _fit_run(
    plan: RunPlan, done: list[RunResult], work: Workspace
) -> tuple[AlignedRun, CoarseHead | None, Fields, Fitted]:
    """The echoes, which are the largest arrays of a job, live only here."""
    aligned, echoes, phases = _align_run(plan, done[0].reference if done else None, work)
    coarse = screen_contrasts(aligned, work)
    fields = _estimate_fields(aligned, work)
    mended = mending.mend_echoes(echoes, aligned, work)
    receive.correct_receive(echoes, aligned, fields.receive)
    earlier = done[0].fields.dephasing if done else None
    dephased = dephasing.treat_dephasing(echoes, aligned, phases, earlier, work)
    fitted = decay.fit_run(echoes, aligned, work)
    fitted = denoise.denoise(fitted, aligned, work)
    kept = phases if work.job.megahertz else ()
    return (
        aligned,
        coarse,
        replace(fields, dephasing=dephased, phases=kept),
        replace(fitted.without_echoes(), mended=mended),
    )


def _align_run(
    plan: RunPlan, reference: Reference | None, work: Workspace
) -> tuple[AlignedRun, list[Echoes], list[PhaseField]]:
    """One contrast at a time, so that only one is held as it was scanned."""

    def align_contrast(train: EchoTrain, reference: Reference | None) -> tuple:
        images = read.read(train, reference, work)
        placement = align.place(images, plan, work)
        field = phase.measure_phase(images, placement, plan, work)
        return *align.resample_echoes(images, placement, work), field, images.reference

    leading = align_contrast(plan.contrasts[0], reference)
    others = [align_contrast(train, leading[-1]) for train in plan.contrasts[1:]]
    contrasts, echoes, phases, references = zip(leading, *others, strict=True)
    aligned = AlignedRun.of(plan, references[0], contrasts)
    return aligned, list(echoes), phase.usable_fields(phases, plan, work)


def _estimate_fields(aligned: AlignedRun, work: Workspace) -> Fields:
    with work.journal.stage("transmit and receive fields"):
        fields = Fields(
            *side_by_side(
                lambda: transmit.estimate_transmit_fields(aligned, work.settings),
                lambda: receive.estimate_receive_fields(aligned, work.settings),
            )
        )
    review_transmit(fields.transmit.values(), work)
    receive.review_receive(fields.receive, aligned.plan, aligned.contrasts, work)
    return fields


def _map_fields_alone(work: Workspace) -> None:
    """A session without weighted images. Each field stays on the grid of its own scan."""
    work.record(motion_degradation_index={}, transmit={}, steps=Steps(), magnetic_field_strength=None)
    for plan in work.job.runs:
        header = next(plan.scans()).header
        storage = Storage(work.storage.rounded)
        outputs = Outputs(work.staging, plan.entities, header, None, storage).of_origin(provenance_of([plan]))
        for scan in plan.transmit.values():
            map_transmit_alone(scan, plan, outputs, work)
        if plan.receive:
            receive.map_receive_alone(plan, outputs, work)


def with_methods(metrics: Metrics) -> Metrics:
    """Return a job's metrics with the methods text of the steps that really ran."""
    # MP-PCA denoises the echoes, and shrinkage what was fitted to them.
    fit = (denoise, decay) if metrics.steps.denoising.endswith("MP-PCA") else (decay, denoise)
    of_each_run = (align, transmit, mending, receive, dephasing, *fit, feedback, maps)
    steps = (
        *of_each_run,
        combine,
        *optional_steps().values(),
        tissues,
        reliability,
        calibrate,
        face,
        sessions,
        spaces,
    )
    sentences, papers = [], dict(PAPERS)
    for step in steps:
        sentences += step.describe(metrics)
        papers |= getattr(step, "PAPERS", {})
    opening = (
        f"The data were processed with bids-hmri {metrics.version}, which implements multi-parameter "
        "mapping as described by Tabelow 2019."
    )
    has_steps = any(value != NONE for value in metrics.steps.stored().values())
    return metrics.updated(methods=Methods.of([opening, *sentences] if has_steps else [], papers))
