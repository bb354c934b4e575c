"""Covariates: their knots, where the model needs them, and their values along Euler steps."""

from collections.abc import Iterable

import numpy as np
import sympy

from pmmh.data.clock import Clock
from pmmh.data.files.cells import Place
from pmmh.data.series import Covariate, Series
from pmmh.errors import DataError
from pmmh.model.system import System


def covariates_in(system: System, expressions: Iterable[sympy.Expr]) -> list[str]:
    symbols = set().union(*(sympy.sympify(each).free_symbols for each in expressions))
    return [name for name in system.covariates if system.symbols[name] in symbols]


def dynamic_covariates(system: System) -> list[str]:
    """Return the covariates of the drift and the volatility, which are needed at all times."""
    return covariates_in(system, [*system.drift, *(a for row in system.amplitudes for a in row)])


def make_covariate(
    system: System, name: str, clock: Clock, times: np.ndarray, cells: np.ndarray, place: Place
) -> Covariate:
    """Take the cells that are not missing as knots. The rows may be in any order."""
    if np.isinf(cells).any():
        raise DataError(f"{place(int(np.isinf(cells).argmax()))}: a covariate must be finite.")
    rows = np.flatnonzero(~np.isnan(cells))
    knots, first, knot = np.unique(times[rows], return_index=True, return_inverse=True)
    values = cells[rows[first]]
    differs = ~np.isclose(cells[rows], values[knot], rtol=1e-12, atol=0)
    if differs.any() and name in dynamic_covariates(system):
        row = int(rows[differs][0])
        raise DataError(
            f'{place(row)}: the covariate "{name}" is both {values[knot][differs][0]:.15g} and '
            f"{cells[row]:.15g} at time {clock.describe(times[row])}. The dynamics use it, so it "
            "can have only one value at a time."
        )
    return Covariate(name, system.covariates[name], knots, values, clock)


def interpolate(covariates: tuple[Covariate, ...], times: np.ndarray) -> np.ndarray:
    """Return an array (time, covariate), with NaN where a covariate is not known."""
    values = np.empty((len(times), len(covariates)))
    for position, covariate in enumerate(covariates):
        values[:, position] = covariate.at_or_nan(times)
    return values


def check_coverage(system: System, series: Series) -> None:
    """Require the covariates of the dynamics to be known from `t0` to the last time."""
    dynamic = dynamic_covariates(system)
    ends = np.array([series.t0, series.times[-1]])
    first, last = map(series.clock.describe, ends)
    for covariate in series.covariates:
        at_start, at_end = ~np.isnan(covariate.at_or_nan(ends))
        if covariate.name not in dynamic or (at_start and at_end):
            continue
        if at_start:
            advice = f"Give its values up to {last}, in rows that may hold nothing else."
        else:
            advice = (
                f"Add a row at time {first} that holds only the covariate (a value counts from "
                "its time onwards), or move t0 to its first value."
            )
        raise DataError(
            f'{series.source}: the covariate "{covariate.name}" {covariate.extent()}, but the '
            f"dynamics need it from t0 = {first} to {last}. {advice}"
        )


def step_covariates(
    system: System, series: Series, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each covariate's value at the start of each step, and its slope across the step.

    Both arrays are (step, covariate), with zeros for covariates that the dynamics do not use.
    A "step" covariate has no slope.
    """
    starts, ends = np.asarray(starts, dtype=float), np.asarray(ends, dtype=float)
    values, slopes = np.zeros((2, len(starts), len(series.covariates)))
    dynamic = dynamic_covariates(system)
    for position, covariate in enumerate(series.covariates):
        if covariate.name in dynamic:
            values[:, position] = covariate.at(starts)
            change = covariate.at(ends) - values[:, position]
            if covariate.interpolation == "linear":
                np.divide(change, ends - starts, out=slopes[:, position], where=ends > starts)
    return values, slopes
