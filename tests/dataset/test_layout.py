"""Listing a participant's files, wherever they lie, and the metadata that they inherit."""

import json
import os
import shutil

import pytest

from tests.tiny import B1, Tiny

NAME = "{owner}_acq-{{c}}{more}_echo-{{e}}_flip-{{f}}_mt-{{mt}}_MPM"


def add_set(tiny, owner="sub-01", more=""):
    return tiny.weighted(NAME.format(owner=owner, more=more), echoes=1)


def jobs(plan):
    return [line for line in plan.split("\n") if line.startswith("sub-")]


def files(plan):
    return [line.strip() for line in plan.split("\n") if line.startswith("      sub-")]


def all_images(tiny):
    return sorted(path.relative_to(tiny.root).as_posix() for path in tiny.files("*.nii.gz"))


def filtering(tiny, filters):
    path = tiny.root.parent / "filter.json"
    path.write_text(json.dumps(filters))
    return "--bids-filter-file", path


def annex(tiny):
    """As in DataLad, each file becomes a relative link to a file of another name, in a hidden folder."""
    for number, path in enumerate(tiny.files("sub-*.*")):
        key = f"MD5E-s{number}--0f{''.join(path.suffixes)}"
        content = tiny.root / ".git/annex/objects/Xy/9z" / key / key
        content.parent.mkdir(parents=True)
        path.symlink_to(os.path.relpath(path.rename(content), path.parent))


def move_and_link(folder, to):
    folder.symlink_to(folder.rename(to))


@pytest.mark.parametrize(
    "above",
    [
        "sub-99/ses-x/derivatives/code/anat",
        "sourcedata/x_run-3_acq-y_TB1map.d/fmap",
        ".hidden",
        "my study (2) [a-z]",
        "a+b*?^$|{2}\\d",
        "s3:/a::b%20#c",
        "caf\udce9",  # in Latin-1
    ],
)
def test_the_folders_above_a_dataset_mean_nothing(tmp_path, capsys, above):
    tiny = add_set(Tiny(tmp_path / above, capsys))
    tiny.add("sub-01_TB1map", B1)
    tiny.edit("*MPM", drop=["RepetitionTimeExcitation"])
    (tiny.root / "MPM.json").write_text('{"RepetitionTimeExcitation": 0.025}')
    query = {"subject": "01", "session": None, "run": None, "datatype": "anat", "extension": ".nii.gz"}
    plan = tiny.plan(*filtering(tiny, {"MPM": query, "fmap": {"acq": None}}))
    assert jobs(plan) == ["sub-01"]
    assert sorted(files(plan)) == all_images(tiny)


def test_a_scan_whose_own_name_is_not_unicode_is_not_lost_in_silence(tiny):
    add_set(tiny)
    (tiny.root / "sub-01/anat/caf\udce9.txt").touch()
    tiny.plan()
    tiny.add("sub-01_acq-caf\udce9_TB1map", B1)
    tiny.stops("TB1map", "not UTF-8", options=["--dry-run"])


def test_other_folders_and_the_files_of_pybids_do_no_harm(tiny):
    add_set(tiny)
    (tiny.root / "sub-01/anat/layout_config.json").write_text("{")
    (tiny.root / "sub-01/func").mkdir(mode=0)
    assert jobs(tiny.plan()) == ["sub-01"]


def test_a_closed_folder_does_not_pass_for_an_empty_one(tiny, monkeypatch):
    closed, access = tiny.standard().root / "sub-01/fmap", os.access
    # No mode keeps the superuser out.
    monkeypatch.setattr(
        os, "access", lambda path, *how, **more: path != closed and access(path, *how, **more)
    )
    tiny.stops("fmap cannot be read", "permissions", options=["--dry-run"], code=66)


@pytest.mark.parametrize("linked", [None, "sub-01", "sub-01/ses-a", "sub-01/ses-a/anat", "sub-01/ses-a/fmap"])
def test_links_to_files_and_folders_keep_their_own_names(tiny, tmp_path, linked):
    add_set(tiny, "sub-01_ses-a").add("sub-01_ses-a_TB1map", B1)
    expected = all_images(tiny)
    if linked:
        move_and_link(tiny.root / linked, tmp_path / "sub-77")
    else:
        annex(tiny)
    assert sorted(files(tiny.plan())) == expected


@pytest.mark.parametrize("lost", ["*T1w*.nii.gz", "*T1w*.json", "*TB1map.nii.gz", "*TB1map.json"])
def test_content_that_was_not_fetched_is_named(tiny, lost):
    add_set(tiny).add("sub-01_TB1map", B1)
    annex(tiny)
    (link,) = tiny.files(lost)
    link.resolve().unlink()
    tiny.stops(link.name, "datalad get", options=["--dry-run"], code=66)


def test_broken_links_to_what_is_not_read_do_no_harm(tiny):
    add_set(tiny)
    add_set(tiny, more="_run-2")
    annex(tiny)
    for link in tiny.files("*run-2*"):
        link.resolve().unlink()
    for name, target in (("sub-01_T2w.nii.gz", "gone"), ("loop", "loop"), ("../dwi", "gone")):
        (tiny.root / "sub-01/anat" / name).symlink_to(target)
    assert jobs(tiny.plan(*filtering(tiny, {"anat": {"run": None}}))) == ["sub-01"]


def test_a_filter_does_not_hand_a_map_to_another_protocol_in_a_linked_folder(tiny, tmp_path):
    for label in ("hi", "lo"):
        add_set(tiny, more=label)
    tiny.add("sub-01_acq-lo_TB1map", B1)
    move_and_link(tiny.root / "sub-01/anat", tmp_path / "elsewhere")
    options = filtering(tiny, {"MPM": {"acq": ["PDwhi", "T1whi", "MTwhi"]}})
    tiny.stops("excludes sub-01_acq-hi", options=options)


@pytest.mark.parametrize(
    ("wanted", "runs"),
    [
        (1, ["01"]),
        ("001", ["01"]),
        ("02", ["2"]),
        (10, ["010"]),
        (0, ["00"]),
        ([1, "10"], ["01", "010"]),
        (["a", 2], ["2", "a"]),
        (None, [""]),
        ([None, 1], ["", "01"]),
        ("*", ["00", "01", "010", "2", "a"]),
        (100, []),
        ([], []),
    ],
)
def test_a_filter_compares_runs_without_their_padding(tiny, wanted, runs):
    for more in ("", "_run-00", "_run-01", "_run-2", "_run-010", "_run-a"):
        add_set(tiny, more=more)
    code = tiny.call("--dry-run", *filtering(tiny, {"anat": {"run": wanted}}))
    assert code == (0 if runs else 18)
    assert sorted(job.partition("run-")[2] for job in jobs(tiny.text)) == runs


def test_labels_keep_their_padding_and_are_no_prefixes(tiny):
    labels = ("01", "1", "10", "1a")
    for label in labels:
        add_set(tiny, f"sub-{label}_ses-1")
        add_set(tiny, f"sub-{label}_ses-10")
    (tiny.root / "sub-1_MPM.json").write_text('{"MagneticFieldStrength": 900}')
    for label in ("01", "10", "1a"):
        plan = tiny.plan("--participant-label", label, "--session-label", "1")
        assert jobs(plan) == [f"sub-{label}_ses-1"]
        assert {name.partition("/anat")[0] for name in files(plan)} == {f"sub-{label}/ses-1"}
    tiny.stops("1 of 4", "sub-1: ", "MagneticFieldStrength", options=["--dry-run"])
    assert jobs(tiny.plan(*filtering(tiny, {"anat": {"sub": 10, "ses": 1}}))) == ["sub-10_ses-1"]


@pytest.mark.parametrize(
    "sidecars",
    [
        ["MPM.json", "sub-01/sub-01_MPM.json", "sub-01/ses-a/sub-01_ses-a_MPM.json"],
        ["sub-01_ses-a_MPM.json", "sub-01/MPM.json", "sub-01/ses-a/MPM.json", "sub-01/ses-a/anat/MPM.json"],
        ["MPM.json", "sub-01_MPM.json", "sub-01_ses-a_MPM.json"],
    ],
)
def test_the_deepest_sidecar_wins_and_then_the_most_specific(tiny, sidecars):
    add_set(tiny, "sub-01_ses-a")
    add_set(tiny, "sub-01_ses-b").edit("*MPM", drop=["RepetitionTimeExcitation"])
    (tiny.root / "sub-01/ses-b/sub-01_ses-b_MPM.json").write_text('{"RepetitionTimeExcitation": 0.05}')
    for milliseconds, name in enumerate(sidecars, 30):
        (tiny.root / name).write_text(json.dumps({"RepetitionTimeExcitation": milliseconds / 1000}))
        first, second = tiny.plan().split("\n\n")
        assert first.count(f"TR {milliseconds} ms") == 3
        assert second.count("TR 50 ms") == 3
    assert "T1w: 21°, TR 20 ms" in tiny.edit("*ses-a_acq-T1w*", RepetitionTimeExcitation=0.02).plan()


def test_sidecars_of_equal_rank_must_agree(tiny):
    add_set(tiny).edit("*MPM", drop=["RepetitionTimeExcitation"])
    for name, seconds in (("echo-01_MPM.json", 0.025), ("flip-2_MPM.json", 0.03)):
        (tiny.root / name).write_text(json.dumps({"RepetitionTimeExcitation": seconds}))
    tiny.stops("echo-01_MPM.json", "flip-2_MPM.json", "apply equally", options=["--dry-run"])


def test_a_broken_sidecar_stops_only_its_own_participant(tiny):
    add_set(tiny)
    add_set(tiny, "sub-02").files("sub-02*T1w*.json")[0].write_text("{")
    shutil.copy(tiny.files("sub-02*T1w*.json")[0], tiny.root / "sub-02_MPM.json")
    assert jobs(tiny.plan("--participant-label", "01")) == ["sub-01"]
    assert tiny.call() == 65
    assert "1 of 2 participant(s) failed" in tiny.text
    assert "not valid JSON" in tiny.text
    assert (tiny.output / "sub-01/anat/sub-01_R1map.nii.gz").exists()


@pytest.mark.parametrize("backup", ["MPM.orig.json", "sub-01/anat/sub-01_MPM.orig.json"])
def test_a_backup_is_no_sidecar(tiny, backup):
    (tiny.standard().root / backup).write_text('{"MagneticFieldStrength": 7}')
    assert tiny.run().metrics["MagneticFieldStrength"] is None


def test_a_filter_may_give_a_whole_number_with_a_point(tiny, tmp_path):
    (tmp_path / "filter.json").write_text('{"anat": {"echo": [1.0, 2.0, 3, 4]}}')
    assert "TE 1.8, 3.6, 5.4, 7.2 ms" in tiny.standard().plan("--bids-filter-file", tmp_path / "filter.json")
