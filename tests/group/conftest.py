import json

import nibabel as nib
import pandas as pd
import pytest

from bids_hmri.cli.app import main
from tests.cohorts import write_cohort


class Files:
    """A study that the test writes itself."""

    def __init__(self, root, capsys):
        self.root, self.source, self.output, self.capsys = root, root / "bids", root / "out", capsys

    def run(self, *options, code=0):
        result = main(
            [
                str(self.source),
                str(self.output),
                "group",
                "--permutations",
                "200",
                "--set",
                "group.tissues=GM",
                *map(str, options),
            ]
        )
        text = "".join(self.capsys.readouterr())
        assert result == code, text
        return text

    def file(self, ending):
        (path,) = self.output.glob(f"group/model-*/*{ending}")
        return path

    def statistic(self, name, contrast="age"):
        return nib.load(self.file(f"contrast-{contrast}_stat-{name}_desc-R1map_statmap.nii.gz")).get_fdata()

    def tsv(self, ending):
        return pd.read_csv(self.file(ending), sep="\t")

    def json(self, ending):
        return json.loads(self.file(ending).read_text())


class Cohort(Files):
    def __init__(self, root, capsys, **options):
        super().__init__(root, capsys)
        self.table, self.maps, self.indices = write_cohort(root, **options)


@pytest.fixture
def files(tmp_path, capsys):
    return Files(tmp_path, capsys)


@pytest.fixture
def cohort(tmp_path, capsys):
    return Cohort(tmp_path, capsys)
