"""Warm-up: run the chains in lengthening windows, adapt between them, then freeze everything."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmmh.data import Series
from pmmh.model.system import System
from pmmh.sampling.chain import POSITION, ChainState, Sampler, start_chain
from pmmh.sampling.driver import Chain, Pool, run_chains
from pmmh.tuning.adaptation import Adaptation, autocorrelation_time, sticks
from pmmh.tuning.initialisation import Initialisation
from pmmh.tuning.options import Options
from pmmh.tuning.pilots import Trial
from pmmh.tuning.review import Tuner

_WINDOWS = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.55, 0.8, 1])  # their ends, as shares of `tune`
_REVIEWS = (2, 3, 4)  # the windows after which the estimator may be chosen again
_MOST_THIN, _MOST_STRETCH, _MOST_WORK_A_DRAW = 30, 5, 1e8


@dataclass(frozen=True, eq=False)
class WarmChains:
    """The frozen sampler, the chains ready to draw, and what was chosen, as plain JSON values."""

    sampler: Sampler
    chains: list[Chain]
    chosen: dict[str, Any]


class WarmUp:
    def __init__(self, system: System, series: Series, options: Options) -> None:
        self.options, self.rng = options, np.random.default_rng(options.seed)
        self.initialisation = start = Initialisation(system, series, options, self.rng)
        self.tuner = Tuner(start.problem, start.space, options, self.rng, start.modes[0].draws)
        self.adaptation = Adaptation.from_modes(options.move, start.modes)
        self.trial = self.tuner.choose()
        self.states = start.start_chains(self._sampler(self.trial))
        self.tuner.warn_if_immobile(self.trial)
        self.seconds = 0.0

    def run(self, pool: Pool, on_progress: Callable[[float], object]) -> WarmChains:
        """`on_progress` is told of draws done, in the units of `tune`."""
        windows: list[np.ndarray] = []
        stretch = 1  # a chain that will be thinned warms up for longer, too
        lengths = np.diff(np.round(_WINDOWS * self.options.tune).astype(int))
        for window, length in enumerate(lengths):
            if length == 0:
                continue
            latest = self._run_window(pool, int(length), stretch, on_progress)
            windows.append(latest)
            pooled = np.concatenate(windows[-min((len(windows) + 1) // 2, 3) :], axis=1)
            if length >= 2:
                self.adaptation = self.adaptation.updated(latest, pooled, self.trial.felt_variance)
            if window >= _REVIEWS[0]:
                stretch = min(self._thin([latest]), _MOST_STRETCH)
            if window in _REVIEWS and length >= 10:
                draws = np.concatenate(pooled[..., POSITION:])
                stuck = window > _REVIEWS[0] and sticks(latest)
                self._switch_to(self.tuner.review(self.trial, draws, stuck))
        sampler = replace(self._sampler(self.trial), thin=self._thin(windows))
        return WarmChains(sampler, [Chain(state) for state in self.states], self._chosen(sampler))

    def _sampler(self, trial: Trial) -> Sampler:
        blocks = self.options.blocks
        rho = 0.0 if blocks else trial.rho
        return Sampler(
            self.initialisation.space, trial.estimator, self.adaptation.moves, rho, blocks
        )

    def _run_window(
        self, pool: Pool, length: int, stretch: int, on_progress: Callable[[float], object]
    ) -> np.ndarray:
        """Return the records (chain, iteration, column)."""
        sampler, chains = self._sampler(self.trial), [Chain(state) for state in self.states]
        run_chains(pool, sampler, chains, length * stretch, lambda new: on_progress(new / stretch))
        self.states = [chain.state for chain in chains]
        self.seconds += sum(chain.seconds for chain in chains)
        return np.array([chain.records for chain in chains])

    def _switch_to(self, trial: Trial) -> None:
        """Take up a new estimator where the chains stand, unless it cannot follow them there."""
        if trial is self.trial:
            return
        sampler, states = self._sampler(trial), []
        for old in self.states:
            new = self._estimated_again(sampler, old)
            if not new.is_alive:
                return
            states.append(new)
        self.trial, self.states = trial, states

    def _estimated_again(self, sampler: Sampler, old: ChainState) -> ChainState:
        for _ in range(20):
            if (
                new := start_chain(sampler, old.key, old.iteration, old.position, self.rng)
            ).is_alive:
                break
        return new

    def _thin(self, windows: list[np.ndarray]) -> int:
        """Iterations a draw, so that 4 chains of 1,000 draws are enough for R-hat under 1.01."""
        if self.options.thin is not None or not windows:
            return self.options.thin or 1
        positions = [records[..., POSITION:] for records in windows[-3:]]
        # One excursion, which the moves have since learnt from, must not slow the whole run.
        usual = np.median([autocorrelation_time(each) for each in positions])
        time = min(autocorrelation_time(np.concatenate(positions[-2:], axis=1)), 3 * usual)
        if time <= 2.3:
            return 1
        # A chain that mixes less well also has slower tails, which warm-up hardly sees.
        most = np.clip(_MOST_WORK_A_DRAW // self.trial.estimator.cost, 1, _MOST_THIN)
        return int(min(np.ceil(time / 1.7), most))

    def _chosen(self, sampler: Sampler) -> dict[str, Any]:
        reasons = [f"Turned down {name}: {why}." for name, why in self.tuner.turned_down.items()]
        return {
            "proposal": sampler.estimator.program.name,
            "particles": sampler.estimator.particles,
            "refinements": sampler.estimator.refinements,
            "blur": sampler.estimator.blur,
            "rho": sampler.rho,
            "blocks": sampler.blocks or None,
            "move": "mixture" if self.options.move == "auto" else self.options.move,
            "independent_share": sampler.moves.independent_share,
            "thin": sampler.thin,
            **self.initialisation.problem.grid_settings,
            "log_likelihood_variance": self.trial.variance,
            "notes": [*self.initialisation.notes, *reasons],
            "warm_up_seconds": self.seconds,
        }
