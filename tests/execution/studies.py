"""A small study whose scans, tables and decisions change, with both levels run through the command."""

import html
import json
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd

from bids_hmri.cli import tools
from bids_hmri.cli.app import main
from tests.tiny import AFFINE, B1, SHAPE, Tiny

NAME = "sub-{label}_acq-{{c}}_echo-{{e}}_flip-{{f}}_mt-{{mt}}_MPM"
MODEL = ("--regions", "halves", "--weighting", "none", "--permutations", 30)


def decide(output, *rows):
    (output / "code").mkdir(parents=True, exist_ok=True)
    lines = ["\t".join(row) + "\n" for row in (("pattern", "decision", "reason"), *rows)]
    (output / "code/decisions.tsv").write_text("".join(lines))


def text_of(page):
    """What a reader sees of a page."""
    body = re.sub(r"<(script|style).*?</\1>|<[^>]*>", "", page.read_text(), flags=re.S)
    return html.unescape(body)


def current_models(output):
    """The labels under Findings."""
    findings = (output / "group.html").read_text().partition('<section id="findings">')[2]
    return re.findall(r"<h3>Model (\w+)</h3>", findings.partition("</section>")[0])


def contents(root, pattern="**/*"):
    paths = (path for path in root.glob(pattern) if path.is_file() and not path.name.startswith("."))
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in paths}


class Lab(Tiny):
    """Its people have tiny scans, and an atlas of two regions on which models are fitted."""

    def __init__(self, root, capsys=None, people=6):
        super().__init__(root, capsys)
        self.atlases, self.rng, self.table = self.root / "derivatives/own", np.random.default_rng(0), {}
        for number in range(1, people + 1):
            self.enrol(f"{number:02}")

    def enrol(self, label):
        self.weighted(NAME.format(label=label)).add(f"sub-{label}_TB1map", B1)
        self.rescan(label)
        atlas = self.atlases / f"sub-{label}/anat/sub-{label}_seg-halves_dseg.nii.gz"
        atlas.parent.mkdir(parents=True, exist_ok=True)
        nib.Nifti1Image(np.uint8(1 + (np.indices(SHAPE)[0] > 3)), AFFINE).to_filename(atlas)
        self.describe(label, age=int(self.rng.integers(20, 80)), dose=round(self.rng.uniform(1, 9), 2))

    def rescan(self, label):
        return self.rewrite(
            f"sub-{label}_*MPM", lambda image: image.get_fdata() * self.rng.normal(1, 0.002, SHAPE)
        )

    def describe(self, label, **cells):
        self.table[f"sub-{label}"] = self.table.get(f"sub-{label}", {}) | cells
        table = pd.DataFrame.from_dict(self.table, orient="index").rename_axis("participant_id")
        table.to_csv(self.root / "participants.tsv", sep="\t")

    def spoil(self, label):
        """With the echo times in reverse, R2* is negative."""
        return self.edit(f"sub-{label}_*MPM", EchoTime=lambda sidecar: round(0.0108 - sidecar["EchoTime"], 6))

    def withdraw(self, label):
        shutil.rmtree(self.root / f"sub-{label}")

    def decide(self, *rows):
        decide(self.output, *rows)
        return self

    def words(self, level, *options):
        own = ["--no-anatomy", *self.OPTIONS, "--derivatives", f"own={self.atlases}"] * (
            level == "participant"
        )
        return [
            str(w)
            for w in (self.root, self.output, level, "--skip-bids-validation", "--nprocs", 1, *own, *options)
        ]

    def level(self, level, *options, code=0):
        return self._finished(main(self.words(level, *options)), code)

    def tool(self, *words, code=0):
        return self._finished(tools.main(list(map(str, words))), code)

    def _finished(self, result, code):
        self.text = "".join(self.capsys.readouterr())
        assert result == code or (code is None and result != 1), self.text
        return self

    def process(self, *options, code=0):
        return self.level("participant", *options, code=code)

    def fit(self, formula="age", *options, code=0):
        return self.level("group", "--formula", formula, *MODEL, *options, code=code)

    def people_in(self, label="ageInHalves"):
        path = self.output / f"group/model-{label}/model-{label}_design.tsv"
        return [name[4:] for name in pd.read_csv(path, sep="\t")["participant_id"]]

    def metrics(self, label):
        return json.loads((self.output / f"sub-{label}/anat/sub-{label}_desc-qc_metrics.json").read_text())

    def page(self, name="group"):
        return text_of(self.output / f"{name}.html")

    @property
    def methods(self):
        return (self.output / "logs/CITATION_group.md").read_text()
