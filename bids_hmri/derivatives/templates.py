"""The standard templates: the installed one, and how others relate to it."""

from functools import cache, partial
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_hmri.core.arrays import Volume
from bids_hmri.core.tables import read_table
from bids_hmri.numerics.anatomy.landmarks import Landmarks
from bids_hmri.numerics.anatomy.network import Network
from bids_hmri.numerics.anatomy.template import StructureAtlas, Template, with_csf
from bids_hmri.numerics.anatomy.warping import warp_between
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.settings.schema import DEFAULT_TEMPLATE, STUDY

NAMES_FILE, TERRITORIES_FILE, DEEP_FILE, LOBES_FILE, DAMAGE_FILE = (
    Path(__file__).parent / "atlas" / name
    for name in ("names.tsv", "territories.nii.gz", "deep.nii.gz", "lobes.nii.gz", "damage.npz")
)


def default_template_image(kind: str) -> Volume:
    """Return `t1`, `gm` or `wm` of nilearn's ICBM 2009a symmetric template, as bytes."""
    from nilearn import datasets  # it takes a second, which a run without anatomy is spared

    loaders = {
        "t1": datasets.load_mni152_template,
        "gm": datasets.load_mni152_gm_template,
        "wm": datasets.load_mni152_wm_template,
    }
    image = loaders[kind]()
    datasets.load_mni152_template.cache_clear()  # it would keep 35 MB
    values = np.rint(255 * np.asarray(image.dataobj)).astype(np.uint8)
    return Volume(np.ascontiguousarray(values), image.affine)


@cache
def default_template() -> Template:
    """Return the template that needs no download."""
    t1w, gm, wm = (default_template_image(kind) for kind in ("t1", "gm", "wm"))
    return Template(DEFAULT_TEMPLATE, partial(with_csf, gm, wm, t1w.data > 0))


@cache
def default_landmarks() -> Landmarks:
    """Return the default template together with the built-in atlas."""
    return Landmarks(default_template(), structure_atlas())


@cache
def warp_to_default(template: Template) -> Warp:
    """Return the warp whose `to_head` takes the points of a `template` to the default template's."""
    return warp_between(template, default_template())


def with_grey_nuclei(template: Template) -> Template:
    """Return a template as our own segmentation would see it. A study's is made of such already."""
    if template.name == DEFAULT_TEMPLATE:
        return default_landmarks().with_grey_nuclei
    return template if template.name == STUDY else _painted(template)


@cache
def _painted(template: Template) -> Template:
    return default_landmarks().painted(template, warp_to_default(template))


@cache
def structure_atlas() -> StructureAtlas:
    """Read the built-in atlas."""
    territories, deep, lobes = (nib.load(path) for path in (TERRITORIES_FILE, DEEP_FILE, LOBES_FILE))
    percent = np.ascontiguousarray(np.moveaxis(np.asarray(deep.dataobj), 3, 0), np.float32)
    return StructureAtlas(
        {int(str(row["index"])): str(row["name"]) for row in read_table(NAMES_FILE, "index").rows},
        Volume(np.ascontiguousarray(territories.dataobj), territories.affine),
        Volume(percent / 100, deep.affine),
        Volume(np.ascontiguousarray(lobes.dataobj), lobes.affine),
    )


@cache
def damage_network() -> Network:
    """Read the network that tells damage from healthy grey matter and fluid."""
    with np.load(DAMAGE_FILE) as stored:
        return Network({layer: weights.astype(np.float32) for layer, weights in stored.items()})
