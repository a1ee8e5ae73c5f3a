"""The files that describe a cohort: its tables, masks, mean maps and study template."""

import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.documents import to_json
from bids_hmri.core.names import format_entities, output_path, parse_name
from bids_hmri.core.nifti import Header, read_header, read_volume
from bids_hmri.core.tables import format_table
from bids_hmri.core.version import __version__
from bids_hmri.derivatives import store
from bids_hmri.derivatives.locks import exclusive
from bids_hmri.derivatives.members import GroupSpace, Member
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.transforms import End, stage_transforms
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.publishing.spaces import publish_in_space
from bids_hmri.quality.journal import Journal
from bids_hmri.results.group import CohortImage, Records
from bids_hmri.results.job import SpaceMaps
from bids_hmri.settings.request import Request
from bids_hmri.settings.schema import STUDY


def group_staging(output: Path) -> store.Staging:
    return store.Staging(output, Path("group", ".staging"))


def publish_tables(
    request: Request,
    quality: Records,
    regions: dict[str, Records],
    space: GroupSpace | None,
    journal: Journal,
) -> None:
    with group_staging(request.output) as staging:
        staging.add(Path("group", "desc-qc_metrics.tsv"), format_table(quality))
        for name, rows in regions.items():
            staging.add(Path("group", f"seg-{name}_regions.tsv"), format_table(rows))
        facts = {
            "Version": __version__,
            "Command": shlex.join(request.command),
            "Space": space and space.entities,
            "Warnings": [str(finding) for finding in journal.warnings],
            "Notes": journal.notes,
        }
        staging.add(Path("group", "cohort.json"), to_json(facts))
        staging.publish(Path("group", "log", "cohort_record.json"), {})


class SummaryPublisher:
    """The masks and mean maps. They are kept while their `stamp` is unchanged."""

    def __init__(self, staging: store.Staging, space: GroupSpace, stamp: str) -> None:
        self.staging, self.space, self.stamp, entities = staging, space, stamp, space.template_entities
        resolution = {"Resolution": f"{space.header.grid.spacing.min():g} mm"} if "res" in entities else {}
        self._outputs = Outputs(staging, entities, space.header, sidecar=resolution)
        self._record = Path("group", "log", f"{format_entities(entities)}_record.json")

    def current_masks(self) -> dict[str, Array] | None:
        output, entities = self.staging.output, self.space.template_entities
        if not store.is_current(output, self._record, self.stamp):
            return None
        paths = {t: output / output_path(entities | {"label": t}, "anat", "mask.nii.gz") for t in TISSUES[:2]}
        return {tissue: read_volume(path).data > 0 for tissue, path in paths.items()}

    def masks(self, masks: dict[str, Array], means: Array, threshold: float) -> None:
        for (tissue, mask), mean in zip(masks.items(), means, strict=False):
            description = f"Mean smoothed {tissue} density above {threshold:g} and above the other tissues'"
            self._outputs.stating(Description=description).image("mask", mask, label=tissue)
            self._outputs.image("probseg", mean, label=tissue, desc="mean")

    def images(self, images: Iterable[CohortImage]) -> None:
        for image in images:
            facts = {"Description": image.description} | ({"Units": image.units} if image.units else {})
            self._outputs.stating(**facts).image(image.suffix, image.values, desc=image.desc)
        self.staging.wait()  # whole volumes must not pile up

    def finish(self, rsem: Records) -> None:
        if rsem:
            self.staging.add(
                Path("group", f"{format_entities(self.space.entities)}_rsem.tsv"), format_table(rsem)
            )
        self.staging.publish(self._record, {"Stamp": self.stamp})


def publish_study_template(output: Path, tissues: Volume, members: Sequence[Member]) -> None:
    # The old transforms belong to the old template, whoever was selected this time.
    for old in output.glob(f"sub-*/**/anat/sub-*-{STUDY}_*"):
        entities = parse_name(old.name).entities
        if STUDY in map(entities.get, ("space", "from", "to")) and store.is_on_record(output, old):
            old.unlink()
    sources = [f"bids::{m.path('probseg', label='GM').relative_to(output).as_posix()}" for m in members]
    with group_staging(output) as staging:
        sidecar = {"Sources": sources, "SkullStripped": True}
        outputs = Outputs(staging, {"tpl": STUDY}, Header.for_grid(tissues.grid), sidecar=sidecar)
        for tissue, values in zip(TISSUES, tissues.data, strict=True):
            outputs.image("probseg", values, label=tissue)
        staging.publish(Path("group", "log", "study_record.json"), {})


def publish_in_study_space(member: Member, warp: Warp, results: Iterable[SpaceMaps]) -> None:
    """Beside the member's own files."""
    with (
        exclusive(member.root / member.person),
        store.Staging(member.root, Path(member.person, ".staging")) as staging,
    ):
        own = End(member.metrics.reference, read_header(member.path("mask", desc="valid")))
        stage_transforms(staging, member.entities, own, End(STUDY), warp, member.storage.rounded)
        for maps in results:
            publish_in_space(
                staging, member.entities, maps, member.storage, member.metrics.midpoint is not None
            )
        staging.extend(store.record_path(member.entities))
