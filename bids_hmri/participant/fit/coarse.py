"""Maps from coarse copies of a run's signals, for the fields that are found in turn with them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.dataset.plan import RunPlan
from bids_hmri.numerics.physics.parameters import SignalModel, estimate_parameters
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.participant.transmit.field import TransmitField, ratios_at


@dataclass(frozen=True)
class CoarseRun:
    """A run's signals as (contrasts, samples) over a coarse `region`."""

    region: Region
    levels: Array
    plan: RunPlan
    model: SignalModel

    @classmethod
    def of(
        cls, levels: Volume, spacing: float, least: float, plan: RunPlan, model: SignalModel
    ) -> "CoarseRun":
        """From `levels` that are 0 where unknown, in the voxels known by at `least` this share."""
        known = np.asarray((levels.data > 0).all(0))
        sums, share = (shrink(levels.like(data), spacing) for data in (levels.data * known, known))
        region = Region(share.grid, share.data > least)
        return cls(region, sums.data[:, region.mask] / share.data[region.mask], plan, model)

    def maps(self, transmit: Mapping[str, TransmitField], changes: Array | float = 1.0) -> dict[str, Array]:
        ratios, pulse = ratios_at(transmit, self.plan, self.region)
        with np.errstate(all="ignore"):
            found = estimate_parameters(
                self.levels / changes, self.plan.acquisitions, ratios, self.model, pulse
            )
        return {name: estimate.value for name, estimate in found.items()}
