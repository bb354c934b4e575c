"""`pmmh simulate`."""

import sys
from argparse import Namespace

from pmmh.api.simulation import simulate
from pmmh.arguments import seed_number
from pmmh.cli import inputs, outputs
from pmmh.cli.console import say
from pmmh.cli.simulated_table import table_of
from pmmh.cli.times import read_times
from pmmh.data import blank_series, write_csv
from pmmh.model import system_of


def run(given: Namespace) -> None:
    model = inputs.model_of(given)
    system = system_of(model)
    if system.priors:
        raise ValueError(
            f"{system.source} needs a value for each free parameter. Add: "
            f"--set {' '.join(f'{name}=VALUE' for name in system.priors)}"
        )
    times = read_times(given.times, system.time_unit, system.discrete).sort_values()
    covariates = inputs.covariates_of(given, system)
    # A pipe or a device, such as /dev/stdout, is written to and never replaced.
    is_stream = given.out is None or given.out.is_fifo() or given.out.is_char_device()
    if not is_stream:
        outputs.claim([given.out], given.overwrite)
    seed = seed_number(given.seed)
    simulated = simulate(model, {}, times, covariates=covariates, dt=given.dt, seed=seed)
    series = blank_series(system, times, covariates)
    series.values[:] = simulated["observations"][0]
    table = table_of(system, series)
    if is_stream:
        write_csv(table, given.out or sys.stdout)
    else:
        outputs.save_table(table, given.out)
    if given.seed is None:
        say(f"Simulated with --seed {seed}.")
