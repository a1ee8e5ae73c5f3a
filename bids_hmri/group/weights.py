"""The noise model, which gives each person a weight, and its diagnostics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bids_hmri.core.arrays import Array
from bids_hmri.core.documents import to_json
from bids_hmri.core.findings import Checklist, Messages
from bids_hmri.derivatives.models import AnalysisRecord, ModelRecord
from bids_hmri.group.design.sample import Sample, indices_for
from bids_hmri.group.sources import People
from bids_hmri.group.workspace import ModelWorkspace
from bids_hmri.numerics.stats import analysis as stats
from bids_hmri.numerics.stats.weighting import Weighting
from bids_hmri.settings.group import VOLUME, GroupSettings

LEAST_COVERAGE = 0.5
TREND_P = 0.001
MOST_TREND = 0.2


@dataclass(frozen=True)
class Analysis:
    """The noise model of one map in one tissue."""

    people: People
    counts: Array  # of the people in each voxel
    coverage: Array  # each person's share of the voxels
    indices: pd.DataFrame  # those of the contrasts that make this map
    noise: stats.CohortNoise
    before: stats.Residuals  # with equal weights
    after: stats.Residuals


def weigh(people: People, work: ModelWorkspace) -> Analysis:
    """Fit and check the noise model of one map in one tissue."""
    with work.journal.stage(f"{people.target}: noise model"):
        analysis = _analyse(people, work.sample, work.settings)
    work.journal.note(*_notes(analysis, work.sample, work.settings))
    work.journal.warn(review_analysis(analysis, work.sample))
    return analysis


def _analyse(people: People, sample: Sample, settings: GroupSettings) -> Analysis:
    """The noise model, and the residuals' diagnostics without and with its weights."""
    cohort = people.whole
    target = people.target
    design = sample.design
    table = indices_for(target.suffix, sample.indices)
    method = settings.weighting
    if method == "voxelwise" and (target.suffix == VOLUME or target.region is None):
        method = "quiqi"  # neither has local standard errors
    indices = table.to_numpy(float)
    power = None if settings.max_power == "auto" else int(settings.max_power)
    folds = stats.folds_of(sample.people) if target.region is None else None
    options = stats.NoiseOptions(method, power, settings.positive, sample.groups, folds)
    noise = stats.fit_noise(cohort, design, indices, options)
    diagnose = partial(stats.diagnose, cohort, design, indices)
    before, order = diagnose(Weighting(np.ones(len(indices))), settings.arch_lag)
    after = diagnose(noise.weighting, settings.arch_lag, order)[0] if noise.candidates else before
    return Analysis(people, *stats.presence(cohort), table, noise, before, after)


review_analysis = Checklist[[Analysis, Sample]]()


def _notes(analysis: Analysis, sample: Sample, settings: GroupSettings) -> Iterator[str]:
    wanted = settings.max_power
    power = analysis.noise.power
    suffix = analysis.people.target.suffix
    if settings.weighting != "none" and wanted != "auto" and power < wanted:
        yield (
            f"{sample.size} cannot identify the power {wanted} for {suffix}; it is lowered to {power}. "
            "So the weights follow a simpler curve of the motion indices, as is usual in a small study."
        )
    if settings.weighting == "voxelwise" and (
        settings.regions or settings.joint_maps or VOLUME in sample.maps
    ):
        yield "Regions, volume and joint tests have no voxel-wise weights. They get those of `quiqi`."


@review_analysis.add(
    "partial-coverage",
    limit=f"A person has data in under {LEAST_COVERAGE:.0%} of a tissue's mask.",
    reason="This person counts only in the voxels where they have data. A tight field of view loses only "
    "the ends of the brain, so a loss this large suggests a partial scan or a failed warp.",
    remedy="Check their field of view and normalisation.",
)
def partial_coverage(analysis: Analysis, sample: Sample) -> Messages:
    least = analysis.coverage.min()
    if analysis.counts.any() and least < LEAST_COVERAGE:
        worst = sample.rows[int(np.argmin(analysis.coverage))][0].prefix
        whole = f"{analysis.people.target.tissue} mask" if analysis.people.region else "regions"
        yield f"{worst} has data in only {least:.0%} of the {whole}."


@review_analysis.add(
    "uneven-residuals",
    limit="Even after weighting, people's noise depends on their motion. Motion explains over "
    f"{MOST_TREND:.0%} more of the differences in their residual (unexplained) variance than chance would, "
    f"at p < {TREND_P}.",
    reason="The tests allow for unequal noise, but they may miss effects that better weights would reveal.",
    remedy="Use --weighting quiqi. If you do already, try --set group.max_power=auto, or exclude the worst "
    "scans.",
)
def uneven_residuals(analysis: Analysis, sample: Sample) -> Messages:
    after = analysis.after.summary
    if after["GlobalP"] < TREND_P and after["GlobalR2"] - after["GlobalR2ByChance"] > MOST_TREND:
        yield (
            f"The residuals of {analysis.people.target} depend on motion (R² {after['GlobalR2']:.2f}), "
            "so the tests lose power."
        )


def write_analysis(analysis: Analysis, tested: Array, work: ModelWorkspace) -> None:
    """Write the weights and diagnostics. Of the searched voxels, the (voxels,) `tested` have statistics."""
    before = analysis.before
    after = analysis.after
    noise = analysis.noise
    people = work.sample.people
    target = analysis.people.target
    region = analysis.people.region
    searched = analysis.people.searched
    path = partial(work.record.path, target.suffix, target.tissue)
    arch = "-log10 of the adjusted p of Engle's ARCH test"
    for name, values, meaning in (
        ("count", analysis.counts, "People with data"),
        ("archBefore", -np.log10(before.arch_p), f"{arch}, with equal weights"),
        ("archAfter", -np.log10(after.arch_p), f"{arch}, after weighting"),
    ):
        work.write_statistic(path("statmap.nii.gz", stat=name), values, region, Description=meaning)
    columns = {
        "variance": noise.weighting.variances,
        "weight": 1 / noise.weighting.variances,
        "coverage": analysis.coverage,
        "residual_variance_before": before.spatial_variance,
        "residual_variance_after": after.spatial_variance,
    } | {name: analysis.indices[name].to_numpy() for name in analysis.indices}
    work.write_by_person(path("weights.tsv"), columns)
    record = AnalysisRecord(
        map=target.suffix,
        tissue=target.tissue,
        weighting=work.settings.weighting,
        indices=list(analysis.indices),
        max_power=noise.power,
        positive_coefficients=noise.positive,
        kappa=noise.weighting.kappa,
        noise_models=noise.candidates,
        before=dict(before.summary),
        after=dict(after.summary),
        people=len(set(people)),
        people_with_partial_coverage=len(set(people[analysis.coverage < 1])),
        voxels_in_mask=len(tested),
        voxels_tested=int(tested.sum()),
        voxels_with_missing_people=int((tested & (analysis.counts[searched] < len(people))).sum()),
    )
    work.staging.add(path("diagnostics.json"), to_json(record))
    work.staging.wait()  # so that these images are not encoded while the next ones are read
    work.record = work.record.updated(analyses=[*work.record.analyses, record])


def describe(record: ModelRecord) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    analyses = record.analyses
    columns = record.settings.quality_columns
    groups = record.settings.variance_groups
    indices = f"the quality indices {', '.join(columns)}" if columns else "their motion degradation indices"
    modelled = [a for a in analyses if a.max_power]
    plain = [a for a in analyses if not a.max_power]
    positive = [a for a in modelled if a.positive_coefficients]
    local = [a for a in analyses if a.kappa]

    def scope(chosen: Sequence[AnalysisRecord], among: Sequence[AnalysisRecord] = analyses) -> str:
        return (
            "" if len(chosen) == len(among) else " for " + ", ".join(f"{a.map} in {a.tissue}" for a in chosen)
        )

    if modelled:
        powers = " and ".join(
            f"{power}{scope([a for a in modelled if a.max_power == power])}"
            for power in sorted({a.max_power for a in modelled})
        )
        yield (
            "Participants were weighted by the inverse of a variance modelled as a polynomial of "
            f"{indices}, up to the power {powers}, estimated by restricted maximum likelihood (QUIQI; Lutti "
            "2022, Corbin 2023)."
        )
    if positive:
        yield f"Its coefficients were kept from being negative{scope(positive, modelled)}."
    if plain and (groups or any(a.kappa for a in plain)):
        yield f"The variances did not depend on {indices}{scope(plain)}."
    elif plain:
        yield f"All participants counted equally{scope(plain)}."
    if local:
        yield (
            "A multiple of each participant's smoothed squared standard error was added to their variance in "
            f"each voxel{scope(local)}."
        )
    if groups:
        yield f"Each level of {groups} had a variance model of its own."


PAPERS = {
    "Lutti 2022": (
        "Lutti A, Corbin N, Ashburner J, others",
        "Restoring statistical validity in group analyses of motion-corrupted MRI data",
        "Human Brain Mapping 43, 1973–1983",
    ),
    "Corbin 2023": (
        "Corbin N, Oliveira R, Raynaud Q, others",
        "Statistical analyses of motion-corrupted MRI relaxometry data computed from multiple scans",
        "Journal of Neuroscience Methods, doi:10.1016/j.jneumeth.2023.109950",
    ),
}
