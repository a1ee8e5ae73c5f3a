"""Multi-parameter mapping: R1, R2*, PD and MTsat with their errors.

`__all__` is the public API. Every other module is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bids_hmri.core.version import __version__

if TYPE_CHECKING:
    from bids_hmri.core.errors import HmriError
    from bids_hmri.execution.api import Contrast, fit_maps, run
    from bids_hmri.settings.loading import load_settings
    from bids_hmri.settings.schema import Settings

__all__ = ["Contrast", "HmriError", "Settings", "__version__", "fit_maps", "load_settings", "run"]

_HOMES = {"HmriError": "core.errors", "Settings": "settings.schema", "load_settings": "settings.loading"}


def __getattr__(name: str) -> Any:
    """Import late, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'bids_hmri' has no attribute {name!r}")
    return getattr(import_module(f"bids_hmri.{_HOMES.get(name, 'execution.api')}"), name)
