"""Susceptibility follows from the main field in three steps.

The field of sources outside the brain is removed by the Laplacian boundary value method (Zhou 2014). The rest
is inverted by weighted least squares with total variation, solved by ADMM. Last, the sign of phase is read
from what the map shows. Filters work on real images in the Fourier domain.
"""

from functools import partial

import numpy as np
from scipy import fft

from bids_hmri.core.arrays import Array, Grid, Volume, translation
from bids_hmri.core.compiled import kernel
from bids_hmri.core.parallel import in_parallel, slices, thread_count
from bids_hmri.numerics.spatial.filters import smooth

_MOST_STEPS = 40
_DEPTH = 0.2  # of the mask's size: how far its voxels typically lie from the rim

_ROUNDS, _ITERATIONS = 3, 7
_SLOPE_STIFFNESS, _FIELD_STIFFNESS = 0.015, 0.2  # of ADMM's two constraints; they change only its speed
_RELAXATION = 1.7
_ROUGHLY = 0.04  # the tolerance for what the sources leave of the field, which is small
_USUAL_PENALTY, _PENALTY_PER_NOISE = 2e-4, 0.12  # the least that is chosen; above it, a share of the noise
_EDGE = 0.008  # ppm per voxel that halve the usual penalty
_OUTSIDE = 0.08  # the share of the penalty outside the mask, where sources stand in for the background
_LEAST_SHARE = 0.05  # of the penalty, which stays on any edge

_LEAST_CONTRAST = 0.03  # ppm; an adult's pallidum has about 0.15 over white matter
_TAIL, _LEAST_SKEW = 0.3, 1.3  # the percent in each tail; how much further one must reach than the other
_LEAST_LEAD = 0.17  # over one half, of the share of those voxels that has one sign
_FEWEST_VOXELS = 20


def padded_grid(grid: Grid, margin: float) -> Grid:
    """Return `grid` with at least `margin` mm more on each side, and sizes that transform quickly."""
    least = np.array(grid.shape) + 2 * np.ceil(margin / grid.spacing).astype(int)
    shape = np.array([fft.next_fast_len(int(size), real=True) for size in least])
    return Grid(tuple(shape.tolist()), grid.affine @ translation(-((shape - grid.shape) // 2)))


def place_in(grid: Grid, padded: Grid) -> tuple[slice, ...]:
    """Return the three slices at which `grid` lies in its `padded` one."""
    starts = [(whole - size) // 2 for size, whole in zip(grid.shape, padded.shape, strict=True)]
    return tuple(slice(start, start + size) for start, size in zip(starts, grid.shape, strict=True))


def _forward(image: Array) -> Array:
    return fft.rfftn(image, workers=thread_count())


def _backward(spectrum: Array, grid: Grid) -> Array:
    """The `spectrum` is overwritten."""
    return fft.irfftn(spectrum, grid.shape, overwrite_x=True, workers=thread_count())


def _waves(grid: Grid) -> list[Array]:
    """Cycles per mm along each axis, to be broadcast against a spectrum."""
    cycles = [fft.fftfreq(grid.shape[0]), fft.fftfreq(grid.shape[1]), fft.rfftfreq(grid.shape[2])]
    scaled = [(f / size).astype(np.float32) for f, size in zip(cycles, grid.spacing, strict=True)]
    return list(np.meshgrid(*scaled, indexing="ij", sparse=True))


def _roughness(grid: Grid) -> Array:
    """Minus the Laplacian of differences between neighbours, in 1/mm²."""
    sizes, pi = grid.spacing.astype(np.float32), np.float32(np.pi)
    x, y, z = ((2 * np.sin(pi * k * h) / h) ** 2 for k, h in zip(_waves(grid), sizes, strict=True))
    return x + y + z


def dipole(grid: Grid, direction: Array) -> Array:
    """Return the (x, y, z // 2 + 1) spectrum that takes susceptibility to the field's relative offset.

    The main field lies along the (3,) unit vector `direction` of the world.
    """
    cosines = (direction @ grid.affine[:3, :3] / grid.spacing).astype(np.float32)
    x, y, z = _waves(grid)
    along = x * cosines[0] + y * cosines[1] + z * cosines[2]
    response = 1 / 3 - along**2 / np.maximum(x**2 + y**2 + z**2, 1e-20)
    response[0, 0, 0] = 0
    return response


def interior(mask: Array) -> Array:
    """Return the voxels of an (x, y, z) `mask` whose six neighbours lie in it too."""
    inside = np.zeros_like(mask)
    middle = (slice(1, -1),) * 3
    inside[middle] = mask[middle]
    for axis in range(3):
        for side in (slice(2, None), slice(None, -2)):
            inside[middle] &= mask[(*middle[:axis], side, *middle[axis + 1 :])]
    return inside


def curvature(image: Volume, inside: Array) -> Array:
    """Return minus an (x, y, z) `image`'s Laplacian per mm², or 0 beyond `inside` and on the grid's faces."""
    out = np.zeros(inside.shape, np.float32)
    _curvature(image.data, inside, (image.grid.spacing**-2).astype(np.float32), out)
    return out


@kernel
def _curvature(image: Array, inside: Array, per_area: Array, out: Array) -> None:
    for x in range(1, image.shape[0] - 1):
        for y in range(1, image.shape[1] - 1):
            for z in range(1, image.shape[2] - 1):
                if inside[x, y, z]:
                    twice = image[x, y, z] + image[x, y, z]
                    out[x, y, z] = (
                        (twice - image[x - 1, y, z] - image[x + 1, y, z]) * per_area[0]
                        + (twice - image[x, y - 1, z] - image[x, y + 1, z]) * per_area[1]
                        + (twice - image[x, y, z - 1] - image[x, y, z + 1]) * per_area[2]
                    )


def local_field(total: Volume, inside: Array, tolerance: float = 6e-3) -> Array:
    """Remove from a `total` field the harmonic one that equals it on the rim around the mask `inside`.

    All are (x, y, z). The result has the field's unit, and is 0 outside. Conjugate gradients solve Poisson's
    equation, helped by its solution without a rim. The grid should have sizes that transform quickly. They
    stop when a step changes the result by less than the share `tolerance`.
    """
    grid, residual = total.grid, curvature(total, inside)
    depth = _DEPTH * (np.count_nonzero(inside) * grid.voxel_volume) ** (1 / 3)
    without_rim = 1 / (_roughness(grid) + np.float32(depth**-2))
    local, direction, before = np.zeros_like(residual), np.zeros_like(residual), np.inf
    for _ in range(_MOST_STEPS):
        guess = _backward(_forward(residual) * without_rim, grid) * inside
        size = float(np.vdot(residual, guess))
        if size <= 0:
            break
        direction = guess + np.float32(size / before) * direction
        bent, before = curvature(total.like(direction), inside), size
        step = np.float32(size / float(np.vdot(direction, bent)))
        local += step * direction
        residual -= step * bent
        if step**2 * np.vdot(direction, direction) < tolerance**2 * np.vdot(local, local):
            break
    return local


def penalty_for(field: Volume, inside: Array) -> float:
    """Choose the penalty by the noise that an (x, y, z) local `field` in ppm shows as roughness `inside`."""
    per_area = field.grid.spacing**-2
    gain = np.sqrt((2 * per_area.sum()) ** 2 + 2 * (per_area**2).sum())
    noise = 1.4826 * np.median(np.abs(curvature(field, inside)[inside][::5])) / gain
    return float(f"{max(_USUAL_PENALTY, _PENALTY_PER_NOISE * noise):.2g}")


def invert_dipole(field: Volume, inside: Array, weights: Array, dipole: Array, penalty: float) -> Array:
    """Return the χ that minimises ½·Σ `weights`·(`dipole` * χ − `field`)² + `penalty`·Σ |∇χ|, all in ppm.

    The images are (x, y, z), and `dipole` is a spectrum. Two things would shrink χ's contrasts, and are
    mended between the rounds. The penalty is eased on the edges that were found. And the local field gets
    back the part of the found sources' own field that looks like background from `inside`.
    """
    solver, edge = _Solver(field, weights * inside, dipole), _EDGE * np.sqrt(penalty / _USUAL_PENALTY)
    penalties = np.where(inside, np.float32(penalty), np.float32(_OUTSIDE * penalty))
    chi = solver.advance(field.data, penalties)
    for _ in range(_ROUNDS - 1):
        own = _backward(_forward(chi * inside) * dipole, field.grid)
        whole = own + local_field(field.like(field.data - own), inside, _ROUGHLY)
        chi = solver.advance(whole, penalties * _eased(field.like(chi), inside, edge))
    return chi


def _relative_sizes(grid: Grid) -> Array:
    """Gradients are taken per voxel of the mean size."""
    return (grid.spacing / grid.voxel_volume ** (1 / 3)).astype(np.float32)


def _eased(chi: Volume, inside: Array, edge: float) -> Array:
    calm = smooth(chi, 1.65 * chi.grid.voxel_volume ** (1 / 3)).data
    steepness = sum(
        np.square((np.roll(calm, -1, axis) - calm) / (np.float32(edge) * size))
        for axis, size in enumerate(_relative_sizes(chi.grid))
    )
    return np.maximum(1 / (1 + steepness * inside), np.float32(_LEAST_SHARE))


class _Solver:
    """Each constraint keeps the sum of its variable and its multiplier, from which both follow."""

    def __init__(self, field: Volume, weights: Array, dipole: Array) -> None:
        self.grid, self.dipole, sizes = field.grid, dipole, _relative_sizes(field.grid)
        self.per_size, self.planes = 1 / sizes, slices(self.grid.shape[0], 8)
        slopes = _roughness(Grid(self.grid.shape, np.diag([*sizes, 1])))
        divisor = _FIELD_STIFFNESS * dipole**2 + _SLOPE_STIFFNESS * slopes
        divisor[0, 0, 0] = np.inf
        self.from_field, self.from_slopes = _FIELD_STIFFNESS * dipole / divisor, _SLOPE_STIFFNESS / divisor
        self.pull = weights / (weights + np.float32(_FIELD_STIFFNESS))
        self.field_state, self.field_aim = field.data.copy(), field.data.copy()
        self.slope_state, self.slope_aim = np.zeros((2, 3, *self.grid.shape), np.float32)
        self.pushes = np.zeros(self.grid.shape, np.float32)

    def advance(self, measured: Array, penalties: Array) -> Array:
        thresholds = penalties / np.float32(_SLOPE_STIFFNESS)
        per_size, slope_aim, pushes = self.per_size, self.slope_aim, self.pushes

        def update(chi: Array, fitted: Array, chunk: slice) -> None:
            images = (fitted, measured, self.pull, self.field_state, self.field_aim)
            _update_field(*(image[chunk].reshape(-1) for image in images))
            _update_slopes(chi, per_size, thresholds, self.slope_state, slope_aim, chunk.start, chunk.stop)

        for _ in range(_ITERATIONS):
            solved, pushed = _forward(self.field_aim), _forward(pushes)
            solved *= self.from_field
            pushed *= self.from_slopes
            solved += pushed
            fitted = _backward(np.multiply(solved, self.dipole, out=pushed), self.grid)
            chi = _backward(solved, self.grid)
            in_parallel(partial(update, chi, fitted), self.planes)
            in_parallel(lambda c: _pushes(slope_aim, per_size, pushes, c.start, c.stop), self.planes)
        return chi


@kernel
def _update_field(fitted: Array, measured: Array, pull: Array, state: Array, aim: Array) -> None:
    for n in range(len(state)):
        before = state[n] + pull[n] * (measured[n] - state[n])
        state[n] += np.float32(_RELAXATION) * (fitted[n] - before)
        aim[n] = state[n] + np.float32(2) * pull[n] * (measured[n] - state[n])


@kernel
def _update_slopes(
    chi: Array, per_size: Array, thresholds: Array, state: Array, aim: Array, start: int, stop: int
) -> None:
    """The gradient shrinks as a whole, so that no direction is favoured. The grid is periodic."""
    nx, ny, nz = chi.shape
    one, relaxation = np.float32(1), np.float32(_RELAXATION)
    above = np.empty(nz, np.float32)
    for x in range(start, stop):
        for y in range(ny):
            here, beside, ahead = chi[x, y], chi[(x + 1) % nx, y], chi[x, (y + 1) % ny]
            above[:-1], above[-1] = here[1:], here[0]
            a, b, c = state[0, x, y], state[1, x, y], state[2, x, y]
            for z in range(nz):
                threshold = thresholds[x, y, z]
                kept = one - threshold / max(np.sqrt(a[z] * a[z] + b[z] * b[z] + c[z] * c[z]), threshold)
                a[z] += relaxation * ((beside[z] - here[z]) * per_size[0] - kept * a[z])
                b[z] += relaxation * ((ahead[z] - here[z]) * per_size[1] - kept * b[z])
                c[z] += relaxation * ((above[z] - here[z]) * per_size[2] - kept * c[z])
                kept = one - threshold / max(np.sqrt(a[z] * a[z] + b[z] * b[z] + c[z] * c[z]), threshold)
                gain = kept + kept - one
                aim[0, x, y, z], aim[1, x, y, z], aim[2, x, y, z] = gain * a[z], gain * b[z], gain * c[z]


@kernel
def _pushes(slopes: Array, per_size: Array, out: Array, start: int, stop: int) -> None:
    """The adjoint of the gradient."""
    for x in range(start, stop):
        for y in range(out.shape[1]):
            for z in range(out.shape[2]):
                out[x, y, z] = (
                    (slopes[0, x - 1, y, z] - slopes[0, x, y, z]) * per_size[0]
                    + (slopes[1, x, y - 1, z] - slopes[1, x, y, z]) * per_size[1]
                    + (slopes[2, x, y, z - 1] - slopes[2, x, y, z]) * per_size[2]
                )


def sign_of_nuclei(pallidum: Array, white: Array) -> int:
    """Return the sign of `pallidum` over `white` matter, each (voxels,) in ppm, or 0 for no answer."""
    if min(len(pallidum), len(white)) < _FEWEST_VOXELS:
        return 0
    contrast = np.median(pallidum) - np.median(white)
    return int(np.sign(contrast)) if abs(contrast) > _LEAST_CONTRAST else 0


def sign_of_sources(chi: Array, r2star: Array | None) -> int:
    """Return the sign of veins and iron in (voxels,) `chi` in ppm, or 0 for no answer.

    `r2star` is in 1/s, at the same voxels. Two signs are read, and must not contradict each other.
    """
    if len(chi) * _TAIL / 100 < _FEWEST_VOXELS:
        return 0
    return int(np.sign(_sign_of_extremes(chi) + (0 if r2star is None else _sign_of_veins(chi, r2star))))


def _sign_of_veins(chi: Array, r2star: Array) -> int:
    """Most of the voxels that decay fastest hold blood or iron."""
    above = chi[r2star >= np.percentile(r2star, 100 - _TAIL)] > np.median(chi)
    lead = above.mean() - 0.5
    return int(np.sign(lead)) if abs(lead) > max(_LEAST_LEAD, 2.5 / np.sqrt(len(above))) else 0


def _sign_of_extremes(chi: Array) -> int:
    """Veins and iron reach further above the bulk of a brain than myelin and calcium reach below it."""
    low, middle, high = np.percentile(chi, [_TAIL, 50, 100 - _TAIL])
    above, below = high - middle, middle - low
    return int(above > _LEAST_SKEW * below) - int(below > _LEAST_SKEW * above)
