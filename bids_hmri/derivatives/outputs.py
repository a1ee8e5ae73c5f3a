"""A job's images: which are stored, with how many digits, and their names and sidecars."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.catalogue import kind_of
from bids_hmri.core.names import output_path
from bids_hmri.core.nifti import Header, encode_image
from bids_hmri.derivatives.defacing import Defacer
from bids_hmri.derivatives.metrics import NONE, Metrics, Provenance, Steps
from bids_hmri.derivatives.store import Staging
from bids_hmri.numerics.spatial.resampling import sample
from bids_hmri.settings.schema import ACPC

MAP_BITS = 11  # of mantissa: within 0.025%
ERROR_BITS = 7  # within 0.4%, of an estimate that is itself uncertain by a sixth
_PUBLISHED_ERRORS, _STANDARD_ERRORS = ("error", "rmse", "msnr"), ("stderr", "dof")
_INTERMEDIATE = ("S0map", "TB1map", "RB1map", "fieldmap", "statmap")

# The images that are no maps of the catalogue, with their descriptions and units.
_OTHER_IMAGES = {
    "TB1map": ("Transmit field: actual over nominal flip angle", "percent"),
    "RB1map": ("Receive sensitivity that the contrast was divided by", "percent"),
    "S0map": ("Signal at TE = 0, after receive correction", "arbitrary"),
    "fieldmap": ("Offset of the main field", "Hz"),
    "T1w": ("T1-weighted image", "arbitrary"),
    "probseg": ("Tissue probability", "arbitrary"),
    "dseg": ("Most probable tissue: 1 GM, 2 WM, 3 CSF", "arbitrary"),
    "mask": ("Mask", "arbitrary"),
}
_STATISTICS = {
    "msnr": "Model-based SNR: the map over its published error",
    "dof": "Degrees of freedom of the standard error",
    "weight": "Weight of this run in the robust combination",
    "dephasing": "Estimate of what dephasing had added to R2*, and the correction removed",
    "rejected": "Number of echoes that the robust fit gave no weight, over all contrasts",
}
_VARIANTS = {
    "error": "published error",
    "stderr": "standard error",
    "rmse": "root-mean-square residual of the decay fit",
    "mean": "arithmetic mean",
    "modulated": "modulated by the Jacobian determinant",
    "smoothGM": "smoothed within grey matter, NaN where undefined",
    "smoothWM": "smoothed within white matter, NaN where undefined",
    "valid": "voxels with data and a physical solution",
    "reliable": "valid voxels in which the model holds",
    "brain": "brain",
    "total": "as measured, in the first contrast whose phase was used",
    "local": "of the sources in the brain alone, averaged over the contrasts",
    "synthetic": "computed from R1 and the amplitude, with the contrast of an MPRAGE",
    "sd": "standard deviation",
    "sem": "standard error of the mean",
}


@dataclass(frozen=True)
class Storage:
    rounded: bool = False
    minimal: bool = False
    errors: bool = True
    standard_errors: bool = True

    @classmethod
    def of(cls, metrics: Metrics) -> "Storage":
        """Return what the settings of a job ask for."""
        return cls(
            metrics.setting("output.precision") == "rounded",
            metrics.setting("output.level") == "minimal",
            metrics.setting("maps.errors"),
            metrics.setting("maps.standard_errors"),
        )

    def bits(self, entities: Mapping[str, str]) -> int | None:
        """Return the bits of mantissa that an image keeps, or None for all."""
        if not self.rounded:
            return None
        kind = entities.get("stat") or entities.get("desc")
        return ERROR_BITS if kind in (*_PUBLISHED_ERRORS, *_STANDARD_ERRORS) else MAP_BITS

    def keeps(self, suffix: str, entities: Mapping[str, str]) -> bool:
        """Tell whether an image is stored. Of a warped space, the group level needs only a few."""
        kind = entities.get("stat") or entities.get("desc") or ""
        if kind in _PUBLISHED_ERRORS and not self.errors:
            return False
        if kind in _STANDARD_ERRORS and not self.standard_errors:
            return False
        if self.minimal and entities.get("space", ACPC) != ACPC:
            return kind.startswith(("smooth", "modulated"))
        return not (self.minimal and (suffix in _INTERMEDIATE or kind in ("error", "mean")))


@dataclass(frozen=True)
class Outputs:
    """Writes images that share their entities, grid and provenance."""

    staging: Staging
    entities: dict[str, str]
    header: Header
    region: Region | None = None  # of the values that come as vectors
    storage: Storage = field(default_factory=Storage)
    fill: float = 0  # around that region
    sidecar: dict[str, Any] = field(default_factory=dict)
    defacer: Defacer | None = None  # of a running job's native images

    def of_contrast(self, contrast: str) -> "Outputs":
        """Return the outputs whose `acq` label ends in a contrast's name."""
        return replace(self, entities=self.entities | {"acq": self.entities.get("acq", "") + contrast})

    def stating(self, **facts: Any) -> "Outputs":
        """Return the outputs whose sidecars also state these `facts`."""
        return replace(self, sidecar=self.sidecar | facts)

    def of_origin(self, provenance: Provenance) -> "Outputs":
        """Return the outputs whose sidecars also state this `provenance`."""
        return self.stating(**provenance.stored())

    def image(self, suffix: str, values: Array | Callable[[], Array], **entities: str) -> Path:
        """Write (x, y, z) `values`, or (voxels,) over the region, in the unit of their suffix.

        They may come as a function, which the writer calls only if the image is stored.
        """
        folder = "fmap" if suffix.endswith(("B1map", "fieldmap")) else "anat"
        path = output_path(self.entities | entities, folder, f"{suffix}.nii.gz")
        if not self.storage.keeps(suffix, self.entities | entities):
            return path
        title, units = _OTHER_IMAGES.get(suffix, (kind_of(suffix).description, kind_of(suffix).units))
        title = _STATISTICS.get(entities.get("stat", ""), title)
        variant = _VARIANTS.get(entities.get("desc", ""))
        is_denoised = Steps.model_validate(self.sidecar.get("Steps", {})).denoising != NONE
        if variant and entities["desc"] in ("error", "stderr") and is_denoised:
            variant += " before denoising, which bounds the denoised map's but for its finest details"
        sidecar = {
            "Description": f"{title}: {variant}" if variant else title,
            "Units": units,
            "SkullStripped": False,
        }
        if suffix == "mask":
            sidecar["Type"] = "Brain" if entities.get("desc") == "brain" else "ROI"
        self.staging.add_sidecar(path, self._beside_siblings(suffix, entities, sidecar | self.sidecar))

        def compute() -> Array:
            return values() if callable(values) else values

        bits = self.storage.bits(entities)
        encode = partial(encode_image, header=self.header, region=self.region, fill=self.fill, bits=bits)
        if self.defacer:
            self.defacer.add(path, compute, encode)
        else:
            self.staging.add(path, lambda: encode(compute()))
        return path

    def field(self, suffix: str, ratios: Volume) -> None:
        """Write a smooth field of `ratios` over the region, in percent."""
        region = self.region
        assert region is not None
        self.image(suffix, lambda: 100 * sample(ratios, region))

    def _beside_siblings(self, suffix: str, entities: dict[str, str], own: dict[str, Any]) -> dict[str, Any]:
        """pybids lets a plainer image's sidecar overrule that of an image in another space.

        So this one repeats its values, and keeps its own description as `Variant`.
        """
        entities = self.entities | entities
        if "space" not in entities:
            return own
        for dropped in (("space", "res"), ("space", "res", "desc"), ("desc",)):
            path = output_path(entities | dict.fromkeys(dropped, ""), "anat", f"{suffix}.nii.gz")
            other = self.staging.sidecar(path) if any(map(entities.get, dropped)) else {}
            if other:
                differs = other.get("Description", own["Description"]) != own["Description"]
                variant = {"Variant": own["Description"]} if differs else {}
                return {key: other.get(key, value) for key, value in own.items()} | variant
        return own
