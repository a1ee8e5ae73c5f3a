"""The group level's method, from the participants' derivatives to the cohort's summaries and its model."""

import math
import shlex
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.documents import scratch_folder, to_json
from bids_hmri.core.errors import MissingInputError
from bids_hmri.core.findings import Journal, logger
from bids_hmri.core.names import model_path
from bids_hmri.core.parallel import Mapper, map_in_threads
from bids_hmri.core.version import __version__
from bids_hmri.derivatives.folder import describe_output
from bids_hmri.derivatives.members import GroupSpace, Member
from bids_hmri.derivatives.metrics import Methods
from bids_hmri.derivatives.models import ModelRecord
from bids_hmri.derivatives.spaces import parse_spaces
from bids_hmri.derivatives.store import Staging
from bids_hmri.group import criteria, inference, sample, summaries, weights
from bids_hmri.group.cohort import Cohort, find_space, group_smoothing, mixed_tissue_weights
from bids_hmri.group.criteria import criteria_of
from bids_hmri.group.findings import PeakNamer
from bids_hmri.group.questions import pose_questions
from bids_hmri.group.sample import Holdings, Sample, choose_sample
from bids_hmri.group.sample_checks import review_sample
from bids_hmri.group.search_volume import SearchVolume, confirm_search, read_search_volume, review_search
from bids_hmri.group.sources import Reader, RegionalTables, Target
from bids_hmri.group.study import normalise_to_study
from bids_hmri.group.voxels import SmoothedMaps, VoxelReader
from bids_hmri.group.workspace import ModelWorkspace
from bids_hmri.numerics.stats.designs.design import Model
from bids_hmri.numerics.stats.permutation import WHOLE_IMAGE_BYTES
from bids_hmri.numerics.stats.weighting import Weighting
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
        with workers.threads(1.2e9, 1.8e9):
            mapper = workers.cluster or partial(map_in_threads, at_once=1)
            normalise_to_study(request, members, studies, mapper, journal)
    space = find_space(members, settings.space)
    journal.warn(mixed_tissue_weights(members, space) if space else [])
    prepared = prepare_model(request, model, members, space) if model else None
    voxels = math.prod(space.header.grid.shape) if space else 0
    whole_images = WHOLE_IMAGE_BYTES if any(c.scorer for c in criteria_of(settings.group).values()) else 0
    with workers.threads(0.45e9 + 90 * voxels, 0.15e9 + 30 * voxels + whole_images):
        describe_output(request.source, request.output)
        mask_fwhm, fwhm = group_smoothing(members[0], settings)
        with journal.stage(f"Summarising {len(members)} scan(s)"):
            summaries.write_tables(request, members, space, journal)
            masks = summaries.write_masks_and_means(request, members, space, mask_fwhm) if space else {}
        if prepared:
            _run_model(request, prepared, space, masks, fwhm, workers.cluster or map_in_threads)


def prepare_model(
    request: Request, model: Model, members: Sequence[Member], space: GroupSpace | None
) -> Prepared:
    """Choose a model's sample, and check all that can be checked before the costly work."""
    settings = request.settings.group
    journal = Journal()
    tables = None
    search = None
    holdings: Holdings
    if settings.regions:
        holdings = tables = RegionalTables(members, settings.regions, settings)
    elif space:
        holdings = SmoothedMaps(space, settings.tissues)
        search = read_search_volume(Path(settings.mask), space) if settings.mask else None
    else:
        raise MissingInputError(
            "A model needs maps in template space, and no participant has any. Run the participant level "
            "with anatomy and --output-spaces, or analyse --regions."
        )
    chosen = pose_questions(choose_sample(request.source, model, members, holdings, settings), settings)
    journal.note(*chosen.notes)
    journal.warn(review_sample(chosen) + (review_search(search) if search else []))
    return Prepared(chosen, tables, search, journal)


def _run_model(
    request: Request,
    prepared: Prepared,
    space: GroupSpace | None,
    masks: dict[str, Array],
    fwhm: float,
    mapper: Mapper,
) -> None:
    settings = request.settings
    chosen = prepared.sample
    journal = prepared.journal
    record = _new_record(request, chosen)
    folder = model_path(chosen.name, "").parent
    if (request.output / folder).exists():
        logger.info("%s is replaced; --set group.name=LABEL would keep both", folder)
    with Staging(request.output, "group") as staging:
        work = ModelWorkspace(chosen, record, staging, journal, space.header if space else None)
        if prepared.tables:
            work.record = record.updated(regions=prepared.tables.atlas)
            _fit_model(prepared.tables, None, work)
        elif space:
            smoothing = {"volume_smoothing_fwhm": fwhm} if VOLUME in chosen.maps else {}
            work.record = record.updated(space=space.entities, **smoothing)
            wanted = prepared.search
            search = confirm_search(wanted, masks, space, settings.group, journal) if wanted else None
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
        staging.publish(Path("group", "log", f"model-{chosen.name}_record.json"), {})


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
            weights.write_analysis(analysis, found[-1].tested, work)
        logger.info("%s: done", target, extra={"advance": True})
    inference.judge(results, work)


def _new_record(request: Request, chosen: Sample) -> ModelRecord:
    settings = request.settings.group
    return ModelRecord(
        name=chosen.name,
        version=__version__,
        command=shlex.join(request.command),
        settings=GroupSettings.model_validate(settings.model_dump()),  # so that its defaults are stored too
        columns=list(chosen.design.columns),
        criterion=settings.criterion if settings.permutations else "FDR",
        scans=len(chosen.rows),
        blocks=None if chosen.blocks is None else len(set(chosen.blocks)),
        within_people=list(chosen.split),
        excluded=chosen.excluded,
    )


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
