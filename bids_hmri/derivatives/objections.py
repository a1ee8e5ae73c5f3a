"""Why a result must not be used, in the words of the reports."""

from dataclasses import dataclass

LEFT, EXCLUDED, FAILED, OUT_OF_DATE = "left", "excluded", "failed", "out of date"


@dataclass(frozen=True)
class Objection:
    kind: str  # one of the above, or the verdict "unusable"
    reason: str  # it follows "because"
    remedy: str = ""
