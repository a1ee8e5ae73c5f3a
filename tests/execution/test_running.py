"""Resuming, being killed, full disks, shared folders and clusters."""

import errno
import hashlib
import itertools
import json
import os
import pty
import resource
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from bids_hmri import load_settings
from bids_hmri.cli.app import main
from bids_hmri.core import documents as files
from bids_hmri.core.errors import UsageError
from bids_hmri.execution.resources import Allocation, allocate, available_cpus, available_memory
from bids_hmri.execution.scheduling import Outcome, run_locally
from bids_hmri.participant.planning import plan_participant
from tests.cohorts import write_cohort
from tests.harness import Results, assert_registered
from tests.processes import Job, kill_before_change
from tests.tiny import B1, assert_true_maps

OPTIONS = ["--no-anatomy", "--no-align", "--skip-bids-validation"]


def people(tiny, count):
    for n in range(1, count + 1):
        tiny.weighted(f"sub-0{n}_acq-{{c}}_echo-{{e}}_flip-{{f}}_mt-{{mt}}_MPM").add(f"sub-0{n}_TB1map", B1)
    return tiny


def command(tiny, *options):
    return [tiny.root, tiny.output, "participant", *OPTIONS, *options]


def digests(root, pattern="sub-*/*/*.nii.gz"):
    return {
        path.relative_to(root): hashlib.sha256(path.read_bytes()).digest()
        for path in root.glob(pattern)
        if path.is_file()
    }


def test_finished_work_is_skipped_and_redone_for_a_stated_reason(tiny):
    results = tiny.standard().run()
    before, mine = digests(tiny.root, "**/*"), results.path("desc-mine_R1map.nii.gz")
    mine.write_text("not ours")
    tiny.run("--mem-gb", "5", "--formula", "age")
    assert "skipped" in tiny.text
    tiny.run("--set", "maps.errors=false")
    assert "because the setting maps.errors changed" in tiny.text
    assert "desc-error_R1map" not in results
    assert digests(tiny.root, "**/*") == before
    results.path("MTsat.nii.gz").unlink()
    tiny.run("--set", "maps.errors=false")
    assert "sub-01_MTsat.nii.gz is missing" in tiny.text
    tiny.edit("*T1w*", FlipAngle=20).run("--set", "maps.errors=false")
    assert "because the input sub-01/anat/sub-01_acq-T1w_echo-1" in tiny.text
    assert mine.read_text() == "not ours"


def test_a_killed_run_leaves_nothing_partial_and_a_rerun_is_identical(moved):
    assert_registered(moved.run())
    expected, unfinished = digests(moved.output), 0
    words = [
        moved.root,
        moved.output,
        "participant",
        "--no-anatomy",
        "--skip-bids-validation",
        *moved.OPTIONS,
    ]
    for count in itertools.count(2, 29):
        moved.run("--decay-fit", "ols")
        killed = Job(*words, prepare=partial(kill_before_change, count, moved.output)).wait()
        if killed.returncode == 0:
            break
        assert killed.returncode == -signal.SIGKILL
        images = list(moved.output.rglob("*.nii.gz"))
        assert all(np.isfinite(nib.load(path).get_fdata()).all() for path in images)
        fits = {
            json.loads(path.read_text()).get("Steps", {}).get("DecayFit")
            for path in moved.output.rglob("*.json")
        } - {None}
        assert len(fits) <= 1, "old and new results are never mixed"
        if Results(moved.output).path("desc-qc_metrics.json").exists():
            assert len(images) == len(expected) - (fits == {"ols"}), "only the robust fit maps its weights"
        else:
            unfinished += 1
            assert main([str(moved.root), str(moved.output), "group"]) == 66
        moved.run()
        assert digests(moved.output) == expected
        assert not (moved.output / "sub-01/.staging").exists()
    assert unfinished >= 2


@pytest.mark.parametrize("room", [0, 8, 40])
def test_a_full_disk_gives_73_and_keeps_earlier_results(tiny, monkeypatch, room):
    tiny.standard().run()
    before, real_open, written = digests(tiny.output), Path.open, []

    def filling(path, mode="r", *arguments, **options):
        written.append(mode == "wb")
        if mode == "wb" and sum(written) > room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real_open(path, mode, *arguments, **options)

    monkeypatch.setattr(files.Path, "open", filling)
    assert tiny.call("--decay-fit", "ols") == 73
    assert "No space left" in tiny.text
    assert digests(tiny.output) == before


def test_eight_jobs_share_one_output_folder(tiny):
    people(tiny, 7)
    jobs = [Job(*command(tiny, "--participant-label", f"0{n % 7 + 1}")) for n in range(8)]
    logs = [job.wait().stderr for job in jobs]
    assert [job.returncode for job in jobs] == [0] * 8, logs
    assert sum("skipped" in log for log in logs) == 1
    for n in range(1, 8):
        assert_true_maps(Results(tiny.output, f"0{n}"))
    assert json.loads((tiny.output / "dataset_description.json").read_text())["DatasetType"] == "derivative"


def test_two_datasets_share_one_work_folder(tmp_path):
    def start(name, work):
        words = [
            tmp_path / name / "bids",
            tmp_path / name / "out",
            "group",
            "--formula",
            "age",
            "--permutations",
            "100",
            "--work-dir",
            tmp_path / work,
        ]
        return Job(*words)

    for seed, name in enumerate("ab"):
        write_cohort(tmp_path / name, seed=seed)
    assert [job.wait().returncode for job in [start("a", "work"), start("b", "work")]] == [0, 0]
    shared = digests(tmp_path, "*/out/group/model-*/*.nii.gz")
    assert [job.wait().returncode for job in [start("a", "own-a"), start("b", "own-b")]] == [0, 0]
    assert digests(tmp_path, "*/out/group/model-*/*.nii.gz") == shared


def test_one_corrupt_participant_fails_alone(tiny):
    (path,) = people(tiny, 3).files("sub-02*T1w_echo-2*.nii.gz")
    good = path.read_bytes()
    nib.Nifti1Image(np.zeros((9, 8, 7), np.float32), nib.load(path).affine).to_filename(path)
    assert tiny.call("--nprocs", "2") == 65
    assert "1 of 3 participant(s) failed" in tiny.text
    assert "sub-03: writing" in tiny.text, "the workers' progress reaches the log"
    assert_true_maps(Results(tiny.output, "03"))
    assert "Processing failed" in (tiny.output / "sub-02.html").read_text()
    path.write_bytes(good)
    tiny.run()
    assert "Processing failed" not in (tiny.output / "sub-02.html").read_text()


def test_too_little_memory_is_refused_at_the_start(tiny):
    tiny.standard().stops("needs about", "--mem-gb", options=["--mem-gb", "0.1"], code=2)
    assert not tiny.output.exists()


def process_id_unless_killed(plan):
    if plan.label == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    return Outcome(plan.label, message=str(os.getpid()))


def test_processes_serve_several_participants_and_a_killed_one_is_replaced():
    plans = [SimpleNamespace(label=label) for label in ("1", "killed", *"23456")]
    outcomes = list(run_locally(process_id_unless_killed, plans, 2))
    assert sorted(outcome.label for outcome in outcomes if not outcome.exit_code) == list("123456")
    assert [outcome.label for outcome in outcomes if "was killed" in outcome.message] == ["killed"]
    assert len({outcome.message for outcome in outcomes if not outcome.exit_code}) <= 3


def test_where_memory_is_tight_the_head_is_measured(tiny, rng):
    def in_air(image):
        data = np.abs(rng.normal(0, 2, (90, 90, 90)))
        data[25:65, 25:65, 25:65] = image.get_fdata().mean()
        return data

    tiny.weighted(protocol={"PDw": (6, 0.025, False)}, pattern="sub-01_echo-{e}_MEGRE").rewrite("*", in_air)

    def allocated(**values):
        settings = load_settings(values={"anatomy.enabled": False, "run.nprocs": 2} | values)
        return allocate(plan_participant(tiny.root, "01", (), settings).jobs, 2, settings)

    tight = {"run.mem_gb": 0.46}  # between a third of the image and all of it
    assert allocated(**tight) == Allocation(workers=1, threads=2)
    with pytest.raises(UsageError, match=r"needs about 0\.5 GB"):
        allocated(**tight, **{"maps.mask_air": False})


def test_only_a_run_that_compiles_says_so(tmp_path):
    program = (
        "import logging; logging.basicConfig(level='INFO')\n"
        "import numpy as np; from bids_hmri.numerics.stats.tfce import Enhancer\n"
        "Enhancer(np.ones((2, 2, 2), bool)).enhance(np.ones(8))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True
        )
        for _ in range(2)
    )
    assert first.stderr.count("only the first time") == 1 and second.stderr == ""


def test_a_foreign_output_folder_is_refused(tiny):
    tiny.output.mkdir()
    (tiny.output / "dataset_description.json").write_text('{"Name": "fMRIPrep"}')
    tiny.standard().stops("did not make", code=2)


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "100000 100000",
                "job/step/cpu.max": "max 100000",
                "job/memory.max": "3000000",
                "job/step/memory.max": "max",
            },
        ),
        (
            "4:cpu:/job\n3:memory:/job",
            {
                "cpu/job/cpu.cfs_quota_us": "50000",
                "cpu/cpu.cfs_quota_us": "-1",
                "memory/job/memory.limit_in_bytes": "3000000",
            },
        ),
    ],
)
def test_control_groups_limit_the_defaults(tmp_path, line, limits):
    for name, text in (limits | {"own": line}).items():
        files.write_file(tmp_path / name, text)
    assert (available_cpus(tmp_path, tmp_path / "own"), available_memory(tmp_path, tmp_path / "own")) == (
        1,
        3e6,
    )


@pytest.mark.parametrize("variable", ["SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS", "PBS_NUM_PPN"])
def test_a_queue_that_does_not_confine_its_jobs_is_honoured(monkeypatch, tmp_path, variable):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    for value, cpus in (("3", 3), ("0", 64), ("many", 64), ("128", 64)):
        monkeypatch.setenv(variable, value)
        assert available_cpus(tmp_path, tmp_path / "none") == cpus


@pytest.mark.parametrize(
    "variables", [{"SLURM_MEM_PER_NODE": "200"}, {"SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_PER_TASK": "2"}, {}]
)
def test_a_queues_memory_and_the_limits_of_the_process_are_honoured(tiny, monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    if not variables:
        monkeypatch.setattr(
            resource, "getrlimit", lambda kind: (2e8 if kind == resource.RLIMIT_AS else -1, -1)
        )
    tiny.standard().stops("this job was given 0.2 GB", code=2)


def test_a_terminal_gets_a_progress_bar_and_a_log_plain_lines(tiny):
    tiny.standard().run()
    assert "\x1b" not in tiny.text
    ours, theirs = pty.openpty()
    process, shown = (
        subprocess.Popen(
            [sys.executable, "-m", "bids_hmri", *command(tiny, "--overwrite")],
            stderr=theirs,
            env=os.environ | {"TERM": "xterm"},
        ),
        b"",
    )
    os.close(theirs)
    with pytest.raises(OSError, match="Input/output"):
        while True:
            shown += os.read(ours, 4096)
    assert process.wait() == 0
    assert "━" in shown.decode()


def test_the_validators_objections_are_warnings_about_the_selected_only(tiny):
    people(tiny, 2).edit("sub-02*MPM", drop=["MTState"])
    for label, objects in (("01", False), ("02", True)):
        assert (
            main(
                [
                    str(tiny.root),
                    str(tiny.output),
                    "participant",
                    "--no-anatomy",
                    "--participant-label",
                    label,
                ]
            )
            == 0
        )
        text = tiny.capsys.readouterr().err
        assert ("validator objects: SIDECAR_KEY_REQUIRED MTState" in text) == objects
        assert ("#validator-objects" in text) == objects
        assert "#validator-failed" not in text


def test_help_imports_no_numerical_library():
    probe = (
        "import sys; from bids_hmri.cli.options import build_parser; build_parser().format_help(); "
        "print('numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == "False"


def test_a_failure_stands_until_its_own_session_succeeds_and_withdrawn_scans_are_named(tiny):
    for session in "ab":
        tiny.weighted(f"sub-01_ses-{session}_acq-{{c}}_echo-{{e}}_flip-{{f}}_mt-{{mt}}_MPM")
    tiny.run()
    tiny.edit("*ses-a*T1w*", FlipAngle=None)
    assert tiny.call("--session-label", "a") == 65
    tiny.run("--session-label", "b")
    assert "Processing failed" in (tiny.output / "sub-01.html").read_text()
    assert "#withdrawn-scan" not in tiny.text
    tiny.remove("*ses-a*").run()
    assert "its scans have left the dataset: sub-01_ses-a." in tiny.text
    assert "#withdrawn-scan" in tiny.text
