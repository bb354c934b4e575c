"""Filters for many series, without a full selection for each."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from pmmh.bridges import BUILT_IN, Bridge
from pmmh.compiler.ports import LANES
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.lanes import LaneEstimator
from pmmh.filtering.problem import Problem
from pmmh.tuning.pilots import Trial, variances_of
from pmmh.tuning.selection import Selection

logger = logging.getLogger("pmmh")

_RUNS = 32  # in a quick pilot
_SUITS = 4  # times the variance that is aimed at, up to which another series' filter will do
_IN_A_LANE = 0.05  # the variance of one such filter
_MOST_LANE_NUMBERS = 2e7  # in the guides of all lanes


@dataclass
class Filters:
    """Settings that are None are to be chosen. A series first tries what others have chosen."""

    bridge: Bridge | None
    particles: int | None
    variance: float
    rng: np.random.Generator
    chosen: list[Estimator] = field(default_factory=list)

    def choose(self, problem: Problem, points: np.ndarray, *, measured: bool = False) -> Trial:
        """With all settings given, the variance is 0 unless it must be `measured`."""
        if self.bridge is not None and self.particles is not None:
            estimator = Estimator.build(problem, self.bridge, points[0], self.particles)
            return self._pilot(estimator, points) if measured else Trial(estimator, 0.0)
        for other in self.chosen:
            bridge = self.bridge or BUILT_IN[other.program.name]
            estimator = Estimator.build(problem, bridge, points[0], other.particles)
            trial = self._pilot(replace(estimator, refinements=other.refinements), points)
            if trial.variance <= _SUITS * self.variance or self.particles:
                return trial if self.particles else self._resized(trial)
        selection = Selection(
            problem, points, self.rng, self.bridge, self.particles, variance=self.variance
        )
        estimator = (trial := selection.choose()).estimator
        if len(problem.schedule.rows):
            if not self.chosen:
                logger.info(
                    "Chose %s with %d particles.", estimator.program.name, estimator.particles
                )
            # The last choice of each proposal is enough, and the first proposal stays first.
            latest = {each.program.name: each for each in (*self.chosen, estimator)}
            self.chosen = list(latest.values())
        return trial

    def _pilot(self, estimator: Estimator, points: np.ndarray) -> Trial:
        runs = _RUNS // len(points)
        estimates = estimator.estimate(np.repeat(points, runs, axis=0), self.rng)
        variances = variances_of(estimates.reshape(-1, runs))
        # One point may lie where the series is impossible, and that is not the filter's fault.
        return Trial(estimator, float(np.sort(variances)[: max(len(points) - 1, 1)].mean()))

    def _resized(self, trial: Trial) -> Trial:
        noise = trial.variance * trial.estimator.particles
        particles = LANES * max(int(np.ceil(noise / self.variance / LANES)), 1)
        return Trial(replace(trial.estimator, particles=particles), noise / particles)


def in_lanes(trial: Trial, problem: Problem) -> Trial:
    """A filter in each lane, if fewer particles than a group's would do in a mean of many."""
    estimator = trial.estimator
    noise = trial.variance * estimator.particles
    few = max(int(np.ceil(noise / _IN_A_LANE)), 1)
    numbers = LANES * estimator.schedule.stages * estimator.program.guide_slots
    is_tame = estimator.is_guided and not trial.heavy_tailed
    if not is_tame or few >= LANES or numbers > _MOST_LANE_NUMBERS:
        return trial
    return Trial(LaneEstimator.like(replace(estimator, particles=few), problem), noise / few)
