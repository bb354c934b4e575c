"""What comes before any chain runs: the step size, the posterior's whereabouts, and the starts."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pmmh.data import Series
from pmmh.errors import ModelError
from pmmh.filtering.approximate import Approximation
from pmmh.filtering.explanations import explain_failure
from pmmh.filtering.normals import key_from
from pmmh.filtering.problem import Problem
from pmmh.model import check_parameters
from pmmh.model.system import Prior, System
from pmmh.sampling.chain import ChainState, Sampler, start_chain
from pmmh.sampling.space import Space
from pmmh.tuning.exploration import Mode
from pmmh.tuning.failure import best_before_failure
from pmmh.tuning.options import Options
from pmmh.tuning.search import Search
from pmmh.tuning.step_size import describe_dt, halve_until_settled, halving_differences

HALVING_SHIFT = 0.06  # posterior sds by which halving a chosen dt may move the posterior
_SAME_LANDSCAPE = 1.0  # under this shift, a finer grid's modes are sought from the coarser one's
_RIVAL = 3.0  # log units of mass under the best mode, within which chains start in another


class Initialisation:
    def __init__(
        self,
        system: System,
        series: Series,
        options: Options,
        rng: np.random.Generator,
        threads: Executor | None = None,
    ) -> None:
        check_priors(system)
        self.space, self.rng, self.chains = Space.of(system), rng, options.chains
        self.init = _given_positions(system, self.space, options)
        self.notes: list[str] = []
        self._threads, self._is_near = threads, False
        self._found: dict[Problem, list[Mode]] = {}
        dt = system.dt if options.dt is None else options.dt
        if dt is not None:
            self.problem = Problem(system, series, dt)
        else:
            self.problem, settled = halve_until_settled(system, series, self._shift_on_halving)
            self.notes.append(describe_dt(self.problem.grid.dt, settled))
        self.modes = self._modes_of(self.problem)

    @property
    def draws(self) -> np.ndarray:
        """From the approximate posterior, with each mode's share of them."""
        most = self.modes[0]
        shares = (np.exp(mode.log_mass - most.log_mass) for mode in self.modes)
        pairs = zip(self.modes, shares, strict=True)
        return np.vstack([mode.draws[: round(share * len(most.draws))] for mode, share in pairs])

    def _modes_of(self, problem: Problem) -> list[Mode]:
        if problem not in self._found:
            earlier = [mode.draws[:2] for modes in self._found.values() for mode in modes]
            hints = np.vstack([np.unique(self.init, axis=0), *earlier])
            search = Search(Approximation(problem), self.space, self.rng, self._threads)
            self._found[problem] = search.modes(hints, afresh=not self._is_near)
        return self._found[problem]

    def _shift_on_halving(self, coarse: Problem, fine: Problem) -> float:
        """Reweighting by the differences would halve dt. Their sd bounds how far a mean moves."""
        points = self.space.constants(self._modes_of(coarse)[0].draws[:256])
        shift = spread_of(halving_differences(coarse, fine, points))
        self._is_near = shift < _SAME_LANDSCAPE
        return shift / HALVING_SHIFT

    def start_chains(self, sampler: Sampler) -> list[ChainState]:
        first = self._start(sampler, 0)
        if not first.is_alive:
            given = len(self.init) > 0
            best = (
                self.init[0] if given else best_before_failure(self.problem, self.space, self.rng)
            )
            raise explain_failure(
                self.problem, sampler.estimator, self.space.constants(best[None])[0]
            )
        others = [self._start(sampler, chain) for chain in range(1, self.chains)]
        # A chain that found no start of its own borrows the first one's.
        return [
            first,
            *(each if each.is_alive else replace(first, key=each.key) for each in others),
        ]

    def _start(self, sampler: Sampler, chain: int) -> ChainState:
        """At `init`, or twice as spread as the posterior seems, so that R-hat means something."""
        key, rng = key_from(self.rng), self.rng
        rivals = [mode for mode in self.modes if mode.log_mass > self.modes[0].log_mass - _RIVAL]
        draws = rivals[chain % len(rivals)].draws
        for attempt in range(60 if sampler.estimator.cost < 1e8 else 8):
            position = draws[rng.integers(len(draws))]
            if len(self.init):
                position = self.init[chain]
            elif attempt < 4:
                position = 2 * position - draws.mean(axis=0)
            elif attempt % 2:
                position = self.space.from_normals(rng.standard_normal((1, draws.shape[1])))[0]
            state = start_chain(sampler, key, 0, position, rng)
            if state.is_alive:
                break
        return state


def spread_of(differences: np.ndarray) -> float:
    """Their sd, without the extremes. It is infinite if the approximation often breaks down."""
    low, high = np.quantile(
        differences := np.nan_to_num(np.clip(differences, -1e6, 1e6), nan=1e6), [0.05, 0.95]
    )
    return np.inf if high >= 1e6 else float(np.clip(differences, low, high).std())


def check_priors(system: System) -> None:
    if not system.priors:
        raise ModelError(
            f"{system.source}, [parameters]: there is nothing to fit. Give a parameter a "
            'prior, such as "LogNormal(0, 1)".'
        )


def each_init(options: Options) -> list[Mapping[str, float]]:
    """`init` for each chain, or for none."""
    init, chains = options.init, options.chains
    each = [init] * chains if isinstance(init, Mapping) else list(init or [])
    if init is not None and len(each) != chains:
        raise ValueError(f"init has {len(each)} entries. Give one, or one for each chain.")
    return each


def check_inside(priors: dict[str, Prior], natural: np.ndarray, positions: np.ndarray) -> None:
    for row, i in np.argwhere(~np.isfinite(positions)):
        name, prior = list(priors.items())[i]
        raise ModelError(
            f"init: {name} = {natural[row, i]:g} is not inside the range of its "
            f"{prior.family} prior."
        )


def _given_positions(system: System, space: Space, options: Options) -> np.ndarray:
    """`init` as a row for each chain, or no rows."""
    if not (checked := [check_parameters(system, x, "init") for x in each_init(options)]):
        return np.zeros((0, len(system.priors)))
    natural = np.array([list(values.values()) for values in checked])
    check_inside(system.priors, natural, positions := space.positions(natural))
    return positions
