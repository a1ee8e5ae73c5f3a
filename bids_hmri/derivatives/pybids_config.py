"""What pybids has to be told, so that it gives each image its own sidecar.

It applies every sidecar whose entities are among the image's, and lets the one whose name sorts first win.
It reads this file from the top of a dataset by itself.
"""

NAME = "layout_config.json"
_LABEL = "([a-zA-Z0-9+]+)"
# To pybids, images that differ only in one of these would be the same.
_UNKNOWN = {key: rf"_{key}-{_LABEL}_[^/\\]*$" for key in ("stat", "contrast")}
# An entity that only files without `run` have keeps the sidecar of combined repeats from each run's maps.
# `space` is not treated so, because a query that adds it to a native image's entities would find nothing.
_ABSENT = {f"without_{key}": rf"[/\\]sub(-)(?![^/\\]*_{key}-)[^/\\]*$" for key in ("run", "rec", "seg")}

CONFIG = {
    "name": "bids-hmri",
    "entities": [{"name": name, "pattern": pattern} for name, pattern in (_UNKNOWN | _ABSENT).items()],
}
