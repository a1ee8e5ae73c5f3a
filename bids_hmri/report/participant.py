"""A participant's page."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.catalogue import LESIONS, MAPS
from bids_hmri.core.errors import HmriError
from bids_hmri.core.names import output_path
from bids_hmri.core.parallel import in_parallel
from bids_hmri.core.tables import read_own_table
from bids_hmri.core.text import read_json, read_text
from bids_hmri.core.verdicts import gravest
from bids_hmri.derivatives.failures import read_failure
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.metrics import FACE_REMOVED, INFLATED
from bids_hmri.derivatives.objections import OUT_OF_DATE, Objection
from bids_hmri.derivatives.previews import Previews, previews_path
from bids_hmri.derivatives.store import record_path
from bids_hmri.report import charts
from bids_hmri.report.page import TITLES, write_page
from bids_hmri.report.slices import CYAN, RED, YELLOW, Outline, Scale, Slices, three_planes
from bids_hmri.report.viewer import viewer_data

_LARGEST_PAGE = 7.6e6  # bytes
_VIEWER_TEXT = 3e4  # a viewer's bytes beside its slices
_LISTED_LESIONS = 10
_LIBRARIES = ("numpy", "scipy", "numba", "nibabel", "SimpleITK")
_MSNR = Scale(0, 60, "viridis", "mSNR")
_MAIN_FIELDS = {"total": ("Field", 40, "coolwarm"), "local": ("Local field", 2, "gray")}  # tops in Hz per T
_DETAILS = {"nuclei": "Deep nuclei", "lesions": "Lesions", "midpoint": "The sessions' mean white matter"}
_STEPS = {
    "transmit_correction": "Transmit field",
    "mt_transmit": "Transmit field of the MT pulse",
    "receive_correction": "Receive field",
    "dephasing_correction": "Dephasing correction",
    "decay_fit": "Decay fit",
    "denoising": "Denoising",
    "repeats": "Repeats",
    "pd_calibration": "PD calibration",
    "susceptibility": "Susceptibility from",
    "myelin_calibration": "Myelin calibration",
}


def write_participant_report(
    output: Path, label: str, members: Sequence[Member], objections: Mapping[str, Objection], stamp: str
) -> None:
    """Write the page of a participant, whose finished jobs are the `members`, with `objections` by prefix."""
    failure = read_failure(output, label)
    size = int(300 / max(len(members), 1) ** 0.53)  # many sessions share the page's size

    jobs = [_job(member, size) for member in members]
    room = (_LARGEST_PAGE - len(repr(jobs))) / max(len(jobs), 1)
    for job, member in zip(jobs, members, strict=True):
        with suppress(HmriError):  # the rest of the page needs no image, so they may be unfetched
            job["viewer"] = viewer_data(member, job["scales"], room - _VIEWER_TEXT)

    outdated = {prefix for prefix, objection in objections.items() if objection.kind == OUT_OF_DATE}
    current = [member for member in members if member.prefix not in outdated]
    write_page(
        output,
        f"sub-{label}.html",
        "participant.html",
        [member.metrics.methods for member in current if member.metrics.methods],
        "CITATION",
        title=f"sub-{label}",
        stamp=stamp,
        failure=failure and failure.message,
        verdict=gravest(member.verdict for member in members),
        objections=objections,
        has_face=any(member.metrics.face != FACE_REMOVED for member in members),
        warnings=[(member.prefix, warning) for member in members for warning in member.metrics.warnings],
        jobs=jobs,
        libraries=", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES),
    )


def _job(member: Member, size: int) -> dict[str, Any]:
    def log(ending: str) -> str:
        path = member.root / output_path(member.entities, "log", ending)
        return read_text(path) if path.exists() else ""

    stored = member.root / previews_path(member.entities)
    record = member.root / record_path(member.entities)
    steps = member.metrics.steps
    figures = _Figures(Previews.read(stored) if stored.exists() else Previews(), member, size)
    kinds = ("charts", "maps", "errors", "main_field", "fields", "alignment", "anatomy")
    return dict(in_parallel(lambda kind: (kind, getattr(figures, kind)()), kinds)) | {
        "name": member.prefix,
        "metrics": member.metrics,
        "verdict": member.verdict,
        "steps": {
            label: getattr(steps, name) for name, label in _STEPS.items() if name in steps.model_fields_set
        },
        "plan": log("plan.txt"),
        "settings": log("settings.toml"),
        "command": read_json(record).get("Command") if record.exists() else "",
        "scales": {suffix: figures.scale(suffix) for suffix in figures.explored},
        "published": figures.is_at_3_tesla,
        "has_decay": bool(figures.names("decay")),
        "doubted": figures.doubted(),
        "lesions": _largest_lesions(member),
        "rejected": figures.each("rejected", "Rejected {}", Scale(0, 6, "cividis", "echoes")),
        "weights": figures.each("weight", "Weight of {}", Scale(0, 1, "cividis", "weight")),
    }


def _largest_lesions(member: Member) -> list[dict]:
    path = member.path("regions", ".tsv", seg=LESIONS)
    if not (member.metrics.is_damaged and path.exists()) or LESIONS in member.regional_tables:
        return []
    return read_own_table(path, ("name",)).head(_LISTED_LESIONS).to_dict("records")


class _Figures:
    def __init__(self, previews: Previews, member: Member, size: int) -> None:
        self.previews = previews
        self.planes = previews.planes
        self.metrics = member.metrics
        self.size = size
        self.names = previews.names
        self.suffixes = [suffix for suffix in MAPS if suffix in self.names("map")]
        # MTsat shows the tissues best, so it comes first; MTR would add little to it.
        self.explored = [s for s in self.suffixes if s != "MTRmap" or "MTsat" not in self.suffixes]
        self.explored.sort(key=lambda suffix: suffix != "MTsat")
        self.is_at_3_tesla = round(member.metrics.magnetic_field_strength or 0) == 3

    def draw(
        self, title: str, name: str, scale: Scale | None, planes: Sequence[Array] = (), **layers: Any
    ) -> Slices:
        planes = planes or self.planes(name)
        if scale is None:
            values = np.concatenate([plane[plane > 0] for plane in planes])
            scale = Scale(0, float(np.percentile(values, 97)) if values.size else 1)
        return three_planes(
            title, planes, self.previews.arrays[f"{name}/spacing"], scale, size=self.size, **layers
        )

    def doubted(self) -> list[Slices]:
        """The sharpest map, with an outline around what is not reliable."""
        if not (self.names("reliable") and self.explored):
            return []
        suffix, outline = self.explored[0], Outline("not reliable", self.planes("reliable/doubted"), YELLOW)
        title = f"What is left out, on {TITLES[suffix]}"
        return [self.draw(title, f"map/{suffix}", Scale(0, self.scale(suffix).high), outlines=[outline])]

    def each(self, kind: str, title: str, scale: Scale) -> list[Slices]:
        return [self.draw(title.format(name), f"{kind}/{name}", scale) for name in self.names(kind)]

    def scale(self, suffix: str) -> Scale:
        kind = MAPS[suffix]
        typical = (
            self.metrics.summary(suffix, "WM").median or self.metrics.summary(suffix, "Head").median or 1
        )
        tops = kind.tops or (float(f"{2 * typical:.2g}"),)
        return Scale(
            kind.bottom,
            next((top for top in tops if typical < 0.85 * top), tops[-1]),
            kind.colours,
            kind.units,
        )

    def maps(self) -> list[Slices]:
        own = [self.draw(TITLES[suffix], f"map/{suffix}", self.scale(suffix)) for suffix in self.suffixes]
        return own + self.each("synthetic", "Synthetic {}", Scale(0, 1400))

    def errors(self) -> list[Slices]:
        figures = []
        for suffix in self.suffixes:
            kind = MAPS[suffix]
            top = self.scale(suffix).high * (kind.error_share or 0)
            scale = Scale(0, float(f"{top:.1g}"), "cividis", kind.units)
            for name, title in (("stderr", "standard error"), ("error", "published error")):
                if kind.error_share and suffix in self.names(name):
                    figures.append(self.draw(f"{kind.title}: {title}", f"{name}/{suffix}", scale))
            if suffix in self.names("error"):
                pairs = zip(self.planes(f"map/{suffix}"), self.planes(f"error/{suffix}"), strict=True)
                ratios = [
                    np.divide(value, error, out=np.zeros_like(value), where=error > 0)
                    for value, error in pairs
                ]
                figures.append(self.draw(f"{kind.title}: mSNR", f"map/{suffix}", _MSNR, ratios))
        return figures

    def fields(self) -> list[Slices]:
        heads = self.planes("reference/head") if self.names("reference") else [1, 1, 1]
        figures = []
        for kind, limits in (("transmit", (50, 150)), ("receive", (0, 300))):
            for name in self.names(kind):
                pairs = zip(self.planes(f"{kind}/{name}"), heads, strict=True)
                planes = [100 * plane * head for plane, head in pairs]
                is_relative = kind == "receive" and np.percentile(planes[1], 98) < 135
                scale = Scale(*((70, 130) if is_relative else limits), "viridis", "percent")
                figures.append(self.draw(f"{kind.title()} field: {name}", f"{kind}/{name}", scale, planes))
        return figures

    def main_field(self) -> list[Slices]:
        figures = []
        tesla = self.metrics.magnetic_field_strength or 3
        for name, (title, top, colours) in _MAIN_FIELDS.items():
            if name in self.names("b0"):
                scale = Scale(-round(top * tesla), round(top * tesla), colours, "Hz")
                figures.append(self.draw(title, f"b0/{name}", scale))
        if self.names("dephasing") and self.metrics.dephasing:
            pairs = zip(self.planes("dephasing/added"), self.planes("dephasing/brain"), strict=True)
            added = [plane * (plane > INFLATED) * (brain > 0.5) for plane, brain in pairs]
            effect = "was removed from" if self.metrics.dephasing.corrected else "inflates"
            title = f"Dephasing: what {effect} R2*"
            grey = Scale(0, self.scale("R2starmap").high)
            overlay = (added, Scale(INFLATED, 20, "autumn", "1/s"))
            figures.append(self.draw(title, "dephasing/R2starmap", grey, overlay=overlay))
        return figures

    def alignment(self) -> list[Slices]:
        if not self.names("before"):
            return []
        if self.names("tissue"):
            outline = Outline(f"white matter of the {self.metrics.reference}", self.planes("tissue/WM"), RED)
        else:
            planes = self.planes("reference/image")
            heads = self.planes("reference/head")
            level = np.median(
                np.concatenate([plane[head > 0] for plane, head in zip(planes, heads, strict=True)])
            )
            outline = Outline(
                f"edges of the {self.metrics.reference}", [plane / level for plane in planes], RED
            )
        return [
            self.draw(f"{name} {when} alignment", f"{when}/{name}", None, outlines=[outline])
            for name in self.names("before")
            for when in ("before", "after")
        ]

    def anatomy(self) -> list[Slices]:
        if not self.names("tissue"):
            return []
        suffix = self.explored[0]
        grey = self.planes("tissue/GM")
        white = self.planes("tissue/WM")
        scale = Scale(0, self.scale(suffix).high)
        brain = [g + w for g, w in zip(grey, white, strict=True)]
        outlines = [Outline("grey matter", brain, YELLOW), Outline("white matter", white, CYAN)]
        figures = [self.draw(f"Segmentation, on {TITLES[suffix]}", f"map/{suffix}", scale, outlines=outlines)]
        for kind, title in _DETAILS.items():
            for shown in self.names(kind):
                outlines = [Outline(title.lower(), self.planes(f"outline/{kind}"), RED)]
                own = Scale(0, self.scale(shown).high * (1.3 if shown == "R2starmap" else 1))
                figures.append(
                    self.draw(f"{title}, on {TITLES[shown]}", f"{kind}/{shown}", own, outlines=outlines)
                )
        if self.previews.names("template"):
            outlines = [
                Outline("the template's brain", self.planes("template/brain"), YELLOW),
                Outline("its white matter", self.planes("template/WM"), CYAN),
            ]
            figures.append(
                self.draw(f"Normalised {TITLES[suffix]}", "template/map", scale, outlines=outlines)
            )
        return figures

    def charts(self) -> list[charts.Chart]:
        arrays = self.previews.arrays
        curves = {name: arrays[f"decay/{name}"] for name in self.names("decay")}
        made = [charts.decay(curves), charts.residuals(curves)] if curves else []
        for suffix in self.suffixes:
            if suffix != "MTRmap" or len(self.suffixes) == 1:
                samples = {
                    key.split("/")[2]: arrays[key] for key in arrays if key.startswith(f"values/{suffix}/")
                }
                published = MAPS[suffix].published if self.is_at_3_tesla else {}
                made.append(charts.histograms(MAPS[suffix], samples, self.scale(suffix), published))
        return made
