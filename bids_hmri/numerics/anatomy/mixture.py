"""The tissues are modelled as a mixture, with components for the voxels that two tissues share.

Without those, a broad class swallows the borders between the narrow ones. A shared component counts for the
tissue that fills most of it. The Gaussians get Student's tails, since noise varies with the receive field.
Classes are GM, WM, CSF and everything else. Features are (channels, voxels), in units of about the brain's
level. The first channel rises from CSF over GM to WM, and the last is a PD-weighted signal.
"""

from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import lean_kernel
from bids_hmri.core.parallel import in_parallel, slices

SD_PER_MAD = 1.48  # a Gaussian's standard deviation over its median absolute deviation

GM, WM, CSF, OTHER = range(4)

# Where components lie between the pure tissues. Maps do not mix linearly: they lean to the longer T1.
FRACTIONS = np.array(
    [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.74, 0.26, 0], [0.42, 0.58, 0], [0.68, 0, 0.32], [0.38, 0, 0.62]]
)
_TIED = len(FRACTIONS)
_OTHERS = 5  # components of all that is no brain: two of low signal, and three by the first channel
_BESIDE_BONE = (GM, CSF)  # where bone shares the voxel, the maps stay and the signal drops
# Of each component in its class. Free shares would let a broad GM take over its borders, and drift to CSF.
_SHARES = np.array([0.55, 0.78, 0.35, 0.22, 0.22, 0.18, 0.6, 0.05, 0.05])
_FIRST_OTHER = _TIED + len(_BESIDE_BONE)
OWNER = np.array([*FRACTIONS.argmax(1), *_BESIDE_BONE, *[OTHER] * _OTHERS])
_TAIL = 8.0  # squared SDs, beyond which the density comes to fall with the twelfth power of distance
_FARTHEST = 1e4  # times that; a cap, so that no density vanishes in float32
_CHUNK = 16384  # voxels for one thread; more take more memory, and fewer take more calls

_LEAST_COUNT, _LEAST_VARIANCE = 1e-3, 1e-4  # voxels, and squared features; an empty component stays defined
_PURE_FLUID = 30  # percent of CSF, the darkest; most of it shares its voxel, and would draw a free estimate
_OPEN_FLUID = 85  # percentile of the signal in the brain's darkest voxels, from which they hold no bone
_LEAST_FLUID_SIGNAL = 0.87  # of that signal; a steady fit stays above it, as a real brain's does with 0.88
_PURE_SPREAD = 0.07  # SD beyond noise, over the distance from CSF to WM; wider, the atlas draws the borders
_FRACTION_VARIANCE = 0.01  # of the fraction within one shared component, which stands for a range of them
_BONE_SIGNAL, _BONE_SIGNAL_SD = 0.76, 0.1  # the share that is left beside bone, and its SD as the bone varies
_BONE_VARIANCE = 1.5  # over the tissue's own, since less signal gives noisier maps
_LEAST_OTHER_SHARE = 0.04  # within its class, so that no component dies out

SURELY_BRAIN, _SURELY_OTHER = 0.1, 0.7  # priors of OTHER; between them, the atlas is too unsure to start from
_START_LEVELS = (3, 40, 88)  # percentiles of the brain's first channel, near which CSF, GM and WM lie
_NO_SIGNAL, _LOW_SIGNAL = 0.3, 0.7  # of the brain's; they part air and bone from the soft tissues
_LEAST_START = 1e-3  # of a voxel's prior, given to every other component so that none starts empty


@dataclass
class Mixture:
    means: Array  # (components, channels)
    covariances: Array
    shares: Array  # of each component within its class

    def responsibilities(self, features: Array, priors: Array) -> Array:
        """Return the (components, voxels) shares in `features`, given the classes' (4, voxels) `priors`."""
        precisions = np.linalg.inv(self.covariances)
        linear = np.einsum("kij,kj->ki", precisions, self.means)
        constant = (linear * self.means).sum(1)
        terms = np.column_stack([constant, -2 * linear, precisions.reshape(len(linear), -1)])
        density = (terms / _TAIL).astype(np.float32) @ _moments(features)
        heights = self.shares / np.sqrt(np.linalg.det(self.covariances))
        relative, total = (heights / heights.max()).astype(np.float32), np.zeros_like(density[0])
        _to_shares(density, relative, np.ascontiguousarray(priors, np.float32), total)
        return density

    def posteriors(self, features: Array, priors: Array) -> Array:
        """Return the classes' (4, voxels) chances, from (channels, voxels) `features` and their `priors`."""
        members = (np.arange(4)[:, None] == OWNER).astype(np.float32)
        chunks = slices(features.shape[1], _CHUNK)
        parts = in_parallel(lambda c: members @ self.responsibilities(features[:, c], priors[:, c]), chunks)
        return np.concatenate(parts, axis=1)


def estimate(features: Array, responsibilities: Array, noise: float) -> Mixture:
    """Fit (channels, voxels) `features` under (components, voxels) `responsibilities`: the maximisation step.

    `noise` is the first channel's SD. Shared components follow from the pure ones, and help to place those.
    """
    channels = len(features)
    sums = (responsibilities @ _moments(features).T).astype(float)
    counts = sums[:, 0] + _LEAST_COUNT
    means = sums[:, 1 : 1 + channels] / counts[:, None]
    covariances = sums[:, 1 + channels :].reshape(-1, channels, channels) / counts[:, None, None]
    covariances += _LEAST_VARIANCE * np.eye(channels) - means[:, :, None] * means[:, None]

    fluid = responsibilities[OWNER == CSF].sum(0)
    typical = fluid > 0.5 * fluid.max()
    is_dark = features[0] <= np.percentile(features[0, typical], _PURE_FLUID)
    darkest = features[:, typical & is_dark].mean(1)
    # With narrow ventricles most fluid lies beside bone, which would draw its signal down step by step.
    signals = features[-1, is_dark & (typical | (responsibilities[:_FIRST_OTHER].sum(0) > 0.5))]
    darkest[-1] = max(darkest[-1], _LEAST_FLUID_SIGNAL * np.percentile(signals, _OPEN_FLUID))
    weighted = FRACTIONS[:, :2].T * counts[:_TIED]
    solid = means[:_TIED] - np.outer(FRACTIONS[:, CSF], darkest)
    pure = np.vstack([np.linalg.solve(weighted @ FRACTIONS[:, :2], weighted @ solid), darkest])
    widest = noise**2 + (_PURE_SPREAD * (pure[WM, 0] - pure[CSF, 0])) ** 2
    for covariance in covariances[:2]:
        excess = max(1 - widest / covariance[0, 0], 0)
        covariance -= excess * np.outer(covariance[0], covariance[0]) / covariance[0, 0]
    covariances[CSF] = covariances[GM]
    means[:_TIED] = FRACTIONS @ pure
    for component in range(3, _TIED):
        first, second = np.flatnonzero(FRACTIONS[component])
        gap = pure[first] - pure[second]
        blend = np.tensordot(FRACTIONS[component], covariances[:3], 1)
        covariances[component] = blend + _FRACTION_VARIANCE * np.outer(gap, gap)
    for component, tissue in enumerate(_BESIDE_BONE, _TIED):
        means[component], covariances[component] = means[tissue], _BONE_VARIANCE * covariances[tissue]
        means[component, -1] *= _BONE_SIGNAL
        covariances[component, -1, -1] += _BONE_SIGNAL_SD**2
    others = np.maximum(counts[_FIRST_OTHER:] / counts[_FIRST_OTHER:].sum(), _LEAST_OTHER_SHARE)
    return Mixture(means, covariances, np.concatenate([_SHARES, others]))


def initialise(features: Array, priors: Array, noise: float) -> Mixture:
    """Make a first `estimate` from `features` and `noise`, by the classes' (4, voxels) `priors`."""
    lead = features[0]
    inside = priors[OTHER] < SURELY_BRAIN
    dark, grey, white = np.percentile(lead[inside], _START_LEVELS)
    classes = np.digitize(lead, [(dark + grey) / 2, (grey + white) / 2])
    responsibilities = np.zeros((len(OWNER), len(lead)), np.float32)
    for tissue, level in ((CSF, 0), (GM, 1), (WM, 2)):
        responsibilities[tissue] = inside * (classes == level) * priors[tissue]
    kinds = np.where(features[-1] < _NO_SIGNAL, 0, np.where(features[-1] < _LOW_SIGNAL, 1, 2 + classes))
    responsibilities[_FIRST_OTHER:] = (kinds == np.arange(_OTHERS)[:, None]) * (priors[OTHER] > _SURELY_OTHER)
    responsibilities[_FIRST_OTHER:] += _LEAST_START * priors[OTHER]
    return estimate(features, responsibilities, noise)


@lean_kernel
def _to_shares(distances: Array, heights: Array, priors: Array, total: Array) -> None:
    """In place, from each component's squared distance to its share of the density."""
    for k in range(len(distances)):
        row, prior, height = distances[k], priors[OWNER[k]], heights[k]
        for v in range(len(row)):
            distance = min(max(row[v], np.float32(0)), np.float32(_FARTHEST))
            closeness = np.float32(1) / (np.float32(1) + distance)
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
