"""Paths at fixed parameters: from the model alone, or bridged to one observation."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmmh.api.likelihood import estimator_at
from pmmh.arguments import Seed, seed_number, whole_number
from pmmh.bridges import BUILT_IN, Bridge, bridge_or_auto
from pmmh.compiler.equations import Equations, constants_for
from pmmh.compiler.ports import from_lanes
from pmmh.data import align, blank_series
from pmmh.data.files.dates import parse_times
from pmmh.errors import DataError, ModelError, suggest
from pmmh.filtering.estimator import Estimator, Run
from pmmh.filtering.explanations import lost_paths, unstable_steps
from pmmh.filtering.paths import Bridges, draw_observations, reported_states
from pmmh.filtering.problem import Problem
from pmmh.filtering.workspace import LOG_WEIGHT
from pmmh.model import Model, check_parameters, system_of
from pmmh.model.system import System
from pmmh.tuning.step_size import problem_at


def _paths(
    problem: Problem,
    estimator: Estimator,
    constants: np.ndarray,
    nodes: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Run]:
    """Each particle's own path (path, node, state), without resampling."""
    stages, order = np.unique(problem.stage_at(nodes), return_inverse=True)
    run = replace(estimator, resample_below=0.0).inspect(constants, rng, stages)
    return from_lanes(run.filter.recording.states, estimator.particles).swapaxes(0, 1)[
        :, order
    ], run


def _as_asked(times: pd.Index) -> np.ndarray | slice:
    """What takes sorted rows to the order of `times`. A slice spares a copy of every path."""
    if times.is_monotonic_increasing:
        return slice(None)
    return np.argsort(times.argsort(kind="stable"))


def simulate(
    model: Model,
    params: Mapping[str, float],
    times: Any,
    *,
    paths: int = 1,
    covariates: Any = None,
    dt: float | None = None,
    seed: Seed = None,
) -> xr.Dataset:
    """Simulate states and observations.

    Parameters
    ----------
    model : Model
    params : mapping
        The value of each free parameter.
    times : array of numbers or dates
        In any order, which the result keeps.
    paths : int
    covariates : DataFrame or path, optional
        A table with a time column and the model's covariates.
    dt : float, optional
        The largest Euler step, in place of the model's.
    seed : int, optional

    Returns
    -------
    xarray.Dataset
        `states` (path, time, state) and `observations` (path, time, column). Its attribute `dt`
        is the step that was used.
    """
    system = system_of(model)
    constants = np.array(constants_for(system, check_parameters(system, params)), dtype=float)
    paths = whole_number("paths", paths)
    rng = np.random.default_rng(seed_number(seed))
    times = parse_times(times)
    series = blank_series(system, times, covariates)
    problem = problem_at(system, series, constants, dt, paths=True)
    estimator = Estimator.build(problem, BUILT_IN["fs"], constants, paths)
    states, _ = _paths(problem, estimator, constants, problem.grid.row_nodes, rng)

    lost = ~np.isfinite(states).all(axis=2)
    message = unstable_steps(problem, constants)
    if lost.any():
        message = message or lost_paths(problem, series.times[lost.any(axis=0)][0])
        if lost[:, -1].all():
            raise ModelError(message)
    if message:
        warnings.warn(message, stacklevel=2)

    point = Equations(system, constants).at(
        np.moveaxis(states, 2, 0), series.times, series.row_covariates.T
    )
    observations = draw_observations(system.observations, point, states.shape[:2], rng)
    return xr.Dataset(
        {
            "states": (("path", "time", "state"), reported_states(system, states)),
            "observations": (("path", "time", "column"), observations),
        },
        coords={
            "path": np.arange(paths),
            "time": series.clock.to_labels(series.times),
            "state": list(system.state_names),
            "column": list(system.columns),
        },
        attrs={"dt": problem.grid.dt},
    ).isel(time=_as_asked(times))


def _one_row(system: System, observed: Mapping[str, float]) -> dict[str, list[float]]:
    columns = f"The model's columns are: {', '.join(system.columns) or 'none'}."
    if not hasattr(observed, "items"):
        raise DataError(
            f"observed must map columns to values, and is a {type(observed).__name__}. {columns}"
        )
    row = {name: [value] for name, value in observed.items()}
    for name in row:
        if name not in system.columns:
            hint = suggest(str(name), system.columns) or f" {columns}"
            raise DataError(f'The model observes no column "{name}".{hint}')
    return {name: [np.nan] for name in system.columns} | row


def sample_bridges(
    model: Model,
    params: Mapping[str, float],
    time: Any,
    observed: Mapping[str, float],
    *,
    proposal: str | Bridge = "auto",
    paths: int = 1000,
    covariates: Any = None,
    dt: float | None = None,
    seed: Seed = None,
) -> Bridges:
    """Draw weighted paths from the initial state to one observation.

    Parameters
    ----------
    model : Model
    params : mapping
        The value of each free parameter.
    time : number or date
    observed : mapping
        Values by column. A column that is left out is missing.
    proposal : str or Bridge
    paths : int
    covariates : DataFrame or path, optional
        A table with a time column and the model's covariates.
    dt : float, optional
        The largest Euler step, in place of the model's.
    seed : int, optional

    Returns
    -------
    Bridges
        With `paths`, `log_weights`, `relative_ess` and `log_likelihood`.
    """
    system = system_of(model)
    constants = np.array(constants_for(system, check_parameters(system, params)), dtype=float)
    paths = whole_number("paths", paths)
    rng = np.random.default_rng(seed_number(seed))
    if system.t0 == "first":
        raise ModelError(
            f'{system.source}: a bridge needs a time to start from, and t0 is "first". '
            "Set one, as in model.replace(t0=0)."
        )
    row = _one_row(system, observed)
    series = blank_series(system, [time], covariates)
    table = pd.DataFrame({"time": series.clock.to_labels(series.times), **row})
    checked = align(replace(system, covariates={}), table)
    series = replace(series, values=checked.values)

    problem = problem_at(system, series, constants, dt, paths=True)
    estimator = estimator_at(problem, constants, bridge_or_auto(proposal), paths, rng)
    states, run = _paths(problem, estimator, constants, np.arange(len(problem.grid.times)), rng)
    weights = run.filter.population.weights[:paths]
    log_weights = run.filter.population.particles[:, LOG_WEIGHT].ravel()[:paths]
    if run.log_likelihood > -np.inf:  # the filter keeps them relative to the largest
        log_weights = log_weights + run.log_likelihood - np.log(weights.mean())
    coords = {"time": series.clock.to_labels(problem.grid.times), "state": list(system.state_names)}
    return Bridges(
        xr.DataArray(reported_states(system, states), coords, ("path", "time", "state")),
        log_weights,
        min(float(run.filter.log.sizes[0] / paths), 1.0),  # equal weights can round to more
        run.log_likelihood,
        estimator.program.name,
    )
