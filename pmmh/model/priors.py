"""The [parameters] table: fixed values, and priors that may use other parameters."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pmmh.errors import ModelError
from pmmh.model.distributions import check_ranges, read_value
from pmmh.model.expressions import Formula
from pmmh.model.families import PRIORS
from pmmh.model.messages import entry, quote, shorten
from pmmh.model.scope import IN_PRIORS, Scope
from pmmh.model.substitution import substitute_fixed
from pmmh.model.system import Distribution, Prior


def read_parameters(
    table: Mapping[str, Any], scope: Scope
) -> tuple[dict[str, Prior], dict[str, float]]:
    """The priors and the fixed values, each in the order written."""
    distributions, fixed = {}, {}
    for name, text in table.items():
        with entry("parameters", name):
            value = read_value(Formula(text, scope), scope, IN_PRIORS)
            if isinstance(value, Distribution):
                distributions[name] = value
            elif value.is_Number:
                fixed[name] = float(value)
            else:
                raise ModelError(
                    f"{quote(text)} uses a parameter, but a fixed value can use only numbers. "
                    "Move the entry to [definitions]."
                )
    priors = {}
    for name, distribution in distributions.items():
        with entry("parameters", name):
            priors[name] = _prior(distribution, fixed, scope)
    try:
        parents_first(priors)
    except CycleError as error:
        cycle = error.args[1][::-1]
        with entry("parameters", cycle[0]):
            raise ModelError(
                f"its prior depends on itself: {shorten(' uses '.join(cycle))}. "
                "Give one of them a prior with numbers alone."
            ) from None
    return priors, fixed


def parents_first(priors: Mapping[str, Prior]) -> list[str]:
    """The names, each after those among them that its prior uses."""
    order = TopologicalSorter({name: prior.parents for name, prior in priors.items()})
    return [name for name in order.static_order() if name in priors]


def _prior(distribution: Distribution, fixed: Mapping[str, float], scope: Scope) -> Prior:
    family = distribution.family
    arguments = [
        each if each.is_Number else substitute_fixed(each, fixed, scope)
        for each in distribution.arguments
    ]
    check_ranges(family, dict(zip(PRIORS[family], arguments, strict=True)))
    parents = {symbol.name for each in arguments for symbol in each.free_symbols}
    return Prior(
        family, tuple(float(x) if x.is_Number else x for x in arguments), tuple(sorted(parents))
    )
