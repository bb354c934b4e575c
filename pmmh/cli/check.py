"""`pmmh check`."""

from argparse import Namespace

import numpy as np

from pmmh.analysis.description import data_lines, prior_lines, step_lines
from pmmh.analysis.prediction.prior_simulation import simulation_dt
from pmmh.arguments import seed_number
from pmmh.cli import inputs
from pmmh.filtering.problem import Problem
from pmmh.model import system_of
from pmmh.model.display import text_lines


def run(given: Namespace) -> None:
    model = inputs.model_of(given)
    model = model if given.dt is None else model.replace(dt=given.dt)
    system = system_of(model)
    # Each part is shown before the next can fail, since it may explain the failure.
    _show(text_lines(system))
    if given.data is None:
        return
    series = inputs.series_of(given, model)
    _show(data_lines(system, series))
    problem = Problem(system, series, simulation_dt(system, series, None))
    _show(step_lines(problem))
    _show(prior_lines(problem, np.random.default_rng(seed_number(given.seed or 0))))


def _show(lines: list[str]) -> None:
    print(*lines, sep="\n", flush=True)
