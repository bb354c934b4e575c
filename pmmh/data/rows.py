"""The columns that a model uses, as numbers. They are read once, and then cut into series."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pmmh.data.files.cells import Place, quote
from pmmh.data.files.table import Table
from pmmh.data.labels import source_of


@dataclass(frozen=True, eq=False)
class Rows:
    """All the rows of a table, or those of one series, in the table's order."""

    table: Table
    columns: dict[str, int]  # the model's name -> its position in the table
    positions: np.ndarray  # (row,), in the table
    times: pd.Index | None  # numbers, dates or durations. A table of constants needs none
    cells: dict[str, np.ndarray]  # of the covariates and amounts
    label: str | None = None

    @classmethod
    def of(
        cls, table: Table, columns: dict[str, int], times: pd.Index | None, inputs: list[str]
    ) -> "Rows":
        cells = {name: table.numbers(columns[name]) for name in inputs if name in columns}
        return cls(table, columns, np.arange(len(table.labels)), times, cells)

    def of_series(self, label: str | None, rows: np.ndarray) -> "Rows":
        return replace(
            self,
            positions=self.positions[rows],
            times=None if self.times is None else self.times[rows],
            cells={name: each[rows] for name, each in self.cells.items()},
            label=label,
        )

    @property
    def source(self) -> str:
        return source_of(self.table.source, self.label)

    def where(self, row: int) -> str:
        return f"{self.source}, {self.table.row_word} {self.table.labels[self.positions[row]]}"

    def place(self, name: str) -> Place:
        column = self.table.names[self.columns[name]]
        return lambda row: f"{self.where(row)}, column {quote(column)}"
