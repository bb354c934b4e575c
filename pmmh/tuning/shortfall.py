"""Whether a proposal that the user has named gives estimates that are far too low.

Any proposal is unbiased. But one that steers away from the likely paths, as MDB does where the
drift turns between rows, makes up its mean with weights so rare that no run sees them. Its
estimates then agree fairly well with each other, and only another's level shows the loss.
"""

from dataclasses import replace

import numpy as np

from pmmh.bridges import BUILT_IN
from pmmh.compiler.ports import LANES
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.problem import Problem
from pmmh.tuning.missed_mass import BY_LUCK
from pmmh.tuning.pilots import USABLE, log_mean, variances_of

_RUNS, _POINTS = 4, 5
_CONTROL_PARTICLES = 64
_GLANCE = 3e6  # work for each run that only shows the noise: about a millisecond


def shortfall_over(problem: Problem, estimator: Estimator, points: np.ndarray) -> str | None:
    """What to tell the user, if the estimator falls short at most of these rows of constants."""
    points = points[:_POINTS]
    return _shortfall(problem, estimator, points, _levels(estimator, points))


def shortfall_of(
    problem: Problem, estimator: Estimator, constants: np.ndarray, estimates: np.ndarray
) -> str | None:
    """The same for the mean of a bridge's `estimates`. Quiet ones are spared the control."""
    if estimator.program.name == "fs":  # it steers nowhere, and is as noisy as it looks
        return None
    runs = estimates
    if len(runs) < _RUNS:
        particles = max(int(estimator.particles * min(_GLANCE / estimator.cost, 1)), LANES)
        runs = _runs(replace(estimator, particles=particles), constants[None])[0]
    if variances_of(runs[None])[0] <= USABLE / _RUNS:  # so few runs may well show too little
        return None
    return _shortfall(problem, estimator, constants[None], log_mean(estimates[None]))


def _runs(estimator: Estimator, points: np.ndarray) -> np.ndarray:
    """With a stream of their own, so that the check changes no result."""
    rows = np.repeat(points, _RUNS, axis=0)
    return estimator.estimate(rows, np.random.default_rng(0)).reshape(-1, _RUNS)


def _levels(estimator: Estimator, points: np.ndarray) -> np.ndarray:
    return log_mean(_runs(estimator, points))


def _shortfall(
    problem: Problem, estimator: Estimator, points: np.ndarray, levels: np.ndarray
) -> str | None:
    name = "fs" if estimator.is_guided else "guided"
    control = Estimator.build(problem, BUILT_IN[name], points[0], _CONTROL_PARTICLES)
    is_alive = np.isfinite(levels)  # a likelihood of zero has an explanation of its own
    if not is_alive.any():
        return None
    gap = np.median(_levels(control, points[is_alive]) - levels[is_alive])
    if not gap > np.log(BY_LUCK):
        return None
    return (
        f'With the proposal "{estimator.program.name}" and {estimator.particles:,} particles the '
        f'log-likelihood is about {gap:,.0f} too low: it misses paths that "{name}" finds. '
        'Use proposal="auto".'
    )
