"""[parameters] and [series_parameters]: fixed values, and priors that may use other parameters."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pmmh.errors import ModelError
from pmmh.model.distributions import check_ranges, read_value
from pmmh.model.expressions import Formula
from pmmh.model.families import PRIORS
from pmmh.model.messages import entry, quote, shorten
from pmmh.model.scope import IN_INITIAL_VALUES, IN_PRIORS, Scope
from pmmh.model.substitution import substitute_fixed
from pmmh.model.system import Distribution, Prior


def read_parameters(
    tables: Mapping[str, Any], scope: Scope
) -> tuple[dict[str, Prior], dict[str, float]]:
    """The priors, with the shared ones first, and the fixed values, each in the order written."""
    distributions, fixed = {}, {}
    for name, text in tables["parameters"].items():
        with entry("parameters", name):
            value = read_value(Formula(text, scope), scope, IN_PRIORS)
            if isinstance(value, Distribution):
                distributions[name] = _shared(value, scope)
            elif value.is_Number:
                fixed[name] = float(value)
            else:
                raise ModelError(
                    f"{quote(text)} uses a parameter, but a fixed value can use only numbers. "
                    "Move the entry to [definitions]."
                )
    for name, text in tables["series_parameters"].items():
        with entry("series_parameters", name):
            distributions[name] = _of_each_series(text, scope)
    priors = {}
    for name, distribution in distributions.items():
        with entry(table_of(name, tables), name):
            priors[name] = _prior(distribution, fixed, scope)
    try:
        parents_first(priors)
    except CycleError as error:
        cycle = error.args[1][::-1]
        with entry(table_of(cycle[0], tables), cycle[0]):
            raise ModelError(
                f"its prior depends on itself: {shorten(' uses '.join(cycle))}. "
                "Give one of them a prior that uses none of the others."
            ) from None
    return priors, fixed


def table_of(parameter: str, tables: Mapping[str, Any]) -> str:
    return "series_parameters" if parameter in tables["series_parameters"] else "parameters"


def _shared(distribution: Distribution, scope: Scope) -> Distribution:
    used = {symbol.name for each in distribution.arguments for symbol in each.free_symbols}
    if own := used.intersection(scope.names("series_parameters")):
        raise ModelError(
            f"its prior uses {quote(min(own))}, which differs between series, but this parameter "
            "is shared by all. Move it to [series_parameters], or use only shared parameters."
        )
    return distribution


def _of_each_series(text: str | float, scope: Scope) -> Distribution:
    value = read_value(Formula(text, scope), scope, IN_INITIAL_VALUES)
    if isinstance(value, Distribution):
        return value
    other = "Move a fixed value to [parameters], or make it a covariate if it differs by series."
    raise ModelError(
        f'{quote(text)} is not a distribution, such as "Normal(mu, omega)". '
        + (other if value.is_Number else "Move an expression to [definitions].")
    )


def names_used(priors: Mapping[str, Prior]) -> set[str]:
    """The free parameters and the covariates in their arguments."""
    formulas = (x for prior in priors.values() for x in prior.arguments if not isinstance(x, float))
    return {symbol.name for each in formulas for symbol in each.free_symbols}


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
    parents.difference_update(scope.names("covariates"))
    return Prior(
        family, tuple(float(x) if x.is_Number else x for x in arguments), tuple(sorted(parents))
    )
