"""The Metropolis-Hastings loop.

A chain's random numbers are fixed by its key and its iteration, so its draws do not depend on how
it is cut into pieces or where they run.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmmh.compiler.native import entry_point, native, run
from pmmh.compiler.ports import LANES, buffer
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.normals import Stream, open_stream, refill, rewind, take_uniform, whole_batches
from pmmh.filtering.particle_filter import run_filter
from pmmh.filtering.workspace import Filter
from pmmh.sampling.mixture import MOST_DEGREES, Mixture
from pmmh.sampling.moves import Moves, propose
from pmmh.sampling.space import Space

# A draw's record: these, then the position. The counts are over the iterations that made it.
LOG_LIKELIHOOD, LOG_PRIOR, INVALID, ACCEPTED, INDEPENDENT, ZERO_LIKELIHOOD, POSITION = range(7)


@dataclass(frozen=True, eq=False)
class Sampler:
    """A transition kernel. It is the same for all chains, and frozen after warm-up."""

    space: Space
    estimator: Estimator
    moves: Moves
    rho: float = 0.0
    blocks: int = 0
    thin: int = 1

    @property
    def is_correlated(self) -> bool:
        return self.rho > 0 or self.blocks > 0

    @property
    def cost(self) -> float:
        """Of one draw."""
        return self.thin * (self.estimator.cost + self.is_correlated * 4 * self.estimator.normals)


@dataclass(frozen=True, eq=False)
class ChainState:
    key: int
    iteration: int
    record: np.ndarray  # the estimate in it was made once, when the position was accepted
    normals: np.ndarray  # those that made the estimate, if moves are correlated

    @property
    def position(self) -> np.ndarray:
        return self.record[POSITION:]

    @property
    def is_alive(self) -> bool:
        return bool(np.isfinite(self.record[[LOG_LIKELIHOOD, LOG_PRIOR]]).all())


class Piece(NamedTuple):
    state: ChainState
    records: np.ndarray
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


class _Prior(NamedTuple):
    kernel: int
    numbers: np.ndarray
    positions: np.ndarray  # (parameter, lane), of which one lane is used
    results: np.ndarray


class _Walker(NamedTuple):
    record: np.ndarray
    normals: np.ndarray
    proposed: np.ndarray
    constants: np.ndarray
    rho: float
    blocks: int
    thin: int


def advance(sampler: Sampler, state: ChainState, draws: int) -> Piece:
    """The task that threads and clusters run. It changes none of its arguments."""
    space, size = sampler.space, len(state.position)
    record, normals = state.record.copy(), state.normals.copy()
    constants = np.append(np.zeros(size), space.fixed)
    stream = sampler.estimator.stream(state.key)
    if sampler.is_correlated:
        stream = stream._replace(window=buffer(len(normals)))
    # Arrays that arrive from another process may be read-only, which numba compiles for apart.
    mixture = Mixture(*(np.array(part, order="C") for part in sampler.moves.mixture))
    records = np.zeros((draws, len(record)))
    arguments = (
        sampler.estimator.open(),
        _Prior(
            space.kernel.address, space.numbers.copy(), buffer(size, LANES), buffer(size + 1, LANES)
        ),
        Moves(np.array(sampler.moves.walk, order="C"), sampler.moves.independent_share, mixture),
        _Walker(
            record, normals, np.zeros(size), constants, sampler.rho, sampler.blocks, sampler.thin
        ),
        stream,
        open_stream(state.key, size + MOST_DEGREES + 4 * LANES),
        state.iteration,
    )
    _iterate(*arguments, records[:0])  # any compilation falls here
    started = time.thread_time()
    _iterate(*arguments, records)
    iteration = state.iteration + draws * sampler.thin
    after = replace(state, iteration=iteration, record=record, normals=normals)
    return Piece(after, records, time.thread_time() - started)


@entry_point
def _iterate(
    f: Filter,
    prior: _Prior,
    moves: Moves,
    walker: _Walker,
    stream: Stream,
    choices: Stream,
    iteration: int,
    records: np.ndarray,
) -> None:
    record, proposed = walker.record, walker.proposed
    for draw in range(len(records)):
        record[ACCEPTED] = record[INDEPENDENT] = record[ZERO_LIKELIHOOD] = 0
        for _ in range(walker.thin):
            rewind(stream, 2 * iteration)
            rewind(choices, 2 * iteration + 1)
            iteration += 1
            independent, log_ratio = propose(moves, choices, record[POSITION:], proposed)
            record[INDEPENDENT] += independent
            log_prior = _evaluate_prior(prior, proposed, walker.constants)
            if log_prior == -np.inf:
                continue
            if len(walker.normals):
                _correlate(stream, walker, take_uniform(choices))
            log_likelihood = run_filter(f, walker.constants, stream)
            record[ZERO_LIKELIHOOD] += log_likelihood == -np.inf
            log_ratio += log_likelihood - record[LOG_LIKELIHOOD] + log_prior - record[LOG_PRIOR]
            if math.log(take_uniform(choices)) < log_ratio:
                record[LOG_LIKELIHOOD], record[LOG_PRIOR] = log_likelihood, log_prior
                record[INVALID] = f.log.invalid[0]
                record[ACCEPTED] += 1
                _copy(proposed, record[POSITION:])
                _copy(stream.window, walker.normals)
        _copy(record, records[draw])


@native
def _evaluate_prior(prior: _Prior, position: np.ndarray, constants: np.ndarray) -> float:
    for i in range(len(position)):
        prior.positions[i, 0] = position[i]
    run(prior.kernel, 1, (prior.numbers, prior.positions, prior.results))
    for i in range(len(position)):
        constants[i] = prior.results[i, 0]
    return prior.results[len(position), 0]


@native
def _correlate(stream: Stream, walker: _Walker, uniform: float) -> None:
    """Fill the stream with normals close to the chain's. Both moves leave N(0, I) as it is."""
    refill(stream)
    fresh, old = stream.window, walker.normals
    if walker.blocks:
        block = min(int(uniform * walker.blocks), walker.blocks - 1)
        start, end = block * len(old) // walker.blocks, (block + 1) * len(old) // walker.blocks
        _copy(old, fresh[:start])
        _copy(old[end:], fresh[end:])
    else:  # Crank-Nicolson
        renewal = math.sqrt(1 - walker.rho * walker.rho)
        for i in range(len(old)):
            fresh[i] = walker.rho * old[i] + renewal * fresh[i]


@native
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i]
