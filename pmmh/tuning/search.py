"""Finding the posterior's modes from vague priors, with the cheap approximate likelihood."""

import math
from concurrent.futures import Executor
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from pmmh.sampling.space import Space
from pmmh.tuning import parallel
from pmmh.tuning.ascent import climb, local_scales
from pmmh.tuning.exploration import Mode, explore

_NEGLIGIBLE = 12.0  # log units of mass under the best mode, which leaves room for rough masses
_EVALUATIONS = 60_000  # for one round of ascents: a fraction of what the shortest chains cost
_FEWEST_STARTS, _MOST_STARTS = 6, 24
_MOST_ROUNDS = 3  # each round that finds a rival mode earns another
_LOWER, _ROUGH = 2.0, 0.6  # log units under the best peak, and the share of ascents that end there
_ROUGH_ROUNDS = 7  # more, which make it 99.6% to find a peak that one round finds half the time
_DEAR = 1e6  # work for one approximate likelihood, at which a full exploration takes 15 seconds
_MOST_EXPLORED = 4  # modes. Lesser ones get only a brief look


class Approximate(Protocol):
    @property
    def cost(self) -> float: ...

    def log_likelihood(self, constants: np.ndarray) -> np.ndarray: ...


class Search:
    def __init__(
        self,
        approximation: Approximate,
        space: Space,
        rng: np.random.Generator,
        threads: Executor | None = None,
    ) -> None:
        self.space, self.rng, self.size, self.threads = space, rng, len(space.priors), threads
        self.approximation = approximation
        low, high = space.from_normals(np.outer([-1.0, 1.0], np.ones(self.size)))
        self.prior_scale = np.maximum(np.abs(high - low) / 2, 1e-300)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        constants, log_prior = self.space.evaluate(
            positions.reshape(math.prod(positions.shape[:-1]), self.size)
        )
        parts = parallel.split(constants, self.approximation.cost)
        heights = parallel.joined(self.threads, self.approximation.log_likelihood, parts)
        return (log_prior + heights).reshape(positions.shape[:-1])

    def modes(self, hints: np.ndarray, *, afresh: bool = True) -> list[Mode]:
        """The modes that matter, the heaviest first.

        `hints` are positions worth starting from, and the only ones unless it is to look `afresh`.
        """
        modes: list[Mode] = []
        for _ in range(_MOST_ROUNDS if afresh else 1):
            known = len(modes)
            peaks = self.fresh_peaks(hints, first=not known) if afresh else self._peaks(hints)
            modes, hints = self._with_new_modes(modes, peaks), hints[:0]
            if len(modes) <= max(known, 1):
                break
        if not modes:  # the approximation fails everywhere, so the filter must find the way
            draws = self.space.from_normals(self.rng.standard_normal((256, self.size)))
            return [Mode.of(draws)]
        return modes

    def fresh_peaks(self, hints: np.ndarray, *, first: bool) -> np.ndarray:
        """Where most ascents end on peaks of their own, the best of a few may be far from best."""
        starts = np.vstack([hints, self._starts()])
        if not len(peaks := self._peaks(starts)) or not first:
            return peaks
        heights = self.log_density(peaks)
        is_rough = np.count_nonzero(heights < heights.max() - _LOWER) > _ROUGH * len(starts)
        more = [self._peaks(self._starts()) for _ in range(_ROUGH_ROUNDS * is_rough)]
        return np.vstack([peaks, *more])

    def _starts(self) -> np.ndarray:
        """Chosen among many draws: from the prior, from its middle, and from values near 1."""
        rng, size = self.rng, self.size
        an_ascent = (40 + 4 * size) * (size + 7) + 108 * size
        count = int(np.clip(_EVALUATIONS // an_ascent, _FEWEST_STARTS, _MOST_STARTS))
        shape = draws, _ = 1024 * min(size, 4), size
        shrunk = rng.choice([1.0, 0.5, 0.25, 0.1], (draws, 1))
        candidates = self.space.from_normals(shrunk * rng.standard_normal(shape))
        modest = (rng.random((draws, 1)) < 0.25) & (self.prior_scale > 3)
        candidates = np.where(modest, 3 * rng.standard_normal(shape), candidates)
        heights = self.log_density(candidates)
        # The best in each of several batches are more varied than the best of all.
        batches = np.array_split(np.arange(draws), count - count // 3)
        best = [batch[np.argmax(heights[batch])] for batch in batches]
        lonely = _far_from_any_better(candidates / self.prior_scale, heights)[: count // 3]
        return candidates[np.union1d(best, lonely)]

    def _peaks(self, starts: np.ndarray) -> np.ndarray:
        peaks = starts[np.isfinite(self.log_density(starts))] if len(starts) else starts
        for steps in (10, 15 + 2 * self.size, 15 + 2 * self.size) if len(peaks) else ():
            scales = local_scales(self.log_density, peaks, self.prior_scale)
            peaks = _distinct(climb(self.log_density, peaks, scales, steps), scales)
        return peaks

    def _with_new_modes(self, modes: list[Mode], peaks: np.ndarray) -> list[Mode]:
        if not len(peaks):
            return modes
        modes, heights = list(modes), self.log_density(peaks)
        scales = local_scales(self.log_density, peaks, self.prior_scale, strictly=True)
        # A low but wide peak may hold as much as a high one.
        widths = np.log(scales / scales[heights.argmax()]).sum(axis=1)
        lowest = max([heights.max(), *(mode.height for mode in modes)]) - _NEGLIGIBLE
        for i in np.argsort(-heights):
            matters = heights[i] + max(widths[i], 0) > lowest
            if matters and not any(mode.contains(peaks[i]) for mode in modes):
                briefly = len(modes) >= _MOST_EXPLORED
                around = peaks[i], scales[i], self.prior_scale, self.space.walls
                is_dear = self.approximation.cost > _DEAR
                mode = explore(
                    self.log_density, *around, self.rng, briefly=briefly, is_dear=is_dear
                )
                modes.append(mode)
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def _far_from_any_better(points: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Good points in order of their distance from a better one. Each may have a peak of its own."""
    good = np.argsort(-heights)[:512]
    distances = cdist(points[good], points[good], "sqeuclidean")
    distances[np.triu_indices(len(good))] = np.inf
    return good[np.argsort(-distances.min(axis=1), kind="stable")]


def _distinct(peaks: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Ascents that have met need go on only as one."""
    close = (np.abs(peaks[:, None] - peaks) < 0.5 * scales).all(axis=2)
    return peaks[~np.tril(close, -1).any(axis=1)]
