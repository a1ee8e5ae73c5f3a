"""The manual's commands and links. `make pictures` runs the tutorial, which is too long for a test."""

import pkgutil
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from bids_hmri.cli import app, options, tools
from tests.cohorts import copy_first_participant
from tests.manual import DOCS, commands, examples, run_example

ROOT, TUTORIAL, USAGE = DOCS.parent, DOCS / "tutorial.md", DOCS / "usage.md"


def test_the_manuals_examples_run(tmp_path, monkeypatch, rng):
    """In this process. Only the first participant is processed, and the others are altered copies."""
    monkeypatch.chdir(tmp_path)
    blocks = [
        block
        for page in [USAGE, *sorted({*DOCS.glob("*.md")} - {USAGE, TUTORIAL})]
        for block in examples(page)
    ]
    assert len(blocks) > 5
    for language, code in blocks:
        if language == "python":
            run_example(language, code, tmp_path)
            continue
        assert len(commands(code)) == len(code.splitlines())
        for program, words in commands(code):
            main, words = app.main if program == "bids-hmri" else tools.main, shlex.split(words)
            processes = "participant" in words and "--dry-run" not in words
            assert main([*words, *["--participant-label", "01"] * processes]) == 0, words
            for other in sorted(tmp_path.glob("bids/sub-*"))[1:] if processes else ():
                copy_first_participant(other.name, rng)


@pytest.mark.parametrize("page", [TUTORIAL, ROOT / "README.md"], ids=lambda page: page.name)
def test_the_other_commands_are_understood(page):
    calls = commands("".join(code for _, code in examples(page)) or page.read_text())
    assert len(calls) > 1
    for program, words in calls:
        if program == "bids-hmri":
            options.settings_from(options.build_parser().parse(shlex.split(words)))
        else:
            tools._build_parser().parse(shlex.split(words))


def test_links_from_outside_the_manual_lead_somewhere():
    for page in ROOT.glob("*.md"):
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (ROOT / target).exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (ROOT / target).read_text(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_sites_build_fails_on_a_broken_link(tmp_path):
    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    for page in DOCS.glob("*.md"):
        (tmp_path / "docs" / page.name).write_text("# Page")
    (tmp_path / "docs/index.md").write_text("[a](absent.md) [b](usage.md#absent)")
    done = subprocess.run(
        [sys.executable, "-m", "mkdocs", "build"], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode != 0
    assert "2 warnings in strict mode" in done.stdout + done.stderr


def test_the_architectures_files_and_functions_exist():
    page = (DOCS / "architecture.md").read_text()
    files = re.findall(r"`([a-z_/]+\.py)`", page)
    functions = re.findall(r"\| `((?:\w+\.){2,}\w+)`", page)
    assert len(files) > 20 and len(functions) > 20
    assert [name for name in files if not list(ROOT.glob(f"bids_hmri/**/{name}"))] == []
    for name in functions:
        assert pkgutil.resolve_name(
            f"bids_hmri.{'' if name.startswith('participant') else 'numerics.'}{name}"
        )
