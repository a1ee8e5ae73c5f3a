"""One map in one tissue: its weights and their diagnostics."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.stats import noise_model
from bids_hmri.stats.blocks import Block, Cohort
from bids_hmri.stats.designs.design import Design
from bids_hmri.stats.diagnostics import arch_lag, arch_test, variance_trend
from bids_hmri.stats.glm import false_discovery, fit_glm, leverages
from bids_hmri.stats.voxelwise import Weighting, estimate_kappa


@dataclass(frozen=True)
class NoiseOptions:
    method: str = "quiqi"  # or voxelwise, or none
    max_power: int | None = 4  # None chooses by evidence
    positive: bool = False
    groups: Array | None = None
    folds: Array | None = None  # if people have few values, each gets their weight from the other folds


@dataclass(frozen=True)
class Noise:
    weighting: Weighting
    power: int = 0
    candidates: list[dict[str, Any]] = field(default_factory=list)
    positive: bool = False  # whether the coefficients were kept from being negative


@dataclass(frozen=True)
class Residuals:
    """Diagnostics of one weighting."""

    spatial_variance: Array
    summary: dict[str, float]
    arch_p: Array  # adjusted for the false discovery rate


def folds_of(people: Array) -> Array:
    """For each row, one of ten numbers, which the rows of a person share."""
    return np.unique(people, return_inverse=True)[1] % 10


def fit_noise(cohort: Cohort, design: Design, indices: Array, options: NoiseOptions) -> Noise:
    """Each person's variance, from their (people, indices) motion `indices`: Corbin 2023, equation 1."""
    basis, ones = design.basis, np.ones(len(indices))
    if options.method == "none" and options.groups is None:
        return Noise(Weighting(ones))
    wanted = 0 if options.method == "none" else 5 if options.max_power is None else options.max_power
    power = highest = noise_model.identified_power(indices, wanted, basis.shape[1], options.groups)
    few = options.folds is not None
    families = [
        noise_model.choose_family(indices, p, basis.shape[1], options.positive, options.groups, few)
        for p in range(highest + 1)
    ]
    levelled = noise_model.without_offsets(cohort, basis)
    equal = noise_model.pool(levelled, basis, ones)
    best = noise_model.fit_variances(levelled, basis, families[-1], equal)

    # The richest model's residuals serve the simpler ones, which then need one pass each.
    rivals = [
        noise_model.pool(levelled, basis, noise_model.regress_variances(best, f)) for f in families[:-1]
    ]
    rivals.append(best)
    evidence = noise_model.evidence(rivals, [family.columns.shape[1] for family in families], equal)
    trends = [variance_trend(rival.spatial_variance, indices) for rival in rivals]
    if options.max_power is None:
        even = [p for p, trend in enumerate(trends) if trend.homoscedastic]
        power = (
            max(even, key=lambda p: evidence[p])
            if even
            else int(np.argmin([trend.r_squared for trend in trends]))
        )
        best = noise_model.fit_variances(levelled, basis, families[power], rivals[power])
    variances = best.variances
    if options.folds is not None:
        variances = noise_model.held_out_variances(best, families[power], options.folds)
    kappa = estimate_kappa(cohort, basis, variances) if options.method == "voxelwise" else 0.0
    candidates = [
        {
            "MaxPower": p,
            "Evidence": evidence[p],
            "GlobalR2": trend.r_squared,
            "Homoscedastic": trend.homoscedastic,
        }
        for p, trend in enumerate(trends)
    ]
    return Noise(Weighting(variances, kappa), power, candidates, families[power].positive)


def diagnose(
    cohort: Cohort, design: Design, indices: Array, weighting: Weighting, lag: int, order: Array | None = None
) -> tuple[Residuals, Array]:
    """Also returns the order of people for the ARCH test: by their fitted variance, unless given."""
    basis, lag = design.basis, arch_lag(len(indices), lag)
    first, second, counts = sum(cohort.map(partial(_moments, basis, weighting)), np.zeros((3, len(basis))))
    counts = np.maximum(counts, 1)
    free = 1 - leverages(basis, 1 / weighting.variances)
    spatial = noise_model.spatial_variance(first / counts, second / counts, free)
    trend = variance_trend(spatial, indices)
    order = np.argsort(trend.fitted, kind="stable") if order is None else order
    adjusted = false_discovery(np.concatenate(list(cohort.map(partial(_arch, basis, weighting, order, lag)))))
    fraction = np.sum(adjusted < 0.05) / max(np.isfinite(adjusted).sum(), 1)
    summary = {
        "GlobalR2": trend.r_squared,
        "GlobalR2ByChance": trend.by_chance,
        "GlobalP": trend.p,
        "ARCHFraction": fraction,
        "ARCHLag": lag,
    }
    return Residuals(spatial, summary, adjusted), order


def _moments(basis: Array, weighting: Weighting, block: Block) -> Array:
    fit = fit_glm(basis, block.values, weighting.weights(basis, block))
    return np.array([fit.residuals, fit.residuals**2, fit.present]) @ fit.usable.astype(float)


def _arch(basis: Array, weighting: Weighting, order: Array, lag: int, block: Block) -> Array:
    fit = fit_glm(basis, block.values, weighting.weights(basis, block))
    return np.where(fit.usable, arch_test(fit.residuals[order], fit.present[order], lag), np.nan)


def presence(cohort: Cohort) -> tuple[Array, Array]:
    """The people in each voxel, and each person's share of the voxels that have any."""
    by_voxel, by_person = zip(*cohort.map(_presence), strict=True)
    counts = np.concatenate(by_voxel)
    return counts, np.sum(by_person, axis=0) / max(np.count_nonzero(counts), 1)


def _presence(block: Block) -> tuple[Array, Array]:
    present = np.isfinite(block.values)
    return present.sum(0), present.sum(1)
