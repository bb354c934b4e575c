"""Where tasks run: on threads, a Dask client or any `concurrent.futures.Executor`."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmmh.filtering.estimator import WORK_AT_A_TIME
from pmmh.sampling.chain import ChainState, Piece, Sampler, advance


@dataclass(frozen=True)
class Pool:
    executor: Executor
    work_at_a_time: float  # in one task


@contextlib.contextmanager
def open_pool(executor: Any, cores: int | None) -> Iterator[Pool]:
    """The caller's executor, which is left open, or threads of our own."""
    if executor is None:
        threads = ThreadPoolExecutor(cores or _usable_cores(), thread_name_prefix="pmmh")
        try:
            yield Pool(threads, WORK_AT_A_TIME)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
        return
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a Dask client or a concurrent.futures.Executor, not "
            f"{type(executor).__name__}."
        )
    # Longer tasks hide the cost of sending them.
    yield Pool(executor, 10 * WORK_AT_A_TIME)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True, eq=False)
class Chain:
    """A chain's state with the draws that led to it."""

    state: ChainState
    pieces: tuple[np.ndarray, ...] = ()
    draws: int = 0
    seconds: float = 0.0

    @property
    def records(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, len(self.state.record))), *self.pieces])

    def extended(self, piece: Piece) -> "Chain":
        draws, seconds = self.draws + len(piece.records), self.seconds + piece.seconds
        return Chain(piece.state, (*self.pieces, piece.records), draws, seconds)


def run_chains(
    pool: Pool,
    sampler: Sampler,
    chains: list[Chain],
    draws: int,
    on_progress: Callable[[int], object],
) -> None:
    """Extend each chain to `draws`, replacing it in the list after every piece.

    The list is whole at any moment, so an interruption loses only the pieces under way.
    `on_progress` is told of new draws, and is called with 0 while there are none.
    """
    at_a_time = int(pool.work_at_a_time / sampler.cost) + 1
    running: dict[Future, int] = {}

    def submit(indices: Sequence[int]) -> None:
        for i in indices:
            if (count := min(at_a_time, draws - chains[i].draws)) > 0:
                running[pool.executor.submit(advance, sampler, chains[i].state, count)] = i

    try:
        submit(range(len(chains)))
        while running:
            done, _ = wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
            new = 0
            for future in done:
                i, piece = running.pop(future), future.result()
                chains[i] = chains[i].extended(piece)
                new += len(piece.records)
                submit([i])
            on_progress(new)
    finally:
        for future in running:
            future.cancel()
