"""Registering each contrast, and bringing it to the reference's voxels in one resampling."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, mean_displacement, rotation_degrees, transform_points
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Checklist, Finding, Messages
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.plan import EchoTrain, RunPlan
from bids_hmri.dataset.sidecars.reconstruction import positive_field
from bids_hmri.dataset.sidecars.vocabulary import NOISE_FIELDS
from bids_hmri.derivatives.metrics import NONE, Metrics, Motion
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.transforms import End, stage_transforms
from bids_hmri.numerics.likeness.lines import slice_gain
from bids_hmri.numerics.physics.levels import Ratio, noise_ratio
from bids_hmri.numerics.spatial.alignment import Mismatch, register_rigid
from bids_hmri.numerics.spatial.filters import divide_by_coverage, shrink
from bids_hmri.numerics.spatial.masks import is_masked
from bids_hmri.numerics.spatial.resampling import sample, sample_echoes, sample_nearest
from bids_hmri.participant.fit.fine_phase import with_fine_phase
from bids_hmri.participant.read import ContrastImages, Saturation, phase_scale
from bids_hmri.participant.screen.echoes import Intensities
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.schema import AlignSettings, Settings

_COARSE = 2.0  # mm in a human head
_LEAST_MEASURED = 0.8  # of a value that is interpolated at a mask's edge; the rest is a guess

LEAST_AGREEMENT = 0.3  # the median R² of one image regressed on the other in small cubes
MOST_UNCERTAINTY = 0.25  # voxels
LEAST_EXTENT = 60.0  # mm
FEWEST_VOXELS = 100_000  # a rodent's brain is small, but has more voxels than a crop
FEWEST_SLICES = 6
MOST_MIRROR_GAIN = 1.5
MOST_STRETCH, LEAST_STRETCH_VOXELS, LEAST_STRETCH_ERRORS = 0.008, 0.4, 3
MOST_LACKING = 0.01


@dataclass(frozen=True)
class Placement:
    """Where a scan lies. Unless `trusted`, its registration failed, and `matrix` is the identity."""

    name: str
    matrix: Array = field(default_factory=lambda: np.eye(4))  # from the fixed image's world to the scan's
    trusted: bool = True
    agreement: float = np.nan  # NaN where there was too little to register
    mismatch: Mismatch = field(default_factory=Mismatch)


@dataclass(frozen=True)
class AlignedContrast:
    contrast: EchoTrain
    placement: Placement  # from the reference
    image: Volume  # the summary in its own world, at about 2 mm, to register calibration scans to
    picked: Volume  # the echoes at about 2 mm, never interpolated, for noise and motion
    motion: Motion
    unusable_samples: int
    saturation: tuple[Saturation, ...]
    intensities: Intensities
    slice_gain: float  # the largest, as a logarithm
    lacking: float  # the share of the reference's head in slices that it does not have
    empty_slices: int  # in the middle of the head
    phase_from_wraps: str = ""  # the name of a phase image whose unit its wraps gave
    noise_ratio: Ratio | None = None  # over the run's first contrast; None where that tells nothing

    @property
    def native(self) -> Volume:
        """The `picked` echoes as float32, in the reference's world."""
        return self.picked.as_float().moved(self.to_contrast)

    @property
    def times(self) -> tuple[float, ...]:
        """Of the echoes, in seconds."""
        return self.contrast.acquisition.echo_times

    @property
    def to_contrast(self) -> Array:
        return self.placement.matrix


@dataclass(frozen=True)
class AlignedRun:
    plan: RunPlan  # without the echoes that were left out
    reference: Reference
    contrasts: dict[str, AlignedContrast]

    @classmethod
    def of(cls, plan: RunPlan, reference: Reference, contrasts: Sequence[AlignedContrast]) -> "AlignedRun":
        """Gather a run's contrasts, and compare the noise of each with that of the first."""
        compared = {a.contrast.name: replace(a, noise_ratio=_noise_ratio(a, contrasts[0])) for a in contrasts}
        return cls(replace(plan, contrasts=tuple(a.contrast for a in contrasts)), reference, compared)


@dataclass(frozen=True)
class Echoes:
    """A contrast on the reference's voxels, as (echoes, voxels). These are the largest arrays of a job."""

    magnitude: Array
    complex_signal: Array | None = None  # without its smooth background phase
    sensitivity: Array | float = 1.0  # the receive field that all have been divided by
    in_phase: Array | None = None  # the real part of `complex_signal`, where that alone is needed
    trust: Array | None = None  # each sample's weight in the robust fit
    kept: Array | None = None  # the share that dephasing left of each sample, which it has been divided by

    def select(self, voxels: Array) -> "Echoes":
        """Return what a fit needs of a (voxels,) mask."""
        field = self.sensitivity[voxels] if isinstance(self.sensitivity, np.ndarray) else self.sensitivity
        kept = None if self.kept is None else self.kept[:, voxels]
        return Echoes(self.magnitude[:, voxels], sensitivity=field, kept=kept)

    def divided_by(self, divisor: Array) -> "Echoes":
        """Return the echoes with all their signals over a (voxels,) or (echoes, voxels) `divisor`."""
        return replace(
            self,
            magnitude=self.magnitude / divisor,
            complex_signal=None if self.complex_signal is None else self.complex_signal / divisor,
            in_phase=None if self.in_phase is None else self.in_phase / divisor,
        )


class Locator:
    """Registers scans of an object of this `scale`, and keeps their placements for the step's result."""

    def __init__(self, settings: AlignSettings, scale: float) -> None:
        self.settings, self.scale = settings, scale
        self.placements: tuple[Placement, ...] = ()

    def place(
        self,
        fixed: Volume,
        moving: Volume,
        name: str,
        mask: Volume | None = None,
        compare_shapes: bool = False,
    ) -> Placement:
        """Find the rigid mapping from the world of `fixed` to that of `moving`, or trust their headers."""
        placement = Placement(name, trusted=not self.settings.enabled)
        is_crop = (
            np.median(fixed.grid.extent) < LEAST_EXTENT * self.scale
            and np.prod(fixed.grid.shape) < FEWEST_VOXELS
        )
        if self.settings.enabled and not is_crop and min(moving.grid.shape) >= FEWEST_SLICES:
            found = register_rigid(fixed, moving, mask, compare_shapes)
            is_certain = found.uncertainty < MOST_UNCERTAINTY * moving.grid.spacing.max()
            trusted = found.agreement >= LEAST_AGREEMENT and is_certain
            matrix = found.matrix if trusted else np.eye(4)
            placement = Placement(name, matrix, trusted, found.agreement, found.mismatch)
        self.placements += (placement,)
        return placement

    def __call__(self, fixed: Volume, moving: Volume, name: str) -> Array:
        return self.place(fixed, moving, name).matrix


def place(images: ContrastImages, plan: RunPlan, work: Workspace) -> Placement:
    """Register a contrast to the reference. The report shows the first run, and each run's first one."""
    reference, image, name = images.reference, images.summary, images.contrast.name
    label = f"{name} of {plan.prefix}"
    if image is reference.image:
        work.previews.add("reference/image", reference.slicer, image)
        return Placement(label)
    with work.journal.stage("alignment"):
        locate = Locator(work.settings.align, reference.scale)
        placement = locate.place(reference.image, image, label, reference.head, True)
    work.journal.warn(review_placement(placement))
    if work.is_first(plan) or name == plan.contrasts[0].name:
        title = name if work.is_first(plan) else f"{name} of run {plan.entities.get('run')}"
        work.previews.add(f"before/{title}", reference.slicer, image, np.linalg.inv(placement.matrix))
        work.previews.add(f"after/{title}", reference.slicer, image.moved(placement.matrix))
    return placement


def resample_echoes(
    images: ContrastImages, placement: Placement, work: Workspace
) -> tuple[AlignedContrast, Echoes]:
    """Bring a contrast's echoes to the reference's voxels."""
    with work.journal.stage("resampling"):
        aligned, echoes = _resampled(images, placement, work.settings)
    work.journal.warn(review_contrast(aligned) + phase_scale(aligned.phase_from_wraps))
    return aligned, echoes


def _resampled(
    images: ContrastImages, placement: Placement, settings: Settings
) -> tuple[AlignedContrast, Echoes]:
    reference = images.reference
    contrast, image, region = images.contrast, images.summary, reference.region
    placed = image.moved(placement.matrix)
    magnitude = sample_echoes([echo.data for echo in images.echoes], placed.affine, region)
    has_mask = is_masked(image.data)
    if has_mask and not placed.grid.matches(region.grid):
        magnitude[:, sample(placed.like(image.data > 0), region) < _LEAST_MEASURED] = np.nan
    unusable = sum(
        in_parallel(lambda row: len(row) - np.count_nonzero((row > 0) & (row < np.inf)), magnitude)
    )
    if unusable == magnitude.size:
        raise BadDataError(
            f"{contrast.echoes[0].relative} does not overlap the {reference.name}. Check the two headers' "
            "positions."
        )
    echoes, from_wraps = Echoes(magnitude), ""
    if contrast.phases:
        signal, in_phase, from_wraps = with_fine_phase(magnitude, images, placed, settings)
        echoes = Echoes(magnitude, complex_signal=signal, in_phase=in_phase)
    coarse = _COARSE * reference.scale
    steps = image.grid.steps_for(coarse) if image.data.size > 1e6 else np.ones(3, int)
    aligned = AlignedContrast(
        contrast,
        placement,
        _shrunk_within_mask(image, coarse) if has_mask else shrink(image, coarse),
        images.every(steps),
        _motion(placement.matrix, region),
        int(unusable),
        images.saturation,
        images.intensities,
        slice_gain(image, reference.scale),
        *_missing_slices(image, placement, reference),
        from_wraps,
    )
    return aligned, echoes


def _shrunk_within_mask(image: Volume, spacing: float) -> Volume:
    """A mask's zeros stay zeros, and darken nothing beside them."""
    both = shrink(image.like(np.stack([image.data, image.data > 0])), spacing)
    return both.like(np.nan_to_num(divide_by_coverage(both).data))


def _missing_slices(image: Volume, placement: Placement, reference: Reference) -> tuple[float, int]:
    """The share of the reference's head in absent or empty slices, and the empty ones amid others."""
    present = image.data > 0
    filled = [np.asarray(present.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    amid = sum(len(np.trim_zeros(slices)) - int(slices.sum()) for slices in filled)
    if all(map(np.all, filled)) and image.grid.matches(reference.image.grid):
        return 0.0, 0
    head = reference.outline.every(reference.outline.grid.steps_for(3 * reference.scale))
    points, shares = head.grid.points()[head.data.ravel()], []
    for matrix in (np.eye(4), placement.matrix):  # a neck that moves out of view is no lack of slices
        voxels = np.rint(transform_points(np.linalg.inv(image.affine) @ matrix, points)).astype(int)
        found = [
            np.pad(slices, 1)[np.clip(v + 1, 0, len(slices) + 1)]
            for slices, v in zip(filled, voxels.T, strict=True)
        ]
        shares.append(np.count_nonzero(~np.all(found, axis=0)) / max(len(points), 1))
    return min(shares), amid


def _motion(matrix: Array, head: Region) -> Motion:
    points = transform_points(head.grid.affine, head.voxels[:: 1 + len(head.voxels) // 5000])
    centre = points.mean(0)
    return Motion(
        translation=float(np.linalg.norm(transform_points(matrix, centre) - centre)),
        rotation=rotation_degrees(matrix),
        mean_displacement=mean_displacement(matrix, points),
    )


def _noise_ratio(aligned: AlignedContrast, first: AlignedContrast) -> Ratio | None:
    """At the same places in the coil, unless something that is known of the scans explains a difference."""
    own, other = aligned.intensities.air, first.intensities.air
    if aligned is first:
        return None
    scans = (aligned.contrast.echoes[0], first.contrast.echoes[0])
    pairs = [[positive_field(scan, key) for scan in scans] for key in NOISE_FIELDS]
    pairs.append([scan.header.grid.voxel_volume for scan in scans])
    pairs.append([float(np.prod(scan.header.grid.shape)) for scan in scans])
    if not all(a is None or b is None or abs(a / b - 1) < 0.05 for a, b in pairs):
        return None
    cubes = sample_nearest(own, other.grid.points())
    ratio = noise_ratio(np.where(cubes > 0, cubes, np.nan), other.data.ravel())
    less, more = sorted(a.intensities.certain_ghosts for a in (aligned, first))
    return ratio and ratio.with_ghosts(more, less)


review_placement = Checklist[[Placement]]()
review_contrast = Checklist[[AlignedContrast]]()


@review_placement.add(
    "not-registered",
    limit=f"An image has under {FEWEST_SLICES} slices or no structure, or is a crop of under "
    f"{LEAST_EXTENT:g} mm and {FEWEST_VOXELS:,} voxels. Or only one of two images is masked, and aligning "
    "by the mask's edge gives another position than aligning by the anatomy inside it. Or, after "
    f"registration, one image typically explains under {LEAST_AGREEMENT:.0%} of the other's variance in "
    f"small patches, or the position is uncertain by {MOST_UNCERTAINTY} voxels or more.",
    reason="Such a registration may be further from the truth than the header is. Any real movement stays "
    "uncorrected, and gives false values at tissue borders.",
    remedy="Check the alignment in the report. If nothing moved, --no-align accepts the headers.",
    effect="The scan is placed by its header.",
)
def not_registered(placement: Placement) -> Messages:
    if not placement.trusted:
        why = f"could not be registered (local agreement {placement.agreement:.2f})"
        if np.isnan(placement.agreement):
            why = "has too little extent or structure to be registered"
        yield f"{placement.name} {why}, so its header places it."


@review_placement.add(
    "mirrored",
    limit="A contrast, or a transmit scan's anatomical image, matches the other scans better when it is "
    f"mirrored. As it stands, it leaves over {MOST_MIRROR_GAIN} times as much variance unexplained as its "
    "mirror image does.",
    reason="One scan is probably flipped, so the maps mix the two sides of the brain. A head is symmetric "
    "enough for a flipped scan to be registered, but its sulci do not match.",
    remedy="Do not use the maps. Convert both scans again from DICOM: one has the wrong orientation.",
)
def mirrored(placement: Placement) -> Messages:
    if placement.mismatch.mirror_gain > MOST_MIRROR_GAIN:
        yield (
            f"{placement.name} fits the reference far better when it is mirrored, so one of the two is "
            "flipped, as between left and right."
        )


@review_contrast.add(
    "unlike-shape",
    limit=f"A contrast matches the first contrast best when it is stretched by over {MOST_STRETCH:.1%}. The "
    f"stretch must also move the head's rim by over {LEAST_STRETCH_VOXELS} voxels, and exceed "
    f"{LEAST_STRETCH_ERRORS} times its own standard error.",
    reason="A head keeps its shape, so the cause is a lost slice, a wrong voxel size or a distortion "
    "correction. The contrasts then cannot be aligned everywhere, and the maps are wrong at tissue borders.",
    remedy="Check that the converter found every slice, the voxel size, and the distortion correction.",
)
def unlike_shape(aligned: AlignedContrast) -> Messages:
    placement, found = aligned.placement, aligned.placement.mismatch
    if (
        placement.trusted
        and not found.mirror_gain > MOST_MIRROR_GAIN
        and found.stretch > max(MOST_STRETCH, LEAST_STRETCH_ERRORS * found.stretch_error)
        and found.stretch_voxels > LEAST_STRETCH_VOXELS
    ):
        yield (
            f"{placement.name} shows the head {found.stretch:.1%} longer or shorter than the reference does, "
            "as if it lacked slices or were distorted. No rigid alignment mends that."
        )


@review_contrast.add(
    "missing-slices",
    limit=f"A contrast has empty slices amid others, or its slices leave out over {MOST_LACKING:.0%} of the "
    "head that the first contrast shows.",
    reason="No map can be made where one contrast has no data.",
    remedy="Convert the series again if slices were lost. Otherwise see the valid mask for what is left.",
)
def missing_slices(aligned: AlignedContrast) -> Messages:
    if aligned.lacking > MOST_LACKING:
        yield f"{aligned.placement.name} lacks slices: it does not cover {aligned.lacking:.0%} of the head."
    elif aligned.empty_slices:
        yield f"{aligned.placement.name} lacks data in {aligned.empty_slices} slice(s) amid the others."


def review_placements(placements: Iterable[Placement]) -> list[Finding]:
    """Run the checks of a registration on each of several."""
    return [finding for placement in placements for finding in review_placement(placement)]


def write_alignment(aligned: AlignedRun, outputs: Outputs, is_first_run: bool) -> None:
    """Write the transforms between each contrast of a run and the reference."""
    target = End(aligned.reference.name if is_first_run else "reference", aligned.reference.header)
    for name, contrast in aligned.contrasts.items():
        if name != target.name:
            source = End(name, contrast.contrast.echoes[0].header)
            stage_transforms(outputs.staging, outputs.entities, source, target, contrast.to_contrast)


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if metrics.steps.alignment != NONE:
        yield (
            f"The contrasts were registered rigidly to the {metrics.reference} and, where they had moved, "
            "resampled once with cubic B-splines."
        )
