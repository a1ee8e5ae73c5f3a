"""The group level's method, from the participants' derivatives to the cohort's summaries and its model."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.documents import scratch_folder, to_json
from bids_hmri.core.findings import Journal, logger
from bids_hmri.core.names import model_path, output_path
from bids_hmri.core.parallel import Mapper, map_in_threads
from bids_hmri.core.privacy import public_command
from bids_hmri.core.stamps import content_stamp
from bids_hmri.core.text import read_json
from bids_hmri.core.version import __version__
from bids_hmri.derivatives.folder import describe_output
from bids_hmri.derivatives.members import GroupSpace
from bids_hmri.derivatives.metrics import Methods
from bids_hmri.derivatives.models import ModelRecord, model_record_path
from bids_hmri.derivatives.objections import LEFT
from bids_hmri.derivatives.spaces import parse_spaces
from bids_hmri.derivatives.store import Staging
from bids_hmri.group import criteria, inference, weights
from bids_hmri.group.cohort import Cohort, find_space, group_smoothing, mixed_tissue_weights
from bids_hmri.group.criteria import criteria_of
from bids_hmri.group.currency.basis import basis_of
from bids_hmri.group.currency.models import files_named_by, holdings_for, label_for, noise_stamp
from bids_hmri.group.currency.summaries import Shelf, claim_shelf
from bids_hmri.group.design import sample
from bids_hmri.group.design.checks import review_sample
from bids_hmri.group.design.questions import pose_questions
from bids_hmri.group.design.sample import Sample, choose_sample
from bids_hmri.group.design.scope import scope_of
from bids_hmri.group.deviation.pipeline import find_deviations, prepare_deviations
from bids_hmri.group.estimates import write_coefficients
from bids_hmri.group.findings import PeakNamer
from bids_hmri.group.lookalikes import counted_once, heads_of, require_distinct
from bids_hmri.group.search_volume import SearchVolume, confirm_search, read_search_volume, review_search
from bids_hmri.group.sources import Reader, RegionalTables, RegionReader, Target
from bids_hmri.group.study import normalise_to_study
from bids_hmri.group.summaries.images import write_masks_and_means
from bids_hmri.group.summaries.tables import same_heads, write_tables
from bids_hmri.group.voxels import VoxelReader
from bids_hmri.group.workspace import ModelWorkspace
from bids_hmri.numerics.stats.designs.design import Model
from bids_hmri.numerics.stats.permutation import WHOLE_IMAGE_BYTES
from bids_hmri.numerics.stats.weighting import Weighting
from bids_hmri.report.page import outdate_pages
from bids_hmri.settings.group import VOLUME, GroupSettings
from bids_hmri.settings.loading import settings_to_toml
from bids_hmri.settings.request import Request
from bids_hmri.settings.schema import STUDY

_DESCRIBED = (sample, weights, inference)  # in the order of the methods text


@dataclass(frozen=True)
class Workers:
    # As many as fit, given the bytes that are needed anyway and those for each thread.
    threads: Callable[[float, float], AbstractContextManager]
    cluster: Mapper | None


@dataclass(frozen=True)
class Prepared:
    sample: Sample
    record: ModelRecord  # as far as it is known before the fit
    tables: RegionalTables | None
    search: SearchVolume | None
    journal: Journal  # the model's own


def analyse_cohort(
    request: Request, model: Model | None, cohort: Cohort, workers: Workers, journal: Journal
) -> None:
    """Summarise the `cohort`, and fit the `model` if there is one."""
    settings = request.settings
    members = cohort.members
    studies = [space for space in parse_spaces(settings.space.outputs) if space.name == STUDY]
    if studies:
        outdate_pages(request.output)
        with workers.threads(1.2e9, 1.8e9):
            mapper = workers.cluster or partial(map_in_threads, at_once=1)
            normalise_to_study(request, cohort, studies, mapper, journal)
    space = find_space(members, settings.space)
    journal.warn(mixed_tissue_weights(members, space) if space else [])
    prepared = prepare_model(request, model, cohort, space) if model else None
    compared = prepare_deviations(request, cohort, space) if settings.group.deviation else None
    voxels = math.prod(space.header.grid.shape) if space else 0
    whole_images = WHOLE_IMAGE_BYTES if any(c.scorer for c in criteria_of(settings.group).values()) else 0
    with workers.threads(0.45e9 + 90 * voxels, 0.15e9 + 30 * voxels + whole_images):
        mask_fwhm = group_smoothing(members[0], settings)[0]
        describe_output(request.source, request.output)
        outdate_pages(request.output)
        shelf = claim_shelf(cohort.roster, cohort.selection, settings.run.overwrite)
        with journal.stage(f"Summarising {len(members)} scan(s)"):
            alike = same_heads(request, cohort, shelf)
            tested = prepared.sample if prepared else compared.people.sample if compared else None
            if tested:  # equal warps come from copied files, and then the maps decide
                require_distinct([pair for pair in alike if pair[2]], tested, "shape of the brain")
            journal.warn(counted_once(alike))
            write_tables(request, cohort, space, shelf, alike, journal)
            heads = heads_of(members, alike)
            masks = write_masks_and_means(request, cohort, heads, space, mask_fwhm, shelf) if space else {}
        if prepared:
            _run_model(request, prepared, space, masks, shelf, workers.cluster or map_in_threads)
        if compared:
            find_deviations(request, compared, cohort, space, masks)


def prepare_model(request: Request, model: Model, cohort: Cohort, space: GroupSpace | None) -> Prepared:
    """Choose a model's sample and label, and check all that can be checked before the costly work."""
    settings = request.settings.group
    journal = Journal()
    holdings = holdings_for(cohort.members, space, settings)
    search = read_search_volume(Path(settings.mask), space) if settings.mask and space else None
    chosen = pose_questions(
        choose_sample(request.source, model, cohort.members, holdings, settings), settings
    )
    journal.note(*chosen.notes)
    journal.warn([*chosen.unadjusted, *review_sample(chosen)] + (review_search(search) if search else []))
    record = _new_record(request, cohort, chosen, None if settings.regions else space)
    name = label_for(record, cohort.roster, request.settings.run.overwrite)
    tables = holdings if isinstance(holdings, RegionalTables) else None
    return Prepared(replace(chosen, name=name), record.updated(name=name), tables, search, journal)


def _run_model(
    request: Request,
    prepared: Prepared,
    space: GroupSpace | None,
    masks: dict[str, Array],
    shelf: Shelf,
    mapper: Mapper,
) -> None:
    settings = request.settings
    chosen = prepared.sample
    journal = prepared.journal
    with Staging(request.output, "group") as staging:
        work = ModelWorkspace(chosen, prepared.record, staging, journal, space.header if space else None)
        if prepared.tables:
            _fit_model(RegionReader(prepared.tables, settings.group), None, work)
        elif space:
            wanted = prepared.search
            search = confirm_search(wanted, masks, space, settings.group, journal) if wanted else None
            _copy_tissues(space, shelf, work)
            fwhm = group_smoothing(chosen.rows[0][0], settings)[1]
            with scratch_folder(Path(settings.run.work_dir or staging.folder).absolute()) as scratch:
                reader = VoxelReader(space, masks, search, fwhm, settings.group, scratch, mapper)
                _fit_model(reader, PeakNamer(space.entities["space"], request.output, journal), work)
        columns = dict(zip(chosen.design.columns, chosen.design.matrix.T, strict=True))
        work.write_by_person(model_path(chosen.name, "design.tsv"), columns)
        staging.add(model_path(chosen.name, "settings.toml"), settings_to_toml(settings))
        record = work.record.updated(
            warnings=[str(finding) for finding in journal.warnings], notes=journal.notes
        )
        staging.add(model_path(chosen.name, "model.json"), to_json(with_description(record)))
        staging.publish(model_record_path(chosen.name), {"Paths": files_named_by(settings.group)})


def _copy_tissues(space: GroupSpace, shelf: Shelf, work: ModelWorkspace) -> None:
    """A model keeps the masks and the mean tissues that it was fitted with, since the cohort's may change."""
    for tissue in TISSUES[:2]:
        for suffix, desc in (("mask", ""), ("probseg", "mean")):
            for ending in (f"{suffix}.json", f"{suffix}.nii.gz"):
                shared = output_path(
                    space.template_entities | {"label": tissue, "desc": desc}, "anat", ending
                )
                content = (work.staging.output / shelf.place(shared)).read_bytes()
                work.staging.add(work.record.path(desc, tissue, ending), content)


def _fit_model(reader: Reader, namer: PeakNamer | None, work: ModelWorkspace) -> None:
    chosen = work.sample
    sets = [(suffix,) for suffix in chosen.maps] + ([chosen.maps] if work.settings.joint_maps else [])
    targets = [Target(maps, tissue) for maps in sets for tissue in reader.tissues]
    logger.info("Model %s: %s", chosen.name, chosen.size, extra={"total": len(targets)})
    results: list[list[inference.ContrastResult]] = [[] for _ in chosen.questions]
    variances: dict[str, list[Array]] = {tissue: [] for tissue in reader.tissues}
    for target in targets:
        with work.journal.stage(f"{target}: reading {chosen.size}"):
            people = reader.read(target, chosen)
        if target.joined:  # it needs one weight for each person, and each map's variances have the mean 1
            weighting = Weighting(np.mean(variances[target.tissue], axis=0))
        else:
            analysis = weights.weigh(people, work)
            weighting = analysis.noise.weighting
            variances[target.tissue].append(weighting.variances)
        for question, found in zip(chosen.questions, results, strict=True):
            found.append(inference.infer(people, weighting, question, namer, work))
        if not target.joined:
            write_coefficients(people, weighting, work)
            weights.write_analysis(analysis, found[-1].tested, work)
        logger.info("%s: done", target, extra={"advance": True})
    inference.judge(results, work)


def _new_record(request: Request, cohort: Cohort, chosen: Sample, space: GroupSpace | None) -> ModelRecord:
    settings = request.settings.group
    left_out = cohort.roster.left_out(cohort.selection)
    record = ModelRecord(
        name=chosen.name,
        version=__version__,
        command=public_command(request.command),
        settings=GroupSettings.model_validate(settings.model_dump()),  # so that its defaults are stored too
        columns=list(chosen.design.columns),
        scope=scope_of(chosen, settings),
        adjustments=list(chosen.adjustments),
        criterion=settings.criterion if settings.permutations else "FDR",
        scans=len(chosen.rows),
        blocks=None if chosen.blocks is None else len(set(chosen.blocks)),
        within_people=list(chosen.split),
        excluded={prefix: why.reason for prefix, why in left_out.items() if why.kind != LEFT}
        | chosen.excluded,
        selection=cohort.selection,
        basis=basis_of(cohort.members, space.entities if space else None, chosen.maps, str(settings.regions)),
        noise_stamp=noise_stamp(chosen),
        stats_model=read_json(Path(settings.model)) if settings.model else None,
        file_stamps={key: content_stamp(path) for key, path in files_named_by(settings).items()},
    )
    if VOLUME in chosen.maps and space:
        record = record.updated(volume_smoothing_fwhm=group_smoothing(chosen.rows[0][0], request.settings)[1])
    return record.updated(space=space.entities) if space else record.updated(regions=settings.regions)


def with_description(record: ModelRecord) -> ModelRecord:
    """Return a model's record with the words for its criteria, and with the methods text of what ran."""
    resampled = criteria_of(record.settings) if record.settings.permutations else {}
    words = resampled[record.criterion].words if resampled else "false discovery rate"
    labels = {criterion.statistic: criterion.label for criterion in resampled.values()}
    record = record.updated(
        criterion_words="family-wise p" if resampled and record.regions else words,
        thresholds=labels | {"logpFDR": "FDR"},
    )
    sentences = (
        [] if record.outdated else [sentence for step in _DESCRIBED for sentence in step.describe(record)]
    )
    return record.updated(methods=Methods.of(sentences, sample.PAPERS | weights.PAPERS | criteria.PAPERS))
