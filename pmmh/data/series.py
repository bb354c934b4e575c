"""Data as a model sees it: numbers, in the model's time and the order of its columns."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pmmh.data.clock import Clock, rounding_error
from pmmh.errors import DataError, Doubt


@dataclass(frozen=True, eq=False)
class Covariate:
    """A known function of time, interpolated between its values."""

    name: str
    interpolation: str  # "linear" or "step"
    times: np.ndarray  # increasing
    values: np.ndarray
    clock: Clock = field(default_factory=Clock)  # for messages
    held: bool = False  # whether it keeps its first and last values beyond their times

    def at(self, times: Any) -> np.ndarray:
        """Return the values at these model times, or raise `DataError` if one is out of range."""
        times = np.asarray(times, dtype=float)
        values = self.at_or_nan(times)
        if np.isnan(values).any():
            needed = self.clock.describe(times[np.isnan(values)].flat[0])
            raise DataError(
                f'The covariate "{self.name}" is needed at time {needed}, but {self.extent()}. '
                "Give it a value there."
            )
        return values

    def at_or_nan(self, times: np.ndarray) -> np.ndarray:
        """Return the values, with NaN outside the range. A step counts from its own time on."""
        if not len(self.times):
            return np.full(times.shape, np.nan)
        tolerance = rounding_error(self.times)
        if self.interpolation == "step":
            values = self.values[np.searchsorted(self.times, times + tolerance, side="right") - 1]
            values = np.where(times < self.times[0], self.values[0], values)
        else:
            values = np.interp(times, self.times, self.values)
        if self.held:
            return values
        inside = (times >= self.times[0] - tolerance) & (times <= self.times[-1] + tolerance)
        return np.where(inside, values, np.nan)

    def extent(self) -> str:
        """Say, for a message, where the covariate is known."""
        if not len(self.times):
            return "has no values"
        first, last = map(self.clock.describe, self.times[[0, -1]])
        return f"is known only from {first} to {last}"


class Amounts(NamedTuple):
    """The cells of an event's column that are present and not 0."""

    times: np.ndarray  # sorted
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Series:
    """Checked observations, sorted by time.

    Rows that share a time are replicates. Among them each `Exact` value stands once, in the first.
    Rows with nothing observed are kept, because they shape the grid and reset increments.
    """

    source: str  # what error messages call the data
    clock: Clock
    t0: float
    times: np.ndarray  # (row,)
    values: np.ndarray  # (row, column), NaN where missing
    censored: np.ndarray  # (row, column): -1 if the truth is below the value, 1 if above, else 0
    row_covariates: np.ndarray  # (row, covariate): the row's own cell, or else interpolated, or NaN
    covariates: tuple[Covariate, ...]
    resets: np.ndarray  # (row,): whether increments without a window start afresh after this row
    windows: np.ndarray  # (row, increment with a window): its start, or NaN if the row has no count
    columns: tuple[str, ...]  # the model's names for the columns of `values`
    amounts: dict[str, Amounts] = field(default_factory=dict)  # by the column of an event
    switches: np.ndarray | None = None  # in time, which a grid with a chosen dt has among its nodes
    time_column: str = "time"
    used: dict[str, str] = field(default_factory=dict)  # the model's name -> the data's column
    ignored: tuple[str, ...] = ()
    sources: dict[str, str] = field(default_factory=dict)  # of the names from another table
    doubts: tuple[Doubt, ...] = ()  # those that only the table could show
    label: str | None = None  # if it is one of several


def with_switches(series: Series, switches: Any) -> Series:
    return replace(series, switches=None if switches is None else np.array(switches, dtype=float))


def last_of_each_time(times: np.ndarray) -> np.ndarray:
    return np.diff(times, append=np.inf) > 0
