"""A table of its own for covariates and events' amounts, whose times are not rows of the data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmmh.data.clock import Clock, merge_close
from pmmh.data.covariates import make_covariate
from pmmh.data.events import event_columns, make_amounts
from pmmh.data.files.names import listing, matches
from pmmh.data.files.reading import open_table
from pmmh.data.files.table import Table
from pmmh.data.files.time_column import find_time, read_times
from pmmh.data.matching import match_columns, not_time
from pmmh.data.series import Amounts, Covariate
from pmmh.errors import DataError, Doubt
from pmmh.model.system import System


class Inputs(NamedTuple):
    """The covariates and amounts that one table holds."""

    times: np.ndarray  # (row of the table,)
    cells: dict[str, np.ndarray]
    covariates: dict[str, Covariate]
    amounts: dict[str, Amounts]
    doubts: tuple[Doubt, ...] = ()  # about all that has been read from the table

    def at_rows(self, name: str, times: np.ndarray) -> np.ndarray:
        """A covariate at these sorted times. Replicates keep their own cells, if the rows match."""
        values = self.covariates[name].at_or_nan(times)
        rows = np.argsort(self.times, kind="stable")
        rows = rows[np.isin(self.times[rows], times)]
        if not np.array_equal(self.times[rows], times):
            return values
        return np.where(np.isnan(self.cells[name][rows]), values, self.cells[name][rows])


def input_names(system: System) -> list[str]:
    return list(dict.fromkeys([*system.covariates, *event_columns(system)]))


def read_inputs(
    system: System,
    table: Table,
    columns: dict[str, int],
    clock: Clock,
    t0: float,
    times: np.ndarray,
) -> Inputs:
    """Read those of these columns that are covariates or amounts."""
    cells = {name: table.numbers(columns[name]) for name in input_names(system) if name in columns}
    covariates = {
        name: make_covariate(system, name, clock, times, cells[name], table.place(columns[name]))
        for name in system.covariates
        if name in cells
    }
    amounts = {
        name: make_amounts(system, clock, t0, times, cells[name], table.place(columns[name]))
        for name in event_columns(system)
        if name in cells
    }
    return Inputs(times, cells, covariates, amounts, tuple(table.doubts))


class CovariateTable:
    """It must have the `needed` columns, and at least one that the model uses."""

    def __init__(
        self, system: System, data: Any, needed: tuple[str, ...] = (), **options: Any
    ) -> None:
        names = input_names(system)
        if not names:
            raise DataError(
                f"Covariates were given, but {system.source} has no [covariates] table."
            )
        self.system, self.table = system, open_table(data, source="covariates", **options)
        present = [name for name in names if matches(name, self.table.names)]
        self.columns = match_columns(system, self.table, [*needed, *present] or names)

    def read(self, clock: Clock, t0: float, time: str | None = None) -> Inputs:
        """`time` names the time column, if this table has such a column."""
        table, dated = self.table, clock.origin is not None
        time = time if time and matches(time, table.names) else None
        taken = not_time(self.system, table, self.columns)
        labels = read_times(table, find_time(table, time, taken=taken, dated=dated))
        if isinstance(labels, pd.DatetimeIndex) and not dated:
            raise DataError(
                f"{table.source}: the times are dates, but the model's are numbers. "
                "Give both in the same way."
            )
        times = merge_close(clock.to_numbers(labels), t0)
        return read_inputs(self.system, table, self.columns, clock, t0, times)

    def check_apart_from(self, data: Table) -> None:
        if both := [name for name in self.columns if matches(name, data.names)]:
            raise DataError(
                f"{data.source} and {self.table.source} both have {listing(both)}. "
                "Keep each covariate in one of the two tables."
            )
