"""The g-ratio and the synthetic T1w"""

from collections.abc import Iterator, Mapping

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.quality.check import Checklist, Message, check
from bids_hmri.results.job import Myelin

MOST_DISPLACEMENT = 2.0  # mm
LEAST_WHITE_COVERAGE = 0.8
WHITE_MYELIN, USUAL_G_RATIO = (0.1, 0.6), (0.45, 0.95)

review_myelin = Checklist[[Myelin, Array | None]]()  # with the white matter, over the same voxels


@check(
    "request-not-met",
    limit="One set of a participant's scans lacks what an option needs, and another set has it. A set is "
    "the scans that are processed together.",
    reason="The option is skipped for the set that lacks it. If no set has what the option needs, the run "
    "stops.",
    remedy="Nothing, if that set is not meant for it.",
)
def request_not_met(prefix: str, reasons: Mapping[str, str]) -> Iterator[Message]:
    for option, why in reasons.items():
        yield f"{option} is not done for {prefix}, because {why}."


@check(
    "diffusion-misplaced",
    limit=f"Your diffusion map seems to lie over {MOST_DISPLACEMENT:g} mm from its place on MTsat, or "
    f"resembles MTsat too little for its position to be checked. Or under {LEAST_WHITE_COVERAGE:.0%} of "
    "white matter gets a g-ratio.",
    reason="The g-ratio combines the two maps voxel by voxel. If they are not aligned, it is wrong but "
    "still looks plausible.",
    remedy="Correct the diffusion data for distortion, and register them to the PDw. We use them where they "
    "lie.",
    on=review_myelin,
)
def diffusion_misplaced(myelin: Myelin, white: Array | None) -> Iterator[Message]:
    placement = myelin.placement
    if myelin.displacement > MOST_DISPLACEMENT:
        yield f"{placement.name} seems to lie {myelin.displacement:.1f} mm beside the maps."
    elif not placement.trusted and not np.isnan(placement.agreement):
        yield f"{placement.name} does not resemble MTsat, so its position cannot be confirmed."
    if white is not None and (share := myelin.valid[white].mean()) < LEAST_WHITE_COVERAGE:
        yield f"{placement.name} gives a g-ratio in only {share:.0%} of white matter."


@check(
    "implausible-myelin",
    limit="The median myelin volume fraction of white matter lies outside {:g} to {:g}.".format(
        *WHITE_MYELIN
    ),
    reason="Myelin fills roughly a third of white matter, so your calibration is probably wrong, and the "
    "g-ratio with it. Confusing percent with a fraction puts it off by a factor of a hundred.",
    remedy="Check g_ratio.alpha. It multiplies MTsat in percent, and holds only for one MT pulse.",
    on=review_myelin,
)
def implausible_myelin(myelin: Myelin, white: Array | None) -> Iterator[Message]:
    if (
        white is not None
        and not WHITE_MYELIN[0] <= (median := np.median(myelin.fraction[white])) <= WHITE_MYELIN[1]
    ):
        yield f"Your calibration gives white matter a myelin volume fraction of {median:.2g}."


@check(
    "implausible-myelin",
    limit="The median g-ratio lies outside {:g} to {:g}.".format(*USUAL_G_RATIO),
    reason="Brains have a g-ratio of about 0.6 to 0.8, so the calibration or the diffusion maps are "
    "probably wrong.",
    remedy="Check g_ratio.alpha, and that the diffusion maps are the fractions that their names say.",
    on=review_myelin,
)
def implausible_g_ratio(myelin: Myelin, white: Array | None) -> Iterator[Message]:
    if not USUAL_G_RATIO[0] <= (median := np.median(myelin.g_ratio[myelin.valid])) <= USUAL_G_RATIO[1]:
        yield f"The median g-ratio is {median:.2f}."
