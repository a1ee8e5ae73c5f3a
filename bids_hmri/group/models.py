"""Fitting a model to one map in one tissue."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.derivatives.members import GroupSpace
from bids_hmri.errors import BadDataError, MissingInputError
from bids_hmri.group.sample import indices_for
from bids_hmri.group.scratch import ScratchFile, StoredCohort
from bids_hmri.results.group import Analysis, Cluster, ContrastResult, Question, Row, Sample, Verdict
from bids_hmri.settings.schema import Group
from bids_hmri.spatial.filters import smooth_weighted
from bids_hmri.spatial.grid import Region, Volume, transform_points
from bids_hmri.stats.analysis import NoiseOptions, diagnose, fit_noise, presence
from bids_hmri.stats.designs.design import Design
from bids_hmri.stats.families import Evidence, corrected_across
from bids_hmri.stats.inference import ContrastTest, Resampled
from bids_hmri.stats.voxelwise import Weighting
from bids_hmri.threads import Mapper, map_in_threads


@dataclass(frozen=True)
class TissueMap:
    """One map in one tissue, of which each person has an image."""

    space: GroupSpace
    suffix: str
    tissue: str
    region: Region
    fwhm: float

    def values(self, row: Row) -> Array:
        """Others' tools mark missing data with 0, which no smoothed map holds otherwise."""
        images = [self.space.read(m, self.suffix, desc=f"smooth{self.tissue}")[self.region.mask] for m in row]
        images = [np.where(image == 0, np.nan, image) for image in images]
        return images[1] - images[0] if len(row) == 2 else images[0]

    def local_variance(self, row: Row) -> Array:
        """The squared standard error, smoothed as the map was."""
        total = np.zeros(len(self.region.indices), np.float32)
        for member in row:
            if not self.space.has(member, self.suffix, desc="stderr"):
                raise MissingInputError(
                    f"{member.prefix} has no standard error of {self.suffix} in template space. Use "
                    "--weighting quiqi."
                )
            error = self.space.read(member, self.suffix, desc="stderr")
            density = np.nan_to_num(self.space.read(member, "probseg", label=self.tissue, desc="modulated"))
            smoothed = smooth_weighted(
                Volume(error**2, self.region.grid.affine), density * (error > 0), self.fwhm
            )
            total += smoothed.data[self.region.mask]
        return total


def read_people(
    source: TissueMap, sample: Sample, settings: Group, scratch: Path, mapper: Mapper
) -> StoredCohort:
    """Everyone's voxels, in scratch files from which blocks of them can be read."""
    rows, size = sample.rows, len(source.region.indices)
    if not size:
        raise BadDataError(
            f"The {source.tissue} mask is empty. Check the modulated tissue maps, or leave it out of "
            "group.tissues."
        )
    values, local = ScratchFile(scratch / "values", len(rows), size), None
    values.write(map_in_threads(source.values, rows, 1))
    if settings.weighting == "voxelwise":
        local = ScratchFile(scratch / "local", len(rows), size)
        local.write(map_in_threads(source.local_variance, rows, 1))
    return StoredCohort(values, local, math.ceil(settings.min_coverage * len(rows) - 1e-9), mapper)


def weigh_people(source: TissueMap, people: StoredCohort, sample: Sample, settings: Group) -> Analysis:
    """The noise model, and the residuals' diagnostics without and with its weights."""
    design, table = sample.design, indices_for(source.suffix, sample.indices)
    indices, power = table.to_numpy(float), None if settings.max_power == "auto" else int(settings.max_power)
    noise = fit_noise(
        people, design, indices, NoiseOptions(settings.weighting, power, settings.positive, sample.groups)
    )
    before, order = diagnose(people, design, indices, Weighting(np.ones(len(indices))), settings.arch_lag)
    after = (
        diagnose(people, design, indices, noise.weighting, settings.arch_lag, order)[0]
        if noise.candidates
        else before
    )
    return Analysis(
        source.suffix, source.tissue, source.region, *presence(people), table, noise, before, after
    )


def infer_contrast(
    people: StoredCohort, analysis: Analysis, design: Design, question: Question, settings: Group
) -> tuple[dict[str, Array], ContrastResult]:
    """The maps by statistic, with NaN where nothing is tested; and what the verdict needs of them."""
    hypothesis = question.hypothesis
    test = ContrastTest.prepare(people, design, hypothesis, question.scheme, analysis.noise.weighting)
    maps = test.parametric()
    if not np.isfinite(maps["p"]).any():
        raise BadDataError(
            f"No voxel of {analysis.suffix} in {analysis.tissue} has enough varying data. Check the maps, "
            "or lower group.min_coverage."
        )
    resampled = test.resample(analysis.region.mask, settings.cluster_p, settings.random_seed)
    maps |= resampled.maps()
    peaks, sizes = _peaks(resampled)
    clusters = (
        _cluster(maps, hypothesis.test, analysis.region, *pair) for pair in zip(peaks, sizes, strict=True)
    )
    evidence = Evidence.of(resampled, maps["p"], settings.criterion)
    return maps, ContrastResult(hypothesis, analysis, tuple(clusters), peaks, evidence)


def judge_contrast(results: Sequence[ContrastResult]) -> list[Verdict]:
    """For the results of one contrast, p-values across the tissues of each map, and across all maps."""
    across_tissues: dict[int, Array] = {}
    for suffix in {result.analysis.suffix for result in results}:
        places = [n for n, result in enumerate(results) if result.analysis.suffix == suffix]
        across_tissues |= zip(places, corrected_across([results[n].evidence for n in places]), strict=True)
    across_maps = corrected_across([result.evidence for result in results])
    # A false discovery rate can fall in a larger family, but a second hurdle must not let more through.
    return [Verdict(across_tissues[n], np.maximum(p, across_tissues[n])) for n, p in enumerate(across_maps)]


def _peaks(resampled: Resampled) -> tuple[Array, Array]:
    """Each cluster's strongest voxel and its size, the largest cluster first."""
    members = np.flatnonzero(resampled.clusters)
    members = members[np.argsort(-resampled.f[members], kind="stable")]
    _, firsts, sizes = np.unique(resampled.clusters[members], return_index=True, return_counts=True)
    order = np.lexsort((firsts, -sizes))
    return members[firsts[order]], sizes[order]


def _cluster(maps: dict[str, Array], test: str, region: Region, peak: int, size: int) -> Cluster:
    at = {name: float(values[peak]) for name, values in maps.items()}
    x, y, z = transform_points(region.grid.affine, region.voxels[peak].astype(float)).tolist()
    return Cluster(
        voxels=int(size),
        volume_mm3=size * region.grid.voxel_volume,
        p_cluster_fwe=10 ** -at.get("logpClusterFWE", np.nan),
        peak_stat=at[test],
        peak_z=at["z"],
        peak_p_fwe=10 ** -at.get("logpFWE", np.nan),
        peak_q_fdr=10 ** -at["logpFDR"],
        x=x,
        y=y,
        z=z,
    )
