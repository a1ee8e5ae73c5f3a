"""Reading back the finished jobs in an output folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from bids_hmri.core.arrays import Array
from bids_hmri.core.catalogue import LESIONS, MAIN_MAPS, MAPS, TISSUES
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.migrations import UNRECORDED_SETTINGS, migrate_metrics
from bids_hmri.core.names import format_entities, natural_key, output_path, parse_name, sidecar_of
from bids_hmri.core.nifti import Header, read_volume
from bids_hmri.core.text import parse_number, read_json
from bids_hmri.derivatives.metrics import DERIVATIVES_FORMAT, Metrics
from bids_hmri.derivatives.outputs import Storage
from bids_hmri.derivatives.store import read_record, record_path
from bids_hmri.derivatives.transforms import own_transform

TISSUE_WEIGHTS = "SmoothingWeights"  # the key in a smoothed map's sidecar


@dataclass(frozen=True, eq=False)
class Member:
    """One finished job."""

    root: Path
    entities: dict[str, str]
    metrics: Metrics

    @property
    def prefix(self) -> str:
        return format_entities(self.entities)

    @property
    def person(self) -> str:
        return f"sub-{self.entities['sub']}"

    def path(self, suffix: str, extension: str = ".nii.gz", **entities: str) -> Path:
        """Return the path of one of its files. Another tool may have left an image uncompressed."""
        path = self.root / output_path(self.entities | entities, "anat", suffix + extension)
        if extension == ".nii.gz" and not path.exists() and path.with_suffix("").exists():
            return path.with_suffix("")
        return path

    def transform_to(self, space: str, ending: str) -> Path:
        """Return the path of its transform to a `space`, in our own world."""
        return own_transform(self.root, self.entities, self.metrics.reference, space, ending)

    @property
    def folder(self) -> Path:
        return (self.root / output_path(self.entities, "anat", "")).parent

    @cached_property
    def record(self) -> dict[str, Any]:
        """What it was made from, and its files. It is empty for another tool's results."""
        return read_record(self.root / record_path(self.entities))

    @property
    def regional_tables(self) -> dict[str, Path]:
        """By the name of their atlas. A table of lesions is none, since no two people share its rows."""
        paths = sorted(self.folder.glob(f"{self.prefix}_seg-*_regions.tsv"))
        tables = {parse_name(path.name).entities["seg"]: path for path in paths}
        if self.path("dseg", seg=LESIONS).exists():
            tables.pop(LESIONS, None)
        return tables

    @property
    def supplied_maps(self) -> dict[str, Path]:
        """The paths of the user's own maps, by suffix. Only the log holds them in full."""
        paths = self.metrics.supplied_maps | self.record.get("SuppliedMaps", {})
        return {suffix: Path(path) for suffix, path in paths.items()}

    @property
    def verdict(self) -> str:
        return self.metrics.judged().verdict

    @property
    def runs(self) -> list["Member"]:
        """The repeats that were combined, which have images but no metrics file of their own."""
        return [
            Member(self.root, parse_name(f"{prefix}_x").entities, Metrics()) for prefix in self.metrics.runs
        ]

    @property
    def motion_indices(self) -> dict[str, float]:
        indices = self.metrics.motion_degradation_index
        return {name: value for name, value in indices.items() if value is not None}

    @property
    def storage(self) -> Storage:
        return Storage.of(self.metrics)

    @property
    def optional_maps(self) -> list[str]:
        """The suffixes of those that we made on request. The user may have supplied others by such names."""
        return [suffix for suffix, kind in MAPS.items() if kind.on_request and suffix in self.metrics.maps]

    @property
    def has_maps(self) -> bool:
        """A session with field maps alone has none."""
        return self.metrics.protocol != {}

    @property
    def is_segmented(self) -> bool:
        return self.path("probseg", label="WM").exists()

    @property
    def grey_uri(self) -> str:
        """Its GM, as the source of an image that is made of several heads."""
        return f"bids::{self.path('probseg', label='GM').relative_to(self.root).as_posix()}"

    @property
    def coverage(self) -> float:
        """The share of the brain that was imaged; 1 if that is not known."""
        return min((overlap.coverage or 1 for overlap in self.metrics.normalisation.values()), default=1)

    @property
    def midpoint_stamp(self) -> str | None:
        """The sessions that share one midpoint have the same."""
        return self.metrics.midpoint.stamp if self.metrics.midpoint else None

    def measures(self) -> dict[str, float]:
        """Return the metrics that serve as covariates and as columns of the quality table."""
        metrics, indices = self.metrics, self.motion_indices
        found: dict[str, float | None] = {f"mdi_{name}": value for name, value in indices.items()}
        found |= {
            "mdi_mean": sum(indices.values()) / len(indices) if indices else None,
            "motion_mm": max((m.mean_displacement or 0 for m in metrics.motion.values()), default=None),
            "transmit_median": next((field.median for field in metrics.transmit.values()), None),
            "pd_variation": metrics.pd_variation,
            "raw_snr": metrics.raw_snr,
            "template_dice": next((overlap.grey for overlap in metrics.normalisation.values()), None),
            "brain_volume": metrics.brain_volume,
            "intracranial_volume": metrics.intracranial_volume,
            "lesion_volume": metrics.lesion_volume,
        }
        found |= {f"{tissue.lower()}_volume": metrics.tissue_volumes.get(tissue) for tissue in TISSUES}
        for suffix in MAIN_MAPS:
            found |= {f"{suffix}_{tissue}": metrics.summary(suffix, tissue).median for tissue in TISSUES[:2]}
            found[f"{suffix}_WM_msnr"] = metrics.summary(suffix, "WM").msnr
        return {name: float(value) for name, value in found.items() if value is not None}


def read_member(output: Path, path: Path) -> Member:
    """Read the job whose metrics file is `path`."""
    content = read_json(path)
    if (parse_number(content.get("FormatVersion")) or 0) > DERIVATIVES_FORMAT:
        raise BadDataError(
            f"{path} has format {content['FormatVersion']}; this version reads up to {DERIVATIVES_FORMAT}. "
            "Upgrade bids-hmri."
        )
    entities = {key: value for key, value in parse_name(path.name).entities.items() if key != "desc"}
    return Member(output, entities, Metrics.parse(migrate_metrics(content), path))


def metrics_files(output: Path, label: str = "*") -> list[Path]:
    """List the metrics files of one participant's finished jobs, or of everyone's."""
    patterns = (f"sub-{label}/{session}anat/sub-*_desc-qc_metrics.json" for session in ("", "ses-*/"))
    paths = [path for pattern in patterns for path in output.glob(pattern)]
    return sorted(paths, key=lambda path: natural_key(path.name))


def own_maps(members: Sequence[Member]) -> list[str]:
    """List the suffixes that stand for our own maps among these `members`, and not for the user's."""
    return [*MAIN_MAPS, *dict.fromkeys(suffix for member in members for suffix in member.optional_maps)]


@dataclass(frozen=True)
class GroupSpace:
    """The template space in which the cohort is compared."""

    entities: dict[str, str]
    header: Header
    example: Path

    @property
    def template_entities(self) -> dict[str, str]:
        """Of the images that describe the whole cohort."""
        return {"tpl" if key == "space" else key: value for key, value in self.entities.items()}

    def has(self, member: Member, suffix: str, **entities: str) -> bool:
        """Tell whether a member has this image in the space."""
        return member.path(suffix, **self.entities, **entities).exists()

    def read(self, member: Member, suffix: str, **entities: str) -> Array:
        """Read a member's image in the space as (x, y, z), and stop if it has another grid."""
        path = member.path(suffix, **self.entities, **entities)
        image = read_volume(path)
        if not image.grid.matches(self.header.grid):
            raise BadDataError(
                f"{path} lies on another grid than {self.example}. Run all participants with the same "
                "--output-spaces."
            )
        return image.data

    def smoothed_maps(self, member: Member) -> list[str]:
        """List the suffixes of a member's smoothed maps."""
        return list(dict.fromkeys(parse_name(path.name).suffix for path in self._smoothed(member)))

    def tissue_weights(self, member: Member) -> set[str]:
        """Return the kinds of weights with which a member's maps were smoothed."""
        sidecars = [sidecar_of(path) for path in self._smoothed(member)]
        stated = [read_json(path).get(TISSUE_WEIGHTS) if path.exists() else None for path in sidecars]
        return {str(kind or UNRECORDED_SETTINGS["space.tissue_weights"]) for kind in stated}

    def _smoothed(self, member: Member) -> list[Path]:
        pattern = member.path("*", ".nii*", **self.entities, desc="smooth[GW]M")
        return sorted(pattern.parent.glob(pattern.name))
