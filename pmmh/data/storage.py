"""A series as an xarray Dataset, so that it can travel inside a fit."""

import json
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

from pmmh.data.clock import Clock
from pmmh.data.series import Covariate, Series
from pmmh.errors import DataError
from pmmh.model.system import System

if TYPE_CHECKING:
    import xarray as xr


def to_dataset(series: Series) -> "xr.Dataset":
    """Return the series in a form that netCDF stores exactly."""
    import xarray as xr

    origin, covariates = series.clock.origin, series.covariates
    variables: dict[str, tuple] = {
        "model_time": ("row", series.times),
        "observed": (("row", "column"), series.values),
        "resets": ("row", series.resets.astype(np.int8)),
    }
    coordinates: dict[str, tuple] = {
        "time": ("row", series.clock.to_labels(series.times)),
        "column": ("column", np.array(series.columns, dtype=str)),
    }
    if covariates:
        coordinates["covariate"] = ("covariate", [each.name for each in covariates])
        variables |= {
            "row_covariates": (("row", "covariate"), series.row_covariates),
            "knot_count": ("covariate", [len(each.times) for each in covariates]),
            "knot_time": ("knot", np.concatenate([each.times for each in covariates])),
            "knot_value": ("knot", np.concatenate([each.values for each in covariates])),
        }
    details = {
        "source": series.source,
        "origin": origin and origin.isoformat(),
        "unit": series.clock.unit,
        "t0": series.t0,
        "time_column": series.time_column,
        "used": series.used,
        "ignored": series.ignored,
    }
    return xr.Dataset(variables, coordinates, {"series": json.dumps(details)})


def from_dataset(system: System, dataset: "xr.Dataset") -> Series:
    """Return the series that `to_dataset` stored for this model."""
    details = json.loads(dataset.attrs["series"])
    for dimension, names in ("column", system.columns), ("covariate", system.covariates):
        stored = dataset[dimension].values.tolist() if dimension in dataset.coords else []
        if stored != list(names):
            raise DataError(
                f"The stored data has the {dimension}s {stored}, but {system.source} has "
                f"{list(names)}. Use the model that was fitted."
            )
    origin = details["origin"]
    clock = Clock(origin and datetime.fromisoformat(origin), details["unit"])
    times = dataset["model_time"].to_numpy()
    covariates, row_covariates = [], np.empty((len(times), 0))
    if system.covariates:
        row_covariates = dataset["row_covariates"].to_numpy()
        ends = np.cumsum(dataset["knot_count"].to_numpy())[:-1]
        knots = np.split(dataset["knot_time"].to_numpy(), ends)
        values = np.split(dataset["knot_value"].to_numpy(), ends)
        for position, (name, how) in enumerate(system.covariates.items()):
            covariates.append(Covariate(name, how, knots[position], values[position], clock))
    return Series(
        source=details["source"],
        clock=clock,
        t0=details["t0"],
        times=times,
        values=dataset["observed"].to_numpy(),
        row_covariates=row_covariates,
        covariates=tuple(covariates),
        resets=dataset["resets"].to_numpy().astype(bool),
        columns=system.columns,
        time_column=details["time_column"],
        used=details["used"],
        ignored=tuple(details["ignored"]),
    )
