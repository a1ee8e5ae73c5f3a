"""From calibration scans to each contrast's receive field, in the reference's world."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bids_hmri.core.arrays import Volume, mean_displacement, scaling
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Checklist, Messages
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.plan import ReceivePlan, RunPlan, source_uris
from bids_hmri.dataset.scans import Scan
from bids_hmri.derivatives.metrics import NONE, Metrics, Steps
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.previews import Slicer
from bids_hmri.numerics.physics import receive as physics
from bids_hmri.numerics.physics.levels import Ratio
from bids_hmri.numerics.spatial.masks import head_mask
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.participant import align, read
from bids_hmri.participant.align import AlignedContrast, AlignedRun, Echoes, Locator, Placement
from bids_hmri.participant.read import Saturation
from bids_hmri.participant.screen.echoes import MOST_NOISE_CHANGE
from bids_hmri.participant.workspace import Workspace
from bids_hmri.settings.schema import ReceiveSettings, Settings

_STILL = 0.15  # voxels of a calibration scan, below which its registration shows no real movement
# Where the body coil receives better it also transmits better. Beyond the Ernst angle that lowers the
# signal, which offsets about half of the gain.
_T1W_BODY_SHARE = 0.5
MOST_DRIFT = 3.0  # mm
LEAST_PRESENCE = 0.4
MOST_LEVEL_CHANGE = 0.04

_RECEIVE = {
    "body": "the quotient of head- and body-coil calibration images (Papp 2016)",
    "ratio": "the quotient of each contrast's head-coil image and the reference's (Balbastre 2022)",
    "joint": "a spline through the quotient of each contrast's head-coil image and the reference's "
    "(after Balbastre 2022), freed of the aliasing that any body-coil images share",
    "generative": "a generative model of the calibration images (Balbastre 2022)",
}


@dataclass(frozen=True)
class ReceiveFields:
    """Sensitivities in the reference's world, by contrast. With one entry, it serves all."""

    fields: dict[str, Volume] = field(default_factory=dict)
    placements: tuple[Placement, ...] = ()
    drifts: dict[str, float] = field(default_factory=dict)  # mm between a contrast and its head-coil scan
    scale: float = 1.0  # of the object
    saturation: tuple[Saturation, ...] = ()
    gains: dict[str, float] = field(default_factory=dict)  # each field's level over the first's, motion apart
    presence: float = np.nan  # how much of its field the first contrast shows: 1 for all, 0 for none
    changes: dict[str, float] = field(
        default_factory=dict
    )  # RMS percent of those that were found from motion
    is_followed: bool = False  # the head's own shading has shown what its motion changed, if anything

    def of(self, contrast: str) -> Volume:
        """Return the field of one contrast, as ratios."""
        return self.fields.get(contrast) or next(iter(self.fields.values()))


def estimate_receive_fields(aligned: AlignedRun, settings: Settings) -> ReceiveFields:
    """Estimate the fields of a run's contrasts. Without calibration scans there are none."""
    plan = aligned.plan.receive
    return _estimate(plan, settings, aligned.contrasts, aligned.reference.scale) if plan else ReceiveFields()


def correct_receive(echoes: list[Echoes], aligned: AlignedRun, receive: ReceiveFields) -> None:
    """Replace each contrast's `echoes` by their quotient with its field, one contrast at a time."""
    if not receive.fields:
        return
    for n, name in enumerate(aligned.contrasts):
        field = sample(receive.of(name), aligned.reference.region)
        echoes[n] = replace(echoes[n].divided_by(field), sensitivity=field)


def map_receive_alone(plan: RunPlan, outputs: Outputs, work: Workspace) -> None:
    """Estimate and write the fields of scans that serve no contrast."""
    assert plan.receive is not None
    with work.journal.stage("receive field"):
        scale = read.own_scale(plan.receive.scans[0], work.settings)
        receive = _estimate(plan.receive, work.settings, {}, scale)
    review_receive(receive, plan, {}, work)
    work.journal.note(*read.note_scale(scale))
    outputs, grid = outputs.stating(Steps=Steps(receive_correction=plan.receive.method)), outputs.header.grid
    for name, profile in receive.fields.items():
        outputs.of_contrast(name).image("RB1map", 100 * resample(profile, grid).data)
        work.previews.add(f"receive/{plan.prefix} {name}", Slicer.of_grid(grid), profile)
    work.steps["receive_correction"] = plan.receive.method


def _estimate(
    plan: ReceivePlan, settings: Settings, contrasts: Mapping[str, AlignedContrast], scale: float
) -> ReceiveFields:
    """Without `contrasts`, the scans are aligned to the first of them."""
    pairs = {scan: read.read_magnitude(scan, settings.scans) for scan in plan.scans}
    images = {scan: image for scan, (image, _) in pairs.items()}
    locate = Locator(settings.align, scale)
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
        presence = physics.field_presence(image, heads[first], fields[0], scale)
    return ReceiveFields(
        dict(zip(heads, fields, strict=True)),
        locate.placements,
        drifts,
        scale,
        tuple(saturation for _, saturation in pairs.values()),
        _gains(plan, images),
        presence,
    )


def _gains(plan: ReceivePlan, images: dict[Scan, Volume]) -> dict[str, float]:
    def levels(scans: dict[str, Scan]) -> dict[str, float]:
        first, *others = scans
        return {name: physics.level_ratio(images[scans[name]], images[scans[first]]) for name in others}

    bodies = levels(plan.body) if plan.method == "body" else {}
    return {name: level / bodies.get(name, 1.0) for name, level in levels(plan.head).items()}


def _place_head_coil_images(
    plan: ReceivePlan, images: dict[Scan, Volume], contrasts: Mapping[str, AlignedContrast], locate: Locator
) -> tuple[dict[str, Volume], dict[str, float]]:
    """Register the first image to its contrast, and the others to the first. Also gives their drifts.

    A quotient is spoilt by a fraction of a voxel between its two images, and like aligns best with like.
    """
    first_name, first_scan = next(iter(plan.head.items()))
    first, anchor = images[first_scan], np.eye(4)
    points = first.grid.points()[head_mask(first).ravel()]
    still = _STILL * float(first.grid.spacing.max())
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
    first = next(iter(heads.values()))
    first_body = next(iter(bodies.values()), None)
    ratio = partial(physics.smoothed_ratio, fwhm=settings.fwhm)
    if method == "generative":
        penalties = [settings.lambda_array] * len(heads) + [settings.lambda_body] * len(bodies)
        fields = physics.generative([*heads.values(), *bodies.values()], penalties, settings.rounds)
        return fields[: len(heads)]
    if method == "body":
        assert first_body is not None
        return in_parallel(lambda name: ratio(heads[name], bodies.get(name, first_body)), heads)
    if method == "joint":
        fields = in_parallel(lambda name: _change_since_first(name, heads, bodies), heads)
    else:
        fields = in_parallel(lambda image: ratio(image, first, moved=True), heads.values())
    if first_body is None:
        return fields
    common = resample(ratio(first, first_body), fields[0].grid)
    return [field.like(field.data * common.data) for field in fields]


def _change_since_first(name: str, heads: dict[str, Volume], bodies: dict[str, Volume]) -> Volume:
    pair = (next(iter(heads)), name)
    partners = [bodies[n] for n in pair] if bodies.keys() == heads.keys() else []
    return physics.field_change([heads[n] for n in pair], partners, _T1W_BODY_SHARE if name == "T1w" else 1.0)


receive_checks = Checklist[[ReceiveFields, ReceivePlan]]()


@receive_checks.add(
    "receive-scan-moved",
    limit=f"The head moved by over {MOST_DRIFT:g} mm between a contrast and its own head-coil scan.",
    reason="The correction assumes that the head lay in the same place for both. After a movement it "
    "removes the wrong shading, and some bias stays in the maps.",
    remedy="Check that each contrast has its own calibration scan; some receive bias remains in R1.",
)
def receive_scan_moved(receive: ReceiveFields, plan: ReceivePlan) -> Messages:
    for contrast, drift in receive.drifts.items():
        if drift > MOST_DRIFT * receive.scale and len(plan.head) > 1:
            yield (
                f"The head moved by {drift:.1f} mm between {plan.head[contrast].relative} and its "
                f"{contrast}, so the scan shows another position's field."
            )


@receive_checks.add(
    "receive-field-absent",
    limit="The head- and body-coil scans give a receive field that varies at least twofold, but the first "
    f"contrast shows under {LEAST_PRESENCE:.0%} of that shading.",
    reason="Correcting for shading that is not there adds a bias to the maps. A contrast is shaded as its "
    "head-coil scan is, unless the scanner has evened it out.",
    remedy="If the contrasts are prescan-normalised, pass --receive none. Otherwise check that the head- and "
    "body-coil scans are not swapped.",
)
def receive_field_absent(receive: ReceiveFields, plan: ReceivePlan) -> Messages:
    if receive.presence < LEAST_PRESENCE:
        yield (
            f"The contrasts do not have the shading that {plan.scans[0].relative} has against the body coil, "
            "so the receive correction adds a bias: they appear to be normalised already, or head and body "
            "are swapped."
        )


review_scales = Checklist[[Sequence[AlignedContrast], ReceiveFields, ReceivePlan | None]]()


def _cancel(noise: Ratio | None, level: float) -> bool:
    """A contrast and its own head-coil scan may share a gain, which the correction then removes."""
    return noise is not None and not Ratio(noise.value / level, noise.doubt).exceeds(MOST_LEVEL_CHANGE / 2)


@review_scales.add(
    "contrast-scale",
    limit="A contrast's noise in the air differs from the first contrast's by over "
    f"{MOST_NOISE_CHANGE:.0%}, beyond what ghosts (faint, shifted copies of the head) could explain. The "
    "check is skipped if the images hold no air, or are known to differ in matrix, bandwidth, averages or "
    "acceleration.",
    reason="All contrasts should have the same noise, so a difference suggests that one image was scaled "
    "differently. A T1w that is 10% too bright raises R1 by about 20%.",
    remedy="Check the scanner's receiver gain and image scaling, and the conversion. If the protocols differ "
    "in bandwidth or averages, give PixelBandwidth or NumberOfAverages in the sidecars.",
)
def contrast_scale(
    contrasts: Sequence[AlignedContrast], receive: ReceiveFields, plan: ReceivePlan | None
) -> Messages:
    for aligned in contrasts[1:]:
        name, noise = aligned.contrast.name, aligned.noise_ratio
        if noise and noise.exceeds(MOST_NOISE_CHANGE) and not _cancel(noise, receive.gains.get(name, 1.0)):
            yield (
                f"The {name} ({aligned.contrast.echoes[0].relative}) appears to be on another intensity "
                f"scale: its noise in the air is {noise.value:.2f} times the {contrasts[0].contrast.name}'s. "
                "Unless the protocol explains that, R1, PD and MTsat are wrong."
            )


@review_scales.add(
    "receive-scale",
    limit="A contrast's receive calibration scans (`RB1COR`) differ in brightness from the first "
    f"contrast's by over {MOST_LEVEL_CHANGE:.0%}, and the contrast's own noise does not differ by the same "
    "factor.",
    reason="A movement of the head does not change the brightness at a given place in the coil, so these "
    "scans were probably scaled differently. The receive correction passes that factor on to the maps.",
    remedy="Check the scanner's gain and the conversion of these scans, or pass --receive none.",
)
def receive_scale(
    contrasts: Sequence[AlignedContrast], receive: ReceiveFields, plan: ReceivePlan | None
) -> Messages:
    noise = {aligned.contrast.name: aligned.noise_ratio for aligned in contrasts}
    for name, gain in receive.gains.items():
        if plan and Ratio(gain).exceeds(MOST_LEVEL_CHANGE) and not _cancel(noise.get(name), gain):
            bodies = plan.body if plan.method == "body" else {}
            files = " over ".join(scans[name].relative for scans in (plan.head, bodies) if name in scans)
            yield (
                f"The receive scan of the {name} ({files}) is on another intensity scale, {gain:.2f} times "
                f"that of the {next(iter(plan.head))}'s. The correction passes this gain on to the maps."
            )


def review_receive(
    receive: ReceiveFields, plan: RunPlan, contrasts: Mapping[str, AlignedContrast], work: Workspace
) -> None:
    """Run the checks of the fields, and of the intensity scales that they share with the `contrasts`."""
    if plan.receive:
        work.journal.warn(align.review_placements(receive.placements) + read.saturated(receive.saturation))
        work.journal.warn(receive_checks(receive, plan.receive))
    work.journal.warn(review_scales(list(contrasts.values()), receive, plan.receive))


def write_receive(receive: ReceiveFields, aligned: AlignedRun, outputs: Outputs, work: Workspace) -> None:
    """Write each contrast's field in percent, and show those of the first run."""
    if aligned.plan.receive and not receive.changes:
        outputs = outputs.stating(Sources=source_uris(aligned.plan.receive.scans))
    if receive.fields:
        for name in aligned.contrasts:
            outputs.of_contrast(name).field("RB1map", receive.of(name))
    if work.is_first(aligned.plan):
        for name, profile in receive.fields.items():
            title = name if len(receive.fields) > 1 else "all contrasts"
            work.previews.add(f"receive/{title}", aligned.reference.slicer, profile)


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if metrics.steps.receive_correction != NONE:
        yield f"Receive fields were estimated by {_RECEIVE[metrics.steps.receive_correction]}."


PAPERS = {
    "Papp 2016": (
        "Papp D, Callaghan MF, Meyer H, Buckley C, Weiskopf N",
        "Correction of inter-scan motion artifacts in quantitative R1 mapping by accounting for receive "
        "coil sensitivity effects",
        "Magnetic Resonance in Medicine 76, 1478–1485",
    ),
    "Balbastre 2022": (
        "Balbastre Y, Aghaeifar A, Corbin N, Brudfors M, Ashburner J, Callaghan MF",
        "Correcting inter-scan motion artefacts in quantitative R1 mapping at 7T",
        "Magnetic Resonance in Medicine",
    ),
}
