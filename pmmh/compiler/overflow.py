"""Expressions whose parts overflow although the whole does not, such as exp(z) / (1 + exp(z)).

Their parts are carried as mantissa · exp(scale), so that the scales cancel before exp is taken.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import sympy

from pmmh.compiler import ops
from pmmh.compiler.trace import Scalar
from pmmh.model.functions import Expm1, Log1p

Evaluate = Callable[[sympy.Expr], Scalar]

_STEEP = 16  # up to this power, any amount below 1e19 stays in range
_LOG_OF_ZERO = -1e6  # as good as -inf once exp is taken, and it can be subtracted from itself
_DWARFS_ONE = 300.0  # a scale beside which adding 1 changes nothing


class _Scaled(NamedTuple):
    mantissa: Scalar
    scale: Scalar


def is_at_risk(expression: sympy.Expr) -> bool:
    """Whether `expression` undoes an exponential, by a logarithm or with another exponential."""
    if expression.func in (sympy.log, Log1p):
        return _is_exponential(expression.args[0])
    if not expression.is_Mul:
        return False
    factors = [each for each in expression.args if _is_exponential(each)]
    plain = sum(each.func is sympy.exp for each in factors)
    return len(factors) > 1 and (plain > 1 or any(map(_is_denominator, factors)))


def evaluate_in_range(expression: sympy.Expr, evaluate: Evaluate) -> Scalar:
    """The value of an expression that `is_at_risk`, where `evaluate` gives those of its parts."""
    if expression.is_Mul:
        mantissa, scale = _scaled(expression, evaluate)
        return mantissa * ops.exp(scale)
    mantissa, scale = _scaled(expression.args[0], evaluate)
    if expression.func is sympy.log:
        return ops.log(mantissa) + scale
    excess = ops.maximum(scale - _DWARFS_ONE, 0.0)
    return ops.log1p(mantissa * ops.exp(ops.minimum(scale, _DWARFS_ONE))) + excess


def _is_steep(power: sympy.Pow) -> bool:
    return not power.exp.is_Number or abs(power.exp) > _STEEP


@functools.lru_cache(maxsize=20_000)
def _is_exponential(expression: sympy.Expr) -> bool:
    if expression.is_Pow:
        return _is_steep(expression) or _is_exponential(expression.base)
    if expression.is_Add or expression.is_Mul:
        return any(map(_is_exponential, expression.args))
    return expression.func in (sympy.exp, Expm1)


def _is_denominator(factor: sympy.Expr) -> bool:
    is_inverse = factor.is_Pow and not (factor.exp.is_Number and factor.exp > 0)
    return is_inverse and _is_exponential(factor.base)


def _scaled(expression: sympy.Expr, evaluate: Evaluate) -> _Scaled:
    if not _is_exponential(expression):
        return _Scaled(evaluate(expression), 0.0)
    if expression.func is sympy.exp:
        return _Scaled(1.0, evaluate(expression.args[0]))
    if expression.func is Expm1:
        z = evaluate(expression.args[0])
        return _Scaled(ops.where(z > 0, -1.0, 1.0) * ops.expm1(-abs(z)), ops.maximum(z, 0.0))
    if expression.is_Pow:
        (mantissa, scale), exponent = _scaled(expression.base, evaluate), evaluate(expression.exp)
        if not _is_steep(expression):
            return _Scaled(ops.power(mantissa, exponent), exponent * scale)
        size = ops.clip(ops.log(abs(mantissa)), _LOG_OF_ZERO, -_LOG_OF_ZERO)
        sign = ops.where(mantissa < 0, ops.power(-1.0, exponent), 1.0)
        return _Scaled(sign, exponent * (size + scale))
    parts = [_scaled(each, evaluate) for each in expression.args]
    if expression.is_Mul:
        return _Scaled(math.prod(x.mantissa for x in parts), sum(x.scale for x in parts))
    largest = functools.reduce(ops.maximum, (x.scale for x in parts))
    return _Scaled(sum(x.mantissa * ops.exp(x.scale - largest) for x in parts), largest)
