"""A group model's part of the page: design, noise model, thresholded maps and the viewer's volumes."""

from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.derivatives.names import model_path, output_path
from bids_hmri.images.nifti import read_volume
from bids_hmri.reports import charts
from bids_hmri.reports.methods import model_methods
from bids_hmri.reports.page import TITLES
from bids_hmri.reports.slices import Scale, colour_table, encode, three_planes
from bids_hmri.spatial.grid import Volume, bounding_box, transform_points
from bids_hmri.text.decoding import parse_number
from bids_hmri.text.documents import read_json
from bids_hmri.text.tables import read_table

_SIGNIFICANT = -np.log10(0.05)
_Z = Scale(-8, 8, "coolwarm", "z")
_Z_STEP = 0.1  # of the viewer's bytes
_MOST_CLUSTERS = 15
_THRESHOLDS = ("logpFWE", "logpClusterFWE", "logpFDR")


def numeric_columns(path: Path, key: str) -> dict[str, Array]:
    table = read_table(path, key)
    return {name: np.array([parse_number(row[name]) for row in table.rows], float) for name in table.columns}


class ModelSection:
    def __init__(self, output: Path, summary: Path) -> None:
        self.output, self.folder, self.model = output, summary.parent, read_json(summary)
        self.name = self.model["Name"]
        design = numeric_columns(self.folder / f"model-{self.name}_design.tsv", "participant_id")
        del design["participant_id"]
        self.design = charts.design(np.column_stack(list(design.values())), list(design))
        self.methods = model_methods(self.model, list(design))
        self.background = self._background()
        self.box = bounding_box(self.background.data > 0.02, 2)
        self.noise = [self._noise(analysis) for analysis in self.model["Analyses"]]
        self.layers: list[dict[str, Any]] = []
        suffixes = dict.fromkeys(analysis["Map"] for analysis in self.model["Analyses"])
        self.results = [
            self._result(contrast, suffix) for contrast in self.model["Contrasts"] for suffix in suffixes
        ]

    def _path(self, suffix: str, tissue: str, ending: str, **entities: str) -> Path:
        return self.output / model_path(
            self.name, ending, **self.model["Space"], label=tissue, desc=suffix, **entities
        )

    def _background(self) -> Volume:
        entities = {
            "tpl": self.model["Space"]["space"],
            "res": self.model["Space"].get("res"),
            "desc": "mean",
        }
        grey, white = (
            read_volume(self.output / output_path(entities | {"label": t}, "anat", "probseg.nii.gz"))
            for t in ("GM", "WM")
        )
        image = 0.55 * grey.data + white.data
        return grey.like(image / np.percentile(image[image > 0], 99.5))

    def _noise(self, analysis: dict[str, Any]) -> dict[str, Any]:
        people = numeric_columns(
            self._path(analysis["Map"], analysis["Tissue"], "weights.tsv"), "participant_id"
        )
        pictures = []
        if analysis["Indices"]:
            index, axis = (
                np.mean([people[name] for name in analysis["Indices"]], axis=0),
                "mean of " + ", ".join(analysis["Indices"])[:42],
            )
            spreads = {
                when: people[f"residual_variance_{when}"] / np.mean(people[f"residual_variance_{when}"])
                for when in ("before", "after")
            }
            pictures = [
                charts.scatter("Each person's weight", axis, "weight", index, {"": people["weight"]}),
                charts.scatter(
                    "Residual variance",
                    axis,
                    "relative to the mean",
                    index,
                    spreads,
                ),
            ]
        return analysis | {"charts": pictures}

    def _result(self, contrast: dict[str, Any], suffix: str) -> dict[str, Any]:
        tissues = [analysis["Tissue"] for analysis in self.model["Analyses"] if analysis["Map"] == suffix]

        def joined(statistic: str) -> Array:
            """The tissues' masks do not overlap."""
            paths = [
                self._path(suffix, tissue, "statmap.nii.gz", contrast=contrast["Name"], stat=statistic)
                for tissue in tissues
            ]
            return sum(
                (read_volume(path).data for path in paths if path.exists()),
                np.zeros_like(self.background.data),
            )

        z, (voxel, cluster, discovery) = (
            joined("z"),
            (joined(statistic) > _SIGNIFICANT for statistic in _THRESHOLDS),
        )
        z = np.maximum(z, 0) if contrast["Test"] == "F" else z
        permuted = bool(self.model["Settings"]["permutations"])
        shown = z * (voxel | cluster if permuted else discovery)
        peak = np.unravel_index(np.abs(shown if shown.any() else z).argmax(), z.shape)

        def planes(data: Array) -> list[Array]:
            return [
                data[self.box].take(int(np.clip(peak[a] - side.start, 0, side.stop - side.start - 1)), a)
                for a, side in enumerate(self.box)
            ]

        title = f"{contrast['Name']} ({contrast['Test']}), {TITLES.get(suffix, suffix)}"
        place = transform_points(self.background.affine, np.array(peak, float))
        verdict = (
            f"{np.count_nonzero(shown)} voxels at {'family-wise p' if permuted else 'false discovery rate'} "
            "< 0.05"
        )
        figure = three_planes(
            f"{verdict}; cut at {', '.join(f'{x:.0f}' for x in place)} mm",
            planes(self.background.data),
            self.background.grid.spacing,
            Scale(0, 1.4),
            overlay=(planes(shown), _Z),
        )
        self.layers.append(self._layer(title, z, 1 * voxel + 2 * cluster + 4 * discovery, place))
        clusters = [
            {"tissue": tissue} | {key: parse_number(cell) for key, cell in row.items()}
            for tissue in tissues
            for row in read_table(
                self._path(suffix, tissue, "clusters.tsv", contrast=contrast["Name"]), "cluster"
            ).rows[:_MOST_CLUSTERS]
        ]
        criteria = ("p_cluster_fwe", "peak_p_fwe") if permuted else ("peak_q_fdr",)
        notable = [row for row in clusters if min(row[key] or 1 for key in criteria) < 0.05]
        return {
            "title": title,
            "figure": figure,
            "significant": bool(shown.any()),
            "clusters": notable,
            "layer": len(self.layers) - 1,
        }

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
