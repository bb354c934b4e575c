"""Parameters drawn from the prior, each with data of its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmmh.bridges import BUILT_IN
from pmmh.compiler.equations import fixed_constants
from pmmh.data import Series
from pmmh.filtering.estimator import Estimator, check_memory
from pmmh.filtering.paths import observe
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


def prior_problem(system: System, series: Series, dt: float | None) -> Problem:
    """With nothing observed, at this `dt`, or the model's, or one that suits the priors."""
    return problem_at(system, _blank(series), None, dt, paths=True)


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
    _, observations = observe(system, series, problem.grid.timeline, constants, states, rng)
    observations[~np.isfinite(states).all(axis=2)] = np.nan
    return PriorDraws(constants, observations)
