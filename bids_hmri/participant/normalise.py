"""Carrying a participant's maps to the output spaces, and smoothing them there."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_hmri.anatomy.normalisation import Normaliser, rigid_part, without_blow_ups
from bids_hmri.anatomy.template import TISSUES
from bids_hmri.arrays import Array
from bids_hmri.derivatives.names import MAP_SUFFIXES, sidecar_of
from bids_hmri.derivatives.spaces import OutputSpace
from bids_hmri.derivatives.steps import Provenance
from bids_hmri.errors import BadDataError
from bids_hmri.images.nifti import Header, read_volume
from bids_hmri.participant.weights import TissueWeights
from bids_hmri.results.job import Combination, ImageKey, NativeMaps, Normalisation, SpaceMaps
from bids_hmri.results.plan import Job, RunPlan, provenance_of
from bids_hmri.results.run import MapSet, RunResult
from bids_hmri.settings.schema import ACPC, PURE, Maps
from bids_hmri.spatial.grid import Region, Volume
from bids_hmri.spatial.resampling import resample, sample
from bids_hmri.text.documents import read_json
from bids_hmri.threads import in_parallel


def gather_native_maps(
    job: Job, runs: Sequence[RunResult], final: Combination, settings: Maps
) -> list[NativeMaps]:
    """All that goes to the output spaces. The first are the job's main maps, with their errors."""
    region = runs[0].reference.region

    def values_of(
        maps: MapSet, entities: dict[str, str], plans: Sequence[RunPlan], desc: str = ""
    ) -> NativeMaps:
        images = {(MAP_SUFFIXES[name], desc): m.value for name, m in maps.maps.items()}
        return NativeMaps(
            entities, provenance_of(plans).updated(steps=maps.steps), region, maps.valid, images
        )

    main: dict[ImageKey, Array] = {}
    for name, m in final.maps.maps.items():
        parts = {"": m.value, "error": m.error if settings.errors else None}
        parts["stderr"] = m.stderr if settings.standard_errors else None
        main |= {(MAP_SUFFIXES[name], desc): values for desc, values in parts.items() if values is not None}
    return [
        replace(values_of(final.maps, job.entities, job.runs), images=main, analysed=True),
        *read_supplied_maps(job.supplied.maps, job.entities, provenance_of(job.runs), region),
        *(values_of(run.maps, run.plan.entities, [run.plan]) for run in runs if len(runs) > 1),
        *([values_of(final.mean, job.entities, job.runs, "mean")] if final.mean else []),
    ]


def read_supplied_maps(
    paths: Mapping[str, Path], entities: dict[str, str], provenance: Provenance, region: Region
) -> list[NativeMaps]:
    """The user's own maps, such as FA, by suffix; 0 and NaN count as no value."""
    maps = []
    for suffix, path in paths.items():
        image = read_volume(path)
        known = np.isfinite(image.data) & (image.data != 0)
        total, share = sample(image.like(np.array([np.where(known, image.data, 0), known])), region, 0.0)
        if not (valid := share >= 0.5).any():
            raise BadDataError(
                f"{path} has no value in the head. It must be aligned with the PDw in world space."
            )
        units = read_json(sidecar_of(path)).get("Units") if sidecar_of(path).exists() else None
        origin = provenance.updated(sources=[path.as_uri()], units=units or "arbitrary")
        images = {(suffix, ""): valid * total / np.maximum(share, 0.5)}
        maps.append(NativeMaps(entities, origin, region, valid, images, analysed=True))
    return maps


def to_space(
    space: OutputSpace,
    normalisation: Normalisation,
    tissues: Volume,
    native: Sequence[NativeMaps],
    fwhm: float,
    weights: TissueWeights | None = None,
) -> Iterator[SpaceMaps]:
    """One result at a time, so that each can be written and freed. The tissues come once, for `native[0]`."""
    if space.name == ACPC:
        return _move_rigidly(space, normalisation, tissues, native)
    return _warp(space, normalisation, weights or TissueWeights(tissues), native, fwhm)


def _move_rigidly(
    space: OutputSpace, normalisation: Normalisation, tissues: Volume, native: Sequence[NativeMaps]
) -> Iterator[SpaceMaps]:
    grid = normalisation.template.grid(space.resolution or round(float(tissues.grid.spacing.min()), 2))
    matrix, header = rigid_part(normalisation.warp), Header.for_grid(grid)
    for maps in native:
        coverage = resample(maps.region.volume(maps.valid).moved(matrix), grid, 0.0).data
        region = Region(grid, coverage >= 0.5)
        for key, values in maps.images.items():
            moved = sample(maps.region.volume(values).moved(matrix), region, 0.0) / coverage[region.mask]
            yield SpaceMaps(maps, space, header, region, {key: moved})
        if maps is native[0]:
            yield SpaceMaps(maps, space, header, region, {}, sample(tissues.moved(matrix), region, 0.0))


def _warp(
    space: OutputSpace,
    normalisation: Normalisation,
    weights: TissueWeights,
    native: Sequence[NativeMaps],
    fwhm: float,
) -> Iterator[SpaceMaps]:
    header = space.header(normalisation.template)
    normaliser = Normaliser(normalisation.warp, normalisation.template, header.grid)
    modulated = normaliser.modulate(weights.tissues)
    healthy = normaliser.modulate(weights.shares) if weights.has_lesions else modulated[:2]
    for maps in native:
        coverage = normaliser.coverage(maps.region.volume(maps.valid))
        plain: dict[ImageKey, Array] = {}
        for (suffix, desc), values in maps.images.items():
            image = {(suffix, desc): normaliser.warp_map(maps.region.volume(values), coverage)}
            if desc:  # not needed for smoothing, so it is written and freed at once
                yield SpaceMaps(maps, space, header, normaliser.region, image)
            else:
                plain |= image
        warped = SpaceMaps(maps, space, header, normaliser.region, plain)
        yield replace(warped, tissues=modulated, priors=normaliser.priors) if maps is native[0] else warped
        if maps.analysed:
            smoothed = _smooth_in_tissues(normaliser, warped, weights, healthy * (coverage >= 0.5), fwhm)
            yield replace(warped, images=smoothed, smoothing=fwhm, tissue_weights=weights.kind)


def _smooth_in_tissues(
    normaliser: Normaliser, warped: SpaceMaps, weights: TissueWeights, modulated: Array, fwhm: float
) -> dict[ImageKey, Array]:
    source, keys, pure = warped.source, list(warped.images), weights.kind == PURE
    # Susceptibility is near 0 in most tissue, so the pallidum would count as a blow-up. It has none.
    screened = [key for key in keys if key[0] != "Chimap"]
    blur, native = normaliser.anti_alias(source.region.grid), weights.pure if pure else weights.shares

    def smooth(tissue: int) -> list[Array]:
        if not blur and not pure:
            maps = [warped.images[key] for key in keys]
            total = without_blow_ups(modulated[tissue], [warped.images[key] for key in screened])
            return normaliser.smooth_in_tissue([total * values for values in maps], total, tissue, fwhm)
        # Voxels are weighted before they are warped: a coarse grid would skip most of them, and
        # interpolation would mix the pure ones with their neighbours.
        maps = [source.images[key] for key in keys]
        each = without_blow_ups(
            native.data[tissue][source.region.mask] * source.valid, [source.images[key] for key in screened]
        )
        total, *weighted = (normaliser.modulate(source.region.volume(each * v)) for v in (1, *maps))
        remaining = np.sqrt(max(fwhm**2 - blur**2, 0))
        return normaliser.smooth_in_tissue(
            weighted, total, tissue, remaining, modulated[tissue] if pure else None
        )

    return {
        (suffix, f"smooth{tissue}"): values
        for tissue, results in zip(TISSUES[:2], in_parallel(smooth, range(2)), strict=True)
        for (suffix, _), values in zip(keys, results, strict=True)
    }
