"""A model of voxels on the page: thresholded maps, clusters and the viewer's volumes."""

from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array, Volume, bounding_box, transform_points
from bids_hmri.core.names import output_path
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.tables import read_table
from bids_hmri.core.text import parse_number
from bids_hmri.reports.models import ModelSection
from bids_hmri.reports.page import TITLES
from bids_hmri.reports.slices import Scale, colour_table, encode, three_planes

_SIGNIFICANT = -np.log10(0.05) + 1e-6  # in single precision, 0.05 itself must not pass
_Z = Scale(-8, 8, "coolwarm", "z")
_Z_STEP = 0.1  # of the viewer's bytes
_MOST_CLUSTERS = 15
_THRESHOLDS = ("logpFWE", "logpClusterFWE", "logpFDR", "logpTFCE")


class VoxelSection(ModelSection):
    def __init__(self, output: Path, model: dict[str, Any]) -> None:
        self.background = _background(output, model["Space"])
        self.box = bounding_box(self.background.data > 0.02, 2)
        self.layers: list[dict[str, Any]] = []
        super().__init__(output, model)

    def _entities(self, tissue: str) -> dict[str, str]:
        return self.model["Space"] | {"label": tissue}

    def _tissues(self, suffix: str) -> list[str]:
        suffix = self.maps[0] if self._is_joint(suffix) else suffix
        return [analysis["Tissue"] for analysis in self.model["Analyses"] if analysis["Map"] == suffix]

    def _joined(self, contrast: str, suffix: str, statistic: str) -> Array:
        """The tissues' masks do not overlap."""
        paths = [
            self._path(suffix, tissue, "statmap.nii.gz", contrast=contrast, stat=statistic)
            for tissue in self._tissues(suffix)
        ]
        return sum(
            (read_volume(path).data for path in paths if path.exists()), np.zeros_like(self.background.data)
        )

    def _corrected(self, contrast: str, suffix: str) -> list[Array]:
        """-log10 p across tissues and across maps. A model that stores neither gets Bonferroni's bounds."""
        if "Criterion" in self.model:
            return [self._joined(contrast, suffix, name) for name in ("logpAcrossTissues", "logpAcrossMaps")]
        within = self._joined(
            contrast, suffix, "logpFWE" if self.model["Settings"]["permutations"] else "logpFDR"
        )
        counts = (len(self._tissues(suffix)), len(self.model["Analyses"]))
        return [np.maximum(within - np.log10(count), 0) for count in counts]

    def _result(self, contrast: dict[str, Any], suffix: str) -> dict[str, Any]:
        name = contrast["Name"]
        z, corrected = self._joined(name, suffix, "z"), self._corrected(name, suffix)
        test = "F" if self._is_joint(suffix) else contrast["Test"]
        z = np.maximum(z, 0) if test == "F" else z
        passed = [
            logp > _SIGNIFICANT
            for logp in (*corrected, *(self._joined(name, suffix, s) for s in _THRESHOLDS))
        ]
        shown = z * passed[0]
        peak = np.unravel_index(np.abs(shown if shown.any() else z).argmax(), z.shape)

        def planes(data: Array) -> list[Array]:
            return [
                data[self.box].take(int(np.clip(peak[a] - side.start, 0, side.stop - side.start - 1)), a)
                for a, side in enumerate(self.box)
            ]

        title = f"{name} ({test}), {TITLES.get(suffix, suffix)}"
        place = transform_points(self.background.affine, np.array(peak, float))
        figure = three_planes(
            f"{passed[0].sum()} voxels at {self.criterion} < 0.05 across tissues; cut at "
            f"{', '.join(f'{x:.0f}' for x in place)} mm",
            planes(self.background.data),
            self.background.grid.spacing,
            Scale(0, 1.4),
            overlay=(planes(shown), _Z),
        )
        clusters = self._significant_clusters(contrast, suffix, corrected)
        self.layers.append(self._layer(title, z, np.packbits(passed, axis=0, bitorder="little")[0], place))
        return {
            "title": title,
            "map": TITLES.get(suffix, suffix),
            "figure": figure,
            "significant": bool(passed[0].any()),
            "across_maps": bool(passed[1].any()),
            "p": 10 ** -float(corrected[0].max()),
            "p_across_maps": 10 ** -float(corrected[1].max()),
            "clusters": clusters,
            "plots": [plot for cluster in clusters for plot in cluster["plots"]],
            "shares": self.maps * self._is_joint(suffix),
            "layer": len(self.layers) - 1,
        }

    def _significant_clusters(
        self, contrast: dict[str, Any], suffix: str, corrected: list[Array]
    ) -> list[dict[str, Any]]:
        to_voxels, clusters = np.linalg.inv(self.background.affine), []
        for tissue in self._tissues(suffix):
            found: list[dict[str, Any]] = []
            for cells in read_table(
                self._path(suffix, tissue, "clusters.tsv", contrast=contrast["Name"]), "cluster"
            ).rows:
                row: dict[str, Any] = {key: parse_number(cell) for key, cell in cells.items()}
                peak = transform_points(to_voxels, np.array([row[axis] for axis in "xyz"], float))
                tissues, maps = (float(logp[tuple(np.round(peak).astype(int))]) for logp in corrected)
                if tissues > _SIGNIFICANT:
                    row["region"] = cells.get("region") or ""
                    found.append(row | {"tissue": tissue, "p": 10**-tissues, "p_across_maps": 10**-maps})
            values = self._values(contrast, suffix, tissue, "cluster")
            for row in found[:_MOST_CLUSTERS]:
                label = f"{tissue} {row['cluster']:.0f}"
                title = f"{label}: {row['region']}" if row["region"] else label
                clusters.append(row | {"label": label, "plots": values.plots(int(row["cluster"]), title)})
        return clusters

    def _for_viewer(self, data: Array) -> Volume:
        cropped = self.background.like(data).crop(self.box)
        return cropped.every(cropped.grid.steps_for(2.0))

    def _layer(self, title: str, z: Array, flags: Array, peak: Array) -> dict[str, Any]:
        """z as a byte, and the thresholds passed as bits, in two channels of a lossless picture."""
        levels = np.clip(np.round(z / _Z_STEP) + 128, 0, 255)
        channels = [
            self._for_viewer(data).data.astype(np.uint8) for data in (levels, flags, np.zeros_like(flags))
        ]
        return {
            "title": title,
            "peak": peak.tolist(),
            "picture": encode(np.stack(channels, -1).reshape(-1, channels[0].shape[2], 3), "png"),
        }

    @property
    def viewer(self) -> dict[str, Any]:
        grey = self._for_viewer(np.clip(self.background.data / 1.4, 0, 1) * 255)
        return {
            "shape": grey.grid.shape,
            "affine": grey.affine.tolist(),
            "inverse": np.linalg.inv(grey.affine).tolist(),
            "spacing": grey.grid.spacing.tolist(),
            "background": encode(grey.data.astype(np.uint8).reshape(-1, grey.grid.shape[2]), "png"),
            "colours": colour_table(_Z.colours).tolist(),
            "step": _Z_STEP,
            "limit": _Z.high,
            "layers": self.layers,
        }

    z_scale = _Z


def _background(output: Path, space: dict[str, str]) -> Volume:
    entities = {"tpl": space["space"], "res": space.get("res"), "desc": "mean"}
    grey, white = (
        read_volume(output / output_path(entities | {"label": t}, "anat", "probseg.nii.gz"))
        for t in ("GM", "WM")
    )
    image = 0.55 * grey.data + white.data
    return grey.like(image / np.percentile(image[image > 0], 99.5))
