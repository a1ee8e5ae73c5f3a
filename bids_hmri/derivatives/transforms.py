"""A job's transforms as files, for ITK's idea of where the images lie and, if that differs, for ours."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.itk import write_affine, write_warp
from bids_hmri.core.names import output_path
from bids_hmri.core.nifti import Header
from bids_hmri.derivatives.storage import Storage
from bids_hmri.derivatives.store import Staging
from bids_hmri.numerics.spatial.diffeomorphic import Warp

_SFORM = {"desc": "sform"}
_WARP_STEP = 2.0**-8  # mm, to which a warp's displacements are rounded


@dataclass(frozen=True)
class End:
    """One end of a transform. A template has no header, because its two forms agree."""

    name: str
    header: Header | None = None

    @property
    def to_itk(self) -> Array:
        return self.header.to_itk if self.header else np.eye(4)


def transform_path(entities: dict[str, str], source: str, target: str, ending: str = "xfm.h5") -> Path:
    return output_path(entities | {"from": source, "to": target, "mode": "image"}, "anat", ending)


def own_transform(output: Path, entities: dict[str, str], source: str, target: str, ending: str) -> Path:
    """The file that holds in our world. Releases up to 0.6.0 wrote only that one, under the plain name."""
    path = output / transform_path(entities | _SFORM, source, target, ending)
    return path if path.exists() else output / transform_path(entities, source, target, ending)


def stage_transforms(
    staging: Staging,
    entities: dict[str, str],
    source: End,
    target: End,
    mapping: Array | Warp,
    storage: Storage | None = None,
) -> None:
    """Both directions. `mapping` takes points of the `target` to the `source`."""
    step = _WARP_STEP if storage and storage.rounded else None
    worlds = [(entities, source.to_itk, target.to_itk)]
    if not all(np.array_equal(end.to_itk, np.eye(4)) for end in (source, target)):
        worlds.append((entities | _SFORM, np.eye(4), np.eye(4)))
    for named, at_source, at_target in worlds:
        for forward, (start, end) in ((True, (source, target)), (False, (target, source))):
            if isinstance(mapping, Warp):
                ending, write = (
                    "xfm.h5",
                    partial(write_warp, mapping, to_template=forward, then=at_source, step=step),
                )
            else:
                matrix = at_source @ mapping @ np.linalg.inv(at_target)
                ending, write = "xfm.txt", partial(write_affine, matrix if forward else np.linalg.inv(matrix))
            staging.add_with(transform_path(named, start.name, end.name, ending), partial(_write, write))


def _write(write: Callable[[Path], None], path: Path) -> None:
    try:
        write(path)
    except RuntimeError:  # ITK reports a full disk in its own way
        raise OSError("ITK could not write it") from None
