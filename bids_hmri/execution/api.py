"""The public functions: the whole app, and the voxel-wise fit for people who have no BIDS."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region
from bids_hmri.core.errors import BadDataError, UsageError
from bids_hmri.core.parallel import use_threads
from bids_hmri.execution.levels import run_level
from bids_hmri.execution.resources import available_cpus
from bids_hmri.numerics.noise.outliers import FEWEST_ECHOES_FOR_ROBUST
from bids_hmri.numerics.physics.decay import DecayFit
from bids_hmri.numerics.physics.maps import compute_maps, has_decay
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.participant.align import Echoes
from bids_hmri.participant.fit.decay import choose_signals, fit_trains, uniform_noise
from bids_hmri.participant.fit.echoes import even_out
from bids_hmri.participant.fit.maps import MapSet, signal_model
from bids_hmri.participant.fit.planning import choose_fit
from bids_hmri.participant.fit.spoiling import lacking_facts, plan_spoiling
from bids_hmri.settings.request import Request
from bids_hmri.settings.schema import DecaySettings, Settings


@dataclass(frozen=True)
class Contrast:
    """One echo train, in the units of BIDS: degrees and seconds.

    `echoes` holds one array or nibabel image for each echo time; or it is one array with the echoes along
    its first axis, or one 4D image.
    """

    echoes: Any
    flip_angle: float
    repetition_time: float
    echo_times: Sequence[float]
    mt: bool = False


def run(
    bids_dir: str | Path,
    output_dir: str | Path,
    level: str = "participant",
    *,
    settings: Settings | None = None,
    participants: Sequence[str] = (),
    sessions: Sequence[str] = (),
) -> None:
    """Do what the command line does, and raise `HmriError` at the end if a participant has failed."""
    if level not in ("participant", "group"):
        raise UsageError(f"level is {level!r}; it must be 'participant' or 'group'.")
    participants, sessions = (
        [labels] if isinstance(labels, str) else labels for labels in (participants, sessions)
    )
    run_level(Request.of(bids_dir, output_dir, settings or Settings(), participants, sessions, ()), level)


def fit_maps(
    contrasts: Sequence[Contrast], transmit: Any = None, *, settings: Settings | None = None
) -> dict[str, Any]:
    """Make maps from aligned echoes of one shape. Nothing is registered, masked or written.

    `transmit` is the field as a ratio (1 is nominal): a number, an array or an image. The result holds
    `valid` and, as far as the contrasts allow, `R1map`, `R2starmap`, `M0map`, `MTsat` and `MTRmap`, with
    `<map>_error`, `<map>_stderr` and `<map>_dof`. They are images if the echoes were, and 0 where not valid.
    """
    settings = settings or Settings()
    if not contrasts:
        raise UsageError("fit_maps needs at least one contrast.")
    images: list[Any] = []
    stacks = [_as_stack(contrast, images) for contrast in contrasts]
    shape = stacks[0].shape[1:]
    field = np.asarray(1.0 if transmit is None else _as_array(transmit, images), float)
    odd = {stack.shape[1:] for stack in stacks} - {shape} or {field.shape} - {shape, ()}
    if odd:
        raise BadDataError(
            f"The echoes and the transmit field must share one shape; found {shape} and {odd.pop()}. "
            "Resample them."
        )
    if any(not np.allclose(image.affine, images[0].affine, atol=1e-3) for image in images):
        raise BadDataError("The images have different affines. Resample them to one grid.")
    if not (field > 0).any() or not 0.3 < np.median(field[field > 0]) < 2:
        raise BadDataError("transmit must be a ratio with a median near 1. Divide a map in percent by 100.")

    dtype = np.result_type(np.float32, *stacks)
    echoes = [Echoes(stack.reshape(len(stack), -1).astype(dtype, copy=False)) for stack in stacks]
    ratios = np.broadcast_to(np.where(field > 0, field, np.nan), shape).ravel().astype(dtype)
    with use_threads(settings.run.nprocs or available_cpus()):
        result = _fit(echoes, [_acquisition(contrast) for contrast in contrasts], ratios, shape, settings)
    arrays = {"valid": result.valid}
    for name, m in result.maps.items():
        parts = {"": m.value, "_error": m.error, "_stderr": m.stderr, "_dof": m.dof}
        arrays |= {name + ending: values for ending, values in parts.items() if values is not None}
    if not images:
        return {name: values.reshape(shape) for name, values in arrays.items()}
    return {
        name: nib.Nifti1Image(
            v.reshape(shape).astype(np.uint8 if name == "valid" else dtype), images[0].affine
        )
        for name, v in arrays.items()
    }


def _fit(
    echoes: Sequence[Echoes],
    acquisitions: Sequence[Acquisition],
    transmit: Array,
    shape: tuple[int, ...],
    settings: Settings,
) -> MapSet:
    plain = sorted((a for a in acquisitions if not a.mt), key=lambda a: a.t1_weighting)
    if settings.denoise.enabled:
        raise UsageError("Denoising needs images in a BIDS dataset: use `run`.")
    if len(acquisitions) - len(plain) > 1 or len({a.t1_weighting for a in plain}) < len(plain):
        raise BadDataError("Give at most one MT-weighted contrast, and no contrast twice.")
    decay = None
    if has_decay(acquisitions, settings.decay.min_echoes):
        decay = _fit_decay(list(echoes), acquisitions, shape, settings.decay)
    signals = choose_signals(echoes, acquisitions, decay, settings.decay)
    given = settings.spoiling
    is_stated = len(plain) == 2 and (given.b or (given.t2_ms and not lacking_facts(given)))
    is_spoilt = plain and (is_stated if given.enabled is None else given.enabled)
    spoiling = plan_spoiling([plain[0], plain[-1]], None, settings) if is_spoilt else None
    model = signal_model(settings.maps, None, spoiling)
    result = MapSet.of(compute_maps(signals, acquisitions, [transmit], model), settings.maps)
    if not result.maps:
        raise BadDataError(
            f"No map can be made: give two flip angles, or at least {settings.decay.min_echoes} echoes."
        )
    return result


def _fit_decay(
    echoes: list[Echoes], acquisitions: Sequence[Acquisition], shape: tuple[int, ...], settings: DecaySettings
) -> DecayFit:
    """Only 2D and 3D images have neighbours to compare."""
    region = Region.whole(Grid((*shape, 1)[:3], np.eye(4))) if len(shape) in (2, 3) and all(shape) else None
    is_long = max(len(a.echo_times) for a in acquisitions) >= FEWEST_ECHOES_FOR_ROBUST
    if settings.fit == "robust" and not (region and is_long):
        raise BadDataError(
            f"The robust fit compares neighbours, and needs {FEWEST_ECHOES_FOR_ROBUST} echoes as 2D or 3D "
            "images. Use wls."
        )
    settings = settings.with_fit(choose_fit(settings, bool(region and is_long)))
    if region and settings.correct_echoes:
        even_out(echoes, acquisitions, region)
    noise = uniform_noise(echoes, acquisitions) if settings.fit == "rician" else None
    return fit_trains(echoes, acquisitions, settings, region, noise).reported


def _as_array(source: Any, images: list[Any]) -> Array:
    if not hasattr(source, "dataobj"):
        return np.asarray(source)
    images.append(source)
    return np.asarray(source.dataobj)


def _as_stack(contrast: Contrast, images: list[Any]) -> Array:
    if hasattr(contrast.echoes, "dataobj"):
        data = _as_array(contrast.echoes, images)
        echoes = list(np.moveaxis(data, -1, 0)) if data.ndim == 4 else [data]
    else:
        echoes = [_as_array(echo, images) for echo in contrast.echoes]
    if len(echoes) != len(contrast.echo_times) or len({echo.shape for echo in echoes}) != 1:
        raise BadDataError(
            f"A contrast has {len(echoes)} echoes for {len(contrast.echo_times)} echo times. Give one for "
            "each, all of one shape."
        )
    return np.stack(echoes)


def _acquisition(contrast: Contrast) -> Acquisition:
    times = tuple(float(time) for time in contrast.echo_times)
    if not 0.9 <= contrast.flip_angle <= 90:
        raise BadDataError(f"flip_angle is {contrast.flip_angle}; give it in degrees, from 0.9 to 90.")
    if not 0 < min(times) <= max(times) < contrast.repetition_time <= 2.5 or len(set(times)) < len(times):
        raise BadDataError(
            f"echo_times {times} must differ and lie within repetition_time {contrast.repetition_time}, "
            "all in seconds."
        )
    return Acquisition(
        float(np.radians(contrast.flip_angle)), float(contrast.repetition_time), times, bool(contrast.mt)
    )
