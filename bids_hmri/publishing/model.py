"""The files of a group model."""

import shlex
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.derivatives.files import to_json
from bids_hmri.derivatives.members import GroupSpace
from bids_hmri.derivatives.names import model_path, sidecar_of
from bids_hmri.derivatives.outputs import UNITS
from bids_hmri.derivatives.store import Staging
from bids_hmri.images.nifti import encode_image
from bids_hmri.quality.journal import Journal
from bids_hmri.results.group import Analysis, Cluster, ContrastResult, Sample
from bids_hmri.settings.loading import settings_to_toml
from bids_hmri.settings.request import Request
from bids_hmri.text.tables import format_table
from bids_hmri.version import __version__

_CLUSTER_COLUMNS = ("cluster", *(field.name for field in fields(Cluster)))
_MEANINGS = {
    "effect": "Estimate of the contrast",
    "variance": "Variance of that estimate",
    "t": "Student's t",
    "F": "F statistic",
    "z": "The normal deviate with the statistic's tail probability",
    "p": "Uncorrected p, two-sided for t; 1 outside the mask",
    "logpFWE": "-log10 p, family-wise over the voxels of this map and tissue",
    "logpClusterFWE": "-log10 p of the cluster's extent, family-wise in this map and tissue",
    "logpFDR": "-log10 of the Benjamini-Hochberg adjusted p",
    "count": "People with data",
    "archBefore": "-log10 of the adjusted p of Engle's ARCH test, with equal weights",
    "archAfter": "-log10 of the adjusted p of Engle's ARCH test, after weighting",
}


class ModelPublisher:
    def __init__(self, request: Request, sample: Sample, space: GroupSpace, staging: Staging) -> None:
        self.request, self.sample, self.space, self.staging = request, sample, space, staging
        self._diagnostics: list[dict[str, Any]] = []

    def contrast(self, analysis: Analysis, result: ContrastResult) -> None:
        name = result.hypothesis.name
        for statistic, values in result.maps.items():
            self._map(analysis, statistic, values, contrast=name)
        rows = [{"cluster": rank} | asdict(cluster) for rank, cluster in enumerate(result.clusters, 1)]
        self.staging.add(
            self._path(analysis, "clusters.tsv", contrast=name), format_table(rows, _CLUSTER_COLUMNS)
        )

    def analysis(self, analysis: Analysis, tested: Array) -> None:
        """`tested` marks the voxels that have statistics."""
        before, after, noise, people = analysis.before, analysis.after, analysis.noise, len(self.sample.rows)
        self._map(analysis, "count", analysis.counts)
        self._map(analysis, "archBefore", -np.log10(before.arch_p))
        self._map(analysis, "archAfter", -np.log10(after.arch_p))
        columns = {
            "variance": noise.weighting.variances,
            "weight": 1 / noise.weighting.variances,
            "coverage": analysis.coverage,
            "residual_variance_before": before.spatial_variance,
            "residual_variance_after": after.spatial_variance,
        } | {name: analysis.indices[name].to_numpy() for name in analysis.indices}
        self.staging.add(self._path(analysis, "weights.tsv"), self._by_person(columns))
        diagnostics = {
            "Map": analysis.suffix,
            "Tissue": analysis.tissue,
            "Weighting": self.request.settings.group.weighting,
            "Indices": list(analysis.indices),
            "MaxPower": noise.power,
            "Kappa": noise.weighting.kappa,
            "NoiseModels": noise.candidates,
            "Before": before.summary,
            "After": after.summary,
            "People": people,
            "PeopleWithPartialCoverage": int((analysis.coverage < 1).sum()),
            "VoxelsInMask": len(tested),
            "VoxelsTested": int(tested.sum()),
            "VoxelsWithMissingPeople": int((tested & (analysis.counts < people)).sum()),
        }
        self._diagnostics.append(diagnostics)
        self.staging.add(self._path(analysis, "diagnostics.json"), to_json(diagnostics))
        self.staging.wait()

    def finish(self, journal: Journal) -> None:
        name, design, settings = self.sample.name, self.sample.design, self.request.settings
        columns = dict(zip(design.columns, design.matrix.T, strict=True))
        self.staging.add(model_path(name, "design.tsv"), self._by_person(columns))
        self.staging.add(model_path(name, "settings.toml"), settings_to_toml(settings))
        summary = {
            "Name": name,
            "Version": __version__,
            "Command": shlex.join(self.request.command),
            "Space": self.space.entities,
            "Settings": settings.group.model_dump(mode="json"),
            "Contrasts": [{"Name": h.name, "Test": h.test, "Weights": h.weights} for h in design.hypotheses],
            "Excluded": self.sample.excluded,
            "Warnings": [str(finding) for finding in journal.warnings],
            "Notes": journal.notes,
            "Analyses": self._diagnostics,
        }
        self.staging.add(model_path(name, "model.json"), to_json(summary))
        self.staging.publish(Path("group", "log", f"model-{name}_record.json"), {})

    def _by_person(self, columns: dict[str, Array]) -> str:
        return format_table(
            {"participant_id": row[0].person} | {name: float(values[n]) for name, values in columns.items()}
            for n, row in enumerate(self.sample.rows)
        )

    def _path(self, analysis: Analysis, ending: str, **entities: str) -> Path:
        return model_path(
            self.sample.name,
            ending,
            **self.space.entities,
            label=analysis.tissue,
            desc=analysis.suffix,
            **entities,
        )

    def _map(self, analysis: Analysis, statistic: str, values: Array, **entities: str) -> None:
        path, fill = (
            self._path(analysis, "statmap.nii.gz", stat=statistic, **entities),
            float(statistic == "p"),
        )
        effect = f"{UNITS.get(analysis.suffix, 'arbitrary')} per unit of the contrast"
        sidecar = {
            "Description": _MEANINGS[statistic],
            "Units": {"effect": effect, "variance": f"({effect})^2"}.get(statistic, "arbitrary"),
            "Weighting": self.request.settings.group.weighting,
        }
        self.staging.add(sidecar_of(path), to_json(sidecar))
        filled = np.nan_to_num(values, nan=fill).astype(np.float32) + np.float32(0)  # turns -0 into 0
        self.staging.add(
            path, lambda: encode_image(analysis.region.volume(filled, fill).data, self.space.header)
        )
