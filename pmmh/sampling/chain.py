"""A Markov chain's kernel and state, and the task that advances it.

A chain's random numbers are fixed by its key and its iteration, so its draws do not depend on how
it is cut into pieces or where they run.
"""

import threading
import time
import weakref
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pmmh.compiler.ports import LANES, buffer, groups_for
from pmmh.filtering.approximate import Approximation
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.lanes import LaneEstimator
from pmmh.filtering.normals import Stream, open_stream, whole_batches
from pmmh.filtering.workspace import Filter
from pmmh.sampling.iteration import Candidates, iterate
from pmmh.sampling.members import Members
from pmmh.sampling.mixture import MOST_DEGREES
from pmmh.sampling.moves import Moves
from pmmh.sampling.screen import Queue
from pmmh.sampling.space import Space
from pmmh.sampling.sweep import Sweep, estimate_series
from pmmh.sampling.workspace import (
    HAMILTONIAN,
    INDEPENDENT,
    LOG_LIKELIHOOD,
    LOG_PRIOR,
    POSITION,
    Points,
    Walker,
)

_NUMBERS_AT_A_TIME = 10**6


@dataclass(frozen=True, eq=False)
class Sampler:
    """A transition kernel. It is the same for all chains, and frozen after warm-up.

    With several series, the `members` hold their filters, and the estimator is the dearest.
    """

    space: Space
    estimator: Estimator
    approximation: Approximation
    moves: Moves
    rho: float = 0.0
    blocks: int = 0
    thin: int = 1
    members: Members | None = None

    @classmethod
    def of_several(cls, space: Space, members: Members, moves: Moves, **settings: Any) -> "Sampler":
        i = int(members.costs.argmax())
        return cls(
            space,
            members.estimators[i],
            members.approximations[i],
            moves,
            members=members,
            **settings,
        )

    def positions(self, records: np.ndarray) -> np.ndarray:
        """Of the shared parameters."""
        return records[..., POSITION : POSITION + len(self.space.priors)]

    def natural(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of the shared parameters, and (..., series, parameter) of the others."""
        shared, leading = self.space.natural(self.positions(records)), records.shape[:-1]
        if self.members is None:
            return shared, np.zeros((*leading, 1, 0))
        rows = records.reshape(-1, records.shape[-1])
        parts = np.array_split(rows, rows.size // _NUMBERS_AT_A_TIME + 1)
        own = np.concatenate([self.members.placed(self.space, x).values.copy() for x in parts])
        return shared, own.reshape(*leading, *own.shape[1:])

    @property
    def is_correlated(self) -> bool:
        return self.rho > 0 or self.blocks > 0

    @property
    def width(self) -> int:
        """The proposals that one pass over the data weighs."""
        return LANES if isinstance(self.estimator, LaneEstimator) else 1

    @property
    def filtering_cost(self) -> float:
        """Of the filters in one iteration."""
        if members := self.members:
            shared = bool(self.space.priors) + bool(len(members.moves.slow))
            return float(members.costs @ (members.moves.repeats + shared))
        return self.estimator.cost

    @property
    def move_costs(self) -> np.ndarray:
        """The work for one iteration with each kind of move."""
        size = len(self.space.priors)
        drawing = 600 + 4 * size**2 * len(self.moves.mixture.weights)
        filtering = self.filtering_cost + self.is_correlated * 4 * self.estimator.normals
        approximating = self.members.approximation_cost if self.members else self.approximation.cost
        costs = np.full(3, filtering + drawing)
        gradient = approximating * LANES * groups_for(size + 1)
        costs[HAMILTONIAN] += self.moves.dynamics.steps * gradient
        if (passing := self.moves.screen.passing) < 1:
            # Half a group is left over in each pass, and a chain that moves otherwise needs one.
            tries = np.full(3, LANES / 2)
            tries[INDEPENDENT] = 1 / passing + LANES / 2 / self.width
            costs += tries * (self.approximation.cost + drawing)
        return costs

    @property
    def cost(self) -> float:
        """Of one draw."""
        costs = self.move_costs
        each_pass = self.moves.shares @ costs + (self.width - 1) * costs[INDEPENDENT]
        return self.thin * float(each_pass / self.width)


@dataclass(frozen=True, eq=False)
class ChainState:
    key: int
    iteration: int
    record: np.ndarray  # the estimate in it was made once, when the position was accepted
    normals: (
        np.ndarray
    )  # those that made it if moves are correlated, or else each series' run number

    @property
    def position(self) -> np.ndarray:
        return self.record[POSITION:]

    def at_next_pass(self) -> "ChainState":
        """Skipping iterations only skips their random numbers."""
        return replace(self, iteration=LANES * groups_for(self.iteration))

    @property
    def is_alive(self) -> bool:
        return bool(np.isfinite(self.record[[LOG_LIKELIHOOD, LOG_PRIOR]]).all())


class Piece(NamedTuple):
    state: ChainState
    records: np.ndarray
    tried: np.ndarray  # for each draw, a proposal's estimated log posterior and its position
    seconds: float  # of processor time, without compilation


def start_chain(
    sampler: Sampler, key: int, iteration: int, position: np.ndarray, rng: np.random.Generator
) -> ChainState:
    """A state with a fresh estimate, which may be -inf."""
    estimator = sampler.estimator
    constants, log_prior = sampler.space.evaluate(position[None])
    if sampler.is_correlated:
        normals = rng.standard_normal(whole_batches(estimator.normals))
        estimate = estimator.replay(estimator.open(), constants, normals)
    else:
        normals, estimate = np.zeros(0), estimator.estimate(constants, rng)
    record = np.concatenate([estimate, log_prior, np.zeros(POSITION - 2), position])
    return ChainState(key, iteration, record, normals)


def start_sweeping(
    sampler: Sampler,
    key: int,
    iteration: int,
    position: np.ndarray,
    deviations: np.ndarray,
    rng: np.random.Generator,
) -> ChainState:
    """As `start_chain`, for several series."""
    assert sampler.members is not None
    members, count = sampler.members, len(deviations)
    record = np.concatenate([np.zeros(POSITION), position, deviations.ravel(), np.zeros(2 * count)])
    normals = rng.integers(2**52, 2**53, count).astype(float)  # runs that no sweep will make
    if sampler.is_correlated:
        normals = rng.standard_normal(members.windows[True].sum())
    state = ChainState(key, iteration, record, normals)
    f, stream, sweep = _filtering(sampler, state)
    assert sweep is not None
    estimate_series(sweep, f, _points(sampler.space, 1), _walker(sampler, state), stream)
    return state


def advance(sampler: Sampler, state: ChainState, draws: int) -> Piece:
    """The task that threads and clusters run. It changes none of its arguments."""
    space, size, width = sampler.space, len(sampler.space.priors), sampler.width
    state = replace(state, record=state.record.copy(), normals=state.normals.copy())
    records, tried = np.zeros((draws, len(state.record))), np.zeros((draws, 1 + size))
    candidates = Candidates(
        points=_points(space, 1),
        scores=np.zeros((width, size)),
        kinds=np.zeros(width, dtype=np.int64),
        log_ratios=np.zeros(LANES),
        log_likelihoods=np.zeros(LANES),
        invalid=np.zeros(LANES),
        log_uniforms=np.zeros(LANES),
        approximations=np.zeros(LANES),
        constants=np.append(np.zeros(size), space.fixed),
        queue=Queue.empty(size),
    )
    f, stream, sweep = _filtering(sampler, state)
    arguments = (
        f,
        sampler.approximation.open(groups_for(size + 1)),
        _points(space, groups_for(size + 1)),
        _writable(sampler.moves),
        _walker(sampler, state),
        candidates,
        stream,
        open_stream(state.key, size + MOST_DEGREES + 3 * LANES),
        sweep,
        state.iteration,
    )
    iterate(*arguments, records[:0], tried)  # any compilation falls here
    started = time.thread_time()
    iterate(*arguments, records, tried)
    after = replace(state, iteration=state.iteration + draws * sampler.thin)
    return Piece(after, records, tried, time.thread_time() - started)


def _walker(sampler: Sampler, state: ChainState) -> Walker:
    size = len(sampler.space.priors)
    scratch = np.zeros(size), np.zeros(3), np.zeros(size)
    return Walker(state.record, state.normals, *scratch, sampler.rho, sampler.blocks, sampler.thin)


def _filtering(sampler: Sampler, state: ChainState) -> tuple[Filter, Stream, Sweep | None]:
    if (members := sampler.members) is None:
        size = len(state.normals) or sampler.estimator.window
        return _opened(sampler.estimator), open_stream(state.key, size), None
    tables, correlated = _opened(members), sampler.is_correlated
    stream = open_stream(state.key ^ 1, int(members.windows[correlated].max()))
    sweep = members.sweep(tables, sampler.space, state.key ^ 2, correlated)
    return tables[0].records[0], stream, sweep


_thread = threading.local()


def _opened(owner: Estimator | Members) -> Any:
    """A thread keeps it between pieces. It holds nothing over, but fresh memory is slow to use."""
    filters = vars(_thread).setdefault("filters", weakref.WeakKeyDictionary())
    if owner not in filters:
        filters.clear()
        filters[owner] = owner.open()
    return filters[owner]


def _points(space: Space, groups: int) -> Points:
    size = len(space.priors)
    constants = buffer(groups, size + len(space.fixed), LANES)
    constants[:, size:] = space.fixed[:, None]
    positions, results = buffer(groups, size, LANES), buffer(groups, size + 1, LANES)
    numbers, stretches = space.numbers.copy(), np.zeros(groups * LANES)
    return Points(space.kernel.address, numbers, positions, results, constants, stretches)


def _writable(part: Any) -> Any:
    """Arrays that arrive from another process may be read-only, which numba compiles for apart."""
    if isinstance(part, tuple):
        return type(part)(*map(_writable, part))
    return np.array(part, order="C") if isinstance(part, np.ndarray) else part
