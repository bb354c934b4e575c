"""The windows of `increment(..., over=)`: where each starts, and which rows can have one."""

from collections.abc import Callable

import numpy as np
import sympy

from pmmh.data.covariates import covariates_in
from pmmh.data.discrete import time_seen
from pmmh.data.series import Series
from pmmh.errors import DataError
from pmmh.model.system import State, System

CellPlace = Callable[[int, str], str]  # a row of the series and a model's column -> where it is

# An overlap of this share of a window is put down to rounded times, such as 1891.0833.
_ROUNDED = 2e-3


def windowed(system: System) -> list[State]:
    """The helper states that have a window, in the order of `Series.windows`."""
    return [state for state in system.states if state.over is not None]


def columns_using(system: System, helper: State) -> list[int]:
    return [
        system.columns.index(column)
        for each in system.observations
        if any(x.has(helper.symbol) for x in each.arguments)
        for column in each.columns
    ]


def window_lengths(system: System, helper: State, row_covariates: np.ndarray) -> np.ndarray:
    """`over` at each row, or NaN where it is not known."""
    assert helper.over is not None
    names = covariates_in(system, [helper.over])
    if not names:
        return np.full(len(row_covariates), float(helper.over))
    symbols = [system.symbols[name] for name in names]
    cells = row_covariates[:, [list(system.covariates).index(name) for name in names]]
    lengths, known = np.full(len(cells), np.nan), ~np.isnan(cells).any(axis=1)
    distinct, which = np.unique(cells[known], axis=0, return_inverse=True)
    values = (
        helper.over.xreplace(dict(zip(symbols, map(sympy.Float, each), strict=True)))
        for each in distinct
    )
    lengths[known] = np.array([float(x) if x.is_real else np.nan for x in values])[which.ravel()]
    return lengths


def window_starts(
    system: System, series: Series, seen: np.ndarray, place: CellPlace | None = None
) -> np.ndarray:
    """`Series.windows` for a series in which the cells `seen` (row, column) have values."""
    starts = np.full((len(series.times), len(windowed(system))), np.nan)
    for position, helper in enumerate(windowed(system)):
        columns = columns_using(system, helper)
        rows = np.flatnonzero(seen[:, columns].any(axis=1))
        ends = time_seen(system, series, series.times[rows])
        lengths = window_lengths(system, helper, series.row_covariates[rows])
        first = np.searchsorted(ends, ends)  # of each row's replicates, which share its window
        earliest = np.append(series.t0, ends)[first]
        is_wrong = ~_fits(ends, lengths, earliest) | (lengths != lengths[first])
        if is_wrong.any():
            i, name = int(is_wrong.argmax()), system.columns[columns[0]]
            at = f"{series.source}, {name} at time {series.clock.describe(series.times[rows[i]])}"
            before = ends[i] if lengths[i] != lengths[first[i]] else earliest[i]
            fault = _fault(series, helper, ends[i], lengths[i], before)
            raise DataError(f"{place(rows[i], name) if place else at}: {fault}")
        starts[rows, position] = np.maximum(ends - lengths, earliest)
    return starts


def _fits(end: np.ndarray, length: np.ndarray, earliest: np.ndarray | float) -> np.ndarray:
    return (length > 0) & (length * (1 - _ROUNDED) <= end - earliest)


def _fault(series: Series, helper: State, end: float, length: float, earliest: float) -> str:
    describe, increment = series.clock.describe, f"increment({helper.target})"
    if not 0 < length < np.inf:
        found = "not known" if np.isnan(length) else f"{length:g}"
        return (
            f"the window of {increment}, over={helper.over}, is {found} here. "
            "Give it a positive length in this row."
        )
    window = f"the window of {increment}, {length:g} long, starts at {describe(end - length)}"
    if earliest == series.t0:
        return (
            f"{window}, which is before t0 = {describe(earliest)}. Move t0 back to "
            f"{describe(end - length)}, or leave this value out."
        )
    return (
        f"{window}, and overlaps the column's previous one, which ends at {describe(earliest)}. "
        "Shorten over, or leave one value out. Where windows differ in length, as months do, "
        "make over a covariate."
    )


def countable(system: System, series: Series) -> np.ndarray:
    """The cells (row, column) that data could fill: from the first on, each whose window fits."""
    cells = np.ones(series.values.shape, dtype=bool)
    lengths = np.zeros(series.values.shape)
    for helper in windowed(system):
        columns = columns_using(system, helper)
        own = window_lengths(system, helper, series.row_covariates)
        lengths[:, columns] = np.maximum(
            lengths[:, columns], np.where(own > 0, own, np.nan)[:, None]
        )
    ends = time_seen(system, series, series.times)
    for column in np.flatnonzero(lengths.any(axis=0)):
        earliest, latest = series.t0, series.t0
        for row, (end, length) in enumerate(zip(ends, lengths[:, column], strict=True)):
            earliest = latest if end > latest else earliest
            cells[row, column] = _fits(end, length, earliest)
            latest = end if cells[row, column] else latest
        cells[-1, column] |= not cells[:, column].any()  # so that an error says why none fits
    return cells


def uncounted(system: System, series: Series) -> np.ndarray:
    """The cells (row, column) that need a window, and have none."""
    cells = np.zeros(series.values.shape, dtype=bool)
    for helper, starts in zip(windowed(system), series.windows.T, strict=True):
        cells[:, columns_using(system, helper)] |= np.isnan(starts)[:, None]
    return cells
