import numpy as np
import pytest

from bids_hmri.numerics.anatomy import mixture

PURE = np.array([[0.72, 0.75, 1.04], [1.25, 1.1, 1.0], [0.03, 0.3, 0.95]])  # GM, WM and CSF


def test_fluid_keeps_its_signal_when_most_of_it_lies_beside_bone(rng):
    """As in a young head, whose ventricles are slits."""

    def between(first, second, count):
        return first + rng.random((count, 1)) * (second - first)

    grey, white, fluid = PURE
    features = np.vstack(
        [
            np.repeat(PURE, (4000, 8000, 500), axis=0),
            between(grey, white, 4000),
            between(grey, fluid, 3000),
            between(fluid, fluid * (1, 1, 0.4), 2000),
            rng.uniform((0, 0.3, 0), (1.5, 2, 0.3), (2000, 3)),
            rng.uniform((0.2, 0.7, 0.8), (1.5, 2.4, 1.3), (2000, 3)),
        ]
    )
    features = (features + rng.normal(0, 0.025, features.shape)).T.astype(np.float32)
    priors = np.repeat([[0.4, 0.4, 0.19, 0.01], [0.02, 0.02, 0.02, 0.94]], (21500, 4000), axis=0).T
    model = mixture.initialise(features, priors, 0.025)
    for _ in range(35):
        model = mixture.estimate(features, model.responsibilities(features, priors), 0.025)
    assert model.means[mixture.CSF, -1] == pytest.approx(0.95, rel=0.15)
    assert model.means[mixture.GM, 0] == pytest.approx(0.72, rel=0.1)
