"""Whether a proposal that the user has named gives estimates that are far too low.

Any proposal is unbiased. But one that steers away from the likely paths, as MDB does where the
drift turns between rows, makes up its mean with weights so rare that no run sees them. Its
estimates then agree fairly well with each other, and only another's level shows the loss.
"""

import warnings
from dataclasses import replace

import numpy as np

from pmmh.bridges import BUILT_IN
from pmmh.compiler.ports import LANES
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.problem import Problem
from pmmh.tuning.missed_mass import BY_LUCK
from pmmh.tuning.pilots import log_mean, variances_of

_RUNS, _POINTS = 4, 5
_CONTROL_PARTICLES = 64
_QUIET = 1.0  # the variance up to which estimates are spared the control
_GLANCE = 3e6  # work for each run that only shows the noise: about a millisecond


def warn_of_shortfall(problem: Problem, estimator: Estimator, points: np.ndarray) -> bool:
    """Before a run, if the estimator falls short at most of these rows of constants.

    The diagnosis would not see it, since chains leave a place where their proposal fails.
    """
    points = points[:_POINTS]
    if message := _shortfall(problem, estimator, points, _levels(estimator, points)):
        warnings.warn(f"The posterior may come out wrong. {message}", stacklevel=2)
    return bool(message)


def shortfall_of(
    problem: Problem, estimator: Estimator, constants: np.ndarray, estimates: np.ndarray | None
) -> str | None:
    """What to say if the mean of a bridge's `estimates`, or of a few new ones, falls short."""
    if estimator.program.name == "fs":  # it steers nowhere, and is as noisy as it looks
        return None
    if (runs := estimates) is None or len(runs) < _RUNS:
        particles = max(int(estimator.particles * min(_GLANCE / estimator.cost, 1)), LANES)
        runs = _runs(replace(estimator, particles=particles), constants[None])[0]
    if variances_of(runs[None])[0] <= _QUIET:
        return None
    level = _levels(estimator, constants[None]) if estimates is None else log_mean(estimates[None])
    return _shortfall(problem, estimator, constants[None], level)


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
