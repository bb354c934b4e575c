"""Definitions and fixed parameters, written out in the expressions that use them."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

import sympy

from pmmh.errors import ModelError
from pmmh.model import syntax
from pmmh.model.algebra import number
from pmmh.model.expressions import Formula, guarded
from pmmh.model.messages import entry, quote, shorten
from pmmh.model.scope import ANYWHERE, Kind, Scope


def substitute_fixed(
    expression: sympy.Expr, fixed: Mapping[str, float], scope: Scope
) -> sympy.Expr:
    """`expression` with numbers in place of the fixed parameters."""
    used = scope.algebra.symbols_in(expression)
    values = {each: number(fixed[each.name]) for each in used if each.name in fixed}
    with guarded(str(expression)):
        return scope.algebra.substitute(expression, values)


def with_fixed_values(
    expression: sympy.Expr, fixed: Mapping[str, float], scope: Scope, what: str
) -> sympy.Expr:
    """`expression` without parameters, for `what` must be known before any is estimated."""
    expression = substitute_fixed(expression, fixed, scope)
    if free := scope.algebra.symbols_in(expression).intersection(scope.symbols(Kind.PARAMETER)):
        raise ModelError(
            f"{what} cannot use {quote(min(each.name for each in free))}, which is estimated. "
            "Give it a fixed value."
        )
    return expression


def define(definitions: Mapping[str, str | float], scope: Scope) -> None:
    """Give the declared `definitions` their values, each after those that it uses."""
    formulas, uses = {}, {}
    for name, text in definitions.items():
        with entry("definitions", name):
            formulas[name] = Formula(text, scope)
        uses[name] = [each for each in syntax.names_in(formulas[name].tree) if each in definitions]
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        with entry("definitions", cycle[0]):
            path = shorten(" uses ".join(cycle))
            raise ModelError(f"it is defined by itself: {path}. Write one of them out.") from None
    for name in order:
        with entry("definitions", name):
            scope.values[name] = formulas[name].expression(ANYWHERE)
