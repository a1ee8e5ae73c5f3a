"""The real TemplateFlow client, on a folder of our own and a server that stands in for its bucket."""

import json
import os
import shutil
import subprocess
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import nibabel as nib
import numpy as np
import pytest

from bids_hmri import HmriError
from bids_hmri.derivatives import templateflow
from bids_hmri.derivatives.spaces import templateflow_facts
from tests.cohorts import save

# Like those of MNI152NLin2009cAsym: the coarser grid starts half a millimetre further out.
GRIDS = {"01": ((21, 25, 21), 1.0, (-10, -12, -8)), "02": ((11, 13, 11), 2.0, (-10.5, -12.5, -8.5))}
NAMES = ("label-GM_probseg", "label-WM_probseg", "desc-brain_mask")


def affine_of(label):
    return nib.affines.from_matvec(GRIDS[label][1] * np.eye(3), GRIDS[label][2])


class Home:
    def __init__(self, root):
        self.folder, self.bucket, self.fetched = root / "home/tpl-Own", root / "bucket/tpl-Own", []

    def fill(self, cached, names=NAMES, error=0):
        """What is not cached is an empty placeholder. `error` falsifies the description's origins."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for label, (shape, _, _) in GRIDS.items():
            for name in names:
                path = self.bucket / f"tpl-Own_res-{label}_{name}.nii.gz"
                save(path, 1 + np.indices(shape)[0] * ("mask" not in name), affine_of(label))
                (self.folder / path.name).write_bytes(path.read_bytes() * (label in cached))
        stated = {
            label: {"shape": shape, "zooms": [size] * 3, "origin": [x + error for x in origin]}
            for label, (shape, size, origin) in GRIDS.items()
        }
        stated["03"] = {"shape": [7, 9, 7], "zooms": [3] * 3, "origin": [-9, -12, -7]}
        stated["face"] = {"shape": [5, 2, 5], "zooms": [4] * 3, "origin": [-9, 9, -20]}
        (self.folder / "template_description.json").write_text(json.dumps({"res": stated}))
        for function in (
            templateflow.from_templateflow,
            templateflow.output_header,
            templateflow.template_digest,
        ):
            function.cache_clear()


@pytest.fixture
def home(tmp_path, monkeypatch):
    home = Home(tmp_path)

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            home.fetched.append(self.path)

    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=home.bucket.parent))
    Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    home.folder.mkdir(parents=True)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home.folder.parent))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    from templateflow import api, client

    own = client.TemplateFlowClient(home.folder.parent, s3_root=f"http://127.0.0.1:{server.server_port}")
    for name in ("templates", "ls", "get"):
        monkeypatch.setattr(api, name, getattr(own, name))
    yield home
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("cached", [("01",), ("02",), ("01", "02"), ()])
def test_the_grid_is_the_templates_own_whatever_is_cached(home, cached):
    home.fill(cached)
    templateflow.from_templateflow("Own")
    for size, label in ((None, "01"), (1.0, "01"), (2.0, "02")):
        header = templateflow.output_header("Own", size)
        assert header.shape == GRIDS[label][0]
        np.testing.assert_allclose(header.affine, affine_of(label))
    np.testing.assert_allclose(
        templateflow.output_header("Own", 4.0).affine, affine_of("01") @ np.diag([4, 4, 4, 1])
    )
    assert templateflow.output_header("Own", 3.0).affine[:3, 3].tolist() == [-9, -12, -7]
    assert len(home.fetched) == (0 if cached else 3)


def test_a_voxel_size_that_floats_cannot_hold_loses_no_slice(home, monkeypatch):
    monkeypatch.setitem(GRIDS, "01", ((260, 3, 3), 0.7, (-10, -12, -8)))
    home.fill(["01"])
    assert templateflow.output_header("Own", 0.7).shape == (260, 3, 3)


def test_a_wrong_description_is_not_trusted(home):
    home.fill(["01"], error=2)
    np.testing.assert_allclose(templateflow.output_header("Own", 2.0).affine, affine_of("02"))
    assert home.fetched == ["/tpl-Own/tpl-Own_res-02_label-GM_probseg.nii.gz"]


def test_a_grid_that_cannot_be_had_is_not_guessed(home):
    home.fill(["01"], error=2)
    shutil.rmtree(home.bucket)
    with pytest.raises(HmriError, match=r"cannot be had.*--env TEMPLATEFLOW_HOME"):
        templateflow.output_header("Own", 2.0)


def test_a_template_without_tissues_gets_them_from_its_t1w(home):
    home.fill(["01"], ("T1w", "desc-brain_mask"))
    grey, white, fluid = templateflow.from_templateflow("Own").tissues.data[:, :, 5, 5]
    assert (fluid[0], white[-1]) == (1, 1)
    assert grey[9:12].max() > 0.9


def test_a_damaged_file_and_a_misspelt_name(home):
    home.fill(["01"])
    damaged = home.folder / "tpl-Own_res-01_label-GM_probseg.nii.gz"
    damaged.write_bytes(damaged.read_bytes()[:-40])
    for name, words in (("Own", "truncated"), ("Owm", "Did you mean 'Own'")):
        with pytest.raises(HmriError, match=f"{words}.*TEMPLATEFLOW_HOME") as raised:
            templateflow.from_templateflow(name)
        assert raised.value.exit_code == 66


def test_the_fingerprint_follows_the_content_and_not_the_files_times(home):
    home.fill(["01"])
    before = templateflow_facts(["Own:res-2"], [])
    home.fill(["01", "02"])
    assert templateflow_facts(["Own:res-2"], []) == before
    home.fill(["01"])
    save(home.folder / "tpl-Own_res-01_label-WM_probseg.nii.gz", np.ones(GRIDS["01"][0]), affine_of("01"))
    assert templateflow_facts(["Own:res-2"], []) != before


APPTAINER = """#!/usr/bin/env bash
# Like the real one under --cleanenv, it passes on only what --env names.
kept=()
while [ "$1" != bids-hmri.sif ]; do
    [ "$1" = --env ] && kept+=("$2")
    [ "$1" = -B ] && echo "mounted $2"
    shift
done
env -i "${kept[@]}"
"""


@pytest.mark.parametrize("is_set", [True, False])
def test_the_job_array_takes_the_folder_into_the_container(tmp_path, is_set):
    folder = tmp_path / "my templates"
    for path in (folder, tmp_path / "bids/sub-01"):
        path.mkdir(parents=True)
    (tmp_path / "apptainer").write_text(APPTAINER)
    (tmp_path / "apptainer").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_ARRAY_TASK_ID": "1"}
    lines = subprocess.check_output(
        [
            "bash",
            Path(__file__).parents[2] / "containers/slurm-array.sh",
            tmp_path / "bids",
            tmp_path / "out",
        ],
        env=environment | ({"TEMPLATEFLOW_HOME": str(folder)} if is_set else {}),
        text=True,
    ).splitlines()
    assert [line in lines for line in (f"TEMPLATEFLOW_HOME={folder}", f"mounted {folder}")] == [is_set] * 2
