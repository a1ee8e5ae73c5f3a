"""Small inputs that would take hours or gigabytes are refused, with the limit."""

import string

import numpy as np
import pytest

from bids_hmri.cli.app import main
from tests.cohorts import write_cohort

LETTERS = string.ascii_lowercase[:12]


@pytest.fixture
def plan(tmp_path, capsys, rng):
    table = write_cohort(tmp_path)[0].assign(**{name: rng.normal(size=40) for name in LETTERS})
    table.to_csv(tmp_path / "bids/participants.tsv", sep="\t", index=False)

    def call(*options, code):
        assert (
            main([str(tmp_path / "bids"), str(tmp_path / "out"), "group", "--dry-run", *map(str, options)])
            == code
        )
        return "".join(capsys.readouterr())

    return call


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("C(a)*C(b)*C(c)*C(d)", "2,560,000 cells"),
        ("poly(a, 9):poly(b, 9):poly(c, 9):poly(d, 9)", "6,561 cells"),
        (f"({'+'.join(LETTERS)})**6", "limit of 2000"),
        (f"(({'+'.join(LETTERS)})**2)**2", "limit of 2000"),
        ("*".join(LETTERS), "limit of 2000"),
    ],
)
def test_a_formula_that_would_run_away(plan, formula, words):
    assert words in plan("--formula", formula, code=2)


def test_a_large_formula_below_the_limits_runs(plan):
    assert "c:d:e" in plan("--formula", "(a + b + c + d + e)**3 + site * sex", code=0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a." * 40_000 + "a = 1", "limit of 50"),
        ("[" + '"a" . ' * 40_000 + "a]", "limit of 50"),
        ("".join(f"key{n} = 1\n" for n in range(2000)), "limit is 1000"),
    ],
    ids=["key", "table", "many"],
)
def test_a_settings_file_that_would_run_away(plan, tmp_path, text, words):
    (tmp_path / "s.toml").write_text(text)
    assert words in plan("--config-file", tmp_path / "s.toml", code=2)


@pytest.mark.parametrize(("columns", "rows"), [(50_001, 1), (20_000, 600)])
def test_a_table_that_would_run_away(plan, tmp_path, columns, rows):
    header = "\t".join(["participant_id", *np.arange(columns).astype(str)])
    (tmp_path / "bids/participants.tsv").write_text(header + "".join(f"\nsub-{n:02}" for n in range(rows)))
    assert "the limits are 50,000 columns" in plan("--formula", "age", code=65)
