"""Text -> rows of cells, split at whichever delimiter makes a table of it."""

import csv
import re
from itertools import pairwise

from pmmh.data.files.cells import quote
from pmmh.data.files.layout import HEADER_SEARCH_ROWS, Row, filled, find_header, is_value
from pmmh.errors import DataError

_DELIMITERS = "\t;,|"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)  # Excel's own first line
_DATE_AND_CLOCK = re.compile(r'(?<!\S)(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}) +(\d\d?:\d\d[^\s"]*)(?!\S)')
_END = "\0"  # a line that no file has, and that an unclosed quote swallows


def split_text(text: str, source: str, time: str | None) -> tuple[list[Row], str]:
    """Return the rows that hold anything, and the delimiter: " " for any run of blanks."""
    lines = text.split("\n")
    if (declared := _DECLARED.fullmatch(lines[0])) and declared[1] in _DELIMITERS:
        lines[0], delimiter = "", declared[1]
    else:
        delimiter = _find_delimiter(lines, time)
    try:
        rows = _split([*lines, _END], delimiter)
    except csv.Error as error:
        raise DataError(
            f"{source}: cannot split the text into cells ({error}). Look for an unclosed quote."
        ) from None
    if rows[-1].cells != [_END]:
        raise _unclosed(rows[-1], source)
    if '"' in text:
        # Between two stray quotes, whole rows would pass for the lines of one cell.
        for row, following in pairwise(rows):
            further_lines = lines[row.number : following.number - 1]
            if any(_is_data(line, delimiter, len(row.cells)) for line in further_lines):
                raise _unclosed(row, source)
    return rows[:-1], delimiter


def _split(lines: list[str], delimiter: str) -> list[Row]:
    # Most lines start with a digit and need no tidying.
    tidy = (
        line + "\n" if delimiter != " " and line[:1].isdigit() else _tidy(line, delimiter)
        for line in lines
    )
    reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True)
    rows, start = [], 0
    for cells in reader:
        cells = list(map(str.strip, cells))
        if any(cells):
            rows.append(Row(start + 1, cells, lines[start][:1] == '"'))
        start = reader.line_num
    return rows


def _tidy(line: str, delimiter: str) -> str:
    if line.startswith("#") and line.count('"') % 2:
        line = line.replace('"', "")  # A quote in a comment must not open a cell.
    if ("---" in line or "===" in line) and not line.strip("-=+|: \t"):
        return ""  # a rule drawn under the header
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
        if ":" in line:
            line = _DATE_AND_CLOCK.sub(r'"\1 \2"', line)
    return line + "\n"


def _find_delimiter(lines: list[str], time: str | None) -> str:
    """Choose the delimiter that puts the most numbers and dates under a header."""
    sample, counted = [], 0
    for line in lines:
        sample.append(line)
        counted += bool(line.strip()) and not line.startswith("#")
        if counted == HEADER_SEARCH_ROWS:
            break
    scores = {delimiter: _score(sample, delimiter, time) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    # Blanks also stand inside names, notes and numbers, so they are the last resort.
    is_table, _ = scores[best]
    return " " if not is_table and _score(sample, " ", time) > scores[best] else best


def _score(sample: list[str], delimiter: str, time: str | None) -> tuple[bool, int]:
    """Say whether most rows fit the header, and count the values in them."""
    try:
        rows = _split(sample, delimiter)
    except csv.Error:
        return False, -1
    if not (found := find_header(rows, time)):
        return False, -1
    header, start = found
    body = [row for row in rows[start:] if not row.cells[0].startswith("#")]
    fitting = [row for row in body if len(row.cells) - len(header.cells) in (0, 1)]
    values = sum(is_value(cell) for row in fitting for cell in row.cells)
    is_table = 2 * len(fitting) > len(body) and values >= len(fitting) and filled(header) > 1
    return is_table, values


def _is_data(line: str, delimiter: str, width: int) -> bool:
    cells = [cell.strip() for cell in line.split(delimiter)]
    return len(cells) >= max(2, width) and any(map(is_value, cells[:1] if '"' in line else cells))


def _unclosed(row: Row, source: str) -> DataError:
    return DataError(
        f"{source}, line {row.number}: a quote opens in the row that starts with "
        f"{quote(row.cells[0])}, and takes in the lines after it. Close or delete the quote."
    )
