"""The Gaussians that cover one mode, from its draws and the log density at them."""

import numpy as np
from scipy.linalg import solve, solve_triangular

from pmmh.sampling.mixture import Gaussian, moments, overall, root_of
from pmmh.tuning.clustering import fit_gaussians

_DRAWS_FOR_PARTS = 10  # effective ones for each parameter, before a mode may be split
_MOST_REGRESSED = 64  # parameters. The regression's work grows as their sixth power
_MOST_CORRECTION = 2.0  # the factor by which it may change a variance


def are_enough(draws: np.ndarray) -> bool:
    """To fit any shape to."""
    return len(np.unique(draws[:, 0])) > 2 * draws.shape[1] + 2


def refitted(
    old: list[Gaussian], draws: np.ndarray, heights: np.ndarray, effective: float
) -> list[Gaussian]:
    size = draws.shape[1]
    if not are_enough(draws):
        return old
    may_split = effective > _DRAWS_FOR_PARTS * (size + 2)
    if may_split and len(parts := fit_gaussians(draws, effective)) > 1:
        return parts
    # The shape in hand counts for as many draws as a mean or a covariance has entries.
    before, now, entries = overall(old), moments(draws), size * (size + 1) / 2 + 2
    mean = before.mean + effective / (effective + size) * (now.mean - before.mean)
    trust = effective / (effective + entries)
    shape = Gaussian(1.0, mean, trust * now.covariance + (1 - trust) * before.covariance)
    if size > _MOST_REGRESSED:
        return [shape]
    return [_corrected(shape, draws, heights, (effective + size, effective + entries))]


def _corrected(
    shape: Gaussian, draws: np.ndarray, heights: np.ndarray, worths: tuple[float, float]
) -> Gaussian:
    """Regress what the shape leaves of the heights on a quadratic.

    Each height says more than its draw alone does, however slowly the chain moves. The shape's mean
    and covariance are as good as `worths` draws would make them, which limits the coefficients.
    """
    _, first, counts = np.unique(draws[:, 0], return_index=True, return_counts=True)
    root, size = root_of(shape.covariance), len(shape.mean)
    u = solve_triangular(root, (draws[first] - shape.mean).T, lower=True).T
    left = heights[first] + 0.5 * (u**2).sum(axis=1)
    i, j = np.tril_indices(size)
    units = np.where(i == j, np.sqrt(0.5), 1.0)
    terms = np.hstack([u, units * u[:, i] * u[:, j]])
    # Long stays are the lucky estimates, without which the heights would seem too flat.
    weights = np.sqrt(counts * counts.sum() / (counts @ counts))
    terms = weights[:, None] * (terms - np.average(terms, axis=0, weights=counts))
    left = weights * (left - np.average(left, weights=counts))
    gram, pulls, count = terms.T @ terms, terms.T @ left, weights @ weights
    prior, noise = np.diag(np.repeat(worths, [size, len(i)])), left @ left / count
    for _ in range(2):
        slopes = solve(gram + (noise + 1e-9) * prior, pulls, assume_a="pos")
        unexplained = np.sum((left - terms @ slopes) ** 2) / count
        noise = min(noise, unexplained * (1 + 2 * len(gram) / count))  # with Akaike's allowance
    bend = np.zeros((size, size))
    bend[i, j] = units * slopes[size:]
    values, axes = np.linalg.eigh(np.eye(size) - bend - bend.T)
    covariance = (axes / np.clip(values, 1 / _MOST_CORRECTION, _MOST_CORRECTION)) @ axes.T
    return Gaussian(1.0, shape.mean + root @ covariance @ slopes[:size], root @ covariance @ root.T)
