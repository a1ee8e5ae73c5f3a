"""From a participant's files to a checked plan."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.names import CONTRASTS, format_entities
from bids_hmri.dataset.scans import WEIGHTED, only_image, require_one_grid
from bids_hmri.discovery import corrections
from bids_hmri.discovery.agreement import reconcile
from bids_hmri.discovery.contrasts import ContrastSet, find_sets
from bids_hmri.discovery.folders import require_folders
from bids_hmri.discovery.further import plan_further_maps, plan_main_field, require_requested
from bids_hmri.discovery.index import find_scans
from bids_hmri.discovery.matching import Calibration, find_calibrations, in_session
from bids_hmri.discovery.parts import join_parts, undo_display_scaling
from bids_hmri.discovery.spoiling import plan_spoiling
from bids_hmri.discovery.supplied import find_supplied
from bids_hmri.numerics.noise.outliers import FEWEST_ECHOES_FOR_ROBUST
from bids_hmri.numerics.physics.maps import common_echo_times, has_decay
from bids_hmri.numerics.physics.parameters import mtr_pair
from bids_hmri.quality.dataset import map_not_made, mtsat_constant_tesla, review_plan
from bids_hmri.quality.ledger import Ledger
from bids_hmri.quality.sidecars import review_sidecars
from bids_hmri.results.plan import EchoTrain, Job, ParticipantPlan, RunPlan
from bids_hmri.settings.schema import DenoiseSettings, Settings


def plan_participant(root: Path, label: str, sessions: Sequence[str], settings: Settings) -> ParticipantPlan:
    """Raises one error that lists every fault found. A participant without our scans has no job."""
    ledger = Ledger()
    uses_fields = settings.transmit.method == "auto" or settings.receive.method != "none"
    require_folders(root, label, sessions, ["anat", *["fmap"] * (uses_fields or settings.dephasing.enabled)])
    scans = join_parts(
        undo_display_scaling(find_scans(root, label, sessions, settings.input, ledger)), ledger
    )
    sets, calibrations = find_sets(scans, ledger), find_calibrations(root, scans, ledger)
    corrections.check_receive_names(
        [c for c in calibrations if not sessions or c.entities.get("ses") in (None, *sessions)],
        settings,
        ledger,
    )
    jobs = []
    for repeats in _group_repeats(sets, settings):
        with ledger.collecting():
            jobs.append(_plan_job(repeats, sets, calibrations, settings, ledger.branch()))
    imaged = {scan.entities.get("ses") for scan in scans if scan.suffix in WEIGHTED}
    planned = {owner.entities.get("ses") for owner in sets}
    for session in dict.fromkeys(c.entities.get("ses") for c in calibrations):
        of_session = [c for c in calibrations if c.entities.get("ses") == session]
        # Where the weighted images are faulty, this still finds the faults of the field maps.
        if (
            session not in planned
            and (session is not None or not planned)
            and (not sessions or session in (None, *sessions))
        ):
            job = _plan_fields(of_session, settings, ledger.branch())
            jobs += (
                [job] if job.runs and session not in imaged and (session or not (sessions or imaged)) else []
            )
    jobs = jobs if ledger.faults else require_requested(jobs, ledger)
    ledger.raise_faults(scans)
    return ParticipantPlan(label, tuple(jobs))


def _group_repeats(sets: Sequence[ContrastSet], settings: Settings) -> list[list[ContrastSet]]:
    groups: dict[str, list[ContrastSet]] = {}
    for owner in sets:
        key = owner.entities | {"run": ""} if settings.repeats.combine else owner.entities
        groups.setdefault(format_entities(key), []).append(owner)
    return list(groups.values())


def _plan_job(
    repeats: Sequence[ContrastSet],
    sets: Sequence[ContrastSet],
    calibrations: Sequence[Calibration],
    settings: Settings,
    ledger: Ledger,
) -> Job:
    runs = [_plan_run(owner, sets, calibrations, settings, ledger) for owner in repeats]
    entities = runs[0].entities
    if len(runs) > 1:
        _check_repeats(runs, settings)
        entities = {key: value for key, value in entities.items() if key != "run"}
    elif settings.repeats.combine:
        ledger.note(f"{runs[0].prefix} has no repeat to be combined with.")
    supplied = find_supplied(settings.input.derivatives, runs[0].entities, ledger)
    anatomy = settings.anatomy.enabled and ("R1" in runs[0].maps or bool(supplied.tissues))
    if not anatomy:
        why = "segmentation needs R1 or MTsat" if settings.anatomy.enabled else "--no-anatomy was given"
        runs = [
            replace(run, skipped=run.skipped | {"PD, tissue maps and template space": why}) for run in runs
        ]
    job = Job(entities, tuple(runs), anatomy, supplied, tuple(ledger.warnings))
    return plan_further_maps(job, settings, ledger)


def _plan_run(
    owner: ContrastSet,
    sets: Sequence[ContrastSet],
    calibrations: Sequence[Calibration],
    settings: Settings,
    ledger: Ledger,
) -> RunPlan:
    run = RunPlan(owner.entities, owner.contrasts)
    with ledger.collecting():
        run = replace(run, field_strength=owner.contrasts[0].echoes[0].optional("MagneticFieldStrength"))
    with ledger.collecting():
        run = _choose_maps(run, settings)
        transmits = corrections.transmit_candidates(calibrations, settings)
        ledger.warn(map_not_made(run, any(in_session(c, run.entities) for c in transmits), settings))
    with ledger.collecting():
        run = replace(run, receive=corrections.plan_receive(owner, sets, calibrations, settings, ledger))
    if "R1" in run.maps:
        with ledger.collecting():
            transmit, pulse = corrections.plan_transmit(owner, sets, calibrations, settings, ledger)
            run = replace(run, transmit=transmit, mt_transmit=pulse)
            run = replace(run, unicort=_uses_unicort(run, settings, ledger))
        with ledger.collecting():
            if settings.spoiling.enabled:
                scan = run.contrasts[0].echoes[0]
                spoiling = plan_spoiling(run.acquisitions[:2], run.field_strength, settings, scan)
                run = replace(run, spoiling=spoiling)
    with ledger.collecting():
        run = replace(run, contrasts=_keep_useful_phases(run, settings, ledger))
    with ledger.collecting():
        run = plan_main_field(run, owner, calibrations, settings, ledger)
    return _reviewed(run, settings, ledger)


def _reviewed(run: RunPlan, settings: Settings, ledger: Ledger) -> RunPlan:
    with ledger.collecting():
        run = reconcile(run, settings, ledger)
        _note_doubts(run, settings, ledger)
        ledger.warn(review_plan(run, settings) + review_sidecars(run))
    return run


def _choose_maps(run: RunPlan, settings: Settings) -> RunPlan:
    acquisitions, names = run.acquisitions, [contrast.name for contrast in run.contrasts]
    most = max(len(a.echo_times) for a in acquisitions)
    fits = has_decay(acquisitions, settings.decay.min_echoes)
    angles = sum(not a.mt for a in acquisitions) >= 2
    if settings.susceptibility.enabled and len(names) == 1 and len(run.contrasts[0].phases) > 1:
        fits = True  # a job needs one ordinary map, and two echoes give a Chimap
    no_angles = (
        ""
        if angles
        else f"two flip angles without an MT pulse are needed, and there is only {' and '.join(names)}"
    )
    no_mt = "" if "MTw" in names else "there is no MTw"
    obstacles = {
        "R1": no_angles,
        "R2star": ""
        if fits
        else (
            f"the longest echo train has {most} echo(es), and decay.min_echoes is {settings.decay.min_echoes}"
        ),
        "M0": no_angles,
        "MTsat": no_mt or no_angles,
        "MTR": no_mt
        or (
            "" if mtr_pair(acquisitions) else "no contrast without the MT pulse shares the MTw's angle and TR"
        ),
    }
    skipped = {name: why for name, why in obstacles.items() if why}
    maps = tuple(name for name in obstacles if name not in skipped)
    first = run.contrasts[0].echoes[0].relative
    if not maps:
        raise BadDataError(
            f"No map can be made from {first}: {obstacles['R1']}; {obstacles['R2star']}. "
            "Add the missing scans, or leave these out with --bids-filter-file."
        )
    if (not fits or settings.decay.signal == "average") and not common_echo_times(acquisitions):
        times = "; ".join(
            f"{n} {', '.join(f'{t:g}' for t in a.echo_times)}"
            for n, a in zip(names, acquisitions, strict=True)
        )
        raise BadDataError(
            f"{first}: the contrasts share no EchoTime ({times}), so their T2* weighting differs and would "
            "bias R1. Mend the sidecars or use --metadata; with two or more echoes, --set decay.min_echoes=2 "
            "extrapolates them."
        )
    if fits and settings.decay.fit == "robust" and most < FEWEST_ECHOES_FOR_ROBUST:
        raise BadDataError(
            f"{first}: --decay-fit robust needs {FEWEST_ECHOES_FOR_ROBUST} echoes in a contrast to tell which is "
            "wrong. Use wls."
        )
    if not fits or settings.decay.signal == "average":
        skipped["Errors"] = "they describe the intercepts of a decay fit, and the maps come from mean echoes"
    return replace(run, fits_decay=fits, maps=maps, skipped=skipped)


def _uses_unicort(run: RunPlan, settings: Settings, ledger: Ledger) -> bool:
    if run.transmit or settings.transmit.method == "none" or not settings.anatomy.enabled:
        return False
    if settings.transmit.method == "auto":
        ledger.note("There is no transmit scan, so R1 is corrected by UNICORT if a human brain is found.")
    return True


def _keep_useful_phases(run: RunPlan, settings: Settings, ledger: Ledger) -> tuple[EchoTrain, ...]:
    complete = all(contrast.phases for contrast in run.contrasts)
    if settings.denoise.enabled:
        if settings.denoise.method == "mppca" and (
            not run.fits_decay or max(len(c.echoes) for c in run.contrasts) < 3
        ):
            raise BadDataError(
                f"{run.prefix} has too few echoes for MP-PCA to tell noise from signal. "
                "Use --set denoise.method=spatial."
            )
        if settings.denoise.method != "mppca" and settings.denoise.width != DenoiseSettings().width:
            ledger.note("denoise.width has no effect, because it belongs to denoise.method=mppca.")
        if complete:
            for contrast in run.contrasts:
                require_one_grid([contrast.echoes[0], *contrast.phases], "Magnitude and phase")
            return run.contrasts
        if any(contrast.phases for contrast in run.contrasts):
            ledger.note("Only some echoes have a phase image, so magnitudes are denoised.")
    return tuple(replace(contrast, phases=()) for contrast in run.contrasts)


def _note_doubts(run: RunPlan, settings: Settings, ledger: Ledger) -> None:
    for contrast in run.contrasts:
        if contrast.echoes[0].header.forms_differ:
            ledger.note(f"The qform and sform of {contrast.name} differ; the sform is used.")
    for scan in [scan for scan in run.scans() if scan.header.has_singular_sform][:1]:
        ledger.note(f"The sform of {scan.relative} is singular, so its qform is used.")
    if run.fits_decay and not has_decay(run.acquisitions, settings.decay.min_echoes):
        ledger.note("R2* rests on fewer echoes than decay.min_echoes. It is fitted to go with the Chimap.")
    if run.field_strength is None and (tesla := mtsat_constant_tesla(run, settings)):
        ledger.note(f"MagneticFieldStrength is absent; MTsat's transmit correction holds at {tesla} T.")


def _check_repeats(runs: Sequence[RunPlan], settings: Settings) -> None:
    def protocol(run: RunPlan) -> dict[str, object]:
        facts: dict[str, object] = {"the contrasts": [c.name for c in run.contrasts]}
        for c in run.contrasts:
            facts[f"FlipAngle of {c.name}"] = f"{np.degrees(c.acquisition.flip_angle):.4g}"
            facts[f"TR of {c.name}"] = f"{c.acquisition.repetition_time:.4g}"
            facts[f"EchoTime of {c.name}"] = [round(time, 5) for time in c.acquisition.echo_times]
            facts[f"voxel size of {c.name}"] = c.echoes[0].header.grid.spacing.round(2).tolist()
        return facts

    if unnumbered := [run.prefix for run in runs if "run" not in run.entities]:
        raise BadDataError(
            f"{unnumbered[0]} has repeats but no run entity of its own. Rename its files to have one."
        )
    first = protocol(runs[0])
    for run in runs[1:]:
        for what, value in protocol(run).items():
            if value != first.get(what):
                raise BadDataError(
                    f"{runs[0].prefix} and {run.prefix} cannot be combined: they differ in {what} "
                    f"({first.get(what)} against {value}). Drop --combine-repeats, or choose runs with "
                    "--bids-filter-file."
                )
    if settings.repeats.combine == "robust" and "Errors" in runs[0].skipped:
        raise BadDataError(
            f"{runs[0].prefix} has no error maps to weight its repeats by. Use --combine-repeats mean."
        )


def _plan_fields(calibrations: Sequence[Calibration], settings: Settings, ledger: Ledger) -> Job:
    """A session with field maps alone: each scan yields its field."""
    runs: list[RunPlan] = []
    offsets, transmits = (
        [c for c in calibrations if c.kind == "B0"],
        corrections.transmit_candidates(calibrations, settings),
    )
    for calibration in transmits:
        twins = [c for c in transmits if (c.entities, c.hint) == (calibration.entities, calibration.hint)]
        label = (
            calibration.entities.get("acq", "")
            + (calibration.kind if len(twins) > 1 else "")
            + (calibration.hint or "")
        )
        with ledger.collecting():
            scan = corrections.plan_transmit_scan(calibration, offsets, (), settings.transmit, ledger)
            runs.append(RunPlan(calibration.entities | {"acq": label}, transmit={"": scan}))
    coils = [c for c in calibrations if c.kind in ("head", "body") and settings.receive.method != "none"]
    for name, entities in {format_entities(c.entities): c.entities for c in coils}.items():
        members = sorted(
            (c for c in coils if c.entities == entities), key=lambda c: (*CONTRASTS, None).index(c.hint)
        )
        with ledger.collecting():
            head, body = (
                {c.hint or "": only_image(c.scans) for c in members if c.kind == kind}
                for kind in ("head", "body")
            )
            if receive := corrections.receive_method(head, body, list(head), name, settings, ledger):
                runs.append(RunPlan(entities, receive=receive))
    runs = [_reviewed(run, settings, ledger) for run in runs]
    entities = {key: value for key, value in calibrations[0].entities.items() if key in ("sub", "ses")}
    return Job(entities, tuple(runs), warnings=tuple(ledger.warnings), notes=tuple(ledger.notes))
