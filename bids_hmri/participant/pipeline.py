"""The participant level's method, from the scans of one job to its results.

Steps only compute. `quality` judges each result, and the publisher gets it as soon as it is final, so that
writing overlaps computing and large arrays are freed.
"""

from dataclasses import replace

from bids_hmri.core.parallel import side_by_side
from bids_hmri.derivatives.metrics import Metrics
from bids_hmri.derivatives.spaces import find_template, needed_templates, parse_spaces
from bids_hmri.numerics.spatial.resampling import sample
from bids_hmri.participant import fit
from bids_hmri.participant.align import make_reference, place_contrast, resample_contrast
from bids_hmri.participant.calibrate import apply_unicort, calibrate_amplitude
from bids_hmri.participant.combine import combine_runs, find_twins
from bids_hmri.participant.denoise import denoise_signals
from bids_hmri.participant.dephasing import from_phase
from bids_hmri.participant.intensities import read_contrast, screen_contrast, with_noise_ratio
from bids_hmri.participant.main_field import measure_phase_field
from bids_hmri.participant.measure import measure_job
from bids_hmri.participant.noise import noise_maps
from bids_hmri.participant.normalise import gather_native_maps, prepare_template, to_space
from bids_hmri.participant.on_request import (
    as_note,
    begin_b0_map,
    make_further_maps,
    treat_dephasing,
    usable_fields,
)
from bids_hmri.participant.receive import divide_by_field, estimate_receive
from bids_hmri.participant.regions import tabulate_regions, tabulate_structures
from bids_hmri.participant.segment import confirm_on_template, normalisation_to, segment_head
from bids_hmri.participant.structures import find_structures
from bids_hmri.participant.transmit import estimate_transmit
from bids_hmri.participant.weights import TissueWeights
from bids_hmri.publishing.participant import Publisher
from bids_hmri.quality.alignment import review_contrast, review_placement
from bids_hmri.quality.anatomy import atlas_skipped, is_normalised, review_normalisation, review_segmentation
from bids_hmri.quality.fields import phase_scale, review_receive, review_transmit, review_unicort
from bids_hmri.quality.intensities import repeats_share_noise, review_intensities, review_scales
from bids_hmri.quality.journal import Journal
from bids_hmri.quality.maps import review_measures, review_run
from bids_hmri.quality.notes import note_run, note_transmit
from bids_hmri.results.b0 import PhaseField
from bids_hmri.results.job import Segmentation
from bids_hmri.results.plan import Job, RunPlan
from bids_hmri.results.run import AlignedContrast, ReceiveFields, Reference, RunResult, TransmitField
from bids_hmri.settings.schema import Settings


def make_maps(job: Job, settings: Settings, journal: Journal, publish: Publisher) -> Metrics:
    runs: list[RunResult] = []
    phases: list[PhaseField] = []
    publish.staging._writer.submit(lambda: prepare_template(settings.space.outputs))
    if True:
        for plan in job.runs:
            run, fields = _map_run(plan, runs[0] if runs else None, job, settings, journal, publish)
            runs.append(run)
            phases += fields if job.megahertz else []
            del run, fields
            if not plan.unicort:
                runs[-1] = publish.run(runs[-1])

    twins, found = find_twins(runs), Segmentation()
    journal.warn(repeats_share_noise(twins))
    if job.anatomy:
        with journal.stage("segmentation"):
            found = segment_head(
                combine_runs(runs, twins, settings).maps, runs, job.supplied, settings.anatomy
            )
        if found.anatomy:
            with journal.stage("registration to the template"):
                found = confirm_on_template(found, job.supplied)
        journal.warn(review_segmentation(found, job))
    anatomy = found.anatomy

    with journal.stage("calibration"):
        for n, plan in enumerate(job.runs):
            if plan.unicort and anatomy:
                runs[n] = apply_unicort(runs[n], anatomy, settings)
                journal.warn(review_unicort(runs[n], anatomy))
            if plan.unicort:
                runs[n] = publish.run(runs[n])
            if anatomy:
                runs[n] = calibrate_amplitude(runs[n], anatomy, settings.anatomy)
            publish.amplitude(runs[n])
        final = combine_runs(runs, twins, settings)
    publish.combination(runs, final)

    further = make_further_maps(job, runs, final.maps, phases, anatomy, settings, journal)
    publish.further(further, runs[0].reference, anatomy)
    del phases

    native, warps = gather_native_maps(job, runs, final, settings.maps), {}
    native += further.maps
    weights = None
    if anatomy:
        weights = TissueWeights(anatomy.tissues, anatomy.lesions, settings.space.tissue_weights)
        publish.anatomy(anatomy, runs[0].reference)
        with journal.stage("template space"):
            for name in needed_templates(settings.space.outputs, job.supplied.atlas_spaces):
                warps[name] = normalisation_to(find_template(name, publish.output), found)
                journal.warn(review_normalisation(warps[name]))

    reference = runs[0].reference
    with journal.stage("regions"):
        if structures := find_structures(found, final.maps, reference.region, job.supplied):
            publish.structures(structures, reference)
    with journal.stage("quality"):
        measures = measure_job(job, runs, final, further, found, warps, settings)
        tables = tabulate_regions(native, anatomy, job.supplied.atlases, warps)
        publish.overview(runs, final, anatomy, measures)
        del runs, final, further, found, anatomy  # what follows needs the most memory
        if structures and weights:
            tables.append(tabulate_structures(native, structures, weights))
        journal.warn(atlas_skipped(tables, job) + review_measures(measures))
        publish.tables(tables, reference)

    for space in parse_spaces(settings.space.outputs):
        if weights and is_normalised(warp := warps[space.template]):
            with journal.stage("template space"):
                fwhm = settings.space.smoothing
                moved = to_space(space, warp, weights.tissues, native, fwhm, weights, publish.storage)
                publish.space(space, warp, moved, reference)
    return measures.metrics


def _map_run(
    plan: RunPlan,
    first: RunResult | None,
    job: Job,
    settings: Settings,
    journal: Journal,
    publish: Publisher,
) -> tuple[RunResult, list[PhaseField]]:
    aligned: dict[str, AlignedContrast] = {}
    echoes, phases, previews, b0_map = [], [], publish.previews, None
    reference, earlier = (first.reference, first.dephasing) if first else (None, None)
    for contrast in plan.contrasts:
        with journal.stage("reading"):
            images = read_contrast(contrast, settings.scans)
            reference = reference or make_reference(images, settings)
            images = screen_contrast(images, reference)
            journal.warn(review_intensities(images.intensities))
        with journal.stage("alignment"):
            placement = place_contrast(images, f"{contrast.name} of {plan.prefix}", reference, settings.align)
            journal.warn(review_placement(placement))
            previews.alignment(images, placement, plan, reference)
        if contrast.name in plan.main_field.phases:
            with journal.stage("main field"), as_note(journal, unless=plan.main_field.is_needed):
                phases.append(measure_phase_field(images, placement, plan.main_field, reference, settings))
        with journal.stage("resampling"):
            result, resampled = resample_contrast(images, placement, reference, settings)
            aligned[contrast.name] = with_noise_ratio(result, next(iter(aligned.values()), result))
            echoes.append(resampled)
            journal.warn(review_contrast(result) + phase_scale(result.phase_from_wraps))
        del images, resampled
        b0_map = b0_map or begin_b0_map(plan, aligned[contrast.name], reference, settings)
    plan = replace(plan, contrasts=tuple(a.contrast for a in aligned.values()))  # without odd echoes
    assert reference is not None
    region, acquisitions = reference.region, plan.acquisitions

    with journal.stage("transmit and receive fields"):
        transmit_fields, receive = side_by_side(
            lambda: _transmit_fields(plan, aligned, reference, settings),
            lambda: (
                estimate_receive(plan.receive, settings, aligned, reference.scale)
                if plan.receive
                else ReceiveFields()
            ),
        )
    transmit, mt_transmit = transmit_fields
    for field in filter(None, (*transmit.values(), mt_transmit)):
        journal.warn(review_transmit(field, job))
        journal.note(note_transmit(field))
    if plan.receive:
        for n, name in enumerate(aligned):  # one at a time, to hold no second copy of all echoes
            echoes[n] = divide_by_field(echoes[n], sample(receive.of(name), region))
        journal.warn(review_receive(receive, plan.receive))
    contrasts, phases, dephasing = (
        tuple(aligned.values()),
        usable_fields(phases, plan, settings, journal),
        None,
    )
    if plan.main_field.b0_map or (phases and plan.fits_decay) or plan.main_field.corrects:
        with journal.stage("dephasing"), as_note(journal, unless=plan.main_field.corrects):
            source = b0_map() if b0_map else from_phase(phases)
            dephasing = treat_dephasing(echoes, contrasts, source, earlier, reference, settings, journal)
    samples = fit.sample_echoes_for_report(echoes)
    journal.warn(review_scales(contrasts, receive, plan.receive))

    decay = noise = None
    if plan.fits_decay:
        with journal.stage("decay fit"):
            noise = noise_maps(plan, contrasts, echoes, region) if settings.decay.fit == "rician" else None
            if settings.decay.fit == "robust":
                echoes = fit.weigh_echoes(echoes, acquisitions, settings.decay, region.mask)
            decay = fit.fit_echoes(echoes, acquisitions, settings.decay, noise)
    if settings.denoise.enabled:
        with journal.stage("denoising"):
            signals = denoise_signals(echoes, plan, decay, region, settings, noise)
    else:
        signals = fit.choose_signals(echoes, acquisitions, decay, settings.decay)
    rejection = fit.count_rejected(echoes, list(aligned))
    del echoes, decay

    with journal.stage("parameters"):
        model = fit.signal_model(settings.maps, plan.spoiling)
        ratios = fit.transmit_ratios(transmit, plan, region)
        pulse = sample(mt_transmit.field, region) if mt_transmit else None
        maps = fit.estimate_maps(signals, acquisitions, ratios, model, settings.maps, pulse)
    maps = fit.with_steps(maps, plan, job, signals, model, settings, dephasing)
    run = RunResult(
        plan,
        reference,
        contrasts,
        transmit,
        receive,
        signals,
        model,
        maps,
        samples,
        rejection,
        mt_transmit,
        dephasing,
    )
    journal.warn(review_run(run, job))
    journal.note(note_run(run))
    return run, phases


def _transmit_fields(
    plan: RunPlan, aligned: dict[str, AlignedContrast], reference: Reference, settings: Settings
) -> tuple[dict[str, TransmitField], TransmitField | None]:
    """Those of the contrasts, and any of the MT pulse."""
    fields = {
        n: estimate_transmit(scan, settings, aligned[n], reference) for n, scan in plan.transmit.items()
    }
    pulse = plan.mt_transmit
    return fields, estimate_transmit(pulse, settings, aligned["MTw"], reference) if pulse else None
