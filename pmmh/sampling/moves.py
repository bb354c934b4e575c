"""Proposals for the parameters: a random walk, independent draws, and Hamiltonian trajectories."""

import math
from typing import NamedTuple

import numpy as np

from pmmh.compiler.native import native
from pmmh.sampling.hamiltonian import Dynamics
from pmmh.sampling.mixture import Mixture


class Moves(NamedTuple):
    shares: np.ndarray  # the chances of a walk, an independent draw and a trajectory
    walk: np.ndarray  # a root of the random walk's covariance
    mixture: Mixture
    dynamics: Dynamics


@native
def pick(weights: np.ndarray, uniform: float) -> int:
    k = 0
    while k + 1 < len(weights) and uniform > weights[k]:
        uniform -= weights[k]
        k += 1
    return k


@native
def walk(root: np.ndarray, stretch: float, normals: np.ndarray, position: np.ndarray) -> None:
    for i in range(len(position)):
        for j in range(i + 1):
            position[i] += stretch * root[i, j] * normals[j]


@native
def draw(mixture: Mixture, uniform: float, normals: np.ndarray, position: np.ndarray) -> None:
    """A t is a normal over the root of a χ², which takes the normals after the position's own."""
    k, chi_square = pick(mixture.weights, uniform), 0.0
    for i in range(len(position), len(position) + mixture.degrees[k]):
        chi_square += normals[i] * normals[i]
    for i in range(len(position)):
        position[i] = mixture.means[k, i]
    walk(mixture.roots[k], math.sqrt(mixture.degrees[k] / chi_square), normals, position)


@native
def log_density(mixture: Mixture, position: np.ndarray) -> float:
    total = -np.inf
    for k in range(len(mixture.weights)):
        distance = 0.0
        for i in range(len(position)):
            white = 0.0
            for j in range(i + 1):
                white += mixture.whiteners[k, i, j] * (position[j] - mixture.means[k, j])
            distance += white * white
        power = (mixture.degrees[k] + len(position)) / 2
        term = mixture.log_constants[k] - power * math.log1p(distance / mixture.degrees[k])
        total = max(total, term) + math.log1p(math.exp(-abs(total - term)))
    return total
