"""When events fire, and what the observations at those times see."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from pmmh import limits
from pmmh.data.clock import Clock
from pmmh.data.discrete import slack_of
from pmmh.data.files.cells import Place
from pmmh.data.series import Amounts, Series
from pmmh.errors import DataError, ModelError
from pmmh.model.functions import Where, maximum, minimum
from pmmh.model.system import Event, System, amount_symbol


class Firings(NamedTuple):
    event: Event
    times: np.ndarray  # increasing
    amounts: np.ndarray  # its column's values, or ones


def event_columns(system: System) -> list[str]:
    return list(dict.fromkeys(each.column for each in system.events if each.column))


def make_amounts(
    system: System, clock: Clock, t0: float, times: np.ndarray, cells: np.ndarray, place: Place
) -> Amounts:
    """Take the cells that are present and not 0. The rows may be in any order."""
    rows = np.argsort(times, kind="stable")
    rows = rows[np.nan_to_num(cells[rows]) != 0]
    for row in rows[np.isinf(cells[rows])]:
        raise DataError(f"{place(row)}: an event's amount must be finite.")
    for row in rows[times[rows] < t0]:
        raise DataError(
            f"{place(row)}: this event at time {clock.describe(times[row])} is before t0 = "
            f"{clock.describe(t0)} in {system.source}. Move t0 back, or delete the row."
        )
    for row in rows[_repeats(times[rows]) >= limits.FIRINGS_AT_ONE_TIME]:
        raise DataError(
            f"{place(row)}: over {limits.FIRINGS_AT_ONE_TIME} rows give an amount at time "
            f"{clock.describe(times[row])}. Add them up into one row."
        )
    return Amounts(times[rows], cells[rows])


def _repeats(times: np.ndarray) -> np.ndarray:
    """For each of these sorted times, how many equal ones come before it."""
    return np.arange(len(times)) - np.searchsorted(times, times)


def firings(system: System, series: Series) -> Iterator[Firings]:
    """From `t0` to the last row, in the order in which those at one time run.

    An event whose column has two rows at one time is listed twice, and so on.
    """
    end = series.times[-1] + slack_of(system, series)
    for event in {each.name: each for each in system.events}.values():
        if event.column is None:
            times = _scheduled(system, event, series, end)
            yield Firings(event, times, np.ones(len(times)))
            continue
        times, amounts = series.amounts[event.column]
        repeats = _repeats(times)
        for repeat in range(repeats.max(initial=0) + 1):
            chosen = (repeats == repeat) & (times <= end)
            yield Firings(event, times[chosen], amounts[chosen])


def _scheduled(system: System, event: Event, series: Series, end: float) -> np.ndarray:
    times = np.array(event.at)
    tolerance = slack_of(system, series)
    start, end = series.t0 - tolerance, min(end, event.until + tolerance)
    if event.every is not None:
        with np.errstate(over="ignore", invalid="ignore"):
            firsts = np.maximum(np.floor((start - times) / event.every), 0)
            counts = np.maximum(np.floor((end - times) / event.every) + 2 - firsts, 0)
        if not (count := (counts - 1).sum()) <= limits.FIRINGS:
            raise ModelError(
                f"{system.source}, [events] {event.name}: it would happen {count:.3g} times by "
                f"time {series.clock.describe(end - tolerance)}, and the limit is "
                f"{limits.FIRINGS:,}. Make every longer, or write a steady flow in [equations]."
            )
        runs = zip(times, firsts, counts, strict=True)
        times = np.concatenate([at + event.every * (k + np.arange(n)) for at, k, n in runs])
    return np.unique(times[(times >= start) & (times <= end)])


def with_firings(system: System, events: tuple[Event, ...], observed_after: bool) -> System:
    """`system` with the `events` that `firings` listed, for kernels.

    With `observed_after`, its observations are functions of the state before any event, and make
    the jumps that they see themselves. So a bridge aims, and pins, through those jumps.
    """
    names = tuple(each.name for each in events)
    rewrite = observed_after and not _observes_jumps(system)
    if not rewrite and len(names) == len(system.events):
        return system
    return _with_firings(system, names, rewrite)


def _observes_jumps(system: System) -> bool:
    amounts = [amount_symbol(i) for i in range(len(system.events))]
    return any(x.has(*amounts) for each in system.observations for x in each.arguments)


@functools.lru_cache(maxsize=32)
def _with_firings(system: System, names: tuple[str, ...], rewrite: bool) -> System:
    by_name = {each.name: each for each in system.events}
    system = replace(system, events=tuple(by_name[name] for name in names))
    if not rewrite:
        return system
    # An `Exact` value can be pinned only while it is linear in the state.
    seen = {family: _seen(system, clipped=family != "Exact") for family in ("Exact", "")}
    observations = (
        replace(
            each,
            arguments=tuple(x.xreplace(seen.get(each.family, seen[""])) for x in each.arguments),
        )
        for each in system.observations
    )
    return replace(system, observations=tuple(observations))


def _seen(system: System, *, clipped: bool) -> dict[sympy.Expr, sympy.Expr]:
    """Each state after those events that observations see, from the state before them."""
    states = {each.name: each for each in system.states}
    seen = {each.symbol: each.symbol for each in system.states}
    for i, event in enumerate(system.events):
        amount = amount_symbol(i)
        before = {**seen, event.amount: amount} if event.amount else dict(seen)
        for name, change in event.changes.items() if event.observed_after else ():
            state, value = states[name], change.xreplace(before)
            if clipped and state.lower > -np.inf:
                value = maximum(value, sympy.Float(state.lower))
            if clipped and state.upper < np.inf:
                value = minimum(value, sympy.Float(state.upper))
            seen[state.symbol] = Where(0, amount**2, value, before[state.symbol])
    return seen
