"""The proposal, particles and correlation that give an effective sample for the least work.

Guided goes first. Unless it is plainly good, each rival gets a pilot with the same work, and they
are sized in the order of their promise, while that could still win.
A winner that misses mass is turned down, and the race run again.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from pmmh.bridges import BUILT_IN, Bridge
from pmmh.bridges.predictors import locations_of
from pmmh.bridges.target import is_linear
from pmmh.compiler.ports import LANES
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.problem import Problem
from pmmh.tuning.missed_mass import CONTROL_WORK, sharper_control
from pmmh.tuning.pilots import (
    HOPELESS,
    MOST_REFINEMENTS,
    Trial,
    at_any_size,
    best_refined,
    measure,
    size,
)

_CANDIDATES = ("guided", "mdb", "rb-lna", "fs")
_MOST_LNA_STATES = 8  # past this, RB-LNA takes longer to compile than it could save
_PLAINLY_GOOD = 8  # particles times variance, at which guided needs no rival
# FS has bounded weights and misses no mode, so a bridge's price is multiplied: always, again after
# any sign of trouble, and again if its own weights look heavy-tailed.
_BRIDGE, _DOUBTED, _HEAVY_TAIL = 2, 2, 3
_HEAD_START = 8  # times its first pilot's work, up to which guided is sized before rivals are tried
_RHOS = (0.9, 0.99)
_WORTH_CORRELATING = 64  # particles times variance
_CLEARLY = 1.5  # the price of a correlated chain is the rougher, so it must win by this factor


@dataclass
class Selection:
    """Settings that are None are to be chosen."""

    problem: Problem
    points: np.ndarray  # rows of constants from where it will be used, a central one first
    rng: np.random.Generator
    bridge: Bridge | None = None
    particles: int | None = None
    rho: float | None = 0.0
    variance: float | None = None  # to reach, in place of efficiency in a chain
    most_work: float = 1e9  # in one run
    wary: bool = False  # of bridges, because a chain has stuck with one
    turned_down: dict[str, str] = field(default_factory=dict)  # proposal -> why
    threads: Executor | None = None
    refinements: int = 0  # the fewest that the guide may have, which rises with what it meets

    def choose(self) -> Trial:
        if not len(self.problem.schedule.rows):  # nothing is observed, so nothing is random
            return Trial(self._build(self.bridge or BUILT_IN["fs"]), 0.0, rho=self.rho or 0.0)
        trial = self._sized(self._first_pilot(self.bridge)) if self.bridge else self._best_sound()
        return trial if self.rho is not None else self._correlated_if_better(trial)

    def _build(self, bridge: Bridge) -> Estimator:
        return Estimator.build(self.problem, bridge, self.points[0], self.particles or LANES)

    def _measure(self, estimator: Estimator, rho: float = 0.0) -> Trial:
        return measure(estimator, self.points, self.rng, rho, self.threads)

    def _sized(self, trial: Trial, most_work: float = np.inf) -> Trial:
        if self.particles is not None:
            return trial
        most_work = min(most_work, self.most_work)
        return size(
            trial,
            self.points,
            self.rng,
            most_work=most_work,
            variance=self.variance,
            threads=self.threads,
        )

    def _first_pilot(self, bridge: Bridge, work: float = 0.0) -> Trial:
        estimator = self._build(bridge)
        if self.particles is None:
            groups = max(int(min(work, self.most_work) / estimator.cost), 1)
            estimator = replace(estimator, particles=LANES * groups)
        if not estimator.is_guided:
            return self._measure(estimator, self.rho or 0.0)
        estimator = replace(estimator, refinements=self.refinements)
        trial = best_refined(estimator, self.points, self.rng, self.threads)
        self.refinements = trial.estimator.refinements
        return self._measure(trial.estimator, self.rho) if self.rho else trial

    def _price(self, trial: Trial) -> float:
        """Of a result, raised where the pilot may have seen too little."""
        price = trial.price
        if self.variance is not None:
            price = trial.estimator.cost * max(trial.variance / self.variance, 1) ** 2
        if trial.estimator.program.name == "fs":
            return price
        return price * _BRIDGE * _DOUBTED**self._has_doubts * _HEAVY_TAIL**trial.heavy_tailed

    @property
    def _has_doubts(self) -> bool:
        """An observation that is not linear in the states may give the path several modes."""
        system = self.problem.system
        locations = (x for each in system.observations for x in locations_of(each, system))
        return (
            self.wary or bool(self.turned_down) or not all(is_linear(x, system) for x in locations)
        )

    def _race(self) -> Trial:
        names = [name for name in _CANDIDATES if name not in self.turned_down]
        if len(self.problem.system.states) > _MOST_LNA_STATES and "rb-lna" in names:
            names.remove("rb-lna")
        first = self._first_pilot(BUILT_IN[names[0]])
        first = self._sized(first, _HEAD_START * first.estimator.cost)
        is_good = first.variance * first.estimator.particles <= _PLAINLY_GOOD
        if first.estimator.is_guided and is_good and not (first.heavy_tailed or self.wary):
            return first
        work = first.estimator.cost
        waiting = [first, *(self._first_pilot(BUILT_IN[name], work) for name in names[1:])]
        best, *others = sorted(waiting, key=self._promise)
        best = self._sized(best)
        for trial in others:
            if best.variance >= HOPELESS or self._promise(trial) < self._price(best):
                # It has lost once a single run costs half of what the leader's sample does.
                best = min(best, self._sized(trial, self._price(best) / 2), key=self._price)
        return best

    def _promise(self, trial: Trial) -> float:
        """Its price at the best size, if its variance falls as it should."""
        return min(map(self._price, [trial] if self.particles else at_any_size(trial)))

    def _best_sound(self) -> Trial:
        while True:
            trial = self._race()
            name = trial.estimator.program.name
            if name == "fs" or trial.variance >= HOPELESS:
                return trial
            work = CONTROL_WORK * (4 if self._has_doubts else 1)
            rival = sharper_control(self.problem, trial, self.points, self.rng, work, self.threads)
            if rival is None:
                return trial
            if trial.estimator.is_guided and self.refinements < MOST_REFINEMENTS:
                self.refinements = MOST_REFINEMENTS
            else:
                self.turned_down[name] = f"it misses paths that {rival} finds"

    def _correlated_if_better(self, plain: Trial) -> Trial:
        best, estimator = plain, plain.estimator
        if self.particles is None:
            if estimator.particles * max(plain.variance, 1) < _WORTH_CORRELATING:
                return plain
            estimator = replace(
                estimator, particles=LANES * (estimator.particles // (4 * LANES) + 1)
            )
        elif plain.variance <= 1:
            return plain
        for rho in _RHOS if estimator.fits(np.inf, _RHOS[0]) else ():
            trial = self._sized(self._measure(estimator, rho), plain.price / 2)
            # Its own pilot is too short to compare the points.
            trial = replace(trial, unevenness=plain.unevenness)
            if trial.price < min(best.price, plain.price / _CLEARLY):
                best = trial
            elif self.particles is None:
                break
        return best
