"""Formulas and BIDS Stats Models."""

import copy

import numpy as np
import pandas as pd
import pytest
from bids.modeling.transformations import Factor
from bids.variables import BIDSVariableCollection, SimpleVariable

from bids_hmri.core.errors import UsageError
from bids_hmri.numerics.stats.designs.formula import FormulaModel
from bids_hmri.numerics.stats.designs.stats_model import StatsModel

FRAME = pd.DataFrame({"age": np.arange(20.0, 68, 4) ** 1.1, "sex": list("FM" * 6), "site": list("abc" * 4)})
MODEL = {
    "Name": "age by sex",
    "BIDSModelVersion": "1.0.0",
    "Nodes": [
        {
            "Level": "Dataset",
            "Name": "group",
            "GroupBy": [],
            "Transformations": {
                "Transformer": "pybids-transforms-v1",
                "Instructions": [
                    {"Name": "Factor", "Input": ["sex"]},
                    {"Name": "Demean", "Input": "age"},
                    {"Name": "Product", "Input": ["age", "sex.M"], "Output": "ageM"},
                    {"Name": "Scale", "Input": ["age"]},
                ],
            },
            "Model": {"Type": "glm", "X": [1, "age", "sex.*", "ageM"]},
            "Contrasts": [
                {"Name": "M_vs_F", "ConditionList": ["sex.M", "sex.F"], "Weights": [1, "-1/1"], "Test": "t"},
                {
                    "Name": "any age",
                    "ConditionList": ["age", "ageM"],
                    "Weights": [[1, 0], [0, 1]],
                    "Test": "F",
                },
            ],
        }
    ],
}


def design_of(model):
    return model.design(FRAME[model.variables(list(FRAME))])


@pytest.mark.parametrize(
    ("contrast", "name", "test", "weights"),
    [
        ("age", "age", "t", [[0, 1, 0, 0, 0, 0]]),
        ("-age", "minusAge", "t", [[0, -1, 0, 0, 0, 0]]),
        ("I(age**2)", "IAge2", "t", [[0, 0, 1, 0, 0, 0]]),
        ("both=age, I(age**2)", "both", "F", [[0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0]]),
        ("sex[F] - sex[M]", "sexFVsSexM", "t", [[0, 0, 0, -1, 0, 0]]),
        ("site", "site", "F", [[0, 0, 0, 0, 1, 0], [0, 0, 0, 0, 0, 1]]),
        ("x=c - 0.5*a - 0.5*b", "x", "t", [[0, 0, 0, 0, -0.5, 1]]),
    ],
)
def test_contrasts_of_a_formula(contrast, name, test, weights):
    design = design_of(FormulaModel("age + I(age**2) + sex + site", [contrast]))
    (found,) = design.hypotheses
    assert (found.name, found.test) == (name, test)
    np.testing.assert_allclose(found.weights, weights, atol=1e-12)
    np.testing.assert_allclose(design.matrix[:, 2], FRAME["age"] ** 2)


def test_a_difference_of_levels_is_taken_at_the_mean_of_an_interacting_covariate():
    (found,) = design_of(FormulaModel("age * sex", ["M - F"])).hypotheses
    np.testing.assert_allclose(found.weights, [[0, 0, 1, FRAME["age"].mean()]])


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('marker', 'w'))",
        "{__import__('os').getcwd()}",
        "I(age.__class__)",
        "np.log(age)",
        "I([a for a in age])",
        "I(9**9**9)",
        "C(sex, print(1))",
    ],
)
def test_a_formula_runs_no_code(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError, match="not allowed"):
        design_of(FormulaModel(formula))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "contrast", "words"),
    [
        ("age + I(2 * age)", "age", "'age' cannot be estimated"),
        ("agee", "", "Did you mean 'age'"),
        ("age + age**2", "", "not arithmetic"),
        ("sex", "sex[X]", "no term"),
        ("log(age - 40)", "", "not finite"),
    ],
)
def test_wrong_formulas_are_refused_by_name(formula, contrast, words):
    with pytest.raises(UsageError, match=words):
        design_of(FormulaModel(formula, [contrast] if contrast else []))


def test_stats_model():
    design = design_of(StatsModel(MODEL, "model.json"))
    centred, male = FRAME["age"] - FRAME["age"].mean(), FRAME["sex"] == "M"
    np.testing.assert_allclose(
        design.matrix, np.column_stack([np.ones(12), centred / centred.std(), ~male, male, centred * male])
    )
    assert [(h.name, h.test, h.weights.tolist()) for h in design.hypotheses] == [
        ("MVsF", "t", [[0, 0, -1, 1, 0]]),
        ("anyAge", "F", [[0, 1, 0, 0, 0], [0, 0, 0, 0, 1]]),
    ]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda node: node.update(Level="Run"), "Level"),
        (lambda node: node.update(GroupBy=["sex"]), "GroupBy"),
        (lambda node: node["Model"].update(HRF={}), "HRF: this key is not supported"),
        (
            lambda node: node["Transformations"]["Instructions"].append({"Name": "Convolve", "Input": "age"}),
            "Convolve",
        ),
        (lambda node: node["Contrasts"][0].update(Weights=[1]), "one weight for each"),
        (lambda node: node["Contrasts"][0].update(Weights=[1, 0]), "'MVsF' cannot be estimated"),
        (lambda node: node["Model"]["X"].append("site"), "Apply Factor"),
        (
            lambda node: node["Transformations"]["Instructions"][0].update(RefLevel="F"),
            "'sex.F' is the reference",
        ),
    ],
)
def test_stats_models_are_checked_strictly(change, words):
    document = copy.deepcopy(MODEL)
    change(document["Nodes"][0])
    with pytest.raises(UsageError, match=words):
        design_of(StatsModel(document, "model.json"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("number", {}),
        ("number", {"Constraint": "drop_one"}),
        ("number", {"RefLevel": 9}),
        ("dose", {"Constraint": "drop_one", "RefLevel": 1}),
        ("site", {"RefLevel": "b"}),
        ("site", {"Constraint": "mean_zero", "RefLevel": "c"}),
    ],
)
def test_factor_equals_pybids(name, options):
    table = FRAME.assign(number=[10, 2, 9] * 4, dose=[0.5, 1, 2] * 4)
    data = pd.DataFrame({"amplitude": table[name], "subject": range(12)})
    collection = BIDSVariableCollection([SimpleVariable(name, data, "participants")])
    Factor(collection, name, constraint=options.get("Constraint", "none"), ref_level=options.get("RefLevel"))
    document = copy.deepcopy(MODEL)
    node = document["Nodes"][0]
    node["Transformations"]["Instructions"] = [{"Name": "Factor", "Input": name, **options}]
    node.update(Model={"Type": "glm", "X": [f"{name}.*"]}, Contrasts=[], DummyContrasts={"Test": "t"})
    design = StatsModel(document, "model.json").design(table.astype({"number": float})[[name]])
    assert dict(zip(design.columns, design.matrix.T.tolist(), strict=True)) == {
        column: variable.values.tolist() for column, variable in collection.variables.items()
    }
    assert list(design.columns) == list(collection.variables)
