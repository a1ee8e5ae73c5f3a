"""A study over the years: nothing stale is shown, nothing is lost, and no folder of the user's is named."""

import json
import os
import re
import shutil
from functools import partial

import nibabel as nib
import numpy as np
import pytest

from tests.execution.studies import MODEL, Lab, contents, current_models, text_of
from tests.harness import Results
from tests.processes import Job, kill_before_change


@pytest.fixture
def lab(tmp_path, capsys):
    return Lab(tmp_path / "Jane Doe's study", capsys)


def test_a_report_that_a_kill_left_behind_is_renewed(tiny):
    page = tiny.standard().run().root / "sub-01.html"
    old = page.read_bytes()
    tiny.run("--decay-fit", "ols")
    new = page.read_bytes()
    page.write_bytes(old)
    tiny.run("--decay-fit", "ols")
    assert "skipped" in tiny.text
    assert page.read_bytes() == new != old


def test_new_maps_take_the_findings_off_the_group_page_at_once(lab):
    lab.process().fit().process()
    assert current_models(lab.output) == ["ageInHalves"]
    lab.rescan("02").process()
    assert "out of date" in lab.page()
    assert current_models(lab.output) == []
    assert "general linear model" not in lab.methods


def test_a_contrast_that_is_scanned_again_outdates_the_run_that_it_repeats(lab):
    lab.rename("sub-02_*MPM", "_echo", "_run-1_echo").process()
    for path in lab.files("sub-02_*T1w*"):
        shutil.copy(path, path.with_name(path.name.replace("run-1", "run-2")))
    assert "02" not in lab.fit().people_in()
    assert "02" in lab.process().fit().people_in()


def test_new_pixels_under_the_same_size_and_date_are_noticed(tiny):
    (path,) = tiny.standard().files("*TB1map.nii.gz")
    plain = path.with_suffix("")
    nib.save(image := nib.load(path), plain)
    image = nib.Nifti1Image(image.get_fdata(), image.affine)
    path.unlink()
    before, status = tiny.run()["R1map"], plain.stat()
    nib.save(nib.Nifti1Image(np.float32(1.1 * image.get_fdata()), image.affine), plain)
    os.utime(plain, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert np.median(tiny.run()["R1map"] / before) == pytest.approx(1.21, abs=0.01)


@pytest.mark.parametrize("same", ["name", "place", "neither", "neither, and made by 0.7.0"])
def test_another_study_is_refused_and_one_that_moved_is_not(tmp_path, capsys, same):
    first, second = (Lab(tmp_path / name, capsys, 1) for name in "AB")
    second.scale("*MPM", 2).output = first.process().output
    if same != "name":
        (second.root / "dataset_description.json").write_text('{"Name": "Study B"}')
    if same.endswith("0.7.0"):
        for name, change in (
            ("sub-01/log/sub-01_record.json", lambda content: content.pop("Origin")),
            (
                "dataset_description.json",
                lambda content: content.update(DatasetLinks={"raw": first.root.as_uri()}),
            ),
        ):
            change(content := json.loads((first.output / name).read_text()))
            (first.output / name).write_text(json.dumps(content))
    moved = shutil.copytree(first.root, tmp_path / "moved", copy_function=shutil.copyfile)
    if same == "place":
        shutil.rmtree(first.root)
        second.root = shutil.copytree(second.root, first.root)
    before = contents(first.output)
    assert "from another dataset" in second.process(code=73).text
    assert contents(first.output) == before
    first.root = moved
    (moved / "dataset_description.json").write_text('{"Name": "Renamed"}')
    m0 = Results(first.process().output)["M0map"]
    assert np.median(Results(second.process("--overwrite").output)["M0map"] / m0) > 1.9


def as_of_an_earlier_version(lab):
    for path in lab.output.glob("sub-*/log/*_record.json"):
        path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "Origin"}))


@pytest.mark.parametrize("place", ["out", "far/away/out"])
def test_earlier_results_stay_guarded_after_a_group_run(tmp_path, capsys, place):
    first, second = (Lab(tmp_path / name, capsys, 1) for name in "AB")
    first.output = second.scale("*MPM", 2).output = tmp_path / ("A/out" if place == "out" else place)
    (second.root / "dataset_description.json").write_text('{"Name": "Study B"}')
    as_of_an_earlier_version(first.process())
    first.level("group")
    assert "from another dataset" in second.process(code=73).text
    first.process()


def test_results_of_an_earlier_version_notice_new_scans_but_not_a_copy(lab, tmp_path):
    as_of_an_earlier_version(lab.process())
    assert lab.rescan("02").fit().people_in() == ["01", "03", "04", "05", "06"]
    lab.root = shutil.copytree(lab.root, tmp_path / "copy", copy_function=shutil.copyfile)
    assert "01" in lab.fit().people_in()


def test_a_person_whose_folder_was_emptied_has_left_and_their_page_says_so(lab):
    lab.process().remove("sub-04_*")
    assert "04" not in lab.fit().people_in()
    assert "its scans have left the dataset" in lab.page("sub-04")


def test_a_job_that_is_handed_one_person_withdraws_nobody(lab, tmp_path):
    pages = contents(lab.process().fit().output, "*.html")
    shutil.copytree(lab.root / "sub-03", tmp_path / "part/sub-03")
    shutil.copy(lab.root / "dataset_description.json", tmp_path / "part")
    lab.root = tmp_path / "part"
    assert "#withdrawn-scan" not in lab.process().text
    assert contents(lab.output, "*.html") == pages


@pytest.mark.parametrize(
    ("name", "options", "is_stale"),
    [
        ("acq-{c}_run-2", ("--combine-repeats", "mean"), True),
        ("acq-{c}_run-2", (), False),
        ("acq-{c}Fast_run-1", (), False),
    ],
)
def test_only_scans_that_would_join_a_set_outdate_it(tmp_path, capsys, name, options, is_stale):
    lab = Lab(tmp_path, capsys, 2).rename("sub-01*MPM", "_echo", "_run-1_echo").process(*options)
    lab.weighted(f"sub-01_{name}_echo-{{e}}_flip-{{f}}_mt-{{mt}}_MPM")
    assert ("#out-of-date" in lab.level("group").text) == is_stale


def test_no_output_but_the_logs_names_a_folder_of_the_user(lab, tmp_path):
    folder = lab.root.parent
    shutil.copy(lab.files("sub-01_TB1map.nii.gz")[0], lab.atlases / "sub-01/anat/sub-01_FA.nii.gz")
    (folder / "filter.json").write_text('{"anat": {"run": null}}')
    (folder / "empty").mkdir()
    options = ("--bids-filter-file", folder / "filter.json", "--work-dir", folder / "work")
    lab.files("sub-06*T1w*.nii.gz")[0].write_bytes(b"")
    lab.process(*options, "--derivatives", f"none={folder / 'empty'}", code=65).fit("age", *options)
    assert "empty" in lab.page("sub-01")
    assert "_MPM.nii.gz" in lab.page("sub-06")
    shared = {name: text for name, text in contents(lab.output).items() if not re.search("(^|/)logs?/", name)}
    assert [name for name, text in shared.items() if b"Doe" in text or tmp_path.name.encode() in text] == []
    links = json.loads(shared["dataset_description.json"])["DatasetLinks"]
    assert (lab.output / links["raw"]).resolve() == lab.root


def test_a_plain_run_names_the_folders_in_its_log_file_alone(tiny, tmp_path):
    tiny.output = tmp_path / "far/away/out"
    texts = contents(tiny.standard().run().root)
    assert {name for name, text in texts.items() if tmp_path.name.encode() in text} <= {
        "sub-01/log/sub-01_run.log"
    }


def test_one_command_removes_a_person_and_only_what_holds_them(lab):
    others = ("--participant-label", "01", "02", "04", "05", "06")
    lab.process().fit().fit("dose", *others).decide(("sub-03", "exclude", "x")).fit(
        "I(age**2)"
    ).decide().fit()
    before = contents(lab.output)
    assert "Would delete" in lab.tool("remove", lab.output, "03", "--dry-run").text
    for foreign in (lab.root, lab.atlases):
        assert "never changed" in lab.tool("remove", foreign, "03", code=2).text
    assert "nothing of sub-3" in lab.tool("remove", lab.output, "3", code=18).text
    assert "no participant's label" in lab.tool("remove", lab.output, "../bids", code=2).text
    assert contents(lab.output) == before

    lab.tool("remove", lab.output, "sub-03").withdraw("03")
    after = contents(lab.output)
    assert [name for name, text in after.items() if "sub-03" in name or b"sub-03" in text] == []
    assert contents(lab.output, "sub-*/*/*").items() == {
        (name, text) for name, text in before.items() if re.match("sub-0[^3]/", name)
    }
    lab.level("group")
    assert current_models(lab.output) == ["IAgePow2InHalves", "doseInHalves"]
    assert "out of date" not in lab.page()


QUESTIONS = [
    ("age",),
    ("dose",),
    ("age", "--maps", "R1map"),
    ("age", "--participant-label", "01", "02", "04", "05", "06"),
]
STEPS = ("add", "change", "relabel", "exclude", "withdraw", "rerun", "kill", "fit")


class Life:
    """Random events. Each returns a pattern of the results that it may replace."""

    def __init__(self, lab, seed):
        self.lab, self.rng, self.rows, self.asked, self.changed = (
            lab,
            np.random.default_rng(seed),
            {},
            [],
            set(),
        )

    def anyone(self):
        return str(self.rng.choice(sorted(path.name[4:] for path in self.lab.root.glob("sub-*"))))

    def add(self):
        self.lab.enrol(f"{len(self.lab.table) + 1:02}")

    def change(self):
        self.changed.add(label := self.anyone())
        (self.lab.spoil if self.rng.random() < 0.25 else self.lab.rescan)(label)

    def relabel(self):
        self.lab.describe(self.anyone(), age=int(self.rng.integers(20, 80)))

    def exclude(self):
        self.changed.add(label := self.anyone())
        if not self.rows.pop(label, None):
            self.rows[label] = (f"sub-{label}" + self.rng.choice(["", "_acq-T1w_echo-5"]), "exclude", "why")
        self.lab.decide(*self.rows.values())

    def withdraw(self):
        self.lab.withdraw(label := self.anyone())
        self.rows.pop(label, None)
        self.lab.decide(*self.rows.values())

    def rerun(self):
        self.lab.process()
        changed, self.changed = self.changed, set()
        return f"sub-({'|'.join(changed)})/"

    def kill(self):
        prepare = partial(kill_before_change, self.rng.integers(1, 90), self.lab.output)
        if self.rng.random() < 0.5:
            return self.fit(lambda words: Job(*self.lab.words("group", *words), prepare=prepare).wait())
        self.change()
        Job(*self.lab.words("participant"), prepare=prepare).wait()
        return f"sub-({'|'.join(self.changed)})/"

    def fit(self, run=None):
        formula, *options = question = QUESTIONS[self.rng.integers(len(QUESTIONS))]
        self.asked.append(question)
        words = ("--formula", formula, *MODEL, *options)
        run(words) if run else self.lab.level("group", *words, code=None)
        return question


def models_of(output):
    """Each model's formula, maps and chosen people, by its label."""
    records = [json.loads(text) for text in contents(output, "group/*/*_model.json").values()]
    return {
        r["Name"]: (r["Settings"]["formula"], r["Settings"]["maps"], r["Selection"]["Participants"])
        for r in records
    }


def results_of(output):
    return contents(output, "sub-*/anat/*") | contents(output, "group/model-*/*")


def assert_nothing_else_is_gone(before, models, lab, replaced):
    after = results_of(lab.output)
    if isinstance(replaced, tuple):
        formula, *options = replaced
        maps = options[1:] if "--maps" in options else []
        people = options[1:] if "--participant-label" in options else []
        same = [label for label, asked in models.items() if asked == (formula, maps, people)]
        replaced = f"group/model-({'|'.join(same)})/"
    unfinished = {name.rpartition("/")[0] for name in before} - {
        name.rpartition("/")[0] for name in before if name.endswith(("_metrics.json", "_model.json"))
    }
    lost = [
        name
        for name in before
        if after.get(name) != before[name] and name.rpartition("/")[0] not in unfinished
    ]
    assert [name for name in lost if not (replaced and re.match(replaced, name))] == []


def assert_current_equals_fresh(lab, folder):
    """The fresh run takes the people whom the report shows. It must name any others as left out."""
    shown = re.findall(
        r'<tr><th><a href="sub-(\d+).html">.*>(?:usable|doubtful)</td></tr>',
        (lab.output / "group.html").read_text(),
    )
    stored, asked, fresh = lab.output, models_of(lab.output), folder / "out"
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(stored / "code", fresh / "code")
    lab.output = fresh
    lab.process()
    for path in fresh.glob("sub-*/"):
        if path.name[4:] in shown:
            assert contents(path, "anat/*") == contents(stored / path.name, "anat/*")
        else:
            assert path.name in text_of(stored / "group.html") or not contents(
                stored / path.name, "anat/*metrics.json"
            )
            shutil.rmtree(path)
    assert sorted(path.name[4:] for path in fresh.glob("sub-*/")) == shown
    for label in current_models(stored):
        formula, maps, people = asked[label]
        chosen = [
            *(["--maps", *maps] * bool(maps)),
            *(["--participant-label", *set(people) & set(shown)] * bool(people)),
        ]
        lab.fit(formula, *chosen, "--set", f"group.name={label}")
        tables = f"group/model-{label}/*.tsv"
        assert contents(fresh, tables) == contents(stored, tables) != {}
    if (
        shown
        and (stored / "group/cohort.json").exists()
        and "The tables (cohort)" not in text_of(stored / "group.html")
    ):
        lab.level("group")
        assert contents(fresh, "group/*.tsv") == contents(stored, "group/*.tsv")
    lab.output = stored
    return len(current_models(stored))


@pytest.mark.parametrize("seed", range(int(os.environ.get("BIDS_HMRI_LIVES", 3))))
def test_whatever_happens_the_reports_equal_a_fresh_run_and_nothing_else_is_gone(tmp_path, capsys, seed):
    lab = Lab(tmp_path, capsys, 7).decide().process().fit()
    life, compared = Life(lab, seed), 0
    for step in [*life.rng.permutation([*STEPS, "fit"]).tolist(), "rerun", "fit"]:
        before, models = results_of(lab.output), models_of(lab.output)
        replaced = getattr(life, step)()
        assert_nothing_else_is_gone(before, models, lab, replaced)
        as_left = current_models(lab.output)
        lab.level("group", "--reports-only")
        if step == "fit":
            assert current_models(lab.output) == as_left
        compared += assert_current_equals_fresh(lab, tmp_path / "fresh")
    assert compared
