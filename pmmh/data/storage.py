"""A series as an xarray Dataset, so that it can travel inside a fit."""

import json
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

from pmmh.data.clock import Clock
from pmmh.data.series import Amounts, Covariate, Series
from pmmh.data.windows import window_starts
from pmmh.errors import DataError, Doubt
from pmmh.model import on_clock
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
    if series.censored.any():
        variables["censored"] = (("row", "column"), series.censored)
    for i, amounts in enumerate(series.amounts.values()):
        variables[f"amount{i}_time"] = (f"firing{i}", amounts.times)
        variables[f"amount{i}_value"] = (f"firing{i}", amounts.values)
    details = {
        "source": series.source,
        "origin": origin and origin.isoformat(),
        "unit": series.clock.unit,
        "t0": series.t0,
        "time_column": series.time_column,
        "used": series.used,
        "ignored": series.ignored,
        "amounts": list(series.amounts),
        "sources": series.sources,
        "doubts": series.doubts,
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
        heights = np.split(dataset["knot_value"].to_numpy(), ends)
        for position, (name, how) in enumerate(system.covariates.items()):
            covariates.append(Covariate(name, how, knots[position], heights[position], clock))
    values = dataset["observed"].to_numpy()
    censored = dataset["censored"].to_numpy() if "censored" in dataset else np.zeros(values.shape)
    amounts = {
        column: Amounts(*(dataset[f"amount{i}_{part}"].to_numpy() for part in ("time", "value")))
        for i, column in enumerate(details.get("amounts", ()))
    }
    series = Series(
        source=details["source"],
        clock=clock,
        t0=details["t0"],
        times=times,
        values=values,
        censored=censored.astype(np.int8),
        row_covariates=row_covariates,
        covariates=tuple(covariates),
        resets=dataset["resets"].to_numpy().astype(bool),
        windows=np.empty((len(times), 0)),
        columns=system.columns,
        amounts=amounts,
        time_column=details["time_column"],
        used=details["used"],
        ignored=tuple(details["ignored"]),
        sources=details.get("sources", {}),
        doubts=tuple(Doubt(*each) for each in details.get("doubts", ())),
    )
    windows = window_starts(on_clock(system, clock.origin), series, ~np.isnan(values))
    return replace(series, windows=windows)
