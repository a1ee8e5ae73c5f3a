"""A model's fitted coefficients, and its curves where a covariate enters in more than a straight line."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from bids_hmri.core.arrays import Array
from bids_hmri.core.catalogue import kind_of
from bids_hmri.core.tables import format_table
from bids_hmri.group.design.sample import Question
from bids_hmri.group.sources import People, Target, regional_units
from bids_hmri.group.workspace import ModelWorkspace
from bids_hmri.numerics.stats.chunks import Chunk
from bids_hmri.numerics.stats.designs.design import camel_label
from bids_hmri.numerics.stats.glm import fit_glm
from bids_hmri.numerics.stats.weighting import Weighting
from bids_hmri.settings.group import VOLUME

MOST_COEFFICIENT_MAPS = 50  # of one map in one tissue; further columns are mostly levels of a nuisance
_CURVE_POINTS = 41
_HIGHEST_POWER = 9


def units_of(suffix: str) -> str:
    """Return the unit of the voxels of a map that is analysed."""
    return "ml of tissue per ml of the template" if suffix == VOLUME else kind_of(suffix).units


def write_coefficients(people: People, weighting: Weighting, work: ModelWorkspace) -> None:
    """Write a map for each column of the design, or for regions one table."""
    design, target = work.sample.design, people.target
    columns = design.columns[: MOST_COEFFICIENT_MAPS if target.region else None]
    if len(columns) < len(design.columns):
        work.journal.note(
            f"Only the first {len(columns)} columns of the design get maps of their coefficients."
        )
    task = partial(_coefficients, design.basis, design.to_columns[: len(columns)], weighting)
    found = np.hstack(list(people.tested.map(task)))
    path = partial(work.record.path, target.suffix, target.tissue)
    if not target.region:
        rows = (
            {
                "index": index,
                "name": name,
                "units": regional_units(target.suffix),
                "column": column,
                "coefficient": value,
            }
            for (index, name), own in zip(target.names.items(), found.T.tolist(), strict=True)
            for column, value in zip(columns, own, strict=True)
        )
        work.staging.add(path("coefficients.tsv"), format_table(rows))
    is_redundant = design.basis.shape[1] < len(design.columns)
    meaning = (
        "Fitted coefficient of the column" + is_redundant * "; some columns are redundant, and share theirs"
    )
    labels: dict[str, None] = {}
    for n, (column, values) in enumerate(zip(columns, found, strict=True), 1):
        label = camel_label(f"beta {column.replace('[T.', '[').replace('**', ' pow ').replace(':', ' x ')}")
        label += str(n) * (label.lower() in labels)
        labels[label.lower()] = None
        facts = {
            "Description": meaning,
            "Column": column,
            "Units": f"{units_of(target.suffix)} per unit of the column",
        }
        work.write_statistic(path("statmap.nii.gz", stat=label), values, target.region, 0, **facts)


def _coefficients(basis: Array, to_columns: Array, weighting: Weighting, chunk: Chunk) -> Array:
    fit = fit_glm(basis, chunk.values, weighting.weights(basis, chunk))
    return np.where(fit.usable, to_columns @ fit.coefficients, np.nan).astype(np.float32)


def write_curves(
    numbers: Array, fitted: Array, target: Target, question: Question, work: ModelWorkspace
) -> None:
    """Write the (maps, rows, numbers) `fitted` values of clusters or regions along the regressor."""
    display = question.display
    if display.regressor is None or not display.is_curved(work.sample.design):
        return
    places = display.regressor.values
    levels = np.full(len(places), "") if display.levels is None else display.levels.values
    key = "cluster" if target.region else "index"

    def rows() -> Iterator[dict[str, object]]:
        for level in np.unique(levels).tolist():
            known, firsts = np.unique(places[levels == level].round(9), return_index=True)
            grid, curves = _as_curves(known, fitted[:, levels == level][:, firsts])
            for m, k in np.ndindex(len(target.maps), len(numbers)):
                same = {key: numbers[k], "map": target.maps[m], "level": level}
                for place, value in zip(grid.tolist(), curves[m, :, k].tolist(), strict=True):
                    yield same | {"regressor": place, "fitted": value}

    path = work.record.path(target.suffix, target.tissue, "curves.tsv", contrast=question.hypothesis.name)
    work.staging.add(path, lambda: format_table(rows(), [key, "map", "level", "regressor", "fitted"]))


def _as_curves(places: Array, fitted: Array) -> tuple[Array, Array]:
    """A polynomial is known everywhere from its (maps, places, n) values. Any other curve stays as it is."""
    values, steps = np.nan_to_num(fitted), np.linspace(-1, 1, _CURVE_POINTS)
    for power in range(1, min(_HIGHEST_POWER, len(places) - 2) + 1):
        basis = chebvander(np.interp(places, places[[0, -1]], [-1, 1]), power)
        coefficients = np.linalg.pinv(basis) @ values
        if np.allclose(basis @ coefficients, values, 0, 1e-8 * np.abs(values).max(initial=0)):
            curves = chebvander(steps, power) @ coefficients + 0 * fitted[:, :1]
            return np.linspace(places[0], places[-1], _CURVE_POINTS), curves
    return places, fitted
