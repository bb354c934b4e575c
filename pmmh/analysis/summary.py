"""ArviZ's statistics, alike under its 0.x and 1.x."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmmh.runs.fit import Fit, load_fit

FEWEST_DRAWS = 8  # in a chain, for its halves to have an R-hat and an ESS


@contextlib.contextmanager
def _quiet_arviz() -> Iterator[Any]:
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


def summary_table(fit: Fit) -> pd.DataFrame:
    """ArviZ's summary, unrounded, with a row for each parameter."""
    fit = load_fit(fit) if isinstance(fit, str | os.PathLike) else fit
    with _quiet_arviz() as arviz:
        return pd.DataFrame(arviz.summary(fit, round_to="none"))


class Mixing(NamedTuple):
    """For each parameter. Both are NaN if the chains are too short to tell."""

    r_hat: np.ndarray
    ess: np.ndarray  # the lesser of the bulk's and the tails'


def mixing(draws: np.ndarray) -> Mixing:
    """`draws` are (chain, draw, parameter). A single chain is compared with itself, in halves."""
    if draws.shape[1] < FEWEST_DRAWS:
        return Mixing(*np.full((2, draws.shape[2]), np.nan))
    if len(draws) == 1:
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1, draws.shape[2])
    with _quiet_arviz() as arviz:
        each = [
            (arviz.rhat(x), arviz.ess(x), arviz.ess(x, method="tail", prob=(0.05, 0.95)))
            for x in np.moveaxis(draws, 2, 0)
        ]
    r_hat, bulk, tail = np.array(each, dtype=float).T
    # ArviZ counts every draw of a constant as effective.
    distinct = [len(np.unique(x)) for x in np.moveaxis(draws, 2, 0)]
    return Mixing(r_hat, np.fmin(np.fmin(bulk, tail), distinct))


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the upper tail of independent importance weights."""
    log_weights = np.maximum(log_weights - log_weights.max(), -700.0)
    with _quiet_arviz() as arviz:
        if arviz.__version__.startswith("0."):
            return float(arviz.psislw(log_weights)[1])
        from arviz_stats.base import array_stats

        # Given logs, 1.3 fits the tail of the logs themselves.
        weights = np.exp(log_weights)[None]
        try:
            k = float(array_stats.pareto_khat(weights, r_eff=1, tail="right"))
        except ValueError:
            k = np.nan
        return np.inf if np.isnan(k) else k  # as 0.x answers where there is no tail to fit
