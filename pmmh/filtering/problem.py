"""A model and its data, laid out as the tables that kernels read.

The filter passes through stations in order: the initial draw, then each Euler step and each row
that it stops at. It stops where there is something to weigh, or increments to reset. The steps
from one stop to the next are a leg, and bridges aim at its end.
"""

from typing import NamedTuple

import numpy as np

from pmmh.compiler.ports import Layout
from pmmh.data import Series, step_covariates
from pmmh.data.grid import lay_grid
from pmmh.filtering.exact import check_exact, classify, exact_columns
from pmmh.model.system import System


def step_layout(system: System) -> Layout:
    covariates = len(system.covariates)
    return Layout(
        time=(), dt=(), time_left=(), start_time=(), covariates=covariates, slopes=covariates
    )


def row_layout(system: System) -> Layout:
    for_each_column = ("value", "seen", "side", "early", "aim", "slack", "trace_of_noise")
    return Layout(
        time=(),
        reset=(),
        covariates=len(system.covariates),
        **dict.fromkeys(for_each_column, len(system.columns)),
    )


class Course(NamedTuple):
    steps: np.ndarray  # (step, slot)
    rows: np.ndarray  # (stop, slot)
    legs: np.ndarray  # (stop + 1,): leg i is the steps from legs[i] up to legs[i + 1]
    landings: np.ndarray  # (stop,): whether the leg may end on a bound, or freeze at one

    @property
    def stations(self) -> int:
        return 1 + len(self.steps) + len(self.rows)


class Problem:
    """The course ends at the last observation, unless it is to run `to_the_end` of the series."""

    def __init__(
        self, system: System, series: Series, dt: float, *, to_the_end: bool = False
    ) -> None:
        check_exact(system, series)
        self.system, self.series = system, series
        self.grid = grid = lay_grid(series, dt)

        stops = ~np.isnan(series.values).all(axis=1)
        stops[-1] |= to_the_end
        if system.has_increments:
            stops |= series.resets & np.logical_or.accumulate(stops[::-1])[::-1]
        self.stops = np.flatnonzero(stops)  # rows of the series
        legs = np.append(0, grid.row_nodes[self.stops])

        values = series.values[self.stops]
        exact = classify(system, values)
        rows = row_layout(system).pack(
            len(self.stops),
            time=series.times[self.stops],
            reset=series.resets[self.stops],
            covariates=series.row_covariates[self.stops],
            value=np.nan_to_num(values),
            seen=~np.isnan(values),
            **exact._asdict(),
        )
        starts, ends = grid.times[: legs[-1]], grid.times[1 : legs[-1] + 1]
        covariates, slopes = step_covariates(system, series, starts, ends)
        steps = step_layout(system).pack(
            legs[-1],
            time=starts,
            dt=grid.widths[: legs[-1]],
            time_left=np.repeat(grid.times[legs[1:]], np.diff(legs)) - ends,
            start_time=np.repeat(grid.times[legs[:-1]], np.diff(legs)),
            covariates=covariates,
            slopes=slopes,
        )
        self.course = Course(steps, rows, legs, ((exact.side != 0) | exact.early).any(axis=1))
        self.pinned_at_start = tuple(
            i
            for i in exact_columns(system)
            if len(rows) and legs[1] == 0 and not np.isnan(values[0, i]) and not exact.side[0, i]
        )

    def station_at(self, nodes: np.ndarray) -> np.ndarray:
        """The first station that a particle meets on reaching each of these nodes."""
        return 1 + nodes + np.searchsorted(self.course.legs[1:], nodes)

    def station_of_stop(self, stop: int) -> int:
        return 1 + stop + int(self.course.legs[stop + 1])
