"""A model's expressions and their slopes, compiled and in NumPy, against many-digit arithmetic."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pmmh
from pmmh.compiler.equations import Equations, fixed_constants
from pmmh.model import system_of


@pytest.fixture(params=["compiled", "numpy"])
def evaluate(request, compiled):
    """The value and the slope of an expression in x, at each of some points."""

    def run(text, points, **parameters):
        model = pmmh.Model(
            t0=0, states={"x": 0}, parameters=parameters, observations={"y": f"Normal({text}, 1)"}
        )
        system = system_of(model)
        expression = system.observations[0].arguments[0]

        def formula(x):
            point = Equations(system, fixed_constants(system)).at([x], 0.0, [])
            return [point.evaluate(expression), point.gradient(expression)[0]]

        if request.param == "compiled":
            return compiled(formula, points).T
        with np.errstate(all="ignore"):
            return np.array([formula(np.float64(x)) for x in points], dtype=float).T

    return run


def assert_matches(results, function, points):
    with mp.workdps(60):
        values = [float(function(mp.mpf(x))) for x in points]
        slopes = [float(mp.diff(function, mp.mpf(x))) for x in points]
    assert_allclose(results[0], values, rtol=1e-11, atol=1e-15)
    assert_allclose(results[1], slopes, rtol=1e-9, atol=1e-11)


def expit(x):
    return 1 / (1 + mp.exp(-x))


@pytest.mark.parametrize(
    ("text", "function", "points"),
    [
        ("tan(x)", mp.tan, [-2, 0, 0.3, 1.5]),
        ("log10(x)", mp.log10, [1e-9, 1, 1000]),
        ("1e20 * log1p(x)", lambda x: 1e20 * mp.log1p(x), [-0.9, -1e-9, 1e-20, 0.2, 1e30]),
        ("1e20 * expm1(x)", lambda x: 1e20 * mp.expm1(x), [-9, -0.29, 1e-20, 0.29, 0.31, 50]),
        ("logit(x)", lambda x: mp.log(x / (1 - x)), [1e-12, 0.3, 0.999]),
        ("expit(x)", expit, [-900, -3, 0, 3, 900]),
        ("x * sign(x - 1)", lambda x: x * mp.sign(x - 1), [-2, 0.5, 3]),
        ("x * floor(x) + ceil(x)", lambda x: x * mp.floor(x) + mp.ceil(x), [-2.5, 0.1, 7.9]),
        ("7.3 % x + mod(x, -2)", lambda x: 7.3 % x + x % -2, [-3, 0.7, 5]),
    ],
)
def test_functions(text, function, points, evaluate):
    assert_matches(evaluate(text, points), function, points)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("exp(x) / (1 + exp(x))", expit),
        ("1 / (1 + exp(-x))", expit),
        ("log(1 + exp(x))", lambda x: mp.log1p(mp.exp(x))),
        ("log1p(exp(x))", lambda x: mp.log1p(mp.exp(x))),
        ("log(1 / (1 + exp(-x)))", lambda x: mp.log(expit(x))),
        ("(exp(x) - exp(-x)) / (exp(x) + exp(-x))", mp.tanh),
        ("exp(x) / (exp(x) + exp(x / n * 3.001))", lambda x: expit(-x * 0.001 / 3)),
        ("5 * exp(x) / (5 + n * (exp(x) - 1))", lambda x: 5 * mp.exp(x) / (2 + 3 * mp.exp(x))),
        ("(1 + exp(-x))^(-1 / n)", lambda x: mp.cbrt(expit(x))),
        ("x / expm1(x)", lambda x: x / mp.expm1(x)),
        ("exp(x + n) / exp(x / n * 3)", lambda x: mp.exp(3)),
        ("x^200 / (n^200 + x^200)", lambda x: x**200 / (mp.mpf(3) ** 200 + x**200)),
        ("x^(100 * n) / (1 + x^(100 * n))", lambda x: x**300 / (1 + x**300)),
    ],
)
def test_parts_may_overflow_where_the_whole_does_not(text, function, evaluate):
    points = [-5000, -800, -400, -3.01, 0.2, 1.001, 3.01, 400, 709.5, 800, 5000]
    assert_matches(evaluate(text, points, n=3), function, points)


@pytest.mark.parametrize("n", [1, 2.5])
def test_a_hill_function_has_its_value_and_slope_at_zero(n, evaluate):
    results = evaluate("x^n / (K^n + x^n)", [0.0], n=n, K=4)
    assert_allclose(results[:, 0], [0, 0.25 * (n == 1)], rtol=1e-12)


def test_an_overflowing_logistic_has_the_likelihood_of_its_plain_form():
    model = pmmh.Model(
        t0=0,
        dt=0.1,
        states={"x": 0},
        definitions={"Z": "900 * (t - 1.05)"},
        equations={"dx": "exp(Z) / (1 + exp(Z)) * dt + 0.3 * dW"},
        observations={"y": "Normal(x, 0.1)"},
    )
    # The drift is 1 in the 19 steps from t = 1.1, so x(3) is Normal(1.9, 0.27).
    expected = -0.5 * (0.1**2 / 0.28 + np.log(2 * np.pi * 0.28))
    estimate = pmmh.log_likelihood(
        model, pd.DataFrame({"time": [3], "y": [2.0]}), {}, proposal="guided", seed=1
    )
    assert_allclose(estimate, expected, atol=1e-6)


def test_rounding_error_does_not_move_a_step(evaluate):
    multiples = np.arange(-200.0, 200.0)
    for period in (49, 0.1, 365.25):
        times = multiples * period
        assert_array_equal(evaluate(f"floor(x / {period})", times)[0], multiples)
        assert_array_equal(evaluate("ceil(x / p)", times, p=period)[0], multiples)
        assert_array_equal(evaluate("x % p", times, p=period)[0], 0)
    assert_array_equal(evaluate("floor(x)", [1 - 1e-12, -1e-300, 2.0**60])[0], [0, -1, 2.0**60])
    assert_array_equal(evaluate("round(x)", [0.5, 1.5, -2.5, 2.6])[0], [0, 2, -2, 3])


@pytest.mark.parametrize(
    "condition",
    [
        "x > 1 and x <= 4",
        "x < 1 or x >= 4",
        "not x > 2",
        "not (x < 1 or x > 4) and not 2 <= x < 3",
        "x < 1 or x > 3 and x < 5",
        "(x < 1 or x > 3) and x < 5",
        "not not x % 2 < 1",
        " or ".join(f"{i} <= x < {i + 0.5}" for i in range(40)),
    ],
)
def test_logic_is_as_in_python(condition, evaluate):
    points = np.arange(-2, 14) / 2
    expected = [7 if eval(condition, {"x": x}) else -1 for x in points]
    assert_array_equal(evaluate(f"where({condition}, 7, -1)", points)[0], expected)


def test_the_new_words_are_still_names(evaluate):
    values = {"floor": 2, "mod": 3, "and": 5, "or": 7, "not": 11, "sign": 13}
    text = "floor * floor(x) + mod + and * or - not - sign"
    text += " + where(not not < and and or > and, 1, 0)"
    assert evaluate(text, [1.5], **values)[0] == [2 + 3 + 35 - 11 - 13 + 1]
