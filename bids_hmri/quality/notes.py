"""What a run mended or could not check. It needs nothing of the user, so it is no warning."""

from bids_hmri.results.run import RunResult, TransmitField


def note_small_object(scale: float) -> list[str]:
    if scale == 1:
        return []
    return [
        f"The object has {scale:g} times the size of a human head, and the default lengths of smoothing and "
        "of the checks are scaled with it."
    ]


def note_transmit(transmit: TransmitField) -> list[str]:
    if not (transmit.scan and transmit.rim_voxels):
        return []
    return [
        f"{transmit.scan.name} fades into the zeros around it, as if it was masked and then resampled. The "
        f"{transmit.rim_voxels:,} voxels of that dark rim are replaced by the field's continuation."
    ]


def note_run(run: RunResult) -> list[str]:
    notes = note_small_object(run.reference.scale)
    if count := sum(image.count for aligned in run.aligned for image in aligned.intensities.saturation):
        notes.append(f"{count:,} saturated samples of {run.plan.prefix} get no weight.")
    return notes
