"""The comparison's method, from the people's values to their files."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Region
from bids_hmri.core.catalogue import STRUCTURES
from bids_hmri.core.documents import scratch_folder, to_json
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Journal, listed, logger
from bids_hmri.core.parallel import map_in_threads
from bids_hmri.core.privacy import public_command
from bids_hmri.core.tables import format_table
from bids_hmri.core.version import __version__
from bids_hmri.derivatives import deviations
from bids_hmri.derivatives.deviations import DeviationRecord
from bids_hmri.derivatives.members import GroupSpace
from bids_hmri.derivatives.metrics import Methods
from bids_hmri.derivatives.store import Staging
from bids_hmri.group.cohort import Cohort, smoothing_of
from bids_hmri.group.currency.models import files_named_by, holdings_for
from bids_hmri.group.design.questions import TAILS
from bids_hmri.group.design.scope import what_pd_means
from bids_hmri.group.deviation.currency import keep_other_answer, mask_stamp, stamps_of
from bids_hmri.group.deviation.people import Comparison, choose_people
from bids_hmri.group.deviation.results import Scored, VoxelWriter, write_regions
from bids_hmri.group.deviation.values import BrainReader, knows_damage
from bids_hmri.group.findings import PeakNamer
from bids_hmri.group.search_volume import SearchVolume, confirm_search, read_search_volume, review_search
from bids_hmri.group.sources import RegionalTables, compare_people, least_rows
from bids_hmri.numerics.stats.deviation import Calibration, Norms, Pool, scores_of, variances_by_motion
from bids_hmri.report.page import outdated_page
from bids_hmri.settings.group import GroupSettings
from bids_hmri.settings.request import Request

_REGIONS_HANDICAP = 1.35  # beside voxels, the regions' outliers would hide lesions as the folds do


@dataclass(frozen=True)
class Prepared:
    people: Comparison
    tables: RegionalTables | None
    search: SearchVolume | None
    record: DeviationRecord  # as far as it is known before the fit
    journal: Journal


@dataclass(frozen=True)
class _Fitted:
    """One map, in the voxels or in the regions."""

    suffix: str
    norms: Norms
    pool: Pool | None  # regions have no neighbours
    handicaps: Array  # (people, voxels), or (people,)

    def scores(self, person: int, settings: GroupSettings) -> tuple[Array, Array]:
        """Return a person's z, and the scores by which it is ranked."""
        z = self.norms.z(person, self.pool)
        return z, scores_of(z, TAILS[settings.tail]) / self.handicaps[person]


def prepare_deviations(request: Request, cohort: Cohort, space: GroupSpace | None) -> Prepared:
    """Choose the people, and check all that can be checked before the costly work."""
    settings, journal = request.settings.group, Journal()
    holdings = holdings_for(cohort.members, space, settings)
    people = choose_people(request.source, cohort.members, holdings, settings, journal)
    tables = holdings if isinstance(holdings, RegionalTables) else None
    if not (tables or settings.mask) and all(
        STRUCTURES in member.regional_tables for member in people.members
    ):
        tables = RegionalTables(people.members, STRUCTURES)
    entities, atlas = (
        space.entities if space and not settings.regions else {},
        tables.atlas if tables else None,
    )
    search = read_search_volume(Path(settings.mask), space) if settings.mask and entities and space else None
    if search:
        journal.warn(review_search(search))
    journal.note(*what_pd_means(people.sample))
    unsought = [member.prefix for member in people.members if entities and not knows_damage(member)]
    if unsought:
        journal.note(
            f"Small lesions were not sought in {listed(unsought, 5)}. So the cohort's white matter stands in "
            "for everyone's own, and lesions are harder to find. Supply masks of the lesions, or leave these "
            "people out."
        )
    compared = [people.members[n] for n in people.others]
    record = DeviationRecord(
        version=__version__,
        command=public_command(request.command),
        settings=GroupSettings.model_validate(settings.model_dump()),  # so that its defaults are stored too
        selection=cohort.selection,
        space=entities,
        atlas=atlas,
        maps=list(people.sample.maps),
        columns=list(people.columns),
        controls=len(people.calibrating),
        is_weighted=people.motion is not None,
        by_own_tissues=not unsought,
        smoothing=smoothing_of(people.members[0], request.settings.space) if entities else None,
        damage={m.prefix: m.metrics.lesion_volume for m in compared if m.metrics.is_damaged},
        basis=stamps_of(cohort.members, entities, people.sample.maps, atlas),
        design_stamp=people.stamp,
        mask_stamp=mask_stamp(files_named_by(settings).get("mask")),
    )
    return Prepared(people, tables, search, record, journal)


def find_deviations(
    request: Request, prepared: Prepared, cohort: Cohort, space: GroupSpace | None, masks: Mapping[str, Array]
) -> None:
    """Compare each person with the controls in the (x, y, z) `masks` by tissue, and write the results."""
    people, record, journal, settings = prepared.people, prepared.record, prepared.journal, request.settings
    with (
        Staging(request.output, "group") as staging,
        scratch_folder(Path(settings.run.work_dir or staging.folder).absolute()) as scratch,
    ):
        fitted, writer = list(_fit_regions(prepared)), None
        if space and record.smoothing is not None:
            region = _searched(space, masks, prepared.search, settings.group, journal)
            usual_white = None if record.by_own_tissues else masks["WM"]
            reader = BrainReader(space, region, usual_white, record.smoothing)
            with journal.stage(f"Reading {len(people.members)} people with their lesions"):
                images, handicaps = reader.read(people.members, people.sample, scratch)
                fitted += [
                    _Fitted(s, _fit(values, people, settings.group), reader.pool, handicaps)
                    for s, values in images.items()
                ]
            namer = PeakNamer(space.entities["space"], request.output, journal)
            writer = VoxelWriter(space, reader.region, masks["WM"], namer, staging)
        with journal.stage("Leaving out each control"):
            largest = [_largest_scores(each, people, settings.group) for each in fitted]
            calibration = Calibration.of(
                largest, np.array([1 if each.pool else _REGIONS_HANDICAP for each in fitted])
            )
        logger.info("Comparing %d people", len(people.others), extra={"total": len(people.others)})
        least = {
            people.members[n].prefix: _compare(n, fitted, calibration, prepared, writer, staging)
            for n in people.others
        }
        record = record.updated(people=least, warnings=list(map(str, journal.warnings)), notes=journal.notes)
        rows = (
            {
                "participant_id": prefix.split("_")[0],
                "scan": prefix,
                "p_fwe": p,
                "flagged": prefix in record.flagged,
            }
            for prefix, p in least.items()
        )
        staging.add(deviations.SUMMARY, format_table(rows))
        staging.add(deviations.RECORD, to_json(record.updated(methods=Methods.of(_describe(record), {}))))
        staging.wait()
        if not settings.run.overwrite:
            keep_other_answer(record, cohort.roster)
        facts = {
            "Basis": [m.prefix for m in people.members],
            "Mask": files_named_by(settings.group).get("mask"),
        }
        staging.publish(deviations.FILES_RECORD, facts)


def _searched(
    space: GroupSpace,
    masks: Mapping[str, Array],
    search: SearchVolume | None,
    settings: GroupSettings,
    journal: Journal,
) -> Region:
    mask = np.any([masks[tissue] for tissue in settings.tissues], axis=0)
    if not mask.any():
        raise BadDataError(
            f"The cohort's mask of {' and '.join(settings.tissues)} is empty. Check the modulated tissue "
            "maps, and group.tissues."
        )
    if search:
        mask &= confirm_search(search, masks, space, settings, journal)
    return Region(space.header.grid, mask)


def _fit_regions(prepared: Prepared) -> Iterator[_Fitted]:
    people, tables = prepared.people, prepared.tables
    for suffix in people.sample.maps:
        if tables and all(tables.has(member, suffix) for member in people.members):
            compare_people(tables, suffix, people.members, people.sample)
            values = np.array([tables.values_with_damage(member, suffix) for member in people.members])
            yield _Fitted(suffix, _fit(values, people, prepared.record.settings), None, np.ones(len(values)))


def _fit(values: Array, people: Comparison, settings: GroupSettings) -> Norms:
    least = least_rows(int(people.controls.sum()), settings)
    norms = Norms.fit(values, people.design, people.controls, np.ones(len(values)), least)
    if people.motion is None:
        return norms
    return Norms.fit(values, people.design, people.controls, variances_by_motion(norms, people.motion), least)


def _largest_scores(fitted: _Fitted, people: Comparison, settings: GroupSettings) -> Array:
    def largest(control: int) -> float:
        return float(fitted.scores(control, settings)[1].max())

    return np.array(list(map_in_threads(largest, people.calibrating, 1)))


def _compare(
    person: int,
    fitted: list[_Fitted],
    calibration: Calibration,
    prepared: Prepared,
    writer: VoxelWriter | None,
    staging: Staging,
) -> float | None:
    """Writes one person's files, and returns their least p; None if they have no value anywhere."""
    member, tables = prepared.people.members[person], prepared.tables

    def score(number: int) -> Scored:
        norms = fitted[number].norms
        z, scores = fitted[number].scores(person, prepared.record.settings)
        strength = scores / calibration.typical[number]
        return Scored(
            norms.values[person], norms.expected(person), z, calibration.p(number, scores), strength
        )

    scored = list(zip(fitted, map_in_threads(score, range(len(fitted)), 1), strict=True))
    if tables:
        write_regions(
            member, tables.atlas, tables.names, {f.suffix: own for f, own in scored if not f.pool}, staging
        )
    if writer:
        writer.write(member, {f.suffix: own for f, own in scored if f.pool})
    staging.add(deviations.page_path(member.prefix), outdated_page(member.prefix, "group"))
    logger.info("%s: compared", member.prefix, extra={"advance": True})
    return min((float(own.p.min()) for _, own in scored if np.isfinite(own.z).any()), default=None)


def _describe(record: DeviationRecord) -> Iterator[str]:
    places = [f"in the regions of the atlas '{record.atlas}'"] if record.atlas else []
    if record.space:
        places.insert(
            0,
            f"voxel by voxel, after smoothing over all tissue with any lesions ({record.smoothing:g} mm "
            "FWHM)",
        )
    yield (
        f"Each of {len(record.people)} participants was compared with {record.controls} controls in "
        f"{', '.join(record.maps)}, {' and '.join(places)}."
    )
    weighted = ", whose variances followed a power of their motion indices" * record.is_weighted
    yield (
        f"A linear model ({', '.join(record.columns)}) was fitted to the controls{weighted}. A "
        "participant's residual was divided by the standard deviation of its prediction."
    )
    tail = "" if record.settings.tail == "two" else f" Only {record.settings.tail} deviations were sought."
    yield (
        "The family-wise p, over all places and maps, was the rank of the participant's statistic among the "
        f"largest statistics of the controls, of whom each was left out in turn.{tail}"
    )
    if record.space:
        whose = "a person's own healthy" if record.by_own_tissues else "the cohort's"
        yield (
            f"Near {whose} grey matter and fluid, where healthy people have more outliers, a larger "
            "statistic was needed."
        )
