"""Results, on standard output and in files that are replaced whole or not at all."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from pmmh.data import write_csv
from pmmh.runs.saving import check_writable, replacing


def claim(paths: Iterable[Path], overwrite: bool) -> None:
    """Find out before the work whether its results may be written, and can be."""
    for path in paths:
        check_writable(path)
        if path.exists() and not overwrite:
            raise ValueError(
                f"{path} holds an earlier result. Choose another --out, or add --overwrite."
            )


def save_table(table: pd.DataFrame, path: Path, index: bool = False) -> None:
    with replacing(path) as draft:
        write_csv(table, draft, index)


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150)


def print_table(table: pd.DataFrame, **layout: Any) -> None:
    print(table.to_string(float_format=_number, na_rep="-", **layout), flush=True)


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
