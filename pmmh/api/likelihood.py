"""Unbiased likelihood estimates at fixed parameters."""

import logging
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmmh.analysis.diagnosis.doubts import doubts_near, input_doubts, warn_of
from pmmh.arguments import Seed, generator_for, whole_number, whole_number_or_auto
from pmmh.bridges import Bridge, bridge_or_auto
from pmmh.compiler.equations import constants_for
from pmmh.data import align, system_for
from pmmh.filtering.estimator import Estimator, check_memory
from pmmh.filtering.explanations import explain_failure, unstable_steps
from pmmh.filtering.problem import Problem
from pmmh.model import Model, check_parameters, system_of
from pmmh.tuning.selection import Selection
from pmmh.tuning.step_size import problem_at

logger = logging.getLogger("pmmh")


def estimator_at(
    problem: Problem,
    constants: np.ndarray,
    bridge: Bridge | None,
    particles: int | None,
    rng: np.random.Generator,
) -> Estimator:
    """An estimator for one parameter value, with pilot runs for the settings that are None."""
    if bridge is not None and particles is not None:
        return Estimator.build(problem, bridge, constants, particles)
    selection = Selection(problem, constants[None], rng, bridge, particles, variance=0.1)
    estimator = selection.choose().estimator
    logger.info("Chose %s with %d particles.", estimator.program.name, estimator.particles)
    return estimator


def log_likelihood(
    model: Model,
    data: Any,
    params: Mapping[str, float],
    *,
    covariates: Any = None,
    proposal: str | Bridge = "auto",
    particles: int | str = "auto",
    replicates: int = 1,
    dt: float | None = None,
    seed: Seed = None,
) -> np.ndarray:
    """Estimate the likelihood with a particle filter.

    Parameters
    ----------
    model : Model
    data : DataFrame or path
    params : mapping
        The value of each free parameter.
    covariates : DataFrame or path, optional
        A table of covariates with times of its own, which are not rows of the data.
    proposal : str or Bridge
        "fs", "mdb", "rb-ode", "rb-lna", "rbbar-ode", "rbbar-lna", "guided", "auto", or your own.
    particles : int or "auto"
        "auto" aims at a variance of 0.1 in each result.
    replicates : int
    dt : float, optional
        The largest Euler step, in place of the model's.
    seed : int, optional

    Returns
    -------
    ndarray, shape (replicates,)
        Logs of independent, unbiased estimates. Average them as likelihoods, not as logs. An
        estimate is -inf if every particle had zero weight, and if all are, a warning says why.
    """
    system = system_of(model)
    params = check_parameters(system, params)
    bridge, count = bridge_or_auto(proposal), whole_number_or_auto("particles", particles)
    replicates = whole_number("replicates", replicates)
    check_memory(
        replicates * (len(params) + len(system.fixed) + len(system.states) + 1),
        f"{replicates:,} replicates",
        "Ask for fewer.",
    )
    rng, series = generator_for("log_likelihood", seed), align(system, data, covariates)
    system = system_for(system, series)
    warn_of(input_doubts(system, series))
    constants = np.array(constants_for(system, params), dtype=float)
    problem = problem_at(system, series, constants, dt)
    warn_of(doubts_near(problem, constants))
    estimator = estimator_at(problem, constants, bridge, count, rng)
    estimates = estimator.estimate(np.tile(constants, (replicates, 1)), rng)
    if estimates.max() == -np.inf:
        warnings.warn(str(explain_failure(problem, estimator, constants)), stacklevel=2)
    elif message := unstable_steps(problem, constants):
        warnings.warn(message, stacklevel=2)
    return estimates
