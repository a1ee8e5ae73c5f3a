"""Settings from a TOML file and from single values, and back to TOML."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

import tomli_w
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from bids_hmri.core.errors import BadDataError, UsageError, gather, suggest
from bids_hmri.core.migrations import migrate_settings
from bids_hmri.core.text import parse_toml, read_toml
from bids_hmri.settings.schema import Settings

SETTINGS_FORMAT = 6
_MOST_KEYS = 1000  # each unknown one costs a search for the nearest


def all_fields() -> Iterator[tuple[str, FieldInfo]]:
    """Yield every setting's dotted key with its field."""
    for section, outer in Settings.model_fields.items():
        for name, field in outer.annotation.model_fields.items():  # type: ignore[union-attr]
            yield f"{section}.{name}", field


def kinds_of(field: FieldInfo) -> list[Any]:
    """Return the field's type and, for a union, its members."""
    if get_origin(field.annotation) is tuple:
        return [field.annotation]
    return [field.annotation, *get_args(field.annotation)]


def takes_list(field: FieldInfo) -> bool:
    """Tell whether a setting holds several values."""
    return any(get_origin(kind) is tuple for kind in kinds_of(field))


def load_settings(file: str | Path | None = None, values: Mapping[str, Any] | None = None) -> Settings:
    """Return the defaults, overruled by a TOML `file`, and then by `values` such as {"decay.fit": "nlls"}."""
    from_file = {} if file is None else _read_file(Path(file))
    chosen, fields = migrate_settings(from_file | dict(values or {})), dict(all_fields())
    if len(chosen) > _MOST_KEYS:
        raise UsageError(
            f"{file or '--set'} gives {len(chosen)} settings; the limit is {_MOST_KEYS}. Check that it is "
            "the right file."
        )

    def fault(key: str, text: str) -> UsageError:
        return UsageError(f"{file}: {text}" if key in from_file and key not in (values or {}) else text)

    faults = []
    tree: dict[str, dict[str, Any]] = {}
    for key, value in chosen.items():
        if key not in fields:
            faults.append(fault(key, f"There is no setting '{key}'. {_nearest(key, fields)}"))
            continue
        section, name = key.split(".")
        lone = takes_list(fields[key]) and isinstance(value, str | int | float)
        tree.setdefault(section, {})[name] = [value] if lone else value
    try:
        settings = Settings.model_validate(tree)
    except ValidationError as invalid:
        for error in invalid.errors():
            key = ".".join(str(part) for part in error["loc"][:2])
            given = f" is {chosen[key]!r}" if key in chosen else ""
            problem = error["msg"].removeprefix("Value error, ")
            faults.append(fault(key, f"Setting {key or 'conflict'}{given}: {problem}."))
    if faults:
        raise gather(faults)
    return settings


def _nearest(key: str, fields: Mapping[str, FieldInfo]) -> str:
    same_name = [known for known in fields if known.split(".")[1] == key.split(".")[-1]]
    return suggest(key, same_name if len(same_name) == 1 or ("." not in key and same_name) else fields)


def _read_file(path: Path) -> dict[str, Any]:
    try:
        document = read_toml(path)
    except BadDataError as error:
        raise UsageError(str(error)) from None
    version = document.pop("format", SETTINGS_FORMAT)
    if version not in range(1, SETTINGS_FORMAT + 1):
        newer = isinstance(version, int) and version > SETTINGS_FORMAT
        remedy = "Upgrade bids-hmri." if newer else "Write that number plainly, or remove the line."
        raise UsageError(
            f"{path} has format {version!r}; this version reads formats 1 to {SETTINGS_FORMAT}. {remedy}"
        )
    flat: dict[str, Any] = {}
    for section, content in document.items():
        if isinstance(content, dict):
            flat |= {f"{section}.{key}": value for key, value in content.items()}
        else:
            flat[section] = content
    return flat


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE, where VALUE is TOML or bare text, and a list may go without brackets."""
    key, equals, raw = (part.strip() for part in text.partition("="))
    if not equals:
        raise UsageError(f"--set '{text}' lacks a value. Write KEY=VALUE, such as decay.fit=nlls.")
    field = dict(all_fields()).get(key)
    if raw.startswith(("[", '"', "'")):
        try:
            return key, parse_toml(f"value = {raw}")["value"]
        except ValueError:
            raw = raw.removeprefix("[").removesuffix("]")
    if field is not None and takes_list(field):
        return key, [part.strip() for part in raw.split(",")]
    return key, raw


def settings_to_toml(settings: Settings) -> str:
    """Return the text of a settings file that lists every setting."""
    return tomli_w.dumps({"format": SETTINGS_FORMAT, **settings.model_dump(mode="json", exclude_none=True)})


def participant_settings(settings: Settings) -> dict[str, Any]:
    """Return the settings that can change a participant's maps, by dotted key."""
    tree = settings.model_dump(mode="json", exclude={"group", "run", "input"})
    return {f"{section}.{key}": value for section, values in tree.items() for key, value in values.items()}
