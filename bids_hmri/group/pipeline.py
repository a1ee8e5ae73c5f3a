"""The group level's method, from the participants' derivatives to the cohort's summaries and its model."""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import MissingInputError
from bids_hmri.core.names import model_path
from bids_hmri.core.parallel import Mapper, map_in_threads
from bids_hmri.derivatives import store
from bids_hmri.derivatives.description import describe_output
from bids_hmri.derivatives.members import GroupSpace, Member
from bids_hmri.derivatives.spaces import parse_spaces
from bids_hmri.group import summaries
from bids_hmri.group.cohort import find_space, group_smoothing
from bids_hmri.group.models import infer_contrast, joint_weighting, judge_contrast, weigh_people
from bids_hmri.group.places import PeakNamer
from bids_hmri.group.regions import RegionalTables
from bids_hmri.group.sample import choose_sample
from bids_hmri.group.scratch import scratch_folder
from bids_hmri.group.search_volume import read_search_volume
from bids_hmri.group.sources import Catalogue, Reader, name_of
from bids_hmri.group.study import normalise_to_study
from bids_hmri.group.voxels import SmoothedMaps, VoxelReader
from bids_hmri.numerics.stats.designs.design import Model
from bids_hmri.numerics.stats.permutation import WHOLE_IMAGE_BYTES
from bids_hmri.publishing.cohort import SummaryPublisher, group_staging, publish_tables
from bids_hmri.publishing.model import ModelPublisher
from bids_hmri.publishing.model_regions import RegionPublisher
from bids_hmri.publishing.model_voxels import VoxelPublisher
from bids_hmri.quality.cohort import mixed_tissue_weights
from bids_hmri.quality.journal import Journal, logger
from bids_hmri.quality.model import analysis_notes, review_analysis
from bids_hmri.quality.sample import review_sample
from bids_hmri.quality.search_volume import (
    review_search_volume,
    search_misses_tissues,
    search_notes,
    search_outside_brain,
)
from bids_hmri.results.group import Analysis, Cohort, ContrastResult, Sample, SearchVolume
from bids_hmri.settings.request import Request
from bids_hmri.settings.schema import STUDY


@dataclass(frozen=True)
class Workers:
    # As many as fit, given the bytes that are needed anyway and those for each thread.
    threads: Callable[[float, float], AbstractContextManager]
    cluster: Mapper | None


@dataclass(frozen=True)
class Prepared:
    sample: Sample
    tables: RegionalTables | None
    search: SearchVolume | None


def analyse_cohort(
    request: Request, model: Model | None, cohort: Cohort, workers: Workers, journal: Journal
) -> None:
    settings, members = request.settings, cohort.members
    if studies := [space for space in parse_spaces(settings.space.outputs) if space.name == STUDY]:
        with workers.threads(1.2e9, 1.8e9):
            mapper = workers.cluster or partial(map_in_threads, at_once=1)
            normalise_to_study(members, request.output, studies, settings, mapper, journal)
    space, model_journal = find_space(members, settings.space), Journal()
    journal.warn(mixed_tissue_weights(members, space) if space else [])
    prepared = prepare_model(request, model, members, space, model_journal) if model else None

    voxels = math.prod(space.header.grid.shape) if space else 0
    with workers.threads(
        0.45e9 + 90 * voxels, 0.15e9 + 30 * voxels + settings.group.uses_tfce * WHOLE_IMAGE_BYTES
    ):
        describe_output(request.source, request.output)
        mask_fwhm, fwhm = group_smoothing(members[0], settings)
        with journal.stage(f"Summarising {len(members)} scan(s)"):
            quality, regions = summaries.quality_table(members), summaries.regional_tables(members)
            publish_tables(request, quality, regions, space, journal)
            masks = _masks_and_mean_maps(request, members, space, mask_fwhm) if space else {}
        if prepared and prepared.tables:
            _fit_to_regions(request, prepared.sample, prepared.tables, model_journal)
        elif prepared and space:
            _fit_to_voxels(
                request, prepared, space, masks, fwhm, workers.cluster or map_in_threads, model_journal
            )


def prepare_model(
    request: Request, model: Model, members: Sequence[Member], space: GroupSpace | None, journal: Journal
) -> Prepared:
    """All that can be checked before the costly work."""
    settings, tables, search = request.settings.group, None, None
    catalogue: Catalogue
    if settings.regions:
        catalogue = tables = RegionalTables(members, settings.regions, settings)
    elif space:
        catalogue = SmoothedMaps(space, settings.tissues)
        search = read_search_volume(Path(settings.mask), space) if settings.mask else None
    else:
        raise MissingInputError(
            "A model needs maps in template space, and no participant has any. Run the participant level "
            "with anatomy and --output-spaces, or analyse --regions."
        )
    sample = choose_sample(request.source, model, members, catalogue, settings)
    journal.note(sample.notes)
    journal.warn(review_sample(sample) + (review_search_volume(search) if search else []))
    return Prepared(sample, tables, search)


def _masks_and_mean_maps(
    request: Request, members: Sequence[Member], space: GroupSpace, fwhm: float
) -> dict[str, Array]:
    members = [member for member in members if space.has(member, "probseg", label="GM", desc="modulated")]
    threshold = request.settings.group.mask_threshold
    stamp = store.stamp_of([m.folder for m in members], [fwhm, threshold, [m.prefix for m in members]])
    with group_staging(request.output) as staging:
        publish, rsem = SummaryPublisher(staging, space, stamp), []
        if not request.settings.run.overwrite and (masks := publish.current_masks()):
            logger.info("The masks and mean maps are up to date")
            return masks
        means = summaries.mean_tissues(members, space)
        masks = summaries.tissue_masks(means, space, fwhm, threshold)
        publish.masks(masks, means, threshold)
        for suffix in summaries.standard_maps(members, space):
            for images in summaries.map_moments(members, space, masks, suffix):
                publish.images(images)
            for image, medians in summaries.relative_sem(members, space, masks, suffix):
                publish.images([image])
                rsem.append(medians)
        publish.finish(rsem)
    return masks


def _fit_to_regions(request: Request, sample: Sample, tables: RegionalTables, journal: Journal) -> None:
    with group_staging(request.output) as staging:
        publish = RegionPublisher(request, sample, staging, tables.atlas)
        _fit_model(request, sample, tables, publish, lambda result: result, journal)
        publish.finish(journal)


def _fit_to_voxels(
    request: Request,
    prepared: Prepared,
    space: GroupSpace,
    masks: dict[str, Array],
    fwhm: float,
    mapper: Mapper,
    journal: Journal,
) -> None:
    settings, work_dir, search = request.settings.group, request.settings.run.work_dir, prepared.search
    if search:
        chosen: dict[str, Array] = {tissue: masks[tissue] for tissue in settings.tissues}
        journal.warn(search_misses_tissues(search, chosen) + search_outside_brain(search, masks))
        journal.note(search_notes(search, chosen, space))
    with (
        group_staging(request.output) as staging,
        scratch_folder(Path(work_dir).absolute() if work_dir else staging.folder) as scratch,
    ):
        reader = VoxelReader(space, masks, search.mask if search else None, fwhm, settings, scratch, mapper)
        publish = VoxelPublisher(request, prepared.sample, staging, space, fwhm)
        peaks = PeakNamer(space.entities["space"], request.output)
        _fit_model(request, prepared.sample, reader, publish, peaks.named, journal)
        journal.note(peaks.notes)
        publish.finish(journal)


def _fit_model(
    request: Request,
    sample: Sample,
    reader: Reader,
    publish: ModelPublisher,
    named: Callable[[ContrastResult], ContrastResult],
    journal: Journal,
) -> None:
    settings = request.settings.group
    if (request.output / (folder := model_path(sample.name, "").parent)).exists():
        logger.info("%s is replaced; --set group.name=LABEL would keep both", folder)
    sets = [*((suffix,) for suffix in sample.maps), *[sample.maps] * settings.joint_maps]
    targets = list(itertools.product(sets, reader.tissues))
    logger.info("Model %s: %s", sample.name, sample.size, extra={"total": len(targets)})
    results: list[list[ContrastResult]] = [[] for _ in sample.questions]
    analyses: list[Analysis] = []
    for maps, tissue in targets:
        with journal.stage(f"{name_of(maps)} in {tissue}: reading {sample.size}"):
            people = reader.read(maps, tissue, sample)
        if len(maps) == 1:
            with journal.stage(f"{people.target}: noise model"):
                analyses.append(analysis := weigh_people(people, sample, settings))
            journal.note(analysis_notes(analysis, sample, settings))
            journal.warn(review_analysis(analysis, sample))
        weighting = analysis.noise.weighting if len(maps) == 1 else joint_weighting(analyses, tissue)
        for question, found in zip(sample.questions, results, strict=True):
            with journal.stage(f"{people.target}: contrast {question.hypothesis.name}"):
                statistics, result = infer_contrast(people, weighting, sample.design, question, settings)
                publish.contrast(people.target, question, statistics)
            found.append(named(result))
        if len(maps) == 1:
            publish.analysis(analysis, people.searched, np.isfinite(statistics["p"]))
        logger.info("%s: done", people.target, extra={"advance": True})
    for question, found in zip(sample.questions, results, strict=True):
        publish.verdicts(question, found, judge_contrast(found))
