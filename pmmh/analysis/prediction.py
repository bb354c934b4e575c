"""Hidden states and new observations at any times: smoothed within the data, forecast beyond."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from pmmh.analysis.findings import FitWarning
from pmmh.analysis.smoothing import draw_states
from pmmh.arguments import Seed, seed_number, whole_number
from pmmh.compiler.equations import Equations
from pmmh.data import with_times
from pmmh.errors import DataError
from pmmh.filtering.estimator import check_memory
from pmmh.filtering.explanations import draw_observations
from pmmh.filtering.problem import Problem
from pmmh.filtering.simulation import reported_states
from pmmh.sampling.fit import Fit, Fitted

_VARIANCE = 0.25  # of each filter's log-likelihood
_FILTERS, _MOST_FILTERS = 4, 16  # for each path: usually, and where that variance is out of reach
_TOO_NOISY = 2.0
_NUMBERS_AT_A_TIME = 2_000_000


def predict(
    fit: Fit,
    times: Any = None,
    *,
    draws: int | None = None,
    covariates: Any = None,
    seed: Seed = None,
) -> xr.Dataset:
    """Draw hidden states and new observations, one path for each draw of the parameters.

    Parameters
    ----------
    fit : fit or path
    times : array of numbers or dates, optional
        Any times from `t0` on. Within the data the states are smoothed, and beyond it they are
        forecasts. By default, the data's rows.
    draws : int, optional
        Use at most this many evenly spaced draws of each chain. All by default.
    covariates : DataFrame or path, optional
        Values of the model's covariates beyond those in the data.
    seed : int, optional

    Returns
    -------
    xarray.Dataset
        `states` (chain, draw, time, state) and `observations` (chain, draw, time, column). Its
        `chain` and `draw` are those of the parameters in `fit.posterior` that made each path.
    """
    fitted = Fitted.of(fit)
    system, rng = fitted.system, np.random.default_rng(seed_number(seed))
    series, rows = with_times(
        system, fitted.series, fitted.series.times if times is None else times, covariates
    )
    if times is None:
        rows = np.arange(len(series.times))  # replicates keep their own covariates
    if not len(rows):
        raise DataError("times is empty. Give at least one time.")
    chains, available = fitted.natural.shape[:2]
    kept = evenly(available, available if draws is None else whole_number("draws", draws))
    check_memory(
        chains * len(kept) * len(rows) * (len(system.state_names) + len(system.columns)),
        f"{chains * len(kept):,} paths at {len(rows):,} times",
        "Ask for fewer draws or times.",
    )
    problem = Problem(system, series, fitted.settings["dt"], to_the_end=True)
    states, observations = _draw(
        fitted, problem, np.concatenate(fitted.constants[:, kept]), rows, rng
    )
    return xr.Dataset(
        {
            name: (("chain", "draw", "time", last), x.reshape(chains, len(kept), *x.shape[1:]))
            for name, last, x in [
                ("states", "state", states),
                ("observations", "column", observations),
            ]
        },
        coords={
            "chain": fitted.stats["chain"].to_numpy(),
            "draw": fitted.stats["draw"].to_numpy()[kept],
            "time": series.clock.to_labels(series.times[rows]),
            "state": list(system.state_names),
            "column": list(system.columns),
        },
        attrs={"dt": problem.grid.dt},
    )


def evenly(available: int, wanted: int) -> np.ndarray:
    """At most `wanted` evenly spaced indices."""
    count = min(available, wanted)
    return np.arange(count) * available // count


def _draw(
    fitted: Fitted,
    problem: Problem,
    constants: np.ndarray,
    rows: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """States and observations, each as (path, row, name)."""
    system, series = problem.system, problem.series
    trial = fitted.choose(problem, rng, _VARIANCE)
    filters = int(np.clip(_FILTERS * trial.variance, _FILTERS, _MOST_FILTERS))
    states = np.empty((len(constants), len(rows), len(system.state_names)))
    observations = np.empty((len(constants), len(rows), len(system.columns)))
    batch = _NUMBERS_AT_A_TIME // (len(rows) * (len(system.states) + len(system.amplitudes))) + 1
    for first in range(0, len(constants), batch):
        part = slice(first, first + batch)
        paths = draw_states(problem, trial.estimator, constants[part], rows, filters, rng)
        point = Equations(system, constants[part].T[:, :, None]).at(
            np.moveaxis(paths, 2, 0), series.times[rows], series.row_covariates[rows].T
        )
        states[part] = reported_states(system, paths)
        observations[part] = draw_observations(system.observations, point, paths.shape[:2], rng)

    lost = np.isnan(states).any(axis=(1, 2))
    observations[lost] = np.nan
    if lost.any():
        warnings.warn(
            f"{lost.sum()} of {len(states)} paths are NaN: at their parameters every particle blew "
            f"up or was lost by time {series.clock.describe(series.times[-1])}. Ask for a shorter "
            f"forecast, or fit with a smaller dt than {problem.grid.dt:g}.",
            FitWarning,
            stacklevel=3,
        )
    elif trial.variance > _TOO_NOISY:
        warnings.warn(
            f"The paths may be biased: with {trial.estimator.particles:,} particles the variance "
            f"of the log-likelihood is still {trial.variance:.2g}. See what pmmh.diagnose says.",
            FitWarning,
            stacklevel=3,
        )
    return states, observations
