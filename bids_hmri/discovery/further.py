"""Planning what is made only on request: from the main field, from diffusion maps, and the synthetic T1w."""

from collections.abc import Sequence
from dataclasses import replace

from bids_hmri.core.errors import BadDataError, HmriError, MissingInputError
from bids_hmri.core.text import parse_number
from bids_hmri.dataset.reconstruction import positive_field
from bids_hmri.dataset.scans import Scan, require_one_grid
from bids_hmri.discovery.contrasts import ContrastSet
from bids_hmri.discovery.matching import Calibration, choose_b0_map
from bids_hmri.quality import b0, sidecars
from bids_hmri.quality.further import request_not_met
from bids_hmri.quality.ledger import Ledger
from bids_hmri.results.plan import Diffusion, EchoTrain, Job, MainFieldPlan, OffResonanceScan, RunPlan
from bids_hmri.settings.schema import Settings
from bids_hmri.transmit.b0_map import plan_b0_map

_MEGAHERTZ_PER_TESLA = 42.577478
_SAME_TIME = 5e-5  # s; sidecars round it
_AXONS, _INTRACELLULAR, _FREE_WATER = ("AWF",), ("ICVF", "FICVF", "NDI", "FINTRA"), ("ISOVF", "FISO", "FWF")
CHIMAP, G_RATIO, SYNTHETIC = "Chimap", "gratiomap", "the synthetic T1w"


def plan_main_field(
    run: RunPlan, owner: ContrastSet, calibrations: Sequence[Calibration], settings: Settings, ledger: Ledger
) -> RunPlan:
    """Scans that would serve only the report never stop a run."""
    dephasing, inverts = settings.dephasing, settings.susceptibility.enabled
    trains = [c for c in owner.contrasts if len(c.phases) > 1]
    if not (dephasing.enabled or inverts):
        return replace(run, main_field=_for_report(run, trains, calibrations, settings, ledger))
    phases = {c.name: _checked_phases(c) for c in trains if inverts or dephasing.source != "b0-map"}
    megahertz, b0_map = _megahertz(trains[0]) if inverts and trains else None, None
    if inverts and not trains:
        run = replace(
            run, skipped=run.skipped | {CHIMAP: "no contrast has phase images for all of two or more echoes"}
        )
    elif without := [c.name for c in owner.contrasts if c.name not in phases and phases]:
        ledger.note(
            f"The field is measured without the {' and '.join(without)}, for lack of echoes with phase."
        )
    if dephasing.enabled:
        if dephasing.source == "b0-map" or (dephasing.source == "auto" and not trains):
            b0_map = _find_b0_map(run, calibrations, ledger)
        _require_for_dephasing(run, bool(b0_map or (trains and dephasing.source != "b0-map")), settings)
        ledger.warn(b0.other_shim(b0_map, run) if b0_map else [])
    elif not trains:
        return replace(run, main_field=_for_report(run, trains, calibrations, settings, ledger))
    if megahertz:
        ledger.warn(b0.unknown_direction(trains[0].echoes[0]))
    return replace(run, main_field=MainFieldPlan(phases, b0_map, dephasing.enabled, megahertz))


def _for_report(
    run: RunPlan,
    trains: Sequence[EchoTrain],
    calibrations: Sequence[Calibration],
    settings: Settings,
    ledger: Ledger,
) -> MainFieldPlan:
    if not run.fits_decay:
        return MainFieldPlan()
    try:
        if trains and settings.dephasing.source != "b0-map":
            return MainFieldPlan({trains[0].name: _checked_phases(trains[0])})
        return MainFieldPlan(b0_map=_find_b0_map(run, calibrations, Ledger(), quietly=True))
    except HmriError as error:
        ledger.note(b0.not_shown(str(error)))
        return MainFieldPlan()


def _checked_phases(contrast: EchoTrain) -> tuple[Scan, ...]:
    require_one_grid([contrast.echoes[0], *contrast.phases], "Magnitude and phase")
    sidecars.wrong_kind(contrast.phases, "phase")
    for phase, time in zip(contrast.phases, contrast.acquisition.echo_times, strict=True):
        stated = phase.metadata.get("EchoTime")
        own = parse_number(
            stated[(phase.index or 0) % len(stated)] if isinstance(stated, list) and stated else stated
        )
        if own is not None and abs(own - time) > _SAME_TIME:
            raise phase.fault(
                "EchoTime",
                f"is {own:g}, but its magnitude has {time:g}, so they may be mismatched",
                f"{time:g}",
            )
    return contrast.phases


def _find_b0_map(
    run: RunPlan, calibrations: Sequence[Calibration], ledger: Ledger, quietly: bool = False
) -> OffResonanceScan | None:
    """A map that is meant for this protocol's transmit scan was measured with its shim too."""
    echoes = Calibration("", run.entities, None, [echo for c in run.contrasts for echo in c.echoes])
    served = [image for scan in run.transmit.values() for image in scan.images]
    if not (chosen := choose_b0_map([c for c in calibrations if c.kind == "B0"], echoes, served, ledger)):
        return None
    if not quietly:
        return plan_b0_map(chosen.scans, ledger)
    with ledger.collecting():
        return plan_b0_map(chosen.scans, ledger)
    raise ledger.faults[0]


def _require_for_dephasing(run: RunPlan, has_field: bool, settings: Settings) -> None:
    if not has_field:
        needs = {
            "auto": "part-phase images of all echoes of a contrast, or a B0 map",
            "phase": "part-phase images of all echoes of a contrast (dephasing.source)",
            "b0-map": "a B0 map (dephasing.source)",
        }[settings.dephasing.source]
        raise MissingInputError(
            f"{run.prefix}: --dephasing-correction needs {needs}. Add that, name these images in the B0 "
            "map's IntendedFor, or drop the option."
        )
    if settings.dephasing.response == "measured" and len(run.contrasts[0].echoes) < 3:
        raise BadDataError(
            f"{run.prefix}: --dephasing-correction needs three echoes of the {run.contrasts[0].name} to "
            "measure the voxels' response. Drop it, or use --set dephasing.response=box if you know that "
            "the box holds."
        )


def _megahertz(contrast: EchoTrain) -> float:
    """A magnet that is sold as 3 T may have 2.89 T, so the stated frequency comes first."""
    scan = contrast.echoes[0]
    stated, tesla = positive_field(scan, "ImagingFrequency"), scan.optional("MagneticFieldStrength")
    if stated and (abs(stated / (tesla * _MEGAHERTZ_PER_TESLA) - 1) < 0.1 if tesla else 1 < stated < 1100):
        return stated
    return scan.number("MagneticFieldStrength") * _MEGAHERTZ_PER_TESLA


def plan_further_maps(job: Job, settings: Settings, ledger: Ledger) -> Job:
    """With the g-ratio and the synthetic T1w, or the reasons against them."""
    maps, skipped, diffusion = job.runs[0].maps, {}, None
    if settings.synthetic.enabled and "R1" not in maps:
        skipped[SYNTHETIC] = "it needs R1"
    if settings.g_ratio.enabled and "MTsat" not in maps:
        skipped[G_RATIO] = "it needs MTsat"
    elif settings.g_ratio.enabled and not (diffusion := _find_diffusion(job)):
        skipped[G_RATIO] = (
            "--derivatives holds no diffusion map for it, such as *_param-icvf_dwimap.nii.gz with "
            "*_param-isovf_dwimap.nii.gz, or *_param-awf_dwimap.nii.gz"
        )
    own = {CHIMAP} if job.megahertz else set()
    own |= {"MVFmap", G_RATIO} if diffusion else set()
    for suffix in sorted(own & job.supplied.maps.keys()):
        ledger.note(f"{job.supplied.maps[suffix]} is not used, because a {suffix} is computed.")
    return replace(
        job,
        runs=tuple(replace(run, skipped=run.skipped | skipped) for run in job.runs),
        supplied=replace(
            job.supplied, maps={k: path for k, path in job.supplied.maps.items() if k not in own}
        ),
        diffusion=diffusion,
        synthetic_t1w=settings.synthetic.enabled and SYNTHETIC not in skipped,
        notes=tuple(ledger.notes),
    )


def _find_diffusion(job: Job) -> Diffusion | None:
    supplied = {suffix.upper(): path for suffix, path in job.supplied.maps.items()}
    axons, inside, free = (
        [supplied[name] for name in names if name in supplied]
        for names in (_AXONS, _INTRACELLULAR, _FREE_WATER)
    )
    for rivals in (rivals for rivals in (axons + inside, free) if len(rivals) > 1):
        raise BadDataError(
            f"{rivals[0]} and {rivals[1]} could both serve the g-ratio. Keep one in --derivatives."
        )
    if inside and not free:
        raise MissingInputError(
            f"{inside[0]} is a share of the tissue's water alone, so the g-ratio needs the free water too. "
            "Add its *_param-isovf_dwimap.nii.gz. If it is a share of all water, name it param-awf."
        )
    return Diffusion(axons[0]) if axons else Diffusion(inside[0], free[0]) if inside else None


def require_requested(jobs: Sequence[Job], ledger: Ledger) -> list[Job]:
    """What none of a participant's jobs can give is a fault. Where another gives it, a warning is enough."""
    mapping = [job for job in jobs if not job.fields_only]
    lacking = {
        job.prefix: {
            n: why for n, why in job.runs[0].skipped.items() if all(n in run.skipped for run in job.runs)
        }
        for job in mapping
    }
    options = {CHIMAP: "--susceptibility", G_RATIO: "--g-ratio", SYNTHETIC: "--synthetic-t1w"}
    for name, option in options.items():
        if mapping and all(name in skipped for skipped in lacking.values()):
            why = lacking[mapping[0].prefix][name]
            ledger.faults.append(
                MissingInputError(
                    f"{mapping[0].prefix}: {option} cannot be done, because {why}. Add what is missing, or "
                    "drop the option."
                )
            )

    def warned(job: Job) -> Job:
        reasons = {options[n]: why for n, why in lacking.get(job.prefix, {}).items() if n in options}
        return replace(job, warnings=(*job.warnings, *request_not_met(job.prefix, reasons)))

    return [warned(job) for job in jobs]
