"""A mixture of tissues, with components for the voxels that two tissues share.

Without those, a broad class swallows the borders between the narrow ones. A shared component counts for the
tissue that fills most of it. The Gaussians get Student's tails, since noise varies with the receive field.
Classes are GM, WM, CSF and everything else; features are (channels, voxels).
"""

from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import lean_kernel
from bids_hmri.core.parallel import in_parallel, slices

GM, WM, CSF, OTHER = range(4)
# Where components lie between the pure tissues. Maps do not mix linearly: they lean to the longer T1.
FRACTIONS = np.array(
    [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.74, 0.26, 0], [0.42, 0.58, 0], [0.68, 0, 0.32], [0.38, 0, 0.62]]
)
_TIED = len(FRACTIONS)
_OTHERS = 5
_BESIDE_BONE = (GM, CSF)  # where bone shares the voxel, the maps stay and the signal drops
_SHARES = np.array([0.55, 0.78, 0.35, 0.22, 0.22, 0.18, 0.6, 0.05, 0.05])
_FIRST_OTHER = _TIED + len(_BESIDE_BONE)
OWNER = np.array([*FRACTIONS.argmax(1), *_BESIDE_BONE, *[OTHER] * _OTHERS])
_TAIL = 8.0  # density falls with the twelfth power of distance
_PURE_SPREAD = 0.07  # of a pure tissue beyond noise, relative to the distance from CSF to WM
_FRACTION_VARIANCE = 0.01  # within one shared component


@dataclass
class Mixture:
    means: Array  # (components, channels)
    covariances: Array
    shares: Array  # of each component within its class

    def responsibilities(self, features: Array, priors: Array) -> Array:
        """(components, voxels), given the classes' (4, voxels) `priors`."""
        precisions = np.linalg.inv(self.covariances)
        linear = np.einsum("kij,kj->ki", precisions, self.means)
        terms = np.column_stack(
            [(linear * self.means).sum(1), -2 * linear, precisions.reshape(len(linear), -1)]
        )
        density = (terms / _TAIL).astype(np.float32) @ _moments(features)
        heights = self.shares / np.sqrt(np.linalg.det(self.covariances))
        relative, total = (heights / heights.max()).astype(np.float32), np.zeros_like(density[0])
        _to_shares(density, relative, np.ascontiguousarray(priors, np.float32), total)
        return density

    def posteriors(self, features: Array, priors: Array) -> Array:
        """The classes' probabilities, (4, voxels)."""
        members = (np.arange(4)[:, None] == OWNER).astype(np.float32)
        parts = in_parallel(
            lambda b: members @ self.responsibilities(features[:, b], priors[:, b]),
            slices(features.shape[1], 16384),
        )
        return np.concatenate(parts, axis=1)


@lean_kernel
def _to_shares(distances: Array, heights: Array, priors: Array, total: Array) -> None:
    """In place, from each component's squared distance to its share of the density."""
    for k in range(len(distances)):
        row, prior, height = distances[k], priors[OWNER[k]], heights[k]
        for v in range(len(row)):
            closeness = np.float32(1) / (np.float32(1) + min(max(row[v], np.float32(0)), np.float32(1e4)))
            closeness *= closeness
            row[v] = closeness * closeness * closeness * height * prior[v]
            total[v] += row[v]
    for k in range(len(distances)):
        for v in range(len(total)):
            distances[k, v] /= total[v]


def _moments(features: Array) -> Array:
    channels = len(features)
    moments = np.empty((1 + channels + channels**2, features.shape[1]), np.float32)
    moments[0], moments[1 : 1 + channels] = 1, features
    plain = moments[1 : 1 + channels]
    np.multiply(plain[:, None], plain, out=moments[1 + channels :].reshape(channels, channels, -1))
    return moments


def estimate(features: Array, responsibilities: Array, noise: float) -> Mixture:
    """The maximisation step. Shared components follow from the pure ones, whose means they help to place."""
    channels = len(features)
    sums = (responsibilities @ _moments(features).T).astype(float)
    counts = sums[:, 0] + 1e-3
    means = sums[:, 1 : 1 + channels] / counts[:, None]
    covariances = sums[:, 1 + channels :].reshape(-1, channels, channels) / counts[:, None, None]
    covariances += 1e-4 * np.eye(channels) - means[:, :, None] * means[:, None]

    # Most CSF shares its voxel, and a free estimate would settle among those: take the darkest for pure.
    fluid = responsibilities[OWNER == CSF].sum(0)
    typical = fluid > 0.5 * fluid.max()
    darkest = features[:, typical & (features[0] <= np.percentile(features[0, typical], 30))].mean(1)
    weighted = FRACTIONS[:, :2].T * counts[:_TIED]
    solid = means[:_TIED] - np.outer(FRACTIONS[:, CSF], darkest)
    pure = np.vstack([np.linalg.solve(weighted @ FRACTIONS[:, :2], weighted @ solid), darkest])
    # In a real brain the pure classes would widen until the atlas, not the image, drew their borders.
    widest = noise**2 + (_PURE_SPREAD * (pure[WM, 0] - pure[CSF, 0])) ** 2
    for covariance in covariances[:2]:
        covariance -= (
            max(1 - widest / covariance[0, 0], 0) * np.outer(covariance[0], covariance[0]) / covariance[0, 0]
        )
    covariances[CSF] = covariances[GM]
    means[:_TIED] = FRACTIONS @ pure
    for component in range(3, _TIED):
        first, second = np.flatnonzero(FRACTIONS[component])
        gap = pure[first] - pure[second]
        blend = np.tensordot(FRACTIONS[component], covariances[:3], 1)
        covariances[component] = blend + _FRACTION_VARIANCE * np.outer(gap, gap)
    for component, tissue in enumerate(_BESIDE_BONE, _TIED):
        means[component], covariances[component] = means[tissue], 1.5 * covariances[tissue]
        means[component, -1] *= 0.76
        covariances[component, -1, -1] += 0.1**2
    # Free shares would let a broad GM take over its borders, and drift towards CSF.
    others = np.maximum(counts[_FIRST_OTHER:] / counts[_FIRST_OTHER:].sum(), 0.04)
    return Mixture(means, covariances, np.concatenate([_SHARES, others]))


def initialise(features: Array, priors: Array, noise: float) -> Mixture:
    """Start from the priors and the first channel's order: CSF, GM, WM. The last channel is a signal."""
    lead = features[0]
    inside = priors[OTHER] < 0.1
    dark, grey, white = np.percentile(lead[inside], [3, 40, 88])
    classes = np.digitize(lead, [(dark + grey) / 2, (grey + white) / 2])
    responsibilities = np.zeros((len(OWNER), len(lead)), np.float32)
    for tissue, level in ((CSF, 0), (GM, 1), (WM, 2)):
        responsibilities[tissue] = inside * (classes == level) * priors[tissue]
    kinds = np.where(features[-1] < 0.3, 0, np.where(features[-1] < 0.7, 1, 2 + classes))
    responsibilities[_FIRST_OTHER:] = (kinds == np.arange(_OTHERS)[:, None]) * (priors[OTHER] > 0.7)
    responsibilities[_FIRST_OTHER:] += 1e-3 * priors[OTHER]
    return estimate(features, responsibilities, noise)
