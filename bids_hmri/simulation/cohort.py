"""A simulated dataset: people who differ in shape, tissue values, age and how much they moved."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_hmri.core.documents import write_file, write_json
from bids_hmri.core.errors import UsageError
from bids_hmri.core.tables import format_table
from bids_hmri.core.version import BIDS_VERSION, __version__
from bids_hmri.simulation.head import Head, individual, random_field
from bids_hmri.simulation.lifelike import with_texture
from bids_hmri.simulation.session import TRUTH, Scenario, simulate_session

EFFECT_CENTRE = (-26.0, 22.0, 22.0)  # mm; left frontal white matter of the template
EFFECT_RADIUS = 16.0
_LOSS_PER_YEAR = 0.003  # of R1 and MTsat, at the centre of the effect


def describe_dataset(root: Path) -> None:
    """Start a simulated dataset and its truth in `root`, which must be new or empty."""
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise UsageError(f"{root} is not empty, and nothing is overwritten. Give a new folder.")
    made_by = [{"Name": "bids-hmri", "Version": __version__}]
    datasets = ((root, "Simulated MPM scans", "raw"), (root / TRUTH, "Their truth", "derivative"))
    for folder, name, kind in datasets:
        description = {"Name": name, "BIDSVersion": BIDS_VERSION, "DatasetType": kind, "GeneratedBy": made_by}
        write_json(folder / "dataset_description.json", description)
    write_file(root / TRUTH / ".bidsignore", "*_truth.json\n")
    readme = f"Scans simulated by bids-hmri. {TRUTH} holds the maps that they were made from.\n"
    write_file(root / "README", readme)


def simulate_cohort(root: Path, head: Head, scenario: Scenario, size: int, movers: int = 0) -> Iterator[str]:
    """Write `size` participants, yielding each label when done. One alone has `head` unchanged."""
    describe_dataset(root)
    rng = np.random.default_rng(scenario.seed)
    ages = rng.permutation(np.linspace(20, 80, size)).round()
    rows = []
    for n, age in enumerate(ages):
        label, session, person = f"{n + 1:02}", replace(scenario, seed=scenario.seed + n), head
        if size > 1:
            person = _aged(individual(head, rng), age, rng)
            if head.texture is not None:
                person = with_texture(person, np.random.default_rng([session.seed, 20]))
            # How motion is distributed over people is an assumption, not a measurement.
            is_mover = n >= size - movers
            amplitude = rng.uniform(1.2, 2.0, 3) if is_mover else rng.lognormal(np.log(0.12), 0.5, 3)
            session = replace(session, scan_motion=tuple(amplitude + scenario.scan_motion))
        simulate_session(root, label, person, session)
        rows.append({"participant_id": f"sub-{label}", "age": int(age), "sex": "FM"[n % 2]})
        yield label
    write_file(root / "participants.tsv", format_table(rows))


def _aged(head: Head, age: float, rng: np.random.Generator) -> Head:
    variation = random_field(head.fractions.grid, 15.0, rng, 4)
    distance = np.linalg.norm(variation.grid.points() - EFFECT_CENTRE, axis=1).reshape(variation.grid.shape)
    loss = _LOSS_PER_YEAR * (age - 50) * np.exp(-((distance / EFFECT_RADIUS) ** 2))
    factors = 1 + 0.012 * variation.data - np.array([0, 1, 0, 1])[:, None, None, None] * loss
    return replace(head, factors=variation.like(factors.astype(np.float32)))
