"""Damaged tissue is darker than white matter, and lies where no healthy grey matter or fluid would.

Its values may equal those of the cortex, so its shape and its place must decide. A small network weighs
those. It has learned from simulated patients, with real anatomy and real lesions' shapes.
"""

from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.numerics.anatomy.brightness import Brightness, spilled
from bids_hmri.numerics.anatomy.landmarks import Landmarks
from bids_hmri.numerics.anatomy.network import SIDE_MULTIPLE, Network
from bids_hmri.numerics.anatomy.template import WORKING_SPACING
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import shrink, smooth, smooth_weighted
from bids_hmri.numerics.spatial.resampling import sample

# The network was trained on inputs that these define. To change one, train it again.
_GREY = 0.58  # the brightness to which every head's grey matter is brought
_WHITE, _BRIGHTEST = 0.9, 0.97  # brightness from which a voxel sets WM's other values, and is never damaged
_R2STAR_LIMITS, _WATER_LIMIT = (0, 3), 0.5  # multiples of WM's R2*, and the log of the amplitude over WM's
_WATER_SPACING, _WATER_FWHM = 4.0, 25.0  # mm, of WM's amplitude around a place, which follows the coil
_NEARBY = 2.5  # mm FWHM

COARSEST = 2.6  # mm, the side of a cube of a voxel's volume; the network has seen none larger
_CHUNK = 100_000  # voxels whose features are held at once
_LIKELY, _DOUBTFUL = 0.5, 0.12  # chances: of a damaged voxel, and of one in its rim
_CERTAIN, _CERTAIN_SHARE = 0.9, 0.25  # a chance, and the share of a lesion that must reach it
_LEAST_VOLUME = 8.0  # mm³
_LIKELY_IN_VOID = 0.6  # the cortex between fingers of oedema would otherwise count too
_MANY = 3000.0  # mm³ of certain lesions outside voids; in such a head, the uncertain ones are mostly true too


@dataclass(frozen=True)
class Signs:
    """What shows damage. All are (x, y, z) on the grid of the brightness."""

    brightness: Brightness  # from R1 and MTsat
    r2star: Array | None
    amplitude: Array | None  # PD, with the receive field's bias
    voids: Array


@dataclass(frozen=True)
class Inputs:
    channels: Volume  # an upright grid in the template's proportions, placed in the head's world
    candidates: Region  # on the head's grid
    own: Array  # their (2, voxels) brightness: their own, and that of their neighbours


def find_damage(signs: Signs, warp: Warp, landmarks: Landmarks, network: Network) -> Array:
    """Return the (x, y, z) share of damage: 1 in it, and under 0.5 in its rim."""
    grid = signs.brightness.image.grid
    if grid.voxel_volume > COARSEST**3:
        return signs.voids.astype(np.float32)
    chance = _chances(inputs_of(signs, warp, landmarks), network)
    parts = masks.Parts(chance > np.where(signs.voids, np.float32(_LIKELY_IN_VOID), _LIKELY), grid)
    is_certain, in_void = parts.mean(chance > _CERTAIN) > _CERTAIN_SHARE, parts.mean(signs.voids)
    has_many = parts.volumes[is_certain & (in_void < 0.5)].sum() > _MANY
    found = parts.select((is_certain | (in_void > 0) | has_many) & (parts.volumes >= _LEAST_VOLUME))
    if signs.voids.any():  # blood and fat are bright, and show only by what encloses them
        found |= masks.fill_holes(found) & signs.voids
    rim = (chance > _DOUBTFUL) & (has_many | spilled(found, grid))
    return np.where(found, 1, np.minimum(chance, _LIKELY - 0.01) * rim).astype(np.float32)


def _chances(inputs: Inputs, network: Network) -> Array:
    features, candidates = inputs.channels.like(network.describe(inputs.channels.data)), inputs.candidates

    def of_chunk(chunk: slice) -> Array:
        return network.chance(np.vstack([sample(features, candidates.points(chunk)), inputs.own[:, chunk]]))

    return candidates.volume(
        np.concatenate(in_parallel(of_chunk, slices(len(candidates.voxels), _CHUNK)))
    ).data


def inputs_of(signs: Signs, warp: Warp, landmarks: Landmarks) -> Inputs:
    """Prepare what the network sees of a head, given a coarse `warp` from the default template."""
    brightness, image = signs.brightness, signs.brightness.image
    level = np.interp(image.data, (-1, 0, brightness.grey, 1, 2), (-1, 0, _GREY, 1, 2)).astype(np.float32)
    measured, upright = brightness.measured, _upright_grid(landmarks)
    white = measured & (level > _WHITE)
    grid = Grid(upright.shape, warp.affine @ upright.affine)
    points = grid.points()
    blur = np.sqrt(np.maximum(WORKING_SPACING**2 - image.grid.spacing**2, 0))
    maps = (level, _iron(signs.r2star, measured, white), _water(signs.amplitude, image.like(white), measured))
    rows = [sample(smooth(image.like(values), blur), points, 0.0) for values in (*maps, signs.voids)]
    rows += [*sample(landmarks.expectations, warp.to_template(points), 0.0)]
    rows.append(sample(landmarks.usual_white, upright.points(), 0.0))
    candidates = Region(image.grid, measured & (level < _BRIGHTEST))
    own = np.array([values[candidates.mask] for values in (level, smooth(image.like(level), _NEARBY).data)])
    return Inputs(Volume(np.reshape(rows, (-1, *grid.shape)), grid.affine), candidates, own)


def _upright_grid(landmarks: Landmarks) -> Grid:
    working = landmarks.template.working
    box = bounding_box(working.data[:2].sum(0) > 0.5)
    sides = (slice(side.start, side.stop + (side.start - side.stop) % SIDE_MULTIPLE) for side in box)
    return working.grid.crop(tuple(sides))


def _iron(r2star: Array | None, measured: Array, white: Array) -> Array:
    """0 in white matter, and wherever it is not known."""
    if r2star is None:
        return np.zeros(measured.shape, np.float32)
    return (np.clip(r2star / np.median(r2star[white]), *_R2STAR_LIMITS) - 1) * measured


def _water(amplitude: Array | None, white: Volume, measured: Array) -> Array:
    """Likewise."""
    water = np.zeros(measured.shape, np.float32)
    if amplitude is not None:
        logs = np.log(np.maximum(amplitude / np.median(amplitude[white.data]), 0.01))
        sums, shares = (shrink(white.like(v), _WATER_SPACING) for v in (logs * white.data, white.data))
        usual = smooth_weighted(
            sums.like(sums.data / np.maximum(shares.data, 1e-6)), shares.data, _WATER_FWHM
        )
        around = sample(usual, Region(white.grid, measured))
        water[measured] = (
            np.nan_to_num(logs[measured] - around).clip(-_WATER_LIMIT, _WATER_LIMIT) / _WATER_LIMIT
        )
    return water
