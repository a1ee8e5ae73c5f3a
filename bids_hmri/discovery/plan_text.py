"""The plan in words, for `--dry-run` and the log."""

import numpy as np

from bids_hmri.core.names import MAP_SUFFIXES
from bids_hmri.dataset.scans import Scan
from bids_hmri.results.plan import UNKNOWN_TIME, Job, RunPlan, TransmitScan
from bids_hmri.settings.schema import Settings


def describe_job(job: Job, settings: Settings) -> str:
    lines = [job.prefix]
    for run in job.runs:
        nested = len(job.runs) > 1
        lines += [f"  {run.prefix}"] * nested
        lines += ["  " * (1 + nested) + line for line in _describe_run(run, job, settings)]
    if len(job.runs) > 1 and not job.fields_only:
        lines.append(f"  Repeats: {len(job.runs)} runs, combined as '{settings.repeats.combine}'")
    if job.anatomy:
        lines.append(
            f"  Anatomy: {'supplied tissue maps' if job.supplied.tissues else 'segmentation'}; spaces: "
            f"{', '.join(settings.space.outputs)}"
        )
    lines += [f"  Supplied: {path}" for path in job.supplied.paths()]
    lines += [f"  Note: {note}" for note in job.notes]
    lines += [f"  Warning: {warning}" for warning in job.warnings]
    return "\n".join(lines)


def _files(scans: tuple[Scan, ...]) -> list[str]:
    return [f"    {name}" for name in dict.fromkeys(file.relative for scan in scans for file in scan.files)]


def _describe_transmit(contrast: str, scan: TransmitScan) -> list[str]:
    unwarped = ", unwarped with the B0 map" if scan.unwarped else ""
    return [
        f"Transmit field{f' of {contrast}' if contrast else ''}: {scan.method}{unwarped}",
        *_files(scan.scans),
    ]


def _describe_run(run: RunPlan, job: Job, settings: Settings) -> list[str]:
    lines = []
    for contrast in run.contrasts:
        a = contrast.acquisition
        timing = (
            ""
            if np.isnan(a.t1_weighting)
            else f"{np.degrees(a.flip_angle):g}°, TR {1000 * a.repetition_time:g} ms, "
        )
        times = ", ".join(f"{1000 * t:g}" for t in a.echo_times if t != UNKNOWN_TIME)
        lines.append(f"{contrast.name}: {timing}TE {f'{times} ms' if times else 'unknown'}")
        lines += _files(contrast.echoes + contrast.phases)
    for name, scan in run.transmit.items():
        lines += _describe_transmit(name if len(run.transmit) > 1 else "", scan)
    lines += _describe_transmit("the MT pulse", run.mt_transmit) if run.mt_transmit else []
    if run.contrasts and not run.transmit:
        lines.append(f"Transmit field: {'UNICORT' if run.unicort else 'none'}")
    if run.receive or run.contrasts:
        lines.append(f"Receive field: {run.receive.method if run.receive else 'none'}")
        lines += _files(run.receive.scans) if run.receive else []
    if not run.contrasts:
        return [*lines, f"Maps: {'TB1map' if run.transmit else 'RB1map'}"]
    lines += ["Main field:", *_files(run.main_field.scans)] if run.main_field.scans else []
    steps = {
        f"alignment to {run.contrasts[0].name}": settings.align.enabled and len(run.contrasts) > 1,
        f"dephasing correction ({settings.dephasing.response})": run.main_field.corrects,
        f"denoising ({settings.denoise.method})": settings.denoise.enabled,
        f"decay fit ({settings.decay.fit})": run.fits_decay,
        "mean of the common echoes": "Errors" in run.skipped,
        "spoiling correction": run.spoiling is not None,
    }
    lines.append(f"Steps: {', '.join(step for step, runs in steps.items() if runs)}")
    calibrated = job.anatomy and settings.anatomy.calibrate
    maps = [MAP_SUFFIXES["PD" if m == "M0" and calibrated else m] for m in run.maps]
    maps += ["Chimap"] * bool(run.main_field.megahertz) + ["MVFmap", "gratiomap"] * bool(job.diffusion)
    lines.append(f"Maps: {', '.join(maps + ['synthetic T1w'] * job.synthetic_t1w)}")
    return lines + [
        f"Not made: {MAP_SUFFIXES.get(name, name)}, because {why}" for name, why in run.skipped.items()
    ]
