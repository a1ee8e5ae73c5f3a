"""Descriptive statistics across people, one person at a time."""

import numpy as np

from bids_hmri.arrays import Array


class Moments:
    """Welford's running mean and variance; 0 and NaN count as no value."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count, self.mean, self._squares = np.zeros(shape, np.int32), np.zeros(shape), np.zeros(shape)

    def add(self, values: Array) -> None:
        """Take in one person's image."""
        known = np.isfinite(values) & (values != 0)
        self.count += known
        gap = values[known] - self.mean[known]
        self.mean[known] += gap / self.count[known]
        self._squares[known] += gap * (values[known] - self.mean[known])

    @property
    def sd(self) -> Array:
        return np.sqrt(self._squares / np.maximum(self.count - 1, 1))

    @property
    def sem(self) -> Array:
        return self.sd / np.sqrt(np.maximum(self.count, 1))


def outlier_scores(values: Array, least_spread: float) -> Array:
    """Distances from the median in robust deviations, of at least `least_spread` times the median."""
    median = np.nanmedian(values)
    return (values - median) / max(
        1.4826 * np.nanmedian(np.abs(values - median)), least_spread * abs(median), 1e-30
    )
