"""Each series' integral, where the shared parameters are known."""

from dataclasses import replace
from functools import partial

import numpy as np

from pmmh.analysis.marginal.conditional import Conditional
from pmmh.analysis.marginal.filters import Filters
from pmmh.analysis.marginal.integral import Integral
from pmmh.analysis.marginal.laplace import Modes
from pmmh.analysis.prediction.population import (
    member_constants,
    path_problems,
    series_quantiles,
    traits_of,
)
from pmmh.bridges import BUILT_IN
from pmmh.compiler.ports import LANES
from pmmh.data import Data, Panel
from pmmh.errors import ModelError
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.problem import Problem
from pmmh.filtering.reference import needs_scouts
from pmmh.model.messages import quote
from pmmh.model.system import System
from pmmh.tuning.step_size import problem_at


def integrals_at(
    system: System,
    data: Data,
    shared: np.ndarray,
    given: np.ndarray,
    dt: float | None,
    filters: Filters,
) -> list[Integral]:
    """`shared` is one row, and `given` (series, series parameter) is NaN for the free ones."""
    if isinstance(data, Panel):
        problems = _problems(system, data, shared, given, dt, filters.rng)
    else:
        problems = [problem_at(system, data, member_constants(system, data, shared, given)[0], dt)]
    measured, rng, integrals = bool(np.isnan(given).any()), filters.rng, []
    plain = replace(filters, bridge=BUILT_IN["fs"], chosen=[])
    may_mislead = isinstance(data, Panel) and filters.bridge is None and needs_scouts(system)
    for each in map(Conditional, problems, traits_of(data), given):
        for source in (filters, plain):
            choose = partial(source.choose, each.problem, measured=measured)
            integral = Integral(each, shared, choose, rng)
            if not may_mislead or integral.filter_alone.program.name == "fs":
                break
            control = Estimator.build(each.problem, BUILT_IN["fs"], integral.centre, 2 * LANES)
            if not integral.finds_less_than(control, rng):
                break
        integrals.append(integral)
    return integrals


def _problems(
    system: System,
    panel: Panel,
    shared: np.ndarray,
    given: np.ndarray,
    dt: float | None,
    rng: np.random.Generator,
) -> list[Problem]:
    def constants(own: np.ndarray) -> list[np.ndarray]:
        pairs = zip(panel.members, own, strict=True)
        return [member_constants(system, series, shared, row[None])[0] for series, row in pairs]

    typical = series_quantiles(system, shared, panel.traits, np.zeros((1, *given.shape)), given)[0]
    for i, j in np.argwhere(~np.isfinite(typical))[:1]:
        raise ModelError(
            f"{system.source}, params: these values put an argument of the distribution of "
            f"{system.series_parameters[j]} out of its range, for the series "
            f"{quote(panel.labels[i])}. Check the parameters that it uses."
        )
    lay = partial(path_problems, system, panel.members, known=constants(given), dt=dt, paths=False)
    problems = lay(constants(typical))
    if dt is not None or system.dt is not None or not np.isnan(given).any():
        return problems
    # The data may put a series far from the population's median, where steps must be finer.
    for i, each in enumerate(map(Conditional, problems, panel.traits, given)):
        if len(each.free):
            typical[i] = Modes(each, shared[0], rng).values[0]
    return lay(constants(typical))
