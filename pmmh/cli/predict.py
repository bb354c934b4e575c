"""`pmmh predict`."""

import warnings
from argparse import Namespace

import numpy as np
import pandas as pd
import xarray as xr

from pmmh.analysis.figures.forecasts import forecast
from pmmh.analysis.prediction.paths import predict
from pmmh.analysis.prediction.times import (
    last_time,
    needs_whole_intervals,
    plotting_times,
    usual_spacing,
)
from pmmh.arguments import seed_number
from pmmh.cli import inputs, outputs
from pmmh.cli.console import say
from pmmh.cli.times import calendar_steps, read_times, steps_within, whole_months
from pmmh.data.discrete import slack_of
from pmmh.runs.fit import Fitted, load_fit
from pmmh.runs.netcdf import save_netcdf

_LEVELS = {"2.5%": 0.025, "25%": 0.25, "50%": 0.5, "75%": 0.75, "97.5%": 0.975}
_PATHS_IN_FIGURE, _ROWS_PRINTED = 400, 60


def run(given: Namespace) -> None:
    fit = load_fit(given.fit)
    fitted = Fitted.of(fit)
    covariates = inputs.covariates_of(given, fitted.system)
    if given.times is not None:
        asked = read_times(given.times, fitted.system.time_unit, fitted.system.discrete)
        times = np.unique(fitted.series.clock.to_numbers(asked))
    else:
        times = _times_until(fitted, given.until)
    draws, csv, figure = (given.out / f"prediction.{kind}" for kind in ("nc", "csv", "png"))
    outputs.claim([draws, csv, figure], given.overwrite)

    seed = seed_number(given.seed)
    prediction = predict(fit, times, draws=given.draws, covariates=covariates, seed=seed)
    save_netcdf(prediction, draws)
    table = _quantiles(prediction)
    outputs.save_table(table, csv)
    ahead = table["time"] > fitted.series.clock.to_labels(fitted.series.times)[-1]
    shown = table[ahead] if given.times is None and ahead.any() else table
    times_in_full = {"time": "{:.12g}".format} if shown["time"].dtype.kind == "f" else None
    outputs.print_table(shown, index=False, max_rows=_ROWS_PRINTED, formatters=times_in_full)

    if given.times is None:  # closer times, for smooth curves
        close, few = plotting_times(fitted, times[-1]), -(-_PATHS_IN_FIGURE // len(fitted.natural))
        with warnings.catch_warnings(action="ignore"):  # they have been given once
            prediction = predict(fit, close, draws=few, covariates=covariates, seed=seed)
    outputs.save_figure(forecast(fit, prediction), figure)
    say(f"Wrote {draws}, {csv} and {figure}, with seed {seed}.")


def _times_until(fitted: Fitted, until: str | None) -> np.ndarray:
    """The data's times, then more at their usual spacing."""
    series = fitted.series
    times, clock = np.unique(series.times), series.clock
    if until is None:
        return times
    try:
        (end,) = clock.to_numbers([until])
    except ValueError as error:
        raise ValueError(f"--until {until}: {error}") from None
    if end < times[-1]:
        raise ValueError(
            f"--until {until} is before the end of the data, {clock.describe(times[-1])}. Give a "
            "later time, or choose times within the data with --times."
        )
    spacing, last = usual_spacing(fitted), last_time(fitted)
    ahead = last + steps_within(max(end - last, 0), spacing, f"--until {until}")
    if end - ahead[-1] > max(1e-6 * spacing, fitted.problem.grid.timeline.tolerance):
        ahead = np.append(ahead, ahead[-1] + spacing if needs_whole_intervals(fitted) else end)
    if fitted.system.discrete and clock.origin and (months := whole_months(spacing, clock.unit)):
        # A twelfth of a year after 1 January is still in January, and stands for 1 February.
        start = pd.Timestamp(clock.to_labels(times)[-1])
        dates = clock.to_numbers(calendar_steps(start, months, len(ahead)))
        is_near = np.abs(dates - ahead) <= slack_of(fitted.system, series)
        ahead = np.where(is_near, dates, ahead)
    return np.append(times, ahead[1:])


def _quantiles(prediction: xr.Dataset) -> pd.DataFrame:
    """A row for each time of each observed column and state, passing over lost paths."""
    blocks = []
    for kind, axis in ("observation", "column"), ("state", "state"):
        for name in prediction[axis].to_numpy():
            paths = pd.DataFrame(np.concatenate(prediction[f"{kind}s"].sel({axis: name}).values))
            labels = {"time": prediction["time"].to_numpy(), "name": name, "kind": kind}
            moments = {"mean": paths.mean(), "sd": paths.std()}
            levels = {label: paths.quantile(level) for label, level in _LEVELS.items()}
            blocks.append(pd.DataFrame(labels | moments | levels))
    return pd.concat(blocks, ignore_index=True)
