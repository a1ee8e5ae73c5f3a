"""Whether a finished job has to be done again."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bids_hmri.core.documents import plain
from bids_hmri.core.names import sidecar_of
from bids_hmri.core.stamps import digest
from bids_hmri.core.version import __version__
from bids_hmri.dataset.origin import Origin, changed_files, stamp_files
from bids_hmri.dataset.plan import Job
from bids_hmri.dataset.standing import Study
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.spaces import templateflow_facts
from bids_hmri.derivatives.store import read_record, record_path
from bids_hmri.settings.loading import participant_settings
from bids_hmri.settings.schema import Settings


def fingerprint(job: Job, settings: Settings, templates: Sequence[Path] = ()) -> dict[str, Any]:
    """Return all on which a job's results rest: the version, the settings, and a stamp of each input."""

    def stamp(path: Path, facts: object = None) -> str:
        status = path.stat()
        return digest([status.st_size, status.st_mtime_ns, facts])

    inputs = {
        scan.relative + (f"[{scan.index}]" if scan.index else ""): stamp(scan.path, scan.metadata)
        for run in job.runs
        for image in run.scans()
        for scan in image.files
    }
    units = [sidecar_of(path) for path in job.supplied.maps.values()]
    others = [*job.supplied.paths(), *templates, *(path for path in units if path.exists())]
    inputs |= {f"{n}:{path.name}": stamp(path) for n, path in enumerate(others)}
    if job.anatomy:
        fetched = templateflow_facts(settings.space.outputs, job.supplied.atlas_spaces)
        inputs |= {f"tpl-{name}": digest(facts) for name, facts in fetched.items()}
    chosen = participant_settings(settings)
    # Sessions are joined after their jobs, so a finished one need not be fitted again for that.
    del chosen["anatomy.longitudinal"]
    return {"Version": __version__, "Settings": plain(chosen), "Inputs": inputs}


def midpoint_stamp(members: Sequence[Member]) -> str:
    """Return a stamp that changes when a session is added, removed or done again."""
    records = [
        read_record(member.root / record_path(member.entities)).get("Fingerprint") for member in members
    ]
    times = [member.path("probseg", label="GM").stat().st_mtime_ns for member in members]
    return digest([__version__, [member.prefix for member in members], records, times])


def origin_of(job: Job, settings: Settings, study: Study) -> Origin:
    """Return the files that could bear on a job, by which the group level tells whether it is out of date."""
    earlier = Origin.recorded(read_record(study.output / record_path(job.entities))).files
    names = study.files_for(job.entities, bool(settings.repeats.combine), _files_read(job))
    return Origin.of(study.source, stamp_files(study.source, names, earlier))


def _files_read(job: Job) -> list[str]:
    scans = [file.relative for run in job.runs for scan in run.scans() for file in scan.files]
    return [*scans, *map(str, job.supplied.paths())]


def reason_to_run(
    output: Path, job: Job, current: dict[str, Any], origin: Origin, longitudinal: bool
) -> str | None:
    """Say why a job has to run, or return None if it is finished and nothing that matters has changed."""
    record = read_record(output / record_path(job.entities))
    if not record:
        return "not done before"
    before = record.get("Fingerprint")
    if not before:
        return "the last run did not finish"
    if before["Version"] != current["Version"]:
        return f"it was made by version {before['Version']}"
    if record.get("Midpoint") and not longitudinal:
        return "it was warped with --longitudinal"
    for part, word in (("Settings", "setting"), ("Inputs", "input")):
        old, new = before[part], current[part]
        changed = sorted(key for key in old.keys() | new.keys() if old.get(key) != new.get(key))
        if changed:
            more = f", and {len(changed) - 1} more" if len(changed) > 1 else ""
            return f"the {word} {changed[0]} changed{more}"
    earlier = Origin.recorded(record).files
    rewritten = set(changed_files(earlier, origin.files)).intersection(earlier, _files_read(job))
    if rewritten:
        return f"the input {min(rewritten)} changed"
    missing = next((name for name in record["Files"] if not (output / name).exists()), None)
    return missing and f"{missing} is missing"


def rival_records(output: Path, job: Job) -> list[Path]:
    """List the records of the same runs grouped in another way: combined or separate."""
    prefixes = {run.prefix for run in job.runs}
    candidates = sorted((output / record_path(job.entities)).parent.glob("*_record.json"))
    return [path for path in candidates if prefixes & set(read_record(path).get("Runs", []))]
