"""The images and cluster tables of a group model."""

from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.nifti import encode_image
from bids_hmri.core.tables import format_table
from bids_hmri.derivatives.members import GroupSpace
from bids_hmri.derivatives.outputs import UNITS
from bids_hmri.derivatives.store import Staging
from bids_hmri.publishing.model import ModelPublisher, in_words
from bids_hmri.results.group import Analysis, Cluster, ContrastResult, Question, Sample, Target, Verdict
from bids_hmri.settings.group import VOLUME
from bids_hmri.settings.request import Request

_CLUSTER_COLUMNS = (
    "cluster",
    *(field.name for field in fields(Cluster) if field.name not in ("region", "shares")),
    "p_across_tissues",
    "p_across_maps",
    "region",
)
_MEANINGS = {
    "effect": "Estimate of the contrast",
    "variance": "Variance of that estimate, if the weights are right",
    "t": "Weighted least-squares t. Take p-values from the other maps, which allow for unequal variances",
    "F": "Weighted least-squares F. Take p-values from the other maps, which allow for unequal variances",
    "z": "The normal deviate of the uncorrected p",
    "p": "Uncorrected p that allows for unequal variances, for t in the tails that are tested; 1 outside "
    "the mask",
    "stderr": "Standard error of the estimate, on which the uncorrected p rests",
    "dof": "Degrees of freedom of the uncorrected p",
    "logpAcrossTissues": "-log10 p by the model's criterion, corrected across this map's tissues",
    "logpAcrossMaps": "-log10 p by the model's criterion, corrected across all maps and tissues",
    "logpFWE": "-log10 p, family-wise over the voxels of this map and tissue",
    "logpClusterFWE": "-log10 p of the cluster's extent, family-wise in this map and tissue",
    "TFCE": "Threshold-free cluster enhancement of t, or of the root of F: the exact integral of extent^0.5 "
    "times height^2, with extents in voxels that share a face",
    "logpTFCE": "-log10 p of the TFCE score, family-wise in this map and tissue",
    "share": "This map's share in the joint statistic. The shares of all maps add up to 1",
    "logpFDR": "-log10 of the Benjamini-Hochberg adjusted p",
    "count": "People with data",
    "archBefore": "-log10 of the adjusted p of Engle's ARCH test, with equal weights",
    "archAfter": "-log10 of the adjusted p of Engle's ARCH test, after weighting",
}
_IN_BLOCKS = {
    "variance": "Sandwich variance of the estimate over the blocks, with the small-sample correction CR2",
    "varianceCR0": "Sandwich variance of the estimate over the blocks, without a small-sample correction",
    "t": "The estimate over its sandwich standard error",
    "F": "F from the sandwich variance over the blocks",
}
_UNITS = UNITS | {VOLUME: "ml of tissue per ml of the template"}


class VoxelPublisher(ModelPublisher):
    def __init__(
        self, request: Request, sample: Sample, staging: Staging, space: GroupSpace, fwhm: float
    ) -> None:
        facts = {"Space": space.entities} | ({"VolumeSmoothingFWHM": fwhm} if VOLUME in sample.maps else {})
        super().__init__(request, sample, staging, facts)
        self.space = space

    def _entities(self, tissue: str) -> dict[str, str]:
        return self.space.entities | {"label": tissue}

    def contrast(self, target: Target, question: Question, maps: dict[str, Array]) -> None:
        for statistic, values in maps.items():
            self._map(target, statistic, values, question)

    def analysis(self, analysis: Analysis, searched: Array | slice, tested: Array) -> None:
        self._map(analysis, "count", analysis.counts)
        self._map(analysis, "archBefore", -np.log10(analysis.before.arch_p))
        self._map(analysis, "archAfter", -np.log10(analysis.after.arch_p))
        super().analysis(analysis, searched, tested)

    def verdicts(
        self, question: Question, results: Sequence[ContrastResult], verdicts: Sequence[Verdict]
    ) -> None:
        for result, verdict in zip(results, verdicts, strict=True):
            target = result.target
            self._map(target, "logpAcrossTissues", -np.log10(verdict.across_tissues), question)
            self._map(target, "logpAcrossMaps", -np.log10(verdict.across_maps), question)
            rows = [
                {"cluster": rank}
                | asdict(cluster)
                | {
                    "p_across_tissues": verdict.across_tissues[peak],
                    "p_across_maps": verdict.across_maps[peak],
                    "region": cluster.region or None,
                }
                | {f"share_{suffix}": share for suffix, share in cluster.shares.items()}
                for rank, (cluster, peak) in enumerate(zip(result.clusters, result.peaks, strict=True), 1)
            ]
            shares = [f"share_{suffix}" for suffix in target.maps if len(target.maps) > 1]
            path = self._path(target, "clusters.tsv", contrast=question.hypothesis.name)
            self.staging.add(path, format_table(rows, [*_CLUSTER_COLUMNS, *shares]))
            self._values(question, result, "cluster")
        super().verdicts(question, results, verdicts)

    def _map(
        self, of: Analysis | Target, statistic: str, values: Array, question: Question | None = None
    ) -> None:
        entities = {"contrast": question.hypothesis.name} if question else {}
        path, region = self._path(of, "statmap.nii.gz", stat=statistic, **entities), of.region
        assert region is not None
        fill = float(statistic == "p")
        effect = f"{_UNITS.get(of.suffix, 'arbitrary')} per unit of the contrast"
        units = {"effect": effect, "stderr": effect} | dict.fromkeys(
            ("variance", "varianceCR0"), f"({effect})^2"
        )
        meanings = _MEANINGS | (_IN_BLOCKS if self.sample.blocks is not None else {})
        sidecar: dict[str, Any] = {
            "Description": meanings["share" if statistic.startswith("share") else statistic],
            "Units": units.get(statistic, "arbitrary"),
            "Weighting": self.request.settings.group.weighting,
        }
        if question:
            sidecar |= in_words(question, isinstance(of, Target) and len(of.maps) > 1)
        self.staging.add_sidecar(path, sidecar)
        filled = np.nan_to_num(values, nan=fill).astype(np.float32) + np.float32(0)  # turns -0 into 0
        self.staging.add(path, lambda: encode_image(filled, self.space.header, region, fill))
