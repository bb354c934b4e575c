"""What "auto" means: the proposal, particles and correlation that do best in pilot runs."""

from dataclasses import dataclass, field, replace

import numpy as np

from pmmh.bridges import BUILT_IN, Bridge
from pmmh.bridges.target import is_linear, locations_of
from pmmh.compiler.ports import LANES
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.problem import Problem
from pmmh.tuning.pilots import HOPELESS, Trial, log_mean, measure, size

_CANDIDATES = ("guided", "mdb", "rb-lna", "fs")
_PLAINLY_GOOD = 8  # if this many particles give guided a variance of 1, nothing else is tried
_CONTROL_WORK = 1e8  # for a first look for missed mass


@dataclass
class Selection:
    """Settings that are None are to be chosen."""

    problem: Problem
    points: (
        np.ndarray
    )  # rows of constants from where the estimator will be used, a central one first
    rng: np.random.Generator
    bridge: Bridge | None = None
    particles: int | None = None
    rho: float | None = 0.0
    variance: float | None = None  # to reach, in place of efficiency in a chain
    most_work: float = 1e9  # in one run
    wary: bool = False  # of bridges, because a chain has stuck with one
    turned_down: dict[str, str] = field(default_factory=dict)  # proposal -> why

    def choose(self) -> Trial:
        if not len(self.problem.schedule.rows):  # nothing is observed, so nothing is random
            estimator = self._build(self.bridge or BUILT_IN["fs"])
            return Trial(estimator, 0.0, rho=self.rho or 0.0)
        trial = self._tune(self.bridge, self.most_work) if self.bridge else self._best_sound()
        if self.rho is None and self.particles is None:
            return self._correlated_if_better(trial)
        if self.rho is None and trial.variance > 1 and trial.estimator.fits(np.inf, 0.99):
            others = [measure(trial.estimator, self.points, self.rng, rho) for rho in (0.9, 0.99)]
            return min([trial, *others], key=lambda each: each.price)
        return trial

    def _build(self, bridge: Bridge) -> Estimator:
        return Estimator.build(self.problem, bridge, self.points[0], self.particles or LANES)

    def _tune(self, bridge: Bridge, most_work: float) -> Trial:
        estimator, rho = self._build(bridge), self.rho or 0.0
        trial = self._best_guide(estimator) if estimator.is_guided else None
        if trial is None or rho:
            trial = measure(trial.estimator if trial else estimator, self.points, self.rng, rho)
        if self.particles is not None:
            return trial
        return size(trial, self.points, self.rng, most_work=most_work, variance=self.variance)

    def _best_guide(self, estimator: Estimator) -> Trial:
        best = measure(estimator, self.points, self.rng)
        # One frozen reference path may not suit all the parameter values that a chain visits.
        for refinements in (1, 3) if len(self.points) > 1 else ():
            if best.variance < 0.25:
                break
            trial = measure(replace(estimator, refinements=refinements), self.points, self.rng)
            if trial.variance > 0.7 * best.variance:
                break
            best = trial
        # A blurred guide has lighter tails, which a pilot hardly sees, so it may cost a little.
        allowed = best.variance * (2.0 if self.wary else 1.25)
        for blur in (1.4, 2.0) if best.variance > 0.1 else ():
            trial = measure(replace(best.estimator, blur=blur), self.points, self.rng)
            if trial.variance > allowed:
                break
            best, allowed = trial, allowed * 0.7
        return best

    def _rank(self, trial: Trial) -> float:
        """The price of a result, raised where the pilot may have seen too little."""
        price = trial.price
        if self.variance is not None:
            price = trial.estimator.cost * max(trial.variance / self.variance, 1) ** 2
        if trial.estimator.program.name == "fs":
            return price
        # FS has bounded weights and misses no mode, so a bridge must beat it clearly.
        return price * (3 if trial.heavy_tailed else 1) * (4 if self._has_doubts else 2)

    @property
    def _observes_linearly(self) -> bool:
        system = self.problem.system
        return all(
            is_linear(x, system) for o in system.observations for x in locations_of(o, system)
        )

    @property
    def _has_doubts(self) -> bool:
        return self.wary or bool(self.turned_down) or not self._observes_linearly

    def _race(self) -> Trial:
        best: Trial | None = None
        for name in _CANDIDATES:
            if name in self.turned_down or (
                name == "rb-lna" and len(self.problem.system.states) > 8
            ):
                continue
            # A rival has lost once a single run costs half of what the leader's sample does.
            limit = self.most_work if best is None else min(self.most_work, self._rank(best) / 2)
            trial = self._tune(BUILT_IN[name], limit)
            if best is None or self._rank(trial) < self._rank(best):
                best = trial
            needs = trial.variance * trial.estimator.particles
            if (
                name == "guided"
                and needs <= _PLAINLY_GOOD
                and not (trial.heavy_tailed or self.wary)
            ):
                break
        assert best is not None
        return best

    def _best_sound(self) -> Trial:
        while True:
            trial = self._race()
            name = trial.estimator.program.name
            if name == "fs" or trial.variance >= HOPELESS:
                return trial
            if rival := self._finds_more_mass(trial):
                self.turned_down[name] = f"it misses paths that {rival} finds"
            else:
                return trial

    def _finds_more_mass(self, trial: Trial) -> str | None:
        """A proposal that keeps to one mode of the latent path has a small variance all the same.

        Its estimates are then clearly lower than those of a less selective proposal.
        """
        work = _CONTROL_WORK * (4 if self._has_doubts else 1)
        for name in ("fs", "mdb"):
            if name == trial.estimator.program.name:
                break
            control = Estimator.build(self.problem, BUILT_IN[name], self.points[0])
            control = replace(control, particles=LANES * int(1 + 2 * work / 12 / control.cost))
            runs = 12 if trial.estimator.cost < 1e8 else 4
            gaps = self._gaps(control, trial, runs)
            if _standard_score(gaps) > 1:
                gaps = self._gaps(control, trial, 5 * runs)
                if _standard_score(gaps) > 3.5:
                    return name
            # An unbiased estimate is k times too large with probability 1 / k at most.
            if trial.variance < 4 and log_mean(gaps) > np.log(1000):
                return name
            if np.median(gaps) > -1:  # this control was sharp enough to tell
                break
        return None

    def _gaps(self, control: Estimator, trial: Trial, count: int) -> np.ndarray:
        """The control's log-likelihoods less the trial's. By Jensen they average 0 or below."""
        points = self.points[np.arange(count) % len(self.points)]
        runs = int(np.clip(control.cost / trial.estimator.cost / 2, 4, 64))
        own = trial.estimator.estimate(np.repeat(points, runs, axis=0), self.rng).reshape(-1, runs)
        levels = log_mean(own) + np.expm1(min(trial.variance, 4)) / (2 * runs)
        with np.errstate(invalid="ignore"):
            gaps = control.estimate(points, self.rng) - levels
        return np.clip(np.nan_to_num(gaps, nan=-50), -50, 50)

    def _correlated_if_better(self, plain: Trial) -> Trial:
        best = plain
        if plain.estimator.particles * max(plain.variance, 1) >= 8 * LANES:
            fewer = replace(plain.estimator, particles=plain.estimator.particles // 32 * 8 + 8)
            for rho in (0.9, 0.99):
                if not fewer.fits(np.inf, rho):
                    break
                limit = min(self.most_work, plain.price / 2)
                trial = measure(fewer, self.points, self.rng, rho)
                trial = size(trial, self.points, self.rng, most_work=limit)
                # The prediction for a correlated chain is the rougher, so it must win clearly.
                if trial.price >= min(best.price, plain.price / 1.5):
                    break
                best = trial
        return best


def _standard_score(gaps: np.ndarray) -> float:
    """Gaps of under 2% do not count."""
    return float((gaps.mean() - 0.02) / (gaps.std(ddof=1) / np.sqrt(len(gaps)) + 1e-9))
