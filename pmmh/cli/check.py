"""`pmmh check`."""

from argparse import Namespace

from pmmh.analysis import description
from pmmh.analysis.diagnosis.doubts import doubts_at, input_doubts
from pmmh.analysis.prediction.prior_simulation import prior_problem
from pmmh.arguments import generator_for
from pmmh.cli import inputs
from pmmh.cli.console import outputs_are_one, warn_once
from pmmh.data import system_for
from pmmh.errors import Doubt
from pmmh.filtering.problem import Problem
from pmmh.model import system_of
from pmmh.model.display import text_lines
from pmmh.tuning.step_size import median_constants


def run(given: Namespace) -> None:
    model = inputs.model_of(given)
    model = model if given.dt is None else model.replace(dt=given.dt)
    system = system_of(model)
    # Each part is shown before the next can fail, since it may explain the failure.
    _show(text_lines(system))
    if given.data is None:
        if given.covariates is not None:
            raise ValueError(
                "--covariates goes with data. Give both: check MODEL DATA --covariates."
            )
        return _warn(input_doubts(system, None))
    series = inputs.series_of(given, model)
    system = system_for(system, series)
    _show(description.data_lines(system, series))
    _show(description.event_lines(system, series))
    _warn(input_doubts(system, series))
    blank = prior_problem(system, series, None)
    problem = Problem.restored(system, series, blank.grid_settings)
    _show(description.step_lines(problem))
    _warn(doubts_at(problem, median_constants(system)))
    _show(description.prior_lines(system, problem, generator_for("check", given.seed or 0)))


def _show(lines: list[str]) -> None:
    for line in lines:
        print(line, flush=True)


def _warn(doubts: list[Doubt]) -> None:
    """A doubt is a warning, and also a part of the result, which may be going to a file."""
    for doubt in doubts:
        warn_once(str(doubt))
        if not outputs_are_one():
            print(f"warning: {doubt}", flush=True)
