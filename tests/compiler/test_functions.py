"""Compiled functions against NumPy and SciPy."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from pmmh.compiler import elementary, ops

SPECIAL_VALUES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e300, -1e300, 800, -800]


def spread(low, high):
    return np.random.default_rng(0).uniform(low, high, 20_000)


@pytest.mark.parametrize(
    "name, x, tolerance",
    [
        ("exp", spread(-708, 709), 1e-15),
        ("exp", spread(-1, 1), 1e-15),
        ("log", np.exp(spread(-708, 709)), 1e-15),
        ("log", 1 + spread(-0.5, 1), 1e-15),
        ("log", 1 + spread(-1e-9, 1e-9), 1e-15),
        ("tanh", spread(-20, 20), 1e-12),
        ("tanh", spread(-2e-3, 2e-3), 1e-12),
        ("sin", spread(-100, 100), 1e-15),
        ("cos", spread(-100, 100), 1e-15),
        ("sqrt", spread(0, 1e9), 1e-15),
        ("rint", np.arange(-20, 20) / 4, 0),
    ],
)
def test_accuracy(name, x, tolerance, compiled):
    assert_allclose(compiled(getattr(ops, name), x), getattr(np, name)(x), rtol=tolerance)


@pytest.mark.parametrize("name", ["exp", "log", "tanh", "sqrt"])
def test_special_values(name, compiled):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(SPECIAL_VALUES)
    assert_allclose(compiled(getattr(ops, name), SPECIAL_VALUES), expected, rtol=1e-15)


BASES = [0.0, 1.0, -1.0, 0.3, -0.3, 2.5, -2.5, 170.0]
EXPONENTS = [0, 1, 2, 3, 7, 64, 65, -1, -2, 0.5, 1.5, 2.5, -0.5, 0.3, -1.7]


def test_powers(compiled):
    with np.errstate(all="ignore"):
        expected = np.float_power.outer(BASES, EXPONENTS)
    constant = compiled(lambda x: [x**exponent for exponent in EXPONENTS], BASES)
    assert_allclose(constant, expected, rtol=1e-12)
    varying = compiled(ops.power, *np.transpose(list(itertools.product(BASES, EXPONENTS))))
    assert_allclose(varying, expected.ravel(), rtol=1e-12)


def test_split_is_exact(compiled):
    x = np.exp(spread(-700, 700))
    mantissa, exponent = compiled(elementary.split, x).T
    assert_array_equal(np.ldexp(mantissa, exponent.astype(int)), x)
    assert np.all((mantissa > 0.7071) & (mantissa < 1.4143))


@pytest.mark.parametrize(
    "name, count",
    [
        *((name, 1) for name in ("gammaln", "ndtr", "log_ndtr")),
        *((name, 2) for name in ("betaln", "gammaincinv", "stdtrit")),
        ("betaincinv", 3),
    ],
)
def test_scipy_functions(name, count, compiled):
    arguments = np.random.default_rng(1).uniform(0.1, 0.9, (count, 11))
    result = compiled(lambda *x: ops.special(name, *x), *arguments)
    assert_allclose(result, getattr(special, name)(*arguments), rtol=1e-13)


def test_clipping_keeps_nan(compiled):
    result = compiled(lambda x: ops.clip(x, 0, 2), SPECIAL_VALUES)
    assert_array_equal(result, np.clip(SPECIAL_VALUES, 0, 2))


def test_simplification_keeps_the_value(compiled):
    def formula(x, y):
        root = ops.sqrt(ops.maximum(x, 0.0))
        minus = -x
        return [
            *(0 * x + y, 0 - x, y - minus, y + minus, minus * -y, -minus, -1 * y, x / 1, 0 / y),
            *(root * root, ops.sqrt(y) * ops.sqrt(y), x * y - y * x, 2 / x, 3 - y),
        ]

    x, y = np.random.default_rng(2).normal(size=(2, 30))
    assert_allclose(compiled(formula, x, y), np.transpose(formula(x, y)), rtol=1e-15)
