"""Removing the face from a job's images and pictures."""

from collections.abc import Iterator

from bids_hmri.core.arrays import Array
from bids_hmri.derivatives.metrics import FACE_KEPT, FACE_REMOVED, Metrics
from bids_hmri.numerics.anatomy.face import Face
from bids_hmri.participant.segment.anatomy import Segmentation
from bids_hmri.participant.segment.review import LEAST_BRAIN_DICE
from bids_hmri.participant.workspace import Reference, Workspace

_STAYS = "If the scans show a face, so do the images and the report, because {}."


def remove_face(found: Segmentation, reference: Reference, work: Workspace) -> Array | None:
    """Let the job's images be written, and return the face as (voxels,) over the head if it is removed."""
    anatomy, warped = found.anatomy, found.normalisation
    # The user's tissue maps may be an animal's, which the template does not place.
    if work.settings.output.keep_face or not (anatomy and warped and warped.dice >= LEAST_BRAIN_DICE):
        keep_face(work)
        return None
    face = Face.beside(anatomy.tissues.like(anatomy.brain), warped.template, warped.warp.affine)
    inside = face.within(reference.region)
    work.defacer.release(inside)
    work.previews.hide(face.holds)
    work.record(face=FACE_REMOVED)
    return inside


def keep_face(work: Workspace) -> None:
    """Let the job's images be written whole, and say so."""
    why = "--keep-face was given" if work.settings.output.keep_face else "no brain was found in them"
    work.defacer.release(None)
    work.journal.note(_STAYS.format(why))
    work.record(face=FACE_KEPT)


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if metrics.face == FACE_REMOVED:
        yield "The face was removed from all images."
