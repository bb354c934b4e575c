"""Warm-up: run the chains in lengthening windows, adapt between them, then freeze everything."""

import copy
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from pmmh.data import Series
from pmmh.filtering.approximate import Approximation
from pmmh.filtering.lanes import LaneEstimator
from pmmh.filtering.problem import Problem
from pmmh.model.system import System
from pmmh.sampling.chain import ChainState, Sampler, start_chain
from pmmh.sampling.driver import Chain, Pool, run_chains
from pmmh.sampling.mixture import Gaussian, moments
from pmmh.sampling.screen import Screen
from pmmh.sampling.warp import Warp
from pmmh.sampling.workspace import INDEPENDENT, POSITION
from pmmh.tuning.adaptation import Adaptation
from pmmh.tuning.initialisation import Initialisation
from pmmh.tuning.mixing import autocorrelation_time, usual_time
from pmmh.tuning.options import Options
from pmmh.tuning.pilots import Trial
from pmmh.tuning.review import Tuner
from pmmh.tuning.shares import travel_of
from pmmh.tuning.thinning import is_cheap, least_thin, thin_for

_WINDOWS = np.array([0, 0.05, 0.15, 0.3, 0.55, 1])  # their ends, as shares of `tune`
_LAST = len(_WINDOWS) - 2
_SETTLING = 2  # the window whose length is enough for a new estimator to settle
_MOST_RETURNS = 2  # from drawing to warm-up
_MOST_TRIED = 6000
_LEANER = 3  # times fewer iterations make a draw of warm-up
_LEARNT = 8  # effective draws for each parameter, after which a dear warm-up skips its last window
_FEWEST_TO_REVIEW = 10  # draws in a window
_RESTARTS = 20  # tries for a new estimator to find a likelihood where a chain stands


@dataclass(eq=False)
class WarmChains:
    """A sampler, its chains, and what was chosen, as plain JSON values.

    `tuning` holds all else that warm-up needs to go on, or to take over again if the chains stick.
    """

    sampler: Sampler
    chains: list[Chain]
    chosen: dict[str, Any]
    tuning: dict[str, Any] | None = None
    is_warm: bool = True


class WarmUp:
    """Making one finds the posterior and chooses an estimator, unless it goes on from `saved`.

    If that was warm already, its draws are given up, and learnt from.
    """

    def __init__(
        self,
        system: System,
        series: Series,
        options: Options,
        threads: Executor | None = None,
        on_stage: Callable[[str], object] = lambda _: None,
        saved: WarmChains | None = None,
    ) -> None:
        self.options, self._on_stage = options, on_stage
        self.lengths = np.diff(np.round(_WINDOWS * options.tune).astype(int)).tolist()
        self.window, self.thin, self.seconds = 0, options.thin or 1, 0.0
        self.earlier: np.ndarray | None = None  # the records of the window before
        self.tried = np.zeros((0, 1 + len(system.priors)))  # the latest proposals, as in a `Piece`
        if saved is None:
            self._begin(system, series, threads)
        else:
            self._resume(Problem.restored(system, series, saved.chosen), saved, threads)
            if saved.is_warm:  # its draws become one more window, and a short one follows
                self.lengths += [0, self.lengths[_SETTLING]]
                self._learn(saved.sampler)
        self.sampler = self._sampler()

    def _begin(self, system: System, series: Series, threads: Executor | None) -> None:
        options, rng = self.options, self._rng()
        self._on_stage("finding the posterior")
        start = Initialisation(system, series, options, rng, threads)
        self.notes = start.notes
        self.found = [moments(mode.draws) for mode in start.modes]
        self.tuner = Tuner(start.problem, start.space, options, rng, start.draws, threads)
        self.adaptation = Adaptation.from_modes(options.move, start.modes)
        self._on_stage("trying filters")
        self.trial = self.tuner.choose()
        self.chains = [Chain(state) for state in start.start_chains(self._sampler())]
        self.tuner.warn_if_immobile(self.trial)

    def _resume(self, problem: Problem, saved: WarmChains, threads: Executor | None) -> None:
        state, self.chains = saved.tuning or {}, saved.chains
        vars(self).update(copy.deepcopy(state["own"]))
        self.found = [Gaussian(*each) for each in self.found]
        modes = [[Gaussian(*part) for part in parts] for parts in state["adaptation"]["modes"]]
        warp, screen = Warp(*state["adaptation"]["warp"]), Screen(*state["adaptation"]["screen"])
        parts = {"modes": modes, "warp": warp, "screen": screen}
        self.adaptation = Adaptation(**state["adaptation"] | parts)
        self.trial = Trial(saved.sampler.estimator, **state["trial"])
        space, rng = saved.sampler.space, self._rng()
        self.tuner = Tuner(problem, space, self.options, rng, threads=threads, **state["tuner"])

    def so_far(self) -> WarmChains:
        """All that it takes to go on from here, and reach the same end."""

        def of(owner: object, *names: str) -> dict[str, Any]:
            return {name: getattr(owner, name) for name in names}

        state = {
            "own": of(
                self, "lengths", "window", "thin", "seconds", "earlier", "tried", "notes", "found"
            ),
            "adaptation": asdict(self.adaptation),
            "trial": of(self.trial, *(each.name for each in fields(Trial)[1:])),
            "tuner": of(self.tuner, "draws", "sticky", "refinements", "wary", "turned_down"),
        }
        return WarmChains(self.sampler, list(self.chains), self._chosen(self.sampler), state, False)

    def _rng(self) -> np.random.Generator:
        """Each window has a stream of its own, so a saved warm-up needs no generator's state."""
        return np.random.default_rng([self.options.seed, *b"sample", self.window])

    def _sampler(self) -> Sampler:
        """For the next window. It thins less than the draws will, and little at first."""
        estimator, blocks = self.trial.estimator, self.options.blocks
        exploring = self.window < len(self.lengths)
        sampler = Sampler(
            self.tuner.space,
            estimator,
            Approximation(self.tuner.problem),
            self.adaptation.moves(1, exploring=exploring),
            0.0 if blocks else self.trial.rho,
            blocks,
        )
        least = 1 if self.options.thin else least_thin(sampler)
        thin = max(min(self.thin // _LEANER, 2**self.window), least)
        moves = self.adaptation.moves(sampler.width, exploring=exploring)
        return replace(sampler, moves=moves, thin=thin)

    @property
    def draws(self) -> int:
        """Over all the chains."""
        return sum(self.lengths) * len(self.chains)

    @property
    def draws_done(self) -> int:
        whole = sum(self.lengths[: self.window])
        return sum(whole + chain.draws for chain in self.chains)

    def run(self, pool: Pool, on_progress: Callable[[int], object]) -> WarmChains:
        """`on_progress` is told of new draws. Whenever it is called, `so_far` is whole."""
        while self.window < len(self.lengths):
            self._on_stage("adapting")
            run_chains(pool, self.sampler, self.chains, self.lengths[self.window], on_progress)
            self._learn(self.sampler)
            self.sampler = self._sampler()
        sampler = replace(self.sampler, thin=self.thin)
        may_return = len(self.lengths) < len(_WINDOWS) - 1 + 2 * _MOST_RETURNS
        tuning = self.so_far().tuning if may_return and self.options.thin is None else None
        return WarmChains(sampler, self.chains, self._chosen(sampler), tuning)

    def _learn(self, sampler: Sampler) -> None:
        latest = np.array([chain.records for chain in self.chains])
        tried = np.vstack([self.tried[:0], *(x.tried for x in self.chains if x.tried is not None)])
        self.tried = np.vstack([self.tried, tried])[-_MOST_TRIED:]
        self.window += 1
        self.seconds += sum(chain.seconds for chain in self.chains)
        self.chains = [Chain(chain.state.at_next_pass()) for chain in self.chains]
        if latest.shape[1] < 2:
            return
        pooled = latest if self.earlier is None else np.concatenate([self.earlier, latest], axis=1)
        # The first window starts far out, and says little of the posterior's spread.
        self.earlier = latest if self.window > 1 else None
        self.adaptation = self.adaptation.updated(
            sampler, latest, pooled, self.tried, self.trial.felt_variance, self._rng()
        )
        if self.window < len(self.lengths) and latest.shape[1] >= _FEWEST_TO_REVIEW:
            self.tuner.rng = self._rng()
            self._on_stage("trying filters")
            settled = pooled if self.window > 1 else latest[:, latest.shape[1] // 2 :]
            if self.window > 1:
                self._switch_to(self.tuner.refined(self.trial, sampler, tried, latest))
            self._switch_to(self.tuner.review(self.trial, settled[..., POSITION:], latest))
            travel = travel_of(latest[..., :POSITION].sum(axis=(0, 1)))
            self._switch_to(self.tuner.in_lanes(self.trial, self._sampler(), travel))
        if self.options.thin is None:
            time = sampler.thin * usual_time(latest[..., POSITION:])
            # A dearer filter was chosen to mix better. If it does not, the run will be lengthened.
            time /= max(self.trial.estimator.cost / sampler.estimator.cost, 1)
            self.thin = thin_for(self._sampler(), time)
            effective = pooled[..., 0].size / autocorrelation_time(pooled[..., POSITION:])
            is_learnt = effective > _LEARNT * (len(self.tuner.space.priors) + 2)
            if self.window == _LAST and is_learnt and not is_cheap(sampler):
                self.lengths[_LAST] = 0

    def _switch_to(self, trial: Trial) -> None:
        """Take up a new estimator where the chains stand, unless it cannot follow them there."""
        if trial is self.trial:
            return
        old, self.trial = self.trial, trial
        states = [self._estimated_again(chain.state) for chain in self.chains]
        if all(state.is_alive for state in states):
            self.chains = [Chain(state) for state in states]
        else:
            self.trial = old

    def _estimated_again(self, old: ChainState) -> ChainState:
        for _ in range(_RESTARTS):
            new = start_chain(self._sampler(), old.key, old.iteration, old.position, self.tuner.rng)
            if new.is_alive:
                break
        return new

    def _chosen(self, sampler: Sampler) -> dict[str, Any]:
        reasons = [f"Turned down {name}: {why}." for name, why in self.tuner.turned_down.items()]
        shares = sampler.moves.shares / sampler.width
        shares[INDEPENDENT] += 1 - 1 / sampler.width
        rivals = self.found if len(self.found) > 1 else []
        return {
            "proposal": sampler.estimator.program.name,
            "particles": sampler.estimator.particles,
            "refinements": sampler.estimator.refinements,
            "lanes": isinstance(sampler.estimator, LaneEstimator),
            "rho": sampler.rho,
            "blocks": sampler.blocks or None,
            "move": "mixture" if self.options.move == "auto" else self.options.move,
            "independent_share": float(shares[INDEPENDENT]),
            "hamiltonian_share": float(shares[-1]),
            "leapfrog_steps": sampler.moves.dynamics.steps,
            "screen_passing": sampler.moves.screen.passing,
            "thin": sampler.thin,
            "open_thinning": self.options.thin is None and not self.options.give_up,
            **self.tuner.problem.grid_settings,
            "log_likelihood_variance": self.trial.variance,
            "modes": [[each.mean.tolist(), each.covariance.tolist()] for each in rivals],
            "notes": [*self.notes, *reasons],
            "warm_up_seconds": self.seconds,
        }
