"""Any observation as a linear Gaussian one, for bridges to aim at. Weights use the true density."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy

from pmmh.compiler import linalg, ops
from pmmh.compiler.equations import Equations, Point, derivative
from pmmh.compiler.ports import Port
from pmmh.compiler.trace import Scalar, is_number
from pmmh.model.system import Observation, System

_UNKNOWN = 1e100  # the variance of a value that is not aimed at


class Target(NamedTuple):
    """value ≈ matrix @ x + N(0, covariance)."""

    value: np.ndarray
    matrix: np.ndarray
    covariance: np.ndarray


def _count_mean(y: Scalar, mean: Scalar) -> Scalar:
    """A mean at which to take a count's variance: never 0, and not far below what was seen."""
    return ops.maximum(mean, (mean + y) * 0.5) + 0.5


def _multiplicative(y: Scalar, median: Scalar, sd: Scalar) -> tuple[Scalar, Scalar]:
    """log y ~ N(log median, sd²), with the logarithm linearised within two sds of y."""
    reach = ops.exp(2 * ops.minimum(sd, 1.0))
    near = ops.minimum(ops.maximum(median, y / reach), y * reach)
    return near * (1 + ops.log(y / near)), (near * sd) ** 2


def _gaussian_form(
    observation: Observation, system: System, point: Point
) -> tuple[sympy.Expr, Callable[[Scalar, Scalar], tuple[Scalar, Scalar]]]:
    """Return the location h(x), and a function from (y, h) to a stand-in for y and its variance."""
    first, *others = observation.arguments
    values = [point.evaluate(argument) for argument in observation.arguments]
    match observation.family:
        case "Exact":
            return first, lambda y, h: (y, 0.0)
        case "Normal":
            return first, lambda y, h: (y, values[1] ** 2)
        case "LogNormal" if any(_uses_states(x, system) for x in first.atoms(sympy.log)):
            return sympy.exp(first), lambda y, h: _multiplicative(y, h, values[1])
        case "LogNormal":
            return first, lambda y, h: (ops.log(y), values[1] ** 2)
        case "StudentT":  # an outlier pulls weakly
            return others[0], lambda y, h: (y, values[2] ** 2 + (y - h) ** 2 / values[0])
        case "Gamma":
            return first / others[0], lambda y, h: _multiplicative(y, h, values[0] ** -0.5)
        case "Poisson":
            return first, lambda y, h: (y, _count_mean(y, h))
        case "NegativeBinomial":
            return first, lambda y, h: (y, _count_mean(y, h) + _count_mean(y, h) ** 2 / values[1])
        case "Binomial":
            return first * others[0], lambda y, h: (y, _count_mean(y, h) * (1 - values[1]) + 0.25)
    raise AssertionError(observation.family)


def _uses_states(expression: sympy.Expr, system: System) -> bool:
    return expression.has(*(state.symbol for state in system.states))


def is_linear(location: sympy.Expr, system: System) -> bool:
    return not any(_uses_states(derivative(location, x.symbol), system) for x in system.states)


def tangent(location: sympy.Expr, system: System, point: Point) -> tuple[np.ndarray, Scalar]:
    """Slopes and intercept. Those of a linear location are the same for all particles."""
    slopes = point.gradient(location)
    if is_linear(location, system):
        return slopes, point.evaluate(location.subs({x.symbol: 0 for x in system.states}))
    return slopes, point.evaluate(location) - slopes @ point.state


def linearise(equations: Equations, row: Port, state: np.ndarray, *, soft: bool = False) -> Target:
    """Approximate a row's observations near `state`. `soft` gives `Exact` ones a trace of noise."""
    system = equations.system
    point = equations.at(state, row["time"], row["covariates"])
    values = row["value"]
    covariance = np.zeros((len(values),) * 2, dtype=object)
    locations: list[sympy.Expr] = []
    for observation in system.observations:
        i, size = len(locations), len(observation.columns)
        if observation.family == "MvNormal":
            locations += observation.arguments[:size]
            entries = linalg.vector(map(point.evaluate, observation.arguments[size:]))
            covariance[i : i + size, i : i + size] = entries.reshape(size, size)
            continue
        location, approximate = _gaussian_form(observation, system, point)
        locations.append(location)
        values[i], covariance[i, i] = approximate(values[i], point.evaluate(location))
        if observation.family == "Exact":
            covariance[i, i] = row["slack"][i] + (row["trace_of_noise"][i] if soft else 0.0)

    matrix = np.zeros((len(values), len(state)), dtype=object)
    aims = [flag > 0 for flag in row["aim"]]
    for i, (location, aim) in enumerate(zip(locations, aims, strict=True)):
        slopes, intercept = tangent(location, system, point)
        # What a missing value depends on may be missing too. Constants keep their structure.
        matrix[i] = [x if is_number(x) else ops.where(aim, x, 0.0) for x in slopes]
        values[i] = ops.where(aim, values[i] - intercept, 0.0)
        covariance[i, i] = ops.where(aim, covariance[i, i], _UNKNOWN)
        for j in range(i):
            covariance[i, j] = covariance[j, i] = ops.where(aim & aims[j], covariance[i, j], 0.0)
    return Target(values, matrix, covariance)
