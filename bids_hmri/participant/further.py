"""The maps that are made on request, in the form in which they go to spaces, tables and metrics."""

from bids_hmri.core.arrays import Region
from bids_hmri.derivatives.steps import Steps
from bids_hmri.results.b0 import Susceptibility
from bids_hmri.results.job import Myelin, NativeMaps
from bids_hmri.results.plan import Job, provenance_of
from bids_hmri.results.run import MapSet
from bids_hmri.settings.further import GRatioSettings


def susceptibility_maps(found: Susceptibility, job: Job, maps: MapSet, region: Region) -> list[NativeMaps]:
    if not (found.inversion and (sign := found.inversion.polarity.decision[0])):
        return []
    steps = Steps(
        alignment=maps.steps.alignment,
        susceptibility="+".join(found.contrasts),
        phase_sign="positive" if sign > 0 else "negative",
    )
    provenance, images = provenance_of(job.runs).updated(steps=steps), {("Chimap", ""): found.inversion.chi}
    return [NativeMaps(job.entities, provenance, region, found.inversion.valid, images, analysed=True)]


def myelin_maps(
    myelin: Myelin, job: Job, maps: MapSet, region: Region, settings: GRatioSettings
) -> list[NativeMaps]:
    assert job.diffusion is not None
    calibration = f"MVF = {settings.alpha:g} · MTsat" + f" {settings.offset:+g}" * bool(settings.offset)
    own = provenance_of(job.runs).updated(steps=maps.steps.updated(myelin_calibration=calibration))
    joint = own.updated(sources=[*own.sources, *(path.as_uri() for path in job.diffusion.paths)])
    return [
        NativeMaps(job.entities, own, region, maps.valid, {("MVFmap", ""): myelin.fraction}, analysed=True),
        NativeMaps(
            job.entities, joint, region, myelin.valid, {("gratiomap", ""): myelin.g_ratio}, analysed=True
        ),
    ]
