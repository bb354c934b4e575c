"""The unconstrained scale on which chains move, taken from each prior's support."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from pmmh.compiler import ops
from pmmh.compiler.densities import FROM_NORMAL, LOG_DENSITIES
from pmmh.compiler.equations import fixed_constants
from pmmh.compiler.kernel import Kernel
from pmmh.compiler.ports import LANES, Layout, Port, from_lanes, to_lanes
from pmmh.compiler.trace import Graph, Scalar
from pmmh.model.families import support
from pmmh.model.system import Prior, System


def _ends(prior: Prior) -> tuple[float, float]:
    """The support, or for `LogUniform` that of the logarithm."""
    lower, upper = support(prior)
    return (np.log(lower), np.log(upper)) if prior.family == "LogUniform" else (lower, upper)


def _constrain(
    prior: Prior, position: Scalar, lower: Scalar, upper: Scalar
) -> tuple[Scalar, Scalar]:
    """The natural value, and the log of its derivative."""
    match tuple(map(math.isfinite, _ends(prior))):
        case (True, True):
            tail = ops.exp(-abs(position))
            inset = (upper - lower) * tail / (1 + tail)
            value = ops.where(position < 0, lower + inset, upper - inset)
            slope = ops.log(upper - lower) - abs(position) - 2 * ops.log(1 + tail)
            return (
                (ops.exp(value), slope + value) if prior.family == "LogUniform" else (value, slope)
            )
        case (True, False):
            return lower + ops.exp(position), position
        case (False, True):
            return upper - ops.exp(position), position
    return position, 0.0


def _unconstrain(prior: Prior, value: np.ndarray) -> np.ndarray:
    lower, upper = _ends(prior)
    value = np.log(value) if prior.family == "LogUniform" else value
    match math.isfinite(lower), math.isfinite(upper):
        case (True, True):
            return logit((value - lower) / (upper - lower))
        case (True, False):
            return np.log(value - lower)
        case (False, True):
            return np.log(upper - value)
    return value


@dataclass(frozen=True, eq=False)
class Space:
    """Positions are arrays whose last axis runs over the free parameters."""

    priors: dict[str, Prior]
    fixed: np.ndarray  # the constants that follow the free parameters
    numbers: np.ndarray  # the priors' ends and arguments, which the kernel reads at run time
    kernel: Kernel  # (numbers, positions, results): the natural values, then the log density

    @classmethod
    def of(cls, system: System) -> "Space":
        priors, size = system.priors, len(system.priors)
        numbers = [x for prior in priors.values() for x in (*_ends(prior), *prior.arguments)]
        graph = Graph()
        given = iter(Port(graph, Layout(numbers=len(numbers)))["numbers"])
        positions = Port(graph, Layout(positions=size), lanes=True)["positions"]
        results = Port(graph, Layout(values=size, log_density=()), lanes=True)
        values, total = [], 0.0
        for prior, position in zip(priors.values(), positions, strict=True):
            value, log_slope = _constrain(prior, position, next(given), next(given))
            arguments = [next(given) for _ in prior.arguments]
            values.append(value)
            total += LOG_DENSITIES[prior.family](value, *arguments) + log_slope
        results["values"] = values
        results["log_density"] = ops.where(ops.all_finite([total]), total, -np.inf)
        return cls(priors, np.array(fixed_constants(system)), np.array(numbers), Kernel.of(graph))

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row: a filter's constants, and the log prior density with its Jacobian."""
        lanes = to_lanes(positions)
        results = np.zeros((len(lanes), len(self.priors) + 1, LANES))
        self.kernel(len(lanes), self.numbers, lanes, results)
        results = from_lanes(results, len(positions))
        constants = np.empty((len(positions), len(self.priors) + len(self.fixed)))
        constants[:, : len(self.priors)], constants[:, len(self.priors) :] = (
            results[:, :-1],
            self.fixed,
        )
        return constants, results[:, -1]

    def constants(self, positions: np.ndarray) -> np.ndarray:
        return self.evaluate(positions)[0]

    def pilot_points(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Constants for pilot runs: those of the most central draw, then of a few others."""
        draws = np.nan_to_num(draws, posinf=30, neginf=-30)
        distances = np.abs(draws - np.median(draws, axis=0)) / (draws.std(axis=0) + 1e-300)
        central = draws[np.argmin((distances**2).sum(axis=1))]
        # Chains stick in the tails, where the estimator is noisiest, so the points lean that way.
        others = central + 1.2 * (rng.permutation(draws)[:11] - central)
        return self.constants(np.vstack([central, others]))

    def natural(self, positions: np.ndarray) -> np.ndarray:
        flat = positions.reshape(-1, len(self.priors))
        return self.constants(flat)[:, : len(self.priors)].reshape(positions.shape)

    def positions(self, natural: np.ndarray) -> np.ndarray:
        """Not finite for a value on or outside the edge of its prior."""
        with np.errstate(all="ignore"):
            pairs = zip(self.priors.values(), np.moveaxis(natural, -1, 0), strict=True)
            return np.stack([_unconstrain(prior, values) for prior, values in pairs], axis=-1)

    def from_normals(self, normals: np.ndarray) -> np.ndarray:
        """Positions that follow the prior if the normals are standard."""
        pairs = zip(self.priors.values(), np.moveaxis(normals, -1, 0), strict=True)
        with np.errstate(all="ignore"):
            natural = [FROM_NORMAL[prior.family](w, *prior.arguments) for prior, w in pairs]
        return np.nan_to_num(self.positions(np.stack(natural, axis=-1)), posinf=30, neginf=-300)
