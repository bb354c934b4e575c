"""Exact answers for the Euler chain, in NumPy and SciPy alone, and checks against them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special, stats


def assert_mean(
    values, expected, standard_errors=4, max_standard_error=np.inf, *, size=None, known_to=0.0
):
    """Assert that the mean of ``values`` along the first axis is ``expected``.

    The tolerance is ``standard_errors`` Monte Carlo standard errors. A standard error above
    ``max_standard_error`` fails too, since such a sample could hide a wrong answer. For
    correlated draws, ``size`` is the effective sample size. ``known_to`` is the error that
    ``expected`` itself may have.
    """
    values = np.asarray(values, dtype=float)
    assert np.isfinite(values).all(), "some values are not finite"
    mean = values.mean(axis=0)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values) if size is None else size)
    assert np.all(error <= max_standard_error), f"standard error {error} > {max_standard_error}"
    # An estimator with no variance is still subject to rounding.
    tolerance = standard_errors * error + known_to + 1e-7 * np.abs(expected)
    assert np.all(np.abs(mean - expected) <= tolerance), f"{mean} ± {error} is not {expected}"


def assert_unbiased(log_estimates, log_likelihood, max_standard_error=0.02, *, known_to=0.0):
    """Assert that the estimates of a likelihood, not their logs, have the right mean.

    ``known_to`` is the error that the reference ``log_likelihood`` itself may have.
    """
    ratios = np.exp(np.asarray(log_estimates) - log_likelihood)
    assert_mean(ratios, 1.0, 4, max_standard_error, known_to=known_to)


def batch_means(values):
    """Of (chain, draw, ...): long enough to count as independent."""
    return values.reshape(40, -1, *values.shape[2:]).mean(axis=1)


def euler_steps(start, end, dt):
    """The (time, length) of each of the equal steps, none over ``dt``, from start to end."""
    count = math.ceil((end - start) / dt - 1e-9)
    return [(left, right - left) for left, right in pairwise(np.linspace(start, end, count + 1))]


def _at(term, time):
    return np.asarray(term(time) if callable(term) else term, dtype=float)


class Row(NamedTuple):
    """An observation y ~ N(P x, R), in which NaN marks a missing cell.

    The states listed in ``reset`` return to zero afterwards, which models increments.
    """

    time: float
    y: object
    P: object
    R: object
    reset: tuple = ()


class Kalman(NamedTuple):
    """The log-likelihood, and the state's moments at each row given earlier rows and all rows."""

    log_likelihood: float
    filtered_means: np.ndarray
    filtered_covariances: np.ndarray
    smoothed_means: np.ndarray
    smoothed_covariances: np.ndarray


@dataclass
class LinearSDE:
    """The Euler chain of dX = (A X + b) dt + B dW, with X(t0) ~ N(mean, covariance).

    Each of A, b and B is an array, or a function of time that gives one.
    """

    A: object
    b: object
    B: object
    mean: object
    covariance: object = 0.0
    t0: float = 0.0
    dt: float = 0.1

    def transition(self, start, end):
        """(F, c, Q) such that X(end) ~ N(F X(start) + c, Q)."""
        n = np.size(self.mean)
        F, c, Q = np.eye(n), np.zeros(n), np.zeros((n, n))
        for time, length in euler_steps(start, end, self.dt):
            M = np.eye(n) + length * _at(self.A, time).reshape(n, n)
            B = _at(self.B, time).reshape(n, -1)
            F, c, Q = M @ F, M @ c + length * _at(self.b, time), M @ Q @ M.T + length * B @ B.T
        return F, c, Q

    def kalman(self, rows):
        """Filter and smooth through ``rows``, which are in order of time."""
        m = np.atleast_1d(np.asarray(self.mean, dtype=float))
        n = len(m)
        C = np.asarray(self.covariance, dtype=float)
        C = C * np.eye(n) if C.ndim < 2 else C
        log_likelihood, now, keep = 0.0, self.t0, np.eye(n)
        predicted, filtered = [], []
        for row in rows:
            F, c, Q = self.transition(now, row.time)
            F = F @ keep
            m, C = F @ m + c, F @ C @ F.T + Q
            predicted.append((F, m, C))
            m, C, term = _update(m, C, row)
            filtered.append((m, C))
            log_likelihood, now = log_likelihood + term, row.time
            keep = np.diag([0.0 if i in row.reset else 1.0 for i in range(n)])
        smoothed = [filtered[-1]]
        for (m, C), (F, ahead, spread) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
            gain = C @ F.T @ np.linalg.pinv(spread, hermitian=True)
            later, later_spread = smoothed[-1]
            smoothed.append(
                (m + gain @ (later - ahead), C + gain @ (later_spread - spread) @ gain.T)
            )
        moments = [*zip(*filtered, strict=True), *zip(*smoothed[::-1], strict=True)]
        return Kalman(float(log_likelihood), *map(np.array, moments))


def _update(m, C, row):
    y = np.atleast_1d(np.asarray(row.y, dtype=float))
    seen = ~np.isnan(y)
    if not seen.any():
        return m, C, 0.0
    P = np.asarray(row.P, dtype=float).reshape(len(y), len(m))[seen]
    R = np.asarray(row.R, dtype=float)
    R = (R * np.eye(len(y)) if R.ndim < 2 else R)[np.ix_(seen, seen)]
    S = P @ C @ P.T + R
    gain = np.linalg.solve(S, P @ C).T
    term = stats.multivariate_normal.logpdf(y[seen], P @ m, S)
    return m + gain @ (y[seen] - P @ m), C - gain @ S @ gain.T, term


@dataclass
class ScalarSDE:
    """The Euler chain of dX = drift(X) dt + sd(X) dW, integrated over an evenly spaced grid.

    The coefficients and the observations see the state clipped to ``bounds``; the chain itself
    is not clipped, so the grid must reach past them. Each point stands for the cell around it,
    and a step spreads its mass over the cells exactly, so steps with no noise are handled too.
    """

    drift: Callable
    sd: Callable
    grid: np.ndarray
    bounds: tuple = (-np.inf, np.inf)
    t0: float = 0.0
    dt: float = 0.1
    _matrices: dict = field(default_factory=dict)

    def step(self, x, length):
        """The mean and standard deviation of one step from each of ``x``."""
        clipped = np.clip(x, *self.bounds)
        sd = np.maximum(np.sqrt(length) * self.sd(clipped), 1e-12) + np.zeros_like(x)
        return x + length * self.drift(clipped), sd

    def edges(self):
        inner = (self.grid[1:] + self.grid[:-1]) / 2
        return np.concatenate([[-np.inf], inner, [np.inf]])

    def advance(self, points, masses, start, end):
        """Carry point masses from start to end."""
        for _, length in euler_steps(start, end, self.dt):
            on_grid, key = points is self.grid, round(length, 12)
            matrix = self._matrices.get(key) if on_grid else None
            if matrix is None:
                matrix = self._shares(*self.step(points, length))
            if on_grid:
                self._matrices[key] = matrix
            points, masses = self.grid, masses @ matrix
        return points, masses

    def _shares(self, mean, sd):
        """The share of each step that ends in each cell."""
        gaps, width = self.edges() - mean[:, None], self.grid[1] - self.grid[0]
        below = special.ndtr(gaps / sd[:, None])
        still = sd < 1e-9  # then the cell moves as a whole, and overlaps two
        below[still] = np.clip(gaps[still] / width + 0.5, 0, 1)
        return np.diff(below, axis=1)

    def log_likelihood(self, initial, times, values, density):
        """The log-likelihood of ``values``, where ``density(y, x)`` is the observation's.

        ``initial`` is a number or a frozen SciPy distribution.
        """
        if hasattr(initial, "cdf"):
            points, masses = self.grid, np.diff(initial.cdf(self.edges()))
        else:
            points, masses = np.array([float(initial)]), np.ones(1)
        for (start, end), y in zip(pairwise([self.t0, *times]), values, strict=True):
            points, masses = self.advance(points, masses, start, end)
            if not np.isnan(y):
                masses = masses * density(y, np.clip(points, *self.bounds))
        return float(np.log(masses.sum()))

    def exact_log_likelihood(self, initial, times, values):
        """The log-likelihood of values seen without noise.

        A value on a bound, which must be the edge of a cell, has the probability of being at or
        past it. Any other has the density of the cells around it, whichever step last had noise.
        """
        points, masses = np.array([float(initial)]), np.ones(1)
        for (start, end), y in zip(pairwise([self.t0, *times]), values, strict=True):
            points, masses = self.advance(points, masses, start, end)
            if y in self.bounds:
                masses = masses * (np.clip(points, *self.bounds) == y)
            elif not np.isnan(y):
                density = np.interp(y, points, masses / np.gradient(points))
                points, masses = np.array([float(y)]), np.array([density])
        return float(np.log(masses.sum()))
