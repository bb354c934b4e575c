"""Proposals for the parameters: a random walk, and independent draws from a fitted mixture."""

import math
from typing import NamedTuple

import numpy as np

from pmmh.compiler.native import native
from pmmh.filtering.normals import Stream, take, take_uniform
from pmmh.sampling.mixture import MOST_DEGREES, Mixture


class Moves(NamedTuple):
    walk: np.ndarray  # a root of the random walk's covariance
    independent_share: float
    mixture: Mixture


@native
def propose(
    moves: Moves, stream: Stream, position: np.ndarray, proposed: np.ndarray
) -> tuple[bool, float]:
    """Return whether the move was the independent one, and log q(position) − log q(proposed)."""
    mixture, size = moves.mixture, len(position)
    independent = take_uniform(stream) < moves.independent_share
    choice = take_uniform(stream)
    normals = stream.window[take(stream, size + MOST_DEGREES) :]
    centre, root, stretch = position, moves.walk, 1.0
    if independent:
        k = 0
        while k + 1 < len(mixture.weights) and choice > mixture.weights[k]:
            choice -= mixture.weights[k]
            k += 1
        chi_square = 0.0
        for i in range(mixture.degrees[k]):
            chi_square += normals[size + i] * normals[size + i]
        centre, root = mixture.means[k], mixture.roots[k]
        stretch = math.sqrt(mixture.degrees[k] / chi_square)
    for i in range(size):
        proposed[i] = centre[i]
        for j in range(i + 1):
            proposed[i] += stretch * root[i, j] * normals[j]
    if not independent:
        return False, 0.0
    return True, log_density(mixture, position) - log_density(mixture, proposed)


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
