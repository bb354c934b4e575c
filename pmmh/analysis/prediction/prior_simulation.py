"""Parameters drawn from the prior, each with data of its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmmh.bridges import BUILT_IN
from pmmh.compiler.equations import Equations, fixed_constants
from pmmh.data import Series
from pmmh.filtering.estimator import Estimator, check_memory
from pmmh.filtering.paths import draw_observations
from pmmh.filtering.problem import Problem
from pmmh.model.system import System
from pmmh.sampling.space import prior_quantiles
from pmmh.tuning.step_size import problem_at


class PriorDraws(NamedTuple):
    constants: np.ndarray  # (draw, constant): the free parameters, then the fixed ones
    observations: np.ndarray  # (draw, row, column), NaN where a path was lost


def _constants(system: System, normals: np.ndarray) -> np.ndarray:
    free = prior_quantiles(system.priors, normals)[1]
    fixed = np.tile(np.array(fixed_constants(system), dtype=float), (len(normals), 1))
    return np.column_stack([free, fixed])


def _blank(series: Series) -> Series:
    return replace(series, values=np.full_like(series.values, np.nan))


def simulation_dt(system: System, series: Series, dt: float | None) -> float:
    """This `dt`, or the model's, or one that suits the priors' medians."""
    medians = _constants(system, np.zeros((1, len(system.priors))))[0]
    return problem_at(system, _blank(series), medians, dt, paths=True).grid.dt


def draw_from_prior(
    system: System, series: Series, dt: float, count: int, rng: np.random.Generator
) -> PriorDraws:
    """Observations at the rows of `series`, whose own values are not looked at."""
    rows = len(series.times)
    check_memory(
        3 * count * rows * (len(system.states) + len(system.columns)),
        f"{count:,} simulations at {rows:,} times",
        "Ask for fewer.",
    )
    constants = _constants(system, rng.standard_normal((count, len(system.priors))))
    problem = Problem(system, _blank(series), dt, to_the_end=True)
    stages, order = np.unique(problem.stage_at(problem.grid.row_nodes), return_inverse=True)
    estimator = Estimator.build(problem, BUILT_IN["fs"], constants[0], 1)
    states = estimator.draw_paths(constants, rng, stages)[1][:, order]
    with np.errstate(all="ignore"):
        point = Equations(system, constants.T[:, :, None]).at(
            np.moveaxis(states, 2, 0), series.times, series.row_covariates.T
        )
    observations = draw_observations(system.observations, point, (count, rows), rng)
    observations[~np.isfinite(states).all(axis=2)] = np.nan
    return PriorDraws(constants, observations)
