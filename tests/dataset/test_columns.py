"""Cells that would silently become something else."""

import json
import re
from pathlib import Path

import pytest

from bids_hmri.core.errors import BadDataError
from bids_hmri.dataset.columns.dictionary import Declared, read_declared
from bids_hmri.dataset.columns.reading import typed_column


def column(name, cells, is_tamed=False, **declared):
    given = {f"sub-{n}": cell for n, cell in enumerate(cells.split("|"), 1)}
    return typed_column(Path("participants.tsv"), name, given, Declared(**declared), is_tamed)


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
        ("score", "12|30|999|18", "'999' (sub-3) cannot be a real value"),
        ("mmse", "22|30|99|28", "'99' (sub-3)"),
        ("age", "000Y|061Y|072Y|080Y", "'000Y' (sub-1) cannot be a real age"),
        ("Age", "25|-1|31|48", "'-1' (sub-2) cannot be a real age"),
        ("age", "25|372|31|48", "'372' (sub-2) cannot be an age in years"),
        ("age", "300|372|410", "'300' (sub-1), '372' (sub-2)"),
        ("age", "3|4|5|6|8|9|48|60", "'48' (sub-7), '60' (sub-8) cannot be an age in years"),
        ("height", "1.6|1.7|1.75|1.8|1.85|1.9|172", "'172' (sub-7) lies so far"),
        ("group", "control|control|contorl|patient|patient", "'contorl' (sub-3) may mean 'control'"),
        ("group", "control|control|contorl", "'contorl' (sub-3) may mean 'control'"),
        ("group", "control|" * 4 + "controls|" * 3 + "patient", "'controls' (sub-7) may mean 'control'"),
        ("site", "site a|site_a|other", "may mean 'site_a'"),
        ("group", "a|a|b|b|3", "'3' (sub-5) is a number among words"),
        ("Age (years)", "000Y|61|72|80", "'000Y' (sub-1) cannot be a real age"),
        ("age_ses1", "5|6|7|8|9|10|66|80|110", "'66' (sub-7), '80' (sub-8), '110' (sub-9)"),
        ("education", "12|16|18|12|16|18|1600", "'1600' (sub-7) lies so far"),
        ("height", "1.75|160|170|175|180|190", "'1.75' (sub-1)"),
        ("BMI", "0|21|24|26|30|33", "'0' (sub-1)"),
        ("smokes", "0|1|0|1|1|9", "'9' (sub-6)"),
        ("sex", "M|F|" * 6 + "1|1|1", "'1' (sub-13)"),
        ("group", "control|control|cntrol|patient", "'cntrol' (sub-3) may mean 'control'"),
        ("dosage", "89+|30|40", "'89+' (sub-1)"),
        ("weight", "|".join(f"{n} kg" for n in range(60, 70)), "'60 kg' (sub-1)"),
    ],
)
def test_cells_that_cannot_be_meant_stop_the_run_by_name(name, cells, named):
    with pytest.raises(
        BadDataError, match=f"participants.tsv, column '{re.escape(name)}'.*{re.escape(named)}"
    ):
        column(name, cells)


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        ("medicated|" * 4 + "unmedicated|control", "'unmedicated' (sub-5) may mean 'medicated'"),
        ("pat|" * 3 + "patient|" * 6 + "control", "'pat' (sub-3) may mean 'patient'"),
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
        "centreA|centreA|centreA|centreA|centreB|centreB|centreC",
        "A+|A-|A-|A+",
        "Stage II|Stage II|Stage III|Stage I",
        "99|100|100|99",
        "0|50|60|75|100|100",
        "0|0|0|0|0|0|0|1|2|40",
    ],
)
def test_honest_columns_pass_in_silence(cells):
    found = column("x", cells)
    assert (len(found.values), found.notes, found.doubts) == (cells.count("|") + 1, (), ())


def test_a_level_is_spelt_as_most_cells_spell_it():
    found = column("group", "patient|Patient|patient|control")
    assert set(found.values.values()) == {"patient", "control"}
    assert "'Patient' (sub-2) read as 'patient'" in found.notes[0]


@pytest.mark.parametrize(
    "cells", ["20|21|22|23|25|60", "000Y|003M|001Y|002Y", "-12.5|-3|0|4|11.5", "8|9|10|12|35|38|41|44"]
)
def test_honest_ages_pass(cells):
    assert len(column("age", cells).values) == cells.count("|") + 1


@pytest.mark.parametrize(
    ("name", "cells", "levels"),
    [
        ("sex", "M|F|male|female|m|F|unknown", "M|F|M|F|M|F|unknown"),
        ("Geschlecht", "male|F|male|female|female", "male|female|male|female|female"),
        ("handedness", "R|right|L|R|ambidextrous|Left", "R|R|L|R|ambidextrous|L"),
        ("smoker", "yes|Y|no|no|N|yes", "yes|yes|no|no|no|yes"),
        ("size", "S|M|L|male", "S|M|L|male"),
        ("group", "\uff28\uff23|HC|HC|MS", "HC|HC|HC|MS"),  # the wide letters of an East Asian keyboard
    ],
)
def test_words_that_mean_the_same_are_one_level(name, cells, levels):
    assert "|".join(column(name, cells).values.values()) == levels


SITES = {"1": "north", "2": "west", "10": "south"}


def test_declared_codes_are_levels_and_their_meanings_join_them():
    found = column("site", "01|2.0|10|West|1", levels=SITES)
    assert list(found.values.values()) == [1, 2, 10, 2, 1]
    assert "(1 is north, 2 is west, 10 is south)" in found.legend
    assert not column("mood", "1|2|3|4|5", levels=dict.fromkeys("135", "")).legend
    assert not column("pain", "0|3|5|7|10", levels={"0": "none", "10": "worst"}).legend
    with pytest.raises(BadDataError, match=r"'3' \(sub-4\) is none of the Levels in participants.json"):
        column("site", "1|2|10|3", levels=SITES)


def test_what_is_declared_is_believed():
    assert list(column("mmse", "22|99|30", levels={"99": "not assessed"}).values.values()) == [22, 30]
    assert list(column("age", "300|030Y|410", units="months").values.values()) == [300, 360, 410]
    assert column("score", "12|30|999|18", minimum=0, maximum=1000).values["sub-3"] == 999
    assert column("crp", "1|2|3|4|5|6|300", is_tamed=True).values["sub-7"] == 300
    assert not column("group", "PD|PD|PDD|HC", levels=dict.fromkeys(("pd", "pdd", "hc"), "")).doubts
    with pytest.raises(BadDataError, match=r"'35' \(sub-2\) lies beyond the Minimum or Maximum"):
        column("mmse", "22|35|30", maximum=30)


def test_a_dictionary_as_people_write_it(tmp_path):
    entry = {"levels": {"1.0": {"Description": "north"}, "B": "west"}, "Units": "n/a", "Maximum": "5"}
    (path := tmp_path / "participants.json").write_text(json.dumps({"Site": entry, "age": {"Levels": "old"}}))
    assert read_declared([path], "site") == Declared(path.name, {"1": "north", "b": "west"}, "", None, 5)
    with pytest.raises(BadDataError, match=r"participants\.json: the Levels of 'age' must pair"):
        read_declared([path], "age")
