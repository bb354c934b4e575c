"""Hidden paths given the data: on the Euler grid from filters, between its nodes from bridges."""

import numpy as np
import sympy

from pmmh.compiler.equations import Equations
from pmmh.data import step_covariates
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.problem import Problem

_RETRIES = 20  # for a parameter value at which every filter so far has died


def draw_states(
    problem: Problem,
    estimator: Estimator,
    constants: np.ndarray,
    rows: np.ndarray,
    filters: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """One path (row, state) for each row of `constants`, or NaN where no filter survived."""
    times, nodes = problem.series.times[rows], problem.grid.row_nodes[rows]
    between = times > problem.grid.times[nodes]
    steps = nodes[between]
    # A step starts after the reset of increments at its node, and ends before the next one.
    wanted = [
        problem.station_at(nodes),
        problem.station_of_step(steps),
        problem.station_at(steps + 1),
    ]
    stations = np.unique(np.concatenate(wanted))
    paths = _chosen_paths(estimator, constants, stations, filters, rng)
    states, starts, ends = (paths[:, np.searchsorted(stations, each)] for each in wanted)
    if between.any():
        states[:, between] = _within_steps(
            problem, constants, times[between], steps, starts, ends, rng
        )
    return states


def _chosen_paths(
    estimator: Estimator,
    constants: np.ndarray,
    stations: np.ndarray,
    filters: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Particle independent Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

    A path from one filter is biased. Moving to a new filter's path with the ratio of their
    likelihood estimates leaves the exact smoothing distribution invariant.
    """
    levels, paths = estimator.draw_paths(constants, rng, stations)
    for attempt in range(1, filters + _RETRIES):
        active = np.flatnonzero((attempt < filters) | np.isneginf(levels))
        if not len(active):
            break
        new_levels, new_paths = estimator.draw_paths(constants[active], rng, stations)
        accepted = new_levels > levels[active] - rng.standard_exponential(len(active))
        levels[active[accepted]], paths[active[accepted]] = (
            new_levels[accepted],
            new_paths[accepted],
        )
    return paths


def _within_steps(
    problem: Problem,
    constants: np.ndarray,
    times: np.ndarray,
    steps: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """An Euler step holds μ and σ fixed, so given its ends it is a line plus σ times a bridge."""
    system = problem.system
    before, after = problem.grid.times[steps], problem.grid.times[steps + 1]
    shares = (times - before) / (after - before)
    states = starts + shares[:, None] * (ends - starts)
    if not system.amplitudes:
        return states

    # All times read one Brownian motion, so those that share a step come out jointly right.
    knots = np.unique([before, times, after])
    shape = len(system.amplitudes[0]), len(constants), len(knots)
    motion = np.cumsum(np.sqrt(np.diff(knots, prepend=knots[0])) * rng.standard_normal(shape), -1)
    first, now, last = (motion[..., np.searchsorted(knots, x)] for x in (before, times, after))
    bridges = now - first - shares * (last - first)

    covariates, _ = step_covariates(system, problem.series, before, after)
    noise = np.zeros((*starts.shape[:2], len(system.amplitudes)))
    with np.errstate(all="ignore"):
        equations = Equations(system, constants.T[:, :, None])
        point = equations.at(np.moveaxis(starts, 2, 0), before, covariates.T)
        for i, row in enumerate(system.amplitudes):
            for amplitude, bridge in zip(row, bridges, strict=True):
                if amplitude is not sympy.S.Zero:
                    noise[..., i] += point.evaluate(amplitude) * bridge
    return states + noise @ np.transpose(system.loadings)
