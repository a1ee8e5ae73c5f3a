"""A contrast's estimate and uncorrected p in one block of voxels, for each kind of test."""

from dataclasses import dataclass

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.stats.blocks import Block
from bids_hmri.stats.clustered import clustered
from bids_hmri.stats.glm import contrast_statistics, fit_glm, p_and_z
from bids_hmri.stats.joint import hotelling
from bids_hmri.stats.sandwich import FEWEST_DOF, sandwich
from bids_hmri.stats.voxelwise import Weighting

Maps = dict[str, Array]  # by statistic, each as (voxels,)


@dataclass(frozen=True)
class Contrast:
    basis: Array  # (people, p), with the tested columns last
    rows: Array  # (q, p)
    test: str
    tail: int
    weighting: Weighting

    def with_sandwich(self, dof_factor: float, block: Block) -> Maps:
        weights, tested = self.weighting.weights(self.basis, block), len(self.rows)
        fit = fit_glm(self.basis, block.values, weights)
        maps, robust = (
            contrast_statistics(fit, self.rows, self.test),
            sandwich(self.basis, tested, weights, fit),
        )
        # Where gaps in the data leave one person in a level, only the model can give their variance.
        possible, plain_dof = robust.dof > 0.5, np.where(fit.usable, fit.dof, np.nan)
        dof = np.where(possible, np.minimum(dof_factor * robust.dof, fit.dof), plain_dof)
        f = np.where(possible, robust.f(tested, dof), _f(maps))
        if self.test == "t":
            ratio = np.divide(_f(maps), f, out=np.ones_like(f), where=f > 0)
            maps["stderr"] = np.sqrt(maps["variance"] * ratio)
        return maps | self._tail_areas(f, tested, dof, maps.get("t"))

    def with_own_noise(self, own: Array, block: Block) -> Maps:
        weighted = fit_glm(self.basis, block.values, self.weighting.weights(self.basis, block))
        fit = fit_glm(self.basis, block.values, 1 / own)
        maps, tested = (contrast_statistics(each, self.rows, self.test) for each in (weighted, fit))
        if self.test == "t":
            maps["stderr"] = np.sqrt(tested["variance"])
        dof = np.where(fit.usable, fit.dof, np.nan)
        return maps | self._tail_areas(_f(tested), len(self.rows), dof, tested.get("t"))

    def in_blocks(self, blocks: Array, block: Block) -> Maps:
        weights, tested = self.weighting.weights(self.basis, block), len(self.rows)
        fits = [fit_glm(self.basis, values, weights) for values in block.maps]
        found = clustered(self.basis, tested, weights, fits, blocks)
        maps = {"F": found.f} | _shares(found.shares)
        if self.test == "t" and len(fits) == 1:
            effect, scale = (self.rows @ fits[0].coefficients)[0] + 0 * found.f, self.rows[0, -1] ** 2
            maps = {
                "effect": effect,
                "variance": scale * found.variance,
                "varianceCR0": scale * found.uncorrected,
            }
            maps |= {"stderr": np.sqrt(maps["variance"]), "t": np.copysign(np.sqrt(found.f), effect)}
        return maps | self._tail_areas(found.f, tested * len(fits), found.dof, maps.get("t"))

    def jointly(self, own: Array, block: Block) -> Maps:
        """Of independent people. Where they are too few for a sandwich, their `own` noise serves."""
        weights, tested = self.weighting.weights(self.basis, block), len(self.rows)
        fits = [fit_glm(self.basis, values, weights) for values in block.maps]
        plain, robust = (
            hotelling(fits, self.rows),
            clustered(self.basis, tested, weights, fits, np.arange(len(own))),
        )
        f, dof = robust.f, robust.dof
        if (few := np.isfinite(plain.f) & ~(dof > FEWEST_DOF)).any():
            other = hotelling(
                [fit_glm(self.basis, values[:, few], 1 / own) for values in block.maps], self.rows
            )
            f[few], dof[few] = other.f, other.dof
        return {"F": plain.f} | _shares(plain.shares) | self._tail_areas(f, tested * len(fits), dof, None)

    def _tail_areas(self, f: Array, tested: int, dof: Array, t: Array | None) -> Maps:
        maps = p_and_z(f, tested, dof, None if t is None else np.sign(t)) | {"dof": dof}
        if self.tail and t is not None:
            maps["p"] = np.where(self.tail * t > 0, maps["p"] / 2, 1 - maps["p"] / 2)
        return maps


def share_name(number: int) -> str:
    """Of the statistic that holds one map's share in a joint test."""
    return f"share{number}"


def _shares(shares: Array) -> Maps:
    return {share_name(n): share for n, share in enumerate(shares) if len(shares) > 1}


def _f(maps: Maps) -> Array:
    return maps["t"] ** 2 if "t" in maps else maps["F"]
