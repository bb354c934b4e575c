"""A filter for each series, with the particles that it needs and no more.

A series needs little noise in its own moves. A shared move holds the normals, so it feels only the
noise in the *change* of each estimate, but summed over all series.
"""

import copy
from collections.abc import Container, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmmh.bridges import BUILT_IN
from pmmh.compiler.ports import LANES
from pmmh.filtering.estimator import Estimator, check_memory
from pmmh.filtering.linear import kalman_is_exact
from pmmh.filtering.problem import Problem
from pmmh.filtering.reference import needs_scouts
from pmmh.sampling.space import Space, spread_out
from pmmh.tuning.missed_mass import sharper_control
from pmmh.tuning.options import Options, OverBudget
from pmmh.tuning.pilots import USABLE, Trial, correlation_of, inefficiency
from pmmh.tuning.review import IMMOBILE
from pmmh.tuning.selection import Selection
from pmmh.tuning.shortfall import warn_of_shortfall

_QUIET = 0.5  # a variance at which a first filter needs no rival, and no more particles
_WORSE = 2.0  # the factor by which a noisier one must have grown, to be chosen again
_EXACT = 1e-4  # a variance at which particles are never resampled, and so need no sorting
_ROUNDING = 1e-6  # in a log-likelihood
_DIED = 6.0  # the difference between two estimates, where one of them is zero
_CONTROL = 200  # runs of the filter, that a first look for missed mass may cost
_ALWAYS_AFFORDABLE = 1e7  # work for one series in a sweep
_DEAREST = 2  # times what all the series would cost if they were typical, that one may cost


class Pairs(NamedTuple):
    """Constants with the series parameters left out, and those as (point, series, parameter).

    The second half of the points is the first after a shared move.
    """

    space: Space
    constants: np.ndarray
    values: np.ndarray

    def of(self, i: int) -> np.ndarray:
        return self.space.filled(self.constants, self.values[:, i])


class Pilot(NamedTuple):
    estimator: Estimator
    variance: float
    of_changes: float  # the variance of the change over a shared move
    changes: np.ndarray  # their mean, for each pair

    @classmethod
    def run(cls, estimator: Estimator, points: np.ndarray, rng: np.random.Generator) -> "Pilot":
        rngs = copy.deepcopy(rng), rng  # the same normals, before and after
        halves = (np.tile(half, (2, 1)) for half in np.split(points, 2))
        estimates = np.reshape(list(map(estimator.estimate, halves, rngs)), (2, 2, -1))
        with np.errstate(invalid="ignore"):
            changes = estimates[1] - estimates[0]
            return cls(estimator, _variance(estimates[0]), _variance(changes), changes.mean(axis=0))


def _variance(twice: np.ndarray) -> float:
    """Of values that were each estimated twice. A point with no likelihood at all is left out."""
    possible = np.isfinite(twice).any(axis=0)
    gaps = np.nan_to_num(twice[0] - twice[1], nan=_DIED, posinf=_DIED, neginf=_DIED)[possible]
    return float(np.mean(np.minimum(np.abs(gaps), 1e3) ** 2) / 2) if len(gaps) else 1e6


def most_work(costs: np.ndarray) -> float:
    """For one series in a sweep. One that needs more is named in the diagnosis."""
    return max(_ALWAYS_AFFORDABLE, _DEAREST * len(costs) * float(np.median(costs)))


@dataclass
class PanelTuner:
    problems: Sequence[Problem]
    options: Options
    threads: Executor | None = None

    @property
    def rho(self) -> float:
        options = self.options
        return correlation_of(options.blocks) if options.blocks else options.rho or 0.0

    def choose(
        self,
        pairs: Pairs,
        rng: np.random.Generator,
        estimators: Sequence[Estimator] = (),
        variances: Sequence[float] = (),
        stuck: Container[int] = (),
    ) -> list[Pilot]:
        """Keep those of the `estimators` that are no noisier than their `variances` promised.

        A series that has `stuck` may have met a tail of the noise that pilots do not show.
        """

        def choose_one(i: int, rng: np.random.Generator) -> Pilot:
            if i in stuck and not self.options.particles:
                return self._steadier(self.problems[i], estimators[i], pairs.of(i), rng)
            if estimators:
                pilot = Pilot.run(estimators[i], pairs.of(i), rng)
                if pilot.variance < max(_QUIET, min(_WORSE * variances[i], USABLE)):
                    return pilot
            return self._afresh(self.problems[i], pairs.of(i), rng)

        each = map if self.threads is None else self.threads.map
        pilots = list(each(choose_one, range(len(self.problems)), rng.spawn(len(self.problems))))
        pilots = pilots if self.options.particles else self._sized(pilots)
        self._check(pilots)
        worst = int(np.argmax([pilot.variance for pilot in pilots]))
        is_named = self.options.bridge and not self.options.give_up
        if is_named and not estimators and pilots[worst].variance > USABLE:
            warn_of_shortfall(self.problems[worst], pilots[worst].estimator, pairs.of(worst))
        return pilots

    def needs_no_particles(self, errors: np.ndarray) -> np.ndarray:
        """For each series. The Kalman filter's `errors` (pair, series) would show lost digits."""
        options = self.options
        is_open = not (options.bridge or options.particles or self.rho)
        is_exact = [
            is_open and len(x.schedule.rows) > 0 and kalman_is_exact(x.system)
            for x in self.problems
        ]
        return is_exact & (np.abs(errors) < _ROUNDING).all(axis=0)

    @property
    def _most_work(self) -> float:
        """In one run of one series' filter."""
        share = self.options.most_work / (2 * len(self.problems))
        return share if self.options.give_up else max(share, _ALWAYS_AFFORDABLE)

    def _afresh(self, problem: Problem, points: np.ndarray, rng: np.random.Generator) -> Pilot:
        """Most series are easy, and a brief look shows it. The others get the usual selection."""
        options, few = self.options, spread_out(points, rng)
        bridge = options.bridge or BUILT_IN["guided" if len(problem.schedule.rows) else "fs"]
        pilot = Pilot.run(
            Estimator.build(problem, bridge, few[0], options.particles or LANES), points, rng
        )
        if options.bridge and options.particles and not pilot.estimator.is_guided:
            return pilot._replace(estimator=pilot.estimator.correlated())
        is_good = pilot.variance < _QUIET
        if (
            is_good
            and not options.bridge
            and needs_scouts(problem.system)
            and pilot.estimator.is_guided
        ):
            trial, work = Trial(pilot.estimator, pilot.variance), _CONTROL * pilot.estimator.cost
            is_good = sharper_control(problem, trial, few, rng, work, None) is None
        if not is_good:
            settings = options.bridge, options.particles, self.rho
            chosen = Selection(problem, few, rng, *settings, most_work=self._most_work).choose()
            pilot = pilot._replace(estimator=chosen.estimator, variance=np.inf)
        return (
            pilot
            if pilot.variance < _EXACT
            else Pilot.run(pilot.estimator.correlated(), points, rng)
        )

    def _steadier(
        self, problem: Problem, old: Estimator, points: np.ndarray, rng: np.random.Generator
    ) -> Pilot:
        """Another proposal, chosen warily, or else more particles."""
        settings = spread_out(points, rng), rng, self.options.bridge, None, self.rho
        most = min(self._most_work, _ALWAYS_AFFORDABLE)
        new = Selection(problem, *settings, most_work=most, wary=True).choose().estimator
        if new.program.name == old.program.name:
            particles = old.particles * (2 if old.cost < most else 1)
            new = replace(new, particles=max(new.particles, particles))
        return Pilot.run(new.correlated(), points, rng)

    def _sized(self, pilots: list[Pilot]) -> list[Pilot]:
        """More particles where they spare a shared move the most noise for the least work."""
        now = np.array([pilot.estimator.particles for pilot in pilots])
        costs = np.array([pilot.estimator.cost for pilot in pilots])
        doubled = [replace(x.estimator, particles=2 * x.estimator.particles).cost for x in pilots]
        each = np.maximum(doubled - costs, 1.0) / now  # of a particle
        noises = np.minimum([pilot.of_changes for pilot in pilots], 2 * USABLE) * now
        most = np.maximum(now + (min(most_work(costs), self._most_work) - costs) / each, LANES)
        wanted = np.geomspace(1, 1e6, 60)[:, None] * np.sqrt(noises / each)
        counts = LANES * np.ceil(np.minimum(np.maximum(wanted, now), most) / LANES)
        # A change has twice the variance of the plain estimate that would be accepted as often.
        prices = (costs + each * (counts - now)).sum(axis=1) * inefficiency(
            (noises / counts).sum(axis=1) / 2
        )
        sized = []
        for pilot, old, new in zip(pilots, now, counts[np.argmin(prices)].astype(int), strict=True):
            estimator = (
                pilot.estimator if new == old else replace(pilot.estimator, particles=int(new))
            )
            variances = pilot.variance * old / new, pilot.of_changes * old / new
            sized.append(Pilot(estimator, *variances, pilot.changes))
        return sized

    def _check(self, pilots: list[Pilot]) -> None:
        options, estimators = self.options, [pilot.estimator for pilot in pilots]
        numbers = sum(each.normals for each in estimators) * bool(self.rho)
        check_memory(
            3 * options.chains * numbers,
            f"Correlated moves for {len(pilots):,} series",
            "Use rho=0, or fewer particles or chains.",
        )
        worst = max(pilots, key=lambda pilot: pilot.variance)
        is_dear = 2 * sum(each.cost for each in estimators) > options.most_work
        if options.give_up and (worst.variance * (1 - self.rho**2) > IMMOBILE or is_dear):
            raise OverBudget(worst.estimator.particles, worst.variance)
