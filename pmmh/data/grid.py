"""The Euler steps between the times in the data."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from pmmh import limits
from pmmh.data.clock import rounding_error
from pmmh.data.series import Series
from pmmh.errors import ModelError


@dataclass(frozen=True, eq=False)
class Grid:
    """Equal steps within each interval. Step k runs from node k to node k + 1."""

    dt: float
    times: np.ndarray  # (node,)
    widths: np.ndarray  # (step,)
    row_nodes: np.ndarray  # (row of the series,): the node at its time, or the last one before


def count_steps(series: Series, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the intervals, from `t0` on, and the number of steps in each."""
    knots = np.union1d(series.t0, series.times[series.resets])
    ratios = (np.diff(knots) * (1 - 1e-9) - rounding_error(knots)) / dt
    return knots, np.maximum(np.ceil(ratios), 1)


def lay_grid(series: Series, dt: float) -> Grid:
    if isinstance(dt, bool) or not isinstance(dt, Real) or not 0 < dt < np.inf:
        raise ModelError(f"dt must be a positive number, not {dt!r}.")
    knots, counts = count_steps(series, dt)
    if counts.sum() > limits.STEPS:
        first, last = map(series.clock.describe, knots[[0, -1]])
        raise ModelError(
            f"dt = {dt:g} needs {counts.sum():.3g} Euler steps from t0 = {first} to {last}, and "
            f"the limit is {limits.STEPS:,}. Use a larger dt, and check t0 and the unit of time."
        )
    counts = counts.astype(np.int64)
    widths = np.repeat(np.diff(knots) / counts, counts)
    within = np.arange(len(widths)) - np.repeat(np.cumsum(counts) - counts, counts)
    times = np.append(np.repeat(knots[:-1], counts) + within * widths, knots[-1])
    row_nodes = np.searchsorted(times, series.times, side="right") - 1
    return Grid(float(dt), times, widths, row_nodes)
