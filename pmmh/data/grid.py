"""The Euler steps between the times at which something happens."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from pmmh import limits
from pmmh.data.clock import merge_close, rounding_error, snap
from pmmh.data.covariates import step_changes
from pmmh.data.discrete import check_own_step, steps_of
from pmmh.data.series import Series
from pmmh.data.timeline import Timeline, timeline_of
from pmmh.errors import DataError, ModelError
from pmmh.model.system import System


@dataclass(frozen=True, eq=False)
class Grid:
    """Equal steps from each knot to the next. Step k runs from node k to node k + 1."""

    dt: float
    times: np.ndarray  # (node,)
    widths: np.ndarray  # (step,)
    starts: np.ndarray  # (step,): when it reads the model, which is just past a switch at its node
    timeline: Timeline
    row_nodes: np.ndarray  # (row of the series,): the node at its time, or the last one before

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The node at each time or the last one before, and whether the time is past that node."""
        return _locate(times, self.times, self.timeline.tolerance)


def _locate(
    times: np.ndarray, nodes: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    times = snap(times, nodes, tolerance)
    found = np.searchsorted(nodes, times, side="right") - 1
    return found, times > nodes[found]


def _reach(timeline: Timeline) -> float:
    """A switch this near another node shares it. Its time has the rounding of a whole formula."""
    return max(timeline.tolerance, 1e-9 * (timeline.times[-1] - timeline.times[0]))


def knots_of(system: System, series: Series, timeline: Timeline) -> np.ndarray:
    """The nodes that a grid has whatever its `dt`."""
    times = timeline.times
    if system.discrete:
        return times
    switches = np.empty(0) if series.switches is None else series.switches
    others = snap(np.append(step_changes(system, series), switches), times, _reach(timeline))
    others = np.setdiff1d(others[(others > times[0]) & (others < times[-1])], times)
    return np.union1d(times, merge_close(others, series.t0, _reach(timeline)))


def lay_grid(system: System, series: Series, dt: float) -> Grid:
    if isinstance(dt, bool) or not isinstance(dt, Real) or not 0 < dt < np.inf:
        raise ModelError(f"dt must be a positive number, not {dt!r}.")
    if system.discrete:
        check_own_step(system, dt)
    timeline = timeline_of(system, series)
    knots = knots_of(system, series, timeline)
    counts = _whole_steps(series, knots, dt) if system.discrete else _fewest_steps(knots, dt)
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
    starts = times.copy()
    if system.discrete:  # whatever rounding, or the calendar, has done to the times of its rows
        widths = np.full(len(widths), float(dt))
        starts = steps_of(system, series).time_of(np.arange(len(times)))
    elif series.switches is not None:
        # At t = 5 itself, t > 5 is still false, and rounding may decide any other comparison.
        nodes, _ = _locate(series.switches, times, _reach(timeline))
        starts[nodes] = np.maximum(times[nodes], series.switches) + timeline.tolerance
    row_nodes, _ = _locate(series.times, times, timeline.tolerance)
    return Grid(float(dt), times, widths, starts[:-1], timeline, row_nodes)


def _fewest_steps(knots: np.ndarray, dt: float) -> np.ndarray:
    return np.maximum(np.ceil((np.diff(knots) * (1 - 1e-9) - rounding_error(knots)) / dt), 1)


def _whole_steps(series: Series, knots: np.ndarray, dt: float) -> np.ndarray:
    counts = np.diff(np.round((knots - series.t0) / dt))
    for i in np.flatnonzero(counts == 0):
        first, second = map(series.clock.describe, knots[i : i + 2])
        raise DataError(
            f"{series.source}: the times {first} and {second} fall on one step of a discrete "
            f"model with dt = {dt:g}. Make them equal, or whole steps apart."
        )
    return counts
