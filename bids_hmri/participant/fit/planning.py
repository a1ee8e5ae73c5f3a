"""Choosing the maps that a set of contrasts allows, and how they are fitted."""

from collections.abc import Iterator
from dataclasses import replace

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Checklist, Journal, Messages, check
from bids_hmri.dataset.plan import EchoTrain, RunPlan
from bids_hmri.dataset.scans import require_one_grid
from bids_hmri.derivatives.metrics import NONE
from bids_hmri.numerics.noise.outliers import FEWEST_ECHOES_FOR_ROBUST
from bids_hmri.numerics.physics.maps import common_echo_times, has_decay
from bids_hmri.numerics.physics.parameters import mtr_pair
from bids_hmri.settings.schema import DecaySettings, DenoiseSettings, Settings

LONGEST_TR = 0.2  # s
_MTSAT_CONSTANTS = {"helms": {3: 0.4, 7: 0.34}, "lipp": {7: 1.2}}  # by tesla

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
    method = choose_fit(settings.decay, most >= FEWEST_ECHOES_FOR_ROBUST)
    return replace(run, decay_fit=method if fits else NONE, maps=maps, skipped=skipped)


def choose_fit(settings: DecaySettings, can_be_robust: bool) -> str:
    """Return the method of the decay fit."""
    return ("robust" if can_be_robust else "wls") if settings.fit == "auto" else settings.fit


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


def mtsat_calibration(model: str, tesla: float | None) -> tuple[int, float]:
    """Return the field strength nearest to `tesla` at which a `model`'s constant was measured, and that."""
    return min(_MTSAT_CONSTANTS[model].items(), key=lambda pair: abs(pair[0] - (tesla or 0)))


def _mtsat_constant_tesla(run: RunPlan, settings: Settings) -> int | None:
    """The field strength for which the default constant holds; None if MTsat does not rest on it."""
    corrected = run.transmit or (run.unicort and settings.transmit.unicort_mtsat)
    if "MTsat" not in run.maps or not corrected or settings.maps.mtsat_constant is not None:
        return None
    return mtsat_calibration(settings.maps.mtsat_model, run.field_strength)[0]


@review_plan.add(
    "mtsat-constant",
    limit="MTsat's transmit correction uses its default constant, but the scans are from a field strength "
    "for which that constant was not measured.",
    reason="A wrong constant leaves some of the transmit field's pattern in MTsat. The constant was "
    "measured at 3 and 7 T for `helms`, and at 7 T for `lipp`.",
    remedy="Set maps.mtsat_constant for your MT pulse.",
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
