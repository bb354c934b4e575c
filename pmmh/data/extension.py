"""Series with rows at which nothing is observed, for simulation and prediction."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmmh.data.alignment import match_columns, not_time, start_clock
from pmmh.data.clock import Clock, merge_close, rounding_error
from pmmh.data.covariates import (
    check_coverage,
    covariates_in,
    dynamic_covariates,
    interpolate,
    make_covariate,
)
from pmmh.data.files.dates import parse_times
from pmmh.data.files.names import listing, matches
from pmmh.data.files.reading import open_table
from pmmh.data.files.time_column import find_time, read_times
from pmmh.data.series import Covariate, Series, last_of_each_time
from pmmh.errors import DataError
from pmmh.model.system import System


def blank_series(system: System, times: Any, covariates: Any = None) -> Series:
    """Return a series with a row at each time and nothing observed.

    Parameters
    ----------
    times
        Numbers or dates, which are sorted. A repeated time gives replicate rows.
    covariates
        A DataFrame or a path, with a time column and each covariate that the model uses.
    """
    labels = parse_times(times).sort_values()
    if not len(labels):
        raise DataError("times is empty. Give at least one time.")
    clock, t0 = start_clock(system, labels, "times")
    times = merge_close(clock.to_numbers(labels), t0)
    _check_not_early(times, clock, t0)

    observed = covariates_in(system, [a for each in system.observations for a in each.arguments])
    needed = list(dict.fromkeys(dynamic_covariates(system) + observed))
    if needed and covariates is None:
        raise DataError(
            f"{system.source} needs the covariates {listing(needed)}. Pass covariates= "
            "(--covariates), a table with a time column and a column for each."
        )
    given = {} if covariates is None else _read_covariates(system, covariates, clock, t0, needed)
    knots = tuple(
        given[name][0] if name in given else Covariate(name, how, np.empty(0), np.empty(0), clock)
        for name, how in system.covariates.items()
    )
    row_covariates = interpolate(knots, times)
    for position, name in enumerate(system.covariates):
        if name in observed:
            covariate, own_times, own = given[name]
            covariate.at(times)  # Raises where an observation could not be drawn.
            rows = np.argsort(own_times, kind="stable")
            rows = rows[np.isin(own_times[rows], times)]
            if np.array_equal(own_times[rows], times):  # Replicates keep their own cells.
                np.copyto(row_covariates[:, position], own[rows], where=~np.isnan(own[rows]))
    values = np.full((len(times), len(system.columns)), np.nan)
    resets = last_of_each_time(times)
    series = Series(
        "times", clock, t0, times, values, row_covariates, knots, resets, system.columns
    )
    check_coverage(system, replace(series, source="covariates"))
    return series


def with_times(
    system: System, series: Series, times: Any, covariates: Any = None
) -> tuple[Series, np.ndarray]:
    """Add an empty row at each of these times that the series lacks.

    Parameters
    ----------
    times
        Numbers or dates, in any order.
    covariates
        A DataFrame or a path, with a time column and further values of some covariates. Values
        within the range that the series already has are left out: the fit rests on the old ones.

    Returns
    -------
    series
        The longer series. Added rows reset increments only beyond the end of the data.
    rows
        The first row at each of `times`, in their order.
    """
    clock, t0 = series.clock, series.t0
    wanted = _snap(merge_close(clock.to_numbers(times), t0), series.times, t0)
    _check_not_early(wanted, clock, t0)
    added = np.setdiff1d(wanted, series.times)
    knots = series.covariates
    if covariates is not None:
        given = _read_covariates(system, covariates, clock, t0, None)
        knots = tuple(_join(old, given[old.name][0]) if old.name in given else old for old in knots)

    rows = np.searchsorted(series.times, added)
    known = series.row_covariates
    known = np.where(np.isnan(known), interpolate(knots, series.times), known)
    longer = replace(
        series,
        times=np.insert(series.times, rows, added),
        values=np.insert(series.values, rows, np.nan, axis=0),
        row_covariates=np.insert(known, rows, interpolate(knots, added), axis=0),
        covariates=knots,
        resets=np.insert(series.resets, rows, added > series.times[-1]),
    )
    try:
        check_coverage(system, longer)
    except DataError as error:
        if covariates is not None:
            raise
        raise DataError(f"{error} Pass them as a table in covariates= (--covariates).") from None
    return longer, np.searchsorted(longer.times, wanted)


def _snap(times: np.ndarray, existing: np.ndarray, t0: float) -> np.ndarray:
    """Move each time that differs from an existing one by rounding alone onto it."""
    tolerance = rounding_error(times, existing, t0)
    near = existing[np.searchsorted(existing, times - tolerance).clip(max=len(existing) - 1)]
    return np.where(np.abs(near - times) <= tolerance, near, times)


def _check_not_early(times: np.ndarray, clock: Clock, t0: float) -> None:
    if (times < t0).any():
        raise DataError(
            f"The time {clock.describe(times.min())} is before t0 = {clock.describe(t0)}, when "
            "the model starts. Ask for later times, or move t0 back."
        )


def _read_covariates(
    system: System, data: Any, clock: Clock, t0: float, names: list[str] | None
) -> dict[str, tuple[Covariate, np.ndarray, np.ndarray]]:
    """Return the named covariates, or those that the table has, each with its times and cells."""
    if not system.covariates:
        raise DataError(f"Covariates were given, but {system.source} has no [covariates] table.")
    table = open_table(data, source="covariates")
    if names is None:
        present = [name for name in system.covariates if matches(name, table.names)]
        names = present or list(system.covariates)
    columns = match_columns(system, table, names)
    taken = not_time(system, table, columns)
    time_columns = find_time(table, None, taken=taken, dated=clock.origin is not None)
    labels = read_times(table, time_columns)
    if isinstance(labels, pd.DatetimeIndex) and clock.origin is None:
        raise DataError(
            f"{table.source}: the times are dates, but the model's are numbers. "
            "Give both in the same way."
        )
    times = merge_close(clock.to_numbers(labels), t0)
    given = {}
    for name, position in columns.items():
        cells = table.numbers(position)
        covariate = make_covariate(system, name, clock, times, cells, table.place(position))
        given[name] = covariate, times, cells
    return given


def _join(old: Covariate, new: Covariate) -> Covariate:
    outside = np.isnan(old.at_or_nan(new.times))
    times = np.concatenate([old.times, new.times[outside]])
    values = np.concatenate([old.values, new.values[outside]])
    order = np.argsort(times)
    return replace(old, times=times[order], values=values[order])
