"""Mixtures of multivariate t distributions, fitted to draws."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

MOST_DEGREES = 30  # of freedom, in any component
_SAFETY_DEGREES, _SAFETY_WEIGHT, _SAFETY_SPREAD = 3, 0.04, 2.0


class Gaussian(NamedTuple):
    weight: float
    mean: np.ndarray
    covariance: np.ndarray


def moments(draws: np.ndarray) -> Gaussian:
    return Gaussian(1.0, draws.mean(axis=0), np.atleast_2d(np.cov(draws.T)))


def overall(parts: list[Gaussian]) -> Gaussian:
    """The mean and covariance of a mixture."""
    total = sum(part.weight for part in parts)
    mean = sum(part.weight * part.mean for part in parts) / total
    second = sum(p.weight * (p.covariance + np.outer(p.mean - mean, p.mean - mean)) for p in parts)
    return Gaussian(1.0, np.asarray(mean), np.asarray(second / total))


def root_of(covariance: np.ndarray) -> np.ndarray:
    """A Cholesky factor that survives scales of 1e-7 and 1e7 together, and a singular matrix."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-200))
    correlation = covariance / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1 + 1e-10)
    return sd[:, None] * np.linalg.cholesky(correlation)


class Mixture(NamedTuple):
    """In the form that the compiled chain reads."""

    weights: np.ndarray
    degrees: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    whiteners: np.ndarray
    log_constants: np.ndarray

    @classmethod
    def covering(cls, parts: list[Gaussian], freedom: int = 8) -> "Mixture":
        """A t for each part, and a wide, heavy-tailed one over them all for what they miss."""
        whole = overall(parts)
        weights = np.array([part.weight for part in parts])
        weights = np.append((1 - _SAFETY_WEIGHT) * weights / weights.sum(), _SAFETY_WEIGHT)
        degrees = np.array([freedom] * len(parts) + [_SAFETY_DEGREES])
        covariances = [*(part.covariance for part in parts), _SAFETY_SPREAD * whole.covariance]
        roots = np.array([root_of(covariance) for covariance in covariances])
        diagonals, size = np.diagonal(roots, axis1=1, axis2=2), len(whole.mean)
        whiteners = np.linalg.inv(roots / diagonals[:, :, None]) / diagonals[:, None, :]
        constants = gammaln((degrees + size) / 2) - gammaln(degrees / 2)
        constants += np.log(weights) - size / 2 * np.log(np.pi * degrees)
        constants -= np.log(diagonals).sum(axis=1)
        means = np.array([part.mean for part in [*parts, whole]])
        return cls(weights, degrees, means, roots, np.ascontiguousarray(whiteners), constants)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        k = rng.choice(len(self.weights), count, p=self.weights)
        normals = rng.standard_normal((count, self.means.shape[1]))
        stretch = np.sqrt(self.degrees[k] / rng.chisquare(self.degrees[k]))
        return self.means[k] + stretch[:, None] * np.einsum("nij,nj->ni", self.roots[k], normals)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        white = np.einsum("kij,nkj->nki", self.whiteners, positions[:, None] - self.means)
        powers = (self.degrees + positions.shape[1]) / 2
        terms = self.log_constants - powers * np.log1p((white**2).sum(axis=2) / self.degrees)
        return logsumexp(terms, axis=1)


def fit_gaussians(draws: np.ndarray, effective: float) -> list[Gaussian]:
    """Split a Gaussian into more, by EM, for as long as the `effective` draws can support that."""
    whole, size = moments(draws), draws.shape[1]
    root = root_of(whole.covariance)
    white = _whitened(draws[:: len(draws) // 2000 + 1] - whole.mean, root)
    parts, score = _improve(white, [Gaussian(1.0, np.zeros(size), np.eye(size))], effective)
    penalty = 1.5 * (size + 1) * (size + 2) / 2 / effective
    while len(parts) < 6:
        trials = [_improve(white, split, effective) for split in _splits(white, parts)]
        finer, finer_score = max(trials, key=lambda trial: trial[1])
        if finer_score < score + penalty + 0.01:
            break
        parts, score = finer, finer_score
    return [Gaussian(w, whole.mean + root @ m, root @ c @ root.T) for w, m, c in parts]


def _whitened(rows: np.ndarray, root: np.ndarray) -> np.ndarray:
    return np.einsum("ij,nj->ni", np.linalg.inv(root), rows)


def _log_terms(white: np.ndarray, parts: list[Gaussian]) -> np.ndarray:
    """log (weight × density), as (part, draw)."""
    weights, means, covariances = map(np.array, zip(*parts, strict=True))
    roots = np.linalg.cholesky(covariances)
    standard = (white - means[:, None]) @ np.linalg.inv(roots).swapaxes(1, 2)
    constants = np.log(weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return constants[:, None] - 0.5 * np.einsum("kni,kni->kn", standard, standard)


def _splits(white: np.ndarray, parts: list[Gaussian]) -> list[list[Gaussian]]:
    """Halve the heaviest part along the direction of its skew, and along its flattest axis."""
    i = int(np.argmax([part.weight for part in parts]))
    weight, mean, covariance = parts[i]
    root = np.linalg.cholesky(covariance)
    members = white[np.argmax(_log_terms(white, parts), axis=0) == i] - mean
    standard = _whitened(members, root)
    squares = (standard**2).sum(axis=1)
    skew = squares @ standard
    flattest = np.linalg.eigh((standard.T * squares) @ standard)[1][:, 0]
    splits = []
    for direction in (skew / (np.linalg.norm(skew) + 1e-300), flattest):
        offset = 0.8 * root @ direction
        narrower = covariance - np.outer(offset, offset)
        halves = [Gaussian(weight / 2, mean + sign * offset, narrower) for sign in (-1, 1)]
        splits.append([*parts[:i], *parts[i + 1 :], *halves])
    return splits


def _improve(
    white: np.ndarray, parts: list[Gaussian], effective: float
) -> tuple[list[Gaussian], float]:
    """EM steps, in which a part with few draws keeps close to the pooled covariance."""
    size, score = white.shape[1], -np.inf
    for _ in range(25):
        terms = _log_terms(white, parts)
        shares = np.exp(terms - (top := terms.max(axis=0)))
        score, before = float(np.mean(top + np.log(shares.sum(axis=0)))), score
        if score < before + 3e-4:
            break
        shares = shares / shares.sum(axis=0) + 1e-12
        totals = shares.sum(axis=1)
        means = shares @ white / totals[:, None]
        centred = white - means[:, None]
        scatters = (centred * shares[:, :, None]).swapaxes(1, 2) @ centred / len(white)
        weights, pull = totals / len(white), 2 * (size + 2) / effective
        pooled = scatters.sum(axis=0) + 1e-8 * np.eye(size)
        covariances = (scatters + pull * pooled) / (weights + pull)[:, None, None]
        parts = [Gaussian(*part) for part in zip(weights, means, covariances, strict=True)]
    return parts, score
