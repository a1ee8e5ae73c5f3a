"""Choosing between the scans of a contrast that was scanned again."""

from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Volume
from bids_hmri.core.errors import HmriError
from bids_hmri.core.findings import Journal
from bids_hmri.core.names import natural_key
from bids_hmri.dataset.contrasts import ContrastSet
from bids_hmri.dataset.plan import EchoTrain
from bids_hmri.dataset.sidecars.comparison import are_made_alike
from bids_hmri.numerics.spatial.alignment import register_rigid

_SUMMED = 4  # echoes
_UNLIKE, _UNREADABLE = 2.0, 4.0
_CLEARLY_WORSE = 1.1  # times the variance that the better scan leaves unexplained


def take_better_scans(owner: ContrastSet, journal: Journal) -> ContrastSet:
    """Return the set with the best scan of each contrast, whose `rivals` are then the others."""
    contrasts = list(owner.contrasts)
    for n, contrast in enumerate(owner.contrasts):
        if contrast.rivals and len(contrasts) > 1:
            others = sorted((c for c in contrasts if c is not contrast), key=lambda c: bool(c.rivals))
            contrasts[n] = _best(contrast, others[0], journal)
    return replace(owner, contrasts=tuple(contrasts))


def _best(contrast: EchoTrain, judge: EchoTrain, journal: Journal) -> EchoTrain:
    """Blur and ghosts both make a scan fit another contrast less well. In a tie, the later one is meant."""
    scans = [replace(contrast, rivals=()), *contrast.rivals]
    scans.sort(key=lambda train: natural_key(train.echoes[0].entities.get("run", "")))
    image = _early_sum(judge)

    def misfit(train: EchoTrain) -> float:
        """From 0 to 1 for a scan that can be used at all."""
        try:
            found = np.nan_to_num(1 - register_rigid(image, _early_sum(train)).agreement, nan=1.0)
        except HmriError as error:
            journal.note(str(error))
            return _UNREADABLE
        return found if are_made_alike([judge.echoes[0], train.echoes[0]]) else _UNLIKE + found

    misfits = np.array([misfit(train) for train in scans])
    chosen = int(np.flatnonzero(misfits <= _CLEARLY_WORSE * misfits.min())[-1])
    best = scans.pop(chosen)
    why = "the latest, and as good as any"
    if np.delete(misfits, chosen).min() > _CLEARLY_WORSE * misfits[chosen] or chosen < len(scans):
        why = f"the one that agrees best with the {judge.name}"
    journal.note(
        f"The {contrast.name} was scanned again. Of its repeats, that of {best.echoes[0].relative} is used: "
        f"it is {why}. To use another, exclude this one in decisions.tsv."
    )
    return replace(best, rivals=tuple(scans))


def _early_sum(train: EchoTrain) -> Volume:
    images = [scan.read() for scan in train.echoes[:_SUMMED]]
    return images[0].like(np.sum([image.data for image in images], axis=0))
