"""The myelin volume fraction from MTsat, and the g-ratio with the user's diffusion maps (Stikov 2015)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Volume, mean_displacement, transform_points
from bids_hmri.core.errors import BadDataError, MissingInputError
from bids_hmri.core.findings import Checklist, Messages
from bids_hmri.core.names import sidecar_of
from bids_hmri.core.text import read_json
from bids_hmri.dataset.plan import Job, UserInputs, provenance_of
from bids_hmri.derivatives.maps import NativeMaps
from bids_hmri.derivatives.metrics import NONE, Metrics
from bids_hmri.numerics.physics.maps import Map
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.participant.align import Locator, Placement
from bids_hmri.participant.fit.maps import MapSet
from bids_hmri.participant.optional import Ingredients
from bids_hmri.participant.workspace import Reference, Workspace

_AXONS, _INTRACELLULAR, _FREE_WATER = ("AWF",), ("ICVF", "FICVF", "NDI", "FINTRA"), ("ISOVF", "FISO", "FWF")
PRODUCTS = ("MVFmap", "gratiomap")

_ROUNDING = 0.02  # by which a resampled fraction may leave 0 to 1

MOST_DISPLACEMENT = 2.0  # mm
LEAST_WHITE_COVERAGE = 0.8
WHITE_MYELIN, USUAL_G_RATIO = (0.1, 0.6), (0.45, 0.95)


@dataclass(frozen=True)
class Myelin:
    """Vectors over the reference's region."""

    fraction: Array
    g_ratio: Array
    valid: Array  # of the g-ratio
    placement: Placement  # of the diffusion map, which is only checked
    displacement: float  # by which that would move it, in mm of a human head


def obstacle(job: Job) -> str:
    """Say why a job can have no g-ratio, if it cannot."""
    if "MTsat" not in job.runs[0].maps:
        return "it needs MTsat"
    if not _find_diffusion(job):
        return (
            "--derivatives holds no diffusion map for it, such as *_param-icvf_dwimap.nii.gz with "
            "*_param-isovf_dwimap.nii.gz, or *_param-awf_dwimap.nii.gz"
        )
    return ""


def _find_diffusion(job: Job) -> list[Path]:
    """The user's maps of axons and perhaps of free water. The axonal water is axons · (1 − free water)."""
    supplied = {suffix.upper(): path for suffix, path in job.supplied.maps.items()}
    axons, inside, free = (
        [supplied[name] for name in names if name in supplied]
        for names in (_AXONS, _INTRACELLULAR, _FREE_WATER)
    )
    for rivals in (axons + inside, free):
        if len(rivals) > 1:
            raise BadDataError(
                f"{rivals[0]} and {rivals[1]} could both serve the g-ratio. Keep one in --derivatives."
            )
    if inside and not free:
        raise MissingInputError(
            f"{inside[0]} is a share of the tissue's water alone, so the g-ratio needs the free water too. "
            "Add its *_param-isovf_dwimap.nii.gz. If it is a share of all water, name it param-awf."
        )
    return inside + free if inside else axons


def make(given: Ingredients, work: Workspace) -> Iterator[NativeMaps]:
    """Yield the myelin volume fraction and the g-ratio."""
    job = work.job
    settings = work.settings.g_ratio
    diffusion = _find_diffusion(work.job)
    with work.journal.stage("g-ratio"):
        myelin = _map_myelin(given.maps, diffusion, given.reference, work)
    work.journal.warn(review_myelin(myelin, given.anatomy.white if given.anatomy else None))
    calibration = f"MVF = {settings.alpha:g} · MTsat" + (f" {settings.offset:+g}" if settings.offset else "")
    work.steps["myelin_calibration"] = calibration
    own = provenance_of(job.runs).updated(steps=given.maps.steps.updated(myelin_calibration=calibration))
    joint = own.updated(sources=[*own.sources, *(path.as_uri() for path in diffusion)])
    region = given.reference.region
    yield NativeMaps(job.entities, own, region, given.maps.valid, {"MVFmap": Map(myelin.fraction)})
    yield NativeMaps(job.entities, joint, region, myelin.valid, {"gratiomap": Map(myelin.g_ratio)})


def g_ratio(myelin: Array, axonal_water: Array) -> Array:
    """Return the g-ratio from the fractions of `myelin` and of `axonal_water`, which have one shape.

    Diffusion does not see myelin, so its fraction of axons is one of the rest of the voxel.
    """
    axons = (1 - myelin) * axonal_water
    return np.sqrt(axons / (axons + myelin))


def _map_myelin(maps: MapSet, diffusion: Sequence[Path], reference: Reference, work: Workspace) -> Myelin:
    settings = work.settings
    region, mtsat, calibration = reference.region, maps.maps["MTsat"].value, settings.g_ratio
    assert calibration.alpha is not None
    fraction = (np.float32(calibration.alpha) * mtsat + np.float32(calibration.offset)) * maps.valid
    water, known = _axonal_water(diffusion, work.job.supplied)
    total, share = sample(water.like(np.array([water.data, known])), region, 0.0)
    axons = total / np.maximum(share, 0.5)
    valid = maps.valid & (share >= 0.5) & (axons > 0) & (fraction >= 0) & (fraction < 1)
    if not valid.any():
        raise BadDataError(
            f"{diffusion[0]} gives no g-ratio anywhere. It must be aligned with the PDw in world space, "
            "and g_ratio.alpha must give fractions between 0 and 1."
        )
    ratios = np.zeros_like(fraction)
    ratios[valid] = g_ratio(fraction[valid], axons[valid])

    fixed = shrink(
        region.volume(mtsat.clip(0, 3 * abs(np.median(mtsat[valid]))) * valid), 2.0 * reference.scale
    )
    placement = Locator(settings.align, reference.scale).place(fixed, water, str(diffusion[0]))
    points = transform_points(region.grid.affine, region.voxels[valid][::50])
    return Myelin(
        fraction, ratios, valid, placement, mean_displacement(placement.matrix, points) / reference.scale
    )


def _axonal_water(diffusion: Sequence[Path], supplied: UserInputs) -> tuple[Volume, Array]:
    """And where it is known. Free water may well be 0 in tissue; axons are 0 only outside the user's mask."""
    axons = _read_fraction(diffusion[0], supplied)
    water = axons.data
    if len(diffusion) > 1:
        water = water * (1 - resample(_read_fraction(diffusion[1], supplied), axons.grid, np.nan).data)
    known = np.isfinite(water) & (axons.data > 0)
    return axons.like(np.where(known, water, 0)), known


def _read_fraction(path: Path, supplied: UserInputs) -> Volume:
    image, sidecar = supplied.read(path), sidecar_of(path)
    units = str(read_json(sidecar).get("Units") if sidecar.exists() else "").strip().lower()
    percent = units in ("percent", "%")
    values = image.data / np.float32(100 if percent else 1)
    given = values[np.isfinite(values) & (values != 0)]
    if percent and len(given) and given.max() < 0.011:
        raise BadDataError(
            f"{sidecar} says percent, but the image reaches only {100 * given.max():g}. Remove that Units."
        )
    if len(given) and np.mean((given < -_ROUNDING) | (given > 1 + _ROUNDING)) > 0.1:
        raise BadDataError(
            f"{path} runs from {given.min():g} to {given.max():g}, and is no fraction between 0 and 1. If "
            f'it is in percent, give it "Units": "percent" in {sidecar.name}.'
        )
    return image.like(values.clip(0, 1))


review_myelin = Checklist[[Myelin, Array | None]]()  # with the white matter, over the same voxels


@review_myelin.add(
    "diffusion-misplaced",
    limit=f"Your diffusion map seems to lie over {MOST_DISPLACEMENT:g} mm from its place on MTsat, or "
    f"resembles MTsat too little for its position to be checked. Or under {LEAST_WHITE_COVERAGE:.0%} of "
    "white matter gets a g-ratio.",
    reason="The g-ratio combines the two maps voxel by voxel. If they are not aligned, it is wrong but "
    "still looks plausible.",
    remedy="Correct the diffusion data for distortion, and register them to the PDw. We use them where they "
    "lie.",
)
def diffusion_misplaced(myelin: Myelin, white: Array | None) -> Messages:
    placement = myelin.placement
    if myelin.displacement > MOST_DISPLACEMENT:
        yield f"{placement.name} seems to lie {myelin.displacement:.1f} mm beside the maps."
    elif not placement.trusted and not np.isnan(placement.agreement):
        yield f"{placement.name} does not resemble MTsat, so its position cannot be confirmed."
    share = 1 if white is None else myelin.valid[white].mean()
    if share < LEAST_WHITE_COVERAGE:
        yield f"{placement.name} gives a g-ratio in only {share:.0%} of white matter."


@review_myelin.add(
    "implausible-myelin",
    limit="The median myelin volume fraction of white matter lies outside {:g} to {:g}.".format(
        *WHITE_MYELIN
    ),
    reason="Myelin fills roughly a third of white matter, so your calibration is probably wrong, and the "
    "g-ratio with it. Confusing percent with a fraction puts it off by a factor of a hundred.",
    remedy="Check g_ratio.alpha. It multiplies MTsat in percent, and holds only for one MT pulse.",
)
def implausible_myelin(myelin: Myelin, white: Array | None) -> Messages:
    median = None if white is None else np.median(myelin.fraction[white])
    if median is not None and not WHITE_MYELIN[0] <= median <= WHITE_MYELIN[1]:
        yield f"Your calibration gives white matter a myelin volume fraction of {median:.2g}."


@review_myelin.add(
    "implausible-myelin",
    limit="The median g-ratio lies outside {:g} to {:g}.".format(*USUAL_G_RATIO),
    reason="Brains have a g-ratio of about 0.6 to 0.8, so the calibration or the diffusion maps are "
    "probably wrong.",
    remedy="Check g_ratio.alpha, and that the diffusion maps are the fractions that their names say.",
)
def implausible_g_ratio(myelin: Myelin, white: Array | None) -> Messages:
    median = np.median(myelin.g_ratio[myelin.valid])
    if not USUAL_G_RATIO[0] <= median <= USUAL_G_RATIO[1]:
        yield f"The median g-ratio is {median:.2f}."


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if metrics.steps.myelin_calibration != NONE:
        yield (
            f"The myelin volume fraction was calibrated as {metrics.steps.myelin_calibration}, and gave the "
            "g-ratio together with the axonal water fraction from diffusion (Stikov 2015)."
        )


PAPERS = {
    "Stikov 2015": (
        "Stikov N, Campbell JSW, Stroh T, others",
        "In vivo histology of the myelin g-ratio with magnetic resonance imaging",
        "NeuroImage 118, 397–405",
    ),
}
