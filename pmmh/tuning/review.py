"""The estimator during warm-up: chosen by pilot runs, and again if the chains show cause."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from pmmh.filtering.estimator import check_memory
from pmmh.filtering.explanations import noisiest_observation
from pmmh.filtering.problem import Problem
from pmmh.sampling.space import Space
from pmmh.tuning.options import Options, OverBudget
from pmmh.tuning.pilots import Trial, correlation_of, measure
from pmmh.tuning.selection import Selection

_IMMOBILE = 25  # the log-likelihood variance at which a chain hardly moves


@dataclass
class Tuner:
    problem: Problem
    space: Space
    options: Options
    rng: np.random.Generator
    draws: np.ndarray  # the positions that the latest pilots were taken from
    wary: bool = False
    turned_down: dict[str, str] = field(default_factory=dict)

    def choose(self) -> Trial:
        options = self.options
        rho = correlation_of(options.blocks) if options.blocks else options.rho
        if rho and options.particles:
            each = len(self.problem.schedule.steps) * len(self.problem.system.states)
            check_memory(
                3 * options.chains * options.particles * each,
                f"Correlated moves with {options.particles:,} particles",
                "Use rho=0, fewer particles or chains, or a larger dt.",
            )
        trial = Selection(
            self.problem,
            self._points(),
            self.rng,
            options.bridge,
            options.particles,
            rho,
            most_work=options.most_work,
            wary=self.wary,
            turned_down=self.turned_down,
        ).choose()
        over = trial.felt_variance > _IMMOBILE or trial.estimator.cost > options.most_work
        if options.give_up and over:
            raise OverBudget(trial.estimator.particles, trial.variance)
        return trial

    def _points(self) -> np.ndarray:
        return self.space.pilot_points(self.draws, self.rng)

    def review(self, trial: Trial, draws: np.ndarray, stuck: bool) -> Trial:
        """`trial` itself, unless the chains have left the pilots' region or have stuck."""
        spread, new_spread = self.draws.std(axis=0) + 1e-300, draws.std(axis=0)
        moved = np.abs(draws.mean(axis=0) - self.draws.mean(axis=0)) > 0.7 * spread
        if np.any(moved | (new_spread > 1.6 * spread) | (new_spread < 0.5 * spread)):
            self.draws = draws
            return self.choose()
        # With next to no noise it is the moves that stick, and adaptation sees to those.
        return self._steadier(trial) if stuck and trial.variance > 0.02 else trial

    def _steadier(self, trial: Trial) -> Trial:
        """A chain that sticks has met a tail of the noise that the pilots did not."""
        name, particles = trial.estimator.program.name, trial.estimator.particles
        if self.options.bridge is None and not self.wary:
            self.wary = True
            trial = self.choose()
            if trial.estimator.program.name != name:
                self.turned_down.setdefault(name, "its weights have a heavy tail")
                return trial
        larger = replace(trial.estimator, particles=2 * particles)
        if self.options.particles or not larger.fits(self.options.most_work, trial.rho):
            return trial
        return measure(larger, self._points(), self.rng, trial.rho)

    def warn_if_immobile(self, trial: Trial) -> None:
        """Say so now, rather than after a long run."""
        if trial.felt_variance <= _IMMOBILE or self.options.particles:
            return
        culprit = noisiest_observation(self.problem, trial.estimator, self._points()[0], self.rng)
        warnings.warn(
            f"Even with {trial.estimator.particles:,} particles the log-likelihood has a variance "
            f"of {trial.variance:.3g}, so the chains will hardly move. "
            + (f"Most of it arises {culprit}." if culprit else "The model may not suit the data."),
            stacklevel=2,
        )
