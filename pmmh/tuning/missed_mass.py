"""Whether a proposal overlooks paths that a less selective one finds.

A proposal that keeps to one mode of the latent path has a small variance all the same. Only its
level gives it away: the log of an unbiased estimate is on average at or below the truth, so a
control whose logs are clearly higher has found more.
"""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pmmh.bridges import BUILT_IN
from pmmh.compiler.ports import LANES
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.problem import Problem
from pmmh.tuning import parallel
from pmmh.tuning.pilots import USABLE, Trial, log_mean

CONTROL_WORK = 2e8  # for a first look
_RUNS = 12  # in a first look, and five times as many in a second
_SUSPECT, _CERTAIN = 1.0, 3.5  # standard errors, for a second look and for a verdict
_NEGLIGIBLE = 0.02  # share of the likelihood
BY_LUCK = 1000  # an unbiased estimate is this many times too large with at most that small a chance
_SHARP = -1.0  # a control whose median gap is above this could have told


def sharper_control(
    problem: Problem,
    trial: Trial,
    points: np.ndarray,
    rng: np.random.Generator,
    work: float,
    threads: Executor | None,
) -> str | None:
    """The name of a control that finds more than `trial` does: FS, or MDB if FS is too noisy."""

    def gaps_to(control: Estimator, count: int) -> np.ndarray:
        at = points[np.arange(count) % len(points)]
        runs = int(np.clip(control.cost / trial.estimator.cost / 2, 4, 64))
        own = parallel.estimates(trial.estimator, np.repeat(at, runs, axis=0), rng, threads)
        shortfall = np.expm1(min(trial.variance, USABLE)) / (2 * runs)  # of a mean's log
        with np.errstate(invalid="ignore"):
            gaps = parallel.estimates(control, at, rng, threads) - log_mean(own.reshape(-1, runs))
        return np.clip(np.nan_to_num(gaps - shortfall, nan=-50), -50, 50)

    for name in ("fs", "mdb"):
        if name == trial.estimator.program.name:
            break
        control = Estimator.build(problem, BUILT_IN[name], points[0])
        control = replace(control, particles=LANES * int(1 + work / _RUNS / control.cost))
        runs = _RUNS if trial.estimator.cost < CONTROL_WORK / 2 else _RUNS // 3
        gaps = gaps_to(control, runs)
        if _standard_score(gaps) > _SUSPECT:
            gaps = gaps_to(control, 5 * runs)
            if _standard_score(gaps) > _CERTAIN:
                return name
        if trial.variance < USABLE and log_mean(gaps) > np.log(BY_LUCK):
            return name
        if np.median(gaps) > _SHARP:
            break
    return None


def _standard_score(gaps: np.ndarray) -> float:
    return float((gaps.mean() - _NEGLIGIBLE) / (gaps.std(ddof=1) / np.sqrt(len(gaps)) + 1e-9))
