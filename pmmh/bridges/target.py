"""Any observation as a linear Gaussian one, for bridges to aim at. Weights use the true density."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy

from pmmh.bridges.sites import independent, parabola
from pmmh.compiler import linalg, ops
from pmmh.compiler.densities import observation_log_density
from pmmh.compiler.equations import Equations, Point, derivative
from pmmh.compiler.ports import Port
from pmmh.compiler.trace import Scalar, is_number
from pmmh.model.system import Observation, System

_UNKNOWN = 1e100  # the variance of a value that is not aimed at
_NUDGE = 1e-3  # the relative step of finite differences


class Target(NamedTuple):
    """value ≈ matrix @ x + N(0, covariance)."""

    value: np.ndarray
    matrix: np.ndarray
    covariance: np.ndarray

    def part(self, columns: list[int]) -> "Target":
        covariance = self.covariance[np.ix_(columns, columns)]
        return Target(self.value[columns], self.matrix[columns], covariance)


def _count_centre(y: Scalar) -> Scalar:
    """A count's likelihood leans to the right of its peak. Half a count nearly halves the noise."""
    return ops.where(y > 0, y + 0.5, y)


def _count_mean(y: Scalar, mean: Scalar) -> Scalar:
    """A mean at which to take a count's variance: never 0, and not far below what was seen."""
    return ops.maximum(mean, (mean + y) * 0.5) + 0.5


def _multiplicative(y: Scalar, median: Scalar, sd: Scalar) -> tuple[Scalar, Scalar]:
    """log y ~ N(log median, sd²), with the logarithm linearised within two sds of y."""
    reach = ops.exp(2 * ops.minimum(sd, 1.0))
    near = ops.minimum(ops.maximum(median, y / reach), y * reach)
    return near * (1 + ops.log(y / near)), (near * sd) ** 2


def locations_of(observation: Observation, system: System) -> tuple[sympy.Expr, ...]:
    """For each column, the function h of the state that its value lies around."""
    first, *others = observation.arguments
    match observation.family:
        case "MvNormal":
            return observation.arguments[: len(observation.columns)]
        case "LogNormal" if any(_uses_states(x, system) for x in first.atoms(sympy.log)):
            return (sympy.exp(first),)  # the median, which is often linear
        case "StudentT":
            return (others[0],)
        case "Gamma":
            return (first / others[0],)
        case "Binomial":
            return (first * others[0],)
        case "Exact" | "Normal" | "LogNormal" | "Poisson" | "NegativeBinomial":
            return (first,)
    return independent(observation.arguments, system)[:1] or (first,)


def _stand_in(
    observation: Observation, location: sympy.Expr, point: Point, y: Scalar, trusting: bool
) -> tuple[Scalar, Scalar] | None:
    """A value and a variance that say about the location what `y` does, near `point`.

    These cost little and hold far from the data, but a family can do without one.
    """
    h, arguments = point.evaluate(location), [point.evaluate(x) for x in observation.arguments]
    match observation.family:
        case "Normal":
            return y, arguments[1] ** 2
        case "LogNormal" if location == observation.arguments[0]:
            return ops.log(y), arguments[1] ** 2
        case "LogNormal":
            return _multiplicative(y, h, arguments[1])
        case "StudentT":  # an outlier pulls weakly
            return y, arguments[2] ** 2 + (0 if trusting else (y - h) ** 2 / arguments[0])
        case "Gamma":
            return _multiplicative(y, h, arguments[0] ** -0.5)
        case "Poisson":
            return _count_centre(y), _count_mean(y, h)
        case "NegativeBinomial":
            return _count_centre(y), _count_mean(y, h) + _count_mean(y, h) ** 2 / arguments[1]
        case "Binomial":
            return y, _count_mean(y, h) * (1 - arguments[1]) + 0.25
    return None


def _from_density(
    log_density: Callable[[np.ndarray], Scalar], location: sympy.Expr, point: Point
) -> tuple[Scalar, Scalar]:
    """As `_stand_in`, from the slope and curvature of any log density at `point`."""
    h, slopes = point.evaluate(location), point.gradient(location)
    nudge = _NUDGE * (abs(h) + 10 * _NUDGE)
    move = slopes * (nudge / (slopes @ slopes))
    levels = (log_density(point.state + side * move) for side in (-1, 0, 1))
    root, peak = parabola(levels, reach=1.0, least=0.0)
    sd = nudge / root
    return ops.where(root > 0, h + sd * peak, h), ops.where(root > 0, sd * sd, _UNKNOWN)


def _uses_states(expression: sympy.Expr, system: System) -> bool:
    return expression.has(*(state.symbol for state in system.states))


def is_gaussian(observation: Observation, system: System) -> bool:
    """Whether its stand-in is its true density: normal noise, which the state does not set."""
    if observation.family in ("Exact", "MvNormal"):
        return True
    return (
        observation.family in ("Normal", "LogNormal")
        and locations_of(observation, system) == observation.arguments[:1]
        and not _uses_states(observation.arguments[1], system)
        and not _is_censored(observation, system)
    )


def _is_censored(observation: Observation, system: System) -> bool:
    return observation.columns[0] in getattr(system, "censored", ())


def predictors_of(observation: Observation, system: System) -> tuple[sympy.Expr, ...]:
    """The fewest functions of the state that settle its density, with its location first."""
    return independent((*locations_of(observation, system), *observation.arguments), system)


def has_location(observation: Observation, system: System) -> bool:
    return _uses_states(locations_of(observation, system)[0], system)


def log_density_of(
    observation: Observation, equations: Equations, row: Port
) -> Callable[[np.ndarray], Scalar]:
    """The true log density of a row's values, as a function of the state."""
    return lambda state: observation_log_density(
        equations.system, observation, equations.at(state, row["time"], row["covariates"]), row
    )


def is_linear(location: sympy.Expr, system: System) -> bool:
    return not any(_uses_states(derivative(location, x.symbol), system) for x in system.states)


def tangent(location: sympy.Expr, system: System, point: Point) -> tuple[np.ndarray, Scalar]:
    """Slopes and intercept. Those of a linear location are the same for all particles."""
    slopes = point.gradient(location)
    if is_linear(location, system):
        return slopes, point.evaluate(location.subs({x.symbol: 0 for x in system.states}))
    return slopes, point.evaluate(location) - slopes @ point.state


def linearise(equations: Equations, row: Port, state: np.ndarray, *, soft: bool = False) -> Target:
    """Approximate a row's observations near `state`.

    `soft` is for filters: `Exact` values get a trace of noise, and none is taken for an outlier.
    """
    system = equations.system
    point = equations.at(state, row["time"], row["covariates"])
    values = row["value"]
    covariance = np.zeros((len(values),) * 2, dtype=object)
    locations: list[sympy.Expr] = []
    for observation in system.observations:
        i, size = len(locations), len(observation.columns)
        locations += locations_of(observation, system)
        if observation.family == "MvNormal":
            entries = linalg.vector(map(point.evaluate, observation.arguments[size:]))
            covariance[i : i + size, i : i + size] = entries.reshape(size, size)
        elif observation.family == "Exact":
            covariance[i, i] = row["slack"][i] + (row["trace_of_noise"][i] if soft else 0.0)
        else:
            usual = _stand_in(observation, locations[i], point, values[i], soft)
            if usual is None or _is_censored(observation, system):
                density = log_density_of(observation, equations, row)
                fitted = _from_density(density, locations[i], point)
                pair = ops.choose(row["censored"][i] == 0, usual, fitted) if usual else fitted
                values[i], covariance[i, i] = pair
            else:
                values[i], covariance[i, i] = usual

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
