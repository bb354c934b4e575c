"""RB and RB̄: the modified diffusion bridge, applied to the residual from a path ξ."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pmmh.bridges.interface import Bridge, Lookahead, Step, Sweep
from pmmh.bridges.paths import path_sweeps
from pmmh.compiler.linalg import sandwich, symmetric_product
from pmmh.compiler.trace import Scalar


class ResidualBridge(Bridge):
    """The residual bridges of Whitaker et al. (2017), and of Malory and Sherlock (2016).

    Parameters
    ----------
    path : "ode", "lna" or callable
        The deterministic path ξ: the solution of the drift's ODE, the linear noise
        approximation's mean given the observation, or your own `path(time, step)`. That returns a
        value for each state, and may use `step.state` (the particle at `step.start_time`),
        `step.end_time`, `step.observed` and `step.params`.
    bar : bool
        Follow the volatility along the path as well as the drift: RB̄ in place of RB.
    """

    def __init__(
        self, path: str | Callable[[Scalar, Step], Any] = "ode", *, bar: bool = False
    ) -> None:
        self._sweeps = [*path_sweeps(path), *([_AmplitudeSums()] if bar else [])]
        self._bar = bar
        label = path if isinstance(path, str) else getattr(path, "__name__", "path")
        self.name = f"{'rbbar' if bar else 'rb'}-{label}"

    def sweeps(self) -> Sequence[Sweep]:
        return self._sweeps

    def lookahead(self, step: Step) -> Lookahead:
        tau = step.time_left
        chord = (step.next["path"] - step.here["path"]) * (1 / step.dt)
        shift = step.end["path"] - step.next["path"] + tau * (step.drift - chord)
        return Lookahead(shift, _followed_volatility(step) if self._bar else tau * step.volatility)


def _followed_volatility(step: Step) -> np.ndarray:
    """Δt Σ_{j>k} (σ(ξ_j) + D)(σ(ξ_j) + D)ᵀ with D = σ(x) − σ(ξ_k), multiplied out, for σ = S Λ."""
    gap = step.at(step.state).amplitudes - step.here["amplitudes"]
    cross = (step.next["sum"] + step.time_left / 2 * gap) @ gap.T
    return sandwich(step.loadings, step.next["sum_of_squares"] + (cross + cross.T))


class _AmplitudeSums(Sweep):
    """Σ Δt Λ(ξ_j) and Σ Δt Λ(ξ_j) Λ(ξ_j)ᵀ over the steps to come, which make RB̄'s step O(1)."""

    backward = True

    def start(self, step: Step) -> dict[str, np.ndarray]:
        zero = np.zeros(step.at(step.state).amplitudes.shape)
        return {"amplitudes": zero, "sum": zero, "sum_of_squares": zero @ zero.T}

    def advance(self, step: Step) -> dict[str, np.ndarray]:
        amplitudes = step.at(step.here["path"]).amplitudes
        squares = symmetric_product(amplitudes, amplitudes)
        return {
            "amplitudes": amplitudes,
            "sum": step.next["sum"] + step.dt * amplitudes,
            "sum_of_squares": step.next["sum_of_squares"] + step.dt * squares,
        }
