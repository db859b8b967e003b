import math
import random

import numpy as np
import pytest
import sympy

import spatialri as sr
from spatialri.model.formula import FUNCTIONS, MAX_LENGTH, names_in, parse
from spatialri.model.numeric import evaluate
from spatialri.model.parameters import as_entry
from spatialri.model.symbols import X
from tests.model.rates import slot


def value(text, x=0.5):
    return float(evaluate(parse(text), {X: x}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + 1", 1.5),
        ("2*x**2 + 1", 1.5),
        ("-x^2", -0.25),
        ("2^3^2", 512),
        ("2^-1 + x^-2", 4.5),
        ("1/2", 0.5),
        ("1 - x - 1", -0.5),
        ("8 / x / 2", 8),
        ("007 + .5 + 1. + 1e-1 + 1E+1", 18.6),
        ("(-x)^3", -0.125),
        ("sqrt((x - 1)^2)", 0.5),
        ("x^100", 0.5**100),
        ("cos(pi*x) + sin(pi)", 0),
        ("tan(pi/2 - x)", 1 / math.tan(0.5)),
        (
            "(x < 0.5) + 2*(x <= 0.5) + 4*(x > 0.5) + 8*(x >= 0.5) + 16*(x == 0.5) + 32*(x != 0.5)",
            26,
        ),
        ("(0 < x < 1) + 2*(0 < x < 0.2)", 1),
        ("(x > 0 and x > 1) + 2*(x > 0 or x > 1) + 4*(not x > 1)", 6),
        ("where(x > 1, log(x - 1), 3)", 3),
        ("min(3, x, 2) + max(x, -1) + abs(x - 2)", 2.5),
        ("log10(200*x) + atan2(x, -x)", 2 + 0.75 * math.pi),
        ("mod(-x, 2) + mod(7, -3) + floor(-x)", 1.5 - 2 - 1),
        ("x +\n\t1", 1.5),
        ("+".join(["x"] * 200), 100),
    ],
)
def test_a_formula_has_its_usual_value(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14, abs=1e-15)


@pytest.mark.parametrize(
    "name", sorted(FUNCTIONS.keys() - {"abs", "min", "max", "mod", "where", "atan2"})
)
def test_a_function_is_the_standard_librarys(name):
    x = 1.3 if name == "acosh" else 0.3
    for text in (f"{name}(x)", f"{name}({x})"):
        assert value(text, x) == pytest.approx(getattr(math, name)(x), rel=1e-14)


@pytest.mark.parametrize(
    "name",
    [
        "N",
        "S",
        "E",
        "I",
        "O",
        "Q",
        "e",
        "beta",
        "gamma",
        "lambda",
        "if",
        "None",
        "λ",
        "w0",
        "v0",
        "a0",
        "name",
        "total",
    ],
)
def test_a_name_that_python_or_sympy_reserves_is_ordinary(name):
    as_species = sr.Model.from_formulas([name], birth=f"2*{name}^2", mobility=0)
    as_parameter = sr.Model.from_formulas(
        ["u"], birth=f"{name}*u^2", mobility=0, parameters={name: 2}
    )
    assert slot(as_species, "birth", [3]) == slot(as_parameter, "birth", [3]) == 18


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("__import__('os')", '"\'" is not allowed'),
        ("x.real", "'.' is not allowed"),
        ("x[0]", r"'\[' is not allowed"),
        ("lambda: 1", "':' is not allowed"),
        ("x % 2", "'%' is not allowed"),
        ("x; 1", "';' is not allowed"),
        ("exp(x=1)", "'=' is not allowed"),
        ("x # comment", "'#' is not allowed"),
        ("eval(x)", "Unknown function 'eval'"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("exp(*x)", "not allowed"),
        ("exp(**x)", "not allowed"),
        ("r(1 - x)", r"To multiply, write r\*"),
        ("x if x else 1", "operator or bracket is missing"),
        ("2x", r"write 2\*u"),
        ("2(x + 1)", r"write 2\*u"),
        ("(x + 1)(x + 2)", r"write 2\*u"),
        ("(x + 1", "incomplete"),
        (" ", "empty"),
        ("0,5", "Write decimals as 0.5"),
        ("exp(1, 2)", "exp takes 1 argument"),
        ("where(x, 1)", "where takes 3 argument"),
        ("x / (1 - 1)", "divides by zero"),
        ("sqrt(-1)", "not a real number"),
        ("(1 - pi)^0.3", "not a real number"),
        ("log(0)", "not a real number"),
        ("1e999", "too large"),
        ("9^9^9^9", "too large"),
        ("exp(exp(exp(10)))", "too large"),
        ("-" * 100 + "x", "nested"),
        ("sin(" * 50 + "x" + ")" * 50, "nested"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("x" * (MAX_LENGTH + 1), "the limit is"),
    ],
    ids=lambda text: text[:20],
)
def test_a_formula_outside_the_list_is_refused(text, reason):
    with pytest.raises(sr.InputError, match=reason) as refusal:
        parse(text)
    assert repr(text)[:20] in str(refusal.value)


def test_the_names_in_a_formula_leave_out_functions_and_coordinates():
    assert names_in("a*exp (-x/L) +\nb*1e5 + (t > pi and c)") == {"a", "L", "b", "c"}


LEAVES = ["x", "x", "x", "pi", "0", "1", "2", "-1", "0.5", "0.3", "64", "1000", "1e308", "1e-320"]
SIGNS = ["+", "-", "*", "/", "^", "<", ">=", "==", "and", "or"]


def random_formula(chance, depth):
    if depth == 0 or chance.random() < 0.15:
        return chance.choice(LEAVES)
    if chance.random() < 0.6:
        left, right = random_formula(chance, depth - 1), random_formula(chance, depth - 1)
        return f"({left} {chance.choice(SIGNS)} {right})"
    name = chance.choice(sorted(FUNCTIONS))
    count = {"where": 3, "min": 2, "max": 2, "atan2": 2}.get(name, 1)
    return f"{name}({', '.join(random_formula(chance, depth - 1) for _ in range(count))})"


def gives_a_value(text):
    """False for our own error. Any other exception fails the test."""
    try:
        as_entry("b", text)
        expression = parse(text)
        for formula in (expression, expression.diff(X)):
            evaluate(formula, dict.fromkeys(formula.free_symbols, 0.7))
    except sr.InputError:
        return False
    return True


@pytest.mark.slow
def test_fuzzed_formulas_give_a_value_or_our_own_error():
    chance = random.Random(1)
    accepted = [gives_a_value(random_formula(chance, 3)) for _ in range(400)]
    assert 100 < sum(accepted) < 400


@pytest.mark.slow
def test_fuzzed_text_gives_a_value_or_our_own_error():
    chance = random.Random(2)
    pieces = [
        *LEAVES,
        *SIGNS,
        *"(),.'[:=\\\0²\u2212",
        "not",
        "**",
        "exp(",
        "max(",
        ")",
        "e",
        "_",
        " ",
    ]
    texts = ("".join(chance.choices(pieces, k=chance.randint(1, 6))) for _ in range(3000))
    assert 100 < sum(map(gives_a_value, texts)) < 2000


@pytest.mark.slow
def test_random_arithmetic_agrees_with_python():
    chance = random.Random(3)

    def tree(depth):
        if depth == 0:
            return chance.choice(["x", "x", "0.3", "2", "7"])
        form = chance.choice(
            ["{} + {}", "{} * {}", "{} / {}", "({} + {})", "({})**1.5 * {}", "sqrt({} / {})"]
        )
        return form.format(tree(depth - 1), tree(depth - 1))

    for _ in range(100):
        text = tree(3)
        expected = eval(text, {"x": 0.7, "sqrt": np.sqrt})
        assert value(text.replace("**", "^"), 0.7) == pytest.approx(expected, rel=1e-12), text


def test_text_never_reaches_sympys_parser(monkeypatch):
    monkeypatch.delattr(sympy.parsing.sympy_parser, "parse_expr")
    model = sr.Model.from_formulas(["u"], birth="b*exp(-u)", mobility="0", parameters={"b": "2*x"})
    assert slot(model, "birth", [1]) == pytest.approx(1 / math.e)


@pytest.mark.parametrize(
    ("text", "advice"),
    [("1 \u2212 u", "Type - for it"), ("u\u00b2", r"power with \^"), ("ln(u)", "logarithm is log")],
)
def test_a_formula_pasted_from_a_paper_is_told_what_to_type(text, advice):
    with pytest.raises(sr.InputError, match=advice):
        parse(text)
