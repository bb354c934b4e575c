"""The helper states that measure increments."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import sympy

from pmmh.errors import ModelError
from pmmh.model.messages import entry
from pmmh.model.scope import Increment, Scope
from pmmh.model.substitution import with_fixed_values
from pmmh.model.system import Observation, State

ZERO = sympy.S.Zero


def with_helpers(
    observations: tuple[Observation, ...],
    reactions: Collection[str],
    fixed: Mapping[str, float],
    scope: Scope,
) -> tuple[tuple[Observation, ...], list[State]]:
    """The observations, and a helper for each increment in them.

    A window has a helper for each observation that uses it, since their rows may be staggered.
    """
    updated, helpers = list(observations), []
    for increment, symbol in scope.increments.items():
        users = [
            i
            for i, each in enumerate(observations)
            if any(symbol in scope.algebra.symbols_in(x) for x in each.arguments)
        ]
        for i in users[:1] if increment.over is None else users:
            columns = ", ".join(observations[i].columns)
            own = symbol if i == users[0] else sympy.Symbol(f"{symbol} in {columns}", real=True)
            arguments = tuple(each.xreplace({symbol: own}) for each in updated[i].arguments)
            updated[i] = replace(updated[i], arguments=arguments)
            with entry("observations", columns):
                helpers.append(_helper(increment, own, increment.target in reactions, fixed, scope))
    return tuple(updated), helpers


def _helper(
    increment: Increment,
    symbol: sympy.Symbol,
    counts_firings: bool,
    fixed: Mapping[str, float],
    scope: Scope,
) -> State:
    target, over = increment
    if over is not None:
        over = with_fixed_values(over, fixed, scope, "over")
        if over.is_Number and over <= 0:
            raise ModelError(f"over must be positive, and is {float(over):g}.")
    lower, reset = (0.0, ZERO) if counts_firings else (-math.inf, scope.values[target])
    return State(symbol.name, symbol, ZERO, lower, math.inf, reset=reset, over=over, target=target)
