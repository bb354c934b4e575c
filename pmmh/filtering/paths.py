"""Paths as users get them, and observations drawn along them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmmh.compiler.equations import Point
from pmmh.model.families import draw_observation
from pmmh.model.system import Observation, System


def reported_states(system: System, states: np.ndarray) -> np.ndarray:
    """The user's own states, along the last axis, clipped to their bounds."""
    own = system.states[: len(system.state_names)]
    return np.clip(states[..., : len(own)], [x.lower for x in own], [x.upper for x in own])


def draw_observations(
    observations: tuple[Observation, ...], point: Point, shape: tuple, rng: np.random.Generator
) -> np.ndarray:
    """Observations (*shape, column) at a point whose values are arrays of that shape."""
    with np.errstate(all="ignore"):
        columns = [
            draw_observation(
                each.family,
                [np.broadcast_to(point.evaluate(x), shape) for x in each.arguments],
                rng,
            )
            for each in observations
        ]
    return np.concatenate([np.zeros((*shape, 0)), *columns], axis=-1)


@dataclass(frozen=True, eq=False)
class Bridges:
    """Weighted paths to an observation.

    Attributes
    ----------
    paths : xarray.DataArray, (path, time, state)
        The state at `t0` and after every Euler step.
    log_weights : ndarray, (path,)
        Log importance weights. The mean of the weights estimates the likelihood.
    relative_ess : float
        The effective sample size as a share of the paths.
    log_likelihood : float
    proposal : str
    """

    paths: xr.DataArray
    log_weights: np.ndarray
    relative_ess: float
    log_likelihood: float
    proposal: str
