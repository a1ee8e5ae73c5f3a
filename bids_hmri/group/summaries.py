"""The cohort's quality table, tissue masks, mean maps, regional tables and rSEM."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.names import MAP_SUFFIXES, parse_name
from bids_hmri.core.parallel import map_in_threads
from bids_hmri.core.tables import read_table
from bids_hmri.core.text import parse_number
from bids_hmri.derivatives.members import GroupSpace, Member
from bids_hmri.numerics.physics.maps import model_snr
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.numerics.stats.analysis import Moments
from bids_hmri.quality.cohort import find_outliers
from bids_hmri.results.group import CohortImage, Records

Reader = Callable[[Member], Array]


def quality_table(members: Sequence[Member]) -> Records:
    measures = [member.measures() for member in members]
    return [
        {
            "participant_id": member.person,
            "scan": member.prefix,
            "warnings": ",".join(dict.fromkeys(warning.code for warning in member.metrics.warnings)),
            "outlier": bool(outliers),
            "outlier_in": ",".join(outliers),
            **values,
        }
        for member, values, outliers in zip(members, measures, find_outliers(measures), strict=True)
    ]


def regional_tables(members: Sequence[Member]) -> dict[str, Records]:
    """Everyone's rows, by atlas."""
    tables: dict[str, Records] = {}
    for member in members:
        for path in sorted(member.folder.glob(f"{member.prefix}_seg-*_regions.tsv")):
            rows = tables.setdefault(parse_name(path.name).entities["seg"], [])
            for row in read_table(path, "index").rows:
                cells = {key: cell if key == "name" else parse_number(cell) for key, cell in row.items()}
                rows.append({"participant_id": member.person, "scan": member.prefix, **cells})
    return tables


def mean_tissues(members: Sequence[Member], space: GroupSpace) -> Array:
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


def tissue_masks(means: Array, space: GroupSpace, fwhm: float, threshold: float) -> dict[str, Array]:
    density = smooth(Volume(means, space.header.grid.affine), fwhm).data
    winner = density.argmax(0)
    return {tissue: (winner == n) & (density[n] > threshold) for n, tissue in enumerate(TISSUES[:2])}


def standard_maps(members: Sequence[Member], space: GroupSpace) -> list[str]:
    """The suffixes of our own maps that anyone has smoothed."""
    suffixes = dict.fromkeys(suffix for member in members for suffix in space.smoothed_maps(member))
    own = {*MAP_SUFFIXES.values(), *(suffix for member in members for suffix in member.further_maps)}
    return [suffix for suffix in suffixes if suffix in own]


def _moments(members: Sequence[Member], space: GroupSpace, read: Reader) -> Moments:
    moments = Moments(space.header.grid.shape)
    for image in map_in_threads(read, members, 1):
        moments.add(image)
    return moments


def map_moments(
    members: Sequence[Member], space: GroupSpace, masks: dict[str, Array], suffix: str
) -> Iterator[list[CohortImage]]:
    """Mean, SD and SEM: of the map, and then of each kind of error that anyone has."""

    def msnr(member: Member) -> Array:
        floor = 1e-2 if suffix == "PDmap" else 1e-4
        return model_snr(space.read(member, suffix), space.read(member, suffix, desc="error"), floor)

    def from_smoothed(member: Member) -> Array:
        parts = [
            np.where(mask, space.read(member, suffix, desc=f"smooth{t}"), 0)
            for t, mask in masks.items()
            if space.has(member, suffix, desc=f"smooth{t}")
        ]
        return np.sum(parts, axis=0)

    kinds: list[tuple[str, str, str, Reader]] = [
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
            what, read = "tissue-smoothed maps, each in its tissue's mask", from_smoothed
        if owners:
            moments, units = _moments(owners, space, read), "arbitrary" if ending == "MSNR" else None
            yield [
                CohortImage(
                    suffix,
                    name + ending,
                    getattr(moments, name).astype(np.float32),
                    f"{name} over {len(owners)} images of the {what}",
                    units,
                )
                for name in ("mean", "sd", "sem")
            ]


def relative_sem(
    members: Sequence[Member], space: GroupSpace, masks: dict[str, Array], suffix: str
) -> Iterator[tuple[CohortImage, dict[str, object]]]:
    """Each repeat's and the combination's SEM across people, relative to that of the arithmetic means.

    Each image comes with a row of its medians.
    """
    runs = {m: [run.entities.get("run", "") for run in m.runs] for m in members}
    owners = [m for m in members if runs[m] and all(space.has(m, suffix, run=run) for run in runs[m])]
    if len(owners) < 2:
        return
    baseline = _moments(
        owners,
        space,
        lambda m: space.read(m, suffix, desc="mean" if space.has(m, suffix, desc="mean") else ""),
    ).sem
    readers: dict[str, Reader] = {"Combined": lambda m: space.read(m, suffix)}
    for n in range(min(len(runs[m]) for m in owners)):
        readers[f"Run{n + 1}"] = partial(lambda n, m: space.read(m, suffix, run=runs[m][n]), n)
    for name, read in readers.items():
        sem = _moments(owners, space, read).sem
        rsem = 100 * (np.divide(sem, baseline, out=np.ones_like(baseline), where=baseline > 0) - 1)
        medians = {f"median_{t}": float(np.median(rsem[mask])) for t, mask in masks.items() if mask.any()}
        description = f"rSEM over {len(owners)} people: {name}"
        image = CohortImage(suffix, f"rsem{name}", rsem.astype(np.float32), description, "percent")
        yield image, {"map": suffix, "estimate": name, **medians}
