"""Increments with `over` at any times: each counts over the window that ends at its own time.

A filter's helper state serves only the windows of the data. Others may overlap, so they are
differences of a running total.
"""

import numpy as np

from pmmh.data import Series
from pmmh.data.clock import snap
from pmmh.data.discrete import time_seen
from pmmh.data.grid import Grid
from pmmh.data.windows import window_lengths, windowed
from pmmh.model.system import System


class TrailingWindows:
    """`times` are the rows' own, followed by all the others at which a path is needed."""

    def __init__(self, system: System, series: Series, grid: Grid, rows: np.ndarray) -> None:
        self._system, self._count, timeline = system, len(rows), grid.timeline
        ends = time_seen(system, series, series.times[rows])
        # For each helper: which rows have a window, and the places in `times` of starts and resets.
        self._places: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self.times = series.times[rows]
        for helper, fitted in zip(windowed(system), series.windows[rows].T, strict=True):
            i = system.states.index(helper)
            lengths = window_lengths(system, helper, series.row_covariates[rows])
            starts = np.where(np.isnan(fitted), ends - lengths, fitted)
            starts = snap(starts, grid.times, timeline.tolerance)
            fits = (lengths > 0) & (starts >= series.t0)
            resets = timeline.times[timeline.resets[:, i]]
            places = self._add(np.where(fits, starts, series.t0)), self._add(resets)
            self._places[i] = fits, *places
        self.times = snap(self.times, grid.times, timeline.tolerance)
        self._t0 = series.t0

    def _add(self, times: np.ndarray) -> np.ndarray:
        self.times = np.append(self.times, times)
        return np.arange(len(self.times) - len(times), len(self.times))

    def at_rows(self, arrived: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """The `observed` states (state, path, time) at the rows, each helper with its window."""
        result, states = observed[..., : self._count].copy(), self._system.states
        for i, (fits, starts, resets) in self._places.items():
            if states[i].target in self._system.state_names:  # it holds the state at the start
                j = self._system.state_names.index(states[i].target)
                # As for any increment, an event at t0 counts.
                begun = np.where(
                    self.times[starts] == self._t0, *(x[j][:, starts] for x in (arrived, observed))
                )
                value = np.clip(begun, states[j].lower, states[j].upper)
            else:
                banked = np.cumsum(np.pad(arrived[i][:, resets], ((0, 0), (1, 0))), axis=1)
                total = arrived[i] + banked[:, np.searchsorted(self.times[resets], self.times)]
                value = total[:, : self._count] - total[:, starts]
            result[i] = np.where(fits, value, np.nan)
        return result
