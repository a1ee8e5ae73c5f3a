"""What a release stored still opens, whole."""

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
from bids_hmri.derivatives.models import model_files, read_model_record
from bids_hmri.derivatives.transforms import read_warp
from bids_hmri.settings.loading import SETTINGS_FORMAT
from tests.cohorts import copy_first_participant
from tests.harness import quick_warps
from tests.neighbours import misread_by_pybids
from tests.releases import record

HERE = Path(__file__).parent
FIRST, LATEST = HERE / "0.1.0.tar.xz", HERE / "0.7.0.tar.xz"
RETIRED = {"receive.auto": "joint", "group.resampling": "auto"}  # each is what is now always done


@pytest.fixture(scope="module", params=[FIRST, LATEST], ids=lambda path: path.name)
def unpacked(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(request.param) as archive:
        archive.extractall(folder, filter="data")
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


def leaves(value, key=()):
    if not isinstance(value, dict | list | tuple):
        return {key: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: leaf for name, part in parts for k, leaf in leaves(part, (*key, name)).items()}


def assert_opens_whole(path):
    opened = flat(bids_hmri.load_settings(path).model_dump(mode="json"))
    assert flat(tomllib.loads(path.read_text())).items() <= (opened | RETIRED).items()


@pytest.mark.parametrize("number", range(1, SETTINGS_FORMAT + 1))
def test_a_saved_settings_file_of_each_format_opens_whole(number):
    path = HERE / f"settings/format-{number}.toml"
    assert tomllib.loads(path.read_text())["format"] == number
    assert_opens_whole(path)


def test_stored_settings_open_whole(stored):
    paths = list(stored.rglob("*settings.toml"))
    assert len(paths) > 8
    for path in paths:
        assert_opens_whole(path)


def test_stored_metrics_and_steps_open_whole(stored):
    paths = metrics_files(stored)
    assert len(paths) == 6
    for path in paths:
        metrics, content = read_member(stored, path).metrics, json.loads(path.read_text())
        content["Settings"] = {k: v for k, v in content["Settings"].items() if RETIRED.get(k, ...) != v}
        assert json.loads(json.dumps(metrics.stored())) == content
        assert metrics.model_extra == metrics.steps.model_extra == {}, "every key has a typed field"
    sidecar = stored / "sub-01/anat/sub-01_R1map.json"
    assert json.loads(json.dumps(Provenance.read(sidecar).stored())) == json.loads(sidecar.read_text())


def test_stored_models_open_whole(stored):
    paths, models = (
        sorted(stored.glob("group/*/*_model.json")),
        [read_model_record(path) for path in model_files(stored)],
    )
    assert [model.name for model in models] == ["age", "sex"]
    for path, model in zip(paths, models, strict=True):
        assert model.model_extra == {}, "every key has a typed field"
        content = json.loads(path.read_text())
        assert content["Settings"].pop("resampling", "auto") == RETIRED["group.resampling"]
        for contrast, read in zip(content["Contrasts"], model.contrasts, strict=True):
            ways = [(contrast["Resampling"], contrast["Resamplings"])] if "Resampling" in contrast else []
            assert [(way.name, way.resamplings) for way in read.ways] == ways
        assert leaves(content).items() <= leaves(model.stored()).items()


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
    assert "sub-06" in page
    is_first = json.loads((stored / "group/model-sex/model-sex_model.json").read_text())["Version"] == "0.1.0"
    # The first release's p-values could be too small, so its findings are kept out of the page.
    assert ("out of date" in page) == ("p-values are too small" in page) == is_first
    assert all((words in page) != is_first for words in ("least p =", "MvsF (", "age (t)"))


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
def test_the_same_commands_still_write_the_stored_names_and_redo_old_results(
    tmp_path, monkeypatch, capsys, rng
):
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
    with tarfile.open(LATEST) as archive:
        assert [name for name in archive.getnames() if name != "warp.h5" and not Path(name).exists()] == []

    with tarfile.open(FIRST) as archive:
        archive.extractall(tmp_path, filter="data")
    capsys.readouterr()
    run(f"{participant_level} --participant-label 01 --no-anatomy")
    assert "it was made by version 0.1.0" in "".join(capsys.readouterr())
