"""How well chains mix."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pmmh.sampling.workspace import ACCEPTED

MOST_R_HAT, LEAST_ESS = 1.01, 400  # of a healthy fit (Vehtari et al., 2021)
FEWEST_DRAWS = 8  # in a chain, for its halves to have an R-hat and an ESS


def autocorrelation_time(positions: np.ndarray) -> float:
    """Of the slowest parameter in (chain, draw, parameter). Chains that disagree make it long."""
    return float(_times(positions).max())


def usual_time(positions: np.ndarray) -> float:
    """As `autocorrelation_time`, for the ranks of a typical chain: one long stay does not count."""
    ranks = positions.argsort(axis=1, kind="stable").argsort(axis=1).astype(float)
    return float(np.median([_times(chain[None]) for chain in ranks], axis=0).max())


def _times(positions: np.ndarray) -> np.ndarray:
    """For each parameter's location and spread, by Geyer's initial positive sequence."""
    count = positions.shape[1]
    if count < 4:
        return np.ones(1)
    centred = positions - positions.mean(axis=(0, 1))
    series = np.concatenate([centred, np.abs(centred) - np.abs(centred).mean(axis=(0, 1))], axis=2)
    power = (np.abs(np.fft.rfft(series, 2 * count, axis=1)) ** 2).mean(axis=0)
    covariances = np.fft.irfft(power, axis=0)[: count // 2 * 2]
    if not covariances[0].all():
        return np.full(series.shape[2], float(count))
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    return np.maximum(2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1, 1.0)


def longest_stay(records: np.ndarray) -> tuple[np.ndarray, int]:
    """The record at which any chain stayed longest, and for how many draws."""
    accepted = records[..., ACCEPTED] > 0
    accepted[:, 0] = True
    arrivals = np.flatnonzero(accepted)
    stays = np.diff(arrivals, append=accepted.size)
    return np.concatenate(records)[arrivals[stays.argmax()]], int(stays.max())


def longest_stays(rates: np.ndarray) -> np.ndarray:
    """For each series, the most draws in a row with a zero among `rates` (chain, draw, series)."""
    draws = np.arange(1, rates.shape[1] + 1)[:, None]
    return (draws - np.maximum.accumulate(np.where(rates > 0, draws, 0), axis=1)).max(axis=(0, 1))


@contextlib.contextmanager
def quiet_arviz() -> Iterator[Any]:
    """ArviZ without its remarks on short or constant chains, which `diagnose` makes instead."""
    import arviz

    # ArviZ 0.x has a logger of its own making, which `logging.getLogger` does not find.
    loggers = [logging.getLogger("arviz"), getattr(arviz, "_log", logging.getLogger("arviz_stats"))]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield arviz
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class Mixing(NamedTuple):
    """For each parameter. Both are NaN if the chains are too short to tell."""

    r_hat: np.ndarray
    ess: np.ndarray  # the lesser of the bulk's and the tails'
    bulk: np.ndarray

    @property
    def is_healthy(self) -> bool:
        return bool((self.r_hat <= MOST_R_HAT).all() and (self.ess >= LEAST_ESS).all())


def mixing(draws: np.ndarray) -> Mixing:
    """`draws` are (chain, draw, parameter). A single chain is compared with itself, in halves."""
    if draws.shape[1] < FEWEST_DRAWS:
        return Mixing(*np.full((3, draws.shape[2]), np.nan))
    if len(draws) == 1:
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1, draws.shape[2])
    with quiet_arviz() as arviz:
        each = [
            (arviz.rhat(x), arviz.ess(x), arviz.ess(x, method="tail", prob=(0.05, 0.95)))
            for x in np.moveaxis(draws, 2, 0)
        ]
    r_hat, bulk, tail = np.array(each, dtype=float).T
    # ArviZ counts every draw of a constant as effective.
    distinct = [len(np.unique(x)) for x in np.moveaxis(draws, 2, 0)]
    return Mixing(r_hat, np.fmin(np.fmin(bulk, tail), distinct), np.fmin(bulk, distinct))
