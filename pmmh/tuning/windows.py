"""The course of warm-up: run the chains in lengthening windows, and learn between them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from pmmh.model.system import System
from pmmh.sampling.chain import Sampler
from pmmh.sampling.driver import Chain, Pool, run_chains
from pmmh.sampling.moves import Moves
from pmmh.sampling.workspace import INDEPENDENT
from pmmh.tuning.adaptation import Adaptation
from pmmh.tuning.mixing import autocorrelation_time, usual_time
from pmmh.tuning.options import Options
from pmmh.tuning.thinning import is_cheap, least_thin, thin_for, watched

_WINDOWS = np.array([0, 0.05, 0.15, 0.3, 0.55, 1])  # their ends, as shares of `tune`
_SETTLING = 2  # the window whose length is enough for a new estimator to settle
_MOST_RETURNS = 2  # from drawing to warm-up
_MOST_TRIED = 6000
_LEANER = 3  # times fewer iterations make a draw of warm-up
_FEWEST_TO_REVIEW = 10  # draws in a window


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


class Windows(ABC):
    """Making one finds the posterior and chooses an estimator, unless it goes on from `saved`.

    If that was warm already, its draws are given up, and learnt from.
    """

    adaptation: Adaptation | None  # None if no parameter is shared
    chains: list[Chain]
    # After these windows, a dear warm-up ends if it has this many effective draws a parameter.
    _LEARNT: tuple[tuple[int, int], ...] = ((4, 8),)
    _OWN: tuple[str, ...] = ("lengths", "window", "thin", "seconds", "earlier", "tried", "notes")

    def __init__(
        self,
        system: System,
        data: Any,
        options: Options,
        threads: Executor | None = None,
        on_stage: Callable[[str], object] = lambda _: None,
        saved: WarmChains | None = None,
    ) -> None:
        self.options, self._on_stage = options, on_stage
        self.lengths = np.diff(np.round(_WINDOWS * options.tune).astype(int)).tolist()
        self.window, self.thin, self.seconds = 0, options.thin or 1, 0.0
        self.earlier: np.ndarray | None = None  # the records of the window before
        self.tried = np.zeros((0, 1 + len(system.shared)))  # the latest proposals, as in a `Piece`
        if saved is None:
            self._begin(system, data, threads)
        else:
            self.chains = saved.chains
            vars(self).update(copy.deepcopy((saved.tuning or {})["own"]))
            self._resume(system, data, saved, threads)
            if saved.is_warm:  # its draws become one more window, and a short one follows
                self.lengths += [0, self.lengths[_SETTLING]]
                self._learn(saved.sampler)
        self.sampler = self._sampler()

    @abstractmethod
    def _begin(self, system: System, data: Any, threads: Executor | None) -> None: ...

    @abstractmethod
    def _resume(
        self, system: System, data: Any, saved: WarmChains, threads: Executor | None
    ) -> None: ...

    @abstractmethod
    def _with_moves(self, moves: Moves) -> Sampler: ...

    @abstractmethod
    def _adapt(
        self, sampler: Sampler, latest: np.ndarray, pooled: np.ndarray, tried: np.ndarray
    ) -> None:
        """To the `latest` window's records and the proposals it `tried`, and to the last two."""

    @abstractmethod
    def _filter_settings(self, sampler: Sampler) -> dict[str, Any]: ...

    @property
    def _may_thin(self) -> bool:
        """Whether the number of iterations for a draw is open, and more of them could help."""
        return self.options.thin is None

    def _state(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in self._OWN}
        return {"own": own, "adaptation": self.adaptation and asdict(self.adaptation)}

    def so_far(self) -> WarmChains:
        """All that it takes to go on from here, and reach the same end."""
        chosen = self._chosen(self.sampler)
        return WarmChains(self.sampler, list(self.chains), chosen, self._state(), False)

    def _rng(self) -> np.random.Generator:
        """Each window has a stream of its own, so a saved warm-up needs no generator's state."""
        return np.random.default_rng([self.options.seed, *b"sample", self.window])

    def _moves(self, width: int) -> Moves:
        exploring = self.window < len(self.lengths)
        return (
            self.adaptation.moves(width, exploring=exploring) if self.adaptation else Moves.none()
        )

    def _sampler(self) -> Sampler:
        """For the next window. It thins less than the draws will, and little at first."""
        sampler = self._with_moves(self._moves(1))
        least = 1 if self.options.thin else least_thin(sampler)
        thin = max(min(self.thin // _LEANER, 2**self.window), least)
        return replace(sampler, moves=self._moves(sampler.width), thin=thin)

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
        tuning = self._state() if may_return and self._may_thin else None
        return WarmChains(sampler, self.chains, self._chosen(sampler), tuning)

    def _may_review(self, latest: np.ndarray) -> bool:
        return self.window < len(self.lengths) and latest.shape[1] >= _FEWEST_TO_REVIEW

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
        self._adapt(sampler, latest, pooled, tried)
        self.thin = self.options.thin or 1
        if self._may_thin:
            time = sampler.thin * usual_time(watched(sampler, latest))
            # A dearer filter was chosen to mix better. If it does not, the run will be lengthened.
            time /= max(self._sampler().filtering_cost / sampler.filtering_cost, 1)
            self.thin = thin_for(self._sampler(), time)
            effective = pooled[..., 0].size / autocorrelation_time(watched(sampler, pooled))
            enough = dict(self._LEARNT).get(self.window, np.inf) * (len(sampler.space.priors) + 2)
            if effective > enough and not is_cheap(sampler):
                self.lengths[self.window :] = [0] * (len(self.lengths) - self.window)

    def _chosen(self, sampler: Sampler) -> dict[str, Any]:
        shares = sampler.moves.shares / sampler.width
        shares[INDEPENDENT] += 1 - 1 / sampler.width
        return {
            "lanes": sampler.width > 1,
            "rho": sampler.rho,
            "blocks": sampler.blocks or None,
            "move": "mixture" if self.options.move == "auto" else self.options.move,
            "independent_share": float(shares[INDEPENDENT]),
            "hamiltonian_share": float(shares[-1]),
            "leapfrog_steps": sampler.moves.dynamics.steps,
            "screen_passing": sampler.moves.screen.passing,
            "thin": sampler.thin,
            "open_thinning": self._may_thin and not self.options.give_up,
            **self._filter_settings(sampler),
            "warm_up_seconds": self.seconds,
        }
