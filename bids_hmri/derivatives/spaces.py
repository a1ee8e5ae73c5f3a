"""Output spaces, and their templates."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.errors import MissingInputError
from bids_hmri.core.names import output_path
from bids_hmri.core.nifti import Header, read_volume
from bids_hmri.derivatives import templateflow
from bids_hmri.derivatives.templates import default_template
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.settings.schema import ACPC, DEFAULT_TEMPLATE, STUDY


@dataclass(frozen=True)
class OutputSpace:
    name: str
    resolution: float | None
    res_label: str | None = None  # set only when one space is asked for at several resolutions

    @property
    def template(self) -> str:
        """ACPC borrows the axes and the origin of the default template."""
        return DEFAULT_TEMPLATE if self.name == ACPC else self.name

    def header(self, template: Template) -> Header:
        """Return the header of the images that are warped to this space."""
        if is_from_templateflow(self.name):
            return templateflow.output_header(self.name, self.resolution)
        code = "mni" if self.name.startswith("MNI") else "aligned"
        return Header.for_grid(template.grid(self.resolution), code)

    @property
    def entities(self) -> dict[str, str]:
        return {"space": self.name} | ({"res": self.res_label} if self.res_label else {})


def is_from_templateflow(name: str) -> bool:
    """Tell whether a space's template has to come from TemplateFlow."""
    return name not in (DEFAULT_TEMPLATE, ACPC, STUDY)


def templateflow_facts(specifications: Sequence[str], atlas_spaces: Sequence[str]) -> dict[str, list]:
    """Return, by template, what results take from TemplateFlow: its images' content and the grids."""
    facts: dict[str, list] = {
        name: [templateflow.template_digest(name)]
        for name in filter(is_from_templateflow, needed_templates(specifications, atlas_spaces))
    }
    for space in parse_spaces(specifications):
        if space.name in facts:
            header = templateflow.output_header(space.name, space.resolution)
            facts[space.name] += [header.shape, (header.affine.round(3) + 0).tolist()]
    return facts


def parse_spaces(specifications: Sequence[str]) -> list[OutputSpace]:
    """Turn the words of `--output-spaces` into spaces."""
    parts = [text.partition("res-") for text in specifications if text != "none"]
    parsed = dict.fromkeys(
        (name.rstrip(":") or DEFAULT_TEMPLATE, float(size) if size else None) for name, _, size in parts
    )
    names = [name for name, _ in parsed]
    return [
        OutputSpace(name, size, f"{size:g}".replace(".", "p") if size and names.count(name) > 1 else None)
        for name, size in parsed
    ]


def needed_templates(specifications: Sequence[str], atlas_spaces: Sequence[str]) -> list[str]:
    """List the names of the templates to which a head has to be warped."""
    return list(dict.fromkeys([*(space.template for space in parse_spaces(specifications)), *atlas_spaces]))


def study_template_paths(output: Path) -> list[Path]:
    """Return the paths of the study template's GM, WM and CSF."""
    return [
        output / output_path({"tpl": STUDY, "label": tissue}, "anat", "probseg.nii.gz") for tissue in TISSUES
    ]


def find_template(name: str, output: Path) -> Template:
    """Load a template by its name. That of a study lies in the `output` folder."""
    if name == STUDY:
        paths = study_template_paths(output)
        if not all(path.exists() for path in paths):
            raise MissingInputError(
                f"{output} holds no study template yet. Run the participant level without `study`, and then "
                "the group level with --output-spaces study."
            )
        volumes = [read_volume(path) for path in paths]
        return Template(name, volumes[0].like(np.stack([volume.data for volume in volumes])))
    return templateflow.from_templateflow(name) if is_from_templateflow(name) else default_template()
