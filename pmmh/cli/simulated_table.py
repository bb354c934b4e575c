"""Simulated data as a table that a fit reads back as the same problem."""

from typing import Any

import numpy as np
import pandas as pd

from pmmh.cli.console import say
from pmmh.data import Data, Panel, Series, members_of, system_for, with_times
from pmmh.data.clock import rounding_error, snap
from pmmh.data.covariates import dynamic_covariates, event_covariates, initial_covariates
from pmmh.data.grid import lay_grid
from pmmh.model.system import System


def table_of(system: System, data: Data) -> pd.DataFrame:
    """The observations, with covariates and amounts beside them unless that would alter them."""
    members = [(system_for(system, each), each) for each in members_of(data)]
    needed = [_input_times(*each) for each in members]
    resets = any(x.reset is not None and x.over is None for x in system.states)
    added = (np.setdiff1d(t[t > x.t0], x.times) for t, (_, x) in zip(needed, members, strict=True))
    if resets and any(map(len, added)):
        say(
            "The output has no covariates, since rows for their times would reset increments. "
            "Give the fit the same --covariates."
        )
        parts = [pd.DataFrame(x.values, x.times, system.columns) for _, x in members]
    else:
        parts = [_with_inputs(*each, times) for each, times in zip(members, needed, strict=True)]
    rows = pd.concat(parts)
    times = [x.clock.to_labels(part.index) for part, (_, x) in zip(parts, members, strict=True)]
    columns: list[tuple[Any, np.ndarray]] = [
        ("time", np.concatenate(times)),
        *((x, y.to_numpy()) for x, y in rows.items()),
    ]
    if isinstance(data, Panel):
        labels = np.repeat(data.labels, list(map(len, parts)))
        columns = [(system.series, labels), *(x for x in columns if x[0] != system.series)]
    names, cells = zip(*columns, strict=True)
    table = pd.concat([pd.Series(_whole_if_possible(each)) for each in cells], axis=1)
    return table.set_axis(list(names), axis=1)


def _with_inputs(system: System, series: Series, needed: np.ndarray) -> pd.DataFrame:
    """One series' observations, covariates and amounts, by the model's time."""
    series = with_times(system, series, needed)[0] if len(needed) else series
    cells = np.hstack([series.values, series.row_covariates])
    rows = pd.DataFrame(cells, series.times, [*system.columns, *system.covariates])
    if not series.amounts:
        return rows
    # Each amount has a row at its time: the first that is there, or else a further one.
    rows.index = _numbered(series.times)
    for name, (times, values) in series.amounts.items():
        amounts = pd.Series(values, _numbered(snap(times, series.times, _tolerance(series))))
        amounts = amounts[amounts.index.get_level_values(0) <= series.times[-1]]
        rows = rows.reindex(rows.index.union(amounts.index))
        rows[name] = amounts if name not in rows else amounts.reindex(rows.index).fillna(0.0)
    return rows.droplevel(1)


def _input_times(system: System, series: Series) -> np.ndarray:
    """Where a table must have rows, for a fit of it to see the same covariates and events."""
    varying = {each.name for each in series.covariates if not each.held}
    dynamic = varying.intersection(dynamic_covariates(system))
    moving = dynamic | varying.intersection(event_covariates(system))
    knots = [each.times for each in series.covariates if each.name in moving]
    times = np.concatenate([[], *knots, *(each.times for each in series.amounts.values())])
    times = snap(times, series.times, _tolerance(series))
    if system.discrete and dynamic:  # it reads them at its steps alone
        times = lay_grid(system, series, system.dt or 1).times
    start = [series.t0] * bool(moving or varying.intersection(initial_covariates(system)))
    return np.union1d(start, times[(times >= series.t0) & (times < series.times[-1])])


def _tolerance(series: Series) -> float:
    return rounding_error(series.times, series.t0)


def _numbered(times: np.ndarray) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([times, np.arange(len(times)) - np.searchsorted(times, times)])


def _whole_if_possible(values: np.ndarray) -> object:
    if values.dtype.kind != "f":
        return values
    seen = values[~np.isnan(values)]
    is_whole = np.all((seen == np.round(seen)) & (np.abs(seen) < 1e15))
    return pd.array(values, dtype="Int64") if is_whole else values
