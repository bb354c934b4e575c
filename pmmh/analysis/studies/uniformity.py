"""A test that ranks are uniform, by their whole empirical distribution function.

The statistic is that of Säilynoja, Bürkner and Vehtari (2022): the smallest binomial tail
probability at any point of the function. Its null distribution is simulated.
"""

import functools

import numpy as np
from scipy.stats import binom

_SIMULATIONS = 50_000


def counts_up_to(ranks: np.ndarray, draws: int) -> np.ndarray:
    """How many ranks are at most 0, 1, ... `draws` − 1. A rank runs from 0 to `draws`."""
    return np.cumsum(np.bincount(ranks, minlength=draws + 1))[:-1]


def p_value(ranks: np.ndarray, draws: int) -> float:
    return float(_p_values(len(ranks), draws)[np.arange(draws), counts_up_to(ranks, draws)].min())


def band(count: int, draws: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The limits that `counts_up_to` keeps within just if the p-value is at least `level`."""
    allowed = _p_values(count, draws) >= level
    return allowed.argmax(axis=1), count - allowed[:, ::-1].argmax(axis=1)


@functools.lru_cache(maxsize=4)
def _p_values(count: int, draws: int) -> np.ndarray:
    """As (point, count there): how often uniform ranks stray as far at any point."""
    shares, counts = np.arange(1, draws + 1)[:, None] / (draws + 1), np.arange(count + 1)
    tails = np.minimum(binom.cdf(counts, count, shares), binom.sf(counts - 1, count, shares))
    uniform = np.full(draws + 1, 1 / (draws + 1))
    simulated = np.random.default_rng(0).multinomial(count, uniform, _SIMULATIONS).cumsum(axis=1)
    null = np.sort(tails[np.arange(draws), simulated[:, :-1]].min(axis=1))
    # Mirror images tie, but for rounding.
    return (1 + np.searchsorted(null, tails * (1 + 1e-9), side="right")) / (1 + _SIMULATIONS)
