"""The fit of a group model"""

from collections.abc import Iterator

import numpy as np

from bids_hmri.quality.check import Checklist, Message, check
from bids_hmri.results.group import Analysis, Sample
from bids_hmri.settings.group import VOLUME, GroupSettings

LEAST_COVERAGE = 0.5
TREND_P, MOST_TREND = 0.001, 0.2

review_analysis = Checklist[[Analysis, Sample]]()


def analysis_notes(analysis: Analysis, sample: Sample, settings: GroupSettings) -> Iterator[str]:
    wanted, power = settings.max_power, analysis.noise.power
    if settings.weighting != "none" and wanted != "auto" and power < wanted:
        yield (
            f"{sample.size} cannot identify the power {wanted} for {analysis.suffix}; it is lowered to "
            f"{power}. So the weights follow a simpler curve of the motion indices, as is usual in a small "
            "study."
        )
    if settings.weighting == "voxelwise" and (
        settings.regions or settings.joint_maps or VOLUME in sample.maps
    ):
        yield "Regions, volume and joint tests have no voxel-wise weights. They get those of `quiqi`."


@check(
    "partial-coverage",
    limit=f"A person has data in under {LEAST_COVERAGE:.0%} of a tissue's mask.",
    reason="This person counts only in the voxels where they have data. A tight field of view loses only "
    "the ends of the brain, so a loss this large suggests a partial scan or a failed warp.",
    remedy="Check their field of view and normalisation.",
    on=review_analysis,
)
def partial_coverage(analysis: Analysis, sample: Sample) -> Iterator[Message]:
    if analysis.counts.any() and (least := analysis.coverage.min()) < LEAST_COVERAGE:
        worst = sample.rows[int(np.argmin(analysis.coverage))][0].prefix
        whole = f"{analysis.tissue} mask" if analysis.region else "regions"
        yield f"{worst} has data in only {least:.0%} of the {whole}."


@check(
    "uneven-residuals",
    limit="Even after weighting, people's noise depends on their motion. Motion explains over "
    f"{MOST_TREND:.0%} more of the differences in their residual (unexplained) variance than chance would, "
    f"at p < {TREND_P}.",
    reason="The tests allow for unequal noise, but they may miss effects that better weights would reveal.",
    remedy="Use --weighting quiqi. If you do already, try --set group.max_power=auto, or exclude the worst "
    "scans.",
    on=review_analysis,
)
def uneven_residuals(analysis: Analysis, sample: Sample) -> Iterator[Message]:
    after = analysis.after.summary
    if after["GlobalP"] < TREND_P and after["GlobalR2"] - after["GlobalR2ByChance"] > MOST_TREND:
        yield (
            f"The residuals of {analysis.suffix} in {analysis.tissue} depend on motion (R² "
            f"{after['GlobalR2']:.2f}), so the tests lose power."
        )
