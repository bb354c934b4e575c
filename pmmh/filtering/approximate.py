"""A deterministic approximate likelihood: the extended Kalman filter on the Euler chain.

It finds where to start, a step size and a first reference path. No result rests on it. Each lane
holds its own parameters, so many values are tried for little more than the price of one.
"""

import functools
from typing import NamedTuple

import numpy as np

from pmmh.bridges.guided import off_the_bounds
from pmmh.bridges.target import Target, linearise
from pmmh.compiler import linalg, ops
from pmmh.compiler.equations import Equations
from pmmh.compiler.kernel import Kernel
from pmmh.compiler.native import entry_point, run
from pmmh.compiler.ports import LANES, Layout, Port, buffer, from_lanes, to_lanes
from pmmh.compiler.trace import Graph, Scalar
from pmmh.filtering.densities import gaussian_log_density, observation_log_density
from pmmh.filtering.initial import InitialState
from pmmh.filtering.problem import Problem, Schedule, row_layout, step_layout
from pmmh.filtering.program import constants_layout
from pmmh.model.system import System

_GROUPS_AT_ONCE = 4  # groups filtered together


class Moments(NamedTuple):
    """A forecast of the state that enters each stage."""

    mean: np.ndarray  # (stage, state)
    sd: np.ndarray


def _belief_layout(states: int) -> Layout:
    layout = Layout(log_likelihood=(), mean=states)
    triangle = np.zeros((states, states), dtype=int)
    triangle[np.tril_indices(states)] = np.arange(states * (states + 1) // 2)
    layout.add({"covariance": np.maximum(triangle, triangle.T)})
    return layout


def _ports(system: System, table: Layout) -> tuple[Equations, Port, Port]:
    graph = Graph()
    equations = Equations(system, Port(graph, constants_layout(system), lanes=True)["constants"])
    return (
        equations,
        Port(graph, table),
        Port(graph, _belief_layout(len(system.states)), lanes=True),
    )


def _begin(system: System, pinned: tuple[int, ...]) -> Kernel:
    equations, row, belief = _ports(system, row_layout(system))
    initial = InitialState(equations, row, pinned)
    centre = np.zeros(len(initial.random), dtype=object)
    slopes = initial.slopes(centre, 1.0)
    belief["mean"] = mean = initial(centre)
    belief["covariance"] = linalg.symmetric_product(slopes, slopes)
    belief["log_likelihood"] = initial.log_density(mean)
    return Kernel.of(belief.graph)


def _predict(system: System) -> Kernel:
    equations, step, belief = _ports(system, step_layout(system))
    mean, dt = belief["mean"], step["dt"]
    point = equations.at(mean, step["time"], step["covariates"])
    noise = equations.at(off_the_bounds(system, mean), step["time"], step["covariates"]).volatility
    transition = linalg.identity(len(mean)) + dt * point.jacobian
    belief["mean"] = mean + dt * point.drift
    belief["covariance"] = linalg.sandwich(transition, belief["covariance"]) + dt * noise
    return Kernel.of(belief.graph)


def _update(system: System) -> Kernel:
    equations, row, belief = _ports(system, row_layout(system))
    mean, covariance, total = belief["mean"], belief["covariance"], belief["log_likelihood"]
    for observation in system.observations:
        columns = [system.columns.index(name) for name in observation.columns]
        aims = [flag > 0 for flag in row["aim"][columns]]
        updated = mean
        for _ in range(2):  # the second pass linearises where the first one ended
            y = linearise(equations, row, off_the_bounds(system, updated), soft=True)
            y = Target(y.value[columns], y.matrix[columns], y.covariance[np.ix_(columns, columns)])
            spread = linalg.factorise(linalg.sandwich(y.matrix, covariance) + y.covariance)
            residual = y.value - y.matrix @ mean
            gain = spread.forward(y.matrix @ covariance).T
            updated = mean + gain @ (spread.inverses * spread.forward(residual))
        mean = updated
        covariance = covariance - linalg.symmetric_product(gain * spread.inverses, gain)
        np.fill_diagonal(covariance, [ops.maximum(x, 0.0) for x in covariance.diagonal()])
        total = total + gaussian_log_density(residual, spread, aims)
        if observation.family not in ("Exact", "Normal", "MvNormal"):
            # Laplace's method: the true density in place of its stand-in, at the updated mean.
            point = equations.at(mean, row["time"], row["covariates"])
            true = observation_log_density(observation, point, row["value"][columns], aims)
            misfit = y.value - y.matrix @ mean
            stand_in = gaussian_log_density(misfit, linalg.factorise(y.covariance), aims)
            total = total + _tamed(true - stand_in)
    point = equations.at(mean, row["time"], row["covariates"])
    reset = point.reset_matrix(row["reset"] > 0)
    belief["mean"] = ops.choose(row["reset"] > 0, point.reset(mean), mean)
    belief["covariance"] = linalg.sandwich(reset, covariance)
    belief["log_likelihood"] = total
    return Kernel.of(belief.graph)


def _tamed(correction: Scalar) -> Scalar:
    """A mean on a bound may make the data impossible, where many paths near it would not."""
    return ops.where(correction > -50.0, correction, -50.0)


@functools.lru_cache(maxsize=32)
def _kernels(system: System, pinned: tuple[int, ...]) -> tuple[Kernel, Kernel, Kernel]:
    return _begin(system, pinned), _predict(system), _update(system)


@entry_point
def _filter(
    kernels: tuple[int, int, int],
    schedule: Schedule,
    constants: np.ndarray,
    beliefs: np.ndarray,
    history: np.ndarray,
) -> None:
    begin, predict, update = kernels
    for group in range(0, len(beliefs), _GROUPS_AT_ONCE):
        groups, values, belief = (
            min(_GROUPS_AT_ONCE, len(beliefs) - group),
            constants[group],
            beliefs[group],
        )
        run(begin, groups, (values, schedule.rows, belief))
        for interval in range(len(schedule.rows)):
            for k in range(schedule.first_steps[interval], schedule.first_steps[interval + 1] + 1):
                for slot in range(history.shape[1]):
                    history[1 + interval + k, slot] = belief[slot, 0]
                if k < schedule.first_steps[interval + 1]:
                    run(predict, groups, (values, schedule.steps[k], belief))
            run(update, groups, (values, schedule.rows[interval], belief))


class Approximation:
    def __init__(self, problem: Problem) -> None:
        self.schedule = problem.schedule
        self._layout = _belief_layout(len(problem.system.states))
        begin, predict, update = _kernels(problem.system, problem.pinned_at_start)
        self._addresses = begin.address, predict.address, update.address
        # Of one parameter value among many, in the units of `Kernel.cost`.
        self.cost = (
            len(self.schedule.steps) * predict.cost(1) + len(self.schedule.rows) * update.cost(1)
        ) / LANES

    def _run(self, constants: np.ndarray, history: np.ndarray) -> np.ndarray:
        lanes = to_lanes(constants)
        beliefs = buffer(len(lanes), self._layout.size, LANES)
        if len(self.schedule.rows):
            _filter(self._addresses, self.schedule, lanes, beliefs, history)
        return from_lanes(beliefs, len(constants))

    def log_likelihood(self, constants: np.ndarray) -> np.ndarray:
        """One value for each row of constants, with -inf where the filter breaks down."""
        values = self._run(constants, np.zeros((0, 0)))[:, 0]
        return np.where(np.isfinite(values), values, -np.inf)

    def moments(self, constants: np.ndarray) -> Moments:
        history = np.zeros((self.schedule.stages, self._layout.size))
        self._run(constants[None], history)
        slots = self._layout.slots
        variances = history[:, slots["covariance"].diagonal()]
        return Moments(history[:, slots["mean"]], np.sqrt(np.abs(variances)))
