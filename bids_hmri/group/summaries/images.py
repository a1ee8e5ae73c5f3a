"""The cohort's tissue masks, mean maps and rSEM. Each person counts once, however many scans they have."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.documents import plain
from bids_hmri.core.findings import logger
from bids_hmri.core.names import format_entities, output_path
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.parallel import map_in_threads
from bids_hmri.core.tables import Records, format_table
from bids_hmri.dataset.scans import group_by
from bids_hmri.derivatives.members import GroupSpace, Member, own_maps
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.store import Staging, is_current, stamp_of, update_record
from bids_hmri.group.cohort import Cohort
from bids_hmri.group.currency.basis import basis_of
from bids_hmri.group.currency.summaries import Shelf
from bids_hmri.group.lookalikes import Samples
from bids_hmri.numerics.physics.maps import model_snr
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.numerics.stats.analysis import Moments
from bids_hmri.settings.request import Request

_ImageOf = Callable[[Member], Array]
_Heads = Mapping[str, str]  # whose each scan is, by prefix


def write_masks_and_means(
    request: Request, cohort: Cohort, heads: _Heads, space: GroupSpace, fwhm: float, shelf: Shelf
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
    stamp = stamp_of([m.folder for m in members], [fwhm, threshold, facts["Basis"], heads])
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
    means = _mean_tissues(members, heads, space)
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
            _write_moments(members, heads, space, masks, suffix, outputs)
            rsem += _write_relative_sem(members, heads, space, masks, suffix, outputs)
        if rsem:
            staging.add(Path("group", f"{format_entities(space.entities)}_rsem.tsv"), format_table(rsem))
        staging.publish(record, facts | {"Stamp": stamp})
    return masks


def _mean_tissues(members: Sequence[Member], heads: _Heads, space: GroupSpace) -> Array:
    """The mean modulated GM, WM and CSF; CSF is 0 where nobody has it."""
    means = np.zeros((len(TISSUES), *space.header.grid.shape), np.float32)
    for total, tissue in zip(means, TISSUES, strict=True):
        owners = [
            member for member in members if space.has(member, "probseg", label=tissue, desc="modulated")
        ]
        scans = Counter(heads[member.prefix] for member in owners)
        read = partial(space.read, suffix="probseg", label=tissue, desc="modulated")
        for member, image in zip(owners, map_in_threads(read, owners, 1), strict=True):
            total += np.nan_to_num(image) / (len(scans) * scans[heads[member.prefix]])
    return means


def _moments(members: Sequence[Member], heads: _Heads, space: GroupSpace, read: _ImageOf) -> Moments:
    """Across people, of each person's mean over their scans."""

    def of_person(scans: Sequence[Member]) -> Array:
        if len(scans) == 1:
            return read(scans[0])
        total, count = np.zeros((2, *space.header.grid.shape), np.float32)
        for image in map(read, scans):
            known = np.isfinite(image) & (image != 0)
            total[known] += image[known]
            count += known
        return total / np.maximum(count, 1)

    moments = Moments(space.header.grid.shape)
    for image in map_in_threads(of_person, group_by(members, lambda member: heads[member.prefix]), 1):
        moments.add(image)
    return moments


def _sampling(read: _ImageOf, places: Array, samples: Samples, member: Member) -> Array:
    image = read(member)
    samples.add(member, image[places])
    return image


def _write_moments(
    members: Sequence[Member],
    heads: _Heads,
    space: GroupSpace,
    masks: dict[str, Array],
    suffix: str,
    outputs: Outputs,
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

    def file_of(desc: str, member: Member) -> Path:
        return member.path(suffix, **space.entities, desc=desc)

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
            samples = Samples(suffix, partial(file_of, "smoothGM" if read is from_smoothed else ""))
            sampled = partial(_sampling, read, masks["GM"] | masks["WM"], samples)
            moments = _moments(owners, heads, space, read if ending else sampled)
            samples.check_units()
            people = len({heads[member.prefix] for member in owners})
            size = f"{people} people" + f" ({len(owners)} scans)" * (people < len(owners))
            own = outputs.stating(Units="arbitrary") if ending == "MSNR" else outputs
            for name in ("mean", "sd", "sem"):
                described = own.stating(Description=f"{name} over {size} of the {what}")
                described.image(suffix, getattr(moments, name).astype(np.float32), desc=name + ending)
            outputs.staging.wait()  # whole volumes must not pile up


def _write_relative_sem(
    members: Sequence[Member],
    heads: _Heads,
    space: GroupSpace,
    masks: dict[str, Array],
    suffix: str,
    outputs: Outputs,
) -> Records:
    """Each repeat's and the combination's SEM, over that of the arithmetic means. Returns their medians."""
    runs = {m: [run.entities.get("run", "") for run in m.runs] for m in members}
    owners = [m for m in members if runs[m] and all(space.has(m, suffix, run=run) for run in runs[m])]
    people = len({heads[member.prefix] for member in owners})
    if people < 2:
        return []
    means = {m: "mean" if space.has(m, suffix, desc="mean") else "" for m in owners}
    baseline = _moments(owners, heads, space, lambda m: space.read(m, suffix, desc=means[m])).sem
    rows = []
    readers: dict[str, _ImageOf] = {"Combined": lambda m: space.read(m, suffix)}
    for n in range(min(len(runs[m]) for m in owners)):
        readers[f"Run{n + 1}"] = partial(lambda n, m: space.read(m, suffix, run=runs[m][n]), n)
    for name, read in readers.items():
        sem = _moments(owners, heads, space, read).sem
        rsem = 100 * (np.divide(sem, baseline, out=np.ones_like(baseline), where=baseline > 0) - 1)
        described = outputs.stating(Description=f"rSEM over {people} people: {name}", Units="percent")
        described.image(suffix, rsem.astype(np.float32), desc=f"rsem{name}")
        outputs.staging.wait()  # whole volumes must not pile up
        medians = {f"median_{t}": float(np.median(rsem[mask])) for t, mask in masks.items() if mask.any()}
        rows.append({"map": suffix, "estimate": name, **medians})
    return rows
