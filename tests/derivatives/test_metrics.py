"""The typed documents, also as other tools write them."""

import json

import numpy as np
import pytest

from bids_hmri.core.errors import BadDataError
from bids_hmri.derivatives.members import read_member
from bids_hmri.derivatives.metrics import Metrics, Motion


def read(folder, **content):
    (path := folder / "sub-01_desc-qc_metrics.json").write_text(json.dumps(content))
    return read_member(folder, path)


def test_only_what_was_given_is_stored_under_its_key():
    metrics = Metrics(raw_snr=np.float32(2.5), motion={"T1w": Motion(mean_displacement=np.nan)})
    assert metrics.stored() == {"RawSNR": 2.5, "Motion": {"T1w": {"MeanDisplacement": None}}}


def test_another_tools_metrics_give_what_they_can(tmp_path):
    member = read(
        tmp_path,
        MotionDegradationIndex={"PDw": "3.5", "T1w": "n/a"},
        Motion={"T1w": 4},
        Site={"Name": "north"},
    )
    assert member.motion_indices == {"PDw": 3.5}
    assert member.metrics.stored()["Site"] == {"Name": "north"}


@pytest.mark.parametrize(
    ("content", "words"),
    [({"Warnings": "none"}, "Warnings does not have the form"), ({"FormatVersion": 99}, "Upgrade bids-hmri")],
)
def test_what_cannot_be_read_is_named(tmp_path, content, words):
    with pytest.raises(BadDataError, match=f"metrics.json.*{words}"):
        read(tmp_path, **content)
