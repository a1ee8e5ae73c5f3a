"""The dataset and its sidecars"""

from collections.abc import Iterator, Sequence
from pathlib import Path

from bids_hmri.derivatives.names import MAP_SUFFIXES
from bids_hmri.images.scans import Scan
from bids_hmri.quality.check import Checklist, Message, check
from bids_hmri.results.plan import RunPlan
from bids_hmri.settings.schema import Decay, Settings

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
    reason="Our own checks decide what can be read, but other tools rely on valid BIDS.",
    remedy="What we can read without doubt is still processed.",
)
def validator_objects(objections: Sequence[str]) -> Iterator[Message]:
    for objection in objections:
        yield f"The BIDS validator objects: {objection}."


@check(
    "validator-failed",
    limit="The BIDS validator is installed, and gives no report.",
    reason="Its silence must not pass for approval.",
    remedy="Run it yourself, or pass --skip-bids-validation.",
)
def validator_failed(error: OSError) -> Iterator[Message]:
    yield f"The BIDS validator could not check the input: {error}."


@check(
    "no-scans",
    limit="A participant has none of the scans that we read.",
    reason="Datasets often hold people who had other protocols.",
    remedy="If they should have some, check the files' suffixes.",
)
def no_scans(labels: Sequence[str], lack: str) -> Iterator[Message]:
    for label in labels:
        yield f"sub-{label} {lack}; skipped."


@check(
    "withdrawn-scan",
    limit="Finished results were made from a scan that has left the dataset.",
    reason="We delete no result unasked, so it would go on into group models.",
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
    limit="The text of a `--metadata` option is in no file's name.",
    reason="A misspelt correction would leave the wrong value in use.",
    remedy="Check its spelling.",
)
def unused_metadata(text: str, key: str, scans: Sequence[Scan]) -> Iterator[Message]:
    if scans and not any(text in scan.path.name for scan in scans):
        yield f"--metadata {text}:{key} matches no file of this participant."


@check(
    "unjoined-contrasts",
    limit="One session has sets of one contrast each, and those contrasts differ.",
    reason="R1, PD and MTsat need their contrasts in one set.",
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
    limit="Runs of one echo each have three or more echo times, and repeat some of them.",
    reason="They look like the echoes of several scans. Without repeats they are joined, with a note.",
    remedy="Name the echoes with the echo entity, and keep run for the repeats.",
)
def echoes_as_runs(scan: Scan, runs: int) -> Iterator[Message]:
    yield (
        f"{scan.relative} is one of {runs} runs that differ in EchoTime. They are processed one by one, so "
        "there is no R2*."
    )


@check(
    "map-not-made",
    limit="R1 is not made from `MPM` or `VFA` scans, or beside a transmit scan; an MTw or `MTS` scans give "
    "neither MTsat nor MTR; or several echoes give no R2*.",
    reason="Such scans were meant for that map, so one of them is probably lost or misnamed.",
    remedy="Look for scans that are missing or that the plan puts into another set. R2* from two or three "
    "echoes needs --set decay.min_echoes=2.",
)
def map_not_made(run: RunPlan, has_transmit_scan: bool, settings: Settings) -> Iterator[Message]:
    suffix, most_echoes = run.contrasts[0].echoes[0].suffix, max(len(c.echoes) for c in run.contrasts)
    saturated = suffix == "MTS" or any(a.mt for a in run.acquisitions)
    fewer_on_request = settings.decay.min_echoes > Decay().min_echoes
    meant = {
        "R1": suffix in ("MPM", "VFA") or (has_transmit_scan and suffix != "MEGRE"),
        "MTsat": saturated and (suffix == "MPM" or "MTR" not in run.maps),
        "R2star": most_echoes > 1 and not fewer_on_request,
    }
    for name in (name for name in meant if meant[name] and name in run.skipped):
        yield f"{run.prefix} gets no {MAP_SUFFIXES[name]}, because {run.skipped[name]}."


@check(
    "label-contradicts-metadata",
    limit="A file's `acq` label names another contrast than its sidecar describes.",
    reason="One of the two is wrong, and the maps depend on the sidecar.",
    remedy="The metadata were followed; check them against the protocol.",
)
def label_contradicts_metadata(scan: Scan, label: str | None, role: str) -> Iterator[Message]:
    if label not in (None, role) and not role.startswith("flip"):
        yield f"{scan.path.name} is labelled {label}, but its MT state, angle and TR make it the {role}."


@check(
    "dangling-target",
    limit="`IntendedFor` of a calibration scan names a file that is not there.",
    reason="The scan is then matched by its name, and may serve the wrong images.",
    remedy="Mend the sidecar, and check in the plan that the scan serves the right images.",
)
def dangling_target(scan: Scan, targets: Sequence[str]) -> Iterator[Message]:
    if targets:
        more = f" and {len(targets) - 1} more" if len(targets) > 1 else ""
        yield f"IntendedFor of {scan.relative} names {targets[0]}{more}, which the dataset does not hold."


@check(
    "dangling-b0-source",
    limit="`B0FieldSource` of an SE/STE scan is the `B0FieldIdentifier` of no B0 map in its session.",
    reason="The B0 map is then matched by `IntendedFor` and by name, and may be the wrong one.",
    remedy="Mend the sidecars, and check in the plan which B0 map is used.",
)
def dangling_b0_source(scan: Scan, sources: Sequence[str]) -> Iterator[Message]:
    if sources:
        yield f"B0FieldSource of {scan.relative} is {sources[0]!r}, which identifies no B0 map that we read."


@check(
    "unused-receive-map",
    limit="The dataset holds an `RB1map`.",
    reason="A ready-made map cannot be registered to the head position of each contrast.",
    remedy="Add the calibration scans, or pass --receive none.",
)
def unused_receive_map(scan: Scan) -> Iterator[Message]:
    yield f"{scan.relative} is not used: receive fields are computed from RB1COR scans."


@check(
    "unused-receive-scan",
    limit="There is one head-coil scan, and no body-coil scan.",
    reason="A receive field is a quotient of two images.",
    remedy="Add its body-coil image or a head-coil image for each contrast, or pass --receive none.",
)
def unused_receive_scan(scan: Scan) -> Iterator[Message]:
    yield f"{scan.relative} alone gives no receive field, and is not used."


@check(
    "no-b0-map",
    limit="An SE/STE transmit scan has no B0 map.",
    reason="Off resonance, echo-planar images are shifted by several millimetres.",
    remedy="Add the field map if one was acquired; otherwise treat R1 near the sinuses with care.",
)
def no_b0_map(scan: Scan) -> Iterator[Message]:
    yield f"{scan.relative} has no B0 field map, so its EPI distortion stays uncorrected."


@check(
    "no-transmit-field",
    limit="R1 is made with neither a transmit scan nor anatomy.",
    reason="A flip angle that is 10% off moves R1 by about 20%.",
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
    reason="A mirrored brain looks plausible.",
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
    limit="MTsat's transmit correction uses its default constant, at another field strength than that "
    "constant's.",
    reason="The constant was measured for one MT pulse: at 3 T for `helms`, and at 7 T for `lipp`.",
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
    reason="The closed formulas take R1·TR to be small. A long TR is often the time of a whole volume.",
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
    reason="Our own segmentation would then be used without your noticing.",
    remedy="Check the path and the file names.",
)
def no_derivatives(entry: str, found: Sequence[object]) -> Iterator[Message]:
    if not found:
        yield f"--derivatives {entry} holds nothing for this participant."
