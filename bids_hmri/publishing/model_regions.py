"""The table of a group model of regions."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from bids_hmri.core.arrays import Array
from bids_hmri.core.names import model_path
from bids_hmri.core.tables import format_table
from bids_hmri.derivatives.outputs import UNITS
from bids_hmri.derivatives.store import Staging
from bids_hmri.publishing.model import ModelPublisher
from bids_hmri.quality.journal import Journal
from bids_hmri.results.group import ContrastResult, Question, Records, Sample, Target, Verdict
from bids_hmri.settings.group import VOLUME
from bids_hmri.settings.request import Request

_UNITS = UNITS | {VOLUME: "ml"}


class RegionPublisher(ModelPublisher):
    def __init__(self, request: Request, sample: Sample, staging: Staging, atlas: str) -> None:
        super().__init__(request, sample, staging, {"Regions": atlas})
        self.atlas = atlas
        self._rows: Records = []

    def _entities(self, tissue: str) -> dict[str, str]:
        return {"seg": self.atlas}

    def contrast(self, target: Target, question: Question, maps: dict[str, Array]) -> None:
        """They wait for their verdict, with which they share one table."""

    def verdicts(
        self, question: Question, results: Sequence[ContrastResult], verdicts: Sequence[Verdict]
    ) -> None:
        for result, verdict in zip(results, verdicts, strict=True):
            self._rows += _rows(result, verdict, self.sample.blocks is not None)
            self._values(question, result, "index")
        super().verdicts(question, results, verdicts)

    def finish(self, journal: Journal) -> None:
        self.staging.add(
            model_path(self.sample.name, "regions.tsv", seg=self.atlas), format_table(self._rows)
        )
        super().finish(journal)


def _rows(result: ContrastResult, verdict: Verdict, in_blocks: bool) -> Iterator[dict[str, object]]:
    target, found, measured = result.target, result.regional, result.values.measured[0]
    gaps, single = 0 * found["p"], len(target.maps) == 1
    effect, error, nothing = found.get("effect", gaps * np.nan), found.get("stderr", np.nan), gaps * np.nan
    reach = scipy.stats.t.isf(0.025, found["dof"]) * error
    with warnings.catch_warnings(action="ignore"):  # about regions without data
        means = np.nanmean(measured, axis=0) if single else nothing
    columns = {
        "n": np.isfinite(measured).sum(0),
        "mean": means,
        "effect": effect,
        "stderr": error + gaps,
        **({"stderr_cr0": np.sqrt(found.get("varianceCR0", nothing))} if in_blocks else {}),
        "ci_low": effect - reach,
        "ci_high": effect + reach,
        **{name: found[name] for name in ("z", "dof", "p")},
        "q_fdr": 10 ** -found["logpFDR"],
        "p_fwe": verdict.across_tissues + (nothing if result.evidence.null is None else gaps),
        "p_across_maps": verdict.across_maps + gaps,
        **{f"share_{suffix}": found[f"share{suffix}"] for suffix in target.maps if not single},
    }
    for n, (index, name) in enumerate(target.names.items()):
        yield {
            "contrast": result.hypothesis.name,
            "test": result.hypothesis.test if single else "F",
            "map": target.suffix,
            "units": _UNITS.get(target.suffix, "arbitrary") if single else None,
            "index": index,
            "name": name,
        } | {column: values[n].item() for column, values in columns.items()}
