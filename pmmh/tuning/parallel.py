"""Batches of likelihoods, spread over threads in a way that the number of cores cannot change."""

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from pmmh.compiler.ports import LANES
from pmmh.filtering.estimator import Estimator

_LEAST_WORK = 4e6  # in a part, about a millisecond: less is not worth handing to a thread
_MOST_PARTS = 32


def split(rows: np.ndarray, cost: float, multiple: int = LANES) -> list[np.ndarray]:
    """Parts of whole `multiple`s of rows, each of which has this `cost`."""
    parts = int(np.clip(len(rows) * cost // _LEAST_WORK, 1, _MOST_PARTS))
    length = -(-len(rows) // (parts * multiple)) * multiple or 1
    return [rows[first : first + length] for first in range(0, len(rows) or 1, length)]


def joined(threads: Executor | None, work: Callable[..., np.ndarray], *parts: list) -> np.ndarray:
    each = map if threads is None or len(parts[0]) == 1 else threads.map
    return np.concatenate(list(each(work, *parts)))


def estimates(
    estimator: Estimator, constants: np.ndarray, rng: np.random.Generator, threads: Executor | None
) -> np.ndarray:
    """As `Estimator.estimate`."""
    parts = split(constants, estimator.cost, LANES if len(constants) > 4 * LANES else 1)
    return joined(threads, estimator.estimate, parts, rng.spawn(len(parts)))
