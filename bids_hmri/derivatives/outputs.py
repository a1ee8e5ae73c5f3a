"""The names, units and sidecars of a participant's images."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bids_hmri.core.arrays import Array, Region
from bids_hmri.core.names import output_path, with_contrast
from bids_hmri.core.nifti import Header, encode_image
from bids_hmri.core.tables import format_table
from bids_hmri.derivatives.steps import NONE, Provenance, Steps
from bids_hmri.derivatives.storage import Storage
from bids_hmri.derivatives.store import Staging

UNITS = {
    "R1map": "1/s",
    "R2starmap": "1/s",
    "MTsat": "percent",
    "PDmap": "percent",
    "MTRmap": "percent",
    "TB1map": "percent",
    "RB1map": "percent",
    "M0map": "arbitrary",
    "S0map": "arbitrary",
    "Chimap": "ppm",
    "fieldmap": "Hz",
    "MVFmap": "fraction",
    "gratiomap": "ratio",
}
_TITLES = {
    "R1map": "Longitudinal relaxation rate",
    "R2starmap": "Effective transverse relaxation rate",
    "MTsat": "Magnetisation transfer saturation",
    "PDmap": "Proton density, calibrated on white matter",
    "MTRmap": "Magnetisation transfer ratio",
    "TB1map": "Transmit field: actual over nominal flip angle",
    "RB1map": "Receive sensitivity that the contrast was divided by",
    "M0map": "Signal amplitude, not calibrated",
    "S0map": "Signal at TE = 0, after receive correction",
    "Chimap": "Magnetic susceptibility, relative to the mean of the brain",
    "fieldmap": "Offset of the main field",
    "MVFmap": "Myelin volume fraction",
    "gratiomap": "Aggregate g-ratio, which has a meaning only in white matter",
    "T1w": "T1-weighted image",
    "probseg": "Tissue probability",
    "dseg": "Most probable tissue: 1 GM, 2 WM, 3 CSF",
    "mask": "Mask",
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
    "brain": "brain",
    "total": "as measured, in the first contrast whose phase was used",
    "local": "of the sources in the brain alone, averaged over the contrasts",
    "synthetic": "computed from R1 and the amplitude, with the contrast of an MPRAGE",
    "sd": "standard deviation",
    "sem": "standard error of the mean",
}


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

    def of_contrast(self, contrast: str) -> "Outputs":
        return replace(self, entities=with_contrast(self.entities, contrast))

    def stating(self, **facts: Any) -> "Outputs":
        return replace(self, sidecar=self.sidecar | facts)

    def image(self, suffix: str, values: Array | Callable[[], Array], **entities: str) -> Path:
        """`values` may be a function, to be called by the writing thread."""
        path = output_path(
            self.entities | entities,
            "fmap" if suffix.endswith(("B1map", "fieldmap")) else "anat",
            f"{suffix}.nii.gz",
        )
        if not self.storage.keeps(suffix, self.entities | entities):
            return path
        title = _STATISTICS.get(entities.get("stat", "")) or _TITLES.get(suffix, suffix)
        variant = _VARIANTS.get(entities.get("desc", ""))
        if variant and entities["desc"] in ("error", "stderr") and self._is_denoised():
            variant += " before denoising, which bounds the denoised map's but for its finest details"
        sidecar = {
            "Description": f"{title}: {variant}" if variant else title,
            "Units": UNITS.get(suffix, "arbitrary"),
            "SkullStripped": False,
        }
        if suffix == "mask":
            sidecar["Type"] = "Brain" if entities.get("desc") == "brain" else "ROI"
        self.staging.add_sidecar(path, self._beside_siblings(suffix, entities, sidecar | self.sidecar))

        def encode() -> bytes:
            data = values() if callable(values) else values
            return encode_image(data, self.header, self.region, self.fill, self.storage.bits(entities))

        self.staging.add(path, encode)
        return path

    def _beside_siblings(self, suffix: str, entities: dict[str, str], own: dict[str, Any]) -> dict[str, Any]:
        """pybids lets a plainer image's sidecar overrule that of an image in another space.

        So this one repeats its values, and keeps its own description as `Variant`.
        """
        if "space" not in (entities := self.entities | entities):
            return own
        for dropped in (("space", "res"), ("space", "res", "desc"), ("desc",)):
            plainer = entities | dict.fromkeys(dropped, "")
            path = output_path(plainer, "anat", f"{suffix}.nii.gz")
            if any(map(entities.get, dropped)) and (other := self.staging.sidecar(path)):
                differs = other.get("Description", own["Description"]) != own["Description"]
                variant = {"Variant": own["Description"]} if differs else {}
                return {key: other.get(key, value) for key, value in own.items()} | variant
        return own

    def _is_denoised(self) -> bool:
        return Steps.model_validate(self.sidecar.get("Steps", {})).denoising != NONE

    def of_origin(self, provenance: Provenance) -> "Outputs":
        return self.stating(**provenance.stored())

    def statistic(self, name: str, of: str, values: Array | Callable[[], Array]) -> None:
        self.image("statmap", values, stat=name, desc=of)

    def regions(self, name: str, rows: list[dict[str, Any]]) -> None:
        self.staging.add(
            output_path(self.entities | {"seg": name}, "anat", "regions.tsv"),
            format_table(rows, () if rows else ("index", "name", "volume_ml")),
        )
