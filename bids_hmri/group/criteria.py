"""The criteria of significance, by their names in `--criterion`. All are written and shown alike."""

from dataclasses import dataclass

from bids_hmri.numerics.stats.inference import ScorerFactory
from bids_hmri.numerics.stats.tfce import Enhancer
from bids_hmri.settings.group import GroupSettings


@dataclass(frozen=True)
class Criterion:
    words: str  # complete "significant at a ... < 0.05"
    label: str  # in the viewer
    statistic: str  # the name of its map of -log10 p
    meaning: str  # of that map
    # Voxels and clusters are always scored. Any other criterion scores whole images, and only on request.
    scorer: ScorerFactory | None = None
    score: str = ""  # the name of its map of scores
    score_meaning: str = ""
    sentence: str = ""  # for the methods text


CRITERIA = {
    "voxel": Criterion(
        "voxel family-wise p",
        "voxel FWE",
        "logpFWE",
        "-log10 p, family-wise over the voxels of this map and tissue",
    ),
    "cluster": Criterion(
        "cluster family-wise p",
        "cluster FWE",
        "logpClusterFWE",
        "-log10 p of the cluster's extent, family-wise in this map and tissue",
    ),
    "tfce": Criterion(
        "TFCE family-wise p",
        "TFCE",
        "logpTFCE",
        "-log10 p of the TFCE score, family-wise in this map and tissue",
        scorer=lambda mask, thresholds: Enhancer(mask).enhance,
        score="TFCE",
        score_meaning="Threshold-free cluster enhancement of t, or of the root of F: the exact integral of "
        "extent^0.5 times height^2, with extents in voxels that share a face",
        sentence="Threshold-free cluster enhancement (TFCE; Smith 2009) was integrated exactly, with "
        "E = 0.5, H = 2 and six neighbours.",
    ),
}
PAPERS = {
    "Smith 2009": (
        "Smith SM, Nichols TE",
        "Threshold-free cluster enhancement: addressing problems of smoothing, threshold dependence and "
        "localisation in cluster inference",
        "NeuroImage 44, 83–98",
    ),
}


def criteria_of(settings: GroupSettings) -> dict[str, Criterion]:
    """Return the criteria that a model with these `settings` computes."""
    return {name: c for name, c in CRITERIA.items() if c.scorer is None or name in settings.criteria}
