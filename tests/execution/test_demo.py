import numpy as np

from bids_hmri.cli import tools
from tests.cohorts import save


def test_a_demo_of_another_voxel_size_is_not_taken_up(tmp_path, capsys):
    for n in range(1, 7):
        (tmp_path / f"bids/sub-0{n}").mkdir(parents=True)
    truth = tmp_path / "bids/derivatives/truth/sub-01/anat/sub-01_dseg.nii.gz"
    save(truth, np.ones((2, 2, 2)), np.diag([3.0, 3, 3, 1]))
    assert tools.main(["demo", str(tmp_path), "--participants", "6", "--voxel-size", "2"]) == 2
    assert "not a demo of 6 participants at 2 mm" in capsys.readouterr().err
