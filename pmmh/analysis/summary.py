"""ArviZ's statistics, alike under its 0.x and 1.x."""

import os

import numpy as np
import pandas as pd

from pmmh.runs.fit import Fit, load_fit
from pmmh.tuning.mixing import quiet_arviz


def summary_table(fit: Fit) -> pd.DataFrame:
    """ArviZ's summary, unrounded, with a row for each parameter."""
    fit = load_fit(fit) if isinstance(fit, str | os.PathLike) else fit
    with quiet_arviz() as arviz:
        return pd.DataFrame(arviz.summary(fit, round_to="none"))


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the upper tail of independent importance weights."""
    log_weights = np.maximum(log_weights - log_weights.max(), -700.0)
    with quiet_arviz() as arviz:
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
