"""A model and its data, laid out as the tables that kernels read.

The filter visits the rows that have something to weigh, or increments to reset. Interval i is the
Euler steps that lead to row i, and bridges aim at its end. The stages are all that a particle goes
through, in order: its initial draw, then each step and each row.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pmmh.compiler.ports import Layout
from pmmh.data import Series, step_covariates
from pmmh.data.grid import lay_grid
from pmmh.filtering.exact import ExactValues, check_exact, classify, exact_columns
from pmmh.filtering.workspace import Schedule
from pmmh.model.system import System


def step_layout(system: System) -> Layout:
    covariates = len(system.covariates)
    return Layout(
        time=(), dt=(), time_left=(), start_time=(), covariates=covariates, slopes=covariates
    )


def row_layout(system: System) -> Layout:
    for_each_column = ("value", "seen", *ExactValues._fields)
    return Layout(
        time=(),
        reset=(),
        covariates=len(system.covariates),
        **dict.fromkeys(for_each_column, len(system.columns)),
    )


class Problem:
    """The schedule ends at the last observation, unless it is to run `to_the_end` of the series."""

    def __init__(
        self, system: System, series: Series, dt: float, *, to_the_end: bool = False
    ) -> None:
        check_exact(system, series)
        self.system, self.series = system, series
        self.grid = grid = lay_grid(series, dt)

        visited = ~np.isnan(series.values).all(axis=1)
        visited[-1] |= to_the_end
        if system.has_increments:
            visited |= series.resets & np.logical_or.accumulate(visited[::-1])[::-1]
        self.series_rows = np.flatnonzero(visited)
        first_steps = np.append(0, grid.row_nodes[self.series_rows])

        values = series.values[self.series_rows]
        exact = classify(system, values, np.diff(first_steps), grid.times[first_steps[1:]])
        rows = row_layout(system).pack(
            len(self.series_rows),
            time=series.times[self.series_rows],
            reset=series.resets[self.series_rows],
            covariates=series.row_covariates[self.series_rows],
            value=np.nan_to_num(values),
            seen=~np.isnan(values),
            **exact._asdict(),
        )
        starts, ends = grid.times[: first_steps[-1]], grid.times[1 : first_steps[-1] + 1]
        covariates, slopes = step_covariates(system, series, starts, ends)
        steps = step_layout(system).pack(
            first_steps[-1],
            time=starts,
            dt=grid.widths[: first_steps[-1]],
            time_left=np.repeat(grid.times[first_steps[1:]], np.diff(first_steps)) - ends,
            start_time=np.repeat(grid.times[first_steps[:-1]], np.diff(first_steps)),
            covariates=covariates,
            slopes=slopes,
        )
        self.schedule = Schedule(
            steps, rows, first_steps, ((exact.side != 0) | exact.early).any(axis=1)
        )
        self.pinned_at_start = tuple(
            i
            for i in exact_columns(system)
            if len(rows)
            and first_steps[1] == 0
            and not np.isnan(values[0, i])
            and not exact.side[0, i]
        )

    @property
    def grid_settings(self) -> dict[str, Any]:
        """What a fit or a checkpoint stores, in plain JSON values, to lay the same grid again."""
        return {"dt": self.grid.dt}

    @classmethod
    def restored(cls, system: System, series: Series, settings: Mapping[str, Any]) -> "Problem":
        """On the grid that `grid_settings` described, in this release or an earlier one."""
        return cls(system, series, settings["dt"])

    def stage_at(self, nodes: np.ndarray) -> np.ndarray:
        """The first stage that a particle meets on reaching each of these nodes."""
        return 1 + nodes + np.searchsorted(self.schedule.first_steps[1:], nodes)

    def stage_of_row(self, interval: int) -> int:
        return 1 + interval + int(self.schedule.first_steps[interval + 1])
