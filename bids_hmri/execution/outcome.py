"""How a participant's run ended."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    label: str
    exit_code: int = 0
    message: str = ""
    warnings: int = 0

    @property
    def state(self) -> str:
        if self.exit_code:
            return "failed"
        return f"done, with {self.warnings} warning(s)" if self.warnings else "done"
