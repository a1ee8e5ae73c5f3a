"""The protocol from which the correction for imperfect spoiling is computed."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.core.errors import BadDataError, UsageError
from bids_hmri.dataset.scans import Scan
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.numerics.physics.spoiling import SpoilingCoefficients, SpoilingProtocol
from bids_hmri.settings.schema import Settings


def plan_spoiling(
    pair: Sequence[Acquisition], tesla: float | None, settings: Settings, scan: Scan | None = None
) -> SpoilingProtocol | SpoilingCoefficients:
    """For the PDw and T1w `pair`. What the settings leave open is read from the sidecar of `scan`."""
    given = settings.spoiling
    if given.a_ms and given.b:
        return SpoilingCoefficients(tuple(a / 1000 for a in given.a_ms), given.b)

    def from_sidecar(key: str, setting: str) -> float:
        if scan is None or (value := scan.optional(key)) is None:
            where = f"{scan.relative} has no {key}, which" if scan else f"No value is given for {key}, which"
            raise (BadDataError if scan else UsageError)(
                f"{where} the spoiling correction needs. Set spoiling.{setting}, or give spoiling.a_ms and "
                "spoiling.b."
            )
        return value

    if given.gradient_ms and given.gradient_mt_per_m:
        durations, amplitudes = (
            tuple(v / 1000 for v in values) for values in (given.gradient_ms, given.gradient_mt_per_m)
        )
    else:
        duration = from_sidecar("SpoilingGradientDuration", "gradient_ms and spoiling.gradient_mt_per_m")
        moment = from_sidecar("SpoilingGradientMoment", "gradient_ms and spoiling.gradient_mt_per_m")
        durations, amplitudes = (duration,), (moment / duration / 1000,)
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
