"""Comparing the sidecars of one set, and the corrections that follow from them exactly."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.dataset import reconstruction
from bids_hmri.dataset.scans import Scan
from bids_hmri.quality import sidecars
from bids_hmri.quality.ledger import Ledger
from bids_hmri.results.plan import UNKNOWN_TIME, RunPlan, TransmitScan
from bids_hmri.settings.schema import Settings

_SAME_VOLTAGE = 1e-3  # sidecars round it


def require_one_reconstruction(scans: Sequence[Scan], what: str, ledger: Ledger) -> None:
    """Of magnitude images that are compared voxel by voxel as they are."""
    with ledger.together():
        with ledger.collecting():
            sidecars.wrong_kind(scans, "magnitude")
        with ledger.collecting():
            sidecars.unlike_images(scans, what)


def reconcile(run: RunPlan, settings: Settings, ledger: Ledger) -> RunPlan:
    """The plan with what its sidecars allow to correct. `quality.sidecars` warns of the rest."""
    for contrast in run.contrasts:
        with ledger.collecting():
            require_one_reconstruction(contrast.echoes, "a contrast", ledger)
            sidecars.wrong_kind(contrast.phases, "phase")
    if run.receive:
        with ledger.collecting():
            sidecars.wrong_kind(run.receive.scans, "magnitude")
        run = _without_second_receive_correction(run, settings, ledger)
    _note_what_is_mended(run, ledger)
    return _with_voltages(run, ledger) if "R1" in run.maps else run


def _without_second_receive_correction(run: RunPlan, settings: Settings, ledger: Ledger) -> RunPlan:
    """A head-coil scan shows its contrast's receive field only if both are normalised, or neither is."""
    assert run.receive is not None
    head = run.receive.head
    pairs = [(c.echoes[0], head.get(c.name, next(iter(head.values())))) for c in run.contrasts]
    unlike = [pair for pair in pairs if len(set(map(reconstruction.is_prescan_normalised, pair))) > 1]
    if not unlike:
        return run
    if run.is_normalised and settings.receive.method == "auto":
        ledger.note(
            "The scanner has removed the receive field from all contrasts (ImageType NORM), so the RB1COR "
            "scans are not used."
        )
    else:
        ledger.warn(sidecars.receive_scans_unlike_contrasts(*unlike[0]))
    return replace(run, receive=None)


def _with_voltages(run: RunPlan, ledger: Ledger) -> RunPlan:
    """All pulses grow with the reference voltage, so a field holds at another one after scaling."""

    def gain(scan: Scan, measured_with: Scan) -> float:
        played, known = map(reconstruction.reference_voltage, (scan, measured_with))
        # In another session the coil's load differs, and the voltage with it.
        if not (played and known) or scan.entities.get("ses") != measured_with.entities.get("ses"):
            return 1.0
        if abs(played / known - 1) < _SAME_VOLTAGE:
            return 1.0
        ledger.warn(sidecars.voltage_changed(scan, measured_with))
        ledger.note(
            f"The transmit field of {scan.path.name} is scaled by {played / known:.3f}, the ratio of its "
            f"TxRefAmp to that of {measured_with.path.name}."
        )
        return played / known

    firsts = {contrast.name: contrast.echoes[0] for contrast in run.contrasts}
    transmit: dict[str, TransmitScan] = {
        name: replace(scan, gain=gain(firsts[name], scan.images[0])) for name, scan in run.transmit.items()
    }
    owner = firsts[next(iter(transmit or firsts))]
    contrasts = tuple(
        c if c.name in transmit else replace(c, transmit_gain=gain(c.echoes[0], owner)) for c in run.contrasts
    )
    pulse = run.mt_transmit and replace(run.mt_transmit, gain=gain(firsts["MTw"], run.mt_transmit.images[0]))
    return replace(run, contrasts=contrasts, transmit=transmit, mt_transmit=pulse)


def _note_what_is_mended(run: RunPlan, ledger: Ledger) -> None:
    scans = [file for scan in run.scans() for file in scan.files]
    if rescaled := list(dict.fromkeys(scan.relative for scan in scans if scan.rescale != (1, 0))):
        ledger.note(
            f"{len(rescaled)} image(s), such as {rescaled[0]}, hold Philips display values. Their sidecars' "
            "slopes turn them into floating-point values, which share one scale."
        )
    if any(contrast.echoes[0].is_complex for contrast in run.contrasts):
        ledger.note("Magnitudes are computed from the real and imaginary parts.")
    if run.contrasts and run.acquisitions[0].echo_times == (UNKNOWN_TIME,):
        ledger.note("No sidecar gives an EchoTime. The maps hold if the contrasts share one.")
    for contrast in run.contrasts[1:]:
        grid, reference = (c.echoes[0].header.grid for c in (contrast, run.contrasts[0]))
        if grid.shape != reference.shape or not np.allclose(grid.extent, reference.extent, rtol=1e-3):
            ledger.note(
                f"The {contrast.name} has the matrix and field of view {sidecars.describe_grid(grid)}, and is "
                f"resampled to the {run.contrasts[0].name}'s {sidecars.describe_grid(reference)}."
            )
