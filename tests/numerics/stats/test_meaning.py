"""Contrasts in words, and those that would mislead."""

import copy

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from bids_hmri.core.errors import UsageError
from bids_hmri.numerics.stats.designs.formula import FormulaModel
from bids_hmri.numerics.stats.designs.meaning import explain
from bids_hmri.numerics.stats.designs.stats_model import StatsModel
from tests.numerics.stats.test_designs import MODEL

FRAME = pd.DataFrame(
    {
        "age": 50 + np.arange(36.0) * 7 % 31,
        "group": ["control", "Patient"] * 18,
        "sex": list("FFMM") * 9,
        "site": [1.0, 2, 10] * 12,
    }
)
Y = np.random.default_rng(0).standard_normal(36)


def explained(model, change=""):
    return explain(model.design(FRAME[model.variables(list(FRAME))]), change)


def estimate(design, n=0):
    return design.hypotheses[n].weights @ np.linalg.lstsq(design.matrix, Y)[0]


@pytest.mark.parametrize(
    ("formula", "contrast", "tested", "sign"),
    [
        ("group", "group", "Patient minus control", "higher in Patient than in control"),
        ("group", "-group", "control minus Patient", "higher in control than in Patient"),
        ("group", "group[T.control]", "control minus Patient", "higher in control than in Patient"),
        ("0 + group", "group", "Patient minus control", "higher in Patient"),
        ("age * group", "patient - control", "Patient minus control, at the mean age", "higher in Patient"),
        ("center(age) * group", "group", "Patient minus control, at the mean age", "higher in Patient"),
        ("age * group", "age", "the slope with age, in control", "the map rises with age"),
        (
            "age * group",
            "age:group",
            "the slope with age, Patient minus control",
            "in Patient than in control",
        ),
        ("age", "-2*age", "minus 2 times the slope with age", "the map falls with age"),
        ("group * sex", "group", "Patient minus control, in F", "higher in Patient"),
        ("group * sex", "Patient - control", "Patient minus control, averaged over sex", "higher in Patient"),
        ("group * sex", "group:sex", "Patient minus control, in M minus the same in F", "in M than in F"),
        (
            "0 + C(site)",
            "site",
            "whether any of these is not 0 (site 2 minus site 1; site 10 minus site 1)",
            "no",
        ),
        ("age + site", "age - site", "1 × age -1 × site", "above 0"),
    ],
)
def test_contrasts_in_words(formula, contrast, tested, sign):
    (meaning,) = explained(FormulaModel(formula, [contrast]))[1].values()
    assert (meaning.words.tested, meaning.misleads) == (tested, False)
    assert sign in meaning.words.sign


@pytest.mark.parametrize(
    ("formula", "contrast", "change", "centred", "coefficient"),
    [
        ("age * group", "group", "", "c * patient", "patient"),
        ("group / age", "group", "", "c * patient", "patient"),
        ("0 + group + group:age", "group", "", "c * patient", "patient"),
        ("age + I(age**2)", "age", "", "c + I(c**2)", "c"),
        ("age", "Intercept", "b minus a", "c", "Intercept"),
        ("0 + group", "patient", "", "patient", "patient"),
        ("age * group", "Intercept", "", "c * patient", "patient"),
    ],
)
def test_a_misleading_contrast_is_joined_by_the_sensible_one(formula, contrast, change, centred, coefficient):
    design, meanings = explained(FormulaModel(formula, [contrast]), change)
    sensible, asked = (hypothesis.name for hypothesis in design.hypotheses)
    assert (meanings[asked].misleads, meanings[asked].instead, meanings[sensible].misleads) == (
        True,
        (sensible,),
        False,
    )
    data = FRAME.assign(
        y=Y, c=FRAME["age"] - FRAME["age"].mean(), patient=1.0 * (FRAME["group"] == "Patient")
    )
    assert estimate(design) == pytest.approx(smf.ols(f"y ~ {centred}", data).fit().params[coefficient])


def test_a_stats_models_product_is_read_alike():
    document = copy.deepcopy(MODEL)
    del document["Nodes"][0]["Transformations"]["Instructions"][
        1
    ]  # the age of the product is no longer centred
    design, meanings = explained(StatsModel(document, "model.json"))
    assert meanings["MVsF"].words.tested == "M minus F, at age 0"
    assert meanings["MVsFAtMean"].words.tested == "M minus F, at the mean age"
    assert estimate(design) == pytest.approx(estimate(explained(FormulaModel("age * sex", ["M - F"]))[0]))


def test_the_reference_level_can_be_set():
    design, meanings = explained(FormulaModel("group + C(site)", [], {"group": "patient", "site": "10"}))
    assert design.columns == ["Intercept", "group[T.control]", "C(site)[T.1.0]", "C(site)[T.2.0]"]
    assert meanings["group"].words.tested == "control minus Patient"
    for references, words in (
        ({"group": "contrl"}, "Did you mean 'control'"),
        ({"age": "50"}, r"write C\(age\)"),
        ({"sex": "M"}, "not in the formula"),
    ):
        with pytest.raises(UsageError, match=words):
            explained(FormulaModel("group + age", [], references))
