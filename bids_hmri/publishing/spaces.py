"""A participant's files that rest on a warp."""

import numpy as np

from bids_hmri.anatomy.normalisation import rigid_part
from bids_hmri.anatomy.template import TISSUES
from bids_hmri.derivatives.members import TISSUE_WEIGHTS
from bids_hmri.derivatives.names import sidecar_of
from bids_hmri.derivatives.outputs import Outputs, transform_path
from bids_hmri.derivatives.spaces import OutputSpace
from bids_hmri.derivatives.store import Staging
from bids_hmri.images.nifti import Header
from bids_hmri.results.job import SpaceMaps, Structures
from bids_hmri.results.plan import STRUCTURES
from bids_hmri.settings.schema import ACPC, DEFAULT_TEMPLATE, STUDY
from bids_hmri.spatial.warp import Warp
from bids_hmri.text.tables import format_table

_STRUCTURES = "Named structures, after the Harvard-Oxford atlas (CC BY-SA 4.0)"
_SPATIAL_REFERENCES = {
    STUDY: "bids::tpl-study/anat/tpl-study_label-GM_probseg.nii.gz",
    ACPC: f"The participant's head, moved rigidly to the axes and origin of {DEFAULT_TEMPLATE}",
}


def publish_transforms(outputs: Outputs, reference: str, space: OutputSpace, warp: Warp) -> None:
    """A space's resolutions share them."""
    ending = "xfm.txt" if space.name == ACPC else "xfm.h5"
    if transform_path(outputs.entities, reference, space.name, ending) not in outputs.staging.files:
        outputs.transforms(reference, space.name, rigid_part(warp) if space.name == ACPC else warp)


def publish_structures(outputs: Outputs, structures: Structures) -> None:
    path = outputs.stating(Description=_STRUCTURES).image("dseg", structures.labels, seg=STRUCTURES)
    rows = ({"index": index, "name": name} for index, name in structures.names.items())
    outputs.staging.add(sidecar_of(path).with_suffix(".tsv"), format_table(rows))


def publish_in_space(staging: Staging, maps: SpaceMaps, shared: bool = False) -> None:
    """`shared` tells that the person's sessions have one warp."""
    space, region, provenance = maps.space, maps.region, maps.source.provenance
    rigid, fill = space.name == ACPC, 0 if maps.smoothing is None else np.nan
    method = ("rigid" if rigid else "diffeomorphic") + ", from the sessions' midpoint" * shared
    steps = provenance.steps.updated(normalisation=method)
    facts = {
        "SpatialReference": _SPATIAL_REFERENCES.get(space.name),
        "Resolution": f"{space.resolution:g} mm" if space.res_label else None,
        "SmoothingFWHM": maps.smoothing,
        TISSUE_WEIGHTS: maps.tissue_weights,
    }
    outputs = Outputs(
        staging,
        maps.source.entities | space.entities,
        Header.for_grid(region.grid, "mni" if space.name.startswith("MNI") else "aligned"),
        lambda values: region.volume(values, fill).data,
    ).of_origin(provenance.updated(steps=steps))
    outputs = outputs.stating(**{key: value for key, value in facts.items() if value is not None})
    for (suffix, desc), values in maps.images.items():
        outputs.image(suffix, values, desc=desc)
    if maps.tissues is not None:
        for tissue, values in zip(TISSUES, maps.tissues, strict=True):
            outputs.image("probseg", values, label=tissue, desc="" if rigid else "modulated")
