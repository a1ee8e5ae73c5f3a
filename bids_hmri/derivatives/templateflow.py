"""TemplateFlow's templates, on their own grids whichever of their files are on disk."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

from bids_hmri.core.arrays import Array, Grid
from bids_hmri.core.errors import HmriError, MissingInputError, suggest
from bids_hmri.core.names import parse_name
from bids_hmri.core.nifti import Header, read_header, read_volume
from bids_hmri.core.text import read_json
from bids_hmri.numerics.anatomy.template import Template, tissues_from_t1w, with_csf
from bids_hmri.numerics.spatial.masks import fill_holes
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.settings.schema import ACPC, DEFAULT_TEMPLATE, STUDY

_IMAGES = {"extension": [".nii", ".nii.gz"], "atlas": None}
_QUERIES: dict[str, list[dict[str, str | None]]] = {
    "GM": [{"label": "GM", "suffix": "probseg", "desc": None}],
    "WM": [{"label": "WM", "suffix": "probseg", "desc": None}],
    "mask": [{"desc": "brain", "suffix": "mask"}, {"label": "brain", "suffix": "mask"}],
    "T1w": [{"suffix": "T1w", "desc": None}],
}


@cache
def from_templateflow(name: str) -> Template:
    """Load a template's tissues, from its GM and WM probabilities or else from its T1w image."""
    with _asking_for(name) as api:
        images = {kind: read_volume(path) for kind, path in _sources(api, name).items()}
        mask, first = images.get("mask"), next(iter(images.values()))
        brain = resample(mask, first.grid, 0.0).data > 0.5 if mask else None
        if "T1w" in images and brain is not None:
            return Template(name, tissues_from_t1w(first, brain))
        gm, wm = first, resample(images["WM"], first.grid, 0.0)
        if brain is None:
            brain = fill_holes(gm.data / gm.data.max() + wm.data / wm.data.max() > 0.3)
        return Template(name, with_csf(gm, wm, brain))


@cache
def output_header(name: str, size: float | None) -> Header:
    """Return the header of the template's images with voxels of `size` mm, or else of its first, resized."""
    with _asking_for(name) as api:
        resolutions = _Resolutions(api, name)
        fitting = (
            r for r in resolutions.labels if size and np.allclose(resolutions.size(r), size, atol=1e-3)
        )
        label = next(fitting, None)
        own = resolutions.header(resolutions.labels[0] if label is None else label)
        grid = own.grid.resized(size) if size and label is None else own.grid
        return Header.for_grid(grid, "mni" if name.startswith("MNI") else "aligned", own.orientation)


@cache
def reference_image(name: str) -> Path:
    """Return the first of the images that guide the warp: the GM probabilities, or else the T1w image."""
    with _asking_for(name) as api:
        return next(iter(_sources(api, name).values()))


@cache
def template_digest(name: str) -> str:
    """Return a digest of the content, because each node of a cluster may have a copy of its own."""
    with _asking_for(name) as api:
        images = [read_volume(path) for path in _sources(api, name).values()]
    content = b"".join(image.affine.tobytes() + image.data.tobytes() for image in images)
    return hashlib.sha256(content).hexdigest()


@contextmanager
def _asking_for(name: str) -> Iterator[Any]:
    try:
        from templateflow import api

        if name not in api.templates():
            hint = suggest(name, [*api.templates(), ACPC, STUDY])
            raise MissingInputError(f"TemplateFlow has no template '{name}'. {hint}")
        yield api
    except Exception as error:  # its import, index and downloads fail in many ways, all with one remedy
        cause = str(error) if isinstance(error, HmriError) else f"{type(error).__name__}: {str(error)[:200]}."
        raise MissingInputError(
            f"The template {name} cannot be had. {cause} On a machine with network, fetch it with "
            f"""`python -c "import templateflow.api as t; t.get('{name}')"`, and point TEMPLATEFLOW_HOME """
            f"(now {os.environ.get('TEMPLATEFLOW_HOME', 'unset')}) at that folder. A container does not see "
            "your variables or folders: add `--env TEMPLATEFLOW_HOME=FOLDER`, and mount the folder. "
            f"{DEFAULT_TEMPLATE} needs no download."
        ) from None


def _listed(api: Any, name: str, kind: str) -> list[Path]:
    """In the order of their resolutions. Those that are not fetched yet are empty."""
    for query in _QUERIES[kind]:
        paths = sorted(map(Path, api.ls(name, **_IMAGES, **query)), key=str)
        if len({path.parent for path in paths}) > 1:
            raise MissingInputError("It has several cohorts, which is not supported.")
        if paths:
            return paths
    return []


def _kinds(api: Any, name: str) -> list[str]:
    has = [kind for kind in _QUERIES if _listed(api, name, kind)]
    if "GM" in has and "WM" in has:
        return [kind for kind in has if kind != "T1w"]
    if "T1w" in has and "mask" in has:
        return ["T1w", "mask"]
    raise MissingInputError("It has neither GM and WM probabilities, nor a T1w image with a brain mask.")


def _sources(api: Any, name: str) -> dict[str, Path]:
    """The images that guide the warp. One that is on disk is preferred, to spare the network."""
    return {kind: _on_disk(api, name, _listed(api, name, kind)) for kind in _kinds(api, name)}


def _is_fetched(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _on_disk(api: Any, name: str, choices: list[Path]) -> Path:
    present = next(filter(_is_fetched, choices), None)
    if present:
        return present
    *pairs, suffix = choices[0].name.partition(".")[0].split("_")[1:]
    query: dict[str, Any] = dict(pair.split("-", 1) for pair in pairs)
    size = query.pop("res", None)
    query |= {"resolution": int(size) if size and size.isdecimal() else size, "suffix": suffix}
    api.get(name, **_IMAGES | {"desc": None} | query)
    return choices[0]


class _Resolutions:
    """A label such as `02` is only an index. Its grid is in its images, and in the template's description."""

    def __init__(self, api: Any, name: str) -> None:
        self._api, self._name = api, name
        self._images: dict[str, list[Path]] = {}
        for kind in (*_kinds(api, name), "T1w"):
            for path in _listed(api, name, kind):
                label = _index(parse_name(path.name).entities.get("res", ""))
                self._images.setdefault(label, []).append(path)
        description = path.with_name("template_description.json")
        stated = read_json(description).get("res", {}) if _is_fetched(description) else {}
        self._stated = {
            _index(label): Grid(tuple(facts["shape"]), from_matvec(np.diag(facts["zooms"]), facts["origin"]))
            for label, facts in stated.items()
            if {"shape", "zooms", "origin"} <= facts.keys()
        }
        self._fetched = {
            label: read_header(path)
            for label, paths in self._images.items()
            for path in list(filter(_is_fetched, paths))[:1]
        }
        self.labels = sorted(self._images)
        # Some resolutions have only atlases, and some only a mask of the face.
        whole = self._stated.get(self.labels[0])
        for label, grid in self._stated.items():
            if whole and label not in self._images and _spans(grid, whole):
                self.labels.append(label)

    def size(self, label: str) -> Array:
        if label in self._stated and label not in self._fetched:
            return self._stated[label].spacing
        return self.header(label).grid.spacing

    def header(self, label: str) -> Header:
        if label in self._fetched:
            return self._fetched[label]
        if label in self._stated and (self._is_described_rightly() or label not in self._images):
            axes = next((header.orientation for header in self._fetched.values()), None)
            return Header.for_grid(self._stated[label], orientation=axes)
        return read_header(_on_disk(self._api, self._name, self._images[label]))

    def _is_described_rightly(self) -> bool:
        """Some descriptions are wrong, so one is trusted only if it fits the images that we can see."""
        return bool(self._fetched) and all(
            label in self._stated and header.grid.matches(self._stated[label])
            for label, header in self._fetched.items()
        )


def _spans(grid: Grid, whole: Grid) -> bool:
    slack = 2 * grid.spacing.max()
    return bool(np.abs([grid.centre - whole.centre, grid.extent - whole.extent]).max() < slack)


def _index(label: str) -> str:
    """Descriptions and file names pad their numbers differently."""
    return label.zfill(3) if label.isdecimal() else label
