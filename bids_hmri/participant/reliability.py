"""The valid voxels in which the model does not hold. They keep their values, and enter no average."""

from collections.abc import Iterator

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.findings import STOPS, Messages, check
from bids_hmri.derivatives.metrics import INFLATED, Metrics
from bids_hmri.numerics.spatial.masks import dilate
from bids_hmri.numerics.spatial.resampling import sample
from bids_hmri.participant.fit.maps import MapSet, RunResult
from bids_hmri.participant.segment.anatomy import Anatomy
from bids_hmri.participant.workspace import Reference, Workspace

LEAST_EXCITED = 0.99  # of the flip angle, at a slab's edge; the gentle start of that fade goes unseen
LEAST_ESTIMATED, LEAST_MEASURED = 0.7, 0.3  # the transmit field, from UNICORT and from a scan
FARTHEST = 10.0  # mm in a human head from a measured transmit field, which changes by about 3% on that way
MOST_WEAK_SHARE, LEAST_RELIABLE_WHITE = 0.01, 0.05


def find_doubted(run: RunResult, anatomy: Anatomy | None, excited: Array, work: Workspace) -> Array:
    """Mark a run's (voxels,) that are not reliable. The slab's profile `excited` broadcasts to its grid."""
    region, dephasing = run.reference.region, run.fields.dephasing
    weak = np.broadcast_to(excited < LEAST_EXCITED, region.grid.shape)[region.mask]
    far = np.zeros_like(weak)
    for transmit in run.fields.transmit.values():
        is_measured = bool(transmit.sources)
        weak |= sample(transmit.field, region) < (LEAST_MEASURED if is_measured else LEAST_ESTIMATED)
        if is_measured:
            far |= _far_from(transmit.measured, region, FARTHEST * transmit.scale)
    causes = {"weak excitation": weak, "a transmit field that is extrapolated far": far}
    if dephasing and not dephasing.corrected:
        causes["uncorrected dephasing"] = dephasing.inflation > INFLATED
    doubted = np.asarray(np.any(list(causes.values()), axis=0))
    if anatomy:
        brain = anatomy.brain[region.mask] & run.maps.valid
        shares = {cause: float(voxels[brain].mean()) for cause, voxels in causes.items()}
        listed = ", ".join(f"{share:.1%} for {cause}" for cause, share in shares.items() if share >= 0.0005)
        if listed:
            work.journal.note(
                f"Of the brain in {run.plan.prefix}, smoothed maps and tables leave out {listed}."
            )
        work.journal.warn(weak_excitation(shares["weak excitation"]))
        nothing_reliable(float((run.maps.valid & ~doubted)[anatomy.white].mean()), run.plan.prefix, listed)
    return doubted


def _far_from(measured: Volume, region: Region, distance: float) -> Array:
    sparse = measured.every(measured.grid.steps_for(distance / 4))
    known = sparse.like(np.isfinite(sparse.data)).padded(sparse.grid.steps_for(distance) + 2)
    return sample(known.like(dilate(known.data > 0, distance, known.grid.spacing)), region, 0.0) < 0.5


def write_reliable(maps: MapSet, anatomy: Anatomy | None, reference: Reference, work: Workspace) -> None:
    """Write and show the mask of a job's main `maps`, and enter its share in the metrics."""
    work.outputs(reference).stating(Steps=maps.steps).image("mask", maps.reliable, desc="reliable")
    inside = maps.valid & anatomy.brain[reference.region.mask] if anatomy else maps.valid
    share = float(maps.reliable[inside].mean())
    work.record(reliable_share=share)
    if anatomy and share < 1:
        work.previews.add("reliable/doubted", reference.slicer, inside & ~maps.reliable)


@check(
    "weak-excitation",
    limit=f"The flip angle is weak in over {MOST_WEAK_SHARE:.0%} of the brain. Weak means that it fades "
    f"steeply towards the edge of the scanned slab, or that the transmit field is under {LEAST_MEASURED:.0%} "
    f"({LEAST_ESTIMATED:.0%} if UNICORT estimated it).",
    reason="The maps are uncertain in those places, and the tissues may be mistaken for one another.",
    remedy="See the reliable mask in the report. In later scans, make the slab wider than the brain.",
    effect="Those voxels enter no smoothed map, table or calibration.",
)
def weak_excitation(share: float) -> Messages:
    if share > MOST_WEAK_SHARE:
        yield f"In {share:.0%} of the brain the flip angle is weak, as at a slab's edge. That is left out."


@check(
    "nothing-reliable",
    limit=f"Under {LEAST_RELIABLE_WHITE:.0%} of the white matter is reliable.",
    reason="PD cannot be calibrated, and the smoothed maps and tables would be empty.",
    remedy="Check the transmit scan's position, or use --dephasing-correction. --no-anatomy gives the native "
    "maps alone.",
    effect=STOPS,
)
def nothing_reliable(share: float, prefix: str, causes: str) -> Messages:
    if share < LEAST_RELIABLE_WHITE:
        yield f"Only {share:.0%} of the white matter in {prefix} is reliable. The brain loses {causes}."


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if metrics.tissue_volumes and (metrics.reliable_share or 1) < 1:
        yield (
            "Voxels with weak excitation, an extrapolated transmit field or uncorrected dephasing were "
            "left out of the calibration, the smoothed maps and the regional values."
        )
