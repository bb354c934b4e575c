"""Data as a model sees it: numbers, in the model's time and the order of its columns."""

from dataclasses import dataclass

import numpy as np

from pmmh.data.clock import Clock


@dataclass(frozen=True, eq=False)
class Covariate:
    """A known function of time, interpolated between its values."""

    name: str
    interpolation: str  # "linear" or "step"
    times: np.ndarray  # increasing
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Series:
    """Checked observations, sorted by time.

    Rows that share a time are replicates. Among them each `Exact` value stands once, in the first.
    Rows with nothing observed are kept, because they shape the grid and reset increments.
    """

    source: str  # what error messages call the data
    clock: Clock
    t0: float
    times: np.ndarray  # (row,)
    values: np.ndarray  # (row, column), NaN where missing
    row_covariates: np.ndarray  # (row, covariate): the row's own cell, or else interpolated
    covariates: tuple[Covariate, ...]
