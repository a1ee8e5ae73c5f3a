"""Planning the correction of R1 for imperfect spoiling."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.core.errors import BadDataError, UsageError
from bids_hmri.core.findings import Journal, Messages, check
from bids_hmri.dataset.plan import RunPlan
from bids_hmri.dataset.scans import Scan
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.numerics.physics.spoiling import SpoilingCoefficients, SpoilingProtocol
from bids_hmri.settings.schema import Settings, SpoilingSettings

_INCREMENT, _GRADIENT = "SpoilingRFPhaseIncrement", ("SpoilingGradientDuration", "SpoilingGradientMoment")

Spoiler = SpoilingProtocol | SpoilingCoefficients


def choose_spoiling(run: RunPlan, settings: Settings, journal: Journal) -> Spoiler | None:
    """Return what a run's correction needs, if it was asked for or if all of it is stated."""
    given, scans = settings.spoiling, [contrast.echoes[0] for contrast in run.contrasts[:2]]
    missing = lacking_facts(given, scans[0])
    if given.enabled is False or (given.enabled is None and missing):
        if given.enabled is None and len(missing) < len(lacking_facts(SpoilingSettings())):
            journal.note(f"R1 is not corrected for imperfect spoiling, for lack of {' and '.join(missing)}.")
        return None
    if given.enabled is None and (obstacle := _obstacle(run)):
        journal.note(f"R1 is not corrected for imperfect spoiling, because {obstacle}.")
        return None
    try:
        first, second = (plan_spoiling(run.acquisitions[:2], run.field_strength, settings, s) for s in scans)
        if first != second:
            raise BadDataError(
                f"{scans[0].relative} and {scans[1].relative} state different spoiling, and the correction "
                "holds for one. Mend the sidecars, or give spoiling.a_ms and spoiling.b."
            )
    except BadDataError as error:
        if given.enabled:
            raise
        journal.warn(spoiling_not_corrected(error))
        return None
    return first


def _obstacle(run: RunPlan) -> str:
    plain = [contrast for contrast in run.contrasts if not contrast.acquisition.mt]
    if any(contrast.echoes[0].metadata.get("SpoilingState") is False for contrast in plain):
        return "SpoilingState is false"
    return "that correction holds for two flip angles" * (len(plain) > 2)


def lacking_facts(given: SpoilingSettings, scan: Scan | None = None) -> list[str]:
    """Return the sidecar fields for which neither the settings nor a `scan` give a value."""
    needed = [_INCREMENT] * (given.phase_increment_deg is None) + list(_GRADIENT) * (not given.gradient_ms)
    return [] if given.b else [key for key in needed if not scan or scan.metadata.get(key) is None]


def plan_spoiling(
    pair: Sequence[Acquisition], tesla: float | None, settings: Settings, scan: Scan | None = None
) -> Spoiler:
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
        duration, moment = (from_sidecar(k, "gradient_ms and spoiling.gradient_mt_per_m") for k in _GRADIENT)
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
        from_sidecar(_INCREMENT, "phase_increment_deg")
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
    "spoiling-not-corrected",
    limit="The sidecars state the spoiling, but their values are impossible or differ between PDw and T1w, "
    "or no T2 is known for the field strength.",
    reason="Imperfect spoiling then stays in R1, which it moves by a few percent. People whose R1 was "
    "corrected cannot be compared with these.",
    remedy="To accept this, pass --no-spoiling-correction for everyone.",
    effect="R1 is not corrected.",
)
def spoiling_not_corrected(error: BadDataError) -> Messages:
    yield f"R1 is not corrected for imperfect spoiling. {str(error).rstrip('.')}."
