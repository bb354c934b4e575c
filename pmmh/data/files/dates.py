"""Dates as people and spreadsheets spell them."""

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd

from pmmh.data.files.cells import Place, is_missing, is_number, quote, to_numbers
from pmmh.errors import DataError

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"\s?(?P<half>[ap]m)?\s?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
)
CLOCK_TIME = re.compile(_CLOCK, re.IGNORECASE)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{form}(?:(?:t|,? +){_CLOCK})?")
    for form in (
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<next>\d\d?)(?P=mark) ?{_YEAR}",
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-z]{{3,9}})\.?,?[-/ ]?{_YEAR}",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.?[- ](?P<year>\d{4})",
    )
]
_ISO = re.compile(r"\d{4}-(?:\d\d-\d\d|W\d\d(?:-\d)?)(?:[T ]\d\d:|$)|\d{8}(?:T|$)")
_COMPACT = re.compile(r"(?:1[89]|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")


def _match(text: str) -> re.Match[str] | None:
    text = text.strip().lower()
    return next((match for form in _FORMS if (match := form.fullmatch(text))), None)


def is_date(cell: Any) -> bool:
    """Say whether a cell has the form of a date, be it a real one or not."""
    if not isinstance(cell, str):
        return isinstance(cell, date | np.datetime64) and not is_missing(cell)
    return not is_number(cell.strip()) and bool(_ISO.match(cell.strip()) or _match(cell))


def are_compact_dates(cells: Sequence[Any]) -> bool:
    """Say whether every cell reads like 20200131. As numbers, such times would leap."""
    return all(_COMPACT.fullmatch(str(cell).strip().removesuffix(".0")) for cell in cells)


def to_dates(cells: Sequence[Any], dayfirst: bool | None, place: Place) -> pd.DatetimeIndex:
    """Read a column of dates. If they have UTC offsets, all are moved to that of the first."""
    if dayfirst is None:
        dayfirst = _find_order(cells, place)
    dates = []
    for row, cell in enumerate(cells):
        try:
            dates.append(_to_date(cell, dayfirst))
            if (dates[-1].tzinfo is None) != (dates[0].tzinfo is None):
                raise DataError(
                    f"{place(row)}: only one of {quote(cell)} and {quote(cells[0])} has a UTC "
                    "offset. Give one for every time, or for none."
                )
        except DataError:
            raise
        except (ValueError, KeyError, OverflowError):
            raise DataError(
                f"{place(row)}: {quote(cell)} is not a date. Write dates in one form, such as "
                "2020-03-31, or give their order with dayfirst= (--dayfirst or --monthfirst)."
            ) from None
    offset = dates[0].utcoffset()
    if offset is None:
        return pd.DatetimeIndex(dates, dtype="datetime64[us]")
    return pd.DatetimeIndex(dates, dtype="datetime64[us, UTC]").tz_convert(timezone(offset))


def _find_order(cells: Sequence[Any], place: Place) -> bool:
    """Say whether days come before months, from a day past the 12th."""
    doubtful = None
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and (match := _FORMS[0].fullmatch(cell.strip().lower())):
            first, second = int(match["first"]), int(match["next"])
            if max(first, second) > 12:
                return first > 12
            # No country writes the month first with points.
            if doubtful is None and first != second and match["mark"] != ".":
                doubtful = row
    if doubtful is None:
        return True
    raise DataError(
        f"{place(doubtful)}: {quote(cells[doubtful])} could have the day or the month first, and "
        "no other date settles it. Pass dayfirst=True (--dayfirst) or dayfirst=False "
        "(--monthfirst), or write dates as 2020-03-31."
    )


def _to_date(cell: Any, dayfirst: bool) -> datetime:
    if not isinstance(cell, str) and isinstance(cell, date | np.datetime64):
        return pd.Timestamp(cell).as_unit("us").to_pydatetime()
    text = str(cell).strip().removesuffix(".0")
    if _ISO.match(text):
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass  # It may end in "PM" or "UTC".
    if not (match := _match(str(cell))):
        raise ValueError(text)
    part = match.groupdict()
    if "first" in part:
        part["day"], part["month"] = (part["first"], part["next"])[:: 1 if dayfirst else -1]
    year, hour = int(part["year"]), int(part["hour"] or 0)
    if len(part["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # as in POSIX
    if part["half"]:
        hour = hour % 12 + 12 * (part["half"] == "pm")
    zone = part["zone"] and ("+00" if part["zone"].isalpha() else part["zone"])
    return datetime(
        year,
        int(part["month"]) if part["month"].isdigit() else _MONTHS[part["month"]],
        int(part.get("day", 1)),
        hour,
        int(part["minute"] or 0),
        int(part["second"] or 0),
        int((part["fraction"] or "")[:6].ljust(6, "0")),
        datetime.fromisoformat(f"2000-01-01T00:00{zone}").tzinfo if zone else None,
    )


def parse_times(times: Any) -> pd.Index:
    """Check the times given to a function, and return them as numbers, dates or durations."""
    if getattr(times, "ndim", 1) > 1:
        raise DataError(f"times must be one list, but has the shape {times.shape}.")
    if not isinstance(times, pd.Index | pd.Series):
        times = np.atleast_1d(times) if hasattr(times, "dtype") else _listed(times)
    index = pd.Index(times, tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind not in "iufmM" and len(index) and not index.hasnans:
        cells = index.tolist()
        if is_date(cells[0]):
            index = to_dates(cells, None, lambda row: f"times[{row}]")
        elif all(isinstance(cell, timedelta) for cell in cells):
            index = pd.TimedeltaIndex(cells)
        else:
            index = pd.Index(to_numbers(cells, ".", lambda row: f"times[{row}]"))
    is_float = index.dtype.kind == "f"
    bad = ~np.isfinite(index.to_numpy(float, na_value=np.nan)) if is_float else index.isna()
    if bad.any():
        row = int(bad.argmax())
        raise DataError(f"times[{row}] is {index[row]}. Every time must be a number or a date.")
    return index


def _listed(times: Any) -> list[Any]:
    return list(times) if np.iterable(times) and not isinstance(times, str) else [times]
