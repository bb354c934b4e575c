"""Observed values that the model could never produce, found before any filter runs."""

from collections.abc import Iterator

import numpy as np

from pmmh.data.covariates import covariates_in
from pmmh.data.files.cells import write_cell
from pmmh.data.series import Series
from pmmh.data.windows import CellPlace
from pmmh.errors import DataError
from pmmh.model import families
from pmmh.model.system import Observation, System

COUNTS = {*families.COUNTS, "RoundedNormal"}
POSITIVE = {"LogNormal", "Gamma"}


def check_values(system: System, series: Series, place: CellPlace) -> None:
    """Raise `DataError` at the first value that is impossible, or lacks a covariate."""
    for observation in system.observations:
        for column in observation.columns:
            position = system.columns.index(column)
            values, sides = series.values[:, position], series.censored[:, position]
            for is_wrong, reason in _faults(system, series, observation, values, sides):
                rows = np.flatnonzero(is_wrong & ~np.isnan(values))
                if len(rows):
                    row = int(rows[0])
                    more = f" The column has {len(rows)} such rows." if len(rows) > 1 else ""
                    cell = write_cell(values[row], sides[row])
                    raise DataError(f"{place(row, column)}: {cell} {reason}{more}")


def _faults(
    system: System, series: Series, observation: Observation, values: np.ndarray, sides: np.ndarray
) -> Iterator[tuple[np.ndarray, str]]:
    family, text = observation.family, observation.text
    yield np.isinf(values), "is not finite. If the value is missing, leave the cell empty."
    if family not in families.CENSORABLE:
        yield (
            sides != 0,
            f"is censored, which {text} does not allow. Write NA, or use one of these families: "
            f"{', '.join(families.CENSORABLE)}.",
        )
    if family == "Beta":
        yield (values <= 0) | (values >= 1), f"is not between 0 and 1, as {text} always is."
    if family.endswith("Bernoulli"):
        yield values > 1, f"is neither 0 nor 1, as {text} always is. For a count, use Binomial."
    if family in COUNTS:
        yield values < 0, f"is negative, but {text} is a count. Write NA if it is missing."
        yield (
            np.abs(values - np.round(values)) > 1e-9,
            f"is not a whole number, but {text} is a count. "
            "Use the raw counts, or a continuous family such as Normal or Gamma.",
        )
    if family in POSITIVE:
        yield (
            values <= 0,
            f"is not above 0, as {text} always is. Write NA if it is missing, or use a family "
            "that allows it, such as Normal or NegativeBinomial.",
        )
    for state in system.states:
        if family == "Exact" and observation.arguments[0] == state.symbol:
            yield (
                (values < state.lower) | (values > state.upper),
                f"is outside the bounds of {state.name}, {state.lower:g} to {state.upper:g}, "
                f"so {text} cannot give it. Widen the bounds, or observe it with noise.",
            )
    for name in covariates_in(system, observation.arguments):
        position = list(system.covariates).index(name)
        yield (
            np.isnan(series.row_covariates[:, position]),
            f'is observed as {text}, but the covariate "{name}" '
            f"{series.covariates[position].extent()}. Give it a value in this row.",
        )


def tidy_values(system: System, series: Series, place: CellPlace) -> np.ndarray:
    """Return the values with counts made whole, and each `Exact` value once, in its first row."""
    values = series.values.copy()
    families = [each.family for each in system.observations for _ in each.columns]
    for column, family, cells in zip(system.columns, families, values.T, strict=True):
        if family in COUNTS:
            cells[:] = np.round(cells)
        if family != "Exact":
            continue
        rows = np.flatnonzero(~np.isnan(cells))
        times, first, time = np.unique(series.times[rows], return_index=True, return_inverse=True)
        agreed = cells[rows[first]]
        differs = ~np.isclose(cells[rows], agreed[time], rtol=1e-12, atol=0)
        if differs.any():
            row = int(rows[differs][0])
            raise DataError(
                f"{place(row, column)}: {cells[row]:.15g} differs from "
                f"{agreed[time][differs][0]:.15g} at the same time, but Exact values must agree. "
                "Delete one, or observe the column with noise."
            )
        cells[:] = np.nan
        cells[np.searchsorted(series.times, times)] = agreed
    return values
