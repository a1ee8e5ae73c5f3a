"""Building the study template, and normalising participants to it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import MissingInputError
from bids_hmri.core.nifti import read_header
from bids_hmri.core.parallel import Mapper
from bids_hmri.derivatives import store
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.spaces import OutputSpace, find_template, study_template_paths
from bids_hmri.derivatives.templates import default_template, with_grey_nuclei
from bids_hmri.derivatives.transforms import read_warp
from bids_hmri.group.cohort import smoothing_of
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.anatomy.warping import ROUNDS, average, contribution
from bids_hmri.participant.finished import (
    StoredHead,
    is_segmented,
    read_midpoint,
    read_native_maps,
    read_pose,
)
from bids_hmri.participant.normalise import to_space
from bids_hmri.publishing.cohort import publish_in_study_space, publish_study_template
from bids_hmri.quality.anatomy import is_normalised
from bids_hmri.quality.cohort import study_normalisation_failed, supplied_map_gone
from bids_hmri.quality.journal import Journal
from bids_hmri.results.job import Normalisation
from bids_hmri.settings.schema import DEFAULT_TEMPLATE, STUDY, Settings, SpaceSettings


def normalise_to_study(
    members: Sequence[Member],
    output: Path,
    spaces: Sequence[OutputSpace],
    settings: Settings,
    mapper: Mapper,
    journal: Journal,
) -> None:
    """An existing template is kept, and only newcomers are normalised to it, unless --overwrite is given."""
    segmented = [member for member in members if is_segmented(member)]
    if rebuilt := settings.run.overwrite or not all(path.exists() for path in study_template_paths(output)):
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
        publish_study_template(output, template.on(standard.grid()), segmented)

    due = [member for member in segmented if rebuilt or not _is_current(member, spaces)]
    with journal.stage(f"Normalising {len(due)} participant(s) to the study template"):
        succeeded = list(mapper(partial(_normalise, spaces, settings.space), groups := _sharing_a_warp(due)))
    journal.warn(finding for member in due for finding in supplied_map_gone(member))
    journal.warn(
        study_normalisation_failed(
            [m.prefix for group, ok in zip(groups, succeeded, strict=True) if not ok for m in group]
        )
    )


def _sharing_a_warp(members: Sequence[Member]) -> list[list[Member]]:
    """The sessions of one midpoint together, and every other scan alone."""
    groups: dict[str, list[Member]] = {}
    for member in members:
        midpoint = member.metrics.midpoint
        groups.setdefault(f"{member.person} {midpoint.stamp}" if midpoint else member.prefix, []).append(
            member
        )
    return list(groups.values())


def _warp(member: Member, template: Template) -> tuple[StoredHead, Normalisation]:
    """Of the member's own head, or of the mean head at its midpoint."""
    saved = member.transform_to(DEFAULT_TEMPLATE, "xfm.h5")
    head = read_midpoint(member) if member.metrics.midpoint else StoredHead.read(member)
    affine = (
        np.linalg.inv(read_pose(member)) @ read_warp(saved).affine if saved.exists() else head.find_affine()
    )
    return head, head.warp_to(template, affine)


def _is_current(member: Member, spaces: Sequence[OutputSpace]) -> bool:
    made = study_template_paths(member.root)[0].stat().st_mtime_ns
    paths = {
        space: member.path("probseg", **space.entities, label="GM", desc="modulated") for space in spaces
    }
    return store.additions_complete(member.root, member.entities) and all(
        path.exists()
        and path.stat().st_mtime_ns >= made
        and np.allclose(read_header(path).grid.spacing, space.resolution or 1)
        for space, path in paths.items()
    )


def _contribute(template: Template, members: Sequence[Member]) -> Array:
    head, warped = _warp(members[0], template)
    return contribution(head.tissues, head.known, warped.warp)


def _normalise(spaces: Sequence[OutputSpace], settings: SpaceSettings, members: Sequence[Member]) -> bool:
    whole, shared = _warp(members[0], find_template(STUDY, members[0].root))
    if not is_normalised(shared):
        return False
    for member in members:
        pose, mean = read_pose(member), whole if member.metrics.midpoint else None
        head, warped = StoredHead.read(member) if mean else whole, shared.moved(pose)
        native, fwhm = list(read_native_maps(member)), smoothing_of(member, settings)
        weights = head.weights(member.tissue_weights, mean, pose)
        results = (
            m
            for space in spaces
            for m in to_space(space, warped, head.tissues, native, fwhm, weights, member.storage)
        )
        publish_in_study_space(member, warped.warp, results)
    return True
