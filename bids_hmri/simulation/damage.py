"""Damaged tissue, whose values vary from one lesion to the next and within each."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.numerics.spatial.filters import shrink, smooth
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.simulation.head import DETAILS, LESION, NUCLEUS_VALUES, PROPERTIES, TISSUE_VALUES, Head

# Assumed PROPERTIES, in the order of the labels. The first two lie in white matter alone.
DAMAGE_VALUES = {
    "lesion": LESION,
    "oedema": (85.0, 0.54, 10.5, 0.66),
    "infarct": (85.0, 0.55, 12.0, 0.62),
    "tumour": (83.0, 0.60, 15.0, 0.72),
    "cavity": (98.0, 0.28, 3.0, 0.08),
}
_IN_WHITE = ("lesion", "oedema")
# Severity is the distance from white matter's values, as a multiple of that of those values.
_SEVERITIES, _RIM_TO_CORE = (0.65, 1.35), (0.8, 1.15)
_CORE_DEPTH = 3.0  # mm
_MOTTLING, _MOTTLING_FWHM = 0.1, 5.0  # the severity's SD within a lesion, and mm
_OWN_CHANGE = (
    0.12,
    0.08,
    0.25,
    0.08,
)  # the SD between lesions of each property's change, beside the severity
_IRON_RIMS, _IRON_R2STAR, _IRON_DEPTH = 0.15, 12.0, 1.6  # the share of lesions that have one; 1/s; mm


def with_damage(head: Head, labels: Volume, seed: int) -> Head:
    """Damage a lifelike head where the `labels` say: 0 for health, and 1 to 5 as in `DAMAGE_VALUES`."""
    assert head.details is not None
    kinds = np.round(labels.data)
    if not np.isin(kinds, range(len(DAMAGE_VALUES) + 1)).all():
        raise BadDataError(
            f"An image of damage holds 0, and 1 to 5 for {', '.join(DAMAGE_VALUES)}. Relabel it."
        )
    grid, rng = head.details.grid, np.random.default_rng([seed, 30])
    corner = np.round(np.linalg.solve(head.fractions.affine, grid.affine[:, 3])[:3]).astype(int)
    fractions, details = head.fractions.data.copy(), head.details.data.copy()
    tissues = fractions[:3, *(slice(start, start + n) for start, n in zip(corner, grid.shape, strict=True))]
    lesion = details[DETAILS.index("lesion")]
    sums = np.array(LESION, np.float32)[:, None, None, None] * lesion
    for label, kind in enumerate(DAMAGE_VALUES, 1):
        if not (kinds == label).any():
            continue
        drawn = labels.like((kinds == label).astype(np.float32))
        reach = resample(shrink(drawn, float(grid.spacing.min())), grid, 0.0).data
        share = reach * (tissues[1] - lesion).clip(0)
        if kind not in _IN_WHITE:
            taken = reach * (tissues[0] + tissues[2])
            tissues[::2] *= 1 - reach
            tissues[1] += taken
            details[: len(NUCLEUS_VALUES)] *= 1 - reach
            details[DETAILS.index("vein")] *= 1 - reach * (kind == "cavity")
            share += taken
        lesion += share
        sums += share * _values(kind, Volume(reach, grid.affine), rng)
    return replace(
        head,
        fractions=head.fractions.like(fractions),
        details=head.details.like(details),
        lesion_sums=head.details.like(sums),
    )


def _values(kind: str, reach: Volume, rng: np.random.Generator) -> Array:
    """The (4, x, y, z) PROPERTIES of one kind of damage."""
    white, typical = (
        np.array(values, np.float32)[:, None, None, None]
        for values in (TISSUE_VALUES["WM"], DAMAGE_VALUES[kind])
    )
    if kind == "cavity":
        return typical
    mottling = smooth(reach.like(rng.standard_normal(reach.data.shape, np.float32)), _MOTTLING_FWHM).data
    severity, iron = 1 + _MOTTLING * mottling / mottling.std(), np.zeros(reach.data.shape, np.float32)
    parts, count = ndimage.label(reach.data > 0.05)
    if kind == "lesion":
        depth = ndimage.distance_transform_edt(reach.data > 0.5, reach.grid.spacing)
        severity *= rng.uniform(*_SEVERITIES, count + 1)[parts] * np.interp(
            depth, (0, _CORE_DEPTH), _RIM_TO_CORE
        )
        has_core = np.bincount(parts[depth > _CORE_DEPTH], minlength=count + 1) > 0
        is_small = np.bincount(parts.ravel()) * reach.grid.voxel_volume < 3000
        has_rim = has_core & is_small & (rng.random(count + 1) < _IRON_RIMS)
        iron[has_rim[parts] & (depth < _IRON_DEPTH)] = _IRON_R2STAR
    own = rng.normal(1, _OWN_CHANGE, (count + 1, len(PROPERTIES))).T.astype(np.float32)[:, parts]
    values = np.maximum(white + own * severity * (typical - white), 0.2 * typical)
    values[PROPERTIES.index("R2star")] += iron
    return values
