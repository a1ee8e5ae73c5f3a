"""Seeded property tests: what must not change the maps, and what must not end in a traceback."""

import contextlib
import json
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_hmri import HmriError, Settings, load_settings
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.tables import read_table
from bids_hmri.dataset.columns.reading import typed_column
from bids_hmri.dataset.sidecars.vocabulary import FIELDS
from bids_hmri.numerics.stats.designs.formula import FormulaModel
from bids_hmri.numerics.stats.designs.meaning import explain
from bids_hmri.numerics.stats.designs.stats_model import StatsModel
from bids_hmri.numerics.stats.schemes import choose_scheme
from bids_hmri.participant.planning import plan_participant
from bids_hmri.settings.loading import all_fields, parse_assignment
from tests.harness import UNROUNDED, assert_registered, relative_error, simulate
from tests.numerics.stats.test_designs import MODEL
from tests.spoiled import Head
from tests.tiny import M0, Tiny, assert_true_maps

SCALARS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=8)
    | st.sampled_from(["age", "sex.*", "F", "1/0", 1, 0.02])
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2),
    max_leaves=5,
)
FRAME = pd.DataFrame({"age": np.linspace(20, 70, 12), "sex": list("FM" * 6)})


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def ends_well(function):
    """True for a result or one of our own errors; anything else is raised."""
    try:
        function()
    except HmriError as error:
        return bool(str(error))
    return True


@settings(max_examples=8)
@given(
    st.sampled_from([1e-4, 1.0, 1e5]),
    st.permutations(range(3)),
    st.tuples(*[st.sampled_from([1, -1])] * 3),
    st.permutations(range(1, 6)),
)
def test_maps_ignore_scale_axis_order_and_file_order(scale, axes, flips, order):
    with scratch() as folder:
        tiny = Tiny(folder).standard()
        for path in tiny.files("*echo-*"):
            echo = int(path.name.split("echo-")[1][0])
            path.rename(path.with_name(path.name.replace(f"echo-{echo}", f"echo-0{order[echo - 1]}")))
        tiny.rewrite("*MPM", lambda image: scale * image.get_fdata())
        results = tiny.rewrite("*MPM", lambda image: image.as_reoriented(np.transpose([axes, flips]))).run()
        upright = {
            name: nib.as_closest_canonical(results.image(name)).get_fdata()
            for name in ("R1map", "R2starmap", "M0map", "MTsat")
        }
        assert_true_maps(upright | {"M0map": upright["M0map"] / scale})


def test_the_registration_ignores_scale_axis_order_and_file_order(afresh, tmp_path, capsys):
    # At 6 mm the descent takes thirty steps, and the processor's rounding decides which is the last.
    moved = Head(tmp_path, simulate(tmp_path / "scans", voxel_size=4, echoes=4, motion=(4, 4)), capsys)

    def upright(results):
        assert_registered(results)
        return {
            name: nib.as_closest_canonical(results.image(name)).get_fdata() for name in ("R1map", "MTsat")
        }

    first = upright(moved.run(*UNROUNDED))
    moved.rename("*MPM", r"echo-(\d)", lambda old: f"echo-0{5 - int(old[1])}")
    np.testing.assert_equal(upright(moved.run(*UNROUNDED)), first)

    moved.scale("*MPM", 1e3).rewrite("*MPM", lambda image: image.as_reoriented([[2, -1], [0, 1], [1, -1]]))
    tissue = np.isin(moved.truth["dseg"], (1, 2))
    for name, values in upright(moved.run(*UNROUNDED)).items():
        assert np.percentile(relative_error(values, first[name], tissue), 99) < 1e-4, name


@settings(max_examples=80)
@given(
    st.sampled_from(["*PDw_echo-1*", "*MPM", "*AFI", "*tr2*"]),
    st.dictionaries(st.sampled_from(FIELDS), VALUES, min_size=1, max_size=3),
)
def test_malformed_sidecars(pattern, changes):
    with scratch() as folder:
        tiny = Tiny(folder).weighted(echoes=1).afi().edit(pattern, **changes)
        assert ends_well(lambda: plan_participant(tiny.root, "01", (), Settings()))


@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(0, 351), st.integers(0, 255)), min_size=1, max_size=6))
def test_malformed_headers(changes):
    content = bytearray(nib.Nifti1Image(np.float32(M0), np.eye(4)).to_bytes())
    for place, byte in changes:
        content[place] = byte
    with scratch() as folder:
        (folder / "a.nii").write_bytes(content)
        assert ends_well(lambda: read_volume(folder / "a.nii"))


@settings(max_examples=300)
@given(
    st.sampled_from([b"", b"participant_id\tage\n", b"\xff\xfe"]),
    st.binary(max_size=40) | st.text('\t\n\r",;01.a ', max_size=40).map(str.encode),
)
def test_malformed_tables_and_settings_files(start, rest):
    with scratch() as folder:
        (path := folder / "file").write_bytes(start + rest)
        assert ends_well(
            lambda: typed_column(
                path,
                "age",
                {str(n): r.get("age") for n, r in enumerate(read_table(path, "participant_id").rows)},
            )
        )
        assert ends_well(lambda: load_settings(path))


@settings(max_examples=400)
@given(st.sampled_from([key for key, _ in all_fields()]) | st.text(max_size=8), VALUES, st.text(max_size=8))
def test_malformed_settings(key, value, text):
    assert ends_well(lambda: load_settings(values={key: value}))
    assert ends_well(lambda: load_settings(values=dict([parse_assignment(f"{key}={text}")])))


def fit(model):
    design, _ = explain(model.design(FRAME[model.variables(list(FRAME))]))
    return [choose_scheme(design, hypothesis, 100) for hypothesis in design.hypotheses]


@settings(max_examples=400)
@given(st.data())
def test_malformed_models(data):
    document = holder = json.loads(json.dumps(MODEL))
    while True:
        key = data.draw(st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder))))
        if not isinstance(holder[key], dict | list) or not holder[key] or data.draw(st.integers(0, 5)) == 0:
            break
        holder = holder[key]
    holder[key] = data.draw(VALUES)
    assert ends_well(lambda: fit(StatsModel(document, "model.json")))


PIECES = st.lists(
    st.sampled_from(
        [*"+-*/:()[]{}~|^.,`'1", "0", "**", "age", "sex", "I(", "C(", "log(", "poly(", "[M]", " "]
    ),
    max_size=7,
).map("".join)


@settings(max_examples=300)
@given(PIECES, PIECES)
def test_malformed_formulas_and_contrasts(formula, contrast):
    assert ends_well(lambda: fit(FormulaModel(formula)))
    assert ends_well(lambda: fit(FormulaModel("age * sex", [contrast])))
