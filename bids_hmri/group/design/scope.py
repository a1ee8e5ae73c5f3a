"""What a model's values are of, as far as a reader could mistake that."""

from collections.abc import Iterator

from bids_hmri.core.catalogue import STRUCTURES
from bids_hmri.derivatives.metrics import NONE
from bids_hmri.group.design.sample import Sample
from bids_hmri.settings.group import VOLUME, GroupSettings


def scope_of(sample: Sample, settings: GroupSettings) -> list[str]:
    """Return sentences on the lesions and on the scale of PD."""
    damaged = {scan.person for row in sample.rows for scan in row if scan.metrics.is_damaged}
    sentences = []
    if damaged and set(sample.maps) != {VOLUME}:
        fate = "were left out, so the model tests only the tissue that looks normal"
        if settings.regions not in (None, STRUCTURES, "tissue"):
            fate = "count in the regions of this atlas, so a finding may come from them"
        sentences.append(f"The lesions of {len(damaged)} participant(s) {fate}.")
    return [*sentences, *what_pd_means(sample)]


def what_pd_means(sample: Sample) -> Iterator[str]:
    """Yield a sentence on what PD is relative to, if it is among the maps."""
    references = sorted({scan.metrics.steps.pd_calibration for row in sample.rows for scan in row} - {NONE})
    if references and "PDmap" in sample.maps:
        hidden = ", so a change of all white matter cannot show in it, and appears reversed in grey matter"
        is_white = any(reference.startswith("white matter") for reference in references)
        yield f"PD is relative to each participant's {' or '.join(references)}{hidden if is_white else ''}."
