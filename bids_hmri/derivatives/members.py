"""Reading back the finished jobs in an output folder."""

from dataclasses import dataclass
from pathlib import Path

from bids_hmri.core.arrays import Array
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.names import (
    FURTHER_SUFFIXES,
    MAP_SUFFIXES,
    format_entities,
    natural_key,
    output_path,
    parse_name,
    sidecar_of,
)
from bids_hmri.core.nifti import Header, read_volume
from bids_hmri.core.text import parse_number, read_json
from bids_hmri.derivatives.metrics import DERIVATIVES_FORMAT, Metrics
from bids_hmri.derivatives.storage import Storage
from bids_hmri.derivatives.transforms import own_transform
from bids_hmri.settings.schema import PUBLISHED_WEIGHTS, SpaceSettings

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
        path = self.root / output_path(self.entities | entities, "anat", suffix + extension)
        return (
            path.with_suffix("")
            if extension == ".nii.gz" and not path.exists() and path.with_suffix("").exists()
            else path
        )

    def transform_to(self, space: str, ending: str) -> Path:
        return own_transform(self.root, self.entities, self.metrics.reference, space, ending)

    @property
    def folder(self) -> Path:
        return (self.root / output_path(self.entities, "anat", "")).parent

    @property
    def runs(self) -> list["Member"]:
        """The repeats that were combined, which have images but no metrics file of their own."""
        return [
            Member(self.root, parse_name(f"{prefix}_x").entities, Metrics()) for prefix in self.metrics.runs
        ]

    @property
    def further_maps(self) -> list[str]:
        """The suffixes of those that we made on request. The user may have supplied others by such names."""
        return [suffix for suffix in FURTHER_SUFFIXES if suffix in self.metrics.maps]

    @property
    def motion_indices(self) -> dict[str, float]:
        indices = self.metrics.motion_degradation_index
        return {name: value for name, value in indices.items() if value is not None}

    @property
    def tissue_weights(self) -> str:
        """Those of the participant level. Versions that had no such setting used the published ones."""
        return str(self.metrics.settings.get("space.tissue_weights", PUBLISHED_WEIGHTS))

    @property
    def storage(self) -> Storage:
        return Storage.of(self.metrics.settings)

    @property
    def output_spaces(self) -> list[str]:
        """Those that the participant level was asked for."""
        return list(self.metrics.settings.get("space.outputs", SpaceSettings().outputs))

    @property
    def smoothing(self) -> float:
        return float(self.metrics.settings.get("space.smoothing", SpaceSettings().smoothing))

    @property
    def coverage(self) -> float:
        """The share of the brain that was imaged; 1 if that is not known."""
        return min((overlap.coverage or 1 for overlap in self.metrics.normalisation.values()), default=1)

    def has_regions(self, atlas: str) -> bool:
        return self.path("regions", ".tsv", seg=atlas).exists()

    def measures(self) -> dict[str, float]:
        """The metrics that serve as covariates and as columns of the quality table."""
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
        for suffix in MAP_SUFFIXES.values():
            found |= {f"{suffix}_{tissue}": metrics.summary(suffix, tissue).median for tissue in TISSUES[:2]}
            found[f"{suffix}_WM_msnr"] = metrics.summary(suffix, "WM").msnr
        return {name: float(value) for name, value in found.items() if value is not None}


def read_member(output: Path, path: Path) -> Member:
    """The job whose metrics file is `path`."""
    content = read_json(path)
    if (parse_number(content.get("FormatVersion")) or 0) > DERIVATIVES_FORMAT:
        raise BadDataError(
            f"{path} has format {content['FormatVersion']}; this version reads up to {DERIVATIVES_FORMAT}. "
            "Upgrade bids-hmri."
        )
    entities = {key: value for key, value in parse_name(path.name).entities.items() if key != "desc"}
    return Member(output, entities, Metrics.parse(content, path))


def metrics_files(output: Path, label: str = "*") -> list[Path]:
    patterns = (f"sub-{label}/{session}anat/sub-*_desc-qc_metrics.json" for session in ("", "ses-*/"))
    return sorted(
        (path for pattern in patterns for path in output.glob(pattern)),
        key=lambda path: natural_key(path.name),
    )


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
        return member.path(suffix, **self.entities, **entities).exists()

    def read(self, member: Member, suffix: str, **entities: str) -> Array:
        path = member.path(suffix, **self.entities, **entities)
        image = read_volume(path)
        if not image.grid.matches(self.header.grid):
            raise BadDataError(
                f"{path} lies on another grid than {self.example}. Run all participants with the same "
                "--output-spaces."
            )
        return image.data

    def smoothed_maps(self, member: Member) -> list[str]:
        return list(dict.fromkeys(parse_name(path.name).suffix for path in self._smoothed(member)))

    def tissue_weights(self, member: Member) -> set[str]:
        """Of all its smoothed maps. Those that do not say have the published ones."""
        sidecars = (sidecar_of(path) for path in self._smoothed(member))
        return {
            str((read_json(s) if s.exists() else {}).get(TISSUE_WEIGHTS) or PUBLISHED_WEIGHTS)
            for s in sidecars
        }

    def _smoothed(self, member: Member) -> list[Path]:
        pattern = member.path("*", ".nii*", **self.entities, desc="smooth[GW]M")
        return sorted(pattern.parent.glob(pattern.name))
