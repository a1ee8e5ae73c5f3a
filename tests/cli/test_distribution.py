"""The wheel, the layout and the version."""

import subprocess
import sys
import zipfile
from pathlib import Path

from bids_hmri import __version__

ROOT = Path(__file__).parents[2]


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    files = {
        path.relative_to(ROOT).as_posix()
        for path in ROOT.glob("bids_hmri/**/*.*")
        if "__pycache__" not in path.parts
    }
    assert files <= set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())


def test_versions_agree():
    assert f"ARG VERSION={__version__}\n" in (ROOT / "Dockerfile").read_text()
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()


def entries(folder):
    return [path for path in folder.iterdir() if path.name != "__pycache__"]


def test_folders_stay_small_and_the_tests_mirror_them():
    package = ROOT / "bids_hmri"
    assert len(entries(package)) <= 15
    folders = [path.parent for top in (package, ROOT / "tests") for path in top.rglob("__init__.py")]
    assert [folder for folder in folders if sum(map(Path.is_file, entries(folder))) > 18] == []
    tested = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert {folder.name for folder in tested if not (package / folder).is_dir()} == {"releases"}
