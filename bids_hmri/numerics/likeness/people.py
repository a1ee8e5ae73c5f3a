"""Scans that are too alike to be of two people, or too unlike the others to be in their unit."""

from collections.abc import Iterator

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.parallel import slices

LEAST_UNIT_FACTOR = 5.0  # units differ tenfold or more, and no two brains do by half as much
MOST_DISTANCE = 0.5  # of that to other people. Rescans gave up to 0.36, and strangers over 0.64
FEWEST_PEOPLE = 4  # among fewer, nobody's distance is typical
_FEWEST_FEATURES = 200
_LEAST_CORRELATION = 0.6
_MOST_COMPARED = 25  # other people, whose distances give the typical one


def in_other_unit(levels: Array) -> Array:
    """Mark those of the (scans,) positive `levels` that a wide gap parts from the majority."""
    logs = np.log(levels)
    ordered = np.sort(logs)
    parts = np.split(ordered, np.flatnonzero(np.diff(ordered) > np.log(LEAST_UNIT_FACTOR)) + 1)
    usual = max(parts, key=len)
    # Some measures, such as the volume of lesions, do spread over orders of magnitude.
    reach = max(np.log(LEAST_UNIT_FACTOR), 2 * np.ptp(usual))
    return (logs < usual[0] - reach) | (logs > usual[-1] + reach)


def alike_pairs(features: Array, people: Array) -> Iterator[tuple[int, int, float]]:
    """Yield rows of the (scans, n) `features` that are of one head, but of two of the (scans,) `people`.

    With them comes their distance, over that to other people. Each row gets at most its nearest partner.
    """
    features = features[:, np.isfinite(features).mean(0) > 0.5]
    if len(set(people)) < FEWEST_PEOPLE or features.shape[1] < _FEWEST_FEATURES:
        return
    # An effect that two people share is strong in few places, so large values must not count for much.
    features = np.where(np.isfinite(features), features, np.nanmean(features, axis=0))
    own = features - features.mean(0)
    limits = 2 * np.median(np.abs(own), axis=1, keepdims=True)
    own = own.clip(-limits, limits)
    own /= np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-30)
    pairs = set()
    for part in slices(len(own), 500):
        correlations = np.where(people[part, None] == people, 0, own[part] @ own.T)
        for row in np.flatnonzero(correlations.max(1) > _LEAST_CORRELATION).tolist():
            pairs.add(tuple(sorted((part.start + row, int(correlations[row].argmax())))))
    for first, second in sorted(pairs):
        others = np.flatnonzero((people != people[first]) & (people != people[second]))
        ratio = _relative_distance(
            features[[first, second]], features[others[:: len(others) // _MOST_COMPARED + 1]]
        )
        if ratio < MOST_DISTANCE:
            yield first, second, ratio


def _relative_distance(pair: Array, others: Array) -> float:
    """The larger of two ratios: to the distance from the `others`, and in what they cannot explain.

    Two people are also close if they share what varies in the whole cohort, such as age or a scanner.
    """
    apart, distances = _size(pair[0] - pair[1]), _size(pair[:, None] - others)
    typical = np.median(distances, axis=1).min()
    if apart >= MOST_DISTANCE * typical:
        return 1.0
    strangers = others[distances.min(0) > 1.5 * apart].T.astype(float)  # and no third scan of this head
    left = pair - (strangers @ np.linalg.lstsq(strangers, pair.T)[0]).T
    return float(max(apart / typical, apart and _size(left[0] - left[1]) / (np.sqrt(2) * _size(left).min())))


def _size(values: Array) -> Array:
    return np.median(np.abs(values), axis=-1)
