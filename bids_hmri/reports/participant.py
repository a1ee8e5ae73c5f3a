"""A participant's page."""

from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.catalogue import PUBLISHED
from bids_hmri.core.errors import HmriError
from bids_hmri.core.names import output_path
from bids_hmri.core.parallel import in_parallel
from bids_hmri.core.text import read_json, read_text
from bids_hmri.derivatives.members import Member, metrics_files, read_member
from bids_hmri.derivatives.outputs import UNITS
from bids_hmri.derivatives.previews import Previews, previews_path
from bids_hmri.derivatives.store import failure_path, record_path
from bids_hmri.quality.b0 import INFLATED
from bids_hmri.reports import charts
from bids_hmri.reports.methods import participant_methods, write_citation
from bids_hmri.reports.page import TITLES, write_page
from bids_hmri.reports.slices import CYAN, RED, YELLOW, Figure, Outline, Scale, three_planes
from bids_hmri.reports.viewer import viewer_data

_LARGEST_PAGE, _VIEWER_TEXT = 7.6e6, 3e4  # bytes; the second is a viewer's share beside its slices
_LIBRARIES = ("numpy", "scipy", "numba", "nibabel", "SimpleITK")
# Fixed upper ends. The next is taken only if white matter would not fit, as at 7 T.
_RANGES = {
    "R1map": (1.6, 3.2, 8),
    "R2starmap": (50, 100, 300),
    "PDmap": (110,),
    "MTsat": (2.5, 6, 12),
    "MTRmap": (70, 100),
}
_FIXED_RANGES = {"Chimap": (-0.1, 0.15), "MVFmap": (0, 0.6), "gratiomap": (0.5, 1)}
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
_COLOURS = {
    "R1map": "magma",
    "R2starmap": "inferno",
    "MTsat": "viridis",
    "MTRmap": "viridis",
    "MVFmap": "viridis",
    "gratiomap": "plasma",
}


def write_participant_report(output: Path, label: str) -> None:
    members = [read_member(output, path) for path in metrics_files(output, label)]
    failure = output / failure_path(label)
    size = int(300 / max(len(members), 1) ** 0.53)  # many sessions share the page's size
    paragraphs = [
        text for text in dict.fromkeys(participant_methods(member.metrics) for member in members) if text
    ]
    jobs = [_job(member, size) for member in members]
    room = (_LARGEST_PAGE - len(repr(jobs))) / max(len(jobs), 1)
    for job, member in zip(jobs, members, strict=True):
        with suppress(HmriError):  # the rest of the page needs no image, so they may be unfetched
            job["viewer"] = viewer_data(member, job["scales"], room - _VIEWER_TEXT)
    if paragraphs:
        write_citation(output, paragraphs)
    write_page(
        output,
        f"sub-{label}.html",
        "participant.html",
        paragraphs,
        title=f"sub-{label}",
        failure=read_json(failure)["Message"] if failure.exists() else None,
        warnings=[(member.prefix, warning) for member in members for warning in member.metrics.warnings],
        jobs=jobs,
        libraries=", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES),
    )


def _job(member: Member, size: int) -> dict[str, Any]:
    def log(ending: str) -> str:
        path = member.root / output_path(member.entities, "log", ending)
        return read_text(path) if path.exists() else ""

    stored, record = member.root / previews_path(member.entities), member.root / record_path(member.entities)
    steps = member.metrics.steps
    figures = _Figures(Previews.read(stored) if stored.exists() else Previews(), member, size)
    maps, errors, main_field, fields, alignment, anatomy = in_parallel(
        lambda draw: draw(),
        (
            lambda: [figures.of_map(suffix) for suffix in figures.suffixes],
            lambda: [figure for suffix in figures.suffixes for figure in figures.of_errors(suffix)],
            figures.of_main_field,
            figures.of_fields,
            figures.of_alignment,
            figures.of_anatomy,
        ),
    )
    return {
        "name": member.prefix,
        "metrics": member.metrics,
        "steps": {
            label: getattr(steps, name) for name, label in _STEPS.items() if name in steps.model_fields_set
        },
        "plan": log("plan.txt"),
        "settings": log("settings.toml"),
        "command": read_json(record).get("Command") if record.exists() else "",
        "maps": maps
        + [
            figures.draw("Synthetic T1w", f"synthetic/{n}", Scale(0, 1400))
            for n in figures.previews.names("synthetic")
        ],
        "scales": {suffix: figures.scale(suffix) for suffix in figures.explored},
        "main_field": main_field,
        "errors": errors,
        "charts": figures.charts(),
        "published": bool(figures.published),
        "fields": fields,
        "alignment": alignment,
        "anatomy": anatomy,
        "has_decay": bool(figures.previews.names("decay")),
        "rejected": [
            figures.draw("Rejected echoes", f"rejected/{n}", Scale(0, 6, "cividis", "echoes"))
            for n in figures.previews.names("rejected")
        ],
        "weights": [
            figures.draw(f"Weight of {n}", f"weight/{n}", Scale(0, 1, "cividis", "weight"))
            for n in figures.previews.names("weight")
        ],
    }


class _Figures:
    def __init__(self, previews: Previews, member: Member, size: int) -> None:
        self.previews, self.member, self.size = previews, member, size
        self.suffixes = [suffix for suffix in TITLES if suffix in previews.names("map")]
        # MTsat shows the tissues best, so it comes first; MTR would add little to it.
        self.explored = sorted(
            (s for s in self.suffixes if s != "MTRmap" or "MTsat" not in self.suffixes),
            key=lambda s: s != "MTsat",
        )
        self.published = PUBLISHED.get(round(member.metrics.magnetic_field_strength or 0), {})

    def draw(
        self,
        title: str,
        name: str,
        scale: Scale | None = None,
        outlines: tuple[Outline, ...] = (),
        planes: list[Array] | None = None,
    ) -> Figure:
        planes = planes or self.previews.planes(name)
        values = np.concatenate([plane[plane > 0] for plane in planes])
        scale = scale or Scale(0, float(np.percentile(values, 97)) if values.size else 1)
        return three_planes(
            title, planes, self.previews.arrays[f"{name}/spacing"], scale, outlines, size=self.size
        )

    def scale(self, suffix: str) -> Scale:
        if suffix in _FIXED_RANGES:
            return Scale(*_FIXED_RANGES[suffix], _COLOURS.get(suffix, "gray"), UNITS[suffix])
        metrics = self.member.metrics
        typical = metrics.summary(suffix, "WM").median or metrics.summary(suffix, "Head").median or 1
        tops = _RANGES.get(suffix, (float(f"{2 * typical:.2g}"),))
        top = next((top for top in tops if typical < 0.85 * top), tops[-1])
        return Scale(40 if suffix == "PDmap" else 0, top, _COLOURS.get(suffix, "gray"), UNITS[suffix])

    def of_map(self, suffix: str) -> Figure:
        return self.draw(TITLES[suffix], f"map/{suffix}", self.scale(suffix))

    def of_errors(self, suffix: str) -> list[Figure]:
        top = self.scale(suffix).high / (16 if suffix in ("PDmap", "M0map") else 8)
        figures = [
            self.draw(
                f"{TITLES[suffix]}: {title}",
                f"{kind}/{suffix}",
                Scale(0, float(f"{top:.1g}"), "cividis", UNITS[suffix]),
            )
            for kind, title in (("stderr", "standard error"), ("error", "published error"))
            if suffix in self.previews.names(kind)
        ]
        if suffix in self.previews.names("error"):
            pairs = zip(
                self.previews.planes(f"map/{suffix}"), self.previews.planes(f"error/{suffix}"), strict=True
            )
            ratios = [
                np.divide(value, error, out=np.zeros_like(value), where=error > 0) for value, error in pairs
            ]
            figures.append(
                self.draw(
                    f"{TITLES[suffix]}: mSNR", f"map/{suffix}", Scale(0, 60, "viridis", "mSNR"), planes=ratios
                )
            )
        return figures

    def of_fields(self) -> list[Figure]:
        figures = []
        for kind, scale in (
            ("transmit", Scale(50, 150, "viridis", "percent")),
            ("receive", Scale(0, 300, "viridis", "percent")),
        ):
            for name in self.previews.names(kind):
                heads = (
                    self.previews.planes("reference/head") if self.previews.names("reference") else [1] * 3
                )
                planes = [
                    100 * plane * head
                    for plane, head in zip(self.previews.planes(f"{kind}/{name}"), heads, strict=True)
                ]
                relative = kind == "receive" and np.percentile(planes[1], 98) < 135
                figures.append(
                    self.draw(
                        f"{kind.title()} field: {name}",
                        f"{kind}/{name}",
                        replace(scale, low=70, high=130) if relative else scale,
                        planes=planes,
                    )
                )
        return figures

    def of_main_field(self) -> list[Figure]:
        figures, tesla = [], self.member.metrics.magnetic_field_strength or 3
        for name in self.previews.names("b0"):
            title, top, colours = {"total": ("Field", 40, "coolwarm"), "local": ("Local field", 2, "gray")}[
                name
            ]
            scale = Scale(-round(top * tesla), round(top * tesla), colours, "Hz")
            figures.append(self.draw(title, f"b0/{name}", scale))
        if self.previews.names("dephasing") and (dephasing := self.member.metrics.dephasing):
            added = [
                plane * (plane > INFLATED) * (brain > 0.5)
                for plane, brain in zip(
                    *(self.previews.planes(f"dephasing/{n}") for n in ("added", "brain")), strict=True
                )
            ]
            figures.append(
                three_planes(
                    f"Dephasing: what {'was removed from' if dephasing.corrected else 'inflates'} R2*",
                    self.previews.planes("dephasing/R2starmap"),
                    self.previews.arrays["dephasing/R2starmap/spacing"],
                    Scale(0, self.scale("R2starmap").high),
                    overlay=(added, Scale(INFLATED, 20, "autumn", "1/s")),
                    size=self.size,
                )
            )
        return figures

    def of_alignment(self) -> list[Figure]:
        if not (names := self.previews.names("before")):
            return []
        if self.previews.names("tissue"):
            outline = Outline(
                f"white matter of the {self.member.metrics.reference}",
                self.previews.planes("tissue/WM"),
                RED,
            )
        else:
            planes = self.previews.planes("reference/image")
            level = np.median(
                np.concatenate(
                    [
                        p[head > 0]
                        for p, head in zip(planes, self.previews.planes("reference/head"), strict=True)
                    ]
                )
            )
            outline = Outline(
                f"edges of the {self.member.metrics.reference}", [plane / level for plane in planes], RED
            )
        return [
            self.draw(f"{name} {when} alignment", f"{when}/{name}", outlines=(outline,))
            for name in names
            for when in ("before", "after")
        ]

    def of_anatomy(self) -> list[Figure]:
        if not self.previews.names("tissue"):
            return []
        suffix = next(suffix for suffix in ("MTsat", *self.suffixes) if suffix in self.suffixes)
        grey, white = (self.previews.planes(f"tissue/{tissue}") for tissue in ("GM", "WM"))
        scale = Scale(0, self.scale(suffix).high)
        outlines = (
            Outline("grey matter", [g + w for g, w in zip(grey, white, strict=True)], YELLOW),
            Outline("white matter", white, CYAN),
        )
        figures = [self.draw(f"Segmentation, on {TITLES[suffix]}", f"map/{suffix}", scale, outlines)]
        for kind, title in (
            ("nuclei", "Deep nuclei"),
            ("lesions", "Lesions"),
            ("midpoint", "The sessions' mean white matter"),
        ):
            for shown in self.previews.names(kind):
                outline = Outline(title.lower(), self.previews.planes(f"outline/{kind}"), RED)
                grey_scale = Scale(0, self.scale(shown).high * (1.3 if shown == "R2starmap" else 1))
                figures.append(
                    self.draw(f"{title}, on {TITLES[shown]}", f"{kind}/{shown}", grey_scale, (outline,))
                )
        if self.previews.names("template"):
            outlines = (
                Outline("the template's brain", self.previews.planes("template/brain"), YELLOW),
                Outline("its white matter", self.previews.planes("template/WM"), CYAN),
            )
            figures.append(self.draw(f"Normalised {TITLES[suffix]}", "template/map", scale, outlines))
        return figures

    def charts(self) -> list[charts.Chart]:
        arrays, made = self.previews.arrays, []
        if contrasts := self.previews.names("decay"):
            curves = {name: arrays[f"decay/{name}"] for name in contrasts}
            made += [charts.decay(curves), charts.residuals(curves)]
        for suffix in (suffix for suffix in self.suffixes if suffix != "MTRmap" or len(self.suffixes) == 1):
            samples = {
                key.split("/")[2]: values
                for key, values in arrays.items()
                if key.startswith(f"values/{suffix}/")
            }
            scale = self.scale(suffix)
            made.append(
                charts.histograms(
                    TITLES[suffix],
                    scale.units,
                    samples,
                    (scale.low, scale.high),
                    self.published.get(suffix, {}),
                )
            )
        return made
