"""The times at which something happens: `t0`, rows, events and the starts of windows."""

from dataclasses import dataclass

import numpy as np

from pmmh.data.clock import merge_close, snap
from pmmh.data.covariates import covariates_in, interpolate
from pmmh.data.discrete import check_whole_steps, slack_of
from pmmh.data.events import Firings, firings
from pmmh.data.series import Series
from pmmh.data.windows import windowed
from pmmh.errors import DataError
from pmmh.model.system import Event, System


@dataclass(frozen=True, eq=False)
class Timeline:
    times: np.ndarray  # (moment,), increasing from t0
    covariates: np.ndarray  # (moment, covariate), NaN where not known
    events: tuple[Event, ...]  # in the order in which they run
    amounts: np.ndarray  # (moment, event), 0 where it does not fire
    resets: np.ndarray  # (moment, state): whether a helper of `increment` starts afresh
    tolerance: float  # within which two times are one

    @property
    def inputs(self) -> np.ndarray:
        """(moment, input): what expressions are given besides the state and the time."""
        return np.hstack([self.covariates, self.amounts])

    @property
    def jumps(self) -> np.ndarray:
        """(moment,): whether the state jumps."""
        return np.count_nonzero(np.hstack([self.amounts, self.resets]), axis=1) > 0

    def states_that_jump(self, system: System) -> np.ndarray:
        """(moment, state): whether an event sets it, or it starts afresh."""
        jumps = self.resets.copy()
        for event, amounts in zip(self.events, self.amounts.T, strict=True):
            jumps[np.ix_(amounts != 0, [x.name in event.changes for x in system.states])] = True
        return jumps

    def inputs_at(self, times: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """As `inputs`, at any times, which have these covariates of their own."""
        times = snap(times, self.times, self.tolerance)
        moments = np.searchsorted(self.times, times, side="right") - 1
        amounts = self.amounts[moments] * (self.times[moments] == times)[:, None]
        return np.hstack([covariates, amounts])


def timeline_of(system: System, series: Series) -> Timeline:
    fired = list(firings(system, series))
    starts = [each[~np.isnan(each)] for each in series.windows.T]
    tolerance = slack_of(system, series)
    if system.discrete:
        check_whole_steps(system, series, series.times, "the row")
        for each in fired:
            check_whole_steps(system, series, each.times, f"the event {each.event.name}")
        for each in starts:
            check_whole_steps(system, series, each, "the start of a window")

    rows = np.union1d(series.t0, series.times[series.resets])
    others = np.concatenate([[], *(each.times for each in fired), *starts])
    others = np.setdiff1d(snap(others, rows, tolerance), rows)
    times = np.union1d(rows, merge_close(others, series.t0, tolerance * (1 + system.discrete)))

    def moments(these: np.ndarray) -> np.ndarray:
        return np.searchsorted(times, snap(these, times, np.inf))

    amounts = np.zeros((len(times), len(fired)))
    for i, each in enumerate(fired):
        amounts[moments(each.times), i] = each.amounts
    resets = np.zeros((len(times), len(system.states)), dtype=bool)
    own_starts = dict(zip(windowed(system), starts, strict=True))
    for i, state in enumerate(system.states):
        if state in own_starts:
            resets[moments(own_starts[state]), i] = True
            resets[0, i] = False  # The initial state has seen to it, before any event.
        elif state.reset is not None:
            resets[moments(series.times[series.resets]), i] = True
    covariates = interpolate(series.covariates, times)
    for each in fired:
        _check_covariates(system, series, each, covariates[moments(each.times)])
    events = tuple(each.event for each in fired)
    return Timeline(times, covariates, events, amounts, resets, tolerance)


def _check_covariates(system: System, series: Series, fired: Firings, values: np.ndarray) -> None:
    for name in covariates_in(system, fired.event.changes.values()):
        position = list(system.covariates).index(name)
        for time in fired.times[np.isnan(values[:, position])]:
            raise DataError(
                f"{series.source}: the event {fired.event.name} at time "
                f'{series.clock.describe(time)} needs the covariate "{name}", which '
                f"{series.covariates[position].extent()}. Give it a value there."
            )
