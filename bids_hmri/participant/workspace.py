"""What all steps of a job share: the scans to plan with, the reference's grid, and the places for results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Region, Volume
from bids_hmri.core.findings import Journal
from bids_hmri.core.nifti import Header
from bids_hmri.core.version import __version__
from bids_hmri.dataset.contrasts import ContrastSet
from bids_hmri.dataset.matching import Calibration
from bids_hmri.dataset.plan import UNKNOWN_TIME, EchoTrain, Job, RunPlan, provenance_of
from bids_hmri.dataset.scans import Scan
from bids_hmri.dataset.sidecars.acquisition import acquisition_of
from bids_hmri.derivatives.defacing import Defacer
from bids_hmri.derivatives.metrics import DERIVATIVES_FORMAT, ContrastProtocol, Metrics
from bids_hmri.derivatives.outputs import Outputs, Storage
from bids_hmri.derivatives.previews import Previews, Slicer
from bids_hmri.derivatives.store import Staging
from bids_hmri.numerics.spatial.masks import brain_outline
from bids_hmri.settings.loading import participant_settings
from bids_hmri.settings.schema import Settings


@dataclass(frozen=True)
class Survey:
    """All scans of a participant, while one of their jobs is being planned."""

    sets: Sequence[ContrastSet]
    calibrations: Sequence[Calibration]
    settings: Settings
    journal: Journal
    unread: Sequence[Scan] = ()

    def of_kind(self, *kinds: str) -> list[Calibration]:
        """Return the calibration scans of these `kinds`."""
        return [c for c in self.calibrations if c.kind in kinds]


@dataclass(frozen=True)
class Reference:
    """The first contrast of the first run, whose grid all maps share."""

    name: str
    header: Header
    region: Region  # the head, or everything if the air is not masked
    image: Volume
    outline: Volume  # the head
    scale: float  # its size over a human head's

    @property
    def head(self) -> Volume:
        return self.image.like(self.region.mask)

    @cached_property
    def rough_brain(self) -> Volume:
        """A coarse mask that needs no segmentation."""
        return brain_outline(self.image, self.outline, self.scale)

    @cached_property
    def slicer(self) -> Slicer:
        """The planes that the report shows."""
        return Slicer(self.region)


class Workspace:
    """A running job. Its files become visible when the staging is published."""

    def __init__(self, job: Job, settings: Settings, staging: Staging) -> None:
        self.job, self.settings, self.staging = job, settings, staging
        self.journal, self.previews = Journal(job.prefix), Previews()
        self.metrics = Metrics(settings=participant_settings(settings))
        self.steps: dict[str, Any] = {}  # for the metrics: those that the main maps do not record
        self.storage = Storage.of(self.metrics)
        self.defacer = Defacer(staging, waits=job.anatomy and not settings.output.keep_face)

    def record(self, **measured: Any) -> None:
        """Enter fields of the job's metrics."""
        self.metrics = self.metrics.updated(**measured)

    def complete_metrics(self) -> None:
        """Enter what is known only when all steps are done."""
        self.record(
            format_version=DERIVATIVES_FORMAT,
            version=__version__,
            steps=self.metrics.steps.updated(**self.steps),
            warnings=self.journal.warnings,
            notes=self.journal.notes,
            protocol={train.name: _protocol(train) for train in self.job.runs[0].contrasts},
            acquisition=acquisition_of(self.job.runs[0].scans()),
        )

    def outputs(self, reference: Reference, plan: RunPlan | None = None) -> Outputs:
        """Return the outputs on the reference's grid: those of one run's `plan`, or else of the job."""
        outputs = Outputs(
            self.staging, (plan or self.job).entities, reference.header, reference.region, self.storage
        )
        return replace(outputs, defacer=self.defacer).of_origin(
            provenance_of([plan] if plan else self.job.runs)
        )

    def is_first(self, plan: RunPlan) -> bool:
        """Tell whether this is the job's first run, which the report shows."""
        return plan.prefix == self.job.runs[0].prefix


def _protocol(train: EchoTrain) -> ContrastProtocol:
    return ContrastProtocol(
        flip_angle=round(float(np.degrees(train.acquisition.flip_angle)), 3),
        repetition_time=round(train.acquisition.repetition_time, 6),
        echo_times=[round(time, 6) for time in train.acquisition.echo_times if time != UNKNOWN_TIME],
        voxel_size=train.echoes[0].header.grid.spacing.round(2).tolist(),
    )
