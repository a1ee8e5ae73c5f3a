"""Finding the finished participants, and the space in which they are compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_hmri.core.errors import MissingInputError, NothingMatchedError, UsageError
from bids_hmri.core.findings import STOPS, Checklist, Messages, check, listed
from bids_hmri.core.names import parse_name
from bids_hmri.core.nifti import read_header
from bids_hmri.core.text import parse_number
from bids_hmri.derivatives.members import GroupSpace, Member, metrics_files
from bids_hmri.derivatives.models import Selection
from bids_hmri.derivatives.spaces import parse_spaces
from bids_hmri.group.admission import Roster, selection_of
from bids_hmri.group.conditions import find_conditions
from bids_hmri.settings.group import VOLUME
from bids_hmri.settings.request import Request
from bids_hmri.settings.schema import ACPC, Settings, SpaceSettings


@dataclass(frozen=True)
class Cohort:
    roster: Roster
    selection: Selection
    members: tuple[Member, ...]  # the selected ones, against whom nothing speaks
    unfinished: tuple[str, ...]  # people of the dataset who have no selected maps


def find_cohort(request: Request, roster: Roster) -> Cohort:
    """Find the finished jobs that the `request` selects and that may be used, and who is missing."""
    output, selection = request.output, selection_of(request)
    finished = {parse_name(path.name).entities["sub"] for path in metrics_files(output)}
    if not finished:
        raise MissingInputError(
            f"{output} holds no finished participant. Run the participant level with this output folder "
            "first."
        )
    started = {path.name[4:] for path in request.source.glob("sub-*/")}
    started |= {path.name[4:] for path in output.glob("sub-*/")}
    wanted = {
        label
        for label in request.participants or started
        if not roster.study.decisions.excluding(f"sub-{label}")
    }
    unknown = sorted(wanted - finished) if request.participants else []
    if unknown:
        raise NothingMatchedError(
            f"{output} holds no finished sub-{', sub-'.join(unknown)}. Run the participant level for them."
        )
    selected = {member.entities["sub"] for member in roster.members if selection.takes(member.entities)}
    if not selected:
        raise NothingMatchedError(
            f"No maps in {output} match the selection. Check the labels and the filter."
        )
    unfinished = tuple(f"sub-{label}" for label in sorted(wanted - selected))
    return Cohort(roster, selection, tuple(roster.admitted(selection)), unfinished)


def space_of(members: Sequence[Member], entities: dict[str, str]) -> GroupSpace | None:
    """Return the space of these `entities`, if any of the `members` has maps in it."""
    paths = (member.path("probseg", **entities, label="GM", desc="modulated") for member in members)
    example = next((path for path in paths if path.exists()), None)
    return GroupSpace(entities, read_header(example), example) if example else None


def find_space(members: Sequence[Member], settings: SpaceSettings) -> GroupSpace | None:
    """Return the first space asked for; or, by default, the only one that the `members` have."""
    found: dict[tuple[str, str], Path] = {}
    for member in members:
        for path in sorted(
            member.folder.glob(f"{member.prefix}_space-*_label-GM_desc-modulated_probseg.nii*")
        ):
            entities = parse_name(path.name).entities
            found.setdefault((entities["space"], entities.get("res", "")), path)
    wanted = next((space for space in parse_spaces(settings.outputs) if space.name != ACPC), None)
    if wanted is None or not found:
        return None
    label = f"{wanted.resolution or 1:g}".replace(".", "p")
    key = next((key for key in ((wanted.name, label), (wanted.name, "")) if key in found), None)
    is_chosen = settings.outputs != SpaceSettings().outputs
    if key is None and (len(found) > 1 or is_chosen):
        have = ", ".join(f"{name}:res-{res}" if res else name for name, res in found)
        raise MissingInputError(
            f"No participant has maps in {wanted.name} at that resolution. Choose with --output-spaces "
            f"from: {have}."
        )
    name, res = key or next(iter(found))
    header = read_header(found[name, res])
    size = header.grid.spacing.min()
    if is_chosen and wanted.resolution and abs(size - wanted.resolution) > 0.01:
        raise MissingInputError(
            f"The maps in {name} have voxels of {size:g} mm, not {wanted.resolution:g}. Ask for "
            f"res-{size:g}, or run the participant level again."
        )
    return GroupSpace({"space": name} | ({"res": res} if res else {}), header, found[name, res])


def group_smoothing(member: Member, settings: Settings) -> tuple[float, float]:
    """Return the FWHM in mm of the masks, and that of volume, which alone is smoothed at this level."""
    asked = settings.space
    default = SpaceSettings()
    if set(settings.group.maps) == {VOLUME} and asked.smoothing != default.smoothing:
        return smoothing_of(member, default), asked.smoothing
    return smoothing_of(member, asked), smoothing_of(member, asked)


def smoothing_of(member: Member, settings: SpaceSettings) -> float:
    """Return the participant level's FWHM in mm. The setting speaks only for maps that record none."""
    fwhm = parse_number(member.metrics.settings.get("space.smoothing"))
    if fwhm is None:
        return settings.smoothing
    if settings.smoothing not in (fwhm, SpaceSettings().smoothing):
        raise UsageError(
            f"{member.prefix} was smoothed by {fwhm:g} mm. Give --smoothing to the participant level, "
            "which does the smoothing."
        )
    return fwhm


review_cohort = Checklist[[Cohort]]()


@review_cohort.add(
    "unfinished",
    limit="A participant of the dataset has no finished result among the selected ones.",
    reason="The participant is left out, so the group may be smaller than you think.",
    remedy="If they belong in the group, run the participant level for them.",
)
def unfinished(cohort: Cohort) -> Messages:
    if cohort.unfinished:
        yield (
            "Not finished at the participant level, or not selected, and left out: "
            f"{listed(cohort.unfinished)}."
        )


@review_cohort.add(
    "unlike-processing",
    limit="Scans differ in their scanner, coil, protocol, steps or settings, or in this program's version.",
    reason="Each of these can shift a map by more than the effect that you look for. A model allows for "
    "them, but the mean maps and the regional tables do not.",
    remedy="A model allows for this, but the mean maps mix these kinds. Process everyone alike if you can.",
)
def unlike_processing(cohort: Cohort) -> Messages:
    yield from (str(condition) for condition in find_conditions(cohort.members) if condition.shifts_maps)


@review_cohort.add(
    "different-midpoints",
    limit="A person's scans were not all warped from the same midpoint, which is the average head position "
    "that `--longitudinal` finds for their sessions.",
    reason="The scans then have different warps, and that difference would look like a change in the brain.",
    remedy="Run the participant level for them again, with --longitudinal.",
)
def different_midpoints(cohort: Cohort) -> Messages:
    stamps: dict[str, set[str | None]] = {}
    for member in cohort.members:
        if member.metrics.normalisation:
            stamps.setdefault(member.person, set()).add(member.midpoint_stamp)
    mixed = [person for person, seen in stamps.items() if len(seen) > 1]
    if mixed:
        yield f"Only some scans of these people share their warp: {listed(mixed)}."


@check(
    "mixed-tissue-weights",
    limit="The cohort's smoothed maps were not all made with the same `space.tissue_weights`. Maps whose "
    "sidecars do not give this setting count as `published`.",
    reason="Maps made with `pure` and with `published` weights differ by several percent in the cortex, "
    "which a model would take for an effect.",
    remedy="Run the participant level again for one of these groups, with --overwrite and with "
    "--set space.tissue_weights= that of the other; or select one group with --participant-label.",
    effect=STOPS,
)
def mixed_tissue_weights(members: Sequence[Member], space: GroupSpace) -> Messages:
    groups: dict[str, list[str]] = {}
    for member in members:
        for weights in sorted(space.tissue_weights(member)):
            groups.setdefault(weights, []).append(member.prefix)
    if len(groups) > 1:
        named = "; ".join(f"{weights} for {listed(prefixes, 10)}" for weights, prefixes in groups.items())
        yield f"The smoothed maps in {members[0].root} have different tissue weights: {named}."
