"""Arithmetic on SymPy expressions that stays real, small and within the range of floats.

SymPy evaluates as it builds, with integers of any size and over the complex numbers. So each
result passes through `Algebra.tidy` before anything else is built on it.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import sympy

from pmmh import limits
from pmmh.errors import ModelError
from pmmh.model.functions import IN_FLOATS, Where, absolute
from pmmh.model.syntax import too_deep

# Larger integers become floats, since (2 * x)**999999999 would be worked out digit by digit.
_LARGEST_EXACT = 100


class Undefined(ArithmeticError):
    """An expression has no value among the floats."""


class _Extent(NamedTuple):
    terms: int
    depth: int
    symbols: frozenset[sympy.Symbol]


def number(value: float) -> sympy.Expr:
    if not math.isfinite(value):
        raise Undefined
    if value == int(value) and abs(value) <= _LARGEST_EXACT:
        return sympy.Integer(int(value))
    return sympy.Float(value)


class Algebra:
    """Builds one model's expressions, and remembers which it has checked."""

    def __init__(self) -> None:
        self._checked: dict[sympy.Expr, _Extent] = {}

    def apply(self, function: type, *arguments: sympy.Expr) -> sympy.Expr:
        """Return `function(*arguments)`, for a SymPy class and tidy arguments."""
        if function in IN_FLOATS and all(each.is_Number for each in arguments):
            try:
                return self.tidy(number(IN_FLOATS[function](*map(float, arguments))))
            except ValueError:
                raise Undefined from None
        if function is sympy.Pow:
            return self._power(*arguments)
        if function is sympy.exp:
            arguments = (_with_exact_constant(arguments[0]),)
        return self.tidy(function(*arguments))

    def tidy(self, expression: sympy.Expr) -> sympy.Expr:
        """Rewrite `expression` in the few node types that later layers know, within the limits."""
        if expression in self._checked:
            return expression
        if not expression.args:
            atom = _tidy_atom(expression)
            self._checked[atom] = _Extent(1, 1, frozenset(atom.free_symbols))
            return atom
        function = expression.func
        arguments = tuple(self.tidy(each) for each in expression.args)
        if function is sympy.Abs:
            return self.tidy(absolute(*arguments))
        if function not in (sympy.Add, sympy.Mul, Where, *IN_FLOATS):
            raise Undefined
        extent = self._measure(arguments)
        if function is sympy.exp:
            arguments = (_with_exact_constant(arguments[0]),)
        if not extent.symbols and function in IN_FLOATS:
            return self.apply(function, *arguments)
        if arguments != expression.args:
            return self.tidy(function(*arguments))
        self._checked[expression] = extent
        return expression

    def symbols_in(self, expression: sympy.Expr) -> frozenset[sympy.Symbol]:
        return self._checked[self.tidy(expression)].symbols

    def substitute(
        self, expression: sympy.Expr, values: Mapping[sympy.Symbol, sympy.Expr]
    ) -> sympy.Expr:
        if self.symbols_in(expression).isdisjoint(values):
            return expression
        if expression.is_Symbol:
            return self.tidy(values[expression])
        return self.apply(expression.func, *(self.substitute(x, values) for x in expression.args))

    def linear_parts(
        self, expression: sympy.Expr, variables: Collection[sympy.Symbol]
    ) -> dict[sympy.Expr, sympy.Expr] | None:
        """The coefficient of each variable, with the rest under 1; or None if it is not linear."""

        def varies(part: sympy.Expr) -> bool:
            return not self.symbols_in(part).isdisjoint(variables)

        if not varies(expression):
            return {} if expression == 0 else {sympy.S.One: expression}
        if expression.is_Symbol:
            return {expression: sympy.S.One}
        function, arguments = expression.func, expression.args
        if function is sympy.Add:
            constants, branches = (), arguments
        elif function is sympy.Mul and sum(map(varies, arguments)) == 1:
            ordered = sorted(arguments, key=varies)
            constants, branches = tuple(ordered[:-1]), ordered[-1:]
        elif function is Where and not any(map(varies, arguments[:2])):
            constants, branches = arguments[:2], arguments[2:]
        else:
            return None
        parts = []
        for branch in branches:
            if (part := self.linear_parts(branch, variables)) is None:
                return None
            parts.append(part)
        combined = {
            key: self.apply(function, *constants, *(part.get(key, sympy.S.Zero) for part in parts))
            for key in dict.fromkeys(key for part in parts for key in part)
        }
        return {key: value for key, value in combined.items() if value != 0}

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        if base.is_Number and base <= 0:
            raise Undefined
        if exponent.is_Float and float(2 * exponent).is_integer() and abs(exponent) < 100:
            exponent = sympy.Rational(int(2 * exponent), 2)
        if base.func is sympy.exp:
            return self.apply(sympy.exp, self.apply(sympy.Mul, self.tidy(base.exp), exponent))
        if base.is_Pow and base.exp.is_Number and not exponent.is_Integer:
            # SymPy would expand the inner base into real and imaginary parts to find the branch.
            inner = self.tidy(absolute(base.base)) if float(base.exp) % 2 == 0 else base.base
            return self.apply(sympy.Pow, inner, self.apply(sympy.Mul, base.exp, exponent))
        return self.tidy(sympy.Pow(base, exponent))

    def _measure(self, arguments: tuple[sympy.Expr, ...]) -> _Extent:
        parts = [self._checked[each] for each in arguments]
        terms = 1 + sum(part.terms for part in parts)
        depth = 1 + max(part.depth for part in parts)
        if depth > limits.EXPRESSION_DEPTH:
            raise too_deep()
        if terms > limits.EXPRESSION_TERMS:
            raise ModelError(
                f"the expression has more than {limits.EXPRESSION_TERMS:,} terms, "
                "with its definitions written out. Write it more simply."
            )
        return _Extent(terms, depth, frozenset().union(*(part.symbols for part in parts)))


def _tidy_atom(atom: sympy.Expr) -> sympy.Expr:
    if atom.is_Symbol or (atom.is_Rational and max(abs(atom.p), atom.q) <= _LARGEST_EXACT):
        return atom
    if not (atom.is_Number or atom.is_NumberSymbol):
        raise Undefined
    value = float(atom)
    if value == 0 and not atom.is_zero:
        raise Undefined
    return number(value)


def _with_exact_constant(exponent: sympy.Expr) -> sympy.Expr:
    """SymPy splits exp(800.5 - t) into two factors that overflow, but not if 800.5 is a ratio."""
    constant, rest = exponent.as_coeff_Add()
    return sympy.Rational(constant) + rest if constant.is_Float and rest != 0 else exponent
