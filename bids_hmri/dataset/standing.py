"""Whether a finished job may enter a group's results, as the dataset and the lab's decisions stand today."""

import os
import shlex
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from bids_hmri.core.errors import BadDataError, HmriError, gather, suggest
from bids_hmri.core.findings import listed
from bids_hmri.core.names import natural_key, parse_name, sidecar_of
from bids_hmri.core.tables import read_table
from bids_hmri.core.verdicts import UNUSABLE, verdict_of
from bids_hmri.dataset.decisions import DECISIONS_FILE, Decision, Decisions, read_decisions
from bids_hmri.dataset.layout import described_scans
from bids_hmri.dataset.origin import (
    Origin,
    changed_files,
    could_join,
    files_of,
    is_image,
    main_scans,
    recorded_scans,
    rescans_among,
    shared_sidecars,
    stamp_files,
    touched_since,
)
from bids_hmri.dataset.sidecars.acquisition import acquisition_of
from bids_hmri.derivatives.failures import read_failure
from bids_hmri.derivatives.members import Member, metrics_files, read_member
from bids_hmri.derivatives.objections import EXCLUDED, FAILED, LEFT, OUT_OF_DATE, Objection
from bids_hmri.derivatives.store import excluded_path, read_record, record_path


@dataclass(frozen=True)
class Study:
    """A dataset, its output folder, and the decisions that lie in there."""

    source: Path
    output: Path
    decisions: Decisions
    may_be_a_part: bool = False  # as when each job of a cluster gets a folder with one person or session

    @classmethod
    def open(cls, source: Path, output: Path, may_be_a_part: bool = False) -> "Study":
        """Read the decisions, and stop if one of their patterns matches nothing."""
        study = cls(source, output, read_decisions(output), may_be_a_part)
        rows = study.decisions.rows if source.is_dir() else ()  # reports are also made without the dataset
        faults = [study._unmatched(row) for row in rows if not study._may_match(row)]
        if faults:
            raise gather(faults)
        return study

    def matches_of(self, decision: Decision) -> Iterator[str]:
        """Yield the names of the people, sessions, jobs and images to which a `decision` applies."""
        named = [self._people.get(word, "") for word in decision.words if word.startswith("sub-")]
        for person in filter(None, named or self._people.values()):
            yield from filter(decision.matches, self._names_of(person))

    def files_for(self, entities: Mapping[str, str], combines_runs: bool, used: Collection[str]) -> list[str]:
        """List the files that a job has `used` with their sidecars, and those that could join it."""
        sidecars = {sidecar_of(Path(name)).as_posix() for name in used}
        listing = [*self._shared_sidecars, *files_of(self.source, f"sub-{entities['sub']}")]
        near = (name for name in listing if name in sidecars or could_join(name, entities, combines_runs))
        names = dict.fromkeys([*near, *rescans_among(listing, entities), *used])
        return [name for name in names if not (name.startswith("sub-") and self.decisions.excluding(name))]

    def with_acquisition(self, member: Member) -> Member:
        """Return a job with what the dataset's sidecars say of its scans, if it has not recorded that."""
        if member.metrics.acquisition is not None:
            return member
        files, used = files_of(self.source, member.person), _scans_of(member)
        own = [name for name in files if (name in used if used else could_join(name, member.entities, True))]
        sidecars = [*self._shared_sidecars, *(name for name in files if not is_image(name))]
        scans = described_scans(self.source, list(filter(is_image, own)) or own, sidecars)
        return replace(member, metrics=member.metrics.updated(acquisition=acquisition_of(scans)))

    def objection_to(self, member: Member) -> Objection | None:
        """Say why a job's results must stay out of the group's, or return None."""
        return self.lasting_objection_to(member) or self._passing_objection_to(member)

    def lasting_objection_to(self, member: Member) -> Objection | None:
        """Return the objection, if any, that another run on the same scans would not end."""
        own = main_scans(_scans_of(member))
        decision = self.decisions.excluding(member.prefix)
        if not decision and own and all(map(self.decisions.excluding, own)):
            decision = self.decisions.excluding(own[0])
        if self._has_left(member) and not self._lies_elsewhere(member):
            remedy = ""
            if not os.path.lexists(self.source / member.person):
                remedy = f"`bids-hmri-tools remove OUTPUT_DIR {member.person}` deletes the results."
            return Objection(LEFT, "its scans have left the dataset", remedy)
        if decision:
            return Objection(EXCLUDED, f"it is excluded in {DECISIONS_FILE.name} ({decision.reason})")
        if member.verdict == UNUSABLE and not self.keeping(member):
            codes = sorted({w.code for w in member.metrics.warnings if verdict_of(w.code) == UNUSABLE})
            reason = f"its verdict is unusable ({', '.join(codes)})" if codes else "its verdict is unusable"
            return Objection(UNUSABLE, reason, f"Mend the scans, or keep it in {DECISIONS_FILE.as_posix()}.")
        return None

    def keeping(self, member: Member) -> Decision | None:
        """Return the decision that keeps a job whatever its verdict."""
        return self.decisions.keeping([member.prefix, *_scans_of(member)])

    def _passing_objection_to(self, member: Member) -> Objection | None:
        label = member.entities["sub"]
        again = shlex.join(
            ["bids-hmri", "BIDS_DIR", "OUTPUT_DIR", "participant", "--participant-label", label]
        )
        remedy = f"Run `{again}` again, with the options of before."
        failure = read_failure(self.output, label)
        if failure and failure.concerns(member.entities.get("ses")):
            return Objection(FAILED, "its latest run failed", f"Its report says why. {remedy}")
        change = self._change_since(member) or self._lost_partner(member)
        return Objection(OUT_OF_DATE, "it is out of date", f"{change}. {remedy}") if change else None

    def _change_since(self, member: Member) -> str | None:
        scans, earlier = _scans_of(member), Origin.recorded(member.record).files
        excluded = next(filter(self.decisions.excluding, scans), None)
        if excluded:
            return f"{Path(excluded).name} has been excluded since"
        if not scans or not self._has_images(member.person) or self._has_left(member):
            return None
        combines = bool(member.metrics.setting("repeats.combine"))
        names = self.files_for(member.entities, combines, earlier or scans)
        if earlier:
            changed = changed_files(earlier, stamp_files(self.source, names, earlier))
        else:
            changed = touched_since(self.source, names, self.output / record_path(member.entities))
        return f"Its files have changed: {listed([Path(n).name for n in changed], 2)}" if changed else None

    def _lost_partner(self, member: Member) -> str | None:
        """Sessions that share a midpoint have shaped each other's warp."""
        partners = member.metrics.midpoint.scans if member.metrics.midpoint else []
        for path in metrics_files(self.output, member.entities["sub"]) if partners else ():
            other = read_member(self.output, path)
            if other.prefix in partners and self.lasting_objection_to(other):
                return f"It shares its warp with {other.prefix}, which is left out"
        return None

    def _has_left(self, member: Member) -> bool:
        scans = main_scans(_scans_of(member))
        if not os.path.lexists(self.source / member.person):
            return self._holds_people
        if not self._has_images(member.person):
            return bool(scans) and self._holds_images
        session = str(member.folder.parent.relative_to(self.output))
        return not any(os.path.lexists(self.source / name) for name in scans or [session])

    def _lies_elsewhere(self, member: Member) -> bool:
        """Whether its scans may be in another part of the dataset, which has other people or sessions."""
        made_in, here = Origin.recorded(member.record).place, Origin.of(self.source, {}).place
        if not self.may_be_a_part or made_in in ("", here):
            return False
        return not (self.source / member.person).exists() or len(list(self.source.glob("sub-*/"))) == 1

    @cached_property
    def _shared_sidecars(self) -> list[str]:
        return shared_sidecars(self.source)

    @cached_property
    def _holds_images(self) -> bool:
        return self._has_images("sub-*")

    def _has_images(self, person: str) -> bool:
        return any(any(self.source.glob(f"{person}/{depth}/*.nii*")) for depth in ("*", "ses-*/*"))

    @cached_property
    def _holds_people(self) -> bool:
        """Otherwise the derivatives have only tables beside them, and a missing folder means nothing."""
        finished = (folder for folder in self.source.glob("sub-*/") if (self.output / folder.name).exists())
        return self._holds_images or any(not any(folder.glob("*_sessions.*")) for folder in finished)

    @cached_property
    def _people(self) -> dict[str, str]:
        """By their names in lower case."""
        names = [path.name for root in (self.source, self.output) for path in root.glob("sub-*/")]
        with suppress(HmriError):
            rows = read_table(self.source / "participants.tsv", "participant_id").rows
            names += [f"sub-{str(row['participant_id']).removeprefix('sub-')}" for row in rows]
        return {name.casefold(): name for name in sorted(names, key=natural_key)}

    def _names_of(self, person: str) -> list[str]:
        """What the output folder remembers counts too, because the scans need not be at hand."""
        label, root = person.removeprefix("sub-"), self.output
        sessions = [f"{person}_{path.name}" for path in (self.source / person).glob("ses-*/")]
        jobs = [path.name.partition("_desc-qc")[0] for path in metrics_files(root, label)]
        records = [read_record(path) for path in (root / person).glob("log/*_record.json")]
        images = [
            *filter(is_image, files_of(self.source, person)),
            *(name for record in records for name in recorded_scans(record)),
            *read_record(root / excluded_path(label)).get("Files", []),
        ]
        return list(dict.fromkeys([person, *sessions, *jobs, *images]))

    def _may_match(self, decision: Decision) -> bool:
        """Of a person who is excluded as a whole, no scan is known unless the dataset holds them."""
        people = [self._people[word] for word in decision.words if word in self._people]
        is_unknown = people and self.decisions.excluding(people[0]) and not self._has_images(people[0])
        return bool(is_unknown) or any(self.matches_of(decision))

    def _unmatched(self, decision: Decision) -> BadDataError:
        person = next((self._people[word] for word in decision.words if word in self._people), None)
        names = self._names_of(person) if person else list(self._people.values())
        stems = [Path(name).name.removesuffix(parse_name(Path(name).name).extension) for name in names]
        return BadDataError(
            f"{self.output / DECISIONS_FILE}: the pattern '{decision.pattern}' matches nothing. A pattern is "
            "entities from the files' names, such as sub-03 or sub-03_acq-T1w_echo-8, and each row has one. "
            f"Mend or remove that row. {suggest(decision.pattern, stems) if stems else ''}"
        )


def _scans_of(member: Member) -> list[str]:
    """Results that were given another label have a record that is no longer theirs."""
    return [name for name in recorded_scans(member.record) if name.startswith(f"{member.person}/")]
