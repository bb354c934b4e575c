"""CSV that a spreadsheet can open without running any of it."""

import re
from pathlib import Path
from typing import IO, Any

import pandas as pd

from pmmh.data.files.cells import is_number

# Apostrophes already in front count too, so that adding one can always be undone.
_FORMULA = re.compile(r"'*[\s]*[-=+@]|'*[\t\r]")


def write_csv(frame: pd.DataFrame, target: str | Path | IO[str], index: bool = False) -> None:
    """Write a table as UTF-8, with an apostrophe before any text that could be a formula."""
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_protect))
    safe = safe.rename(columns=_protect, index=_protect if index else None)
    safe.index = safe.index.set_names([_protect(name) for name in safe.index.names])
    safe.columns = safe.columns.set_names([_protect(name) for name in safe.columns.names])
    safe.to_csv(target, index=index, lineterminator="\n")


def _protect(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not is_number(cell)
    return f"'{cell}" if is_formula else cell


def unprotect(text: str) -> str:
    """Undo what `write_csv` did to a cell."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
