"""The steps that make further maps on request. Each is a module that is named as its section of the settings.

Such a module has `PRODUCTS`, the names of what it makes; `obstacle(job)`, which says why a job cannot have
them; `make(given, work)`, which yields its maps; and `describe(metrics)`, perhaps with `PAPERS`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from types import ModuleType

from bids_hmri.derivatives.maps import NativeMaps, preview_maps, write_maps
from bids_hmri.derivatives.previews import Slicer
from bids_hmri.participant.fit.maps import MapSet, RunResult
from bids_hmri.participant.segment.anatomy import Anatomy
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.optional import OptionalStepSettings
from bids_hmri.settings.reference import option_of
from bids_hmri.settings.schema import Settings

_SECTIONS = {
    name: field.annotation
    for name, field in Settings.model_fields.items()
    if isinstance(field.annotation, type) and issubclass(field.annotation, OptionalStepSettings)
}


@dataclass(frozen=True)
class Ingredients:
    """What an optional step may draw on."""

    runs: Sequence[RunResult]
    maps: MapSet  # their combination
    anatomy: Anatomy | None

    @property
    def reference(self) -> Reference:
        return self.runs[0].reference

    @cached_property
    def slicer(self) -> Slicer:
        """The planes that show the deep nuclei, if they were found."""
        if self.anatomy and self.anatomy.pallidum.any():
            return Slicer.through_largest(self.anatomy.pallidum, self.reference.region)
        return self.reference.slicer


def optional_steps() -> dict[str, ModuleType]:
    """Return the modules of all optional steps, by the names of their settings' sections."""
    return {name: import_module(f"{__name__}.{name}") for name in _SECTIONS}


def requested_steps(settings: Settings) -> dict[ModuleType, str]:
    """Return the modules of the steps that were asked for, each with its option."""
    return {
        step: option_of(_SECTIONS[name].model_fields["enabled"])["flag"]
        for name, step in optional_steps().items()
        if getattr(settings, name).enabled
    }


def make_optional_maps(given: Ingredients, work: Workspace) -> list[NativeMaps]:
    """Run the optional steps of a job, and write and show their maps."""
    planned = [step for step in optional_steps().values() if step.PRODUCTS[-1] in work.job.optional]
    made = [native for step in planned for native in step.make(given, work)]
    for native in made:
        write_maps(native, work.outputs(given.reference))
        preview_maps(native, given.slicer, work.previews)
    return made
