"""Carrying a participant's maps to the output spaces, and smoothing them there."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.names import MAP_SUFFIXES, sidecar_of
from bids_hmri.core.nifti import Header, read_volume
from bids_hmri.core.text import read_json
from bids_hmri.derivatives.spaces import OutputSpace, parse_spaces
from bids_hmri.derivatives.steps import Provenance
from bids_hmri.derivatives.storage import Storage
from bids_hmri.derivatives.templates import default_landmarks
from bids_hmri.numerics.anatomy.normalisation import Normaliser, rigid_part, without_blow_ups
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.participant.weights import TissueWeights
from bids_hmri.results.job import Combination, ImageKey, NativeMaps, Normalisation, SpaceMaps
from bids_hmri.results.plan import Job, RunPlan, provenance_of
from bids_hmri.results.run import MapSet, RunResult
from bids_hmri.settings.schema import ACPC, PURE_WEIGHTS, MapSettings


def gather_native_maps(
    job: Job, runs: Sequence[RunResult], final: Combination, settings: MapSettings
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


def prepare_template(outputs: Sequence[str]) -> None:
    """Work out what is the same for every head, while memory is still plentiful."""
    default_landmarks().prepare()
    template = default_landmarks().with_grey_nuclei
    for space in parse_spaces(outputs):
        if space.name == template.name and (grid := space.header(template).grid).matches(template.grid()):
            template.surroundings(grid)


def _to_be_stored(native: Sequence[NativeMaps], space: OutputSpace, storage: Storage) -> list[NativeMaps]:
    """Without what would be carried to the space in vain."""

    def needed(maps: NativeMaps) -> dict[ImageKey, Array]:
        suffixes = [suffix for suffix, _ in maps.images]
        return {
            (suffix, desc): values
            for (suffix, desc), values in maps.images.items()
            if storage.keeps_map(suffix, suffixes)
            and (not desc or storage.keeps(suffix, space.entities | {"desc": desc}))
        }

    return [replace(maps, images=needed(maps)) for maps in native if maps.analysed]


def to_space(
    space: OutputSpace,
    normalisation: Normalisation,
    tissues: Volume,
    native: Sequence[NativeMaps],
    fwhm: float,
    weights: TissueWeights | None = None,
    storage: Storage | None = None,
) -> Iterator[SpaceMaps]:
    """One result at a time, so that each can be written and freed. The tissues come once, for `native[0]`."""
    native = _to_be_stored(native, space, storage) if storage and storage.minimal else native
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
    healthy = (
        modulated[0],
        normaliser.modulate(weights.healthy_white) if weights.has_lesions else modulated[1],
    )
    is_direct = weights.kind != PURE_WEIGHTS and not normaliser.anti_alias(weights.tissues.grid)
    for maps in native:
        coverage = normaliser.coverage(maps.region.volume(maps.valid))
        empty = SpaceMaps(maps, space, header, normaliser.region, {})
        plain: dict[ImageKey, Array] = {}
        for (suffix, desc), values in maps.images.items():
            image = {(suffix, desc): normaliser.warp_map(maps.region.volume(values), coverage)}
            if desc:  # not needed for smoothing, so it is written and freed at once
                yield replace(empty, images=image)
            else:
                plain |= image
        first = replace(empty, tissues=modulated, priors=normaliser.priors) if maps is native[0] else empty
        yield replace(first, images=plain)
        if maps.analysed:
            warped = plain if is_direct else None
            del plain
            amounts = (tissue * (coverage >= 0.5) for tissue in healthy)
            for smoothed in _smooth_in_tissues(normaliser, maps, warped, weights, amounts, fwhm):
                yield replace(empty, images=smoothed, smoothing=fwhm, tissue_weights=weights.kind)


def _smooth_in_tissues(
    normaliser: Normaliser,
    source: NativeMaps,
    warped: Mapping[ImageKey, Array] | None,
    weights: TissueWeights,
    modulated: Iterable[Array],
    fwhm: float,
) -> Iterator[dict[ImageKey, Array]]:
    """One image at a time. From the `warped` maps if they are given, and else from the native ones."""
    keys, pure = [key for key in source.images if not key[1]], weights.kind == PURE_WEIGHTS
    # Susceptibility is near 0 in most tissue, so the pallidum would count as a blow-up. It has none.
    screened = [key for key in keys if key[0] != "Chimap"]
    blur, native = normaliser.anti_alias(source.region.grid), weights.pure if pure else weights.shares

    def smooth(tissue: int, amount: Array) -> Iterator[Array]:
        if warped is not None:
            total = without_blow_ups(amount, [warped[key] for key in screened])
            return normaliser.smooth_in_tissue((total * warped[key] for key in keys), total, tissue, fwhm)
        # Voxels are weighted before they are warped: a coarse grid would skip most of them, and
        # interpolation would mix the pure ones with their neighbours.
        each = without_blow_ups(
            native.data[tissue][source.region.mask] * source.valid, [source.images[key] for key in screened]
        )
        total = normaliser.modulate(source.region.volume(each))
        weighted = (normaliser.modulate(source.region.volume(each * source.images[key])) for key in keys)
        remaining = np.sqrt(max(fwhm**2 - blur**2, 0))
        return normaliser.smooth_in_tissue(weighted, total, tissue, remaining, amount if pure else None)

    for tissue, amount in enumerate(modulated):
        for (suffix, _), values in zip(keys, smooth(tissue, amount), strict=True):
            yield {(suffix, f"smooth{TISSUES[tissue]}"): values}
