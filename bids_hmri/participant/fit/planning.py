"""Choosing the maps that a set of contrasts allows, and the protocol of the spoiling correction."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.core.errors import BadDataError, UsageError
from bids_hmri.core.findings import Checklist, Journal, Messages, check
from bids_hmri.dataset.plan import EchoTrain, RunPlan
from bids_hmri.dataset.scans import Scan, require_one_grid
from bids_hmri.numerics.noise.outliers import FEWEST_ECHOES_FOR_ROBUST
from bids_hmri.numerics.physics.maps import common_echo_times, has_decay
from bids_hmri.numerics.physics.parameters import mtr_pair
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.numerics.physics.spoiling import SpoilingCoefficients, SpoilingProtocol
from bids_hmri.settings.schema import DecaySettings, DenoiseSettings, Settings

LONGEST_TR = 0.2  # s

review_plan = Checklist[[RunPlan, Settings]]()


def choose_maps(run: RunPlan, settings: Settings) -> RunPlan:
    """Return the `run` with the maps that its contrasts allow, and with the reasons against the others."""
    acquisitions = run.acquisitions
    names = [contrast.name for contrast in run.contrasts]
    most = max(len(a.echo_times) for a in acquisitions)
    fits = has_decay(acquisitions, settings.decay.min_echoes)
    angles = sum(not a.mt for a in acquisitions) >= 2
    if settings.susceptibility.enabled and len(names) == 1 and len(run.contrasts[0].phases) > 1:
        fits = True  # a job needs one ordinary map, and two echoes give a Chimap
    one_angle = f"two flip angles without an MT pulse are needed, and there is only {' and '.join(names)}"
    few_echoes = (
        f"the longest echo train has {most} echo(es), and decay.min_echoes is {settings.decay.min_echoes}"
    )
    no_angles = "" if angles else one_angle
    no_mt = "" if "MTw" in names else "there is no MTw"
    no_pair = (
        "" if mtr_pair(acquisitions) else "no contrast without the MT pulse shares the MTw's angle and TR"
    )
    obstacles = {
        "R1map": no_angles,
        "R2starmap": "" if fits else few_echoes,
        "M0map": no_angles,
        "MTsat": no_mt or no_angles,
        "MTRmap": no_mt or no_pair,
    }
    skipped = {name: why for name, why in obstacles.items() if why}
    maps = tuple(name for name in obstacles if name not in skipped)
    first = run.contrasts[0].echoes[0].relative
    if not maps:
        raise BadDataError(
            f"No map can be made from {first}: {one_angle}; {few_echoes}. "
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
            f"{first}: --decay-fit robust needs {FEWEST_ECHOES_FOR_ROBUST} echoes in a contrast to tell "
            "which is wrong. Use wls."
        )
    if not fits or settings.decay.signal == "average":
        skipped["Errors"] = "they describe the intercepts of a decay fit, and the maps come from mean echoes"
    return replace(run, fits_decay=fits, maps=maps, skipped=skipped)


def keep_useful_phases(run: RunPlan, settings: Settings, journal: Journal) -> tuple[EchoTrain, ...]:
    """Return the run's contrasts, with their phase only if it serves the denoising."""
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
            journal.note("denoise.width has no effect, because it belongs to denoise.method=mppca.")
        if complete:
            for contrast in run.contrasts:
                require_one_grid([contrast.echoes[0], *contrast.phases], "Magnitude and phase")
            return run.contrasts
        if any(contrast.phases for contrast in run.contrasts):
            journal.note("Only some echoes have a phase image, so magnitudes are denoised.")
    return tuple(replace(contrast, phases=()) for contrast in run.contrasts)


def plan_spoiling(
    pair: Sequence[Acquisition], tesla: float | None, settings: Settings, scan: Scan | None = None
) -> SpoilingProtocol | SpoilingCoefficients:
    """Return what the spoiling correction needs for the PDw and T1w `pair`, at a field strength in `tesla`.

    What the settings leave open is read from the sidecar of `scan`.
    """
    given = settings.spoiling
    if given.a_ms and given.b:
        return SpoilingCoefficients(tuple(a / 1000 for a in given.a_ms), given.b)

    def from_sidecar(key: str, setting: str) -> float:
        value = scan.optional(key) if scan else None
        if value is None:
            where = f"{scan.relative} has no {key}, which" if scan else f"No value is given for {key}, which"
            raise (BadDataError if scan else UsageError)(
                f"{where} the spoiling correction needs. Set spoiling.{setting}, or give spoiling.a_ms and "
                "spoiling.b."
            )
        return value

    if given.gradient_ms and given.gradient_mt_per_m:
        durations = tuple(ms / 1000 for ms in given.gradient_ms)
        amplitudes = tuple(mt_per_m / 1000 for mt_per_m in given.gradient_mt_per_m)
    else:
        duration = from_sidecar("SpoilingGradientDuration", "gradient_ms and spoiling.gradient_mt_per_m")
        moment = from_sidecar("SpoilingGradientMoment", "gradient_ms and spoiling.gradient_mt_per_m")
        durations = (duration,)
        amplitudes = (moment / duration / 1000,)
    if sum(durations) > min(a.repetition_time for a in pair) or max(map(abs, amplitudes)) > 2:
        raise BadDataError(
            f"Spoiler gradients of {1000 * sum(durations):g} ms and {1000 * max(map(abs, amplitudes)):g} "
            "mT/m are not possible in this TR. Check their units: sidecars hold seconds and mT·s/m, the "
            "settings ms and mT/m."
        )
    increment = given.phase_increment_deg
    t2 = given.t2_ms or {3: 70.0, 7: 40.0}.get(round(tesla or 0))
    if t2 is None:
        raise BadDataError(
            "The spoiling correction has no default T2 at "
            f"{f'{tesla:g} T' if tesla else 'an unknown field strength'}. Set spoiling.t2_ms."
        )
    fields = given.b1_percent or (range(40, 161, 10) if (tesla or 0) > 4 else range(70, 131, 5))
    return SpoilingProtocol(
        (pair[0].flip_angle, pair[1].flip_angle),
        (pair[0].repetition_time, pair[1].repetition_time),
        from_sidecar("SpoilingRFPhaseIncrement", "phase_increment_deg")
        if increment is None
        else float(np.radians(increment)),
        durations,
        amplitudes,
        t2 / 1000,
        given.diffusivity_um2_per_ms * 1e-9,
        tuple(t1 / 1000 for t1 in given.t1_ms),
        tuple(percent / 100 for percent in fields),
        settings.maps.angle_model == "small-angle",
    )


@check(
    "map-not-made",
    limit="The scans seem meant for a map that cannot be made from them. R1 is expected from `MPM` or "
    "`VFA` scans or if there is a transmit scan, MTsat or MTR from an MTw or `MTS` scans, and R2* from "
    "several echoes.",
    reason="A scan that the map needs is probably lost or misnamed.",
    remedy="Look for scans that are missing or that the plan puts into another set. R2* from two or three "
    "echoes needs --set decay.min_echoes=2.",
)
def map_not_made(run: RunPlan, has_transmit_scan: bool, settings: Settings) -> Messages:
    suffix = run.contrasts[0].echoes[0].suffix
    most_echoes = max(len(c.echoes) for c in run.contrasts)
    saturated = suffix == "MTS" or any(a.mt for a in run.acquisitions)
    fewer_on_request = settings.decay.min_echoes > DecaySettings().min_echoes
    meant = {
        "R1map": suffix in ("MPM", "VFA") or (has_transmit_scan and suffix != "MEGRE"),
        "MTsat": saturated and (suffix == "MPM" or "MTRmap" not in run.maps),
        "R2starmap": most_echoes > 1 and not fewer_on_request,
    }
    for name, is_meant in meant.items():
        if is_meant and name in run.skipped:
            yield f"{run.prefix} gets no {name}, because {run.skipped[name]}."


def _mtsat_constant_tesla(run: RunPlan, settings: Settings) -> int | None:
    """The field strength for which the default constant holds; None if MTsat does not rest on it."""
    corrected = run.transmit or (run.unicort and settings.transmit.unicort_mtsat)
    if "MTsat" not in run.maps or not corrected or settings.maps.mtsat_constant is not None:
        return None
    return 3 if settings.maps.mtsat_model == "helms" else 7


@review_plan.add(
    "mtsat-constant",
    limit="MTsat's transmit correction uses its default constant, but the scans are from a field strength "
    "for which that constant was not measured.",
    reason="A wrong constant leaves some of the transmit field's pattern in MTsat. The constant was "
    "measured for one MT pulse: at 3 T for `helms`, and at 7 T for `lipp`.",
    remedy="Set maps.mtsat_model and maps.mtsat_constant for your MT pulse.",
)
def mtsat_constant(run: RunPlan, settings: Settings) -> Messages:
    tesla = _mtsat_constant_tesla(run, settings)
    if tesla and run.field_strength is not None and round(run.field_strength) != tesla:
        yield (
            f"The constant of MTsat's transmit correction ({settings.maps.mtsat_model}) holds at {tesla} T, "
            f"and these scans are from {run.field_strength:g} T."
        )


@review_plan.add(
    "long-tr",
    limit=f"A TR exceeds {LONGEST_TR} s, and there are fewer than four contrasts.",
    reason="The formulas for R1 and MTsat assume a short TR, and a long one biases these maps. Often the "
    "sidecar gives the time for a whole volume, and not the time between excitations.",
    remedy="Check that the sidecars give the time between excitations.",
)
def long_tr(run: RunPlan, settings: Settings) -> Messages:
    closed_formulas = "R1map" in run.maps and len(run.contrasts) < 4
    if closed_formulas and max(a.repetition_time for a in run.acquisitions) > LONGEST_TR:
        yield f"A TR above {LONGEST_TR} s breaks the short-TR approximation behind R1 and MTsat."


def note_assumptions(run: RunPlan, settings: Settings) -> Iterator[str]:
    """Yield what the fit takes for granted in this `run`."""
    if run.fits_decay and not has_decay(run.acquisitions, settings.decay.min_echoes):
        yield "R2* rests on fewer echoes than decay.min_echoes. It is fitted to go with the Chimap."
    tesla = _mtsat_constant_tesla(run, settings)
    if tesla and run.field_strength is None:
        yield f"MagneticFieldStrength is absent; MTsat's transmit correction holds at {tesla} T."
