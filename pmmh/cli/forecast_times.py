"""The times that `--until` stands for: those of the data, then more at their usual spacing."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmmh.analysis.prediction.members import labels_of, places_of
from pmmh.analysis.prediction.reach import common_times
from pmmh.analysis.prediction.times import last_time, needs_whole_intervals, usual_spacing
from pmmh.cli.times import calendar_steps, steps_within, whole_months
from pmmh.data import Clock, members_of
from pmmh.data.discrete import slack_of
from pmmh.data.files.dates import parse_times
from pmmh.runs.fit import Fitted


def times_until(fitted: Fitted, labels: list[str] | None, until: str | None) -> pd.Index:
    """For these series, which go on from the one that ends last. New ones follow all the data."""
    data, places = members_of(fitted.data), places_of(fitted)
    chosen = [places[x] for x in labels or () if x in places] or list(range(len(data)))
    if until is None:
        return common_times([data[i] for i in chosen])
    try:
        ends = np.array([data[i].clock.to_numbers([until])[0] for i in chosen])
    except ValueError as error:
        raise ValueError(f"--until {until}: {error}") from None
    left = ends - [data[i].times[-1] for i in chosen]
    if left.max() < 0:
        first = data[chosen[left.argmax()]]
        whose = "every series, the earliest at" if labels_of(fitted) else "the data,"
        last = first.clock.describe(first.times[-1])
        raise ValueError(
            f"--until {until} is before the end of {whose} {last}. Give a later time, or choose "
            "times within the data with --times."
        )
    # A number counts from each series' own start, which may be a different date for each.
    is_date = isinstance(parse_times([until]), pd.DatetimeIndex)
    members = [data[i] if is_date else replace(data[i], clock=Clock()) for i in chosen]
    latest, end = fitted.member(chosen[left.argmin()]), ends[left.argmin()]
    clock = latest.series.clock
    times = clock.to_numbers(common_times(members))
    if left.min() >= 0:
        times = np.append(times, _ahead(latest, end, until))
    else:
        times = np.append(times[times < end], end)
    if not is_date:
        return pd.Index(times)
    return pd.DatetimeIndex(clock.to_labels(times)).tz_localize(
        clock.origin and clock.origin.tzinfo
    )


def _ahead(fitted: Fitted, end: float, until: str) -> np.ndarray:
    """The times after the last row of one series."""
    series, clock = fitted.series, fitted.series.clock
    spacing, last = usual_spacing(fitted), last_time(fitted)
    ahead = last + steps_within(max(end - last, 0), spacing, f"--until {until}")
    if end - ahead[-1] > max(1e-6 * spacing, fitted.problem.grid.timeline.tolerance):
        ahead = np.append(ahead, ahead[-1] + spacing if needs_whole_intervals(fitted) else end)
    if fitted.system.discrete and clock.origin and (months := whole_months(spacing, clock.unit)):
        # A twelfth of a year after 1 January is still in January, and stands for 1 February.
        start = pd.Timestamp(clock.to_labels(series.times)[-1])
        dates = clock.to_numbers(calendar_steps(start, months, len(ahead)))
        is_near = np.abs(dates - ahead) <= slack_of(fitted.system, series)
        ahead = np.where(is_near, dates, ahead)
    return ahead[1:]
