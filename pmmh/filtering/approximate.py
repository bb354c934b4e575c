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
from pmmh.compiler.densities import gaussian_log_density, observation_log_density
from pmmh.compiler.equations import Equations
from pmmh.compiler.jumps import after_row, after_row_jacobian
from pmmh.compiler.kernel import Kernel
from pmmh.compiler.native import entry_point, native, run
from pmmh.compiler.ports import LANES, Layout, Port, buffer, from_lanes, to_lanes
from pmmh.compiler.trace import Graph, Scalar
from pmmh.filtering.initial import InitialState
from pmmh.filtering.problem import Problem, row_layout, step_layout
from pmmh.filtering.program import constants_layout
from pmmh.filtering.workspace import Schedule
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
            true = observation_log_density(system, observation, point, row)
            misfit = y.value - y.matrix @ mean
            stand_in = gaussian_log_density(misfit, linalg.factorise(y.covariance), aims)
            total = total + _tamed(true - stand_in)
    belief["mean"] = after_row(equations, row, mean)
    belief["covariance"] = linalg.sandwich(after_row_jacobian(equations, row, mean), covariance)
    belief["log_likelihood"] = total
    return Kernel.of(belief.graph)


def _tamed(correction: Scalar) -> Scalar:
    """A mean on a bound may make the data impossible, where many paths near it would not."""
    return ops.where(correction > -50.0, correction, -50.0)


@functools.lru_cache(maxsize=32)
def _kernels(system: System, pinned: tuple[int, ...]) -> tuple[Kernel, Kernel, Kernel]:
    return _begin(system, pinned), _predict(system), _update(system)


class KalmanFilter(NamedTuple):
    """One thread's kernels and buffers."""

    begin: int
    predict: int
    update: int
    schedule: Schedule
    beliefs: np.ndarray  # (group, slot, lane), with the log-likelihood in slot 0
    history: np.ndarray  # (stage, slot): the first lane's beliefs, unless it is empty


@native
def run_kalman(k: KalmanFilter, constants: np.ndarray) -> None:
    """Filter with each lane of `constants` (group, constant, lane), into `k.beliefs`."""
    rows, steps, first_steps = k.schedule.rows, k.schedule.steps, k.schedule.first_steps
    for group in range(0, len(constants) if len(rows) else 0, _GROUPS_AT_ONCE):
        groups = min(_GROUPS_AT_ONCE, len(constants) - group)
        values, belief = constants[group], k.beliefs[group]
        run(k.begin, groups, (values, rows, belief))
        for interval in range(len(rows)):
            for step in range(first_steps[interval], first_steps[interval + 1] + 1):
                for slot in range(k.history.shape[1]):
                    k.history[1 + interval + step, slot] = belief[slot, 0]
                if step < first_steps[interval + 1]:
                    run(k.predict, groups, (values, steps[step], belief))
            run(k.update, groups, (values, rows[interval], belief))


@entry_point
def _run_kalman(k: KalmanFilter, constants: np.ndarray) -> None:
    run_kalman(k, constants)


class Approximation:
    """It can be pickled, since a Hamiltonian move takes it to a worker."""

    def __init__(self, problem: Problem) -> None:
        self.schedule = problem.schedule
        self._layout = _belief_layout(len(problem.system.states))
        self._kernels = _, predict, update = _kernels(problem.system, problem.pinned_at_start)
        # Of one parameter value among many, in the units of `Kernel.cost`.
        self.cost = (
            len(self.schedule.steps) * predict.cost(1) + len(self.schedule.rows) * update.cost(1)
        ) / LANES

    def open(self, groups: int) -> KalmanFilter:
        begin, predict, update = (kernel.address for kernel in self._kernels)
        schedule = Schedule(*(np.require(x, requirements=["C", "W"]) for x in self.schedule))
        beliefs = buffer(groups, self._layout.size, LANES)
        return KalmanFilter(begin, predict, update, schedule, beliefs, np.zeros((0, 0)))

    def _run(self, constants: np.ndarray, history: np.ndarray) -> np.ndarray:
        lanes = to_lanes(constants)
        k = self.open(len(lanes))._replace(history=history)
        _run_kalman(k, lanes)
        return from_lanes(k.beliefs, len(constants))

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
