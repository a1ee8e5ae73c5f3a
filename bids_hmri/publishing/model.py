"""The files that every group model has, whether it is of voxels or of regions."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from bids_hmri.core.arrays import Array
from bids_hmri.core.documents import to_json
from bids_hmri.core.names import model_path
from bids_hmri.core.tables import format_table
from bids_hmri.core.version import __version__
from bids_hmri.derivatives.store import Staging
from bids_hmri.quality.journal import Journal
from bids_hmri.results.group import Analysis, ContrastResult, Question, Sample, Target, Verdict
from bids_hmri.settings.loading import settings_to_toml
from bids_hmri.settings.request import Request

_TAILS = {0: "two", 1: "positive", -1: "negative"}
_VALUE_COLUMNS = ("map", "regressor", "level", "value", "adjusted", "fitted", "weight")


class ModelPublisher(ABC):
    def __init__(self, request: Request, sample: Sample, staging: Staging, facts: dict[str, Any]) -> None:
        self.request, self.sample, self.staging, self._facts = request, sample, staging, facts
        self._diagnostics: list[dict[str, Any]] = []
        self._contrasts: list[dict[str, Any]] = []

    @abstractmethod
    def _entities(self, tissue: str) -> dict[str, str]:
        """That say in a file's name where it was measured."""

    @abstractmethod
    def contrast(self, target: Target, question: Question, maps: dict[str, Array]) -> None:
        """The statistics, as soon as they are known."""

    def verdicts(
        self, question: Question, results: Sequence[ContrastResult], verdicts: Sequence[Verdict]
    ) -> None:
        """Of one contrast, in every map and tissue."""
        hypothesis, scheme, display = question.hypothesis, question.scheme, question.display
        single = [v for v, result in zip(verdicts, results, strict=True) if len(result.target.maps) == 1]
        variance = "own noise" if scheme.rests_on_few else "sandwich"
        self._contrasts.append(
            {"Name": hypothesis.name, "Test": hypothesis.test, "Weights": hypothesis.weights}
            | in_words(question)
            | {
                "Misleading": question.meaning.misleads,
                "Variance": variance if scheme.blocks is None else "sandwich over blocks",
                "Resampling": "sign flips" if scheme.labels is None else "relabelling",
                "Resamplings": scheme.count + scheme.exhaustive,
                "Exhaustive": scheme.exhaustive,
                "LeastPAcrossMaps": float(min(verdict.across_maps.min() for verdict in single)),
                "Regressor": display.regressor and display.regressor.name,
                "OfLevels": bool(display.regressor and display.regressor.values.dtype.kind != "f"),
            }
        )

    def analysis(self, analysis: Analysis, searched: Array | slice, tested: Array) -> None:
        """Of the voxels that are `searched`, `tested` marks those that have statistics."""
        before, after, noise, rows = analysis.before, analysis.after, analysis.noise, len(self.sample.rows)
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
            "PositiveCoefficients": noise.positive,
            "Kappa": noise.weighting.kappa,
            "NoiseModels": noise.candidates,
            "Before": before.summary,
            "After": after.summary,
            "People": len(set(self.sample.people)),
            "PeopleWithPartialCoverage": len(set(self.sample.people[analysis.coverage < 1])),
            "VoxelsInMask": len(tested),
            "VoxelsTested": int(tested.sum()),
            "VoxelsWithMissingPeople": int((tested & (analysis.counts[searched] < rows)).sum()),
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
            **self._facts,
            "Settings": settings.group.model_dump(mode="json"),
            "Contrasts": self._contrasts,
            "Criterion": settings.group.criterion if settings.group.permutations else "FDR",
            "Scans": len(self.sample.rows),
            "Blocks": None if self.sample.blocks is None else len(set(self.sample.blocks)),
            "WithinPeople": self.sample.split,
            "Excluded": self.sample.excluded,
            "Warnings": [str(finding) for finding in journal.warnings],
            "Notes": journal.notes,
            "Analyses": self._diagnostics,
        }
        self.staging.add(model_path(name, "model.json"), to_json(summary))
        self.staging.publish(Path("group", "log", f"model-{name}_record.json"), {})

    @cached_property
    def _row_names(self) -> list[dict[str, object]]:
        """A person with several rows needs more than their id."""
        sample, settings = self.sample, self.request.settings.group
        names: list[dict[str, object]] = [{"participant_id": person} for person in sample.people.tolist()]
        for n, row in enumerate(names):
            row |= {"scan_id": sample.rows[n][0].prefix} if settings.longitudinal else {}
            row |= {} if sample.blocks is None else {"block_id": str(sample.blocks[n])}
        return names

    def _by_person(self, columns: dict[str, Array]) -> str:
        return format_table(
            names | {name: float(values[n]) for name, values in columns.items()}
            for n, names in enumerate(self._row_names)
        )

    def _values(self, question: Question, result: ContrastResult, key: str) -> None:
        """The people's values in each cluster or region, whose number is in the column `key`."""
        values, axes = result.values, (question.display.regressor, question.display.levels)
        regressors, levels = ([None] * len(self._row_names) if a is None else a.values.tolist() for a in axes)

        def rows() -> Iterator[dict[str, object]]:
            for (k, number), (m, suffix) in product(enumerate(values.numbers), enumerate(result.target.maps)):
                numbers = (
                    array[m, :, k].tolist() for array in (values.measured, values.adjusted, values.fitted)
                )
                weights = (1 / result.weighting.variances).tolist()
                for names, *cells in zip(self._row_names, regressors, levels, *numbers, weights, strict=True):
                    yield {key: number} | names | dict(zip(_VALUE_COLUMNS, (suffix, *cells), strict=True))

        path = self._path(result.target, "values.tsv", contrast=question.hypothesis.name)
        self.staging.add(path, lambda: format_table(rows(), [key, *self._row_names[0], *_VALUE_COLUMNS]))

    def _path(self, of: Analysis | Target, ending: str, **entities: str) -> Path:
        return model_path(self.sample.name, ending, **self._entities(of.tissue), desc=of.suffix, **entities)


def in_words(question: Question, joint: bool = False) -> dict[str, str]:
    words = question.meaning.words
    if joint:
        return {"Tested": f"{words.tested}, in all maps together", "Sign": "A joint test has no direction."}
    return {"Tested": words.tested, "Sign": words.sign, "Tail": _TAILS[question.scheme.tail]}
