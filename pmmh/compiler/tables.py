"""Many records of one type, such as a filter for each series, in a form that a loop can index."""

from collections.abc import Iterable
from typing import Any

import numba
import numpy as np

from pmmh.compiler.native import RECORD_WORDS, entry_point, store


class RecordTable:
    """A loop reads one with `load(rows[i], records[0])`, for as long as this object lives."""

    def __init__(self, records: Iterable[Any]) -> None:
        self.records = list(records)
        self.rows = np.zeros((len(self.records), RECORD_WORDS), dtype=np.int64)
        kind = numba.typeof(self.records[0])
        for row, record in zip(self.rows, self.records, strict=True):
            assert numba.typeof(record) == kind
            _store(row, record)


@entry_point
def _store(row: np.ndarray, record: Any) -> None:
    store(row, record)
