"""Simulated datasets, and the demo that runs both levels on one."""

import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_hmri.core.documents import writing
from bids_hmri.core.errors import UsageError
from bids_hmri.core.findings import logger
from bids_hmri.core.nifti import read_header, read_volume
from bids_hmri.core.parallel import use_threads
from bids_hmri.core.tables import read_table
from bids_hmri.execution.levels import run_level
from bids_hmri.execution.resources import available_cpus
from bids_hmri.settings.loading import load_settings
from bids_hmri.settings.request import Request
from bids_hmri.simulation.cohort import EFFECT_CENTRE, EFFECT_RADIUS, simulate_cohort
from bids_hmri.simulation.damage import with_damage
from bids_hmri.simulation.dicom import export_session, require_exportable
from bids_hmri.simulation.head import Head, head_from_labels, template_head
from bids_hmri.simulation.lifelike import Traits, head_from_image, make_lifelike, template_nuclei
from bids_hmri.simulation.session import TRUTH, Scenario

_DEMO = Scenario(transmit="TB1AFI", receive="head", motion=(2.0, 1.5), receive_contrast=2.0)
_MODEL = {
    "group.formula": "age + sex",
    "group.contrasts": "age",
    "group.criterion": "cluster",
    "group.permutations": 2000,
}
_MODEL_OPTIONS = "--formula 'age + sex' --contrast age --criterion cluster --permutations 2000"


def simulate(
    root: Path,
    scenario: Scenario,
    size: int,
    movers: int = 0,
    labels: Path | None = None,
    image: Path | None = None,
    traits: Traits | None = None,
    nuclei: Path | None = None,
    dicom: bool = False,
    damage: Path | None = None,
) -> None:
    """Write `size` participants, of whom `movers` move heavily. With `traits`, the head is lifelike."""
    if dicom:
        require_exportable(scenario)
    logger.info("Simulating %d participant(s)", size, extra={"total": size})
    with use_threads(available_cpus()):
        head = _head(scenario.voxel_size, labels, image, traits is not None)
        if traits:
            known = None if labels else template_nuclei(head.fractions.grid)
            head = make_lifelike(head, read_volume(nuclei) if nuclei else known, traits)
            if damage:
                head = with_damage(head, read_volume(damage), traits.seed)
        for label in simulate_cohort(root, head, scenario, size, movers):
            if dicom:
                export_session(root, label)
            logger.info("sub-%s: simulated", label, extra={"advance": True})


def _head(voxel_size: float, labels: Path | None, image: Path | None, lifelike: bool) -> Head:
    if labels is None:
        return template_head(voxel_size)
    if lifelike and image:
        return head_from_image(read_volume(labels), read_volume(image), 1.0 if voxel_size < 2 else 2.0)
    return head_from_labels(read_volume(labels), read_volume(image) if image else None)


def run_demo(folder: Path, size: int, voxel_size: float = 2.0) -> str:
    """Run both levels on `size` people, simulated at a `voxel_size` in mm, and say what was found."""
    source, output = folder / "bids", folder / "derivatives"
    if not source.exists():
        partial = folder / ".bids-partial"
        shutil.rmtree(partial, ignore_errors=True)
        simulate(partial, replace(_DEMO, voxel_size=voxel_size), size, movers=max(1, size // 7))
        with writing(source):
            partial.rename(source)
    elif not _is_demo(source, size, voxel_size):
        raise UsageError(
            f"{source} is not a demo of {size} participants at {voxel_size:g} mm. Remove it, or give another "
            "folder."
        )
    space = f"res-{voxel_size:g}"
    levels: dict[str, tuple[str, dict]] = {
        "participant": (f"--output-spaces {space}", {"space.outputs": space}),
        "group": (_MODEL_OPTIONS, _MODEL),
    }
    for level, (options, values) in levels.items():
        command = ["bids-hmri", str(source), str(output), level, *shlex.split(options)]
        logger.info("%s", shlex.join(command))
        run_level(Request.of(source, output, load_settings(values=values), (), (), command), level)
    return f"{_finding(output)}\nOpen {output / 'group.html'} and {output / 'sub-01.html'}."


def _is_demo(source: Path, size: int, voxel_size: float) -> bool:
    truth = next((source / TRUTH).glob("sub-*/anat/*_dseg.nii.gz"), None)
    if truth is None or len(list(source.glob("sub-*"))) != size:
        return False
    return np.allclose(read_header(truth).grid.spacing, voxel_size, rtol=1e-4)


def _finding(output: Path) -> str:
    (table,) = output.glob("group/model-ageSex/*label-WM_contrast-age_desc-R1map_clusters.tsv")
    planted = f"R1 was simulated to fall with age around {EFFECT_CENTRE} mm."
    for row in read_table(table, "cluster").rows:
        peak, p = tuple(float(str(row[axis])) for axis in "xyz"), float(str(row["p_across_maps"]))
        is_near = np.linalg.norm(np.subtract(peak, EFFECT_CENTRE)) < EFFECT_RADIUS
        if p < 0.05 and float(str(row["peak_z"])) < 0 and is_near:
            return (
                f"{planted} Found: {row['volume_mm3']} mm³ with its peak at {peak} mm, family-wise p = "
                f"{p:.2g} across all maps."
            )
    return f"{planted} No significant cluster was found there: this cohort is too small."
