"""Cells that would silently become something else."""

import re
from pathlib import Path

import pytest

from bids_hmri.core.errors import BadDataError
from bids_hmri.dataset.columns.reading import typed_column


def column(name, cells):
    return typed_column(
        Path("participants.tsv"), name, {f"sub-{n}": c for n, c in enumerate(cells.split("|"), 1)}
    )


def test_ages_as_dicom_and_anonymisers_write_them():
    ages = column("PatientAge", "034Y|89+|018M|41|7Y")
    assert list(ages.values.values()) == [34, 89, 1.5, 41, 7]
    assert ["'034Y' (sub-1)" in ages.notes[0], "'89+' (sub-2)" in ages.notes[1], ages.doubts] == [
        True,
        True,
        (),
    ]


@pytest.mark.parametrize(
    ("name", "cells", "named"),
    [
        ("scanned", "2021-03-04|2021-05-06|2022-01-30", "'2021-03-04' (sub-1), '2021-05-06' (sub-2)"),
        ("scanned", "04.03.2021|6/5/21|30-Jan-22", "'6/5/21' (sub-2), '30-Jan-22' (sub-3) would each"),
        ("group", "patient|?|control|-", "'?' (sub-2), '-' (sub-4) would become a level"),
        ("group", "patient|-999|control|control", "'-999' (sub-2)"),
        ("age", "30|?|41|forty|50|60", "'?' (sub-2), 'forty' (sub-4) cannot be read"),
        ("age", "30|-999|41|-999.0", "'-999' (sub-2), '-999.0' (sub-4) cannot be a real value"),
        ("age", "30|999|41", "'999' (sub-2)"),
        ("score", "-3|-999|2", "'-999' (sub-2)"),
        ("dosage", "89+|30|40", "'89+' (sub-1)"),
        ("weight", "|".join(f"{n} kg" for n in range(60, 70)), "'60 kg' (sub-1)"),
    ],
)
def test_cells_that_cannot_be_meant_stop_the_run_by_name(name, cells, named):
    with pytest.raises(BadDataError, match=f"participants.tsv, column '{name}'.*{re.escape(named)}"):
        column(name, cells)


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        ("control|control|contorl|patient|patient", "'contorl' (sub-3) may mean 'control'"),
        ("control|patient|patient|patients", "'patients' (sub-4) may mean 'patient'"),
        ("female|female|F|male|male", "'F' (sub-3) may mean 'female'"),
        ("site a|site_a|other", "may mean 'site_a'"),
        ("a|a|b|b|3", "'3' (sub-5) used as levels"),
        ("12|30|999|18", "'999' (sub-3) may be a code"),
        ("|".join(["2021-03-04", "2022-01-30"] * 5), "look like dates"),
    ],
)
def test_cells_that_may_be_slips_are_named(cells, named):
    (doubt,) = column("x", cells).doubts
    assert named in doubt


@pytest.mark.parametrize(
    "cells",
    [
        "female|female|female|female|male|other",
        "site1|site1|site2|site10|siteA|siteB|siteB",
        "+|-|-|+",
        "3T|7T|1.5T|3T",
        "20-39|40-64|65+|20-39",
        "950|999|1100|1020",
        "-120|-99|-40|15",
    ],
)
def test_honest_columns_pass_in_silence(cells):
    found = column("x", cells)
    assert (len(found.values), found.notes, found.doubts) == (cells.count("|") + 1, (), ())


def test_a_level_is_spelt_as_most_cells_spell_it():
    found = column("group", "patient|Patient|patient|control")
    assert set(found.values.values()) == {"patient", "control"}
    assert "'Patient' (sub-2) read as 'patient'" in found.notes[0]
