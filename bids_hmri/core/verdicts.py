"""Whether a job's results may be used. It goes by the warnings' codes, which stored results have too."""

from collections.abc import Iterable

VERDICTS = USABLE, DOUBTFUL, UNUSABLE = "usable", "doubtful", "unusable"

# These show that the maps are wrong throughout the brain. A fault that motion or an unusual but sound
# protocol can mimic does not belong here: to drop the people who moved would bias a cohort.
_CAUSES = (
    "copied-image",
    "images-disagree",
    "mirrored",
    "other-sequence",
    "transmit-inverted",
    "transmit-misplaced",
    "unicort-high-field",
    "unlike-scans",
)
_UNUSABLE = (*_CAUSES, "negative-map", "implausible-values")
# These show only that something is wrong. Beside a known cause, they would send the user the wrong way.
_SYMPTOMS = (
    "contrast-scale",
    "echoes-disagree",
    "few-valid-voxels",
    "implausible-values",
    "many-lesions",
    "motion",
    "negative-map",
    "normalisation-failed",
    "not-registered",
    "nothing-reliable",
    "partial-brain",
    "pd-variation",
    "receive-field-absent",
    "receive-scan-moved",
    "segmentation-failed",
    "uncorrected-motion",
    "unlike-shape",
    "weak-excitation",
)
# These tell of something that was mended or not made, and leave the maps as good as any.
_USABLE = (
    "atlas-skipped",
    "echo-scale",
    "length-unit",
    "map-not-made",
    "no-susceptibility",
    "phase-left-out",
    "phase-scale",
    "request-not-met",
    "supplied-map-gone",
    "transmit-units",
    "unused-metadata",
    "voxel-order",
)
VERDICT_BY_CODE = dict.fromkeys(_UNUSABLE, UNUSABLE) | dict.fromkeys(_USABLE, USABLE)


def verdict_of(code: str) -> str:
    """Return the verdict that a warning with this `code` brings on its job."""
    return VERDICT_BY_CODE.get(code, DOUBTFUL)


def gravest(verdicts: Iterable[str]) -> str:
    """Return the gravest of some `verdicts`."""
    return max(verdicts, key=VERDICTS.index, default=USABLE)


def is_cause(code: str) -> bool:
    """Tell whether a warning with this `code` names why the maps are wrong."""
    return code in _CAUSES


def is_symptom(code: str) -> bool:
    """Tell whether a warning with this `code` may merely follow from such a cause."""
    return code in _SYMPTOMS
