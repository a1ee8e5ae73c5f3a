"""The cohort's quality table, tissue masks, mean maps, regional tables and rSEM."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.documents import plain, to_json
from bids_hmri.core.findings import Journal, logger
from bids_hmri.core.names import format_entities, output_path, parse_name
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.parallel import map_in_threads
from bids_hmri.core.privacy import public_command
from bids_hmri.core.tables import Records, format_table, read_table
from bids_hmri.core.text import parse_number
from bids_hmri.core.version import __version__
from bids_hmri.derivatives.members import GroupSpace, Member, own_maps
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.store import Staging, is_current, stamp_of, update_record
from bids_hmri.group.cohort import Cohort
from bids_hmri.group.currency.basis import basis_of
from bids_hmri.group.currency.summaries import COHORT_FILE, QUALITY_FILE, Shelf
from bids_hmri.numerics.physics.maps import model_snr
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.numerics.stats.analysis import Moments, outlier_scores
from bids_hmri.settings.request import Request

FEWEST_FOR_OUTLIERS = 5
OUTLIER_LIMIT = 3.5  # robust standard deviations
# By a word in the measure's name: the side that is bad (0 for both), and the least spread that counts,
# relative to the median.
_OUTLIER_RULES = (
    ("msnr", -1, 0.08),
    ("raw_snr", -1, 0.08),
    ("mdi", 1, 0.08),
    ("motion_mm", 1, 0.3),
    ("pd_variation", 1, 0.1),
    ("dice", -1, 0.02),
    ("lesion", 1, 0.1),
    ("volume", 0, 0.1),
    ("", 0, 0.03),
)
_HARMLESS = {"motion_mm": 2.0, "lesion_volume": 5.0}  # mm and ml; up to these, nobody stands out

_ImageOf = Callable[[Member], Array]


def write_tables(
    request: Request, cohort: Cohort, space: GroupSpace | None, shelf: Shelf, journal: Journal
) -> None:
    """Write the cohort's quality table, everyone's regional values, and the record of this run."""
    members = cohort.members
    with Staging(request.output, "group", into=shelf.folder) as staging:
        staging.add(QUALITY_FILE, format_table(quality_table(members)))
        for name, rows in _regional_tables(members).items():
            staging.add(Path("group", f"seg-{name}_regions.tsv"), format_table(rows))
        facts = {
            "Version": __version__,
            "Command": public_command(request.command),
            "Selection": cohort.selection,
            "Space": space and space.entities,
            "Warnings": [str(finding) for finding in journal.warnings],
            "Notes": journal.notes,
        }
        staging.add(COHORT_FILE, to_json(facts))
        staging.publish(
            shelf.record("cohort"), {"Selection": cohort.selection, "Basis": basis_of(members, None)}
        )


def write_masks_and_means(
    request: Request, cohort: Cohort, space: GroupSpace, fwhm: float, shelf: Shelf
) -> dict[str, Array]:
    """Write the cohort's images unless they are up to date, and return the (x, y, z) masks of GM and WM.

    The masks come from the mean tissues, smoothed by `fwhm` in mm.
    """
    members = [m for m in cohort.members if space.has(m, "probseg", label="GM", desc="modulated")]
    facts = {
        "Selection": cohort.selection,
        "Space": space.entities,
        "Basis": basis_of(cohort.members, space.entities),
    }
    threshold = request.settings.group.mask_threshold
    entities = space.template_entities
    stamp = stamp_of([m.folder for m in members], [fwhm, threshold, facts["Basis"]])
    record = shelf.record(format_entities(entities))
    if not request.settings.run.overwrite and is_current(request.output, record, stamp):
        logger.info("The masks and mean maps are up to date")
        update_record(request.output / record, plain(facts))
        paths = {
            tissue: output_path(entities | {"label": tissue}, "anat", "mask.nii.gz") for tissue in TISSUES[:2]
        }
        return {
            tissue: read_volume(request.output / shelf.place(path)).data > 0 for tissue, path in paths.items()
        }
    means = _mean_tissues(members, space)
    density = smooth(Volume(means, space.header.grid.affine), fwhm).data
    masks = {
        tissue: (density.argmax(0) == n) & (density[n] > threshold) for n, tissue in enumerate(TISSUES[:2])
    }
    del density  # three volumes, which the mean maps below do not need
    with Staging(request.output, "group", into=shelf.folder) as staging:
        resolution = {"Resolution": f"{space.header.grid.spacing.min():g} mm"} if "res" in entities else {}
        outputs = Outputs(staging, entities, space.header, sidecar=resolution)
        rsem = []
        for (tissue, mask), mean in zip(masks.items(), means, strict=False):
            description = f"Mean smoothed {tissue} density above {threshold:g} and above the other tissues'"
            outputs.stating(Description=description).image("mask", mask, label=tissue)
            outputs.image("probseg", mean, label=tissue, desc="mean")
        smoothed = {suffix for member in members for suffix in space.smoothed_maps(member)}
        for suffix in sorted(smoothed & {*own_maps(members)}):
            _write_moments(members, space, masks, suffix, outputs)
            rsem += _write_relative_sem(members, space, masks, suffix, outputs)
        if rsem:
            staging.add(Path("group", f"{format_entities(space.entities)}_rsem.tsv"), format_table(rsem))
        staging.publish(record, facts | {"Stamp": stamp})
    return masks


def find_outliers(measures: Sequence[dict[str, float]]) -> list[list[str]]:
    """List, for each scan's `measures`, the names of those in which it stands out from the cohort."""
    flagged: list[list[str]] = [[] for _ in measures]
    for name in dict.fromkeys(name for scan in measures for name in scan):
        values = np.array([scan.get(name, np.nan) for scan in measures], float)
        if np.isfinite(values).sum() < FEWEST_FOR_OUTLIERS:
            continue
        side, least = next((side, least) for word, side, least in _OUTLIER_RULES if word in name)
        scores = outlier_scores(values, least)
        scores = np.where(values > _HARMLESS.get(name, -np.inf), scores, 0)
        for n in np.flatnonzero((side * scores if side else np.abs(scores)) > OUTLIER_LIMIT):
            flagged[n].append(name)
    return flagged


def quality_table(members: Sequence[Member]) -> Records:
    """Return a row of measures for each of the `members`, with those in which it stands out."""
    measures = [member.measures() for member in members]
    return [
        {
            "participant_id": member.person,
            "scan": member.prefix,
            "warnings": ",".join(dict.fromkeys(warning.code for warning in member.metrics.warnings)),
            "outlier": bool(outliers),
            "outlier_in": ",".join(outliers),
            "verdict": member.verdict,
            **values,
        }
        for member, values, outliers in zip(members, measures, find_outliers(measures), strict=True)
    ]


def _regional_tables(members: Sequence[Member]) -> dict[str, Records]:
    """Everyone's rows, by atlas."""
    tables: dict[str, Records] = {}
    for member in members:
        for path in sorted(member.folder.glob(f"{member.prefix}_seg-*_regions.tsv")):
            rows = tables.setdefault(parse_name(path.name).entities["seg"], [])
            for row in read_table(path, "index").rows:
                cells = {key: cell if key == "name" else parse_number(cell) for key, cell in row.items()}
                rows.append({"participant_id": member.person, "scan": member.prefix, **cells})
    return tables


def _mean_tissues(members: Sequence[Member], space: GroupSpace) -> Array:
    """The mean modulated GM, WM and CSF; CSF is 0 where nobody has it."""
    means = np.zeros((len(TISSUES), *space.header.grid.shape), np.float32)
    for total, tissue in zip(means, TISSUES, strict=True):
        owners = [
            member for member in members if space.has(member, "probseg", label=tissue, desc="modulated")
        ]
        for image in map_in_threads(
            partial(space.read, suffix="probseg", label=tissue, desc="modulated"), owners, 1
        ):
            total += np.nan_to_num(image) / len(owners)
    return means


def _moments(members: Sequence[Member], space: GroupSpace, read: _ImageOf) -> Moments:
    moments = Moments(space.header.grid.shape)
    for image in map_in_threads(read, members, 1):
        moments.add(image)
    return moments


def _write_moments(
    members: Sequence[Member], space: GroupSpace, masks: dict[str, Array], suffix: str, outputs: Outputs
) -> None:
    """Mean, SD and SEM: of the map, and then of each kind of error that anyone has."""

    def msnr(member: Member) -> Array:
        floor = 1e-2 if suffix == "PDmap" else 1e-4
        return model_snr(space.read(member, suffix), space.read(member, suffix, desc="error"), floor)

    def from_smoothed(member: Member) -> Array:
        tissues = [tissue for tissue in masks if space.has(member, suffix, desc=f"smooth{tissue}")]
        return np.sum(
            [np.where(masks[t], space.read(member, suffix, desc=f"smooth{t}"), 0) for t in tissues], axis=0
        )

    kinds: list[tuple[str, str, str, _ImageOf]] = [
        ("", "", "maps", lambda member: space.read(member, suffix)),
        ("Error", "error", "published errors", lambda member: space.read(member, suffix, desc="error")),
        ("Stderr", "stderr", "standard errors", lambda member: space.read(member, suffix, desc="stderr")),
        ("MSNR", "error", "mSNR", msnr),
    ]
    for ending, needed, what, read in kinds:
        owners = [member for member in members if space.has(member, suffix, desc=needed)]
        others = [] if ending else set(members) - set(owners)
        if any(suffix in space.smoothed_maps(member) for member in others):
            owners = [member for member in members if suffix in space.smoothed_maps(member)]
            what = "tissue-smoothed maps, each in its tissue's mask"
            read = from_smoothed
        if owners:
            moments = _moments(owners, space, read)
            own = outputs.stating(Units="arbitrary") if ending == "MSNR" else outputs
            for name in ("mean", "sd", "sem"):
                described = own.stating(Description=f"{name} over {len(owners)} images of the {what}")
                described.image(suffix, getattr(moments, name).astype(np.float32), desc=name + ending)
            outputs.staging.wait()  # whole volumes must not pile up


def _write_relative_sem(
    members: Sequence[Member], space: GroupSpace, masks: dict[str, Array], suffix: str, outputs: Outputs
) -> Records:
    """Each repeat's and the combination's SEM, over that of the arithmetic means. Returns their medians."""
    runs = {m: [run.entities.get("run", "") for run in m.runs] for m in members}
    owners = [m for m in members if runs[m] and all(space.has(m, suffix, run=run) for run in runs[m])]
    if len(owners) < 2:
        return []
    means = {m: "mean" if space.has(m, suffix, desc="mean") else "" for m in owners}
    baseline = _moments(owners, space, lambda m: space.read(m, suffix, desc=means[m])).sem
    rows = []
    readers: dict[str, _ImageOf] = {"Combined": lambda m: space.read(m, suffix)}
    for n in range(min(len(runs[m]) for m in owners)):
        readers[f"Run{n + 1}"] = partial(lambda n, m: space.read(m, suffix, run=runs[m][n]), n)
    for name, read in readers.items():
        sem = _moments(owners, space, read).sem
        rsem = 100 * (np.divide(sem, baseline, out=np.ones_like(baseline), where=baseline > 0) - 1)
        described = outputs.stating(Description=f"rSEM over {len(owners)} people: {name}", Units="percent")
        described.image(suffix, rsem.astype(np.float32), desc=f"rsem{name}")
        outputs.staging.wait()  # whole volumes must not pile up
        medians = {f"median_{t}": float(np.median(rsem[mask])) for t, mask in masks.items() if mask.any()}
        rows.append({"map": suffix, "estimate": name, **medians})
    return rows
