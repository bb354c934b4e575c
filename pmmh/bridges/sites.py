"""Sites: Gaussian functions of the state that are fitted to an observation's true density.

An observation depends on the state along few directions, and most often one. Its log density is
evaluated at three points on each, across the region where the state is believed to lie, and a
parabola is laid through them. So a site needs nothing of a family but its density.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from pmmh.compiler import linalg, ops
from pmmh.compiler.equations import Equations, fixed_constants
from pmmh.compiler.ports import Layout
from pmmh.compiler.trace import Scalar
from pmmh.model.system import System

# The three-point Gauss-Hermite rule, as (node, weight).
THREE_POINTS = (-math.sqrt(3), 1 / 6), (0.0, 2 / 3), (math.sqrt(3), 1 / 6)

# Curvatures, as multiples of the belief's precision. A site is part of that precision, so one far
# above it comes from a node at the edge of what is possible. The least keeps a site's peak finite.
_MOST_CURVATURE, _LEAST_CURVATURE = 4.0, 1e-6
# Where the log density is straight or convex, a site's peak is put this many of its sds away.
_FURTHEST_PEAK = 3.0


class Belief(NamedTuple):
    """A Gaussian distribution of the state."""

    mean: np.ndarray
    covariance: np.ndarray

    def where(self, condition: Scalar, otherwise: "Belief") -> "Belief":
        return Belief(*(ops.choose(condition, a, b) for a, b in zip(self, otherwise, strict=True)))


def belief_layout(states: int, **more: tuple[int, ...]) -> Layout:
    layout = Layout(**more, mean=states)
    triangle = np.zeros((states, states), dtype=int)
    triangle[np.tril_indices(states)] = np.arange(states * (states + 1) // 2)
    layout.add({"covariance": np.maximum(triangle, triangle.T)})
    return layout


class Axis(NamedTuple):
    """A coordinate ξ = slopes · (x − mean), which is standard normal under a belief."""

    slopes: np.ndarray
    move: np.ndarray  # how the state is expected to change with ξ


@functools.lru_cache(maxsize=256)
def independent(expressions: tuple[sympy.Expr, ...], system: System) -> tuple[sympy.Expr, ...]:
    """Those that use the state, less any whose gradient always follows from the earlier ones'."""
    rng = np.random.default_rng(0)
    constants = [*rng.uniform(0.2, 0.4, len(system.priors)), *fixed_constants(system)]
    covariates = rng.uniform(0.2, 0.4, len(system.covariates))
    state = [max(x.lower, min(x.upper - 1, 0)) + rng.uniform(0.2, 0.4) for x in system.states]
    point = Equations(system, constants).at(state, 0.3, covariates)
    symbols = [each.symbol for each in system.states]
    kept: list[sympy.Expr] = []
    directions: list[np.ndarray] = []
    for expression in (x for x in dict.fromkeys(expressions) if x.has(*symbols)):
        with np.errstate(all="ignore"):
            gradient = point.gradient(expression).astype(float)
            direction = gradient / np.linalg.norm(gradient)
        if np.isfinite(direction).all():  # or else this point says nothing
            if np.linalg.matrix_rank(np.array([*directions, direction]), 1e-9) == len(directions):
                continue
            directions.append(direction)
        kept.append(expression)
    return tuple(kept[: sum(sympy.Tuple(*kept).has(x) for x in symbols)])


def axes_of(gradients: Sequence[np.ndarray], covariance: np.ndarray) -> list[Axis]:
    """Independent coordinates along these gradients. One without variance has no slopes or move."""
    axes: list[Axis] = []
    for gradient in gradients:
        slopes = gradient - sum((gradient @ axis.move) * axis.slopes for axis in axes)
        move = covariance @ slopes
        variance = slopes @ move
        varies = (variance > 1e-12 * (gradient @ covariance @ gradient) + 1e-300) & (
            variance < np.inf
        )
        scale = ops.power(variance, -0.5)
        axes.append(Axis(*(_scaled(varies, scale, each) for each in (slopes, move))))
    return axes


def _scaled(condition: Scalar, scale: Scalar, vector: np.ndarray) -> np.ndarray:
    return ops.choose(condition, scale * vector, 0.0)


def fit_sites(
    log_density: Callable[[np.ndarray], Scalar], axes: list[Axis], mean: np.ndarray
) -> np.ndarray:
    """Rows (matrix | value) of exp(−½ |value − matrix @ x|²), one for each axis."""
    # Each axis gets the log density at its three nodes, averaged over the other axes.
    levels = np.zeros((len(axes), 3), dtype=object)
    for corner in itertools.product(range(3), repeat=len(axes)):
        nodes, weights = zip(*(THREE_POINTS[k] for k in corner), strict=True)
        value = log_density(mean + sum(x * axis.move for x, axis in zip(nodes, axes, strict=True)))
        for j, k in enumerate(corner):
            levels[j, k] += math.prod(weights) / weights[j] * value
    rows = []
    for axis, three in zip(axes, levels, strict=True):
        root, peak = parabola(three, THREE_POINTS[-1][0], _LEAST_CURVATURE)
        rows.append([*(root * axis.slopes), peak + root * (axis.slopes @ mean)])
    return linalg.matrix(rows, len(mean) + 1)


def parabola(levels: Iterable[Scalar], reach: float, least: float) -> tuple[Scalar, Scalar]:
    """r and p in −½ (p − r ξ)², from a log density at ξ = −reach, 0 and reach; or zeros."""
    left, centre, right = levels
    left, right = (ops.where(x > -np.inf, x - centre, -np.inf) for x in (left, right))
    lowest = -ops.maximum(left, right) - _MOST_CURVATURE * reach**2
    left, right = ops.maximum(left, lowest), ops.maximum(right, lowest)
    slope = (right - left) * (0.5 / reach)
    floor = (slope * (1 / _FURTHEST_PEAK)) ** 2 + least
    root = ops.sqrt(ops.maximum(-(left + right) * reach**-2, floor))
    usable = (root > 0) & (root < np.inf)
    return ops.where(usable, root, 0.0), ops.where(usable, slope / root, 0.0)
