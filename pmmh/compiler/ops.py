"""Functions for formulas. Each works on floats, on arrays of floats and on traced values."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special as scipy_special

from pmmh.compiler import elementary
from pmmh.compiler.trace import Scalar, Value


def _known(x: Scalar) -> Scalar:
    return x.detail if isinstance(x, Value) and x.op == "constant" else x


def _standard(name: str, x: Scalar) -> Scalar:
    """A function that NumPy and LLVM know by one name."""
    if isinstance(_known(x), Value):
        return x.apply("intrinsic", detail=name)
    with np.errstate(all="ignore"):
        result = getattr(np, name)(_known(x))
    return x.graph.lift(result) if isinstance(x, Value) else result


def _varies(x: Scalar) -> bool:
    return isinstance(x, Value) and x.varying


def sqrt(x: Scalar) -> Scalar:
    return _standard("sqrt", x)


def sin(x: Scalar) -> Scalar:
    return _standard("sin", x)


def cos(x: Scalar) -> Scalar:
    return _standard("cos", x)


def rint(x: Scalar) -> Scalar:
    return _standard("rint", x)


def exp(x: Scalar) -> Scalar:
    return elementary.exp(x) if _varies(x) else _standard("exp", x)


def log(x: Scalar) -> Scalar:
    return elementary.log(x) if _varies(x) else _standard("log", x)


def tanh(x: Scalar) -> Scalar:
    return where(abs(x) < 1e-3, x - x * x * x / 3, 1 - 2 / (exp(2 * x) + 1))


def power(base: Scalar, exponent: Scalar) -> Scalar:
    exponent = _known(exponent)
    if not isinstance(base, Value) and not isinstance(exponent, Value):
        with np.errstate(all="ignore"):
            return np.float_power(base, exponent)
    if isinstance(exponent, Value) or (2 * exponent) % 1 or abs(exponent) > 64:
        # The exponent may turn out whole, and then a negative base is allowed.
        size = where(exponent == 0, 1.0, exp(exponent * log(abs(base))))
        half = exponent / 2
        sign = where(rint(half) == half, 1.0, where(rint(exponent) == exponent, -1.0, np.nan))
        return where(base < 0, sign * size, size)
    if exponent < 0:
        return 1 / power(base, -exponent)
    if exponent < 2:
        return (base if exponent >= 1 else 1.0) * (sqrt(base) if exponent % 1 else 1.0)
    root = power(base, exponent // 2)
    return root * root * power(base, exponent % 2)


def special(name: str, *arguments: Scalar) -> Scalar:
    """A function of `scipy.special`. Kernels call it one lane at a time."""
    graph = next((x.graph for x in arguments if isinstance(x, Value)), None)
    if graph is None:
        return getattr(scipy_special, name)(*arguments)
    return graph.record("call", "double", *map(graph.lift, arguments), detail=name)


def where(condition: Any, if_true: Scalar, if_false: Scalar) -> Scalar:
    if isinstance(condition, Value):
        return condition.where(if_true, if_false)
    if np.ndim(condition) == 0:
        return if_true if condition else if_false
    return np.where(condition, if_true, if_false)


def choose(condition: Any, if_true: Any, if_false: Any) -> np.ndarray:
    """`where` for the entries of small vectors and matrices, under one condition."""
    return np.frompyfunc(lambda a, b: where(condition, a, b), 2, 1)(if_true, if_false)


def maximum(x: Scalar, floor: Scalar) -> Scalar:
    """A NaN in `x` stays."""
    return where(x < floor, floor, x)


def minimum(x: Scalar, ceiling: Scalar) -> Scalar:
    """A NaN in `x` stays."""
    return where(ceiling < x, ceiling, x)


def clip(x: Scalar, lower: float, upper: float) -> Scalar:
    x = maximum(x, lower) if lower > -np.inf else x
    return minimum(x, upper) if upper < np.inf else x


def all_finite(values: Iterable[Scalar]) -> Any:
    return abs(sum(values)) < np.inf
