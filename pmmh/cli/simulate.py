"""`pmmh simulate`."""

import sys
import warnings
from argparse import Namespace

import numpy as np
import pandas as pd

from pmmh.api.simulation import simulate
from pmmh.arguments import seed_number
from pmmh.cli import inputs, outputs
from pmmh.cli.console import say
from pmmh.cli.times import read_times
from pmmh.data import Series, blank_series, with_times, write_csv
from pmmh.data.covariates import dynamic_covariates
from pmmh.model import system_of
from pmmh.model.system import System


def run(given: Namespace) -> None:
    model = inputs.model_of(given)
    system = system_of(model)
    if system.priors:
        raise ValueError(
            f"{system.source} needs a value for each free parameter. Add: "
            f"--set {' '.join(f'{name}=VALUE' for name in system.priors)}"
        )
    times = read_times(given.times, system.time_unit).sort_values()
    covariates = inputs.covariates_of(given)
    # A pipe or a device, such as /dev/stdout, is written to and never replaced.
    is_stream = given.out is None or given.out.is_fifo() or given.out.is_char_device()
    if not is_stream:
        outputs.claim([given.out], given.overwrite)
    seed = seed_number(given.seed)
    simulated = simulate(model, {}, times, covariates=covariates, dt=given.dt, seed=seed)
    series = blank_series(system, times, covariates)
    series.values[:] = simulated["observations"][0]
    table = _table(system, _with_covariate_rows(system, series))
    if is_stream:
        write_csv(table, given.out or sys.stdout)
    else:
        outputs.save_table(table, given.out)
    if given.seed is None:
        say(f"Simulated with --seed {seed}.")


def _with_covariate_rows(system: System, series: Series) -> Series:
    """A fit takes its covariates from the data, so add the rows that shape them."""
    driving = [each.times for each in series.covariates if each.name in dynamic_covariates(system)]
    if not driving:
        return series
    knots = np.setdiff1d(np.concatenate(driving), series.times)
    knots = knots[(knots > series.t0) & (knots < series.times[-1])]
    if len(knots) and system.has_increments:  # a row there would reset them
        warnings.warn(
            "The covariates have values between the times asked for, and the output lacks those. "
            "Simulate at the covariates' own times to fit exactly this model.",
            stacklevel=1,
        )
        knots = knots[:0]
    return with_times(system, series, np.append(series.t0, knots))[0]


def _table(system: System, series: Series) -> pd.DataFrame:
    columns = [series.clock.to_labels(series.times), *series.values.T, *series.row_covariates.T]
    table = pd.concat([pd.Series(_whole_if_possible(each)) for each in columns], axis=1)
    return table.set_axis(["time", *system.columns, *system.covariates], axis=1)


def _whole_if_possible(values: np.ndarray) -> object:
    if values.dtype.kind != "f":
        return values
    seen = values[~np.isnan(values)]
    is_whole = np.all((seen == np.round(seen)) & (np.abs(seen) < 1e15))
    return pd.array(values, dtype="Int64") if is_whole else values
