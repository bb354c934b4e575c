"""Warm-up: find the posterior, choose the estimator, adapt the moves, then freeze them all."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmmh.data import Series
from pmmh.errors import ModelError
from pmmh.filtering.estimator import check_memory
from pmmh.filtering.explanations import explain_failure, noisiest_observation
from pmmh.filtering.normals import key_from
from pmmh.filtering.pilot import Trial, measure
from pmmh.filtering.problem import Problem
from pmmh.filtering.selection import Selection
from pmmh.filtering.step_size import describe_dt, halve_until_settled, halving_differences
from pmmh.model import check_parameters
from pmmh.model.system import System
from pmmh.sampling.adaptation import Adaptation, autocorrelation_time, sticks
from pmmh.sampling.chain import LOG_LIKELIHOOD, POSITION, ChainState, Sampler, start_chain
from pmmh.sampling.executors import Chain, Pool, run_chains
from pmmh.sampling.failure import best_before_failure
from pmmh.sampling.options import Options, OverBudget
from pmmh.sampling.search import Mode, Search
from pmmh.sampling.space import Space

_WINDOWS = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.55, 0.8, 1])  # their ends, as shares of `tune`
_REVIEWS = (2, 3, 4)  # the windows after which the estimator may be chosen again
_HALVING_SHIFT = 0.06  # posterior sds by which halving a chosen dt may move the posterior
_HOPELESS_CHAIN = 25  # a log-likelihood variance
_MOST_THIN, _MOST_WORK_A_DRAW = 30, 1e8


@dataclass(frozen=True, eq=False)
class Warm:
    """The frozen sampler, the chains ready to draw, and what was chosen, as plain JSON values."""

    sampler: Sampler
    chains: list[Chain]
    chosen: dict[str, Any]


class WarmUp:
    def __init__(self, system: System, series: Series, options: Options) -> None:
        if not system.priors:
            raise ModelError(
                f"{system.source}, [parameters]: there is nothing to fit. Give a parameter a "
                'prior, such as "LogNormal(0, 1)".'
            )
        self.options, self.space = options, Space.of(system)
        self.rng = np.random.default_rng(options.seed)
        self.notes: list[str] = []
        self.turned_down: dict[str, str] = {}
        self.wary = False
        self.init = self._initial_positions(system)
        self.problem, self.modes = self._find_posterior(system, series)

    def _initial_positions(self, system: System) -> np.ndarray:
        init, chains = self.options.init, self.options.chains
        if init is None:
            return np.zeros((0, len(system.priors)))
        each = [init] * chains if isinstance(init, Mapping) else list(init)
        if len(each) != chains:
            raise ValueError(f"init has {len(each)} entries. Give one, or one for each chain.")
        checked = [check_parameters(system, values, "init") for values in each]
        natural = np.array([[values[name] for name in system.priors] for values in checked])
        positions = self.space.positions(natural)
        for chain, i in np.argwhere(~np.isfinite(positions)):
            name, prior = list(system.priors.items())[i]
            raise ModelError(
                f"init: {name} = {natural[chain, i]:g} is not inside the range of its "
                f"{prior.family} prior."
            )
        return positions

    def _find_posterior(self, system: System, series: Series) -> tuple[Problem, list[Mode]]:
        found: dict[Problem, list[Mode]] = {}

        def modes(problem: Problem) -> list[Mode]:
            if problem not in found:
                earlier = [mode.draws[:1] for each in found.values() for mode in each]
                hints = np.vstack([np.unique(self.init, axis=0), *earlier])
                found[problem] = Search(problem, self.space, self.rng).modes(hints)
            return found[problem]

        def shift(coarse: Problem, fine: Problem) -> float:
            # Reweighting by these would halve dt. Their sd bounds how far it moves any mean.
            points = self.space.constants(modes(coarse)[0].draws[:256])
            differences = halving_differences(coarse, fine, points)
            low, high = np.quantile(differences, [0.05, 0.95])
            broken = high >= 1e6
            return (
                np.inf if broken else float(np.clip(differences, low, high).std() / _HALVING_SHIFT)
            )

        dt = system.dt if self.options.dt is None else self.options.dt
        if dt is not None:
            problem = Problem(system, series, dt)
        else:
            problem, settled = halve_until_settled(system, series, shift)
            self.notes.append(describe_dt(problem.grid.dt, settled))
        return problem, modes(problem)

    def _choose(self, draws: np.ndarray) -> Trial:
        """Run the pilots at some of these positions."""
        options = self.options
        # One block in k renewed leaves about the correlation that this rho does.
        rho = 1 - 1 / options.blocks if options.blocks else options.rho
        if rho and options.particles:
            self._check_memory(options.particles)
        selection = Selection(
            self.problem,
            self.space.pilot_points(draws, self.rng),
            self.rng,
            options.bridge,
            options.particles,
            rho,
            most_work=options.most_work,
            wary=self.wary,
            turned_down=self.turned_down,
        )
        trial = selection.choose()
        over = trial.felt_variance > _HOPELESS_CHAIN or trial.estimator.cost > options.most_work
        if options.give_up and over:
            raise OverBudget(trial.estimator.particles, trial.variance)
        return trial

    def _strengthened(self, trial: Trial, draws: np.ndarray) -> Trial:
        """A chain that sticks has met noise that the pilots did not. Find a steadier estimator."""
        if self.options.bridge is None and not self.wary:
            self.wary = True
            other = self._choose(draws)
            if other.estimator.program.name != trial.estimator.program.name:
                self.turned_down[trial.estimator.program.name] = "its weights have a heavy tail"
                return other
        larger = replace(trial.estimator, particles=2 * trial.estimator.particles)
        if self.options.particles or not larger.fits(self.options.most_work, trial.rho):
            return trial
        return measure(larger, self.space.pilot_points(draws, self.rng), self.rng, trial.rho)

    def _warn_of_noise(self, trial: Trial) -> None:
        """Say so now, rather than after a long run."""
        constants = self.space.pilot_points(self.modes[0].draws, self.rng)[0]
        culprit = noisiest_observation(self.problem, trial.estimator, constants, self.rng)
        warnings.warn(
            f"Even with {trial.estimator.particles:,} particles the log-likelihood has a variance "
            f"of {trial.variance:.3g}, so the chains will hardly move. "
            + (f"Most of it arises {culprit}." if culprit else "The model may not suit the data."),
            stacklevel=2,
        )

    def _check_memory(self, particles: int) -> None:
        normals = particles * len(self.problem.course.steps) * len(self.problem.system.states)
        check_memory(
            3 * self.options.chains * normals,
            f"Correlated moves with {particles:,} particles",
            "Use rho=0, fewer particles or chains, or a larger dt.",
        )

    def _sampler(self, trial: Trial, adaptation: Adaptation) -> Sampler:
        blocks = self.options.blocks
        return Sampler(
            self.space, trial.estimator, adaptation.moves, 0.0 if blocks else trial.rho, blocks
        )

    def _start(self, sampler: Sampler, chain: int) -> ChainState:
        """At `init`, or twice as spread as the posterior seems, so that R-hat means something."""
        key, rng = key_from(self.rng), self.rng
        rivals = [mode for mode in self.modes if mode.log_mass > self.modes[0].log_mass - 3]
        draws = rivals[chain % len(rivals)].draws
        for attempt in range(60 if sampler.estimator.cost < 1e8 else 8):
            position = draws[rng.integers(len(draws))]
            if len(self.init):
                position = self.init[chain]
            elif attempt < 4:
                position = 2 * position - draws.mean(axis=0)
            elif attempt % 2:
                position = self.space.from_normals(rng.standard_normal(size=(1, draws.shape[1])))[0]
            state = start_chain(sampler, key, 0, position, rng)
            if np.isfinite(state.record[:2]).all():
                return state
        return state

    def _start_all(self, sampler: Sampler) -> list[ChainState]:
        states = [self._start(sampler, 0)]
        if states[0].record[LOG_LIKELIHOOD] == -np.inf:
            position = (
                self.init[0]
                if len(self.init)
                else best_before_failure(self.problem, self.space, self.rng)
            )
            constants = self.space.constants(position[None])[0]
            raise explain_failure(self.problem, sampler.estimator, constants)
        states += [self._start(sampler, chain) for chain in range(1, self.options.chains)]
        # A chain that found no start of its own borrows the first one's.
        return [
            s if np.isfinite(s.record[:2]).all() else replace(states[0], key=s.key) for s in states
        ]

    def _restart(self, sampler: Sampler, states: list[ChainState]) -> list[ChainState] | None:
        """The same positions under a new estimator, or None if it cannot follow them."""
        restarted = []
        for old in states:
            tries = (
                start_chain(sampler, old.key, old.iteration, old.position, self.rng)
                for _ in range(20)
            )
            restarted.append(next((s for s in tries if s.record[LOG_LIKELIHOOD] > -np.inf), old))
            if restarted[-1] is old:
                return None
        return restarted

    def _thin(self, sampler: Sampler, records: np.ndarray) -> int:
        """Iterations a draw, so that 4 chains of 1,000 draws are enough for R-hat under 1.01."""
        if self.options.thin is not None:
            return self.options.thin
        most = np.clip(_MOST_WORK_A_DRAW // sampler.cost, 1, _MOST_THIN)
        return int(min(np.ceil(autocorrelation_time(records[..., POSITION:]) / 2.3), most))

    def run(self, pool: Pool, on_progress: Callable[[float], object]) -> Warm:
        """`on_progress` is told of iterations done, in the units of `tune`."""
        options = self.options
        piloted_at = self.modes[0].draws
        trial = self._choose(piloted_at)
        adaptation = Adaptation.from_modes(options.move, self.modes)
        states = self._start_all(self._sampler(trial, adaptation))
        if trial.felt_variance > _HOPELESS_CHAIN and options.particles is None:
            self._warn_of_noise(trial)
        windows: list[np.ndarray] = []
        stretch, seconds = 1, 0.0  # a chain that will be thinned warms up for longer, too
        for window, length in enumerate(np.diff(np.round(_WINDOWS * options.tune).astype(int))):
            if length == 0:
                continue
            sampler, chains = self._sampler(trial, adaptation), [Chain(state) for state in states]
            run_chains(
                pool,
                sampler,
                chains,
                length * stretch,
                lambda n, by=stretch: on_progress(n / by),  # type: ignore[misc]
            )
            states, seconds = [c.state for c in chains], seconds + sum(c.seconds for c in chains)
            windows.append(np.array([chain.records for chain in chains]))
            pooled = np.concatenate(windows[-min((len(windows) + 1) // 2, 3) :], axis=1)
            if length >= 2:
                adaptation = adaptation.updated(windows[-1], pooled, trial.felt_variance)
            if window >= 2:
                stretch = min(self._thin(sampler, windows[-1]), 8)
            draws = pooled[..., POSITION:].reshape(-1, len(self.space.priors))
            if window not in _REVIEWS or length < 10:
                continue
            fresh = trial
            if _differ(piloted_at, draws):
                fresh, piloted_at = self._choose(draws), draws
            elif window > _REVIEWS[0] and sticks(windows[-1]):
                fresh = self._strengthened(trial, draws)
            if fresh is not trial and (
                again := self._restart(self._sampler(fresh, adaptation), states)
            ):
                trial, states = fresh, again
        sampler = self._sampler(trial, adaptation)
        recent = np.concatenate(windows[-2:], axis=1) if windows else np.zeros((1, 0, POSITION))
        sampler = replace(sampler, thin=self._thin(sampler, recent))
        return Warm(
            sampler, [Chain(state) for state in states], self._chosen(sampler, trial, seconds)
        )

    def _chosen(self, sampler: Sampler, trial: Trial, seconds: float) -> dict[str, Any]:
        reasons = [f"Turned down {name}: {why}." for name, why in self.turned_down.items()]
        return {
            "proposal": sampler.estimator.program.name,
            "particles": sampler.estimator.particles,
            "refinements": sampler.estimator.refinements,
            "rho": sampler.rho,
            "blocks": sampler.blocks or None,
            "move": "mixture" if self.options.move == "auto" else self.options.move,
            "independent_share": sampler.moves.independent_share,
            "thin": sampler.thin,
            "dt": self.problem.grid.dt,
            "log_likelihood_variance": trial.variance,
            "notes": [*self.notes, *reasons],
            "warm_up_seconds": seconds,
        }


def _differ(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the chains are somewhere other than where the pilots ran."""
    spread, new_spread = before.std(axis=0) + 1e-300, after.std(axis=0)
    moved = np.abs(after.mean(axis=0) - before.mean(axis=0)) > 0.7 * spread
    return bool(np.any(moved | (new_spread > 1.6 * spread) | (new_spread < 0.5 * spread)))
