"""A group model on the page: its design, its noise model, and its findings in voxels or regions."""

from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_hmri.core.arrays import Array, Volume, bounding_box, transform_points
from bids_hmri.core.catalogue import kind_of
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.names import model_path, output_path
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.tables import read_own_table
from bids_hmri.derivatives.models import ROW_NAMES, AnalysisRecord, ContrastRecord, ModelRecord
from bids_hmri.report import charts
from bids_hmri.report.page import TITLES
from bids_hmri.report.slices import Scale, colour_table, encode, three_planes
from bids_hmri.settings.group import JOINT, VOLUME

_LEVEL = 0.05
_SIGNIFICANT = -np.log10(_LEVEL) + 1e-6  # in single precision, 0.05 itself must not pass
_Z, _Z_STEP = Scale(-8, 8, "coolwarm", "z"), 0.1  # the step is that of the viewer's bytes
_GREY = Scale(0, 1.4)  # of the mean tissues, in which white matter is 1
_MOST_CLUSTERS = 15
_NEAREST_REGIONS = 5


class ModelSection:
    """What every model has. A subclass adds the findings."""

    def __init__(self, output: Path, model: ModelRecord) -> None:
        self.output = output
        self.model = model
        self.warnings = model.warnings
        self.contrasts: list[tuple[ContrastRecord, list[dict[str, Any]], dict[str, Any] | None]] = []
        design = read_own_table(output / model_path(model.name, "design.tsv"), ROW_NAMES)
        self.design = charts.design(design.select_dtypes("number").to_numpy())
        self.noise = [(analysis, self._noise_charts(analysis)) for analysis in model.analyses]

    def read_results(self) -> None:
        """Give each contrast what the page shows of every map, and of the joint test."""
        for contrast in self.model.contrasts:
            joint = self._result(contrast, JOINT) if self.model.settings.joint_maps else None
            self.contrasts.append((contrast, [self._result(contrast, s) for s in self.model.maps], joint))

    def _result(self, contrast: ContrastRecord, suffix: str) -> dict[str, Any]:
        shares = self.model.maps if self.model.settings.joint_maps and suffix == JOINT else []
        test = "F" if shares else contrast.test
        name = TITLES.get(suffix, suffix)
        result = {"title": f"{contrast.name} ({test}), {name}", "map": name, "test": test, "shares": shares}
        return result | self._findings(contrast, suffix, result)

    def _findings(self, contrast: ContrastRecord, suffix: str, result: dict[str, Any]) -> dict[str, Any]:
        raise NotImplementedError

    def _value_charts(
        self, contrast: ContrastRecord, suffix: str, tissue: str, titles: Mapping[float, str]
    ) -> list[charts.Chart]:
        """For the clusters or regions that have `titles`. Models of earlier releases lack this table."""
        path = self.output / self.model.path(suffix, tissue, "values.tsv", contrast=contrast.name)
        if not (titles and path.exists()):
            return []
        table = read_own_table(path, (*ROW_NAMES, "map", "regressor", "level")).dropna(subset="adjusted")
        made = []
        of_levels = contrast.of_levels or not contrast.regressor
        for number, title in titles.items():
            for name, rows in table[table.iloc[:, 0] == number].groupby("map", sort=False):
                units = ("ml" if self.model.regions else "ml/ml") if name == VOLUME else kind_of(name).units
                change = "change of " if self.model.settings.session_change else ""
                label = change + TITLES.get(name, name) + (f" ({units})" if name in TITLES else "")
                made.append(charts.people(title, contrast.regressor or "", label, rows, of_levels))
        return made

    def _noise_charts(self, analysis: AnalysisRecord) -> list[charts.Chart]:
        if not analysis.indices:
            return []
        people = read_own_table(
            self.output / self.model.path(analysis.map, analysis.tissue, "weights.tsv"), ROW_NAMES
        )
        index = people[analysis.indices].mean(axis=1)
        axis = "motion index of " + ", ".join(name.removeprefix("mdi_") for name in analysis.indices)[:30]
        variances = {when: people[f"residual_variance_{when}"] for when in ("before", "after")}
        spreads = {when: values / values.mean() for when, values in variances.items()}
        return [
            charts.scatter("Each person's weight", axis, "weight", index, {"": people["weight"]}),
            charts.scatter("Residual variance", axis, "relative to the mean", index, spreads),
        ]


class _RegionSection(ModelSection):
    @cached_property
    def _table(self) -> pd.DataFrame:
        """Of the regions that were tested."""
        path = self.output / model_path(self.model.name, "regions.tsv", seg=str(self.model.regions))
        return read_own_table(path, ("contrast", "test", "map", "units", "name")).dropna(subset="p")

    def _findings(self, contrast: ContrastRecord, suffix: str, result: dict[str, Any]) -> dict[str, Any]:
        table = self._table
        shares = result["shares"]
        decisive = "q_fdr" if self.model.criterion == "FDR" else "p_fwe"
        rows = table[(table["contrast"] == contrast.name) & (table["map"] == suffix)]
        rows = rows.sort_values([decisive, "p"])
        found = rows[rows[decisive] < _LEVEL]
        units = rows["units"].iloc[0]
        caption = f"{len(found)} of {len(rows)} regions are significant."
        if found.empty:
            caption += " These came nearest."
        columns = {"n": "scans"} if shares else {"n": "scans", "mean": "mean"}
        if result["test"] == "t":
            columns |= {"effect": "effect", "ci_low": "95% from", "ci_high": "to"}
            caption += f" Means are in {units}, and effects in {units} per unit of the contrast."
        columns |= {"z": "z", "p": "uncorrected p", decisive: "p across regions"}
        if len(self.model.maps) > 1 and not shares:
            columns["p_across_maps"] = "p across maps"
        return {
            "significant": not found.empty,
            "across_maps": rows["p_across_maps"].min() < _LEVEL,
            "p": rows[decisive].min(),
            "p_across_maps": rows["p_across_maps"].min(),
            "caption": caption,
            "columns": columns | {f"share_{name}": f"share of {TITLES.get(name, name)}" for name in shares},
            "regions": (rows[:_NEAREST_REGIONS] if found.empty else found).to_dict("records"),
            "plots": self._value_charts(
                contrast, suffix, "", dict(zip(found["index"], found["name"], strict=True))
            ),
        }


class _VoxelSection(ModelSection):
    z_scale = _Z

    def __init__(self, output: Path, model: ModelRecord) -> None:
        super().__init__(output, model)
        entities = {"tpl": model.space["space"], "res": model.space.get("res"), "desc": "mean"}
        paths = [model.path("mean", tissue, "probseg.nii.gz") for tissue in ("GM", "WM")]
        if model.basis is None:  # before 0.8.0, a model had no copy of its own
            paths = [output_path(entities | {"label": t}, "anat", "probseg.nii.gz") for t in ("GM", "WM")]
        grey, white = (read_volume(output / path) for path in paths)
        image = 0.55 * grey.data + white.data
        self.background = grey.like(image / np.percentile(image[image > 0], 99.5))
        self.box = bounding_box(self.background.data > 0.02, 2)

    def _findings(self, contrast: ContrastRecord, suffix: str, result: dict[str, Any]) -> dict[str, Any]:
        analysed = self.model.maps[0] if result["shares"] else suffix
        tissues = [analysis.tissue for analysis in self.model.analyses if analysis.map == analysed]
        path_of = partial(self.model.path, suffix, contrast=contrast.name)

        def joined(statistic: str) -> Array:
            """The tissues' masks do not overlap."""
            paths = [self.output / path_of(tissue, "statmap.nii.gz", stat=statistic) for tissue in tissues]
            images = [read_volume(path) for path in paths]
            if not all(image.grid.matches(self.background.grid) for image in images):
                raise BadDataError(f"{paths[0]} lies on another grid than the cohort's mean tissues.")
            return sum((image.data for image in images), np.zeros_like(self.background.data))

        z = np.maximum(joined("z"), 0) if result["test"] == "F" else joined("z")
        corrected = [joined("logpAcrossTissues"), joined("logpAcrossMaps")]
        passed = [logp > _SIGNIFICANT for logp in (*corrected, *map(joined, self.model.thresholds))]
        shown = z * passed[0]
        peak = np.unravel_index(np.abs(shown if shown.any() else z).argmax(), z.shape)
        place = transform_points(self.background.affine, np.array(peak, float))
        caption = (
            f"{passed[0].sum()} voxels at {self.model.criterion_words} < 0.05 across tissues; "
            f"cut at {', '.join(f'{x:.0f}' for x in place)} mm"
        )
        grey = self._planes(self.background.data, peak)
        overlay = (self._planes(shown, peak), _Z)
        clusters = []
        plots = []
        for tissue in tissues:
            table = read_own_table(self.output / path_of(tissue, "clusters.tsv"), ["region"])
            titles = {}
            for row in table[table["p_across_tissues"] < _LEVEL][:_MOST_CLUSTERS].to_dict("records"):
                label = f"{tissue} {row['cluster']:.0f}"
                titles[row["cluster"]] = f"{label}: {row['region']}" if row.get("region") else label
                clusters.append(row | {"label": label})
            plots += self._value_charts(contrast, suffix, tissue, titles)
        return {
            "figure": three_planes(caption, grey, self.background.grid.spacing, _GREY, overlay=overlay),
            "significant": bool(passed[0].any()),
            "across_maps": bool(passed[1].any()),
            "p": 10 ** -float(corrected[0].max()),
            "p_across_maps": 10 ** -float(corrected[1].max()),
            "clusters": clusters,
            "plots": plots,
            "layer": {"title": result["title"], "peak": place.tolist(), "picture": self._layer(z, passed)},
        }

    def _planes(self, data: Array, voxel: tuple) -> list[Array]:
        places = np.subtract(voxel, [side.start for side in self.box])
        return [data[self.box].take(place, axis, mode="clip") for axis, place in enumerate(places)]

    def _for_viewer(self, data: Array) -> Volume:
        cropped = self.background.like(data.astype(np.uint8)).crop(self.box)
        return cropped.every(cropped.grid.steps_for(2.0))

    def _layer(self, z: Array, passed: list[Array]) -> str:
        """z as a byte, and the thresholds `passed` as bits, in two channels of a lossless picture."""
        levels = np.clip(np.round(z / _Z_STEP) + 128, 0, 255)
        flags = np.packbits(passed, axis=0, bitorder="little")[0]
        pixels = np.stack([self._for_viewer(data).data for data in (levels, flags, np.zeros_like(flags))], -1)
        return encode(pixels.reshape(-1, *pixels.shape[2:]), "png")

    @cached_property
    def viewer(self) -> dict[str, Any]:
        grey = self._for_viewer(np.clip(self.background.data / _GREY.high, 0, 1) * 255)
        return {
            "shape": grey.grid.shape,
            "affine": grey.affine.tolist(),
            "inverse": np.linalg.inv(grey.affine).tolist(),
            "spacing": grey.grid.spacing.tolist(),
            "background": encode(grey.data.reshape(-1, grey.grid.shape[2]), "png"),
            "colours": colour_table(_Z.colours).tolist(),
            "step": _Z_STEP,
            "limit": _Z.high,
            "layers": [
                result["layer"] for _, each, joint in self.contrasts for result in (*each, joint) if result
            ],
        }


def section_of(output: Path, model: ModelRecord) -> ModelSection:
    """Return a model's part of the cohort's page, or stop if one of its files cannot be read."""
    section = (_RegionSection if model.regions else _VoxelSection)(output, model)
    section.read_results()
    return section
