"""What `--longitudinal` adds, once a person's sessions are finished one by one.

Their native maps and tissues stay. All that rests on a warp is made again, with that of their mean anatomy.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_hmri.core import arrays
from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.catalogue import STRUCTURES, TISSUES
from bids_hmri.core.documents import to_json
from bids_hmri.core.findings import STOPS, Finding, Journal, Messages, check, listed
from bids_hmri.core.nifti import Header, read_volume
from bids_hmri.dataset.plan import Atlas
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.metrics import Metrics, Motion, SharedAnatomy
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.previews import Previews, Slicer, previews_path
from bids_hmri.derivatives.spaces import find_template, needed_templates, parse_spaces
from bids_hmri.derivatives.store import Staging, metrics_path, midpoint_record_path, record_path
from bids_hmri.derivatives.templates import default_template, with_grey_nuclei
from bids_hmri.derivatives.transforms import End, stage_transforms
from bids_hmri.numerics.anatomy.midpoint import Likeness, Midpoint, find_midpoint, mean_at_midpoint
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.masks import dice
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.participant.longitudinal.stored import StoredHead, outputs_of, supplied_map_gone
from bids_hmri.participant.normalise import warp
from bids_hmri.participant.normalise.spaces import write_in_space
from bids_hmri.participant.normalise.warp import Normalisation
from bids_hmri.participant.regions import structures, tables
from bids_hmri.participant.segment.tissues import SHARPEST
from bids_hmri.settings.schema import DEFAULT_TEMPLATE, MIDPOINT

_COMPARED_AT = 2.0  # mm
Describer = Callable[[Metrics], Metrics]

LEAST_OVERLAP = 0.8
MOST_GROWTH = 0.007


@dataclass(frozen=True)
class SessionFit:
    """How well a session agrees with the person's others, once they are aligned."""

    prefix: str
    overlap: float  # the median Dice of its white matter with the others'
    size: float  # its lengths over their mean


@dataclass(frozen=True)
class Person:
    members: Sequence[Member]
    midpoint: Midpoint
    head: StoredHead  # the mean of theirs, at the midpoint
    affine: Array  # from the default template to there
    fits: Sequence[SessionFit]

    def warp_to(self, template: Template, shift: Array | None = None) -> Normalisation:
        """Warp the mean head. A template beside the default one comes with that (4, 4) `shift` in mm."""
        nuclei = 2 * sum(member.metrics.has_grey_nuclei for member in self.members) > len(self.members)
        target = with_grey_nuclei(template) if nuclei else template
        start = self.affine
        return self.head.warp_to(target, start if shift is None else start @ shift, shift is not None)


def share_anatomy(
    members: Sequence[Member],
    atlases: Mapping[str, Atlas],
    stamp: str,
    with_methods: Describer,
    journal: Journal,
) -> None:
    """Warp a person's finished sessions anew. The `stamp` tells this midpoint from any other.

    The `atlases` are the user's, in template space. `with_methods` renews a session's methods text.
    """
    with journal.stage(f"the midpoint of {len(members)} scan(s)"):
        person = join_sessions(members)
    journal.warn(not_one_head(person.fits))
    outputs = [space for member in members for space in member.metrics.setting("space.outputs")]
    warps = {}
    with journal.stage("their shared warp"):
        for name in needed_templates(outputs, [DEFAULT_TEMPLATE, *(str(a.space) for a in atlases.values())]):
            template = find_template(name, members[0].root)
            shift = arrays.translation(default_template().centre - template.centre)
            warps[name] = person.warp_to(template, None if name == DEFAULT_TEMPLATE else shift)
            journal.warn(shared_warp_failed(warps[name]))
    _write_midpoint(person)
    for number, member in enumerate(members):
        with (
            journal.stage(f"{member.prefix} in template space"),
            Staging(member.root, member.person) as staging,
        ):
            findings = head_size_changed(person.fits[number]) + supplied_map_gone(member)
            journal.warn(findings)
            own = {name: shared.moved(person.midpoint.poses[number]) for name, shared in warps.items()}
            motion = _warp_session(person, number, own, atlases, staging)
            metrics = _with_midpoint(person, number, own, motion, stamp, findings)
            staging.add(metrics_path(member.entities), to_json(with_methods(metrics.judged())))
            staging.amend(record_path(member.entities), {"Midpoint": stamp})


def join_sessions(members: Sequence[Member]) -> Person:
    """Find the midpoint and the mean head of a person's scans, of which one is held at a time."""
    suffix = next((s for s in SHARPEST if all(member.path(s).exists() for member in members)), None)
    likenesses, whites = zip(*(_likeness(member, suffix) for member in members), strict=True)
    midpoint = find_midpoint(likenesses)
    mean = mean_at_midpoint(map(_channels, members), midpoint)
    *_, lesions, marked, count = mean.data
    head = StoredHead(mean.like(mean.data[:3]), count > 0.5, lesions, marked > 0.5 / len(members))
    grid = midpoint.grid.every(midpoint.grid.steps_for(_COMPARED_AT))
    masks = [
        resample(white.moved(p), grid, 0.0).data > 0.5
        for white, p in zip(whites, midpoint.poses, strict=True)
    ]
    fits = [
        SessionFit(member.prefix, _overlap(masks, n), float(midpoint.sizes[n]))
        for n, member in enumerate(members)
    ]
    start = np.mean(
        [np.linalg.inv(p) @ each.pose for p, each in zip(midpoint.poses, likenesses, strict=True)], 0
    )
    return Person(members, midpoint, head, head.find_affine(start), fits)


def _likeness(member: Member, suffix: str | None) -> tuple[Likeness, Volume]:
    """And a coarse copy of its white matter, with where it has data."""
    head = StoredHead.read(member)
    brain = (head.tissues.data.sum(0) > 0.5) & ~head.marked
    values = (
        read_volume(member.path(suffix)).data if suffix else head.tissues.data[1] + head.tissues.data[0] / 2
    )
    values = np.where(head.known, values.clip(0, 1.5 * np.percentile(values[brain], 90)), np.nan)
    white = shrink(head.tissues.like(np.array([head.tissues.data[1], head.known], np.float32)), _COMPARED_AT)
    return Likeness.of(head.tissues.like(values), brain, head.find_affine()), white


def _channels(member: Member) -> Volume:
    head = StoredHead.read(member)
    return head.tissues.like(
        np.array([*head.tissues.data, head.lesions, head.marked, head.known], np.float32)
    )


def _overlap(masks: Sequence[Array], number: int) -> float:
    """The median Dice of one session's white matter with that of each other session."""
    (white, known), others = masks[number], [*masks[:number], *masks[number + 1 :]]
    return float(np.median([dice(white & seen, other & known) for other, seen in others] or [1.0]))


@check(
    "not-one-head",
    limit="With `--longitudinal`, a session's white matter overlaps that of the person's other sessions by "
    f"a median Dice score (1 is a perfect match) under {LEAST_OVERLAP}.",
    reason="The scans may show different people, who cannot share one warp. Simulated rescans of one head "
    "reach over 0.9, and different people about 0.7.",
    remedy="Check that the scans are of one person, and look at their segmentations. If the head has really "
    "changed so much, run this participant without --longitudinal. Until then, each session keeps its own "
    "warp.",
    effect=STOPS,
)
def not_one_head(fits: Sequence[SessionFit]) -> Messages:
    odd = [f"{fit.prefix} (Dice {fit.overlap:.2f})" for fit in fits if not fit.overlap >= LEAST_OVERLAP]
    if odd:
        yield f"These scans do not show the same brain as the person's others: {listed(odd)}."


@check(
    "head-size-changed",
    limit=f"With `--longitudinal`, a session's brain is over {MOST_GROWTH:.1%} longer or shorter than the "
    "mean of the person's sessions.",
    reason="Sessions are aligned without a change of size, and share one warp. At this limit the cortex "
    "lies half a millimetre from where the warp expects it, which can look like a change in the maps.",
    remedy="For a growing child, or after a change of scanner or of its distortion correction, compare with "
    "a run without --longitudinal.",
)
def head_size_changed(fit: SessionFit) -> Messages:
    if abs(fit.size - 1) > MOST_GROWTH:
        yield f"In {fit.prefix}, the brain's lengths differ from the sessions' mean by {fit.size - 1:+.1%}."


@check(
    "shared-warp-failed",
    limit="The mean GM or WM of a person's sessions, once warped, overlaps the template's by a Dice score "
    f"(1 is a perfect match) under {warp.LEAST_NORMALISED_DICE}.",
    reason="All sessions would share this poor warp, and be misplaced in template space. The limit is the "
    "same as for a single session.",
    remedy="Look at the segmentations. Until then, each session keeps the warp that it had.",
    effect=STOPS,
)
def shared_warp_failed(warped: Normalisation) -> Messages:
    if not warp.is_normalised(warped):
        yield f"The sessions' mean reaches a Dice of only {warped.dice:.2f} with {warped.template.name}."


def _write_midpoint(person: Person) -> None:
    first = person.members[0]
    head = person.head
    label = person.members[0].entities["sub"]
    facts = {
        "Description": "Tissue probability: the mean over the person's sessions, at their midpoint",
        "SpatialReference": f"bids::sub-{label}/anat/sub-{label}_space-{MIDPOINT}_label-GM_probseg.nii.gz",
        "Sources": [member.grey_uri for member in person.members],
    }
    with Staging(first.root, first.person) as staging:
        outputs = Outputs(
            staging, {"sub": label, "space": MIDPOINT}, Header.for_grid(head.tissues.grid), sidecar=facts
        )
        for tissue, values in zip((*TISSUES, "L"), (*head.tissues.data, head.lesions), strict=True):
            outputs.image("probseg", values, label=tissue)
        outputs = outputs.stating(Description="Where a session has data, and none has a lesion")
        outputs.image("mask", head.known & ~head.marked, desc="valid")
        staging.publish(midpoint_record_path(label), {})


def _warp_session(
    person: Person,
    number: int,
    warps: Mapping[str, Normalisation],
    atlases: Mapping[str, Atlas],
    staging: Staging,
) -> Motion:
    """Its files take the place of the session's own. Returns how far it lay from the midpoint."""
    member = person.members[number]
    pose = person.midpoint.poses[number]
    stored, back = StoredHead.read(member), np.linalg.inv(pose)
    head = stored.with_maps(member, float(member.metrics.setting("space.smoothing")), person.head, pose)
    outputs = outputs_of(member, head, staging)
    main = head.native[0]
    path = previews_path(member.entities)
    stage_transforms(staging, member.entities, End(head.reference, outputs.header), End(MIDPOINT), pose)
    previews = Previews()
    if (member.root / path).exists():
        previews = Previews.read(member.root / path).without("template", MIDPOINT)
    suffix = next(s for s in ("MTsat", "R1map", *main.maps) if s in main.maps)
    slicer = Slicer(main.region)
    previews.add(f"{MIDPOINT}/{suffix}", slicer, main.maps[suffix].value)
    previews.add(
        f"outline/{MIDPOINT}", slicer, person.head.tissues.like(person.head.tissues.data[1]).moved(back)
    )
    for space in parse_spaces(member.metrics.setting("space.outputs")):
        write_in_space(head, space, warps[space.template], outputs, previews)
    staging.add(path, previews.encode(member.storage))
    for name, atlas in atlases.items():
        if member.path("regions", ".tsv", seg=name).exists():
            tables.tabulate_atlas(name, atlas, head.native, warps, outputs)
    if member.path("dseg", seg=STRUCTURES).exists():
        to_default = warps[DEFAULT_TEMPLATE].warp
        named = structures.relabel_structures(member, head.weights, main.region, to_default)
        structures.write_structures(named, outputs)
        structures.tabulate_structures(head.native, named, head.weights, outputs)
    points = arrays.transform_points(main.region.grid.affine, main.region.voxels[::101].astype(float))
    return Motion(
        translation=arrays.mean_displacement(back, points.mean(0, keepdims=True)),
        rotation=arrays.rotation_degrees(pose),
        mean_displacement=arrays.mean_displacement(back, points),
    )


def _with_midpoint(
    person: Person,
    number: int,
    warps: Mapping[str, Normalisation],
    motion: Motion,
    stamp: str,
    findings: list[Finding],
) -> Metrics:
    metrics = person.members[number].metrics
    fit = person.fits[number]
    scans = [member.prefix for member in person.members]
    renewed = {head_size_changed.code, warp.normalisation_failed.code, supplied_map_gone.code}
    # The share of the brain that has data is the session's own.
    own = {name: overlap.coverage for name, overlap in metrics.normalisation.items()}
    return metrics.updated(
        midpoint=SharedAnatomy(stamp=stamp, scans=scans, motion=motion, overlap=fit.overlap, size=fit.size),
        warnings=[*(w for w in metrics.warnings if w.code not in renewed), *findings],
        normalisation={n: w.overlap.updated(coverage=own.get(n, w.coverage)) for n, w in warps.items()},
        spaces=[space.entities for space in parse_spaces(metrics.setting("space.outputs"))],
        settings=metrics.settings | {"anatomy.longitudinal": True},
    )


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if metrics.midpoint:
        yield (
            "Each participant's sessions were registered rigidly to their midpoint, and shared the warp of "
            "their mean tissue maps there."
        )
