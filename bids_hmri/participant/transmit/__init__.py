"""The methods that measure the transmit field. Each is one module, named after its BIDS suffix."""

from importlib import import_module
from typing import Any

from bids_hmri.participant.transmit.method import Method
from bids_hmri.settings.transmit_methods import TRANSMIT_METHODS

METHODS: dict[str, Method[Any]] = {
    suffix: import_module(f"{__name__}.{suffix.lower()}").METHOD for suffix in TRANSMIT_METHODS
}
