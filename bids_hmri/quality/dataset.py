"""The dataset and its sidecars"""

from collections.abc import Iterator, Sequence
from pathlib import Path

from bids_hmri.core.names import MAP_SUFFIXES
from bids_hmri.dataset.scans import Scan
from bids_hmri.quality.check import Checklist, Message, check
from bids_hmri.results.plan import RunPlan
from bids_hmri.settings.schema import DecaySettings, Settings

LONGEST_TR = 0.2  # s

review_plan = Checklist[[RunPlan, Settings]]()


@check(
    "no-description",
    limit="The dataset has no `dataset_description.json`.",
    reason="Other BIDS tools refuse such a dataset.",
    remedy="Add one that gives its Name and BIDSVersion.",
)
def no_description(source: Path) -> Iterator[Message]:
    if not (source / "dataset_description.json").exists():
        yield f"{source} has no dataset_description.json, which BIDS requires."


@check(
    "validator-objects",
    limit="The BIDS validator reports an error for a selected participant.",
    reason="The program's own checks decide what it can read, but other tools rely on valid BIDS.",
    remedy="What we can read without doubt is still processed. Mend what the validator names before you "
    "share the dataset.",
)
def validator_objects(objections: Sequence[str]) -> Iterator[Message]:
    for objection in objections:
        yield f"The BIDS validator objects: {objection}."


@check(
    "validator-failed",
    limit="The BIDS validator is installed, and gives no report.",
    reason="The dataset has not been validated, so it may hold errors that nobody has seen.",
    remedy="Run it yourself, or pass --skip-bids-validation.",
)
def validator_failed(error: OSError) -> Iterator[Message]:
    yield f"The BIDS validator could not check the input: {error}."


@check(
    "no-scans",
    limit="A participant has none of the kinds of scan that this program reads.",
    reason="No maps can be made for this participant. It is only a warning, because datasets often hold "
    "people who had other protocols.",
    remedy="If they should have some, check the files' suffixes.",
)
def no_scans(labels: Sequence[str], lack: str) -> Iterator[Message]:
    for label in labels:
        yield f"sub-{label} {lack}; skipped."


@check(
    "withdrawn-scan",
    limit="Finished results were made from a scan that has left the dataset.",
    reason="The program deletes no result unless you ask, so group models would go on using these results.",
    remedy="If that scan was withdrawn, delete the files that {record} lists.",
)
def withdrawn_scan(scans_by_record: dict[Path, str]) -> Iterator[Message]:
    for record, scan in scans_by_record.items():
        job = record.name.removesuffix("_record.json")
        yield f"The results of {job} were made from {scan}, which has left the dataset.", {"record": record}


@check(
    "missing-image",
    limit="A sidecar in `anat` or `fmap` applies to no image.",
    reason="An echo or a calibration scan was probably lost in copying.",
    remedy="Restore the images, or remove the sidecars.",
)
def missing_image(orphans: Sequence[str]) -> Iterator[Message]:
    if orphans:
        yield f"{len(orphans)} sidecar(s), such as {orphans[0]}, have no image."


@check(
    "unused-metadata",
    limit="The TEXT of an option `--metadata TEXT:Key=value` is in none of a participant's file names.",
    reason="A misspelt correction would leave the wrong value in use.",
    remedy="Check its spelling.",
)
def unused_metadata(text: str, key: str, scans: Sequence[Scan]) -> Iterator[Message]:
    if scans and not any(text in scan.path.name for scan in scans):
        yield f"--metadata {text}:{key} matches no file of this participant."


@check(
    "unjoined-contrasts",
    limit="The contrasts of one session fall into separate sets, with one contrast in each. A set is the "
    "scans that are processed together.",
    reason="R1, PD and MTsat each need several contrasts in one set, so these maps are not made.",
    remedy="Give those that belong together the same acq and run, or choose among them with "
    "--bids-filter-file.",
)
def unjoined_contrasts(apart: bool) -> Iterator[Message]:
    if apart:
        yield (
            "Different contrasts of one session stand in separate sets, so maps that need them together are "
            "not made."
        )


@check(
    "echoes-as-runs",
    limit="Several runs hold one echo each. Among them are three or more echo times, and some of these "
    "occur more than once.",
    reason="The files look like the echoes of several scans, but it is unclear which belong together, so "
    "R2* is not fitted. If no echo time occurred twice, they would be joined into one scan, with a note.",
    remedy="Name the echoes with the echo entity, and keep run for the repeats.",
)
def echoes_as_runs(scan: Scan, runs: int) -> Iterator[Message]:
    yield (
        f"{scan.relative} is one of {runs} runs that differ in EchoTime. They are processed one by one, so "
        "there is no R2*."
    )


@check(
    "map-not-made",
    limit="The scans seem meant for a map that cannot be made from them. R1 is expected from `MPM` or "
    "`VFA` scans or if there is a transmit scan, MTsat or MTR from an MTw or `MTS` scans, and R2* from "
    "several echoes.",
    reason="A scan that the map needs is probably lost or misnamed.",
    remedy="Look for scans that are missing or that the plan puts into another set. R2* from two or three "
    "echoes needs --set decay.min_echoes=2.",
)
def map_not_made(run: RunPlan, has_transmit_scan: bool, settings: Settings) -> Iterator[Message]:
    suffix, most_echoes = run.contrasts[0].echoes[0].suffix, max(len(c.echoes) for c in run.contrasts)
    saturated = suffix == "MTS" or any(a.mt for a in run.acquisitions)
    fewer_on_request = settings.decay.min_echoes > DecaySettings().min_echoes
    meant = {
        "R1": suffix in ("MPM", "VFA") or (has_transmit_scan and suffix != "MEGRE"),
        "MTsat": saturated and (suffix == "MPM" or "MTR" not in run.maps),
        "R2star": most_echoes > 1 and not fewer_on_request,
    }
    for name in (name for name in meant if meant[name] and name in run.skipped):
        yield f"{run.prefix} gets no {MAP_SUFFIXES[name]}, because {run.skipped[name]}."


@check(
    "label-contradicts-metadata",
    limit="A file's `acq` label names one contrast, but the MT state, flip angle and TR in its sidecar "
    "describe another.",
    reason="Either the label or the sidecar is wrong. The maps are computed from the sidecar's values, so "
    "an error there makes them wrong.",
    remedy="The metadata were followed; check them against the protocol.",
)
def label_contradicts_metadata(scan: Scan, label: str | None, role: str) -> Iterator[Message]:
    if label not in (None, role) and not role.startswith("flip"):
        yield f"{scan.path.name} is labelled {label}, but its MT state, angle and TR make it the {role}."


@check(
    "dangling-target",
    limit="`IntendedFor` of a calibration scan names a file that is not there.",
    reason="The calibration scan is then matched by its file name, and may be used to correct the wrong "
    "images.",
    remedy="Mend the sidecar, and check in the plan that the scan serves the right images. --dry-run "
    "prints the plan.",
)
def dangling_target(scan: Scan, targets: Sequence[str]) -> Iterator[Message]:
    if targets:
        more = f" and {len(targets) - 1} more" if len(targets) > 1 else ""
        yield f"IntendedFor of {scan.relative} names {targets[0]}{more}, which the dataset does not hold."


@check(
    "dangling-b0-source",
    limit="The `B0FieldSource` of an SE/STE transmit scan (`TB1EPI`) does not match the "
    "`B0FieldIdentifier` of any B0 map in its session.",
    reason="The B0 map is then matched by `IntendedFor` and by name, and may be the wrong one.",
    remedy="Mend the sidecars, and check in the plan which B0 map is used. --dry-run prints the plan.",
)
def dangling_b0_source(scan: Scan, sources: Sequence[str]) -> Iterator[Message]:
    if sources:
        yield f"B0FieldSource of {scan.relative} is {sources[0]!r}, which identifies no B0 map that we read."


@check(
    "unused-receive-map",
    limit="The dataset holds an `RB1map`, which is a ready-made map of the receive field.",
    reason="Such a map cannot be registered to the head position of each contrast, so it is not used.",
    remedy="Add the calibration scans, or pass --receive none.",
)
def unused_receive_map(scan: Scan) -> Iterator[Message]:
    yield f"{scan.relative} is not used: receive fields are computed from RB1COR scans."


@check(
    "unused-receive-scan",
    limit="There is one head-coil scan, and no body-coil scan.",
    reason="A receive field is found by dividing one calibration image by another. With only one image, no "
    "receive correction is made.",
    remedy="Add its body-coil image or a head-coil image for each contrast, or pass --receive none.",
)
def unused_receive_scan(scan: Scan) -> Iterator[Message]:
    yield f"{scan.relative} alone gives no receive field, and is not used."


@check(
    "no-b0-map",
    limit="An SE/STE transmit scan (`TB1EPI`) has no B0 map.",
    reason="Where the main field is uneven, this scan's images are distorted by several millimetres. "
    "Without a B0 map the distortion stays, and the transmit correction is misplaced there.",
    remedy="Add the field map if one was acquired; otherwise treat R1 near the sinuses with care.",
)
def no_b0_map(scan: Scan) -> Iterator[Message]:
    yield f"{scan.relative} has no B0 field map, so its EPI distortion stays uncorrected."


@check(
    "no-transmit-field",
    limit="R1 is made without a transmit scan, and without the tissue maps from which the transmit field "
    "could be estimated.",
    reason="Errors of the flip angle then stay uncorrected. A flip angle that is 10% off moves R1 by about "
    "20%.",
    remedy="Supply a transmit scan, or pass --transmit none to accept this.",
    on=review_plan,
)
def no_transmit_field(run: RunPlan, settings: Settings) -> Iterator[Message]:
    if "R1" in run.maps and not (run.transmit or run.unicort) and settings.transmit.method != "none":
        yield (
            "There is no transmit scan, and UNICORT needs anatomy: R1 is biased by the square of the "
            "transmit field."
        )


@check(
    "no-orientation",
    limit="A contrast's header has neither a qform nor an sform.",
    reason="Left and right may be swapped in the maps, and a mirrored brain looks too normal for you to "
    "notice.",
    remedy="Convert the scans again if sides matter.",
    on=review_plan,
)
def no_orientation(run: RunPlan, settings: Settings) -> Iterator[Message]:
    if not all(contrast.echoes[0].header.is_oriented for contrast in run.contrasts):
        yield "The image headers hold no orientation, so left and right are unknown."


def mtsat_constant_tesla(run: RunPlan, settings: Settings) -> int | None:
    """The field strength for which the default constant holds; None if MTsat does not rest on it."""
    corrected = run.transmit or (run.unicort and settings.transmit.unicort_mtsat)
    if "MTsat" not in run.maps or not corrected or settings.maps.mtsat_constant is not None:
        return None
    return 3 if settings.maps.mtsat_model == "helms" else 7


@check(
    "mtsat-constant",
    limit="MTsat's transmit correction uses its default constant, but the scans are from a field strength "
    "for which that constant was not measured.",
    reason="A wrong constant leaves some of the transmit field's pattern in MTsat. The constant was "
    "measured for one MT pulse: at 3 T for `helms`, and at 7 T for `lipp`.",
    remedy="Set maps.mtsat_model and maps.mtsat_constant for your MT pulse.",
    on=review_plan,
)
def mtsat_constant(run: RunPlan, settings: Settings) -> Iterator[Message]:
    tesla = mtsat_constant_tesla(run, settings)
    if tesla and run.field_strength is not None and round(run.field_strength) != tesla:
        yield (
            f"The constant of MTsat's transmit correction ({settings.maps.mtsat_model}) holds at {tesla} T, "
            f"and these scans are from {run.field_strength:g} T."
        )


@check(
    "long-tr",
    limit=f"A TR exceeds {LONGEST_TR} s, and there are fewer than four contrasts.",
    reason="The formulas for R1 and MTsat assume a short TR, and a long one biases these maps. Often the "
    "sidecar gives the time for a whole volume, and not the time between excitations.",
    remedy="Check that the sidecars give the time between excitations.",
    on=review_plan,
)
def long_tr(run: RunPlan, settings: Settings) -> Iterator[Message]:
    closed_formulas = "R1" in run.maps and len(run.contrasts) < 4
    if closed_formulas and max(a.repetition_time for a in run.acquisitions) > LONGEST_TR:
        yield f"A TR above {LONGEST_TR} s breaks the short-TR approximation behind R1 and MTsat."


@check(
    "no-derivatives",
    limit="A path given with `--derivatives` holds no usable file of a participant.",
    reason="The program would go on without your files, for example with its own segmentation, and you "
    "might not notice.",
    remedy="Check the path and the file names.",
)
def no_derivatives(entry: str, found: Sequence[object]) -> Iterator[Message]:
    if not found:
        yield f"--derivatives {entry} holds nothing for this participant."
