"""One replicate of a calibration: fit simulated data, and rank the truth among the draws."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmmh.bridges import BUILT_IN, Bridge
from pmmh.data import Series, system_for
from pmmh.data.alignment import checked
from pmmh.data.windows import uncounted
from pmmh.filtering.approximate import Approximation
from pmmh.filtering.estimator import WORK_AT_A_TIME
from pmmh.filtering.problem import Problem
from pmmh.model import Model, system_of
from pmmh.model.system import System
from pmmh.runs.tasks import Inline, stop_if_abandoned
from pmmh.sampling.driver import Pool, run_chains
from pmmh.sampling.workspace import POSITION
from pmmh.tuning.mixing import autocorrelation_time
from pmmh.tuning.options import Options
from pmmh.tuning.warmup import WarmUp

DRAWS = 63  # that the truth is ranked among, which gives 64 ranks
_SPACING = 2  # autocorrelation times between them
_DOUBLINGS = 3  # of a run that is too short for that


class Case(NamedTuple):
    truth: np.ndarray  # the constants that made the data
    values: np.ndarray  # (row, column)
    seed: int


class Outcome(NamedTuple):
    ranks: np.ndarray | None  # of each free parameter, then of the log-likelihood
    mixed: bool = True
    failure: str = ""


@dataclass(frozen=True, eq=False)
class Replicate:
    """The job that workers get. A built-in proposal travels by name, to stay itself."""

    model: Model
    blank: Series
    options: Options
    proposal: str | Bridge | None

    def __call__(self, case: Case) -> Outcome:
        system = system_of(self.model)
        if not (np.isfinite(case.values) | uncounted(system, self.blank)).all():
            advice = "" if system.discrete else " Try a smaller dt."
            return Outcome(None, failure=f"The simulation blew up or gave no numbers.{advice}")
        try:
            return self._rank(case)
        except (ValueError, ArithmeticError) as error:
            return Outcome(None, failure=f"The fit failed: {error}")

    def _rank(self, case: Case) -> Outcome:
        system = system_for(system_of(self.model), self.blank)
        series = _observed(system, self.blank, case.values)
        bridge = BUILT_IN[self.proposal] if isinstance(self.proposal, str) else self.proposal
        options = replace(self.options, bridge=bridge, seed=case.seed)
        pool = Pool(Inline(), WORK_AT_A_TIME)
        warm = WarmUp(system, series, options).run(pool, lambda _: stop_if_abandoned())
        draws = max(options.draws, -(-_SPACING * DRAWS // options.chains))
        for length in draws * 2 ** np.arange(_DOUBLINGS + 1):
            run_chains(pool, warm.sampler, warm.chains, int(length), lambda _: stop_if_abandoned())
            positions = np.array([chain.records[:, POSITION:] for chain in warm.chains])
            spacing = options.chains * length / DRAWS
            if mixed := bool(spacing >= _SPACING * autocorrelation_time(positions)):
                break
        kept = np.concatenate(positions)[((np.arange(DRAWS) + 0.5) * spacing).astype(int)]
        constants = np.vstack([case.truth, warm.sampler.space.constants(kept)])
        # Any function of parameters and data has uniform ranks. Unlike the parameters alone, this
        # one exposes a sampler that ignores the data (Modrák et al., 2023).
        fit = Approximation(Problem.restored(system, series, warm.chosen)).log_likelihood(constants)
        quantities = np.column_stack([constants[:, : len(system.priors)], fit])
        below = (quantities[1:] < quantities[0]).sum(axis=0)
        ties = (quantities[1:] == quantities[0]).sum(axis=0)
        return Outcome(below + np.random.default_rng([case.seed, 1]).integers(ties + 1), mixed)


def _observed(system: System, blank: Series, values: np.ndarray) -> Series:
    """Simulated values, checked as a user's data would be."""
    series = replace(blank, source="simulated data", values=values)

    def place(row: int, column: str) -> str:
        return f"simulated {column} at time {series.clock.describe(series.times[row])}"

    return checked(system, series, place)
