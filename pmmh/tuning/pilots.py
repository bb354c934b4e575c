"""Short runs that measure an estimator's noise, and find the size at which it is most efficient.

Everything here counts operations and never seconds, so a seed fixes the outcome.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr

from pmmh.compiler.ports import LANES
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.lanes import LaneEstimator
from pmmh.tuning import parallel

HOPELESS = 1e6  # the variance of an estimator that finds no finite likelihood
USABLE = 4.0  # the variance past which prices mean little, since the chain sticks

_PILOT_WORK = 8e7  # for one measurement, unless that allows too few runs
_FEWEST_RUNS = ((3e8, 48), (1e9, 16), (np.inf, 4))  # for an estimator of up to this cost
_MOST_RUNS, _RUNS_A_POINT = 512, 4
_STRAY, _MOST_UNEVEN = 4.0, 16.0  # caps on a point's variance, over the median: in a mean, a price
_MARGIN = 1.4  # on variances: pilots miss the tails, and too few particles cost more than too many
_FAR_OUT, _FAR_UP = 8.0, 3.0  # sds and log units above the median that mark a heavy tail
_ENOUGH_TO_TELL = 500  # particles, that a zero likelihood is not for lack of them
_MOST_LEFT = 12  # times less variance than a plain chain's: warm-up must carry the normals that far
_SIZES = 1.25 ** np.arange(-6, 11)  # that one pilot may speak for, as multiples of its own
_TRUSTED = 1.6  # the factor by which a size may differ from a measured one, and stand
MOST_REFINEMENTS = 3  # that pilots try
_BEYOND_CHANCE = 0.75  # the ratio of two pilots' prices at which the lower is believed
_EVEN_ENOUGH, _FAILING = 0.5, 2.0  # variances at the worst point, with a group of particles


@dataclass(frozen=True, eq=False)
class Trial:
    """An estimator with its measured noise."""

    estimator: Estimator
    variance: float  # of the log-likelihood
    heavy_tailed: bool = False
    rho: float = 0.0
    step_variance: float | None = None  # what a correlated move leaves of the variance
    drag: float = 0.0  # inefficiency from the slow renewal of correlated normals
    unevenness: Sequence[float] = (1.0,)  # each point's variance, as a multiple of the whole's
    worst: float = 0.0  # the variance at the noisiest point

    @property
    def felt_variance(self) -> float:
        """The variance of a plain estimator that would be accepted as often."""
        return self.variance if self.step_variance is None else self.step_variance

    @property
    def price(self) -> float:
        """Predicted work for an effective sample, in which the noisiest points weigh most."""
        variances = _MARGIN * self.felt_variance * np.array(self.unevenness)
        return self.estimator.cost * (float(inefficiency(variances).mean()) + self.drag)


_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(30)


def inefficiency(variances: np.ndarray) -> np.ndarray:
    """Iterations an effective sample, for perfect moves and normal noise (Pitt et al., 2012)."""
    sd = np.sqrt(np.clip(variances, 1e-9, 16))[:, None]
    error = sd * _NODES + sd**2 / 2
    acceptance = ndtr(-error / sd - sd / 2) + np.exp(log_ndtr(error / sd - sd / 2) - error)
    return (2 * (1 / acceptance) @ _WEIGHTS / _WEIGHTS.sum() - 1) * np.maximum(variances / 16, 1)


def correlation_of(blocks: int) -> float:
    """The rho that acts about as renewing one of this many blocks does."""
    return 1 - 1 / blocks


def log_mean(estimates: np.ndarray) -> np.ndarray:
    """The log of the mean likelihood, along the last axis."""
    return logsumexp(estimates, axis=-1) - np.log(estimates.shape[-1])


def _design(estimator: Estimator, points: np.ndarray) -> tuple[np.ndarray, int]:
    """Some of the points, and the number of runs at each."""
    fewest = next(runs for cost, runs in _FEWEST_RUNS if estimator.cost < cost)
    runs = int(np.clip(_PILOT_WORK / estimator.cost, fewest, _MOST_RUNS))
    points = points[: runs // _RUNS_A_POINT]
    return points, runs // len(points)


def _typical(values: np.ndarray) -> float:
    """A mean in which no stray point counts for much."""
    return float(np.minimum(values, _STRAY * np.median(values)).mean())


def variances_of(estimates: np.ndarray) -> np.ndarray:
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
    return bool(
        np.any(errors > np.maximum(_FAR_OUT * np.maximum(upper_sd, upper_sd.mean()), _FAR_UP))
    )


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
    variances = variances_of(estimates)
    typical = _typical(variances)
    # With few runs at a point, much of its difference from the others is chance.
    trust = (runs - 1) / (runs + 3)
    ratios = np.minimum(variances, _MOST_UNEVEN * np.median(variances)) / (typical + 1e-300)
    unevenness = (1 - trust + trust * ratios).tolist()
    return Trial(
        estimator,
        typical,
        _has_heavy_tail(estimates),
        unevenness=unevenness,
        worst=float(variances.max()),
    )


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
    variance = _typical(variances_of(estimates[0]))
    with np.errstate(invalid="ignore"):
        tilt, step = (_typical(variances_of(estimates[k] - estimates[0])) / 2 for k in (1, 2))
    # The part of the posterior that the normals decide mixes only as fast as they are renewed.
    share = tilt / (tilt + np.count_nonzero(np.ptp(points, axis=0)) + 1e-9)
    drag = share / ((1 - rho) * max(2 * ndtr(-np.sqrt(step / 2)), 0.05))
    return Trial(estimator, variance, False, rho, max(step, variance / _MOST_LEFT), drag)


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


def _sizes(trial: Trial, factors: np.ndarray) -> list[Trial]:
    unit = 1 if isinstance(trial.estimator, LaneEstimator) else LANES
    counts = unit * np.ceil(np.maximum(np.floor(trial.estimator.particles * factors), 1) / unit)
    return [_resized(trial, int(count)) for count in np.unique(counts)]


def at_any_size(trial: Trial) -> list[Trial]:
    return _sizes(trial, np.geomspace(0.1, 1e4, 30))


def _least_price(trial: Trial) -> float:
    return min(each.price for each in at_any_size(trial))


def best_refined(
    estimator: Estimator, points: np.ndarray, rng: np.random.Generator, threads: Executor | None
) -> Trial:
    """A guided estimator with more refinements, if its reference does not suit all `points`.

    A guide that fails at one of them would keep the chains from there, so no price excuses that.
    """
    best = measure(estimator, points, rng, threads=threads)
    for refinements in (1, MOST_REFINEMENTS) if len(points) > 1 else ():
        if refinements <= estimator.refinements or best.worst < _EVEN_ENOUGH:
            continue
        trial = measure(replace(estimator, refinements=refinements), points, rng, threads=threads)
        is_rescue = best.worst > max(_FAILING, 2 * trial.worst)
        if is_rescue or _least_price(trial) < _BEYOND_CHANCE * _least_price(best):
            best = trial
        elif best.worst < _FAILING:
            break
    return best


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
    for _ in range(8):
        now = trial.estimator.particles
        if trial.variance >= HOPELESS and now >= _ENOUGH_TO_TELL:
            break
        smallest, *others = _sizes(trial, _SIZES)
        options = [smallest, *(x for x in others if x.estimator.fits(most_work, trial.rho))]
        if variance is None:
            best = min(options, key=lambda each: (each.felt_variance > USABLE, each.price))
            best = best if best.felt_variance <= USABLE else options[-1]
        else:
            best = next((each for each in options if each.variance <= variance), options[-1])
        if now / _TRUSTED <= best.estimator.particles <= _TRUSTED * now:
            return best
        trial = measure(best.estimator, points, rng, trial.rho, threads)
    return trial
