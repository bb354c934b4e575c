"""What later data say about a state through the noise that it sets, as in stochastic volatility.

A model that is linearised with its noise held fixed sees nothing of this.
"""

import functools
import itertools

import numpy as np
import sympy

from pmmh.compiler import linalg, ops
from pmmh.compiler.equations import Equations, Point, derivative
from pmmh.model.system import System


@functools.lru_cache(maxsize=32)
def _products(system: System) -> dict[tuple[int, int, int], sympy.Expr]:
    """Σ_m Λ_im ∂Λ_jm/∂x_k by (i, j, k), where it is not zero. Square roots cancel in it."""
    products: dict[tuple[int, int, int], sympy.Expr] = {}
    for column in zip(*system.amplitudes, strict=True):
        entries = [(i, entry) for i, entry in enumerate(column) if entry != 0]
        for (i, left), (j, right) in itertools.product(entries, repeat=2):
            for k, state in enumerate(system.states):
                if right.has(state.symbol):
                    term = left * derivative(right, state.symbol)
                    products[i, j, k] = products.get((i, j, k), 0) + term
    return products


def noise_slopes(
    equations: Equations, point: Point, pull: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the state does by setting the noise: a term for the drift's Jacobian, and a tilt.

    A guide's `pull` λ adds σ σᵀ λ to the drift, and the term is (∂σ/∂x) σᵀ λ. More noise also
    spreads the later data's density more thinly, by −½ tr(`information` ∂ζ/∂x).
    """
    loadings, size = equations.loadings, len(pull)
    stretch, tilt = np.zeros((loadings.shape[1], size), dtype=object), np.zeros(size, dtype=object)
    pulls, informations = loadings.T @ pull, linalg.sandwich(loadings.T, information)
    for (i, j, k), product in _products(equations.system).items():
        value = point.evaluate(product)
        # With no noise, as past a bound, nothing limits the pull and nothing comes of it.
        has_noise = point.amplitudes[i] @ point.amplitudes[i] > 0
        value = ops.where(ops.all_finite([value]) & has_noise, value, 0.0)
        stretch[j, k] += value * pulls[i]
        tilt[k] -= value * (ops.maximum(informations[i, j], 0.0) if i == j else informations[i, j])
    return loadings @ stretch, tilt
