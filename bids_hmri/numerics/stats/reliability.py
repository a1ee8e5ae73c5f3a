"""How well repeated scans of the same people agree."""

from dataclasses import dataclass

import numpy as np
import scipy

from bids_hmri.core.arrays import Array

_TAIL = 0.025


@dataclass(frozen=True)
class Agreement:
    """Each is (regions,), and NaN where the scans cannot give it."""

    people: Array  # with two values or more; nobody else counts
    scans: Array
    mean: Array
    within_sd: Array
    cov: Array  # percent
    icc: Array
    icc_low: Array
    icc_high: Array


def agreement(values: Array, people: Array, occasions: Array) -> Agreement:
    """Judge (scans, regions) `values` with NaN in gaps. `people` and `occasions` are (scans,) labels."""
    found = np.full((8, values.shape[1]), np.nan)
    found[:2] = 0
    patterns, of_region = np.unique(np.isfinite(values).T, axis=0, return_inverse=True)
    for number, present in enumerate(patterns):
        _, own, counts = np.unique(people[present], return_inverse=True, return_counts=True)
        rows, regions = np.flatnonzero(present)[counts[own] > 1], of_region.ravel() == number
        if len(rows):
            with np.errstate(all="ignore"):
                found[:, regions] = _complete(values[rows][:, regions], people[rows], occasions[rows])
    return Agreement(*found)


def _means(values: Array, labels: Array) -> tuple[Array, Array, Array]:
    """Each label's mean and count, and each row's deviation from its label's mean."""
    _, own, counts = np.unique(labels, return_inverse=True, return_counts=True)
    sums = np.zeros((len(counts), values.shape[1]))
    np.add.at(sums, own, values)
    means = sums / counts[:, None]
    return means, counts, values - means[own]


def _complete(values: Array, people: Array, occasions: Array) -> Array:
    means, counts, deviations = _means(values, people)
    spreads = np.sqrt(_means(deviations**2, people)[0] * (counts / (counts - 1))[:, None])
    # A percentage means nothing for a map whose values may have either sign.
    cov = np.where((values > 0).all(0), 100 * np.mean(spreads / means, axis=0), np.nan)
    within = np.sqrt((deviations**2).sum(0) / (len(values) - len(counts)))
    sizes = np.full((2, values.shape[1]), [[len(counts)], [len(values)]])
    return np.vstack([sizes, means.mean(0), within, cov, _icc(values, deviations, people, occasions)])


def _icc(values: Array, deviations: Array, people: Array, occasions: Array) -> Array:
    """ICC(A,1) of McGraw and Wong, which is ICC(2,1) of Shrout and Fleiss, and its 95% interval.

    The mean squares are those that each factor adds to the other, so people may lack some occasions.
    """
    marks = _means(1.0 * (occasions[:, None] == np.unique(occasions)), people)[2]
    shifts, _, of_occasions, _ = np.linalg.lstsq(marks, deviations, rcond=1e-9)
    total, persons, times = len(values), len(set(people)), marks.shape[1]
    of_error = total - persons - of_occasions
    of_people = total - times - of_error
    if min(of_error, of_people, of_occasions) < 1:
        return np.full((3, values.shape[1]), np.nan)
    squares = ((deviations - marks @ shifts) ** 2).sum(0)
    error, columns = squares / of_error, ((deviations**2).sum(0) - squares) / of_occasions
    rows = ((_means(values, occasions)[2] ** 2).sum(0) - squares) / of_people
    k, n = (total - times) / of_people, (total - persons) / of_occasions
    icc = (rows - error) / (rows + (k - 1) * error + k * (columns - error) / n)
    a = k * icc / (n * (1 - icc))
    b = 1 + a * (n - 1)
    dof = (a * columns + b * error) ** 2 / ((a * columns) ** 2 / of_occasions + (b * error) ** 2 / of_error)
    low, high = scipy.stats.f.isf(_TAIL, of_people, dof), scipy.stats.f.isf(_TAIL, dof, of_people)
    rest = k * columns + (k * n - k - n) * error
    return np.array(
        [
            icc,
            n * (rows - low * error) / (low * rest + n * rows),
            n * (high * rows - error) / (rest + n * high * rows),
        ]
    )


def mean_difference(differences: Array) -> tuple[Array, Array, Array, Array]:
    """Return the count, mean and SD of (people, regions) `differences`, and half the 95% interval."""
    known = np.isfinite(differences)
    count = known.sum(0)
    with np.errstate(all="ignore"):
        mean = np.where(known, differences, 0).sum(0) / count
        sd = np.sqrt(
            np.where(known, (differences - mean) ** 2, 0).sum(0) / np.where(count > 1, count - 1, np.nan)
        )
        return count, mean, sd, scipy.stats.t.isf(_TAIL, count - 1) * sd / np.sqrt(count)
