"""What an `Exact` value says about hidden states that set its noise, as in stochastic volatility.

Linearised, the model keeps its noise fixed, and a large move says nothing about how noisy the
interval was. So the move is treated as one more observation, of its own variance.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy

from pmmh.bridges.sites import Axis, Belief, axes_of
from pmmh.compiler import linalg, ops
from pmmh.compiler.equations import Equations, Point, derivative
from pmmh.compiler.ports import Port
from pmmh.compiler.trace import Scalar
from pmmh.model.system import System


class ExactNoise(NamedTuple):
    column: int
    location: sympy.Expr
    rate: sympy.Expr  # the location's variance in a unit of time


@functools.lru_cache(maxsize=32)
def hidden_noises(system: System) -> tuple[ExactNoise, ...]:
    """Species do not count as hidden: their numbers show far more in the drift than the noise."""
    exact = [each for each in system.observations if each.family == "Exact"]
    symbols = [state.symbol for state in system.states]
    used = [{x for x in symbols if each.arguments[0].has(x)} for each in exact]
    hidden = [x.symbol for x in system.states if not x.species and {x.symbol} not in used]
    found = []
    for each in exact if hidden and system.amplitudes else ():
        slopes = sympy.Matrix([[derivative(each.arguments[0], x) for x in symbols]])
        noise = slopes * sympy.Matrix(system.loadings) * sympy.Matrix(system.amplitudes)
        if noise.has(*hidden):
            column = system.columns.index(each.columns[0])
            found.append(ExactNoise(column, each.arguments[0], sum(x**2 for x in noise)))
    return tuple(found)


def evidence_of_noise(
    noise: ExactNoise, belief: Belief, equations: Equations, step: Port, row: Port
) -> tuple[Scalar, list[Axis], Callable[[np.ndarray], Scalar]]:
    """Whether it applies at this step, the axis of the noise, and the coming move's log density.

    The move is the whole interval's, less the drift, and is put down to the state at its start.
    """
    time, covariates = step["time"], step["covariates"]
    point, duration = equations.at(belief.mean, time, covariates), row["time"] - time
    slopes = point.gradient(noise.location)
    expected = point.evaluate(noise.location) + duration * (slopes @ point.drift)
    move = row["value"][noise.column] - expected
    doubt = slopes @ belief.covariance @ slopes + row["trace_of_noise"][noise.column]

    def log_density(state: np.ndarray) -> Scalar:
        variance = doubt + duration * equations.at(state, time, covariates).evaluate(noise.rate)
        return -0.5 * (move * move / variance + ops.log(variance))

    applies = (time <= step["start_time"]) & (row["aim"][noise.column] > 0)
    return applies, axes_of([point.gradient(noise.rate)], belief.covariance), log_density


@functools.lru_cache(maxsize=32)
def _products(system: System) -> dict[tuple[int, int, int], sympy.Expr]:
    """Σ_m Λ_im ∂Λ_jm/∂x_k by (i, j, k), where it is not zero. Square roots cancel in it."""
    products: dict[tuple[int, int, int], sympy.Expr] = {}
    for column in zip(*system.amplitudes, strict=True):
        entries = [(i, entry) for i, entry in enumerate(column) if entry != 0]
        for (i, left), (j, right) in itertools.product(entries, repeat=2):
            for k, state in enumerate(system.states):
                if right.has(state.symbol):
                    term = left * derivative(right, state.symbol)
                    products[i, j, k] = products.get((i, j, k), 0) + term
    return products


def noise_slopes(
    equations: Equations, point: Point, pull: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the state does by setting the noise: a term for the drift's Jacobian, and a tilt.

    A guide's `pull` λ adds σ σᵀ λ to the drift, and the term is (∂σ/∂x) σᵀ λ. More noise also
    spreads the later data's density more thinly, by −½ tr(`information` ∂ζ/∂x).
    """
    loadings, size = equations.loadings, len(pull)
    stretch, tilt = np.zeros((loadings.shape[1], size), dtype=object), np.zeros(size, dtype=object)
    pulls, informations = loadings.T @ pull, linalg.sandwich(loadings.T, information)
    for (i, j, k), product in _products(equations.system).items():
        value = point.evaluate(product)
        # With no noise, as past a bound, nothing limits the pull and nothing comes of it.
        has_noise = point.amplitudes[i] @ point.amplitudes[i] > 0
        value = ops.where(ops.all_finite([value]) & has_noise, value, 0.0)
        stretch[j, k] += value * pulls[i]
        tilt[k] -= value * (ops.maximum(informations[i, j], 0.0) if i == j else informations[i, j])
    return loadings @ stretch, tilt
