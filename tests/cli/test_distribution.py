"""The manual's commands, the wheel and the descriptor."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

from bids_hmri import __version__

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "docs/usage.md",
    *sorted({ROOT / "README.md", *ROOT.glob("docs/*.md")} - {ROOT / "docs/usage.md"}),
]


def one_cpu():
    """With more, each participant would get a process of its own, and import everything again."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def test_the_manuals_examples_run(tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    blocks = [
        block for page in PAGES for block in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.S)
    ]
    assert len(blocks) > 5
    for language, code in blocks:
        command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        done = subprocess.run(
            command,
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            check=False,
            preexec_fn=one_cpu,
        )
        assert done.returncode == 0, code + done.stderr


def test_the_manuals_links_lead_somewhere():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert [(page.name, target) for page, target in links if not (page.parent / target).exists()] == []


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
