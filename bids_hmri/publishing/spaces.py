"""A participant's files that rest on a warp."""

from pathlib import Path

import numpy as np

from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.names import output_path, sidecar_of
from bids_hmri.core.tables import format_table
from bids_hmri.derivatives.members import TISSUE_WEIGHTS
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.spaces import OutputSpace, is_from_templateflow, study_template_paths
from bids_hmri.derivatives.storage import Storage
from bids_hmri.derivatives.store import Staging
from bids_hmri.derivatives.templateflow import reference_image
from bids_hmri.derivatives.transforms import End, stage_transforms, transform_path
from bids_hmri.numerics.anatomy.normalisation import rigid_part
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.results.job import SpaceMaps, Structures
from bids_hmri.results.plan import STRUCTURES
from bids_hmri.settings.schema import ACPC, STUDY

_STRUCTURES = "Named structures, after the Harvard-Oxford atlas (CC BY-SA 4.0)"


def publish_transforms(outputs: Outputs, reference: str, space: OutputSpace, warp: Warp) -> None:
    """A space's resolutions share them."""
    ending = "xfm.txt" if space.name == ACPC else "xfm.h5"
    if transform_path(outputs.entities, reference, space.name, ending) not in outputs.staging.files:
        ends = End(reference, outputs.header), End(space.name)
        mapping = rigid_part(warp) if space.name == ACPC else warp
        stage_transforms(outputs.staging, outputs.entities, *ends, mapping, outputs.storage.rounded)


def publish_structures(outputs: Outputs, structures: Structures) -> None:
    path = outputs.stating(Description=_STRUCTURES).image("dseg", structures.labels, seg=STRUCTURES)
    rows = ({"index": index, "name": name} for index, name in structures.names.items())
    outputs.staging.add(sidecar_of(path).with_suffix(".tsv"), format_table(rows))


def publish_in_space(
    staging: Staging, job: dict[str, str], maps: SpaceMaps, storage: Storage, shared: bool = False
) -> None:
    """`job` holds the job's entities. `shared` tells that the person's sessions have one warp."""
    space = maps.space
    rigid, fill = space.name == ACPC, 0 if maps.smoothing is None else np.nan
    facts = {
        "Normalisation": ("rigid" if rigid else "diffeomorphic") + ", from the sessions' midpoint" * shared,
        "SpatialReference": _spatial_reference(space, job),
        "Resolution": f"{space.resolution:g} mm" if space.res_label else None,
        "SmoothingFWHM": maps.smoothing,
        TISSUE_WEIGHTS: maps.tissue_weights,
    }
    outputs = Outputs(
        staging,
        maps.source.entities | space.entities,
        maps.header,
        maps.region,
        storage,
        fill,
        {key: value for key, value in facts.items() if value is not None},
    ).of_origin(maps.source.provenance)
    for (suffix, desc), values in maps.images.items():
        outputs.image(suffix, values, desc=desc)
    if maps.tissues is not None:
        for tissue, values in zip(TISSUES, maps.tissues, strict=True):
            outputs.image("probseg", values, label=tissue, desc="" if rigid else "modulated")


def _spatial_reference(space: OutputSpace, job: dict[str, str]) -> str | None:
    """A URI of an image that defines the space. BIDS itself knows the default template."""
    if space.name == ACPC:
        path = output_path(job | space.entities | {"label": "GM"}, "anat", "probseg.nii.gz")
    elif space.name == STUDY:
        path = study_template_paths(Path())[0]
    else:
        return reference_image(space.name).absolute().as_uri() if is_from_templateflow(space.name) else None
    return f"bids::{path.as_posix()}"
