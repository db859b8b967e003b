import re

import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser

import spatialri as sr
from tests.model.rates import slot

AWKWARD = (
    sr.Model.from_formulas(
        ["N", "prey_fish"],
        birth=[
            "lambda * where(x <= 1, r_max, 2e-7) * abs(N - k_1)^2",
            "max(N, 1) * (N > soil_pH)^2",
        ],
        death="min(N, beta)^2 * 3 * 2^N",
        parameters={"lambda": [1, 2], "r_max": [1, 2], "k_1": [1, 2], "beta": 2, "m": 1},
    )
    + sr.terms.BevertonHolt()
)
MODELS = {name: sr.catalogue.get(name) for name in sr.catalogue.names()} | {"awkward": AWKWARD}


def test_the_text_reads_like_the_paper():
    text = str(MODELS["kishi-nakazawa"])
    assert "B_1 = r_1*n_1/(n_1 + b_1*n_2)" in text
    assert "D_2 = r_2*(d_2 + alpha_21*n_1 + alpha_22*n_2)" in text
    assert re.search(r"b += \[0.01, 0.05\] +interference suffered", text)
    assert "M_1 = m + escape/(1 + exp(steepness*(threshold - n_2)))" in str(
        MODELS["dieckmann-mobility"]
    )


def test_the_law_of_movement_is_the_models():
    model = MODELS["consumer-resource"]
    assert "div(M_i*grad(n_i))" in str(model)
    assert "laplace(resource_mobility*R_1)" in str(model.replace(movement="departure"))
    assert "disperse(n_i*B_i" in str(MODELS["schreiber"])


@pytest.mark.parametrize("name", sr.catalogue.names())
def test_the_text_typed_in_again_is_the_same_model(name):
    model = MODELS[name]
    values = dict(model.parameters)
    for key, value in model.parameters.items():
        term = next(term for term in model.terms if key in term.parameters)
        shape = term.shape(key, 2)
        table = np.broadcast_to(np.transpose(value), shape[::-1]).T
        values |= {
            f"{key}_{''.join(str(i + 1) for i in at)}": table[at] for at in np.ndindex(shape)
        }
        values |= {f"{key}_{i}": row for i, row in enumerate(np.atleast_1d(value), 1)}
    names = ["n_1", "n_2", *(f"{f.name[0].upper()}_{f.name[-1]}" for f in model.equations.fields)]
    state = np.linspace(0.3, 0.9, len(names))
    values |= dict(zip(names, state, strict=True)) | {"exp": np.exp, "sqrt": np.sqrt}
    for letter, part in {"B": "birth", "D": "death", "M": "mobility"}.items():
        shown = re.findall(rf"^  {letter}_\d = (.*)$", str(model), re.MULTILINE)
        typed = [eval(text.replace("^", "**"), values) for text in shown]
        np.testing.assert_allclose(typed, slot(model, part, state), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["iritani-noriyuki", "apparent-competition", "awkward"])
def test_the_latex_can_be_typeset(name):
    first, *rows, last = MODELS[name].latex().split("\n")
    assert (first, last) == (r"\begin{aligned}", r"\end{aligned}")
    for row in rows:
        assert row.count("&") == 1
        MathTextParser("path").parse("$" + row.replace("&", "").removesuffix(r" \\") + "$")


def test_latex_sets_words_upright_and_greek_as_greek():
    latex = MODELS["schreiber"].latex()
    assert r"D_{1} &= 1 - \mathrm{survival}" in latex
    assert r"1 + \alpha\,n_{1} + \beta\,n_{2}" in latex
    assert r"\mathrm{prey\_fish}" in AWKWARD.latex()


def test_a_shared_name_gets_a_prime():
    text = str(MODELS["dieckmann-neutral"] + sr.terms.FrequencyInterference())
    assert "B_1 = b*n_1/(n_1 + b'*n_2)" in text
    assert re.search(r"frequency_interference.b .*\(b' above\)", text)


def test_a_notebook_shows_equations_parameters_and_source():
    model = MODELS["schreiber"]
    page = model._repr_markdown_()
    assert f"$$\n{model.latex()}\n$$" in page
    assert "| lam | 100 | fecundity without crowding |" in page
    assert "When rarity has costs" in page
