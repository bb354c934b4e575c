"""Paths at fixed parameters: from the model alone, or bridged to one observation."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmmh.analysis.diagnosis.doubts import doubts_near, input_doubts, warn_of
from pmmh.api.likelihood import estimator_at
from pmmh.arguments import Seed, generator_for, whole_number
from pmmh.bridges import BUILT_IN, Bridge, bridge_or_auto
from pmmh.compiler.equations import constants_for
from pmmh.compiler.ports import from_lanes
from pmmh.data import Series, blank_series, system_for
from pmmh.data.alignment import checked, read_observed
from pmmh.data.covariates import interpolate
from pmmh.data.discrete import time_seen
from pmmh.data.files.dates import parse_times
from pmmh.data.files.reading import open_table
from pmmh.errors import DataError, ModelError, suggest
from pmmh.filtering.estimator import Estimator, Run
from pmmh.filtering.explanations import lost_paths, unstable_steps
from pmmh.filtering.paths import Bridges, equations_on, observe, observed_states, reported_states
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
        A table with a time column, the model's covariates and the columns of its events.
    dt : float, optional
        The largest Euler step, in place of the model's.
    seed : int, optional

    Returns
    -------
    xarray.Dataset
        `states` (path, time, state) and `observations` (path, time, column). Its attribute `dt`
        is the step that was used. An increment with `over` is NaN at a time where its window would
        start before `t0` or overlap the previous one, so that the result can be fitted.
    """
    system = system_of(model)
    params, paths = check_parameters(system, params), whole_number("paths", paths)
    rng, times = generator_for("simulate", seed), parse_times(times)
    series = blank_series(system, times, covariates)
    system = system_for(system, series)
    constants = np.array(constants_for(system, params), dtype=float)
    problem = problem_at(system, series, constants, dt, paths=True)
    warn_of([*input_doubts(system, series), *doubts_near(problem, constants)])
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

    states, observations = observe(system, series, problem.grid.timeline, constants, states, rng)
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


def _one_row(system: System, blank: Series, observed: Mapping[str, float]) -> Series:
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
    frame = pd.DataFrame({name: [np.nan] for name in system.columns} | row, index=[0])
    table, positions = open_table(frame, source="observed"), {x: i for i, x in enumerate(frame)}
    values, sides = read_observed(system, table, positions)
    series = replace(blank, source="observed", values=values, censored=sides)
    return checked(system, series, lambda _, name: f'observed, column "{name}"')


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
        Values by column. A column that is left out is missing, and text such as "<0.1" is censored.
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
    params, paths = check_parameters(system, params), whole_number("paths", paths)
    rng = generator_for("sample_bridges", seed)
    if system.t0 == "first":
        raise ModelError(
            f'{system.source}: a bridge needs a time to start from, and t0 is "first". '
            "Set one, as in model.replace(t0=0)."
        )
    series = _one_row(system, blank_series(system, [time], covariates, counted=False), observed)
    system = system_for(system, series)
    constants = np.array(constants_for(system, params), dtype=float)
    problem = problem_at(system, series, constants, dt, paths=True)
    warn_of([*input_doubts(system, series), *doubts_near(problem, constants)])
    estimator = estimator_at(problem, constants, bridge_or_auto(proposal), paths, rng)
    states, run = _paths(problem, estimator, constants, np.arange(len(problem.grid.times)), rng)
    weights = run.filter.population.weights[:paths]
    log_weights = run.filter.population.particles[:, LOG_WEIGHT].ravel()[:paths]
    if run.log_likelihood > -np.inf:  # the filter keeps them relative to the largest
        log_weights = log_weights + run.log_likelihood - np.log(weights.mean())
    timeline, times = problem.grid.timeline, problem.grid.times
    inputs = timeline.inputs_at(times, interpolate(series.covariates, times))
    equations, times = equations_on(system, timeline, constants), time_seen(system, series, times)
    states = np.moveaxis(observed_states(equations, np.moveaxis(states, 2, 0), times, inputs), 0, 2)
    coords = {"time": series.clock.to_labels(problem.grid.times), "state": list(system.state_names)}
    return Bridges(
        xr.DataArray(reported_states(system, states), coords, ("path", "time", "state")),
        log_weights,
        min(float(run.filter.log.sizes[-1] / paths), 1.0),  # equal weights can round to more
        run.log_likelihood,
        estimator.program.name,
    )
