"""What comes before the chains of several series: the step size, the sites and the starts."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pmmh.data import Panel
from pmmh.errors import ModelError
from pmmh.filtering.approximate import Approximation
from pmmh.filtering.approximations import Approximations
from pmmh.filtering.explanations import explain_failure
from pmmh.filtering.normals import key_from
from pmmh.filtering.problem import Problem, problems_of
from pmmh.model.series_values import check_series_parameters
from pmmh.model.system import System
from pmmh.sampling.chain import ChainState, Sampler, advance, start_sweeping
from pmmh.sampling.population import FROM_POSITIONS, FROM_SCORES
from pmmh.sampling.space import Space, positions_of
from pmmh.tuning.exploration import Mode
from pmmh.tuning.initialisation import (
    HALVING_SHIFT,
    check_inside,
    check_priors,
    each_init,
    spread_of,
)
from pmmh.tuning.options import Options
from pmmh.tuning.panel.search import PanelSearch, Peak
from pmmh.tuning.search import Search
from pmmh.tuning.step_size import describe_dt, halve_all_until_settled

_POINTS = 48  # at which two grids are compared
_MOST_SERIES = 0.9  # the share of them for which a chosen dt must be fine enough
_REVIVALS = 30  # iterations, in which a series whose filter died at its start may find a path


class PanelInitialisation:
    def __init__(
        self,
        system: System,
        panel: Panel,
        options: Options,
        rng: np.random.Generator,
        threads: Executor | None = None,
    ) -> None:
        check_priors(system)
        self.system, self.panel, self.space = system, panel, Space.of(system)
        self.rng, self.chains, self._threads = rng, options.chains, threads
        self.init, self._own_init = self._given_positions(options)
        self.notes: list[str] = []
        self.rivals: list[dict[str, float]] = []  # peaks that the chains are not sent to
        self.modes: list[Mode] = []
        self._searched: Sequence[Problem] | None = None
        self._peak: Peak | None = None
        if (dt := system.dt if options.dt is None else options.dt) is not None:
            self.problems = problems_of(system, panel.members, dt)
        else:
            self.problems, settled = halve_all_until_settled(
                system, panel.members, self._shift_on_halving
            )
            self.notes.append(describe_dt(self.problems[0].grid.dt, settled))
        self._search(self.problems)

    def _search(self, problems: Sequence[Problem]) -> None:
        """Set the modes and the sites, going on from those of another grid if there are any."""
        if problems is self._searched:
            return
        system, space, is_first = self.system, self.space, self._searched is None
        search = PanelSearch(system, problems, self.panel.traits, space, self.rng, self._threads)
        self._searched, self.approximations = problems, search.approximations
        if not system.series_parameters:
            hints = np.vstack([self.init, *(mode.draws[:2] for mode in self.modes)])
            whole = Search(search.marginal, space, self.rng, self._threads)
            self.modes, self.population = whole.modes(hints, afresh=is_first), search.population
            return
        if self._peak is None or not np.isfinite(self._peak.height):
            self._peak, *rivals = search.peaks(self.init)
            values = (space.natural(each.position).tolist() for each in rivals)
            self.rivals = [dict(zip(space.priors, each, strict=True)) for each in values]
        else:
            constants = space.constants(self._peak.position[None])
            positions = self.population.place(FROM_SCORES, constants, 0.0).positions
            self._peak = search.settled(self._peak.position, FROM_POSITIONS, positions)
        self.modes, self.population = search.modes(self._peak), self._peak.marginal.population

    def draws(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Shared positions and the series' scores, from the approximate posterior."""
        shared = self.rng.choice(self.modes[0].draws, count) if self.modes else np.zeros((count, 0))
        return shared, self.rng.standard_normal((count, *self.population.shape))

    def _shift_on_halving(self, coarse: Sequence[Problem], fine: Sequence[Problem]) -> float:
        """As for one series: for the shared parameters with the scores held, and the reverse."""
        self._search(coarse)
        finer = Approximations(list(map(Approximation, fine)), len(self.space.priors))
        shared, scores = self.draws(_POINTS)

        def differences(shared: np.ndarray, scores: np.ndarray | float) -> np.ndarray:
            constants = self.space.constants(shared)
            values = self.population.place(FROM_SCORES, constants, scores).values
            before, after = (
                x.log_likelihoods(constants, values) for x in (self.approximations, finer)
            )
            with np.errstate(invalid="ignore"):
                return (after - before)[:, np.isfinite(after).any(axis=0)]

        of_shared = spread_of(differences(shared, 0.0).sum(axis=1))
        own = differences(np.tile(np.median(shared, axis=0), (_POINTS, 1)), scores).T
        of_series = np.quantile([0, *map(spread_of, own)], _MOST_SERIES, method="higher")
        return max(of_shared, float(of_series)) / HALVING_SHIFT

    def start_chains(self, sampler: Sampler) -> list[ChainState]:
        """At `init`, or more spread than the posterior seems, so that R-hat means something."""
        shared, scores = self.draws(self.chains)
        if len(self.init):
            shared = self.init
        elif self.modes:
            shared = shared + 0.5 * (shared - self.modes[0].draws.mean(axis=0))
        constants = self.space.constants(shared)
        placed = self.population.place(FROM_SCORES, constants, scores)
        deviations = placed.deviations
        if len(self.init) and not np.isnan(self._own_init).all():
            positions = self._own_positions(constants, placed.values)
            deviations = self.population.place(FROM_POSITIONS, constants, positions).deviations
        states = [
            revived(sampler, start_sweeping(sampler, key_from(self.rng), 0, *each, self.rng))
            for each in zip(shared, deviations, strict=True)
        ]
        if not (alive := [state for state in states if state.is_alive]):
            raise failure_of(sampler, self.problems, states[0])
        # A chain that found no start of its own borrows one.
        return [x if x.is_alive else replace(alive[0], key=x.key) for x in states]

    def _given_positions(self, options: Options) -> tuple[np.ndarray, np.ndarray]:
        """`init` for each chain, or for none. The series' own are values, or NaN."""
        system, labels = self.system, self.panel.labels
        checked = [check_series_parameters(system, x, labels, "init") for x in each_init(options)]
        natural = np.reshape(
            [list(x.values()) for x, _ in checked], (len(checked), len(system.shared))
        )
        positions = self.space.positions(natural) if natural.size else natural
        check_inside(self.space.priors, natural, positions)
        return positions, np.array([own for _, own in checked])

    def _own_positions(self, constants: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        system, values = self.system, np.where(np.isnan(self._own_init), drawn, self._own_init)
        priors = {name: system.priors[name] for name in system.series_parameters}
        known = dict(zip(system.shared, constants.T[..., None], strict=False))
        known |= dict(zip(system.traits, self.panel.traits.T, strict=True))
        positions = positions_of(priors, values, may_squeeze=False, known=known)
        check_inside(priors, np.concatenate(values), np.concatenate(positions))
        return positions


def revived(sampler: Sampler, state: ChainState) -> ChainState:
    """A series with no likelihood takes the first proposal that has one."""
    for _ in range(_REVIVALS):
        if state.is_alive:
            break
        state = advance(replace(sampler, thin=1), state, 1).state
    return state


def failure_of(sampler: Sampler, problems: Sequence[Problem], state: ChainState) -> ValueError:
    """The error for the first series that has no likelihood. Its source names it."""
    assert sampler.members is not None
    members, records = sampler.members, state.record[None]
    placed = members.placed(sampler.space, records)
    if not np.isfinite(placed.log_densities).all():
        return ModelError(
            f"{problems[0].system.source}, [series_parameters]: a distribution's arguments are out "
            f"of range for {problems[placed.log_densities[0].argmin()].series.source}. Check them, "
            "and the priors of the parameters that they use."
        )
    dead = np.flatnonzero(~np.isfinite(members.own(state.record).estimates))
    i = int(dead[0]) if len(dead) else 0
    constants = sampler.space.filled(
        sampler.space.constants(sampler.positions(records)), placed.values[:, i]
    )
    error = explain_failure(problems[i], members.estimators[i], constants[0])
    if (source := problems[i].series.source) not in str(error):
        error = type(error)(f"{source} cannot be fitted. {error}")
    if len(dead) > 1:
        error.add_note(f"{len(dead) - 1:,} more series have no likelihood either.")
    return error
