"""The files that change when a person's sessions share their anatomy."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Volume, mean_displacement, rotation_degrees, transform_points
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.documents import to_json
from bids_hmri.core.nifti import Header, read_header
from bids_hmri.derivatives import store
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.metrics import Finding, Motion, SharedAnatomy
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.previews import Previews, Slicer, previews_path
from bids_hmri.derivatives.spaces import OutputSpace, parse_spaces
from bids_hmri.derivatives.transforms import End, stage_transforms
from bids_hmri.publishing.previews import preview_template
from bids_hmri.publishing.spaces import publish_in_space, publish_structures, publish_transforms
from bids_hmri.quality.anatomy import normalisation_failed
from bids_hmri.quality.cohort import supplied_map_gone
from bids_hmri.quality.sessions import review_session
from bids_hmri.results.job import NativeMaps, Normalisation, RegionTable, SessionFit, SpaceMaps, Structures
from bids_hmri.settings.schema import MIDPOINT


def publish_midpoint(members: Sequence[Member], tissues: Volume, lesions: Array, known: Array) -> None:
    output, label = members[0].root, members[0].entities["sub"]
    sources = [f"bids::{m.path('probseg', label='GM').relative_to(output).as_posix()}" for m in members]
    facts = {
        "Description": "Tissue probability: the mean over the person's sessions, at their midpoint",
        "SpatialReference": f"bids::sub-{label}/anat/sub-{label}_space-{MIDPOINT}_label-GM_probseg.nii.gz",
        "Sources": sources,
    }
    with store.Staging(output, Path(members[0].person, ".staging")) as staging:
        outputs = Outputs(
            staging, {"sub": label, "space": MIDPOINT}, Header.for_grid(tissues.grid), sidecar=facts
        )
        for tissue, values in zip((*TISSUES, "L"), (*tissues.data, lesions), strict=True):
            outputs.image("probseg", values, label=tissue)
        outputs.stating(Description="Where a session has data, and you marked no lesion").image(
            "mask", known, desc="valid"
        )
        staging.publish(store.midpoint_record_path(label), {})


class SessionPublisher:
    """Its files take the place of the session's own, and keep their names."""

    def __init__(self, member: Member, main: NativeMaps) -> None:
        self.member, self.main, self.reference = member, main, member.metrics.reference
        self.staging = store.Staging(member.root, Path(member.person, ".staging"))
        header = read_header(member.path("mask", desc="valid"))
        outputs = Outputs(self.staging, member.entities, header, main.region, member.storage)
        self._outputs = outputs.of_origin(main.provenance)
        path = member.root / previews_path(member.entities)
        self._previews = Previews.read(path).without("template", MIDPOINT) if path.exists() else Previews()

    def __enter__(self) -> "SessionPublisher":
        self.staging.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self.staging.__exit__()

    def midpoint(self, pose: Array, tissues: Volume) -> None:
        own = End(self.reference, self._outputs.header)
        stage_transforms(self.staging, self.member.entities, own, End(MIDPOINT), pose)
        white = tissues.like(tissues.data[1]).moved(np.linalg.inv(pose))
        slicer = Slicer(self.main.region)
        suffix = next(
            (s for s in ("MTsat", "R1map") if (s, "") in self.main.images), next(iter(self.main.images))[0]
        )
        self._previews.add(f"{MIDPOINT}/{suffix}", slicer, self.main.images[suffix, ""])
        self._previews.add(f"outline/{MIDPOINT}", slicer, white)

    def space(self, space: OutputSpace, warped: Normalisation, results: Iterable[SpaceMaps]) -> None:
        publish_transforms(self._outputs, self.reference, space, warped.warp)
        for maps in results:
            publish_in_space(self.staging, self.member.entities, maps, self.member.storage, shared=True)
            preview_template(self._previews, maps)

    def structures(self, structures: Structures) -> None:
        publish_structures(self._outputs, structures)

    def finish(
        self,
        tables: Sequence[RegionTable],
        fits: Sequence[SessionFit],
        pose: Array,
        warps: Mapping[str, Normalisation],
        findings: Sequence[Finding],
        stamp: str,
    ) -> None:
        member, metrics, region = self.member, self.member.metrics, self.main.region
        for table in tables:
            self._outputs.regions(table.name, table.rows)
        points, back = (
            transform_points(region.grid.affine, region.voxels[::101].astype(float)),
            np.linalg.inv(pose),
        )
        (fit,) = (fit for fit in fits if fit.prefix == member.prefix)
        shared = SharedAnatomy(
            stamp=stamp,
            scans=[fit.prefix for fit in fits],
            motion=Motion(
                translation=mean_displacement(back, points.mean(0, keepdims=True)),
                rotation=rotation_degrees(pose),
                mean_displacement=mean_displacement(back, points),
            ),
            overlap=fit.overlap,
            size=fit.size,
        )
        renewed = {check.code for check in review_session.checks} | {
            normalisation_failed.code,
            supplied_map_gone.code,
        }
        # The share of the brain that has data is the session's own.
        own = {name: overlap.coverage for name, overlap in metrics.normalisation.items()}
        metrics = metrics.updated(
            midpoint=shared,
            warnings=[*(w for w in metrics.warnings if w.code not in renewed), *findings],
            normalisation={n: w.overlap.updated(coverage=own.get(n, w.coverage)) for n, w in warps.items()},
            spaces=[space.entities for space in parse_spaces(member.output_spaces)],
            settings=metrics.settings | {"anatomy.longitudinal": True},
        )
        self.staging.add(previews_path(member.entities), self._previews.encode(member.storage))
        self.staging.add(store.metrics_path(member.entities), to_json(metrics))
        self.staging.amend(store.record_path(member.entities), {"Midpoint": stamp})
