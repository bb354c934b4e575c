"""Which column of a table holds the time, and the times in it."""

from collections.abc import Collection
from datetime import time as time_of_day
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from pmmh.data.files.cells import is_missing, is_number, quote
from pmmh.data.files.dates import CLOCK_TIME, are_compact_dates, is_date, to_dates
from pmmh.data.files.names import listing, time_rank
from pmmh.data.files.table import Table
from pmmh.errors import DataError

_OPTION = 'Name it with time="..." (--time). If they are parts of one time, join them first.'


def find_time(
    table: Table, name: str | None, *, taken: Collection[int] = (), dated: bool | None = None
) -> tuple[int, ...]:
    """Return the position of the time column, or those of a date and a time of day.

    A model narrows the choice: it has `taken` some columns, and its `t0` is `dated` or not.
    """
    if not len(table.labels):
        raise DataError(f"{table.source}: there are no rows of data.")
    free = [each for each in range(len(table.names)) if each not in taken]
    dates = [each for each in free if is_date(_first(table, each))]
    if name is not None:
        found = [table.find(name, "for the time")]
    else:
        found = _candidates(table, free, dates, dated)
    clocks = [each for each in free if _is_time_of_day(table, each)]
    if len(dates) == len(clocks) == 1 and found and set(found) <= {*dates, *clocks}:
        return dates[0], clocks[0]
    if len(found) == 1 and name is None and table.names[found[0]] != "time":
        rivals = [each for each in free if each in dates or time_rank(table.names[each]) > 1]
        rivals = [each for each in rivals if each != found[0]]
        found += [each for each in rivals if _refines(table, each, found[0])]
    if len(found) == 1:
        return (found[0],)
    if found:
        names = listing(table.names[each] or "(unnamed)" for each in found)
        raise DataError(f"{table.source}: the time could be any of {names}. {_OPTION}")
    raise DataError(
        f"{table.source}: found no time column among {listing(filter(None, table.names))}. "
        'Call it "time", or name it with time="..." (--time).'
    )


def _candidates(table: Table, free: list[int], dates: list[int], dated: bool | None) -> list[int]:
    index = [each for each in free if each >= len(table.names) - table.index_levels]
    ranks = {each: time_rank(table.names[each]) for each in free}
    if dated and dates:
        ranks = {each: max(ranks[each], 1) for each in dates}
    if best := max(ranks.values(), default=0):
        found = [each for each, rank in ranks.items() if rank == best]
        if best == 3 or dated:
            return found
        # "year" beside "onset_date" may be a part of the date. R's row names are no rival.
        rivals = [each for each in dates if table.names[each] or each in index]
        return found + [each for each in rivals if each not in found]
    if dates:
        return dates
    # Unnamed whole numbers may be the row numbers that a filter left behind.
    return [
        each
        for each in index
        if table.names[each]
        or free == index
        or not isinstance(_first(table, each), int | np.integer)
    ]


def _refines(table: Table, rival: int, column: int) -> bool:
    """Say whether a column tells apart rows that share a time, as an hour does with a date."""
    times, others = (list(map(str, table.columns[each])) for each in (column, rival))
    return len(set(zip(times, others, strict=True))) > len(set(times))


def _first(table: Table, column: int) -> Any:
    return next((cell for cell in table.columns[column] if not is_missing(cell)), None)


def _is_time_of_day(table: Table, column: int) -> bool:
    cell = _first(table, column)
    is_clock = isinstance(cell, str | time_of_day) and CLOCK_TIME.fullmatch(str(cell).strip())
    return bool(is_clock) and time_rank(table.names[column]) > 0


def read_times(table: Table, columns: tuple[int, ...]) -> pd.Index:
    """Return a time for every row: all numbers, all dates or all durations."""
    for column in columns:
        raw = table.columns[column]
        gaps = raw.isna() if isinstance(raw, pd.Index) else np.array(list(map(is_missing, raw)))
        if gaps.any():
            raise DataError(
                f"{table.place(column)(int(gaps.argmax()))}: the time is missing. "
                "Fill it in, or delete the row."
            )
    column = columns[0]
    raw, place = table.columns[column], table.place(column)
    if len(columns) == 2:
        days = (str(day).removesuffix(" 00:00:00").strip() for day in raw)
        raw = [f"{day} {clock}" for day, clock in zip(days, table.columns[columns[1]], strict=True)]
    if isinstance(raw, pd.DatetimeIndex | pd.TimedeltaIndex):
        return raw
    if is_date(raw[0]) or are_compact_dates(raw):
        return to_dates(list(raw), table.dayfirst, place)
    if all(isinstance(cell, timedelta) for cell in raw):
        return pd.TimedeltaIndex(raw)
    if isinstance(raw[0], str) and not is_number(raw[0].strip()):
        raise DataError(
            f"{place(0)}: {quote(raw[0])} is neither a number nor a date such as 2020-03-31. "
            'If another column holds the time, name it with time="..." (--time).'
        )
    if getattr(raw, "dtype", None) == np.float32:
        return pd.Index(raw.to_numpy().astype(str).astype(float))  # so that 0.1 stays 0.1
    times = table.numbers(column)
    if (huge := np.abs(times) > 1e300).any():
        raise DataError(f"{place(int(huge.argmax()))}: a time cannot be {times[huge][0]}.")
    return pd.Index(times)
