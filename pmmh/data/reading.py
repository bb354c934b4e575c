"""Files and DataFrames -> tables."""

from typing import Any

import pandas as pd

from pmmh.data.table import Table, table_of_frame


def open_table(data: Any, *, source: str = "data", time: str | None = None) -> Table:
    if isinstance(data, pd.DataFrame):
        return table_of_frame(data, source)
    frame = pd.read_csv(data, comment="#", float_precision="round_trip")
    return table_of_frame(frame, str(data))
