"""Dosing records as pharmacologists keep them, in the layout of NONMEM and Monolix."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pmmh.data.events import event_columns
from pmmh.data.files.cells import quote, to_number
from pmmh.data.files.names import simplify
from pmmh.data.files.table import Table
from pmmh.data.rows import Rows
from pmmh.errors import Doubt
from pmmh.model.system import System

_NO_MEASUREMENT = ("mdv", "evid")  # in a row where one of them is not 0
_INFUSION = 'Write an infusion as a "step" covariate in the drift.'
_CENSORED = ("marks a value beyond a limit", "Write the cell with its limit, as in <0.1.")
# Columns that change a row's meaning where they are not 0: what they say, and what to write.
_OF_DOSES = {
    "addl": ("asks for further doses", "Give each dose a row, or write an event with every."),
    "ss": ("marks a dose at steady state", "Give the earlier doses rows, and move t0 back."),
    "rate": ("makes a dose an infusion", _INFUSION),
    "dur": ("makes a dose an infusion", _INFUSION),
    "tinf": ("makes a dose an infusion", _INFUSION),
}
_OF_SAMPLES = dict.fromkeys(("cens", "blq", "bql", "bloq"), _CENSORED)
_KINDS = ("cmt", "dvid", "ytype", "adm")  # columns that tell kinds of doses or samples apart
_RESETS = (3, 4)  # values of EVID
_MOSTLY = 0.5  # the share of zeros from which they are a column's usual value


def marking_columns(table: Table, used: Sequence[int]) -> list[int]:
    """The MDV and EVID columns, unless the model has a use of its own for them."""
    named = (i for i, name in enumerate(table.names) if simplify(name) in _NO_MEASUREMENT)
    return [column for column in named if column not in used]


def without_placeholders(table: Table, marks: list[int], observed: list[int]) -> Table:
    """`table` with the `observed` columns empty in the rows that are marked as no measurement."""
    if not marks:
        return table
    is_marked = np.any([np.nan_to_num(table.numbers(each)) != 0 for each in marks], axis=0)
    columns = list(table.columns)
    for i in observed:
        columns[i] = [None if x else cell for x, cell in zip(is_marked, columns[i], strict=True)]
    return replace(table, columns=columns)


def dosing_doubts(
    system: System, rows: Rows, unused: list[int], series: np.ndarray, values: np.ndarray
) -> Iterator[Doubt]:
    """`series` numbers the series of each of the table's rows, and `values` is (row, column)."""
    table, seen = rows.table, ~np.isnan(values)
    doses = {x: np.nan_to_num(rows.cells[x]) != 0 for x in event_columns(system) if x in rows.cells}
    is_dose = np.any([np.zeros(len(values), dtype=bool), *doses.values()], axis=0)
    names = {simplify(name) for name in table.names}
    if not doses and names.isdisjoint({"amt", "dv", *_NO_MEASUREMENT}):
        return
    for column in unused:
        yield from _unused_column(table, column, is_dose, seen, [*doses.values(), *seen.T])
    if system.series is None:
        return
    if "amt" in map(simplify, system.covariates) and not doses:
        yield from _doses_as_covariate(system, rows, series)
    if names.isdisjoint(_NO_MEASUREMENT):
        yield from _zeros_beside_doses(system, rows, is_dose, values)
    yield from _order_at_one_time(system, rows, series, doses, seen)


def _doubt(table: Table, column: int, where: np.ndarray, fault: str, advice: str) -> list[Doubt]:
    """About the first row `where` the fault is, if there is one."""
    if not where.any():
        return []
    more = f" The table has {where.sum():,} such rows." if where.sum() > 1 else ""
    return [Doubt("dosing", f"{table.place(column)(int(where.argmax()))}: {fault}.{more}", advice)]


def _unused_column(
    table: Table, column: int, is_dose: np.ndarray, seen: np.ndarray, kinds: list[np.ndarray]
) -> Iterator[Doubt]:
    name, is_sample = simplify(table.names[column]), seen.any(axis=1)
    if name not in {"c", *_NO_MEASUREMENT, *_OF_DOSES, *_OF_SAMPLES, *_KINDS}:
        return
    cells = [str(cell).strip().lower() for cell in table.columns[column]]
    numbers = np.nan_to_num(
        [1.0 if x in ("true", "yes", "y") else to_number(x) or 0 for x in cells]
    )
    if name == "c" and column == 0:
        fault = "this seems to mark the row as a comment, but the row is used"
        advice = "Delete such rows, or start them with #. If they are data, delete the column."
        yield from _doubt(table, column, np.array(cells) == "c", fault, advice)
    if name in _NO_MEASUREMENT:
        fault = "this marks the row as no measurement, but its value is taken for one"
        advice = f"Leave the value empty. A model with series follows {table.names[column]} itself."
        yield from _doubt(table, column, is_sample & (numbers != 0), fault, advice)
    if name == "evid":
        fault = "this starts the subject afresh, but the model carries its state on"
        advice = "Give each occasion a label of its own, or write an event that resets the states."
        yield from _doubt(table, column, np.isin(numbers, _RESETS), fault, advice)
    for meanings, applies in (_OF_DOSES, is_dose), (_OF_SAMPLES, is_sample):
        if name in meanings:
            fault = f"this {meanings[name][0]}, but the model ignores the column"
            advice = f"{meanings[name][1]} Then delete the column."
            yield from _doubt(table, column, applies & (numbers != 0), fault, advice)
    for alike in kinds if name in _KINDS else ():
        fault = "this marks another kind of dose or sample than above, but they are taken as one"
        advice = "Give each kind a column of its own, with its own event or observation."
        differs = alike & (np.array(cells) != cells[alike.argmax()])
        yield from _doubt(table, column, differs, fault, advice)


def _doses_as_covariate(system: System, rows: Rows, series: np.ndarray) -> Iterator[Doubt]:
    """Equal doses, with gaps between them, would pass for one constant."""
    for name in (x for x in rows.cells if simplify(x) == "amt"):
        amounts = pd.Series(rows.cells[name])
        is_sparse = amounts.isna().groupby(series).transform("any")
        is_further = amounts.notna() & (amounts.notna().groupby(series).cumsum() > 1)
        yield from _doubt(
            rows.table,
            rows.columns[name],
            (is_sparse & is_further & (amounts != 0)).to_numpy(),
            f"this seems to be a further dose, but {system.source} has {name} as a covariate",
            f'Make it an event: dose = {{ column = "{name}", set = {{ x = "x + {name}" }} }}.',
        )


def _zeros_beside_doses(
    system: System, rows: Rows, is_dose: np.ndarray, values: np.ndarray
) -> Iterator[Doubt]:
    for name, cells in zip(system.columns, values.T, strict=True):
        beside = is_dose & ~np.isnan(cells)
        is_usual = np.sum(cells[~is_dose] == 0) >= _MOSTLY * np.sum(~is_dose)
        if np.all(cells[beside] == 0) and not is_usual:
            yield from _doubt(
                rows.table,
                rows.columns[name],
                beside,
                "beside a dose the value is never other than 0, which is taken for a measurement",
                'If it stands for no sample, write "." instead. Or add a column MDV, with 1 in '
                "rows that have no sample and 0 in the rest.",
            )


def _order_at_one_time(
    system: System, rows: Rows, series: np.ndarray, doses: dict[str, np.ndarray], seen: np.ndarray
) -> Iterator[Doubt]:
    """Other programs take rows at one time in the table's order. Here the event decides."""
    for event in (each for each in system.events if each.column in doses):
        changed = [each.symbol for each in system.states if each.name in event.changes]
        is_dose = doses[str(event.column)]
        so_far = pd.Series(is_dose).groupby([series, rows.times])
        follows, shares = so_far.cumsum().to_numpy() > 0, so_far.transform("any").to_numpy()
        is_against = shares & ~is_dose & (follows != event.observed_after)
        table, model = ("before", "after") if event.observed_after else ("after", "before")
        for each in (x for x in system.observations if any(a.has(*changed) for a in x.arguments)):
            name = each.columns[0]
            yield from _doubt(
                rows.table,
                rows.columns[name],
                is_against & seen[:, system.columns.index(name)],
                f"this sample comes {table} a dose at the same time, but sees the state {model} it",
                f'If it was taken {table} the dose, write observed = "{table}" in the event '
                f"{quote(event.name)}, or move its time a little. If not, swap the rows.",
            )
