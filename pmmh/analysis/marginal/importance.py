"""The proposal for a series' parameters: a defensive mixture, drawn from on a shifted lattice.

One part is the population itself, which bounds the weights. Each mode has two more, a Gaussian and
a heavy-tailed one. These are placed relative to the mode's Laplace approximation, so what pilot
runs teach them (Cappé et al., 2008) holds for all values of the shared parameters.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pmmh.analysis.marginal.conditional import log_standard_normal
from pmmh.analysis.marginal.laplace import Gaussians
from pmmh.sampling.mixture import root_of

_POPULATION, _HEAVY = 0.05, 0.15  # shares to begin with
_LEAST_SHARE = 0.04  # of the population, and of all the other parts together
_FEWEST_EFFECTIVE = 0.1  # share of the draws, below which weights are tempered before a refit


class Part(NamedTuple):
    mode: int
    is_heavy: bool  # with independent t's of two degrees of freedom, in place of normals
    offset: np.ndarray
    root: np.ndarray

    def from_uniforms(self, uniforms: np.ndarray) -> np.ndarray:
        if self.is_heavy:
            standard = (2 * uniforms - 1) / np.sqrt(2 * uniforms * (1 - uniforms))
        else:
            standard = ndtri(uniforms)
        return self.offset + standard @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        standard = (points - self.offset) @ np.linalg.inv(self.root).T
        log_volume = np.log(self.root.diagonal()).sum()
        if self.is_heavy:
            return -1.5 * np.log(2 + standard**2).sum(axis=-1) - log_volume
        return log_standard_normal(standard) - log_volume


@dataclass(frozen=True, eq=False)
class Importance:
    """Each method takes the `modes` for its rows of the shared parameters."""

    shares: np.ndarray  # of the population, and then of each part
    parts: tuple[Part, ...]

    @classmethod
    def around(cls, masses: np.ndarray, size: int) -> "Importance":
        """For modes with these shares of the mass, before any pilot run."""
        parts = [
            Part(mode, is_heavy, np.zeros(size), np.eye(size))
            for mode in range(len(masses))
            for is_heavy in (False, True)
        ]
        shares = np.outer(masses, [1 - _POPULATION - _HEAVY, _HEAVY])
        return cls(_floored(np.append(_POPULATION, shares)), tuple(parts))

    def widened(self) -> "Importance":
        """With half of its draws given over to the population."""
        return replace(self, shares=(self.shares + np.eye(len(self.shares))[0]) / 2)

    def draw(self, modes: list[Gaussians], count: int, rng: np.random.Generator) -> np.ndarray:
        """Normals (row, draw, parameter). Rows are independent, but a row's draws spread evenly."""
        rows, size = modes[0].means.shape
        strata = (np.arange(count) + rng.random((rows, 1))) / count
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], strata)
        lattice = np.arange(count)[:, None] * _irrationals(size) + rng.random((rows, 1, size))
        # Folding keeps each point uniform, and joins the ends of the integrand.
        uniforms = np.clip(np.abs(2 * (lattice % 1) - 1), 2.0**-53, 1 - 2.0**-53)
        normals = np.empty(uniforms.shape)
        normals[chosen == 0] = ndtri(uniforms[chosen == 0])
        for k, part in enumerate(self.parts, 1):
            # A part's draws are neighbours, in nearly the same place in every row.
            span = (chosen == k).any(axis=0)
            placed = modes[part.mode].place(part.from_uniforms(uniforms[:, span]))
            normals[chosen == k] = placed[chosen[:, span] == k]
        return normals

    def log_ratios(self, modes: list[Gaussians], normals: np.ndarray) -> np.ndarray:
        """The population's log density less the proposal's."""
        terms = self._log_terms(modes, normals)
        top = terms.max(axis=0)
        return terms[0] - np.log(self.shares[0] * np.exp(terms - top).sum(axis=0)) - top

    def _log_terms(self, modes: list[Gaussians], normals: np.ndarray) -> np.ndarray:
        """log (share × density), as (part, row, draw)."""
        points = [mode.standardise(normals) for mode in modes]
        volumes = [mode.log_volumes[:, None] for mode in modes]
        terms = [part.log_density(points[part.mode]) - volumes[part.mode] for part in self.parts]
        return np.log(self.shares)[:, None, None] + [log_standard_normal(normals), *terms]

    def refitted(
        self, modes: list[Gaussians], normals: np.ndarray, log_weights: np.ndarray
    ) -> "Importance":
        """One step of EM towards these weighted draws."""
        while efficiency(log_weights) < _FEWEST_EFFECTIVE * np.isfinite(log_weights).mean():
            log_weights = log_weights / 2
        terms = self._log_terms(modes, normals)
        claims = np.exp(terms - np.logaddexp.reduce(terms)) * _normalised(log_weights)
        parts = []
        for part in self.parts:
            # Both parts at a mode take the shape of all its draws, and of the population's. A mode
            # that the Kalman filter has misplaced could not otherwise reach those.
            weights = claims[1 + 2 * part.mode : 3 + 2 * part.mode].sum(axis=0)
            weights = weights + claims[0] * (part.mode == 0)
            points = modes[part.mode].standardise(normals)
            parts.append(_moved(part, np.concatenate(points), weights.ravel()))
        return replace(self, shares=_floored(claims.sum(axis=(1, 2))), parts=tuple(parts))


def efficiency(log_weights: np.ndarray) -> float:
    """The effective share of draws (row, draw), in which each row has a level of its own."""
    squares = (_normalised(log_weights) ** 2).sum()
    alive = np.isfinite(log_weights).any(axis=1).sum()
    return float(alive**2 / squares / log_weights.size) if alive else 0.0


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - np.maximum(log_weights.max(axis=1, keepdims=True), -1e300))
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)


def _floored(shares: np.ndarray) -> np.ndarray:
    least = np.append(_LEAST_SHARE, np.full(len(shares) - 1, _LEAST_SHARE / (len(shares) - 1)))
    shares = np.maximum(shares / shares.sum(), least)
    return shares / shares.sum()


def _moved(part: Part, points: np.ndarray, weights: np.ndarray) -> Part:
    """Towards the moments of the points, as far as their effective number warrants."""
    if not weights.sum() > 1e-6:
        return part
    weights = weights / weights.sum()
    effective = 1 / (weights @ weights)
    trust = effective / (effective + points.shape[1] + 2)
    mean = weights @ points
    covariance = ((points - mean).T * weights) @ (points - mean)
    covariance = trust * covariance + (1 - trust) * part.root @ part.root.T
    return part._replace(offset=mean, root=root_of(covariance))


@functools.cache
def _irrationals(size: int) -> np.ndarray:
    """Steps whose multiples fill a cube evenly: powers of the generalised golden ratio."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return ratio ** -np.arange(1.0, size + 1)
