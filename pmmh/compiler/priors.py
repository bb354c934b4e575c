"""Priors at given values of the parameters that they use."""

from collections.abc import Mapping

import sympy

from pmmh.compiler.equations import evaluate
from pmmh.compiler.trace import Scalar
from pmmh.model.system import Prior


def arguments_at(prior: Prior, values: Mapping[str, Scalar]) -> list[Scalar]:
    """`values` has those of the prior's parents."""
    return [
        evaluate(x, {symbol: values[symbol.name] for symbol in x.free_symbols})
        if isinstance(x, sympy.Expr)
        else x
        for x in prior.arguments
    ]
