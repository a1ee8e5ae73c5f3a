"""Programs that were written against a release keep working, and what it stored still opens."""

import json
import shutil
import tarfile
import tomllib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import bids_hmri
from bids_hmri.cli import app, tools
from bids_hmri.derivatives.members import metrics_files, read_member
from bids_hmri.derivatives.metrics import Provenance
from bids_hmri.derivatives.transforms import read_warp
from bids_hmri.settings.loading import FORMER_DEFAULTS
from tests.cohorts import copy_first_participant
from tests.harness import quick_warps
from tests.neighbours import misread_by_pybids
from tests.releases import record

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def promised(release):
    return json.loads((release / "interface.json").read_text())


@pytest.fixture(scope="module")
def unpacked(release, tmp_path_factory):
    with tarfile.open(release / "stored.tar.xz") as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("release"), filter="data")
    return folder


@pytest.fixture
def stored(unpacked, monkeypatch):
    """The tests of a release share it, so the one that replaces a model comes last."""
    monkeypatch.chdir(unpacked)
    return unpacked / "out"


def run(command):
    program, *words = command.split()
    assert (app if program == "bids-hmri" else tools).main(words) == 0


def flat(settings):
    return {
        f"{section}.{key}": value
        for section, values in settings.items()
        if isinstance(values, dict)
        for key, value in values.items()
    }


def test_every_flag_and_choice_is_still_there(promised):
    today = record.interface()["flags"]
    for command, flags in promised["flags"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(today[command][flag]), f"{command} {flag}"


def test_every_public_name_takes_the_same_arguments(promised):
    assert [name for name in promised["names"] if not hasattr(bids_hmri, name)] == []
    for name, arguments in promised["arguments"].items():
        today = record.interface()["arguments"][name]
        assert today[: len(arguments)] == arguments
        assert all(default is not None for _, _, default in today[len(arguments) :])


def test_an_old_settings_file_still_selects_the_old_defaults(promised, stored, tmp_path):
    version = tomllib.loads((stored / "logs/settings.toml").read_text())["format"]
    (tmp_path / "old.toml").write_text(f"format = {version}")
    selected = flat(bids_hmri.load_settings(tmp_path / "old.toml").model_dump(mode="json"))
    assert flat(promised["settings"]).items() <= selected.items()
    assert FORMER_DEFAULTS.get(version, {}).keys() <= selected.keys()


def test_stored_settings_open_whole(stored):
    paths = list(stored.rglob("*settings.toml"))
    assert len(paths) > 8
    for path in paths:
        opened = flat(bids_hmri.load_settings(path).model_dump(mode="json"))
        assert flat(tomllib.loads(path.read_text())).items() <= opened.items()


def test_stored_metrics_and_steps_open_whole(stored):
    paths = metrics_files(stored)
    assert len(paths) == 6
    for path in paths:
        metrics = read_member(stored, path).metrics
        assert json.loads(json.dumps(metrics.stored())) == json.loads(path.read_text())
        assert metrics.model_extra == metrics.steps.model_extra == {}, "every key has a typed field"
    sidecar = stored / "sub-01/anat/sub-01_R1map.json"
    assert json.loads(json.dumps(Provenance.read(sidecar).stored())) == json.loads(sidecar.read_text())


def test_a_stored_warp_opens(stored):
    point = np.array([[2.0, 4, 2]], np.float32)
    shift = 2 * np.arange(3 * 4**3).reshape(3, 4, 4, 4)[:, 1, 2, 1] / 1000
    np.testing.assert_allclose(
        read_warp(Path("warp.h5")).to_head(point)[0], point[0] + shift + [1, 2, 3], atol=1e-4
    )


def test_pages_are_made_from_stored_results(stored):
    run("bids-hmri bids out participant --participant-label 01 --reports-only")
    run("bids-hmri bids out group --reports-only")
    assert "actual flip" in (stored / "sub-01.html").read_text()
    page = (stored / "group.html").read_text()
    assert all(words in page for words in ("sub-06", "MvsF", "age (t)"))


def test_stored_models_run_again_on_stored_maps(stored):
    folder = stored / "group/model-sex"
    effects = {path: nib.load(path).get_fdata() for path in folder.glob("*stat-effect*.nii.gz")}
    shutil.copy(folder / "model-sex_settings.toml", "again.toml")
    shutil.rmtree(folder)
    run("bids-hmri bids out group --config-file again.toml")
    assert len(effects) == 2
    for path, before in effects.items():
        np.testing.assert_allclose(nib.load(path).get_fdata(), before, atol=1e-6)


@quick_warps()
def test_every_output_name_is_still_written(tmp_path, monkeypatch, capsys, rng):
    monkeypatch.chdir(tmp_path)
    Path("model.json").write_text(json.dumps(record.MODEL))
    simulation, participant_level, *group_levels = record.COMMANDS
    run(simulation)
    run(f"{participant_level} --participant-label 01")
    for number in range(2, 7):
        copy_first_participant(f"sub-0{number}", rng)
    for command in group_levels:
        run(command)
    assert misread_by_pybids(Path("out").absolute(), others=r"/sub-0[2-6]") == []
    for release in RELEASES:
        names = (release / "outputs.txt").read_text().split()
        assert [name for name in names if not Path("out", name).exists()] == [], release.name

    with tarfile.open(RELEASES[0] / "stored.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    capsys.readouterr()
    run(f"{participant_level} --participant-label 01 --no-anatomy")
    assert f"it was made by version {RELEASES[0].name}" in "".join(capsys.readouterr())
