"""Comparing the sidecars of one set. Every field counts, unless it is known to vary."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from bids_hmri.core.findings import STOPS, Journal, Messages, check, listed
from bids_hmri.core.names import CONTRASTS, split_hint
from bids_hmri.dataset.plan import EchoTrain, RunPlan
from bids_hmri.dataset.scans import Scan
from bids_hmri.dataset.sidecars import reconstruction, traits
from bids_hmri.dataset.sidecars.traits import COIL_FIELDS, DISTORTION, NORMALISATION, VOLTAGE, Trait, coil_of
from bids_hmri.dataset.sidecars.vocabulary import PLANNED, SAMPLING, VARYING, is_bookkeeping

LONGEST_PAUSE = 3.0  # hours
MOST_VOXEL_DIFFERENCE = 0.1
_MOST_NAMED = 5
_COMPARED_ELSEWHERE = {
    *(*PLANNED, *VARYING, *SAMPLING, *COIL_FIELDS),
    *(key for trait in (*traits.OF_SIGNAL, *traits.OF_EXAMINATION) for key in trait.fields),
} - {"ScanOptions", "ImageType", "ImageTypeText"}  # these list further things


def compare_sidecars(run: RunPlan, journal: Journal) -> None:
    """Warn of what the sidecars of a `run` state and no step corrects. Harmless differences get a note."""
    # One cause shows in several fields, so the unknown ones count only without it.
    journal.warn(other_sequence(run) + unlike_scans(run) or unlike_sidecars(run))
    echoes = _echoes(run)
    sampled = [key for key in SAMPLING if traits.of_field(key).difference(echoes)]
    if sampled:
        journal.note(f"The contrasts differ in {listed(sampled)}. That changes only noise and artefacts.")
    if "R1map" in run.maps and all(map(traits.is_saturated, echoes)):
        journal.note(
            "All contrasts have a pulse that saturates fat or a region (ScanOptions). It acts as a weak MT "
            "pulse and raises R1, so compare these maps only with those of the same protocol."
        )


def are_made_alike(scans: Sequence[Scan]) -> bool:
    """Tell whether nothing in their sidecars forbids a ratio of these `scans`."""
    return not _differences([NORMALISATION, coil_of(scans), *traits.OF_SIGNAL, *traits.OF_EXAMINATION], scans)


def _echoes(run: RunPlan) -> list[Scan]:
    return [echo for contrast in run.contrasts for echo in contrast.echoes]


def _heads(run: RunPlan) -> dict[str, Scan]:
    return run.receive.head if run.receive else {}


def _differences(compared: Sequence[Trait], scans: Sequence[Scan]) -> list[str]:
    """One for each meaning, since several fields can tell the same."""
    found = {trait.name: text for trait in reversed(compared) if (text := trait.difference(scans))}
    return list(found.values())


@check(
    "unlike-images",
    limit="The echoes of a contrast, or the images of a transmit scan, differ in `TxRefAmp` (the "
    "transmitter's reference voltage), or in the signal as [unlike-scans](#unlike-scans) lists it.",
    reason="The images come from different scans or reconstructions. They are compared voxel by voxel, so "
    "that difference would end up in the maps.",
    remedy="Take all its images from one reconstruction of one scan.",
    effect=STOPS,
)
def unlike_images(scans: Sequence[Scan]) -> Messages:
    yield from _differences([NORMALISATION, VOLTAGE, coil_of(scans), *traits.OF_SIGNAL], scans)


@check(
    "other-sequence",
    limit="R1 is made, and a contrast's sidecar states 2D slices, an inversion pulse, or no spoiling.",
    reason="The formulas hold for a spoiled gradient echo that excites a whole volume evenly. Within a 2D "
    "slice the flip angle varies, which alone can double R1.",
    remedy="Use a 3D sequence with RF spoiling. If the sidecar is wrong, mend {field} there or with "
    "--metadata.",
)
def other_sequence(run: RunPlan) -> Messages:
    found: dict[str, tuple[str, Scan]] = {}
    for scan in _echoes(run) if "R1map" in run.maps else ():
        for what, key in _departures(scan):
            found.setdefault(what, (key, scan))
    for what, (key, scan) in found.items():
        stated = f"{key} is {str(scan.metadata[key])[:60]}"
        yield f"{scan.relative} has {what} ({stated}), so R1, PD and MTsat are wrong.", {"field": key}


def _departures(scan: Scan) -> Iterator[tuple[str, str]]:
    """What the sequence has that the signal model has not, and the field that says so."""
    if "2D" in scan.codes("MRAcquisitionType"):
        yield "2D slices, each with its slice profile", "MRAcquisitionType"
    if reconstruction.positive_field(scan, "InversionTime"):
        yield "an inversion pulse", "InversionTime"
    for key in ("ScanningSequence", "ScanOptions"):
        if "IR" in scan.codes(key):
            yield "an inversion pulse", key
    state, variant = scan.metadata.get("SpoilingState"), scan.codes("SequenceVariant")
    if state is not None and not traits.is_set(state):
        yield "no spoiling", "SpoilingState"
    # GE and Philips call spoiled scans a steady state too.
    if not state and "SIEMENS" in scan.codes("Manufacturer") and variant & {"SS", "SP"} == {"SS"}:
        yield "no spoiling", "SequenceVariant"


@check(
    "unlike-scans",
    limit="The contrasts differ in their signal: in the receive coil or its elements, in prescan "
    "normalisation (the scanner's own removal of receive shading), distortion correction, fat saturation, "
    "saturation bands, contrast agent or the transmit coil. A matching head-coil scan for each contrast "
    "makes up for the first two. Or any two scans are of different scanners or people, or lie over "
    f"{LONGEST_PAUSE:g} hours apart, beyond the time that a contrast can take.",
    reason="The maps come from ratios of images, in which only what both images share cancels. And a "
    "calibration holds only for the examination in which it was made.",
    remedy="Use scans of one examination that were made and exported alike. If a sidecar is wrong, mend it "
    "or use --metadata.",
)
def unlike_scans(run: RunPlan) -> Messages:
    echoes, heads, scans = _echoes(run), list(_heads(run).values()), list(run.scans())
    for trait in (NORMALISATION, coil_of(echoes or heads)):
        if not _is_matched(run, trait):
            yield from _differences([trait], echoes) or _differences([trait], heads)
    yield from _differences(traits.OF_SIGNAL, echoes) + _differences(traits.OF_EXAMINATION, scans)
    key, moments = traits.moments_of(scans)
    for (earlier, first), (later, second) in pairwise(moments):
        hours = (later - earlier).total_seconds() / 3600
        if hours > LONGEST_PAUSE + _longest_scan(run):
            gap = f"{hours:.0f} hours" if hours < 48 else f"{hours / 24:.0f} days"
            yield (
                f"{second.relative} was made {gap} after {first.relative} ({key}), so it is from another "
                f"{'day' if later.date() != earlier.date() else 'examination'}."
            )


def _is_matched(run: RunPlan, trait: Trait) -> bool:
    """Whether each contrast has a head-coil scan like itself, whose field takes the difference out."""
    heads = _heads(run)
    pairs = [(c.echoes[0], heads[c.name]) for c in run.contrasts if c.name in heads]
    return len(pairs) == len(run.contrasts) > 1 and all(
        trait.of(head) is not None and not trait.difference([echo, head]) for echo, head in pairs
    )


def _longest_scan(run: RunPlan) -> float:
    """In hours, without any acceleration. A fixed brain can be scanned for a whole night."""
    hours = [0.0]
    for contrast in run.contrasts:
        scan = contrast.echoes[0]
        lines = np.prod(sorted(scan.header.grid.shape)[1:])
        averages = reconstruction.positive_field(scan, "NumberOfAverages") or 1
        hours.append(float(np.nan_to_num(contrast.acquisition.repetition_time * lines * averages / 3600)))
    return max(hours)


@check(
    "unlike-sidecars",
    limit="The contrasts differ in any other field of their sidecars, except in those that a sound protocol "
    "varies, such as the timing, the MT pulse and the series' name. Or they differ in voxel size by over "
    f"{MOST_VOXEL_DIFFERENCE:.0%}, or an `acq` label names another contrast than its sidecar describes. Or "
    "a calibration scan differs from them in its distortion correction or its `StudyInstanceUID`, a "
    "head-coil scan in its coil, or the RB1COR scans from each other in `TxRefAmp`.",
    reason="We cannot tell what this difference does to the signal. If it changes one image and not another, "
    "the maps are biased. The sidecars' values are followed, and not the labels.",
    remedy="Check these values against the protocol. If the difference is harmless, remove the field with "
    "--metadata sub:FIELD=null.",
)
def unlike_sidecars(run: RunPlan) -> Messages:
    echoes, heads, scans = _echoes(run), _heads(run), list(run.scans())
    keys = dict.fromkeys(key for scan in echoes for key in scan.metadata)
    others = [traits.of_field(k) for k in keys if k not in _COMPARED_ELSEWHERE and not is_bookkeeping(k)]
    found = [text for trait in others if (text := trait.difference(echoes))]
    found += _differences([DISTORTION, traits.STUDY], scans)
    found += _differences([VOLTAGE], run.receive.scans if run.receive else ())
    for contrast in run.contrasts:
        pair = [contrast.echoes[0], *filter(None, [heads.get(contrast.name)])]
        found += [*_differences([coil_of(pair)], pair), *_unlike_names_and_voxels(contrast, run.contrasts[0])]
    if found:
        more = f" There are {len(found) - _MOST_NAMED} more." if len(found) > _MOST_NAMED else ""
        yield " ".join(found[:_MOST_NAMED]) + more


def _unlike_names_and_voxels(contrast: EchoTrain, first: EchoTrain) -> Iterator[str]:
    scan = contrast.echoes[0]
    label = split_hint(scan.entities.get("acq", ""))[0]
    if label not in (None, contrast.name) and contrast.name in CONTRASTS:
        yield (
            f"{scan.relative} is labelled {label}, but its MT state, angle and TR make it the "
            f"{contrast.name}."
        )
    own, expected = (train.echoes[0].header.grid.spacing for train in (contrast, first))
    if not np.allclose(own, expected, rtol=MOST_VOXEL_DIFFERENCE, atol=0):
        sizes = " against ".join("×".join(f"{side:.3g}" for side in sides) for sides in (own, expected))
        yield f"{scan.relative} and {first.echoes[0].relative} differ in voxel size ({sizes} mm)."
