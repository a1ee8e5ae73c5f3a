"""The files of one job of the participant level."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic.alias_generators import to_pascal

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.documents import to_json
from bids_hmri.core.names import MAP_SUFFIXES, MT_PULSE, output_path
from bids_hmri.core.version import __version__
from bids_hmri.derivatives.metrics import DERIVATIVES_FORMAT, ContrastProtocol, Metrics
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.previews import previews_path
from bids_hmri.derivatives.spaces import OutputSpace
from bids_hmri.derivatives.steps import NONE, Steps
from bids_hmri.derivatives.storage import Storage
from bids_hmri.derivatives.store import Staging, metrics_path
from bids_hmri.derivatives.transforms import End, stage_transforms
from bids_hmri.numerics.anatomy.template import tissue_labels
from bids_hmri.numerics.physics.maps import map_snr
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.publishing.previews import PreviewPicker, preview_template
from bids_hmri.publishing.spaces import publish_in_space, publish_structures, publish_transforms
from bids_hmri.quality.journal import Journal
from bids_hmri.results.job import (
    Anatomy,
    Combination,
    Further,
    Measures,
    Normalisation,
    RegionTable,
    SpaceMaps,
    Structures,
)
from bids_hmri.results.plan import (
    UNKNOWN_TIME,
    EchoTrain,
    Job,
    RunPlan,
    provenance_of,
    source_uris,
)
from bids_hmri.results.run import MapSet, ReceiveFields, Reference, RunResult, TransmitField
from bids_hmri.settings.loading import participant_settings, settings_to_toml
from bids_hmri.settings.schema import Settings

_AMPLITUDES = ("M0", "PD")
_LESIONS = "Share of lesion, which is a part of WM. This is no clinical lesion segmentation"


class Publisher:
    """Each method queues the files of one result. They become visible when the staging is published."""

    def __init__(self, job: Job, settings: Settings, staging: Staging) -> None:
        self.job, self.settings, self.staging, self.output = job, settings, staging, staging.output
        self.previews, self.storage = PreviewPicker(job), Storage.of(participant_settings(settings))

    def run(self, run: RunResult) -> RunResult:
        """All of a run but its amplitude, which waits for the anatomy. Returns what is still needed of it."""
        outputs, valid, fit = self._of_run(run), run.maps.valid, run.signals.fit
        if self._stores_each_run:
            self._maps(outputs, run.maps, [name for name in run.maps.maps if name not in _AMPLITUDES])
            outputs.stating(Steps=run.maps.steps).image("mask", valid, desc="valid")
        outputs = outputs.stating(Steps=run.maps.steps)
        if run.rejection:
            outputs.statistic("rejected", "echoes", run.rejection.echoes)
        if run.dephasing and run.dephasing.corrected:
            outputs.stating(Units="1/s").statistic("dephasing", "R2starmap", run.dephasing.inflation * valid)
        first_run = run.plan.prefix == self.job.runs[0].prefix
        for c, aligned in enumerate(run.aligned):
            name = aligned.contrast.name
            if fit is not None:
                outputs.of_contrast(name).image("S0map", partial(_within, fit.intercepts[c], valid))
                if self.settings.maps.errors:
                    outputs.of_contrast(name).image(
                        "S0map", partial(_within, fit.rmse[c], valid), desc="rmse"
                    )
            if c or not first_run:
                source = End(name, aligned.contrast.echoes[0].header)
                target = End(run.reference.name if first_run else "reference", run.reference.header)
                stage_transforms(self.staging, outputs.entities, source, target, aligned.to_contrast)
        self._fields(outputs, run)
        run = run.without_fit()
        return run if len(self.job.runs) > 1 else run.without_dof(but=_AMPLITUDES)

    def amplitude(self, run: RunResult) -> None:
        if self._stores_each_run:
            self._maps(self._of_run(run), run.maps, [name for name in run.maps.maps if name in _AMPLITUDES])

    def combination(self, runs: Sequence[RunResult], final: Combination) -> None:
        if len(runs) == 1:
            return  # its own files are the job's
        outputs, steps = self._of_job(runs[0].reference), final.maps.steps
        self._maps(outputs, final.maps, final.maps.maps)
        outputs.stating(Steps=steps).image("mask", final.maps.valid, desc="valid")
        if final.mean:
            for name, m in final.mean.maps.items():
                outputs.stating(Steps=final.mean.steps).image(MAP_SUFFIXES[name], m.value, desc="mean")
        for name, weights in final.weights.items():
            for run, values in zip(runs, weights, strict=True):
                self._of_run(run).stating(Steps=steps).statistic("weight", MAP_SUFFIXES[name], values)

    def further(self, further: Further, reference: Reference, anatomy: Anatomy | None) -> None:
        outputs = self._of_job(reference)
        for maps in further.maps:
            own = outputs.of_origin(maps.provenance)
            for (suffix, _), values in maps.images.items():
                own.image(suffix, values)
            if ("Chimap", "") in maps.images and further.susceptibility and further.susceptibility.inversion:
                own.image("fieldmap", further.susceptibility.inversion.total, desc="total")
                own.image("fieldmap", further.susceptibility.inversion.local, desc="local")
        if further.synthetic:
            steps = Steps(synthetic_t1w=further.synthetic.method)
            sequence = {
                to_pascal(k): v for k, v in self.settings.synthetic.model_dump(exclude={"enabled"}).items()
            }
            outputs.stating(Steps=steps, ImitatedSequence=sequence).image(
                "T1w", further.synthetic.image, desc="synthetic"
            )
        self.previews.further(further, reference, anatomy)

    def anatomy(self, anatomy: Anatomy, reference: Reference) -> None:
        supplied, tissues = self.job.supplied, anatomy.tissues.data
        steps = Steps(
            segmentation="supplied" if supplied.tissues else "mixture model with warped priors",
            brain_mask="supplied" if supplied.brain_mask else "from the tissues",
            lesions=supplied.origin_of_lesions(self.settings.anatomy.find_lesions),
        )
        outputs = self._of_job(reference).stating(Steps=steps)
        outputs.image("mask", anatomy.brain, desc="brain")
        outputs.image("dseg", lambda: tissue_labels(tissues) * anatomy.brain)
        for tissue, probability in zip(TISSUES, tissues, strict=True):
            outputs.image("probseg", probability, label=tissue)
        if steps.lesions != NONE:
            outputs.stating(Description=_LESIONS).image("probseg", anatomy.lesions, label="L")

    def structures(self, structures: Structures, reference: Reference) -> None:
        publish_structures(self._of_job(reference), structures)

    def space(
        self, space: OutputSpace, warped: Normalisation, results: Iterable[SpaceMaps], reference: Reference
    ) -> None:
        publish_transforms(self._of_job(reference), reference.name, space, warped.warp)
        for maps in results:
            publish_in_space(self.staging, self.job.entities, maps, self.storage)
            preview_template(self.previews.stored, maps)
            if self.previews.stored.names("template"):  # the last that is added
                self._store_previews()
            del maps  # or it would be held while the next are computed

    def overview(
        self, runs: Sequence[RunResult], final: Combination, anatomy: Anatomy | None, measures: Measures
    ) -> None:
        self.previews.results(runs, final, anatomy, measures)

    def tables(self, tables: Sequence[RegionTable], reference: Reference) -> None:
        for table in tables:
            self._of_job(reference).regions(table.name, table.rows)

    def transmit_alone(self, plan: RunPlan, transmit: TransmitField) -> None:
        outputs = self._on_own_grid(plan, Steps(transmit_correction=transmit.summary.method))
        outputs.stating(Field=transmit.summary).image("TB1map", 100 * transmit.field.data)
        self.previews.field(f"transmit/{plan.prefix}", transmit.field, outputs.header.grid)

    def receive_alone(self, plan: RunPlan, receive: ReceiveFields) -> None:
        assert plan.receive is not None
        outputs = self._on_own_grid(plan, Steps(receive_correction=plan.receive.method))
        for name, field in receive.fields.items():
            outputs.of_contrast(name).image("RB1map", 100 * resample(field, outputs.header.grid).data)
            self.previews.field(f"receive/{plan.prefix} {name}", field, outputs.header.grid)

    def finish(self, metrics: Metrics, journal: Journal, plan_text: str) -> None:
        """The metrics come last: they mark the job as finished."""
        entities = self.job.entities
        metrics = metrics.updated(
            format_version=DERIVATIVES_FORMAT,
            version=__version__,
            warnings=journal.warnings,
            notes=journal.notes,
            protocol={contrast.name: _protocol(contrast) for contrast in self.job.runs[0].contrasts},
            settings=participant_settings(self.settings),
        )
        self._store_previews()
        self.staging.add(output_path(entities, "log", "settings.toml"), settings_to_toml(self.settings))
        self.staging.add(output_path(entities, "log", "plan.txt"), plan_text + "\n")
        self.staging.add(metrics_path(entities), to_json(metrics))
        self.staging.wait()

    def _store_previews(self) -> None:
        if (path := previews_path(self.job.entities)) not in self.staging.files:
            self.staging.add(path, partial(self.previews.stored.encode, self.storage))

    @property
    def _stores_each_run(self) -> bool:
        return len(self.job.runs) == 1 or not self.storage.minimal

    def _native(self, reference: Reference, entities: dict[str, str], plans: Sequence[RunPlan]) -> Outputs:
        outputs = Outputs(self.staging, entities, reference.header, reference.region, self.storage)
        return outputs.of_origin(provenance_of(plans))

    def _of_job(self, reference: Reference) -> Outputs:
        return self._native(reference, self.job.entities, self.job.runs)

    def _of_run(self, run: RunResult) -> Outputs:
        return self._native(run.reference, run.plan.entities, [run.plan])

    def _on_own_grid(self, plan: RunPlan, steps: Steps) -> Outputs:
        storage = replace(self.storage, minimal=False)  # the fields are all that this job makes
        outputs = Outputs(self.staging, plan.entities, next(plan.scans()).header, storage=storage)
        return outputs.of_origin(provenance_of([plan]).updated(steps=steps))

    def _maps(self, outputs: Outputs, maps: MapSet, names: Iterable[str]) -> None:
        settings, outputs = self.settings.maps, outputs.stating(Steps=maps.steps)
        for name in names:
            m, suffix = maps.maps[name], MAP_SUFFIXES[name]
            if not self.storage.keeps_map(suffix, [MAP_SUFFIXES[other] for other in maps.maps]):
                continue
            outputs.image(suffix, m.value)
            if settings.errors and m.error is not None:
                outputs.image(suffix, m.error, desc="error")
                outputs.statistic("msnr", suffix, partial(map_snr, name, m))
            if settings.standard_errors and m.stderr is not None and m.dof is not None:
                outputs.image(suffix, m.stderr, desc="stderr")
                outputs.statistic("dof", suffix, m.dof)

    def _fields(self, outputs: Outputs, run: RunResult) -> None:
        region = run.reference.region
        for name, transmit in run.transmit_fields.items():
            named = outputs.of_contrast(name) if len(run.transmit) > 1 or name == MT_PULSE else outputs
            named = named.stating(Sources=source_uris(transmit.scan.scans)) if transmit.scan else named
            named.stating(Field=transmit.summary).image(
                "TB1map", partial(_in_percent, transmit.field, region)
            )
        if run.plan.receive:
            outputs = outputs.stating(Sources=source_uris(run.plan.receive.scans))
            for name in (contrast.name for contrast in run.plan.contrasts):
                outputs.of_contrast(name).image("RB1map", partial(_in_percent, run.receive.of(name), region))


def _protocol(contrast: EchoTrain) -> ContrastProtocol:
    return ContrastProtocol(
        flip_angle=round(float(np.degrees(contrast.acquisition.flip_angle)), 3),
        repetition_time=round(contrast.acquisition.repetition_time, 6),
        echo_times=[round(time, 6) for time in contrast.acquisition.echo_times if time != UNKNOWN_TIME],
        voxel_size=contrast.echoes[0].header.grid.spacing.round(2).tolist(),
    )


def _within(values: Array, valid: Array) -> Array:
    return np.where(valid & np.isfinite(values), values, 0)


def _in_percent(field: Volume, region: Region) -> Array:
    return 100 * sample(field, region)
