"""The forms that `--times` takes."""

import math
import re

import numpy as np
import pandas as pd

from pmmh import limits
from pmmh.data.files.dates import parse_times
from pmmh.model.dates import TIME_UNITS

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MOST_MONTHS = 1200  # in a step that follows the calendar
_RANGES = [rf"({end}):({end})(?::({_NUMBER}))?" for end in (_NUMBER, r"\d{4}-\d\d-\d\d")]


def read_times(text: str, unit: str, discrete: bool = False) -> pd.Index:
    """A range, whose step is in the model's `unit` and is 1 unless given, or a list.

    In a `discrete` model, a step of whole months follows the calendar.
    """
    match = next(filter(None, (re.fullmatch(form, text.strip()) for form in _RANGES)), None)
    try:
        if match is None:
            return parse_times([each.strip() for each in text.split(",")])
        start, end = parse_times([match[1], match[2]])
    except ValueError as error:
        raise ValueError(
            f'--times takes a range such as 1:50:1 or a list such as 1,2,5, not "{text}". {error}'
        ) from None
    is_date, step = isinstance(start, pd.Timestamp), float(match[3] or 1)
    span = (end - start) / TIME_UNITS[unit] if is_date else float(end - start)
    if span < 0 or not 0 < step < math.inf:
        raise ValueError(f"--times {text}: give START:END:STEP, rising by a positive STEP.")
    offsets = steps_within(span, step, f"--times {text}")
    if is_date and discrete and (months := whole_months(step, unit)):
        dates = calendar_steps(start, months, len(offsets) + 1)
        return dates[dates <= end]
    if is_date:
        return start + pd.to_timedelta(offsets * TIME_UNITS[unit].total_seconds(), "s").round("us")
    # Three steps of 0.1 are to be written 0.3.
    return pd.Index(np.round(start + offsets, 9 - math.floor(math.log10(step))))


def steps_within(span: float, step: float, what: str) -> np.ndarray:
    """0, `step`, 2 `step` and so on, up to `span` itself."""
    if span / step > limits.STEPS:
        raise ValueError(
            f"{what} asks for {span / step:.3g} times, and the limit is {limits.STEPS:,}."
        )
    return step * np.arange(int(span / step + 1e-9) + 1)


def whole_months(step: float, unit: str) -> int:
    """The months in a step, or 0 if they are not a whole number."""
    months = step * (TIME_UNITS[unit] / TIME_UNITS["month"])
    return round(months) if months < _MOST_MONTHS and math.isclose(months, round(months)) else 0


def calendar_steps(start: pd.Timestamp, months: int, count: int) -> pd.DatetimeIndex:
    """`start` and the same day of later months, or the last day of those that are too short."""
    return pd.DatetimeIndex([start + pd.DateOffset(months=months * k) for k in range(count)])
