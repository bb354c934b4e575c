"""Gaussians at the modes of a series' parameters, for any values of the shared ones.

They come from the extended Kalman filter, and only ever shape a proposal.
"""

import functools
from typing import NamedTuple

import numpy as np

from pmmh.analysis.marginal.conditional import Conditional

_CANDIDATES, _STARTS, _MOST_MODES = 256, 8, 4
_WIDENING = 1.5  # of the population, among the candidates
_NEGLIGIBLE = 8.0  # log units of mass below the best mode
_SAME_MODE = 2.0  # sds
_STRIDES = np.array([4, 1, 0.3, 0.03])  # all tried along each of Newton's directions
_LONGEST = 3.0  # of those directions, in the population's sds
_PROBE = 0.1  # sds, for differences
_LEAST_PRECISION = 0.5  # the population's is 1
_SEARCH_STEPS, _FOLLOWING_STEPS = 40, 6
_SETTLED = 0.05  # gain in log density
_SETTLED_SCALE = 2.0  # factor on the volume


class Gaussians(NamedTuple):
    """One for each row of the shared parameters."""

    means: np.ndarray  # (row, parameter)
    roots: np.ndarray  # (row, parameter, parameter): symmetric, so that close rows have close ones

    @property
    def log_volumes(self) -> np.ndarray:
        return np.linalg.slogdet(self.roots)[1]

    def place(self, standard: np.ndarray) -> np.ndarray:
        return self.means[:, None] + standard @ self.roots

    def standardise(self, normals: np.ndarray) -> np.ndarray:
        return (normals - self.means[:, None]) @ np.linalg.inv(self.roots)

    def take(self, rows: np.ndarray | list[int]) -> "Gaussians":
        return Gaussians(self.means[rows], self.roots[rows])


class Modes:
    """Found at one `centre` of the shared parameters, and followed from there to others.

    `hints` are rows of values for the series parameters, to search from too.
    """

    def __init__(
        self,
        conditional: Conditional,
        centre: np.ndarray,
        rng: np.random.Generator,
        hints: np.ndarray | None = None,
    ) -> None:
        self.conditional, self.centre, size = conditional, centre, len(conditional.free)
        candidates = _WIDENING * rng.standard_normal((_CANDIDATES, size))
        heights = conditional.rough_log_density(centre[None], candidates[None])[0]
        starts = np.vstack([np.zeros(size), candidates[np.argsort(-heights)[:_STARTS]]])
        if hints is not None:
            starts = np.vstack([starts, conditional.normals_of(centre[None], hints[None])[0]])
        first = Gaussians(starts, np.tile(np.eye(size), (len(starts), 1, 1)))
        shared = np.tile(centre, (len(starts), 1))
        found, heights = _climb(conditional, shared, first, _SEARCH_STEPS)
        masses = np.maximum(heights + found.log_volumes, -1e300)
        kept = _distinct(found, heights, masses)
        self.found, self.shares = found.take(kept), np.exp(masses[kept] - masses[kept].max())
        self.shares /= self.shares.sum()
        self.values = conditional.values(centre[None], self.found.means[None])[0]

    def at(self, shared: np.ndarray) -> list[Gaussians]:
        """Each mode, for these rows."""
        rows, modes = np.arange(len(shared)), range(len(self.values))
        stayed = [self.found.take([k] * len(shared)) for k in modes]
        if (shared == self.centre).all():
            return stayed
        # Where the data decide, a mode keeps its value. Where the population does, its normals.
        moved = self.conditional.normals_of(shared, self.values[None])
        followed = []
        for k, (means, roots) in enumerate(stayed):
            starts = np.stack([means, moved[:, k]], axis=1)
            best = self.conditional.rough_log_density(shared, starts).argmax(axis=1)
            first = Gaussians(starts[rows, best], roots)
            followed.append(_climb(self.conditional, shared, first, _FOLLOWING_STEPS)[0])
        return followed


def _distinct(found: Gaussians, heights: np.ndarray, masses: np.ndarray) -> list[int]:
    distances = np.linalg.norm(found.standardise(found.means[None]), axis=2)
    kept: list[int] = []
    for i in np.argsort(-heights, kind="stable"):
        is_new = (distances[kept, i] > _SAME_MODE).all()
        if not kept or (is_new and masses[i] > max(masses[kept].max() - _NEGLIGIBLE, -1e300)):
            kept.append(int(i))
    return kept[:_MOST_MODES]


def _climb(
    conditional: Conditional, shared: np.ndarray, first: Gaussians, steps: int
) -> tuple[Gaussians, np.ndarray]:
    """Newton's method on all rows at once, each with differences on the scale that it has found."""
    means, roots = first.means.copy(), first.roots.copy()
    heights = conditional.rough_log_density(shared, means[:, None])[:, 0]
    on = np.flatnonzero(heights > -np.inf)
    for _ in range(steps):
        if not len(on):
            break
        here = Gaussians(means[on], roots[on])
        around = conditional.rough_log_density(shared[on], here.place(_stencil(means.shape[1])))
        directions, roots[on] = _newton_step(around - heights[on, None], here.roots)
        tried = here.means[:, None] + _STRIDES[:, None] * directions[:, None]
        reached = conditional.rough_log_density(shared[on], tried)
        gains = reached.max(axis=1) - heights[on]
        means[on[gains > 0]] = tried[np.arange(len(on)), reached.argmax(axis=1)][gains > 0]
        heights[on] += np.maximum(gains, 0)
        growth = np.linalg.slogdet(roots[on])[1] - here.log_volumes
        on = on[(gains > _SETTLED) | (np.abs(growth) > np.log(_SETTLED_SCALE))]
    return Gaussians(means, roots), heights


@functools.cache
def _stencil(size: int) -> np.ndarray:
    """Steps along each axis and each pair of axes, and then their opposites."""
    axes, (i, j) = np.eye(size), np.triu_indices(size, 1)
    forward = _PROBE * np.vstack([axes, axes[i] + axes[j]])
    return np.vstack([forward, -forward])


def _newton_step(rises: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction and the new root, from the log density's rises over the stencil."""
    size = roots.shape[1]
    # A row that has met the edge of what is possible stays as it is.
    is_sound = (np.abs(rises) < 1e100).all(axis=1)[:, None]
    forward, backward = np.split(np.where(is_sound, rises, 0.0), 2, axis=1)
    slopes, bends = (forward - backward)[:, :size] / (2 * _PROBE), -(forward + backward) / _PROBE**2
    curvature, (i, j) = bends[:, :size, None] * np.eye(size), np.triu_indices(size, 1)
    curvature[:, i, j] = curvature[:, j, i] = (bends[:, size:] - bends[:, i] - bends[:, j]) / 2
    inverses = np.linalg.inv(roots)
    precisions, axes = np.linalg.eigh(inverses @ curvature @ inverses)
    precisions = np.clip(np.abs(precisions), _LEAST_PRECISION, 1e20)
    new = (axes / np.sqrt(precisions)[:, None]) @ axes.swapaxes(1, 2)
    directions = (slopes[:, None] @ inverses @ new @ new)[:, 0]
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True) / _LONGEST, 1)
    return directions, np.where(is_sound[:, None], new, roots)
