"""A table and a model -> the series that the filter reads."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

import numpy as np
import pandas as pd

from pmmh.data.checks import check_values, tidy_values
from pmmh.data.clock import Clock, describe_date, merge_close
from pmmh.data.covariates import check_coverage, interpolate, make_covariate
from pmmh.data.files.names import time_rank
from pmmh.data.files.reading import open_table
from pmmh.data.files.table import Table
from pmmh.data.files.time_column import find_time, read_times
from pmmh.data.series import Series, last_of_each_time
from pmmh.errors import DataError
from pmmh.model.system import System


def align(system: System, data: Any, *, time: str | None = None, **options: Any) -> Series:
    """Match data to a model, and check that the model could have produced it.

    Parameters
    ----------
    system
        The model.
    data
        A path, a DataFrame with the time in a column or the index, or a `Series`, which is
        returned as it is.
    time, **options
        As for `read_data`. Doubts about columns that the model does not use are not raised.
    """
    if isinstance(data, Series):
        return data
    table = open_table(data, time=time, **options)
    columns = match_columns(system, table, [*system.columns, *system.covariates])
    dated = None if system.t0 == "first" else isinstance(system.t0, datetime)
    time_columns = find_time(table, time, taken=not_time(system, table, columns), dated=dated)
    labels = read_times(table, time_columns)
    if dated and not isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        raise DataError(
            f"{table.place(time_columns[0])(0)}: the time {labels[0]:.15g} is a number, but t0 in "
            f"{system.source} is a date. Give dates in the data, or make t0 a number."
        )
    clock, t0 = start_clock(system, labels, table.source)
    times = merge_close(clock.to_numbers(labels), t0)
    cells = {name: table.numbers(position) for name, position in columns.items()}
    values = _stack([cells[name] for name in system.columns], len(times))
    own = _stack([cells[name] for name in system.covariates], len(times))
    _check_start(system, table, clock, t0, times, values)

    covariates = tuple(
        make_covariate(system, name, clock, times, cells[name], table.place(columns[name]))
        for name in system.covariates
    )
    rows = np.argsort(times, kind="stable")
    rows = rows[times[rows] >= t0]
    times, own = times[rows], own[rows]
    read = {*columns.values(), *time_columns}
    series = Series(
        source=table.source,
        clock=clock,
        t0=t0,
        times=times,
        values=values[rows],
        row_covariates=np.where(np.isnan(own), interpolate(covariates, times), own),
        covariates=covariates,
        resets=last_of_each_time(times),
        columns=system.columns,
        time_column=" and ".join(table.names[each] or "(unnamed)" for each in time_columns),
        used={name: table.names[position] for name, position in columns.items()},
        ignored=tuple(name for each, name in enumerate(table.names) if name and each not in read),
    )

    def place(row: int, name: str) -> str:
        return f"{table.place(columns[name])(rows[row])} (time {clock.describe(times[row])})"

    check_coverage(system, series)
    check_values(system, series, place)
    return replace(series, values=tidy_values(system, series, place))


def not_time(system: System, table: Table, columns: dict[str, int]) -> set[int]:
    """The model's columns are not the time, save a covariate such as "year" that has no rival."""
    others = (name for each, name in enumerate(table.names) if each not in columns.values())
    if any(time_rank(name) > 1 for name in others):
        return set(columns.values())
    return {columns[name] for name in columns if name in system.columns or time_rank(name) < 2}


def _stack(columns: list[np.ndarray], rows: int) -> np.ndarray:
    return np.column_stack(columns) if columns else np.empty((rows, 0))


def match_columns(system: System, table: Table, names: Iterable[str]) -> dict[str, int]:
    """Return the position in the table of each of the model's names."""
    columns: dict[str, int] = {}
    for name in names:
        kind = "covariate" if name in system.covariates else "observation"
        position = table.find(name, f"for that {kind} of {system.source}")
        for other, taken in columns.items():
            if taken == position and other != name:
                raise DataError(
                    f'{table.source}: the column "{table.names[position]}" matches both "{other}" '
                    f'and "{name}" in {system.source}. Give each a column, spelt as in the model.'
                )
        columns[name] = position
    return columns


def start_clock(system: System, labels: pd.Index, source: str) -> tuple[Clock, float]:
    """Return the model's clock for these times, and `t0` on that clock."""
    t0, unit = system.t0, system.time_unit
    has_dates = isinstance(labels, pd.DatetimeIndex)
    if not isinstance(t0, datetime | str):
        if has_dates:
            raise DataError(
                f"{source}: the time {describe_date(labels[0])} is a date, but t0 in "
                f'{system.source} is the number {t0:g}. Make t0 a date or "first", or give the '
                "times as numbers."
            )
        return Clock(None, unit), float(t0)
    if t0 == "first" and not has_dates:
        return Clock(None, unit), float(Clock(None, unit).to_numbers(labels).min())
    origin = labels.min() if t0 == "first" else pd.Timestamp(t0)
    if has_dates and origin.tz is None and labels.tz is not None:
        origin = origin.tz_localize(labels.tz, ambiguous=True, nonexistent="shift_forward")
    if origin.tz is not None:
        origin = origin.tz_convert(timezone(origin.utcoffset()))
    return Clock(origin.as_unit("us").to_pydatetime(), unit), 0.0


def _check_start(
    system: System, table: Table, clock: Clock, t0: float, times: np.ndarray, values: np.ndarray
) -> None:
    early = times < t0
    if system.covariates and not early.all():
        early &= ~np.isnan(values).all(axis=1)
    if early.any():
        row = int(np.where(early, times, np.inf).argmin())
        raise DataError(
            f"{table.where(row)}: the time {clock.describe(times[row])} is before t0 = "
            f'{clock.describe(t0)} in {system.source}. Move t0 back, set t0 = "first", or delete '
            "the earlier rows."
        )
    first, last = times.min(), times.max()

    if system.t0 == 0 and first >= 1000 and last <= 2500 and first > last - first:
        warnings.warn(
            f"{table.source}: the times, {first:g} to {last:g}, look like calendar years, but "
            f"t0 = 0 in {system.source}, so the model runs for {first:g} years before the first "
            f'row. You may want t0 = "first" or t0 = {first - 1:g}.',
            stacklevel=3,
        )
    elif system.t0 == 0 and first > 100 * (last - first) > 0:
        warnings.warn(
            f"{table.source}: the times run from {first:.15g} to {last:.15g}, far from t0 = 0 in "
            f'{system.source}. If they count from another origin, set t0 = "first".',
            stacklevel=3,
        )
