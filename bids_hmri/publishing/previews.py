"""Choosing the slices and curves that a participant's report shows."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box, transform_points
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.names import MAP_SUFFIXES
from bids_hmri.derivatives.previews import Previews, Slicer
from bids_hmri.numerics.anatomy.template import NUCLEI
from bids_hmri.numerics.spatial.filters import shrink, smooth
from bids_hmri.numerics.spatial.masks import largest_component
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.results.b0 import Dephasing
from bids_hmri.results.job import Anatomy, Combination, Further, Measures, SpaceMaps
from bids_hmri.results.plan import Job, RunPlan
from bids_hmri.results.run import ContrastImages, Placement, Reference, RunResult

_TEMPLATE_CUT = np.array([-10.0, -16.0, 10.0])  # mm


def preview_template(stored: Previews, maps: SpaceMaps) -> None:
    """The main maps in the first template."""
    if maps.priors is None or maps.tissues is None or stored.names("template"):
        return
    slicer, keys = Slicer(maps.region, _TEMPLATE_CUT), [("MTsat", ""), ("R1map", "")]
    shown = next((maps.images[key] for key in keys if key in maps.images), maps.tissues[1])
    for name, values in (("map", shown), ("WM", maps.priors[1]), ("brain", maps.priors.sum(0))):
        stored.add(f"template/{name}", slicer, values)


def _pallidum(anatomy: Anatomy) -> Array:
    return np.zeros(1, bool) if anatomy.nuclei is None else anatomy.nuclei == 1 + NUCLEI.index("pallidum")


def _through_largest(mask: Array, region: Region) -> Slicer:
    box = bounding_box(mask)
    middle = np.argwhere(largest_component(mask[box])).mean(0) + [side.start for side in box]
    return Slicer(region, transform_points(region.grid.affine, middle + 0.5))


class PreviewPicker:
    def __init__(self, job: Job) -> None:
        self.job, self.stored = job, Previews()
        self._slicer = cache(Slicer)

    def alignment(
        self, images: ContrastImages, placement: Placement, plan: RunPlan, reference: Reference
    ) -> None:
        """Every contrast of the first run, and the first of each later one."""
        slicer, image, name = self._slicer(reference.region), images.summary, images.contrast.name
        first_run, first_contrast = plan is self.job.runs[0], name == plan.contrasts[0].name
        if first_run and first_contrast:
            self.stored.add("reference/image", slicer, image)
        elif first_run or first_contrast:
            name = name if first_run else f"{name} of run {plan.entities.get('run')}"
            self.stored.add(f"before/{name}", slicer, image)
            self.stored.add(f"after/{name}", slicer, image.moved(placement.matrix))

    def field(self, name: str, field: Volume, grid: Grid) -> None:
        self.stored.add(name, Slicer(Region(grid, np.ones(grid.shape, bool))), field)

    def further(self, further: Further, reference: Reference, anatomy: Anatomy | None) -> None:
        add, region = self.stored.add, reference.region
        slicer = self._slicer(region)
        if further.maps and anatomy and (pallidum := _pallidum(anatomy)).any():
            slicer = _through_largest(pallidum, region)
        for maps in further.maps:
            for (suffix, _), values in maps.images.items():
                add(f"map/{suffix}", slicer, values)
        if further.susceptibility and (inversion := further.susceptibility.inversion):
            add("b0/total", slicer, inversion.total)
            add("b0/local", slicer, inversion.local)
        if further.synthetic:
            add("synthetic/T1w", slicer, further.synthetic.image)

    def results(
        self, runs: Sequence[RunResult], final: Combination, anatomy: Anatomy | None, measures: Measures
    ) -> None:
        add, first = self.stored.add, runs[0]
        slicer = self._slicer(first.reference.region)
        for name, m in final.maps.maps.items():
            for kind, values in (("map", m.value), ("error", m.error), ("stderr", m.stderr)):
                if values is not None:
                    add(f"{kind}/{MAP_SUFFIXES[name]}", slicer, values)
        transmit = {name: t.field for name, t in first.transmit.items()}
        for kind, fields in (("transmit", transmit), ("receive", first.receive.fields)):
            for name, field in fields.items():
                add(f"{kind}/{name if len(fields) > 1 else 'all contrasts'}", slicer, field)
        if first.mt_transmit:
            add("transmit/the MT pulse", slicer, first.mt_transmit.field)
        if first.dephasing and "R2star" in final.maps.maps:
            self._dephasing(first.dephasing, final.maps.maps["R2star"].value, first.reference)
        add("reference/head", slicer, np.ones(len(final.maps.valid), bool))
        if anatomy is not None:
            for tissue, probability in zip(TISSUES, anatomy.probabilities, strict=True):
                add(f"tissue/{tissue}", slicer, probability)
            self._details(first.reference.region, final, anatomy)
        if shown := next((name for name in ("MTsat", "R1", "R2star") if name in final.weights), None):
            for run, weights in zip(runs, final.weights[shown], strict=True):
                add(f"weight/run {run.plan.entities.get('run')}, {MAP_SUFFIXES[shown]}", slicer, weights)
        if first.rejection:
            add("rejected/echoes", slicer, first.rejection.echoes)
        for (suffix, tissue), values in measures.samples.items():
            self.stored.arrays[f"values/{suffix}/{tissue}"] = values
        self._decay_curves(first, anatomy)

    def _dephasing(self, dephasing: Dephasing, r2star: Array, reference: Reference) -> None:
        """In slices through the place in the brain where it is worst."""
        region, brain = reference.region, reference.rough_brain
        inflation = shrink(region.volume(dephasing.inflation.clip(0, 10)), 4.0 * reference.scale)
        worst = smooth(
            inflation.like(inflation.data * resample(brain, inflation.grid, 0.0).data), 12.0 * reference.scale
        )
        centre = transform_points(
            worst.affine, np.array(np.unravel_index(worst.data.argmax(), worst.grid.shape), float)
        )
        slicer = Slicer(region, centre) if worst.data.any() else self._slicer(region)
        self.stored.add("dephasing/R2starmap", slicer, r2star)
        self.stored.add("dephasing/added", slicer, dephasing.inflation)
        self.stored.add("dephasing/brain", slicer, brain)

    def _details(self, region: Region, final: Combination, anatomy: Anatomy) -> None:
        """The deep nuclei and the lesions, each in slices through the largest of them."""
        nuclei = np.zeros(1) if anatomy.nuclei is None else anatomy.nuclei
        for kind, mask, aim, shown in (
            ("nuclei", nuclei > 0, _pallidum(anatomy), ("R2star", "MTsat", "R1")),
            ("lesions", anatomy.lesions >= 0.5, anatomy.lesions >= 0.5, ("MTsat", "R1", "R2star")),
        ):
            if aim.any() and (name := next((name for name in shown if name in final.maps.maps), None)):
                slicer = _through_largest(aim, region)
                self.stored.add(f"{kind}/{MAP_SUFFIXES[name]}", slicer, final.maps.maps[name].value)
                self.stored.add(f"outline/{kind}", slicer, mask[region.mask])

    def _decay_curves(self, run: RunResult, anatomy: Anatomy | None) -> None:
        """The mean measured and fitted echoes, in white matter if it is known."""
        signals, voxels = run.signals, run.samples.voxels
        inside = run.maps.valid[voxels] & (True if anatomy is None else anatomy.white[voxels])
        if signals.r2star is None or signals.averaged_times or not inside.any():
            return
        for contrast, echoes, levels in zip(
            run.plan.contrasts, run.samples.echoes, signals.levels, strict=True
        ):
            times = np.array(contrast.acquisition.echo_times)
            fitted = levels[voxels][inside] * np.exp(-signals.r2star[voxels][inside] * times[:, None])
            both = np.array([echoes[:, inside], fitted])
            usable = np.asarray((both > 0).all(0))
            curves = [times, *(both.sum(2, where=usable) / np.where(usable.any(1), usable.sum(1), np.nan))]
            self.stored.arrays[f"decay/{contrast.name}"] = np.array(curves)
