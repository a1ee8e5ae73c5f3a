"""What a model asks: each contrast with its meaning, its resampling, and what could confound it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_hmri.arrays import Array
from bids_hmri.group.covariates import MOTION_CHANGE
from bids_hmri.results.group import Question, Row
from bids_hmri.settings.schema import Group
from bids_hmri.stats.designs.confounding import association_p
from bids_hmri.stats.designs.design import Design
from bids_hmri.stats.designs.meaning import explain
from bids_hmri.stats.schemes import choose_scheme


def pose_questions(
    design: Design, rows: Sequence[Row], indices: pd.DataFrame, variables: Sequence[str], settings: Group
) -> tuple[Design, tuple[Question, ...]]:
    """The design comes back with a sensible contrast beside each that misleads."""
    sessions = [f"ses-{label.removeprefix('ses-')}" for label in reversed(settings.session_change or ())]
    design, meanings = explain(design, " minus ".join(sessions))
    suspects, questions = _unmodelled_quality(rows, indices, variables, settings), []
    for hypothesis in design.hypotheses:
        meaning = meanings[hypothesis.name]
        scheme = choose_scheme(design, hypothesis, settings.permutations, settings.resampling == "relabel")
        confounds = {
            n: association_p(design, hypothesis, v) for n, v in suspects.items() if not meaning.misleads
        }
        questions.append(Question(hypothesis, meaning, scheme, confounds))
    return design, tuple(questions)


def _unmodelled_quality(
    rows: Sequence[Row], indices: pd.DataFrame, variables: Sequence[str], settings: Group
) -> dict[str, Array]:
    """The quality indices that the model leaves out, under the names by which it could take them in."""
    if settings.quality_columns:
        # One number for each person cannot tell which of two sessions was the worse.
        names = [name for name in indices if name not in variables and not settings.session_change]
        return {name: indices[name].to_numpy(float) for name in names}
    means = np.array([[member.measures().get("mdi_mean", np.nan) for member in row] for row in rows])
    if np.isnan(means).any() or any(name.startswith("mdi_") for name in variables):
        return {}
    return (
        {MOTION_CHANGE: means[:, 1] - means[:, 0]} if settings.session_change else {"mdi_mean": means[:, 0]}
    )
