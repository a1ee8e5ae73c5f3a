"""The options that other BIDS Apps have taught people, the descriptor, and Windows."""

import json
import os
import shlex

import boutiques
import pytest

from bids_hmri.cli.app import main
from bids_hmri.cli.options import build_parser, settings_from
from bids_hmri.core.errors import UsageError


def parsed(*words):
    return build_parser().parse(["bids", "out", "participant", *words])


def test_the_usual_spellings_of_resources():
    run = settings_from(parsed("-w", "scratch", "--mem_mb", "8000", "--nthreads", "3")).run
    assert (run.work_dir, run.mem_gb, run.nprocs) == ("scratch", 8, 3)


@pytest.mark.parametrize("value", ["8G", "0", "nan"])
def test_megabytes_are_a_plain_number(value):
    with pytest.raises(UsageError, match="not a number of megabytes"):
        parsed("--mem-mb", value)


def test_windows_gets_a_remedy_and_runs_with_it(tiny, monkeypatch):
    tiny.standard().run()  # the libraries that it imports expect this system
    monkeypatch.delattr(os, "sysconf")
    assert tiny.call("--overwrite") == 2
    assert "Windows" in tiny.text
    assert "WSL 2" in tiny.text
    tiny.run("--overwrite", "--mem-gb", "4")


@pytest.fixture
def descriptor(tmp_path, capsys):
    assert main(["--bids-exec-spec"]) == 0
    (path := tmp_path / "descriptor.json").write_text(capsys.readouterr().out)
    return path


def test_the_descriptor_has_what_the_execution_specification_requires(descriptor):
    boutiques.validate(str(descriptor))
    content = json.loads(descriptor.read_text())
    assert content["custom"]["BIDSAppSpecVersion"]
    required = {"InputDataset", "OutputLocation", "AnalysisLevel", "Help", "ToolVersion"}
    assert required | {"SubjectLabel", "decay_fit", "mem_gb"} <= {entry["id"] for entry in content["inputs"]}


@pytest.mark.parametrize(
    "invocation",
    [
        {
            "InputDataset": ["/b"],
            "OutputLocation": "/o",
            "AnalysisLevel": "subject",
            "SubjectLabel": ["1", "2"],
        },
        {
            "bids_dir": "/b",
            "output_dir": "/o",
            "analysis_level": "participant",
            "participant_label": ["1", "2"],
        },
    ],
)
def test_boutiques_makes_one_command_of_either_set_of_ids(descriptor, invocation):
    made = boutiques.execute("simulate", str(descriptor), "-i", json.dumps(invocation | {"mem_mb": 500}))
    program, *words = shlex.split(made.shell_command)
    arguments = build_parser().parse(words)
    assert (program, str(arguments.bids_dir), str(arguments.output_dir)) == ("bids-hmri", "/b", "/o")
    assert (arguments.analysis_level, arguments.participant_label) == ("participant", ["1", "2"])
    assert settings_from(arguments).run.mem_gb == 0.5
