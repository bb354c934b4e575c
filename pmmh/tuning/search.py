"""Finding the posterior from vague priors, with the cheap approximate likelihood."""

from dataclasses import dataclass

import numpy as np

from pmmh.filtering.approximate import Approximation
from pmmh.filtering.problem import Problem
from pmmh.sampling.space import Space
from pmmh.tuning.ascent import climb, local_scales

_FAR_BELOW = 10.0  # a mode this many log units under the best is left out
_SEARCH_WORK = 1e10  # past this, long series get fewer starts


@dataclass(frozen=True, eq=False)
class Mode:
    """Draws from the approximate posterior around one of its peaks."""

    draws: np.ndarray
    log_mass: float


class Search:
    def __init__(self, problem: Problem, space: Space, rng: np.random.Generator) -> None:
        self.space, self.rng, self.size = space, rng, len(space.priors)
        self.approximation = Approximation(problem)
        low, high = space.from_normals(np.outer([-1.0, 1.0], np.ones(self.size)))
        self.prior_scale = np.maximum(np.abs(high - low) / 2, 1e-300)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        constants, log_prior = self.space.evaluate(positions.reshape(-1, self.size))
        heights = log_prior + self.approximation.log_likelihood(constants)
        return heights.reshape(positions.shape[:-1])

    def modes(self, hints: np.ndarray) -> list[Mode]:
        """The modes that matter, the heaviest first. `hints` are positions worth starting from."""
        affordable = _SEARCH_WORK / (self.approximation.cost + 1)
        count = int(np.clip(affordable / (150 * (self.size + 4)), 2, 12 + 4 * self.size))
        peaks = self._starts(hints, count, int(np.clip(affordable / 4, 256, 1024 * self.size)))
        if not len(peaks):  # the approximation fails everywhere: the filter must find the way
            return [Mode(self.space.from_normals(self.rng.standard_normal((256, self.size))), 0.0)]
        for steps in (10, 15 + 3 * self.size, 15 + 3 * self.size):
            scales = local_scales(self.log_density, peaks, self.prior_scale)
            peaks = climb(self.log_density, peaks, scales, steps)
        heights = self.log_density(peaks)
        modes: list[Mode] = []
        for i in np.argsort(-heights):
            if heights[i] < heights.max() - _FAR_BELOW or len(modes) == 4:
                break
            if not any(_contains(mode, peaks[i]) for mode in modes):
                modes.append(self._explore(peaks[i]))
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _FAR_BELOW]

    def _starts(self, hints: np.ndarray, count: int, draws: int) -> np.ndarray:
        """The best of many draws: from the prior, from its middle, and from values near 1."""
        shape = draws, self.size
        shrunk = self.rng.choice([1.0, 0.5, 0.25, 0.1], (draws, 1))
        candidates = self.space.from_normals(shrunk * self.rng.standard_normal(shape))
        modest = (self.rng.random((draws, 1)) < 0.25) & (self.prior_scale > 3)
        candidates = np.where(modest, 3 * self.rng.standard_normal(shape), candidates)
        heights = self.log_density(candidates)
        # The best in each of several batches are more varied than the best of all.
        batches = np.array_split(np.arange(draws), count)
        starts = np.vstack([hints, [candidates[b[np.argmax(heights[b])]] for b in batches]])
        return starts[np.isfinite(self.log_density(starts))]

    def _explore(self, peak: np.ndarray) -> Mode:
        """Differential evolution MCMC (ter Braak, 2006), which needs no scale and no gradient."""
        rng, half = self.rng, 8 * (3 + self.size)
        scales = local_scales(self.log_density, peak[None], self.prior_scale)
        walkers = peak + 0.5 * scales * rng.standard_normal((2, half, self.size))
        heights = self.log_density(walkers)
        generations = 24 + 8 * self.size
        kept = []
        for generation in range(2 * generations):
            moving, others = generation % 2, walkers[1 - generation % 2]
            difference = others[rng.permutation(half)] - others[rng.permutation(half)]
            stride = 1.7 / np.sqrt(self.size) * np.exp(0.5 * rng.standard_normal((half, 1)))
            proposed = walkers[moving] + stride * difference
            new = self.log_density(proposed)
            accepted = new > heights[moving] - rng.exponential(size=half)
            walkers[moving, accepted], heights[moving, accepted] = proposed[accepted], new[accepted]
            if generation > generations and generation % 8 < 2:
                kept.append(walkers[moving, heights[moving] > heights.max() - 20 - self.size])
        draws = rng.permutation(np.vstack(kept))
        log_volume = np.linalg.slogdet(np.atleast_2d(np.cov(draws.T)))[1] / 2
        return Mode(draws, float(np.median(heights) + log_volume))


def _contains(mode: Mode, position: np.ndarray) -> bool:
    mean, sd = mode.draws.mean(axis=0), mode.draws.std(axis=0) + 1e-300
    standard = (np.vstack([position, mode.draws]) - mean) / sd
    precision = np.linalg.pinv(np.atleast_2d(np.cov(standard[1:].T)))
    distances = np.einsum("ij,jk,ik->i", standard, precision, standard)
    return bool(distances[0] <= distances[1:].max())
