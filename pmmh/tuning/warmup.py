"""Warm-up for one series: between its windows, the moves and the filter are fitted anew."""

from concurrent.futures import Executor
from dataclasses import fields
from typing import Any

import numpy as np

from pmmh.data import Series
from pmmh.filtering.approximate import Approximation
from pmmh.filtering.problem import Problem
from pmmh.model.system import System
from pmmh.sampling.chain import ChainState, Sampler, start_chain
from pmmh.sampling.driver import Chain
from pmmh.sampling.mixture import Gaussian, moments
from pmmh.sampling.moves import Moves
from pmmh.sampling.workspace import POSITION
from pmmh.tuning.adaptation import Adaptation
from pmmh.tuning.initialisation import Initialisation
from pmmh.tuning.pilots import Trial
from pmmh.tuning.review import Tuner
from pmmh.tuning.shares import travel_of
from pmmh.tuning.windows import WarmChains, Windows

_RESTARTS = 20  # tries for a new estimator to find a likelihood where a chain stands


class WarmUp(Windows):
    adaptation: Adaptation
    _OWN = (*Windows._OWN, "found")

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

    def _resume(
        self, system: System, series: Series, saved: WarmChains, threads: Executor | None
    ) -> None:
        state, problem = saved.tuning or {}, Problem.restored(system, series, saved.chosen)
        self.found = [Gaussian(*each) for each in self.found]
        self.adaptation = Adaptation.restored(state["adaptation"])
        self.trial = Trial(saved.sampler.estimator, **state["trial"])
        space, rng = saved.sampler.space, self._rng()
        self.tuner = Tuner(problem, space, self.options, rng, threads=threads, **state["tuner"])

    def _state(self) -> dict[str, Any]:
        def of(owner: object, *names: str) -> dict[str, Any]:
            return {name: getattr(owner, name) for name in names}

        return super()._state() | {
            "trial": of(self.trial, *(each.name for each in fields(Trial)[1:])),
            "tuner": of(self.tuner, "draws", "sticky", "refinements", "wary", "turned_down"),
        }

    def _with_moves(self, moves: Moves) -> Sampler:
        blocks, approximation = self.options.blocks, Approximation(self.tuner.problem)
        rho = 0.0 if blocks else self.trial.rho
        return Sampler(self.tuner.space, self.trial.estimator, approximation, moves, rho, blocks)

    def _adapt(
        self, sampler: Sampler, latest: np.ndarray, pooled: np.ndarray, tried: np.ndarray
    ) -> None:
        self.adaptation = self.adaptation.updated(
            sampler, latest, pooled, self.tried, self.trial.felt_variance, self._rng()
        )
        if self._may_review(latest):
            self.tuner.rng = self._rng()
            self._on_stage("trying filters")
            settled = pooled if self.window > 1 else latest[:, latest.shape[1] // 2 :]
            if self.window > 1:
                self._switch_to(self.tuner.refined(self.trial, sampler, tried, latest))
            self._switch_to(self.tuner.review(self.trial, settled[..., POSITION:], latest))
            travel = travel_of(latest[..., :POSITION].sum(axis=(0, 1)))
            self._switch_to(self.tuner.in_lanes(self.trial, self._sampler(), travel))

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

    def _filter_settings(self, sampler: Sampler) -> dict[str, Any]:
        reasons = [f"Turned down {name}: {why}." for name, why in self.tuner.turned_down.items()]
        rivals = self.found if len(self.found) > 1 else []
        return {
            "proposal": sampler.estimator.program.name,
            "particles": sampler.estimator.particles,
            "refinements": sampler.estimator.refinements,
            **self.tuner.problem.grid_settings,
            "log_likelihood_variance": self.trial.variance,
            "modes": [[each.mean.tolist(), each.covariance.tolist()] for each in rivals],
            "notes": [*self.notes, *reasons],
        }
