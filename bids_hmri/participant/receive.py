"""From calibration scans to each contrast's receive field, in the reference's world."""

from collections.abc import Mapping

import numpy as np

from bids_hmri.core.arrays import Array, Volume, mean_displacement, scaling
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.scans import Scan
from bids_hmri.numerics.physics.receive import (
    field_change,
    field_presence,
    generative,
    level_ratio,
    smoothed_ratio,
)
from bids_hmri.numerics.spatial.masks import head_mask
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.participant.align import Locator, own_scale
from bids_hmri.participant.intensities import read_magnitude
from bids_hmri.results.plan import ReceivePlan
from bids_hmri.results.run import AlignedContrast, Echoes, ReceiveFields
from bids_hmri.settings.schema import ReceiveSettings, Settings

_STILL = 0.15  # voxels of a calibration scan, below which its registration shows no real movement
# Where the body coil receives better it also transmits better. Beyond the Ernst angle that lowers the
# signal, which offsets about half of the gain.
_T1W_BODY_SHARE = 0.5


def estimate_receive(
    plan: ReceivePlan,
    settings: Settings,
    contrasts: Mapping[str, AlignedContrast],
    scale: float | None = None,
) -> ReceiveFields:
    """Without `contrasts`, the scans are aligned to the first of them, which also gives the `scale`."""
    scale = scale or own_scale(plan.scans[0], settings)
    read = {scan: read_magnitude(scan, settings.scans) for scan in plan.scans}
    images, locate = {scan: image for scan, (image, _) in read.items()}, Locator(settings.align, scale)
    for scan, image in images.items():
        if not (image.data > 0).any():
            raise BadDataError(f"{scan.relative} holds no signal. Convert it again, or pass --receive none.")
    heads, drifts = _place_head_coil_images(plan, images, contrasts, locate)
    bodies = {}
    for name, scan in plan.body.items():
        partner = name if name in heads else next(iter(heads))
        head = images[plan.head[partner]]
        matrix = locate(head, images[scan], scan.relative)
        bodies[name] = images[scan].moved(matrix @ head.affine @ np.linalg.inv(heads[partner].affine))
    try:
        fields = _sensitivities(plan.method, heads, bodies, settings.receive, scale)
    except ValueError:
        raise BadDataError(
            f"{plan.scans[0].relative} and the other RB1COR scans share no voxel with signal. Check them, "
            "or pass --receive none."
        ) from None
    first, presence = next(iter(heads)), np.nan
    if contrasts and bodies:
        image = contrasts[first].image.moved(contrasts[first].to_contrast)
        presence = field_presence(image, heads[first], fields[0], scale)
    return ReceiveFields(
        dict(zip(heads, fields, strict=True)),
        locate.placements,
        drifts,
        scale,
        tuple(saturation for _, saturation in read.values()),
        _gains(plan, images),
        presence,
    )


def _gains(plan: ReceivePlan, images: dict[Scan, Volume]) -> dict[str, float]:
    def levels(scans: dict[str, Scan]) -> dict[str, float]:
        first, *others = scans
        return {name: level_ratio(images[scans[name]], images[scans[first]]) for name in others}

    bodies = levels(plan.body) if plan.method == "body" else {}
    return {name: level / bodies.get(name, 1.0) for name, level in levels(plan.head).items()}


def divide_by_field(echoes: Echoes, sensitivity: Array) -> Echoes:
    complex_signal, in_phase = (
        None if part is None else part / sensitivity for part in (echoes.complex_signal, echoes.in_phase)
    )
    return Echoes(echoes.magnitude / sensitivity, complex_signal, sensitivity, in_phase)


def _place_head_coil_images(
    plan: ReceivePlan, images: dict[Scan, Volume], contrasts: Mapping[str, AlignedContrast], locate: Locator
) -> tuple[dict[str, Volume], dict[str, float]]:
    """Register the first image to its contrast, and the others to the first. Also gives their drifts.

    A quotient is spoilt by a fraction of a voxel between its two images, and like aligns best with like.
    """
    first_name, first_scan = next(iter(plan.head.items()))
    first, anchor = images[first_scan], np.eye(4)
    points, still = first.grid.points()[head_mask(first).ravel()], _STILL * float(first.grid.spacing.max())
    if contrasts:
        contrast = contrasts[first_name]
        found = locate(contrast.image, first, first_scan.relative)
        anchor = (found if mean_displacement(found, points) > still else anchor) @ contrast.to_contrast
    placed, drifts = {}, {}
    for name, scan in plan.head.items():
        matrix = anchor if scan is first_scan else locate(first, images[scan], scan.relative) @ anchor
        if contrasts:
            drift = mean_displacement(matrix @ np.linalg.inv(contrasts[name].to_contrast), points)
            if drift < still or not locate.settings.enabled:
                matrix = contrasts[name].to_contrast  # the contrasts' own alignment is the more precise
            else:
                drifts[name] = drift
        placed[name] = images[scan].moved(matrix)
    return placed, drifts


def _sensitivities(
    method: str, heads: dict[str, Volume], bodies: dict[str, Volume], settings: ReceiveSettings, scale: float
) -> list[Volume]:
    """The estimators' lengths suit a human head, so a smaller object is magnified to that size for them."""
    fwhm = settings.fwhm if settings.fwhm == ReceiveSettings().fwhm else settings.fwhm / scale
    heads, bodies = ({name: v.moved(scaling(scale)) for name, v in d.items()} for d in (heads, bodies))
    fields = _in_a_human_head(method, heads, bodies, settings.model_copy(update={"fwhm": fwhm}))
    return [field.moved(scaling(1 / scale)) for field in fields]


def _in_a_human_head(
    method: str, heads: dict[str, Volume], bodies: dict[str, Volume], settings: ReceiveSettings
) -> list[Volume]:
    first, first_body = next(iter(heads.values())), next(iter(bodies.values()), None)
    if method == "generative":
        penalties = [settings.lambda_array] * len(heads) + [settings.lambda_body] * len(bodies)
        return generative([*heads.values(), *bodies.values()], penalties, settings.rounds)[: len(heads)]
    if method == "body":
        assert first_body is not None
        return in_parallel(
            lambda name: smoothed_ratio(heads[name], bodies.get(name, first_body), settings.fwhm), heads
        )
    if method == "joint":
        fields = in_parallel(lambda name: _change_since_first(name, heads, bodies), heads)
    else:
        fields = in_parallel(
            lambda image: smoothed_ratio(image, first, settings.fwhm, moved=True), heads.values()
        )
    if first_body is None:
        return fields
    common = resample(smoothed_ratio(first, first_body, settings.fwhm), fields[0].grid)
    return [field.like(field.data * common.data) for field in fields]


def _change_since_first(name: str, heads: dict[str, Volume], bodies: dict[str, Volume]) -> Volume:
    pair = (next(iter(heads)), name)
    partners = [bodies[n] for n in pair] if bodies.keys() == heads.keys() else []
    return field_change([heads[n] for n in pair], partners, _T1W_BODY_SHARE if name == "T1w" else 1.0)
