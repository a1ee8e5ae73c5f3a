"""The lifelike head and scanner, against what they are meant to be."""

import numpy as np
import pytest

from bids_hmri.cli import tools
from bids_hmri.core.arrays import Grid, Volume, rigid, translation
from bids_hmri.simulation.damage import DAMAGE_VALUES
from bids_hmri.simulation.head import NUCLEUS_VALUES
from bids_hmri.simulation.lifelike import _outer_cortex
from bids_hmri.simulation.scanner import dephasing, dipole_field
from bids_hmri.simulation.session import Readout, read_out
from tests.anatomy_scores import labels_on
from tests.cohorts import save
from tests.harness import truth_of


def test_a_ball_has_the_textbook_dipole_field_in_an_oblique_image():
    grid = Grid((49, 49, 49), rigid([0, 0, 0], [0.4, 0, 0]))
    points = (grid.points() - grid.centre).reshape(*grid.shape, 3)
    radius = np.linalg.norm(points, axis=-1)
    field, shell = dipole_field(Volume(np.float32(radius < 6.5), grid.affine)), (radius > 10) & (radius < 16)
    expected = (
        np.sum(radius < 6.5)
        / (4 * np.pi * radius[shell] ** 3)
        * (3 * (points[shell, 2] / radius[shell]) ** 2 - 1)
    )
    assert np.linalg.norm(field[shell] - expected) < 0.1 * np.linalg.norm(expected)


def test_dephasing_equals_the_sum_over_a_voxel():
    hertz = np.tensordot([30.0, 0, -12], np.indices((3, 3, 3)), 1)
    inside = np.tensordot([30.0, 0, -12], (np.indices((40, 1, 40)) - 19.5) / 40, 1)
    assert dephasing(hertz, 0.02)[1, 1, 1] == pytest.approx(
        np.cos(2 * np.pi * 0.02 * inside).mean(), abs=1e-3
    )


def test_the_readout_shapes_the_noise_and_keeps_its_level(rng):
    grid = Grid((38, 38, 38), np.eye(4))
    readout = Readout(zero_filling=1.5, echo_correlation=0.3, odd_even=(2, 90))
    first, second = read_out(iter([np.full(grid.shape, 100.0)] * 2), grid, 2.0, readout, rng)
    assert second.mean() == pytest.approx(102j, abs=0.2)
    assert first.real.std() == pytest.approx(2, rel=0.03)
    assert np.corrcoef(first.real[1:].ravel(), first.real[:-1].ravel())[0, 1] == pytest.approx(
        np.sinc(1 / 1.5), abs=0.05
    )
    assert np.corrcoef(first.real.ravel(), second.real.ravel())[0, 1] == pytest.approx(0.3, abs=0.03)


def test_thinning_takes_its_depth_from_a_ball_of_cortex():
    radius = np.linalg.norm(np.indices((41, 41, 41)) - 20, axis=0)
    brain, white = (np.float32(np.clip(0.5 + (edge - radius) / 2, 0, 1)) for edge in (16, 12))
    lost = _outer_cortex(Volume(np.array([brain - white, white]), np.eye(4)), 0, 0.6)
    assert lost.sum() == pytest.approx(4 * np.pi * 15.7**2 * 0.6, rel=0.05)


def test_the_command_writes_a_lifelike_head_with_its_truth(tmp_path, capsys):
    options = "--voxel-size 4 --echoes 1 --lesions 4 --thinning 0.3 --dipole-field --partial-fourier 0.75"
    assert tools.main(["simulate", str(tmp_path), *options.split()]) == 2
    assert "need --lifelike" in capsys.readouterr().err
    assert tools.main(["simulate", str(tmp_path), "--lifelike", *options.split()]) == 0
    truth = truth_of(tmp_path)
    for name, (_, _, r2star, _) in list(NUCLEUS_VALUES.items())[:4]:  # the others fill no voxel of 4 mm
        inside = truth[f"label-{name}_probseg"] > 0.85
        assert truth["R2starmap"][inside].mean() == pytest.approx(r2star, rel=0.1)
        assert (truth["dseg"][inside] == 1).all()
    volume = 64 * truth["label-lesion_probseg"].sum()
    assert volume == pytest.approx(np.pi / 6 * (2 * 3**3 + 6**3 + 10**3), rel=0.2)
    assert 0.02 < truth["R1map"][truth["label-WM_probseg"] > 0.99].std() < 0.05


def test_each_kind_of_damage_has_its_values_and_oedema_spares_the_cortex(tmp_path, capsys):
    grid = Grid((50, 20, 20), translation([-50, -30, 20]) @ np.diag([2.0, 2, 2, 1]))
    kinds = 1 + np.indices(grid.shape)[0] // 10
    options = [
        "simulate",
        str(tmp_path / "bids"),
        "--lifelike",
        "--voxel-size",
        "4",
        "--echoes",
        "1",
        "--damage",
        str(tmp_path / "d.nii.gz"),
    ]
    save(tmp_path / "d.nii.gz", kinds + 1, grid.affine)
    assert tools.main(options) == 65
    assert "1 to 5" in capsys.readouterr().err
    save(tmp_path / "d.nii.gz", kinds, grid.affine)
    assert tools.main(options) == 0
    truth = truth_of(tmp_path / "bids")
    placed = labels_on(tmp_path / "d.nii.gz", truth)
    for label, (_, r1, _, _) in enumerate(DAMAGE_VALUES.values(), 1):
        share = truth["label-lesion_probseg"][placed == label]
        assert np.median(truth["R1map"][placed == label][share > 0.95]) == pytest.approx(
            r1, rel=0.35 if label == 1 else 0.15
        )
        assert (np.mean(truth["dseg"][placed == label] == 1) > 0.1) == (label <= 2)
