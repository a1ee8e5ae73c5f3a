"""Which of a job's images are stored, and with how many digits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bids_hmri.settings.schema import ACPC

MAP_BITS = 11  # of mantissa: within 0.025%
ERROR_BITS = 7  # within 0.4%, of an estimate that is itself uncertain by a sixth
_ERRORS = ("error", "stderr", "rmse", "msnr", "dof")
_INTERMEDIATE = ("S0map", "TB1map", "RB1map", "fieldmap", "statmap")


@dataclass(frozen=True)
class Storage:
    rounded: bool = False
    minimal: bool = False

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Storage":
        """From a job's settings by dotted key. Releases that lack these stored everything in full."""
        return cls(settings.get("output.precision") == "rounded", settings.get("output.level") == "minimal")

    def bits(self, entities: Mapping[str, str]) -> int | None:
        if not self.rounded:
            return None
        return ERROR_BITS if (entities.get("stat") or entities.get("desc")) in _ERRORS else MAP_BITS

    def keeps(self, suffix: str, entities: Mapping[str, str]) -> bool:
        """Of a warped space, the group level needs only what is smoothed or modulated."""
        if not self.minimal:
            return True
        desc = entities.get("desc") or ""
        if entities.get("space", ACPC) != ACPC:
            return desc.startswith(("smooth", "modulated"))
        return suffix not in _INTERMEDIATE and desc not in ("error", "mean")

    def keeps_map(self, suffix: str, suffixes: list[str]) -> bool:
        """Among the `suffixes` of one set of maps. MTR says little beside MTsat."""
        return not (self.minimal and suffix == "MTRmap" and "MTsat" in suffixes)
