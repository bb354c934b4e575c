"""Warm-up for several series: between its windows, the sites, moves and filters are fitted anew."""

import statistics
import warnings
from collections.abc import Container
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from pmmh.data import Data, Panel, a_few
from pmmh.filtering.approximations import Approximations
from pmmh.filtering.problem import restored_problems
from pmmh.model.system import System
from pmmh.sampling.chain import Sampler, start_sweeping
from pmmh.sampling.driver import Chain
from pmmh.sampling.members import Members
from pmmh.sampling.moves import Moves
from pmmh.sampling.population import FROM_SCORES
from pmmh.sampling.workspace import POSITION
from pmmh.tuning.mixing import longest_stays
from pmmh.tuning.options import Options
from pmmh.tuning.panel.adaptation import PanelAdaptation, first_moves, refitted_moves, slow_ones
from pmmh.tuning.panel.filters import Pairs, PanelTuner
from pmmh.tuning.panel.initialisation import PanelInitialisation, revived
from pmmh.tuning.panel.sites import roots_of, scattered, with_sites
from pmmh.tuning.pilots import USABLE
from pmmh.tuning.review import IMMOBILE
from pmmh.tuning.warmup import WarmUp
from pmmh.tuning.windows import WarmChains, Windows

_PAIRS = 12  # in a pilot, with one more for each shared parameter
_MOST_DRAWS = 300  # that the series' shapes are fitted to
_BLUR = 0.2  # sds that are added to them, so that even a series which has stuck gets a site
_MISLEADING = 0.25  # the approximations' squared errors over a shared move, summed over the series
_LONG_STAY, _UNLUCKY = 25, 14  # iterations, and the acceptances that were to be expected in them
_TOO_QUIET_TO_STICK = 0.01  # a filter's variance
_ARRIVED = 3  # the first window in which a slow parameter is not merely on its way in
_REVIEWS = (2, 4)  # the windows after which the filters are tried again, as after all later ones


def warm_up_for(system: System, data: Data, options: Options, *more: Any) -> Windows:
    return (PanelWarmUp if isinstance(data, Panel) else WarmUp)(system, data, options, *more)


class PanelWarmUp(Windows):
    members: Members
    adaptation: PanelAdaptation | None  # of the shared moves, if anything is shared
    _LEARNT = ((3, 25), *Windows._LEARNT)  # the sites do most of the work, and need few draws
    _OWN = (*Windows._OWN, "variances", "noise", "rivals", "misled")

    def _begin(self, system: System, panel: Any, threads: Executor | None) -> None:
        options, rng = self.options, self._rng()
        self._on_stage("finding the posterior")
        start = PanelInitialisation(system, panel, options, rng, threads)
        self.space, self.notes, self.rivals = start.space, start.notes, start.rivals
        self.approximations, self.tuner = (
            start.approximations,
            PanelTuner(start.problems, options, threads),
        )
        self.adaptation = (
            PanelAdaptation.from_modes(options.move, start.modes) if start.modes else None
        )
        sds = start.modes[0].draws.std(axis=0) if start.modes else np.zeros(0)
        moves = first_moves(start.population, sds)
        self.members = Members((), self.approximations.each, start.population, moves)
        self.variances: list[float] = []
        self.misled: list[int] = []  # the series whose approximations have proved poor
        self._try_filters(*start.draws(self._pairs), rng)
        self.chains = [Chain(state) for state in start.start_chains(self._sampler())]
        if (noisy := [panel.labels[i] for i in self._hopeless]) and not options.particles:
            warnings.warn(
                f"The likelihood of the series {a_few(noisy)} is too noisy, with all the particles "
                "that can be afforded, so the chains will hardly move. The model may not suit it.",
                stacklevel=2,
            )

    def _resume(
        self, system: System, panel: Any, saved: WarmChains, threads: Executor | None
    ) -> None:
        assert saved.sampler.members is not None
        self.space, self.members = saved.sampler.space, saved.sampler.members
        self.approximations = Approximations(self.members.approximations, len(self.space.priors))
        problems = restored_problems(system, panel.members, saved.chosen)
        self.tuner, stored = PanelTuner(problems, self.options, threads), saved.tuning or {}
        self.adaptation = stored["adaptation"] and PanelAdaptation.restored(stored["adaptation"])

    @property
    def _hopeless(self) -> np.ndarray:
        return np.flatnonzero(np.multiply(self.variances, 1 - self.tuner.rho**2) > IMMOBILE)

    @property
    def _may_thin(self) -> bool:
        """A series that will stick whatever is spent is named, and does not lengthen the run."""
        return super()._may_thin and not len(self._hopeless)

    @property
    def _pairs(self) -> int:
        return _PAIRS + len(self.space.priors)

    def _try_filters(
        self,
        shared: np.ndarray,
        scores: np.ndarray,
        rng: np.random.Generator,
        stuck: Container[int] = (),
    ) -> None:
        """At these draws, and again after a shared move to the next of them."""
        self._on_stage("trying filters")
        members, shared = self.members, np.vstack([shared, np.roll(shared, 1, axis=0)])
        constants = self.space.constants(shared)
        values = members.population.place(
            FROM_SCORES, constants, np.vstack([scores, scores])
        ).values
        pilots = self.tuner.choose(
            Pairs(self.space, constants, values), rng, members.estimators, self.variances, stuck
        )
        self.variances = [float(pilot.variance) for pilot in pilots]
        self.noise = float(sum(pilot.of_changes for pilot in pilots) / 2)
        before, after = np.split(self.approximations.log_likelihoods(constants, values), 2)
        with np.errstate(invalid="ignore"):
            errors = np.array([pilot.changes for pilot in pilots]).T - (after - before)
        moves = members.moves._replace(exact=self.tuner.needs_no_particles(errors).astype(np.int64))
        self.members = replace(members, estimators=tuple(x.estimator for x in pilots), moves=moves)
        if self.adaptation:
            self.adaptation = self.adaptation.with_slope(shared, errors)
            limits = np.sqrt([_MISLEADING / len(pilots) + pilot.of_changes for pilot in pilots])
            is_off = np.mean(~(np.abs(errors) < limits), axis=0) > 0.5
            self.misled = sorted({*self.misled, *np.flatnonzero(is_off).tolist()})

    def _with_moves(self, moves: Moves) -> Sampler:
        rho, blocks = self.options.rho or 0.0, self.options.blocks
        return Sampler.of_several(self.space, self.members, moves, rho=rho, blocks=blocks)

    def _adapt(
        self, sampler: Sampler, latest: np.ndarray, pooled: np.ndarray, tried: np.ndarray
    ) -> None:
        rng, end = self._rng(), POSITION + len(self.space.priors)
        if self.adaptation:
            shared = latest[..., :end], pooled[..., :end]
            adaptation = self.adaptation.updated(sampler, *shared, self.tried, self.noise, rng)
            self.adaptation = adaptation.with_angle(
                sampler, latest[..., :POSITION].sum(axis=(0, 1))
            )
        settled = pooled if self.window > 1 else latest[:, latest.shape[1] // 2 :]
        records = np.concatenate(settled[:, :: settled[..., 0].size // _MOST_DRAWS + 1])
        self._fit_sites(sampler, records, rng)
        members = self.members
        scores = members.placed(self.space, records).scores
        rates, tries = (
            members.own(latest).rates.mean(axis=(0, 1)),
            settled[..., 0].size * sampler.thin,
        )
        moves = refitted_moves(members.moves, scores, rates, tries, members.costs)
        strides = np.maximum(sampler.positions(records).std(axis=0), moves.strides / 10)
        if self.window >= _ARRIVED:
            moves = moves._replace(slow=slow_ones(moves, sampler.positions(latest), sampler.thin))
        self.members = replace(members, moves=moves._replace(strides=strides))
        if self._may_review(latest) and (self.window in _REVIEWS or self.window > _REVIEWS[-1]):
            few = rng.choice(len(records), self._pairs)
            stuck = self._stuck(members.own(latest).rates, sampler.thin)
            self._review(sampler, sampler.positions(records[few]), scores[few], rng, stuck)

    def _fit_sites(self, sampler: Sampler, records: np.ndarray, rng: np.random.Generator) -> None:
        members, shared = self.members, sampler.positions(records)
        size = members.population.shape[1]
        if size and len(records) > 4 * (size + shared.shape[1]):
            constants = self.space.constants(shared)
            roots = _BLUR * roots_of(members.population, np.median(constants, axis=0))
            draws = constants, scattered(members.placed(self.space, records).positions, roots, rng)
            misled = {i: members.estimators[i] for i in self.misled if self.variances[i] < USABLE}
            population = with_sites(
                members.population, self.approximations, self.space, *draws, misled
            )
            self.members = replace(members, population=population)

    def _stuck(self, rates: np.ndarray, thin: int) -> list[int]:
        """The noisy series with a stay that their `rates` (chain, draw, series) do not explain."""
        stays = longest_stays(rates) * thin
        is_long = (stays > _LONG_STAY) & (stays * rates.mean(axis=(0, 1)) > _UNLUCKY)
        return np.flatnonzero(is_long & (np.array(self.variances) > _TOO_QUIET_TO_STICK)).tolist()

    def _review(
        self,
        old: Sampler,
        shared: np.ndarray,
        scores: np.ndarray,
        rng: np.random.Generator,
        stuck: Container[int],
    ) -> None:
        """Take up new filters where the chains stand, unless they cannot follow them there."""
        before = self.members, self.variances, self.noise
        self._try_filters(shared, scores, rng, stuck)
        if self.members.estimators == before[0].estimators:
            return
        sampler, states = self._sampler(), []
        for state in (chain.state for chain in self.chains):
            here = old.positions(state.record), self.members.own(state.record).deviations
            states.append(
                revived(sampler, start_sweeping(sampler, state.key, state.iteration, *here, rng))
            )
        if all(state.is_alive for state in states):
            self.chains = [Chain(state) for state in states]
        else:
            self.members, self.variances, self.noise = before

    def _filter_settings(self, sampler: Sampler) -> dict[str, Any]:
        estimators, grids = self.members.estimators, [x.grid_settings for x in self.tuner.problems]
        each: dict[str, list] = {
            "proposal": [x.program.name for x in estimators],
            "particles": [x.particles for x in estimators],
            "refinements": [x.refinements for x in estimators],
            "log_likelihood_variance": self.variances,
        }
        seen = [i for i, x in enumerate(self.tuner.problems) if not np.isnan(x.series.values).all()]
        usual = {key: [values[i] for i in seen] or values for key, values in each.items()}
        each["kalman"] = self.members.moves.exact.astype(bool).tolist()
        return {key: statistics.median_low(values) for key, values in usual.items()} | {
            "proposal": statistics.mode(usual["proposal"]),
            "series": each | {"switches": [grid["switches"] for grid in grids]},
            "dt": grids[0]["dt"],
            "shared_move_variance": self.noise,
            "modes": [],
            "rivals": self.rivals,
            "notes": self.notes,
        }
