"""Finding the finished participants, and the space in which they are compared."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bids_hmri.core.errors import MissingInputError, NothingMatchedError, UsageError
from bids_hmri.core.names import parse_name, split_hint
from bids_hmri.core.nifti import read_header
from bids_hmri.core.text import parse_number
from bids_hmri.dataset.scans import WEIGHTED
from bids_hmri.derivatives.members import GroupSpace, Member, metrics_files, read_member
from bids_hmri.derivatives.spaces import parse_spaces
from bids_hmri.derivatives.store import failure_path
from bids_hmri.discovery.index import Filters, passes, read_filters
from bids_hmri.results.group import Cohort
from bids_hmri.settings.group import VOLUME
from bids_hmri.settings.request import Request
from bids_hmri.settings.schema import ACPC, Settings, SpaceSettings

_SET_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk")


def find_cohort(request: Request) -> Cohort:
    output = request.output
    members = _find_members(
        output, request.participants, request.sessions, read_filters(request.settings.input)
    )
    started = {path.name for root in (request.source, output) for path in root.glob("sub-*") if path.is_dir()}
    wanted = {f"sub-{label}" for label in request.participants} or started
    finished = {member.person for member in members}
    failed = [name for name in sorted(wanted & finished) if (output / failure_path(name[4:])).exists()]
    return Cohort(tuple(members), tuple(sorted(wanted - finished)), tuple(failed))


def _find_members(
    output: Path, participants: Sequence[str], sessions: Sequence[str], filters: Filters
) -> list[Member]:
    if not (paths := metrics_files(output)):
        raise MissingInputError(
            f"{output} holds no finished participant. Run the participant level with this output folder "
            "first."
        )
    names = {path: parse_name(path.name) for path in paths}
    if unknown := set(participants) - {name.entities["sub"] for name in names.values()}:
        raise NothingMatchedError(
            f"{output} holds no finished sub-{', sub-'.join(sorted(unknown))}. Run the participant level "
            "for them."
        )
    by_set = {"anat": _set_filter(filters)}
    members = [
        read_member(output, path)
        for path, name in names.items()
        if (not participants or name.entities["sub"] in participants)
        and (not sessions or name.entities.get("ses") in sessions)
        and passes(name, "anat", by_set)
    ]
    # A session with field maps alone has an empty protocol.
    if not (members := [member for member in members if member.metrics.protocol != {}]):
        raise NothingMatchedError(
            f"No maps in {output} match the selection. Check the labels and the filter."
        )
    return members


def _set_filter(filters: Filters) -> dict[str, Any]:
    """The participant level's filter in terms of output names, which have lost their contrast."""
    query = {
        k: v
        for target in ("anat", *WEIGHTED)
        for k, v in filters.get(target.lower(), {}).items()
        if k in _SET_ENTITIES
    }
    if "acq" in query:
        labels = query["acq"] if isinstance(query["acq"], list) else [query["acq"]]
        query["acq"] = [split_hint(label)[1] or None if isinstance(label, str) else label for label in labels]
    return query


def find_space(members: Sequence[Member], settings: SpaceSettings) -> GroupSpace | None:
    """The first space asked for; or, with the default setting, the only one that the participants have."""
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
    if key is None and (len(found) > 1 or settings.outputs != SpaceSettings().outputs):
        have = ", ".join(name + f":res-{res}" * bool(res) for name, res in found)
        raise MissingInputError(
            f"No participant has maps in {wanted.name} at that resolution. Choose with --output-spaces "
            f"from: {have}."
        )
    name, res = key or next(iter(found))
    header = read_header(found[name, res])
    if (
        settings.outputs != SpaceSettings().outputs
        and wanted.resolution
        and abs((size := header.grid.spacing.min()) - wanted.resolution) > 0.01
    ):
        raise MissingInputError(
            f"The maps in {name} have voxels of {size:g} mm, not {wanted.resolution:g}. Ask for "
            f"res-{size:g}, or run the participant level again."
        )
    return GroupSpace({"space": name} | ({"res": res} if res else {}), header, found[name, res])


def group_smoothing(member: Member, settings: Settings) -> tuple[float, float]:
    """The FWHM of the masks, and that of volume. Volume is smoothed here, so alone it can have its own."""
    asked, default = settings.space, SpaceSettings()
    if set(settings.group.maps) == {VOLUME} and asked.smoothing != default.smoothing:
        return smoothing_of(member, default), asked.smoothing
    return (fwhm := smoothing_of(member, asked)), fwhm


def smoothing_of(member: Member, settings: SpaceSettings) -> float:
    """The participant level's FWHM; the setting only speaks for maps that do not record theirs."""
    if (fwhm := parse_number(member.metrics.settings.get("space.smoothing"))) is None:
        return settings.smoothing
    if settings.smoothing not in (fwhm, SpaceSettings().smoothing):
        raise UsageError(
            f"{member.prefix} was smoothed by {fwhm:g} mm. Give --smoothing to the participant level, "
            "which does the smoothing."
        )
    return fwhm
