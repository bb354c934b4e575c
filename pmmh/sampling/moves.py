"""Proposals for the parameters: a random walk, independent draws, and Hamiltonian trajectories."""

import math
from typing import NamedTuple

import numpy as np

from pmmh.compiler.native import native
from pmmh.sampling.hamiltonian import Dynamics
from pmmh.sampling.mixture import Mixture
from pmmh.sampling.warp import Warp


class Moves(NamedTuple):
    """All are made in the scores of the `warp`."""

    shares: np.ndarray  # the chances of a walk, an independent draw and a trajectory
    walk: np.ndarray  # a root of the random walk's covariance
    mixture: Mixture
    dynamics: Dynamics
    warp: Warp


@native
def pick(weights: np.ndarray, uniform: float) -> int:
    k = 0
    while k + 1 < len(weights) and uniform > weights[k]:
        uniform -= weights[k]
        k += 1
    return k


@native
def walk(root: np.ndarray, stretch: float, normals: np.ndarray, scores: np.ndarray) -> None:
    for i in range(len(scores)):
        for j in range(i + 1):
            scores[i] += stretch * root[i, j] * normals[j]


@native
def draw(mixture: Mixture, uniform: float, normals: np.ndarray, scores: np.ndarray) -> None:
    """A t is a normal over the root of a χ², which takes the normals after the scores' own."""
    k, chi_square = pick(mixture.weights, uniform), 0.0
    for i in range(len(scores), len(scores) + mixture.degrees[k]):
        chi_square += normals[i] * normals[i]
    for i in range(len(scores)):
        scores[i] = mixture.means[k, i]
    walk(mixture.roots[k], math.sqrt(mixture.degrees[k] / chi_square), normals, scores)


@native
def log_density(mixture: Mixture, scores: np.ndarray) -> float:
    total = -np.inf
    for k in range(len(mixture.weights)):
        distance = 0.0
        for i in range(len(scores)):
            white = 0.0
            for j in range(i + 1):
                white += mixture.whiteners[k, i, j] * (scores[j] - mixture.means[k, j])
            distance += white * white
        power = (mixture.degrees[k] + len(scores)) / 2
        term = mixture.log_constants[k] - power * math.log1p(distance / mixture.degrees[k])
        total = max(total, term) + math.log1p(math.exp(-abs(total - term)))
    return total
