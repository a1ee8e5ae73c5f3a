"""The typed plan: which files play which role, and what will be made of them. Also the plan in words."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.findings import Finding
from bids_hmri.core.names import format_entities
from bids_hmri.dataset.scans import Scan
from bids_hmri.dataset.sidecars.reconstruction import is_prescan_normalised
from bids_hmri.derivatives.maps import read_placed
from bids_hmri.derivatives.metrics import NONE, Provenance
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.numerics.physics.spoiling import SpoilingCoefficients, SpoilingProtocol
from bids_hmri.settings.schema import Settings

UNKNOWN_TIME = 0.0  # the echo time of single echoes whose sidecars give none


@dataclass(frozen=True)
class EchoTrain:
    name: str
    acquisition: Acquisition
    echoes: tuple[Scan, ...]  # by echo time
    phases: tuple[Scan, ...] = ()  # one for each echo, or none
    transmit_gain: float = 1.0  # its transmit field over that of the contrast whose field it takes
    rivals: tuple["EchoTrain", ...] = ()  # further scans of this contrast, of which one is used

    def without_echoes(self, indices: Collection[int]) -> "EchoTrain":
        """Return the train without the echoes of these `indices`, which count from 0."""

        def others(values: tuple) -> tuple:
            return tuple(value for index, value in enumerate(values) if index not in indices)

        acquisition = replace(self.acquisition, echo_times=others(self.acquisition.echo_times))
        return replace(self, acquisition=acquisition, echoes=others(self.echoes), phases=others(self.phases))


@dataclass(frozen=True)
class TransmitScan:
    """One measurement of the transmit field. A method that needs to know more adds fields in a subclass."""

    method: str  # the BIDS suffix
    images: tuple[Scan, ...]  # in the order of the method's formula
    angles: tuple[float, ...] = ()  # nominal, in radians
    anatomy: Scan | None = None  # an image to register, where `images` show no anatomy
    gain: float = 1.0  # its contrast's reference voltage over its own

    @property
    def name(self) -> str:
        return self.images[0].relative

    @property
    def scans(self) -> tuple[Scan, ...]:
        """Every file that is read."""
        return (*self.images, *([self.anatomy] if self.anatomy else []))

    @property
    def depends_on_r1(self) -> bool:
        """Whether its field is solved again with the head's own R1."""
        return False

    @property
    def unwarped(self) -> bool:
        """Whether its distortion is undone with a B0 map."""
        return False


@dataclass(frozen=True)
class OffResonanceScan:
    magnitude: Scan
    phases: tuple[Scan, ...]  # a difference, two phases, or a ready field map
    echo_spacing: float | None  # None for a ready field map, which `to_hertz` converts
    to_hertz: float = 1.0


@dataclass(frozen=True)
class MainFieldPlan:
    """What shows the main field, and what is made of it. If nothing is, it serves only the report."""

    phases: dict[str, tuple[Scan, ...]] = field(default_factory=dict)  # by contrast; one for each echo
    b0_map: OffResonanceScan | None = None
    corrects: bool = False
    megahertz: float | None = None  # the Larmor frequency; set if susceptibility is mapped

    @property
    def is_needed(self) -> bool:
        return self.corrects or self.megahertz is not None

    @property
    def scans(self) -> tuple[Scan, ...]:
        """Those on which a map rests."""
        b0_map = (self.b0_map.magnitude, *self.b0_map.phases) if self.b0_map and self.corrects else ()
        return (*(scan for train in self.phases.values() for scan in train if self.is_needed), *b0_map)


@dataclass(frozen=True)
class ReceivePlan:
    """Calibration images by contrast. With one entry, its field serves all contrasts."""

    method: str
    head: dict[str, Scan]
    body: dict[str, Scan]

    @property
    def scans(self) -> tuple[Scan, ...]:
        return (*self.head.values(), *self.body.values())


@dataclass(frozen=True)
class RunPlan:
    """One set of contrasts, the first of which is the reference; or, without any, field maps alone."""

    entities: dict[str, str]
    contrasts: tuple[EchoTrain, ...] = ()
    transmit: dict[str, TransmitScan] = field(default_factory=dict)  # by contrast; one entry serves all
    receive: ReceivePlan | None = None
    unicort: bool = False
    spoiling: SpoilingProtocol | SpoilingCoefficients | None = None
    field_strength: float | None = None
    decay_fit: str = NONE  # its method
    follows_motion: bool = False  # the receive field's change comes from the head's shading and motion
    maps: tuple[str, ...] = ()
    skipped: dict[str, str] = field(default_factory=dict)  # what will not be made, and why
    mt_transmit: TransmitScan | None = None  # where the MT pulse has a field of its own
    main_field: MainFieldPlan = field(default_factory=MainFieldPlan)

    @property
    def awaits_anatomy(self) -> bool:
        """Whether its fields rest on the anatomy: UNICORT needs tissues, and damage passes for shading."""
        return self.unicort or self.follows_motion

    @property
    def prefix(self) -> str:
        return format_entities(self.entities)

    @property
    def acquisitions(self) -> list[Acquisition]:
        return [contrast.acquisition for contrast in self.contrasts]

    @property
    def fits_decay(self) -> bool:
        return self.decay_fit != NONE

    @property
    def is_prescan_normalised(self) -> bool:
        """Whether the scanner has removed the receive field from all contrasts."""
        return all(is_prescan_normalised(contrast.echoes[0]) for contrast in self.contrasts)

    def scans(self) -> Iterator[Scan]:
        """Yield every scan on which a map rests."""
        for contrast in self.contrasts:
            yield from (*contrast.echoes, *contrast.phases)
        for transmit in (*self.transmit.values(), self.mt_transmit):
            yield from transmit.scans if transmit else ()
        yield from self.receive.scans if self.receive else ()
        yield from self.main_field.scans


@dataclass(frozen=True)
class Atlas:
    image: Path
    names: Path | None
    space: str | None  # None is the participant's own


@dataclass(frozen=True)
class UserInputs:
    """What `--derivatives` supplies; images share the reference's world, unless `drawn_on` another."""

    brain_mask: Path | None = None
    tissues: tuple[Path, ...] = ()  # GM, WM and perhaps CSF, or one label image
    maps: dict[str, Path] = field(default_factory=dict)
    atlases: dict[str, Atlas] = field(default_factory=dict)
    lesions: Path | None = None
    drawn_on: dict[Path, Path] = field(default_factory=dict)  # the image in whose world a file lies
    poses: dict[str, Array] = field(
        default_factory=dict
    )  # to that world, by the file's name; a job finds them

    def read(self, path: Path) -> Volume:
        """Read one of the files, placed in the world of the reference."""
        return read_placed(path, self.poses)

    @property
    def atlas_spaces(self) -> list[str]:
        return [atlas.space for atlas in self.atlases.values() if atlas.space]

    def origin_of_lesions(self, search: bool) -> str:
        """Say where the lesions come from. We do not `search` the user's tissue maps."""
        return "supplied" if self.lesions else "searched" if search and not self.tissues else NONE

    def paths(self) -> list[Path]:
        """List all supplied files."""
        atlases = [path for atlas in self.atlases.values() for path in (atlas.image, atlas.names)]
        masks = (self.brain_mask, self.lesions)
        return [
            path
            for path in (*masks, *self.tissues, *self.maps.values(), *atlases, *self.drawn_on.values())
            if path
        ]


@dataclass(frozen=True)
class Job:
    """What is computed, finished and resumed as one: a run, repeats to combine, or a session's field maps."""

    entities: dict[str, str]
    runs: tuple[RunPlan, ...]
    anatomy: bool = False
    supplied: UserInputs = field(default_factory=UserInputs)
    warnings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()  # what the optional steps make

    @property
    def prefix(self) -> str:
        return format_entities(self.entities)

    @property
    def megahertz(self) -> float | None:
        """The Larmor frequency, if susceptibility is mapped."""
        return next(filter(None, (run.main_field.megahertz for run in self.runs)), None)

    @property
    def fields_only(self) -> bool:
        return not self.runs[0].contrasts


@dataclass(frozen=True)
class ParticipantPlan:
    label: str
    jobs: tuple[Job, ...]


def source_uris(scans: Iterable[Scan]) -> list[str]:
    """List the BIDS URIs of the files that the `scans` are read from."""
    return list(dict.fromkeys(file.uri for scan in scans for file in scan.files))


def provenance_of(runs: Sequence[RunPlan]) -> Provenance:
    """Return the provenance of an image that is made from all scans of the `runs`."""
    provenance = Provenance(sources=source_uris(scan for run in runs for scan in run.scans()))
    tesla = runs[0].field_strength
    return provenance.updated(magnetic_field_strength=tesla) if tesla else provenance


def describe_job(job: Job, settings: Settings) -> str:
    """Put a job's plan into words, for `--dry-run` and the log."""
    lines, nested = [job.prefix], len(job.runs) > 1
    for run in job.runs:
        if nested:
            lines.append(f"  {run.prefix}")
        lines += [("    " if nested else "  ") + line for line in _describe_run(run, job, settings)]
    if nested and not job.fields_only:
        lines.append(f"  Repeats: {len(job.runs)} runs, combined as '{settings.repeats.combine}'")
    if job.anatomy:
        tissues = "supplied tissue maps" if job.supplied.tissues else "segmentation"
        lines.append(f"  Anatomy: {tissues}; spaces: {', '.join(settings.space.outputs)}")
    lines += [f"  Supplied: {path}" for path in dict.fromkeys(job.supplied.paths())]
    lines += [f"  Note: {note}" for note in job.notes]
    lines += [f"  Warning: {warning}" for warning in job.warnings]
    return "\n".join(lines)


def _files(scans: tuple[Scan, ...]) -> list[str]:
    return [f"    {name}" for name in dict.fromkeys(file.relative for scan in scans for file in scan.files)]


def _describe_transmit(contrast: str, scan: TransmitScan) -> list[str]:
    title = f"Transmit field of {contrast}" if contrast else "Transmit field"
    unwarped = ", unwarped with the B0 map" if scan.unwarped else ""
    return [f"{title}: {scan.method}{unwarped}", *_files(scan.scans)]


def _describe_run(run: RunPlan, job: Job, settings: Settings) -> list[str]:
    lines = []
    for contrast in run.contrasts:
        a = contrast.acquisition
        timing = f"{np.degrees(a.flip_angle):g}°, TR {1000 * a.repetition_time:g} ms, "
        if np.isnan(a.t1_weighting):
            timing = ""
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
        f"decay fit ({run.decay_fit})": run.fits_decay,
        "the receive field's change by motion": run.follows_motion,
        "mean of the common echoes": "Errors" in run.skipped,
        "spoiling correction": run.spoiling is not None,
    }
    lines.append(f"Steps: {', '.join(step for step, runs in steps.items() if runs)}")
    calibrated = job.anatomy and settings.anatomy.calibrate
    maps = ["PDmap" if suffix == "M0map" and calibrated else suffix for suffix in run.maps]
    lines.append(f"Maps: {', '.join([*maps, *job.optional])}")
    return lines + [f"Not made: {name}, because {why}" for name, why in run.skipped.items()]
