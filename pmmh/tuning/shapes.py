"""The Gaussians that cover one mode, from its draws and its density wherever that was tried."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve, solve_triangular
from scipy.special import chdtri

from pmmh.sampling.mixture import MOST_DEGREES, Gaussian, Mixture, moments, overall, root_of
from pmmh.tuning.clustering import fit_gaussians

_DRAWS_FOR_PARTS = 10  # effective ones for each parameter, before a mode may be split
_MOST_REGRESSED = 64  # parameters. The regression's work grows as their sixth power
_LEFT_OUT = 0.002  # the shape's outermost share, in which proposals are not regressed
_OUTLYING = 3.0  # sds, past which a residual counts for no more
_MOST_CORRECTION = 2.0  # the factor by which the regression may change a variance


class Survey(NamedTuple):
    scores: np.ndarray
    heights: np.ndarray  # the estimated log density at each

    def only(self, chosen: np.ndarray) -> "Survey":
        return Survey(self.scores[chosen], self.heights[chosen])

    def log_weights(self, mixture: Mixture) -> np.ndarray:
        return self.heights - mixture.log_density(self.scores)


def are_enough(draws: np.ndarray) -> bool:
    """To fit any shape to."""
    return len(np.unique(draws[:, 0])) > 2 * draws.shape[1] + 2


def refitted(old: list[Gaussian], draws: Survey, tried: Survey, effective: float) -> list[Gaussian]:
    """Of a few candidates, the one that leaves the draws' importance weights most even."""
    size = draws.scores.shape[1]
    if not are_enough(draws.scores):
        return old
    shape, worths = _blended(old, draws.scores, effective)
    candidates = [[shape]]
    if size <= _MOST_REGRESSED:
        candidates.append([_corrected(shape, tried, worths)])
    if effective > _DRAWS_FOR_PARTS * (size + 2):
        candidates.append(fit_gaussians(draws.scores, effective))
    return min(candidates, key=lambda x: draws.log_weights(Mixture.covering(x, MOST_DEGREES)).var())


def refitted_to_draws(old: list[Gaussian], draws: np.ndarray, effective: float) -> list[Gaussian]:
    """As `refitted`, where the density is not known."""
    if not are_enough(draws):
        return old
    if effective > _DRAWS_FOR_PARTS * (draws.shape[1] + 2):
        parts = fit_gaussians(draws, effective)
        if len(parts) > 1:
            return parts
    return [_blended(old, draws, effective)[0]]


def _blended(
    old: list[Gaussian], draws: np.ndarray, effective: float
) -> tuple[Gaussian, tuple[float, float]]:
    """The shape in hand counts for as many draws as a mean or a covariance has entries."""
    before, now, size = overall(old), moments(draws), draws.shape[1]
    worths = effective + size, effective + size * (size + 1) / 2 + 2
    mean = before.mean + effective / worths[0] * (now.mean - before.mean)
    covariance = before.covariance + effective / worths[1] * (now.covariance - before.covariance)
    return Gaussian(1.0, mean, covariance), worths


def _corrected(shape: Gaussian, tried: Survey, worths: tuple[float, float]) -> Gaussian:
    """Regress what the shape leaves of the heights on a quadratic.

    Every proposal counts here, accepted or not, however slowly the chain moves. The shape's mean
    and covariance are as good as `worths` draws would make them, which limits the coefficients.
    """
    root, size = root_of(shape.covariance), len(shape.mean)
    u = solve_triangular(root, (tried.scores - shape.mean).T, lower=True).T
    squares = (u**2).sum(axis=1)
    inside = squares < chdtri(size, _LEFT_OUT)
    if not are_enough(u := u[inside]):
        return shape
    i, j = np.tril_indices(size)
    units = np.where(i == j, np.sqrt(0.5), 1.0)
    terms, left = np.hstack([u, units * u[:, i] * u[:, j]]), (tried.heights + squares / 2)[inside]
    terms -= terms.mean(axis=0)
    gram, prior = terms.T @ terms, np.diag(np.repeat(worths, [size, len(i)]))
    slopes = np.zeros(len(gram))
    for _ in range(2):
        fitted = terms @ slopes
        residuals = left - fitted - np.median(left - fitted)
        sd = 1.48 * np.median(np.abs(residuals)) + 1e-6
        tamed = fitted + np.clip(residuals, -_OUTLYING * sd, _OUTLYING * sd)
        slopes = solve(gram + sd**2 * prior, terms.T @ tamed, assume_a="pos")
    bend = np.zeros((size, size))
    bend[i, j] = units * slopes[size:]
    values, axes = np.linalg.eigh(np.eye(size) - bend - bend.T)
    covariance = (axes / np.clip(values, 1 / _MOST_CORRECTION, _MOST_CORRECTION)) @ axes.T
    return Gaussian(1.0, shape.mean + root @ covariance @ slopes[:size], root @ covariance @ root.T)
