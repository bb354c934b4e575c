"""Short runs that measure an estimator's noise, and find the size at which it is most efficient.

Everything here counts operations and never seconds, so a seed fixes the outcome.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr

from pmmh.compiler.ports import LANES
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.lanes import LaneEstimator
from pmmh.tuning import parallel

HOPELESS = 1e6  # the variance of an estimator that finds no finite likelihood
_ENOUGH_TO_TELL = 500  # particles, that a zero likelihood is not for lack of them
_PILOT_WORK = 8e7  # for one measurement, unless that allows too few runs
USABLE = 4.0  # the variance past which prices mean little, since the chain sticks
_MARGIN = 2.0  # on variances: pilots miss the tails, and too few particles cost more than too many


@dataclass(frozen=True, eq=False)
class Trial:
    """An estimator with its measured noise."""

    estimator: Estimator
    variance: float  # of the log-likelihood
    heavy_tailed: bool = False
    rho: float = 0.0
    step_variance: float | None = None  # what a correlated move leaves of the variance
    drag: float = 0.0  # inefficiency from the slow renewal of correlated normals

    @property
    def felt_variance(self) -> float:
        """The variance of a plain estimator that would be accepted as often."""
        return self.variance if self.step_variance is None else self.step_variance

    @property
    def price(self) -> float:
        """Predicted work for an effective sample."""
        return self.estimator.cost * (inefficiency(_MARGIN * self.felt_variance) + self.drag)


def inefficiency(variance: float) -> float:
    """Iterations an effective sample, for perfect moves and normal noise (Pitt et al., 2012)."""
    sd = np.sqrt(np.clip(variance, 1e-9, 16))
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    error = sd * nodes + sd**2 / 2
    acceptance = ndtr(-error / sd - sd / 2) + np.exp(log_ndtr(error / sd - sd / 2) - error)
    return float(2 * weights @ (1 / acceptance) / weights.sum() - 1) * max(variance / 16, 1)


def correlation_of(blocks: int) -> float:
    """The rho that acts about as renewing one of this many blocks does."""
    return 1 - 1 / blocks


def log_mean(estimates: np.ndarray) -> np.ndarray:
    """The log of the mean likelihood, along the last axis."""
    return logsumexp(estimates, axis=-1) - np.log(estimates.shape[-1])


def _design(estimator: Estimator, points: np.ndarray) -> tuple[np.ndarray, int]:
    """Some of the points, and the number of runs at each."""
    fewest = 48 if estimator.cost < 3e7 else 16 if estimator.cost < 5e8 else 4
    runs = int(np.clip(_PILOT_WORK / estimator.cost, fewest, 512))
    points = points[: max(min(runs // 8, 12), 1)]
    return points, runs // len(points)


def _typical(values: np.ndarray) -> float:
    """A mean in which no stray point counts for much."""
    return float(np.minimum(values, 4 * np.median(values)).mean())


def _variances(estimates: np.ndarray) -> np.ndarray:
    """At each point, the variance of the log, or what the second moment implies if that is more."""
    variances = np.full(len(estimates), HOPELESS)
    for i, row in enumerate(estimates):
        finite = row[np.isfinite(row)]
        if len(finite) > 1:
            excess = np.var(np.exp(row - log_mean(row)), ddof=1)
            spread = np.var(np.maximum(finite - finite.max(), -HOPELESS), ddof=1)
            variances[i] = min(max(spread, np.log1p(excess), len(row) / len(finite) - 1), HOPELESS)
    return variances


def _has_heavy_tail(estimates: np.ndarray) -> bool:
    """Whether the largest estimates lie far beyond what the bulk would lead one to expect."""
    estimates = estimates[np.isfinite(estimates).all(axis=1)]
    if estimates.size < 40:
        return False
    errors = estimates - np.median(estimates, axis=1, keepdims=True)
    upper_sd = np.quantile(errors, 0.84, axis=1, keepdims=True)
    return bool(np.any(errors > np.maximum(8 * np.maximum(upper_sd, upper_sd.mean()), 3.0)))


def measure(
    estimator: Estimator,
    points: np.ndarray,
    rng: np.random.Generator,
    rho: float = 0.0,
    threads: Executor | None = None,
) -> Trial:
    """`points` are rows of constants, from about where the estimator will be used."""
    if rho:
        return _measure_correlated(estimator.correlated(), points, rng, rho, threads)
    points, runs = _design(estimator, points)
    estimates = parallel.estimates(estimator, np.repeat(points, runs, axis=0), rng, threads)
    estimates = estimates.reshape(-1, runs)
    return Trial(estimator, _typical(_variances(estimates)), _has_heavy_tail(estimates))


def _measure_correlated(
    estimator: Estimator,
    points: np.ndarray,
    rng: np.random.Generator,
    rho: float,
    threads: Executor | None,
) -> Trial:
    starts, runs = _design(replace(estimator, particles=3 * estimator.particles), points)

    def triples(i: int, rng: np.random.Generator) -> np.ndarray:
        """Estimates here, elsewhere with the same normals, and there with moved ones."""
        f, pair, results = estimator.open(), points[[i, (i + 1) % len(points)]], np.zeros((runs, 3))
        for result in results:
            normals, fresh = rng.standard_normal((2, estimator.normals))
            result[:2] = estimator.replay(f, pair, normals)
            result[2:] = estimator.replay(f, pair[1:], rho * normals + np.sqrt(1 - rho**2) * fresh)
        return results

    estimates = parallel.joined(threads, triples, list(range(len(starts))), rng.spawn(len(starts)))
    estimates = estimates.T.reshape(3, len(starts), runs)
    variance = _typical(_variances(estimates[0]))
    with np.errstate(invalid="ignore"):
        tilt, step = (_typical(_variances(estimates[k] - estimates[0])) / 2 for k in (1, 2))
    # The part of the posterior that the normals decide mixes only as fast as they are renewed.
    share = tilt / (tilt + np.count_nonzero(np.ptp(points, axis=0)) + 1e-9)
    drag = share / ((1 - rho) * max(2 * ndtr(-np.sqrt(step / 2)), 0.05))
    # Warm-up has to carry the normals to where the chain keeps them, which limits the variance.
    return Trial(estimator, variance, False, rho, max(step, variance / 12), drag)


def _resized(trial: Trial, particles: int) -> Trial:
    """The prediction for another size: variances fall as 1 / particles."""
    ratio = trial.estimator.particles / particles
    return replace(
        trial,
        estimator=replace(trial.estimator, particles=particles),
        variance=trial.variance * ratio,
        step_variance=None if trial.step_variance is None else trial.step_variance * ratio,
        drag=trial.drag * ratio,
    )


def size(
    trial: Trial,
    points: np.ndarray,
    rng: np.random.Generator,
    *,
    most_work: float,
    variance: float | None = None,
    threads: Executor | None = None,
) -> Trial:
    """Find the cheapest number of particles: for an effective sample, or to reach a `variance`.

    One run may cost up to `most_work`, and the result shows it if that is not enough.
    """
    rho, unit = trial.rho, 1 if isinstance(trial.estimator, LaneEstimator) else LANES
    for _ in range(8):
        now = trial.estimator.particles
        if trial.variance >= HOPELESS and now >= _ENOUGH_TO_TELL:
            break
        counts = sorted({unit * -(-(int(now * 1.25**k) or 1) // unit) for k in range(-6, 11)})
        options = [_resized(trial, count) for count in counts]
        options = options[:1] + [
            each for each in options[1:] if each.estimator.fits(most_work, rho)
        ]
        if variance is None:
            best = min(options, key=lambda each: (each.felt_variance > USABLE, each.price))
            best = best if best.felt_variance <= USABLE else options[-1]
        else:
            best = next((each for each in options if each.variance <= variance), options[-1])
        if 0.6 * now <= best.estimator.particles <= 1.6 * now:
            return best
        trial = measure(best.estimator, points, rng, rho, threads)
    return trial
