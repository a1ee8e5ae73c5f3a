"""The maps of one run: R1, the amplitude, MTsat and MTR from its signals and its transmit field."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Checklist, Messages
from bids_hmri.dataset.plan import Job, RunPlan, provenance_of
from bids_hmri.derivatives.maps import NativeMaps, write_maps
from bids_hmri.derivatives.metrics import NONE, Metrics, Spoiling, Steps
from bids_hmri.numerics.physics.maps import Map, Signals, compute_maps, has_solution
from bids_hmri.numerics.physics.parameters import SignalModel
from bids_hmri.numerics.physics.spoiling import SpoilingProtocol, spoiling_coefficients
from bids_hmri.participant.align import AlignedRun, write_alignment
from bids_hmri.participant.fit.decay import Fitted, write_decay
from bids_hmri.participant.fit.planning import mtsat_calibration
from bids_hmri.participant.fit.spoiling import Spoiler
from bids_hmri.participant.main_field.dephasing import Dephasing
from bids_hmri.participant.main_field.phase import PhaseField
from bids_hmri.participant.receive.field import ReceiveFields, write_receive
from bids_hmri.participant.transmit.field import TransmitField, ratios_at, write_transmit
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.schema import MapSettings

_DENOISING = {"spatial": "spatial shrinkage", "mppca": "MP-PCA"}
AMPLITUDES = ("M0map", "PDmap")

LEAST_VALID_SHARE = 0.6
LEAST_MEDIANS = {"R2starmap": -1.0, "MTsat": -0.1}
_SAMPLES = 50_000  # voxels that are enough for a median


@dataclass(frozen=True)
class MapSet:
    """Maps by suffix, as (voxels,) that are 0 where they are not `valid`."""

    maps: dict[str, Map]
    valid: Array
    steps: Steps = field(default_factory=Steps)
    doubted: Array | None = None  # where the model does not hold

    @property
    def reliable(self) -> Array:
        return self.valid if self.doubted is None else self.valid & ~self.doubted

    @classmethod
    def of(cls, new_maps: dict[str, Map], settings: MapSettings, candidates: Array | None = None) -> "MapSet":
        """Find the valid voxels among the (voxels,) `candidates`, and zero all others.

        It takes over the arrays of `new_maps`, which nothing else may hold, because a copy would double them.
        """
        valid = has_solution(new_maps) if candidates is None else candidates & has_solution(new_maps)
        limits = {
            "R1map": settings.r1_limits,
            "R2starmap": settings.r2star_limits,
            "MTsat": settings.mtsat_limits,
        }
        for suffix, allowed in limits.items():
            if allowed and suffix in new_maps:
                valid &= (new_maps[suffix].value >= allowed[0]) & (new_maps[suffix].value <= allowed[1])
        invalid = np.flatnonzero(~valid)

        def zeroed(values: Array) -> Array:
            values[invalid] = 0
            values[~np.isfinite(values)] = 0
            return values

        return cls({suffix: m.apply(zeroed) for suffix, m in new_maps.items()}, valid)

    def native(self, reference: Reference, owner: Job | RunPlan) -> NativeMaps:
        """Return them in the form in which they are written, with the name and sources of their `owner`."""
        plans = owner.runs if isinstance(owner, Job) else [owner]
        provenance = provenance_of(plans).updated(steps=self.steps)
        return NativeMaps(
            owner.entities, provenance, reference.region, self.valid, self.maps, doubted=self.doubted
        )


@dataclass(frozen=True)
class Fields:
    transmit: dict[str, TransmitField]  # by contrast, where one may serve all; and that of the MT pulse
    receive: ReceiveFields
    dephasing: Dephasing | None = None
    phases: Sequence[PhaseField] = ()  # kept only for the susceptibility


@dataclass(frozen=True)
class RunResult:
    aligned: AlignedRun
    fields: Fields
    fitted: Fitted
    model: SignalModel
    maps: MapSet

    @property
    def plan(self) -> RunPlan:
        return self.aligned.plan

    @property
    def reference(self) -> Reference:
        return self.aligned.reference


def estimate_run(aligned: AlignedRun, fields: Fields, fitted: Fitted, work: Workspace) -> RunResult:
    """Compute, check and write a run's maps. Those whose fields await the anatomy are written after it."""
    plan, settings = aligned.plan, work.settings
    with work.journal.stage("parameters"):
        model = signal_model(settings.maps, plan.field_strength, plan.spoiling)
        maps = MapSet.of(compute_with(fields.transmit, fitted.signals, aligned, model), settings.maps)
    if not maps.valid.any():
        raise BadDataError(
            f"{plan.prefix}: no voxel has a physical solution. Check that PDw and T1w have the right "
            "FlipAngle and TR."
        )
    steps = _steps_of(plan, fitted.signals, model, fields.dephasing, work)
    run = RunResult(aligned, fields, fitted, model, replace(maps, steps=steps))
    work.journal.warn(review_run(run))
    count = sum(image.count for a in aligned.contrasts.values() for image in a.saturation)
    if count:
        work.journal.note(f"{count:,} saturated samples of {plan.prefix} get no weight.")
    return run if plan.awaits_anatomy else write_run(run, work)


def signal_model(settings: MapSettings, tesla: float | None, spoiling: Spoiler | None = None) -> SignalModel:
    """Return the model that the `settings` choose at a field of `tesla`, corrected for its `spoiling`."""
    given = settings.mtsat_constant
    constant = mtsat_calibration(settings.mtsat_model, tesla)[1] if given is None else given
    coefficients = spoiling_coefficients(spoiling) if isinstance(spoiling, SpoilingProtocol) else spoiling
    return SignalModel(settings.angle_model == "small-angle", settings.mtsat_model, constant, coefficients)


def compute_with(
    transmit: Mapping[str, TransmitField], signals: Signals, aligned: AlignedRun, model: SignalModel
) -> dict[str, Map]:
    """Return a run's maps by suffix, as (voxels,), with these `transmit` fields by contrast."""
    ratios, pulse = ratios_at(transmit, aligned.plan, aligned.reference.region)
    return compute_maps(signals, aligned.plan.acquisitions, ratios, model, pulse)


def _steps_of(
    plan: RunPlan, signals: Signals, model: SignalModel, dephasing: Dephasing | None, work: Workspace
) -> Steps:
    settings = work.settings
    denoising = ("complex " if plan.contrasts[0].phases else "") + _DENOISING[settings.denoise.method]
    angle_model = "Ernst" if sum(not a.mt for a in plan.acquisitions) > 2 else settings.maps.angle_model
    spoiling = model.spoiling and Spoiling(a_ms=tuple(1000 * a for a in model.spoiling.a), b=model.spoiling.b)
    is_aligned = settings.align.enabled and len(plan.contrasts) * len(work.job.runs) > 1
    steps = Steps(
        alignment="rigid" if is_aligned else NONE,
        transmit_correction="+".join(dict.fromkeys(scan.method for scan in plan.transmit.values())) or NONE,
        transmit_per_contrast=len(plan.transmit) > 1,
        receive_correction=plan.receive.method if plan.receive else NONE,
        receive_from_motion=plan.follows_motion,
        echo_corrections=settings.decay.corrects_echoes,
        denoising=denoising if settings.denoise.enabled else NONE,
        decay_fit=plan.decay_fit,
        signal="mean of the common echoes" if signals.averaged_times else "intercept at TE = 0",
        t2star_weighted=signals.r2star is None,
        angle_model=angle_model if "R1map" in plan.maps else NONE,
        mtsat_model=name_mtsat_model(model) if "MTsat" in plan.maps and plan.transmit else NONE,
        spoiling_correction=spoiling or NONE,
        receive_bias_removal=False,
        pd_calibration=NONE,
        repeats=NONE,
    )
    if plan.mt_transmit:
        steps = steps.updated(mt_transmit=plan.mt_transmit.method)
    if dephasing and dephasing.corrected:
        steps = steps.updated(
            dephasing_correction=f"{settings.dephasing.response} response, {dephasing.source}"
        )
    return steps


def name_mtsat_model(model: SignalModel) -> str:
    """Name MTsat's transmit correction, for the steps of a map that has had it."""
    return f"{model.mtsat_model}, C = {model.mtsat_constant:g}"


review_run = Checklist[[RunResult]]()


@review_run.add(
    "few-valid-voxels",
    limit=f"Under {LEAST_VALID_SHARE:.0%} of the head's voxels are valid, which means that they have data "
    "and give possible values, such as a positive R1.",
    reason="The maps have no values in the other voxels. Bone and air within the head cannot explain so "
    "large a loss.",
    remedy="Check that the contrasts cover the same volume, and their flip angles and intensity scales.",
)
def few_valid_voxels(run: RunResult) -> Messages:
    share = run.maps.valid.mean()
    if share < LEAST_VALID_SHARE:
        yield f"Only {share:.0%} of the head's voxels in {run.plan.prefix} have data and a physical solution."


@review_run.add(
    "negative-map",
    limit=f"The median of R2* is under {LEAST_MEDIANS['R2starmap']:g} /s, or that of MTsat under "
    f"{LEAST_MEDIANS['MTsat']:g}%.",
    reason="Both are about 0 in water and higher in tissue, so a negative median means that the images or "
    "their sidecars are wrong.",
    remedy="Check the order of the echo times, the MT state, and that all images share one scale.",
)
def negative_map(run: RunResult) -> Messages:
    maps, valid = run.maps.maps, run.maps.valid
    sampled = np.flatnonzero(valid)[:: 1 + len(valid) // _SAMPLES]
    for name, least in LEAST_MEDIANS.items():
        median = np.median(maps[name].value[sampled]) if name in maps else np.nan
        if median < least:
            yield f"{name} of {run.plan.prefix} has a median of {median:.2g}, which is impossible."


def write_run(run: RunResult, work: Workspace) -> RunResult:
    """Write all of a run but its amplitude, which waits for the anatomy. Return what is still needed."""
    outputs = work.outputs(run.reference, run.plan).stating(Steps=run.maps.steps)
    valid = run.maps.valid
    if write_own_maps(run, [suffix for suffix in run.maps.maps if suffix not in AMPLITUDES], work):
        outputs.image("mask", valid, desc="valid")
    dephasing = run.fields.dephasing
    if dephasing and dephasing.corrected:
        outputs.stating(Units="1/s").image(
            "statmap", dephasing.inflation * valid, stat="dephasing", desc="R2starmap"
        )
    write_decay(run.fitted, valid, run.plan, outputs)
    write_alignment(run.aligned, outputs, work.is_first(run.plan))
    write_transmit(run.fields.transmit, run.aligned, outputs, work)
    write_receive(run.fields.receive, run.aligned, outputs, work)
    # The fit's covariance is as large as the echoes. Only a combination needs the degrees of freedom again.
    maps = run.maps.maps
    if len(work.job.runs) == 1:
        maps = {suffix: m if suffix in AMPLITUDES else replace(m, dof=None) for suffix, m in maps.items()}
    fitted = replace(run.fitted, signals=replace(run.fitted.signals, fit=None))
    return replace(run, fitted=fitted, maps=replace(run.maps, maps=maps))


def write_own_maps(run: RunResult, suffixes: Sequence[str], work: Workspace) -> bool:
    """Write these maps of one run, and tell whether they are stored. Minimal outputs go without repeats."""
    if len(work.job.runs) > 1 and work.storage.minimal:
        return False
    native = run.maps.native(run.reference, run.plan)
    write_maps(replace(native, maps={s: native.maps[s] for s in suffixes}), work.outputs(run.reference))
    return True


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    steps = metrics.steps
    if steps.angle_model == NONE:
        return
    model = f"the {steps.angle_model} approximation of the Ernst equation (Helms 2008a)"
    if steps.angle_model == "Ernst":
        model = "a fit of the Ernst equation to all angles"
    weighted = "; the amplitude remains T2*-weighted" if steps.t2star_weighted else ""
    yield f"R1 and the amplitude were computed from the {steps.signal} by {model}{weighted}."
    if "MTsat" in metrics.maps:
        transmit = steps.transmit_correction
        corrected = transmit != NONE and ("MTsat" in transmit or "UNICORT" not in transmit)
        correction = f", with transmit correction ({steps.mtsat_model})" if corrected else ""
        yield f"MTsat followed Helms 2008b{correction}."
    if steps.spoiling_correction != NONE:
        yield "R1 was corrected for imperfect spoiling (Preibisch 2009)."
    if steps.signal.startswith("intercept") and metrics.setting("maps.errors"):
        yield "Error maps were propagated from the fit's residuals (Mohammadi 2022)."
    if steps.signal.startswith("intercept") and metrics.setting("maps.standard_errors"):
        is_shared = any(run.echo_correlation for run in metrics.each_run)
        shared = ", allowing for noise that neighbouring echoes share" * is_shared
        freedom = "Satterthwaite degrees of freedom"
        yield f"Standard errors came from the fit's covariance{shared}, with {freedom}."


PAPERS = {
    "Helms 2008a": (
        "Helms G, Dathe H, Dechent P",
        "Quantitative FLASH MRI at 3T using a rational approximation of the Ernst equation",
        "Magnetic Resonance in Medicine 59, 667–672",
    ),
    "Helms 2008b": (
        "Helms G, Dathe H, Kallenberg K, Dechent P",
        "High-resolution maps of magnetization transfer with inherent correction for RF inhomogeneity and "
        "T1 relaxation obtained from 3D FLASH MRI",
        "Magnetic Resonance in Medicine 60, 1396–1407",
    ),
    "Preibisch 2009": (
        "Preibisch C, Deichmann R",
        "Influence of RF spoiling on the stability and accuracy of T1 mapping based on spoiled FLASH with "
        "varying flip angles",
        "Magnetic Resonance in Medicine 61, 125–135",
    ),
    "Mohammadi 2022": (
        "Mohammadi S, others",
        "Error quantification in multi-parameter mapping facilitates robust estimation and enhanced group "
        "level sensitivity",
        "NeuroImage, doi:10.1016/j.neuroimage.2022.119529",
    ),
}
