import math
import sys

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from pmmh.errors import ModelError
from pmmh.model import Model, system_of
from pmmh.model.functions import Where

NODES = (sympy.Add, sympy.Mul, sympy.Pow, sympy.exp, sympy.log, sympy.sin, sympy.cos, sympy.tanh)
POINT = {"x": 0.7, "y": -1.3, "a": 2.5, "t": 2001.0}
quick = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def model_with(**tables):
    return Model(t0=0, states={"x": 1, "y": 1}, parameters={"a": 1}, **tables)


def read(text, **definitions):
    model = model_with(definitions={"e": text, **definitions}, observations={"z": "Normal(e, 1)"})
    expression = system_of(model).observations[0].arguments[0]
    for node in sympy.preorder_traversal(expression):
        assert isinstance(node, (*NODES, Where, sympy.Symbol, sympy.Float, sympy.Rational))
    return expression


def evaluate(expression, point=POINT):
    functions = {"Where": lambda a, b, x, y: x if a < b else y}
    symbols = [sympy.Symbol(name, real=True) for name in point]
    return sympy.lambdify(symbols, expression, [functions, "math"])(*point.values())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * x^2 + 1", 1.98),
        ("-x^2", -0.49),
        ("2^3^2", 512),
        ("x ** -1 / 2 / a", 1 / 3.5),
        ("a - x - y", 3.1),
        ("007 + .5 + 1E2", 107.5),
        ("2 × x − a", -1.1),
        ("x +\n\t y", -0.6),
        ("cos(pi) + abs(y)", 0.3),
        ("min(x, a, y) + 10 * max(x, a, y)", 23.7),
        ("sqrt(y^2)", 1.3),
        ("sqrt(3 * x * y^2)", 1.3 * math.sqrt(2.1)),
        ("(y^2)^a", 1.3**5),
        ("where(x < 0.7, 1, 2) + where(x <= 0.7, 10, 20)", 12),
        ("where(x > 0.7, 1, 2) + where(x >= 0.7, 10, 20)", 12),
        ("where(0 < x < 1, 1, 2) + where(0 < a < 1, 10, 20)", 21),
        ("exp(-0.5 * (t - 2000.5))", math.exp(-0.25)),
        ("exp(2000.5 - t)^1.5", math.exp(-0.75)),
        pytest.param("+".join(["x"] * 2000), 1400, id="long sum"),
    ],
)
def test_value(text, expected):
    assert evaluate(read(text)) == pytest.approx(expected, rel=1e-12)


def test_derivative_of_an_exponential_in_calendar_years_does_not_overflow():
    derivative = read("x^2 * exp(2000.5 - t)").diff(sympy.Symbol("x", real=True))
    assert evaluate(derivative) == pytest.approx(1.4 * math.exp(-0.5))


@pytest.mark.parametrize(
    "name", ["lambda", "θ1", "S", "I", "E", "gamma", "None", "pi", "_0", "exp"]
)
def test_any_identifier_is_a_name(name):
    model = Model(t0=0, states={name: 1}, equations={f"d{name}": f"exp(0) * 2 * {name} * dt"})
    assert system_of(model).drift == (2 * sympy.Symbol(name, real=True),)


def test_definitions_may_come_in_any_order():
    assert evaluate(read("b + c", b="2 * c", c="x")) == pytest.approx(2.1)


def test_a_cycle_of_definitions_is_spelled_out():
    with pytest.raises(ModelError, match="e uses b uses c uses e"):
        read("b", b="c + 1", c="2 * e")


def test_definitions_that_double_in_size_are_refused():
    doubling = {f"f{i + 1}": f"sin(f{i}) + cos(f{i})" for i in range(100)}
    with pytest.raises(ModelError, match="20,000 terms"):
        read("f100", f0="x", **doubling)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('__import__("os")', "unexpected"),
        ("x.real", "unexpected"),
        ("x[0]", "round brackets"),
        ("x // 2", "operator"),
        ("2 x", "products"),
        ("a(x + 1)", 'Is a "\\*" missing'),
        ("0,5", "decimals with a point"),
        ("(x", "brackets"),
        ("", "empty"),
        ("x < 1", "where"),
        ("where(x == 1, 0, 1)", "one of <"),
        ("exp(x, y)", "one argument"),
        ("1 + Normal(0, 1)", "cannot be part"),
        ("inf", "only as a bound"),
        ("1e999", "too large"),
        ("9**9**9**9", "no finite real value"),
        ("(2 * x)**999999999", "no finite real value"),
        ("exp(999999999 * log(2 * x))", "no finite real value"),
        ("(((2 * x)^99)^99)^99", "no finite real value"),
        ("x / (y - y)", "no finite real value"),
        ("log(0)", "no finite real value"),
        ("(-8)^(1/3)", "no finite real value"),
        ("sqrt(-exp(x))", "no finite real value"),
        pytest.param("(" * 1000 + "x" + ")" * 1000, "nested", id="brackets"),
        pytest.param("-" * 4000 + "x", "nested", id="signs"),
        pytest.param("x^" * 2000 + "x", "nested", id="powers"),
        pytest.param("x+" * 3000 + "x", "5,000", id="length"),
    ],
)
def test_refusal(text, message):
    with pytest.raises(ModelError, match=message):
        read(text)


@pytest.mark.skipif(sys.getprofile() is not None, reason="a profiler holds the hook")
@pytest.mark.parametrize("form", ["sqrt(2 / {})", "sqrt(2 * log{}^2)"])
def test_endless_work_in_sympy_is_stopped(monkeypatch, form):
    monkeypatch.setattr("pmmh.model.work_limit._SECONDS", 0.2)
    with pytest.raises(ModelError, match="too intricate"):
        read(form.format("(1 + (x + y + a + t + sqrt(x))^99)"))
    assert sys.getprofile() is None


def combine(parts):
    return st.one_of(
        st.builds("({} {} {})".format, parts, st.sampled_from(["+", "-", "*", "/", "**"]), parts),
        st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt", "tanh", "abs"]), parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts),
    )


@quick
@given(st.recursive(st.sampled_from(["x", "y", "a", "2.0", "0.5", "3.0"]), combine, max_leaves=8))
def test_expressions_agree_with_python(text):
    names = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "tanh")}
    names |= {name: np.float64(value) for name, value in POINT.items()}
    try:
        with np.errstate(all="raise"):
            expected = eval(text, names)
        expression = read(text)
    except (ArithmeticError, TypeError, ModelError):
        return
    assert evaluate(expression) == pytest.approx(expected, rel=1e-9, abs=1e-9)


WORDS = "x y a t dt dW 0 2 1e308 inf + - * / ^ ( ) [ ] , < = -> ; exp( where( min( increment("
soup = st.lists(st.sampled_from([*WORDS.split(), "Normal(", "MvNormal(", " "])).map("".join)
formulas = st.recursive(st.sampled_from(["x", "dt", "0", "-1", "999999999", "1e308"]), combine)


@quick
@given(st.one_of(st.text(), soup, formulas))
def test_any_text_gives_a_model_or_a_model_error(text):
    base = model_with()
    for change in (
        {"definitions": {"e": text}},
        {"reactions": {"r": text}},
        {"reactions": {"r": f"x -> y; {text}"}},
        {"reactions": {"r": f"{text} -> y; a"}},
        {"equations": {"dx": text}},
        {"observations": {"z": text}},
        {"observations": {text: f"Exact({text})"}},
        {"parameters": {"b": text}},
        {"states": {"x": {"initial": text, "min": text}}},
    ):
        try:
            model = base.replace(**change)
        except ModelError as error:
            assert str(error).startswith(f"model, [{next(iter(change))}]")
        else:
            assert "<math" in model._repr_html_()
