"""One proposal's part in a comparison: its run within a budget, and what is measured of it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pmmh.analysis.studies.agreement import mixing
from pmmh.arguments import generator_for
from pmmh.bridges import BUILT_IN
from pmmh.filtering.estimator import Estimator
from pmmh.runs.fit import Fit, Fitted
from pmmh.runs.runner import run_sampler
from pmmh.tuning.options import Options, OverBudget
from pmmh.tuning.pilots import HOPELESS

_LARGEST_R_HAT, _SMALLEST_ESS = 1.05, 100  # short of these, standard errors mean little
_PROFILE_WORK, _PROFILE_RUNS = 3e8, 32


@dataclass(eq=False, repr=False)
class Run:
    """What a row was computed from. It sits in a cell, so it goes wherever the row goes.

    Attributes
    ----------
    proposal : str
    fit : arviz.InferenceData, xarray.DataTree or None
        As from `sample`, if there are any draws.
    filter_ess : pandas.Series or None
        The filter's mean effective sample size at each observation, as a share of its particles.
    error : Exception or None
        What stopped a run that failed, with its traceback.
    """

    proposal: str
    fit: Fit = None
    filter_ess: pd.Series | None = None
    error: Exception | None = None

    def __repr__(self) -> str:
        if self.fit is None:
            return "no draws"
        return "{chain} x {draw} draws".format(**self.fit["posterior"].sizes)


def runs_of(table: pd.DataFrame) -> list[Run]:
    """The runs of a table that a user hands back."""
    whole = isinstance(table, pd.DataFrame) and {"run", "status", "ess_per_second"} <= set(table)
    if not whole or table.empty or not all(isinstance(run, Run) for run in table["run"]):
        raise ValueError(
            "Pass rows of the table from pmmh.compare_proposals, with all their columns. A table "
            "read back from CSV has lost its draws: save it with pmmh.save_comparison to keep them."
        )
    return list(table["run"])


@dataclass(eq=False)
class Contestant:
    options: Options
    run: Run
    row: dict[str, Any] = field(default_factory=lambda: {"status": "interrupted"})
    fitted: Fitted | None = None
    estimator: Estimator | None = None  # one that is cheap enough to run again

    def compete(self, rehearsal: Fitted, **where: Any) -> None:
        """Fill the row. Whatever goes wrong stays in it."""
        options = self.options
        self.row.update(particles=options.particles, rho=options.rho)
        try:
            # With `particles` given, even the pilot runs could take for ever.
            smallest = self._build(rehearsal, options.particles or 1)
            if smallest is not None and smallest.cost > options.most_work:
                return self._cut_off(smallest.cost / options.most_work)
            try:
                self._record(run_sampler(rehearsal.system, rehearsal.series, options, **where))
            except OverBudget as stop:
                self._give_up(stop, self._build(rehearsal, stop.particles))
        except Exception as error:
            self.run.error = error
            self.row.update(status="failed", note=f"{type(error).__name__}: {error}")

    def _build(self, at: Fitted, particles: int) -> Estimator | None:
        bridge = self.options.bridge or BUILT_IN.get(self.run.proposal)
        if bridge is None:
            return None
        centre = np.median(at.constants, axis=(0, 1))
        estimator = Estimator.build(at.problem, bridge, centre, particles)
        return estimator.correlated() if self.row["rho"] or self.options.blocks else estimator

    def _cut_off(self, ratio: float) -> None:
        self.row.update(status="over budget", note=f"It needs {ratio:.2g} times the budget.")

    def _give_up(self, stop: OverBudget, estimator: Estimator | None) -> None:
        self.estimator = estimator
        variance = np.inf if stop.variance >= HOPELESS else stop.variance
        self.row.update(particles=stop.particles, log_likelihood_variance=variance)
        if estimator is not None and estimator.cost > self.options.most_work:
            return self._cut_off(estimator.cost / self.options.most_work)
        remedy = "more particles" if self.options.particles else "a larger budget"
        self.row.update(status="over budget", note=f"Too noisy to move: it needs {remedy}.")

    def _record(self, fit: Fit) -> None:
        self.run.fit, self.fitted = fit, (fitted := Fitted.of(fit))
        settings, (chains, draws, _) = fitted.settings, fitted.natural.shape
        seconds, (ess, r_hat) = settings["sampling_seconds"], mixing(fitted.natural)
        self.run.proposal = settings["proposal"]
        self.row.update(
            {name: settings[name] for name in ("particles", "rho", "log_likelihood_variance")},
            filter_ms=1e3 * seconds / (chains * draws * settings["thin"]),
            acceptance_rate=float(fitted.stats["acceptance_rate"].mean()),
            min_ess=ess,
            ess_per_second=ess / seconds if seconds else np.nan,
            r_hat=r_hat,
        )
        if settings["interrupted"]:
            return
        if r_hat <= _LARGEST_R_HAT and ess >= _SMALLEST_ESS:
            self.row.update(status="ok")
        else:
            noisy = not settings["rho"] and settings["log_likelihood_variance"] > 3
            more = "more particles" if self.options.particles else "a larger budget"
            advice = f"It needs {more if noisy else 'more draws'}."
            self.row.update(status="not converged", note=advice)
        if built := self._build(fitted, settings["particles"]):
            self.estimator = replace(built, refinements=settings["refinements"])

    def profile(self, at: Fitted) -> None:
        """Follow the filter through time, at draws from a posterior that all contestants share."""
        if self.estimator is None:
            return
        rng = generator_for("compare_proposals", self.options.seed)
        runs = int(np.clip(_PROFILE_WORK / self.estimator.cost, 1, _PROFILE_RUNS))
        points = rng.choice(np.concatenate(at.constants), runs)
        sizes = [self.estimator.inspect(point, rng).filter.log.sizes for point in points]
        times = at.series.clock.to_labels(at.problem.times[at.problem.is_row])
        shares = np.mean(sizes, axis=0)[at.problem.is_row] / self.estimator.particles
        self.run.filter_ess = pd.Series(shares, pd.Index(times, name="time"))
