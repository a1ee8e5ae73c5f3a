"""Whether the stored comparison still holds, and how a new one keeps the answer to another question."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bids_hmri.core.errors import HmriError, help_on
from bids_hmri.core.findings import Journal, logger
from bids_hmri.core.names import format_entities
from bids_hmri.core.stamps import content_stamp
from bids_hmri.derivatives.deviations import FILES_RECORD, FOLDER, DeviationRecord, read_deviations
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.store import move_aside, read_record
from bids_hmri.group.admission import Roster
from bids_hmri.group.cohort import space_of
from bids_hmri.group.currency.basis import Basis, change_of_basis, lost_files, stamps_of_files
from bids_hmri.group.currency.models import holdings_for
from bids_hmri.group.deviation.people import choose_people


def stamps_of(
    members: Sequence[Member], space: dict[str, str], maps: Sequence[str], atlas: str | None
) -> Basis:
    """Stamp the members' files in a `space` and their tables."""
    place, endings = format_entities(space), [f"seg-{atlas}_regions.tsv"]
    if space:
        endings += [f"{place}_label-*_desc-modulated_probseg.nii*", "label-L_probseg.nii*"]
        endings += [f"{start}{suffix}.nii*" for suffix in maps for start in ("", f"{place}_")]
    return stamps_of_files(members, endings)


def mask_stamp(path: Path | None) -> str | None:
    """Stamp the mask of a search volume, if there is one."""
    return content_stamp(path) if path and path.is_file() else None


def why_outdated(record: DeviationRecord, roster: Roster) -> str | None:
    """Say why the comparison would come out otherwise today, or return None if it would not."""
    members, source = roster.admitted(record.selection), roster.study.source
    reason = lost_files(roster.study.output, FILES_RECORD)
    reason = reason or change_of_basis(
        record.basis, stamps_of(members, record.space, record.maps, record.atlas)
    )
    mask = read_record(roster.study.output / FILES_RECORD).get("Mask")  # only the log holds its whole path
    if mask and mask_stamp(Path(mask)) not in (None, record.mask_stamp):
        reason = reason or f"{Path(mask).name} has changed"
    if reason or not source.is_dir():
        return reason
    try:
        holdings = holdings_for(
            members, space_of(members, record.space) if record.space else None, record.settings
        )
        today = choose_people(source, members, holdings, record.settings, Journal(quiet=True))
    except HmriError as error:
        return f"it cannot be made as things stand. {error}".rstrip(".")
    return None if today.stamp == record.design_stamp else "the tables give its people other values now"


def keep_other_answer(new: DeviationRecord, roster: Roster) -> None:
    """Move the stored comparison to a folder of its own, if it answers another question."""
    output = roster.study.output
    with suppress(HmriError):  # one that cannot be read is kept too
        old = read_deviations(output)
        if old is None or (_question(old) == _question(new) and roster.is_same(old.selection, new.selection)):
            return
    folder = next(f for n in itertools.count(1) if not (output / (f := Path(f"{FOLDER}-{n}"))).exists())
    for page in (output / FOLDER).glob("sub-*.html"):  # nothing would tell when they are out of date
        page.unlink()
    move_aside(output, FILES_RECORD, FILES_RECORD.with_name(f"{folder.name}_record.json"), folder)
    text = f"The earlier comparison answers another question. Its tables and maps now lie in {folder}."
    logger.warning("%s %s", text, help_on("another-label"))


def _question(record: DeviationRecord) -> list[object]:
    formula = (record.settings.formula or "").replace(" ", "")
    return [record.settings.model_dump(exclude={"formula", "mask"}), formula, record.space, record.mask_stamp]
