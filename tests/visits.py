"""Studies with several maps and visits, in memory or as files, for the tests and the benchmarks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_hmri.numerics.stats.analysis import NoiseOptions, fit_noise, folds_of
from bids_hmri.numerics.stats.designs.formula import FormulaModel
from bids_hmri.numerics.stats.designs.visits import split_changing
from bids_hmri.numerics.stats.inference import ContrastTest
from bids_hmri.numerics.stats.schemes import choose_scheme
from bids_hmri.numerics.stats.weighting import Weighting
from tests.cohorts import AFFINE, SHAPE, InMemory, motion_and_variance, smooth_noise, write_member

MAPS = {"R1map": 1.0, "R2starmap": 20.0, "MTsat": 1.5}  # with their means
CORRELATIONS = np.array([[1, 0.3, 0.5], [0.3, 1, 0.2], [0.5, 0.2, 1]])


@dataclass
class Visits:
    table: pd.DataFrame  # one row for each scan
    noise: np.ndarray  # (maps, scans, x, y, z); a still scan's own part has an SD of about 1
    indices: np.ndarray

    @property
    def people(self):
        return self.table["person"].to_numpy()

    def tests(self, formula, contrasts, resamplings=199, tail=0, regional=False):
        """One for each contrast; of all maps jointly, if there are several."""
        design, blocks = (
            FormulaModel(formula, contrasts).design(
                self.table[["time", "group", "age", "visit"]].astype({"visit": float})
            ),
            None,
        )
        if self.table["person"].duplicated().any():
            design, blocks = split_changing(design, self.people).design, self.people
        values = self.noise.reshape(*self.noise.shape[:2], -1)
        options = NoiseOptions(folds=folds_of(self.people) if regional else None)
        each = [fit_noise(InMemory(v), design, self.indices, options).weighting.variances for v in values]
        cohort, weighting = (
            InMemory(values if len(values) > 1 else values[0]),
            Weighting(np.mean(each, axis=0)),
        )
        for hypothesis in design.hypotheses:
            scheme = choose_scheme(design, hypothesis, resamplings, blocks=blocks, tail=tail)
            yield ContrastTest.prepare(cohort, design, hypothesis, scheme, weighting, len(values))

    def write(self, root, regions=12):
        """Each map is its mean plus 2% of it times the noise. The regions are the first voxels of a row."""
        (root / "bids").mkdir(parents=True)
        table = self.table.assign(
            participant_id=[f"sub-{n:02}" for n in self.people],
            session_id="ses-" + self.table["visit"].astype(str),
        )
        people = table.drop_duplicates("person")[["participant_id", "group", "age", "family"]]
        people.to_csv(root / "bids/participants.tsv", sep="\t", index=False)
        for person, visits in table.groupby("participant_id"):
            (root / "bids" / person).mkdir()
            visits[["session_id", "time"]].to_csv(
                root / f"bids/{person}/{person}_sessions.tsv", sep="\t", index=False
            )
        for n, scan in enumerate(table.itertuples()):
            prefix, maps = (
                f"{scan.participant_id}_{scan.session_id}",
                {name: self.map(name)[n] for name in self.names},
            )
            images = {f"desc-smoothGM_{name}": image for name, image in maps.items()}
            tissues = {"GM": np.full(self.noise.shape[2:], 0.8)}
            write_member(root / "out", prefix, images, tissues, AFFINE, self.indices[n])
            rows = {"index": 10 + np.arange(regions), "name": [f"area {k}" for k in range(regions)]}
            rows |= {f"{name}_mean": image.ravel()[:regions] for name, image in maps.items()}
            path = (
                root / "out" / scan.participant_id / scan.session_id / f"anat/{prefix}_seg-mine_regions.tsv"
            )
            pd.DataFrame(rows).to_csv(path, sep="\t", index=False, float_format="%.17g")

    @property
    def names(self):
        return list(MAPS)[: len(self.noise)]

    def map(self, name):
        return (MAPS[name] * (1 + 0.02 * self.noise[self.names.index(name)])).astype(np.float32)


def draw_visits(people, rng, shape=SHAPE, most=4, maps=1, patients=0.5, spread=1.0):
    """One to `most` visits, about a year apart. Each person has their own intercept and slope in each voxel.

    The maps' errors are correlated. `spread` is the patients' SD over the controls'.
    """
    counts = rng.permutation(np.resize(np.arange(1, most + 1), people))
    person = np.repeat(np.arange(people), counts)
    table = pd.DataFrame(
        {
            "person": person,
            "visit": np.concatenate([np.arange(1, count + 1) for count in counts]),
            "time": np.concatenate([np.cumsum([0, *rng.uniform(0.6, 1.4, count - 1)]) for count in counts]),
            "group": np.where(person < patients * people, "patient", "control"),
            "age": rng.uniform(20, 80, people).round(1)[person],
            "family": [f"f{n // 2}" for n in person],
        }
    )
    indices, variances = motion_and_variance(len(table), rng)

    def by_scan(values):
        return np.asarray(values)[:, None, None, None]

    def draw():
        intercepts, slopes = (smooth_noise(people, shape, rng, 0.7)[person] for _ in range(2))
        own = by_scan(np.sqrt(variances)) * smooth_noise(len(table), shape, rng, 0.7)
        return own + (most > 1) * (2 * intercepts + 0.8 * by_scan(table["time"]) * slopes)

    noise = np.tensordot(np.linalg.cholesky(CORRELATIONS[:maps, :maps]), [draw() for _ in range(maps)], 1)
    return Visits(table, noise * by_scan(np.where(table["group"] == "patient", spread, 1)), indices)
