"""The estimator during warm-up: chosen by pilot runs, and again if the chains show cause."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from pmmh.compiler.ports import LANES
from pmmh.filtering.estimator import check_memory
from pmmh.filtering.explanations import noisiest_observation
from pmmh.filtering.lanes import LaneEstimator
from pmmh.filtering.problem import Problem
from pmmh.sampling.chain import Sampler
from pmmh.sampling.space import Space
from pmmh.sampling.workspace import INDEPENDENT, LOG_LIKELIHOOD, LOG_PRIOR, POSITION
from pmmh.tuning import parallel
from pmmh.tuning.mixing import autocorrelation_time, longest_stay, usual_time
from pmmh.tuning.options import Options, OverBudget
from pmmh.tuning.pilots import USABLE, Trial, best_refined, correlation_of, measure, size
from pmmh.tuning.second_look import refinements_needed
from pmmh.tuning.selection import Selection
from pmmh.tuning.shortfall import warn_of_shortfall

IMMOBILE = 25  # the log-likelihood variance at which a chain hardly moves
_LONG_STAY = 25  # draws at one point, which are worth a look
_HARM = 0.3  # the share by which such a stay must slow the chains
_LUCK = 1.5  # log units by which an estimate that holds a chain exceeds any ordinary accepted one
_MOVED, _STRETCHED = 0.7, 0.5  # in sds and in their log: how far the pilots' region may be off
_LOWEST = 0.05  # the share of the draws whose log posterior counts as low
_MOST_IN_A_LANE = 128  # particles. With more, the guide is too small a part of the work to matter
_LEAN = 2.5  # about the particles that a lane needs, for each unit of particles times variance
_MOST_LANE_NUMBERS = 2e7  # in the guides of all eight lanes


@dataclass
class Tuner:
    problem: Problem
    space: Space
    options: Options
    rng: np.random.Generator
    draws: np.ndarray  # the positions that the latest pilots were taken from
    threads: Executor | None = None
    sticky: list[np.ndarray] = field(default_factory=list)  # positions at which luck held a chain
    refinements: int = 0  # that the guide has needed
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
                "Use rho=0, or fewer particles or chains.",
            )
        selection = Selection(
            self.problem,
            self._points(),
            self.rng,
            options.bridge,
            options.particles,
            rho,
            most_work=options.most_work,
            wary=self.wary,
            turned_down=self.turned_down,
            threads=self.threads,
            refinements=self.refinements,
        )
        trial, self.refinements = selection.choose(), selection.refinements
        over = trial.felt_variance > IMMOBILE or trial.estimator.cost > options.most_work
        if options.give_up and over:
            raise OverBudget(trial.estimator.particles, trial.variance)
        return trial

    def _points(self) -> np.ndarray:
        points = self.space.pilot_points(self.draws, self.rng)
        if self.sticky:
            points[1 : 1 + len(self.sticky)] = self.space.constants(np.array(self.sticky))
        return points

    def review(self, trial: Trial, positions: np.ndarray, latest: np.ndarray) -> Trial:
        """`trial` itself, unless the chains have left the pilots' region or have stuck."""
        draws = np.concatenate(positions)
        chance = 2 * np.sqrt(autocorrelation_time(positions) / len(draws))
        spread = self.draws.std(axis=0) + 1e-300
        moved = np.abs(draws.mean(axis=0) - self.draws.mean(axis=0)) / spread
        stretched = np.abs(np.log(draws.std(axis=0) / spread + 1e-9))
        if moved.max() > _MOVED + chance or stretched.max() > _STRETCHED + chance:
            self.draws = draws
            return self.choose()
        record, stay = longest_stay(latest)
        # One stay adds its square, over the number of draws, to the autocorrelation time.
        matters = stay**2 > _HARM * usual_time(latest[..., POSITION:]) * latest[..., 0].size
        if stay < _LONG_STAY or not matters or not self._was_luck(trial, record):
            return trial
        self.draws, self.sticky = draws, [*self.sticky, record[POSITION:]]
        return self._steadier(trial)

    def refined(
        self, trial: Trial, sampler: Sampler, tried: np.ndarray, latest: np.ndarray
    ) -> Trial:
        """`trial` with more refinements, if its guide has kept the chains out of some place."""
        low = np.quantile(latest[..., LOG_LIKELIHOOD] + latest[..., LOG_PRIOR], _LOWEST)
        needed = refinements_needed(sampler, tried, low, self.rng, self.threads)
        if needed <= trial.estimator.refinements:
            return trial
        self.refinements = needed
        return replace(trial, estimator=replace(trial.estimator, refinements=needed))

    def _was_luck(self, trial: Trial, record: np.ndarray) -> bool:
        """Whether an estimate was far too high. If not, it is the moves that stick."""
        constants = np.repeat(self.space.constants(record[None, POSITION:]), 2 * LANES, axis=0)
        again = parallel.estimates(trial.estimator, constants, self.rng, self.threads)
        ordinary = trial.variance + 3 * np.sqrt(trial.variance)  # for normal noise, at the most
        return record[LOG_LIKELIHOOD] > np.median(again) + ordinary + _LUCK

    def _steadier(self, trial: Trial) -> Trial:
        """A chain that sticks has met a tail of the noise that the pilots did not."""
        name, particles = trial.estimator.program.name, trial.estimator.particles
        if self.options.bridge is None and not self.wary and particles >= LANES:
            self.wary = True
            if (rival := self.choose()).estimator.program.name != name:
                self.turned_down.setdefault(name, "its weights have a heavy tail")
                return rival
        larger = replace(trial.estimator, particles=2 * particles)
        if self.options.particles or not larger.fits(self.options.most_work, trial.rho):
            return trial
        return measure(larger, self._points(), self.rng, trial.rho, self.threads)

    def in_lanes(self, trial: Trial, sampler: Sampler, travel: np.ndarray) -> Trial:
        """`trial` with a filter in each lane, if independent draws then beat every other move.

        `travel` is how far each kind of move has gone in a try, with `sampler`.
        """
        estimator, options = trial.estimator, self.options
        numbers = LANES * estimator.schedule.stages * estimator.program.guide_slots
        is_free = options.particles is None and options.thin is None and not self.wary
        may_be_plain = estimator.is_guided and not (options.rho or options.blocks)
        if not is_free or not may_be_plain or sampler.width > 1 or numbers > _MOST_LANE_NUMBERS:
            return trial
        # How much cheaper an independent draw has to become.
        merits = travel / sampler.move_costs
        needed = merits.max() / (merits[INDEPENDENT] + 1e-300)
        few = int(np.clip(_LEAN * estimator.particles * trial.variance, 2, estimator.particles))
        doubled = replace(estimator, particles=2 * estimator.particles)
        of_particles = (doubled.cost - estimator.cost) * few / estimator.particles
        least = max(of_particles, estimator.cost / LANES)
        if few > _MOST_IN_A_LANE or needed * least > estimator.cost:
            return trial
        plain = replace(estimator, particles=few, sort=False)
        lanes = LaneEstimator.like(plain, self.problem)
        points = self._points()
        found = best_refined(lanes, points, self.rng, self.threads)
        found = size(found, points, self.rng, most_work=estimator.cost, threads=self.threads)
        return found if found.price * needed < trial.price and not found.heavy_tailed else trial

    def warn_if_immobile(self, trial: Trial) -> None:
        """Say so now, rather than after a long run."""
        if self.options.bridge and not self.options.give_up and trial.felt_variance > USABLE:
            points = self.space.pilot_points(self.draws, np.random.default_rng(0))
            if warn_of_shortfall(self.problem, trial.estimator, points):
                return
        if trial.felt_variance <= IMMOBILE or self.options.particles:
            return
        culprit = noisiest_observation(self.problem, trial.estimator, self._points()[0], self.rng)
        warnings.warn(
            f"Even with {trial.estimator.particles:,} particles the log-likelihood has a variance "
            f"of {trial.variance:.3g}, so the chains will hardly move. "
            + (f"Most of it arises {culprit}." if culprit else "The model may not suit the data."),
            stacklevel=2,
        )
