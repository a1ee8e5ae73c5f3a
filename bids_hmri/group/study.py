"""Building the study template, and normalising participants to it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.errors import MissingInputError
from bids_hmri.core.findings import Journal, Messages, check, listed
from bids_hmri.core.names import parse_name, sidecar_of
from bids_hmri.core.nifti import Header, read_header
from bids_hmri.core.parallel import Mapper
from bids_hmri.derivatives.locks import exclusive
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.models import Selection
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.previews import Previews
from bids_hmri.derivatives.spaces import OutputSpace, find_template, study_template_paths
from bids_hmri.derivatives.store import Staging, additions_complete, is_on_record, read_record, record_path
from bids_hmri.derivatives.templates import default_template, with_grey_nuclei
from bids_hmri.derivatives.transforms import read_warp
from bids_hmri.group.admission import Roster
from bids_hmri.group.cohort import Cohort, smoothing_of
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.anatomy.warping import ROUNDS, average, contribution
from bids_hmri.participant.longitudinal import stored
from bids_hmri.participant.normalise.spaces import write_in_space
from bids_hmri.participant.normalise.warp import LEAST_NORMALISED_DICE, Normalisation, is_normalised
from bids_hmri.settings.request import Request
from bids_hmri.settings.schema import DEFAULT_TEMPLATE, STUDY, SpaceSettings


def normalise_to_study(
    request: Request, cohort: Cohort, spaces: list[OutputSpace], mapper: Mapper, journal: Journal
) -> None:
    """Build the study's template, and warp everyone to it. If it still holds, only newcomers are warped."""
    output = request.output
    settings = request.settings
    segmented = [member for member in cohort.members if member.is_segmented]
    rebuilt = settings.run.overwrite or not all(path.exists() for path in study_template_paths(output))
    barred = _barred_sources(cohort.roster)
    if barred and not rebuilt:
        journal.note(f"The study template is built anew, because it holds {listed(barred)}.")
        segmented = [member for member in cohort.roster.admitted(Selection()) if member.is_segmented]
        rebuilt = True
    if rebuilt:
        if len(segmented) < 2:
            raise MissingInputError(
                f"A study template needs the tissue maps of at least two participants, and {output} has "
                f"{len(segmented)}."
            )
        standard = default_template()
        if 2 * sum(member.metrics.has_grey_nuclei for member in segmented) > len(segmented):
            standard = with_grey_nuclei(standard)
        template = Template(STUDY, standard.working)
        for round_ in range(ROUNDS):
            with journal.stage(f"Study template, round {round_ + 1} of {ROUNDS}"):
                shares = mapper(partial(_contribute, template), _sharing_a_warp(segmented))
                template = Template(STUDY, average(shares, template.working.affine))
        _write_template(output, template.on(standard.grid()), segmented)

    due = [member for member in segmented if rebuilt or not _is_current(member, spaces)]
    with journal.stage(f"Normalising {len(due)} participant(s) to the study template"):
        failures = list(mapper(partial(_normalise, spaces, settings.space), _sharing_a_warp(due)))
    journal.warn(finding for member in due for finding in stored.supplied_map_gone(member))
    journal.warn(study_normalisation_failed([prefix for prefixes in failures for prefix in prefixes]))


def _barred_sources(roster: Roster) -> list[str]:
    """The heads in the stored template that may no longer be used."""
    sources = read_record(sidecar_of(study_template_paths(roster.study.output)[0])).get("Sources", [])
    barred = (member for member in roster.members if member.prefix in roster.objections)
    return [m.prefix for m in barred if m.grey_uri in sources and roster.study.lasting_objection_to(m)]


def _sharing_a_warp(members: Sequence[Member]) -> list[list[Member]]:
    """The sessions of one midpoint together, and every other scan alone."""
    groups: dict[str, list[Member]] = {}
    for member in members:
        key = f"{member.person} {member.midpoint_stamp}" if member.metrics.midpoint else member.prefix
        groups.setdefault(key, []).append(member)
    return list(groups.values())


def _warp(member: Member, template: Template) -> tuple[stored.StoredHead, Normalisation]:
    """Of the member's own head, or of the mean head at its midpoint."""
    saved = member.transform_to(DEFAULT_TEMPLATE, "xfm.h5")
    head = stored.read_midpoint(member) if member.metrics.midpoint else stored.StoredHead.read(member)
    if saved.exists():
        affine = np.linalg.inv(stored.read_pose(member)) @ read_warp(saved).affine
    else:
        affine = head.find_affine()
    return head, head.warp_to(template, affine)


def _is_current(member: Member, spaces: Sequence[OutputSpace]) -> bool:
    made = study_template_paths(member.root)[0].stat().st_mtime_ns
    paths = {
        space: member.path("probseg", **space.entities, label="GM", desc="modulated") for space in spaces
    }
    return additions_complete(member.root, member.entities) and all(
        path.exists()
        and path.stat().st_mtime_ns >= made
        and np.allclose(read_header(path).grid.spacing, space.resolution or 1)
        for space, path in paths.items()
    )


def _contribute(template: Template, members: Sequence[Member]) -> Array:
    head, warped = _warp(members[0], template)
    return contribution(head.tissues, head.known, warped.warp)


def _normalise(
    spaces: Sequence[OutputSpace], settings: SpaceSettings, members: Sequence[Member]
) -> list[str]:
    """The files go beside each member's own. Returns the prefixes of the members if their warp has failed."""
    whole, shared = _warp(members[0], find_template(STUDY, members[0].root))
    if not is_normalised(shared):
        return [member.prefix for member in members]
    for member in members:
        pose = stored.read_pose(member)
        mean = whole if member.metrics.midpoint else None
        own = stored.StoredHead.read(member) if mean else whole
        head = own.with_maps(member, smoothing_of(member, settings), mean, pose)
        with exclusive(member.root / member.person), Staging(member.root, member.person) as staging:
            for space in spaces:
                outputs = stored.outputs_of(member, head, staging)
                write_in_space(head, space, shared.moved(pose), outputs, Previews())
            staging.extend(record_path(member.entities))
    return []


def _write_template(output: Path, tissues: Volume, members: Sequence[Member]) -> None:
    # The old transforms belong to the old template, whoever was selected this time.
    for old in output.glob(f"sub-*/**/anat/sub-*-{STUDY}_*"):
        entities = parse_name(old.name).entities
        if STUDY in map(entities.get, ("space", "from", "to")) and is_on_record(output, old):
            old.unlink()
    with Staging(output, "group") as staging:
        sidecar = {"Sources": [member.grey_uri for member in members], "SkullStripped": True}
        outputs = Outputs(staging, {"tpl": STUDY}, Header.for_grid(tissues.grid), sidecar=sidecar)
        for tissue, values in zip(TISSUES, tissues.data, strict=True):
            outputs.image("probseg", values, label=tissue)
        staging.publish(Path("group", "log", "study_record.json"), {})


@check(
    "study-normalisation-failed",
    limit="A head's warped GM or WM overlaps the study template's by a Dice score (1 is a perfect match) "
    f"under {LEAST_NORMALISED_DICE}.",
    reason="A voxel of this person's maps would not show the same place as in other people. The limit is "
    "the same as for any other template.",
    remedy="Look at their segmentation.",
    effect="No maps are written in the study's space.",
)
def study_normalisation_failed(prefixes: Sequence[str]) -> Messages:
    if prefixes:
        yield f"Normalisation to the study template failed for {listed(prefixes)}."
