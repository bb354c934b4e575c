"""Piecewise functions that SymPy can differentiate but does not try to simplify.

Its own `Piecewise`, `Max` and `Abs` reason about their arguments, which can take minutes, and
differentiate into step and delta functions.
"""

import sympy


class Where(sympy.Function):
    """`Where(a, b, x, y)` is x where a < b, and y elsewhere."""

    nargs = 4

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr, x: sympy.Expr, y: sympy.Expr) -> sympy.Expr | None:
        if x == y:
            return x
        if a.is_Number and b.is_Number and sympy.nan not in (a, b):
            return x if a < b else y
        return None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        a, b, x, y = self.args
        return Where(a, b, x.diff(symbol), y.diff(symbol))


def minimum(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    return Where(b, a, b, a)


def maximum(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    return Where(a, b, b, a)


def absolute(a: sympy.Expr) -> sympy.Expr:
    return Where(a, 0, -a, a)
