"""BIDS file names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

IMAGE_EXTENSIONS = (".nii", ".nii.gz")
CONTRASTS = ("PDw", "T1w", "MTw")
MT_PULSE = "MTpulse"  # stands where a contrast's name does, for the transmit field of that pulse
_ORDER = (
    *("model", "sub", "tpl", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "flip", "inv", "mt"),
    *("part", "from", "to", "mode", "space", "chunk", "seg", "res", "label", "contrast", "stat", "desc"),
)
_HINT = re.compile(r"(?i:pdw|t1w|mtw)|^(?i:pd|t1|mt|mton|mtoff)$|^(?:PD|T1|MT)(?=[A-Z0-9])")


@dataclass(frozen=True)
class Name:
    entities: dict[str, str]
    suffix: str
    extension: str


def parse_name(name: str) -> Name:
    """Split a file name into its entities, suffix and extension. Any entity is taken."""
    stem, dot, extension = name.partition(".")
    *pairs, suffix = stem.split("_")
    entities = {key: value for key, _, value in (pair.partition("-") for pair in pairs)}
    return Name(entities, suffix, dot + extension)


def format_entities(entities: Mapping[str, str | None]) -> str:
    """Join the `entities` that have a value, in the order of BIDS."""
    keys = sorted(entities, key=lambda key: _ORDER.index(key) if key in _ORDER else _ORDER.index("part"))
    return "_".join(f"{key}-{entities[key]}" for key in keys if entities[key])


def output_path(entities: Mapping[str, str | None], folder: str, ending: str) -> Path:
    """Return a file's path within the output folder. The `ending` is its suffix and extension."""
    owner = [f"{key}-{entities[key]}" for key in ("sub", "tpl", "ses") if entities.get(key)]
    levels = owner[:1] if folder in ("figures", "log") else owner
    return Path(*levels, folder, f"{format_entities(entities)}_{ending}")


def model_path(model: str, ending: str, **entities: str) -> Path:
    """Return the path of a group model's file within the output folder."""
    return Path("group", f"model-{model}", f"{format_entities({'model': model} | entities)}_{ending}")


def split_hint(label: str) -> tuple[str | None, str]:
    """Return the contrast that an `acq` label hints at, and the rest of the label."""
    match = _HINT.search(label)
    if not match:
        return None, label
    word = match[0].lower()
    hint = "PDw" if word == "mtoff" else next(c for c in CONTRASTS if c.lower()[:2] == word[:2])
    return hint, label[: match.start()] + label[match.end() :]


def same_value(key: str, first: str | None, second: str | None) -> bool:
    """Tell whether two values of an entity are equal. Indices are, whatever their padding."""
    if key in ("run", "echo", "flip", "chunk") and first and second:
        return first.lstrip("0") == second.lstrip("0")
    return first == second


def natural_key(text: str) -> list[tuple[int, str]]:
    """Return a key that sorts the numbers in a `text` by their value."""
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", text)]


def as_label(text: str) -> str:
    """Drop the characters that a BIDS label may not hold."""
    return re.sub(r"[^A-Za-z0-9]", "", text)


def sidecar_of(path: Path) -> Path:
    """Return the path of a file's JSON sidecar."""
    return path.with_name(path.name.partition(".")[0] + ".json")
