"""A table of its own for covariates and events' amounts, whose times are not rows of the data."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmmh.data.clock import Clock, merge_close
from pmmh.data.covariates import make_covariate
from pmmh.data.events import event_columns, make_amounts
from pmmh.data.files.cells import quote
from pmmh.data.files.names import listing, matches, names_subjects, time_rank
from pmmh.data.files.reading import open_table
from pmmh.data.files.table import Table
from pmmh.data.files.time_column import find_time, read_times
from pmmh.data.labels import a_few, label_in, rows_by_label
from pmmh.data.matching import find_series, match_columns, not_time
from pmmh.data.rows import Rows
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


def read_inputs(system: System, rows: Rows, clock: Clock, t0: float, times: np.ndarray) -> Inputs:
    """The covariates and amounts in these rows, which have these model times."""
    cells = rows.cells
    covariates = {
        name: make_covariate(system, name, clock, times, cells[name], rows.place(name))
        for name in system.covariates
        if name in cells
    }
    amounts = {
        name: make_amounts(system, clock, t0, times, cells[name], rows.place(name))
        for name in event_columns(system)
        if name in cells
    }
    return Inputs(times, cells, covariates, amounts, tuple(rows.table.doubts))


def open_covariates(system: System, covariates: Any, **options: Any) -> "CovariateTable | None":
    """Open a table once, to pass it as `covariates` for many series. Each takes its own rows."""
    if covariates is None or isinstance(covariates, CovariateTable):
        return covariates
    return CovariateTable(system, covariates, **options)


class CovariateTable:
    """Without the column that names the series, it serves them all."""

    def __init__(self, system: System, data: Any, **options: Any) -> None:
        names = input_names(system)
        if not names:
            raise DataError(
                f"Covariates were given, but {system.source} has no [covariates] table."
            )
        table = open_table(data, source="covariates", series=system.series, **options)
        self.system, self.table, self._time = system, table, options.get("time")
        self.columns = match_columns(system, table, (x for x in names if matches(x, table.names)))
        self._series_column: list[int] = []
        self.series: dict[str, np.ndarray] | None = None  # the rows of each
        if system.series and matches(system.series, table.names):
            self._series_column = [find_series(system, table)]
            self.series = rows_by_label(table, *self._series_column)
        self._rows: dict[bool, Rows] = {}
        self._for_all: dict[tuple[str, float], Inputs] = {}  # by the clock and t0

    def require(self, needed: Sequence[str] = ()) -> "CovariateTable":
        """It must have the `needed` columns, and at least one that the model uses."""
        if absent := [name for name in needed if name not in self.columns]:
            match_columns(self.system, self.table, absent)
        if not self.columns:
            match_columns(self.system, self.table, input_names(self.system))
        return self

    def read(self, clock: Clock, t0: float, label: str | None = None) -> Inputs:
        """What it holds for the series with this label."""
        if self.series is not None:
            return self._read(clock, t0, label)
        if (start := (repr(clock), t0)) not in self._for_all:
            self._for_all[start] = self._read(clock, t0, label)
        return self._for_all[start]

    def _read(self, clock: Clock, t0: float, label: str | None) -> Inputs:
        dated = clock.origin is not None
        if dated not in self._rows:
            times = self._times_if_needed(dated)
            self._rows[dated] = Rows.of(self.table, self.columns, times, input_names(self.system))
        rows = replace(self._rows[dated], label=label)
        if self.series is not None and label is not None:
            rows = rows.of_series(label, self.series.get(label, np.empty(0, dtype=int)))
        if rows.times is None or not len(rows.times):
            times = np.full(len(rows.positions), t0)
        else:
            times = merge_close(clock.to_numbers(rows.times), t0)
        return read_inputs(self.system, rows, clock, t0, times)

    def doubts_for(self, labels: Sequence[str], others: Sequence[str] = ()) -> Iterator[Doubt]:
        """Signs that rows meant for these series miss them. It may have rows for `others` too."""
        table, known = self.table, {*labels, *others}
        if self.series is not None:
            strays = [x for x in self.series if x not in known]
            if strays and (left_out := [x for x in labels if x not in self.series]):
                yield Doubt(
                    "labels",
                    f"{table.source} has no rows for the series {a_few(left_out)}, and its rows "
                    f"for {a_few(strays)} are not used.",
                    "Labels are text, so 007 is not 7: spell them alike. If they are meant as they "
                    "are, delete the rows that are not used.",
                )
            return
        for i, name in enumerate(table.names):
            if i in self.columns.values() or time_rank(name) or not name:
                continue
            found = set(map(label_in, table.columns[i]))
            if (found == known and len(known) > 1) or (names_subjects(name) and found & known):
                yield Doubt(
                    "labels",
                    f"{table.source}: the column {quote(name)} seems to name series, but is "
                    "ignored, so every row serves all the series.",
                    f"Call it {quote(self.system.series)}, or delete it.",
                )

    def _times_if_needed(self, dated: bool) -> pd.Index | None:
        """With one row for each series, covariates are constants. A date there may be a birth's."""
        try:
            return self._times(dated)
        except DataError as error:
            has_events = not self.columns.keys().isdisjoint(event_columns(self.system))
            if not self.system.series or has_events or matches("time", self.table.names):
                raise
            if len(self.table.labels) == (1 if self.series is None else len(self.series)):
                return None
            raise DataError(
                f"{error} Constants need no time, but one row for each series, with its label in "
                f"a column {quote(self.system.series)}."
            ) from None

    def _times(self, dated: bool) -> pd.Index:
        table = self.table
        time = self._time if self._time and matches(self._time, table.names) else None
        taken = not_time(self.system, table, self.columns).union(self._series_column)
        labels = read_times(table, find_time(table, time, taken=taken, dated=dated))
        if isinstance(labels, pd.DatetimeIndex) and not dated:
            raise DataError(
                f"{table.source}: the times are dates, but the model's are numbers. "
                "Give both in the same way."
            )
        return labels

    def check_apart_from(self, data: Table) -> None:
        both = [name for name in self.columns if matches(name, data.names)]
        if both := [name for name in both if name != self.system.series]:
            raise DataError(
                f"{data.source} and {self.table.source} both have {listing(both)}. "
                "Keep each covariate in one of the two tables."
            )
