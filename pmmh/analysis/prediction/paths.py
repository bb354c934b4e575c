"""Hidden states and new observations at any times: smoothed within the data, forecast beyond."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from pmmh.analysis.diagnosis.findings import FitWarning
from pmmh.analysis.prediction.continuation import EulerChain
from pmmh.analysis.prediction.smoothing import Smoother
from pmmh.analysis.prediction.trailing import TrailingWindows
from pmmh.arguments import Seed, generator_for, whole_number
from pmmh.data import Series, with_times
from pmmh.data.clock import rounding_error
from pmmh.data.covariates import interpolate
from pmmh.data.discrete import time_seen
from pmmh.data.grid import lay_grid
from pmmh.data.series import with_switches
from pmmh.errors import DataError
from pmmh.filtering.estimator import check_memory
from pmmh.filtering.paths import draw_observations, observed_states, reported_states
from pmmh.runs.fit import Fit, Fitted
from pmmh.tuning.forcing import switches_in
from pmmh.tuning.resolution import grid_doubts
from pmmh.tuning.step_size import unknown_constants

_TOO_NOISY = 2.0  # variance of the log-likelihood
_NUMBERS_AT_A_TIME = 2_000_000


def predict(
    fit: Fit,
    times: Any = None,
    *,
    draws: int | None = None,
    covariates: Any = None,
    dt: float | None = None,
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
        Values of the model's covariates, and amounts for its events, beyond those in the fit.
    dt : float, optional
        The largest Euler step, in place of the fit's. The parameters stay those of the fit.
    seed : int, optional

    Returns
    -------
    xarray.Dataset
        `states` (chain, draw, time, state) and `observations` (chain, draw, time, column). Its
        `chain` and `draw` are those of the parameters in `fit.posterior` that made each path.
    """
    fitted = Fitted.of(fit, dt)
    system, rng = fitted.system, generator_for("predict", seed)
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
    constants = np.concatenate(fitted.constants[:, kept])
    states, observations = _draw(fitted, series, constants, rows, rng)
    dims, shape = ("chain", "draw", "time"), (chains, len(kept), len(rows))
    return xr.Dataset(
        {
            "states": ((*dims, "state"), states.reshape(*shape, states.shape[2])),
            "observations": (
                (*dims, "column"),
                observations.reshape(*shape, observations.shape[2]),
            ),
        },
        coords={
            "chain": fitted.stats["chain"].to_numpy(),
            "draw": fitted.stats["draw"].to_numpy()[kept],
            "time": series.clock.to_labels(series.times[rows]),
            "state": list(system.state_names),
            "column": list(system.columns),
        },
        attrs={"dt": fitted.settings["dt"]},
    )


def evenly(available: int, wanted: int) -> np.ndarray:
    """At most `wanted` evenly spaced indices."""
    count = min(available, wanted)
    return np.arange(count) * available // count


def _draw(
    fitted: Fitted,
    series: Series,
    constants: np.ndarray,
    rows: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """States and observations, each as (path, row, name)."""
    system = fitted.system
    series = _with_later_switches(fitted, series)
    grid = lay_grid(system, series, fitted.settings["dt"])
    smoother, times = Smoother.of(fitted, rng), series.times[rows]
    windows = TrailingWindows(system, series, grid, rows)
    covariates = interpolate(series.covariates, windows.times)
    covariates[: len(rows)] = series.row_covariates[rows]
    inputs = grid.timeline.inputs_at(windows.times, covariates)
    seen = time_seen(system, series, windows.times)
    states = np.empty((len(constants), len(rows), len(system.state_names)))
    observations = np.empty((len(constants), len(rows), len(system.columns)))
    each = len(windows.times) * (len(system.states) + len(system.amplitudes))
    for first in range(0, len(constants), batch := _NUMBERS_AT_A_TIME // each + 1):
        part = slice(first, first + batch)
        chain = EulerChain(system, series, grid, constants[part])
        with np.errstate(all="ignore"):
            arrived = _paths(smoother, chain, constants[part], windows.times, rng)
            paths = observed_states(chain.equations, arrived, seen, inputs)
            lost = ~np.isfinite(paths[..., : len(rows)]).all(axis=0)
            paths = windows.at_rows(arrived, paths)
        paths[:, lost] = np.nan
        point = chain.equations.at(paths, seen[: len(rows)], series.row_covariates[rows].T)
        drawn = draw_observations(system.observations, point, lost.shape, rng)
        states[part] = reported_states(system, np.moveaxis(paths, 0, 2))
        observations[part] = np.where(lost[..., None], np.nan, drawn)
    doubts = list(_doubts(smoother, series, times, states))
    doubts += map(str, series.doubts[len(fitted.series.doubts) :])
    doubts += map(str, grid_doubts(system, series, grid, np.median(constants, axis=0)[None]))
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)
    return states, observations


def _with_later_switches(fitted: Fitted, series: Series) -> Series:
    """If the fit's grid holds the switches in time, so does a forecast's."""
    end = fitted.series.times[-1]
    if series.switches is None or series.times[-1] == end:
        return series
    found = switches_in(fitted.system, series, unknown_constants(fitted.system))
    later = found[found > end - rounding_error(series.times, series.t0)]
    return with_switches(series, np.union1d(series.switches, later))


def _paths(
    smoother: Smoother,
    chain: EulerChain,
    constants: np.ndarray,
    times: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The states (state, path, time) that arrive at these times."""
    (nodes, between), last = chain.grid.locate(times), smoother.last_node
    needed = np.unique(np.concatenate([nodes, nodes[between] + 1, [last]]))
    past = np.moveaxis(smoother.draw(constants, needed[needed <= last], rng), 2, 0)
    future = chain.onward(past[..., -1:], last, needed[needed > last], rng)
    known, places = np.concatenate([past, future], axis=2), np.searchsorted(needed, nodes)
    paths = known[..., places]
    if between.any():
        ends = known[..., places[between] + 1]
        paths[..., between] = chain.within(
            times[between], nodes[between], paths[..., between], ends, rng
        )
    return paths


def _doubts(
    smoother: Smoother, series: Series, times: np.ndarray, states: np.ndarray
) -> Iterator[str]:
    lost = np.isnan(states).any(axis=2)
    if smoother.variance > _TOO_NOISY:
        yield (
            f"The paths may be biased: with {smoother.estimator.particles:,} particles the "
            f"variance of the log-likelihood is still {smoother.variance:.2g}. Fit with more "
            "particles, and mend what pmmh.diagnose finds."
        )
    if lost.any():
        smaller = f", or fit with a smaller dt than {smoother.problem.grid.dt:g}"
        first = series.clock.describe(times[lost.any(axis=0)].min())
        yield (
            f"{lost.any(axis=1).sum()} of {len(lost)} paths blow up or are lost, the first by time "
            f"{first}, and are NaN from then on. Ask for a shorter forecast"
            f"{'' if smoother.problem.system.discrete else smaller}."
        )
