"""From the magnetisation of each echo to the complex images that a scanner reconstructs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from bids_hmri.arrays import Array
from bids_hmri.simulation.scanner import add_noise
from bids_hmri.spatial.grid import Grid

_GHOST_CENTRE, _GHOST_WIDTH, _GHOST_PERIOD = (-22.0, -12.0, 32.0), 35.0, 19.0  # mm, from the image's centre


@dataclass(frozen=True, kw_only=True)
class Readout:
    zero_filling: float = 1.0  # voxels for each measured sample, along every axis
    partial_fourier: float = 1.0  # the measured share of k-space along the second axis
    g_factor: float = 1.0  # the noise's highest gain; the SNR holds where it is 1
    odd_even: tuple[float, float] = (0.0, 0.0)  # percent and degrees by which even echoes are off
    echo_correlation: float = 0.0  # of the noise of neighbouring echoes
    ghost: float = 0.0  # percent, at most, in two of the last three echoes

    @property
    def is_filtered(self) -> bool:
        return self.zero_filling > 1 or self.partial_fourier < 1


def ghost_patch(grid: Grid) -> Array:
    """The ghost's strength on the grid, which is 1 at its centre and a half at its rim."""
    distance = np.linalg.norm(grid.points() - grid.centre - _GHOST_CENTRE, axis=1).reshape(grid.shape)
    return (0.5 ** ((2 * distance / _GHOST_WIDTH) ** 2)).astype(np.float32)


def with_ghost(echoes: list[Array], grid: Grid, percent: float, rng: np.random.Generator) -> list[Array]:
    """Stripes along the second axis, in two of the last three echoes."""
    turns = np.arange(grid.shape[1], dtype=np.float32)[:, None] * float(grid.spacing[1] / _GHOST_PERIOD)
    echoes, gain = list(echoes), 1 + percent / 100 * ghost_patch(grid) * np.sin(2 * np.pi * turns)
    for n in rng.permutation(np.arange(len(echoes))[-3:])[:2]:
        echoes[n] = echoes[n] * gain
    return echoes


def read_out(
    echoes: Iterator[Array], grid: Grid, sigma: float, readout: Readout, rng: np.random.Generator
) -> Iterator[Array]:
    """`sigma` is the noise of a voxel of the result, in each channel, before the g-factor."""
    measured, gain = _measured(grid.shape, readout), _g_factor(grid, readout.g_factor)
    sigma /= float(np.sqrt(measured.mean()))
    percent, degrees = readout.odd_even
    memory, noise = np.float32(readout.echo_correlation), None
    for n, echo in enumerate(echoes):
        fresh = add_noise(np.zeros(grid.shape, np.float32), sigma, rng)
        noise = fresh if noise is None or not memory else memory * noise + np.sqrt(1 - memory**2) * fresh
        if n % 2 and (percent or degrees):
            echo = echo * np.complex64((1 + percent / 100) * np.exp(1j * np.radians(degrees)))
        signal = echo + gain * noise
        yield fft.ifftn(fft.fftn(signal.astype(np.complex64)) * measured) if readout.is_filtered else signal


def _measured(shape: tuple[int, ...], readout: Readout) -> Array:
    edge = 0.5 / readout.zero_filling
    x, y, z = np.meshgrid(*map(fft.fftfreq, shape), indexing="ij", sparse=True)
    return (abs(x) <= edge) & (abs(z) <= edge) & (y <= edge) & (y >= edge * (1 - 2 * readout.partial_fourier))


def _g_factor(grid: Grid, highest: float) -> Array:
    """Highest in the middle, with a step where a fold of the head ends."""
    if highest == 1:
        return np.ones(1, np.float32)
    points = grid.points() - grid.centre.astype(np.float32)
    middle = np.exp(-((points / np.array([50, 60, 70], np.float32)) ** 2).sum(1))
    folded = np.abs(points[:, 1]) < 35
    return (1 + (highest - 1) * middle * np.where(folded, 1, 0.7)).astype(np.float32).reshape(grid.shape)
