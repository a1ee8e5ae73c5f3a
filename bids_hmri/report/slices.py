"""Slices as pictures. The page adds colour bars and labels, which then stay sharp and readable."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from matplotlib import colormaps
from PIL import Image, WebPImagePlugin  # noqa: F401 - else Pillow would load all its formats to find it
from scipy import ndimage

from bids_hmri.core.arrays import Array

Colour = tuple[int, int, int]
RED = (255, 80, 70)
CYAN = (60, 220, 255)
YELLOW = (255, 220, 60)
_SIDES = (("P", "A"), ("L", "R"), ("L", "R"))


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    colours: str = "gray"
    units: str = ""

    @property
    def stops(self) -> list[str]:
        return ["#{:02x}{:02x}{:02x}".format(*rgb) for rgb in colour_table(self.colours)[::17]]

    def paint(self, values: Array) -> Array:
        """Return the (..., 3) colours of `values` in the scale's unit."""
        levels = np.clip((np.nan_to_num(values) - self.low) / (self.high - self.low or 1), 0, 1)
        return colour_table(self.colours)[(255 * levels).astype(np.uint8)]


@dataclass(frozen=True)
class Panel:
    uri: str
    aspect: float
    sides: tuple[str, str]


@dataclass(frozen=True)
class Slices:
    title: str
    panels: list[Panel]
    scale: Scale | None
    legend: list[tuple[str, str]]  # names and colours


@dataclass(frozen=True)
class Outline:
    name: str
    planes: Sequence[Array]  # drawn where these cross one half
    colour: Colour


@cache
def colour_table(name: str) -> Array:
    """Return matplotlib's colour scale of this `name` as (256, 3) bytes."""
    return colormaps[name](np.arange(256), bytes=True)[:, :3]


def data_uri(content: bytes, kind: str) -> str:
    """Return the URI that holds a picture of this `kind`, such as png."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def encode(pixels: Array, kind: str, **options: object) -> str:
    """Return the URI that holds (rows, columns) or (rows, columns, 3) bytes `pixels` as a picture."""
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, kind, **options)
    return data_uri(buffer.getvalue(), kind)


def _finite(plane: Array) -> Array:
    return np.nan_to_num(plane).astype(np.float32)


def _upright(plane: Array, pixels: Array | tuple, method: int) -> Array:
    picture = Image.fromarray(np.ascontiguousarray(plane.swapaxes(0, 1)[::-1]))
    return np.array(picture.resize(tuple(pixels), method))


def three_planes(
    title: str,
    planes: Sequence[Array],
    spacing: Array,
    scale: Scale,
    outlines: Sequence[Outline] = (),
    overlay: tuple[Sequence[Array], Scale] | None = None,
    size: int = 300,
) -> Slices:
    """Draw the sagittal, coronal and axial `planes` of an image whose voxels have the (3,) `spacing` in mm.

    The left is on the left, and 0 is black. The `overlay` has three planes too, and `size` is in pixels.
    """
    panels = []
    for axis, plane in enumerate(planes):
        extent = np.delete(spacing, axis) * plane.shape
        pixels = np.maximum(np.round(extent * size / max(extent[1], extent[0] / 1.6)).astype(int), 1)
        values = _finite(plane)
        picture = scale.paint(values) * (values != 0)[..., None]
        if overlay:
            top = _finite(overlay[0][axis])
            picture[top != 0] = overlay[1].paint(top[top != 0])
        is_coarse = not outlines and (3 * np.array(plane.shape) <= pixels).all()  # so the page enlarges it
        picture = _upright(picture, plane.shape if is_coarse else pixels, Image.Resampling.NEAREST)
        for outline in outlines:
            inside = _upright(_finite(outline.planes[axis]), pixels, Image.Resampling.BILINEAR) > 0.5
            picture[inside & ~ndimage.binary_erosion(inside, border_value=1)] = outline.colour
        if is_coarse:
            uri = encode(picture, "png", compress_level=1)
        elif outlines or overlay:  # WebP takes half the bytes, but would wash the colour out of a thin line
            uri = encode(picture, "jpeg", quality=85, subsampling=0)
        else:
            uri = encode(picture, "webp", quality=80, method=0)
        panels.append(Panel(uri, float(pixels[0] / pixels[1]), _SIDES[axis]))
    shown = overlay[1] if overlay else scale if scale.units else None
    return Slices(title, panels, shown, [(outline.name, f"rgb{outline.colour}") for outline in outlines])
