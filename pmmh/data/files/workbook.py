"""An xlsx workbook -> the rows of one sheet."""

import re
import warnings
from datetime import time as time_of_day
from io import BytesIO
from typing import Any
from zipfile import ZipFile

from pmmh import limits
from pmmh.data.files.layout import Row, find_header, is_value
from pmmh.data.files.names import listing, matches
from pmmh.errors import DataError, suggest

# XlsxWriter and its kin store 0 for a formula's result, and leave the work to the next program.
_NOT_CALCULATED = re.compile(rb"""(fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false))""")


def read_sheet(
    content: bytes, source: str, sheet: str | int | None, time: str | None
) -> tuple[list[Row], str]:
    """Return the rows that hold anything, and the sheet's name."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
            sheets = _read_sheets(content, source, sheet)
    except DataError:
        raise
    except Exception as error:  # A damaged archive can fail in any of several libraries.
        raise DataError(
            f"{source}: cannot read this as an xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error
    tables = [name for name, rows in sheets.items() if _holds_table(rows, time)]
    if len(tables) > 1:
        raise DataError(
            f"{source}: the sheets {listing(tables)} all hold tables. "
            'Choose one with sheet="..." (--sheet).'
        )
    name = next(iter(tables or sheets), "")
    return sheets.get(name, []), name


def _holds_table(rows: list[Row], time: str | None) -> bool:
    found = find_header(rows, time)
    return bool(found and any(any(map(is_value, row.cells)) for row in rows[found[1] :]))


def _read_sheets(content: bytes, source: str, sheet: str | int | None) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    with ZipFile(BytesIO(content)) as archive:
        size = sum(each.file_size for each in archive.infolist())
        if size > limits.DATA_FILE_BYTES:
            raise DataError(
                f"{source}: the workbook unpacks to {size:,} bytes, above the limit of "
                f"{limits.DATA_FILE_BYTES:,}. Save only the rows and columns that you need, as CSV."
            )
        # openpyxl reports the first of these marks for any workbook, so the text is searched.
        parts = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        is_raw = any(_NOT_CALCULATED.search(archive.read(name)) for name in parts)
    book = load_workbook(BytesIO(content), read_only=True, data_only=True)
    if sheet is None:
        names = [each.title for each in book.worksheets if each.sheet_state == "visible"]
    else:
        names = [_choose([each.title for each in book.worksheets], sheet, source)]
    formulas = load_workbook(BytesIO(content), read_only=True)
    return {name: _rows(book[name], formulas[name], is_raw) for name in names}


def _choose(names: list[str], sheet: str | int, source: str) -> str:
    if isinstance(sheet, int):
        found = [sheet] if 0 <= sheet < len(names) else []
    else:
        found = matches(sheet, names)
    if not found:
        raise DataError(
            f'{source}: no sheet "{sheet}". The sheets found are {listing(names)}.'
            + suggest(str(sheet), names)
        )
    return names[found[0]]


def _rows(sheet: Any, formulas: Any, is_raw: bool) -> list[Row]:
    from openpyxl.cell.read_only import ReadOnlyCell

    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows, is_suspect = [], False
    for number, cells in enumerate(sheet.iter_rows(), 1):
        rows.append(Row(number, [_cell(cell.value) for cell in cells]))
        is_suspect = is_suspect or any(
            isinstance(cell, ReadOnlyCell) and _may_lack_result(cell, is_raw) for cell in cells
        )
    if is_suspect:
        _show_uncalculated(rows, sheet, formulas, is_raw)
    rows = [row for row in rows if any(cell != "" for cell in row.cells)]
    width = max((len(row.cells) for row in rows), default=0)
    if 8 * width * len(rows) > limits.DATA_FILE_BYTES:
        raise ValueError(f"{len(rows):,} rows of {width:,} cells are too many")
    margin = min(
        (next(i for i, cell in enumerate(row.cells) if cell != "") for row in rows), default=0
    )
    return [Row(row.number, row.cells[margin:] + [""] * (width - len(row.cells))) for row in rows]


def _may_lack_result(cell: Any, is_raw: bool) -> bool:
    if cell.value is None:
        return cell.data_type == "n"
    return is_raw and cell.value in (0, time_of_day())  # 0 in a date's format is read as midnight


def _show_uncalculated(rows: list[Row], sheet: Any, formulas: Any, is_raw: bool) -> None:
    """Put in the text of formulas that were saved without a result, lest they pass for data."""
    formulas.reset_dimensions()
    zeros, calculated = [], set()
    for row, results, cells in zip(rows, sheet.iter_rows(), formulas.iter_rows(), strict=True):
        for position, (result, cell) in enumerate(zip(results, cells, strict=True)):
            if cell.data_type != "f":
                continue
            text = f"{getattr(cell.value, 'text', cell.value)} (never calculated)"
            if not _may_lack_result(result, is_raw):
                calculated.add(position)
            elif result.value is None:
                row.cells[position] = text
            else:
                zeros.append((row, position, text))
    for row, position, text in zeros:
        if position not in calculated:  # beside other results, 0 is one too
            row.cells[position] = text


def _cell(value: Any) -> Any:
    return "" if value is None else value.strip() if isinstance(value, str) else value
